"""Data augmentation shared by optical and radar pairs: a random crop, and the random fields that alter it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Callable

import numpy as np
from datasets import PixelClass, TrainingPair
from scipy import ndimage

from changemap.core.base.types import Array
from changemap.core.numerics.filters import block_mean, upsample_nearest

CROP_SIDE = 72  # In the pixels that the network sees, which are twice as wide as an image's
_NOISE_SIDE = 400  # Of the precomputed noise images, from which windows are cut
_NOISE_SIGMAS = (0.7, 1.5, 3, 6, 12)  # Pixels


class AugmentedCrop:
    """A random crop of a training pair, with the random generator that augments it.

    `pair` is a copy, which the augmentation steps alter in place.
    """

    def __init__(self, source: TrainingPair, random: np.random.Generator) -> None:
        self.random = random
        self.pair = self._mosaic_plots(source) if source.is_plots else self._crop(source)
        self.shape = self.pair.valid.shape

    def _crop(self, source: TrainingPair) -> TrainingPair:
        """Cut a window, and downsample it by 1, 2, 4 or 8. The larger factors need a large image."""
        max_factor = 8 if min(source.valid.shape) > 200 else 2
        factor = min(int(self.random.choice([1, 2, 4, 8], p=[0.2, 0.58, 0.15, 0.07])), max_factor)
        side = factor * CROP_SIDE
        top, left = (self.random.integers(max(length - side, 0) + 1) for length in source.valid.shape)
        window = np.s_[..., top : top + side, left : left + side]
        return replace(
            source,
            bands=block_mean(source.bands[window], factor),
            valid=block_mean(source.valid[window], factor) == 1,
            class_fractions=block_mean(source.class_fractions[window], factor),
        )

    def _mosaic_plots(self, source: TrainingPair) -> TrainingPair:
        """Build an image of squares, each filled with one plot's noisy pixel. Few or many are cleared."""
        cleared = source.class_fractions[PixelClass.CLEARING, 0]
        side = int(self.random.integers(3, 13))
        weights = 1 + cleared * self.log_uniform(0.02, 1) * len(cleared) / max(cleared.sum(), 1)
        squares = self.random.choice(len(cleared), (CROP_SIDE // side + 1,) * 2, p=weights / weights.sum())
        plots = upsample_nearest(squares, side, (CROP_SIDE, CROP_SIDE))
        return replace(
            source,
            bands=source.bands[:, :, 0, plots],
            valid=np.ones((CROP_SIDE, CROP_SIDE), bool),
            class_fractions=source.class_fractions[:, 0, plots],
        )

    def apply_steps(self, steps: Sequence[tuple[float, Callable[[AugmentedCrop], None]]]) -> None:
        """Apply each step in turn, with its probability."""
        for probability, step in steps:
            if self.bernoulli(probability):
                step(self)

    def bernoulli(self, probability: float) -> bool:
        """Return True with this probability."""
        return bool(self.random.random() < probability)

    def uniform(self, low: float, high: float) -> float:
        """Draw a number uniformly between two limits."""
        return float(self.random.uniform(low, high))

    def log_uniform(self, low: float, high: float) -> float:
        """Draw a number between two limits whose logarithm is uniform."""
        return float(np.exp(self.uniform(np.log(low), np.log(high))))

    def random_gains(self, log_std: float, *shape: int) -> Array:
        """Draw log-normal factors around 1, as (*shape, 1, 1), to multiply an image by."""
        return np.exp(self.random.normal(0, log_std, (*shape, 1, 1))).astype(np.float32)

    def smooth_noise(self, min_sigma: float = 0.0, max_sigma: float = np.inf) -> Array:
        """Draw a Gaussian random field of unit variance, whose smoothing in pixels lies between the limits."""
        sigma = self.random.choice([sigma for sigma in _NOISE_SIGMAS if min_sigma <= sigma <= max_sigma])
        top, left = self.random.integers(_NOISE_SIDE - CROP_SIDE, size=2)
        return _noise_image(sigma)[top : top + self.shape[0], left : left + self.shape[1]]

    def random_patches(self, min_coverage: float, max_coverage: float, edge_softness: float = 0.15) -> Array:
        """Draw ragged patches over a random fraction of the crop, and return how much of each pixel they cover."""
        field = self.smooth_noise(3) + self.uniform(0, 0.3) * self.smooth_noise(max_sigma=1.5)
        threshold = np.quantile(field[::3, ::3], 1 - self.log_uniform(min_coverage, max_coverage))
        return np.clip(0.5 + (field - np.float32(threshold)) / edge_softness, 0, 1)

    def random_event_patches(self) -> Array:
        """Draw the coverage of an event: mostly large patches, and at times a few that are only some pixels across."""
        if self.bernoulli(0.8):
            return self.random_patches(0.02, 0.95)
        field = self.smooth_noise(1.5, 1.5)
        return np.clip(0.5 + (field - np.float32(self.uniform(1.8, 2.4))) / 0.3, 0, 1)

    def random_half_plane(self) -> Array:
        """Mask one side of a random straight line."""
        distances = np.tensordot(self.random.normal(size=2), np.indices(self.shape), 1)
        return distances > np.quantile(distances, self.uniform(0.5, 0.95))

    def random_fields(self) -> Array:
        """Draw a grid of square farm fields, each with a number from 0 to 1."""
        side = int(self.random.integers(3, 16))
        return upsample_nearest(self.random.random((CROP_SIDE // side + 1,) * 2, np.float32), side, self.shape)

    def random_hillshade(self, mean_slope: float, sun_elevations: Array) -> Array:
        """Draw terrain, and return its direct light relative to level land, for each sun elevation in degrees."""
        towards_sun, across_sun = np.gradient(self.smooth_noise(1.5, 6))
        scale = mean_slope / np.hypot(towards_sun, across_sun).mean()
        light = 1 - scale * towards_sun / np.tan(np.radians(sun_elevations))[:, None, None]
        return (light.clip(0) / np.sqrt(1 + scale**2 * (towards_sun**2 + across_sun**2))).astype(np.float32)

    def add_label(self, pixel_class: PixelClass, coverage: Array) -> None:
        """Raise each pixel's fraction of a class to its `coverage`."""
        np.maximum(self.pair.class_fractions[pixel_class], coverage, out=self.pair.class_fractions[pixel_class])

    def clear_labels(self, coverage: Array) -> None:
        """Remove the original labels of pixels that were painted over."""
        self.pair.class_fractions[: PixelClass.UNLABELLED + 1] *= 1 - coverage

    def event_fractions(self) -> Array:
        """Return how much of each pixel is labelled as fire, flood or clearing."""
        return self.pair.class_fractions[: PixelClass.OTHER].max(axis=0)

    def unlabel_events(self, coverage: Array) -> None:
        """Exclude partly hidden events from training, where they are fair neither as positives nor as negatives."""
        self.add_label(PixelClass.UNLABELLED, coverage * self.event_fractions())

    def swap_dates(self) -> None:
        """Reverse the dates, after which no event has happened."""
        self.pair.bands = self.pair.bands[::-1]
        self.pair.class_fractions[: PixelClass.OTHER] = 0


@cache
def _noise_image(sigma: float) -> Array:
    white = np.random.default_rng(0).normal(size=(_NOISE_SIDE, _NOISE_SIDE)).astype(np.float32)
    smooth = ndimage.gaussian_filter(white, sigma, mode="wrap")
    return smooth / smooth.std()


def blend(image: Array, other: Array | float, fraction: Array | float) -> Array:
    """Mix a fraction of `other` linearly into `image`."""
    return image + (other - image) * fraction


def percentile_stretch(image: Array, low_percentile: float, high_percentile: float, axes: tuple[int, ...]) -> Array:
    """Stretch from 0 to 1 between two percentiles over `axes`, as an export for display does."""
    low, high = np.percentile(image[..., ::2, ::2], (low_percentile, high_percentile), axis=axes, keepdims=True)
    return ((image - low) / (high - low + 1e-6)).clip(0, 1).astype(np.float32)
