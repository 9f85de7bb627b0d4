"""How much of a feature lies on each class of a map, against the intersections that OGR computes."""

from contextlib import closing

import numpy as np
import pytest
from codes import raises
from files import ROOT, TRANSFORM, translated, write
from osgeo import gdal, ogr

from changemap.core.base.runner import Runner
from changemap.core.numerics import coverage
from changemap.rasters.reading.source import Source
from changemap.tasks.class_map import ClassMap
from changemap.tasks.exposure import Exposure
from changemap.tasks.overlay import overlay_geometries

EQUAL_AREA = {"transform": (4_321_000, 10, 0, 3_210_000, 0, -10), "epsg": 3035}  # At its centre, true to scale too
CLASSES = np.random.default_rng(0).choice([0, 1, 2, 255], (5, 6)).astype("u1").repeat(3, 0).repeat(2, 1)


def opened(path, **options):
    return closing(ClassMap.open(Source(str(path)), Runner(), **options))


def path_of(pixels, transform):
    return "(" + ", ".join("{!r} {!r}".format(*gdal.ApplyGeoTransform(transform, *pixel)) for pixel in pixels) + ")"


def measured(path, *shapes):
    with opened(path) as class_map:
        return overlay_geometries(
            [bytes(shape.ExportToWkb(ogr.wkbNDR)) for shape in shapes], False, class_map, False, Runner()
        )


def class_polygons(transform):
    polygons = {value: ogr.Geometry(ogr.wkbMultiPolygon) for value in (0, 1, 2, 255)}
    for (row, column), value in np.ndenumerate(CLASSES):
        corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)]) + (column, row)  # noqa: RUF005
        polygons[value].AddGeometry(ogr.CreateGeometryFromWkt(f"POLYGON ({path_of(corners.tolist(), transform)})"))
    return [polygon.Buffer(0) for polygon in polygons.values()]


@pytest.mark.parametrize(
    "transform",
    [EQUAL_AREA["transform"], (4_321_000, 10, 0, 3_210_000, 0, 10), (4_321_000, 8, 6, 3_210_000, 6, -8)],
    ids=["north up", "south up", "rotated"],
)
def test_random_polygons_and_lines_have_the_areas_and_lengths_of_their_intersections(transform, monkeypatch):
    monkeypatch.setattr(coverage, "_MAX_STRIP_ROWS", 4)
    monkeypatch.setattr(coverage, "_MAX_PIECES", 500)
    random = np.random.default_rng(1)
    polygons, lines = [], []
    for size in 10 ** random.uniform(-0.5, 1.5, 40):
        pixels = (random.uniform(0, 14, 2) + size * random.normal(size=(7, 2))).round(3).tolist()
        lines.append(ogr.CreateGeometryFromWkt(f"LINESTRING {path_of(pixels[:3], transform)}"))
        polygons.append(ogr.CreateGeometryFromWkt(f"POLYGON ({path_of([*pixels, pixels[0]], transform)})").MakeValid())
    polygons.append(polygons[0].Buffer(60).Difference(polygons[0].Buffer(25)))
    overlay = measured(write(CLASSES, transform=transform, epsg=3035, nodata=255), *polygons, *lines)

    parts = class_polygons(transform)
    overlaps = [[shape.Intersection(part) for part in parts] for shape in polygons]
    areas = [[piece.GetArea() if piece.GetDimension() == 2 else 0 for piece in row] for row in overlaps]
    np.testing.assert_allclose(overlay.amounts[: len(polygons)], areas, rtol=1e-4, atol=0.02)
    crossings = [[shape.Intersection(part) for part in parts] for shape in lines]
    lengths = [[0 if piece.IsEmpty() else piece.Length() for piece in row] for row in crossings]
    np.testing.assert_allclose(overlay.amounts[len(polygons) :], lengths, rtol=1e-4, atol=0.01)
    assert overlay.dimensions.tolist() == [2] * len(polygons) + [1] * len(lines)


def test_a_polygon_that_only_borders_on_change_has_none_despite_rounding():
    change = np.indices((4, 3000))[1] >= 2990
    ring = [(2980, 0.3), (2990 + 1e-7, 0), (2990 + 1e-7, 4), (2980.7, 3.3), (2980, 0.3)]
    shapes = (
        ogr.CreateGeometryFromWkt(f"POLYGON ({path_of(corners, TRANSFORM)})")
        for corners in (ring, [(0, 0), (1, 0), (1, 4), (0, 0)])
    )
    assert measured(write(change), *shapes).amounts[:, 1].tolist() == [0, 0]


def test_a_map_past_180_degrees_finds_features_with_negative_longitudes():
    path = write(np.ones((10, 20), bool), transform=(179.9, 0.01, 0, -17, 0, -0.01), epsg=4326)
    overlay = measured(path, ogr.CreateGeometryFromWkt("MULTIPOINT (179.95 -17.05, -179.95 -17.05, 0 -17.05)"))
    assert (overlay.amounts.tolist(), overlay.leaves_map.tolist()) == ([[0, 2, 0]], [True])


def test_any_change_affects_a_feature_and_one_that_was_not_seen_has_no_share():
    exposure = Exposure.from_amounts(np.array([[1, 1, 98], [4, 0, 6], [6, 0, 4], [0, 0, 5], [0, 0, 0]], float))
    assert exposure.statuses.tolist() == ["affected", "unobserved", "unaffected", "unobserved", "unobserved"]
    np.testing.assert_allclose(exposure.shares, [0.01, 0, 0, np.nan, np.nan])
    np.testing.assert_allclose(exposure.unobserved_shares, [0.98, 0.6, 0.4, 1, 1])


@pytest.mark.parametrize(
    ("values", "keys", "classes"),
    [
        (np.uint8([0, 1, 255]), "unchanged changed", [0, 1, 255]),
        (np.uint8([0, 255]), "unchanged changed", [0, 1]),
        (np.int16([0, 311, 7, 255]), "class_0 class_7 class_311", [0, 2, 1, 255]),
        (np.int32([20071231, 0, -1, 20090101]), "unchanged y2007 y2008 y2009", [1, 0, 255, 3]),
        (np.float32([20071231, 0, 20080101]), "unchanged y2007 y2008", [1, 0, 2]),
    ],
)
def test_a_map_without_metadata_gets_its_classes_from_its_values(values, keys, classes):
    with opened(write(values[None])) as class_map:
        assert [entry.key for entry in class_map.legend] == keys.split()
        assert class_map.read(class_map.windows[0])[0].tolist() == classes


@pytest.mark.parametrize(
    ("values", "code"),
    [([0, 0.5], "not-a-class-map"), ([0, 1, -9999], "not-a-class-map"), ([0, 1, -1], "not-a-class-map"),
     (range(100), "too-many-classes")],
)  # fmt: skip
def test_a_score_an_image_and_untagged_fill_are_no_classes(values, code):
    with raises(code, "image.tif"):
        opened(write(np.float32([values])))


def test_a_clipped_copy_of_water_classes_without_its_sidecar_is_no_flood_map():
    copy = translated(ROOT / "tests/plugin/format_2/water.tif", srcWin=[0, 0, 3, 3])
    copy.with_name(copy.name + ".aux.xml").unlink()
    with opened(copy) as class_map:
        assert class_map.is_change == [False, False, True, False]
