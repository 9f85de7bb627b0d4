"""`zonalsummary` and `exposure`: their figures, the fields that they copy, and the layers and files that they take."""

import csv
import json

import numpy as np
import pytest
from files import at, box, fresh, point, polygon, vector, warped, write
from host import features, refused, run, start
from osgeo import gdal

from changemap.rasters.vector import read_workbook

CHANGE = np.zeros((40, 60), "u1")
CHANGE[10:20, 10:30], CHANGE[30:] = 1, 255
MAP = write(CHANGE, nodata=255)
TRUE_HECTARE = 1 / 0.9996**2  # UTM's scale on its central meridian
WHOLE = box(0, 0, 40, 60)


def layer_of(*entries):
    """Write a GeoJSON file of (geometry, attributes) pairs."""
    path = fresh("layer.geojson")
    listed = [{"type": "Feature", "geometry": geometry, "properties": values} for geometry, values in entries]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": listed}))
    return path


def memory_layer(wkt, epsg=32633):
    start()
    from qgis.core import QgsFeature, QgsGeometry, QgsVectorLayer

    layer, feature = QgsVectorLayer(f"{wkt.split()[0]}?crs=EPSG:{epsg}", "odd", "memory"), QgsFeature()
    feature.setGeometry(QgsGeometry.fromWkt(wkt))
    layer.dataProvider().addFeature(feature)
    return layer


def line(*corners):
    return {"type": "LineString", "coordinates": [at(*corner, 4326) for corner in corners]}


def summarise(zones, change=MAP, output="memory:"):
    results = run("zonalsummary", INPUT=change, ZONES=zones, OUTPUT=output)
    return features(results["OUTPUT"]), results


def hectares(zone):
    return [zone[name] / TRUE_HECTARE for name in ("unchanged_ha", "changed_ha", "unobserved_ha")]


def test_the_fields_of_a_zone_add_up_to_its_area_whatever_its_shape_and_place():
    bow_tie = polygon((10, 10), (20, 30), (10, 30), (20, 10))
    far_part = {
        "type": "MultiPolygon",
        "coordinates": [box(10, 10, 20, 20)["coordinates"], box(900, 0, 910, 20)["coordinates"]],
    }
    shapes = WHOLE, box(15, 25, 25, 70), bow_tie, far_part, box(12.25, 12.25, 12.75, 12.75), box(-30, 0, -20, 10), None
    zones, results = summarise(vector(*((shape, "") for shape in shapes)), output=fresh("zones.gpkg"))
    expected = [16, 2, 6], [3.25, 0.25, 1], [0, 1, 0], [0, 1, 2], [0, 0.0025, 0], [0, 0, 1]
    np.testing.assert_allclose(list(map(hectares, zones[:-1])), expected, rtol=1e-4, atol=1e-5)
    assert all(zone.geometry().isGeosValid() for zone in zones[:-1])
    assert not zones[-1]["changed_ha"]
    assert zones[-1]["changed_ha"] != 0
    assert (results["CHANGED_ZONES"], results["UNOBSERVED_ZONES"]) == (5, 2)
    assert "[features-without-geometry]" in results["log"]


@pytest.mark.parametrize("epsg", [3857, 4326, 2263])
def test_hectares_and_kilometres_are_true_in_any_crs_of_the_map(epsg):
    change = warped(MAP, dstSRS=f"EPSG:{epsg}", width=900, height=700)
    (zone,), _ = summarise(vector((box(5, 5, 35, 55), "")), change)
    assert hectares(zone) == pytest.approx([10.5, 2, 2.5], rel=0.01)
    roads = vector((line((15, 0.5), (15, 59)), ""), (line((1, 20), (39, 20)), ""))
    results = run("exposure", INPUT=change, FEATURES=roads, OUTPUT="memory:")
    assert (results["AFFECTED_KM"], results["UNOBSERVED_KM"]) == pytest.approx((0.3, 0.09), rel=0.02)
    assert [road["affected_km"] for road in features(results["OUTPUT"])] == pytest.approx([0.2, 0.1], rel=0.02)


