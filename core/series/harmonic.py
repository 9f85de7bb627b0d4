"""Each pixel's usual year: a level and two harmonics in each band, fitted so that clouds do not bend them.

Values are in units of the scene's noise.

Change within the history. It would leave a usual year that is a blend of two covers, and noise that is too large.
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
_OUTLIER_VARIANCE_RATIO = 3  # In units of a pixel's own
_VARIANCE_PRIOR_OBSERVATIONS = 8  # The scene's noise counts like so many of a pixel's own observations.
_MIN_VARIANCE = 0.7
_VALUES_IN_CACHE = 2**19


class HarmonicModel(NamedTuple):
    """`weights` are (terms, bands, pixels), with a `covariance` between terms. `variance` is each pixel's noise."""

    coefficients: Array
    variance: Array
    covariance: Array

    def predict(self, terms: Array) -> Array:
        """The (dates, bands, pixels) values on the dates with these (dates, terms)."""
        return _expected(terms, self.coefficients)

    def take(self, pixels: Array | slice) -> HarmonicModel:
        return HarmonicModel(*(np.ascontiguousarray(part[..., pixels]) for part in self))

    def prediction_std(self, terms: Array) -> Array:
        """How far an observation is apt to lie off, as (dates, pixels): further in a season that was seldom seen."""
        leverage = blas_inner_products(_term_products(terms).T, self.covariance.reshape(HARMONIC_TERMS**2, -1))
        return np.sqrt(self.variance * (1 + leverage))


def harmonic_design_matrix(days: Array) -> Array:
    """As (dates, terms)."""
    angles = 2 * np.pi * days / DAYS_PER_YEAR
    waves = [wave(count * angles) for count in range(1, _HARMONICS + 1) for wave in (np.cos, np.sin)]
    return np.stack([np.ones(len(days)), *waves], axis=1).astype(np.float32)


def fit_harmonic_model(terms: Array, values: Array, used: Array, stiffness: Array) -> HarmonicModel:
    """From the `used` of (dates, bands, pixels) values. `stiffness` holds each term to zero, as in ridge regression."""
    batches = split_pixel_batches(values)
    parts = [_fitted(terms, np.ascontiguousarray(values[..., some]), used[:, some], stiffness) for some in batches]
    return HarmonicModel(*(np.concatenate(part, axis=-1) for part in zip(*parts)))


