"""Each published method as a whole, against a short whole-image version that is written from its paper."""

import colorsys

import numpy as np
import pytest
from scenes import noisy, sample_of, scene_of, textured
from scipy import linalg, ndimage, stats
from skimage import filters, morphology
from skimage.segmentation import random_walker
from sklearn.mixture import GaussianMixture
from sklearn.svm import SVC

from changemap import DtcwtMrf, IrMad, LuminanceSaturation, MorphologicalSvm, PcaKMeans, RandomWalk, detect
from changemap.core import pipeline
from changemap.core.base import options
from changemap.core.base.options import Normalization
from changemap.core.base.runner import Runner
from changemap.core.base.windows import Window
from changemap.core.methods.objectsvm import ObjectSegmenter
from changemap.core.numerics import wavelets

SIDE = 96


def pair(noise=9):
    """Patches of several strengths and colours, in enough noise for every step to matter."""
    before = textured((SIDE, SIDE)) + np.array([25, 0, -25])[:, None, None]
    after = before.copy()
    after[:, 10:40, 8:45] += np.array([10, 45, 70])[:, None, None]
    after[:, 55:85, 50:80] *= 1.35
    after[:, 60:80, 15:20] -= np.array([50, 20, 0])[:, None, None]
    return noisy(before, noise / 2, 2).clip(1).astype(float), noisy(after, noise).clip(1).astype(float)


def fitted(method, before, after, normalization=Normalization.NONE):
    """The model and its prediction."""
    fit = pipeline.fit(scene_of(before, after), method, options.Options(normalization), Runner())
    return fit.model, fit.model.predict(fit.scene.read(Window(0, 0, SIDE, SIDE)))


def magnitude(before, after):
    return np.linalg.norm(after - before, axis=0)


def sweep(costs, labels, beta, diagonal):
    """One round of ICM, in four lattices that hold no two neighbours."""
    around, labels = np.array([[diagonal, 1, diagonal], [1, 0, 1], [diagonal, 1, diagonal]], float), labels.astype(int)
    for row, column in ((0, 0), (1, 1), (0, 1), (1, 0)):
        alike = np.array([ndimage.correlate((labels == k) * 1.0, around, mode="constant") for k in range(len(costs))])
        labels[row::2, column::2] = (costs - beta * alike).argmin(axis=0)[row::2, column::2]
    return labels


def gaussian_costs(image, labels):
    return np.array([-stats.norm.logpdf(image, image[labels == k].mean(), image[labels == k].std()) for k in (0, 1)])


def mixture(values, cuts, rounds):
    parts = [values[np.digitize(values, cuts) == k] for k in range(len(cuts) + 1)]
    start = {
        "weights_init": [len(part) / len(values) for part in parts],
        "means_init": [[part.mean()] for part in parts],
        "precisions_init": [[[1 / part.var()]] for part in parts],
    }
    found = GaussianMixture(len(parts), max_iter=1, init_params="random", **start).fit(values[:, None])
    weights, means, variances = found.weights_, found.means_, found.covariances_[..., 0]
    for _ in range(rounds - 1):  # scikit-learn's own rounds take ten times as long.
        shares = weights[:, None] * np.exp(-((values - means) ** 2) / (2 * variances)) / np.sqrt(variances)
        shares /= shares.sum(axis=0)
        weights, mass = shares.mean(axis=1), shares.sum(axis=1, keepdims=True)
        means = shares @ values[:, None] / mass
        variances = (shares * (values - means) ** 2).sum(axis=1, keepdims=True) / mass
    found.weights_, found.means_, found.covariances_ = weights, means, variances[..., None]
    found.precisions_cholesky_ = found.covariances_**-0.5
    return found


def test_celik_clips_no_outlier():
    before, after = pair()
    after[:, 5, 70] += 1e5
    assert detect(before, after, PcaKMeans(literal=True), normalize="none").change.sum() < 30
    assert detect(before, after, PcaKMeans(), normalize="none").change.sum() > 1500


