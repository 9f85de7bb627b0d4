"""The pretrained event classifiers: a small multilayer perceptron for each type of event, adapted to one scene.

Adapting retrains nothing. It estimates the background change of each of the scene's regions, on which some of the
network's input features depend.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...base.messages import tr
from ...base.types import Array
from ...base.windows import Tile
from ...metadata.bands import Role
from ...numerics.filters import downsample_by_two, gaussian_blur, upsample_nearest
from ...numerics.matrices import fast_clip, subsample_indices, take_pixels
from ...preprocess.sampling import Sample
from .background import ASSIGNMENT_HALO, BackgroundChange, assign_backgrounds
from .forest import disturbance_logits
from .lookalikes import TERRAIN_HALO, estimate_level_change, measure_cloud_edge, measure_shadow, measure_terrain
from .network import MultilayerPerceptron, apply_affine
from .pixel_features import BandNormaliser, build_feature_matrix, compute_descriptors
from .regions import MAX_FIT_BLOCKS, RegionFinder, fit_background

_NETWORK_HALO = 48  # Pixels
SUPPORT_SIGMA = 2.5  # Of the Gaussian window of the local soft maximum, in blocks of 4 pixels
COARSE_PIXEL_METRES = 100  # From this size, a fire of some square kilometres has only a few pixels.
_SOFT_MAXIMUM_SHARPNESS = 4
_MAX_NETWORK_LOGIT = 6  # So that the network cannot overrule the boundary classifier at an edge
_MIN_SENESCENCE = 0.4  # The rise of log(red / near infrared) when a forest sheds a third of its leaves


@dataclass(frozen=True)
class EventType:
    """A type of event that has a network, with the settings that go with it.

    Attributes
    ----------
    name
        The stem of its weight files.
    min_support_logit
        At the default sensitivity, a pixel is marked only if the network's logits reach this nearby. It is highest for
        burns, which are large and have a confident core.
    self_training_weight
        The weight of the boundary classifier against the network. It is low for clearings, which differ from each
        other within one scene.
    max_unchanged_logit
        A wide region whose logit by its band values alone is lower gets a background of its own. It is highest for
        clearings, which are seldom both wide and faint.
    smoothing_sigma
        Of the Gaussian that smooths the logits, in pixels. Speckle needs more.
    swir_roles, visible_roles
        The short-wave infrared and the visible bands that it can use, best first. It takes one of each.
    """

    name: str
    min_support_logit: float
    self_training_weight: float
    max_unchanged_logit: float = -0.75
    smoothing_sigma: float = 1.0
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

    def network_name(self, is_calibrated: bool) -> str:
        """Return the name of the network for physical values, or of that for raw numbers and stretched exports."""
        return self.name if is_calibrated else f"{self.name}_uncalibrated"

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
    min_support_logit=1.15,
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
RADAR_FLOOD = EventType("radar_flood", min_support_logit=0.0, self_training_weight=0.6, smoothing_sigma=1.5)
CLEARING = EventType(
    "clearing",
    min_support_logit=0.0,
    self_training_weight=0.3,
    max_unchanged_logit=0.0,
    swir_roles=(Role.SWIR_1, Role.SWIR_2),
    visible_roles=(Role.RED,),
)


@dataclass(frozen=True)
class EventSceneFit:
    """A classifier that is adapted to one scene, and the scene-wide statistics that follow from it.

    `descriptors` are those of a representative subsample of the scene, as (descriptors, n), and `labels` give the index
    of each one's background. Only the `classifier` is kept for predicting.
    """

    classifier: EventClassifier
    descriptors: Array
    labels: Array

    @classmethod
    def from_sample(cls, event_type: EventType, sample: Sample, undo_normalization: bool = False) -> EventSceneFit:
        """Fit the band scaling, load the network, and estimate the backgrounds of the scene and of its date groups."""
        roles = event_type.select_roles(sample.metadata[0].roles)
        normaliser = BandNormaliser.fit(sample, roles, undo_normalization)
        network = MultilayerPerceptron.load(event_type.network_name(normaliser.is_calibrated))
        is_coarse = (sample.metadata[0].pixel_metres or 0) >= COARSE_PIXEL_METRES
        classifier = EventClassifier(event_type, normaliser, network, block_side=1 if is_coarse else 2)
        descriptors, valid = classifier.describe_blocks(normaliser.transform(sample), sample.valid)
        blocks = np.s_[:: classifier.block_side, :: classifier.block_side]
        representative = sample.representative[blocks]
        if not representative.any():
            representative = valid

        finder = RegionFinder(
            descriptors,
            representative,
            sample.area_weights[blocks],
            classifier.classify_points,
            event_type.max_unchanged_logit,
        )
        regions = finder.fit_scene(valid)
        classifier = classifier.with_backgrounds(None, [region.background for region in regions])
        if sample.date_groups is not None:
            for group, its_regions in finder.fit_date_groups(valid, sample.date_groups[blocks], regions).items():
                classifier = classifier.with_backgrounds(group, [region.background for region in its_regions])

        indices = subsample_indices(representative, MAX_FIT_BLOCKS)
        labels = classifier.assign_backgrounds(descriptors, valid, sample.date_groups)
        points = take_pixels(descriptors, indices)
        if normaliser.is_radar:
            classifier = replace(classifier, level_change=estimate_level_change(points, regions[0].background))
        return cls(classifier, points, take_pixels(labels, indices))

    @property
    def event_type(self) -> EventType:
        return self.classifier.event_type

    @property
    def normaliser(self) -> BandNormaliser:
        return self.classifier.normaliser

    def _predict_event_logits(self) -> Array:
        return self.classifier.run_network(self.descriptors, self.labels)[0]

    def with_dates_swapped(self) -> EventSceneFit:
        """Return the fit for the same two images in reverse order, with the same regions."""
        by_date = self.descriptors.reshape(2, 2, -1, self.descriptors.shape[1])  # Pixel or neighbourhood, date, band, n
        swapped = by_date[:, ::-1].reshape(self.descriptors.shape)
        backgrounds = list(self.classifier.backgrounds)
        for label in np.unique(self.labels):
            backgrounds[label], _ = fit_background(swapped[:, self.labels == label], self.classifier.classify_points)
        return replace(self, classifier=replace(self.classifier, backgrounds=tuple(backgrounds)), descriptors=swapped)

    def event_fraction(self, min_logit: float) -> float:
        """Return the fraction of the scene whose logit of the event is above `min_logit`."""
        return float(np.mean(self._predict_event_logits() > min_logit))

    def confounder_fractions(self) -> dict[str, float]:
        """Return the fraction of the scene that the network takes for each confounder, by name."""
        logits = self.classifier.run_network(self.descriptors, self.labels, output_count=None)
        fractions = (logits[1:] > 0).mean(axis=1)
        return dict(zip(self.classifier.network.confounders, fractions.tolist()))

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
        """Whether the main background's brightness and change lie within those of the network's training scenes."""
        background = self.classifier.backgrounds[np.bincount(self.labels).argmax()]
        features = apply_affine(self.classifier.feature_matrix(background), background.mean_descriptor)[:, 0]
        low, high = self.classifier.network.feature_range
        return bool(((low <= features) & (features <= high)).all())


class EventEvidence(NamedTuple):
    """Each pixel's logit of the event, and the highest logit that boundary refinement may raise it to."""

    logits: Array
    upper_bound: Array


