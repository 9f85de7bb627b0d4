"""Histograms, and the rules that cut one into classes. A value above a threshold belongs to the upper class.

One-dimensional Gaussian mixtures, fitted on a histogram.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base.jobs import check_cancelled
from ..base.types import Array

DEFAULT_BINS = 512


def is_mostly_noise(magnitudes: Array) -> bool:
    """Whether all but the top 0.3% fall off as fast as the lengths of Gaussian noise do."""
    median, quartile, decile, high = np.percentile(magnitudes, (50, 75, 90, 99.7))
    step = quartile - median
    return bool(step < 0.85 * median and decile - quartile < 1.25 * step and high - decile < 4 * step)


def upper_outlier_bound(values: Array) -> float:
    """The value above which pixels count as outliers, which would otherwise form a class of their own.

    Where the rest is noise, the top of the values is the change, and only a handful of pixels are outliers.
    """
    outliers = min(max(0.02, 1000 / values.size), 0.2) if is_mostly_noise(values) else 0.2
    median, high, top = np.percentile(values, (50, 100 - outliers, 100))
    return float(min(high + 0.5 * (high - median), top) if high - median > 3e-6 * (top - median) else top)


@dataclass(frozen=True)
class Histogram:
    """Counts in equal bins."""

    counts: Array
    centres: Array
    bin_width: float

    @classmethod
    def from_values(
        cls, values: Array, bins: int = DEFAULT_BINS, limits: tuple[float, float] | None = None
    ) -> Histogram:
        """Values beyond `limits` (by default the minimum and the ceiling) count in the outer bins."""
        low, high = limits or (float(values.min()), upper_outlier_bound(values))
        width = (high - low) / bins or max(abs(low), 1.0) * 1e-6
        index = np.clip((values - low) / width, 0, bins - 1).astype(np.intp)
        return cls(
            np.bincount(index.ravel(), minlength=bins).astype(float), low + width * (np.arange(bins) + 0.5), width
        )

    def moments(self) -> Array:
        """Count, sum and sum of squares of the bin numbers before each bin edge: (3, bins + 1)."""
        powers = np.arange(len(self.counts), dtype=float) ** np.arange(3)[:, None]
        return np.pad(np.cumsum(self.counts * powers, axis=1), ((0, 0), (1, 0)))

    def edge(self, index: float) -> float:
        return float(self.centres[0] + (index - 0.5) * self.bin_width)

    def best_edge(self, merit: Array) -> float:
        """The edge of greatest merit: the middle one across an empty gap, the last one if none has any."""
        if not np.isfinite(merit).any():
            return self.edge(len(self.counts))
        best = np.flatnonzero(merit == merit.max())
        return self.edge(best[len(best) // 2])


def _explained(moments: Array) -> Array:
    """A class's term in Otsu's criterion; an empty class is ruled out."""
    return np.where(moments[0] > 0, moments[1] ** 2 / np.maximum(moments[0], 1e-12), -np.inf)


def otsu_threshold(histogram: Histogram) -> float:
    """The threshold of greatest variance between the classes (Otsu 1979)."""
    below = histogram.moments()
    return histogram.best_edge(_explained(below) + _explained(below[:, -1:] - below))


def multi_otsu_thresholds(histogram: Histogram) -> tuple[float, float]:
    """Otsu's two thresholds for three classes."""
    below = histogram.moments()
    between = below[:, None, :] - below[:, :, None]
    merit = _explained(below)[:, None] + _explained(between) + _explained(below[:, -1:] - below)
    if not np.isfinite(merit).any():  # Fewer than three values
        return (otsu_threshold(histogram),) * 2
    low, high = np.unravel_index(merit.argmax(), merit.shape)
    return histogram.edge(int(low)), histogram.edge(int(high))


def kittler_threshold(histogram: Histogram) -> float:
    """The threshold of minimum error between two Gaussians (Kittler and Illingworth 1986).

    The criterion has false minima where a class is a sliver at either end, so the search covers only
    thresholds that leave most pixels unchanged, and ignores the pile of outliers in the last bin.
    """
    below = histogram.moments()
    total = below[0, -1]
    cost = np.zeros(below.shape[1])
    for count, first, second in (below, below[:, -1:] - below):
        count = np.maximum(count, 1e-12)
        variance = np.maximum(second / count - (first / count) ** 2, 0) + 1 / 12
        cost += count / total * (np.log(variance) - 2 * np.log(count / total))
    allowed = (below[0] >= total / 2) & (below[0] < total) & (np.arange(len(cost)) < 0.9 * len(cost))
    return histogram.best_edge(np.where(allowed, -cost, -np.inf))


def find_knee(counts: Array) -> int:
    """The bin at which two straight lines fit a falling histogram best (Coudray, Buessler and Urban 2010)."""
    if len(counts) < 4:
        return len(counts) // 2
    error = _line_errors(counts)[1:-2] + _line_errors(counts[::-1])[::-1][2:-1]
    return int(error.argmin()) + 1


def _line_errors(y: Array) -> Array:
    """The squared error of the least-squares line through each leading part of `y`."""
    x = np.arange(len(y), dtype=float)
    n, sx, sy, sxx, sxy, syy = np.cumsum([np.ones_like(x), x, y, x * x, x * y, y * y], axis=1)
    return syy - sy**2 / n - (sxy - sx * sy / n) ** 2 / np.maximum(sxx - sx**2 / n, 1e-12)


