"""One map while it is open for correcting: it ties the clicks, the worker and the overlay together."""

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
from ..tasks.refinement import ExampleFeature
from . import project_layers
from .overlay import MapOverlay, canvas_corners, canvas_viewport
from .project_layers import open_inputs
from .workers import LiveMapWorker

_SETTLING_MS = 40  # One zoom or edit sends several signals.
_CLOSE_UP_PIXELS = 300  # Of the map, across the view of an advised place


class RefineSession(QObject):
    """`parameters` are those of `refine`, less the examples and outputs. Call `close` at the end."""

    changed = pyqtSignal()  # What the attributes below say has changed.
    layer_created = pyqtSignal(object)

    def __init__(self, canvas: Any, map_layer: Any, parameters: dict[str, Any]) -> None:
        super().__init__()
        self._canvas, self.map_layer, self.parameters = canvas, map_layer, parameters
        self.grid: Grid | None = None  # Once the map is open
        self.examples: Any = None
        self.undo_stack: list[project_layers.Undo] = []
        self.status, self.percent, self.error_message, self.used_count = tr("Opening the map"), 0, "", 0
        self.warnings: list[str] = []
        self._advised: list[tuple[float, float]] = []
        self._asked: tuple[Viewport, list[Any]] | None = None

        self.overlay, self._worker, self._timer = MapOverlay(canvas), LiveMapWorker(), QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.setInterval(_SETTLING_MS)
        self._connections = [
            (self._timer.timeout, self._refresh),
            (canvas.extentsChanged, self._timer.start),
            (canvas.destinationCrsChanged, self._timer.start),
            (canvas.renderStarting, self._draw_vectors),
            (QgsProject.instance().layersWillBeRemoved, self._release_layers),
            (self._worker.progressed, self._on_progress),
            (self._worker.opened, self._on_opened),
            (self._worker.fitted, self._on_taught),
            (self._worker.rendered, self._on_drawn),
            (self._worker.suggested, self._on_advice),
            (self._worker.failed, self._on_failure),
        ]
        for signal, slot in self._connections:
            signal.connect(slot)
        with self._telling_problems(), self._inputs() as inputs:
            self._footprint = inputs.footprint("INPUT", "BEFORE")
            self._worker.open(RefineAlgorithm.read_refinement(inputs))

    def close(self) -> None:
        self.grid = None
        self.set_examples_layer(None)
        for signal, slot in self._connections:
            signal.disconnect(slot)
        self._worker.close()
        self.overlay.remove()

    def set_examples_layer(self, layer: Any) -> None:
        """None stands for a new layer, which is made at the first click."""
        if layer is self.examples:
            return
        for signal in self._edit_signals():
            signal.disconnect(self._timer.start)
        self.examples, self.undo_stack, self.used_count = layer, [], 0
        for signal in self._edit_signals():
            signal.connect(self._timer.start)
        self._timer.start()

    def click(self, point: Any, label: int) -> None:
        """At a place in the canvas's CRS."""
        with self._telling_problems():
            pixel = self._pixel_at(point)
            if self.examples is None:
                self.set_examples_layer(project_layers.create_examples_layer(self.map_layer, self._footprint.crs))
                self.layer_created.emit(self.examples)
            self.undo_stack.append(project_layers.add_example(self.examples, pixel, self._footprint.crs, label))
            project_layers.link_examples_layer(self.examples, self.map_layer)
            self.overlay.set_marker(None)

    def undo(self) -> None:
        with self._telling_problems():
            if self.undo_stack:
                project_layers.check_writable(self.examples)
                self.undo_stack.pop()()

    def suggest_location(self) -> None:
        with self._telling_problems():
            self._worker.suggest_locations(self._features())

    def _edit_signals(self) -> list[Any]:
        return [] if self.examples is None else [self.examples.repaintRequested, self.examples.layerModified]

    @contextmanager
    def _telling_problems(self) -> Iterator[None]:
        try:
            self.error_message = ""
            with convert_system_errors():
                yield
        except ChangeMapError as error:
            self.error_message = str(error)
        except QgsCsException:
            self.error_message = tr(
                "That place cannot be converted to the CRS of the map or of its examples. Check both."
            )
        self.changed.emit()

    def _inputs(self, **more: Any) -> AbstractContextManager[AlgorithmInputs]:
        """Read just as Save will read them."""
        return open_inputs(RefineAlgorithm(), {**self.parameters, **more})

    def _features(self) -> list[ExampleFeature]:
        if self.examples is None:
            return []
        with self._inputs(EXAMPLES=self.examples.id()) as inputs:
            return read_examples(inputs, self._footprint)

    @property
    def _canvas_crs(self) -> Any:
        return self._canvas.mapSettings().destinationCrs()

    def _pixel_at(self, point: Any) -> Any:
        """As a rectangle in the map's CRS."""
        place = QgsCoordinateTransform(self._canvas_crs, self._footprint.crs, QgsProject.instance()).transform(point)
        grid = self.grid or Grid((0, 0))
        corner = np.floor(grid.to_pixels(np.array([[place.x()], [place.y()]])))
        if not grid.contains(corner + 0.5).all():
            raise ChangeMapError(tr("That click lies off the map."), "click-outside-map")
        return QgsRectangle(*(QgsPointXY(*end) for end in grid.to_map(corner + np.array([0, 1])).T))

    def _refresh(self) -> None:
        if self.grid:
            with self._telling_problems():
                self._asked = canvas_viewport(self._canvas, self._footprint.crs), canvas_corners(self._canvas)
                self._worker.render(self._features(), self._asked[0])

    def _draw_vectors(self) -> None:
        """The examples, and whatever else lies above the map."""
        order = QgsProject.instance().layerTreeRoot().layerOrder()
        above = order[: order.index(self.map_layer)] if self.map_layer in order else []
        shown = [layer for layer in self._canvas.layers() if layer in above or layer is self.examples]
        self.overlay.draw_vectors([layer for layer in shown if isinstance(layer, QgsVectorLayer)])

    def _release_layers(self, _: list[str]) -> None:
        self.overlay.stop_drawing()

    def _on_progress(self, step: str, percent: int) -> None:
        self.status, self.percent = step or self.status, percent
        self.changed.emit()

    def _on_opened(self, grid: Grid, warnings: list[str]) -> None:
        self.grid, self.warnings = grid, warnings
        self._draw_vectors()
        self._refresh()

    def _on_taught(self, screening: ExampleSelection) -> None:
        self.used_count = screening.used_count
        counted = (
            tr("Examples: {0}.").format(self.used_count)
            if self.used_count
            else tr("Click in the middle of a wrong patch.")
        )
        self.status = " ".join(filter(None, [counted, screening.describe_problems(), screening.describe_imbalance()]))
        self.changed.emit()

    def _on_drawn(self, screen: Viewport, view: RenderedView) -> None:
        if self._asked and screen is self._asked[0]:
            self.overlay.show_view(view, self._asked[1])

    def _on_advice(self, places: Array) -> None:
        """A place that was shown before is passed over: the user has labelled it, or could not tell."""
        fresh = [(float(x), float(y)) for x, y in places.T if (x, y) not in self._advised]
        if not (self.grid and fresh):
            return
        self._advised.append(fresh[0])
        middle = self.grid.to_pixels(np.array(fresh[0])[:, None])
        ends = self.grid.to_map(middle + np.array([-0.5, 0.5]) * _CLOSE_UP_PIXELS).T
        with self._telling_problems():
            transform = QgsCoordinateTransform(self._footprint.crs, self._canvas_crs, QgsProject.instance())
            close_up = transform.transformBoundingBox(QgsRectangle(*(QgsPointXY(*end) for end in ends)))
            if close_up.height() < self._canvas.extent().height():
                self._canvas.setExtent(close_up)
            place = transform.transform(QgsPointXY(*fresh[0]))
            self._canvas.setCenter(place)
            self._canvas.refresh()
            self.overlay.set_marker(place)
        self._timer.start()

    def _on_failure(self, problem: str) -> None:
        self.error_message = problem
        self.overlay.show_view(None, [])
        self.changed.emit()
