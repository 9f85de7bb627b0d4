"""Makes the manual's pictures from the synthetic sample. Run by desktop.sh."""

from __future__ import annotations

import datetime
from pathlib import Path
from typing import Any

import numpy as np
from driver import click, drive, layer_named, on_canvas, open_dialog, open_panel, plot_at, run_dialog
from package import ROOT
from qgis.core import QgsFeature, QgsGeometry, QgsProcessingOutputLayerDefinition, QgsProject, QgsVectorLayer
from qgis.PyQt.QtCore import Qt
from qgis.PyQt.QtGui import QImage
from qgis.PyQt.QtTest import QTest
from qgis.PyQt.QtWidgets import QDockWidget, QSplitter
from qgis.utils import iface

# The synthetic scenes of the map sheet, which have pixels of 10 m
EPSG = 32633
WEST = 500_000
NORTH = 5_500_000
SIDE = 640
EXTENT = f"{WEST},{WEST + 3400},{NORTH - 3000},{NORTH} [EPSG:{EPSG}]"  # Around the fire
BANDS = "red", "green", "blue", "nir", "swir16", "swir22"  # In the order of `Landscape.render`
# The corners of each district, in metres east and south of the scenes' corner
DISTRICTS = {
    "North-west": [(0, 0), (1250, 0), (1100, 600), (1200, 1150), (600, 1000), (0, 1250)],
    "North-east": [(1250, 0), (3400, 0), (3400, 1500), (2500, 1350), (1200, 1150), (1100, 600)],
    "South-west": [(0, 1250), (600, 1000), (1200, 1150), (1450, 1900), (1300, 3000), (0, 3000)],
    "South-east": [(1200, 1150), (2500, 1350), (3400, 1500), (3400, 3000), (1300, 3000), (1450, 1900)],
}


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
    places = (0.436, 0.733), (0.377, 0.817), (0.26, 0.79), (0.53, 0.69)
    on_the_flood = [(panel.unchanged_button, *place) for place in places]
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
    iface.mainWindow().findChild(QDockWidget, "ResultsViewer").close()  # It shows the report's temporary path.
    iface.mainWindow().resize(1300, 900)
    iface.mapCanvas().zoomToFullExtent()
    plot_at(dates.extent().xMinimum() + 950, dates.extent().yMaximum() - 1100, dates.crs())
    QTest.qWait(1000)
    iface.mainWindow().grab().save(str(folder / "series.jpg"), quality=85)


def create_districts() -> Any:
    """Return the districts as a layer."""
    layer = QgsVectorLayer(f"Polygon?crs=EPSG:{EPSG}&field=name:string", "Districts", "memory")
    for name, corners in DISTRICTS.items():
        ring = ", ".join(f"{WEST + east} {NORTH - south}" for east, south in [*corners, corners[0]])
        feature = QgsFeature(layer.fields())
        feature.setGeometry(QgsGeometry.fromWkt(f"Polygon (({ring}))"))
        feature["name"] = name
        layer.dataProvider().addFeature(feature)
    return layer


def capture_sheet(folder: Path) -> None:
    """Save the map sheet of the sample's fire, as `mapevent` maps it from the stand-in catalogue."""
    # These need the plugin, which `drive` installs.
    import processing
    from stac_stand_in import SCL_CLEAR, Scene, serve

    from changemap.core.base.windows import Window
    from changemap.core.synthetic import Landscape

    shape = SIDE, SIDE
    images = Landscape(shape).render(Window.whole(shape))[:2]
    times = datetime.datetime(2024, 7, 29, 10), datetime.datetime(2024, 8, 13, 10)
    scenes = [
        Scene(time, dict(zip(BANDS, image / 1e4)), np.full(shape, SCL_CLEAR), EPSG, (WEST, NORTH))
        for time, image in zip(times, images)
    ]
    event = {"EVENT": 0, "EXTENT": EXTENT, "START": "2024-08-03", "END": "2024-08-11"}
    outputs = dict.fromkeys(("OUTPUT", "SEVERITY", "BEFORE", "AFTER"), "TEMPORARY_OUTPUT")
    with serve(scenes) as stand_in:
        fire = processing.run("changemap:mapevent", {**event, **outputs, "CATALOGUE": stand_in.url})
    sheet = {"INPUT": fire["SEVERITY"], "ZONES": create_districts(), "TITLE": "A synthetic forest fire"}
    path = str(Path("sheet.png").absolute())
    processing.run("changemap:mapsheet", {**sheet, "ADD_LAYOUT": False, "OUTPUT": path})
    page = QImage(path).scaledToWidth(800, Qt.TransformationMode.SmoothTransformation)
    page.save(str(folder / "sheet.jpg"), quality=92)


def take_pictures() -> None:
    """Write all the pictures into docs/pictures."""
    folder = ROOT / "docs" / "pictures"
    folder.mkdir(exist_ok=True)
    capture_sheet(folder)
    dialog = open_dialog("mapevent", EXTENT="23.2,23.5,38.7,39.0 [EPSG:4326]", START="2021-08-03", END="2021-08-11")
    capture_dialog(dialog, folder / "mapevent.png")
    dialog.close()
    run_dialog(open_dialog("sample"))
    dialog = open_dialog("auto", BEFORE=layer_named("Sample before").id(), AFTER=layer_named("Sample after").id())
    run_dialog(dialog)
    dialog.close()
    capture_refine_panel(folder)
    capture_series_panel(folder)


drive(take_pictures)
