"""Change detection by a multiresolution Chan-Vese level set, started from Kittler's threshold.

This is "MLSK", a baseline of Liu, Liu and Wang.
"""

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

_STEPS_PER_LEVEL = 16
_MEAN_UPDATES = 4  # At each level but the finest, which has one

RegionMeans = tuple[float, float]  # The mean change magnitude outside and inside the contour


@dataclass(frozen=True)
class LevelSet(Method):
    """Evolves a contour around the change in the difference image, from coarse to fine.

    Parameters
    ----------
    mu : float, default 0.2
        Weight of the contour's length. Higher values give smoother outlines.
    levels : int, default 3
        Levels of the image pyramid, from 1 to 4.
    """

    mu: float = bounded_field(0.2, 0.0, 5.0)
    levels: int = bounded_field(3, 1, 4)

    def fit(self, sample: Sample) -> LevelSetModel:
        magnitudes = sample.take_pixels(sample.magnitude())
        max_magnitude = upper_outlier_bound(magnitudes)
        threshold = kittler_threshold(Histogram.from_values(magnitudes))
        means = {}

        def fit_means(level: int, image: Array, phi: Array) -> RegionMeans:
            representative = block_mean(sample.representative, 2**level) > 0
            inside = phi > 0
            for _ in range(_MEAN_UPDATES if level else 1):
                inside = evolve(phi, image, _region_means(image, inside, representative, threshold), self.mu) > 0
            means[level] = _region_means(image, inside, representative, threshold)
            return means[level]

        evolve_coarse_to_fine(sample, max_magnitude, threshold, self, fit_means)
        return LevelSetModel(self, max_magnitude, threshold, means)


@dataclass(frozen=True)
class LevelSetModel(Model):
    """Evolves the contour with each level's scene-wide `means`. The score is the level set function."""

    method: LevelSet
    max_magnitude: float
    initial_threshold: float
    means: dict[int, RegionMeans]
    threshold = 0.0
    halo = 64

    def predict(self, tile: Tile) -> Prediction:
        phi = evolve_coarse_to_fine(
            tile, self.max_magnitude, self.initial_threshold, self.method, lambda level, *_: self.means[level]
        )
        return Prediction(phi > 0, phi)

    def describe(self) -> dict[str, str]:
        return {
            tr("Kittler's threshold"): format_numbers(self.initial_threshold),
            tr("Mean change magnitude outside and inside the contour"): format_numbers(*self.means[0]),
        }


def evolve_coarse_to_fine(
    tile: Tile,
    max_magnitude: float,
    initial_threshold: float,
    method: LevelSet,
    means_for: Callable[[int, Array, Array], RegionMeans],
) -> Array:
    """Return the level set function, which is positive inside change. Each level starts from the one above.

    `means_for` takes a level, its image and its initial level set function.
    """
    difference = difference_image(tile, max_magnitude, 2**method.levels)
    phi = None
    for level in reversed(range(method.levels)):
        image = block_mean(difference, 2**level)
        if phi is None:
            phi = np.sign(image - initial_threshold)
        else:
            phi = np.clip(upsample_nearest(phi, 2, image.shape), -1, 1)
        phi = evolve(phi, image, means_for(level, image, phi), method.mu)
    return np.asarray(phi)


def evolve(phi: Array, image: Array, means: RegionMeans, mu: float) -> Array:
    """Descend Chan and Vese's energy by a semi-implicit scheme, with the image scaled so that the means are 1 apart."""
    low, high = means
    force = (2 * image - (low + high)) / (high - low)  # (x - low)^2 - (x - high)^2 on that scale
    for _ in range(_STEPS_PER_LEVEL):
        check_cancelled()
        padded = np.pad(phi, 1, "edge")
        down = np.diff(padded, axis=0)[:, :-1]
        across = np.diff(padded, axis=1)[:-1]
        diffusivity = mu / np.sqrt(0.01 + down**2 + across**2)
        curvature = np.diff((diffusivity * down)[:, 1:], axis=0) + np.diff((diffusivity * across)[1:], axis=1)
        damping = 2 * diffusivity[1:, 1:] + diffusivity[:-1, 1:] + diffusivity[1:, :-1]
        phi = phi + (curvature + force) / (1 + phi**2 + damping)
    return phi


def _region_means(image: Array, inside: Array, representative: Array, threshold: float) -> RegionMeans:
    """Return the means outside and inside the contour. An empty region gets one on its side of the threshold."""
    outer = image[representative & ~inside]
    inner = image[representative & inside]
    low = float(outer.mean()) if len(outer) else 0.0
    high = float(inner.mean()) if len(inner) else 2 * threshold
    return low, max(high, low + 1e-3 * threshold)
