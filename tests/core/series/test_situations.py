"""Tests that `series` is right under its defaults in ordinary situations that are not tidy."""

import numpy as np
import pytest
from codes import codes
from dated import BANDS, CHAR, FOREST, PATCH, SOIL, WATER, forest, number, plant
from scipy import ndimage

import changemap

EVERYWHERE = np.s_[:, :]
LUSH = FOREST * np.array([1, 1, 0.6, 1.4, 0.8, 0.6])[:, None, None]


def run_series(dates, images, **options):
    defaults = {"start": "2020", "band_names": BANDS, "scaling": (1, 0), "guess": False}
    return changemap.series(images, dates, **{**defaults, **options})


def run_ndvi(dates, images):
    index = (images[:, 3] - images[:, 2]) / (images[:, 3] + images[:, 2])
    return run_series(dates, index, band_names=["ndvi"])


def test_without_a_start_the_whole_record_is_searched_and_its_first_dates_are_not_judged():
    dates, images = forest(73)
    onsets = 4, 10, 24, 34, 60
    for row, onset in enumerate([*onsets, 2]):
        plant(images, SOIL, np.s_[onset:], np.s_[row : row + 1, :6])
    plant(images, WATER, np.s_[20:24], np.s_[6:7, :6])
    result = run_series(dates, images, start=None)
    assert result.date[:7, 0].tolist() == [*(number(dates[onset]) for onset in onsets), -1, number(dates[20])]
    assert not result.change[7:].any()
    assert any("Not judged (NoData): " in note for note in result.notes)


@pytest.mark.parametrize("rows", [12, 16])
def test_a_fire_over_most_of_the_scene_in_the_middle_of_the_baseline_is_not_taken_for_noise(rows):
    dates, images = forest(73)
    plant(images, CHAR, np.s_[18:], np.s_[:rows, :])
    result = run_series(dates, images, start=None)
    assert (result.date[:rows] == number(dates[18])).all()
    assert not result.change[rows:].any()


def test_a_burn_that_follows_a_flood_closely_is_not_taken_for_its_retreat():
    dates, images = forest(73)
    plant(images, WATER, np.s_[44:47])
    plant(images, CHAR, np.s_[48:], fraction=0.6)
    assert (run_series(dates, images, loss_only=True).date[PATCH] == number(dates[48])).all()


def test_a_passing_event_hides_no_later_one_and_its_end_is_no_break():
    dates, images = forest(73)
    plant(images, WATER, np.s_[39:43], np.s_[0:4, :6])  # In the baseline
    plant(images, WATER, np.s_[44:50], np.s_[4:6, :6])  # It ends in the monitoring period.
    plant(images, WATER, np.s_[50:54], np.s_[6:8, :6])
    plant(images, CHAR, np.s_[51:], np.s_[0:2, :6], 0.7)
    plant(images, CHAR, np.s_[60:], np.s_[6:8, :6], 0.7)
    result = run_series(dates, images)
    assert result.date[:8:2, 0].tolist() == [number(dates[51]), 0, 0, number(dates[50])]
    assert result.breaks[:8:2, 0].tolist() == [1, 0, 0, 2]


@pytest.mark.parametrize("loss_onset", [56, 62], ids=["at once", "later"])
def test_a_passing_gain_is_no_loss_and_hides_none(loss_onset):
    dates, images = forest(73)
    plant(images, LUSH, np.s_[52:56], np.s_[:4, :6])
    plant(images, SOIL, np.s_[loss_onset:], np.s_[:2, :6])
    result = run_series(dates, images, loss_only=True)
    assert (result.date[:2, :6] == number(dates[loss_onset])).all()
    assert result.change.sum() == 12


@pytest.mark.parametrize(
    ("cover", "span", "run"),
    [(CHAR, np.s_[67:], run_series), (WATER, np.s_[60:66], run_series), (CHAR, np.s_[61:], run_ndvi)],
    ids=["fire", "flood", "fire in an index"],
)
def test_an_event_that_fills_the_scene_is_mapped_and_dated(cover, span, run):
    dates, images = forest(73)
    plant(images, cover, span, EVERYWHERE)
    result = run(dates, images)
    assert result.change.all()
    assert np.median(result.date) == number(dates[span.start])  # A pixel that outdoes the scene has its own date.
    assert "lasting-scene-wide-change" in codes(result.warnings)


def test_a_clearing_that_fills_one_of_two_tiles_is_no_anomaly():
    dates, images = forest(73)
    plant(images, SOIL, np.s_[60:], np.s_[:4, :])
    images[::2, :, :4] = images[1::2, :, 4:] = np.nan
    result = run_series(dates, images)
    assert (result.date[:4] == number(dates[61])).all()
    assert not result.change[4:].any()


