"""Sample points: their labelling form, and the estimates that they give on their own map and on others."""

import html
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from drawn import GENEROUS, REAL, STRICT, TRUTH, assessed, draw, logged_warning, rows_of, saved
from files import TRANSFORM, fresh, warped, write
from host import features, refused, run
from scenes import landscape

ESTIMATES = "ESTIMATED_AREA", "ESTIMATED_AREA_LOW", "ESTIMATED_AREA_HIGH"


def test_drawn_points_are_stratified_shuffled_blind_and_go_into_accuracy():
    from qgis.core import QgsVectorLayer, edit

    change = np.zeros((40, 1500), "u1")
    change[:4, 900:1200], change[30:] = 1, 255
    path = write(change, nodata=255)
    outputs = [
        run("samplepoints", INPUT=path, SIZE=200, SEED=seed, OUTPUT=fresh("p.gpkg"))["OUTPUT"] for seed in (1, 1, 2)
    ]
    coordinates = [[tuple(row.geometry().asPoint()) for row in features(output)] for output in outputs]
    assert coordinates[0] == coordinates[1] != coordinates[2]
    assert len(set(coordinates[0])) == 200
    layer = QgsVectorLayer(outputs[0])
    assert layer.fields().names() == ["fid", "id", "label", "x", "y", "crs", "stratum", "weight", "drawn"]
    assert layer.editorWidgetSetup(2).type() == "ValueMap"
    refused(["[no-labelled-features]"], "accuracy", INPUT=path, REFERENCE_FEATURES=layer)
    with edit(layer):
        for row in features(layer)[:100]:
            layer.changeAttributeValue(row.id(), 2, "changed")
    results = run("accuracy", INPUT=path, REFERENCE_FEATURES=layer)
    assert results["SAMPLES"] == 100
    assert 15 < results["TRUE_CHANGED"] < 35
    assert run("samplepoints", INPUT=path, PRECISION=15, OUTPUT=fresh("p.gpkg"))["POINTS"] > 500


@pytest.mark.parametrize("name", ["p.gpkg", "p.shp", "p.csv"])
def test_the_form_is_stored_with_the_file_and_hides_the_strata(name):
    path = draw(GENEROUS, name)
    from qgis.core import QgsVectorLayer

    layer = QgsVectorLayer(path)
    widgets = {field.name(): field.editorWidgetSetup() for field in layer.fields()}
    assert {name for name, widget in widgets.items() if widget.type() != "Hidden"} == {"id", "label"}
    assert [column.name for column in layer.attributeTableConfig().columns() if not column.hidden] == ["id", "label"]
    assert [name for entry in widgets["label"].config()["map"] for name in entry] == [
        "",
        "Change",
        "No change",
        "Unsure",
    ]


def test_a_geopackage_of_points_needs_no_journal_beside_it():
    with closing(sqlite3.connect(draw(GENEROUS))) as database:
        assert database.execute("PRAGMA journal_mode").fetchone() == ("delete",)


def test_a_style_file_that_is_there_already_is_kept():
    style = fresh("p.qml")
    style.write_text("mine")
    run("samplepoints", INPUT=GENEROUS, OUTPUT=style.with_suffix(".csv"))
    assert style.read_text() == "mine"


def test_no_style_file_is_left_for_a_namesake_to_take():
    namesake = fresh("site.shp")
    namesake.touch()
    assert "site.shp" in run("samplepoints", INPUT=GENEROUS, OUTPUT=namesake.with_suffix(".geojson"))["log"]
    assert not namesake.with_suffix(".qml").exists()


def test_the_weights_add_up_to_the_classes_of_the_map():
    sums = {}
    for row in rows_of(GENEROUS):
        sums[row["stratum"]] = sums.get(row["stratum"], 0) + row["weight"]
    assert sorted(sums.values()) == pytest.approx([100 * 50 * 60, 100 * (200 * 200 - 50 * 60)], rel=2e-3)


