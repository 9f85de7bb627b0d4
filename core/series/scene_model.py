"""Models what all pixels of a scene have in common: a seasonal cycle, an anomaly on each date, and their noise.

    observation = the scene's seasonal cycle + the date's anomaly + the pixel's own harmonic model + noise

Haze, illumination, another sensor or a dry year shift all pixels of a date alike. That shift is the date's scene-wide
anomaly. Those of the baseline are estimated here, with the rest. `anomalies` estimates those of the dates to test.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..base.libraries import special
from ..base.types import Array
from ..numerics.matrices import blas_inner_products, matmul, matmul_transposed, vector_norm
from .harmonic import (
    HARMONIC_TERMS,
    HarmonicModel,
    find_step_changes,
    fit_harmonic_model,
    harmonic_design_matrix,
    orbit_design_matrix,
)
from .observations import Observations
from .period import Timeline

_BACKFITTING_PASSES = 2
_MEAN_SHIFT_ITERATIONS = 8
_WIDTH_ITERATIONS = 8
MIN_ANOMALY_PIXELS = 25  # Clear on a date. With fewer, one field could pass for the whole scene.
_MIN_INLIER_FRACTION = 0.07  # Of a date's pixels. A smaller cluster of residuals cannot stand for the unchanged scene.
# The margins of `_inlier_radius` when a date's anomaly and its noise factor are estimated
_CENTRE_MARGIN = 1.5
_NOISE_FACTOR_MARGIN = 0.7
# The spread of a date's residuals also depends on which covers the scene holds, as a drought widens it only where there
# are fields. So it raises the noise in full up to this factor, and further only when a fraction of it is larger still.
_MAX_FULL_NOISE_FACTOR = 1.5
_EXTREME_SPREAD_FRACTION = 0.5
# Relative to the median pixel's variance. Without a limit, the scene's noise would rise with its share of fields.
_MAX_POOLED_VARIANCE_RATIO = 2.0
_DIAGONAL_LOADING = 0.05  # Of each band's noise variance, so that no combination of bands seems nearly free of noise
_MIN_NOISE_FRACTION = 0.003  # Of the brightest band's mean: the standard deviation assumed for noiseless images
_INITIAL_RIDGE_PENALTY = 0.1
_SEASONAL_RIDGE_PENALTY = 1.0  # It is divided by the variance of a harmonic's coefficients between pixels.
_MIN_COEFFICIENT_VARIANCE = 0.05
_MAD_TO_STD = 1.4826  # For a normal distribution
# Larger samples are thinned to about these sizes.
_INITIAL_PIXELS = 500
_COVARIANCE_RESIDUALS = 20_000


@dataclass(frozen=True)
class SceneModel:
    """The scene-wide part of the model of a time series. It is fitted to the baseline, and holds for all later dates.

    Attributes
    ----------
    coefficients
        The (terms, bands) harmonic model of the typical pixel, in physical units. Row 0 is its annual mean.
    whitening
        The (bands, bands) inverse Cholesky factor of the noise covariance.
    ridge_penalties
        For each cosine and sine, how strongly a pixel's coefficient is shrunk towards the scene's.
    typical_spread
        The median over the baseline's dates of the `measure_spread` of their residuals.
    """

    coefficients: Array
    whitening: Array
    ridge_penalties: Array
    typical_spread: float = 1.0

    @property
    def inverse_whitening(self) -> Array:
        return np.linalg.inv(self.whitening)

    @property
    def seasonal_variance(self) -> float:
        """The variance of a whitened seasonal coefficient between land covers, of which some have no seasons."""
        between_pixels = _SEASONAL_RIDGE_PENALTY / self.ridge_penalties.min()
        return float(np.square(self.coefficients[1:] @ self.whitening.T).mean() + between_pixels)

    def predict(self, days: Array) -> Array:
        """Return the scene's seasonal cycle on any days, as (dates, bands) physical values without anomalies."""
        return matmul(harmonic_design_matrix(days), self.coefficients)

    def noise_factor(self, spread: Array | float) -> Array:
        """Return the factor on the standard deviation of the noise, on dates whose residuals have this spread."""
        ratio = np.divide(spread, self.typical_spread)
        return np.maximum(np.clip(ratio, 1, _MAX_FULL_NOISE_FACTOR), _EXTREME_SPREAD_FRACTION * ratio)

    def standardise(self, values: Array, days: Array) -> None:
        """Subtract the seasonal cycle from (dates, bands, pixels) values, and whiten them, in place."""
        transposed_whitening = self.whitening.T.astype(np.float32)
        for image, scene_value in zip(values, self.predict(days).astype(np.float32)):
            image[:] = blas_inner_products(transposed_whitening, image - scene_value[:, None])


