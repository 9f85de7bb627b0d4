"""An output never destroys labels, training examples or other layers."""

import sqlite3
import warnings
from contextlib import closing

import numpy as np
import pytest
from drawn import GENEROUS, STRICT
from files import box, fresh, vector, write
from host import features, refused, run, start
from osgeo import gdal, ogr

ONE_LABEL = ["[output-holds-labels]", " 1 label"]
PARCELS = vector((box(0, 0, 9, 9), ""))


def draw(output, size=8, **options):
    return run("samplepoints", INPUT=GENEROUS, SIZE=size, OUTPUT=output, **options)


def drawn(name):
    draw(path := fresh(name))
    return path


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def label(path, column="label", value="changed"):
    """Fill one cell, in a new column if need be."""
    dataset = ogr.Open(str(path), 1)
    layer = dataset.GetLayer(0)
    if layer.GetLayerDefn().GetFieldIndex(column) < 0:
        layer.CreateField(ogr.FieldDefn(column))
    feature = layer.GetNextFeature()
    feature[column] = value
    layer.SetFeature(feature)
    return path


def add_parcels(path):
    gdal.VectorTranslate(str(path), str(PARCELS), layerName="parcels", accessMode="update" if path.exists() else None)
    return path


def assert_refused(words, path, template="{}", algorithm="samplepoints", **options):
    earlier = contents(path.parent)
    refused(words, algorithm, INPUT=GENEROUS, OUTPUT=template.format(path), **options)
    assert contents(path.parent) == earlier


def before_commit(action):
    """Return feedback that acts once, when the polygons have been written but are not yet in place."""
    from qgis.core import QgsProcessingFeedback

    class Feedback(QgsProcessingFeedback):
        def pushInfo(self, text):
            if "Polygons written" in text:
                action()

    return Feedback()


@pytest.mark.parametrize("extension", ["gpkg", "GPKG", "sqlite", "shp", "geojson", "csv", "xlsx", "ods"])
def test_points_are_replaced_only_until_one_has_a_label(extension):
    path = drawn(f"my-points.{extension}")
    assert draw(path, 12)["OUTPUT"] == str(path)
    assert len(features(path)) == 12
    assert_refused([*ONE_LABEL, "'label'"], label(path))
    assert_refused(ONE_LABEL, path, algorithm="polygons")


@pytest.mark.parametrize(
    "template", ["{}", "ogr:{}.gpkg", "{}.gpkg|layername=POINTS", "ogr:dbname='{}.gpkg' table=\"points\" (geom)"]
)
def test_labels_are_found_however_the_destination_is_written(template):
    assert_refused(ONE_LABEL, label(drawn("points.gpkg")).with_suffix(""), template)


def test_labels_are_found_in_a_column_that_the_user_added():
    assert_refused([*ONE_LABEL, "'anna'"], label(drawn("points.gpkg"), "anna", "no change"))
    assert_refused([*ONE_LABEL, "'Truth'"], label(drawn("points.gpkg"), "Truth", "forest"))


def test_labels_are_found_in_a_table_that_gdal_misreads():
    path = fresh("points.csv")
    path.write_text("Fieldwork\n\nid;x;y;Label\n1;5;5;\n2;6;6;yes\n", "utf-16")
    assert_refused(ONE_LABEL, path)


def test_labels_are_found_in_another_providers_table():
    path = fresh("store.sqlite")
    options = {"format": "SQLite", "layerName": "points", "datasetCreationOptions": ["SPATIALITE=YES"]}
    gdal.VectorTranslate(str(path), str(vector((box(0, 0, 9, 9), "yes"))), **options)
    refused(ONE_LABEL, "polygons", INPUT=GENEROUS, OUTPUT=f"spatialite:dbname='{path}' table=\"points\" (geometry)")


def test_an_outputs_own_zeros_and_ones_are_no_labels():
    path, dots = fresh("patches.csv"), write(np.eye(8, dtype=bool))
    assert [run("polygons", INPUT=dots, OUTPUT=path)["POLYGONS"] for _ in range(2)] == [8, 8]


def test_a_layer_that_is_being_edited_is_not_replaced(project):
    from qgis.core import QgsVectorLayer

    path = drawn("points.gpkg")
    layer = project.addMapLayer(QgsVectorLayer(str(path)))
    layer.startEditing()
    layer.changeAttributeValue(1, layer.fields().lookupField("label"), "changed")
    refused(["[output-being-edited]"], "samplepoints", INPUT=GENEROUS, OUTPUT=path)
    assert layer.commitChanges()
    refused(ONE_LABEL, "samplepoints", INPUT=GENEROUS, OUTPUT=path)


@pytest.mark.parametrize("extension", ["gpkg", "sqlite"])
def test_a_database_keeps_its_other_layers_and_tables(extension):
    path = add_parcels(drawn(f"points.{extension}"))
    with closing(sqlite3.connect(path)) as database:
        database.executescript("CREATE TABLE notes (text); INSERT INTO notes VALUES ('mine')")
    results = draw(path, 12)
    from qgis.core import QgsVectorLayer

    assert results["OUTPUT"] == f"{path}|layername=points"
    assert "other layers are kept" in results["log"]
    assert [len(features(f"{path}|layername={name}")) for name in ("points", "parcels")] == [12, 1]
    assert QgsVectorLayer(results["OUTPUT"]).renderer().type() == "categorizedSymbol"
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("SELECT * FROM notes").fetchall() == [("mine",)]


