"""The background of general change: what illumination and season did to the land that did not change.

It is a linear model of both dates' principal components over the pseudo-invariant pixels. In a composite, each group of
pixels that share their dates has its own.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...base.types import Array
from ...metadata.date_groups import select_largest_groups
from ...numerics.matrices import matmul, take_pixels, whitening_matrix
from ...preprocess.invariant_pixels import (
    MIN_TEXTURE_CORRELATION,
    InvariantPixels,
    find_slightly_different_pixels,
    select_invariant_pixels,
)
from ...preprocess.sampling import Sample

RIDGE_PENALTY = 0.05  # Of the regression of the difference on the earlier date, in variances of the scene
# These keep the whitening finite for images without noise.
_RELATIVE_WHITENING_RIDGE = 0.003  # Of the residuals' mean variance
_MIN_WHITENING_VARIANCE = 1e-5  # Of the scene's variance

MIN_OUTSIDE_PIXELS = 50  # Fewer outside an event cannot be the pseudo-invariant pixels.
MIN_GROUP_PIXELS = 300  # A date group with fewer in the sample, outside any event, has no background of its own.
MIN_RELATIVE_CORRELATION = 0.5  # Nor has a group whose texture correlation is below this fraction of the scene's.


class BackgroundPixels(NamedTuple):
    """A sample's pseudo-invariant pixels, and those of each date group that has enough, the largest group first.

    `has_second` says that they include a region with a slightly different background. The whitening then spans both
    backgrounds, so that neither is marked.
    """

    invariant: InvariantPixels
    indices_by_group: dict[int, Array]
    has_second: bool

    @classmethod
    def find(cls, sample: Sample, event_logits: Sequence[Array] = ()) -> BackgroundPixels:
        """Revise the sample's pseudo-invariant pixels, given the (rows, columns) logits of each possible event."""
        is_radar = sample.conversion.is_radar
        invariant = _exclude_events(sample, event_logits)
        candidates = np.logical_and.reduce([invariant.textured, *(logits < 0 for logits in event_logits)])
        by_group = _select_in_groups(sample, invariant, candidates)
        if by_group:
            return cls(replace(invariant, indices=np.concatenate(list(by_group.values()))), by_group, False)
        others = find_slightly_different_pixels(sample, invariant, candidates, is_radar)
        return cls(replace(invariant, indices=np.concatenate([invariant.indices, others])), {}, len(others) > 0)


def _exclude_events(sample: Sample, event_logits: Sequence[Array]) -> InvariantPixels:
    """Return new pseudo-invariant pixels, outside an event, if most of the sample's own lie inside it.

    That happens when an event covers most of the scene and keeps its texture.
    """
    invariant = sample.invariant
    for logits in event_logits:
        outside = invariant.textured & (logits < 0)
        covers_invariant_pixels = np.mean(take_pixels(logits, invariant.indices) > 0) > 0.5
        if covers_invariant_pixels and np.count_nonzero(outside) > MIN_OUTSIDE_PIXELS:
            invariant = select_invariant_pixels(
                sample, outside, invariant.texture_correlation, sample.conversion.is_radar
            )
    return invariant


def _select_in_groups(sample: Sample, invariant: InvariantPixels, candidates: Array) -> dict[int, Array]:
    """Select pseudo-invariant pixels among the `candidates` of each date group. One group alone gives none."""
    if sample.date_groups is None:
        return {}
    groups = select_largest_groups(sample.date_groups[candidates], MIN_GROUP_PIXELS)
    if len(groups) < 2:
        return {}
    by_group = {}
    for group in groups:
        in_group = candidates & (sample.date_groups == group)
        by_group[group] = select_invariant_pixels(
            sample, in_group, invariant.texture_correlation, sample.conversion.is_radar
        )
    # A group that lies wholly in change has lost the texture that the scene's unchanged land keeps.
    correlation = invariant.mean_correlation
    min_correlation = MIN_RELATIVE_CORRELATION * correlation if correlation >= MIN_TEXTURE_CORRELATION else -np.inf
    return {group: own.indices for group, own in by_group.items() if own.mean_correlation >= min_correlation}


def fit_whitening(points: Array, is_radar: bool) -> Array:
    """Fit the affine transform that gives the difference zero mean and unit covariance over these pixels.

    `points` are (dates, components, n). The result is (components, 2 * components + 1), with the offset last. For
    optical images, ridge regression first removes what the earlier date predicts of the difference, such as the season.
    """
    stacked = np.concatenate(points).astype(float)
    mean = stacked.mean(axis=1, keepdims=True)
    centred = stacked - mean
    before, after = np.split(centred, 2)
    identity = np.eye(len(before))
    if is_radar:
        slopes = np.zeros_like(identity)
    else:
        count = stacked.shape[1]
        covariance = before @ before.T / count + RIDGE_PENALTY * identity
        slopes = np.linalg.solve(covariance, before @ (after - before).T / count).T
    to_residual = np.hstack([-identity - slopes, identity])
    whitening = whitening_matrix(to_residual @ centred, _RELATIVE_WHITENING_RIDGE, _MIN_WHITENING_VARIANCE)
    # The symmetric form rotates nothing, so that the whitened differences of two date groups can be compared.
    _, scales, axes = np.linalg.svd(whitening)
    matrix = (axes.T * scales) @ axes @ to_residual
    return np.hstack([matrix, -matrix @ mean])


@dataclass(frozen=True)
class GroupNormalization:
    """Gives every date group the background of the largest, so that no later step sees a seam.

    Each of the `transforms` gives a group's new later components from both dates' components and a constant 1. It keeps
    a pixel's whitened difference. A group without one is left as it is.
    """

    transforms: tuple[tuple[int, Array], ...] = ()

    @classmethod
    def fit(cls, components: Array, indices_by_group: Mapping[int, Array], is_radar: bool) -> GroupNormalization:
        """Fit to (dates, components, rows, columns), at each group's pseudo-invariant pixels. The largest is first."""
        whitenings = [
            fit_whitening(take_pixels(components, indices), is_radar) for indices in indices_by_group.values()
        ]
        later = np.s_[:, components.shape[1] : -1]
        transforms = []
        for group, whitening in list(zip(indices_by_group, whitenings))[1:]:
            transform = np.linalg.solve(whitenings[0][later], whitening - whitenings[0])
            transform[later] += np.eye(len(transform))
            transforms.append((group, transform.astype(np.float32)))
        return cls(tuple(transforms))

    def apply(self, components: Array, date_groups: Array | None) -> Array:
        """Transform contiguous (dates, components, rows, columns) in place, and return them."""
        points = components.reshape(2 * components.shape[1], -1)
        for group, transform in self.transforms:
            indices = np.flatnonzero(date_groups == group)
            if len(indices):
                later = matmul(transform[:, :-1], points.take(indices, axis=1)) + transform[:, -1:]
                points[len(transform) :, indices] = later
        return components