def t_point_threshold(histogram: Histogram) -> float:
    """The T-point of the side above the histogram's peak. The last bin, which holds the outliers, is left out."""
    peak = int(histogram.counts[:-1].argmax())
    return histogram.edge(peak + find_knee(histogram.counts[peak:-1]) + 1)


def coarse_histogram(values: Array, clipped: bool = True) -> Histogram:
    """A histogram whose bins are no finer than the data's own steps: the T-point needs no gaps."""
    low, high = (
        (-upper_outlier_bound(-values), upper_outlier_bound(values))
        if clipped
        else (float(values.min()), float(values.max()))
    )
    steps = np.unique(values[:: max(len(values) // 20_000, 1)])
    step = float(np.median(np.diff(steps))) if len(steps) > 1 else 0.0
    bins = int(np.clip((high - low) / step, 16, 128)) if step else 128
    return Histogram.from_values(values, bins, (low, high))


def two_sided_t_points(values: Array, clipped: bool = True) -> tuple[float, float]:
    """The T-points below and above the peak of signed values."""
    low, high = (
        -t_point_threshold(coarse_histogram(-values, clipped)),
        t_point_threshold(coarse_histogram(values, clipped)),
    )
    median, least = float(np.median(values)), 1e-4 * float(np.ptp(values))  # Without noise the peak has no width.
    return min(low, median - least), max(high, median + least)


@dataclass(frozen=True)
class GaussianMixture1D:
    """Gaussian classes in order of their means."""

    weights: Array
    means: Array
    variances: Array

    @classmethod
    def from_responsibilities(cls, values: Array, mass: Array, resolution: float) -> GaussianMixture1D:
        """The classes that hold `mass` (classes, n) of each of n values; none is narrower than `resolution`."""
        mass = mass + 1e-9 * np.equal(values, np.linspace(values.min(), values.max(), len(mass))[:, None]) + 1e-30
        totals = mass.sum(axis=1)
        means = (mass * values).sum(axis=1) / totals
        variances = (mass * (values - means[:, None]) ** 2).sum(axis=1) / totals
        order = np.argsort(means, kind="stable")
        return cls(totals[order] / totals.sum(), means[order], np.maximum(variances[order], resolution**2))

    @classmethod
    def fit(cls, histogram: Histogram, cuts: Sequence[float], iterations: int) -> GaussianMixture1D:
        """Expectation-maximisation, started from the classes between `cuts`."""
        values = histogram.centres
        share = np.searchsorted(cuts, values) == np.arange(len(cuts) + 1)[:, None]
        mixture = cls.from_responsibilities(values, share * histogram.counts, histogram.bin_width)
        for _ in range(iterations):
            check_cancelled()
            log_joint = mixture.log_joint(values)
            share = np.exp(log_joint - log_joint.max(axis=0))
            mixture = cls.from_responsibilities(
                values, share / share.sum(axis=0) * histogram.counts, histogram.bin_width
            )
        return mixture

    def log_joint(self, values: Array) -> Array:
        """The log of prior times density, (classes, n), up to a constant."""
        scale = np.log(self.weights) - 0.5 * np.log(self.variances)
        return scale[:, None] - (values - self.means[:, None]) ** 2 / (2 * self.variances[:, None])

    def logit(self, values: Array, lower: int = 0) -> Array:
        """The evidence for class `lower + 1` against class `lower`; it never falls as values rise.

        With unequal variances the plain ratio is a parabola that turns back, and would call the smallest
        differences change (or the largest no change). It is held level beyond its turning point.
        """
        (mean0, mean1), (variance0, variance1) = self.means[lower : lower + 2], self.variances[lower : lower + 2]
        curve, slope = float(0.5 / variance0 - 0.5 / variance1), float((mean1 - mean0) / variance1)
        level = float(0.5 * np.log(variance0 / variance1) - 0.5 * (mean1 - mean0) ** 2 / variance1)
        level += float(np.log(self.weights[lower + 1] / self.weights[lower]))
        offset = values - float(mean0)
        if abs(curve) > 1e-9 / variance0:
            offset = (np.maximum if curve > 0 else np.minimum)(offset, -slope / (2 * curve))
        return (curve * offset + slope) * offset + level

    def log_likelihood_ratio(self, values: Array) -> Array:
        """Of the second class against the first, without their priors, and turning back where it does."""
        first, second = (
            np.square(values - float(mean)) / float(variance) + float(np.log(variance))
            for mean, variance in zip(self.means, self.variances)
        )
        return (first - second) / 2

    def bayes_threshold(self, lower: int = 0) -> float:
        """The Bayes threshold between class `lower` and the next."""
        top = self.means[lower + 1] + 3 * np.sqrt(self.variances[lower + 1])
        values = np.linspace(self.means[lower], top, 4096)
        return float(values[min(int((self.logit(values, lower) <= 0).sum()), len(values) - 1)])


DEFAULT_EM_ITERATIONS = 5


def fit_two_gaussians(histogram: Histogram, iterations: int = DEFAULT_EM_ITERATIONS) -> GaussianMixture1D:
    """No change and change by EM from Otsu's classes (Bruzzone and Prieto 2000).

    Differences are not Gaussian: run to convergence, "change" becomes the tail of "no change". So EM stops early.
    """
    return GaussianMixture1D.fit(histogram, [otsu_threshold(histogram)], iterations)
