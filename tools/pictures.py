"""Makes the manual's pictures from the synthetic sample. Run by desktop.sh."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from driver import click, drive, layer_named, on_canvas, open_dialog, open_panel, plot_at, run_dialog
from package import ROOT
from qgis.core import (
    QgsField,
    QgsMapRendererSequentialJob,
    QgsMapSettings,
    QgsProcessingOutputLayerDefinition,
    QgsProject,
)
from qgis.PyQt.QtCore import QSize, Qt, QVariant
from qgis.PyQt.QtGui import QColor, QImage, QPainter
from qgis.PyQt.QtTest import QTest
from qgis.PyQt.QtWidgets import QDockWidget, QSplitter
from qgis.utils import iface

# The layout of result.jpg, in pixels
SIDE = 400
GAP = 8
CAPTION_HEIGHT = 26


def render(*layers: Any) -> Any:
    """Render layers, given from the top, into a square image of the first one's extent."""
    settings = QgsMapSettings()
    settings.setLayers(list(layers))
    settings.setExtent(layers[0].extent())
    settings.setOutputSize(QSize(SIDE, SIDE))
    job = QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    return job.renderedImage()


def capture_dialog(dialog: Any, path: Path) -> None:
    """Save a screenshot of an algorithm's dialog."""
    dialog.resize(940, 690)
    dialog.findChild(QSplitter).setSizes([600, 340])
    QTest.qWait(500)
    dialog.grab().save(str(path))


def capture_refine_panel(folder: Path) -> None:
    """Save a screenshot of the correction panel after a few clicks."""
    window = iface.mainWindow()
    canvas = iface.mapCanvas()
    change = layer_named("Change map")
    window.resize(1300, 760)
    for name in ("Browser", "ResultsViewer"):
        window.findChild(QDockWidget, name).close()
    iface.messageBar().clearWidgets()
    QTest.qWait(500)
    panel = open_panel()
    extent = change.extent()
    canvas.zoomToFullExtent()
    # Mark the flood unchanged, as if it were of no interest.
    on_the_flood = [(panel.unchanged_button, 0.436, 0.733), (panel.unchanged_button, 0.377, 0.817)]
    for button, across, down in [*on_the_flood, (panel.changed_button, 0.33, 0.38)]:
        if not button.isChecked():
            click(button)
        QTest.qWait(500)
        point = extent.xMinimum() + across * extent.width(), extent.yMaximum() - down * extent.height()
        click(canvas.viewport(), on_canvas(*point, change.crs()))
    QTest.qWait(1500)
    window.grab().save(str(folder / "panel.jpg"), quality=85)
    panel.close()


def capture_series_panel(folder: Path) -> None:
    """Save a screenshot of the series panel with the plot of a burnt pixel."""
    QgsProject.instance().removeAllMapLayers()
    dialog = open_dialog("sample", SERIES=QgsProcessingOutputLayerDefinition("TEMPORARY_OUTPUT", QgsProject.instance()))
    run_dialog(dialog)
    dialog.close()
    QgsProject.instance().removeMapLayers(
        [layer_named(name).id() for name in ("Sample before", "Sample after", "True")]
    )
    dialog = open_dialog("series", IMAGES=[layer_named("Sample series").id()], FROM="2022")
    run_dialog(dialog)
    dialog.close()
    dates = layer_named("Date of change")
    iface.mainWindow().resize(1300, 900)
    iface.mapCanvas().zoomToFullExtent()
    plot_at(dates.extent().xMinimum() + 950, dates.extent().yMaximum() - 1100, dates.crs())
    QTest.qWait(1000)
    iface.mainWindow().grab().save(str(folder / "series.jpg"), quality=85)


def capture_sheet(before: Any, after: Any, folder: Path) -> None:
    """Save the map sheet of the sample's flood, with a grid of districts."""
    import processing

    images = {"BEFORE": before.id(), "AFTER": after.id()}
    water = processing.run("changemap:flood", {**images, "OUTPUT": "TEMPORARY_OUTPUT", "CLASSES": "TEMPORARY_OUTPUT"})
    spacing = {"HSPACING": 2200, "VSPACING": 2200, "EXTENT": after.extent(), "CRS": after.crs()}
    grid = processing.run("native:creategrid", {"TYPE": 4, **spacing, "OUTPUT": "memory:"})["OUTPUT"]
    grid.addExpressionField("'District ' || id", QgsField("name", QVariant.String))
    sheet = {"INPUT": water["CLASSES"], "ZONES": grid, "TITLE": "A synthetic flood", "ADD_LAYOUT": False}
    page = QImage(
        processing.run("changemap:mapsheet", {**sheet, "OUTPUT": str(Path("sheet.png").absolute())})["OUTPUT"]
    )
    page.scaledToWidth(1200, Qt.TransformationMode.SmoothTransformation).save(str(folder / "sheet.jpg"), quality=85)


def take_pictures() -> None:
    """Write all the pictures into docs/pictures."""
    folder = ROOT / "docs" / "pictures"
    folder.mkdir(exist_ok=True)
    run_dialog(open_dialog("sample"))
    before = layer_named("Sample before")
    after = layer_named("Sample after")
    capture_sheet(before, after, folder)
    dialog = open_dialog("mapevent", EXTENT="23.2,23.5,38.7,39.0 [EPSG:4326]", START="2021-08-03", END="2021-08-11")
    capture_dialog(dialog, folder / "mapevent.png")
    dialog.close()
    dialog = open_dialog("auto", BEFORE=before.id(), AFTER=after.id())
    capture_dialog(dialog, folder / "dialog.png")
    run_dialog(dialog)
    dialog.close()
    capture_refine_panel(folder)

    panels = {"Before (synthetic)": render(before), "After (synthetic)": render(after)}
    after.hueSaturationFilter().setSaturation(-100)
    after.renderer().setOpacity(0.45)
    panels["Change found"] = render(layer_named("Change map"), after)
    picture = QImage(3 * SIDE + 2 * GAP, SIDE + CAPTION_HEIGHT, QImage.Format.Format_RGB32)
    picture.fill(QColor("white"))
    painter = QPainter(picture)
    for index, (caption, panel) in enumerate(panels.items()):
        painter.drawImage(index * (SIDE + GAP), 0, panel)
        painter.drawText(index * (SIDE + GAP), SIDE + 19, caption)
    painter.end()
    picture.save(str(folder / "result.jpg"), quality=88)
    capture_series_panel(folder)


drive(take_pictures)
