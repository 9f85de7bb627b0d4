"""Style, order and tick the layers of a run as QGIS loads them. The project's other layers are left as they are.

How results look when QGIS loads them.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, Callable, NamedTuple

import qgis.utils
from qgis.core import (
    QgsColorRampShader,
    QgsContrastEnhancement,
    QgsFillSymbol,
    QgsMultiBandColorRenderer,
    QgsPalettedRasterRenderer,
    QgsProcessingContext,
    QgsProcessingLayerPostProcessorInterface,
    QgsRasterShader,
    QgsSingleBandPseudoColorRenderer,
    QgsSingleSymbolRenderer,
)
from qgis.PyQt.QtGui import QColor

from ...core.base.messages import tr
from ...core.results import CHANGE_COLOUR
from ...core.series.period import DateClass
from ...core.series.series_model import NO_DATE
from ...rasters.geotiff import LegendEntry

StyleFunction = Callable[[Any], None]

_HAS_SORT_KEY = hasattr(QgsProcessingContext.LayerDetails(), "layerSortKey")  # From QGIS 3.32
_MAX_OUTPUTS = 100  # Of one algorithm
_post_processors: list[_PostProcessor] = []  # QGIS drops a post-processor unless Python keeps a reference.


class LayerRole(IntEnum):
    """The role of an output layer, which sets its place among a run's layers, from top to bottom.

    An `EXTRA` would tint the other rasters or be taken for the map, so it is ticked only if none of them is loaded.
    """

    FEATURES = 0
    CLASSES = 1
    MAP = 2
    AUXILIARY = 3
    IMAGE = 4


class LayerDisplay(NamedTuple):
    """How an output is displayed: its role, and a function that styles its layer."""

    role: LayerRole
    style: StyleFunction | None = None


def configure_loading(details: Any, look: LayerDisplay, position: int, closing_lines: Sequence[str]) -> None:
    """Set the sort key and the post-processor in the `LayerDetails` of one output.

    Among outputs of one role, the lowest `position` lies on top. The `closing_lines` are logged once all layers have
    loaded, and so follow the long list of results in a dialog's log.
    """
    # Higher keys lie on top. A model that orders its outputs sets only its keys above 0, so ours must not exceed 0.
    sort_key = -(look.role * _MAX_OUTPUTS + position)
    if _HAS_SORT_KEY:
        details.layerSortKey = sort_key
    processor = _PostProcessor(look, sort_key, closing_lines)
    pending = [other for other in _post_processors if not other.layer_id]
    _post_processors[:] = [*pending, processor]
    details.setPostProcessor(processor)


class _PostProcessor(QgsProcessingLayerPostProcessorInterface):
    """Styles one output layer. The last one of a run to be called also arranges all of that run's layers."""

    def __init__(self, look: LayerDisplay, sort_key: int, closing_lines: Sequence[str]) -> None:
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
    roles = {processor.layer_id: processor.look.role for processor in from_top if root.findLayer(processor.layer_id)}
    if not roles:
        return
    if not _HAS_SORT_KEY:
        _restack([root.findLayer(layer_id) for layer_id in roles])

    rasters = [layer_id for layer_id, role in roles.items() if role != LayerRole.FEATURES]
    visible = [layer_id for layer_id in rasters if roles[layer_id] != LayerRole.AUXILIARY] or rasters[:1]
    for layer_id in rasters:
        node = root.findLayer(layer_id)
        node.setItemVisibilityChecked(layer_id in visible)
        node.setExpanded(False)  # A new style can fold the legend in the panel alone, and only a change unfolds it.
        node.setExpanded(layer_id in visible)

    if qgis.utils.iface:  # The next dialog offers the selected layer, and most algorithms want the map.
        maps = [layer_id for layer_id, role in roles.items() if role == LayerRole.MAP]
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


# From transparent to dark
_SCORE_RAMP = ("#00ffffe5", "#fee391", "#fb9a29", "#cc4c02", "#662506")


