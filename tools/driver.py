"""Drives the QGIS desktop from a script that desktop.sh has started inside it."""

from __future__ import annotations

import os
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path
from typing import Any, Callable

import package
from qgis.core import QgsCoordinateTransform, QgsProject
from qgis.PyQt.QtCore import Qt, QTimer
from qgis.PyQt.QtTest import QTest
from qgis.PyQt.QtWidgets import QAction, QDockWidget
from qgis.utils import iface


def drive(script: Callable[[], None]) -> None:
    """Install the zip as a user would, run the script, and quit QGIS with its exit status."""

    def install_and_run() -> None:
        import pyplugin_installer

        try:
            with tempfile.TemporaryDirectory() as folder:
                pyplugin_installer.instance().installFromZipFile(str(package.pack(Path(folder), Path(folder))))
                os.chdir(folder)
                script()
        except BaseException:
            os.write(2, traceback.format_exc().encode())
            os._exit(1)
        os.write(1, b"The script ran to its end.\n")
        os._exit(0)

    def fail(*error: Any) -> None:
        """Print the error and quit. QGIS would show it in a window, and wait."""
        os.write(2, "".join(traceback.format_exception(*error)).encode())
        os._exit(1)

    sys.excepthook = fail
    warnings.filterwarnings("error", category=DeprecationWarning, module="changemap")
    QTimer.singleShot(500, install_and_run)


def wait_until(condition: Callable[[], Any], seconds: float = 90) -> None:
    """Process Qt's events until the condition holds, or time out."""
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("QGIS did not get there in time")
        QTest.qWait(50)


def open_dialog(algorithm: str, **parameters: Any) -> Any:
    """Open an algorithm's dialog with some parameters filled in."""
    import processing

    dialog = processing.createAlgorithmDialog(f"changemap:{algorithm}", parameters)
    dialog.show()
    return dialog


def run_dialog(dialog: Any) -> dict[str, Any]:
    """Press Run, wait for the algorithm, and return its results."""
    dialog.runButton().click()
    wait_until(lambda: dialog.wasExecuted() and dialog.runButton().isEnabled())
    return dict(dialog.results())


def click(widget: Any, position: Any = None, button: Any = Qt.MouseButton.LeftButton) -> None:
    """Click through the window, as a mouse does: the click goes to whatever is visible there."""
    window = widget.window()
    point = widget.mapTo(window, widget.rect().center() if position is None else position)
    QTest.mouseClick(window.windowHandle(), button, Qt.KeyboardModifier.NoModifier, point)


def on_canvas(x: float, y: float, crs: Any) -> Any:
    """Return the position on the map canvas of a point in a CRS."""
    settings = iface.mapCanvas().mapSettings()
    point = QgsCoordinateTransform(crs, settings.destinationCrs(), QgsProject.instance()).transform(x, y)
    return settings.mapToPixel().transform(point).toQPointF().toPoint()


def open_panel() -> Any:
    """Open the correction panel from the toolbar, and wait until any map is drawn."""
    window = iface.mainWindow()
    click(iface.pluginToolBar().widgetForAction(window.findChild(QAction, "changemapCorrect")))
    panel = window.findChild(QDockWidget, "changemapPanel")
    QTest.qWait(100)
    wait_until(lambda: not panel.session or panel.session.overlay.view or panel.session.error_message)
    return panel


def plot_at(x: float, y: float, crs: Any) -> Any:
    """Open the series panel from the toolbar, click on a point, and wait for its plot or an error."""
    window = iface.mainWindow()
    click(iface.pluginToolBar().widgetForAction(window.findChild(QAction, "changemapPlot")))
    panel = window.findChild(QDockWidget, "changemapPlotPanel")
    QTest.qWait(300)
    click(iface.mapCanvas().viewport(), on_canvas(x, y, crs))
    wait_until(lambda: panel.status.text().split("\n")[0].endswith("."))  # Progress steps have no full stop.
    return panel


def layer_named(name: str) -> Any:
    """Return the one layer whose name starts with `name`."""
    (layer,) = (layer for layer in QgsProject.instance().mapLayers().values() if layer.name().startswith(name))
    return layer
