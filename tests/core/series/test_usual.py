"""The usual year, against numpy's own algebra."""

import numpy as np
import pytest

from changemap.core.series.harmonic import HARMONIC_TERMS, fit_harmonic_model, harmonic_design_matrix, invert_matrices

LOOSE = np.full(HARMONIC_TERMS, 1e-6, "f4")


def seasonal(seed, noise):
    random = np.random.default_rng(seed)
    terms, weights = (
        harmonic_design_matrix(np.sort(random.integers(730_000, 733_000, 120))),
        random.normal(0, 5, (HARMONIC_TERMS, 3, 200)),
    )
    values = np.einsum("tk,kbn->tbn", terms, weights) + random.normal(0, noise, (120, 3, 200))
    return terms, weights, values.astype("f4"), random.random((120, 200)) < 0.7


def test_inverses_equal_numpys():
    roots = np.random.default_rng(0).normal(size=(50, 5, 9))
    matrices = roots @ roots.transpose(0, 2, 1)
    assert np.allclose(
        invert_matrices(matrices.transpose(1, 2, 0)).transpose(2, 0, 1), np.linalg.inv(matrices), atol=1e-5
    )


def test_without_outliers_the_fit_is_least_squares_of_the_used_dates():
    terms, _, values, used = seasonal(1, 0.02)
    usual = fit_harmonic_model(terms, np.where(used[:, None], values, 1000), used, LOOSE)
    own = used[:, 7]
    assert np.allclose(
        usual.coefficients[..., 7], np.linalg.lstsq(terms[own], values[own, :, 7], rcond=None)[0], atol=1e-3
    )
    leverage = np.einsum("tk,kj,tj->t", terms, np.linalg.inv(terms[own].T @ terms[own]), terms)
    assert np.allclose(usual.prediction_std(terms)[:, 7] ** 2, usual.variance[7] * (1 + leverage), rtol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_tenth_of_clouds_hardly_bends_it(seed):
    terms, weights, values, used = seasonal(seed, 1)
    values += 40 * (np.random.default_rng(seed).random((120, 1, 200)) < 0.1)
    assert (
        np.median(abs(fit_harmonic_model(terms, values, used, LOOSE).coefficients[0] - weights[0])) < 0.2
    )  # Else it is 4.


def test_a_noisy_pixel_gets_its_own_variance():
    terms, _, values, used = seasonal(0, 3)
    assert np.median(fit_harmonic_model(terms, values, used, LOOSE).variance) == pytest.approx(9, rel=0.2)
