"""Arranges a map sheet on an A4 print layout, in the manner of Copernicus EMS's delineation maps.

The title runs along the top, and the warnings and the small print along the bottom. Between them lies the map, with a
panel of the legend, the images and the zones on its right, or below it if the map is very wide.
Lengths are millimetres.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from qgis.core import (
    Qgis,
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsLayoutItemMap,
    QgsLayoutItemMapGrid,
    QgsLayoutSize,
    QgsLineSymbol,
    QgsPrintLayout,
)

from ...core.base.messages import tr
from ...core.base.windows import Window
from ...rasters.reading.grid import Grid
from ...tasks.map_sheet import SheetContent, format_area, format_share
from ...tasks.reports.figures import round_length
from .footprint import Footprint
from .layout_items import TABLE_ROW_HEIGHT, Column, TextStyle

MAX_ASPECT = 3.0  # About the highest ratio of the frame's longer side to its shorter one
_A4 = 210, 297
_DPI = 200
_MARGIN = 10
_GAP = 4
_LABEL_ROOM = 5  # For the graticule's labels, left of the map and below it
_PANEL_WIDTH = 80
_PANEL_HEIGHT = 64  # Below a wide map
_TALL_ASPECT = 0.7  # A map with a lower ratio of width to height gets a portrait page.
_WIDE_ASPECT = 2.2  # One with a higher ratio has its panel below it.
_MAX_LEGEND_ENTRIES_BELOW = 7
_TABLE_NOTE_HEIGHT = 11
_MAX_WARNINGS = 6
_MAX_WARNING_CHARACTERS = 500
_MAX_SCALE_ERROR = 0.01
_METRES_PER_DEGREE = 111_200

_TITLE = TextStyle(18, is_bold=True)
_HEADLINE = TextStyle(14, is_bold=True)
_HEADING = TextStyle(9, is_bold=True)
_BODY = TextStyle(8.5)
_SMALL = TextStyle(7)
_SMALL_PRINT = TextStyle(6.5, colour="#56606a")


class ZoneRow(NamedTuple):
    """A zone's name, and its square metres that are unchanged, changed and unobserved."""

    name: str
    unchanged: float
    changed: float
    unobserved: float


class SheetLayers(NamedTuple):
    """The styled layers of a sheet. Only the `classes` are always there."""

    zones: Any
    classes: Any
    background: Any


