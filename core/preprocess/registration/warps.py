"""How the later image lies against the earlier: shifted, also turned and scaled, or also bent. Fitted to tie points."""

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

TOLERANCE_PIXELS = 0.4  # Pixels. A model that misses by less is not replaced with a richer one.
_MUCH_BETTER = 0.65  # A richer model must cut the error to this share.
_FEWEST_FOR_AFFINE, _FEWEST_FOR_FIELD = 8, 20
_NODES = 65
_REACHES, _NOISES = (2, 3.5, 6), (0.02, 0.2)  # Of a field: in spacings of the points, and in its own variances
_STRAY = 3  # Median errors


class WarpType(IntEnum):
    SHIFT = 0
    AFFINE = 1
    FIELD = 2


@dataclass(frozen=True)
class Warp:
    """How far down and right ground lies in the later image, at (2, n, n) `nodes` that span the scene."""

    nodes: Array
    shape: Shape
    warp_type: WarpType

    @classmethod
    def from_shift(cls, move: Array, shape: Shape) -> Warp:
        return cls(np.broadcast_to(np.reshape(move, (2, 1, 1)), (2, 2, 2)).astype(float), shape, WarpType.SHIFT)

    @property
    def centre_shift(self) -> Array:
        """The move at the centre of the scene."""
        return self.shifts_at((np.array([self.shape]) - 1) / 2)[0]

    @property
    def max_shift(self) -> float:
        return float(np.hypot(*self.nodes).max())

    def shifts_at(self, places: Array) -> Array:
        among_nodes = (places * (self.nodes.shape[1] - 1) / np.maximum(np.subtract(self.shape, 1), 1)).T
        return np.transpose(
            [ndimage.map_coordinates(part, among_nodes, order=1, mode="nearest") for part in self.nodes]
        )

    def shift_field(self, window: Window) -> Array:
        """The move of every pixel, as (2, rows, columns). It is the same in any window, so tiles have no seams."""
        count = self.nodes.shape[1]
        down, across = (
            np.maximum(1 - np.abs(np.arange(start, stop)[:, None] * (count - 1) / max(side - 1, 1) - range(count)), 0)
            for start, stop, side in zip(window[:2], window[2:], self.shape)
        )
        near_down, near_across = down.any(axis=0), across.any(axis=0)
        along_rows = self.nodes[:, near_down][..., near_across] @ across[:, near_across].T
        return np.stack([project_bands(down[:, near_down], part.astype(np.float32)) for part in along_rows])


def node_positions(shape: Shape, count: int) -> Array:
    """As (count * count, 2)."""
    return np.array(list(product(*(np.linspace(0, side - 1, count) for side in shape))))


class WarpFit(NamedTuple):
    """`errors` are by how many pixels the warp misses each tie point when that point is left out of the fit."""

    warp: Warp
    residuals: Array

    @classmethod
    def from_shift(cls, move: Array, points: TiePoints, shape: Shape) -> WarpFit:
        return cls(Warp.from_shift(move, shape), np.hypot(*(points.shifts - move).T))

    @property
    def median_residual(self) -> float:
        return float(np.median(self.residuals))

    @property
    def inliers(self) -> Array:
        return _kept(self.residuals)


def fit_simplest_warp(points: TiePoints, shape: Shape) -> WarpFit:
    """A richer model is taken only if it is much better on points that it has not seen."""
    best = WarpFit.from_shift(np.median(points.shifts, axis=0), points, shape)
    for fit, fewest in ((_affine, _FEWEST_FOR_AFFINE), (_field, _FEWEST_FOR_FIELD)):
        if best.median_residual > TOLERANCE_PIXELS and len(points.positions) >= fewest:
            richer = fit(points, shape)
            best = richer if richer.median_residual < _MUCH_BETTER * best.median_residual else best
    return best


def _kept(errors: Array) -> Array:
    return errors <= _STRAY * np.median(errors) + 0.1


def _terms(places: Array, shape: Shape) -> Array:
    return np.column_stack([np.ones(len(places)), places / max(shape) - 0.5])


def _affine(points: TiePoints, shape: Shape) -> WarpFit:
    """Least squares on the points near the best of many planes through three, so that stray ones do not pull it."""
    terms, moves = _terms(points.positions, shape), points.shifts
    triples = np.random.default_rng(0).integers(len(terms), size=(100, 3))
    misses = np.linalg.norm(terms @ np.linalg.pinv(terms[triples]) @ moves[triples] - moves, axis=2)
    errors = misses[np.percentile(misses, 60, axis=1).argmin()]
    for _ in range(3):
        kept = _kept(errors)
        solver = np.linalg.pinv(terms[kept], 1e-3)
        errors = np.hypot(*(terms @ solver @ moves[kept] - moves).T)
    errors[kept] /= np.maximum(1 - np.einsum("ij,ji->i", terms[kept], solver), 0.01)  # As if each were left out
    nodes = _terms(node_positions(shape, 2), shape) @ solver @ moves[kept]
    return WarpFit(Warp(nodes.T.reshape(2, 2, 2), shape, WarpType.AFFINE), errors)


def _field(points: TiePoints, shape: Shape) -> WarpFit:
    """A Gaussian process on top of the affine warp. Far from any tie point, as on water, it fades into that."""
    plane = _affine(points, shape)
    places, rest = points.positions, points.shifts - plane.warp.shifts_at(points.positions)
    gaps = _squared_distances(places, places)
    spacing = float(np.sqrt(np.median(np.partition(gaps, 1)[:, 1])))

    def solve(kept: Array, reach: float, noise: float) -> tuple[Array, Array]:
        likeness = np.exp(-gaps[:, kept] / (2 * (reach * spacing) ** 2))
        inverse = np.linalg.inv(likeness[kept] + noise * np.eye(np.count_nonzero(kept)))
        weights = inverse @ rest[kept]
        errors = np.hypot(*(likeness @ weights - rest).T)
        errors[kept] = np.hypot(*weights.T) / np.diag(inverse)  # As if each were left out
        return weights, errors

    kept = plane.residuals <= 2 * _STRAY * plane.median_residual + 0.1
    for _ in range(2):
        kept = _kept(solve(kept, _REACHES[0], _NOISES[-1])[1])
    tried = {setting: solve(kept, *setting) for setting in product(_REACHES, _NOISES)}
    (reach, _), (weights, errors) = min(tried.items(), key=lambda trial: float(np.mean(trial[1][1][kept])))
    nodes = node_positions(shape, _NODES)
    moves = (
        plane.warp.shifts_at(nodes)
        + np.exp(-_squared_distances(nodes, places[kept]) / (2 * (reach * spacing) ** 2)) @ weights
    )
    return WarpFit(Warp(moves.T.reshape(2, _NODES, _NODES), shape, WarpType.FIELD), errors)


def _squared_distances(some: Array, others: Array) -> Array:
    return (some[:, :1] - others[:, 0]) ** 2 + (some[:, 1:] - others[:, 1]) ** 2