@pytest.mark.filterwarnings("ignore")  # EM runs for a fixed number of rounds.
def test_ouyang():
    def segment(image):
        values = image.ravel()
        classes, levels = mixture(values, [filters.threshold_otsu(values)], 5), np.sort(values)
        above = levels > classes.means_[0, 0]
        bayes = levels[above][classes.predict(levels[above, None]).argmax()]
        centres = np.array([values.min() + bayes, values.max() + bayes]) / 2
        for _ in range(15):
            closeness = 1 / (values - centres[:, None]) ** 2
            mass = (closeness / closeness.sum(axis=0)) ** 2
            centres = mass @ values / mass.sum(axis=1)
        labels = image > centres.mean()
        for _ in range(30):
            labels = sweep(gaussian_costs(image, labels), labels, 1, diagonal=1)
        return labels

    before, after = pair(14)
    lows, details = wavelets.dtcwt_forward(magnitude(before, after), 3)
    kept = [None, *(np.array([band * segment(np.abs(band)) for band in bands]) for bands in details[1:])]
    maps = np.array(
        [segment(image) for image in (lows[0], *(wavelets.dtcwt_inverse(lows[n - 1], kept[:n]) for n in (2, 3)))]
    )
    changed, votes = (ndimage.correlate(x.sum(axis=0), np.ones((3, 3)), mode="constant") for x in (maps, maps * 0 + 1))
    literal = np.where(np.where(maps[0], changed, votes - changed) >= votes / 2, maps[0], maps[1])
    model, prediction = fitted(DtcwtMrf(literal=True), before, after)
    assert np.count_nonzero(prediction.changed != literal) <= 4
    third = wavelets.dtcwt_inverse(lows[2], kept)
    assert np.abs(3 * prediction.score - lows[0] - wavelets.dtcwt_inverse(lows[1], kept[:2]) - third).mean() < 0.5
    assert model.segmenters[0].mixture.means == pytest.approx([lows[0][maps[0] == k].mean() for k in (0, 1)], rel=0.01)


@pytest.mark.filterwarnings("ignore")
def test_liu():
    before, after = pair(5)
    vectors = (after - before).reshape(3, -1)
    components = np.abs(np.linalg.eigh(np.cov(vectors))[1].T[::-1] @ vectors)
    mixtures = [mixture(values, filters.threshold_multiotsu(values), 1000) for values in components]
    classes, index = [], []
    for found in mixtures:
        order = np.argsort(found.means_.ravel())
        (still, unsure, changed), variances = found.means_.ravel()[order], found.covariances_.ravel()[order]
        far = (changed - still) ** 2 / variances[0] + (changed - unsure) ** 2 / variances[1]
        classes.append(order), index.append(far / ((unsure - still) ** 2 / variances[0]))
    selected = list(np.argsort(index)[::-1])
    while len(selected) > 1 and np.take(index, selected).sum() > 0.8 * sum(index):
        selected.pop()
    literal = np.zeros((SIDE, SIDE), bool)
    for number in selected:
        image = top = components[number].reshape(SIDE, SIDE)
        for _ in range(2):
            top = ndimage.gaussian_filter(top, 3, truncate=2 / 3)
        labels = np.array(
            [mixtures[number].predict(level.reshape(-1, 1)).reshape(SIDE, SIDE) for level in (image, top)]
        )
        seeds = (labels == classes[number][0]).all(axis=0) + 2 * (labels == classes[number][2]).all(axis=0)
        scaled = image / image.max()
        literal |= random_walker(scaled, seeds, beta=90 * 10 * scaled.std(), mode="bf") == 2
    model, prediction = fitted(RandomWalk(literal=True), before, after)
    assert [part.number for part in model.components] == sorted(selected)
    assert np.mean(prediction.changed != literal) < 0.003 < literal.mean()


def t_point(values):
    """Coudray's: where two lines fit the histogram beyond its peak best."""
    counts, edges = np.histogram(values, 128)
    peak = counts[:-1].argmax()
    tail = counts[peak:-1]

    def error(part):
        return np.sum((np.polyval(np.polyfit(np.arange(len(part)), part, 1), np.arange(len(part))) - part) ** 2)

    return edges[peak + 1 + min(range(1, len(tail) - 2), key=lambda at: error(tail[: at + 1]) + error(tail[at + 1 :]))]