@dataclass(frozen=True)
class MapSheet:
    """A sheet's title and content. `zones` are those on the map, in the order of the table, or None without a table."""

    title: str
    content: SheetContent
    zones: Sequence[ZoneRow] | None

    def create_layout(self, project: Any, layers: SheetLayers) -> Any:
        """Return the sheet as a print layout of a project. It is not yet among that project's layouts."""
        aspect = self.content.focus_aspect
        page_width, page_height = _A4 if aspect < _TALL_ASPECT else _A4[::-1]
        layout = QgsPrintLayout(project)
        layout.initializeDefaults()
        layout.pageCollection().page(0).setPageSize(QgsLayoutSize(page_width, page_height))
        layout.renderContext().setDpi(_DPI)
        layout.renderContext().setTextRenderFormat(Qgis.TextRenderFormat.AlwaysText)

        page = Column(layout, _MARGIN, _MARGIN, page_width - 2 * _MARGIN)
        self._add_title(page)
        bottom = self._add_footer(page, page_height - _MARGIN) - _GAP
        has_room_below = len(self._list_legend_entries()) <= _MAX_LEGEND_ENTRIES_BELOW
        if aspect > _WIDE_ASPECT and has_room_below:
            frame = Column(layout, page.left + _LABEL_ROOM, page.top, page.width - _LABEL_ROOM)
            view, map_item = self._add_map(frame, bottom - _PANEL_HEIGHT - _LABEL_ROOM - page.top, layers)
            top = frame.top + _LABEL_ROOM + _GAP
            step = (page.width - _PANEL_WIDTH) / 2
            panels = [Column(layout, page.left + index * step, top, _PANEL_WIDTH) for index in range(3)]
        else:
            frame = Column(layout, page.left + _LABEL_ROOM, page.top, page.width - _LABEL_ROOM - _PANEL_WIDTH - _GAP)
            view, map_item = self._add_map(frame, bottom - _LABEL_ROOM - page.top, layers)
            panels = [Column(layout, page.left + page.width - _PANEL_WIDTH, page.top, _PANEL_WIDTH)] * 3
        self._add_legend(panels[0], layers)
        self._add_scale_and_images(panels[1], map_item, view)
        self._add_zones(panels[2], bottom)
        return layout

    def _add_title(self, page: Column) -> None:
        """Add the title, in smaller type if it would take over two lines."""
        style = _TITLE
        while style.measure_height(self.title, page.width) > 2 * _TITLE.measure_height("X", page.width):
            style = style._replace(size=style.size - 1)
        page.add_label(tr("Title"), self.title, style)
        page.top += _GAP

    def _add_footer(self, page: Column, bottom: float) -> float:
        """Add any warnings and the small print so that they end at `bottom`, and return where they begin."""
        warnings = self.content.warnings
        lines = [tr("Warning: {0}").format(textwrap.shorten(text, _MAX_WARNING_CHARACTERS)) for text in warnings]
        if len(lines) > _MAX_WARNINGS:
            more = tr("The map's report has {0} more warnings.").format(len(lines) - _MAX_WARNINGS)
            lines[_MAX_WARNINGS:] = [more]
        text = "\n".join(lines)
        origin = self.content.describe_origin()
        padding = 1.5
        top = bottom - _SMALL_PRINT.measure_height(origin, page.width)
        if text:
            top -= _SMALL.measure_height(text, page.width - 2 * padding) + 3 * padding
        footer = Column(page.layout, page.left, top, page.width)
        if text:
            footer.add_label(tr("Warnings"), text, _SMALL, "#fff4dc", padding)
            footer.top += padding
        footer.add_label(tr("Small print"), origin, _SMALL_PRINT)
        return top

    def _add_map(self, frame: Column, height: float, layers: SheetLayers) -> tuple[Window, Any]:
        """Add the map as large as fits, and return the window that it shows and its item."""
        view = self.content.widen_focus(frame.width / height)
        grid = self.content.grid.crop(view)
        own_crs, extent = Footprint.from_grid(grid)
        context = frame.layout.project().transformContext()
        centre = QgsCoordinateTransform(own_crs, _lon_lat(), context).transform(extent.center())
        crs = own_crs if _is_true_to_scale(grid, own_crs) else _local_crs(centre)
        extent = QgsCoordinateTransform(own_crs, crs, context).transformBoundingBox(extent)
        metres_per_mm = max(extent.width() / frame.width, extent.height() / height)

        item = QgsLayoutItemMap(frame.layout)
        item.setCrs(crs)
        item.setLayers([layer for layer in layers if layer is not None])
        item.setKeepLayerSet(True)
        item.setFrameEnabled(True)
        width = extent.width() / metres_per_mm
        frame.left += (frame.width - width) / 2
        frame.width = width
        frame.add(item, tr("Map"), extent.height() / metres_per_mm)
        item.zoomToExtent(extent)
        frame.layout.setReferenceMap(item)
        _add_graticule(item, centre.y())
        return view, item

    def _list_legend_entries(self) -> list[int]:
        """Return the indices of the classes to list, with NoData last. A year or a month without change is left out."""
        content = self.content
        listed = [entry.colour and (area or not entry.last_date) for entry, area in zip(content.legend, content.areas)]
        return [index for index, is_listed in enumerate([*listed, True]) if is_listed]

    def _add_legend(self, panel: Column, layers: SheetLayers) -> None:
        """Add the hectares of all change, how much was observed, and the legend with each class's hectares."""
        panel.add_label(tr("Hectares"), self.content.headline(), _HEADLINE)
        panel.add_label(tr("Coverage"), self.content.describe_coverage(), _BODY)
        panel.top += 1
        zones = {} if layers.zones is None else {tr("Zones"): layers.zones}
        panel.add_legend(tr("Legend"), layers.classes, self._list_legend_entries(), zones, _BODY)
        panel.top += _GAP / 2

    def _add_scale_and_images(self, panel: Column, map_item: Any, view: Window) -> None:
        """Add the scale bar, the north arrow, and the dates and sources of the images."""
        panel.add_scale_and_arrow((tr("Scale bar"), tr("North arrow")), map_item, map_item.extent().width(), _SMALL)
        notes = [tr("Coordinates are WGS 84 longitude and latitude.")]
        if view.shape != self.content.grid.shape:
            notes.append(tr("The frame holds all change. The figures are for the whole mapped area."))
        panel.add_label(tr("Notes"), " ".join(notes), _SMALL_PRINT)
        panel.top += _GAP / 2
        panel.add_label(tr("Heading of the images"), tr("Images"), _HEADING)
        words = (line.split(" ") for line in self.content.describe_images())
        lines = (" ".join(_BODY.elide(word, panel.width) for word in line) for line in words)
        panel.add_label(tr("Images"), "\n".join(lines), _BODY)
        panel.top += _GAP / 2

    def _add_zones(self, panel: Column, bottom: float) -> None:
        """Add a table of as many zones as fit above `bottom`, and say what is left out."""
        if self.zones is None:
            return
        panel.add_label(tr("Heading of the zones"), tr("Hectares by zone"), _HEADING)
        panel.top += 1
        count = max(int((bottom - panel.top - _TABLE_NOTE_HEIGHT) // TABLE_ROW_HEIGHT) - 1, 0)
        rows = [[tr("Zone"), self.content.change_name, tr("% of zone"), tr("Not observed")]]
        largest = max((zone.changed for zone in self.zones), default=0)
        for name, unchanged, changed, unobserved in self.zones[:count]:
            if unchanged or changed:
                amounts = [format_area(changed, largest), format_share(changed, unchanged + changed + unobserved)]
            else:  # A zero would say that the zone was spared.
                amounts = ["?", "?"]
            rows.append([name, *amounts, format_area(unobserved, largest)])
        bold = _SMALL._replace(is_bold=True)
        widths = [max(map(bold.measure_width, column)) + 2 for column in list(zip(*rows))[1:]]
        panel.add_table(tr("Zones"), rows, widths, _SMALL)
        in_zones = format_area(sum(zone.changed for zone in self.zones), largest)
        notes = [tr("Sum of all zones: {0} ha.").format(in_zones) if self.zones else tr("No zone lies on the map.")]
        if any(zone.unobserved for zone in self.zones[:count]):
            notes.append(tr("'Not observed' includes what lies off the map."))
        if rest := self.zones[count:]:
            text = tr("Not listed: {0:,} more zones; {1:,} have change, and {2:,} were mostly not observed.")
            mostly_unobserved = sum(zone.unobserved > zone.changed + zone.unchanged for zone in rest)
            notes.append(text.format(len(rest), sum(zone.changed > 0 for zone in rest), mostly_unobserved))
        panel.add_label(tr("Notes on the zones"), " ".join(notes), _SMALL_PRINT)


def _lon_lat() -> Any:
    return QgsCoordinateReferenceSystem("EPSG:4326")


def _is_true_to_scale(grid: Grid, crs: Any) -> bool:
    """Return whether a unit of the CRS is a metre on the ground. In Web Mercator, feet or degrees, it is not."""
    _, width_x, height_x, _, width_y, height_y = grid.transform
    nominal = math.hypot(width_x, width_y), math.hypot(height_x, height_y)
    errors = (abs(true / size - 1) for true, size in zip(grid.ground_pixel_size, nominal))
    return not crs.isGeographic() and max(errors) < _MAX_SCALE_ERROR


def _local_crs(centre: Any) -> Any:
    """Return Lambert's azimuthal equal-area projection around a point, which is true to scale there."""
    return QgsCoordinateReferenceSystem(f"PROJ:+proj=laea +lat_0={centre.y():.4f} +lon_0={centre.x():.4f} +datum=WGS84")


def _add_graticule(map_item: Any, latitude: float) -> None:
    """Draw lines of longitude and latitude, with their degrees left of the map and below it."""
    extent = map_item.extent()
    spacing = max(extent.width(), extent.height()) / 3.5
    # Around a pole, the meridians must be tens of degrees apart.
    parallel_scale = max(math.cos(math.radians(latitude)), spacing / _METRES_PER_DEGREE / 50)
    intervals = (
        round_length(min(spacing, extent.width()) / _METRES_PER_DEGREE / parallel_scale),
        round_length(min(spacing, extent.height()) / _METRES_PER_DEGREE),
    )
    graticule = QgsLayoutItemMapGrid(tr("Graticule"), map_item)
    graticule.setCrs(_lon_lat())
    graticule.setIntervalX(intervals[0])
    graticule.setIntervalY(intervals[1])
    graticule.setLineSymbol(QgsLineSymbol.createSimple({"color": "0,0,0,70", "width": "0.1"}))
    graticule.setAnnotationEnabled(True)
    graticule.setAnnotationTextFormat(_SMALL.to_format())
    graticule.setAnnotationFormat(QgsLayoutItemMapGrid.AnnotationFormat.DecimalWithSuffix)
    graticule.setAnnotationPrecision(max(-math.floor(math.log10(min(intervals))), 0))
    sides = QgsLayoutItemMapGrid.BorderSide
    modes = QgsLayoutItemMapGrid.DisplayMode
    graticule.setAnnotationDisplay(modes.LatitudeOnly, sides.Left)
    graticule.setAnnotationDisplay(modes.LongitudeOnly, sides.Bottom)
    graticule.setAnnotationDisplay(modes.HideAll, sides.Right)
    graticule.setAnnotationDisplay(modes.HideAll, sides.Top)
    graticule.setAnnotationDirection(QgsLayoutItemMapGrid.AnnotationDirection.Vertical, sides.Left)
    map_item.grids().addGrid(graticule)
    map_item.updateBoundingRect()
