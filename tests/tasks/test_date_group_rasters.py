"""A raster or an array of date groups, as the method receives it."""

import shutil
from dataclasses import dataclass

import numpy as np
import pytest
from codes import codes, raises
from executors import Pickling
from files import TRANSFORM, box, fresh, read, translated, vector, warped, write
from osgeo import gdal
from scenes import noisy, textured

from changemap import PcaKMeans, detect, detect_files
from changemap.core.base.runner import Runner
from changemap.core.base.windows import Window, tile_windows
from changemap.core.metadata.requirements import Requirements
from changemap.core.methods.method import MagnitudeModel, Method, Prediction
from changemap.core.preprocess import sampling
from changemap.rasters.pair import PairInputs, open_pair
from changemap.rasters.reading.source import Source
from changemap.rasters.selection import PixelSelection

B = textured((48, 60), bands=1)
A = noisy(B)
BEFORE, AFTER = write(B), write(A)
ROWS, COLUMNS = np.indices(B.shape[1:])
LOWER, RIGHT = ROWS >= 24, COLUMNS >= 30
GROUPS = 1 + 2 * LOWER + RIGHT
DAYS = (20240700 + GROUPS).astype("i4")  # Float32 would round these.


class ScoresGroups(MagnitudeModel):
    def predict(self, tile):
        return Prediction(tile.date_groups > 1, tile.date_groups)


@dataclass(frozen=True)
class ShowsGroups(Method):
    def requirements(self):
        return Requirements(uses_date_groups=True)

    def fit(self, sample):
        return ScoresGroups(1.0)


def received(date_groups, before=BEFORE, **options):
    """Return the groups that the model was given for the mapped pixels, and the summary."""
    score = fresh()
    summary = detect_files(before, AFTER, fresh(), ShowsGroups(), date_groups=date_groups, score=score, **options)
    return read(score), summary


def with_pixel_size(size):
    return (TRANSFORM[0], size, 0, TRANSFORM[3], 0, -size)