def test_points_of_one_map_give_the_same_area_and_weighted_rates_on_another():
    rows = rows_of(GENEROUS)
    own, other = assessed(GENEROUS, rows), assessed(STRICT, rows)
    assert [other[name] for name in ESTIMATES] == pytest.approx([own[name] for name in ESTIMATES])
    assert own["ESTIMATED_AREA_LOW"] < REAL < own["ESTIMATED_AREA_HIGH"]
    real = [row for row in rows if row["label"] == "changed"]
    found = [row for row in real if row["y"] > TRANSFORM[3] - 450]  # The strict map has the top of the real change.
    recall = sum(row["weight"] for row in found) / sum(row["weight"] for row in real)
    assert other["PRODUCERS_ACCURACY_CHANGED"] == pytest.approx(recall)
    assert "another map" not in own["log"]
    assert "another map" in other["log"]
    assert "[sampling-design-assumed]" not in other["log"]


def test_points_without_strata_say_what_is_assumed_and_take_their_map():
    rows = rows_of(GENEROUS)
    bare = [{name: row[name] for name in ("id", "x", "y", "label", "weight")} for row in rows]
    right, assumed = assessed(STRICT, rows), assessed(STRICT, bare)
    assert assumed["ESTIMATED_AREA"] > 1.5 * right["ESTIMATED_AREA"]
    assert "[sampling-design-assumed]" in assumed["log"]
    for first, tolerance in (
        (GENEROUS, 1e-6),
        (warped(GENEROUS, dstSRS="EPSG:3857", xRes=4, yRes=4, dstNodata=255), 0.02),
    ):
        with_drawn_on = assessed(STRICT, bare, DRAWN_ON=first)
        assert (with_drawn_on["ESTIMATED_AREA"], with_drawn_on["KAPPA"]) == pytest.approx(
            (right["ESTIMATED_AREA"], right["KAPPA"]), tolerance
        )
        assert "[sampling-design-assumed]" not in with_drawn_on["log"]
    redundant = assessed(STRICT, rows, DRAWN_ON=STRICT)
    assert (redundant["ESTIMATED_AREA"], "[drawn-on-ignored]" in redundant["log"]) == (right["ESTIMATED_AREA"], True)
    elsewhere = write(TRUTH, transform=(0, 10, 0, 9000, 0, -10))
    refused(["[points-outside-drawn-on]"], "accuracy", INPUT=STRICT, REFERENCE_FEATURES=saved(bare), DRAWN_ON=elsewhere)


def test_a_table_of_points_assesses_a_map_in_another_crs():
    rows, other = rows_of(GENEROUS), warped(STRICT, dstSRS="EPSG:3857", xRes=4, yRes=4, dstNodata=255)
    assert assessed(other, rows)["KAPPA"] == pytest.approx(assessed(STRICT, rows)["KAPPA"])


def test_a_crs_without_a_code_comes_back_and_is_no_formula():
    local = warped(GENEROUS, dstSRS="+proj=laea +lat_0=49 +lon_0=15 +datum=WGS84", dstNodata=255)
    rows = [{**row, "label": row["id"] % 2} for row in rows_of(local, labelled=False)]
    assert rows[0]["crs"].startswith("PROJ:")
    assert assessed(local, rows)["SAMPLES"] == len(rows)


def test_unsure_points_are_left_out_and_counted():
    rows, report = rows_of(GENEROUS), fresh("r.html")
    results = assessed(GENEROUS, [*rows[:-20], *({**row, "label": "unsure"} for row in rows[-20:])], REPORT=report)
    assert (results["UNSURE"], results["SAMPLES"]) == (20, len(rows) - 20)
    assert results["ESTIMATED_AREA"] == pytest.approx(assessed(GENEROUS, rows[:-20])["ESTIMATED_AREA"])
    assert "20 " in logged_warning(results, "unsure-features")
    assert html.escape(logged_warning(results, "unsure-features")) in report.read_text("utf-8")


