"""Polygons, reference points and accuracy for maps of classes: severity, and the dates of a series."""

from collections import Counter

import numpy as np
import pytest
from dated import SOIL, number, plant, small_series
from dated_files import saved_by_date
from files import box, fresh, point, read, vector, warped, write
from host import features, refused, run
from osgeo import gdal

from changemap.core.base.windows import Window
from changemap.core.legends import detector_legend
from changemap.rasters.geotiff import RasterWriter
from changemap.rasters.reading.grid import Grid

KEYS = "unburnt", "very_low", "low", "moderate_low", "moderate_high", "high"
SEVERITY = np.zeros((60, 60), "u1")
SEVERITY[:20] = np.arange(60) // 12 + 1
TRUTH = np.roll(SEVERITY, (2, 3), (0, 1))


def burn_raster(classes):
    return write(
        classes, nodata=255, edit=lambda dataset: dataset.SetMetadata({"CHANGEMAP_ALGORITHM": "changemap:burn"})
    )


MAP = burn_raster(SEVERITY)


def labelled(points, label_of):
    """Write drawn points as a table, with a label for the true class at each."""
    lines = ["id,label,x,y,crs,stratum,weight,drawn"]
    for row in points:
        true_class = TRUTH[int((5_500_000 - row["y"]) / 10), int((row["x"] - 500_000) / 10)]
        lines.append(",".join(map(str, [row["id"], label_of(true_class), *row.attributes()[-6:]])))
    path = fresh("points.csv")
    path.write_text("\n".join(lines))
    return path


@pytest.fixture(scope="module")
def drawn():
    return run("samplepoints", INPUT=MAP, SIZE=600, OUTPUT=fresh("points.gpkg"))["OUTPUT"]


def test_each_severity_has_its_own_polygons():
    rows = features(run("polygons", INPUT=MAP, OUTPUT="memory:")["OUTPUT"])
    assert sorted((row["class"], row["pixels"]) for row in rows) == [(value, 240) for value in range(1, 6)]
    assert {row["class"]: row["class_name"] for row in rows}[5] == "High severity"


def test_polygons_of_a_map_without_a_crs_keep_their_coordinates_in_geojson():
    change = write(SEVERITY > 0, epsg=None, transform=(0, 10, 0, 600, 0, -10))
    (row,) = features(run("polygons", INPUT=change, OUTPUT=fresh("patches.geojson"))["OUTPUT"])
    assert row.geometry().area() == 200 * 600


def test_the_polygons_of_a_series_carry_their_dates():
    dates, images = small_series()
    plant(images, SOIL, np.s_[20:], np.s_[4:10, 12:15])
    outputs = {"OUTPUT": fresh(), "DATE": fresh()}
    run("series", FOLDER=saved_by_date(dates, images), FROM="2019", **outputs)
    assert set(np.unique(read(outputs["DATE"]))) == {0, number(dates[19]), number(dates[20])}
    for path in outputs.values():
        (row,) = features(run("polygons", INPUT=path, OUTPUT=fresh("patches.gpkg"))["OUTPUT"])
        assert [row[name].toPyDate() for name in ("date", "first_date", "last_date")] == [dates[19], *dates[19:21]]
    assert row["class"] == 2019
    write(np.full((16, 16), 20200101, "i4")).replace(outputs["DATE"])  # As by a later run
    (row,) = features(run("polygons", INPUT=outputs["OUTPUT"], OUTPUT="memory:")["OUTPUT"])
    assert "date" not in row.fields().names()


def test_points_are_drawn_in_every_class_and_their_form_lists_the_classes(drawn):
    from qgis.core import QgsVectorLayer

    counts = Counter(row["stratum"] for row in features(drawn))
    assert (len(counts), sum(counts.values())) == (6, 600)
    assert min(counts.values()) >= 50
    layer = QgsVectorLayer(drawn)
    choices = layer.editorWidgetSetup(layer.fields().lookupField("label")).config()["map"]
    assert [value for choice in choices[1:] for value in choice.values()] == [*KEYS, "unsure"]
    refused(["[too-few-points-for-classes]", "12"], "samplepoints", INPUT=MAP, SIZE=8, OUTPUT="memory:")


@pytest.mark.parametrize("label_of", [KEYS.__getitem__, float], ids=["names", "numbers"])
def test_each_severity_gets_an_area_whose_interval_holds_the_truth(drawn, label_of):
    points, report = labelled(features(drawn), label_of), fresh("r.html")
    results = run("accuracy", INPUT=MAP, REFERENCE_FEATURES=points, TABLE="memory:", REPORT=report)
    rows = features(results["TABLE"])
    assert [row["key"] for row in rows] == list(KEYS)
    assert "[unused-classes]" not in results["log"]
    for row, true_hectares in zip(rows, np.bincount(TRUTH.ravel()) / 100):
        assert row["low_ha"] < true_hectares < row["high_ha"]
        assert row["area_ha"] == pytest.approx(true_hectares, rel=0.2)
        assert f"<td>{row['area_ha']:.2f} ha</td><td>{row['low_ha']:.2f} ha to" in report.read_text("utf-8")
    assert sum(row["area_ha"] for row in rows[1:]) == pytest.approx(results["ESTIMATED_AREA"] / 1e4)


