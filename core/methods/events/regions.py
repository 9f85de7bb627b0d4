"""Finds the regions of a scene that have a background change of their own, as on either side of a mosaic's seam.

The backgrounds are a mixture of linear regressions, fitted by hard expectation-maximisation from a k-means clustering
of the scene's windows. A large event would make a region too. So a region that looks like the event is rejected, unless
it differs only slightly from another region or merely shifts its background. An event varies in severity, and so adds
scatter. Sizes are in the blocks of pixels that the network sees.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Callable, NamedTuple

import numpy as np

from ...base.libraries import ndimage
from ...base.types import Array
from ...metadata.date_groups import select_largest_groups
from ...numerics.classification import kmeans
from ...numerics.filters import block_mean, correlate_separable, upsample_nearest
from ...numerics.matrices import subsample_indices, take_pixels
from .background import WIDE_CELL_BLOCKS, WIDE_WINDOW, BackgroundChange, assign_backgrounds

MAX_BACKGROUND_LOGITS = (-1.0, 0.0, 0.0)  # For each iteration, the highest logit that counts as background
MAX_BACKGROUND_FRACTIONS = (0.5, 1.0, 1.0)  # And the largest fraction of the pixels, the least likely first
MIN_BACKGROUND_FRACTION = 0.05  # If nearly all looks like the event, this least likely fraction is still background.
MAX_FIT_BLOCKS = 10_000

CLUSTER_COUNT = 6
WINDOW_SIDE = 16  # Blocks
MIN_REGION_BLOCKS = 1000
MIN_REGION_FRACTION = 0.05  # Of the scene, unless the region has the following area
AMPLE_REGION_BLOCKS = 2**13
MIN_INTERIOR_FRACTION = 0.8  # A region's interior is where it fills so much of a wide window.
MIN_EXPLAINED_FRACTION = 0.75  # If the regions cover less of the unchanged land, the scene's background stays.
MIN_LIKELIHOOD_GAIN = 1.0  # The mean log-likelihood that a region must gain from a background of its own

# Limits on a region's median logit by its band values alone
MAX_SHIFTED_LOGIT = 0.75  # Above it, the region is the event, even if it is uniform.
MAX_SEAM_LOGIT = 2.5  # Above it, even a date group is the event: a flood may have come between two groups' dates.

MAX_SHIFT_LOG_STD_RATIO = 0.1  # A background is a mere shift of another if their scatters differ by less.
MAX_SLIGHT_RESIDUAL = 0.2  # In log units, about a dNBR of 0.1: the limit of Key and Benson's unburnt class

MIN_GROUP_BLOCKS = 100
_MAX_REGION_FIT_BLOCKS = 3000
_EM_ITERATIONS = 2

# Returns the event's (n,) logits for (descriptors, n), given a background or else by the band values alone.
LogitFunction = Callable[[Array, "BackgroundChange | None"], Array]


def fit_background(descriptors: Array, predict_logits: LogitFunction) -> tuple[BackgroundChange, Array]:
    """Estimate the background change from those of (descriptors, n) that are not the event. Also return their mask.

    Each depends on the other, so classifying and estimating alternate. The first pass classifies by the band values
    alone, and takes only what is clearly no event for background.
    """
    previous = None
    for max_logit, max_fraction in zip(MAX_BACKGROUND_LOGITS, MAX_BACKGROUND_FRACTIONS):
        logits = predict_logits(descriptors, previous)
        is_background = logits <= np.clip(max_logit, *np.quantile(logits, (MIN_BACKGROUND_FRACTION, max_fraction)))
        background = BackgroundChange.fit(descriptors[:, is_background])
        previous = background
    return background, is_background


class BackgroundRegion(NamedTuple):
    """A background with the `descriptors` that it was fitted to, and the `area` in blocks that they stand for.

    `absolute_logit` is their median logit of the event by the band values alone.
    """

    background: BackgroundChange
    descriptors: Array
    area: float
    absolute_logit: float


@dataclass(frozen=True)
class RegionFinder:
    """Fits backgrounds to parts of a sample, whose `descriptors` are (descriptors, rows, columns) for its blocks."""

    descriptors: Array
    representative: Array
    area_weights: Array
    predict_logits: LogitFunction
    max_unchanged_logit: float  # A region whose median logit by its band values alone is lower is no event.

    def fit_scene(self, valid: Array) -> list[BackgroundRegion]:
        """Return the regions of the valid blocks, the largest first. There may be only one."""
        whole = self._fit_region(valid & self.representative, MAX_FIT_BLOCKS)
        return self._split(valid, whole)

    def fit_date_groups(
        self, valid: Array, groups: Array, scene: Sequence[BackgroundRegion]
    ) -> dict[int, list[BackgroundRegion]]:
        """Return the regions of each date group, unless it has too few blocks or lies within the event."""
        regions_by_group = {}
        for value in select_largest_groups(groups[valid], MIN_GROUP_BLOCKS):
            in_group = valid & (groups == value)
            region = self._fit_region(in_group)
            if region.descriptors.shape[1] < MIN_GROUP_BLOCKS:
                continue
            # The dates are known to differ, so the group has the benefit of the doubt.
            is_seam = region.absolute_logit < MAX_SEAM_LOGIT and self._ends_at_border(in_group, valid, scene)
            if is_seam or not self._is_event(region, scene, max_logit=0):
                regions_by_group[value] = self._split(in_group, region)
        return regions_by_group

    def _ends_at_border(self, mask: Array, valid: Array, scene: Sequence[BackgroundRegion]) -> bool:
        """Return whether most blocks around a mask are no event. A real one would cross from one date to the next."""
        outside = valid & ndimage.maximum_filter(mask, 7) & ~ndimage.maximum_filter(mask, 3)
        descriptors = take_pixels(self.descriptors, subsample_indices(outside, _MAX_REGION_FIT_BLOCKS))
        logits = np.min([self.predict_logits(descriptors, region.background) for region in scene], axis=0)
        return 2 * np.count_nonzero(logits < 0) > len(logits)

    def _split(self, valid: Array, whole: BackgroundRegion) -> list[BackgroundRegion]:
        """Return the regions of the valid blocks, the largest first, or the `whole` if they have only one."""
        if np.count_nonzero(valid) < 2 * MIN_REGION_BLOCKS:
            return [whole]
        scene_area = float(self.area_weights[valid].sum())
        min_area = max(MIN_REGION_BLOCKS, min(MIN_REGION_FRACTION * scene_area, AMPLE_REGION_BLOCKS))
        labels = self._cluster_windows(valid)
        for iteration in range(_EM_ITERATIONS + 1):
            masks = [valid & (labels == label) for label in np.unique(labels[valid])]
            if iteration:  # At first a region may still be cut into several clusters.
                masks = [mask for mask in masks if self._interior_area(mask, valid) >= min_area / 2]
            regions = [self._fit_region(mask) for mask in masks]
            regions = [region for region in regions if region.area >= min_area / (1 if iteration else CLUSTER_COUNT)]
            regions = _drop_redundant(self._drop_events(regions))
            if len(regions) < 2:
                return [whole]
            if iteration < _EM_ITERATIONS:
                labels = assign_backgrounds([region.background for region in regions], self.descriptors, valid)
        if sum(region.area for region in regions) < MIN_EXPLAINED_FRACTION * whole.area:
            regions.append(whole)  # Otherwise land outside all regions could get the background of a sea.
        return sorted(regions, key=lambda region: -region.area)

    def _interior_area(self, mask: Array, valid: Array) -> float:
        """Return the area of a mask that has little else around it. Strips and scattered patches have none."""
        own, total = correlate_separable(block_mean(np.stack([mask, valid]), WIDE_CELL_BLOCKS), WIDE_WINDOW)
        areas = block_mean(self.area_weights * mask, WIDE_CELL_BLOCKS) * WIDE_CELL_BLOCKS**2
        return float(areas[own > MIN_INTERIOR_FRACTION * total].sum())

    def _cluster_windows(self, valid: Array) -> Array:
        """Cluster square windows by their mean change, and return each block's cluster."""
        before, after = np.split(self.descriptors[: len(self.descriptors) // 2], 2)
        valid_fractions = block_mean(valid, WINDOW_SIDE)
        means = block_mean((after - before) * valid, WINDOW_SIDE) / np.maximum(valid_fractions, 1e-6)
        points = means[:, valid_fractions > 0]
        # The centres start at even quantiles along the first principal component.
        centred = points - points.mean(axis=1, keepdims=True)
        order = np.argsort(np.linalg.eigh(centred @ centred.T)[1][:, -1] @ centred)
        starts = order[((np.arange(CLUSTER_COUNT) + 0.5) * len(order) / CLUSTER_COUNT).astype(int)]
        labels = np.zeros(valid_fractions.shape, np.uint8)
        labels[valid_fractions > 0] = kmeans(points, points[:, starts].T, 20)[1]
        return upsample_nearest(labels, WINDOW_SIDE, valid.shape)

    def _fit_region(self, mask: Array, max_blocks: int = _MAX_REGION_FIT_BLOCKS) -> BackgroundRegion:
        indices = subsample_indices(mask, max_blocks)
        descriptors = take_pixels(self.descriptors, indices)
        background, is_background = fit_background(descriptors, self.predict_logits)
        descriptors = descriptors[:, is_background]
        area = float(self.area_weights[mask].sum() * is_background.mean())
        return BackgroundRegion(background, descriptors, area, float(np.median(self.predict_logits(descriptors, None))))

    def _drop_events(self, regions: Sequence[BackgroundRegion]) -> list[BackgroundRegion]:
        """Go from the region that is least like the event to the most, and keep each that is no event beside those."""
        kept: list[BackgroundRegion] = []
        for region in sorted(regions, key=lambda region: region.absolute_logit):
            if not kept or not self._is_event(region, kept, self.max_unchanged_logit):
                kept.append(region)
        return kept

    def _is_event(self, region: BackgroundRegion, others: Sequence[BackgroundRegion], max_logit: float) -> bool:
        """Return whether a region is the event, given others that are not. Below `max_logit` it never is."""
        if region.absolute_logit <= max_logit:
            return False
        if region.absolute_logit >= MAX_SHIFTED_LOGIT:
            return True
        descriptors = region.descriptors
        # The fairest comparison is with the region that its land most probably belonged to.
        log_posteriors = [
            np.log(one.area) + np.median(one.background.before_log_likelihood(descriptors)) for one in others
        ]
        other = others[int(np.argmax(log_posteriors))].background
        is_shift = abs(region.background.log_residual_std - other.log_residual_std) < MAX_SHIFT_LOG_STD_RATIO
        is_slight = np.linalg.norm(np.median(other.residuals(descriptors), axis=1)) < MAX_SLIGHT_RESIDUAL
        return not (is_shift or is_slight) and bool(np.median(self.predict_logits(descriptors, other)) > 0)


def _drop_redundant(regions: Sequence[BackgroundRegion]) -> list[BackgroundRegion]:
    """Drop the regions that the others' backgrounds explain nearly as well, one by one and the least needed first."""
    likelihoods = np.array(
        [[one.background.change_log_likelihood(region.descriptors).mean() for one in regions] for region in regions]
    )
    kept = list(range(len(regions)))
    while len(kept) > 1:
        gains = [likelihoods[own, own] - max(likelihoods[own, other] for other in kept if other != own) for own in kept]
        if min(gains) >= MIN_LIKELIHOOD_GAIN:
            break
        del kept[int(np.argmin(gains))]
    return [regions[index] for index in kept]
