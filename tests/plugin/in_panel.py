"""Runs inside the QGIS desktop, and corrects a synthetic map with the mouse; see in_desktop.py."""

import json
import os
import shutil
import threading
from pathlib import Path
from unittest import mock

import numpy as np
import processing
import qgis.utils
from driver import click, layer_named, on_canvas, open_panel, wait_until
from osgeo import gdal
from qgis.core import QgsCoordinateReferenceSystem, QgsProject, QgsVectorLayer
from qgis.PyQt.QtCore import Qt, QTimer
from qgis.PyQt.QtTest import QTest
from qgis.PyQt.QtWidgets import QAction, QApplication, QDialogButtonBox, QDockWidget, QFileDialog
from qgis.utils import iface
from scipy import ndimage

WINDOW, CANVAS, PROJECT = iface.mainWindow(), iface.mapCanvas(), QgsProject.instance()


def read(path):
    return gdal.Open(str(path)).ReadAsArray()


def make_map():
    """Make a map in a folder that is then moved, and load it above an image, under a name that looks like markup."""
    os.mkdir("made")
    images = {name: os.path.abspath(f"made/{name}.tif") for name in ("BEFORE", "AFTER")}
    processing.run("changemap:sample", {"WIDTH": 320, "HEIGHT": 320, **images})
    processing.run("changemap:auto", {**images, "OUTPUT": "made/map.tif", "SCORE": "made/score.tif"})
    shutil.move("made", "moved")
    iface.addRasterLayer(shutil.copy("moved/AFTER.tif", os.path.abspath("background.tif")), "Image")
    layer = iface.addRasterLayer(os.path.abspath("moved/map.tif"), "Map <b>")
    QTest.qWait(100)
    PROJECT.setCrs(QgsCoordinateReferenceSystem("EPSG:3857"))
    CANVAS.setRotation(20)
    return layer


class User:
    def __init__(self):
        self.panel = open_panel()
        self.redraw(CANVAS.zoomToFullExtent)

    def position(self, row, column):
        x, y = gdal.ApplyGeoTransform(self.panel.session.grid.transform, column + 0.5, row + 0.5)
        return on_canvas(x, y, layer_named("Map").crs())

    def sees(self, *pixel):
        position = self.position(*pixel)
        return self.panel.session.overlay.view.change[position.y(), position.x()]

    def redraw(self, action):
        """Wait for the view that an action asks for. On a slow machine, an earlier one may still be on its way."""
        QTest.qWait(100)
        session, rendered = self.panel.session, []
        earlier = session._requested_viewport
        session._worker.rendered.connect(lambda viewport, view: rendered.append((viewport, view)))
        action()
        wait_until(lambda: any(port is not earlier and view is session.overlay.view for port, view in rendered), 60)

    def clicks(self, *pixel, button=Qt.MouseButton.LeftButton):
        self.redraw(lambda: click(CANVAS.viewport(), self.position(*pixel), button))

    def drags(self, *pixels, button=Qt.MouseButton.LeftButton):
        first, *others = (CANVAS.viewport().mapTo(WINDOW, self.position(*pixel)) for pixel in pixels)
        QTest.mousePress(WINDOW.windowHandle(), button, Qt.KeyboardModifier.NoModifier, first)
        for position in others:
            QTest.mouseMove(WINDOW.windowHandle(), position)
        QTest.mouseRelease(WINDOW.windowHandle(), button, Qt.KeyboardModifier.NoModifier, others[-1])


def stored_labels():
    return [feature["changed"] for feature in QgsVectorLayer("moved/map_examples.gpkg").getFeatures()]


def screenshot():
    QTest.qWait(100)
    return CANVAS.grab().toImage()


def correct(user, changed_pixel, unchanged_pixel):
    panel = user.panel
    assert [Path(panel.session.parameters[name]).name for name in ("AFTER", "SCORE")] == ["AFTER.tif", "score.tif"]
    assert (user.sees(*changed_pixel), user.sees(*unchanged_pixel), panel.save_button.isEnabled()) == (1, 0, False)
    click(panel.unchanged_button)
    user.clicks(*changed_pixel)
    assert (user.sees(changed_pixel[0] + 3, changed_pixel[1] + 3), stored_labels()) == (0, [0])
    user.clicks(*unchanged_pixel, button=Qt.MouseButton.RightButton)
    assert (user.sees(*unchanged_pixel), stored_labels()) == (1, [0, 1])
    user.clicks(*unchanged_pixel)
    assert (user.sees(*unchanged_pixel), stored_labels()) == (0, [0, 0])
    user.redraw(lambda: click(panel.undo_button))
    assert stored_labels() == [0, 1]
    CANVAS.setFocus()
    user.redraw(lambda: QTest.keyClick(WINDOW.windowHandle(), Qt.Key.Key_Z, Qt.KeyboardModifier.ControlModifier))
    assert (user.sees(*unchanged_pixel), stored_labels()) == (0, [0])


