"""Models what all pixels of a scene have in common: a seasonal cycle, an anomaly on each date, and their noise.

    observation = the scene's seasonal cycle + the date's anomaly + the pixel's own harmonic model + noise

Haze, illumination, another sensor or a dry year shift all pixels of a date alike. That shift is the date's scene-wide
anomaly, and it is subtracted before any pixel is tested for a break.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..base.libraries import special
from ..base.types import Array
from ..numerics.matrices import blas_inner_products, matmul, matmul_transposed, vector_norm
from .harmonic import HARMONIC_TERMS, HarmonicModel, find_step_changes, fit_harmonic_model, harmonic_design_matrix
from .observations import Observations

_BACKFITTING_PASSES = 2
_MEAN_SHIFT_ITERATIONS = 8
_WIDTH_ITERATIONS = 8
_MIN_ANOMALY_PIXELS = 25  # Clear on a date. With fewer, one field could pass for the whole scene.
_MIN_INLIER_FRACTION = 0.07  # Of a date's pixels. A smaller cluster of residuals cannot stand for the unchanged scene.
# The margins of `_inlier_radius` when a date's anomaly and its noise factor are estimated
_CENTRE_MARGIN = 1.5
_NOISE_FACTOR_MARGIN = 0.7
_DIAGONAL_LOADING = 0.05  # Of each band's noise variance, so that no combination of bands seems nearly free of noise
_MIN_NOISE_FRACTION = 0.003  # Of the brightest band's mean: the standard deviation assumed for noiseless images
_INTERCEPT_RIDGE_PENALTY = 1e-6  # Next to none: a pixel may have any mean.
_INITIAL_RIDGE_PENALTY = 0.1
_SEASONAL_RIDGE_PENALTY = 5.0  # It is divided by the variance of a harmonic's coefficients between pixels.
_MIN_COEFFICIENT_VARIANCE = 0.05
_MAD_TO_STD = 1.4826  # For a normal distribution
# Larger samples are thinned to about these sizes.
_INITIAL_PIXELS = 500
_COVARIANCE_RESIDUALS = 20_000


@dataclass(frozen=True)
class SceneModel:
    """The scene-wide part of the model of a time series.

    Attributes
    ----------
    days
        The dates, as ordinals.
    coefficients
        The (terms, bands) harmonic model of the typical pixel, in physical units. Row 0 is its annual mean.
    anomalies
        The (dates, bands) shift of the whole scene from that model, in physical units.
    whitening
        The (bands, bands) inverse Cholesky factor of the noise covariance.
    noise_factors
        Each date's noise standard deviation relative to that of a typical baseline date, and at least 1.
    ridge_penalties
        For each term, how strongly a pixel's coefficient is shrunk towards the scene's.
    """

    days: Array
    coefficients: Array
    anomalies: Array
    whitening: Array
    noise_factors: Array
    ridge_penalties: Array

    @property
    def inverse_whitening(self) -> Array:
        return np.linalg.inv(self.whitening)

    def predict(self, days: Array) -> Array:
        """Return the scene's seasonal cycle on any days, as (dates, bands) physical values without anomalies."""
        return matmul(harmonic_design_matrix(days), self.coefficients)

    def standardise(self, values: Array) -> None:
        """Subtract the seasonal cycle and anomalies from (dates, bands, pixels) values, and whiten them, in place."""
        scene_values = (self.predict(self.days) + self.anomalies).astype(np.float32)
        transposed_whitening = self.whitening.T.astype(np.float32)
        for image, scene_value in zip(values, scene_values):
            image[:] = blas_inner_products(transposed_whitening, image - scene_value[:, None])

    def standardised_residuals(self, pixel_models: HarmonicModel, values: Array, dates: slice = slice(None)) -> Array:
        """Return the (dates, bands, pixels) residuals of standardised values from the pixels' harmonic models.

        They are z-scores: each is divided by the pixel's prediction standard deviation and the date's noise factor.
        """
        design = harmonic_design_matrix(self.days[dates])
        residuals = values[dates] - pixel_models.predict(design)
        residuals /= (pixel_models.prediction_std(design) * self.noise_factors[dates, None])[:, None]
        return residuals


