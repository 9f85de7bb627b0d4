"""The search of a STAC API, its tokens, and the geometry of an area."""

import copy
import json

import numpy as np
import pytest
from codes import raises
from files import box, fresh
from places import POLYGONS, LoopbackClient, day, scene
from stac_stand_in import serve

from changemap.core.base.jobs import cancelled_when
from changemap.core.base.messages import CancelledError
from changemap.core.base.windows import Window
from changemap.core.metadata.origin import Origin
from changemap.rasters.reading.grid import Grid
from changemap.rasters.stac import catalogue as client_module
from changemap.rasters.stac.area import AreaGrid, LonLatPolygons, PixelLattice
from changemap.rasters.stac.asset_copy import AssetCopy
from changemap.rasters.stac.catalogue import Catalogue, HttpResponse
from changemap.rasters.stac.items import parse_catalogue_item, parse_time
from changemap.rasters.stac.missions import SENTINEL_2_L2A


@pytest.fixture(scope="module")
def running():
    with serve(map(scene, range(5)), is_planetary=True) as stand_in:
        yield stand_in


@pytest.fixture
def stand_in(running, monkeypatch):
    monkeypatch.setattr(client_module, "RETRY_DELAYS_SECONDS", (0, 0, 0, 0))
    running.configure(page_size=100, allows_post=True, statuses={}, token_seconds=2700)
    return running


def search(catalogue, first=0, last=4):
    return catalogue.search(SENTINEL_2_L2A, POLYGONS, day(first), day(last))


def rectangle(west, south, east, north):
    ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
    return LonLatPolygons.from_geojson({"type": "Polygon", "coordinates": [ring]})


class Scripted:
    """An `HttpClient` that gives the same answer to every request."""

    def __init__(self, body):
        self.body = body

    def request(self, url, body):
        return HttpResponse(200, self.body)


@pytest.mark.parametrize("allows_post", [True, False])
def test_every_page_is_read_and_both_ends_of_the_period_count(stand_in, allows_post):
    stand_in.configure(page_size=2, allows_post=allows_post)
    items = search(Catalogue(stand_in.url, LoopbackClient()), 1, 4)
    assert [item.time.date() for item in items] == [day(days) for days in range(1, 5)]


def test_a_search_sends_only_the_collection_the_box_and_the_period(stand_in):
    search(Catalogue(stand_in.url + "/search/", LoopbackClient()))
    (request,) = stand_in.configure()
    assert set(json.loads(request["body"])) == {"collections", "bbox", "datetime", "limit"}


