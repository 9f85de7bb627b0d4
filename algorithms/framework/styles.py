"""How results look when QGIS loads them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from qgis.core import (
    QgsColorRampShader,
    QgsContrastEnhancement,
    QgsFillSymbol,
    QgsMultiBandColorRenderer,
    QgsPalettedRasterRenderer,
    QgsRasterShader,
    QgsSingleBandPseudoColorRenderer,
    QgsSingleSymbolRenderer,
)
from qgis.PyQt.QtGui import QColor

from ...core.base.messages import tr
from ...core.results import CHANGE_COLOUR
from ...core.series.legend import DateClass
from ...core.series.model import NO_DATE
from ...rasters.writing.geotiff import MapClass
from .loading import Style

# From transparent to dark
_SCORE_RAMP = ("#00ffffe5", "#fee391", "#fb9a29", "#cc4c02", "#662506")


def classes(legend: Sequence[MapClass]) -> Style:
    def style(layer: Any) -> None:
        entries = [
            QgsPalettedRasterRenderer.Class(value, QColor(*entry.rgba), entry.name)
            for value, entry in enumerate(legend)
        ]
        layer.setRenderer(QgsPalettedRasterRenderer(layer.dataProvider(), 1, entries))

    return style


def score(layer: Any) -> None:
    low, high = layer.dataProvider().cumulativeCut(1, 0.02, 0.995, layer.extent(), 250_000)
    step = (high - low) / (len(_SCORE_RAMP) - 1)
    values = [low + index * step for index in range(len(_SCORE_RAMP))]
    _shade(layer, [(value, colour, f"{value:.3g}") for value, colour in zip(values, _SCORE_RAMP)])


def dates(legend: Sequence[DateClass]) -> Style:
    """Transparent where nothing changed."""
    stops = [(NO_DATE, _SCORE_RAMP[0], tr("No change")), *((entry.last, entry.colour, entry.name) for entry in legend)]
    return lambda layer: _shade(layer, stops, in_steps=True)


def counts(layer: Any) -> None:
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


def true_colour(bands: Sequence[int], white: float | None = None) -> Style:
    """One stretch for the red, green and blue `bands`. QGIS's own would give each another, and so false colours."""

    def style(layer: Any) -> None:
        provider = layer.dataProvider()
        renderer = QgsMultiBandColorRenderer(provider, *bands)
        cuts = [] if white else [provider.cumulativeCut(band, 0.005, 0.98, layer.extent(), 250_000) for band in bands]
        for apply in (
            renderer.setRedContrastEnhancement,
            renderer.setGreenContrastEnhancement,
            renderer.setBlueContrastEnhancement,
        ):
            stretch = QgsContrastEnhancement(provider.dataType(1))
            stretch.setMinimumValue(0 if white else min(low for low, _ in cuts))
            stretch.setMaximumValue(white or max(high for _, high in cuts))
            stretch.setContrastEnhancementAlgorithm(
                QgsContrastEnhancement.ContrastEnhancementAlgorithm.StretchToMinimumMaximum
            )
            apply(stretch)
        layer.setRenderer(renderer)

    return style


def patches(layer: Any) -> None:
    """A dark outline, as they mostly lie on the map that they were traced from."""
    symbol = QgsFillSymbol.createSimple({"outline_color": _SCORE_RAMP[-1], "outline_width": "0.4"})
    symbol.setColor(QColor("#50" + CHANGE_COLOUR[1:]))
    layer.setRenderer(QgsSingleSymbolRenderer(symbol))
