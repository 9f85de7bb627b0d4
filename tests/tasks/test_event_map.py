"""Which scenes make the composites of an event, and what happens when some cannot be had."""

import datetime
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from codes import codes, raises
from files import fresh, read
from osgeo import gdal
from places import COLUMNS, CORNER, LEFT, PATCH, POLYGONS, ROWS, LoopbackClient, day, radar_scene, scene
from scenes import kappa
from stac_server import TOKEN_MARK
from stac_stand_in import COLLECTION_1, LANDSAT, serve

from changemap.core.base.runner import Runner
from changemap.rasters.reading import remote
from changemap.rasters.reading.gdal_calls import gdal_environment
from changemap.rasters.stac import catalogue
from changemap.rasters.stac.area import LonLatPolygons
from changemap.rasters.stac.missions import SENTINEL_1_RTC
from changemap.tasks.fetching.event_map import CompositePaths, EventMapTask
from changemap.tasks.fetching.events import EVENT_KINDS, Event
from changemap.tasks.map_writer import OutputPaths
from changemap.tasks.reports.provenance import Provenance

FIRE, FLOOD, LOSS, ANY = EVENT_KINDS


@pytest.fixture(autouse=True)
def _quick_retries(monkeypatch):
    for module in catalogue, remote:
        monkeypatch.setattr(module, "RETRY_DELAYS_SECONDS", (0,))


def map_from(*urls, kind=FIRE, start=0, end=0, polygons=POLYGONS):
    """Return the map, both composites and their days after START, within the area."""
    catalogues = [catalogue.Catalogue(url, LoopbackClient()) for url in urls]
    task = EventMapTask(Event(kind, day(start), day(end)), polygons, catalogues, kind.method())
    change, *paths = (str(fresh()) for _ in range(4))
    runner = Runner()
    with runner.running(), gdal_environment():
        result = task.run(OutputPaths(change), CompositePaths(*paths), Provenance(), runner)
    before, after, dates = (read(path)[:, 32:-32, 32:-32] for path in paths)
    days = [
        sorted((datetime.datetime.strptime(str(date), "%Y%m%d").date() - day(0)).days for date in set(side.flat) - {0})
        for side in dates
    ]
    log = "\n".join(map(str, runner.notes + runner.warnings))
    assert TOKEN_MARK not in log
    return SimpleNamespace(
        change=read(change), path=change, before=before, after=after, dates=dates, days=days, log=log,
        warnings=codes(runner.warnings), unobserved=result.unobserved_fraction,
    )  # fmt: skip


def map_scenes(scenes, is_planetary=True, server=None, **options):
    with serve(scenes, is_planetary, **server or {}) as stand_in:
        return map_from(stand_in.url, **options)


def test_a_fire_is_mapped_from_the_dates_outside_it_and_gaps_are_filled_from_the_same_side():
    corner = (ROWS < 12) & (COLUMNS < 12)
    scenes = [scene(-9, cloud=corner), scene(-2, cloud=True), scene(0), scene(3)]
    result = map_scenes([*scenes, scene(7, "burn", cloud=~LEFT), scene(12, "burn", cloud=ROWS < 0), scene(17)], end=5)
    assert result.days == [[-9], [12]]
    assert (result.change[corner] == 255).all()
    assert kappa(result.change[result.change != 255], PATCH[result.change != 255]) > 0.9
    assert result.unobserved == pytest.approx(np.mean(result.change == 255), abs=1e-3)
    for fact in "20240701_0", "20240722_5", "unobserved", "Contains modified Copernicus Sentinel data 2024":
        assert fact in result.log


def test_a_seam_between_dates_is_not_mapped():
    dry = scene(9, cloud=COLUMNS < 20)
    dry = replace(dry, bands={name: 1.4 * band for name, band in dry.bands.items()})
    result = map_scenes([scene(-4), scene(4, cloud=COLUMNS >= 44), dry], kind=ANY)
    assert result.days == [[-4], [4, 9]]
    assert not result.change.any()


@pytest.mark.parametrize(
    "changes",
    [
        {"collection": COLLECTION_1},
        {"keeps_offset": True},
        {"keeps_offset": False},
        {"keeps_offset": False, "properties": {"earthsearch:boa_offset_applied": False}},
    ],
    ids=["Collection 1", "kept", "removed", "removed but flagged as kept"],
)
def test_the_composites_hold_reflectance_whatever_became_of_the_offset(changes):
    later = scene(4, "burn", **changes)
    result = map_scenes([scene(-4, keeps_offset=False), later], is_planetary=False)
    assert abs(result.after / 1e4 - later.bands["nir"]).max(axis=(1, 2)).min() < 2e-4
    assert ("does not reliably state the offset" in result.log) == (
        changes.get("keeps_offset") or "properties" in changes
    )


def test_landsat_serves_before_sentinel_2_on_its_own_grid_and_without_tier_2():
    corner, tier_2 = (CORNER[0] - 645, CORNER[1] + 645), {"landsat:collection_category": "T2"}
    scenes = scene(-5016), scene(-4999, properties=tier_2), scene(-4984, "burn")
    result = map_scenes([replace(one, collection=LANDSAT, corner=corner) for one in scenes], start=-5000, end=-5000)
    assert result.days == [[-5016], [-4984]]
    west, size, *_ = gdal.Open(result.path).GetGeoTransform()
    assert (size, (west - corner[0]) % 30) == (30, 0)
    assert result.change.mean() > 0.9
    assert "U.S. Geological Survey" in result.log


