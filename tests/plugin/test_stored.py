"""What releases saved still opens. 1.0.0 wrote format_1, 1.1.0 format_2, and 1.2.0 format_3.

`change.tif` and its score come from 1.0.0's Python API, and `points.*` were drawn on it. The other files come from the
synthetic pair and series that `moved` makes: `python_*` through the Python API, and the rest through Processing.
1.2.0's panel saved `fire_examples.gpkg` and `fire_corrected.tif` after three clicks, and `project.qgs` is that session.
The figures that are called released are those that the release itself gave.
"""

import datetime
import json
import queue
import re
import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from dated import PATCH, SOIL, forest, plant
from dated_files import saved_by_date
from files import at, box, fresh, named, pdf_text, point, read, vector, write
from host import features, provider, refused, run, start
from scenes import NAMES, covered, disc, kappa, landscape

FIRE, FLOOD = disc(0.15, 40, (0.3, 0.3)), disc(0.1, 40, (0.75, 0.75))
IMAGES = {"before.tif": covered(1, side=40), "after.tif": covered(2, (FIRE, "burn"), (FLOOD, "flood"), side=40)}
CLEARED = datetime.date(2021, 12, 13)


def synthetic_series():
    """Return six years with a clearing in the fifth, another in the second, and a row that is never seen."""
    dates, images = forest(48, 46)
    plant(images, SOIL, np.s_[dates.index(CLEARED) :])
    plant(images, SOIL, np.s_[8:], np.s_[12:, :4])
    images[..., 0, :] = np.nan
    return dates, images


@pytest.fixture(scope="module")
def moved():
    """Copy all stored files and their images into one folder, other than the one that the maps name."""
    folder = fresh("moved")
    for stored in "format_1", "format_2", "format_3":
        shutil.copytree(Path(__file__).with_name(stored), folder, dirs_exist_ok=True)
    for name, image in IMAGES.items():
        shutil.copy(named(image, NAMES), folder / name)
    shutil.move(saved_by_date(*synthetic_series()), folder / "images")
    return folder


@pytest.fixture
def opened(moved, project):
    """Return a function that adds a stored raster to the project."""
    from qgis.core import QgsRasterLayer

    return lambda name: project.addMapLayer(QgsRasterLayer(str(moved / f"{name}.tif"), name))


def test_a_map_and_its_score_go_into_the_analysis_tools(moved):
    change, score = moved / "change.tif", moved / "score.tif"
    rows = features(run("polygons", INPUT=change, SCORE=score, OUTPUT=fresh("p.gpkg"))["OUTPUT"])
    assert sum(row["pixels"] for row in rows) == 1069
    assert max(row["mean_score"] for row in rows) > 1
    assert run("accuracy", INPUT=change, REFERENCE=change)["TRUE_CHANGED"] == 1069


def test_points_give_what_their_release_gave_and_are_drawn_again_by_their_seed(moved):
    change, points = moved / "change.tif", moved / "points.gpkg"
    released = {
        "KAPPA": 0.786837,
        "ESTIMATED_AREA": 111329.6,
        "ESTIMATED_AREA_LOW": 86695.7,
        "ESTIMATED_AREA_HIGH": 142079.3,
    }
    results = run("accuracy", INPUT=change, REFERENCE_FEATURES=points)
    assert {name: results[name] for name in released} == pytest.approx(released, rel=1e-6)
    assert "assumed" in results["log"]
    again = run("samplepoints", INPUT=change, SIZE=60, OUTPUT=fresh("p.gpkg"))["OUTPUT"]
    old, new = ({point["id"]: point.geometry().asWkt() for point in features(path)} for path in (points, again))
    assert old == new


@pytest.mark.parametrize(("shift", "agreement"), [(0, 0.749269), (1, 0.819892)], ids=["own map", "another map"])
def test_points_with_strata_give_what_their_release_gave(moved, shift, agreement):
    released = {
        "KAPPA": agreement,
        "ESTIMATED_AREA": 117057.1,
        "ESTIMATED_AREA_LOW": 90700.7,
        "ESTIMATED_AREA_HIGH": 149369.6,
    }
    change = write(np.roll(read(moved / "change.tif"), shift, axis=1))
    results = run("accuracy", INPUT=change, REFERENCE_FEATURES=moved / "points.csv")
    assert {name: results[name] for name in released} == pytest.approx(released, rel=1e-6)


