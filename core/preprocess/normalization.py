"""Relative radiometric normalisation of the later image to the earlier one.

Sun, haze and calibration make the same surface brighter or darker on another day. A gain and an offset for each band
undo most of that. They are fitted on the pseudo-invariant pixels that `invariant_pixels` finds.

Throughout, `before` and `after` are (bands, n) pixels, and `invariant` or `selected` is a mask of the n.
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

_ITERATIONS = 3
_MAX_RESIDUAL_MEDIANS = 2.5  # A residual above this many medians of the invariant pixels' residuals counts as change.
_QUANTILES = np.linspace(0.002, 0.998, 65)  # The knots of histogram matching
_MAX_SAR_LOG_RATIO = float(np.log(2))  # SAR dates whose median ratio is beyond this are on different scales.
_MAX_LOGGED_BANDS = 16


@dataclass(frozen=True)
class RadiometricCorrection:
    """A gain and an offset for each band.

    Histogram matching adds `curves`: for each band a (2, knots) table of values, and of the corrections to add to them
    after the gain and the offset.
    """

    gains: Array
    offsets: Array
    curves: tuple[Array, ...] = ()

    @classmethod
    def identity(cls, bands: int) -> RadiometricCorrection:
        """Return the correction that changes nothing."""
        return cls(np.ones(bands), np.zeros(bands))

    @property
    def is_identity(self) -> bool:
        return bool((self.gains == 1).all() and not self.offsets.any() and not self.curves)

    def apply(self, values: Array) -> Array:
        """Correct (bands, ...) floats in place, and return them."""
        for band, gain, offset in zip(values, self.gains, self.offsets):
            if gain != 1 or offset != 0:
                band *= float(gain)
                band += float(offset)
        for band, curve in zip(values, self.curves):
            band += np.interp(band, *curve)
        return values

    def describe(self) -> str:
        """Return the line for the log."""
        if self.curves:
            return tr("Radiometric normalisation: histogram matching of the after image to the before image")
        if self.is_identity:
            return tr("Radiometric normalisation: none")
        bands = [f"\u00d7{gain:.4g} {offset:+.4g}" for gain, offset in zip(self.gains, self.offsets)]
        if len(bands) > _MAX_LOGGED_BANDS:
            bands = [*bands[:_MAX_LOGGED_BANDS], "\u2026"]
        text = tr(
            "Radiometric normalisation: the after image was matched to the before image, to remove differences in "
            "illumination and haze. Gain and offset of each band: {0}"
        )
        return text.format("; ".join(bands))


Estimator = Callable[[Array, Array], RadiometricCorrection]  # Fits a correction on all the pixels that it is given


def fit_radiometric_correction(
    before: Array, after: Array, invariant: Array, normalization: Normalization, is_radar: bool
) -> RadiometricCorrection:
    """Fit the chosen normalisation, starting from the pseudo-invariant pixels. SAR must be in logarithms."""
    if normalization == Normalization.NONE:
        return RadiometricCorrection.identity(len(before))
    if normalization == Normalization.AUTOMATIC and is_radar:
        # SAR is left alone unless the dates are on different scales: speckle alone moves the log-ratio a little.
        log_ratios = np.median((before - after)[:, invariant], axis=1)
        offsets = np.where(np.abs(log_ratios) > _MAX_SAR_LOG_RATIO, log_ratios, 0)
        return RadiometricCorrection(np.ones(len(before)), offsets)
    if normalization == Normalization.LEAST_SQUARES:
        return _two_fold_least_squares(before, after)

    # The limit comes from a straight line. One that shrank with a curve's residuals would exclude the darkest and the
    # brightest pixels.
    residuals = _residual_norms(_match_mean_and_std, before, after, invariant)
    limit = _MAX_RESIDUAL_MEDIANS * float(np.median(residuals[invariant]))
    if normalization == Normalization.REGRESSION:
        return _two_fold_regression(before, after, residuals, limit)
    estimator = _match_histograms if normalization == Normalization.HISTOGRAM else _match_mean_and_std
    return _fit_selected(estimator, before, after, _select_inliers(estimator, before, after, invariant, limit))


def _two_fold_least_squares(before: Array, after: Array) -> RadiometricCorrection:
    """Regress on all pixels, drop the residuals beyond the T-point, and regress again, as Ye and Chen (2015) do."""
    residuals = _residual_norms(_least_squares, before, after, np.ones(before.shape[1], bool))
    threshold = t_point_threshold(coarse_histogram(residuals, clipped=False))
    return _fit_selected(_least_squares, before, after, residuals <= threshold)


def _two_fold_regression(before: Array, after: Array, residuals: Array, limit: float) -> RadiometricCorrection:
    """Drop the pixels whose residuals from a first line lie beyond the T-point, and regress again.

    Unlike Ye and Chen (2015), this uses geometric-mean regression, whose line is the one that matches the mean and the
    standard deviation. Both dates are noisy, which would flatten a least-squares line.
    """
    small_residuals = residuals[residuals <= 4 * limit]  # A large change would make a peak of its own.
    threshold = max(t_point_threshold(coarse_histogram(small_residuals)), limit / _MAX_RESIDUAL_MEDIANS)
    return _fit_selected(_match_mean_and_std, before, after, residuals <= threshold)


def _match_mean_and_std(before: Array, after: Array) -> RadiometricCorrection:
    """Fit the line that gives each later band the earlier one's mean and standard deviation."""
    return _line_through_means(before, after, safe_ratio(before.std(axis=1), after.std(axis=1)))


