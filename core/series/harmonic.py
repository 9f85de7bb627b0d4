"""Fits a harmonic model to each pixel by robust ridge regression, and finds step changes within the baseline.

In each band, the model is an intercept plus the cosine and sine of an annual and a semi-annual cycle. Unlike CCDC's, it
has no trend. Radar has an intercept for each orbit, because a slope looks different from each. The values come from
`SceneModel.standardise`, so the coefficients are a pixel's deviations from the scene's, and the scene's noise variance
is 1. A model is first fitted to a baseline, and can then be updated with one observation at a time.
"""

from __future__ import annotations

from typing import NamedTuple, TypeVar

import numpy as np

from ..base.jobs import check_cancelled
from ..base.types import Array
from ..numerics.matrices import blas_inner_products
from .period import DAYS_PER_YEAR, MIN_BASELINE_OBSERVATIONS, Timeline

_HARMONICS = 2
HARMONIC_TERMS = 1 + 2 * _HARMONICS  # The intercepts of any further orbits follow them.
UNKNOWN_INTERCEPT_VARIANCE = 1e4  # So large that a pixel may have any mean
_REWEIGHTINGS = 2
_OUTLIER_VARIANCE_RATIO = 3  # A squared residual of so many times the pixel's variance gets a quarter of the weight.
_VARIANCE_PRIOR_OBSERVATIONS = 8  # The scene's variance counts like so many of a pixel's own observations.
_MIN_VARIANCE = 0.7  # Relative to the scene's
_MIN_STEP_VARIANCE = 1.5  # Relative to the scene's. Only noisier pixels are searched for a step.
_MIN_STEP_EXPLAINED_FRACTION = 0.6  # Of the residual sum of squares
_MAX_STEP_RESIDUAL_RATIO = 1.5  # Times the mean norm. Larger residuals are clipped, or clouds would outweigh a step.
_NEW_COVER_NOISE_FRACTION = 0.2  # Of a break's step. Burnt, cleared or flooded land varies more than it did before.
_VALUES_PER_BATCH = 2**19

Columns = TypeVar("Columns", bound=tuple[Array, ...])


class HarmonicModel(NamedTuple):
    """The harmonic models of some pixels.

    `coefficients` are (terms, bands, pixels). `variance` is each pixel's residual variance, pooled over the bands, and
    `variance_weight` the number of observations that it counts for. `covariance` is the (terms, terms, pixels)
    covariance of a band's coefficients, divided by that variance.
    """

    coefficients: Array
    variance: Array
    variance_weight: Array
    covariance: Array

    def predict(self, design: Array) -> Array:
        """Return the (dates, bands, pixels) fitted values for a (dates, terms) design matrix."""
        return _predict(design, self.coefficients)

    def leverage(self, design: Array) -> Array:
        """Return the (dates, pixels) variance of the fitted values, relative to that of an observation.

        It is large in a season with few observations, and huge for an orbit with none.
        """
        terms = design.shape[1]
        return np.maximum(blas_inner_products(_outer_products(design).T, self.covariance.reshape(terms**2, -1)), 0)

    def take(self, pixels: Array | slice) -> HarmonicModel:
        """Return a copy of the models of the pixels with these indices."""
        return take_columns(self, pixels)

    def with_terms(self, terms: int) -> HarmonicModel:
        """Return the models with so many terms, by adding the intercepts of orbits that they have not seen."""
        added = terms - len(self.coefficients)
        if not added:
            return self
        covariance = np.pad(self.covariance, [(0, added), (0, added), (0, 0)])
        new_terms = np.arange(terms - added, terms)
        covariance[new_terms, new_terms] = UNKNOWN_INTERCEPT_VARIANCE
        return self._replace(
            coefficients=np.pad(self.coefficients, [(0, added), (0, 0), (0, 0)]), covariance=covariance
        )

    def update(self, regressors: Array, residuals: Array, outlier_residuals: Array) -> HarmonicModel:
        """Return the models after one more observation, by recursive least squares.

        `regressors` is a row of the design matrix, and `residuals` are (bands, pixels). The observation gets the
        weight of the robust fit, as judged by `outlier_residuals`: the part of the residuals that has no known cause.
        """
        bands = len(residuals)
        covariance = self.covariance.astype(float)  # The difference below cancels several digits.
        cross_covariance = np.einsum("kjn,j->kn", covariance, regressors.astype(float))
        leverage = np.maximum(np.einsum("kn,k->n", cross_covariance, regressors.astype(float)), 0)
        scale = bands * (1 + leverage)
        weights = _robust_weights(np.square(outlier_residuals).sum(axis=0) / scale, self.variance)
        gain = cross_covariance / (1 / weights + leverage)

        squares = np.minimum(np.square(residuals).sum(axis=0) / scale, _OUTLIER_VARIANCE_RATIO * self.variance)
        added_weight = 1 / (1 + leverage)  # An observation that only fixes a coefficient says nothing of the noise.
        variance_weight = self.variance_weight + added_weight
        variance = self.variance + (squares - self.variance) * added_weight / variance_weight
        updated = (
            self.coefficients + gain[:, None] * residuals,
            np.maximum(variance, _MIN_VARIANCE),
            variance_weight,
            covariance - gain[:, None] * cross_covariance,
        )
        return HarmonicModel(*(array.astype(np.float32) for array in updated))

    def restart(self, regressors: Array, step: Array, seasonal_variance: float) -> HarmonicModel:
        """Return the models of a new land cover, which differs by a (bands, pixels) `step` on one date.

        Its intercepts are unknown, and its harmonics may differ from the old cover's by `seasonal_variance`.
        """
        variance = self.variance + np.square(_NEW_COVER_NOISE_FRACTION * step).mean(axis=0)
        terms = len(regressors)
        covariance = self.covariance * (self.variance / variance)
        for term in range(terms):
            is_seasonal = 0 < term < HARMONIC_TERMS
            covariance[term, term] += seasonal_variance / variance if is_seasonal else UNKNOWN_INTERCEPT_VARIANCE
        variance_weight = np.full_like(variance, _VARIANCE_PRIOR_OBSERVATIONS)
        forgotten = HarmonicModel(self.coefficients, variance, variance_weight, covariance)
        return forgotten.update(regressors, step, np.zeros_like(step))


