"""The four kinds of event that there is a network for, and the bands that each takes.

A small fitted network, and the text file that holds it. `make models` writes those files.

A fitted network, set up for one scene. It says whether and where a pixel looks like the event.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...base.messages import tr
from ...base.types import Array
from ...metadata.bands import Role
from ...numerics.filters import block_mean, downsample_by_two, gaussian_blur, upsample_nearest
from ...numerics.matrices import matmul, subsample_indices, take_pixels
from ...preprocess.sampling import Sample
from ..weights import weight_files
from .pixel_features import BackgroundChange, BandNormaliser, build_feature_matrix, compute_descriptors


@dataclass(frozen=True)
class EventType:
    """`name` is that of its file of weights. Its bands are listed in the order in which they are preferred.

    Nothing is marked unless the log-odds reach `least_support` nearby. A burn is large and sure somewhere, so more is
    asked of it. `vote_weight` is the say of the scene's own pixels. It is small for clearings, which differ from each
    other within one scene.
    """

    name: str
    min_support_logit: float
    self_training_weight: float
    swir_roles: tuple[Role, ...] = ()
    visible_roles: tuple[Role, ...] = ()

    @property
    def label(self) -> str:
        labels = {BURN: tr("a region that looks burnt"), CLEARING: tr("a region that looks cleared")}
        return labels.get(self, tr("a region that looks flooded"))

    def select_roles(self, offered: Sequence[Role | None]) -> list[Role]:
        """The optical bands that it takes of those offered, and those that it needs even if they are not."""
        short_wave, visible = (
            [role for role in wanted if role in offered][:1] for wanted in (self.swir_roles, self.visible_roles)
        )
        if self == BURN and not short_wave and Role.RED not in offered:
            return [Role.NIR, Role.SWIR_2]
        if self == CLEARING and not {Role.NIR, Role.RED} <= set(offered):
            return [Role.VEGETATION_INDEX] if Role.VEGETATION_INDEX in offered else [Role.NIR, Role.RED]
        return [Role.NIR, *short_wave, *visible]


BURN = EventType("burn", 1.25, 0.6, (Role.SWIR_2, Role.SWIR_1), (Role.RED, Role.GREEN))
FLOOD = EventType("flood", 0.5, 0.6, (Role.SWIR_1, Role.SWIR_2), (Role.GREEN, Role.RED))
RADAR_FLOOD = EventType("radar_flood", -0.25, 0.6)
CLEARING = EventType("clearing", 0.0, 0.3, (Role.SWIR_1, Role.SWIR_2), (Role.RED,))


_RUN = 2**14  # Pixels at a time. The hidden layers stay in the cache, and threads seldom wait for each other.


@dataclass(frozen=True)
class MultilayerPerceptron:
    """Each layer is (outputs, inputs + 1), with its biases last. Between layers, negative values become 0.

    The first output is the event, and the others are its `look_alikes`. `limits` holds the lowest and the highest value
    of each feature that the ground had in the scenes that it was fitted on.
    """

    layers: tuple[Array, ...]
    confounders: tuple[str, ...]
    feature_range: Array

    @classmethod
    def load(cls, name: str) -> MultilayerPerceptron:
        def build(layers: list[Array], confounders: list[str], feature_range: Array) -> MultilayerPerceptron:
            return cls(
                tuple(np.array(layer, np.float32) for layer in layers), tuple(confounders), np.array(feature_range)
            )

        return weight_files.load_weights(name, build)

    def with_input_transform(self, matrix: Array) -> MultilayerPerceptron:
        """The network that first applies a (features, inputs + 1) matrix."""
        first = self.layers[0][:, :-1] @ matrix
        first[:, -1] += self.layers[0][:, -1]
        return replace(self, layers=(first.astype(np.float32), *self.layers[1:]))

    def predict_logits(self, inputs: Array, outputs: int | None = 1) -> Array:
        """Of the first so many outputs, or of all, for (inputs, ...) pixels."""
        *hidden, last = self.layers
        pixels, last = inputs.reshape(len(inputs), -1), last[:outputs]
        odds = np.empty((len(last), pixels.shape[1]), np.float32)
        for start in range(0, pixels.shape[1], _RUN):
            values = pixels[:, start : start + _RUN]
            for layer in hidden:
                values = np.maximum(apply_affine(layer, values), 0)
            odds[:, start : start + _RUN] = apply_affine(last, values)
        return odds.reshape(-1, *inputs.shape[1:])


def apply_affine(matrix: Array, points: Array) -> Array:
    """Mix (inputs, n) points by all but the matrix's last column, and add that."""
    mixed = matmul(matrix[:, :-1], points)
    mixed += matrix[:, -1:]
    return mixed


MAX_BACKGROUND_LOGITS = -1.0, 0.0, 0.0  # Turn by turn, the highest log-odds that count as ground
MIN_BACKGROUND_FRACTION = 0.05  # If nearly all looks like the event, this least likely share is still taken for ground.
EVENT_HALO = 48
SUPPORT_SIGMA = 2.5  # Of a pixel's support: a Gaussian's deviation, in cells of 4 pixels
_SHARPNESS = 4  # Of the soft maximum
_LOUDEST_ODDS = 6  # So that the network cannot drown the vote at an edge
_PIXELS = 10_000
_BROWNING = 0.4  # The logarithm of red over near infrared rises so far when a forest sheds a third of its leaves.