def check_refusals(user, unchanged_pixel):
    def refused(words, widget, position=None):
        QTest.qWait(300)
        shown.clear()
        click(widget, position)
        assert (words in "".join(shown), stored_labels()) == (True, [0]), (words, shown)

    shown = []  # On a slow machine, the next redraw may replace the status before the click returns.
    user.panel.session.changed.connect(lambda: shown.append(user.panel.status.text()))
    examples = layer_named("Examples")
    refused("outside the map", CANVAS.viewport(), user.position(-6, 160))
    examples.setSubsetString("changed = 0")
    refused("has a filter", CANVAS.viewport(), user.position(*unchanged_pixel))
    examples.setSubsetString("")
    examples.startEditing()
    refused("being edited", user.panel.undo_button)
    examples.rollBack()
    assert user.panel.undo_button.isEnabled()


def draw_shapes(user):
    """Draw a polygon, a stroke across it and a polygon over both, and undo them in turn."""

    def stored():
        layer = QgsVectorLayer("moved/map_polygons.gpkg")
        return [(feature["changed"], round(feature.geometry().area())) for feature in layer.getFeatures()]

    def draw_polygon(*corners):
        click(user.panel.polygons_button)
        for corner in corners:
            click(CANVAS.viewport(), user.position(*corner))
        user.clicks(*corners[0], button=Qt.MouseButton.RightButton)
        click(user.panel.polygons_button)
        return stored()

    click(user.panel.changed_button)
    first = draw_polygon((90, 170), (90, 210), (120, 210), (120, 170))
    assert (user.sees(95, 175), user.sees(115, 205), [label for label, _ in first]) == (1, 1, [1])
    user.redraw(lambda: user.drags((105, 160), (105, 190), (105, 220), button=Qt.MouseButton.RightButton))
    second = stored()
    assert (user.sees(105, 180), user.sees(105, 200), second[1][0], second[0][1] < first[0][1]) == (0, 0, 0, True)
    assert "contradict" not in user.panel.status.text()
    assert [label for label, _ in draw_polygon((80, 155), (80, 230), (125, 230), (125, 155))] == [1, 1]
    for expected in second, first, []:
        user.redraw(lambda: click(user.panel.undo_button))
        assert stored() == expected
    QgsProject.instance().removeMapLayer(layer_named("Strokes"))
    click(user.panel.unchanged_button)


def check_view_controls(user):
    screenshots = [screenshot()]
    QTest.keyClick(WINDOW.windowHandle(), Qt.Key.Key_B)
    screenshots.append(screenshot())
    click(user.panel.outlines_button)
    assert user.panel.before_button.isChecked()
    assert screenshots[0] != screenshots[1] != screenshot()
    centres = [CANVAS.center()]
    for _ in range(2):
        user.redraw(lambda: click(user.panel.suggest_button))
        assert CANVAS.center() not in centres
        centres.append(CANVAS.center())


def ticked_layers():
    return {layer.name() for layer in PROJECT.layerTreeRoot().checkedLayers()}


def press_save(user, button=None):
    """Save under the suggested name, and return the message that the panel shows."""

    def accept():
        buttons = QApplication.activeModalWidget().findChild(QDialogButtonBox)
        click(buttons.button(QDialogButtonBox.StandardButton.Save))

    QTimer.singleShot(200, accept)
    click(button or user.panel.save_button)
    wait_until(lambda: not user.panel.save_task)
    return iface.messageBar().currentItem().text()


def save(user, changed_pixel):
    assert ticked_layers() == {"Examples for Map <b>", "Map <b>", "Image"}
    assert "'Map &lt;b&gt;' is now unticked" in press_save(user)
    corrected = layer_named("Change map: Corrected")
    assert ticked_layers() == {"Examples for Map <b>", corrected.name(), "Image"}
    saved = corrected.source()
    assert (Path(saved).name, read(saved)[changed_pixel]) == ("map_corrected.tif", 0)
    metadata = gdal.Open(saved).GetMetadata()
    again = {name: metadata[f"CHANGEMAP_{name}"] for name in ("BEFORE", "AFTER", "INPUT", "SCORE", "EXAMPLES")}
    assert (read(processing.run("changemap:refine", {**again, "OUTPUT": "again.tif"})["OUTPUT"]) == read(saved)).all()

    # The input map is unticked already, and the earlier corrected map is not the panel's to untick.
    message = press_save(user)
    assert ("map_corrected_2.tif" in message, "unticked" in message) == (True, False), message
    assert PROJECT.layerTreeRoot().findLayer(corrected).isVisible()


