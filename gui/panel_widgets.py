"""The widgets that the panels share.

The map tool that takes the clicks.

The part of the panel in which the map, its images, its score and its examples are chosen.
"""

from __future__ import annotations

from typing import Any

from qgis.core import QgsApplication, QgsMapLayerProxyModel, QgsProject
from qgis.gui import QgsCollapsibleGroupBoxBasic, QgsMapLayerComboBox, QgsMapTool, QgsProcessingMapLayerComboBox
from qgis.PyQt.QtCore import Qt, pyqtSignal
from qgis.PyQt.QtGui import QKeySequence
from qgis.PyQt.QtWidgets import QComboBox, QFormLayout, QLabel, QPushButton, QWidget

from ..algorithms.framework import parameters
from ..core.base.messages import tr
from .project_layers import create_context, find_examples_layer, is_change_map, read_refine_parameters


def create_button(text: str, icon: str, tip: str, checkable: bool = False) -> Any:
    button = QPushButton(QgsApplication.getThemeIcon(f"/{icon}.svg"), text)
    button.setToolTip(tip)
    button.setCheckable(checkable)
    return button


def create_status_label() -> Any:
    """It shows users' text as it is, and lets them copy it."""
    label = QLabel()
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setWordWrap(True)
    label.setAlignment(Qt.AlignmentFlag.AlignTop)
    return label


class LabelMapTool(QgsMapTool):
    """The left button gives its `label`, and the right button the other one."""

    clicked = pyqtSignal(object, int)  # A place in the canvas's CRS, and a label
    undo_requested = pyqtSignal()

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
            self.undo_requested.emit()
        else:
            super().keyPressEvent(event)


_SHORTEST_NAME = 12  # Characters. A long name must not widen the panel.


class InputSelector(QWidget):
    """Choosing a map fills in the rest from its metadata."""

    rasters_changed = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self._recorded: dict[str, str] = {}
        QgsProject.instance().layersWillBeRemoved.connect(self._forget)  # Before the boxes do, so that it runs first
        self.map = _layer_box(QgsMapLayerProxyModel.Filter.RasterLayer, "")
        self.examples = _layer_box(QgsMapLayerProxyModel.Filter.PointLayer, tr("A new layer"))
        labels = {"BEFORE": tr("Before"), "AFTER": tr("After"), "SCORE": tr("Score")}
        # Optional, so that a box stays empty rather than offer just any layer. It does not own its parameter.
        self._definitions = [
            parameters.as_optional(parameters.image(name, label, "")) for name, label in labels.items()
        ]
        self.rasters = {one.name(): QgsProcessingMapLayerComboBox(one) for one in self._definitions}

        self._group = QgsCollapsibleGroupBoxBasic(tr("Images and score"))
        form, inner = QFormLayout(self), QFormLayout(self._group)
        form.setContentsMargins(0, 0, 0, 0)
        form.addRow(tr("Change map"), self.map)
        form.addRow(tr("Examples"), self.examples)
        form.addRow(self._group)
        for name, box in self.rasters.items():
            inner.addRow(labels[name], box)
            box.valueChanged.connect(self.rasters_changed)
        for box in self.findChildren(QComboBox):
            box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
            box.setMinimumContentsLength(_SHORTEST_NAME)
        self.map.layerChanged.connect(self._fill_in)

    def dispose(self) -> None:
        QgsProject.instance().layersWillBeRemoved.disconnect(self._forget)

    def suggest_map(self, active: Any) -> None:
        """Unless one is chosen: one that already has examples, or else the active layer, or else the topmost map."""
        if self.map.currentLayer() is None:
            maps = list(filter(is_change_map, QgsProject.instance().layerTreeRoot().layerOrder()))
            self.map.setLayer(
                max(maps, key=lambda layer: (bool(find_examples_layer(layer)), layer is active), default=None)
            )

    def parameters(self) -> dict[str, Any] | None:
        """Those of `refine`, less the examples and outputs. None while a raster is missing."""
        layer, chosen = self.map.currentLayer(), {name: box.value() or None for name, box in self.rasters.items()}
        if layer is None or not (chosen["BEFORE"] and chosen["AFTER"]):
            return None
        return {**self._recorded, **chosen, "INPUT": layer.id()}

    def _fill_in(self, layer: Any) -> None:
        self._recorded, context = {} if layer is None else read_refine_parameters(layer), create_context()
        for name, box in self.rasters.items():
            box.findChild(QComboBox).setCurrentIndex(0)  # Nothing else clears a path from it.
            box.setValue(self._recorded.get(name, ""), context)
        self.examples.setLayer(None if layer is None else find_examples_layer(layer))
        self._group.setCollapsed(layer is None or bool(self.parameters()))
        self.rasters_changed.emit()

    def _forget(self, identifiers: list[str]) -> None:
        """A box would move on to the next layer by itself, and clicks would then be written into that."""
        for box in (self.map, self.examples, *self.rasters.values()):
            if box.currentLayer() is not None and box.currentLayer().id() in identifiers:
                box.setLayer(None)


def _layer_box(kind: Any, if_empty: str) -> Any:
    box = QgsMapLayerComboBox()
    box.setFilters(kind)
    box.setAllowEmptyLayer(True, if_empty)
    box.setLayer(None)
    return box