def take_columns(arrays: Columns, pixels: Array | slice) -> Columns:
    """Copy some pixels of a named tuple of arrays, whose last axis counts pixels."""
    if isinstance(pixels, slice):
        return type(arrays)(*(array[..., pixels].copy() for array in arrays))
    return type(arrays)(*(np.take(array, pixels, axis=-1) for array in arrays))


def put_columns(arrays: Columns, pixels: Array, values: Columns) -> None:
    """Overwrite some pixels of a named tuple of arrays, whose last axis counts pixels."""
    for array, value in zip(arrays, values):
        array[..., pixels] = value


def harmonic_design_matrix(days: Array) -> Array:
    """Return the (dates, terms) regressors for date ordinals: 1, then the cosine and sine of each harmonic."""
    angles = 2 * np.pi * days / DAYS_PER_YEAR
    waves = [wave(order * angles) for order in range(1, _HARMONICS + 1) for wave in (np.cos, np.sin)]
    return np.stack([np.ones(len(days)), *waves], axis=1).astype(np.float32)


def orbit_design_matrix(timeline: Timeline) -> Array:
    """Return the regressors of `harmonic_design_matrix`, with an intercept of its own for each orbit."""
    is_of_orbit = timeline.orbits[:, None] == np.arange(timeline.orbit_count)
    waves = harmonic_design_matrix(timeline.days)[:, 1:]
    return np.hstack([is_of_orbit[:, :1], waves, is_of_orbit[:, 1:]]).astype(np.float32)


def fit_harmonic_model(design: Array, values: Array, used: Array, seasonal_penalties: Array) -> HarmonicModel:
    """Fit each pixel of (dates, bands, pixels) values to its observations in the (dates, pixels) mask `used`.

    There is a ridge penalty for each cosine and sine. It shrinks that coefficient towards zero, and so towards the
    scene's.
    """
    ridge_penalties = np.full(design.shape[1], 1 / UNKNOWN_INTERCEPT_VARIANCE, np.float32)
    ridge_penalties[1:HARMONIC_TERMS] = seasonal_penalties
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
    terms = design.shape[1]
    weights: Array = used.astype(np.float32)
    variance: Array = np.ones(pixels, np.float32)
    for iteration in range(_REWEIGHTINGS + 1):
        check_cancelled()
        ridge = np.diag(ridge_penalties)[..., None] * variance
        gram = blas_inner_products(_outer_products(design), weights).reshape(terms, terms, pixels)
        covariance = invert_matrices(gram + ridge)
        moments = blas_inner_products(design, (values * weights[:, None]).reshape(dates, -1))
        coefficients = np.einsum("kjn,jbn->kbn", covariance, moments.reshape(terms, bands, pixels))

        residuals = _predict(design, coefficients)
        residuals -= values
        squared_residuals = np.einsum("tbn,tbn->tn", residuals, residuals) / np.float32(bands)
        if iteration == 0:
            variance = _estimate_initial_variance(squared_residuals, used)
        else:
            effective_terms = terms - np.einsum("kjn,kjn->n", covariance, ridge)
            variance_weight = np.maximum(used.sum(axis=0) - effective_terms, 0) + _VARIANCE_PRIOR_OBSERVATIONS
            variance = _update_variance(squared_residuals, used, variance, variance_weight)
        weights = _robust_weights(squared_residuals, variance) * used
    return HarmonicModel(coefficients, variance, variance_weight.astype(np.float32), covariance)


def _robust_weights(squared_residuals: Array, variance: Array) -> Array:
    return 1 / np.square(1 + squared_residuals / (_OUTLIER_VARIANCE_RATIO * variance))


def _estimate_initial_variance(squared_residuals: Array, used: Array) -> Array:
    """Estimate each pixel's variance by a geometric mean, which resists the outliers of the unweighted first fit."""
    mean_logarithm = (np.log(squared_residuals + 1) * used).sum(axis=0) / np.maximum(used.sum(axis=0), 1)
    return np.maximum(np.exp(mean_logarithm) - 1, 1).astype(np.float32)


def _update_variance(squared_residuals: Array, used: Array, variance: Array, variance_weight: Array) -> Array:
    """Estimate each pixel's variance from winsorised residuals, shrunk towards the scene's variance of 1."""
    sum_of_squares = (np.minimum(squared_residuals, _OUTLIER_VARIANCE_RATIO * variance) * used).sum(axis=0)
    shrunk = (sum_of_squares + _VARIANCE_PRIOR_OBSERVATIONS) / variance_weight
    return np.maximum(shrunk, _MIN_VARIANCE).astype(np.float32)


def _predict(design: Array, coefficients: Array) -> Array:
    fitted = blas_inner_products(design.T, coefficients.reshape(len(coefficients), -1))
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
