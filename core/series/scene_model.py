"""What the whole scene does: its seasons, how each date departs from them, and its noise.

Haze, the sun, another sensor and a dry year move all pixels of a date alike, so that is taken off before any is judged.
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

_PASSES, _ITERATIONS = 2, 8
_FEWEST_PIXELS = 25  # Of a date, to tell what the scene does from what one field does
_MIN_INLIER_FRACTION = 0.07  # The share of the scene that must be as usual for the rest to count as the exception
_CENTRE_MARGIN, _NOISE_FACTOR_MARGIN = 1.5, 0.7  # See `_inlier_limit`.
_DIAGONAL_LOADING = 0.05  # Of each band's noise, so that no mix of bands is taken to be nearly free of it
_LEAST_NOISE = 0.003  # Of the brightest band's level, for images without any
_SEASONAL_RIDGE_PENALTY, _LOOSE = 5.0, 1e-6
_MOST_RESIDUALS = 20_000


@dataclass(frozen=True)
class SceneModel:
    """`season` has the (terms, bands) weights of the scene's usual year, and `anomalies` each date's departure from it.

    `whitening` turns values into units of noise. `spreads` say how much noisier than usual each date is, and
    `stiffness` how little a pixel's seasons are apt to differ from the scene's.
    """

    days: Array
    coefficients: Array
    anomalies: Array
    whitening: Array
    noise_factors: Array
    ridge_penalties: Array

    @property
    def inverse_whitening(self) -> Array:
        """Undoes the whitening."""
        return np.linalg.inv(self.whitening)

    def predict(self, days: Array) -> Array:
        """The scene's, as (dates, bands)."""
        return matmul(harmonic_design_matrix(days), self.coefficients)

    def standardise(self, values: Array) -> None:
        """Turn (dates, bands, pixels) values into departures from the scene, in units of noise."""
        shifts = (self.predict(self.days) + self.anomalies).astype(np.float32)
        columns = self.whitening.T.astype(np.float32)
        for image, shift in zip(values, shifts):
            image[:] = blas_inner_products(columns, image - shift[:, None])

    def standardised_residuals(self, usual: HarmonicModel, values: Array, dates: slice = slice(None)) -> Array:
        """Of some dates of standardised values from the pixels' `usual` years, in units of each pixel's noise."""
        terms = harmonic_design_matrix(self.days[dates])
        departures = values[dates] - usual.predict(terms)
        departures /= (usual.prediction_std(terms) * self.noise_factors[dates, None])[:, None]
        return departures


class SceneModelFit(NamedTuple):
    """The conditions, which dates had pixels enough to be `measured`, and the sample's `usual` years.

    For each date, `median_departures` are those of all pixels, and `inlier_shares` say how many of the pixels its
    anomaly stands for.
    """

    scene_model: SceneModel
    has_enough_pixels: Array
    pixel_models: HarmonicModel
    median_residuals: Array
    inlier_fractions: Array