class EventEvidence(NamedTuple):
    """Each pixel's log-odds of the event, and the highest leaning that the vote may raise them to."""

    logits: Array
    upper_bound: Array


@dataclass(frozen=True)
class EventClassifier:
    """Its network takes descriptions: the scene's usual change is folded in."""

    event_type: EventType
    normaliser: BandNormaliser
    network: MultilayerPerceptron

    def predict_logits(self, levels: Array, valid: Array) -> Array:
        """Of the event, for each block of two by two pixels."""
        return self.network.predict_logits(_described(levels, valid, self.normaliser.roles))[0]

    def predict_evidence(self, levels: Array, valid: Array) -> EventEvidence:
        """The vote may draw an outline, but cannot find the event where the network sees none nearby."""
        odds = self.predict_logits(levels, valid).clip(-_LOUDEST_ODDS, _LOUDEST_ODDS)
        cells, present = downsample_by_two(odds, block_mean(valid, 2) > 0)
        support = (
            np.log(gaussian_blur(np.exp(_SHARPNESS * cells), present, SUPPORT_SIGMA) + np.float32(1e-30)) / _SHARPNESS
        )
        return EventEvidence(
            upsample_nearest(odds, 2, valid.shape),
            upsample_nearest(2 * (support - self.event_type.min_support_logit), 4, valid.shape),
        )


def _described(levels: Array, valid: Array, roles: Sequence[Role]) -> Array:
    """At half the resolution, which tames noise and takes a quarter of the time. The outline is drawn in full."""
    return compute_descriptors(*downsample_by_two(levels, valid), roles)


@dataclass(frozen=True)
class EventSceneFit:
    """What a network makes of a scene as a whole, from the descriptions of a fair draw of its `pixels`."""

    event_type: EventType
    normaliser: BandNormaliser
    network: MultilayerPerceptron
    descriptors: Array
    background: BackgroundChange | None = None

    @classmethod
    def from_sample(cls, kind: EventType, sample: Sample, undo_match: bool = False) -> EventSceneFit:
        levels = BandNormaliser.fit(sample, kind.select_roles(sample.metadata[0].roles), undo_match)
        counted = sample.representative[::2, ::2]
        drawn = subsample_indices(counted if counted.any() else block_mean(sample.representative, 2) > 0, _PIXELS)
        pixels = take_pixels(_described(levels.transform(sample), sample.valid, levels.roles), drawn)
        return cls(kind, levels, MultilayerPerceptron.load(kind.name), pixels).fit_background()

    def fit_background(self) -> EventSceneFit:
        """With the usual change of the ground, which is what the network leaves out. So the two are found in turns.

        It first judges by physical values alone, and only what is then clearly no event starts the ground.
        """
        assessment = replace(self, background=None)
        for limit in MAX_BACKGROUND_LOGITS:
            odds = assessment.classifier.network.predict_logits(self.descriptors)[0]
            ground = odds <= max(limit, float(np.quantile(odds, MIN_BACKGROUND_FRACTION)))
            assessment = replace(self, background=BackgroundChange.fit(self.descriptors[:, ground]))
        return assessment

    @property
    def classifier(self) -> EventClassifier:
        return EventClassifier(self.event_type, self.normaliser, self.network.with_input_transform(self._matrix))

    @property
    def _matrix(self) -> Array:
        return build_feature_matrix(self.normaliser.roles, self.normaliser.is_calibrated, self.background)

    def with_dates_swapped(self) -> EventSceneFit:
        """Of the two dates taken the other way round."""
        by_date = self.descriptors.reshape(2, 2, -1, self.descriptors.shape[1])
        return replace(self, descriptors=by_date[:, ::-1].reshape(self.descriptors.shape)).fit_background()

    def event_fraction(self, least_odds: float) -> float:
        """How much of the scene looks like the event."""
        return float(np.mean(self.classifier.network.predict_logits(self.descriptors) > least_odds))

    def confounder_fractions(self) -> dict[str, float]:
        """The share of the scene that each takes."""
        shares = (self.classifier.network.predict_logits(self.descriptors, None)[1:] > 0).mean(axis=1)
        return dict(zip(self.network.confounders, shares.tolist()))

    def senescent_fraction(self) -> float:
        """How much of the scene lost its green, but is not the event. The bands must be those for clearings."""
        earlier, later = np.split(self.descriptors[len(self.descriptors) // 2 :], 2)
        change = dict(zip(self.normaliser.roles, later - earlier))
        red, nir = change.get(Role.RED, change.get(Role.VEGETATION_INDEX)), change.get(Role.NIR, 0)
        browned = (red - nir > _BROWNING) & (nir <= 0)  # Haze brightens red too, but darkens no infrared.
        return float(np.mean(browned & (self.classifier.network.predict_logits(self.descriptors)[0] < 0)))

    @property
    def is_in_training_range(self) -> bool:
        """Whether the network was fitted on ground that is as bright, and that changed as much."""
        features = (
            apply_affine(self._matrix, self.background.mean_descriptor)[:, 0]
            if self.background
            else self.network.feature_range[0]
        )
        return bool(((self.network.feature_range[0] <= features) & (features <= self.network.feature_range[1])).all())
