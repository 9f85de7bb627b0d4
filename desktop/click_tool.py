"""The map tool that takes the clicks."""

from __future__ import annotations

from typing import Any

from qgis.gui import QgsMapTool
from qgis.PyQt.QtCore import Qt, pyqtSignal
from qgis.PyQt.QtGui import QKeySequence


class ClickTool(QgsMapTool):
    """The left button gives its `label`, and the right button the other one."""

    clicked = pyqtSignal(object, int)  # A place in the canvas's CRS, and a label
    undone = pyqtSignal()

    def __init__(self, canvas: Any, label: int) -> None:
        super().__init__(canvas)
        self._label = label
        self.setCursor(Qt.CursorShape.CrossCursor)

    def canvasReleaseEvent(self, event: Any) -> None:
        labels = {Qt.MouseButton.LeftButton: self._label, Qt.MouseButton.RightButton: 1 - self._label}
        if event.button() in labels:
            self.clicked.emit(event.mapPoint(), labels[event.button()])

    def keyPressEvent(self, event: Any) -> None:
        """No shortcut of the window, which would clash with QGIS's own Undo."""
        if event.matches(QKeySequence.StandardKey.Undo):
            self.undone.emit()
        else:
            super().keyPressEvent(event)
