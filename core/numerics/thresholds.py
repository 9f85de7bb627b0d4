"""Histograms, and the rules that cut one into classes. A value above a threshold belongs to the upper class."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.scene import Array

BINS = 512


def mostly_noise(magnitudes: Array) -> bool:
    """Whether all but the top 0.3% fall off as fast as the lengths of Gaussian noise do."""
    median, quartile, decile, high = np.percentile(magnitudes, (50, 75, 90, 99.7))
    step = quartile - median
    return bool(step < 0.85 * median and decile - quartile < 1.25 * step and high - decile < 4 * step)


def ceiling(values: Array) -> float:
    """The value above which pixels count as outliers, which would otherwise form a class of their own.

    Where the rest is noise, the top of the values is the change, and only a handful of pixels are outliers.
    """
    outliers = min(max(0.02, 1000 / values.size), 0.2) if mostly_noise(values) else 0.2
    median, high, top = np.percentile(values, (50, 100 - outliers, 100))
    return float(min(high + 0.5 * (high - median), top) if high - median > 3e-6 * (top - median) else top)


@dataclass(frozen=True)
class Histogram:
    """Counts in equal bins."""

    counts: Array
    centres: Array
    width: float

    @classmethod
    def of(cls, values: Array, bins: int = BINS, limits: tuple[float, float] | None = None) -> Histogram:
        """Values beyond `limits` (by default the minimum and the ceiling) count in the outer bins."""
        low, high = limits or (float(values.min()), ceiling(values))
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
        return float(self.centres[0] + (index - 0.5) * self.width)

    def best_edge(self, merit: Array) -> float:
        """The edge of greatest merit: the middle one across an empty gap, the last one if none has any."""
        if not np.isfinite(merit).any():
            return self.edge(len(self.counts))
        best = np.flatnonzero(merit == merit.max())
        return self.edge(best[len(best) // 2])


def _explained(moments: Array) -> Array:
    """A class's term in Otsu's criterion; an empty class is ruled out."""
    return np.where(moments[0] > 0, moments[1] ** 2 / np.maximum(moments[0], 1e-12), -np.inf)


def otsu(histogram: Histogram) -> float:
    """The threshold of greatest variance between the classes (Otsu 1979)."""
    below = histogram.moments()
    return histogram.best_edge(_explained(below) + _explained(below[:, -1:] - below))


def otsu_three(histogram: Histogram) -> tuple[float, float]:
    """Otsu's two thresholds for three classes."""
    below = histogram.moments()
    between = below[:, None, :] - below[:, :, None]
    merit = _explained(below)[:, None] + _explained(between) + _explained(below[:, -1:] - below)
    if not np.isfinite(merit).any():  # Fewer than three values
        return (otsu(histogram),) * 2
    low, high = np.unravel_index(merit.argmax(), merit.shape)
    return histogram.edge(int(low)), histogram.edge(int(high))


def kittler(histogram: Histogram) -> float:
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


def knee(counts: Array) -> int:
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


def t_point(histogram: Histogram) -> float:
    """The T-point of the side above the histogram's peak. The last bin, which holds the outliers, is left out."""
    peak = int(histogram.counts[:-1].argmax())
    return histogram.edge(peak + knee(histogram.counts[peak:-1]) + 1)


def coarse_histogram(values: Array, clipped: bool = True) -> Histogram:
    """A histogram whose bins are no finer than the data's own steps: the T-point needs no gaps."""
    low, high = (-ceiling(-values), ceiling(values)) if clipped else (float(values.min()), float(values.max()))
    steps = np.unique(values[:: max(len(values) // 20_000, 1)])
    step = float(np.median(np.diff(steps))) if len(steps) > 1 else 0.0
    bins = int(np.clip((high - low) / step, 16, 128)) if step else 128
    return Histogram.of(values, bins, (low, high))


def t_points(values: Array, clipped: bool = True) -> tuple[float, float]:
    """The T-points below and above the peak of signed values."""
    low, high = -t_point(coarse_histogram(-values, clipped)), t_point(coarse_histogram(values, clipped))
    median, least = float(np.median(values)), 1e-4 * float(np.ptp(values))  # Without noise the peak has no width.
    return min(low, median - least), max(high, median + least)