def test_a_zone_of_continental_size_keeps_its_area():
    corners = [[-60, 0], [90, 0], [90, 60], [-60, 60], [-60, 0]]
    (zone,), _ = summarise(vector(({"type": "Polygon", "coordinates": [corners]}, "")))
    assert hectares(zone)[:2] == pytest.approx([16, 2], rel=1e-4)
    # In the cylindrical equal-area projection EPSG:6933, the parallel of 60 degrees lies at this y.
    assert zone["unobserved_ha"] == pytest.approx(150 * 96_486.28 * 6_351_419.997 / 1e4, rel=1e-3)


def test_a_zone_around_the_earth_keeps_its_area():
    corners = [[-180, 0], [180, 0], [180, 90], [-180, 90], [-180, 0]]
    (zone,), _ = summarise(vector(({"type": "Polygon", "coordinates": [corners]}, "")))
    assert zone["unobserved_ha"] == pytest.approx(510_065_622 / 2 * 100, rel=1e-3)


@pytest.mark.parametrize(
    ("wkt", "area"),
    [
        ("MultiSurface (CurvePolygon ((500100 5499900, 500300 5499900, 500300 5499800, 500100 5499900)))", 1e4),
        ("MultiSurface (CurvePolygon (CircularString (500120 5499850, 500180 5499850, 500120 5499850)))", 900 * np.pi),
        ("CurvePolygonZ ((500100 5499900 1, 500300 5499900 1, 500300 5499800 1, 500100 5499900 1))", 1e4),
    ],
    ids=["no arcs", "arcs", "heights"],
)
def test_zones_of_a_curved_type_keep_their_area_and_their_outline(wkt, area):
    (zone,), _ = summarise(memory_layer(wkt), output=fresh("zones.shp"))
    assert zone["changed_ha"] == pytest.approx(area / 1e4 * TRUE_HECTARE, rel=1e-3)
    assert zone.geometry().area() == pytest.approx(area, rel=1e-3)


def test_points_and_lines_among_zones_get_no_hectares():
    zones, results = summarise(vector((WHOLE, ""), (point(15, 15), ""), (line((15, 0), (15, 50)), "")))
    assert [isinstance(zone["changed_ha"], float) for zone in zones] == [True, False, False]
    assert "2 feature(s)" in results["log"]


@pytest.mark.parametrize(("west", "share"), [(179.96, 0.644), (-180, 0.356), (179.98, 1)])
def test_a_projected_zone_may_cross_the_antimeridian_of_a_map_in_degrees(west, share):
    change = write(np.ones((60, 40), "u1"), transform=(west, 0.001, 0, -16.78, 0, -0.001), epsg=4326)
    corners = "818500 8140000, 820500 8140000, 820500 8141000, 818500 8141000, 818500 8140000"
    (zone,), _ = summarise(memory_layer(f"Polygon (({corners}))", 32760), change)
    assert zone["changed_ha"] == pytest.approx(200 * share, abs=1.5)
    assert zone["changed_ha"] + zone["unobserved_ha"] == pytest.approx(200, abs=0.5)


def test_zero_stays_unchanged_if_the_layer_hides_it(project):
    from qgis.core import QgsRasterLayer, QgsRasterRange

    layer = project.addMapLayer(QgsRasterLayer(str(MAP)))
    layer.dataProvider().setUserNoDataValue(1, [QgsRasterRange(0, 0)])
    (zone,), _ = summarise(vector((WHOLE, "")), layer)
    assert hectares(zone) == pytest.approx([16, 2, 6], rel=1e-4)


