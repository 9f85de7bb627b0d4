"""What happens to a run's layers as QGIS loads them: their styles, their order, and which of them are ticked.

QGIS 3.22 stacks them by their paths, and every version puts them beside whichever layer is selected. So they are
moved once all have arrived, which needs nothing that differs between versions.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, Callable, NamedTuple

import qgis.utils
from qgis.core import QgsLayerTree, QgsProcessingLayerPostProcessorInterface, QgsRasterLayer

from ...core.base.messages import tr

Style = Callable[[Any], None]

_RESULT_PROPERTY = "changemap/result"
_waiting: list[_Arrival] = []  # QGIS drops a post-processor that Python does not hold on to.


class Level(IntEnum):
    """From top to bottom. An `EXTRA` would tint the others or pass for the map, so it is ticked only without them."""

    FEATURES = 0
    CLASSES = 1
    MAP = 2
    EXTRA = 3
    IMAGE = 4


class Look(NamedTuple):
    """`replaces` is the id of a layer to untick."""

    level: Level
    style: Style | None = None
    replaces: str = ""


def when_loaded(details: Any, look: Look, last_words: Sequence[str]) -> None:
    """Within one level, the layer that is named here first lies on top.

    The `last_words` are logged as it loads, which is below the long list of results that ends a dialog's log.
    """
    _waiting[:] = [*(arrival for arrival in _waiting if not arrival.layer_id), _Arrival(look, last_words)]
    details.setPostProcessor(_waiting[-1])


class _Arrival(QgsProcessingLayerPostProcessorInterface):
    def __init__(self, look: Look, last_words: Sequence[str]) -> None:
        super().__init__()
        self.look, self.last_words, self.layer_id = look, last_words, ""

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        if self.look.style:
            self.look.style(layer)
            layer.triggerRepaint()
        if self.look.level in (Level.CLASSES, Level.MAP, Level.EXTRA):
            layer.setCustomProperty(_RESULT_PROPERTY, True)
        self.layer_id = layer.id()
        requests = context.layersToLoadOnCompletion().values()  # In a model, those of all its steps
        processors = [details.postProcessor() for details in requests]
        arrivals = [arrival for arrival in _waiting if arrival in processors]
        if layer.project() and all(arrival.layer_id for arrival in arrivals):
            is_sorted = any(getattr(details, "layerSortKey", 0) for details in requests)  # By a model, from QGIS 3.32
            _arrange(layer.project().layerTreeRoot(), arrivals, is_sorted, feedback)
            for line in dict.fromkeys(line for arrival in arrivals for line in arrival.last_words):
                feedback.pushInfo(line)


def _arrange(root: Any, arrivals: Sequence[_Arrival], is_sorted: bool, feedback: Any) -> None:
    in_order = sorted(arrivals, key=lambda arrival: arrival.look.level)
    looks = {arrival.layer_id: arrival.look for arrival in in_order if root.findLayer(arrival.layer_id)}
    if not is_sorted:
        _lift([root.findLayer(layer_id) for layer_id in looks])
    nodes = [(root.findLayer(layer_id), look) for layer_id, look in looks.items()]
    rasters = [(node, look) for node, look in nodes if look.level != Level.FEATURES]
    shown = [node for node, look in rasters if look.level != Level.EXTRA] or [node for node, _ in rasters[:1]]
    for node, _ in rasters:
        _tick(node, node in shown)
    maps = [(node.layer(), look) for node, look in nodes if look.level == Level.MAP]
    for node in root.findLayers():
        if node.layerId() not in looks and node.isVisible() and any(_shows_through(node.layer(), *new) for new in maps):
            _tick(node, False)
            feedback.pushInfo(tr("'{0}' was unticked, as it would show through the new map.").format(node.name()))
    if qgis.utils.iface and nodes:  # The next dialog offers the selected layer, and most want the map.
        qgis.utils.iface.setActiveLayer(maps[0][0] if maps else (shown or [nodes[0][0]])[0].layer())


def _tick(node: Any, is_shown: bool) -> None:
    node.setItemVisibilityChecked(is_shown)
    node.setExpanded(False)  # A new style can fold the legend in the panel alone, and only a change unfolds it.
    node.setExpanded(is_shown)


def _lift(nodes: Sequence[Any]) -> None:
    """Stack them in this order, above every ticked raster of their group."""
    siblings = [node for node in nodes if node.parent() is nodes[0].parent()]
    if not siblings:
        return
    group = siblings[0].parent()
    top = next(index for index, child in enumerate(group.children()) if child in siblings or _shows_raster(child))
    if group.children()[top : top + len(siblings)] != siblings:
        # The copies come first, because a layer that loses its last node leaves the project.
        group.insertChildNodes(top, [node.clone() for node in siblings])
        for node in siblings:
            group.removeChildNode(node)


def _shows_raster(node: Any) -> bool:
    leaves = node.findLayers() if QgsLayerTree.isGroup(node) else [node]
    return any(leaf.isVisible() and isinstance(leaf.layer(), QgsRasterLayer) for leaf in leaves)


def _shows_through(layer: Any, new_map: Any, look: Look) -> bool:
    """An earlier result of the same ground has the same colours, so what only it marks would pass for the new map's."""
    if not isinstance(layer, QgsRasterLayer):
        return False
    is_same_ground = layer.crs() == new_map.crs() and layer.extent() == new_map.extent()
    return layer.id() == look.replaces or (is_same_ground and bool(layer.customProperty(_RESULT_PROPERTY)))