@pytest.mark.parametrize(("name", "agreement"), [("fire", 0.798658), ("fire_corrected", 0.702285)])
def test_a_geopackage_of_points_keeps_its_strata_and_its_form(moved, name, agreement):
    start()
    from qgis.core import QgsVectorLayer

    released = {
        "KAPPA": agreement,
        "ESTIMATED_AREA": 33328.98,
        "ESTIMATED_AREA_LOW": 24354.03,
        "ESTIMATED_AREA_HIGH": 49800.54,
        "SAMPLES": 59,
        "UNSURE": 1,
    }
    points = QgsVectorLayer(str(moved / "fire_points.gpkg"))
    results = run("accuracy", INPUT=moved / f"{name}.tif", REFERENCE_FEATURES=points)
    assert {name: results[name] for name in released} == pytest.approx(released, rel=1e-6)
    assert "assumed" not in results["log"]
    assert points.editorWidgetSetup(points.fields().indexOf("label")).type() == "ValueMap"


@pytest.mark.parametrize(("name", "pixels"), [("colour", 153), ("burn", 241), ("python_corrected", 423)])
def test_a_map_goes_whole_into_every_tool(moved, name, pixels):
    change, images = moved / f"{name}.tif", {"BEFORE": moved / "before.tif", "AFTER": moved / "after.tif"}
    assert sum(row["pixels"] for row in features(run("polygons", INPUT=change, OUTPUT="memory:")["OUTPUT"])) == pixels
    scored = run("accuracy", INPUT=change, REFERENCE=write(FIRE | FLOOD))
    assert (scored["SAMPLES"], scored["TRUE_CHANGED"] + scored["FALSE_ALARMS"]) == (1600, pixels)
    points = features(run("samplepoints", INPUT=change, SIZE=40, OUTPUT="memory:")["OUTPUT"])
    assert sum(row["weight"] for row in points) == pytest.approx(1600 * 100, rel=0.01)
    assert np.count_nonzero(read(run("changetypes", **images, CHANGE=change, OUTPUT=fresh())["OUTPUT"])) == pixels


@pytest.mark.parametrize(
    ("name", "is_change", "headline", "fact"),
    [
        ("change", [1], "Changed", "Before: before.tif"),
        ("classes", range(1, 9), "Changed", "Brighter, more saturated"),
        ("kinds", [1, 2], "Changed", "After: after.tif"),
        ("burn", [1], "Burnt", "Burnt area"),
        ("severity", range(1, 6), "Burnt", "High severity"),
        ("water", [2], "Flooded", "Receded water"),
        ("fire_corrected", [1], "Changed", "corrected from examples"),
        ("series", [1], "Changed", "A further 0.16 ha"),
        ("series_date", [20211213], "Changed", "2021-12: 0.48 ha"),
    ],
)
def test_exposure_and_the_sheet_find_the_change_of_a_map(moved, project, name, is_change, headline, fact):
    path = moved / f"{name}.tif"
    hectares = np.isin(read(path), is_change).sum() / 100
    exposed = run("exposure", INPUT=path, FEATURES=vector((box(-1, -1, 200, 200), "")), OUTPUT="memory:")
    assert exposed["AFFECTED_HA"] == pytest.approx(hectares, rel=0.002)
    text = pdf_text(run("mapsheet", INPUT=path, OUTPUT=fresh("sheet.pdf"))["OUTPUT"])
    assert float(re.search(rf"{headline}: ([\d.]+) ha", text)[1]) == pytest.approx(hectares, rel=0.005)
    assert fact in text