def test_fields_may_have_the_names_that_a_geopackage_needs():
    values = {"geom": "a", "fid": 1.5, "ogc_fid": 7, "Name": "b", "name": "c"}
    (zone, _), _ = summarise(layer_of((WHOLE, values), (WHOLE, values)), output=fresh("zones.gpkg"))
    assert zone.attributes()[1:6] == list(values.values())


def test_geojson_stays_in_place_although_its_crs_has_no_code():
    zones = fresh("zones.gpkg")
    gdal.VectorTranslate(str(zones), str(vector((WHOLE, ""))), dstSRS="+proj=laea +lat_0=49 +lon_0=15 +datum=WGS84")
    (zone,), _ = summarise(zones, output=fresh("zones.geojson"))
    assert list(zone.geometry().centroid().asPoint()) == pytest.approx(at(20, 30, 4326), abs=1e-5)


def test_a_run_on_a_geopackage_with_a_field_called_label_can_be_repeated():
    zones, output = fresh("zones.gpkg"), fresh("summary.gpkg")
    gdal.VectorTranslate(str(zones), str(vector((WHOLE, "North"))))
    for _ in range(2):
        (zone,), _ = summarise(zones, output=output)
    assert zone["label"] == "North"


@pytest.mark.parametrize("extension", ["gpkg", "shp"])
def test_clashing_fields_are_kept_and_a_run_can_be_repeated(extension):
    values = {"Changed_HA": 7.5, "label": "yes", "fid": 1.5, "name": "Łódź"}
    zones, output = layer_of((WHOLE, values), (WHOLE, values)), fresh(f"zones.{extension}")
    for _ in range(2):
        (zone, _), results = summarise(zones, output=output)
    assert zone["changed_ha"] == pytest.approx(2, rel=0.01)
    assert [zone[name] for name in ("label", "fid", "name")] == ["yes", 1.5, "Łódź"]
    assert zone["input_Changed_HA"[: 10 if extension == "shp" else None]] == 7.5
    assert "[fields-renamed]" in results["log"]


def test_labels_that_the_zones_do_not_have_are_still_protected():
    labelled = vector((point(1, 1), "changed"))
    refused(["[output-holds-labels]"], "zonalsummary", INPUT=MAP, ZONES=vector((WHOLE, "a")), OUTPUT=labelled)


@pytest.mark.parametrize("extension", ["csv", "xlsx", "ods"])
def test_text_stays_text_in_a_spreadsheet(extension):
    output = fresh(f"zones.{extension}")
    values = {"name": "=1+1", "=code": "007", "town": "Łódź", "tags": ["=2+2", "b"], "more": {"a": 1}}
    run("zonalsummary", INPUT=MAP, ZONES=layer_of((WHOLE, values)), OUTPUT=output)
    if extension == "csv":
        header, row = csv.reader(output.read_text("utf-8").splitlines())
        assert (header[:3], row[:3]) == (["name", "'=code", "town"], ["'=1+1", "007", "Łódź"])
        assert not any(cell.startswith("=") for cell in row)
    else:
        ((header, row),) = read_workbook(str(output)).values()
        assert (header[:3], row[:3]) == (["name", "=code", "town"], ["=1+1", "007", "Łódź"])
    assert list(map(json.loads, row[3:5])) == [["=2+2", "b"], {"a": 1}]
    assert list(output.parent.iterdir()) == [output]
    assert float(row[header.index("changed_ha")]) == pytest.approx(2, rel=0.01)


