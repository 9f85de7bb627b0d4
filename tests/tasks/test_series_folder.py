"""A folder of fetched dates: what it holds, and how later runs add to it."""

import json
from pathlib import Path

import numpy as np
import pytest
from codes import codes, raises
from files import box, fresh, read
from osgeo import gdal
from places import COLUMNS, LEFT, POLYGONS, ROWS, LoopbackClient, day, radar_scene, scene
from stac_stand_in import serve

from changemap.core.base.messages import CancelledError
from changemap.core.base.runner import Feedback, Runner
from changemap.rasters.reading.gdal_calls import gdal_environment
from changemap.rasters.stac.area import LonLatPolygons
from changemap.rasters.stac.catalogue import Catalogue
from changemap.rasters.stac.missions import LANDSAT_L2, SENTINEL_1_RTC
from changemap.tasks.fetching.events import DateRange
from changemap.tasks.fetching.series_folder import SeriesFetchTask
from changemap.tasks.fetching.series_index import INDEX_NAME


def fetch(folder, *stand_ins, source=None, polygons=POLYGONS, runner=None):
    catalogues = [Catalogue(stand_in.url, LoopbackClient()) for stand_in in stand_ins]
    runner = runner or Runner()
    with runner.running(), gdal_environment():
        return SeriesFetchTask(polygons, DateRange(day(0), day(40)), source, catalogues).run(str(folder), runner)


def read_index(folder):
    return json.loads((folder / INDEX_NAME).read_text()) if (folder / INDEX_NAME).exists() else {}


def dates_asked_for(stand_in):
    return {request["url"][5:9] for request in stand_in.configure() if request["kind"] == "asset"}


def test_each_clear_date_becomes_a_masked_file_and_later_runs_fetch_only_what_is_missing():
    folder, first = fresh("new folder"), scene(0, cloud=COLUMNS < 16)
    with serve([first, scene(5, cloud=True), scene(10), scene(15), scene(41)], is_planetary=True) as stand_in:
        stand_in.configure(missing="0725_3/blue")
        assert fetch(folder, stand_in, runner=(runner := Runner())) == (2, 2)
        assert codes(runner.warnings) == ["download-failed"]
        names = ["2024-07-10_sentinel-2.tif", "2024-07-20_sentinel-2.tif", INDEX_NAME]
        assert sorted(path.name for path in folder.iterdir()) == names
        dataset = gdal.Open(str(folder / names[0]))
        nir = dataset.GetRasterBand(4)
        assert nir.GetDescription() == "nir"
        assert (nir.ReadAsArray()[:, :16] == nir.GetNoDataValue()).all()
        assert nir.ReadAsArray()[~LEFT] * nir.GetScale() == pytest.approx(first.bands["nir"][~LEFT], abs=1e-4)

        (folder / names[1]).unlink()
        stand_in.publish([scene(20)])
        stand_in.configure(missing="^$")
        assert fetch(folder, stand_in) == (4, 3)
        assert dates_asked_for(stand_in) == {"0720", "0725", "0730"}
        assert fetch(folder, stand_in) == (4, 0)
        assert dates_asked_for(stand_in) == set()


def test_a_date_is_completed_when_its_other_tile_appears():
    folder = fresh("series")
    with serve([scene(0, swath=ROWS < 40)], is_planetary=True) as stand_in:
        stand_in.items[0]["geometry"] = box(0, 0, 40, 64)
        stand_in.publish([])
        fetch(folder, stand_in)
        stand_in.publish([scene(0, swath=ROWS >= 30)])
        assert fetch(folder, stand_in) == (1, 1)
    assert read(folder / "2024-07-10_sentinel-2.tif").min() > 0


def test_a_cancel_keeps_the_complete_dates_and_nothing_else():
    folder = fresh("series")

    class CancellingFeedback(Feedback):
        def cancelled(self):
            return bool(read_index(folder).get("dates"))

    with serve([scene(0), scene(5)], is_planetary=True, stalled="0715_1/red") as stand_in:
        with pytest.raises(CancelledError, match="kept"):
            fetch(folder, stand_in, runner=Runner(CancellingFeedback()))
        assert sorted(path.name for path in folder.iterdir()) == ["2024-07-10_sentinel-2.tif", INDEX_NAME]
        stand_in.configure(stalled="^$")
        assert fetch(folder, stand_in) == (2, 1)


def test_the_index_is_never_away_so_that_a_killed_run_can_be_resumed(monkeypatch):
    folder, moved, replace = fresh("series"), [], Path.replace
    monkeypatch.setattr(Path, "replace", lambda source, target: moved.append(source) or replace(source, target))
    with serve([scene(0)], is_planetary=True) as stand_in:
        fetch(folder, stand_in)
    assert moved
    assert folder / INDEX_NAME not in moved


def test_radar_stays_on_the_orbit_of_the_first_run():
    folder = fresh("series")
    with serve([radar_scene(0), radar_scene(3, orbit=73), radar_scene(12)], is_planetary=True) as stand_in:
        assert fetch(folder, stand_in, source=SENTINEL_1_RTC) == (2, 2)
        stand_in.publish(radar_scene(days, orbit=73) for days in (15, 27, 39))
        assert fetch(folder, stand_in) == (2, 0)
    assert np.array_equal(read(folder / "2024-07-10_sentinel-1.tif")[0], radar_scene(0).bands["vv"].astype("f4"))


def test_the_next_catalogue_supplies_a_date_that_failed_or_whose_offset_is_unclear():
    scenes = [scene(0, keeps_offset=False), scene(5, keeps_offset=False), scene(10)]
    with serve(scenes, missing="0715") as first, serve(map(scene, (0, 5, 10)), is_planetary=True) as second:
        assert fetch(fresh("series"), first, second) == (3, 3)
        assert dates_asked_for(second) == {"0715", "0720"}


def test_a_folder_of_another_series_or_with_a_bad_index_is_left_alone():
    folder = fresh("series")
    with serve([scene(0)], is_planetary=True) as stand_in:
        fetch(folder, stand_in)
    document = read_index(folder)
    for options in {"source": LANDSAT_L2}, {"polygons": LonLatPolygons.from_geojson(box(0, 0, 64, 40))}:
        with raises("folder-of-another-series"):
            fetch(folder, **options)
    for text, code in (json.dumps({**document, "format": 2}), "newer-format"), ("{", "index-damaged"):
        (folder / INDEX_NAME).write_text(text)
        with raises(code):
            fetch(folder)
    (folder / INDEX_NAME).unlink()
    with raises("index-missing"):
        fetch(folder)


@pytest.mark.parametrize(("scenes", "code"), [([], "no-scenes"), ([scene(0, cloud=True)], "only-cloud")])
def test_no_folder_is_made_without_a_date(scenes, code):
    folder = fresh("series")
    with serve(scenes) as stand_in, raises(code):
        fetch(folder, stand_in)
    assert not folder.exists()