@pytest.mark.parametrize(("name", "score", "missed"), [("colour", None, FIRE), ("burn", "burn_score", FLOOD)])
def test_a_map_leads_the_panel_to_its_files_and_is_corrected(moved, opened, name, score, missed):
    import processing

    from changemap.gui.project_layers import is_change_map, read_refine_parameters

    layers = {other: opened(other) for other in (name, "burn_score")}
    found = read_refine_parameters(layers[name])
    assert is_change_map(layers[name])
    assert (found["BEFORE"], found["AFTER"]) == (str(moved / "before.tif"), str(moved / "after.tif"))
    assert found["SCORE"] == "", "maps before 1.2 do not name their score, so the user chooses it"
    found["SCORE"] = layers[score].id() if score else ""
    examples = vector((point(*np.argwhere(missed).mean(axis=0).round()), "yes"))
    parameters = {**found, "INPUT": layers[name].id(), "EXAMPLES": str(examples), "OUTPUT": str(fresh())}
    change = read(processing.runAndLoadResults("changemap:refine", parameters)["OUTPUT"])
    assert layers[name].project().layerTreeRoot().findLayer(layers[name]).isVisible(), "a run hides no other layer"
    input_map = read(moved / f"{name}.tif") == 1
    assert change[input_map].mean() > 0.95
    assert change[missed].sum() > input_map[missed].sum() + 10


def test_a_project_opens_with_its_styles_and_leads_the_panel_to_its_examples(moved, project):
    from changemap.gui.example_layers import POINTS, find_examples_layer
    from changemap.gui.project_layers import is_change_map, read_refine_parameters

    assert project.read(str(moved / "project.qgs"))
    layers = {Path(layer.source()).stem: layer for layer in project.mapLayers().values() if layer.isValid()}
    assert len(layers) == 8
    assert {name for name, layer in layers.items() if is_change_map(layer)} == {"fire", "fire_corrected"}
    legend = layers["series_date"].renderer().shader().rasterShaderFunction().colorRampItemList()
    assert {"2021", "2022"} <= {entry.label for entry in legend}
    examples = find_examples_layer(layers["fire"], POINTS)
    assert [category.label() for category in examples.renderer().categories()] == ["Changed", "Unchanged"]

    found = read_refine_parameters(layers["fire"])
    assert found["SCORE"] == str(moved / "fire_score.tif")
    results = run("refine", **found, INPUT=layers["fire"], EXAMPLES=examples, OUTPUT=fresh(), SEVERITY=fresh())
    assert results["EXAMPLES_USED"] == 3
    assert np.mean(read(results["OUTPUT"]) == read(moved / "fire_corrected.tif")) > 0.97
    assert read(results["SEVERITY"])[FIRE].mean() > 3


@pytest.mark.parametrize(
    ("name", "bands", "score"), [("fire_corrected", "", ""), ("python_corrected", "1,4,5,6", "python_corrected_score")]
)
def test_a_corrected_map_is_corrected_further_and_gives_a_model_of_all_corrections(moved, opened, name, bands, score):
    from changemap.gui.project_layers import read_refine_parameters

    layer = opened(name)
    found = read_refine_parameters(layer)
    assert (found.get("BANDS", ""), Path(found["SCORE"]).stem) == (bands, score)
    clicks, model = vector((point(4, 35), "yes")), fresh("model.json")
    further = run("refine", **found, INPUT=layer, EXAMPLES=clicks, OUTPUT=fresh(), SAVED_MODEL=model)["OUTPUT"]
    assert read(further)[4, 35] == 1
    assert read(further)[FIRE | FLOOD].mean() > 0.9

    # The detector's map lacks the flood, which only the release's examples had added.
    applied = run("refine", **{**found, "SCORE": ""}, INPUT=moved / "fire.tif", MODEL=model, OUTPUT=fresh())["OUTPUT"]
    assert not read(moved / "fire.tif")[FLOOD].any()
    assert read(applied)[FLOOD].mean() > 0.9
    assert json.loads(model.read_text())["detector"] == "burn"
    for change in layer, further:
        log = run("accuracy", INPUT=change, REFERENCE_FEATURES=moved / "fire_examples.gpkg")["log"]
        assert "[reference-reuses-examples]" in log


