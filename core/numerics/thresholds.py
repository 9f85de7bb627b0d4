"""Histogram thresholding: Otsu, Kittler-Illingworth, the T-point, and Bayes' rule on a Gaussian mixture fitted by EM.

A value above a threshold belongs to the upper class.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base.jobs import check_cancelled
from ..base.types import Array

DEFAULT_BINS = 512
DEFAULT_EM_ITERATIONS = 5


@dataclass(frozen=True)
class Histogram:
    """Counts in bins of equal width, with the bins' centres."""

    counts: Array
    centres: Array
    bin_width: float

    @classmethod
    def from_values(
        cls, values: Array, bins: int = DEFAULT_BINS, limits: tuple[float, float] | None = None
    ) -> Histogram:
        """Count values between `limits`, by default the minimum and `upper_outlier_bound`.

        Values beyond the limits count in the outer bins.
        """
        low, high = limits or (float(values.min()), upper_outlier_bound(values))
        width = (high - low) / bins or max(abs(low), 1.0) * 1e-6
        indices = np.clip((values - low) / width, 0, bins - 1).astype(np.intp)
        counts = np.bincount(indices.ravel(), minlength=bins).astype(float)
        return cls(counts, low + width * (np.arange(bins) + 0.5), width)

    def moments(self) -> Array:
        """Return the count, sum and sum of squares of the bin numbers below each bin edge, as (3, bins + 1)."""
        powers = np.arange(len(self.counts), dtype=float) ** np.arange(3)[:, None]
        return np.pad(np.cumsum(self.counts * powers, axis=1), ((0, 0), (1, 0)))

    def edge(self, index: float) -> float:
        """Return the value at the lower edge of a bin."""
        return float(self.centres[0] + (index - 0.5) * self.bin_width)

    def best_edge(self, criterion: Array) -> float:
        """Return the edge that maximises a (bins + 1) criterion: the middle of a tie, the last if none is finite."""
        if not np.isfinite(criterion).any():
            return self.edge(len(self.counts))
        best = np.flatnonzero(criterion == criterion.max())
        return self.edge(best[len(best) // 2])


def is_mostly_noise(magnitudes: Array) -> bool:
    """Test whether all but the top 0.3% of magnitudes fall off as fast as the norms of Gaussian noise do."""
    median, quartile, decile, high = np.percentile(magnitudes, (50, 75, 90, 99.7))
    step = quartile - median
    return bool(step < 0.85 * median and decile - quartile < 1.25 * step and high - decile < 4 * step)


def upper_outlier_bound(values: Array) -> float:
    """Return the value above which pixels count as outliers, which would otherwise form a class of their own.

    Where the rest is noise, the highest values are the change, so only a handful of pixels may be outliers.
    """
    outlier_percent = min(max(0.02, 1000 / values.size), 0.2) if is_mostly_noise(values) else 0.2
    median, high, maximum = np.percentile(values, (50, 100 - outlier_percent, 100))
    if high - median > 3e-6 * (maximum - median):
        return float(min(high + 0.5 * (high - median), maximum))
    return float(maximum)


def otsu_threshold(histogram: Histogram) -> float:
    """Return the threshold that maximises the between-class variance (Otsu 1979)."""
    below = histogram.moments()
    return histogram.best_edge(_otsu_term(below) + _otsu_term(below[:, -1:] - below))


def multi_otsu_thresholds(histogram: Histogram) -> tuple[float, float]:
    """Return Otsu's two thresholds for three classes."""
    below = histogram.moments()
    between = below[:, None, :] - below[:, :, None]
    criterion = _otsu_term(below)[:, None] + _otsu_term(between) + _otsu_term(below[:, -1:] - below)
    if not np.isfinite(criterion).any():  # Fewer than three distinct values
        return (otsu_threshold(histogram),) * 2
    low, high = np.unravel_index(criterion.argmax(), criterion.shape)
    return histogram.edge(int(low)), histogram.edge(int(high))


def _otsu_term(moments: Array) -> Array:
    """Return one class's term of Otsu's criterion, which rules out an empty class."""
    return np.where(moments[0] > 0, moments[1] ** 2 / np.maximum(moments[0], 1e-12), -np.inf)


def kittler_threshold(histogram: Histogram) -> float:
    """Return the minimum-error threshold between two Gaussians (Kittler and Illingworth 1986).

    The criterion has false minima where a class is a sliver at either end. So the search covers only thresholds that
    leave most pixels unchanged, and stops short of the outliers that pile up in the last bin.
    """
    below = histogram.moments()
    total = below[0, -1]
    cost = np.zeros(below.shape[1])
    for count, first_moment, second_moment in (below, below[:, -1:] - below):
        count = np.maximum(count, 1e-12)
        variance = np.maximum(second_moment / count - (first_moment / count) ** 2, 0) + 1 / 12
        cost += count / total * (np.log(variance) - 2 * np.log(count / total))
    allowed = (below[0] >= total / 2) & (below[0] < total) & (np.arange(len(cost)) < 0.9 * len(cost))
    return histogram.best_edge(np.where(allowed, -cost, -np.inf))


def t_point_threshold(histogram: Histogram) -> float:
    """Return the T-point of the side above the histogram's peak. The last bin holds the outliers, and is left out."""
    peak = int(histogram.counts[:-1].argmax())
    return histogram.edge(peak + find_knee(histogram.counts[peak:-1]) + 1)


def two_sided_t_points(values: Array, clipped: bool = True) -> tuple[float, float]:
    """Return the T-points below and above the peak of signed values."""
    low = -t_point_threshold(coarse_histogram(-values, clipped))
    high = t_point_threshold(coarse_histogram(values, clipped))
    median = float(np.median(values))
    min_distance = 1e-4 * float(np.ptp(values))  # Without noise the peak has no width.
    return min(low, median - min_distance), max(high, median + min_distance)


def find_knee(counts: Array) -> int:
    """Return the bin at which two straight lines fit a falling histogram best (Coudray, Buessler and Urban 2010)."""
    if len(counts) < 4:
        return len(counts) // 2
    error = _line_errors(counts)[1:-2] + _line_errors(counts[::-1])[::-1][2:-1]
    return int(error.argmin()) + 1


def _line_errors(y: Array) -> Array:
    """Return the residual sum of squares of the least-squares line through each leading part of `y`."""
    x = np.arange(len(y), dtype=float)
    n, sx, sy, sxx, sxy, syy = np.cumsum([np.ones_like(x), x, y, x * x, x * y, y * y], axis=1)
    return syy - sy**2 / n - (sxy - sx * sy / n) ** 2 / np.maximum(sxx - sx**2 / n, 1e-12)


def coarse_histogram(values: Array, clipped: bool = True) -> Histogram:
    """Build a histogram whose bins are no finer than the data's quantisation, as the T-point needs one without gaps.

    If `clipped`, outliers on both sides fall in the outer bins.
    """
    if clipped:
        limits = -upper_outlier_bound(-values), upper_outlier_bound(values)
    else:
        limits = float(values.min()), float(values.max())
    distinct = np.unique(values[:: max(len(values) // 20_000, 1)])
    step = float(np.median(np.diff(distinct))) if len(distinct) > 1 else 0.0
    bins = int(np.clip((limits[1] - limits[0]) / step, 16, 128)) if step else 128
    return Histogram.from_values(values, bins, limits)


@dataclass(frozen=True)
class GaussianMixture1D:
    """A one-dimensional Gaussian mixture, with its classes in order of their means."""

    weights: Array
    means: Array
    variances: Array

    @classmethod
    def from_responsibilities(cls, values: Array, counts: Array, min_std: float) -> GaussianMixture1D:
        """Run EM's M-step: fit each class to n values, of which it holds (classes, n) `counts`."""
        # The small terms give an empty class a mean, at the lowest or the highest value where they can.
        counts = counts + 1e-9 * np.equal(values, np.linspace(values.min(), values.max(), len(counts))[:, None]) + 1e-30
        totals = counts.sum(axis=1)
        means = (counts * values).sum(axis=1) / totals
        variances = (counts * (values - means[:, None]) ** 2).sum(axis=1) / totals
        order = np.argsort(means, kind="stable")
        return cls(totals[order] / totals.sum(), means[order], np.maximum(variances[order], min_std**2))

    @classmethod
    def fit(cls, histogram: Histogram, thresholds: Sequence[float], iterations: int) -> GaussianMixture1D:
        """Fit a histogram by expectation-maximisation, starting from the classes between the `thresholds`."""
        values = histogram.centres
        is_member = np.searchsorted(thresholds, values) == np.arange(len(thresholds) + 1)[:, None]
        mixture = cls.from_responsibilities(values, is_member * histogram.counts, histogram.bin_width)
        for _ in range(iterations):
            check_cancelled()
            log_joint = mixture.log_joint(values)
            joint = np.exp(log_joint - log_joint.max(axis=0))
            counts = joint / joint.sum(axis=0) * histogram.counts
            mixture = cls.from_responsibilities(values, counts, histogram.bin_width)
        return mixture

    def log_joint(self, values: Array) -> Array:
        """Return the log of prior times density for n values, as (classes, n), up to a constant."""
        scale = np.log(self.weights) - 0.5 * np.log(self.variances)
        return scale[:, None] - (values - self.means[:, None]) ** 2 / (2 * self.variances[:, None])

    def logit(self, values: Array, lower: int = 0) -> Array:
        """Return the posterior log-odds of class `lower + 1` against class `lower`, made monotonic.

        With unequal variances the log-odds are a parabola, which would call the smallest differences change, or the
        largest no change. So they are held constant beyond its vertex.
        """
        mean0, mean1 = self.means[lower : lower + 2]
        variance0, variance1 = self.variances[lower : lower + 2]
        quadratic = float(0.5 / variance0 - 0.5 / variance1)
        linear = float((mean1 - mean0) / variance1)
        constant = float(0.5 * np.log(variance0 / variance1) - 0.5 * (mean1 - mean0) ** 2 / variance1)
        constant += float(np.log(self.weights[lower + 1] / self.weights[lower]))
        offset = values - float(mean0)
        if abs(quadratic) > 1e-9 / variance0:
            vertex = -linear / (2 * quadratic)
            offset = np.maximum(offset, vertex) if quadratic > 0 else np.minimum(offset, vertex)
        return (quadratic * offset + linear) * offset + constant

    def log_likelihood_ratio(self, values: Array) -> Array:
        """Return the plain log-likelihood ratio of the second of two classes against the first, without priors."""
        first, second = (
            np.square(values - float(mean)) / float(variance) + float(np.log(variance))
            for mean, variance in zip(self.means, self.variances)
        )
        return (first - second) / 2

    def bayes_threshold(self, lower: int = 0) -> float:
        """Return the minimum-error threshold between class `lower` and the next, where the logit crosses zero."""
        highest = self.means[lower + 1] + 3 * np.sqrt(self.variances[lower + 1])
        values = np.linspace(self.means[lower], highest, 4096)
        crossing = int((self.logit(values, lower) <= 0).sum())
        return float(values[min(crossing, len(values) - 1)])


def fit_two_gaussians(histogram: Histogram, iterations: int = DEFAULT_EM_ITERATIONS) -> GaussianMixture1D:
    """Fit the classes of no change and change by EM, starting from Otsu's (Bruzzone and Prieto 2000).

    Change magnitudes are not Gaussian: run to convergence, "change" becomes the tail of "no change". So EM stops early.
    """
    return GaussianMixture1D.fit(histogram, [otsu_threshold(histogram)], iterations)
