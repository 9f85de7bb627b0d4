"""Styles and orders the output layers of a run as QGIS loads them, and sets their visibility.

The project's other layers are left as they are.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from itertools import count
from typing import Any, Callable, NamedTuple

import qgis.utils
from qgis.core import (
    QgsColorRampShader,
    QgsContrastEnhancement,
    QgsMultiBandColorRenderer,
    QgsPalettedRasterRenderer,
    QgsProcessingContext,
    QgsProcessingLayerPostProcessorInterface,
    QgsRasterShader,
    QgsSingleBandPseudoColorRenderer,
)
from qgis.PyQt.QtGui import QColor, qPremultiply

from ...core.base.messages import tr
from ...core.base.types import NODATA
from ...core.legends import CLASS_ALPHA, Legend, LegendEntry, unobserved_entry
from ...core.metadata.bands import POLARISATIONS, Role
from ...core.series.series_model import UNKNOWN_DATE

StyleFunction = Callable[[Any], None]  # Sets the style of the layer that it is given.

_HAS_SORT_KEY = hasattr(QgsProcessingContext.LayerDetails(), "layerSortKey")  # From QGIS 3.32
_MAX_OUTPUTS = 100  # Per algorithm; it spaces the sort keys of the roles.
_SCORE_RAMP = ("#00ffffe5", "#fee391", "#fb9a29", "#cc4c02", "#662506")  # From transparent to dark brown
_STRETCH_SAMPLE_PIXELS = 250_000  # For estimating the percentiles of a contrast stretch
# The values at which a band of a false-colour image saturates
_BRIGHT_REFLECTANCE = 0.4
_BRIGHT_POWER = {Role.VV: 0.3, Role.HH: 0.3, Role.VH: 0.06, Role.HV: 0.06}

_post_processors: list[_PostProcessor] = []  # QGIS drops a post-processor unless Python keeps a reference.


class LayerRole(IntEnum):
    """The role of an output layer, which sets its position among a run's layers, from top to bottom.

    An `AUXILIARY` raster would tint the others or be mistaken for the map, so it is visible only if no other is loaded.
    """

    FEATURES = 0
    CLASSES = 1
    MAP = 2
    AUXILIARY = 3
    IMAGE = 4


class LayerDisplay(NamedTuple):
    """How an output is displayed: its role, and a function that styles its layer.

    A map `is_covered` if its classes are loaded too. Both are translucent, so their colours would mix.
    """

    role: LayerRole
    style: StyleFunction | None = None
    is_covered: bool = False


def configure_loading(details: Any, display: LayerDisplay, position: int, closing_lines: Sequence[str]) -> None:
    """Set the sort key and the post-processor in the `LayerDetails` of one output.

    Among outputs of one role, the lowest `position` lies on top. The `closing_lines` are logged once all layers have
    loaded, and so follow the long list of results in a dialog's log.
    """
    # Higher keys lie on top. A model that orders its outputs sets only its keys above 0, so ours must not exceed 0.
    sort_key = -(display.role * _MAX_OUTPUTS + position)
    if _HAS_SORT_KEY:
        details.layerSortKey = sort_key
    processor = _PostProcessor(display, sort_key, closing_lines)
    pending = [other for other in _post_processors if not other.layer_id]
    _post_processors[:] = [*pending, processor]
    details.setPostProcessor(processor)


class _PostProcessor(QgsProcessingLayerPostProcessorInterface):
    """Styles one output layer. The last one of a run to be called also arranges all of that run's layers."""

    def __init__(self, display: LayerDisplay, sort_key: int, closing_lines: Sequence[str]) -> None:
        super().__init__()
        self.display = display
        self.sort_key = sort_key
        self.closing_lines = closing_lines
        self.layer_id = ""  # Set once the layer has loaded

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        if self.display.style:
            self.display.style(layer)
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
    """Order a run's layers in the layer tree, set their names and visibility, and select the topmost visible."""
    from_top = sorted(processors, key=lambda processor: -processor.sort_key)
    roles = {processor.layer_id: processor.display.role for processor in from_top if root.findLayer(processor.layer_id)}
    if not roles:
        return
    if not _HAS_SORT_KEY:
        _restack([root.findLayer(layer_id) for layer_id in roles])

    _number_names(root, [root.findLayer(layer_id).layer() for layer_id in roles])

    rasters = [layer_id for layer_id, role in roles.items() if role != LayerRole.FEATURES]
    covered = {processor.layer_id for processor in processors if processor.display.is_covered}
    visible = [layer_id for layer_id in rasters if roles[layer_id] != LayerRole.AUXILIARY and layer_id not in covered]
    visible = visible or rasters[:1]
    for layer_id in rasters:
        node = root.findLayer(layer_id)
        node.setItemVisibilityChecked(layer_id in visible)
        node.setExpanded(False)  # A new style can collapse the legend in the panel alone; toggling expands it.
        node.setExpanded(layer_id in visible)

    if qgis.utils.iface:  # The next dialog defaults to the selected layer, and its outputs are inserted above that.
        selected = next(layer_id for layer_id in roles if layer_id in visible or layer_id not in rasters)
        qgis.utils.iface.setActiveLayer(root.findLayer(selected).layer())