def test_deleted_rows_leave_the_weighted_rates_but_no_area():
    rows, report = rows_of(GENEROUS), fresh("r.html")
    blank = assessed(GENEROUS, [*({**row, "label": ""} for row in rows[:20]), *rows[20:]])
    deleted = assessed(GENEROUS, rows[20:], REPORT=report)
    assert [deleted[name] for name in ("KAPPA", *ESTIMATES)] == [pytest.approx(blank["KAPPA"]), None, None, None]
    assert blank["ESTIMATED_AREA_LOW"] < REAL < blank["ESTIMATED_AREA_HIGH"]
    assert "[too-few-labelled-points]" not in deleted["log"]
    page = report.read_text("utf-8")
    assert html.escape(logged_warning(deleted, "non-random-sample")) in page
    assert "How the accuracy was estimated" in page


def test_the_points_own_map_shows_that_the_weight_of_a_small_stratum_is_wrong():
    change = np.zeros((40, 1500), "u1")
    change[:4, 1000:1050] = 1
    path = write(change)
    rows = [{**row, "label": 1} for row in rows_of(path, labelled=False)]
    wrong = [{**row, "weight": row["weight"] * (1.02 if row["weight"] < 10_000 else 1)} for row in rows]
    refused(["[wrong-stratum-area]", "'weight'"], "accuracy", INPUT=path, REFERENCE_FEATURES=saved(wrong))


def test_points_added_by_hand_are_excluded():
    rows = rows_of(GENEROUS)
    added = [{"x": 501_905 - 10 * step, "y": 5_498_105, "label": "changed"} for step in range(5)]
    results = assessed(GENEROUS, [*rows, *added])
    assert (results["SAMPLES"], results["KAPPA"]) == (len(rows), assessed(GENEROUS, rows)["KAPPA"])
    assert "5 " in logged_warning(results, "points-without-stratum")


@pytest.mark.parametrize("columns", [None, ("x", "y", "label")], ids=["stored", "assumed"])
def test_the_points_of_one_class_alone_give_no_area(columns):
    rows = [{name: row[name] for name in columns or row} for row in rows_of(GENEROUS) if row["weight"] > 10_000]
    results = assessed(GENEROUS, rows)
    assert results["ESTIMATED_AREA"] is None
    assert "[too-few-labelled-points]" in results["log"]


def test_compare_weighs_the_points_as_accuracy_does_and_warns_once():
    before, after, _ = landscape(200, 200)
    images, report = {"BEFORE": write(before), "AFTER": write(after)}, fresh("r.html")
    points = saved([{**row, "label": "unsure"} if row["id"] == 1 else row for row in rows_of(GENEROUS)])
    outputs = {"OUTPUT": fresh(), "TABLE": "TEMPORARY_OUTPUT", "REPORT": report}
    results = run("compare", **images, DETECTORS="1,6", REFERENCE_FEATURES=points, **outputs)
    alone = run("accuracy", INPUT=run("threshold", **images, OUTPUT=fresh())["OUTPUT"], REFERENCE_FEATURES=points)
    assert features(results["TABLE"])[1]["kappa"] == pytest.approx(alone["KAPPA"])
    assert report.read_text("utf-8").count(html.escape(logged_warning(results, "unsure-features"))) == 1


def test_compare_keeps_its_table_if_the_points_do_not_fit_the_maps():
    before, after, _ = landscape(64, 400)
    inputs = {"BEFORE": write(before), "AFTER": write(after), "REFERENCE_FEATURES": saved(rows_of(GENEROUS))}
    results = run("compare", **inputs, DETECTORS="6", OUTPUT=fresh(), TABLE="TEMPORARY_OUTPUT", REPORT="")
    (row,) = features(results["TABLE"])
    assert (row["pixels"] > 0, bool(row["kappa"]), "[weights-mismatch-map]" in results["log"]) == (True, False, True)