def class_style(legend: Sequence[LegendEntry]) -> StyleFunction:
    def style(layer: Any) -> None:
        entries = [
            QgsPalettedRasterRenderer.Class(value, QColor(*entry.rgba), entry.name)
            for value, entry in enumerate(legend)
        ]
        layer.setRenderer(QgsPalettedRasterRenderer(layer.dataProvider(), 1, entries))

    return style


def apply_score_style(layer: Any) -> None:
    low, high = layer.dataProvider().cumulativeCut(1, 0.02, 0.995, layer.extent(), 250_000)
    step = (high - low) / (len(_SCORE_RAMP) - 1)
    values = [low + index * step for index in range(len(_SCORE_RAMP))]
    _shade(layer, [(value, colour, f"{value:.3g}") for value, colour in zip(values, _SCORE_RAMP)])


def date_style(legend: Sequence[DateClass]) -> StyleFunction:
    """Transparent where nothing changed."""
    stops = [
        (NO_DATE, _SCORE_RAMP[0], tr("No change")),
        *((entry.last_date, entry.colour, entry.name) for entry in legend),
    ]
    return lambda layer: _shade(layer, stops, in_steps=True)


def apply_count_style(layer: Any) -> None:
    values, names = (0, 1, 2, 3, 254), ("0", "1", "2", "3", tr("More"))
    _shade(layer, list(zip(values, _SCORE_RAMP, names)), in_steps=True)


def _shade(layer: Any, stops: Sequence[tuple[float, str, str]], in_steps: bool = False) -> None:
    """Each stop is a value, its colour and its name. A step's value is its highest."""
    low, high = stops[0][0], stops[-1][0]
    ramp, shader = QgsColorRampShader(low, high), QgsRasterShader(low, high)
    if in_steps:
        ramp.setColorRampType(QgsColorRampShader.Type.Discrete)
    ramp.setColorRampItemList(
        [QgsColorRampShader.ColorRampItem(at, QColor(colour), name) for at, colour, name in stops]
    )
    ramp.setSourceColorRamp(ramp.createColorRamp())
    shader.setRasterShaderFunction(ramp)
    renderer = QgsSingleBandPseudoColorRenderer(layer.dataProvider(), 1, shader)
    renderer.setClassificationMin(low)
    renderer.setClassificationMax(high)
    layer.setRenderer(renderer)


def true_colour_style(bands: Sequence[int], maximum: float | None = None) -> StyleFunction:
    """One stretch for the red, green and blue `bands`. QGIS's own would give each another, and so false colours."""

    def style(layer: Any) -> None:
        provider = layer.dataProvider()
        renderer = QgsMultiBandColorRenderer(provider, *bands)
        cuts = [] if maximum else [provider.cumulativeCut(band, 0.005, 0.98, layer.extent(), 250_000) for band in bands]
        for apply in (
            renderer.setRedContrastEnhancement,
            renderer.setGreenContrastEnhancement,
            renderer.setBlueContrastEnhancement,
        ):
            stretch = QgsContrastEnhancement(provider.dataType(1))
            stretch.setMinimumValue(0 if maximum else min(low for low, _ in cuts))
            stretch.setMaximumValue(maximum or max(high for _, high in cuts))
            stretch.setContrastEnhancementAlgorithm(
                QgsContrastEnhancement.ContrastEnhancementAlgorithm.StretchToMinimumMaximum
            )
            apply(stretch)
        layer.setRenderer(renderer)

    return style


def apply_polygon_style(layer: Any) -> None:
    """A dark outline, as they mostly lie on the map that they were traced from."""
    symbol = QgsFillSymbol.createSimple({"outline_color": _SCORE_RAMP[-1], "outline_width": "0.4"})
    symbol.setColor(QColor("#50" + CHANGE_COLOUR[1:]))
    layer.setRenderer(QgsSingleSymbolRenderer(symbol))