def fit_scene_model(days: Array, sample: Observations, history: int) -> SceneModelFit:
    """From pixels that all have a history, which is the first so many dates.

    The pixels' years, the dates' anomalies and the noise each depend on the others, so they are fitted in turn.
    """
    conditions, measured = _first_guess(days, sample, history), sample.clear.sum(axis=1) >= _FEWEST_PIXELS
    for _ in range(_PASSES):
        conditions, usual, residuals = _with_anomalies(conditions, sample, measured, history)
        steady = sample.clear[:history] & (find_step_changes(residuals[:history], sample.clear[:history]) == 0)
        pooled = residuals[:history].transpose(1, 0, 2)[:, steady if steady.any() else sample.clear[:history]]
        conditions = _with_seasons_and_noise(conditions, usual, pooled[:, :: pooled.shape[1] // _MOST_RESIDUALS | 1])
    conditions, usual, residuals = _with_anomalies(conditions, sample, measured, history)
    spreads = _spreads(residuals, sample.clear, usual.variance, measured, history)
    medians, inlier_shares = _medians_and_inlier_shares(conditions, residuals, sample.clear)
    return SceneModelFit(replace(conditions, noise_factors=spreads), measured, usual, medians, inlier_shares)


def _medians_and_inlier_shares(conditions: SceneModel, residuals: Array, seen: Array) -> tuple[Array, Array]:
    medians, shares = np.zeros(residuals.shape[:2]), np.zeros(len(residuals))
    for date in np.flatnonzero(seen.any(axis=1)):
        own = np.compress(seen[date], residuals[date], axis=1)
        medians[date] = np.median(own, axis=1)
        shares[date] = np.mean(vector_norm(own) < _inlier_limit(len(own), _CENTRE_MARGIN))
    return conditions.anomalies + matmul(medians, conditions.inverse_whitening.T), shares


def _with_anomalies(
    conditions: SceneModel, sample: Observations, measured: Array, history: int
) -> tuple[SceneModel, HarmonicModel, Array]:
    """Also the pixels' usual years, and the residuals that both leave."""
    terms, residuals = harmonic_design_matrix(conditions.days), sample.values.copy()
    conditions.standardise(residuals)
    usual = fit_harmonic_model(terms[:history], residuals[:history], sample.clear[:history], conditions.ridge_penalties)
    residuals -= usual.predict(terms)
    centres = matmul(conditions.anomalies, conditions.whitening.T)
    for date in np.flatnonzero(measured):
        residuals[date] += centres[date, :, None]
        centres[date] = _nearest_centre(np.compress(sample.clear[date], residuals[date], axis=1))
        residuals[date] -= centres[date, :, None]
    return replace(conditions, anomalies=matmul(centres, conditions.inverse_whitening.T)), usual, residuals


def _with_seasons_and_noise(conditions: SceneModel, usual: HarmonicModel, residuals: Array) -> SceneModel:
    """What the pixels' usual years have in common becomes the scene's. The `residuals` are (bands, n)."""
    to_values, common = conditions.inverse_whitening, np.median(usual.coefficients, axis=2)
    noise = to_values @ _covariance(residuals) @ to_values.T
    noise += np.diag(_DIAGONAL_LOADING * np.diag(noise) + _least_noise(conditions.coefficients) ** 2)
    whitening = np.linalg.inv(np.linalg.cholesky(noise))
    own_seasons = np.einsum("ab,kbn->kan", whitening @ to_values, (usual.coefficients - common[..., None])[1:])
    season = conditions.coefficients + matmul(common, to_values.T)
    return replace(conditions, coefficients=season, whitening=whitening, ridge_penalties=_stiffness(own_seasons))


def _least_noise(season: Array) -> float:
    return float(_LEAST_NOISE * np.abs(season[0]).max()) or 1e-6


def _first_guess(days: Array, sample: Observations, history: int) -> SceneModel:
    """No seasons, and each band's scatter around each pixel's median for its noise."""
    some = sample.take(np.arange(0, sample.clear.shape[1], sample.clear.shape[1] // 500 | 1))
    values = np.where(some.clear[:history, None], some.values[:history], np.nan)
    medians = np.nanmedian(values, axis=0)
    season = np.zeros((HARMONIC_TERMS, len(medians)))
    season[0] = np.median(medians, axis=1)
    scatter = 1.4826 * np.nanmedian(np.abs(values - medians), axis=(0, 2))
    whitening = np.diag(1 / np.maximum(scatter, _least_noise(season)))
    stiffness = np.array([_LOOSE] + [0.1] * (HARMONIC_TERMS - 1), np.float32)
    return SceneModel(days, season, np.zeros((len(days), len(medians))), whitening, np.ones(len(days)), stiffness)


def _nearest_centre(residuals: Array) -> Array:
    """The middle of the cluster of (bands, n) residuals that lies nearest to zero.

    Their median would follow a change that covers most of the scene, and mark the rest.
    """
    centre, limit = np.zeros(len(residuals), np.float32), _inlier_limit(len(residuals), _CENTRE_MARGIN)
    fewest = int(_MIN_INLIER_FRACTION * residuals.shape[1]) + 1
    for _ in range(_ITERATIONS):
        distances = vector_norm(residuals - centre[:, None])
        if (count := np.count_nonzero(near := distances < limit)) >= fewest:
            centre = np.einsum("bn,n->b", residuals, near.astype(np.float32)) / np.float32(count)
        else:  # Most of these belong to the nearest cluster that is large enough.
            centre = np.median(residuals[:, np.argpartition(distances, 2 * fewest)[: 2 * fewest]], axis=1)
    return centre


def _inlier_limit(bands: int, margin: float) -> float:
    """A length that noise of one unit in each band seldom exceeds. It varies by about one around the square root."""
    return float(np.sqrt(bands) + margin)


def _median_length(bands: int) -> float:
    """Of noise of one unit in each band."""
    return float(np.sqrt(special.chdtri(bands, 0.5)))


def _covariance(residuals: Array) -> Array:
    """Of (bands, n) residuals without their furthest tenth, and as large as their median length says."""
    bands, residuals = len(residuals), residuals.astype(float)
    lengths, covariance = vector_norm(residuals), np.eye(bands)
    for _ in range(3):
        near = residuals[:, lengths <= np.quantile(lengths, 0.9)]
        covariance = matmul_transposed(near, near) / near.shape[1]
        covariance += np.eye(bands) * (1e-9 * np.trace(covariance) + 1e-12)
        lengths = vector_norm(matmul(np.linalg.inv(np.linalg.cholesky(covariance)), residuals))
    return covariance * (np.median(lengths) / _median_length(bands)) ** 2


def _stiffness(own_seasons: Array) -> Array:
    """The less the pixels' (terms, bands, n) harmonics differ from the scene's, the less one pixel's may."""
    variances = np.square(own_seasons).reshape(len(own_seasons) // 2, -1).mean(axis=1).repeat(2)
    return np.array([_LOOSE, *_SEASONAL_RIDGE_PENALTY / np.maximum(variances, 0.05)], np.float32)


def _spreads(residuals: Array, seen: Array, variance: Array, measured: Array, history: int) -> Array:
    """The width of each date's main cluster, which change in other pixels does not widen. At least 1."""
    bands, widths = residuals.shape[1], np.ones(len(residuals))
    limit, usual_length = _inlier_limit(bands, _NOISE_FACTOR_MARGIN), _median_length(bands)
    for date in np.flatnonzero(measured):
        lengths = np.sort((vector_norm(residuals[date]) / np.sqrt(variance))[seen[date]])
        for _ in range(_ITERATIONS):
            near = int(np.searchsorted(lengths, limit * widths[date]))
            middle = (near if near >= _MIN_INLIER_FRACTION * len(lengths) else len(lengths)) // 2
            widths[date] = max(lengths[middle] / usual_length, 0.3)
    usual_width = np.median(widths[:history][measured[:history]]) if measured[:history].any() else 1
    return np.where(measured, np.maximum(widths / usual_width, 1), 1).astype(np.float32)
