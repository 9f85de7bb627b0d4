"""The pretrained event classifiers: a small multilayer perceptron for each type of event, adapted to one scene.

Adapting retrains nothing. It estimates the scene's background change, on which some of the network's input features
depend. `make models` trains the networks.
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
from ...numerics.matrices import fast_clip, matmul, subsample_indices, take_pixels
from ...preprocess.sampling import Sample
from ..weights import weight_files
from .pixel_features import BackgroundChange, BandNormaliser, build_feature_matrix, compute_descriptors

EVENT_HALO = 48  # Pixels
MAX_BACKGROUND_LOGITS = (-1.0, 0.0, 0.0)  # For each iteration, the highest logit that counts as background
MIN_BACKGROUND_FRACTION = 0.05  # If nearly all looks like the event, this least likely fraction is still background.
SUPPORT_SIGMA = 2.5  # Of the Gaussian window of the local soft maximum, in blocks of 4 pixels
_SOFT_MAXIMUM_SHARPNESS = 4
_MAX_NETWORK_LOGIT = 6  # So that the network cannot overrule the boundary classifier at an edge
_MAX_FIT_PIXELS = 10_000
_MIN_SENESCENCE = 0.4  # The rise of log(red / near infrared) when a forest sheds a third of its leaves
_BATCH_PIXELS = 2**14  # The hidden layers stay in the cache, and threads seldom wait for each other.


@dataclass(frozen=True)
class EventType:
    """A type of event that has a network, with the settings that go with it.

    Attributes
    ----------
    name
        The stem of its weight file.
    min_support_logit
        At the default sensitivity, a pixel is marked only if the network's logits reach this nearby. It is highest for
        burns, which are large and have a confident core.
    self_training_weight
        The weight of the boundary classifier against the network. It is low for clearings, which differ from each
        other within one scene.
    swir_roles, visible_roles
        The short-wave infrared and the visible bands that it can use, best first. It takes one of each.
    """

    name: str
    min_support_logit: float
    self_training_weight: float
    swir_roles: tuple[Role, ...] = ()
    visible_roles: tuple[Role, ...] = ()

    @property
    def label(self) -> str:
        """What messages call an event of this type."""
        flood = tr("a flooded area")
        return {BURN: tr("a burnt area"), FLOOD: flood, RADAR_FLOOD: flood, CLEARING: tr("a cleared area")}[self]

    @property
    def empty_map_message(self) -> str:
        """The sentence that says that no event of this type was found."""
        flood = tr("No flood was found.")
        burn = tr("No burnt area was found.")
        return {BURN: burn, FLOOD: flood, RADAR_FLOOD: flood, CLEARING: tr("No clearing was found.")}[self]

    def select_roles(self, available: Sequence[Role | None]) -> list[Role]:
        """Return the optical bands to use, near infrared first. Required bands are listed even if not available."""
        swir = [role for role in self.swir_roles if role in available][:1]
        visible = [role for role in self.visible_roles if role in available][:1]
        if self == BURN and not swir and Role.RED not in available:
            return [Role.NIR, Role.SWIR_2]
        if self == CLEARING and not {Role.NIR, Role.RED} <= set(available):
            return [Role.VEGETATION_INDEX] if Role.VEGETATION_INDEX in available else [Role.NIR, Role.RED]
        return [Role.NIR, *swir, *visible]


BURN = EventType(
    "burn",
    min_support_logit=1.25,
    self_training_weight=0.6,
    swir_roles=(Role.SWIR_2, Role.SWIR_1),
    visible_roles=(Role.RED, Role.GREEN),
)
FLOOD = EventType(
    "flood",
    min_support_logit=0.5,
    self_training_weight=0.6,
    swir_roles=(Role.SWIR_1, Role.SWIR_2),
    visible_roles=(Role.GREEN, Role.RED),
)
RADAR_FLOOD = EventType("radar_flood", min_support_logit=-0.25, self_training_weight=0.6)
CLEARING = EventType(
    "clearing",
    min_support_logit=0.0,
    self_training_weight=0.3,
    swir_roles=(Role.SWIR_1, Role.SWIR_2),
    visible_roles=(Role.RED,),
)


@dataclass(frozen=True)
class EventSceneFit:
    """A network with one scene's background change, and the scene-wide statistics that follow from them.

    `descriptors` are those of a representative subsample of the scene, as (descriptors, n). Only the `classifier` is
    kept for predicting.
    """

    event_type: EventType
    normaliser: BandNormaliser
    network: MultilayerPerceptron
    descriptors: Array
    background: BackgroundChange | None = None

    @classmethod
    def from_sample(cls, event_type: EventType, sample: Sample, undo_normalization: bool = False) -> EventSceneFit:
        """Fit the band scaling, load the network, and estimate the background change."""
        roles = event_type.select_roles(sample.metadata[0].roles)
        normaliser = BandNormaliser.fit(sample, roles, undo_normalization)
        representative = sample.representative[::2, ::2]
        if not representative.any():
            representative = block_mean(sample.representative, 2) > 0
        descriptors = take_pixels(
            _compute_block_descriptors(normaliser.transform(sample), sample.valid, normaliser.roles),
            subsample_indices(representative, _MAX_FIT_PIXELS),
        )
        return cls(event_type, normaliser, MultilayerPerceptron.load(event_type.name), descriptors).fit_background()

    def fit_background(self) -> EventSceneFit:
        """Return a copy with the background change estimated from the pixels that are not the event.

        Each depends on the other, so classifying and estimating alternate. The first pass classifies by the band values
        alone, and takes only what is clearly no event for background.
        """
        fitted = replace(self, background=None)
        for max_logit in MAX_BACKGROUND_LOGITS:
            logits = fitted._predict_event_logits()
            is_background = logits <= max(max_logit, float(np.quantile(logits, MIN_BACKGROUND_FRACTION)))
            fitted = replace(self, background=BackgroundChange.fit(self.descriptors[:, is_background]))
        return fitted

    @property
    def classifier(self) -> EventClassifier:
        """The classifier for this scene, with the feature matrix folded into the network's first layer."""
        network = self.network.with_input_transform(self._feature_matrix)
        return EventClassifier(self.event_type, self.normaliser, network)

    @property
    def _feature_matrix(self) -> Array:
        return build_feature_matrix(self.normaliser.roles, self.normaliser.is_calibrated, self.background)

    def _predict_event_logits(self) -> Array:
        return self.classifier.network.predict_logits(self.descriptors)[0]

    def with_dates_swapped(self) -> EventSceneFit:
        """Return the fit for the same two images in reverse order."""
        by_date = self.descriptors.reshape(2, 2, -1, self.descriptors.shape[1])  # Pixel or neighbourhood, date, band, n
        swapped = by_date[:, ::-1].reshape(self.descriptors.shape)
        return replace(self, descriptors=swapped).fit_background()

    def event_fraction(self, min_logit: float) -> float:
        """Return the fraction of the scene whose logit of the event is above `min_logit`."""
        return float(np.mean(self._predict_event_logits() > min_logit))

    def confounder_fractions(self) -> dict[str, float]:
        """Return the fraction of the scene that the network takes for each confounder, by name."""
        logits = self.classifier.network.predict_logits(self.descriptors, output_count=None)
        fractions = (logits[1:] > 0).mean(axis=1)
        return dict(zip(self.network.confounders, fractions.tolist()))

    def senescent_fraction(self) -> float:
        """Return the fraction of the scene that turned brown but is not the event. It needs the bands for clearings."""
        neighbourhood = self.descriptors[len(self.descriptors) // 2 :]
        before, after = np.split(neighbourhood, 2)
        change = dict(zip(self.normaliser.roles, after - before))
        # The descriptor of a vegetation index already is the log ratio of red to near infrared.
        red = change.get(Role.RED, change.get(Role.VEGETATION_INDEX))
        nir = change.get(Role.NIR, 0)
        is_senescent = (red - nir > _MIN_SENESCENCE) & (nir <= 0)  # Haze brightens red too, but darkens no infrared.
        return float(np.mean(is_senescent & (self._predict_event_logits() < 0)))

    @property
    def is_in_training_range(self) -> bool:
        """Whether the background's brightness and change lie within those of the network's training scenes."""
        if not self.background:
            return True
        features = apply_affine(self._feature_matrix, self.background.mean_descriptor)[:, 0]
        low, high = self.network.feature_range
        return bool(((low <= features) & (features <= high)).all())


class EventEvidence(NamedTuple):
    """Each pixel's logit of the event, and the highest logit that boundary refinement may raise it to."""

    logits: Array
    upper_bound: Array


@dataclass(frozen=True)
class EventClassifier:
    """A network that is adapted to one scene, and takes pixel descriptors as its input.

    Its methods take (dates, bands, rows, columns) values from `normaliser.transform`.
    """

    event_type: EventType
    normaliser: BandNormaliser
    network: MultilayerPerceptron

    def predict_logits(self, bands: Array, valid: Array) -> Array:
        """Return the logit of the event for each block of two by two pixels."""
        return self.network.predict_logits(_compute_block_descriptors(bands, valid, self.normaliser.roles))[0]

    def predict_evidence(self, bands: Array, valid: Array) -> EventEvidence:
        """Return the logits at full resolution, and an upper bound from their local soft maximum.

        The bound lets self-training move a boundary, but not create a region where the network sees no event nearby.
        """
        logits = fast_clip(self.predict_logits(bands, valid), -_MAX_NETWORK_LOGIT, _MAX_NETWORK_LOGIT)
        support = _local_soft_maximum(*downsample_by_two(logits, block_mean(valid, 2) > 0))
        upper_bound = 2 * (support - self.event_type.min_support_logit)
        return EventEvidence(upsample_nearest(logits, 2, valid.shape), upsample_nearest(upper_bound, 4, valid.shape))


def _compute_block_descriptors(bands: Array, valid: Array, roles: Sequence[Role]) -> Array:
    """Return descriptors at half the resolution, which reduces noise and takes a quarter of the time."""
    return compute_descriptors(*downsample_by_two(bands, valid), roles)


def _local_soft_maximum(logits: Array, valid: Array) -> Array:
    """Return the Gaussian-weighted log-mean-exp around each pixel."""
    mean = gaussian_blur(np.exp(_SOFT_MAXIMUM_SHARPNESS * logits), valid, SUPPORT_SIGMA)
    return np.log(mean + np.float32(1e-30)) / _SOFT_MAXIMUM_SHARPNESS


@dataclass(frozen=True)
class MultilayerPerceptron:
    """A fully connected network with ReLU activations.

    Attributes
    ----------
    layers
        The weights of each layer as (outputs, inputs + 1), with the biases in the last column.
    confounders
        The names of the outputs after the first, which is the event: what can hide it or be mistaken for it.
    feature_range
        The lowest and the highest value of each feature for the background of the training scenes, as (2, features).
    """

    layers: tuple[Array, ...]
    confounders: tuple[str, ...]
    feature_range: Array

    @classmethod
    def load(cls, name: str) -> MultilayerPerceptron:
        """Read a network from the weight file of that name."""

        def build(layers: list[Array], confounders: list[str], feature_range: Array) -> MultilayerPerceptron:
            matrices = tuple(np.array(layer, np.float32) for layer in layers)
            return cls(matrices, tuple(confounders), np.array(feature_range))

        return weight_files.load_weights(name, build)

    def with_input_transform(self, matrix: Array) -> MultilayerPerceptron:
        """Return the network with an affine transform of shape (features, inputs + 1) folded into its first layer."""
        first = self.layers[0][:, :-1] @ matrix
        first[:, -1] += self.layers[0][:, -1]
        return replace(self, layers=(first.astype(np.float32), *self.layers[1:]))

    def predict_logits(self, inputs: Array, output_count: int | None = 1) -> Array:
        """Return (outputs, ...) logits for (inputs, ...) pixels: the first `output_count` outputs, or all for None."""
        hidden_layers = self.layers[:-1]
        output_layer = self.layers[-1][:output_count]
        pixels = inputs.reshape(len(inputs), -1)
        logits = np.empty((len(output_layer), pixels.shape[1]), np.float32)
        for start in range(0, pixels.shape[1], _BATCH_PIXELS):
            batch = slice(start, start + _BATCH_PIXELS)
            activations = pixels[:, batch]
            for layer in hidden_layers:
                activations = apply_affine(layer, activations)
                np.maximum(activations, np.zeros_like(activations[0]), out=activations)  # A scalar 0 is far slower.
            logits[:, batch] = apply_affine(output_layer, activations)
        return logits.reshape(-1, *inputs.shape[1:])


def apply_affine(matrix: Array, points: Array) -> Array:
    """Transform (inputs, n) points by an (outputs, inputs + 1) matrix whose last column is the offset."""
    transformed = matmul(matrix[:, :-1], points)
    transformed += matrix[:, -1:]
    return transformed
