"""What releases saved still opens. 1.0.0 wrote format_1, 1.1.0 format_2, and 1.2.0 format_3.

`change.tif` and its score come from 1.0.0's Python API, and the points were drawn on it. The other rasters come from
Processing, run on the synthetic pair that `moved` makes.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
from files import box, fresh, named, point, read, vector, write
from host import features, provider, refused, run, start
from scenes import NAMES, covered, disc, landscape

FIRE, FLOOD = disc(0.15, 40, (0.3, 0.3)), disc(0.1, 40, (0.75, 0.75))
IMAGES = {"before.tif": covered(1, side=40), "after.tif": covered(2, (FIRE, "burn"), (FLOOD, "flood"), side=40)}


@pytest.fixture(scope="module")
def moved():
    """Copy all stored files and their images into one folder, other than the one that the maps name."""
    folder = fresh("moved")
    for stored in "format_1", "format_2", "format_3":
        shutil.copytree(Path(__file__).with_name(stored), folder, dirs_exist_ok=True)
    for name, image in IMAGES.items():
        shutil.copy(named(image, NAMES), folder / name)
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


@pytest.mark.parametrize(("shift", "kappa"), [(0, 0.749269), (1, 0.819892)], ids=["own map", "another map"])
def test_points_with_strata_give_what_their_release_gave(moved, shift, kappa):
    released = {
        "KAPPA": kappa,
        "ESTIMATED_AREA": 117057.1,
        "ESTIMATED_AREA_LOW": 90700.7,
        "ESTIMATED_AREA_HIGH": 149369.6,
    }
    change = write(np.roll(read(moved / "change.tif"), shift, axis=1))
    results = run("accuracy", INPUT=change, REFERENCE_FEATURES=moved / "points.csv")
    assert {name: results[name] for name in released} == pytest.approx(released, rel=1e-6)


@pytest.mark.parametrize(("name", "pixels"), [("colour", 153), ("burn", 241)])
def test_a_map_goes_whole_into_every_tool(moved, name, pixels):
    change, images = moved / f"{name}.tif", {"BEFORE": moved / "before.tif", "AFTER": moved / "after.tif"}
    assert sum(row["pixels"] for row in features(run("polygons", INPUT=change, OUTPUT="memory:")["OUTPUT"])) == pixels
    scored = run("accuracy", INPUT=change, REFERENCE=write(FIRE | FLOOD))
    assert (scored["SAMPLES"], scored["TRUE_CHANGED"] + scored["FALSE_ALARMS"]) == (1600, pixels)
    points = features(run("samplepoints", INPUT=change, SIZE=40, OUTPUT="memory:")["OUTPUT"])
    assert sum(row["weight"] for row in points) == pytest.approx(1600 * 100, rel=0.01)
    assert np.count_nonzero(read(run("changetypes", **images, CHANGE=change, OUTPUT=fresh())["OUTPUT"])) == pixels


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
