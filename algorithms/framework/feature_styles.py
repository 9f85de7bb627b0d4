"""Styles for vector outputs: patches, zones and exposed features."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsCategorizedSymbolRenderer,
    QgsFillSymbol,
    QgsLineSymbol,
    QgsMarkerSymbol,
    QgsRendererCategory,
    QgsSingleSymbolRenderer,
    QgsWkbTypes,
)
from qgis.PyQt.QtGui import QColor

from ...core.base.messages import tr
from ...core.legends import LegendEntry
from ...tasks.exposure import AFFECTED, UNAFFECTED, UNOBSERVED
from .display import StyleFunction

_OUTLINE_COLOUR = "#232323"
_PATCH_ALPHA = 80  # Of 255


def patch_style(classes: dict[int, LegendEntry], field: str = "") -> StyleFunction:
    """Return a style that colours patches by their class in a `field`, or without one as the only class.

    A dark outline makes them stand out on the map that they came from.
    """

    def create_symbol(entry: LegendEntry) -> Any:
        symbol = QgsFillSymbol.createSimple({"outline_color": _OUTLINE_COLOUR, "outline_width": "0.3"})
        symbol.setColor(QColor(*entry.rgba[:3], _PATCH_ALPHA))
        return symbol

    def style(layer: Any) -> None:
        if field:
            categories = [
                QgsRendererCategory(value, create_symbol(entry), entry.name) for value, entry in classes.items()
            ]
            layer.setRenderer(QgsCategorizedSymbolRenderer(field, categories))
        else:
            (entry,) = classes.values()
            layer.setRenderer(QgsSingleSymbolRenderer(create_symbol(entry)))

    return _if_spatial(style)


def zone_style(is_faint: bool = False) -> StyleFunction:
    """Return a style of outlines alone, which leaves the map below them visible."""
    properties = {"style": "no", "outline_color": _OUTLINE_COLOUR, "outline_width": "0.08" if is_faint else "0.35"}
    return _if_spatial(lambda layer: layer.setRenderer(QgsSingleSymbolRenderer(QgsFillSymbol.createSimple(properties))))


def status_style() -> StyleFunction:
    """Return a style that colours points, lines or polygons by their field `status`."""
    statuses = (
        (AFFECTED, tr("Affected"), "#e6007e", 1.5),  # No map has this colour.
        (UNOBSERVED, tr("Not observed"), "#f0e442", 1.0),
        (UNAFFECTED, tr("Unaffected"), "#8c97a1", 0.75),
    )

    def style(layer: Any) -> None:
        categories = [
            QgsRendererCategory(status, _create_symbol(layer.geometryType(), colour, weight), name)
            for status, name, colour, weight in statuses
        ]
        layer.setRenderer(QgsCategorizedSymbolRenderer("status", categories))

    return _if_spatial(style)


def _create_symbol(geometry_type: Any, colour: str, weight: float) -> Any:
    """Return a symbol of one colour. A polygon's outline has it too, or a small building would be all outline."""
    if geometry_type == QgsWkbTypes.GeometryType.PointGeometry:
        return QgsMarkerSymbol.createSimple(
            {"color": colour, "outline_color": _OUTLINE_COLOUR, "size": str(2 * weight)}
        )
    if geometry_type == QgsWkbTypes.GeometryType.LineGeometry:
        return QgsLineSymbol.createSimple({"color": colour, "width": str(0.5 * weight)})
    return QgsFillSymbol.createSimple({"color": colour, "outline_color": colour, "outline_width": str(0.25 * weight)})


def _if_spatial(style: StyleFunction) -> StyleFunction:
    """Make a style leave a spreadsheet alone."""
    return lambda layer: style(layer) if layer.isSpatial() else None
