"""Thresholds, mixtures and clustering against libraries and brute force."""

import numpy as np
import pytest
from skimage.filters import threshold_multiotsu, threshold_otsu
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.mixture import GaussianMixture

from changemap.core.numerics.classification import fuzzy_c_means, kmeans
from changemap.core.numerics.matrices import fit_pca
from changemap.core.numerics.thresholds import (
    GaussianMixture1D,
    Histogram,
    find_knee,
    fit_two_gaussians,
    kittler_threshold,
    multi_otsu_thresholds,
    otsu_threshold,
    two_sided_t_points,
)


def draws(seed, *classes):
    random = np.random.default_rng(seed)
    return np.concatenate([random.normal(mean, deviation, count) for mean, deviation, count in classes])


def full_histogram(values, bins=256):
    return Histogram.from_values(values, bins, (values.min(), values.max()))


@pytest.mark.parametrize("seed", range(5))
def test_otsu_equals_scikit_image(seed):
    values = draws(seed, (10, 3, 9000), (20, 4, 3000), (33, 4, 2000))
    histogram = full_histogram(values)
    assert otsu_threshold(histogram) == pytest.approx(threshold_otsu(values), abs=histogram.bin_width)
    assert multi_otsu_thresholds(histogram) == pytest.approx(threshold_multiotsu(values), abs=2 * histogram.bin_width)


def test_a_few_outliers_do_not_capture_otsu():
    values = draws(0, (10, 2, 9000), (30, 2, 1000), (1e6, 1, 8))
    assert 15 < otsu_threshold(Histogram.from_values(values)) < 25


@pytest.mark.parametrize(
    "rule", [otsu_threshold, kittler_threshold, lambda histogram: fit_two_gaussians(histogram).bayes_threshold()]
)
def test_constant_values_have_no_upper_class(rule):
    assert rule(Histogram.from_values(np.full(100, 7.0))) >= 7


def test_kittler_and_bayes_find_the_minimum_error_threshold():
    histogram = Histogram.from_values(draws(0, (10, 2, 90_000), (30, 6, 10_000)))
    x = np.linspace(10, 30, 2001)
    best = x[np.argmax(0.1 / 6 * np.exp(-((x - 30) ** 2) / 72) > 0.9 / 2 * np.exp(-((x - 10) ** 2) / 8))]
    assert kittler_threshold(histogram) == pytest.approx(best, abs=0.5)
    assert fit_two_gaussians(histogram, 100).bayes_threshold() == pytest.approx(best, abs=0.2)


@pytest.mark.parametrize("seed", range(8))
def test_knee_equals_brute_force(seed):
    random = np.random.default_rng(seed)
    counts = random.poisson(1000 * np.exp(-np.arange(60) / random.uniform(3, 15))).astype(float)

    def error(x):
        return np.sum((np.polyval(np.polyfit(x, counts[x], 1), x) - counts[x]) ** 2)

    assert find_knee(counts) == min(range(1, 58), key=lambda k: error(np.arange(k + 1)) + error(np.arange(k + 1, 60)))


@pytest.mark.parametrize("rounding", [lambda values: values, np.round])
def test_t_points_lie_at_the_feet_of_the_peak(rounding):
    low, high = two_sided_t_points(rounding(draws(0, (0, 3, 90_000), (25, 8, 5000), (-20, 6, 3000))))
    assert -9 < low < -5
    assert 5 < high < 9


def test_mixture_equals_scikit_learn():
    values = draws(0, (5, 1, 20_000), (11, 2, 8000), (22, 3, 4000))
    histogram = full_histogram(values, 1024)
    ours = GaussianMixture1D.fit(histogram, multi_otsu_thresholds(histogram), 300)
    theirs = GaussianMixture(3, tol=1e-7, max_iter=500, means_init=[[4], [10], [20]], random_state=0).fit(
        values[:, None]
    )
    assert ours.weights == pytest.approx(theirs.weights_, abs=2e-3)
    assert ours.means == pytest.approx(theirs.means_.ravel(), abs=0.02)
    assert ours.variances == pytest.approx(theirs.covariances_.ravel(), rel=0.02)


@pytest.mark.parametrize("variances", [(1, 25), (25, 1), (4, 4)])
def test_log_odds_rise_monotonically_and_are_exact_between_the_means(variances):
    mixture = GaussianMixture1D(np.array([0.8, 0.2]), np.array([10.0, 20.0]), np.array(variances, float))
    assert (np.diff(mixture.logit(np.linspace(-50, 100, 500))) >= -1e-9).all()
    between = np.linspace(10, 20, 9)
    assert mixture.logit(between) == pytest.approx(np.diff(mixture.log_joint(between), axis=0)[0])


def test_principal_axes_and_kmeans_equal_scikit_learn():
    random = np.random.default_rng(0)
    points = random.normal(size=(4, 4)) @ random.normal(size=(4, 3000)) + 4 * (random.random(3000) < 0.3)
    _, _, axes = fit_pca(points)
    assert np.abs(axes) == pytest.approx(np.abs(PCA().fit(points.T).components_), abs=1e-8)
    start = points[:, :3].T
    assert kmeans(points, start)[0] == pytest.approx(
        KMeans(3, init=start, n_init=1, tol=0).fit(points.T).cluster_centers_
    )


def test_fuzzy_c_means_on_a_histogram_minimises_bezdeks_objective_on_the_values():
    from scipy.optimize import minimize

    values = draws(0, (5, 1, 4000), (12, 2, 1000))
    histogram = full_histogram(values, 1024)
    centres = fuzzy_c_means(histogram.centres[None], histogram.counts, np.array([[3.0], [15.0]]), 200, 1e-9)
    # For m = 2 the objective at the best memberships is the sum of harmonic distances.
    best = minimize(
        lambda at: np.sum(1 / np.sum((values[:, None] - at) ** -2.0, axis=1)), [4, 13], method="Nelder-Mead"
    )
    assert centres.ravel() == pytest.approx(best.x, abs=0.01)