@pytest.mark.parametrize("name", ["types.sqlite", "été.gpkg"])
def test_a_table_without_geometry_replaces_the_earlier_one_in_a_database(name):
    path, images = fresh(name), {"BEFORE": GENEROUS, "AFTER": STRICT, "CHANGE": GENEROUS}
    for count in (2, 1):
        results = run("changetypes", **images, KINDS=count, OUTPUT=fresh(), TABLE=path)
        assert len(features(results["TABLE"])) == results["KINDS_FOUND"]


def test_a_geopackage_keeps_its_raster():
    path = fresh("site.gpkg")
    gdal.Translate(str(path), str(GENEROUS), creationOptions=["RASTER_TABLE=image"])
    assert len(features(draw(path)["OUTPUT"])) == 8
    assert gdal.Open(str(path)).ReadAsArray().any()


def test_polygons_do_not_inherit_the_style_of_the_points_that_they_replace():
    path = drawn("result.gpkg")
    from qgis.core import QgsVectorLayer

    layer = QgsVectorLayer(run("polygons", INPUT=GENEROUS, OUTPUT=path)["OUTPUT"])
    assert (layer.featureCount(), layer.renderer().type()) == (1, "singleSymbol")


def test_polygons_join_the_training_examples_in_their_file_while_it_is_open(project):
    import processing
    from qgis.core import QgsRasterLayer, QgsRectangle

    from changemap.gui.example_layers import POINTS, add_point, create_examples_layer

    change = QgsRasterLayer(str(write(np.eye(8, dtype=bool))))
    examples = create_examples_layer(change, change.crs(), POINTS)
    path = examples.source().split("|")[0]
    add_point(examples, QgsRectangle(0, 0, 10, 10), change.crs(), 1)
    refused([*ONE_LABEL, "'changed'"], "polygons", INPUT=GENEROUS, OUTPUT=f"{path}|layername=examples")
    source = processing.runAndLoadResults("changemap:polygons", {"INPUT": str(GENEROUS), "OUTPUT": path})["OUTPUT"]
    add_point(examples, QgsRectangle(20, 20, 30, 30), change.crs(), 0)
    assert [example["changed"] for example in features(f"{path}|layername=examples")] == [1, 0]
    counts = {layer.source(): layer.featureCount() for layer in project.mapLayers().values()}
    assert counts == {examples.source(): 2, source: 1}


@pytest.mark.parametrize("extension", ["xlsx", "ods", "kml"])
def test_a_file_whose_other_layers_cannot_be_kept_is_refused(extension):
    path = add_parcels(fresh(f"points.{extension}"))
    assert_refused(["[output-holds-other-layers]", "(parcels)"], path)
    assert_refused(["[output-holds-other-layers]", "(parcels)"], path, "ogr:dbname='{}' table=\"more\"", "polygons")


@pytest.mark.parametrize("extension", ["xlsx", "geojson", "gpkg"])
def test_a_file_that_cannot_be_read_is_not_replaced(extension):
    path = fresh(f"points.{extension}")
    path.write_bytes(b"locked with a password")
    assert_refused(["[unreadable-existing-output]"], path)


def test_a_report_or_a_raster_never_replaces_features():
    path = label(drawn("points.gpkg"))
    earlier = contents(path.parent)
    refused(["[output-replaces-features]"], "accuracy", INPUT=GENEROUS, REFERENCE=GENEROUS, REPORT=path)
    refused(["[output-not-geotiff]", ".tif"], "threshold", BEFORE=GENEROUS, AFTER=GENEROUS, OUTPUT=path)
    assert contents(path.parent) == earlier


@pytest.mark.parametrize(
    ("ending", "words"), [("COMMIT", ["[database-edited-meanwhile]"]), ("", ["[database-write-failed]", "locked"])]
)
def test_an_edit_that_is_made_during_the_run_is_kept(ending, words, monkeypatch):
    path = add_parcels(fresh("site.gpkg"))
    start()
    monkeypatch.setattr("changemap.rasters.database._LOCK_TIMEOUT_SECONDS", 0)
    with closing(sqlite3.connect(path, isolation_level=None, check_same_thread=False)) as other:
        feedback = before_commit(lambda: other.executescript(f"BEGIN; CREATE TABLE notes (text); {ending}"))
        refused(words, "polygons", feedback=feedback, INPUT=GENEROUS, OUTPUT=path)
        other.commit()
        assert other.execute("SELECT name FROM sqlite_master WHERE name IN ('notes', 'site')").fetchall() == [
            ("notes",)
        ]


def test_a_cancel_adds_no_layer_to_a_database():
    path = add_parcels(fresh("site.gpkg"))
    start()
    feedback = before_commit(lambda: feedback.cancel())
    assert_refused(["Cancelled"], path, "ogr:dbname='{}' table=\"patches\" (geom)", "polygons", feedback=feedback)


def test_appended_points_leave_the_labels():
    path = label(drawn("points.gpkg"))
    from qgis.core import QgsProcessingOutputLayerDefinition, QgsRemappingSinkDefinition

    output = QgsProcessingOutputLayerDefinition(str(path))
    output.setRemappingDefinition(QgsRemappingSinkDefinition())
    draw(output)
    assert [point["label"] == "changed" for point in features(path)] == [True, *[False] * 15]


def test_storing_a_style_uses_nothing_that_is_deprecated():
    start()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        drawn("points.gpkg")
    assert [str(one.message) for one in caught if "saveStyle" in str(one.message)] == []