def test_a_flood_takes_the_first_clear_look_and_no_gap_is_filled_once_it_has_receded():
    scenes = [scene(-4), scene(1, "flood", cloud=True), scene(3, "flood", cloud=COLUMNS > 40), scene(8)]
    result = map_scenes(scenes, kind=FLOOD)
    assert result.days == [[-4], [3]]
    assert (result.change[COLUMNS > 40] == 255).all()
    assert kappa(result.change[LEFT], PATCH[LEFT]) > 0.9
    assert "partly-unobserved" in result.warnings


def test_a_flood_under_cloud_is_mapped_by_radar_from_one_orbit():
    radar = radar_scene(-10), radar_scene(-1, orbit=73), radar_scene(2, is_flooded=True), radar_scene(11, orbit=73)
    result = map_scenes([scene(-4), scene(1, cloud=True), scene(16), *radar], kind=FLOOD)
    assert result.days == [[-10], [2]]
    assert kappa(result.change, PATCH) > 0.85


def test_vegetation_loss_prefers_the_same_season():
    result = map_scenes([scene(-300), scene(-100), scene(65, "vegetationloss")], kind=LOSS, end=60)
    assert result.days == [[-300], [65]]


def test_tiles_are_joined_across_the_antimeridian():
    def tile(days, cover, epsg, west):
        big = scene(days, cover, hour=22, epsg=epsg, corner=(west, 8_140_500))
        bands = {name: np.tile(band, (2, 1)) for name, band in big.bands.items()}
        return replace(big, bands=bands, classes=np.tile(big.classes, (2, 1)))

    # At 16.8 degrees south, the antimeridian lies at x = 819,789 m in zone 60, and at 180,211 m in zone 1.
    tiles = [
        tile(days, cover, *zone)
        for days, cover in ((-4, None), (4, "burn"))
        for zone in ((32760, 819_200), (32701, 180_160))
    ]
    ring = [[179.996, -16.807], [-179.996, -16.807], [-179.996, -16.801], [179.996, -16.801], [179.996, -16.807]]
    result = map_scenes(tiles, polygons=LonLatPolygons.from_geojson({"type": "Polygon", "coordinates": [ring]}))
    assert result.days == [[-3], [5]]  # It is the next morning there.
    assert result.unobserved == pytest.approx(0)
    west, east = np.array_split(result.change == 1, 2, axis=1)
    assert min(west.mean(), east.mean()) > 0.1


def test_the_halves_of_one_tile_and_day_are_joined():
    halves = [scene(4, "burn", swath=swath) for swath in (ROWS < 36, ROWS >= 28)]
    result = map_scenes([scene(-4), *halves])
    assert (result.days, result.unobserved) == ([[-4], [4]], 0)


@pytest.mark.parametrize("fault", [{"missing": "0714_1/scl"}, {"missing": "0714_1/nir"}, {"truncated": "0714_1/nir"}])
def test_a_scene_that_cannot_be_read_gives_way_to_the_next(fault):
    result = map_scenes([scene(-4), scene(4, "burn"), scene(9, "burn")], server=fault)
    assert result.days == [[-4], [9]]
    assert "A scene was left out" in result.log


def test_a_token_that_runs_out_is_renewed():
    assert map_scenes([scene(-4), scene(4, "burn")], server={"assets_per_token": 4}).unobserved == 0


def test_the_next_catalogue_is_asked_only_if_the_first_fails():
    scenes = scene(-4, keeps_offset=False), scene(4, "burn", keeps_offset=False)
    with serve(scenes) as first, serve([scene(-5), scene(5, "burn")], is_planetary=True) as second:
        for fault in {"missing": "nir"}, {"statuses": {"search": [500] * 9}}:
            first.configure(**fault)
            assert map_from(first.url, second.url).days == [[-5], [5]]
        first.configure(missing="^$", statuses={})
        second.configure()
        assert map_from(first.url, second.url).days == [[-4], [4]]
        assert second.configure() == []


def test_only_the_blocks_and_bands_that_are_needed_are_downloaded():
    def enlarged(small):
        bands = {name: np.tile(band, (10, 10)) for name, band in small.bands.items()}
        return replace(small, bands=bands, classes=np.tile(small.classes, (10, 10)))

    with serve([enlarged(scene(-4)), enlarged(scene(4, "burn")), scene(2, cloud=True)]) as stand_in:
        stand_in.configure()
        map_from(stand_in.url, kind=FLOOD)
        assets = [request for request in stand_in.configure() if request["kind"] == "asset"]
        names = {request["url"] for request in assets}
        stored = sum((stand_in.folder / name[1:]).stat().st_size for name in names)
    assert [name for name in names if "0712" in name] == ["/20240712_2/scl.tif"]
    assert sum(request["bytes"] for request in assets) < stored / 5


@pytest.mark.parametrize(
    ("later", "server", "code"),
    [
        ([], {}, "no-scenes"),
        ([scene(4, cloud=True)], {}, "only-cloud"),
        ([scene(4)], {"statuses": {"asset": [403] * 99}}, "download-failed"),
        ([scene(4)], {"statuses": {"search": [404] * 9}}, "catalogue-refused"),
    ],
)
def test_a_run_without_imagery_names_the_cause(later, server, code):
    with raises(code) as caught:
        map_scenes([scene(-4), *later], server=server)
    assert TOKEN_MARK not in str(caught.value)


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        ((FIRE, day(0), day(-1)), "dates-out-of-order"),
        ((FIRE, day(0), datetime.date.max), "date-in-the-future"),
        ((FIRE, day(0), day(0), SENTINEL_1_RTC), "optical-images-required"),
        ((FLOOD, day(-5000), day(0), SENTINEL_1_RTC), "before-first-images"),
        ((FIRE, datetime.date.min, day(0)), "before-first-images"),
    ],
)
def test_an_impossible_event_is_refused(arguments, code):
    with raises(code):
        Event(*arguments)
