"""The part of the panel in which the map, its images, its score and its examples are chosen."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsMapLayerProxyModel, QgsProject
from qgis.gui import QgsCollapsibleGroupBoxBasic, QgsMapLayerComboBox, QgsProcessingMapLayerComboBox
from qgis.PyQt.QtCore import pyqtSignal
from qgis.PyQt.QtWidgets import QComboBox, QFormLayout, QWidget

from ..algorithms.framework import widgets
from ..core.base.messages import tr
from .examples import examples_of
from .metadata import is_change_map, parameters_of
from .parameters import new_context

_SHORTEST_NAME = 12  # Characters. A long name must not widen the panel.


class Choosers(QWidget):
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
        self._definitions = [widgets.added_later(widgets.image(name, label, "")) for name, label in labels.items()]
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
            self.map.setLayer(max(maps, key=lambda layer: (bool(examples_of(layer)), layer is active), default=None))

    def parameters(self) -> dict[str, Any] | None:
        """Those of `refine`, less the examples and outputs. None while a raster is missing."""
        layer, chosen = self.map.currentLayer(), {name: box.value() or None for name, box in self.rasters.items()}
        if layer is None or not (chosen["BEFORE"] and chosen["AFTER"]):
            return None
        return {**self._recorded, **chosen, "INPUT": layer.id()}

    def _fill_in(self, layer: Any) -> None:
        self._recorded, context = {} if layer is None else parameters_of(layer), new_context()
        for name, box in self.rasters.items():
            box.findChild(QComboBox).setCurrentIndex(0)  # Nothing else clears a path from it.
            box.setValue(self._recorded.get(name, ""), context)
        self.examples.setLayer(None if layer is None else examples_of(layer))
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