class SceneModelFit(NamedTuple):
    """A fitted scene model, with the by-products of its fit.

    Attributes
    ----------
    scene_model, pixel_models
        The model of the scene, and the harmonic models of the sample's pixels.
    has_enough_pixels
        Which dates had enough clear pixels for an anomaly. That of the others is zero.
    median_residuals
        The (dates, bands) median over all clear pixels before the anomaly is subtracted, in physical units.
    inlier_fractions
        For each date, the fraction of the clear pixels that lie close to its anomaly.
    """

    scene_model: SceneModel
    has_enough_pixels: Array
    pixel_models: HarmonicModel
    median_residuals: Array
    inlier_fractions: Array


def fit_scene_model(days: Array, sample: Observations, baseline_length: int) -> SceneModelFit:
    """Fit the scene model to a sample of pixels that all have enough baseline observations.

    The pixels' harmonic models, the dates' anomalies and the noise each depend on the others, so they are estimated in
    turn (backfitting).
    """
    scene = _initialise_scene_model(days, sample, baseline_length)
    has_enough_pixels = sample.clear.sum(axis=1) >= _MIN_ANOMALY_PIXELS
    for _ in range(_BACKFITTING_PASSES):
        scene, pixel_models, residuals = _update_anomalies(scene, sample, has_enough_pixels, baseline_length)
        pooled = _pool_stable_residuals(residuals[:baseline_length], sample.clear[:baseline_length])
        scene = _update_seasonality_and_noise(scene, pixel_models, pooled)
    scene, pixel_models, residuals = _update_anomalies(scene, sample, has_enough_pixels, baseline_length)

    factors = _estimate_noise_factors(
        residuals, sample.clear, pixel_models.variance, has_enough_pixels, baseline_length
    )
    medians, inlier_fractions = _summarise_residuals(scene, residuals, sample.clear)
    return SceneModelFit(
        replace(scene, noise_factors=factors), has_enough_pixels, pixel_models, medians, inlier_fractions
    )


def _initialise_scene_model(days: Array, sample: Observations, baseline_length: int) -> SceneModel:
    """Return a model without seasons or anomalies. Its noise is each band's median absolute deviation over time."""
    pixel_count = sample.clear.shape[1]
    subset = sample.take(np.arange(0, pixel_count, _odd_stride(pixel_count, _INITIAL_PIXELS)))
    values = np.where(subset.clear[:baseline_length, None], subset.values[:baseline_length], np.nan)
    medians = np.nanmedian(values, axis=0)
    bands = len(medians)
    coefficients = np.zeros((HARMONIC_TERMS, bands))
    coefficients[0] = np.median(medians, axis=1)
    noise_std = _MAD_TO_STD * np.nanmedian(np.abs(values - medians), axis=(0, 2))
    whitening = np.diag(1 / np.maximum(noise_std, _min_noise_std(coefficients)))
    penalties = np.array([_INTERCEPT_RIDGE_PENALTY] + [_INITIAL_RIDGE_PENALTY] * (HARMONIC_TERMS - 1), np.float32)
    return SceneModel(days, coefficients, np.zeros((len(days), bands)), whitening, np.ones(len(days)), penalties)