def save_model(user):
    layers = set(PROJECT.mapLayers())
    assert "Saved map_model.json" in press_save(user, user.panel.save_model_button)
    assert set(PROJECT.mapLayers()) == layers


def apply_model(user):
    panel = user.panel
    panel.input_selector.model.setFilePath(os.path.abspath("project.qgs"))
    wait_until(lambda: "is no model" in panel.status.text())
    panel.input_selector.model.setFilePath(os.path.abspath("moved/map_model.json"))
    wait_until(lambda: panel.session and panel.session.overlay.view)
    assert (panel.save_button.isEnabled(), panel.save_model_button.isEnabled()) == (True, False)
    written = read(processing.run("changemap:refine", {**panel.session.parameters, "OUTPUT": "applied.tif"})["OUTPUT"])
    differing = np.argwhere(ndimage.binary_erosion(written != read("moved/map.tif")))
    assert user.sees(*differing[-1]) == written[tuple(differing[-1])]

    # Saving over the model twice adds this map once, and the map keeps its model.
    click(panel.changed_button)
    user.clicks(160, 160)
    with mock.patch.object(QFileDialog, "getSaveFileName", return_value=(panel.session.parameters["MODEL"], "")):
        for _ in range(2):
            click(panel.save_model_button)
            wait_until(lambda: not panel.save_task)
    assert (json.loads(Path("moved/map_model.json").read_text())["maps"], panel.undo_button.isEnabled()) == (2, True)
    PROJECT.write()
    assert "./moved/map_model.json" in Path("project.qgs").read_text()


def reopen(user, changed_pixel):
    PROJECT.write("project.qgs")
    PROJECT.clear()
    assert user.panel.session is None
    iface.addProject("project.qgs")
    wait_until(lambda: user.panel.session)
    user.panel.close()
    assert user.panel.session is None
    user = User()
    assert (user.panel.session.used_count, user.sees(*changed_pixel)) == (1, 0)
    PROJECT.addMapLayer(QgsVectorLayer("Point?field=label:integer", "Reference points", "memory"))
    user.redraw(lambda: PROJECT.removeMapLayer(layer_named("Examples")))
    assert (user.panel.session.examples, user.sees(*changed_pixel)) == ({}, 1)
    apply_model(user)

    # Another program's map must not be given the last map's images.
    gdal.Translate("foreign.png", "again.tif", metadataOptions=["CHANGEMAP_BEFORE=gone.tif", "CHANGEMAP_AFTER="])
    user.panel.input_selector.map.setLayer(iface.addRasterLayer("foreign.png"))
    user.panel.input_selector.model.setFilePath("")
    QTest.qWait(100)
    assert (user.panel.session, "Choose the two images" in user.panel.status.text()) == (None, True)
    user.panel.input_selector.map.setLayer(layer_named("Map"))
    wait_until(user.panel.changed_button.isEnabled)
    assert user.panel.session.has_model
    click(user.panel.changed_button)


def use_the_panel():
    WINDOW.resize(1300, 900)
    WINDOW.activateWindow()
    items, cache = len(CANVAS.scene().items()), gdal.GetCacheMax()
    input_map = read(make_map().source())
    changed_pixel, unchanged_pixel = (
        ndimage.maximum_position(ndimage.distance_transform_edt(np.pad(input_map == label, 1))[1:-1, 1:-1])
        for label in (1, 0)
    )
    user = User()
    correct(user, changed_pixel, unchanged_pixel)
    check_refusals(user, unchanged_pixel)
    draw_shapes(user)
    check_view_controls(user)
    save(user, changed_pixel)
    save_model(user)
    reopen(user, changed_pixel)

    qgis.utils.unloadPlugin("changemap")
    assert not WINDOW.findChildren(QDockWidget, "changemapPanel") + WINDOW.findChildren(QAction, "changemapCorrect")
    assert "ChangeMap" not in "".join(action.text() for action in iface.rasterMenu().actions())
    assert (len(CANVAS.scene().items()), gdal.GetCacheMax(), CANVAS.mapTool()) == (items, cache, None)
    wait_until(lambda: not any(thread.name.startswith("changemap") for thread in threading.enumerate()), 10)