def test_an_old_clearing_does_not_stand_for_the_scene_in_a_dry_year():
    dates, images = forest(73)
    plant(images, SOIL, np.s_[25:], np.s_[:4, :])
    plant(images, SOIL, np.s_[60:70], np.s_[4:, :], 0.25)
    assert not run_series(dates, images).change.any()


def test_a_lake_that_is_turbid_for_a_season_is_not_flooded():
    dates, images = forest(73)
    images = WATER + (images - FOREST) / 5
    images[60:66, 1:3] += 0.03
    assert not run_series(dates, images).change.any()


def test_a_winter_of_snow_in_an_index_is_no_change():
    dates, images = forest(73)
    images[63:68, 2:4] += 0.5
    assert not run_ndvi(dates, images).change.any()


def test_a_wood_that_escapes_a_dry_year_is_no_change():
    dates, images = forest(side=24)
    plant(images, SOIL, np.s_[60:70], np.s_[1:, :], 0.3)
    assert not run_series(dates, images).change.any()


def test_a_residual_counts_less_on_dates_when_the_whole_scene_is_noisy():
    dates, images = forest(73)
    images[60:66] += np.random.default_rng(1).normal(0, 0.016, (6, 16, 16))
    assert (
        run_series(dates, images).change.mean() < 0.1 < 0.5 < run_series(dates, images, scene_wide=False).change.mean()
    )


def test_flipping_the_images_flips_the_map():
    dates, images = forest(40, 46, 88)
    plant(images, SOIL, np.s_[30:], EVERYWHERE, np.random.default_rng(1).random((88, 88)) ** 6 / 3)
    whole, flipped = run_ndvi(dates, images).change, run_ndvi(dates, images[:, :, ::-1]).change[::-1]
    assert (whole & flipped).sum() > 0.97 * (whole | flipped).sum() > 500


@pytest.mark.parametrize(("shift", "clear_rows"), [((0.5, 0), 48), ((0.25, 0.1), 48), ((-3, 2.4), 48), ((0, 1.5), 12)])
def test_a_lasting_shift_marks_no_town(shift, clear_rows):
    dates, images = forest(40, 46, 48)
    images += 0.3 * ndimage.gaussian_filter(np.random.default_rng(1).random((48, 48)), 0.7).astype("f4")
    plant(images, CHAR, np.s_[34:], np.s_[2:8, 20:30])
    images[30:] = ndimage.shift(images[30:], (0, 0, *shift), order=1, mode="nearest")
    images[31:, :, clear_rows:] = np.nan
    date = run_series(dates, images).date
    assert np.mean(date[4:7, 21:29] == number(dates[34])) > 0.95
    date[:9, 19:31] = 0
    assert np.mean(date > 0) < 0.01


@pytest.mark.parametrize("is_second", [lambda n: n % 2, lambda n: n // 2 % 2, lambda n: (n > 46) * (n % 2)])
def test_two_orbits_that_nothing_names_are_told_apart(is_second):
    dates, _ = forest(60, 24)
    random = np.random.default_rng(0)
    slopes = ndimage.gaussian_filter(random.normal(size=(40, 40)), 4)
    sides = np.where(is_second(np.arange(60)), -2, 2)[:, None, None]
    decibels = -12 + sides * slopes / slopes.std() + 10 * np.log10(random.gamma(5, 0.2, (60, 40, 40)))
    decibels[50:, 10:25, 10:25] -= 3
    result = changemap.series(decibels, dates, start="2020", band_names=["VH"])
    assert (result.change[12:23, 12:23] == 1).all()
    assert result.change[30:].mean() < 0.02
    assert any("auto-detected from the backscatter" in note for note in result.notes)


def test_a_flood_of_half_the_scene_is_not_taken_for_another_orbit():
    dates, _ = forest(60, 24)
    decibels = -12 + 10 * np.log10(np.random.default_rng(0).gamma(5, 0.2, (60, 30, 30)))
    decibels[50:] += np.where(np.arange(30) < 15, -8, 1)
    assert changemap.series(decibels, dates, start="2020", band_names=["VH"]).change[:, :14].all()


def test_later_images_alter_no_break_that_was_confirmed():
    dates, images = forest(70, 28, 12)
    random = np.random.default_rng(1)
    has_begun = np.arange(70)[:, None, None] >= random.integers(30, 110, (12, 12))
    images += (has_begun * random.random((12, 12)) / 5)[:, None] * (SOIL - FOREST)
    cut = random.integers(50, 65)
    early, late = (run_series(dates[:count], images[:count]) for count in (cut, 70))
    assert early.change.sum() > 10
    assert (early.date == np.where(late.confirmed < number(dates[cut]), late.date, 0)).all()
