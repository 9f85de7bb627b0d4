"""Connects the user's clicks, the background worker and the canvas overlay while one map is open for correction."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
from qgis.core import QgsCoordinateTransform, QgsCsException, QgsPointXY, QgsProject, QgsRectangle, QgsVectorLayer
from qgis.PyQt.QtCore import QObject, QTimer, pyqtSignal

from ..algorithms.framework.base import convert_system_errors
from ..algorithms.framework.inputs import AlgorithmInputs
from ..algorithms.framework.reference_labels import read_examples
from ..algorithms.tools.refine import RefineAlgorithm
from ..core.base.messages import ChangeMapError, tr
from ..core.base.types import Array
from ..core.methods.refine.user_examples import ExampleSelection
from ..rasters.reading.grid import Grid
from ..tasks.live_map import RenderedView, Viewport
from ..tasks.vector_examples import ExampleFeature
from . import project_layers
from .overlay import MapOverlay, canvas_corners, canvas_viewport
from .workers import LiveMapWorker

_DEBOUNCE_MS = 40  # One zoom or edit sends several signals.
_SUGGESTION_VIEW_PX = 300  # Map pixels across the view of a suggested location


class RefineSession(QObject):
    """One open map, with the state that the panel shows. Call `close` at the end.

    `parameters` are those of `refine`, without its examples and outputs.
    """

    changed = pyqtSignal()  # One of the public attributes has changed.
    layer_created = pyqtSignal(object)  # The new layer of examples

    def __init__(self, canvas: Any, map_layer: Any, parameters: dict[str, Any]) -> None:
        super().__init__()
        self.map_layer = map_layer
        self.parameters = parameters
        self.grid: Grid | None = None  # Set once the worker has opened the map
        self.examples: Any = None  # Their layer
        self.used_count = 0
        self.undo_stack: list[project_layers.Undo] = []
        self.status = tr("Opening the map")
        self.percent = 0
        self.error_message = ""
        self.warnings: list[str] = []
        self.overlay = MapOverlay(canvas)
        self._canvas = canvas
        self._worker = LiveMapWorker()
        self._past_suggestions: list[tuple[float, float]] = []
        self._requested_viewport: Viewport | None = None
        self._requested_corners: list[Any] = []

        self._refresh_timer = QTimer(self)
        self._refresh_timer.setSingleShot(True)
        self._refresh_timer.setInterval(_DEBOUNCE_MS)
        self._connections = [
            (self._refresh_timer.timeout, self._refresh),
            (canvas.extentsChanged, self._refresh_timer.start),
            (canvas.destinationCrsChanged, self._refresh_timer.start),
            (canvas.renderStarting, self._render_vectors),
            (QgsProject.instance().layersWillBeRemoved, self._on_layers_removed),
            (self._worker.progressed, self._on_progressed),
            (self._worker.opened, self._on_opened),
            (self._worker.fitted, self._on_fitted),
            (self._worker.rendered, self._on_rendered),
            (self._worker.suggested, self._on_suggested),
            (self._worker.failed, self._on_failed),
        ]
        for signal, slot in self._connections:
            signal.connect(slot)
        with self._showing_errors(), self._open_inputs() as inputs:
            self._footprint = inputs.footprint("INPUT", "BEFORE")
            self._worker.open(RefineAlgorithm.read_refinement(inputs))

    def close(self) -> None:
        """Disconnect all signals, stop the worker and remove the overlay."""
        self.grid = None
        self.set_examples_layer(None)
        for signal, slot in self._connections:
            signal.disconnect(slot)
        self._worker.close()
        self.overlay.remove()

    def set_examples_layer(self, layer: Any) -> None:
        """Take the examples from this layer, and follow its edits. With None, the first click creates a layer."""
        if layer is self.examples:
            return
        if self.examples is not None:
            self.examples.repaintRequested.disconnect(self._refresh_timer.start)
            self.examples.layerModified.disconnect(self._refresh_timer.start)
        self.examples = layer
        self.undo_stack = []
        self.used_count = 0
        if layer is not None:
            layer.repaintRequested.connect(self._refresh_timer.start)
            layer.layerModified.connect(self._refresh_timer.start)
        self._refresh_timer.start()

    def add_example(self, point: Any, label: int) -> None:
        """Label the pixel at a point in the canvas's CRS. The layer's repaint then triggers the refit."""
        with self._showing_errors():
            pixel = self._pixel_at(point)
            if self.examples is None:
                self.set_examples_layer(project_layers.create_examples_layer(self.map_layer, self._footprint.crs))
                self.layer_created.emit(self.examples)
            self.undo_stack.append(project_layers.add_example(self.examples, pixel, self._footprint.crs, label))
            project_layers.link_examples_layer(self.examples, self.map_layer)
            self.overlay.set_marker(None)

    def undo(self) -> None:
        """Undo the last click, if there is one."""
        with self._showing_errors():
            if self.undo_stack:
                project_layers.check_writable(self.examples)
                undo_click = self.undo_stack.pop()
                undo_click()

    def suggest_location(self) -> None:
        """Ask the worker where to label next. The canvas moves there when it answers."""
        with self._showing_errors():
            self._worker.suggest_locations(self._read_examples())

    @contextmanager
    def _showing_errors(self) -> Iterator[None]:
        """Turn an expected error in the block into `error_message`, and emit `changed` either way."""
        try:
            self.error_message = ""
            with convert_system_errors():
                yield
        except ChangeMapError as error:
            self.error_message = str(error)
        except QgsCsException:
            self.error_message = tr(
                "That location cannot be transformed to the CRS of the map or of its examples. Check both."
            )
        self.changed.emit()

    def _open_inputs(self, **extra_parameters: Any) -> AbstractContextManager[AlgorithmInputs]:
        """Read the parameters through the algorithm's own code, so that the view cannot differ from the saved map."""
        return project_layers.open_inputs(RefineAlgorithm(), {**self.parameters, **extra_parameters})

    def _read_examples(self) -> list[ExampleFeature]:
        if self.examples is None:
            return []
        with self._open_inputs(EXAMPLES=self.examples.id()) as inputs:
            return read_examples(inputs, self._footprint)

    @property
    def _canvas_crs(self) -> Any:
        return self._canvas.mapSettings().destinationCrs()

    def _pixel_at(self, point: Any) -> Any:
        """Return the map's pixel at a point in the canvas's CRS, as a QgsRectangle in the map's CRS."""
        point = QgsCoordinateTransform(self._canvas_crs, self._footprint.crs, QgsProject.instance()).transform(point)
        grid = self.grid or Grid((0, 0))
        corner = np.floor(grid.to_pixels(np.array([[point.x()], [point.y()]])))
        if not grid.contains(corner + 0.5).all():
            raise ChangeMapError(tr("That click lies outside the map."), "click-outside-map")
        return _to_rectangle(grid.to_map(corner + np.array([0, 1])))

    def _refresh(self) -> None:
        """Ask the worker to render the canvas's current view for the current examples."""
        if not self.grid:
            return
        with self._showing_errors():
            self._requested_viewport = canvas_viewport(self._canvas, self._footprint.crs)
            self._requested_corners = canvas_corners(self._canvas)
            self._worker.render(self._read_examples(), self._requested_viewport)

    def _render_vectors(self) -> None:
        """Render the examples, and any visible vector layers above the input map, on top of the overlay."""
        order = QgsProject.instance().layerTreeRoot().layerOrder()
        above = order[: order.index(self.map_layer)] if self.map_layer in order else []
        visible = [layer for layer in self._canvas.layers() if layer in above or layer is self.examples]
        self.overlay.render_vectors([layer for layer in visible if isinstance(layer, QgsVectorLayer)])

    def _on_layers_removed(self, _: list[str]) -> None:
        """Stop rendering, as one of the layers being rendered may be about to be deleted."""
        self.overlay.cancel_rendering()

    def _on_progressed(self, step: str, percent: int) -> None:
        self.status = step or self.status
        self.percent = percent
        self.changed.emit()

    def _on_opened(self, grid: Grid, warnings: list[str]) -> None:
        self.grid = grid
        self.warnings = warnings
        self._render_vectors()
        self._refresh()

    def _on_fitted(self, selection: ExampleSelection) -> None:
        """Show how many examples are used, and any problems with them."""
        self.used_count = selection.used_count
        if self.used_count:
            summary = tr("Training examples: {0}.").format(self.used_count)
        else:
            summary = tr("Click in the middle of a misclassified patch.")
        self.status = " ".join(filter(None, [summary, selection.describe_problems(), selection.describe_imbalance()]))
        self.changed.emit()

    def _on_rendered(self, viewport: Viewport, view: RenderedView) -> None:
        """Show a view, unless a newer one has been requested since."""
        if viewport is self._requested_viewport:
            self.overlay.show_view(view, self._requested_corners)

    def _on_suggested(self, locations: Array) -> None:
        """Go to the best location, skipping those shown before: the user has labelled them, or could not decide."""
        new_locations = [(float(x), float(y)) for x, y in locations.T if (x, y) not in self._past_suggestions]
        if not (self.grid and new_locations):
            return
        location = new_locations[0]
        self._past_suggestions.append(location)
        centre_pixel = self.grid.to_pixels(np.array(location)[:, None])
        close_up = _to_rectangle(self.grid.to_map(centre_pixel + np.array([-0.5, 0.5]) * _SUGGESTION_VIEW_PX))
        with self._showing_errors():
            to_canvas = QgsCoordinateTransform(self._footprint.crs, self._canvas_crs, QgsProject.instance())
            extent = to_canvas.transformBoundingBox(close_up)
            if extent.height() < self._canvas.extent().height():  # Zoom in, but never out.
                self._canvas.setExtent(extent)
            point = to_canvas.transform(QgsPointXY(*location))
            self._canvas.setCenter(point)
            self._canvas.refresh()
            self.overlay.set_marker(point)
        self._refresh_timer.start()

    def _on_failed(self, message: str) -> None:
        self.error_message = message
        self.overlay.show_view(None, [])
        self.changed.emit()


def _to_rectangle(corners: Array) -> Any:
    """Convert two opposite corners, as (x and y, 2), to a QgsRectangle."""
    return QgsRectangle(*(QgsPointXY(x, y) for x, y in corners.T))
