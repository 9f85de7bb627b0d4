"""Each method against its paper's literal form, its numbers, or an independent implementation."""

import colorsys

import numpy as np
import pytest
from codes import raises
from scenes import kappa, landscape, noisy, sample_of, textured
from scipy import linalg, optimize
from skimage.segmentation import chan_vese
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.svm import SVC

from changemap import FuzzyCMeans, IrMad, LevelSet, LuminanceSaturation, PcaKMeans, RandomWalk, Threshold, detect
from changemap.core.methods.dtcwtmrf import fuse_scales
from changemap.core.methods.luminancesaturation import ClassDensities, luminance_saturation
from changemap.core.methods.randomwalk import select_components, separability_index
from changemap.core.numerics.classification import RbfSvm, particle_swarm
from changemap.core.numerics.thresholds import GaussianMixture1D


def square_in_noise(side=60, sigma=12):
    truth = np.zeros((side, side), bool)
    truth[12:35, 20:51] = True
    before = np.zeros((1, side, side))
    return sample_of(before, noisy(before + 40 * truth, sigma)), truth


@pytest.mark.parametrize(("h", "s"), [(2, 1), (3, 3), (4, 3), (5, 3), (6, 36)])
def test_one_correlation_equals_celiks_literal_form(h, s):
    sample, _ = square_in_noise()
    difference = sample.magnitude()
    up = -(-h // 2) - 1  # Eq. 2
    padded = np.pad(difference, (up, h - 1 - up), "symmetric")
    vectors = np.array([padded[y : y + h, x : x + h].ravel() for y in range(60) for x in range(60)], float)
    blocks = [difference[y : y + h, x : x + h].ravel() for y in range(0, 61 - h, h) for x in range(0, 61 - h, h)]
    features = PCA(s, svd_solver="full").fit(np.array(blocks, float)).transform(vectors)  # Eq. 3 to 5
    clusters = KMeans(2, n_init=3, tol=0, random_state=0).fit(features)
    changed = np.argmax([difference.ravel()[clusters.labels_ == k].mean() for k in range(2)])
    distances = clusters.transform(features)
    literal = distances[:, changed] <= distances[:, 1 - changed]  # Eq. 6
    assert np.count_nonzero(PcaKMeans(h, s).fit(sample).predict(sample).changed.ravel() != literal) <= 1


@pytest.mark.parametrize(
    ("shares", "selected"),
    [((0.9991, 0.0004, 0.0005), [1]), ((0.7291, 0.1389, 0.1320), [1]), ((0.0888, 0.2375, 0.5449, 0.1288), [2, 3])],
)
def test_component_selection_reproduces_table_1_of_liu(shares, selected):
    assert [number + 1 for number in select_components(np.array(shares), 0.8)] == selected
    assert len(select_components(np.array(shares), 1.0)) == len(shares)


def test_the_separability_index_is_eq_16():
    mixture = GaussianMixture1D(np.ones(3) / 3, np.array([1.0, 3.0, 9.0]), np.array([1.0, 4.0, 9.0]))
    assert separability_index(mixture) == pytest.approx((64 / 1 + 36 / 4) / (4 / 1))


def test_random_walks_unite_the_change_of_several_components():
    before = textured((120, 120))
    after, truth = noisy(before), np.zeros((120, 120), bool)
    after[0, 10:45, 10:45] += 60
    after[1, 70:100, 70:100] += 50
    truth[10:45, 10:45] = truth[70:100, 70:100] = True
    assert kappa(detect(before[:2], after[:2], RandomWalk(selection=1.0)).change, truth) > 0.95


def test_hsl_equals_colorsys():
    rgb = np.random.default_rng(0).integers(256, size=(3, 500)).astype(float)
    rgb[:, :3] = 0, 255, 90
    expected = np.array([colorsys.rgb_to_hls(*pixel / 255)[1:] for pixel in rgb.T]).T
    np.testing.assert_allclose(luminance_saturation(rgb, (0, 255)), expected, atol=1e-9)


def test_densities_meet_ye_and_chens_three_conditions():
    densities = ClassDensities.fit(np.random.default_rng(0).laplace(0, 0.05, 50_000), 1.0)
    (low, high), (least, most) = densities.thresholds, densities.extremes
    same, _, higher = np.exp(-densities.costs(np.linspace(0, most, 200)))
    assert (np.diff(same) <= 0).all()
    assert (np.diff(higher) > 0).all()
    assert (np.diff(densities.costs(np.linspace(least, 0, 200))[1]) > 0).all()
    assert np.diag(densities.costs(np.array([0, least, most]))) == pytest.approx(0, abs=1e-5)
    at = densities.costs(np.array([low, high]))
    assert (at[1, 0], at[2, 1]) == pytest.approx(tuple(at[0]), rel=1e-4)


def test_change_needs_both_luminance_and_saturation():
    before = np.ones((3, 90, 90)) * np.array([100, 80, 60])[:, None, None]
    before[:, :2], before[:, -2:] = 0, 250
    after = before.copy()
    after[:, 10:30, 10:30] = np.array([130, 80, 30])[:, None, None]  # Saturation alone
    after[:, 50:70, 50:70] = 170  # Both
    change = detect(noisy(before, 1), noisy(after, 1, 2), LuminanceSaturation(), normalize="none").change
    assert change[50:70, 50:70].mean() > 0.98
    assert change[10:30, 10:30].mean() < 0.02


@pytest.mark.parametrize("seed", range(3))
def test_fusion_follows_section_3_3_of_ouyang(seed):
    maps = np.random.default_rng(seed).random((3, 12, 12)) < 0.5
    expected = maps[0].copy()
    for y, x in np.ndindex(12, 12):
        around = maps[:, max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2]
        if len(set(maps[:, y, x])) > 1 and (around == maps[0, y, x]).sum() < around.size / 2:
            expected[y, x] = maps[1, y, x]
    assert (fuse_scales(list(maps), np.ones((12, 12), bool)) == expected).all()


def test_svm_by_matrix_products_equals_scikit_learn():
    random = np.random.default_rng(0)
    points = random.random((120, 4))
    labels = (np.linalg.norm(points - 0.5, axis=1) > 0.55).astype(int)
    ours, probes = RbfSvm.fit(points, labels), random.uniform(0.1, 0.9, (5000, 4))
    theirs = SVC(C=ours.penalty, gamma=ours.gamma).fit(points, labels)
    np.testing.assert_allclose(ours.decision_function(probes.T), theirs.decision_function(probes), atol=0.01)
    assert np.mean((ours.decision_function(probes.T) > 0) == (np.linalg.norm(probes - 0.5, axis=1) > 0.55)) > 0.9


def test_particle_swarm_finds_a_minimum_off_any_grid():
    best = particle_swarm(lambda at: np.sum((at - [1.234, -2.71]) ** 2), np.array([[-9.0, -9], [9, 9]]), iterations=60)
    assert best == pytest.approx([1.234, -2.71], abs=0.01)


def test_first_iteration_of_irmad_is_canonical_correlation_analysis():
    before, after, _ = landscape(100, 100)
    sample = sample_of(before, after)
    model = IrMad(iterations=1, regularization=0.0).fit(sample)
    x, y = (image.reshape(4, -1).T - image.mean(axis=(1, 2)) for image in (before, after))
    correlations = np.sort(np.cos(linalg.subspace_angles(x, y)))[::-1]
    assert model.correlations == pytest.approx(correlations, abs=1e-3)
    np.testing.assert_allclose(np.cov(model.variates(sample.before, sample.after).reshape(4, -1)), np.eye(4), atol=0.01)


def test_irmad_is_blind_to_a_mixing_of_the_bands():
    before, after, _ = landscape()
    mixed = np.einsum("ij,j...->i...", np.eye(4) + 0.3 * np.random.default_rng(0).random((4, 4)), after)
    plain, other = (
        detect(before, image, IrMad(regularization=0.0), normalize="none").change for image in (after, mixed)
    )
    assert np.mean(plain == other) > 0.995


def test_level_set_agrees_with_scikit_images_chan_vese():
    sample, truth = square_in_noise(96, 10)
    ours = LevelSet().fit(sample).predict(sample).changed
    theirs = chan_vese(
        sample.magnitude().astype(float), mu=0.05, init_level_set=np.where(sample.magnitude() > 25, 1.0, -1)
    )
    assert kappa(ours, truth) > 0.97
    assert kappa(ours, theirs) > 0.95


@pytest.mark.parametrize("m", [1.3, 4.0])
def test_fuzzy_centres_minimise_bezdeks_objective_for_the_given_fuzziness(m):
    sample, _ = square_in_noise()
    values = sample.magnitude().reshape(-1, 1).astype(float)

    def objective(centres):  # At the best memberships
        return np.sum(np.sum((np.square(values - centres) + 1e-12) ** (-1 / (m - 1)), axis=1) ** (1 - m))

    best = optimize.minimize(objective, [10, 40], method="Nelder-Mead").x
    assert FuzzyCMeans(m).fit(sample).centres.ravel() == pytest.approx(best, abs=0.1)


@pytest.mark.parametrize("rule", ["otsu", "em", "kittler", "t_point"])
def test_every_threshold_rule_finds_a_clear_change(rule):
    sample, truth = square_in_noise(sigma=4)
    assert kappa(Threshold(rule).fit(sample).predict(sample).changed, truth) > 0.85


@pytest.mark.parametrize("scale", [1, 1e-12, 1e12])
def test_a_manual_threshold_is_in_the_images_units(scale):
    before = textured((40, 40), bands=1).astype(float)
    after = before + np.arange(40)
    change = detect(before * scale, after * scale, Threshold("value", 29.5 * scale), normalize="none").change
    assert (change == (np.arange(40) >= 30)).all()


@pytest.mark.parametrize(
    ("make", "code", "facts"),
    [
        (lambda: PcaKMeans(block_size=1), "invalid-number", ["block_size", "from 2 to 32, not 1"]),
        (lambda: PcaKMeans(block_size=2.5), "invalid-number", ["whole number"]),
        (lambda: PcaKMeans(2, 5), "too-many-components", ["at most 4"]),
        (lambda: RandomWalk(beta=float("nan")), "invalid-number", ["beta"]),
        (lambda: Threshold("value"), "missing-threshold-value", []),
        (lambda: Threshold(value=3.0), "unused-threshold-value", []),
        (lambda: Threshold("median"), "invalid-choice", ["otsu, em"]),
    ],
)
def test_bad_settings_are_named(make, code, facts):
    with raises(code, *facts):
        make()


@pytest.mark.parametrize("thresholds", [(-0.1, 0.1), (-0.02, 0.15), (-0.2, 0.05)])
def test_no_class_of_a_feature_saves_more_than_its_bound(thresholds):
    densities, values = ClassDensities(thresholds, (-0.9, 0.6), 0.04), np.linspace(-1, 1, 2001, dtype="f4")
    costs, start = densities.costs(values), (values < thresholds[0]) + 2 * (values > thresholds[1])
    assert (np.choose(start, costs) - costs.min(axis=0) <= densities.max_cost_reduction(values) + 1e-4).all()
    assert not densities.max_cost_reduction(values[abs(values) < 0.02]).any()
    assert densities.max_cost_reduction(values).dtype == np.float32  # On numpy 2, a float64 bound would promote it.