def _least_squares(before: Array, after: Array) -> RadiometricCorrection:
    """Regress each earlier band on the later one by ordinary least squares."""
    centred = after - after.mean(axis=1, keepdims=True)
    return _line_through_means(before, after, safe_ratio((centred * before).mean(axis=1), centred.var(axis=1)))


def _line_through_means(before: Array, after: Array, gains: Array) -> RadiometricCorrection:
    """Complete the gains with the offsets that match the means. A band constant on either date gets a gain of 1."""
    varies = (np.ptp(before, axis=1) > 0) & (np.ptp(after, axis=1) > 0)
    gains = np.where(varies, gains, 1.0)
    return RadiometricCorrection(gains, before.mean(axis=1) - gains * after.mean(axis=1))


def _match_histograms(before: Array, after: Array) -> RadiometricCorrection:
    """Match the mean and the standard deviation, and then fit curves that move each later quantile onto the earlier."""
    line = _match_mean_and_std(before, after)
    curves = []
    for earlier, later in zip(before, line.apply(after.copy())):
        # Quantiles that coincide become one knot, which moves to the mean of their targets.
        knots, knot_indices = np.unique(np.quantile(later, _QUANTILES), return_inverse=True)
        targets = np.bincount(knot_indices, np.quantile(earlier, _QUANTILES)) / np.bincount(knot_indices)
        curves.append(np.stack([knots, targets - knots]))
    return RadiometricCorrection(line.gains, line.offsets, tuple(curves))


def _select_inliers(estimator: Estimator, before: Array, after: Array, invariant: Array, limit: float) -> Array:
    """Mask all pixels whose residual is within `limit`, because the pseudo-invariant pixels are only textured ones."""
    selected = invariant
    for _ in range(_ITERATIONS):
        residuals = _residual_norms(estimator, before, after, selected)
        selected = residuals <= max(limit, float(np.median(residuals[selected])))
    return selected


def _fit_selected(estimator: Estimator, before: Array, after: Array, selected: Array) -> RadiometricCorrection:
    return estimator(before.compress(selected, axis=1), after.compress(selected, axis=1))


def _residual_norms(estimator: Estimator, before: Array, after: Array, selected: Array) -> Array:
    """Return the change magnitude of all n pixels, after a correction that is fitted on the selected ones."""
    correction = _fit_selected(estimator, before, after, selected)
    return np.linalg.norm(correction.apply(after.copy()) - before, axis=0)
