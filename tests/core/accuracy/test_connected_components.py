"""Windowed connected-component labelling against scipy's of the whole image, and the sieve filter."""

import numpy as np
import pytest
from scipy import ndimage

from changemap.core.accuracy.connected_components import ConnectedComponents, sieve
from changemap.core.base.runner import Runner
from changemap.core.base.types import NODATA
from changemap.core.base.windows import Window, tile_windows


@pytest.mark.parametrize("seed", range(4))
def test_patches_across_windows_equal_labels_of_the_whole(seed):
    mask = np.random.default_rng(seed).random((70, 90)) < 0.55
    windows = tile_windows(mask.shape, 16)
    patches = ConnectedComponents(lambda window: mask[window.slices], windows, Runner())
    numbers = np.zeros(mask.shape, int)
    for window in windows:
        numbers[window.slices] = patches.read(window)
    labels, count = ndimage.label(mask)
    assert len(set(zip(numbers.flat, labels.flat))) == count + 1 == len(patches.sizes)
    assert (patches.sizes[numbers] == np.bincount(labels.ravel())[labels])[mask].all()


def test_sieve_leaves_no_small_patch_or_hole_and_keeps_islands_in_nodata():
    change = (ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(80, 80)), 1) > 0).astype(np.uint8)
    change[60:, 60:] = NODATA
    change[70, 70] = 0
    windows, result = tile_windows(change.shape, 16), np.empty_like(change)
    read = sieve(lambda window: change[window.slices], windows, 12, Runner())
    for window in windows:
        result[window.slices] = read(window)
    whole = Window.whole(change.shape)
    assert (result == sieve(lambda _: change, [whole], 12, Runner())(whole)).all()
    for mask in (result == 1, result != 1):
        assert np.bincount(ndimage.label(mask)[0].ravel())[1:].min() >= 12
    assert (result[60:, 60:] == change[60:, 60:]).all()
    assert 0.9 < np.mean(result == change) < 1


def sieved(change, min_size):
    whole = Window.whole(change.shape)
    return sieve(lambda _: change, [whole], min_size, Runner())(whole)


@pytest.mark.parametrize("label", [0, 1], ids=["hole", "patch"])
def test_the_minimum_size_itself_is_kept(label):
    change = np.full((10, 10), 1 - label, np.uint8)
    change[2:5, 2:6] = label
    assert (sieved(change, 12) == change).all()
    assert (sieved(change, 13) == 1 - label).all()


def test_a_small_gap_in_the_data_is_not_filled_with_change():
    change = np.ones((10, 10), np.uint8)
    change[4, 4] = NODATA
    assert (sieved(change, 12) == change).all()


def test_components_of_classes_equal_those_of_each_class_alone():
    classes = np.random.default_rng(0).integers(0, 4, (13, 17)).astype("u1").repeat(3, 0).repeat(3, 1)
    windows = tile_windows(classes.shape, 16)
    components = ConnectedComponents(lambda window: classes[window.slices], windows, Runner())
    for window in windows:
        assert (components.classes[components.read(window)] == classes[window.slices]).all()
    for value in 1, 2, 3:
        expected = np.bincount(ndimage.label(classes == value)[0].ravel())[1:]
        assert sorted(components.sizes[components.classes == value]) == sorted(expected)