FORMS = {
    "scene numbers from 0": lambda: write((GROUPS - 1).astype("u1")),
    "negative floats": lambda: write((GROUPS - 3).astype("f4")),
    "seconds": lambda: write(1.7e9 + GROUPS),
    "a band for each date": lambda: write(np.array([LOWER, RIGHT], "i2") + 200),
    "a variable for each date": lambda: translated(write([LOWER, RIGHT]), "dates.nc", format="netCDF"),
    "coarser": lambda: write(DAYS[::6, ::6], transform=with_pixel_size(60)),
    "finer": lambda: write(DAYS.repeat(2, 0).repeat(2, 1), transform=with_pixel_size(5)),
    "no georeferencing": lambda: write(DAYS, transform=None),
    "another CRS": lambda: warped(write(np.pad(DAYS, (0, 3), "edge")), dstSRS="EPSG:3035", xRes=3, yRes=3, dstNodata=0),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_whole_numbers_on_any_grid_give_the_same_groups(form):
    groups, summary = received(FORMS[form]())
    assert (groups == GROUPS).all()
    assert not [code for code in codes(summary.warnings) if "date-groups" in code]


@pytest.mark.parametrize("size", [10, 5], ids=["aligned", "resampled"])
def test_nodata_and_uncovered_ground_are_one_more_group_and_are_mapped(size):
    days = np.where(ROWS < 6, -1, DAYS)[:, :45].repeat(10 // size, 0).repeat(10 // size, 1)
    groups, _ = received(write(days, transform=with_pixel_size(size), nodata=-1))
    assert (groups == np.where((ROWS < 6) | (COLUMNS >= 45), 0, GROUPS)).all()


@pytest.mark.parametrize("form", ["seconds", "another CRS"])
def test_every_tile_of_a_large_scene_numbers_the_groups_alike(form, monkeypatch):
    monkeypatch.setattr(sampling, "_MAX_PIXELS", 1000)  # The raster is then copied, as for a large scene.
    masked = (ROWS < 12) & (COLUMNS < 12)
    selection = PixelSelection([Source(str(write(masked)))])
    pair = PairInputs(Source(str(BEFORE)), Source(str(AFTER)), selection, date_groups=Source(str(FORMS[form]())))
    with open_pair(pair, Runner()) as scene:
        for window in [Window.whole(scene.shape), *tile_windows(scene.shape, 12)]:
            tile = scene.read(window)
            assert tile.date_groups.dtype == np.int16
            assert (tile.date_groups == GROUPS[window.slices])[tile.valid].all()


def test_groups_reach_other_computers_and_fit_an_area():
    with Pickling(2) as executor:
        groups, _ = received(FORMS["another CRS"](), executor=executor, area=vector((box(20, 25, 40, 50), "")))
    assert executor.jobs
    assert (groups == GROUPS[20:40, 25:50]).all()


def test_groups_in_the_folder_of_an_image_are_not_one_of_its_bands():
    folder = fresh().parent
    shutil.copy(BEFORE, folder)
    groups, _ = received(shutil.copy(write(DAYS, "sources.tif"), folder), before=folder)
    assert (groups == GROUPS).all()


def test_the_raster_is_logged_recorded_and_never_overwritten():
    path, output = write(DAYS, "days.tif"), fresh()
    summary = detect_files(BEFORE, AFTER, output, date_groups=path)
    assert any("'days.tif': 4" in note for note in summary.notes)
    assert gdal.Open(str(output)).GetMetadataItem("CHANGEMAP_DATE_GROUPS") == str(path)
    with raises("output-is-input", "days.tif"):
        detect_files(BEFORE, AFTER, path, date_groups=path)


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        (DAYS, {"epsg": 32634}, ["date-groups-outside-images"]),
        (DAYS[:9], {"transform": None}, ["missing-georeferencing"]),
        (GROUPS + 0.25, {}, ["fractional-date-groups", "1.25"]),
        (np.array([ROWS, COLUMNS], "u1"), {}, ["too-many-date-groups", "1000"]),
    ],
)
def test_what_cannot_be_date_groups_is_refused(values, options, expected):
    with raises(*expected, "wrong.tif"):
        received(write(values, "wrong.tif", **options))


@pytest.mark.parametrize(
    ("values", "code"), [(np.full(GROUPS.shape, np.nan), "empty-date-groups"), (B.astype("u1"), "many-date-groups")]
)
def test_an_empty_raster_and_an_image_of_few_values_are_warned_of(values, code):
    assert code in codes(received(write(values))[1].warnings)


@pytest.mark.parametrize(
    "array",
    [
        np.ma.masked_where(ROWS < 6, DAYS),
        [np.where(ROWS < 6, np.nan, LOWER), RIGHT],
        np.where(ROWS < 6, np.datetime64("NaT"), np.datetime64("2024-07-01") + GROUPS),
    ],
    ids=["masked", "two bands", "datetime64"],
)
def test_arrays_give_the_same_groups_as_files(array):
    assert (detect(B, A, ShowsGroups(), date_groups=array).score == np.where(ROWS < 6, 0, GROUPS)).all()


@pytest.mark.parametrize(
    ("array", "code"),
    [
        (GROUPS.T, "date-groups-shape-mismatch"),
        ("groups.tif", "date-groups-shape-mismatch"),
        (GROUPS.astype(str), "unsupported-data-type"),
        (B, "fractional-date-groups"),
    ],
)
def test_bad_arrays_are_explained(array, code):
    with raises(code, "date_groups"):
        detect(B, A, date_groups=array)


def test_a_method_that_would_ignore_the_groups_refuses_them():
    with raises("unsupported-date-groups", "PcaKMeans"):
        detect(B, A, PcaKMeans(), date_groups=GROUPS)
    with raises("unsupported-date-groups", "PcaKMeans"):
        detect_files(BEFORE, AFTER, fresh(), PcaKMeans(), date_groups=write(DAYS))
