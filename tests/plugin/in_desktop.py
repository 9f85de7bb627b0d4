"""Runs inside the QGIS desktop, and uses the dialogs and the panels; see test_installation.py."""

import os

import processing
import qgis.utils
from driver import drive, layer_named, open_dialog, plot_at, run_dialog, wait_until
from in_panel import use_the_panel
from processing.core.ProcessingResults import resultsList
from qgis.core import QgsApplication, QgsPointXY, QgsProcessingOutputLayerDefinition, QgsProject
from qgis.PyQt.QtCore import Qt
from qgis.PyQt.QtTest import QTest
from qgis.PyQt.QtWidgets import QApplication, QComboBox, QLineEdit, QToolButton

NEXT = Qt.KeyboardModifier.ControlModifier | Qt.KeyboardModifier.AltModifier


def hide_other_windows():
    """Hide all but the main window, since they would take its clicks."""
    for window in QApplication.topLevelWidgets():
        window.setVisible(window is qgis.utils.iface.mainWindow())


def check_series_and_plots():
    from changemap.core.series import datacube

    # The plot reads each cell of each date anew, which takes most of this check's time.
    datacube._MIN_CELLS = datacube._SAMPLE_BAND_CELLS = 16
    sample = {"WIDTH": 16, "HEIGHT": 16, "BEFORE": "TEMPORARY_OUTPUT", "AFTER": "TEMPORARY_OUTPUT"}
    images = processing.run("changemap:sample", {**sample, "SERIES": "TEMPORARY_OUTPUT"})["SERIES"]
    dialog = open_dialog("series", IMAGES=[images], FROM="2022", EXTENT="500000,504000,5496000,5500000 [EPSG:32633]")
    run_dialog(dialog)
    hide_other_windows()
    qgis.utils.iface.mainWindow().resize(1300, 900)  # So that the toolbar shows its buttons
    QTest.qWait(300)
    dates = layer_named("Date of change")
    legend = dates.renderer().shader().rasterShaderFunction().colorRampItemList()
    assert [entry.label for entry in legend] == ["Not observed", "Unchanged", "2022", "2023", "2024"]
    qgis.utils.iface.mapCanvas().setExtent(dates.extent().buffered(3000))

    burnt = QgsPointXY(500_950, 5_498_900)
    panel, mapped = plot_at(burnt.x(), burnt.y(), dates.crs()), str(int(dates.dataProvider().sample(burnt, 1)[0]))
    assert f"Loss of vegetation on {mapped[:4]}-{mapped[4:6]}-{mapped[6:]}" in panel.status.text()
    assert "times the pixel's noise" in panel.status.text()
    assert not panel.plot.pixmap().isNull()
    assert "No break" in plot_at(503_500, 5_496_200, dates.crs()).status.text()
    assert "No result of" in plot_at(505_000, 5_498_000, dates.crs()).status.text()
    QgsProject.instance().removeMapLayer(layer_named("Change map: 2022"))


def check_labelling_by_keyboard():
    """Label reference points in a GeoPackage's layer, opened anew as a colleague would."""
    table = f"ogr:dbname='{os.path.abspath('points.gpkg')}' table=\"points\" (geom)"
    dialog = open_dialog("samplepoints", INPUT=layer_named("True").id(), SIZE=12, OUTPUT=table)
    layer = qgis.utils.iface.addVectorLayer(run_dialog(dialog)["OUTPUT"], "points", "ogr")
    dialog.close()
    layer.startEditing()
    window = qgis.utils.iface.showAttributeTable(layer)
    window.findChild(QToolButton, "mAttributeViewButton").click()
    window.activateWindow()

    def label_boxes():
        return [box for box in window.findChildren(QComboBox) if box.isVisible() and box.findText("Unsure") >= 0]

    wait_until(lambda: window.isActiveWindow() and label_boxes(), 30)
    assert not [box for box in window.findChildren(QLineEdit) if box.isVisible() and "-" in box.text()]
    label_boxes()[0].setFocus()
    for key in "cnu":
        QTest.keyClicks(QApplication.focusWidget(), key)
        QTest.keyClick(QApplication.focusWidget(), Qt.Key.Key_BracketRight, NEXT)
        QTest.qWait(QApplication.keyboardInputInterval() + 50)  # Or the keys would spell one word
    assert layer.commitChanges()
    window.close()
    labels = {point["id"]: point["label"] for point in layer.getFeatures() if point["label"]}
    assert labels == {1: "changed", 2: "unchanged", 3: "unsure"}, labels


def use_the_dialogs():
    registry = QgsApplication.processingRegistry()
    run_dialog(open_dialog("sample", WIDTH=300, HEIGHT=300))
    images = {"BEFORE": layer_named("Sample before").id(), "AFTER": layer_named("Sample after").id()}
    for algorithm in registry.providerById("changemap").algorithms():
        open_dialog(algorithm.name()).close()

    score = QgsProcessingOutputLayerDefinition("TEMPORARY_OUTPUT", QgsProject.instance())
    assert run_dialog(open_dialog("auto", SCORE=score, **images))["CHANGED_PIXELS"] > 1000
    classes = layer_named("Change map: Automatic").renderer().classes()
    assert [entry.label for entry in classes] == ["Unchanged", "Changed", "Not observed"]
    assert [entry.color.alpha() for entry in classes] == [0, 255, 255]
    assert layer_named("Change score").renderer().type() == "singlebandpseudocolor"
    assert qgis.utils.iface.activeLayer() is layer_named("Change map")
    shown = [layer.name().split(":")[0] for layer in QgsProject.instance().layerTreeRoot().checkedLayers()]
    assert shown == ["Change map", "Sample after", "Sample before"], shown

    check_labelling_by_keyboard()
    check_series_and_plots()

    # A dialog that outlived its provider would crash QGIS at the next change of layers.
    dialogs = open_dialog("auto", **images), processing.createAlgorithmDialog("native:buffer")
    dialogs[1].show()
    qgis.utils.unloadPlugin("changemap")
    assert registry.providerById("changemap") is None
    assert [dialog.isVisible() for dialog in dialogs] == [False, True]
    qgis.utils.loadPlugin("changemap")
    qgis.utils.startPlugin("changemap")
    assert run_dialog(open_dialog("polygons", INPUT=layer_named("Change map").id()))["POLYGONS"] > 10
    assert layer_named("Changed patches").renderer().symbol().color().name() == "#d55e00"
    patches = layer_named("Changed patches").id()
    assert run_dialog(open_dialog("exposure", INPUT=layer_named("True").id(), FEATURES=patches))["AFFECTED"] > 5
    assert layer_named("Affected features").renderer().classAttribute() == "status"
    assert os.path.getsize(run_dialog(open_dialog("mapsheet", INPUT=layer_named("Change map").id()))["OUTPUT"])
    assert [layout.name() for layout in QgsProject.instance().layoutManager().layouts()] == ["Change map"]
    assert resultsList.getResults()[-1].filename.endswith(".pdf")


def use_the_plugin():
    use_the_dialogs()
    hide_other_windows()
    QgsProject.instance().clear()
    use_the_panel()


drive(use_the_plugin)
