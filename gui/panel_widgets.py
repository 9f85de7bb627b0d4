"""The parts that the panels are built from: the selector of input layers, the labelling map tool, and small widgets."""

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

_COMBO_BOX_CHARACTERS = 12  # The width that a box asks for, so that a long layer name does not widen the panel


class InputSelector(QWidget):
    """The boxes for the input map, its examples, images and score. Choosing a map fills in the others."""

    rasters_changed = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self._stored_parameters: dict[str, str] = {}
        # Connected before the boxes exist, so that it runs before their own handlers.
        QgsProject.instance().layersWillBeRemoved.connect(self._deselect_layers)
        self.map = _create_layer_box(QgsMapLayerProxyModel.Filter.RasterLayer, "")
        self.examples = _create_layer_box(QgsMapLayerProxyModel.Filter.PointLayer, tr("New layer"))
        labels = {"BEFORE": tr("Before"), "AFTER": tr("After"), "SCORE": tr("Score")}
        # Optional, so that a box stays empty instead of picking any layer. Kept here, as a box does not own them.
        self._definitions = [
            parameters.as_optional(parameters.image(name, label, "")) for name, label in labels.items()
        ]
        self.rasters = {
            definition.name(): QgsProcessingMapLayerComboBox(definition) for definition in self._definitions
        }

        self._raster_group = QgsCollapsibleGroupBoxBasic(tr("Images and score"))
        form = QFormLayout(self)
        form.setContentsMargins(0, 0, 0, 0)
        form.addRow(tr("Change map"), self.map)
        form.addRow(tr("Examples"), self.examples)
        form.addRow(self._raster_group)
        raster_form = QFormLayout(self._raster_group)
        for name, box in self.rasters.items():
            raster_form.addRow(labels[name], box)
            box.valueChanged.connect(self.rasters_changed)
        for box in self.findChildren(QComboBox):
            box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
            box.setMinimumContentsLength(_COMBO_BOX_CHARACTERS)
        self.map.layerChanged.connect(self._fill_from_metadata)

    def dispose(self) -> None:
        """Disconnect from the project, before the widget is deleted."""
        QgsProject.instance().layersWillBeRemoved.disconnect(self._deselect_layers)

    def suggest_map(self, active_layer: Any) -> None:
        """Select a map if none is selected: one that already has examples, else the active layer, else the topmost."""
        if self.map.currentLayer() is not None:
            return
        maps = filter(is_change_map, QgsProject.instance().layerTreeRoot().layerOrder())
        best = max(maps, key=lambda layer: (bool(find_examples_layer(layer)), layer is active_layer), default=None)
        self.map.setLayer(best)

    def parameters(self) -> dict[str, Any] | None:
        """Return the parameters of `refine` without its examples and outputs, or None while a raster is missing."""
        layer = self.map.currentLayer()
        chosen = {name: box.value() or None for name, box in self.rasters.items()}
        if layer is None or not (chosen["BEFORE"] and chosen["AFTER"]):
            return None
        return {**self._stored_parameters, **chosen, "INPUT": layer.id()}

    def _fill_from_metadata(self, layer: Any) -> None:
        """Select the images, score and examples that belong to a map, or clear them for None."""
        self._stored_parameters = {} if layer is None else read_refine_parameters(layer)
        context = create_context()
        for name, box in self.rasters.items():
            box.findChild(QComboBox).setCurrentIndex(0)  # Nothing else clears a path from it.
            box.setValue(self._stored_parameters.get(name, ""), context)
        self.examples.setLayer(None if layer is None else find_examples_layer(layer))
        self._raster_group.setCollapsed(layer is None or bool(self.parameters()))
        self.rasters_changed.emit()

    def _deselect_layers(self, layer_ids: list[str]) -> None:
        """Clear any box whose layer is being removed. It would select the next, and clicks would go into that."""
        for box in (self.map, self.examples, *self.rasters.values()):
            if box.currentLayer() is not None and box.currentLayer().id() in layer_ids:
                box.setLayer(None)


class LabelMapTool(QgsMapTool):
    """A map tool whose left button gives its `label`, and whose right button gives the opposite one."""

    clicked = pyqtSignal(object, int)  # A point in the canvas's CRS, and a label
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
        """Handle Ctrl+Z here, because a shortcut of the window would clash with QGIS's own Undo."""
        if event.matches(QKeySequence.StandardKey.Undo):
            self.undo_requested.emit()
        else:
            super().keyPressEvent(event)


def link_button_to_tool(button: Any, tool: Any) -> None:
    """Make a checkable button switch a map tool on and off, and show whether it is on."""

    def on_clicked(is_checked: bool) -> None:
        if is_checked:
            tool.canvas().setMapTool(tool)
        else:
            tool.canvas().unsetMapTool(tool)

    tool.setButton(button)
    button.clicked.connect(on_clicked)


def create_button(text: str, icon: str, tooltip: str, checkable: bool = False) -> Any:
    """Create a push button with one of QGIS's theme icons."""
    button = QPushButton(QgsApplication.getThemeIcon(f"/{icon}.svg"), text)
    button.setToolTip(tooltip)
    button.setCheckable(checkable)
    return button


def create_status_label() -> Any:
    """Create a label whose text can be copied, and is never read as markup: it may hold users' layer names."""
    label = QLabel()
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setWordWrap(True)
    label.setAlignment(Qt.AlignmentFlag.AlignTop)
    return label


def _create_layer_box(layer_filter: Any, empty_text: str) -> Any:
    """Create a combo box of the project's layers that starts with none selected."""
    box = QgsMapLayerComboBox()
    box.setFilters(layer_filter)
    box.setAllowEmptyLayer(True, empty_text)
    box.setLayer(None)
    return box