def test_ye_and_chen():
    before, after = pair(2)
    after, chosen = 0.8 * after + 20, np.ones((SIDE, SIDE), bool)
    for _ in range(2):
        matched = np.array([np.polyval(np.polyfit(x[chosen], y[chosen], 1), x) for x, y in zip(after, before)])
        chosen = magnitude(before, matched) <= t_point(magnitude(before, matched))
    white = max(before.max(), matched.max())
    hls = [np.apply_along_axis(lambda rgb: colorsys.rgb_to_hls(*rgb), 0, x.clip(0) / white) for x in (before, matched)]
    model, prediction = fitted(LuminanceSaturation(literal=True), before, after, Normalization.AUTOMATIC)
    costs, start = [], 0
    for values, densities in zip((hls[1] - hls[0])[1:], (model.luminance, model.saturation)):
        low, high = -t_point(-values), t_point(values)
        assert densities.thresholds == pytest.approx((low, high), rel=0.01)
        assert densities.standard_deviation == pytest.approx(values[(low <= values) & (values <= high)].std(), rel=0.01)
        costs.append(densities.costs(values))  # The paper gives only their conditions, which have their own test.
        start = 3 * start + (values < low) + 2 * (values > high)
    for _ in range(30):
        start = sweep((costs[0][:, None] + costs[1]).reshape(9, SIDE, SIDE), start, 3, diagonal=0)
    literal = (start // 3 > 0) & (start % 3 > 0)
    assert np.mean(prediction.changed != literal) < 0.002 < literal.mean()
    assert np.mean(literal != (start // 3 > 0)) > 0.02, "the scene must hold change of luminance alone"


def test_the_second_regression_also_improves_the_default_normalisation():
    from changemap.core.preprocess.normalization import _two_fold_regression

    before = textured((100, 100)).reshape(3, -1).astype(float)
    after = noisy(before, 1) + 25 * (np.arange(10_000) < 1500)
    match = _two_fold_regression(before, after, np.linalg.norm(after - before, axis=0), limit=15)
    assert np.abs(match.apply(after.copy()) - before)[:, 1500:].mean() < 1


def test_lighting_alone_is_no_change_of_saturation():
    before = np.ones((3, 90, 90)) * np.array([100, 80, 60])[:, None, None]
    before[:, :4] = 245
    after = before.copy()
    after[:, 10:30, 10:30] *= 1.3
    after[:, 50:70, 50:70] = 150
    change = detect(noisy(before, 1), noisy(after, 1, 2), LuminanceSaturation()).change
    assert change[10:30, 10:30].mean() < 0.02 < 0.98 < change[50:70, 50:70].mean()


def test_wang():
    before, after = pair(14)
    image = magnitude(before, after)
    labels = image > filters.threshold_otsu(image, 512) + np.ptp(image) / 1024
    costs = gaussian_costs(image, labels)
    for _ in range(30):
        labels = sweep(costs, labels, 3, diagonal=1)
    low, high = np.percentile(image, (15, 85))
    pools = (labels == 0) & (image <= low), (labels == 1) & (image >= high)
    levels, cross = np.rint(image * 255 / image.max()).astype("u1"), morphology.disk(1)
    disks = [morphology.disk(radius) for radius in range(1, 6)]
    opened = [morphology.reconstruction(morphology.erosion(levels, d), levels, "dilation", cross) for d in disks]
    closed = [morphology.reconstruction(morphology.dilation(levels, d), levels, "erosion", cross) for d in disks]
    profile = np.array([levels, *opened, *closed]).reshape(11, -1).T / 255
    chosen = np.concatenate(
        [np.random.default_rng(0).choice(np.flatnonzero(pool), 100, replace=False) for pool in pools]
    )
    model, prediction = fitted(MorphologicalSvm(literal=True), before, after)
    machine = SVC(C=model.classifier.penalty, gamma=model.classifier.gamma).fit(profile[chosen], np.repeat([0, 1], 100))
    assert np.mean(prediction.changed.ravel() != machine.predict(profile)) < 0.005


def test_nielsen():
    before, after = pair(3)
    x, y, weights = before.reshape(3, -1), after.reshape(3, -1), np.ones(SIDE * SIDE)
    for round_ in range(12):
        covariance = np.cov(np.vstack([x, y]), aweights=weights, bias=True)
        xx, xy, yy = covariance[:3, :3], covariance[:3, 3:], covariance[3:, 3:]
        squares, a = linalg.eigh(xy @ np.linalg.solve(yy, xy.T), xx)
        b = np.linalg.solve(yy, xy.T @ a) / np.sqrt(squares)
        mad = a.T @ x - b.T @ y
        mad -= np.average(mad, 1, weights)[:, None]
        chi_square = (mad**2 / (2 - 2 * np.sqrt(squares))[:, None]).sum(axis=0)
        weights = stats.chi2.sf(chi_square, 3)
        if not round_:  # Our one addition
            weights *= magnitude(x, y) <= np.median(magnitude(x, y))
    _, prediction = fitted(IrMad(iterations=12, regularization=0.0), before, after)
    assert np.median(np.abs(prediction.score.ravel() / np.sqrt(chi_square) - 1)) < 0.03


def test_objects_follow_the_images_even_where_nothing_changed():
    fields = np.random.default_rng(0).uniform(50, 200, (3, 4, 4)).repeat(24, 1).repeat(24, 2)
    sample = sample_of(noisy(fields, 2), noisy(fields, 2, 2))
    labels = ObjectSegmenter.fit(sample, 3).segment(sample)
    assert (
        np.mean([np.ptp(labels[y + 2 : y + 22, x + 2 : x + 22]) == 0 for y in (0, 24, 48) for x in (0, 24, 48)]) > 0.7
    )
    assert len(np.unique(labels[12::24, 12::24])) == 16
