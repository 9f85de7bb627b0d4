"""Tests that alerts do not depend on how the images arrive, and that nothing harms the state."""

import datetime
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import zipfile
from contextlib import closing

import numpy as np
import pytest
from codes import codes, raises
from dated import BANDS, CHAR, CLOUD, PATCH, SOIL, expected_dates, forest, number, plant, small_series, stored
from dated_files import put, saved_by_date
from files import ROOT, TRANSFORM, fresh, read, translated
from monitored import START, contents, monitor
from scipy import ndimage

import changemap
from changemap.core.base.messages import CancelledError
from changemap.core.base.runner import Feedback
from changemap.core.series import series_fit
from changemap.rasters.selection import PixelSelection
from changemap.tasks.monitoring import run
from changemap.tasks.monitoring.state_folder import STATE_NAME, StateFolder

DATES, IMAGES = small_series()
IMAGES[:, :, 15, 15] = np.nan
IMAGES[16:, :, 15, 14] = np.nan
EXPECTED = expected_dates(DATES)
EXPECTED[15, 14:] = -1
FILES = sorted(saved_by_date(DATES, IMAGES).iterdir())


@pytest.fixture(scope="module")
def template():
    """A state that has seen the first changed image."""
    state = fresh("state")
    return state, monitor(state, FILES[:20], START)


@pytest.fixture
def state(template):
    return shutil.copytree(template[0], fresh("state"))


def assert_can_go_on(state):
    outcome = monitor(state, FILES[20:21])
    assert (outcome.dates == EXPECTED).all()
    assert (outcome.codes[PATCH] == 2).all()
    assert len(contents(state)) == 2


def test_an_alert_is_provisional_then_new_then_kept(template, state):
    first = template[1]
    assert (first.codes == np.select([EXPECTED > 0, EXPECTED < 0], [3, 255])).all()
    assert (first.dates == np.minimum(EXPECTED, 0)).all()
    assert_can_go_on(state)
    before = contents(state)
    again = monitor(state, FILES[:21], START)
    assert (again.codes[PATCH] == 1).all()
    assert not again.warnings
    assert contents(state) == before
    assert (monitor(state, FILES).dates == EXPECTED).all()


def test_a_first_run_needs_only_a_baseline_and_a_cloud_raises_no_alert():
    state = fresh("state")
    assert np.count_nonzero(monitor(state, FILES[:16], START).codes) == 1  # The pixel without a baseline
    cloudy = IMAGES[16:17].copy()
    plant(cloudy, CLOUD, 0, fraction=0.5)
    assert not monitor(state, saved_by_date(DATES[16:17], cloudy).iterdir()).codes[:15].any()


def test_the_shortest_baseline_is_enough_and_ground_that_goes_unseen_is_warned_of():
    images = IMAGES[:19].copy()
    images[8:, :, :8] = np.nan
    outcome = monitor(fresh("state"), [saved_by_date(DATES[:19], images)], DATES[6])
    assert codes(outcome.warnings) == ["short-baseline", "not-seen-lately"]
    assert not outcome.codes[:15].any()


def noisy_series():
    """Changes of every size, a shift, a passing event, and then a fire that fills the scene."""
    dates, images = forest(34, 40, 32)
    random = np.random.default_rng(1)
    images += 0.04 * random.random((32, 32), "f4")
    plant(images, SOIL, np.s_[21:], np.s_[:8, :], random.random((8, 32)) / 3)
    plant(images, SOIL, np.s_[19:22], np.s_[10:12, :])
    plant(images, CHAR, np.s_[27:], np.s_[:, :])
    images[24:] = ndimage.shift(images[24:], (0, 0, 0.6, 0), order=1, mode="nearest")
    images[:, 0][random.random((34, 32, 32)) < 0.1] = np.nan
    return saved_by_date(dates, images)


def two_orbits():
    """The second joins in the monitoring period on the days of the first, which then ends before the clearing."""
    folder, random = fresh("images"), np.random.default_rng(0)
    slopes = 25 * ndimage.gaussian_filter(random.normal(size=(32, 32)), 4)
    for position, date in enumerate(forest(28, 50)[0]):
        for name, side, is_flying in ("ASC", 1, position < 21), ("DESC", -1, position > 16):
            image = -12 + side * slopes + 10 * np.log10(random.gamma(5, 0.2, (32, 32)))
            image[8:20, 8:20] -= 4 * (position > 24)
            if is_flying:
                put(folder, f"{date}_{name}.tif", image.astype("f4"), ["VH"])
    return folder