def split_pixel_batches(values: Array, most_values: int = _VALUES_IN_CACHE) -> list[slice]:
    """Of (dates, bands, pixels) values, so that work on each stays in the processor's cache."""
    dates, bands, pixels = values.shape
    step = max(most_values // (dates * bands), 64)
    return [slice(first, first + step) for first in range(0, pixels, step)]


def _fitted(terms: Array, values: Array, used: Array, stiffness: Array) -> HarmonicModel:
    """Least squares, weighted again by how well each observation fitted."""
    bands, pixels = values.shape[1:]
    influence = used.astype(np.float32)
    variance: Array = np.ones(pixels, np.float32)
    for step in range(_REWEIGHTINGS + 1):
        check_cancelled()
        ridge = np.diag(stiffness)[..., None] * variance
        covariance = invert_matrices(
            blas_inner_products(_term_products(terms), influence).reshape(HARMONIC_TERMS, HARMONIC_TERMS, pixels)
            + ridge
        )
        sums = blas_inner_products(terms, (values * influence[:, None]).reshape(len(values), -1)).reshape(
            HARMONIC_TERMS, bands, pixels
        )
        weights = np.einsum("kjn,jbn->kbn", covariance, sums)
        residuals = _expected(terms, weights)
        residuals -= values
        misfit = np.einsum("tbn,tbn->tn", residuals, residuals) / np.float32(bands)
        if step:
            fitted_terms = HARMONIC_TERMS - np.einsum("kjn,kjn->n", covariance, ridge)
            variance = _own_variance(misfit, used, variance, fitted_terms)
        else:  # Outliers still pull at the fit. A mean of logarithms minds them little.
            typical = np.exp((np.log(misfit + 1) * used).sum(axis=0) / np.maximum(used.sum(axis=0), 1)) - 1
            variance = np.maximum(typical, 1).astype(np.float32)
        influence = used / np.square(1 + misfit / (_OUTLIER_VARIANCE_RATIO * variance))
    return HarmonicModel(weights, variance, covariance)


def _own_variance(misfit: Array, used: Array, variance: Array, fitted_terms: Array) -> Array:
    """Outliers are cut down first. Few observations leave it near the scene's, which is 1."""
    own = (np.minimum(misfit, _OUTLIER_VARIANCE_RATIO * variance) * used).sum(axis=0)
    freedom = np.maximum(used.sum(axis=0) - fitted_terms, 0)
    return np.maximum(
        (own + _VARIANCE_PRIOR_OBSERVATIONS) / (freedom + _VARIANCE_PRIOR_OBSERVATIONS), _MIN_VARIANCE
    ).astype(np.float32)


def _expected(terms: Array, weights: Array) -> Array:
    return blas_inner_products(terms.T, weights.reshape(HARMONIC_TERMS, -1)).reshape(len(terms), *weights.shape[1:])


def _term_products(terms: Array) -> Array:
    return (terms[:, :, None] * terms[:, None]).reshape(len(terms), -1)


def invert_matrices(matrices: Array) -> Array:
    """Of (k, k, n) positive definite matrices, by Gauss and Jordan's elimination. numpy takes them one at a time."""
    result = matrices.astype(np.float64)
    for row in range(len(result)):
        pivot, column = 1 / result[row, row], result[:, row].copy()
        result[:, row], result[row, row], column[row] = 0, 1, 0
        result[row] *= pivot
        result -= column[:, None] * result[row]
    return result.astype(np.float32)


_MIN_STEP_VARIANCE = 1.5
_LONGEST = 1.5  # Times their mean: longer residuals are cut down, as clouds would outweigh a step.
_MIN_STEP_EXPLAINED_FRACTION = 0.6  # Of the squared residuals


def find_baseline_steps(usual: HarmonicModel, terms: Array, values: Array, seen: Array) -> Array:
    """`steps_in` the residuals of the pixels that seem noisy. The `terms` are those of the history's dates."""
    suspects, history = np.flatnonzero(usual.variance > _MIN_STEP_VARIANCE), slice(len(terms))
    steps = np.zeros(len(usual.variance), int)
    for batch in split_pixel_batches(values[history, :, : len(suspects)]):
        pixels = suspects[batch]
        residuals = np.take(values[history], pixels, axis=2) - usual.take(pixels).predict(terms)
        steps[pixels] = find_step_changes(residuals, seen[history, pixels])
    return steps


def find_step_changes(residuals: Array, seen: Array) -> Array:
    """For each pixel of (dates, bands, pixels) residuals, the date at which one split explains much of them, or 0."""
    residuals = residuals * seen[:, None]
    lengths = np.sqrt(np.einsum("tbn,tbn->tn", residuals, residuals))
    longest = _LONGEST * lengths.sum(axis=0) / seen.sum(axis=0) + 1e-9
    residuals /= np.maximum(lengths / longest, 1)[:, None]
    sums, before = np.cumsum(residuals, axis=0), np.cumsum(seen, axis=0, dtype=np.float32)
    count, after = before[-1], before[-1] - before
    contrasts = sums - (before / count)[:, None] * sums[-1]
    explained = np.einsum("tbn,tbn->tn", contrasts, contrasts) * count / np.maximum(before * after, 1)
    explained *= np.minimum(before, after) >= MIN_BASELINE_OBSERVATIONS
    is_step = explained.max(axis=0) > _MIN_STEP_EXPLAINED_FRACTION * np.einsum("tbn,tbn->n", residuals, residuals)
    return (explained.argmax(axis=0) + 1) * is_step
