"""Our own image kernels against libraries and brute force."""

import itertools

import numpy as np
import pytest
from scipy import ndimage
from skimage import morphology
from skimage.segmentation import random_walker

from changemap.core.numerics import wavelets
from changemap.core.numerics.filters import (
    bilateral_filter,
    block_mean,
    correlate_separable,
    gaussian_kernel,
    interpolate,
    normalised_convolution,
    upsample_nearest,
)
from changemap.core.numerics.matrices import take_pixels
from changemap.core.numerics.morphology import morphological_profile
from changemap.core.numerics.mrf import icm, two_class_icm
from changemap.core.numerics.random_walker import edge_weights, random_walker_probabilities


@pytest.fixture
def dtcwt(monkeypatch):
    """The oracle, with two functions that numpy 2 has dropped put back."""
    monkeypatch.setattr(np, "asfarray", lambda a, dtype=float: np.asarray(a, dtype), raising=False)
    monkeypatch.setattr(np, "issubsctype", np.issubdtype, raising=False)
    import dtcwt

    return dtcwt


@pytest.mark.parametrize("shape", [(64, 48), (24, 104)])
def test_dual_tree_equals_the_dtcwt_package(dtcwt, shape):
    random = np.random.default_rng(0)
    image, oracle = random.random(shape), dtcwt.Transform2d("near_sym_a", "qshift_a")
    lows, details = wavelets.dtcwt_forward(image, 3)
    pyramid = oracle.forward(image, 3, include_scale=True)
    for low, bands, their_low, their_bands in zip(lows, details, pyramid.scales, pyramid.highpasses):
        np.testing.assert_allclose(low, their_low, atol=1e-12)
        np.testing.assert_allclose(np.moveaxis(bands, 0, 2), their_bands, atol=1e-12)
    np.testing.assert_allclose(wavelets.dtcwt_inverse(lows[-1], details), image, atol=1e-12)

    thinned = [bands * (random.random(bands.shape) < 0.5) * bool(level) for level, bands in enumerate(details)]
    expected = oracle.inverse(dtcwt.Pyramid(lows[-1], tuple(np.moveaxis(bands, 0, 2) for bands in thinned)))
    np.testing.assert_allclose(wavelets.dtcwt_inverse(lows[-1], [None, *thinned[1:]]), expected, atol=1e-12)


def test_plain_wavelet_approximations_keep_a_ramp_and_drop_a_chequerboard():
    rows, columns = np.mgrid[:150, :131]
    ramp = 0.3 * rows + 0.1 * columns
    for approximation in wavelets.dwt_approximations(ramp + (-1.0) ** (rows + columns), 3):
        np.testing.assert_allclose(approximation[40:-40, 40:-40], ramp[40:-40, 40:-40], atol=1e-9)


@pytest.mark.parametrize(("sigma", "shape"), [(0, (90, 70)), (1, (191, 171)), (4, (90, 71)), (1, (1, 40)), (0, (9, 1))])
def test_profile_equals_scikit_image(sigma, shape):
    image = ndimage.gaussian_filter(np.random.default_rng(0).random(shape), sigma)
    image = (255 * (image - image.min()) / np.ptp(image)).astype(np.uint8)
    ours, cross = morphological_profile(image, np.ones(image.shape, bool), 5), morphology.diamond(1)
    for radius in range(1, 6):
        eroded = ndimage.minimum_filter(image, footprint=morphology.disk(radius), mode="constant", cval=255)
        dilated = ndimage.maximum_filter(image, footprint=morphology.disk(radius), mode="constant")
        assert (ours[radius] == morphology.reconstruction(eroded, image, "dilation", cross)).all()
        assert (ours[5 + radius] == morphology.reconstruction(dilated, image, "erosion", cross)).all()


@pytest.mark.parametrize("seed", range(3))
def test_probabilities_equal_scikit_images_random_walker(seed):
    image = ndimage.gaussian_filter(np.random.default_rng(seed).random((50, 60)), 1.5)
    image = (image - image.min()) / np.ptp(image)
    zeros, ones = image < 0.4, image > 0.6
    ours = random_walker_probabilities(edge_weights(image, 90), np.ones(image.shape, bool), zeros, ones)
    # scikit-image divides beta by ten standard deviations.
    theirs = random_walker(image, zeros + 2 * ones, beta=90 * 10 * image.std(), mode="bf", return_full_prob=True)
    np.testing.assert_allclose(ours, theirs[1], atol=1e-3)


def test_walks_that_take_long_are_solved_exactly():
    columns = np.tile(np.arange(300), (6, 1))
    image = np.where((columns > 200) & (columns < 205), 0.6, 0.0)  # All but walled off from both sides
    chance = random_walker_probabilities(
        edge_weights(image, 90), np.ones(image.shape, bool), columns == 0, columns == 299
    )
    resistances = 1 / (np.exp(-90 * np.diff(image[0]) ** 2) + 1e-6)
    np.testing.assert_allclose(chance[3, 1:], np.cumsum(resistances) / resistances.sum(), atol=1e-3)
    chance = random_walker_probabilities(
        edge_weights(0 * image, 90), np.ones(image.shape, bool), columns == 0, columns == 299
    )
    np.testing.assert_allclose(chance, columns / 299, atol=1e-3)


