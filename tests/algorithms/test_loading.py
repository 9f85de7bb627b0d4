"""The order and visibility of a run's layers once QGIS has loaded them."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from files import fresh, named, point, read, vector, write
from host import start
from scenes import NAMES, covered, disc

SIDE = 48
FIRE, FLOOD = disc(0.15, SIDE, (0.3, 0.3)), disc(0.1, SIDE, (0.75, 0.75))
IMAGES = {
    "BEFORE": named(covered(1, side=SIDE), NAMES, "before.tif"),
    "AFTER": named(covered(2, (FIRE, "burn"), (FLOOD, "flood"), side=SIDE), NAMES, "after.tif"),
}
pytestmark = pytest.mark.usefixtures("project")


def load(algorithm, outputs, feedback=None, **inputs):
    """Run an algorithm and load its outputs, under paths by which QGIS would put the first one at the bottom."""
    import processing

    folder = fresh().parent
    files = {name: folder / f"{index}" / file for index, (name, file) in enumerate(outputs.items())}
    for file in files.values():
        file.parent.mkdir()
    parameters = {name: str(value) for name, value in (inputs | files).items()}
    processing.runAndLoadResults(f"changemap:{algorithm}", parameters, feedback)


def add_layer(project, path, group=None):
    from qgis.core import QgsRasterLayer, QgsVectorLayer

    layer = (QgsRasterLayer if path.suffix == ".tif" else QgsVectorLayer)(str(path), path.stem)
    (group or project.layerTreeRoot()).addLayer(project.addMapLayer(layer, False))
    return layer


def layer_order(project):
    """Return the layers' file names from top to bottom, with hidden layers in brackets."""
    start()[0].processEvents()  # QGIS now removes the layers that have left the layer tree.
    nodes = project.layerTreeRoot().findLayers()
    assert len(nodes) == project.count()
    return " ".join(("{}" if node.isVisible() else "({})").format(Path(node.layer().source()).stem) for node in nodes)


def test_severity_is_shown_for_the_map_the_measures_are_hidden_and_the_log_ends_with_the_area(project):
    from qgis.core import QgsProcessingFeedback

    outputs = {"SEVERITY": "severity.tif", "OUTPUT": "map.tif", "SCORE": "score.tif", "DNBR": "dnbr.tif"}
    load("burn", outputs, feedback := QgsProcessingFeedback(), **IMAGES)
    assert layer_order(project) == "severity (map) (score) (dnbr)"
    assert " ha burnt: " in feedback.textLog().splitlines()[-1]
    assert feedback.textLog().count(" ha burnt: ") == 2


