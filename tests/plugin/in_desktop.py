"""Runs inside the QGIS desktop; see test_installation.py."""

import qgis.utils
from driver import drive, layer_named, open_dialog, run_dialog
from qgis.core import QgsApplication, QgsProcessingOutputLayerDefinition, QgsProject


def first_map():
    registry = QgsApplication.processingRegistry()
    run_dialog(open_dialog("sample", WIDTH=300, HEIGHT=300))
    images = {"BEFORE": layer_named("Sample before").id(), "AFTER": layer_named("Sample after").id()}
    for algorithm in registry.providerById("changemap").algorithms():
        open_dialog(algorithm.name()).close()

    score = QgsProcessingOutputLayerDefinition("TEMPORARY_OUTPUT", QgsProject.instance())
    assert run_dialog(open_dialog("auto", SCORE=score, **images))["CHANGED_PIXELS"] > 1000
    classes = layer_named("Change map: Automatic").renderer().classes()
    assert [(entry.label, entry.color.alpha()) for entry in classes] == [("Unchanged", 0), ("Changed", 255)]
    assert layer_named("Change score").renderer().type() == "singlebandpseudocolor"

    qgis.utils.unloadPlugin("changemap")
    assert registry.providerById("changemap") is None
    qgis.utils.loadPlugin("changemap")
    qgis.utils.startPlugin("changemap")
    assert run_dialog(open_dialog("polygons", INPUT=layer_named("Change map").id()))["POLYGONS"] > 10
    assert layer_named("Changed patches").renderer().symbol().color().name() == "#d55e00"


drive(first_map)
