"""Style, order and tick the layers of a run as QGIS loads them. The project's other layers are left as they are."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, Callable, NamedTuple

import qgis.utils
from qgis.core import QgsProcessingContext, QgsProcessingLayerPostProcessorInterface

Style = Callable[[Any], None]

_HAS_SORT_KEY = hasattr(QgsProcessingContext.LayerDetails(), "layerSortKey")  # From QGIS 3.32
_MAX_OUTPUTS = 100  # Of one algorithm
_post_processors: list[_PostProcessor] = []  # QGIS drops a post-processor unless Python keeps a reference.


class Level(IntEnum):
    """The role of an output layer, which sets its place among a run's layers, from top to bottom.

    An `EXTRA` would tint the other rasters or be taken for the map, so it is ticked only if none of them is loaded.
    """

    FEATURES = 0
    CLASSES = 1
    MAP = 2
    EXTRA = 3
    IMAGE = 4


class Look(NamedTuple):
    """How an output is displayed: its role, and a function that styles its layer."""

    level: Level
    style: Style | None = None


def configure_loading(details: Any, look: Look, position: int, closing_lines: Sequence[str]) -> None:
    """Set the sort key and the post-processor in the `LayerDetails` of one output.

    Among outputs of one role, the lowest `position` lies on top. The `closing_lines` are logged once all layers have
    loaded, and so follow the long list of results in a dialog's log.
    """
    # Higher keys lie on top. A model that orders its outputs sets only its keys above 0, so ours must not exceed 0.
    sort_key = -(look.level * _MAX_OUTPUTS + position)
    if _HAS_SORT_KEY:
        details.layerSortKey = sort_key
    processor = _PostProcessor(look, sort_key, closing_lines)
    pending = [other for other in _post_processors if not other.layer_id]
    _post_processors[:] = [*pending, processor]
    details.setPostProcessor(processor)


class _PostProcessor(QgsProcessingLayerPostProcessorInterface):
    """Styles one output layer. The last one of a run to be called also arranges all of that run's layers."""

    def __init__(self, look: Look, sort_key: int, closing_lines: Sequence[str]) -> None:
        super().__init__()
        self.look = look
        self.sort_key = sort_key
        self.closing_lines = closing_lines
        self.layer_id = ""  # Set once the layer has loaded

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        if self.look.style:
            self.look.style(layer)
            layer.triggerRepaint()
        self.layer_id = layer.id()
        requests = context.layersToLoadOnCompletion().values()  # In a model, those of all its steps
        requested = [details.postProcessor() for details in requests]
        processors = [processor for processor in _post_processors if processor in requested]
        if layer.project() and all(processor.layer_id for processor in processors):
            _arrange_layers(layer.project().layerTreeRoot(), processors)
            for line in dict.fromkeys(line for processor in processors for line in processor.closing_lines):
                feedback.pushInfo(line)


def _arrange_layers(root: Any, processors: Sequence[_PostProcessor]) -> None:
    """Order and tick a run's layers in the layer tree, and select its map."""
    from_top = sorted(processors, key=lambda processor: -processor.sort_key)
    roles = {processor.layer_id: processor.look.level for processor in from_top if root.findLayer(processor.layer_id)}
    if not roles:
        return
    if not _HAS_SORT_KEY:
        _restack([root.findLayer(layer_id) for layer_id in roles])

    rasters = [layer_id for layer_id, role in roles.items() if role != Level.FEATURES]
    visible = [layer_id for layer_id in rasters if roles[layer_id] != Level.EXTRA] or rasters[:1]
    for layer_id in rasters:
        node = root.findLayer(layer_id)
        node.setItemVisibilityChecked(layer_id in visible)
        node.setExpanded(False)  # A new style can fold the legend in the panel alone, and only a change unfolds it.
        node.setExpanded(layer_id in visible)

    if qgis.utils.iface:  # The next dialog offers the selected layer, and most algorithms want the map.
        maps = [layer_id for layer_id, role in roles.items() if role == Level.MAP]
        selected = (maps or visible or list(roles))[0]
        qgis.utils.iface.setActiveLayer(root.findLayer(selected).layer())


def _restack(nodes: Sequence[Any]) -> None:
    """Put new layer nodes into this order, where QGIS inserted them. Without sort keys it orders them by path."""
    group = nodes[0].parent()
    siblings = [node for node in nodes if node.parent() is group]
    top = min(group.children().index(node) for node in siblings)
    # The copies come first, because a layer that loses its last node leaves the project.
    group.insertChildNodes(top, [node.clone() for node in siblings])
    for node in siblings:
        group.removeChildNode(node)