@pytest.mark.parametrize("make_folder", [noisy_series, two_orbits])
def test_feeding_in_steps_gives_the_dates_of_series(make_folder, monkeypatch):
    files, state, path = sorted(make_folder().iterdir()), fresh("state"), fresh()
    changemap.series_files(files, fresh(), date=path, start=START)
    monkeypatch.setattr(series_fit, "_VALUES_PER_JOB", 2**14)  # So the sample is read in other parts in each run
    monkeypatch.setattr(run, "count_images_per_tile", lambda *_: 3)
    outcome = monitor(state, files[:22], START, tile_size=16)
    for step in files[22:25], files[25:30], files[30:31], files[31:]:
        before, outcome = outcome, monitor(state, step)
        assert (outcome.dates == before.dates)[before.dates > 0].all()
        assert ((outcome.codes == 1) == (before.dates > 0)).all()
    assert (outcome.dates == read(path)).all()
    assert (outcome.dates[12:18, 10:18] > 0).all()
    assert make_folder is noisy_series or not outcome.dates[24:].any()


def test_a_second_tile_of_the_last_day_counts_once_and_a_late_image_is_named():
    state, folder = fresh("state"), fresh("tiles")
    monitor(state, [*FILES[:17], *FILES[18:20]], START)
    for name, unseen in ("north", np.s_[:, 8:]), ("south", np.s_[:, :6]):
        image = IMAGES[20].copy()
        image[unseen] = np.nan
        put(folder / name, FILES[20].name, stored(image))
        outcome = monitor(state, [folder, FILES[17], put(fresh(), f"{DATES[18]}_south.tif", stored(IMAGES[18]))])
    assert outcome.codes[4:10, 5].tolist() == [1, 1, 1, 1, 2, 2]
    assert codes(outcome.warnings) == ["late-images"]
    assert f"{DATES[17]}, {DATES[18]}" in outcome.warnings[0]
    assert codes(monitor(state, [fresh().parent]).warnings) == ["no-images-in-folder"]


def test_a_single_new_image_is_read_as_those_of_the_baseline_were():
    """Alone, it would not show its bands' order, its mask's meaning, or whether its month comes first."""
    folder, state = fresh("images"), fresh("state")
    cloudy = IMAGES[:20].copy()
    for position, (date, image) in enumerate(zip(DATES, cloudy)):
        is_clear = np.ones((16, 16), "u1")
        is_clear[: 16 if position == 19 else 3] = position == 19
        image[:, is_clear == 0] += 0.4
        put(folder, f"{date:%m-%d-%Y}.tif", stored(image), (), nodata=-9999)
        put(folder, f"{date:%m-%d-%Y}_mask.tif", is_clear, [""], nodata=None)
    newest = [path for path in folder.iterdir() if path.name.startswith(f"{DATES[19]:%m-%d-%Y}")]
    assert DATES[19].day <= 12
    monitor(state, set(folder.iterdir()) - set(newest), START)
    assert not monitor(state, newest).warnings
    assert (monitor(state, FILES[20:]).dates[PATCH] == number(DATES[19])).all()


def test_the_first_runs_settings_and_area_hold_and_others_are_refused():
    state, extent = fresh("state"), (TRANSFORM[0] + 20, TRANSFORM[3] - 120, TRANSFORM[0] + 150, TRANSFORM[3] - 30)
    monitor(state, FILES[:18], START, selection=PixelSelection(extent=extent), loss_only=True)
    assert (monitor(state, FILES[18:21]).dates == EXPECTED[3:12, 2:15]).all()
    assert monitor(state, FILES[:1], START, selection=PixelSelection(extent=extent), loss_only=True).codes.any()
    with raises("settings-differ-from-state", "FROM, SENSITIVITY"):
        monitor(state, FILES[21:], DATES[3], sensitivity=70)


def truncated():
    path = translated(FILES[21], FILES[21].name)
    path.write_bytes(path.read_bytes()[:-1000])
    return path


