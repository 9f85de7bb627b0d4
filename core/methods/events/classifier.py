"""Classifies a tile with an event's network, under the backgrounds that `scene_fit` has estimated for its scene."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...base.types import Array
from ...base.windows import Tile
from ...numerics.filters import downsample_by_two, gaussian_blur, upsample_nearest
from ...numerics.matrices import fast_clip
from .background import ASSIGNMENT_HALO, BackgroundChange, assign_backgrounds
from .event_types import BURN, CLEARING, FLOOD, RADAR_FLOOD, EventType
from .forest import disturbance_logits, is_harvest
from .lookalikes import TERRAIN_HALO, measure_cloud_edge, measure_shadow, measure_terrain
from .network import MultilayerPerceptron
from .pixel_features import BandNormaliser, build_feature_matrix, compute_descriptors
from .severity_and_water import is_water

_NETWORK_HALO = 48  # Pixels
SUPPORT_SIGMA = 2.5  # Of the Gaussian window of the local soft maximum, in blocks of 4 pixels
_SOFT_MAXIMUM_SHARPNESS = 4
_MAX_NETWORK_LOGIT = 6
_RULED_OUT_LOGIT = -8  # Beyond the reach of any sensitivity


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
        return self._run_under_background(descriptors, background, output_count=1)[0]

    def _run_under_background(
        self, descriptors: Array, background: BackgroundChange | None, output_count: int | None
    ) -> Array:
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
            logits[:, indices] = self._run_under_background(points[:, indices], self.backgrounds[label], output_count)
        return logits.reshape(-1, *labels.shape)

    def predict_evidence(self, bands: Array, tile: Tile) -> EventEvidence:
        """Return the logits at full resolution, and an upper bound from their local soft maximum.

        The bound lets self-training move a boundary, but not create a region where the network sees no event nearby.
        """
        descriptors, valid = self.describe_blocks(bands, tile.valid)
        labels = self.assign_backgrounds(descriptors, valid, tile.date_groups)
        outputs = self.run_network(descriptors, labels, output_count=None if self.event_type == CLEARING else 1)
        logits = clip_network_logits(outputs[0])
        support = local_soft_maximum(*self._pool_into_cells(logits, valid))
        support -= _MAX_NETWORK_LOGIT * self._measure_lookalike(descriptors, outputs, valid)
        shape = tile.valid.shape
        upper_bound = upsample_nearest(self.to_upper_bound(support), 2 * self.block_side, shape)
        np.copyto(upper_bound, _RULED_OUT_LOGIT, where=self._rule_out(bands, tile.valid))
        return EventEvidence(upsample_nearest(logits, self.block_side, shape), upper_bound)

    def to_upper_bound(self, support: Array) -> Array:
        """Return the highest logit that a pixel may be given, from the local soft maximum of the network's logits."""
        return 2 * (support - self.event_type.min_support_logit)

    def _pool_into_cells(self, logits: Array, valid: Array) -> tuple[Array, Array]:
        """Return a logit for each cell of two by two blocks, and the mask of the cells that have a valid block.

        Their mean suppresses single logits, which are noise. Those of coarse pixels count, and get their soft maximum.
        """
        if self.block_side > 1:
            return downsample_by_two(logits, valid)
        powers, valid = downsample_by_two(np.exp(_SOFT_MAXIMUM_SHARPNESS * logits), valid)
        return np.log(powers + np.float32(1e-30)) / _SOFT_MAXIMUM_SHARPNESS, valid

    def _rule_out(self, bands: Array, valid: Array) -> Array:
        """Mask what cannot be the event by what it was before: water for a flood, and a crop for a loss of forest."""
        if self.event_type == BURN:
            return np.zeros_like(valid)
        if self.event_type == CLEARING:
            return is_harvest(self.normaliser, bands, valid)
        return is_water(self.normaliser, bands[0], valid)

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


def clip_network_logits(logits: Array) -> Array:
    """Limit the network's logits, so that it cannot overrule the boundary classifier at an edge."""
    return fast_clip(logits, -_MAX_NETWORK_LOGIT, _MAX_NETWORK_LOGIT)


def local_soft_maximum(logits: Array, valid: Array) -> Array:
    """Return the Gaussian-weighted log-mean-exp of the logits around each cell."""
    powers = np.exp(_SOFT_MAXIMUM_SHARPNESS * logits)
    return np.log(gaussian_blur(powers, valid, SUPPORT_SIGMA) + np.float32(1e-30)) / _SOFT_MAXIMUM_SHARPNESS