def test_a_map_is_shown_if_its_severity_is_empty(project):
    stretched = {name: named((read(path) // 14).astype("u1"), NAMES) for name, path in IMAGES.items()}
    load("burn", {"SEVERITY": "severity.tif", "OUTPUT": "map.tif"}, **stretched)
    assert layer_order(project) == "map (severity)"


def test_a_flood_is_blue_and_translucent_and_what_was_not_observed_is_drawn_and_counted(project):
    from qgis.core import QgsMapRendererSequentialJob, QgsMapSettings, QgsProcessingFeedback
    from qgis.PyQt.QtCore import QSize

    cloud = np.indices(FLOOD.shape)[1] < 10
    load("flood", {"OUTPUT": "flood.tif"}, feedback := QgsProcessingFeedback(), **IMAGES, MASK=write(cloud))
    assert "Not observed: 4.80 ha (20.83% of the area)" in feedback.textLog().splitlines()[-1]
    (layer,) = project.mapLayers().values()
    assert [entry.label for entry in layer.renderer().classes()] == ["Not flooded", "Flooded", "Not observed"]
    settings = QgsMapSettings()
    settings.setLayers([layer])
    settings.setExtent(layer.extent())
    settings.setOutputSize(QSize(SIDE, SIDE))
    (job := QgsMapRendererSequentialJob(settings)).start()
    job.waitForFinished()
    for position, colour in ((36, 36), (10, 132, 255)), ((3, 20), (213, 179, 240)), ((20, 5), (255, 255, 255)):
        over_white = 255 + (np.array(colour) - 255) * 180 / 255
        np.testing.assert_allclose(job.renderedImage().pixelColor(*position).getRgb()[:3], over_white, atol=2)


def test_the_layers_of_two_runs_have_different_names(project):
    import processing

    dated = {"BEFORE": str(IMAGES["BEFORE"]), "AFTER": shutil.copy(IMAGES["AFTER"], str(fresh("2024-05-06.tif")))}
    for _ in range(2):
        processing.runAndLoadResults(
            "changemap:flood", {**dated, **dict.fromkeys(("OUTPUT", "CLASSES"), "TEMPORARY_OUTPUT")}
        )
    assert sorted(layer.name() for layer in project.mapLayers().values()) == [
        f"{output}: Flood extent, 2024-05-06{run}" for output in ("Change map", "Water classes") for run in ("", " (2)")
    ]


def test_saving_a_correction_unticks_the_input_maps_classes_and_no_other_run(project):
    from changemap.gui.project_layers import untick_map

    load("flood", {"OUTPUT": "flood.tif"}, **IMAGES)
    load("burn", {"SEVERITY": "severity.tif", "OUTPUT": "map.tif"}, **IMAGES)
    untick_map(project.layerTreeRoot().findLayers()[1].layerId())
    assert layer_order(project) == "(severity) (map) flood"


def test_the_log_ends_by_pointing_to_the_warnings():
    from qgis.core import QgsProcessingFeedback

    load("samplepoints", {"OUTPUT": "p.gpkg"}, feedback := QgsProcessingFeedback(), INPUT=write(FIRE), SIZE=8)
    assert feedback.textLog().splitlines()[-1].endswith(": 1. Scroll up and read them.")


def test_the_sample_shows_its_later_image_and_keeps_the_truth_above_it(project):
    load("sample", {"TRUTH": "truth.tif", "AFTER": "after.tif", "BEFORE": "before.tif"}, WIDTH=16, HEIGHT=16)
    assert layer_order(project) == "(truth) after before"


def test_a_score_that_is_loaded_alone_is_shown(project):
    import processing
    from processing.gui.Postprocessing import handleAlgorithmResults
    from qgis.core import QgsProcessingOutputLayerDefinition

    score = QgsProcessingOutputLayerDefinition(str(fresh("score.tif")), project)
    parameters = {name: str(path) for name, path in {**IMAGES, "OUTPUT": fresh()}.items()}
    processing.run("changemap:threshold", {**parameters, "SCORE": score}, onFinish=handleAlgorithmResults)
    assert layer_order(project) == "score"


def test_a_runs_layers_stay_where_qgis_inserts_them_and_the_others_keep_their_order(project):
    from qgis.core import QgsLayerTreeRegistryBridge

    root = project.layerTreeRoot()
    add_layer(project, vector((point(5, 5), "")))
    add_layer(project, IMAGES["AFTER"], root.addGroup("later"))
    add_layer(project, IMAGES["BEFORE"])
    bridge, at = project.layerTreeRegistryBridge(), QgsLayerTreeRegistryBridge.InsertionPoint

    def select_the_earlier_image():
        bridge.setLayerInsertionPoint(at(root, 2))

    # At the last moment, as QGIS 3.40 sets an insertion point of its own.
    project.layersAdded.connect(select_the_earlier_image)
    try:
        load("threshold", {"OUTPUT": "map.tif", "SCORE": "score.tif"}, **IMAGES)
    finally:
        project.layersAdded.disconnect(select_the_earlier_image)
        bridge.setLayerInsertionPoint(at(root, 0))
    assert layer_order(project) == "features after map (score) before"


def test_earlier_results_stay_visible_and_in_their_order(project):
    add_layer(project, IMAGES["AFTER"])
    load("threshold", {"OUTPUT": "part.tif"}, **IMAGES, EXTENT="500000,500300,5499700,5500000 [EPSG:32633]")
    load("flood", {"CLASSES": "water.tif", "OUTPUT": "flood.tif"}, **IMAGES)
    assert layer_order(project) == "water (flood) part after"
    load("threshold", {"OUTPUT": "all.tif"}, **IMAGES)
    assert layer_order(project) == "all water (flood) part after"


def test_a_temporary_maps_correction_is_offered_a_folder_that_the_user_knows(tmp_path):
    from qgis.core import QgsProcessingUtils, QgsRasterLayer

    from changemap.gui.project_layers import suggest_path

    temporary = QgsRasterLayer(shutil.copy(write(FIRE), QgsProcessingUtils.tempFolder()))
    assert suggest_path(temporary, "corrected.tif", str(tmp_path)) == str(tmp_path / "change_corrected.tif")