@pytest.mark.parametrize(
    ("make_file", "code"),
    [
        (truncated, "damaged-raster"),
        (lambda: translated(FILES[21], FILES[21].name, width=8, height=8), "image-too-coarse"),
        (
            lambda: put(fresh(), FILES[21].name, stored(IMAGES[21]), transform=(0, 10, 0, 0, 0, -10)),
            "image-of-another-place",
        ),
        (lambda: put(fresh(), FILES[21].name, stored(IMAGES[21, :3]), BANDS[:3]), "image-lacks-band"),
        (lambda: put(fresh(), FILES[21].name, IMAGES[21, :2], ("VV", "VH")), "image-lacks-band"),
        (lambda: put(fresh(), FILES[21].name, stored(IMAGES[21], 255, dtype="u1"), nodata=None), "incompatible-scales"),
        (
            lambda: put(fresh(), f"{datetime.date.today() + datetime.timedelta(30)}.tif", stored(IMAGES[21])),
            "image-from-future",
        ),
    ],
)
def test_a_bad_image_is_refused_by_name_and_leaves_the_state(state, make_file, code):
    before, path = contents(state), make_file()
    with raises(code, path.name):
        monitor(state, [FILES[20], path])
    assert contents(state) == before


def test_a_first_run_needs_a_baseline_of_real_observations_that_has_ended():
    with raises("no-baseline", "FROM"):
        monitor(fresh("state"), FILES)
    with raises("baseline-not-ended"):
        monitor(fresh("state"), FILES, datetime.date.today() + datetime.timedelta(9))
    dates, images = forest(40, 18, 8)
    images[1:-1:2] = (images[:-2:2] + images[2::2]) / 2
    with raises("interpolated-series"):
        monitor(fresh("state"), [saved_by_date(dates, images)], START)


class AtStep(Feedback):
    def __init__(self, action):
        self.action, self.is_cancelled = action, False

    def step(self, text):
        if text == "Writing the alerts":
            self.is_cancelled = self.action()

    def cancelled(self):
        return self.is_cancelled


def test_a_cancel_a_full_disk_or_an_output_that_fails_last_leaves_the_state(state):
    before, alerts = contents(state), fresh()
    with pytest.raises(CancelledError):
        monitor(state, FILES[20:], feedback=AtStep(lambda: True))
    with raises("output-not-writable"):
        monitor(state, FILES[20:], feedback=AtStep(alerts.mkdir), alerts=alerts)
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before[STATE_NAME]) // 2, usual[1]))
    try:
        with raises("output-not-writable", "free space"):
            monitor(state, FILES[20:21])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert contents(state) == before
    assert_can_go_on(state)


def test_a_second_run_at_the_same_time_is_refused_and_a_kill_frees_the_state(state):
    with closing(StateFolder(str(state))), raises("state-in-use"):
        monitor(state, FILES[20:])
    script = (
        "import conftest, os, sys, monitored\n"
        "class Killer(monitored.Feedback):\n"
        "    step = lambda _, text: text == 'Writing the alerts' and os.kill(os.getpid(), 9)\n"
        "monitored.monitor(sys.argv[1], sys.argv[2:], feedback=Killer())"
    )
    environment = {**os.environ, "TMPDIR": str(fresh().parent)}
    killed = subprocess.run(
        [sys.executable, "-c", script, state, FILES[20]], cwd=ROOT / "tests", env=environment, check=False
    )
    assert killed.returncode == -signal.SIGKILL
    assert len(contents(state)) == 3  # With its draft
    assert_can_go_on(state)


def test_a_damaged_or_newer_state_is_refused(state):
    path = state / STATE_NAME
    whole = path.read_bytes()
    for damaged in whole[:-100], whole[:5000] + bytes(50) + whole[5050:]:
        path.write_bytes(damaged)
        with raises("state-damaged", STATE_NAME):
            monitor(state, FILES[20:21])
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("state.json", json.dumps({"format": 99}))
    with raises("newer-format"):
        monitor(state, FILES[20:21])


def test_a_state_of_format_1_goes_on():
    """It was made from the first 20 of these images, and holds provisional alerts."""
    dates, images = small_series(side=6)
    index = (images[:, 3:4] - images[:, 2:3]) / (images[:, 3:4] + images[:, 2:3])
    state = shutil.copytree(ROOT / "tests" / "tasks" / "state_1", fresh("state"))
    outcome = monitor(state, [saved_by_date(dates, index, names=["ndvi"])])
    assert (outcome.dates == expected_dates(dates, 6)).all()
    assert not outcome.warnings


def test_the_state_holds_no_path_and_does_not_grow_with_the_dates():
    dates, images = forest(40, 30, 12)
    files, state = sorted(saved_by_date(dates, images).iterdir()), fresh("state")
    monitor(state, files[:26], START)
    size = (state / STATE_NAME).stat().st_size
    monitor(state, files[26:])
    assert (state / STATE_NAME).stat().st_size < 1.02 * size
    assert os.fsencode(files[0].parent) not in contents(state)[STATE_NAME]
