"""Adds labels, tables, legends and scale bars to a QGIS print layout, from top to bottom. Lengths are millimetres."""

from __future__ import annotations

import base64
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from qgis.core import (
    QgsLayoutFrame,
    QgsLayoutItemLabel,
    QgsLayoutItemLegend,
    QgsLayoutItemManualTable,
    QgsLayoutItemPicture,
    QgsLayoutItemScaleBar,
    QgsLegendRenderer,
    QgsLegendStyle,
    QgsMapLayerLegendUtils,
    QgsTableCell,
    QgsTextFormat,
    QgsUnitTypes,
)
from qgis.PyQt.QtCore import QRectF, Qt
from qgis.PyQt.QtGui import QColor, QFont, QFontMetricsF

from ...tasks.reports.figures import round_length
from .base import icon_path

TABLE_ROW_HEIGHT = 4.4
_MM_PER_POINT = 25.4 / 72
_MEASURING_PIXELS = 100  # Text is measured at this font size, at which hinting distorts nothing.
_WRAPPING_RESERVE = 0.96  # Versions of QGIS break lines a little differently.
_CELL_MARGIN = 0.6
_LEGEND_ROWS = 14  # More entries go into further columns.
_ARROW_SIZE = 7.2, 12


class TextStyle(NamedTuple):
    """The size in points, the weight and the colour of some text."""

    size: float
    is_bold: bool = False
    colour: str = "#1d2329"

    def to_font(self) -> Any:
        """Return the application's font in this size and weight."""
        font = QFont()
        font.setPointSizeF(self.size)
        font.setBold(self.is_bold)
        return font

    def to_format(self) -> Any:
        """Return the style as a `QgsTextFormat`."""
        text_format = QgsTextFormat.fromQFont(self.to_font())
        text_format.setColor(QColor(self.colour))
        if hasattr(text_format, "setForcedBold"):  # From QGIS 3.26, which ignores the font's own weight
            text_format.setForcedBold(self.is_bold)
        return text_format

    def measure_height(self, text: str, width: float) -> float:
        """Return the height of a text that is wrapped to a width."""
        metrics, scale = self._metrics()
        box = QRectF(0, 0, _WRAPPING_RESERVE * width / scale, 1e6)
        return float(metrics.boundingRect(box, int(Qt.TextFlag.TextWordWrap), text).height() * scale)

    def measure_width(self, text: str) -> float:
        """Return the width that one line of text needs."""
        metrics, scale = self._metrics()
        return float(metrics.horizontalAdvance(text) * scale / _WRAPPING_RESERVE)

    def elide(self, text: str, width: float) -> str:
        """Put a text on one line, and shorten it in its middle if it exceeds a width."""
        metrics, scale = self._metrics()
        line = " ".join(text.split())
        return str(metrics.elidedText(line, Qt.TextElideMode.ElideMiddle, _WRAPPING_RESERVE * width / scale))

    def _metrics(self) -> tuple[Any, float]:
        """Return the metrics of an enlarged font, and the millimetres in one of its pixels."""
        font = self.to_font()
        font.setPixelSize(_MEASURING_PIXELS)
        return QFontMetricsF(font), self.size * _MM_PER_POINT / _MEASURING_PIXELS