class SceneModelFit(NamedTuple):
    """A fitted scene model, with the whitened (dates, bands) `anomalies` of the baseline.

    `residuals` are the sample's (dates, bands, pixels) z-scores, from each pixel's model and each date's anomaly.
    `used` is the (dates, pixels) mask of those that were fitted.
    """

    scene_model: SceneModel
    anomalies: Array
    residuals: Array
    used: Array


def fit_scene_model(timeline: Timeline, sample: Observations) -> SceneModelFit:
    """Fit the scene model to the baseline of a sample of pixels that all have enough observations.

    The pixels' harmonic models, the dates' anomalies and the noise each depend on the others, so they are estimated in
    turn (backfitting).
    """
    sample = sample._replace(clear=_mask_step_changes(timeline, sample))
    scene = _initialise_scene_model(sample)
    anomalies = np.zeros(sample.values.shape[:2])  # In physical units, as the whitening changes between the passes
    for _ in range(_BACKFITTING_PASSES):
        anomalies, pixel_models, residuals = _update_anomalies(scene, anomalies, timeline, sample)
        quiet = np.flatnonzero(pixel_models.variance <= _MAX_POOLED_VARIANCE_RATIO * np.median(pixel_models.variance))
        pooled = _pool_stable_residuals(np.take(residuals, quiet, axis=2), sample.clear[:, quiet])
        scene = _update_seasonality_and_noise(scene, pixel_models, pooled)
    anomalies, pixel_models, residuals = _update_anomalies(scene, anomalies, timeline, sample)

    residuals /= np.sqrt(pixel_models.variance)
    dates = np.flatnonzero(sample.clear.sum(axis=1) >= MIN_ANOMALY_PIXELS)
    spreads = np.ones(len(residuals))
    spreads[dates] = [measure_spread(np.compress(sample.clear[date], residuals[date], axis=1)) for date in dates]
    scene = replace(scene, typical_spread=float(np.median(spreads[dates])) if len(dates) else 1.0)
    residuals /= np.sqrt(1 + pixel_models.leverage(orbit_design_matrix(timeline)))[:, None]
    residuals[dates] /= scene.noise_factor(spreads[dates])[:, None, None]
    return SceneModelFit(scene, matmul(anomalies, scene.whitening.T).astype(np.float32), residuals, sample.clear)


def _mask_step_changes(timeline: Timeline, sample: Observations) -> Array:
    """Return the clear mask with only the longer side of each pixel's step change, if it has one.

    If much of the scene changes within the baseline, that would otherwise pass for noise and anomalies.
    """
    scene = _initialise_scene_model(sample)
    design = orbit_design_matrix(timeline)
    residuals = sample.values.copy()
    scene.standardise(residuals, timeline.days)
    residuals -= fit_harmonic_model(design, residuals, sample.clear, scene.ridge_penalties).predict(design)
    after = sample.clear & (np.arange(len(design))[:, None] >= find_step_changes(residuals, sample.clear))
    return np.where(2 * after.sum(axis=0) >= sample.clear.sum(axis=0), after, sample.clear & ~after)


def _initialise_scene_model(sample: Observations) -> SceneModel:
    """Return a model without seasons. Its noise comes from the differences between successive clear observations.

    A deviation from the mean would include any step change.
    """
    pixel_count = sample.clear.shape[1]
    subset = sample.take(np.arange(0, pixel_count, _odd_stride(pixel_count, _INITIAL_PIXELS)))
    values = np.where(subset.clear[:, None], subset.values, np.nan)
    medians = np.nanmedian(values, axis=0)
    coefficients = np.zeros((HARMONIC_TERMS, len(medians)))
    coefficients[0] = np.median(medians, axis=1)
    clear_first = np.argsort(~subset.clear, axis=0, kind="stable")[:, None]
    differences = np.diff(np.take_along_axis(values, clear_first, axis=0), axis=0)
    noise_std = _MAD_TO_STD * np.nanmedian(np.abs(differences), axis=(0, 2)) / np.sqrt(2)
    whitening = np.diag(1 / np.maximum(noise_std, _min_noise_std(coefficients)))
    return SceneModel(coefficients, whitening, np.full(HARMONIC_TERMS - 1, _INITIAL_RIDGE_PENALTY, np.float32))


