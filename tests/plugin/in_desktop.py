"""Runs inside the QGIS desktop; see test_installation.py."""

import qgis.utils
from driver import drive, layer_named, open_dialog, plot_at, run_dialog
from qgis.core import QgsApplication, QgsPointXY, QgsProcessingOutputLayerDefinition, QgsProject
from qgis.PyQt.QtTest import QTest
from qgis.PyQt.QtWidgets import QApplication


def a_series_and_its_plots():
    import processing

    sample = {"WIDTH": 16, "HEIGHT": 16, "BEFORE": "TEMPORARY_OUTPUT", "AFTER": "TEMPORARY_OUTPUT"}
    images = processing.run("changemap:sample", {**sample, "SERIES": "TEMPORARY_OUTPUT"})["SERIES"]
    dialog = open_dialog("series", IMAGES=[images], FROM="2022", EXTENT="500000,504000,5496000,5500000 [EPSG:32633]")
    run_dialog(dialog)
    for window in QApplication.topLevelWidgets():  # They would take the clicks.
        window.setVisible(window is qgis.utils.iface.mainWindow())
    qgis.utils.iface.mainWindow().resize(1300, 900)  # So that the toolbar shows its buttons
    QTest.qWait(300)
    dates = layer_named("Date of change")
    legend = dates.renderer().shader().rasterShaderFunction().colorRampItemList()
    assert [entry.label for entry in legend] == ["No change", "2022", "2023", "2024"]
    qgis.utils.iface.mapCanvas().setExtent(dates.extent().buffered(3000))

    burnt = QgsPointXY(500_950, 5_498_900)
    panel, mapped = plot_at(burnt.x(), burnt.y(), dates.crs()), str(int(dates.dataProvider().sample(burnt, 1)[0]))
    assert f"Loss of vegetation on {mapped[:4]}-{mapped[4:6]}-{mapped[6:]}" in panel.status.text()
    assert not panel.picture.pixmap().isNull()
    assert "No break" in plot_at(503_500, 5_496_200, dates.crs()).status.text()
    assert "lies there" in plot_at(505_000, 5_498_000, dates.crs()).status.text()
    QgsProject.instance().removeMapLayer(layer_named("Change map: 2022"))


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

    a_series_and_its_plots()

    qgis.utils.unloadPlugin("changemap")
    assert registry.providerById("changemap") is None
    qgis.utils.loadPlugin("changemap")
    qgis.utils.startPlugin("changemap")
    assert run_dialog(open_dialog("polygons", INPUT=layer_named("Change map").id()))["POLYGONS"] > 10
    assert layer_named("Changed patches").renderer().symbol().color().name() == "#d55e00"


drive(first_map)
