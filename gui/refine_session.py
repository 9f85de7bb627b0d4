"""Connects the user's examples, the background worker and the canvas overlay while one map is open for correction."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Callable

import numpy as np
from qgis.core import (
    QgsCoordinateTransform,
    QgsCsException,
    QgsPointXY,
    QgsProcessingUtils,
    QgsProject,
    QgsRectangle,
    QgsVectorLayer,
    QgsWkbTypes,
)
from qgis.PyQt.QtCore import QObject, QTimer, pyqtSignal

from ..algorithms.framework.base import convert_system_errors
from ..algorithms.framework.inputs import AlgorithmInputs
from ..algorithms.framework.reference_labels import read_examples
from ..algorithms.tools.refine import RefineAlgorithm
from ..core.base.messages import ChangeMapError, tr
from ..core.base.types import Array
from ..core.methods.refine.user_examples import ExampleSelection
from ..rasters.reading.grid import Grid
from ..rasters.transaction import is_same_file
from ..tasks.live_map import RenderedView, Viewport
from ..tasks.vector_examples import ExampleFeature
from . import example_layers, project_layers
from .overlay import MapOverlay, canvas_corners, canvas_viewport
from .workers import LiveMapWorker

_DEBOUNCE_MS = 40  # One zoom or edit sends several signals.
_STROKE_RADIUS_PX = 0.75  # In the map's pixels. It covers the centre of every pixel that the stroke crosses.
_SUGGESTION_VIEW_PX = 300  # Map pixels across the view of a suggested location


class RefineSession(QObject):
    """One open map, with the state that the panel shows. Call `close` at the end.

    `parameters` are those of `refine`, without its examples and outputs.
    """

    changed = pyqtSignal()  # One of the public attributes has changed.
    layer_created = pyqtSignal(str, object)  # The key of a new layer in `examples`, and that layer

    def __init__(self, canvas: Any, map_layer: Any, parameters: dict[str, Any]) -> None:
        super().__init__()
        self.map_layer = map_layer
        self.parameters = parameters
        self._chosen_model = parameters.get("MODEL") or ""
        self.grid: Grid | None = None  # Set once the worker has opened the map
        self.examples: dict[str, Any] = {}  # Their layers, by the parameter of `refine` that takes each
        self.used_count = 0
        self.undo_stack: list[tuple[Any, example_layers.Undo]] = []  # Each with its layer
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
        for kind in list(self.examples):
            self.set_examples_layer(kind, None)
        for signal, slot in self._connections:
            signal.disconnect(slot)
        self._worker.close()
        self.overlay.remove()

    @property
    def example_parameters(self) -> dict[str, str]:
        """The parameters of `refine` that name the layers of examples."""
        return {kind: layer.id() for kind, layer in self.examples.items()}

    @property
    def has_model(self) -> bool:
        return bool(self._chosen_model)

    def detach_model_from(self, path: str) -> None:
        """Switch to a copy of the model if `path` is about to replace it. The examples would otherwise count twice."""
        with self._showing_errors():
            if self.has_model and is_same_file(path, self.parameters["MODEL"]):
                copy = QgsProcessingUtils.generateTempFilename(os.path.basename(path))
                self.parameters["MODEL"] = shutil.copyfile(path, copy)

    def set_examples_layer(self, kind: str, layer: Any) -> None:
        """Take the points or polygons from a layer, and follow its edits. With None, the next example creates one."""
        previous = self.examples.get(kind)
        if layer is previous:
            return
        if previous is not None:
            previous.repaintRequested.disconnect(self._refresh_timer.start)
            previous.layerModified.disconnect(self._refresh_timer.start)
            del self.examples[kind]
        self.undo_stack = [step for step in self.undo_stack if step[0] is not previous]
        self.used_count = 0
        if layer is not None:
            self.examples[kind] = layer
            layer.repaintRequested.connect(self._refresh_timer.start)
            layer.layerModified.connect(self._refresh_timer.start)
        self._refresh_timer.start()

    def add_point(self, point: Any, label: int) -> None:
        """Label the pixel at a point in the canvas's CRS."""
        with self._showing_errors():
            self._add_example(example_layers.POINTS, example_layers.add_point, self._pixel_at(point), label)

    def add_shape(self, geometry: Any, label: int) -> None:
        """Label the pixels of a line or a polygon in the canvas's CRS. A line is stored as a narrow polygon."""
        with self._showing_errors():
            geometry.transform(QgsCoordinateTransform(self._canvas_crs, self._footprint.crs, QgsProject.instance()))
            polygon_type = QgsWkbTypes.GeometryType.PolygonGeometry
            if geometry.type() != polygon_type and self.grid:
                geometry = geometry.buffer(_STROKE_RADIUS_PX * self.grid.pixel_size, 2)
            geometry = geometry.makeValid()  # An outline may cross itself.
            geometry.convertGeometryCollectionToSubclass(polygon_type)
            if geometry.type() != polygon_type or not geometry.intersects(self._footprint.extent):
                raise ChangeMapError(tr("That shape lies outside the map, or has no area."), "shape-outside-map")
            self._add_example(example_layers.POLYGONS, example_layers.add_polygon, geometry, label)

    def _add_example(self, kind: str, add: Callable[..., example_layers.Undo], place: Any, label: int) -> None:
        """Write an example to its layer, which is created if need be. The layer's repaint then triggers the refit."""
        if kind not in self.examples:
            created = example_layers.create_examples_layer(self.map_layer, self._footprint.crs, kind)
            self.set_examples_layer(kind, created)
            self.layer_created.emit(kind, created)
        layer = self.examples[kind]
        self.undo_stack.append((layer, add(layer, place, self._footprint.crs, label)))
        example_layers.link_examples_layer(layer, self.map_layer)
        self.overlay.set_marker(None)

    def undo(self) -> None:
        """Undo the last example, if there is one."""
        with self._showing_errors():
            if self.undo_stack:
                layer, undo_example = self.undo_stack[-1]
                example_layers.check_writable(layer)
                self.undo_stack.pop()
                undo_example()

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
        with self._open_inputs(**self.example_parameters) as inputs:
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
        visible = [layer for layer in self._canvas.layers() if layer in above or layer in self.examples.values()]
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
            project_layers.store_model_path(self.map_layer, self._chosen_model)
            summary = tr("Training examples: {0}.").format(self.used_count)
        elif self.has_model:
            summary = tr("The model is applied. Click in the middle of any misclassified patch that is left.")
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
