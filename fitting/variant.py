"""A random cut from a case, and the random shapes that are painted on it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Callable

import numpy as np
from cases import Case, Mark
from scipy import ndimage

from changemap.core.base.scene import Array
from changemap.core.numerics.blocks import block_mean, enlarge

SIDE = 72  # In the pixels that the network sees, which are twice as wide as an image's
_NOISE_SIDE, _NOISE_SIZES = 400, (0.7, 1.5, 3, 6, 12)


@cache
def _smooth_noise(size: float) -> Array:
    white = np.random.default_rng(0).normal(size=(_NOISE_SIDE, _NOISE_SIDE)).astype(np.float32)
    smooth = ndimage.gaussian_filter(white, size, mode="wrap")
    return smooth / smooth.std()


class Variant:
    """`case` is a copy, to be altered in place."""

    def __init__(self, whole: Case, random: np.random.Generator) -> None:
        self.random = random
        self.case = self._scattered_plots(whole) if whole.plots else self._cut(whole)
        self.shape = self.case.valid.shape

    def _cut(self, whole: Case) -> Case:
        """At one of three pixel sizes. The widest needs a large image."""
        step = min(int(self.random.choice([1, 2, 2, 2, 4])), 4 if min(whole.valid.shape) > 200 else 2)
        top, left = (self.random.integers(max(side - step * SIDE, 0) + 1) for side in whole.valid.shape)
        window = np.s_[..., top : top + step * SIDE, left : left + step * SIDE]
        levels, valid, marks = (block_mean(part[window], step) for part in (whole.levels, whole.valid, whole.marks))
        return replace(whole, levels=levels, valid=valid == 1, marks=marks)

    def _scattered_plots(self, whole: Case) -> Case:
        """Squares of plots, of which few or most were cleared. Each plot is one pixel, and brings its own noise."""
        cleared, side = whole.marks[Mark.CLEARING, 0], int(self.random.integers(3, 13))
        weights = 1 + cleared * self.log_uniform(0.02, 1) * len(cleared) / max(cleared.sum(), 1)
        plots = self.random.choice(len(cleared), (SIDE // side + 1,) * 2, p=weights / weights.sum())
        plots = enlarge(plots, side, (SIDE, SIDE))
        levels, marks = whole.levels[:, :, 0, plots], whole.marks[:, 0, plots]
        return replace(whole, levels=levels, valid=np.ones((SIDE, SIDE), bool), marks=marks)

    def chance(self, probability: float) -> bool:
        return bool(self.random.random() < probability)

    def take(self, steps: Sequence[tuple[float, Callable[[Variant], None]]]) -> None:
        """Each step in turn, with its probability."""
        for probability, step in steps:
            if self.chance(probability):
                step(self)

    def uniform(self, low: float, high: float) -> float:
        return float(self.random.uniform(low, high))

    def log_uniform(self, low: float, high: float) -> float:
        """Between two limits, with equal ratios equally likely."""
        return float(np.exp(self.uniform(np.log(low), np.log(high))))

    def gains(self, deviation: float, *shape: int) -> Array:
        """Factors around 1, to multiply the leading axes of an image by."""
        return np.exp(self.random.normal(0, deviation, (*shape, 1, 1))).astype(np.float32)

    def noise(self, smallest: float = 0.0, largest: float = np.inf) -> Array:
        """A smooth field with a deviation of 1, whose hills are of one size between the two."""
        size = self.random.choice([size for size in _NOISE_SIZES if smallest <= size <= largest])
        top, left = self.random.integers(_NOISE_SIDE - SIDE, size=2)
        return _smooth_noise(size)[top : top + self.shape[0], left : left + self.shape[1]]

    def patches(self, least_share: float, most_share: float, edge: float = 0.15) -> Array:
        """The share of each pixel that ragged patches cover. A larger `edge` makes them fade out."""
        heights = self.noise(3) + self.uniform(0, 0.3) * self.noise(largest=1.5)
        level = np.quantile(heights[::3, ::3], 1 - self.log_uniform(least_share, most_share))
        return np.clip(0.5 + (heights - np.float32(level)) / edge, 0, 1)

    def fields(self) -> Array:
        """A number from 0 to 1 for each of many squares."""
        side = int(self.random.integers(3, 16))
        return enlarge(self.random.random((SIDE // side + 1,) * 2, np.float32), side, self.shape)

    def sunlight(self, steepness: float, elevations: Array) -> Array:
        """For each elevation in degrees, the direct light on the same made-up hills, against that on level ground."""
        towards, across = np.gradient(self.noise(1.5, 6))
        scale = steepness / np.hypot(towards, across).mean()
        light = 1 - scale * towards / np.tan(np.radians(elevations))[:, None, None]
        return (light.clip(0) / np.sqrt(1 + scale**2 * (towards**2 + across**2))).astype(np.float32)

    def mark(self, mark: Mark, where: Array) -> None:
        np.maximum(self.case.marks[mark], where, out=self.case.marks[mark])

    def replace_events(self, where: Array) -> None:
        """Pixels that are painted over lose their labels."""
        self.case.marks[: Mark.UNLABELLED + 1] *= 1 - where

    def obscure_events(self, where: Array) -> None:
        """An event that is partly hidden can be neither asked for nor held against the network."""
        self.mark(Mark.UNLABELLED, where * self.case.marks[: Mark.OTHER].max(axis=0))

    def swap_dates(self) -> None:
        self.case.levels = self.case.levels[::-1]
        self.case.marks[: Mark.OTHER] = 0


def mixed(image: Array, other: Array | float, share: Array | float) -> Array:
    return image + (other - image) * share


def stretched(image: Array, low_percentile: float, high_percentile: float, axes: tuple[int, ...]) -> Array:
    """From 0 to 1 between two percentiles, as an export for display is."""
    low, high = np.percentile(image[..., ::2, ::2], (low_percentile, high_percentile), axis=axes, keepdims=True)
    return ((image - low) / (high - low + 1e-6)).clip(0, 1).astype(np.float32)