def test_a_busy_server_is_asked_again_even_if_it_was_slow_to_answer(stand_in, monkeypatch):
    clock = iter(range(0, 10_000, 31))
    monkeypatch.setattr(client_module, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    stand_in.configure(statuses={"search": [504, 429, 504]})
    assert len(search(Catalogue(stand_in.url, LoopbackClient()))) == 5


def test_a_search_that_keeps_failing_is_given_up_but_tokens_are_not(stand_in):
    catalogue = Catalogue(stand_in.url, LoopbackClient())
    stand_in.configure(statuses={"search": [503] * 20})
    for _ in range(2):
        with raises("server-busy", "503"):
            search(catalogue)
    assert len(stand_in.configure()) == 5
    assert "sig=" in catalogue.sign(f"{stand_in.origin}/a.tif", "sentinel-2-l2a")


def test_a_token_is_reused_until_it_is_refused_or_about_to_expire(stand_in):
    catalogue, href = Catalogue(stand_in.url, LoopbackClient()), f"{stand_in.origin}/a.tif"
    first = catalogue.sign(href, "a")
    assert catalogue.sign(href, "a") == first
    stand_in.configure(token_seconds=30)
    assert len({first, catalogue.sign(href, "a", refused=first), catalogue.sign(href, "a")}) == 3


def test_tokens_go_only_to_the_catalogue_and_its_storage():
    catalogue = Catalogue("http://127.0.0.1:9/api/stac/v1", None)
    assert catalogue.needs_token("https://landsateuwest.blob.core.windows.net/a.tif")
    for origin in "http://127.0.0.1:8", "https://other.blob.core.windows.net", "http://127.0.0.1:9@a.invalid":
        assert not catalogue.needs_token(f"{origin}/a.tif")
    assert not Catalogue("http://127.0.0.1:9/v1", None).needs_token("http://127.0.0.1:9/a.tif")


@pytest.mark.parametrize(
    "body",
    [b"<html>Sign in", b"[]", b'{"features": 1}', b'{"features": [], "links": [{"rel": "next", "href": "file:/"}]}'],
)
def test_an_answer_that_is_no_search_result_is_named(body):
    with raises("not-a-catalogue"):
        search(Catalogue("http://127.0.0.1:9", Scripted(body)))


def test_a_page_that_links_to_itself_ends_the_search(stand_in):
    page = {"features": stand_in.items[:1], "links": [{"rel": "next", "href": "search"}]}
    assert len(search(Catalogue("http://127.0.0.1:9/api/stac/v1", Scripted(json.dumps(page))))) == 1


@pytest.mark.parametrize("url", ["earth search", "file:///etc", "http://", "http://127.0.0.1:port"])
def test_a_catalogue_must_be_a_web_address(url):
    with raises("invalid-catalogue"):
        Catalogue(url, None)


def test_an_item_with_any_field_damaged_is_parsed_or_skipped(stand_in):
    def paths(value, path=()):
        for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
            yield (*path, key)
            yield from paths(value[key], (*path, key))

    outcomes = set()
    for *parents, key in paths(stand_in.items[0]):
        for damage in None, "x", [], {}:
            parent = item = copy.deepcopy(stand_in.items[0])
            for name in parents:
                parent = parent[name]
            parent[key] = damage
            parsed = parse_catalogue_item(item, SENTINEL_2_L2A)
            outcomes.add(parsed and POLYGONS.may_intersect(parsed.footprint))
    assert {None, True} <= outcomes


@pytest.mark.parametrize("href", ["s3://bucket/B04.tif", "/vsizip/a.zip/B04.tif", "file:///B04.tif"])
def test_an_item_whose_band_is_not_on_the_web_is_skipped(stand_in, href):
    item = copy.deepcopy(stand_in.items[0])
    item["assets"]["B04"]["href"] = href
    assert parse_catalogue_item(item, SENTINEL_2_L2A) is None


@pytest.mark.parametrize(
    ("properties", "offset", "origin"),
    [
        ({"s2:processing_baseline": "02.12"}, 0, Origin.METADATA),
        ({}, -0.1, Origin.METADATA),
        ({"earthsearch:boa_offset_applied": True}, 0, Origin.METADATA),
        ({"earthsearch:boa_offset_applied": False}, -0.1, Origin.INFERRED),
    ],
)
def test_the_offset_follows_the_baseline_and_earth_searchs_flag(stand_in, properties, offset, origin):
    item = {**stand_in.items[0], "properties": stand_in.items[0]["properties"] | properties}
    scaling = parse_catalogue_item(item, SENTINEL_2_L2A).scaling
    assert (scaling.value.offset, scaling.origin) == (pytest.approx(offset), origin)


@pytest.mark.parametrize("text", ["2024-07-10T23:30:00Z", "2024-07-10 23:30:00.1234567", "2024-07-11T01:30:00+02:00"])
def test_times_are_read_in_utc(text):
    assert parse_time(text).isoformat() == "2024-07-10T23:30:00+00:00"


def test_a_morning_overpass_of_new_zealand_has_its_local_date():
    assert rectangle(174, -41, 175, -40).solar_day(parse_time("2024-07-09T22:30:00Z")) == day(0)


def test_the_search_boxes_hold_every_point_of_any_area():
    random = np.random.default_rng(0)
    for west, width, south in random.uniform((177, 0.01, -70), (182, 1.5, 70), (50, 3)):
        wrapped = (np.linspace(west, west + width, 9) + 180) % 360 - 180
        area = rectangle(wrapped[0], south, wrapped[-1], south + 0.5)
        assert area.bounds[2] - area.bounds[0] == pytest.approx(width)
        boxes = np.array(area.search_boxes())
        assert (abs(boxes) <= 180).all()
        assert all(((boxes[:, 0] - 1e-9 <= x) & (x <= boxes[:, 2] + 1e-9)).any() for x in wrapped)


def test_a_copy_reads_across_its_chunks_and_notices_a_cancel():
    values = np.arange(48, dtype="u2").reshape(1, 6, 8)
    band = AssetCopy(str(fresh().parent), "band", Grid((6, 12)), values.dtype, (0, 13))
    for chunk in Window(0, 0, 6, 3), Window(0, 3, 6, 8):
        band.add(chunk, values[chunk.slices])
    stored, valid = band.read(Window(1, 2, 5, 10))
    assert np.array_equal(stored, np.pad(values[:, 1:5, 2:], ((0, 0), (0, 0), (0, 2))))
    assert np.array_equal(valid, ~np.isin(stored[0], (0, 13)))
    with cancelled_when(lambda: True), pytest.raises(CancelledError):
        band.read(Window(0, 0, 1, 1))


def test_an_area_is_put_on_the_scenes_own_pixels():
    area = AreaGrid.on_lattice(LonLatPolygons.from_geojson(box(0.5, 1.5, 30.5, 61.5)), PixelLattice(32633, 30, 5, 5))
    assert area.grid.transform == (500_015, 30, 0, 5_499_995, 0, -30)
    assert area.grid.shape == (10, 20)


@pytest.mark.parametrize(
    ("bounds", "code"),
    [((10, 45, 13, 46), "area-too-large"), ((45, 120, 46, 121), "area-off-the-globe"), ((1, 1, 1, 2), "empty-area")],
)
def test_an_impossible_area_is_refused(bounds, code):
    with raises(code):
        rectangle(*bounds).check_size(150)
