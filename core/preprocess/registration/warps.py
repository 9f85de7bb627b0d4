"""Models of the misalignment of two images, and their robust fit to tie points.

A warp is a pure shift, an affine transformation, or that plus a smooth field from Gaussian-process regression. The
choice among them is made by leave-one-out cross-validation.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from itertools import product
from typing import NamedTuple

import numpy as np

from ...base.libraries import ndimage
from ...base.types import Array, Shape
from ...base.windows import Window
from ...numerics.matrices import project_bands
from .phase_correlation import TiePoints

TOLERANCE_PIXELS = 0.4  # A warp with a smaller median residual is not replaced with a more flexible one.
_MAX_RESIDUAL_RATIO = 0.65  # A more flexible warp must reduce the median residual to this fraction.
_MIN_POINTS_FOR_AFFINE = 8
_MIN_POINTS_FOR_FIELD = 20
_OUTLIER_MEDIANS = 3  # A tie point is an outlier beyond this many median residuals.
_FIELD_NODES = 65  # Along each side of the scene
# The Gaussian process's candidate hyperparameters
_LENGTH_SCALES = (2, 3.5, 6)  # In median distances between neighbouring tie points
_NOISE_VARIANCES = (0.02, 0.2)  # Relative to the variance of the field


class WarpType(IntEnum):
    """The models of misalignment, from the simplest to the most flexible."""

    SHIFT = 0
    AFFINE = 1
    FIELD = 2


@dataclass(frozen=True)
class Warp:
    """How far down and to the right, in pixels, each point of the earlier image lies in the later one.

    `nodes` holds those shifts as (2, n, n) on a regular grid that spans a scene of `shape` from corner to corner.
    Between the nodes they are interpolated bilinearly.
    """

    nodes: Array
    shape: Shape
    warp_type: WarpType

    @classmethod
    def from_shift(cls, shift: Array, shape: Shape) -> Warp:
        """Return the warp with one (down, right) shift everywhere."""
        return cls(np.broadcast_to(np.reshape(shift, (2, 1, 1)), (2, 2, 2)).astype(float), shape, WarpType.SHIFT)

    @property
    def centre_shift(self) -> Array:
        """The (down, right) shift at the centre of the scene."""
        return self.shifts_at((np.array([self.shape]) - 1) / 2)[0]

    @property
    def max_shift(self) -> float:
        """The length of the longest shift anywhere in the scene."""
        return float(np.hypot(*self.nodes).max())

    def shifts_at(self, positions: Array) -> Array:
        """Return the (n, 2) shifts at (n, 2) rows and columns."""
        coordinates = (positions * (self.nodes.shape[1] - 1) / np.maximum(np.subtract(self.shape, 1), 1)).T
        shifts = [ndimage.map_coordinates(plane, coordinates, order=1, mode="nearest") for plane in self.nodes]
        return np.transpose(shifts)

    def shift_field(self, window: Window) -> Array:
        """Return each pixel's shift as (2, rows, columns). It is the same in any window, so tiles have no seams."""
        row_weights = self._node_weights(window.top, window.bottom, self.shape[0])
        column_weights = self._node_weights(window.left, window.right, self.shape[1])
        used_rows = row_weights.any(axis=0)
        used_columns = column_weights.any(axis=0)
        along_rows = self.nodes[:, used_rows][..., used_columns] @ column_weights[:, used_columns].T
        return np.stack([project_bands(row_weights[:, used_rows], plane.astype(np.float32)) for plane in along_rows])

    def _node_weights(self, start: int, stop: int, length: int) -> Array:
        """Return the (pixels, nodes) weights of linear interpolation along an axis of `length` pixels."""
        count = self.nodes.shape[1]
        coordinates = np.arange(start, stop)[:, None] * (count - 1) / max(length - 1, 1)
        return np.maximum(1 - np.abs(coordinates - np.arange(count)), 0)


class WarpFit(NamedTuple):
    """A warp with the length of its residual at each tie point, in pixels.

    For an affine warp or a field these are leave-one-out residuals, so that flexibility earns no advantage.
    """

    warp: Warp
    residuals: Array

    @classmethod
    def from_shift(cls, shift: Array, points: TiePoints, shape: Shape) -> WarpFit:
        """Return a pure shift with its residuals at the tie points."""
        return cls(Warp.from_shift(shift, shape), np.hypot(*(points.shifts - shift).T))

    @property
    def median_residual(self) -> float:
        return float(np.median(self.residuals))

    @property
    def inliers(self) -> Array:
        return _is_inlier(self.residuals)


