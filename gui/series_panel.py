"""The panel "Plot a pixel's time series": plots the observations and breaks behind one pixel of a result."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsCoordinateTransform, QgsCsException, QgsProject
from qgis.gui import QgsDockWidget, QgsMapToolEmitPoint, QgsVertexMarker
from qgis.PyQt import sip
from qgis.PyQt.QtCore import Qt
from qgis.PyQt.QtGui import QPixmap
from qgis.PyQt.QtWidgets import QGridLayout, QLabel, QProgressBar, QSizePolicy, QWidget

from ..algorithms.tools.series import SeriesAlgorithm
from ..core.base.messages import ChangeMapError, tr
from .panel_widgets import create_button, create_status_label, link_button_to_tool
from .project_layers import read_layer_metadata
from .workers import SeriesPlotWorker

_DPI = 96


class SeriesPanel(QgsDockWidget):
    """The dock widget. Its worker keeps open the series of the result that was last clicked on."""

    dock_area = Qt.DockWidgetArea.BottomDockWidgetArea

    def __init__(self, iface: Any) -> None:
        super().__init__(tr("Plot a pixel's time series"), iface.mainWindow())
        self.setObjectName("changemapPlotPanel")
        self._iface = iface
        self._canvas = iface.mapCanvas()
        self._worker: SeriesPlotWorker | None = None
        self._metadata: dict[str, str] = {}  # Of the result whose series the worker has open
        self._warnings: list[str] = []
        self._marker = QgsVertexMarker(self._canvas)
        self._marker.setPenWidth(2)
        self._marker.hide()
        self._create_widgets()
        self._tool = QgsMapToolEmitPoint(self._canvas)
        self._tool.canvasClicked.connect(self._plot_pixel)
        link_button_to_tool(self.pick_button, self._tool)
        self.closed.connect(self._deactivate)

    def _create_widgets(self) -> None:
        """Create the widgets: controls on the left, and the plot on the right."""
        self.pick_button = create_button(
            tr("Pick a pixel"), "mActionIdentify", tr("Click on the map to plot a pixel's time series."), checkable=True
        )
        self.status = create_status_label()
        self.status.setFixedWidth(240)
        self.progress = QProgressBar()
        self.progress.hide()
        self.plot = QLabel()
        self.plot.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.plot.setMinimumSize(360, 260)
        self.plot.setScaledContents(True)
        self.setWidget(QWidget())
        grid = QGridLayout(self.widget())
        for row, widget in enumerate((self.pick_button, self.progress, self.status)):
            grid.addWidget(widget, row, 0)
        grid.addWidget(self.plot, 0, 1, 3, 1)
        grid.setRowStretch(2, 1)
        grid.setColumnStretch(1, 1)

    def activate(self) -> None:
        """Switch on the tool that picks a pixel."""
        self._canvas.setMapTool(self._tool)
        if not self._worker:
            self.status.setText(tr("Click on a result of '{0}'.").format(SeriesAlgorithm.title))

    def dispose(self) -> None:
        """Stop all work and disconnect from QGIS. Call it before deleting the panel."""
        self.closed.disconnect(self._deactivate)
        self._deactivate()
        self._canvas.scene().removeItem(self._marker)
        sip.delete(self._tool)

    def _deactivate(self) -> None:
        self._canvas.unsetMapTool(self._tool)
        self._marker.hide()
        self._close_series()

    def _plot_pixel(self, point: Any) -> None:
        """Request the plot for a point in the canvas's CRS, opening its series first if necessary."""
        try:
            layer, metadata, layer_point = self._find_result(point)
            if metadata != self._metadata:
                self._open_series(metadata, layer.source())
        except ChangeMapError as error:
            self._on_failed(str(error))
            return
        self._marker.setCenter(point)
        self._marker.show()
        self._show_status(tr("Reading the pixel's time series"))
        inches = self.plot.width() / _DPI, self.plot.height() / _DPI
        if self._worker:
            self._worker.plot(layer_point.x(), layer_point.y(), inches, _DPI * self.devicePixelRatioF())

    def _find_result(self, point: Any) -> tuple[Any, dict[str, str], Any]:
        """Return the time-series result under a point, its metadata, and the point in its CRS.

        The active layer is tried first, and then the visible layers from the top.
        """
        canvas_crs = self._canvas.mapSettings().destinationCrs()
        for layer in (self._iface.activeLayer(), *self._canvas.layers()):
            metadata = read_layer_metadata(layer)
            if "SERIES" not in metadata:
                continue
            try:
                layer_point = QgsCoordinateTransform(canvas_crs, layer.crs(), QgsProject.instance()).transform(point)
            except QgsCsException:
                continue
            if layer.extent().contains(layer_point):
                return layer, metadata, layer_point
        text = tr("No result of '{0}' covers that location. Load one, and click on it.")
        raise ChangeMapError(text.format(SeriesAlgorithm.title), "no-series-result")

    def _open_series(self, metadata: dict[str, str], map_path: str) -> None:
        """Replace the worker with one for the series that a result's metadata describes."""
        self._close_series()
        self._worker = SeriesPlotWorker()
        self._worker.progressed.connect(self._on_progressed)
        self._worker.opened.connect(self._on_opened)
        self._worker.plotted.connect(self._on_plotted)
        self._worker.failed.connect(self._on_failed)
        self._worker.open(metadata, map_path)
        self._metadata = metadata

    def _close_series(self) -> None:
        """Stop any worker, and clear the plot."""
        if self._worker:
            self._worker.close()
            sip.delete(self._worker)  # This also discards its signals that are still queued.
        self._worker = None
        self._metadata = {}
        self._warnings = []
        self.progress.hide()
        self.plot.clear()

    def _on_progressed(self, step: str, percent: int) -> None:
        self.progress.show()
        self.progress.setValue(percent)
        self._show_status(step)

    def _on_opened(self, warnings: list[str]) -> None:
        self._warnings = warnings
        self.progress.hide()

    def _on_plotted(self, png: bytes, description: str) -> None:
        pixmap = QPixmap()
        pixmap.loadFromData(png)
        self.plot.setPixmap(pixmap)
        self._show_status(description)

    def _on_failed(self, message: str) -> None:
        """Show an error. If the series could not be opened, the next click tries again."""
        if not (self._worker and self._worker.is_open):
            self._metadata = {}
        self._marker.hide()
        self.progress.hide()
        self.plot.clear()
        self._show_status(message)

    def _show_status(self, text: str) -> None:
        self.status.setText("\n\n".join([text, *self._warnings]))