@dataclass
class Column:
    """A strip of a layout's page. Each item is added at `top`, which then moves below it."""

    layout: Any
    left: float
    top: float
    width: float

    def add(self, item: Any, name: str, height: float) -> None:
        """Add an item across the column. `name` is what the layout's list of items calls it."""
        item.setId(name)
        self.layout.addLayoutItem(item)
        item.attemptSetSceneRect(QRectF(self.left, self.top, self.width, height))
        self.top += height

    def add_label(self, name: str, text: str, style: TextStyle, background: str = "", padding: float = 0) -> None:
        """Add text that wraps. It is printed as it is, although QGIS would evaluate [% %] and $CURRENT_DATE."""
        label = QgsLayoutItemLabel(self.layout)
        label.setText(re.sub(r"\[(?=%)|\$(?=CURRENT_DATE)", r"[% '\g<0>' %]", text))
        if hasattr(label, "setTextFormat"):  # From QGIS 3.24
            label.setTextFormat(style.to_format())
        else:
            label.setFont(style.to_font())
            label.setFontColor(QColor(style.colour))
        label.setHAlign(Qt.AlignmentFlag.AlignLeft)
        label.setMargin(padding)
        if background:
            label.setBackgroundEnabled(True)
            label.setBackgroundColor(QColor(background))
        self.add(label, name, style.measure_height(text, self.width - 2 * padding) + 2 * padding + 0.3)

    def add_table(self, name: str, rows: Sequence[Sequence[str]], widths: Sequence[float], style: TextStyle) -> None:
        """Add a table whose first row is its header. Columns of numbers, of these `widths`, follow one of text."""
        widths = [self.width - sum(widths), *widths]
        inner_widths = [width - 2 * _CELL_MARGIN for width in widths]
        contents = []
        for row_number, row in enumerate(rows):
            row_style = style._replace(is_bold=row_number == 0)
            cells = [QgsTableCell(row_style.elide(text, width)) for text, width in zip(row, inner_widths)]
            for index, cell in enumerate(cells):
                cell.setTextFormat(row_style.to_format())
                cell.setHorizontalAlignment(Qt.AlignmentFlag.AlignRight if index else Qt.AlignmentFlag.AlignLeft)
                cell.setBackgroundColor(QColor("white" if row_number % 2 else "#eceff1"))
            contents.append(cells)
        table = QgsLayoutItemManualTable.create(self.layout)
        self.layout.addMultiFrame(table)
        table.setShowGrid(False)
        table.setCellMargin(_CELL_MARGIN)
        table.setContentTextFormat(style.to_format())
        table.setTableContents(contents)
        table.setColumnWidths(inner_widths)
        table.setRowHeights([TABLE_ROW_HEIGHT - 2 * _CELL_MARGIN] * len(rows))
        frame = QgsLayoutFrame(self.layout, table)
        frame.setId(name)
        height = TABLE_ROW_HEIGHT * len(rows) + 0.5  # A row that overshoots its frame by rounding would be dropped.
        frame.attemptSetSceneRect(QRectF(self.left, self.top, self.width, height))
        table.addFrame(frame)
        self.top += height

    def add_legend(
        self, name: str, raster: Any, entries: Sequence[int], others: Mapping[str, Any], style: TextStyle
    ) -> None:
        """Add a legend with a paletted raster's classes of these indices, and then other layers by their labels."""
        legend = QgsLayoutItemLegend(self.layout)
        legend.setAutoUpdateModel(False)
        model = legend.model()
        model.rootGroup().removeAllChildren()
        node = model.rootGroup().addLayer(raster)
        QgsLegendRenderer.setNodeLegendStyle(node, QgsLegendStyle.Style.Hidden)
        heading_count = len(model.layerOriginalLegendNodes(node)) - len(raster.renderer().classes())  # "Band 1"
        QgsMapLayerLegendUtils.setLegendNodeOrder(node, [heading_count + index for index in entries])
        model.refreshLayerLegend(node)
        for label, layer in others.items():
            node = model.rootGroup().addLayer(layer)
            node.setUseLayerName(False)
            node.setName(label)
            model.refreshLayerLegend(node)

        column_count = min((len(entries) - 1) // _LEGEND_ROWS + 1, 2)
        style = style if column_count == 1 else style._replace(size=0.75 * style.size)
        label_style = legend.rstyle(QgsLegendStyle.Style.SymbolLabel)
        if hasattr(label_style, "setTextFormat"):  # From QGIS 3.30
            label_style.setTextFormat(style.to_format())
        else:
            label_style.setFont(style.to_font())
        legend.rstyle(QgsLegendStyle.Style.Symbol).setMargin(QgsLegendStyle.Side.Top, style.size / 8)
        legend.setSymbolWidth(0.7 * style.size)
        legend.setSymbolHeight(0.4 * style.size)
        legend.setBoxSpace(0)
        legend.setColumnCount(column_count)
        legend.setSplitLayer(True)
        legend.setBackgroundEnabled(False)
        self.add(legend, name, QgsLegendRenderer(model, legend.legendSettings()).minimumSize().height())

    def add_scale_and_arrow(self, names: tuple[str, str], map_item: Any, map_metres: float, style: TextStyle) -> None:
        """Add a scale bar and an arrow to true north side by side, for a map item that is so many metres wide."""
        arrow_width, height = _ARROW_SIZE
        metres = round_length(map_metres * (self.width - arrow_width - 16) / map_item.rect().width())
        is_kilometres = metres >= 2000
        bar = QgsLayoutItemScaleBar(self.layout)
        bar.setLinkedMap(map_item)
        bar.setStyle("Single Box")
        units = QgsUnitTypes.DistanceUnit
        bar.setUnits(units.DistanceKilometers if is_kilometres else units.DistanceMeters)
        bar.setUnitLabel("km" if is_kilometres else "m")
        bar.setNumberOfSegmentsLeft(0)
        bar.setNumberOfSegments(2)
        bar.setUnitsPerSegment(metres / 2 / (1000 if is_kilometres else 1))
        bar.setHeight(1.6)
        bar.setLabelBarSpace(1.2)
        bar.setBoxContentSpace(0)
        bar.setTextFormat(style.to_format())
        Column(self.layout, self.left, self.top + 4, self.width - arrow_width).add(bar, names[0], height - 4)

        arrow = QgsLayoutItemPicture(self.layout)
        svg = base64.b64encode(Path(icon_path("north")).read_bytes()).decode()  # A saved project then needs no plugin.
        arrow.setPicturePath(f"base64:{svg}", QgsLayoutItemPicture.Format.FormatSVG)
        arrow.setLinkedMap(map_item)
        arrow.setNorthMode(QgsLayoutItemPicture.NorthMode.TrueNorth)
        Column(self.layout, self.left + self.width - arrow_width, self.top, arrow_width).add(arrow, names[1], height)
        self.top += height