def test_the_same_labels_assess_the_burn_map_and_labels_of_change_assess_the_severity(drawn):
    by_name, by_change = (
        labelled(features(drawn), KEYS.__getitem__),
        labelled(features(drawn), lambda value: int(value > 0)),
    )
    of_burn = run("accuracy", INPUT=burn_raster(SEVERITY > 0), REFERENCE_FEATURES=by_name)
    of_severity = run("accuracy", INPUT=MAP, REFERENCE_FEATURES=by_change, TABLE="memory:")
    assert of_burn["ESTIMATED_AREA"] == pytest.approx(of_severity["ESTIMATED_AREA"])
    really_burnt = [row["area_ha"] for row in features(of_severity["TABLE"])]
    assert really_burnt == pytest.approx(np.bincount(SEVERITY[TRUTH > 0]) / 100, abs=0.45)
    refused(["[unknown-label]"], "accuracy", INPUT=write(SEVERITY > 0), REFERENCE_FEATURES=by_name)


def test_a_raster_or_polygons_of_classes_give_their_error_matrix():
    report = fresh("r.html")
    assert run("accuracy", INPUT=MAP, REFERENCE=write(TRUTH), REPORT=report)["TRUE_CHANGED"] == 18 * 60
    assert "<td>High severity</td><td>24</td><td>0</td><td>0</td><td>0</td><td>54</td><td>162</td>" in report.read_text(
        "utf-8"
    )
    shapes = vector((box(0, 0, 10, 10), "High severity"), (box(30, 0, 40, 10), "no"))
    run("accuracy", INPUT=MAP, REFERENCE_FEATURES=shapes, REPORT=report)
    assert "<td>Very low severity</td>" + "<td>0</td>" * 5 + "<td>100</td>" in report.read_text("utf-8")
    refused(["[unknown-reference-class]", "6"], "accuracy", INPUT=MAP, REFERENCE=write(TRUTH + 4))


def test_a_mistyped_class_is_named():
    points = vector((point(1, 1), "3"), (point(2, 2), "hihg"), (point(3, 3), "yes"))
    refused(["[unknown-label]", "'hihg'", "moderate_high"], "accuracy", INPUT=MAP, REFERENCE_FEATURES=points)


def test_a_missing_coordinate_is_blamed_and_not_the_class_beside_it():
    table = fresh("points.csv")
    table.write_text("x,y,label\n500015,5499985,low\n,5499975,high\n")
    refused(["[invalid-coordinate]"], "accuracy", INPUT=MAP, REFERENCE_FEATURES=table)


def water_raster(classes):
    path, like = fresh(), gdal.Open(str(MAP))
    grid = Grid(classes.shape, like.GetGeoTransform(), like.GetProjection())
    with RasterWriter.for_classes(str(path), grid, detector_legend("flood")) as writer:
        writer.set_metadata({"CHANGEMAP_ALGORITHM": "changemap:flood"})
        writer.write(Window.whole(grid.shape), classes)
    return path


def virtual(path):
    mosaic = fresh("mosaic.vrt")
    gdal.BuildVRT(str(mosaic), [str(path)]).FlushCache()
    return mosaic


@pytest.mark.parametrize(
    "copy", [lambda path: warped(path, outputType=gdal.GDT_Float32), virtual], ids=["float", "VRT"]
)
def test_a_river_is_no_flood_in_a_copy_of_water_classes(copy):
    river = copy(water_raster(SEVERITY > 0))
    assert run("exposure", INPUT=river, FEATURES=vector((point(1, 1), "")), OUTPUT="memory:")["UNAFFECTED"] == 1
    refused(["[not-a-binary-map]", "Permanent water"], "accuracy", INPUT=write(SEVERITY > 0), REFERENCE=river)


def test_flooded_and_dry_say_nothing_about_permanent_water():
    points = vector((point(1, 1), "dry"), (point(1, 15), "flooded"), (point(30, 1), "dry"))
    results = run("accuracy", INPUT=water_raster(SEVERITY % 3), REFERENCE_FEATURES=points)
    assert "Labels: change and no change" in results["log"]
    assert results["TOTAL_ERRORS"] == 0


def test_a_stray_label_does_not_quietly_turn_every_1_into_a_class(drawn):
    def with_stray(label):
        path = labelled(features(drawn), lambda value: int(value > 0))
        header, first, *rest = path.read_text().splitlines()
        path.write_text("\n".join([header, f"1,{label},{first.split(',', 2)[2]}", *rest]))
        return path

    refused(["[ambiguous-label]", "'unburnt'"], "accuracy", INPUT=MAP, REFERENCE_FEATURES=with_stray("unburnt"))
    assert "[unused-classes]" in run("accuracy", INPUT=MAP, REFERENCE_FEATURES=with_stray(2))["log"]
