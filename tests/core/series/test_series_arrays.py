"""Tests what `series` maps as change, and what it does not, on arrays."""

import datetime

import numpy as np
import pytest
from codes import codes, raises
from dated import BANDS, CHAR, CLOUD, FOREST, PATCH, ROOFS, SNOW, SOIL, WATER, forest, number, plant

import changemap
from changemap.core.legends import date_legend
from changemap.core.series.period import MonitoringPeriod

EVERYWHERE = np.s_[:, :]


def run_series(dates, images, **options):
    """Run `series` with the bands and the scaling stated, which is quicker than detecting them."""
    defaults = {"start": "2020", "band_names": BANDS, "scaling": (1, 0), "guess": False}
    return changemap.series(images, dates, **{**defaults, **options})


def rows(index):
    return np.s_[2 * index : 2 * index + 2, :6]


@pytest.fixture(scope="module")
def events():
    """Plant each event in two rows of pixels, and return the dates, the images and the result."""
    dates, images = forest(140, side=20)
    plant(images, SOIL, np.s_[60:], rows(0))
    plant(images, CHAR, np.s_[61:], rows(1), 0.7)
    plant(images, WATER, np.s_[62:65], rows(2))
    plant(images, ROOFS, np.s_[63:], rows(3))
    plant(images, SOIL, np.s_[:64], rows(4))  # It grows back.
    plant(images, SOIL, np.s_[55:100], rows(5))  # It is cleared, and later flooded for good.
    plant(images, WATER, np.s_[100:], rows(5))
    plant(images, SOIL, np.s_[38:], rows(6))  # In the baseline
    plant(images, CLOUD, np.s_[70:73], rows(7), 0.5)
    plant(images, 0.4 * FOREST, np.s_[80:83], rows(7))  # Shadow
    plant(images, SNOW, np.s_[90:98], rows(7))
    plant(images, SOIL, np.s_[110:111], rows(7))
    images[:, :, 16] = np.nan  # Never observed
    images[3:50, :, 17] = np.nan  # Too seldom in the baseline
    images[48:, :, 18] = np.nan  # Not in the monitoring period
    images[55:90, :, 19] = np.nan  # A long gap
    return dates, images, run_series(dates, images)


def test_each_event_is_dated_to_its_first_observation_and_nothing_else_is_marked(events):
    dates, _, result = events
    expected = np.zeros((20, 20), int)
    for index, position in enumerate((60, 61, 62, 63, 64, 55)):
        expected[rows(index)] = number(dates[position])
    expected[16:19] = -1
    assert (result.date == expected).all()
    assert (result.change == np.select([expected < 0, expected > 0], [255, 1])).all()
    assert not result.warnings


def test_confirmation_magnitude_and_the_count_of_breaks(events):
    dates, _, result = events
    assert (result.confirmed[rows(0)] == number(dates[61])).all()
    assert (result.confirmed[rows(3)] >= result.date[rows(3)]).all()
    assert (result.breaks[rows(0)] == 1).all()
    assert (result.breaks[rows(5)] == 2).all()
    assert result.size[rows(0)].min() > result.size[rows(1)].max() > result.size[:16, 6:].max() == 0
    assert np.isnan(result.size[16]).all()


def test_pixels_that_cannot_be_analysed_are_counted(events):
    assert any("20 pixels with no clear observation, and 40 with fewer" in note for note in events[2].notes)


def test_loss_of_vegetation_leaves_out_regrowth(events):
    dates, images, result = events
    losses = result.date.copy()
    losses[rows(4)] = 0
    assert (run_series(dates, images, loss_only=True).date == losses).all()


def test_a_later_break_is_dated_when_the_period_follows_the_first(events):
    dates, images, _ = events
    result = run_series(dates, images, start=dates[85], end=dates[100])  # Later images confirm it.
    assert (result.date[rows(5)] == number(dates[100])).all()
    assert (result.change == 1).sum() == 12


def test_the_order_of_dates_and_the_threads_alter_nothing(events):
    dates, images, result = events
    order = np.random.default_rng(0).permutation(len(dates))
    assert (
        run_series([str(dates[position]) for position in order], images[order], threads=1).date == result.date
    ).all()


def test_an_anomalous_year_of_the_whole_scene_is_no_change_unless_the_user_says_so():
    dates, images = forest()
    plant(images, SOIL, np.s_[60:76], EVERYWHERE, 0.3)
    plant(images, CHAR, np.s_[66:])
    result = run_series(dates, images)
    assert (result.date[PATCH] == number(dates[66])).all()
    assert result.change.sum() == 48
    assert result.warnings[0].code == "scene-wide-anomaly"
    assert "SCENE_WIDE" in result.warnings[0]
    assert (run_series(dates, images, scene_wide=False).date == number(dates[60])).all()


