"""Tests the robust fit of the harmonic model against numpy's linear algebra."""

import numpy as np
import pytest

from changemap.core.series.harmonic import (
    HARMONIC_TERMS,
    fit_harmonic_model,
    harmonic_design_matrix,
    invert_matrices,
    orbit_design_matrix,
)
from changemap.core.series.period import Timeline

NO_PENALTIES = np.full(HARMONIC_TERMS - 1, 1e-6, "f4")


def simulate_seasons(seed, noise):
    """Return a design matrix, true coefficients, noisy values of 200 pixels, and a mask of 70% of the observations."""
    random = np.random.default_rng(seed)
    design = harmonic_design_matrix(np.sort(random.integers(730_000, 733_000, 120)))
    coefficients = random.normal(0, 5, (HARMONIC_TERMS, 3, 200))
    values = np.einsum("tk,kbn->tbn", design, coefficients) + random.normal(0, noise, (120, 3, 200))
    return design, coefficients, values.astype("f4"), random.random((120, 200)) < 0.7


def test_inverses_equal_numpys():
    roots = np.random.default_rng(0).normal(size=(50, 5, 9))
    matrices = roots @ roots.transpose(0, 2, 1)
    assert np.allclose(
        invert_matrices(matrices.transpose(1, 2, 0)).transpose(2, 0, 1), np.linalg.inv(matrices), atol=1e-5
    )


def test_without_outliers_the_fit_is_least_squares_of_the_used_dates():
    design, _, values, used = simulate_seasons(1, 0.02)
    model = fit_harmonic_model(design, np.where(used[:, None], values, 1000), used, NO_PENALTIES)
    dates = used[:, 7]
    assert np.allclose(
        model.coefficients[..., 7], np.linalg.lstsq(design[dates], values[dates, :, 7], rcond=None)[0], atol=1e-3
    )
    leverage = np.einsum("tk,kj,tj->t", design, np.linalg.inv(design[dates].T @ design[dates]), design)
    assert np.allclose(model.leverage(design)[:, 7], leverage, rtol=1e-3)


def test_updates_one_by_one_give_least_squares_also_for_an_orbit_that_joins_later():
    random = np.random.default_rng(0)
    days = np.sort(random.integers(730_000, 733_000, 80))
    design = orbit_design_matrix(Timeline(days, (np.arange(80) > 50) * random.integers(0, 2, 80), 2))
    values = (
        np.einsum("tk,kbn->tbn", design, random.normal(0, 5, (6, 2, 3))) + random.normal(0, 0.02, (80, 2, 3))
    ).astype("f4")
    model = fit_harmonic_model(design[:40, :5], values[:40], np.ones((40, 3), bool), NO_PENALTIES).with_terms(6)
    for row, observation in zip(design[40:], values[40:]):
        residuals = observation - model.predict(row[None])[0]
        model = model.update(row, residuals, residuals)
    assert np.allclose(model.coefficients[..., 1], np.linalg.lstsq(design, values[..., 1], rcond=None)[0], atol=1e-3)
    assert np.allclose(model.covariance[..., 1], np.linalg.inv(design.T @ design), atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_tenth_of_clouds_hardly_biases_the_fit(seed):
    design, coefficients, values, used = simulate_seasons(seed, 1)
    values += 40 * (np.random.default_rng(seed).random((120, 1, 200)) < 0.1)
    intercepts = fit_harmonic_model(design, values, used, NO_PENALTIES).coefficients[0]
    assert np.median(abs(intercepts - coefficients[0])) < 0.2  # Ordinary least squares is off by 4.


def test_a_noisy_pixel_gets_its_own_variance():
    design, _, values, used = simulate_seasons(0, 3)
    assert np.median(fit_harmonic_model(design, values, used, NO_PENALTIES).variance) == pytest.approx(9, rel=0.2)
