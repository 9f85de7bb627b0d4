"""A random cut from a case, and the random shapes that are painted on it."""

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
_NOISE_SIDE, _NOISE_SIZES = 400, (0.7, 1.5, 3, 6, 12)


@cache
def _smooth_noise(size: float) -> Array:
    white = np.random.default_rng(0).normal(size=(_NOISE_SIDE, _NOISE_SIDE)).astype(np.float32)
    smooth = ndimage.gaussian_filter(white, size, mode="wrap")
    return smooth / smooth.std()


class AugmentedCrop:
    """`case` is a copy, to be altered in place."""

    def __init__(self, whole: TrainingPair, random: np.random.Generator) -> None:
        self.random = random
        self.pair = self._scattered_plots(whole) if whole.is_plots else self._cut(whole)
        self.shape = self.pair.valid.shape

    def _cut(self, whole: TrainingPair) -> TrainingPair:
        """At one of three pixel sizes. The widest needs a large image."""
        step = min(int(self.random.choice([1, 2, 2, 2, 4])), 4 if min(whole.valid.shape) > 200 else 2)
        top, left = (self.random.integers(max(side - step * CROP_SIDE, 0) + 1) for side in whole.valid.shape)
        window = np.s_[..., top : top + step * CROP_SIDE, left : left + step * CROP_SIDE]
        levels, valid, marks = (
            block_mean(part[window], step) for part in (whole.bands, whole.valid, whole.class_fractions)
        )
        return replace(whole, bands=levels, valid=valid == 1, class_fractions=marks)

    def _scattered_plots(self, whole: TrainingPair) -> TrainingPair:
        """Squares of plots, of which few or most were cleared. Each plot is one pixel, and brings its own noise."""
        cleared, side = whole.class_fractions[PixelClass.CLEARING, 0], int(self.random.integers(3, 13))
        weights = 1 + cleared * self.log_uniform(0.02, 1) * len(cleared) / max(cleared.sum(), 1)
        plots = self.random.choice(len(cleared), (CROP_SIDE // side + 1,) * 2, p=weights / weights.sum())
        plots = upsample_nearest(plots, side, (CROP_SIDE, CROP_SIDE))
        levels, marks = whole.bands[:, :, 0, plots], whole.class_fractions[:, 0, plots]
        return replace(whole, bands=levels, valid=np.ones((CROP_SIDE, CROP_SIDE), bool), class_fractions=marks)

    def bernoulli(self, probability: float) -> bool:
        return bool(self.random.random() < probability)

    def apply_steps(self, steps: Sequence[tuple[float, Callable[[AugmentedCrop], None]]]) -> None:
        """Each step in turn, with its probability."""
        for probability, step in steps:
            if self.bernoulli(probability):
                step(self)

    def uniform(self, low: float, high: float) -> float:
        return float(self.random.uniform(low, high))

    def log_uniform(self, low: float, high: float) -> float:
        """Between two limits, with equal ratios equally likely."""
        return float(np.exp(self.uniform(np.log(low), np.log(high))))

    def random_gains(self, deviation: float, *shape: int) -> Array:
        """Factors around 1, to multiply the leading axes of an image by."""
        return np.exp(self.random.normal(0, deviation, (*shape, 1, 1))).astype(np.float32)

    def smooth_noise(self, smallest: float = 0.0, largest: float = np.inf) -> Array:
        """A smooth field with a deviation of 1, whose hills are of one size between the two."""
        size = self.random.choice([size for size in _NOISE_SIZES if smallest <= size <= largest])
        top, left = self.random.integers(_NOISE_SIDE - CROP_SIDE, size=2)
        return _smooth_noise(size)[top : top + self.shape[0], left : left + self.shape[1]]

    def random_patches(self, least_share: float, most_share: float, edge: float = 0.15) -> Array:
        """The share of each pixel that ragged patches cover. A larger `edge` makes them fade out."""
        heights = self.smooth_noise(3) + self.uniform(0, 0.3) * self.smooth_noise(largest=1.5)
        level = np.quantile(heights[::3, ::3], 1 - self.log_uniform(least_share, most_share))
        return np.clip(0.5 + (heights - np.float32(level)) / edge, 0, 1)

    def random_fields(self) -> Array:
        """A number from 0 to 1 for each of many squares."""
        side = int(self.random.integers(3, 16))
        return upsample_nearest(self.random.random((CROP_SIDE // side + 1,) * 2, np.float32), side, self.shape)

    def random_hillshade(self, steepness: float, elevations: Array) -> Array:
        """For each elevation in degrees, the direct light on the same made-up hills, against that on level ground."""
        towards, across = np.gradient(self.smooth_noise(1.5, 6))
        scale = steepness / np.hypot(towards, across).mean()
        light = 1 - scale * towards / np.tan(np.radians(elevations))[:, None, None]
        return (light.clip(0) / np.sqrt(1 + scale**2 * (towards**2 + across**2))).astype(np.float32)

    def add_label(self, mark: PixelClass, where: Array) -> None:
        np.maximum(self.pair.class_fractions[mark], where, out=self.pair.class_fractions[mark])

    def clear_labels(self, where: Array) -> None:
        """Pixels that are painted over lose their labels."""
        self.pair.class_fractions[: PixelClass.UNLABELLED + 1] *= 1 - where

    def unlabel_events(self, where: Array) -> None:
        """An event that is partly hidden can be neither asked for nor held against the network."""
        self.add_label(PixelClass.UNLABELLED, where * self.pair.class_fractions[: PixelClass.OTHER].max(axis=0))

    def swap_dates(self) -> None:
        self.pair.bands = self.pair.bands[::-1]
        self.pair.class_fractions[: PixelClass.OTHER] = 0


def blend(image: Array, other: Array | float, share: Array | float) -> Array:
    return image + (other - image) * share


def percentile_stretch(image: Array, low_percentile: float, high_percentile: float, axes: tuple[int, ...]) -> Array:
    """From 0 to 1 between two percentiles, as an export for display is."""
    low, high = np.percentile(image[..., ::2, ::2], (low_percentile, high_percentile), axis=axes, keepdims=True)
    return ((image - low) / (high - low + 1e-6)).clip(0, 1).astype(np.float32)