@pytest.mark.parametrize(
    ("name", "changed"),
    [
        ("series", "changed_ha"),
        ("python_series", "changed_ha"),
        ("series_date", "y2021_ha"),
        ("series_confirmed", "y2022_ha"),
        ("series_breaks", "changed_ha"),
    ],
)
def test_a_series_raster_goes_whole_into_the_tools(moved, name, changed):
    path, truth = moved / f"{name}.tif", np.zeros((16, 16), bool)
    truth[PATCH] = True
    (zone,) = features(
        run("zonalsummary", INPUT=path, ZONES=vector((box(0, 0, 16, 16), "")), OUTPUT="memory:")["OUTPUT"]
    )
    assert [zone[changed], zone["unchanged_ha"], zone["unobserved_ha"]] == pytest.approx([0.48, 1.92, 0.16], abs=0.005)
    (patch,) = features(run("polygons", INPUT=path, SCORE=moved / "series_size.tif", OUTPUT="memory:")["OUTPUT"])
    assert (patch["pixels"], patch["mean_score"]) == (48, pytest.approx(read(moved / "series_size.tif")[PATCH].mean()))
    if name == "series_date":
        assert patch["date"].toPyDate() == CLEARED
    scored = run("accuracy", INPUT=path, REFERENCE=write(truth))
    assert (scored["SAMPLES"], scored["TRUE_CHANGED"], scored["TOTAL_ERRORS"]) == (240, 48, 0)


@pytest.mark.parametrize(("name", "images"), [("series_date", "FOLDER"), ("python_series", "IMAGES")])
def test_the_plot_of_a_pixel_agrees_with_a_series_map(moved, opened, monkeypatch, name, images):
    """Without FROM, 1.2.0 mapped no change in the first years. The plot must not claim that it did."""
    from qgis.PyQt.QtCore import Qt

    from changemap.gui import workers
    from changemap.gui.project_layers import read_layer_metadata

    monkeypatch.setattr(workers, "VERSION", "9.0.0")
    layer, worker, answers = opened(name), workers.SeriesPlotWorker(), queue.Queue()
    for signal in worker.opened, worker.plotted, worker.failed:
        signal.connect(lambda *answer: answers.put(answer[-1]), Qt.ConnectionType.DirectConnection)

    def describe(row, column):
        worker.plot(*at(row + 0.5, column + 0.5), (4, 3), 50)
        return answers.get(timeout=120)

    with closing(worker):
        worker.open({**read_layer_metadata(layer), images: str(moved / "images")}, layer.source())
        warnings = answers.get(timeout=120)
        assert f"\nLoss of vegetation on {CLEARED}" in describe(6, 6)
        assert "\nLoss of vegetation" not in describe(14, 1)
    assert ["ChangeMap 1.2.0" in warning for warning in warnings] == [True]


def test_a_map_of_the_python_api_leads_the_panel_to_its_settings(opened):
    from changemap.gui.project_layers import read_refine_parameters

    found = read_refine_parameters(opened("change"))
    assert (found["SCORE"], found["IMAGERY"]) == ("", "0")


@pytest.mark.parametrize(
    ("name", "count", "last", "last_field"),
    [
        ("classes", 9, "Brighter, more saturated", "class_8_ha"),
        ("kinds", 3, "2: ", "class_2_ha"),
        ("severity", 6, "High severity", "high_ha"),
        ("water", 4, "Water that has gone", "receded_water_ha"),
    ],
)
def test_classes_keep_their_legend_and_pass_for_no_change_map(opened, name, count, last, last_field):
    from changemap.gui.project_layers import is_change_map

    layer = opened(name)
    classes = layer.renderer().classes()
    assert len(classes) == count
    assert classes[-1].label.startswith(last)
    assert not is_change_map(layer)
    images = dict.fromkeys(("BEFORE", "AFTER"), layer.source())
    refused(["[not-a-binary-map]", "same run"], "changetypes", **images, CHANGE=layer.source())
    zones = vector((box(0, 0, 40, 40), ""))
    (zone,) = features(run("zonalsummary", INPUT=layer.source(), ZONES=zones, OUTPUT="memory:")["OUTPUT"])
    assert zone.fields().names()[count] == last_field
    pixels = np.bincount(read(layer.source()).ravel(), minlength=count)
    assert zone.attributes()[1 : count + 1] == pytest.approx(pixels / 100, abs=0.02)


