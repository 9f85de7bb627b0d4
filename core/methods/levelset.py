"""A multiresolution Chan-Vese level set started from Kittler's threshold: "MLSK" in Liu, Liu and Wang."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np

from ..base.jobs import check_cancelled
from ..base.messages import format_numbers, tr
from ..base.types import Array
from ..base.windows import Tile
from ..numerics.filters import block_mean, difference_image, upsample_nearest
from ..numerics.thresholds import Histogram, kittler_threshold, upper_outlier_bound
from ..preprocess.sampling import Sample
from .method import Method, Model, Prediction, bounded_field

_STEPS = 16
_MEAN_UPDATES = 4

Means = tuple[float, float]


@dataclass(frozen=True)
class LevelSet(Method):
    """`mu` weighs the contour's length against the fit; `levels` is the height of the pyramid."""

    mu: float = bounded_field(0.2, 0.0, 5.0)
    levels: int = bounded_field(3, 1, 4)

    def fit(self, sample: Sample) -> LevelSetModel:
        values = sample.take_pixels(sample.magnitude())
        limit, start, means = upper_outlier_bound(values), kittler_threshold(Histogram.from_values(values)), {}

        def fit_means(level: int, image: Array, phi: Array) -> Means:
            counted, inside = block_mean(sample.representative, 2**level) > 0, phi > 0
            for _ in range(_MEAN_UPDATES if level else 1):
                inside = evolve(phi, image, _region_means(image, inside, counted, start), self.mu) > 0
            means[level] = _region_means(image, inside, counted, start)
            return means[level]

        coarse_to_fine(sample, limit, start, self, fit_means)
        return LevelSetModel(self, limit, start, means)


def _region_means(image: Array, inside: Array, counted: Array, start: float) -> Means:
    outer, inner = image[counted & ~inside], image[counted & inside]
    low, high = float(outer.mean()) if len(outer) else 0.0, float(inner.mean()) if len(inner) else 2 * start
    return low, max(high, low + 1e-3 * start)


def coarse_to_fine(
    tile: Tile, limit: float, start: float, settings: LevelSet, means_for: Callable[[int, Array, Array], Means]
) -> Array:
    """The level set function, positive inside change. Each level starts from the contour of the one above."""
    difference = difference_image(tile, limit, 2**settings.levels)
    phi = None
    for level in reversed(range(settings.levels)):
        image = block_mean(difference, 2**level)
        phi = np.sign(image - start) if phi is None else np.clip(upsample_nearest(phi, 2, image.shape), -1, 1)
        phi = evolve(phi, image, means_for(level, image, phi), settings.mu)
    return np.asarray(phi)


def evolve(phi: Array, image: Array, means: Means, mu: float) -> Array:
    """Semi-implicit descent of Chan and Vese's energy, with the image scaled so that the two means are 1 apart."""
    low, high = means
    force = (2 * image - (low + high)) / (high - low)  # (x - low)^2 - (x - high)^2 on that scale
    for _ in range(_STEPS):
        check_cancelled()
        padded = np.pad(phi, 1, "edge")
        down, across = np.diff(padded, axis=0)[:, :-1], np.diff(padded, axis=1)[:-1]
        ease = mu / np.sqrt(0.01 + down**2 + across**2)
        flow_down, flow_across = (ease * down)[:, 1:], (ease * across)[1:]
        curvature = np.diff(flow_down, axis=0) + np.diff(flow_across, axis=1)
        stiffness = 2 * ease[1:, 1:] + ease[:-1, 1:] + ease[1:, :-1]
        phi = phi + (curvature + force) / (1 + phi**2 + stiffness)
    return phi


@dataclass(frozen=True)
class LevelSetModel(Model):
    """The score is the level set function. `means` holds those outside and inside the contour at each level."""

    settings: LevelSet
    limit: float
    start: float
    means: dict[int, Means]
    threshold = 0.0
    halo = 64

    def predict(self, tile: Tile) -> Prediction:
        phi = coarse_to_fine(tile, self.limit, self.start, self.settings, lambda level, *_: self.means[level])
        return Prediction(phi > 0, phi)

    def describe(self) -> dict[str, str]:
        return {
            tr("Kittler's threshold"): format_numbers(self.start),
            tr("Mean magnitude outside and inside the contour"): format_numbers(*self.means[0]),
        }