def _number_names(root: Any, layers: Sequence[Any]) -> None:
    """Append the same number, such as "(2)", to the names of a run's layers if the project has any of them already."""
    own_ids = {layer.id() for layer in layers}
    taken = {node.name() for node in root.findLayers() if node.layerId() not in own_ids}
    suffix = find_free_suffix([layer.name() for layer in layers], taken)
    for layer in layers:
        layer.setName(layer.name() + suffix)


def find_free_suffix(names: Sequence[str], taken: set[str]) -> str:
    """Return the first of "", " (2)", " (3)" and so on with which none of the names is taken."""
    suffixes = (f" ({number})" if number > 1 else "" for number in count(1))
    return next(suffix for suffix in suffixes if taken.isdisjoint(name + suffix for name in names))


def _restack(nodes: Sequence[Any]) -> None:
    """Put new layer nodes into this order, where QGIS inserted them. Without sort keys it orders them by path."""
    group = nodes[0].parent()
    siblings = [node for node in nodes if node.parent() is group]
    top = min(group.children().index(node) for node in siblings)
    # The copies come first, because a layer that loses its last node leaves the project.
    group.insertChildNodes(top, [node.clone() for node in siblings])
    for node in siblings:
        group.removeChildNode(node)


def class_style(legend: Legend, unobserved: LegendEntry | None = None) -> StyleFunction:
    """Return a translucent, paletted style in which each pixel value has the legend entry of that index.

    NoData is drawn and listed as not observed, or as the entry `unobserved`.
    """
    entries = [*enumerate(legend), (NODATA, unobserved or unobserved_entry())]

    def style(layer: Any) -> None:
        classes = [QgsPalettedRasterRenderer.Class(value, _to_colour(entry), entry.name) for value, entry in entries]
        layer.setRenderer(QgsPalettedRasterRenderer(layer.dataProvider(), 1, classes))
        _make_translucent(layer)

    return style


def date_style(legend: Legend) -> StyleFunction:
    """Return the same kind of style as `class_style`, for dates that are stored as YYYYMMDD."""
    entries = [unobserved_entry()._replace(last_date=UNKNOWN_DATE), *legend]
    stops = [(entry.last_date, _to_colour(entry), entry.name) for entry in entries]

    def style(layer: Any) -> None:
        _apply_pseudocolour(layer, stops, is_discrete=True)
        _make_translucent(layer)

    return style


def _to_colour(entry: LegendEntry) -> Any:
    return QColor(entry.colour) if entry.colour else QColor(*entry.rgba)


def _make_translucent(layer: Any) -> None:
    """Let roads show through a map, and draw its NoData, which would otherwise pass for unchanged ground."""
    renderer = layer.renderer()
    renderer.setOpacity(CLASS_ALPHA / 255)
    colour = QColor(*unobserved_entry().rgba)
    renderer.setNodataColor(colour)
    if renderer.renderColorForNodataPixel() == colour.rgba():  # QGIS has not premultiplied it, but draws it as if.
        renderer.setNodataColor(QColor.fromRgba(qPremultiply(colour.rgba())))