def _update_anomalies(
    scene: SceneModel, sample: Observations, has_enough_pixels: Array, baseline_length: int
) -> tuple[SceneModel, HarmonicModel, Array]:
    """Fit the pixels' harmonic models, and estimate each date's anomaly as the mode of the residuals from them.

    Return the updated scene model, the pixels' models, and the whitened (dates, bands, pixels) residuals from both.
    """
    design = harmonic_design_matrix(scene.days)
    baseline = slice(baseline_length)
    residuals = sample.values.copy()
    scene.standardise(residuals)
    pixel_models = fit_harmonic_model(
        design[baseline], residuals[baseline], sample.clear[baseline], scene.ridge_penalties
    )
    residuals -= pixel_models.predict(design)

    anomalies = matmul(scene.anomalies, scene.whitening.T)
    for date in np.flatnonzero(has_enough_pixels):
        residuals[date] += anomalies[date, :, None]  # Undo the previous estimate.
        anomalies[date] = _find_nearest_mode(np.compress(sample.clear[date], residuals[date], axis=1))
        residuals[date] -= anomalies[date, :, None]
    return replace(scene, anomalies=matmul(anomalies, scene.inverse_whitening.T)), pixel_models, residuals


def _find_nearest_mode(residuals: Array) -> Array:
    """Return the centre of the cluster of (bands, n) whitened residuals that is nearest to zero, by mean shift.

    Their median would follow a change that covers most of the scene, and the unchanged rest would then be mapped.
    """
    bands, pixels = residuals.shape
    centre = np.zeros(bands, np.float32)
    radius = _inlier_radius(bands, _CENTRE_MARGIN)
    min_inliers = int(_MIN_INLIER_FRACTION * pixels) + 1
    for _ in range(_MEAN_SHIFT_ITERATIONS):
        distances = vector_norm(residuals - centre[:, None])
        is_inlier = distances < radius
        inliers = np.count_nonzero(is_inlier)
        if inliers >= min_inliers:
            centre = np.einsum("bn,n->b", residuals, is_inlier.astype(np.float32)) / np.float32(inliers)
        else:
            # Most of these belong to the nearest cluster that is large enough.
            nearest = np.argpartition(distances, 2 * min_inliers)[: 2 * min_inliers]
            centre = np.median(residuals[:, nearest], axis=1)
    return centre


def _pool_stable_residuals(residuals: Array, clear: Array) -> Array:
    """Return a (bands, n) subsample of the clear residuals, from the pixels without a step change if there are any."""
    stable = clear & (find_step_changes(residuals, clear) == 0)
    pooled = residuals.transpose(1, 0, 2)[:, stable if stable.any() else clear]
    return pooled[:, :: _odd_stride(pooled.shape[1], _COVARIANCE_RESIDUALS)]


def _update_seasonality_and_noise(scene: SceneModel, pixel_models: HarmonicModel, residuals: Array) -> SceneModel:
    """Add the pixels' median coefficients to the scene's, and estimate the noise from (bands, n) whitened residuals."""
    to_physical = scene.inverse_whitening
    covariance = to_physical @ _estimate_robust_covariance(residuals) @ to_physical.T
    covariance += np.diag(_DIAGONAL_LOADING * np.diag(covariance) + _min_noise_std(scene.coefficients) ** 2)
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))

    median_coefficients = np.median(pixel_models.coefficients, axis=2)
    deviations = (pixel_models.coefficients - median_coefficients[..., None])[1:]
    penalties = _estimate_ridge_penalties(np.einsum("ab,kbn->kan", whitening @ to_physical, deviations))
    coefficients = scene.coefficients + matmul(median_coefficients, to_physical.T)
    return replace(scene, coefficients=coefficients, whitening=whitening, ridge_penalties=penalties)


def _estimate_robust_covariance(residuals: Array) -> Array:
    """Estimate the covariance of (bands, n) residuals, trimming the tenth with the largest Mahalanobis distance.

    Trimming shrinks it, so it is rescaled until the median distance is that of a normal distribution.
    """
    bands = len(residuals)
    residuals = residuals.astype(float)
    distances = vector_norm(residuals)
    for _ in range(3):
        inliers = residuals[:, distances <= np.quantile(distances, 0.9)]
        covariance = matmul_transposed(inliers, inliers) / inliers.shape[1]
        covariance += np.eye(bands) * (1e-9 * np.trace(covariance) + 1e-12)
        distances = vector_norm(matmul(np.linalg.inv(np.linalg.cholesky(covariance)), residuals))
    return covariance * (np.median(distances) / _chi_median(bands)) ** 2