@dataclass(frozen=True)
class EventClassifier:
    """A network with the backgrounds of one scene.

    The network sees square blocks of `block_side` pixels. Two reduce noise, and take a quarter of the time of one.
    `backgrounds_by_group` gives the indices of the `backgrounds` among which each date group chooses. Those under None
    serve all other pixels. `bands` are (dates, bands, rows, columns) values from `normaliser.transform`.
    """

    event_type: EventType
    normaliser: BandNormaliser
    network: MultilayerPerceptron
    block_side: int
    backgrounds: tuple[BackgroundChange, ...] = ()
    backgrounds_by_group: Mapping[int | None, range] = field(default_factory=dict)
    level_change: float = 0.0  # For radar; see `estimate_level_change`.

    def with_backgrounds(self, group: int | None, backgrounds: Sequence[BackgroundChange]) -> EventClassifier:
        """Return a copy in which a date group, or for None the scene, has these backgrounds."""
        joined = (*self.backgrounds, *backgrounds)
        by_group = {**self.backgrounds_by_group, group: range(len(self.backgrounds), len(joined))}
        return replace(self, backgrounds=joined, backgrounds_by_group=by_group)

    @property
    def halo(self) -> int:
        has_choice = any(len(indices) > 1 for indices in self.backgrounds_by_group.values())
        halo = _NETWORK_HALO + (ASSIGNMENT_HALO if has_choice else 0)
        return max(halo, TERRAIN_HALO) if self.event_type == RADAR_FLOOD else halo

    def describe_blocks(self, bands: Array, valid: Array) -> tuple[Array, Array]:
        """Return the blocks' (descriptors, rows, columns), and the mask of those that have a valid pixel."""
        if self.block_side == 2:
            bands, valid = downsample_by_two(bands, valid)
        return compute_descriptors(bands, valid, self.normaliser.roles), valid

    def feature_matrix(self, background: BackgroundChange | None) -> Array:
        """Return the affine transform from descriptors to the network's features, under this background."""
        return build_feature_matrix(self.normaliser.roles, background)

    def classify_points(self, descriptors: Array, background: BackgroundChange | None) -> Array:
        """Return the event's logits for (descriptors, n) under one background, or by their band values alone."""
        return self._run_network(descriptors, background, output_count=1)[0]

    def _run_network(self, descriptors: Array, background: BackgroundChange | None, output_count: int | None) -> Array:
        network = self.network.with_input_transform(self.feature_matrix(background))
        if self.event_type != CLEARING or background is None:
            return network.predict_logits(descriptors, output_count)
        logits = network.predict_logits(descriptors, output_count=None)
        confounders = dict(zip(network.confounders, logits[1:]))
        logits[0] += disturbance_logits(descriptors, background, self.normaliser.roles, confounders)
        return logits[:output_count]

    def assign_backgrounds(self, descriptors: Array, valid: Array, date_groups: Array | None) -> Array:
        """Return the index of each block's background. `date_groups` are at full resolution."""

        def choose(group: int | None, mask: Array) -> Array:
            indices = self.backgrounds_by_group[group]
            return indices.start + assign_backgrounds([self.backgrounds[index] for index in indices], descriptors, mask)

        labels = choose(None, valid)
        if date_groups is not None:
            groups = date_groups[:: self.block_side, :: self.block_side]
            for group in self.backgrounds_by_group.keys() & set(np.unique(groups).tolist()):
                np.copyto(labels, choose(group, valid & (groups == group)), where=groups == group)
        return labels

    def run_network(self, descriptors: Array, labels: Array, output_count: int | None = 1) -> Array:
        """Return (outputs, ...) logits for (descriptors, ...) blocks, each under the background that `labels` name."""
        points = descriptors.reshape(len(descriptors), -1)
        present = np.flatnonzero(np.bincount(labels.ravel()))
        logits = np.empty((len(self.network.layers[-1][:output_count]), labels.size), np.float32)
        for label in present:
            indices = np.flatnonzero(labels == label) if len(present) > 1 else slice(None)
            logits[:, indices] = self._run_network(points[:, indices], self.backgrounds[label], output_count)
        return logits.reshape(-1, *labels.shape)

    def predict_evidence(self, bands: Array, tile: Tile) -> EventEvidence:
        """Return the logits at full resolution, and an upper bound from their local soft maximum.

        The bound lets self-training move a boundary, but not create a region where the network sees no event nearby.
        """
        descriptors, valid = self.describe_blocks(bands, tile.valid)
        labels = self.assign_backgrounds(descriptors, valid, tile.date_groups)
        outputs = self.run_network(descriptors, labels, output_count=None if self.event_type == CLEARING else 1)
        logits = fast_clip(outputs[0], -_MAX_NETWORK_LOGIT, _MAX_NETWORK_LOGIT)
        support = _local_soft_maximum(logits, valid, keeps_specks=self.block_side == 1)
        support -= _MAX_NETWORK_LOGIT * self._measure_lookalike(descriptors, outputs, valid)
        upper_bound = 2 * (support - self.event_type.min_support_logit)
        side = self.block_side
        shape = tile.valid.shape
        return EventEvidence(upsample_nearest(logits, side, shape), upsample_nearest(upper_bound, 2 * side, shape))

    def _measure_lookalike(self, descriptors: Array, outputs: Array, valid: Array) -> Array | float:
        """Return from 0 to 1 how evidently what looks like the event is a cloud's edge, shadow or terrain."""
        if self.event_type == CLEARING:
            return measure_cloud_edge(valid & (outputs[1 + self.network.confounders.index("cloud")] > 0))
        if not self.normaliser.is_calibrated:  # A stretch for each date brightens land, and flattens dark texture.
            return 0.0
        if self.event_type == FLOOD:
            return measure_shadow(descriptors, valid, outputs[0], self.normaliser.roles)
        if self.event_type == RADAR_FLOOD:
            return measure_terrain(descriptors, valid, self.level_change)
        return 0.0


def _local_soft_maximum(logits: Array, valid: Array, keeps_specks: bool) -> Array:
    """Return the Gaussian-weighted log-mean-exp around each cell of two by two logits.

    Averaging a cell's logits first suppresses single ones, which are noise unless the pixels are coarse.
    """
    if keeps_specks:
        powers, valid = downsample_by_two(np.exp(_SOFT_MAXIMUM_SHARPNESS * logits), valid)
    else:
        logits, valid = downsample_by_two(logits, valid)
        powers = np.exp(_SOFT_MAXIMUM_SHARPNESS * logits)
    return np.log(gaussian_blur(powers, valid, SUPPORT_SIGMA) + np.float32(1e-30)) / _SOFT_MAXIMUM_SHARPNESS
