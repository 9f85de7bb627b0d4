"""Gathers what a printed map shows: its figures, its texts, and the part of the map to draw."""

from __future__ import annotations

import datetime
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from pathlib import PureWindowsPath

import numpy as np

from ..core import VERSION
from ..core.base.messages import ChangeMapError, tr
from ..core.base.runner import Runner
from ..core.base.types import NODATA, Array
from ..core.base.windows import Window
from ..core.legends import Legend, LegendEntry, unobserved_entry
from ..core.metadata.dates import parse_date
from ..rasters.geotiff import RasterWriter
from ..rasters.reading.grid import Grid
from ..rasters.stac.missions import SENTINEL_2_L2A
from .class_map import ClassMap
from .reports.provenance import is_corrected, read_detector, read_warnings

# The view has this margin around all change: a fraction of its longer side, but at least so many pixels.
_MARGIN_FRACTION = 0.25
_MIN_MARGIN_PIXELS = 100
_MAX_LISTED_DATES = 3


@dataclass(frozen=True)
class SheetContent:
    """What a sheet says about a map.

    `areas` has the square metres of each class of the `legend`, and last those of NoData. `focus` is the window that
    holds all change, with a margin. `settings` are those of the run that made the map. `warnings` are those about how
    the map was read, followed by that run's.
    """

    grid: Grid
    legend: Legend
    areas: Sequence[float]
    focus: Window
    settings: Mapping[str, str]
    change_name: str
    warnings: Sequence[str]

    @classmethod
    def from_map(cls, class_map: ClassMap, copy_path: str, runner: Runner) -> SheetContent:
        """Measure a map, and write its class indices to `copy_path`, so that what is drawn is what was measured."""
        grid = class_map.grid

        def measure(window: Window) -> tuple[Array, list[float], Window | None]:
            classes = class_map.read(window)
            areas = [*class_map.class_areas(window, classes), grid.area(window, classes == NODATA)]
            changed = np.isin(classes, np.flatnonzero(class_map.is_change))
            rows, columns = (np.flatnonzero(changed.any(axis)).tolist() for axis in (1, 0))
            box = Window(rows[0], columns[0], rows[-1] + 1, columns[-1] + 1) if rows else None
            return classes, areas, box and box.shifted(window.top, window.left)

        runner.step(tr("Measuring the map"), 0.2)
        totals = np.zeros(len(class_map.legend) + 1)
        boxes = []
        with RasterWriter.for_classes(copy_path, grid.with_longitudes_in_range(), class_map.legend) as writer:
            for window, (classes, areas, box) in zip(class_map.windows, runner.map(measure, class_map.windows)):
                writer.write(window, classes)
                totals += areas
                boxes += [box] if box else []
        if not totals[:-1].any():
            text = tr("{0} holds no valid pixel. Choose the change map of the same run.")
            raise ChangeMapError(text.format(class_map.label), "empty-change-map")
        change = reduce(Window.union, boxes or [Window.whole(grid.shape)])
        margin = max(round(_MARGIN_FRACTION * max(change.shape)), _MIN_MARGIN_PIXELS)
        focus = change.padded(margin).clipped(grid.shape)
        settings = class_map.settings
        warnings = [*runner.warnings, *read_warnings(settings)]
        return cls(grid, class_map.legend, totals.tolist(), focus, settings, class_map.change_name, warnings)

    @property
    def default_title(self) -> str:
        titles = {"burn": tr("Burnt area"), "flood": tr("Flood extent"), "vegetationloss": tr("Vegetation loss")}
        general = tr("Date of change") if self.legend[-1].last_date else tr("Change map")
        return titles.get(read_detector(self.settings), general)

    @property
    def focus_aspect(self) -> float:
        """The width of the focus on the ground, divided by its height."""
        width, height = np.multiply(self.grid.ground_pixel_size, self.focus.shape[::-1])
        return float(width / height)

    def widen_focus(self, aspect: float) -> Window:
        """Widen or heighten the focus to a ratio of width to height, as far as the map reaches."""
        factors = max(self.focus_aspect / aspect, 1), max(aspect / self.focus_aspect, 1)
        sizes = np.minimum(np.multiply(self.focus.shape, factors).round(), self.grid.shape)
        centre = np.add(self.focus[:2], self.focus[2:]) / 2
        corner = np.clip(np.round(centre - sizes / 2), 0, self.grid.shape - sizes)
        return Window(*np.concatenate([corner, corner + sizes]).astype(int).tolist())

    def headline(self) -> str:
        """Return the hectares of all change."""
        changed = sum(area for entry, area in zip(self.legend, self.areas) if entry.is_change)
        return tr("{0}: {1} ha").format(self.change_name, format_area(changed))

    def describe_coverage(self) -> str:
        """Say how much was observed, and how much was not."""
        observed = sum(self.areas[:-1])
        unobserved = self._unobserved_area
        if not unobserved:
            return tr("The map covers {0} ha.").format(format_area(observed))
        text = tr("The map covers {0} ha. A further {1} ha ({2} of the area) were not observed.")
        return text.format(
            format_area(observed), format_area(unobserved), format_share(unobserved, observed + unobserved)
        )

    def labelled_legend(self) -> tuple[Legend, LegendEntry]:
        """Return the legend and the entry of NoData, with each one's hectares in its name."""
        text = tr("{0}: {1} ha")
        legend = [
            entry._replace(name=text.format(entry.name, format_area(area)))
            for entry, area in zip(self.legend, self.areas)
        ]
        unobserved = unobserved_entry()
        if self._unobserved_area == self.areas[-1]:
            return legend, unobserved._replace(name=text.format(unobserved.name, format_area(self.areas[-1])))
        return legend, unobserved._replace(name=tr("Not observed, or outside the area"))

    def describe_images(self) -> list[str]:
        """Return lines with the dates and sources of the images, as far as the map states them."""
        settings = self.settings
        lines = []
        if period := _format_period(settings.get("PERIOD", "")) or self._period_of_legend():
            lines.append(tr("Change that began from {0}").format(period))
        if period := _format_period(settings.get("IMAGE_PERIOD", "")):
            lines.append(tr("Images: {0} dates from {1}").format(settings.get("IMAGE_COUNT", ""), period))
        for name, text in ("BEFORE", tr("Before: {0}")), ("AFTER", tr("After: {0}")):
            if dates := settings.get(f"{name}_DATES", "").split():
                lines.append(text.format(_format_dates(dates)))
            elif name in settings:  # Only the file's name is printed, as the sheet leaves this computer.
                file_name = PureWindowsPath(settings[name].split("|")[0].split("?")[0]).name
                lines.append(text.format(tr("{0} (date not recorded)").format(file_name)))
        if settings.get("MISSION"):
            lines.append(tr("Source: {0}").format(settings["MISSION"]))
        return lines or [tr("The map does not state its images or their dates.")]

    def describe_origin(self) -> str:
        """Return the small print: how the map was made, and the credit that its images require."""
        settings = self.settings
        sentences = []
        if is_corrected(settings):
            sentences.append(tr("Mapped automatically from images, and corrected from examples."))
        elif "ALGORITHM" in settings:
            sentences.append(tr("Mapped automatically from images."))
        sentences.append(tr("The hectares are those of the map's pixels, and include its errors."))
        dates = " ".join(settings.get(name, "") for name in ("BEFORE_DATES", "AFTER_DATES", "IMAGE_PERIOD"))
        days = list(map(parse_date, dates.split()))
        if "CREDIT" in settings:
            sentences.append(settings["CREDIT"])
        elif SENTINEL_2_L2A.name in settings.get("MISSION", "") and any(days):
            sentences.append(SENTINEL_2_L2A.credit(filter(None, days)))
        sentences.append(tr("Sheet made with ChangeMap {0} on {1}.").format(VERSION, datetime.date.today()))
        return " ".join(sentences)

    @property
    def _unobserved_area(self) -> float:
        """The NoData within the area of interest, if the map still has as much NoData as when that was recorded."""
        with suppress(KeyError, ValueError):
            inside, outside = (float(self.settings[name]) for name in ("UNOBSERVED_AREA", "OUTSIDE_AREA"))
            if math.isclose(inside + outside, self.areas[-1], rel_tol=1e-4):
                return inside
        return self.areas[-1]

    def _period_of_legend(self) -> str:
        """Return the first and last year or month of a date map, or an empty string for any other map."""
        names = [entry.name for entry in self.legend if entry.last_date]
        return _format_period(f"{names[0]} {names[-1]}") if names else ""


def format_area(square_metres: float, largest: float = 0) -> str:
    """Format an area as a number of hectares, with up to two decimals.

    There are enough for three significant digits of this area, or of the `largest` in its column of a table.
    """
    if not square_metres:
        return "0"
    decimals = min(max(2 - math.floor(math.log10((largest or square_metres) / 10_000)), 0), 2)
    hectares = square_metres / 10_000
    return f"{hectares:,.{decimals}f}" if round(hectares, decimals) else f"<{10**-decimals:g}"


def format_share(part: float, whole: float) -> str:
    """Format a share as a whole percentage. One that only rounds to 0% or 100% is "<1%" or ">99%"."""
    share = part / whole
    if 0 < share < 0.005:
        return "<1%"
    return ">99%" if 0.995 <= share < 1 - 1e-9 else f"{share:.0%}"


def _format_period(days: str) -> str:
    first, _, last = days.partition(" ")
    return tr("{0} to {1}").format(first, last) if last else ""


def _format_dates(dates: Sequence[str]) -> str:
    if len(dates) <= _MAX_LISTED_DATES:
        return ", ".join(dates)
    return tr("{0} dates from {1} to {2}").format(len(dates), dates[0], dates[-1])
