"""Co-registration."""

import numpy as np
import pytest
from codes import codes
from scenes import noisy, scene_of, speckled, textured
from scipy import ndimage

from changemap import Threshold, detect
from changemap.core.base.options import Options
from changemap.core.base.runner import Runner
from changemap.core.base.windows import Window
from changemap.core.metadata.bands import Quantity
from changemap.core.pipeline import prepare
from changemap.core.preprocess.registration import coarse_to_fine


def shifted(image, shift):
    return ndimage.shift(image, (0, *shift), order=5, mode="reflect")


@pytest.mark.parametrize("shift", [(0.3, -0.4), (-2.6, 1.25), (9.0, -12.5)])
def test_a_shift_is_measured_despite_change_and_removed(shift):
    before = textured((300, 300))
    after = noisy(shifted(before, shift), 1)
    after[:, :100] = textured((100, 300), seed=5)
    prepared = prepare(scene_of(before, 2 * after + 9), Options(coregister=True), Runner())
    assert prepared.registration.warp.centre_shift == pytest.approx(shift, abs=0.08)
    tile = prepared.scene.read(Window(130, 0, 300, 300))
    assert np.abs(tile.difference()[:, tile.valid]).mean() < 1.2
    assert tile.valid.sum() == (170 - max(round(shift[0]), 0)) * (300 - abs(round(shift[1])))


def test_a_shift_is_measured_through_speckle():
    backscatter = np.exp(textured((400, 400), bands=1) / 40)
    scene = scene_of(
        speckled(backscatter, 1), speckled(shifted(backscatter, (1.5, -0.7)), 2), quantity=Quantity.AMPLITUDE
    )
    warp = prepare(scene, Options(coregister=True), Runner()).registration.warp
    assert warp.centre_shift == pytest.approx((1.5, -0.7), abs=0.2)


@pytest.mark.parametrize(("seed", "words"), [(0, "already match"), (7, "no reliable shift")])
def test_a_useless_or_unreliable_shift_is_not_applied(seed, words):
    result = detect(textured((256, 256)), noisy(textured((256, 256), seed)), Threshold(), coregister=True)
    assert any(words in note for note in result.notes)


def test_shifted_dates_give_a_warning_unless_they_are_registered():
    before = textured((200, 200))
    after = noisy(shifted(before, (1, 1)))
    warned = [
        "uncorrected-shift" in codes(detect(before, after, Threshold(), coregister=on).warnings) for on in (False, True)
    ]
    assert warned == [True, False]


def displaced(distortion, side=320):
    """Return a misaligned pair in which a third of the area has changed."""
    before, grid = textured((side, side)), np.indices((side, side)).astype(float)
    down, across = grid - side / 2
    shift = {
        "far": np.array([58.4, -41.7])[:, None, None] + 0 * grid,
        "rotated": np.stack([0.07 * across + 0.02 * down + 20, 0.02 * across - 0.07 * down]),
        "warped": 3 * np.stack([np.sin(across / 45), np.cos(down / 55)]),
    }[distortion]
    changed = np.where(down > 60, textured((side, side), 5), before)
    return before, noisy(np.stack([ndimage.map_coordinates(band, grid + shift, mode="reflect") for band in changed]), 1)


@pytest.mark.parametrize(
    ("distortion", "words"), [("far", "a shift of"), ("rotated", "affine"), ("warped", "smooth field")]
)
def test_the_simplest_model_that_fits_is_removed_without_seams(distortion, words):
    runner = Runner()
    scene = prepare(scene_of(*displaced(distortion)), Options(coregister=True), runner).scene
    assert words in runner.notes[0]
    assert not runner.warnings
    whole, part = scene.read(Window(0, 0, 320, 320)), Window(70, 70, 190, 250)
    assert np.abs(whole.difference()[part.slices]).mean() < 1.5
    np.testing.assert_allclose(scene.read(part).after, whole.after[part.slices], atol=0.01)


def test_a_large_scene_is_registered_from_its_overview():
    before = textured((1500, 1500), bands=1)
    after = ndimage.rotate(np.roll(before, 170, 2), 1.5, (1, 2), reshape=False, order=1)
    scene = prepare(scene_of(before, after), Options(coregister=True), Runner()).scene
    assert np.abs(scene.read(Window(600, 200, 800, 1000)).difference()).mean() < 1.5


def test_images_that_do_not_match_or_are_left_misaligned_give_a_warning():
    unrelated = detect(textured((200, 200)), textured((200, 200), 7), Threshold()).warnings[0]
    assert unrelated.code == "alignment-not-verified"
    misaligned = detect(*displaced("far"), Threshold()).warnings[0]
    assert misaligned.code == "uncorrected-shift"
    assert "COREGISTER" in misaligned


@pytest.mark.parametrize("seed", range(3))
def test_a_smooth_elevation_model_is_not_shifted(seed):
    hills = ndimage.gaussian_filter(textured((400, 400), seed, bands=1)[0].astype(float), 20)[None]
    heights = 100 * hills / np.ptp(hills)
    scene = scene_of(noisy(heights, 0.05, 1), noisy(heights + 1.5, 0.05, 2))
    warp = prepare(scene, Options(coregister=True), Runner()).registration.warp
    assert not warp or warp.max_shift <= 0.4


def test_a_large_shift_that_cannot_be_confirmed_is_not_applied_but_gives_a_warning(monkeypatch):
    monkeypatch.setattr(coarse_to_fine, "_MIN_EDGE_CORRELATION_GAIN", 2)  # More than a correlation can gain
    runner = Runner()
    assert not prepare(scene_of(*displaced("far")), Options(coregister=True), runner).registration.warp
    assert runner.warnings[0].code == "shift-not-confirmed"
    assert "72 pixels" in runner.warnings[0]