def _update_anomalies(
    scene: SceneModel, anomalies: Array, timeline: Timeline, sample: Observations
) -> tuple[Array, HarmonicModel, Array]:
    """Fit the pixels' harmonic models, and estimate each date's anomaly as the mode of the residuals from them.

    Return the physical anomalies, the pixels' models, and the whitened (dates, bands, pixels) residuals from both.
    """
    design = orbit_design_matrix(timeline)
    residuals: Array = sample.values - anomalies[..., None].astype(np.float32)
    scene.standardise(residuals, timeline.days)
    pixel_models = fit_harmonic_model(design, residuals, sample.clear, scene.ridge_penalties)
    residuals -= pixel_models.predict(design)

    anomalies = matmul(anomalies, scene.whitening.T)
    for date in np.flatnonzero(sample.clear.sum(axis=1) >= MIN_ANOMALY_PIXELS):
        residuals[date] += anomalies[date, :, None]  # Undo the previous estimate.
        anomalies[date] = find_nearest_mode(np.compress(sample.clear[date], residuals[date], axis=1))
        residuals[date] -= anomalies[date, :, None]
    return matmul(anomalies, scene.inverse_whitening.T), pixel_models, residuals


def find_nearest_mode(residuals: Array) -> Array:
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

    median_coefficients = np.median(pixel_models.coefficients[:HARMONIC_TERMS], axis=2)
    deviations = pixel_models.coefficients[1:HARMONIC_TERMS] - median_coefficients[1:, :, None]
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
    """Return each wave's penalty, from the whitened (terms - 1, bands, pixels) deviations of seasonal coefficients.

    As in empirical Bayes, the less a harmonic varies between pixels, the more it is shrunk. Its cosine and its sine
    have one penalty.
    """
    variances = np.square(deviations).reshape(len(deviations) // 2, -1).mean(axis=1).repeat(2)
    return (_SEASONAL_RIDGE_PENALTY / np.maximum(variances, _MIN_COEFFICIENT_VARIANCE)).astype(np.float32)


def measure_spread(residuals: Array) -> float:
    """Estimate the standard deviation of (bands, n) residuals from the inliers, so that change does not inflate it."""
    bands = len(residuals)
    norms = np.sort(vector_norm(residuals))
    radius = _inlier_radius(bands, _NOISE_FACTOR_MARGIN)
    expected_median = _chi_median(bands)
    width = np.float64(1)
    for _ in range(_WIDTH_ITERATIONS):
        inliers = int(np.searchsorted(norms, radius * width))
        if inliers < _MIN_INLIER_FRACTION * len(norms):
            inliers = len(norms)
        width = np.float64(max(norms[inliers // 2] / expected_median, 0.3))
    return float(width)


def measure_inlier_fraction(residuals: Array) -> float:
    """Return the fraction of (bands, n) whitened residuals that lie as close to zero as noise does."""
    return float(np.mean(vector_norm(residuals) < noise_radius(len(residuals))))


def noise_radius(bands: int) -> float:
    """Return a norm that whitened noise in so many bands seldom exceeds."""
    return _inlier_radius(bands, _CENTRE_MARGIN)


def _min_noise_std(coefficients: Array) -> float:
    return float(_MIN_NOISE_FRACTION * np.abs(coefficients[0]).max()) or 1e-6


def _inlier_radius(bands: int, margin: float) -> float:
    """Return the typical norm of whitened noise, which is the root of the band count give or take 1, plus a margin."""
    return float(np.sqrt(bands) + margin)


def _chi_median(bands: int) -> float:
    """Return the median norm of standard normal noise in so many bands."""
    return float(np.sqrt(special.chdtri(bands, 0.5)))


def _odd_stride(count: int, target: int) -> int:
    """Return a step that thins `count` items to about `target`. An odd step does not align with the cells' columns."""
    return (count // target) | 1