def test_features_get_their_status_and_share_in_batches_and_a_style(monkeypatch):
    start()
    from qgis.core import QgsVectorLayer

    from changemap.algorithms.framework import feature_overlay

    monkeypatch.setattr(feature_overlay, "_BATCH_FEATURES", 2)
    buildings = box(19.9, 29, 20.9, 30), box(20, 12, 22, 14), box(29, 1, 32, 2), box(28, 1, 31, 2), box(1, 70, 2, 71)
    source = layer_of(*((shape, {"status": "inhabited"}) for shape in buildings))
    results = run("exposure", INPUT=MAP, FEATURES=source, OUTPUT=fresh("hit.gpkg"))
    rows = features(results["OUTPUT"])
    assert [row["status"] for row in rows] == ["affected", "unaffected", "unobserved", "unaffected", "unobserved"]
    assert [row["share"] for row in rows[:4]] == pytest.approx([0.1, 0, 0, 0], abs=1e-4)
    assert [row["unobserved_share"] for row in rows] == pytest.approx([0, 0, 2 / 3, 1 / 3, 1], abs=1e-4)
    assert {row["input_status"] for row in rows} == {"inhabited"}
    assert [results[name] for name in ("AFFECTED", "UNAFFECTED", "UNOBSERVED")] == [1, 2, 2]
    layer = QgsVectorLayer(results["OUTPUT"])
    assert {category.value() for category in layer.renderer().categories()} == {row["status"] for row in rows}


@pytest.mark.parametrize(
    "wkt",
    [
        "PointZM (500150 5499850 9 9)",
        "MultiLineStringZ ((500120 5499850 1, 500180 5499850 2))",
        "LineString (500150 5499850, 500150 5499850)",
        "CurvePolygon (CircularString (500120 5499850, 500180 5499850, 500120 5499850))",
        "Polygon ((500120 5499850, 500180 5499850, 500150 5499850, 500120 5499850))",
    ],
    ids=["measures", "heights", "line of no length", "circle", "polygon of no area"],
)
def test_unusual_geometries_are_measured_and_copied_as_they_are(wkt):
    layer = memory_layer(wkt)
    (feature,) = features(layer)
    (row,) = features(run("exposure", INPUT=MAP, FEATURES=layer, OUTPUT="memory:")["OUTPUT"])
    assert (row["status"], row["share"], row.geometry().asWkt()) == ("affected", 1, feature.geometry().asWkt())


def test_only_selected_features_are_measured(project):
    from qgis.core import QgsProcessingFeatureSourceDefinition, QgsVectorLayer

    layer = project.addMapLayer(QgsVectorLayer(str(vector((point(15, 15), ""), (point(16, 16), "")))))
    layer.selectByIds([1])
    selected = QgsProcessingFeatureSourceDefinition(layer.id(), True)
    assert run("exposure", INPUT=MAP, FEATURES=selected, OUTPUT="memory:")["AFFECTED"] == 1


def test_unusable_maps_and_layers_are_explained():
    zones, output = vector((WHOLE, "")), {"OUTPUT": "memory:"}
    unplaced = write(CHANGE, epsg=None)
    refused(["[map-needs-crs]", "image.tif"], "zonalsummary", INPUT=unplaced, ZONES=zones, **output)
    refused(["[map-needs-crs]"], "exposure", INPUT=unplaced, FEATURES=zones, **output)
    refused(["[map-needs-crs]"], "mapsheet", INPUT=unplaced, OUTPUT=fresh("sheet.pdf"))
    refused(["[no-unchanged-class]"], "exposure", INPUT=write(CHANGE % 2 + 1), FEATURES=zones, **output)
    refused(["[not-a-class-map]", "picture"], "zonalsummary", INPUT=write([CHANGE // 2] * 3), ZONES=zones, **output)
    refused(["[unsupported-geometry-type]"], "zonalsummary", INPUT=MAP, ZONES=vector((point(1, 1), "")), **output)
    refused(["[output-is-input]"], "zonalsummary", INPUT=MAP, ZONES=zones, OUTPUT=zones)
    shapefile = fresh("zones.shp")
    gdal.VectorTranslate(str(shapefile), str(zones))
    shapefile.with_suffix(".prj").unlink()
    refused(["[layer-needs-crs]", "zones"], "zonalsummary", INPUT=MAP, ZONES=shapefile, **output)
    assert "[features-outside-map]" in summarise(vector((box(900, 0, 910, 9), "")))[1]["log"]
