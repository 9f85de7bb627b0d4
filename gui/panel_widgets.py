"""The parts that the panels are built from: the selector of input layers, and small widgets."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsApplication, QgsMapLayerProxyModel, QgsProject
from qgis.gui import (
    QgsCollapsibleGroupBoxBasic,
    QgsFileWidget,
    QgsMapLayerComboBox,
    QgsProcessingMapLayerComboBox,
)
from qgis.PyQt.QtCore import Qt, pyqtSignal
from qgis.PyQt.QtWidgets import QComboBox, QFormLayout, QLabel, QPushButton, QWidget

from ..algorithms.framework import parameters
from ..algorithms.tools.refine import MODEL_FILTER
from ..core.base.messages import tr
from .example_layers import POINTS, POLYGONS, find_examples_layer
from .project_layers import create_context, is_change_map, read_model_path, read_refine_parameters

_COMBO_BOX_CHARACTERS = 12  # The width that a box asks for, so that a long layer name does not widen the panel


class InputSelector(QWidget):
    """The boxes for the input map, its examples, images and score, and a model.

    Choosing a map fills in the others. The model stays for the next map, unless that one has examples already.
    """

    inputs_changed = pyqtSignal()  # Emitted for any box but those of the examples

    def __init__(self) -> None:
        super().__init__()
        self._stored_parameters: dict[str, str] = {}
        # Connected before the boxes exist, so that it runs before their own handlers.
        QgsProject.instance().layersWillBeRemoved.connect(self._deselect_layers)
        self.map = _create_layer_box(QgsMapLayerProxyModel.Filter.RasterLayer, "")
        self.examples = {
            POINTS: _create_layer_box(QgsMapLayerProxyModel.Filter.PointLayer, tr("New layer")),
            POLYGONS: _create_layer_box(QgsMapLayerProxyModel.Filter.PolygonLayer, tr("New layer")),
        }
        self.model = QgsFileWidget()
        self.model.setFilter(MODEL_FILTER)
        self.model.setDialogTitle(tr("Choose a model"))
        self.model.setToolTip(tr("A model that was saved with another map. It is applied before your examples."))
        self.model.lineEdit().setPlaceholderText(tr("None"))
        self.model.fileChanged.connect(self.inputs_changed)
        QgsProject.instance().cleared.connect(self._clear_model)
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
        form.addRow(tr("Model"), self.model)
        form.addRow(tr("Points"), self.examples[POINTS])
        form.addRow(tr("Polygons"), self.examples[POLYGONS])
        form.addRow(self._raster_group)
        raster_form = QFormLayout(self._raster_group)
        for name, box in self.rasters.items():
            raster_form.addRow(labels[name], box)
            box.valueChanged.connect(self.inputs_changed)
        for box in self.findChildren(QComboBox):
            box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
            box.setMinimumContentsLength(_COMBO_BOX_CHARACTERS)
        self.map.layerChanged.connect(self._fill_from_metadata)

    def dispose(self) -> None:
        """Disconnect from the project, before the widget is deleted."""
        QgsProject.instance().layersWillBeRemoved.disconnect(self._deselect_layers)
        QgsProject.instance().cleared.disconnect(self._clear_model)

    def _clear_model(self) -> None:
        self.model.setFilePath("")

    def suggest_map(self, active_layer: Any) -> None:
        """Select a map if none is selected: one that already has examples, else the active layer, else the topmost."""
        if self.map.currentLayer() is not None:
            return

        def rank(layer: Any) -> tuple[bool, bool]:
            return any(find_examples_layer(layer, kind) is not None for kind in self.examples), layer is active_layer

        maps = filter(is_change_map, QgsProject.instance().layerTreeRoot().layerOrder())
        self.map.setLayer(max(maps, key=rank, default=None))

    def parameters(self) -> dict[str, Any] | None:
        """Return the parameters of `refine` without its examples and outputs, or None while a raster is missing."""
        layer = self.map.currentLayer()
        chosen = {name: box.value() or None for name, box in self.rasters.items()}
        if layer is None or not (chosen["BEFORE"] and chosen["AFTER"]):
            return None
        return {**self._stored_parameters, **chosen, "INPUT": layer.id(), "MODEL": self.model.filePath() or None}

    def _fill_from_metadata(self, layer: Any) -> None:
        """Select the images, score and examples that belong to a map, or clear them for None."""
        self._stored_parameters = {} if layer is None else read_refine_parameters(layer)
        context = create_context()
        for name, box in self.rasters.items():
            box.findChild(QComboBox).setCurrentIndex(0)  # Nothing else clears a path from it.
            box.setValue(self._stored_parameters.get(name, ""), context)
        for kind, box in self.examples.items():
            box.setLayer(None if layer is None else find_examples_layer(layer, kind))
        if layer is not None and (model_path := read_model_path(layer)) is not None:
            self.model.setFilePath(model_path)
        self._raster_group.setCollapsed(layer is None or bool(self.parameters()))
        self.inputs_changed.emit()

    def _deselect_layers(self, layer_ids: list[str]) -> None:
        """Clear any box whose layer is being removed. It would select the next, and clicks would go into that."""
        for box in (self.map, *self.examples.values(), *self.rasters.values()):
            if box.currentLayer() is not None and box.currentLayer().id() in layer_ids:
                box.setLayer(None)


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