def true_colour_style(bands: Sequence[int], maximum: float | None = None) -> StyleFunction:
    """Return an RGB style with one linear stretch for the red, green and blue `bands`.

    The stretch runs from 0 to `maximum`, or without that from the 0.5th to the 98th percentile. QGIS's default
    stretches each band separately, which distorts the colours.
    """

    def style(layer: Any) -> None:
        provider = layer.dataProvider()
        if maximum:
            limits = [(0.0, maximum)]
        else:
            limits = [
                provider.cumulativeCut(band, 0.005, 0.98, layer.extent(), _STRETCH_SAMPLE_PIXELS) for band in bands
            ]
        shared_limits = min(low for low, _ in limits), max(high for _, high in limits)
        _set_rgb_renderer(layer, bands, [shared_limits] * 3)

    return style


def false_colour_style(roles: Sequence[Role]) -> StyleFunction:
    """Return the usual false-colour style for the bands of a composite, with a stretch that is the same on every date.

    An optical image shows short-wave infrared, near infrared and its longest visible band: vegetation is green, a burn
    red-brown, and water dark. Radar shows its first polarisation in red and blue, and its second in green.
    """
    if roles[0] in POLARISATIONS:
        bands = [1, len(roles), 1]
    else:
        nir = roles.index(Role.NIR) + 1
        bands = [len(roles), nir, nir - 1]
    limits = [(0.0, _BRIGHT_POWER.get(roles[band - 1], _BRIGHT_REFLECTANCE)) for band in bands]
    return lambda layer: _set_rgb_renderer(layer, bands, limits)


def _set_rgb_renderer(layer: Any, bands: Sequence[int], limits: Sequence[tuple[float, float]]) -> None:
    """Show three bands as red, green and blue, each with a linear stretch between its limits."""
    provider = layer.dataProvider()
    renderer = QgsMultiBandColorRenderer(provider, *bands)
    setters = (
        renderer.setRedContrastEnhancement,
        renderer.setGreenContrastEnhancement,
        renderer.setBlueContrastEnhancement,
    )
    for set_stretch, (low, high) in zip(setters, limits):
        stretch = QgsContrastEnhancement(provider.dataType(1))
        stretch.setMinimumValue(low)
        stretch.setMaximumValue(high)
        stretch.setContrastEnhancementAlgorithm(
            QgsContrastEnhancement.ContrastEnhancementAlgorithm.StretchToMinimumMaximum
        )
        set_stretch(stretch)
    layer.setRenderer(renderer)


def apply_score_style(layer: Any) -> None:
    """Style a continuous raster with a colour ramp from its 2nd to its 99.5th percentile."""
    low, high = layer.dataProvider().cumulativeCut(1, 0.02, 0.995, layer.extent(), _STRETCH_SAMPLE_PIXELS)
    step = (high - low) / (len(_SCORE_RAMP) - 1)
    values = [low + index * step for index in range(len(_SCORE_RAMP))]
    _apply_pseudocolour(layer, [(value, colour, f"{value:.3g}") for value, colour in zip(values, _SCORE_RAMP)])


def apply_count_style(layer: Any) -> None:
    """Style a raster of counts in the classes 0, 1, 2, 3 and more."""
    upper_limits = 0, 1, 2, 3, 254
    labels = "0", "1", "2", "3", tr("4 or more")
    _apply_pseudocolour(layer, list(zip(upper_limits, _SCORE_RAMP, labels)), is_discrete=True)


def _apply_pseudocolour(layer: Any, stops: Sequence[tuple[float, Any, str]], is_discrete: bool = False) -> None:
    """Set a pseudocolour renderer from (value, colour, label) stops. A discrete class's value is its upper limit."""
    low = stops[0][0]
    high = stops[-1][0]
    ramp = QgsColorRampShader(low, high)
    if is_discrete:
        ramp.setColorRampType(QgsColorRampShader.Type.Discrete)
    items = [QgsColorRampShader.ColorRampItem(value, QColor(colour), label) for value, colour, label in stops]
    ramp.setColorRampItemList(items)
    ramp.setSourceColorRamp(ramp.createColorRamp())
    shader = QgsRasterShader(low, high)
    shader.setRasterShaderFunction(ramp)
    renderer = QgsSingleBandPseudoColorRenderer(layer.dataProvider(), 1, shader)
    renderer.setClassificationMin(low)
    renderer.setClassificationMax(high)
    layer.setRenderer(renderer)