def _estimate_ridge_penalties(deviations: Array) -> Array:
    """Return each term's penalty, from the whitened (terms - 1, bands, pixels) deviations of seasonal coefficients.

    As in empirical Bayes, the less a harmonic varies between pixels, the more it is shrunk. Its cosine and its sine
    have one penalty.
    """
    variances = np.square(deviations).reshape(len(deviations) // 2, -1).mean(axis=1).repeat(2)
    seasonal = _SEASONAL_RIDGE_PENALTY / np.maximum(variances, _MIN_COEFFICIENT_VARIANCE)
    return np.array([_INTERCEPT_RIDGE_PENALTY, *seasonal], np.float32)


def _estimate_noise_factors(
    residuals: Array, clear: Array, variance: Array, has_enough_pixels: Array, baseline_length: int
) -> Array:
    """Return the width of each date's residuals relative to the baseline's median width, and at least 1."""
    widths = np.ones(len(residuals))
    for date in np.flatnonzero(has_enough_pixels):
        norms = vector_norm(residuals[date]) / np.sqrt(variance)
        widths[date] = _estimate_inlier_width(norms[clear[date]], residuals.shape[1])
    baseline_widths = widths[:baseline_length][has_enough_pixels[:baseline_length]]
    typical_width = np.median(baseline_widths) if len(baseline_widths) else 1
    return np.where(has_enough_pixels, np.maximum(widths / typical_width, 1), 1).astype(np.float32)


def _estimate_inlier_width(norms: Array, bands: int) -> float:
    """Estimate a standard deviation from the median norm of the inliers, so that changed pixels do not inflate it."""
    norms = np.sort(norms)
    radius = _inlier_radius(bands, _NOISE_FACTOR_MARGIN)
    expected_median = _chi_median(bands)
    width = np.float64(1)
    for _ in range(_WIDTH_ITERATIONS):
        inliers = int(np.searchsorted(norms, radius * width))
        if inliers < _MIN_INLIER_FRACTION * len(norms):
            inliers = len(norms)
        width = np.float64(max(norms[inliers // 2] / expected_median, 0.3))
    return float(width)


def _summarise_residuals(scene: SceneModel, residuals: Array, clear: Array) -> tuple[Array, Array]:
    """Return the `median_residuals` and `inlier_fractions` of `SceneModelFit`, from whitened residuals."""
    dates, bands, _ = residuals.shape
    medians = np.zeros((dates, bands))
    inlier_fractions = np.zeros(dates)
    for date in np.flatnonzero(clear.any(axis=1)):
        clear_residuals = np.compress(clear[date], residuals[date], axis=1)
        medians[date] = np.median(clear_residuals, axis=1)
        inlier_fractions[date] = np.mean(vector_norm(clear_residuals) < _inlier_radius(bands, _CENTRE_MARGIN))
    return scene.anomalies + matmul(medians, scene.inverse_whitening.T), inlier_fractions


def _min_noise_std(coefficients: Array) -> float:
    return float(_MIN_NOISE_FRACTION * np.abs(coefficients[0]).max()) or 1e-6


def _inlier_radius(bands: int, margin: float) -> float:
    """Return a norm that whitened noise seldom exceeds. Its norm lies within about 1 of the root of the band count."""
    return float(np.sqrt(bands) + margin)


def _chi_median(bands: int) -> float:
    """Return the median norm of standard normal noise in so many bands."""
    return float(np.sqrt(special.chdtri(bands, 0.5)))


def _odd_stride(count: int, target: int) -> int:
    """Return a step that thins `count` items to about `target`. An odd step does not align with the cells' columns."""
    return (count // target) | 1
