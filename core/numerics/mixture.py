"""One-dimensional Gaussian mixtures, fitted on a histogram."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base.jobs import check_cancelled
from ..base.scene import Array
from .thresholds import Histogram, otsu


@dataclass(frozen=True)
class Mixture:
    """Gaussian classes in order of their means."""

    weights: Array
    means: Array
    variances: Array

    @classmethod
    def weighted(cls, values: Array, mass: Array, resolution: float) -> Mixture:
        """The classes that hold `mass` (classes, n) of each of n values; none is narrower than `resolution`."""
        mass = mass + 1e-9 * np.equal(values, np.linspace(values.min(), values.max(), len(mass))[:, None]) + 1e-30
        totals = mass.sum(axis=1)
        means = (mass * values).sum(axis=1) / totals
        variances = (mass * (values - means[:, None]) ** 2).sum(axis=1) / totals
        order = np.argsort(means, kind="stable")
        return cls(totals[order] / totals.sum(), means[order], np.maximum(variances[order], resolution**2))

    @classmethod
    def fit(cls, histogram: Histogram, cuts: Sequence[float], rounds: int) -> Mixture:
        """Expectation-maximisation, started from the classes between `cuts`."""
        values = histogram.centres
        share = np.searchsorted(cuts, values) == np.arange(len(cuts) + 1)[:, None]
        mixture = cls.weighted(values, share * histogram.counts, histogram.width)
        for _ in range(rounds):
            check_cancelled()
            log_joint = mixture.log_joint(values)
            share = np.exp(log_joint - log_joint.max(axis=0))
            mixture = cls.weighted(values, share / share.sum(axis=0) * histogram.counts, histogram.width)
        return mixture

    def log_joint(self, values: Array) -> Array:
        """The log of prior times density, (classes, n), up to a constant."""
        scale = np.log(self.weights) - 0.5 * np.log(self.variances)
        return scale[:, None] - (values - self.means[:, None]) ** 2 / (2 * self.variances[:, None])

    def log_odds(self, values: Array, lower: int = 0) -> Array:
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

    def boundary(self, lower: int = 0) -> float:
        """The Bayes threshold between class `lower` and the next."""
        top = self.means[lower + 1] + 3 * np.sqrt(self.variances[lower + 1])
        values = np.linspace(self.means[lower], top, 4096)
        return float(values[min(int((self.log_odds(values, lower) <= 0).sum()), len(values) - 1)])


BAYES_ROUNDS = 5


def two_classes(histogram: Histogram, rounds: int = BAYES_ROUNDS) -> Mixture:
    """No change and change by EM from Otsu's classes (Bruzzone and Prieto 2000).

    Differences are not Gaussian: run to convergence, "change" becomes the tail of "no change". So EM stops early.
    """
    return Mixture.fit(histogram, [otsu(histogram)], rounds)
