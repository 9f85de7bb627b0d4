"""Fits a harmonic model to each pixel by robust ridge regression, and finds step changes within the baseline.

In each band, the model is an intercept plus the cosine and sine of an annual and a semi-annual cycle. Unlike CCDC's, it
has no trend. The values come from `SceneModel.standardise`, so the coefficients are a pixel's deviations from the
scene's, and the scene's noise variance is 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..base.jobs import check_cancelled
from ..base.types import Array
from ..numerics.matrices import blas_inner_products
from .period import DAYS_PER_YEAR, MIN_BASELINE_OBSERVATIONS

_HARMONICS = 2
HARMONIC_TERMS = 1 + 2 * _HARMONICS
_REWEIGHTINGS = 2
_OUTLIER_VARIANCE_RATIO = 3  # A squared residual of so many times the pixel's variance gets a quarter of the weight.
_VARIANCE_PRIOR_OBSERVATIONS = 8  # The scene's variance counts like so many of a pixel's own observations.
_MIN_VARIANCE = 0.7  # Relative to the scene's
_MIN_STEP_VARIANCE = 1.5  # Relative to the scene's. Only noisier pixels are searched for a step.
_MIN_STEP_EXPLAINED_FRACTION = 0.6  # Of the residual sum of squares
_MAX_STEP_RESIDUAL_RATIO = 1.5  # Times the mean norm. Larger residuals are clipped, or clouds would outweigh a step.
_VALUES_PER_BATCH = 2**19


class HarmonicModel(NamedTuple):
    """The harmonic models of some pixels.

    `coefficients` are (terms, bands, pixels). `variance` is each pixel's residual variance, pooled over the bands.
    `covariance` is the (terms, terms, pixels) covariance of a band's coefficients, divided by that variance.
    """

    coefficients: Array
    variance: Array
    covariance: Array

    def predict(self, design: Array) -> Array:
        """Return the (dates, bands, pixels) fitted values for a (dates, terms) design matrix."""
        return _predict(design, self.coefficients)

    def prediction_std(self, design: Array) -> Array:
        """Return the (dates, pixels) standard deviation of a new observation around its prediction.

        It includes the leverage of the date, and so is larger in a season with few observations.
        """
        leverage = blas_inner_products(_outer_products(design).T, self.covariance.reshape(HARMONIC_TERMS**2, -1))
        return np.sqrt(self.variance * (1 + leverage))

    def take(self, pixels: Array | slice) -> HarmonicModel:
        """Return the models of the pixels with these indices."""
        return HarmonicModel(*(np.ascontiguousarray(array[..., pixels]) for array in self))


def harmonic_design_matrix(days: Array) -> Array:
    """Return the (dates, terms) regressors for date ordinals: 1, then the cosine and sine of each harmonic."""
    angles = 2 * np.pi * days / DAYS_PER_YEAR
    waves = [wave(order * angles) for order in range(1, _HARMONICS + 1) for wave in (np.cos, np.sin)]
    return np.stack([np.ones(len(days)), *waves], axis=1).astype(np.float32)


def fit_harmonic_model(design: Array, values: Array, used: Array, ridge_penalties: Array) -> HarmonicModel:
    """Fit each pixel of (dates, bands, pixels) values to its observations in the (dates, pixels) mask `used`.

    There is a ridge penalty for each term. It shrinks that coefficient towards zero, and so towards the scene's.
    """
    models = [
        _fit_batch(design, np.ascontiguousarray(values[..., batch]), used[:, batch], ridge_penalties)
        for batch in split_pixel_batches(values)
    ]
    return HarmonicModel(*(np.concatenate(arrays, axis=-1) for arrays in zip(*models)))


def split_pixel_batches(values: Array, max_values: int = _VALUES_PER_BATCH) -> list[slice]:
    """Split the pixels of (dates, bands, pixels) values into batches that fit the processor's cache."""
    dates, bands, pixels = values.shape
    step = max(max_values // (dates * bands), 64)
    return [slice(first, first + step) for first in range(0, pixels, step)]


def _fit_batch(design: Array, values: Array, used: Array, ridge_penalties: Array) -> HarmonicModel:
    """Fit by iteratively reweighted least squares, with Geman-McClure weights, so that clouds hardly bias the model.

    An observation has one weight for all its bands, so they share the matrix of the normal equations.
    """
    dates, bands, pixels = values.shape
    weights = used.astype(np.float32)
    variance: Array = np.ones(pixels, np.float32)
    for iteration in range(_REWEIGHTINGS + 1):
        check_cancelled()
        ridge = np.diag(ridge_penalties)[..., None] * variance
        gram = blas_inner_products(_outer_products(design), weights).reshape(HARMONIC_TERMS, HARMONIC_TERMS, pixels)
        covariance = invert_matrices(gram + ridge)
        moments = blas_inner_products(design, (values * weights[:, None]).reshape(dates, -1))
        coefficients = np.einsum("kjn,jbn->kbn", covariance, moments.reshape(HARMONIC_TERMS, bands, pixels))

        residuals = _predict(design, coefficients)
        residuals -= values
        squared_residuals = np.einsum("tbn,tbn->tn", residuals, residuals) / np.float32(bands)
        if iteration == 0:
            variance = _estimate_initial_variance(squared_residuals, used)
        else:
            effective_terms = HARMONIC_TERMS - np.einsum("kjn,kjn->n", covariance, ridge)
            variance = _update_variance(squared_residuals, used, variance, effective_terms)
        weights = used / np.square(1 + squared_residuals / (_OUTLIER_VARIANCE_RATIO * variance))
    return HarmonicModel(coefficients, variance, covariance)


def _estimate_initial_variance(squared_residuals: Array, used: Array) -> Array:
    """Estimate each pixel's variance by a geometric mean, which resists the outliers of the unweighted first fit."""
    mean_logarithm = (np.log(squared_residuals + 1) * used).sum(axis=0) / np.maximum(used.sum(axis=0), 1)
    return np.maximum(np.exp(mean_logarithm) - 1, 1).astype(np.float32)


def _update_variance(squared_residuals: Array, used: Array, variance: Array, effective_terms: Array) -> Array:
    """Estimate each pixel's variance from winsorised residuals, shrunk towards the scene's variance of 1."""
    sum_of_squares = (np.minimum(squared_residuals, _OUTLIER_VARIANCE_RATIO * variance) * used).sum(axis=0)
    degrees_of_freedom = np.maximum(used.sum(axis=0) - effective_terms, 0)
    shrunk = (sum_of_squares + _VARIANCE_PRIOR_OBSERVATIONS) / (degrees_of_freedom + _VARIANCE_PRIOR_OBSERVATIONS)
    return np.maximum(shrunk, _MIN_VARIANCE).astype(np.float32)


def _predict(design: Array, coefficients: Array) -> Array:
    fitted = blas_inner_products(design.T, coefficients.reshape(HARMONIC_TERMS, -1))
    return fitted.reshape(len(design), *coefficients.shape[1:])


def _outer_products(design: Array) -> Array:
    """Return the outer product of each row with itself, flattened to (dates, terms * terms)."""
    return (design[:, :, None] * design[:, None]).reshape(len(design), -1)


def invert_matrices(matrices: Array) -> Array:
    """Invert (k, k, n) positive definite matrices by Gauss-Jordan elimination, all at once. numpy would loop over n."""
    result = matrices.astype(np.float64)
    for row in range(len(result)):
        inverse_pivot = 1 / result[row, row]
        column = result[:, row].copy()
        column[row] = 0
        result[:, row] = 0
        result[row, row] = 1
        result[row] *= inverse_pivot
        result -= column[:, None] * result[row]
    return result.astype(np.float32)


def find_baseline_steps(model: HarmonicModel, design: Array, values: Array, clear: Array) -> Array:
    """Return, for each pixel, the index of the date after a step change in its baseline, or 0 if there is none.

    A model fitted across a step blends two land covers and has an inflated variance, so only such pixels are searched.
    `design` has the rows of the baseline dates only, while `values` and `clear` may go on beyond them.
    """
    noisy = np.flatnonzero(model.variance > _MIN_STEP_VARIANCE)
    baseline = slice(len(design))
    steps = np.zeros(len(model.variance), int)
    for batch in split_pixel_batches(values[baseline, :, : len(noisy)]):
        pixels = noisy[batch]
        residuals = np.take(values[baseline], pixels, axis=2) - model.take(pixels).predict(design)
        steps[pixels] = find_step_changes(residuals, clear[baseline, pixels])
    return steps


def find_step_changes(residuals: Array, clear: Array) -> Array:
    """Find the least-squares change point in the mean of each pixel's (dates, bands, pixels) residuals.

    Return the index of the date after it, or 0 unless the step explains most of the sum of squares. Either side of a
    step must have enough observations for a baseline.
    """
    residuals = residuals * clear[:, None]
    norms = np.sqrt(np.einsum("tbn,tbn->tn", residuals, residuals))
    max_norm = _MAX_STEP_RESIDUAL_RATIO * norms.sum(axis=0) / clear.sum(axis=0) + 1e-9
    residuals /= np.maximum(norms / max_norm, 1)[:, None]

    sums = np.cumsum(residuals, axis=0)
    count_before = np.cumsum(clear, axis=0, dtype=np.float32)
    count = count_before[-1]
    count_after = count - count_before
    contrasts = sums - (count_before / count)[:, None] * sums[-1]
    # The sum of squares between the two sides, for a split after each date
    explained = np.einsum("tbn,tbn->tn", contrasts, contrasts) * count / np.maximum(count_before * count_after, 1)
    explained *= np.minimum(count_before, count_after) >= MIN_BASELINE_OBSERVATIONS
    total = np.einsum("tbn,tbn->n", residuals, residuals)
    has_step = explained.max(axis=0) > _MIN_STEP_EXPLAINED_FRACTION * total
    return np.where(has_step, explained.argmax(axis=0) + 1, 0)