def fit_simplest_warp(points: TiePoints, shape: Shape) -> WarpFit:
    """Fit a shift, and replace it with a more flexible warp only if that has much smaller leave-one-out residuals."""
    best = WarpFit.from_shift(np.median(points.shifts, axis=0), points, shape)
    for fit, min_points in ((_fit_affine, _MIN_POINTS_FOR_AFFINE), (_fit_field, _MIN_POINTS_FOR_FIELD)):
        if best.median_residual > TOLERANCE_PIXELS and len(points.positions) >= min_points:
            candidate = fit(points, shape)
            if candidate.median_residual < _MAX_RESIDUAL_RATIO * best.median_residual:
                best = candidate
    return best


def node_positions(shape: Shape, count: int) -> Array:
    """Return the rows and columns of a grid of `count` by `count` nodes that spans a scene, as (count * count, 2)."""
    return np.array(list(product(*(np.linspace(0, side - 1, count) for side in shape))))


def _fit_affine(points: TiePoints, shape: Shape) -> WarpFit:
    """Fit an affine warp robustly: start from the best of 100 random triples, as in RANSAC, and refit on inliers."""
    design = _design_matrix(points.positions, shape)
    shifts = points.shifts
    triples = np.random.default_rng(0).integers(len(design), size=(100, 3))
    trial_residuals = np.linalg.norm(design @ np.linalg.pinv(design[triples]) @ shifts[triples] - shifts, axis=2)
    residuals = trial_residuals[np.percentile(trial_residuals, 60, axis=1).argmin()]
    for _ in range(3):
        inliers = _is_inlier(residuals)
        pseudo_inverse = np.linalg.pinv(design[inliers], 1e-3)
        residuals = np.hypot(*(design @ pseudo_inverse @ shifts[inliers] - shifts).T)
    leverage = np.einsum("ij,ji->i", design[inliers], pseudo_inverse)
    residuals[inliers] /= np.maximum(1 - leverage, 0.01)  # The closed form of the leave-one-out residuals
    corner_shifts = _design_matrix(node_positions(shape, 2), shape) @ pseudo_inverse @ shifts[inliers]
    return WarpFit(Warp(corner_shifts.T.reshape(2, 2, 2), shape, WarpType.AFFINE), residuals)


def _fit_field(points: TiePoints, shape: Shape) -> WarpFit:
    """Fit an affine warp, and a Gaussian process with a squared-exponential kernel to what that leaves.

    Far from any tie point, as on water, the result fades into the affine warp.
    """
    affine = _fit_affine(points, shape)
    targets = points.shifts - affine.warp.shifts_at(points.positions)
    squared_distances = _squared_distances(points.positions, points.positions)
    spacing = float(np.sqrt(np.median(np.partition(squared_distances, 1)[:, 1])))

    def kernel(squares: Array, length_scale: float) -> Array:
        return np.exp(-squares / (2 * (length_scale * spacing) ** 2))

    def solve(inliers: Array, length_scale: float, noise_variance: float) -> _GaussianProcessFit:
        covariance = kernel(squared_distances[:, inliers], length_scale)
        precision = np.linalg.inv(covariance[inliers] + noise_variance * np.eye(np.count_nonzero(inliers)))
        weights = precision @ targets[inliers]
        residuals = np.hypot(*(covariance @ weights - targets).T)
        residuals[inliers] = np.hypot(*weights.T) / np.diag(precision)  # The closed form of the leave-one-out residuals
        return _GaussianProcessFit(length_scale, weights, residuals)

    inliers = affine.residuals <= 2 * _OUTLIER_MEDIANS * affine.median_residual + 0.1
    for _ in range(2):
        inliers = _is_inlier(solve(inliers, min(_LENGTH_SCALES), max(_NOISE_VARIANCES)).residuals)
    candidates = [solve(inliers, *hyperparameters) for hyperparameters in product(_LENGTH_SCALES, _NOISE_VARIANCES)]
    best = min(candidates, key=lambda candidate: float(np.mean(candidate.residuals[inliers])))

    nodes = node_positions(shape, _FIELD_NODES)
    node_covariance = kernel(_squared_distances(nodes, points.positions[inliers]), best.length_scale)
    shifts = affine.warp.shifts_at(nodes) + node_covariance @ best.weights
    return WarpFit(Warp(shifts.T.reshape(2, _FIELD_NODES, _FIELD_NODES), shape, WarpType.FIELD), best.residuals)


class _GaussianProcessFit(NamedTuple):
    length_scale: float
    weights: Array  # (inliers, 2)
    residuals: Array  # Of all tie points


def _is_inlier(residuals: Array) -> Array:
    return residuals <= _OUTLIER_MEDIANS * np.median(residuals) + 0.1


def _design_matrix(positions: Array, shape: Shape) -> Array:
    """Return the (n, 3) regressors of an affine warp: a constant, and the row and the column scaled to about 1."""
    return np.column_stack([np.ones(len(positions)), positions / max(shape) - 0.5])


def _squared_distances(positions: Array, others: Array) -> Array:
    return (positions[:, :1] - others[:, 0]) ** 2 + (positions[:, 1:] - others[:, 1]) ** 2