@pytest.mark.parametrize("columns", [11, 15, 16])
def test_change_of_most_or_all_of_the_scene_is_mapped_with_a_warning(columns):
    dates, images = forest()
    plant(images, SOIL, np.s_[60:], np.s_[:, :columns], 0.6)
    result = run_series(dates, images)
    assert (result.date[:, :columns] == number(dates[60])).all()
    assert not result.change[:, columns:].any()
    assert result.warnings[-1].code == "sudden-widespread-change"


def test_recent_change_of_most_of_the_scene_is_not_taken_for_a_scene_wide_anomaly():
    dates, images = forest()
    plant(images, SOIL, np.s_[86:], np.s_[:, :11], 0.6)
    assert (run_series(dates, images).change == (np.arange(16) < 11)).all()


def test_a_recalibration_is_no_change_and_quite_another_scale_is_refused():
    dates, images = forest()
    later = (np.arange(96) >= 60)[:, None, None, None]
    result = run_series(dates, images[:, :4] * (1 + 0.15 * later) + 0.05 * later, band_names=(), scaling=None)
    assert not result.change.any()
    assert result.warnings[0].code == "scene-wide-anomaly"
    with raises("incompatible-scales"):
        run_series(dates, images[:, :4] * np.where(later, 10_000, 1), band_names=(), scaling=None)


def test_sensitivity_finds_weaker_change():
    dates, images = forest()
    plant(images, SOIL, np.s_[60:], fraction=np.linspace(0.01, 0.12, 8))
    counts = [run_series(dates, images, sensitivity=value).change[PATCH].sum() for value in (10, 50, 70)]
    assert counts[0] < counts[1] < counts[2]


def test_many_unmasked_clouds_in_an_index_ask_for_longer_runs():
    dates, images = forest(140)
    plant(images, SOIL, np.s_[80:])
    index = (images[:, 3] - images[:, 2]) / (images[:, 3] + images[:, 2])
    index[np.random.default_rng(0).random(index.shape) < 0.12] = 0.02
    change = run_series(dates, index, band_names=(), scaling=None, guess=True).change
    assert change[PATCH].all()
    assert change.sum() < 48 + 15  # With runs of two, most pixels would be marked.


@pytest.mark.parametrize("scale", [lambda power: power, np.sqrt, lambda power: 10 * np.log10(power)])
def test_radar_is_recognised_and_smoothed_on_any_scale(scale):
    dates, _ = forest(50, 40)
    power = 0.1 * np.random.default_rng(0).gamma(5, 1 / 5, (50, 48, 48))
    power[35:, 10:30, 10:30] /= 2
    result = changemap.series(scale(power), dates, start="2020", loss_only=True)
    assert (result.date[13:27, 13:27] == number(dates[35])).mean() > 0.9
    assert result.change[34:].mean() < 0.02


def test_with_no_period_the_first_years_are_the_baseline():
    dates, images = forest()
    plant(images, SOIL, np.s_[70:])
    result = run_series(dates, images, start=None)
    assert (result.date[PATCH] == number(dates[70])).all()
    assert f"Baseline period: {dates[0]} to {dates[47]}, 48 dates" in result.notes[0]


def test_a_single_pixel_and_images_without_noise_work():
    dates, images = forest(side=1)
    plant(images, SOIL, np.s_[70:], EVERYWHERE)
    assert run_series(dates, images).date == number(dates[70])
    assert not run_series(dates, np.ones((96, 6, 8, 8)) * FOREST).change.any()


@pytest.mark.parametrize(
    ("options", "code", "facts"),
    [
        ({"start": "2017-03"}, "too-few-baseline-dates", ["2 date", "FROM"]),
        ({"start": "2030"}, "too-few-period-dates", ["2030-01-01", " 0 "]),
        ({"end": "2019"}, "reversed-period", []),
        ({"start": "31.01.2020"}, "invalid-date", ["start"]),
        ({"sensitivity": 101}, "invalid-number", ["0 to 100"]),
        ({"band_names": ["nir"]}, "wrong-band-name-count", ["6"]),
        ({"band_names": "uvwxyz", "loss_only": True}, "no-vegetation-bands", []),
        ({"scaling": (100, 0)}, "too-few-observations", ["scaling"]),
    ],
)
def test_what_cannot_work_is_refused(options, code, facts):
    with raises(code, *facts):
        run_series(*forest(side=4), **options)


def test_a_short_baseline_warns():
    assert codes(run_series(*forest(20, side=4), start="2017-08").warnings)[0] == "short-baseline"


def test_dates_are_coloured_by_month_or_by_year():
    first = datetime.date(2020, 11, 5)
    months, years = (date_legend(MonitoringPeriod(first, datetime.date(year, 1, 9))) for year in (2021, 2023))
    assert [entry.name for entry in months] == ["Unchanged", "2020-11", "2020-12", "2021-01"]
    assert [entry.last_date for entry in months] == [0, 20201131, 20201231, 20210131]
    assert [entry.key for entry in years] == ["unchanged", "y2020", "y2021", "y2022", "y2023"]
    assert len({entry.colour for entry in years}) == 5
