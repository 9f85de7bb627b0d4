"""Each pixel's usual year: a level and two harmonics in each band, fitted so that clouds do not bend them.

Values are in units of the scene's noise.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..base.jobs import check_cancelled
from ..base.scene import Array
from ..numerics.vectors import dense_products
from .settings import YEAR

_HARMONICS = 2
TERMS = 1 + 2 * _HARMONICS
_REWEIGHTINGS = 2
_OUTLYING_VARIANCE = 3  # In units of a pixel's own
_SCENE_OBSERVATIONS = 8  # The scene's noise counts like so many of a pixel's own observations.
_LEAST_VARIANCE = 0.7
_VALUES_IN_CACHE = 2**19


class UsualYear(NamedTuple):
    """`weights` are (terms, bands, pixels), with a `covariance` between terms. `variance` is each pixel's noise."""

    weights: Array
    variance: Array
    covariance: Array

    def expected(self, terms: Array) -> Array:
        """The (dates, bands, pixels) values on the dates with these (dates, terms)."""
        return _expected(terms, self.weights)

    def at(self, pixels: Array | slice) -> UsualYear:
        return UsualYear(*(np.ascontiguousarray(part[..., pixels]) for part in self))

    def scatter(self, terms: Array) -> Array:
        """How far an observation is apt to lie off, as (dates, pixels): further in a season that was seldom seen."""
        leverage = dense_products(_term_products(terms).T, self.covariance.reshape(TERMS**2, -1))
        return np.sqrt(self.variance * (1 + leverage))


def seasonal_terms(days: Array) -> Array:
    """As (dates, terms)."""
    angles = 2 * np.pi * days / YEAR
    waves = [wave(count * angles) for count in range(1, _HARMONICS + 1) for wave in (np.cos, np.sin)]
    return np.stack([np.ones(len(days)), *waves], axis=1).astype(np.float32)


def fit_usual_year(terms: Array, values: Array, used: Array, stiffness: Array) -> UsualYear:
    """From the `used` of (dates, bands, pixels) values. `stiffness` holds each term to zero, as in ridge regression."""
    batches = pixel_batches(values)
    parts = [_fitted(terms, np.ascontiguousarray(values[..., some]), used[:, some], stiffness) for some in batches]
    return UsualYear(*(np.concatenate(part, axis=-1) for part in zip(*parts)))


def pixel_batches(values: Array, most_values: int = _VALUES_IN_CACHE) -> list[slice]:
    """Of (dates, bands, pixels) values, so that work on each stays in the processor's cache."""
    dates, bands, pixels = values.shape
    step = max(most_values // (dates * bands), 64)
    return [slice(first, first + step) for first in range(0, pixels, step)]


def _fitted(terms: Array, values: Array, used: Array, stiffness: Array) -> UsualYear:
    """Least squares, weighted again by how well each observation fitted."""
    bands, pixels = values.shape[1:]
    influence = used.astype(np.float32)
    variance: Array = np.ones(pixels, np.float32)
    for step in range(_REWEIGHTINGS + 1):
        check_cancelled()
        ridge = np.diag(stiffness)[..., None] * variance
        covariance = inverses(dense_products(_term_products(terms), influence).reshape(TERMS, TERMS, pixels) + ridge)
        sums = dense_products(terms, (values * influence[:, None]).reshape(len(values), -1)).reshape(
            TERMS, bands, pixels
        )
        weights = np.einsum("kjn,jbn->kbn", covariance, sums)
        residuals = _expected(terms, weights)
        residuals -= values
        misfit = np.einsum("tbn,tbn->tn", residuals, residuals) / np.float32(bands)
        if step:
            fitted_terms = TERMS - np.einsum("kjn,kjn->n", covariance, ridge)
            variance = _own_variance(misfit, used, variance, fitted_terms)
        else:  # Outliers still pull at the fit. A mean of logarithms minds them little.
            typical = np.exp((np.log(misfit + 1) * used).sum(axis=0) / np.maximum(used.sum(axis=0), 1)) - 1
            variance = np.maximum(typical, 1).astype(np.float32)
        influence = used / np.square(1 + misfit / (_OUTLYING_VARIANCE * variance))
    return UsualYear(weights, variance, covariance)


def _own_variance(misfit: Array, used: Array, variance: Array, fitted_terms: Array) -> Array:
    """Outliers are cut down first. Few observations leave it near the scene's, which is 1."""
    own = (np.minimum(misfit, _OUTLYING_VARIANCE * variance) * used).sum(axis=0)
    freedom = np.maximum(used.sum(axis=0) - fitted_terms, 0)
    return np.maximum((own + _SCENE_OBSERVATIONS) / (freedom + _SCENE_OBSERVATIONS), _LEAST_VARIANCE).astype(np.float32)


def _expected(terms: Array, weights: Array) -> Array:
    return dense_products(terms.T, weights.reshape(TERMS, -1)).reshape(len(terms), *weights.shape[1:])


def _term_products(terms: Array) -> Array:
    return (terms[:, :, None] * terms[:, None]).reshape(len(terms), -1)


def inverses(matrices: Array) -> Array:
    """Of (k, k, n) positive definite matrices, by Gauss and Jordan's elimination. numpy takes them one at a time."""
    result = matrices.astype(np.float64)
    for row in range(len(result)):
        pivot, column = 1 / result[row, row], result[:, row].copy()
        result[:, row], result[row, row], column[row] = 0, 1, 0
        result[row] *= pivot
        result -= column[:, None] * result[row]
    return result.astype(np.float32)