def test_walks_do_not_cross_missing_pixels():
    valid, columns = np.ones((5, 9), bool), np.tile(np.arange(9), (5, 1))
    valid[:, 2] = False
    chance = random_walker_probabilities(edge_weights(np.zeros((5, 9)), 90), valid, columns == 0, columns == 8)
    assert chance[0].tolist() == [0, 0, 0, 1, 1, 1, 1, 1, 1]


def energy(costs, labels, valid, beta, neighbours):
    total = sum(costs[labels[pixel]][pixel] for pixel in zip(*np.nonzero(valid)))
    for one, other in itertools.combinations(zip(*np.nonzero(valid)), 2):
        gap = np.abs(np.subtract(one, other))
        total += beta * (labels[one] != labels[other] and (gap.sum() if neighbours == 4 else gap.max()) == 1)
    return total


@pytest.mark.parametrize(("classes", "neighbours"), [(2, 8), (2, 4), (9, 4)])
@pytest.mark.parametrize("seed", range(3))
def test_icm_lowers_the_energy_to_where_no_single_change_can(classes, neighbours, seed):
    random = np.random.default_rng(seed)
    costs, valid = 3 * random.random((classes, 4, 5)), random.random((4, 5)) < 0.85
    start = random.integers(classes, size=(4, 5))
    steps = [start]
    for sweeps in (1, 2, 30):
        if neighbours == 4:
            excess = np.choose(start, costs) - costs.min(axis=0)
            steps.append(icm(lambda pixels: take_pixels(costs, pixels), excess, start, valid, 0.6, sweeps))
        else:
            steps.append(two_class_icm(costs[0] - costs[1], start == 1, valid, 0.6, sweeps).astype(int))
    energies = [energy(costs, labels, valid, 0.6, neighbours) for labels in steps]
    assert energies == sorted(energies, reverse=True)
    for pixel, label in itertools.product(zip(*np.nonzero(valid)), range(classes)):
        changed = steps[-1].copy()
        changed[pixel] = label
        assert energy(costs, changed, valid, 0.6, neighbours) >= energies[-1] - 1e-9


def test_smoothing_ignores_what_a_hole_holds():
    valid = np.random.default_rng(0).random((30, 30)) < 0.6
    np.testing.assert_allclose(
        normalised_convolution(np.where(valid, 5.0, np.nan), valid, gaussian_kernel(2))[valid], 5
    )


@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (2, 40, 30), (300, 700)])
def test_separable_filters_equal_scipy(shape):
    random = np.random.default_rng(0)
    image, down, across = random.random(shape), random.random(7), gaussian_kernel(0.6)
    expected = ndimage.correlate1d(ndimage.correlate1d(image, down, axis=-2), across, axis=-1)
    np.testing.assert_allclose(correlate_separable(image, down, across), expected)


@pytest.mark.parametrize("factor", [1, 2, 3])
def test_upsampling_repeats_pixels_and_block_means_undo_it(factor):
    image = np.random.default_rng(0).integers(60_000, size=(2, 5, 7), dtype=np.uint16)
    assert (upsample_nearest(image, factor) == np.kron(image, np.ones((factor, factor)))).all()
    assert (block_mean(upsample_nearest(image, factor), factor) == image).all()


@pytest.mark.parametrize(("linear", "order"), [(True, 1), (False, 3)])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_interpolation_equals_scipys(linear, order, dtype, monkeypatch):
    monkeypatch.setattr("changemap.core.numerics.filters._INTERPOLATION_CHUNK_VALUES", 1)
    random = np.random.default_rng(0)
    image = random.random((2, 23, 17)).astype(dtype)
    places = random.uniform(-0.5, [22.5, 16.5], (30, 20, 2)).transpose(2, 0, 1)
    # Mirrored by hand, as scipy's own edges were inexact before 1.6
    expected = [ndimage.map_coordinates(np.pad(band, 15, "symmetric"), places + 15, order=order) for band in image]
    np.testing.assert_allclose(interpolate(image, places, linear), expected, atol=2e-4)


@pytest.mark.parametrize("step", [2, 5])
def test_the_bilateral_filter_equals_its_definition(step, monkeypatch):
    monkeypatch.setattr("changemap.core.numerics.filters._BILATERAL_CHUNK_PIXELS", 50)
    random = np.random.default_rng(0)
    image, guide, valid = random.random((13, 11)), random.random((2, 13, 11)), random.random((13, 11)) < 0.8
    means = bilateral_filter(image, guide, valid, step, 0.4, np.flatnonzero(valid))
    pixels = np.argwhere(valid)
    for pixel, mean in zip(pixels, means):
        near = tuple(pixels[(abs(pixels - pixel) == step).all(axis=1)].T)
        distances = np.linalg.norm(guide[(slice(None), *near)].T - guide[(slice(None), *pixel)], axis=1)
        weights = np.maximum(1 - (distances / (1.6 * 0.4)) ** 2, 0) ** 2
        expected = np.average([image[tuple(pixel)], *image[near]], weights=[1, *weights])
        assert mean == pytest.approx(expected, abs=1e-5)
