"""Relative radiometric normalisation: the later date is matched to the earlier over their unchanged pixels."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import Callable

import numpy as np

from .messages import tr
from .scene import Array
from .thresholds import Histogram, coarse_histogram, otsu, t_point

_ROUNDS = 5
_MAX_MEDIANS = 2.5  # Otsu alone would let faint change pass for no change wherever there is also strong change.
_QUANTILES = np.linspace(0.002, 0.998, 65)
_SAR_TOLERANCE = float(np.log(2))


class Normalization(IntEnum):
    """How the later image's brightness is matched to the earlier one's."""

    AUTOMATIC = 0
    NONE = 1
    REGRESSION = 2
    MEAN_DEVIATION = 3
    HISTOGRAM = 4


@dataclass(frozen=True)
class Matching:
    """A gain and an offset for each band, and optionally a curve (2, knots) of corrections to add after them."""

    gains: Array
    offsets: Array
    curves: tuple[Array, ...] = ()

    @classmethod
    def identity(cls, bands: int) -> Matching:
        return cls(np.ones(bands), np.zeros(bands))

    def apply(self, values: Array) -> Array:
        """Match (bands, ...) floats in place."""
        for band, gain, offset in zip(values, self.gains, self.offsets):
            if gain != 1 or offset != 0:
                band *= float(gain)
                band += float(offset)
        for band, curve in zip(values, self.curves):
            band += np.interp(band, *curve)
        return values

    def describe(self) -> str:
        if self.curves:
            return tr("Brightness: the later image's histograms were matched to the earlier one's.")
        if (self.gains == 1).all() and not self.offsets.any():
            return tr("Brightness: the values are compared as they are.")
        bands = "; ".join(f"\u00d7{gain:.4g} {offset:+.4g}" for gain, offset in zip(self.gains[:16], self.offsets))
        return tr("Brightness: the later image was matched to the earlier one, band by band: {0}").format(
            bands + ("; \u2026" if len(self.gains) > 16 else "")
        )


Estimator = Callable[[Array, Array], Matching]


def match(before: Array, after: Array, kind: Normalization, logarithms: bool) -> Matching:
    """Fit a matching on (bands, n) pixels of the two dates."""
    if kind == Normalization.NONE:
        return Matching.identity(len(before))
    if kind == Normalization.AUTOMATIC and logarithms:
        return _calibration(before, after)
    unchanged = _find_unchanged(before, after)
    if kind == Normalization.REGRESSION:
        return _two_fold_regression(before, after, unchanged)
    if kind == Normalization.HISTOGRAM:
        return _estimate(_histograms, before, after, _refine(_histograms, before, after, unchanged))
    return _estimate(_mean_deviation, before, after, unchanged)


def _calibration(before: Array, after: Array) -> Matching:
    """SAR is left alone unless the dates are on different scales: speckle alone moves the mean log-ratio a little."""
    step = np.median(before - after, axis=1)
    return Matching(np.ones(len(before)), np.where(np.abs(step) > _SAR_TOLERANCE, step, 0))


def _line(before: Array, after: Array, gains: Array) -> Matching:
    """The line with these gains through the means. A constant band has no gain to measure."""
    varies = (np.ptp(before, axis=1) > 0) & (np.ptp(after, axis=1) > 0)
    gains = np.where(varies, gains, 1.0)
    return Matching(gains, before.mean(axis=1) - gains * after.mean(axis=1))


def _ratio(numerator: Array, denominator: Array) -> Array:
    return numerator / np.where(denominator > 0, denominator, np.inf)


def _mean_deviation(before: Array, after: Array) -> Matching:
    return _line(before, after, _ratio(before.std(axis=1), after.std(axis=1)))


def _correlation(before: Array, after: Array) -> Array:
    before, after = (image - image.mean(axis=1, keepdims=True) for image in (before, after))
    return _ratio((before * after).mean(axis=1), before.std(axis=1) * after.std(axis=1))


def _histograms(before: Array, after: Array) -> Matching:
    line, curves = _mean_deviation(before, after), []
    for wanted, found in zip(before, line.apply(after.copy())):
        knots, knot_of = np.unique(np.quantile(found, _QUANTILES), return_inverse=True)
        targets = np.bincount(knot_of, np.quantile(wanted, _QUANTILES)) / np.bincount(knot_of)
        curves.append(np.stack([knots, targets - knots]))
    return Matching(line.gains, line.offsets, tuple(curves))


def _estimate(estimator: Estimator, before: Array, after: Array, chosen: Array) -> Matching:
    return estimator(before.compress(chosen, axis=1), after.compress(chosen, axis=1))


def _residuals(estimator: Estimator, before: Array, after: Array, chosen: Array) -> Array:
    return _estimate(estimator, before, after, chosen).apply(after.copy()) - before


def _refine(estimator: Estimator, before: Array, after: Array, unchanged: Array) -> Array:
    """Match, threshold the change magnitude, and match again on what is left. At least half always is."""
    for _ in range(_ROUNDS):
        magnitude = np.linalg.norm(_residuals(estimator, before, after, unchanged), axis=0)
        median = float(np.median(magnitude))
        unchanged = magnitude <= np.clip(otsu(Histogram.of(magnitude)), median, _MAX_MEDIANS * median)
    return unchanged


def _find_unchanged(before: Array, after: Array) -> Array:
    """Refine from all pixels, and from halves of them in case a large change has captured that first match.

    A large change lies to one side in brightness or in difference, so one of the halves is nearly free of it.
    It wins only if the dates agree far better there.
    """

    def disagreement(chosen: Array) -> float:
        correlation = _correlation(before.compress(chosen, axis=1), after.compress(chosen, axis=1))
        return 1 - float(correlation[correlation != 0].mean()) if correlation.any() else 1.0

    everything = np.ones(before.shape[1], bool)
    usual = _refine(_mean_deviation, before, after, everything)
    residuals = _residuals(_mean_deviation, before, after, everything)
    few = slice(None, None, max(before.size // 40_000, 1))  # The trials need little data.
    band = int(residuals.var(axis=1).argmax())
    trials = []
    for guide in (residuals[band, few], before[band, few], after[band, few]):
        for half in (guide <= np.median(guide), guide >= np.median(guide)):
            trial = np.zeros_like(everything)
            trial[few] = _refine(_mean_deviation, before[:, few], after[:, few], half)
            trials.append(trial)
    best = min(trials, key=disagreement)
    return _refine(_mean_deviation, before, after, best) if disagreement(best) < 0.3 * disagreement(usual) else usual


def _two_fold_regression(before: Array, after: Array, start: Array) -> Matching:
    """Regress, drop what lies beyond the T-point, and regress again (Ye and Chen 2015).

    Both dates are noisy, which flattens a least-squares line. The geometric-mean regression line is free of that,
    and is the one that matches mean and deviation.
    """
    magnitude = np.linalg.norm(_residuals(_mean_deviation, before, after, start), axis=0)
    limit = max(t_point(coarse_histogram(magnitude)), float(np.median(magnitude)))
    return _estimate(_mean_deviation, before, after, magnitude <= limit)