def test_dnbr_ranks_the_patches_of_its_burn(moved):
    traced = run("polygons", INPUT=moved / "burn.tif", SCORE=moved / "dnbr.tif", OUTPUT="memory:")["OUTPUT"]
    burnt = read(moved / "severity.tif") > 0
    assert [row["mean_score"] for row in features(traced)] == [pytest.approx(read(moved / "dnbr.tif")[burnt].mean())]


def test_the_providers_settings_are_read_from_a_profile(moved):
    start()
    from qgis.core import QgsSettings
    from qgis.PyQt.QtCore import QSettings

    from changemap.algorithms.framework import provider_settings

    stored, profile = QSettings(str(moved / "settings.ini"), QSettings.Format.IniFormat), QgsSettings()
    try:
        for key in stored.allKeys():
            profile.setValue(key, stored.value(key))
        provider_settings.register(provider().name(), provider().icon())
        assert (provider_settings.threads(), provider_settings.memory_mb()) == (3, 256)
    finally:
        for key in stored.allKeys():
            profile.remove(key)
        provider_settings.register(provider().name(), provider().icon())


def test_the_burn_model_gives_its_releases_area_in_polygons_that_stand_out_on_its_map(moved, project):
    import processing
    from qgis.core import QgsProcessingModelAlgorithm

    model, folder = QgsProcessingModelAlgorithm(), fresh().parent
    assert model.fromFile(str(moved / "burn_polygons.model3"))
    assert model.validate()[0]
    images = {"BEFORE": moved / "before.tif", "AFTER": moved / "after.tif"}
    files = {**images, "trace:Burnt areas": folder / "a.gpkg", "detect:Burn map": folder / "b.tif"}
    processing.runAndLoadResults(model, {name: str(path) for name, path in files.items()})
    patches, change = (node.layer() for node in project.layerTreeRoot().findLayers())
    assert [row["area_ha"] for row in features(patches)] == [pytest.approx(2.41, rel=0.05)]
    outline, fill = patches.renderer().symbol().symbolLayer(0).strokeColor(), change.renderer().classes()[1].color
    assert fill.lightness() - outline.lightness() > 50


@pytest.mark.parametrize("file", ["detect_polygons.model3", "detect_assess.model3"])
def test_a_model_opens_and_runs(moved, file):
    start()
    import processing
    from qgis.core import QgsProcessingModelAlgorithm

    model, (before, after, truth) = QgsProcessingModelAlgorithm(), landscape(64, 72)
    assert model.fromFile(str(moved / file))
    assert model.validate()[0]
    outputs = {
        output.name(): str(fresh(f"result.{output.defaultFileExtension()}"))
        for output in model.destinationParameterDefinitions()
    }
    images = {name: str(write(image)) for name, image in zip(("BEFORE", "AFTER", "REFERENCE"), (before, after, truth))}
    processing.run(
        model, {**images, **outputs, "AREA": str(vector((box(0, 0, 60, 70), 1))), "MASK": str(write(truth & False))}
    )
    assert all(Path(path).stat().st_size for path in outputs.values())


def test_a_model_dates_a_series_as_its_release_did_and_corrects_a_map(moved):
    start()
    import processing
    from qgis.core import QgsProcessingModelAlgorithm

    model = QgsProcessingModelAlgorithm()
    assert model.fromFile(str(moved / "date_correct.model3"))
    assert model.validate()[0]
    names = {"FOLDER": "images", "BEFORE": "before.tif", "AFTER": "after.tif", "MAP": "fire.tif"}
    inputs = {parameter: moved / name for parameter, name in {**names, "EXAMPLES": "fire_examples.gpkg"}.items()}
    dates, patches, corrected, points = fresh(), fresh("p.gpkg"), fresh(), fresh("p.gpkg")
    outputs = {"date:Dates": dates, "trace:Patches": patches, "correct:Corrected": corrected, "draw:Points": points}
    processing.run(model, {name: str(path) for name, path in {**inputs, **outputs}.items()})
    assert (read(dates) == read(moved / "series_date.tif")).all()
    assert [row["pixels"] for row in features(patches)] == [48]
    assert kappa(read(corrected), FIRE | FLOOD) > 0.85
    assert len(features(points)) == 40
