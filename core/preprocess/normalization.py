"""Matches the later date's brightness to the earlier one's (relative radiometric normalisation).

Sun, haze and calibration make the same ground brighter or darker on another day. A gain and an offset for each band
undo most of that. They are measured on the ground that did not change, which `ground` finds.

Throughout, `before` and `after` are (bands, n) pixels, and `chosen` or `unchanged` is a mask of the n.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np

from ..base.messages import tr
from ..base.options import Normalization
from ..base.types import Array
from ..numerics.matrices import safe_ratio
from ..numerics.thresholds import coarse_histogram, t_point_threshold

_ROUNDS = 3
_MAX_MEDIANS = 2.5  # Of the ground's own magnitude: what differs more is left out of the match.
_QUANTILES = np.linspace(0.002, 0.998, 65)
_SAR_TOLERANCE = float(np.log(2))


@dataclass(frozen=True)
class RadiometricCorrection:
    """A gain and an offset for each band, and optionally a curve (2, knots) of corrections to add after them."""

    gains: Array
    offsets: Array
    curves: tuple[Array, ...] = ()

    @classmethod
    def identity(cls, bands: int) -> RadiometricCorrection:
        return cls(np.ones(bands), np.zeros(bands))

    @property
    def is_identity(self) -> bool:
        return bool((self.gains == 1).all() and not self.offsets.any() and not self.curves)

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
        if self.is_identity:
            return tr("Brightness: the values are compared as they are.")
        bands = "; ".join(f"\u00d7{gain:.4g} {offset:+.4g}" for gain, offset in zip(self.gains[:16], self.offsets))
        text = tr(
            "Brightness: the later image was matched to the earlier one, so that light and haze do not pass for "
            "change. For experts, each band's gain and offset: {0}"
        )
        return text.format(bands + ("; \u2026" if len(self.gains) > 16 else ""))


Estimator = Callable[[Array, Array], RadiometricCorrection]


def fit_radiometric_correction(
    before: Array, after: Array, ground: Array, kind: Normalization, logarithms: bool
) -> RadiometricCorrection:
    """Fit the match that the user chose. `ground` masks pixels that are unchanged, and `logarithms` means radar."""
    if kind == Normalization.NONE:
        return RadiometricCorrection.identity(len(before))
    if kind == Normalization.AUTOMATIC and logarithms:
        # Radar is left alone unless the dates are on different scales: speckle alone moves the log-ratio a little.
        step = np.median((before - after)[:, ground], axis=1)
        return RadiometricCorrection(np.ones(len(before)), np.where(np.abs(step) > _SAR_TOLERANCE, step, 0))
    if kind == Normalization.LEAST_SQUARES:  # The two-fold regression as Ye and Chen give it
        magnitude = _magnitude(_least_squares, before, after, np.ones_like(ground))
        cut = t_point_threshold(coarse_histogram(magnitude, clipped=False))
        return _estimate(_least_squares, before, after, magnitude <= cut)
    # The line sets the limit: one that shrank with a curve's residuals would shut out the darkest and brightest.
    magnitude = _magnitude(_mean_deviation, before, after, ground)
    limit = _MAX_MEDIANS * float(np.median(magnitude[ground]))
    if kind == Normalization.REGRESSION:
        return _two_fold_regression(before, after, magnitude, limit)
    estimator = _histograms if kind == Normalization.HISTOGRAM else _mean_deviation
    return _estimate(estimator, before, after, _refine(estimator, before, after, ground, limit))


def _mean_deviation(before: Array, after: Array) -> RadiometricCorrection:
    """The line that gives each later band the earlier one's mean and deviation. A constant band keeps a gain of 1."""
    varies = (np.ptp(before, axis=1) > 0) & (np.ptp(after, axis=1) > 0)
    gains = np.where(varies, safe_ratio(before.std(axis=1), after.std(axis=1)), 1.0)
    return RadiometricCorrection(gains, before.mean(axis=1) - gains * after.mean(axis=1))


def _least_squares(before: Array, after: Array) -> RadiometricCorrection:
    centred = after - after.mean(axis=1, keepdims=True)
    varies = (np.ptp(before, axis=1) > 0) & (np.ptp(after, axis=1) > 0)
    gains = np.where(varies, safe_ratio((centred * before).mean(axis=1), centred.var(axis=1)), 1.0)
    return RadiometricCorrection(gains, before.mean(axis=1) - gains * after.mean(axis=1))


def _histograms(before: Array, after: Array) -> RadiometricCorrection:
    """That line, and then a curve that moves each later quantile onto the earlier one."""
    line, curves = _mean_deviation(before, after), []
    for earlier, later in zip(before, line.apply(after.copy())):
        # Quantiles that coincide share a knot, which moves to the mean of their targets.
        knots, knot_of = np.unique(np.quantile(later, _QUANTILES), return_inverse=True)
        targets = np.bincount(knot_of, np.quantile(earlier, _QUANTILES)) / np.bincount(knot_of)
        curves.append(np.stack([knots, targets - knots]))
    return RadiometricCorrection(line.gains, line.offsets, tuple(curves))


def _two_fold_regression(before: Array, after: Array, magnitude: Array, limit: float) -> RadiometricCorrection:
    """Regress, drop what lies beyond the T-point, and regress again (Ye and Chen 2015).

    Both dates are noisy, which flattens a least-squares line. The geometric-mean regression line is free of that,
    and is the one that matches mean and deviation.
    """
    near = magnitude[magnitude <= 4 * limit]  # A large change would make a peak of its own.
    cut = max(t_point_threshold(coarse_histogram(near)), limit / _MAX_MEDIANS)
    return _estimate(_mean_deviation, before, after, magnitude <= cut)


def _estimate(estimator: Estimator, before: Array, after: Array, chosen: Array) -> RadiometricCorrection:
    return estimator(before.compress(chosen, axis=1), after.compress(chosen, axis=1))


def _residuals(estimator: Estimator, before: Array, after: Array, chosen: Array) -> Array:
    """The change vectors of all pixels, after matching on the chosen ones."""
    return _estimate(estimator, before, after, chosen).apply(after.copy()) - before


def _magnitude(estimator: Estimator, before: Array, after: Array, chosen: Array) -> Array:
    return np.linalg.norm(_residuals(estimator, before, after, chosen), axis=0)


def _refine(estimator: Estimator, before: Array, after: Array, unchanged: Array, limit: float) -> Array:
    """Take in all pixels that differ by at most `limit`, since the ground holds only the textured ones."""
    for _ in range(_ROUNDS):
        magnitude = _magnitude(estimator, before, after, unchanged)
        unchanged = magnitude <= max(limit, float(np.median(magnitude[unchanged])))
    return unchanged
