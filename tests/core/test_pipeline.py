"""What the pipeline promises of every method. A new method joins these tests by being exported."""

import pickle

import numpy as np
import pytest
from codes import codes, raises
from scenes import METHODS, NAMES, bands_for, kappa, landscape, mapped, noisy, scene_of, textured

from changemap import PcaKMeans, detect
from changemap.core import pipeline
from changemap.core.base import options
from changemap.core.base.runner import Runner
from changemap.core.base.types import NODATA
from changemap.core.base.windows import Window
from changemap.core.preprocess import sampling

SEE_ONLY_SOME_COMPONENTS = ("stackedpca", "randomwalk", "luminancesaturation")
# These see only the difference, and so meet the background only in the preprocessing, which they share with pcakmeans.
SEE_ONLY_THE_DIFFERENCE = ("threshold", "emmrf", "fuzzycmeans", "levelset", "dwtmrf", "dtcwtmrf", "dtcwtbayes")
every_method = pytest.mark.parametrize("name", METHODS)
every_method_and_background = pytest.mark.parametrize(
    ("name", "is_flat"),
    [(name, False) for name in METHODS] + [(name, True) for name in METHODS if name not in SEE_ONLY_THE_DIFFERENCE],
)


@every_method
def test_tiles_and_threads_do_not_change_the_map(name):
    # The smaller scene has too little change in colour.
    before, after, truth = landscape(380, 390) if name == "luminancesaturation" else landscape(250, 300)
    valid = np.ones(truth.shape, bool)
    valid[100:140, 110:270] = False
    images = (noisy(image[bands_for(name)], 60, seed) for seed, image in enumerate((before, after)))
    fitted = pipeline.fit(scene_of(*images, valid), METHODS[name](), options.Options(), Runner())
    whole, tiled = mapped(fitted, tile_size=512), mapped(fitted, tile_size=128, threads=1)
    assert (tiled == mapped(fitted, tile_size=128, threads=3)).all()
    assert np.mean(whole != tiled) <= 0.001
    assert np.mean((whole != tiled)[127::128]) <= 0.004, "a seam"
    assert kappa(whole[valid], truth[valid]) > (
        {"luminancesaturation": 0.15}.get(name, 0.35) if name in SEE_ONLY_SOME_COMPONENTS else 0.6
    )

    tile = fitted.scene.read(Window(0, 0, 96, 96))
    assert len(pickle.dumps(fitted.model)) < 100_000
    assert (pickle.loads(pickle.dumps(fitted.model)).predict(tile).score == fitted.model.predict(tile).score).all()


@pytest.mark.parametrize("name", ["auto", "pcakmeans", "randomwalk", "luminancesaturation", "dwtmrf", "levelset"])
@pytest.mark.slow
def test_a_fit_on_windows_maps_like_a_fit_on_the_whole(name, monkeypatch):
    before, after, truth = landscape(400, 380)
    images = before[bands_for(name)], after[bands_for(name)]
    names = NAMES[: len(images[0])]
    whole = detect(*images, METHODS[name](), band_names=names)
    monkeypatch.setattr(sampling, "_MAX_PIXELS", 2**16)
    assert kappa(detect(*images, METHODS[name](), band_names=names).change, truth) > kappa(whole.change, truth) - 0.05
    assert whole.score[whole.change == 1].mean() > whole.score[whole.change == 0].mean()
    assert len(np.unique(whole.score)) > 100
    assert not whole.warnings


@every_method
def test_a_pasted_patch_is_found_without_any_noise(name):
    before, truth = textured((128, 128)).round(), np.zeros((128, 128), bool)
    truth[40:72, 48:88] = True
    after = np.where(truth, np.array([250, 220, 20])[:, None, None], before)
    assert kappa(detect(before, after, METHODS[name]()).change, truth) > 0.8


@every_method
def test_noise_alone_gives_no_change_or_a_warning(name):
    before = textured((128, 128))
    result = detect(before, noisy(1.2 * before + 5), METHODS[name]())
    assert np.mean(result.change) < 0.002 or "classes-not-separated" in codes(result.warnings)


@every_method
@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (1, 90), (70, 2)])
def test_tiny_and_thin_images_give_a_map(name, shape):
    before, after = np.random.default_rng(0).random((2, 3, *shape))
    result = detect(before, after, METHODS[name]())
    assert result.change.shape == shape
    assert (result.change <= 1).all()
    assert np.isfinite(result.score).all()


@every_method
@pytest.mark.parametrize("levels", [(0, 0), (5, 5), (5, 9)])
def test_flat_images_have_no_change(name, levels):
    assert not detect(*(np.full((3, 20, 20), level) for level in levels), METHODS[name]()).change.any()


@every_method
def test_scattered_and_striped_gaps_are_missing_and_harmless(name):
    before, after, truth = landscape(128, 144)
    valid = np.random.default_rng(0).random(truth.shape) > 0.1
    valid[::12] = valid[1::12] = False
    images = before[bands_for(name)], after[bands_for(name)]
    result, clean = (
        detect(images[0], np.where(valid, images[1], np.nan), METHODS[name]()),
        detect(*images, METHODS[name]()),
    )
    assert ((result.change == NODATA) == ~valid).all()
    assert (np.isnan(result.score) == ~valid).all()
    assert np.mean((result.change == clean.change)[valid]) > 0.97


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({"after": np.zeros((2, 5, 6))}, ["image-shape-mismatch"]),
        ({"after": np.zeros((5, 5), complex)}, ["unsupported-data-type", "complex"]),
        ({"after": np.ma.masked_all((5, 5))}, ["no-valid-pixels"]),
        ({"valid": np.ones((4, 4))}, ["mask-shape-mismatch", "valid"]),
        ({"method": PcaKMeans}, ["invalid-method"]),
        ({"imagery": "lidar"}, ["invalid-choice", "optical, sar"]),
    ],
)
def test_bad_arrays_are_explained(arguments, expected):
    with raises(*expected):
        detect(**{"before": np.zeros((5, 5)), "after": np.ones((5, 5)), **arguments})


@every_method_and_background
def test_strong_change_on_a_thousandth_of_the_scene_is_no_outlier(name, is_flat):
    background = np.full((3, 190, 190), 100.0) if is_flat else textured((190, 190))
    after = noisy(background, 1)
    after[:, -6:, -6:] += np.array([150, 120, -60])[:, None, None]
    result = detect(noisy(background, 1, 2), after, METHODS[name]())
    assert result.change[-6:, -6:].mean() > 0.8
    # A T-point always cuts the tails off the noise, and says so.
    assert result.change.mean() < 0.005 or (name == "stackedpca" and result.warnings)


@every_method_and_background
def test_a_small_pasted_patch_is_found(name, is_flat):
    background = np.full((3, 150, 150), 100.0) if is_flat else textured((150, 150)).round()
    after = background.copy()
    after[:, 40:52, 40:52] = np.array([255, 200, 190])[:, None, None]
    change = detect(background, after, METHODS[name]()).change
    assert change[40:52, 40:52].mean() > 0.7
    assert change.mean() < (0.05 if name == "stackedpca" else 0.02)  # Its component holds some background, too.


def test_the_error_of_an_empty_scene_explains_itself():
    error = pipeline.NoValidPixelsError()
    assert error.code == "no-valid-pixels"
    assert "both images" in str(error)


def test_masks_of_true_and_false_are_compared_as_ones_and_zeros():
    before, after = (image[3] > 2000 for image in landscape(64, 64)[:2])
    as_numbers = detect(before.astype("u1"), after.astype("u1")).change
    assert as_numbers.any()
    assert (detect(before, after).change == as_numbers).all()
