"""The panel "Plot a pixel's series"."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsCoordinateTransform, QgsCsException, QgsProject
from qgis.gui import QgsDockWidget, QgsMapToolEmitPoint, QgsVertexMarker
from qgis.PyQt import sip
from qgis.PyQt.QtCore import Qt
from qgis.PyQt.QtGui import QPixmap
from qgis.PyQt.QtWidgets import QGridLayout, QLabel, QProgressBar, QSizePolicy, QWidget

from ..core.base.messages import ChangeMapError, tr
from .panel_widgets import create_button, create_status_label
from .project_layers import read_layer_metadata
from .workers import SeriesPlotWorker

_DPI = 96


class SeriesPanel(QgsDockWidget):
    """It has a plotter for the result that was last clicked on. Call `dispose` before deleting it."""

    dock_area = Qt.DockWidgetArea.BottomDockWidgetArea

    def __init__(self, iface: Any) -> None:
        super().__init__(tr("Plot a pixel's series"), iface.mainWindow())
        self.setObjectName("changemapPlotPanel")
        self._iface, self._canvas = iface, iface.mapCanvas()
        self._plotter: SeriesPlotWorker | None = None
        self._metadata: dict[str, str] = {}
        self._warnings: list[str] = []
        self._tool, self._marker = QgsMapToolEmitPoint(self._canvas), QgsVertexMarker(self._canvas)
        self._marker.setPenWidth(2)
        self._marker.hide()
        self._build()
        self._tool.setButton(self.pick_button)
        self._tool.canvasClicked.connect(self._click)
        self.pick_button.clicked.connect(
            lambda on: (self._canvas.setMapTool if on else self._canvas.unsetMapTool)(self._tool)
        )
        self.closed.connect(self._leave)

    def _build(self) -> None:
        self.pick_button = create_button(
            tr("Pick a pixel"), "mActionIdentify", tr("Then click on the map."), checkable=True
        )
        self.status, self.progress, self.picture = create_status_label(), QProgressBar(), QLabel()
        self.status.setFixedWidth(240)
        self.progress.hide()
        self.picture.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.picture.setMinimumSize(360, 260)
        self.picture.setScaledContents(True)
        self.setWidget(QWidget())
        grid = QGridLayout(self.widget())
        for row, widget in enumerate((self.pick_button, self.progress, self.status)):
            grid.addWidget(widget, row, 0)
        grid.addWidget(self.picture, 0, 1, 3, 1)
        grid.setRowStretch(2, 1)
        grid.setColumnStretch(1, 1)

    def dispose(self) -> None:
        self.closed.disconnect(self._leave)
        self._leave()
        self._canvas.scene().removeItem(self._marker)
        sip.delete(self._tool)

    def find_map(self) -> None:
        self._canvas.setMapTool(self._tool)
        if not self._plotter:
            self.status.setText(tr("Click on a result of 'Date change in a series of images'."))

    def _leave(self) -> None:
        self._canvas.unsetMapTool(self._tool)
        self._marker.hide()
        self._close_plotter()

    def _close_plotter(self) -> None:
        if self._plotter:
            self._plotter.close()
            sip.delete(self._plotter)  # With it go any of its signals that are still on their way.
        self._plotter, self._metadata, self._warnings = None, {}, []
        self.progress.hide()
        self.picture.clear()

    def _click(self, point: Any) -> None:
        try:
            layer, metadata, place = self._result_at(point)
            if metadata != self._metadata:
                self._open_plotter(metadata, layer.source())
        except ChangeMapError as error:
            self._on_failure(str(error))
            return
        self._marker.setCenter(point)
        self._marker.show()
        self._say(tr("Reading that pixel in all images"))
        inches = self.picture.width() / _DPI, self.picture.height() / _DPI
        if self._plotter:
            self._plotter.plot(place.x(), place.y(), inches, _DPI * self.devicePixelRatioF())

    def _result_at(self, point: Any) -> tuple[Any, dict[str, str], Any]:
        """The selected result, or else the topmost that is shown, with its metadata and the place in its CRS."""
        canvas_crs = self._canvas.mapSettings().destinationCrs()
        for layer in (self._iface.activeLayer(), *self._canvas.layers()):
            if "SERIES" in (metadata := read_layer_metadata(layer)):
                try:
                    place = QgsCoordinateTransform(canvas_crs, layer.crs(), QgsProject.instance()).transform(point)
                except QgsCsException:
                    continue
                if layer.extent().contains(place):
                    return layer, metadata, place
        raise ChangeMapError(
            tr("No result of 'Date change in a series of images' lies there. Load one, and click on it."),
            "no-series-result",
        )

    def _open_plotter(self, metadata: dict[str, str], map_path: str) -> None:
        self._close_plotter()
        self._plotter = SeriesPlotWorker()
        self._plotter.progressed.connect(self._on_progress)
        self._plotter.opened.connect(self._on_opened)
        self._plotter.plotted.connect(self._on_plotted)
        self._plotter.failed.connect(self._on_failure)
        self._plotter.open(metadata, map_path)
        self._metadata = metadata

    def _on_progress(self, step: str, percent: int) -> None:
        self.progress.show()
        self.progress.setValue(percent)
        self._say(step)

    def _on_opened(self, warnings: list[str]) -> None:
        self._warnings = warnings
        self.progress.hide()

    def _on_plotted(self, png: bytes, words: str) -> None:
        picture = QPixmap()
        picture.loadFromData(png)
        self.picture.setPixmap(picture)
        self._say(words)

    def _on_failure(self, problem: str) -> None:
        """If it was the opening that failed, the next click tries again."""
        if not (self._plotter and self._plotter.is_open):
            self._metadata = {}
        self._marker.hide()
        self.progress.hide()
        self.picture.clear()
        self._say(problem)

    def _say(self, text: str) -> None:
        self.status.setText("\n\n".join([text, *self._warnings]))
