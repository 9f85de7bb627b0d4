"""The map tool with which the user places training examples: points, strokes and polygons."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsGeometry, QgsWkbTypes
from qgis.gui import QgsMapTool, QgsRubberBand
from qgis.PyQt.QtCore import Qt, pyqtSignal
from qgis.PyQt.QtGui import QColor, QKeySequence
from qgis.PyQt.QtWidgets import QApplication

from .example_layers import LABEL_COLOURS

_SKETCH_WIDTH_PX = 3
_MIN_POLYGON_CORNERS = 3


class LabelMapTool(QgsMapTool):
    """A map tool that gives its `label` to a click, to a dragged stroke, or to a polygon.

    For clicks and strokes, the right button gives the opposite label. After `set_draws_polygons(True)`, the left button
    adds corners, also by dragging, and the right one closes the polygon, as in QGIS's own digitising.
    """

    # Both are in the canvas's CRS, and come with a label.
    clicked = pyqtSignal(object, int)  # A point
    drawn = pyqtSignal(object, int)  # A QgsGeometry, either a line or a polygon
    undo_requested = pyqtSignal()

    def __init__(self, canvas: Any, label: int) -> None:
        super().__init__(canvas)
        self._label = label
        self._draws_polygons = False
        self._vertices: list[Any] = []
        self._pressed_at: Any = None  # On the screen, while a button is down
        self._is_dragging = False
        self._sketch: Any = None
        self.setCursor(Qt.CursorShape.CrossCursor)
        self.deactivated.connect(self._clear)

    def set_draws_polygons(self, draws_polygons: bool) -> None:
        """Switch between polygons and points with strokes. This drops an unfinished shape."""
        self._draws_polygons = draws_polygons
        self._clear()

    def canvasPressEvent(self, event: Any) -> None:
        is_left = event.button() == Qt.MouseButton.LeftButton
        if is_left or (event.button() == Qt.MouseButton.RightButton and not self._draws_polygons):
            self._pressed_at = event.pos()
            self._is_dragging = False
            self._vertices = [*self._vertices, event.mapPoint()] if self._draws_polygons else [event.mapPoint()]

    def canvasMoveEvent(self, event: Any) -> None:
        if self._pressed_at is not None:
            distance = (event.pos() - self._pressed_at).manhattanLength()
            self._is_dragging |= distance >= QApplication.startDragDistance()  # A hand moves a little in a click.
            if self._is_dragging:
                self._vertices.append(event.mapPoint())
        if self._vertices:
            is_opposite = event.buttons() & Qt.MouseButton.RightButton and not self._draws_polygons
            self._show_sketch([*self._vertices, event.mapPoint()], 1 - self._label if is_opposite else self._label)

    def canvasReleaseEvent(self, event: Any) -> None:
        labels = {Qt.MouseButton.LeftButton: self._label, Qt.MouseButton.RightButton: 1 - self._label}
        if event.button() not in labels:
            return
        self._pressed_at = None
        if self._draws_polygons:
            if event.button() == Qt.MouseButton.RightButton:
                self._close_polygon()
            return
        vertices = self._vertices
        is_stroke = self._is_dragging
        self._clear()
        if is_stroke:
            self.drawn.emit(QgsGeometry.fromPolylineXY([*vertices, event.mapPoint()]), labels[event.button()])
        elif vertices:
            self.clicked.emit(vertices[0], labels[event.button()])

    def keyPressEvent(self, event: Any) -> None:
        """Handle Ctrl+Z here, because a shortcut of the window would clash with QGIS's own Undo."""
        is_undo = event.matches(QKeySequence.StandardKey.Undo)
        if self._vertices and (is_undo or event.key() == Qt.Key.Key_Escape):
            self._clear()
        elif is_undo:
            self.undo_requested.emit()
        else:
            super().keyPressEvent(event)

    def _close_polygon(self) -> None:
        vertices = self._vertices
        self._clear()
        if len(vertices) >= _MIN_POLYGON_CORNERS:
            self.drawn.emit(QgsGeometry.fromPolygonXY([vertices]), self._label)

    def _show_sketch(self, vertices: list[Any], label: int) -> None:
        """Draw the unfinished shape on the canvas."""
        if self._sketch is None:
            self._sketch = QgsRubberBand(self.canvas(), QgsWkbTypes.GeometryType.LineGeometry)
            self._sketch.setWidth(_SKETCH_WIDTH_PX)
        self._sketch.setColor(QColor(LABEL_COLOURS[label]))
        outline = [*vertices, vertices[0]] if self._draws_polygons else vertices
        self._sketch.setToGeometry(QgsGeometry.fromPolylineXY(outline), None)

    def _clear(self) -> None:
        """Forget the unfinished shape, and take it off the canvas."""
        self._vertices = []
        self._pressed_at = None
        self._is_dragging = False
        if self._sketch is not None:
            self.canvas().scene().removeItem(self._sketch)
        self._sketch = None
