"""Reads a map of classes and finds its legend. It may be a binary change map, severity, water classes or dates."""

from __future__ import annotations

import calendar
import datetime
from collections.abc import Collection, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle

import numpy as np

from ..core.accuracy.strata import to_change
from ..core.base.messages import ChangeMapError, tr
from ..core.base.runner import Runner
from ..core.base.types import CHANGED, NODATA, UNCHANGED, Array
from ..core.base.validation import check_pixel_count
from ..core.base.windows import Window, tile_windows
from ..core.legends import (
    CATEGORICAL_COLOURS,
    Legend,
    LegendEntry,
    change_legend,
    date_legend,
    detector_legend,
    find_detector_by_colours,
    is_binary_legend,
    numbered_key,
)
from ..core.numerics.matrices import look_up
from ..core.series.period import MonitoringPeriod
from ..core.series.series_model import NO_DATE, UNKNOWN_DATE
from ..rasters.alignment import AlignedRaster, RasterLike, resolve_grid
from ..rasters.geotiff import CLASS_COUNT_KEY
from ..rasters.reading.gdal_calls import close_on_error
from ..rasters.reading.grid import Grid
from ..rasters.reading.raster import Raster
from ..rasters.reading.source import Source
from .reports.provenance import read_detector, read_period, read_settings

TILE_SIDE = 1024  # Pixels
MAX_CLASSES = 64  # Besides dates. A raster with more values is an image or a score.
SERIES_DETECTORS = "series", "monitor"  # They write rasters of dates.
_DATE_LIMITS = 1900_01_01, 2099_12_31


@dataclass(frozen=True)
class ClassMap:
    """The first band of a raster, read as indices into a `legend`.

    `values` has the pixel value of each class, or for a year or a month its upper limit. `nodata_value` means NoData
    although the file may not say so. A map without metadata may have an `inferred_detector`.
    """

    aligned: AlignedRaster[Raster]
    legend: Legend
    values: tuple[int, ...]
    nodata_value: int | None = NODATA
    inferred_detector: str = ""

    @classmethod
    def open(cls, source: Source, runner: Runner, binary: bool = False, by_month: bool = False) -> ClassMap:
        """Open a map, and scan all of it to find its classes and to reject other values.

        A `binary` map must hold 0 and 1, with 255 for NoData, or else 0 and 255. The classes of dates are years,
        unless `by_month` is set and the period is short.
        """
        raster = _open_with_zero_valid(source, runner)
        with close_on_error(raster):
            check_pixel_count(raster.grid.shape, raster.label)
            runner.step(tr("Checking {0}").format(raster.label), 0.1)
            present: set[int] = set()
            for values in runner.map(partial(_list_values, raster, binary), tile_windows(raster.grid.shape, TILE_SIDE)):
                present |= values
                _check_class_count(present, raster)
            return _identify(raster, present, binary, by_month, runner)

    @classmethod
    def from_own_map(cls, raster: Raster) -> ClassMap:
        """Wrap a change map that this run has written, and that therefore needs no check."""
        return cls(AlignedRaster.from_grids(raster, raster.grid, raster.grid), change_legend(), (UNCHANGED, CHANGED))

    @property
    def grid(self) -> Grid:
        return self.aligned.target_grid

    @property
    def label(self) -> str:
        return self.aligned.raster.label

    @property
    def windows(self) -> list[Window]:
        return tile_windows(self.grid.shape, TILE_SIDE)

    @property
    def settings(self) -> dict[str, str]:
        """What ChangeMap recorded about the run that made the map, as `read_settings` returns it."""
        inferred = {"DETECTOR": self.inferred_detector} if self.inferred_detector else {}
        return {**read_settings(self.aligned.raster.gdal_metadata), **inferred}

    @property
    def change_name(self) -> str:
        """What the change is called, such as "Flooded"."""
        return change_legend(read_detector(self.settings))[CHANGED].name

    @property
    def is_binary(self) -> bool:
        return is_binary_legend(self.legend)

    @property
    def has_dates(self) -> bool:
        return bool(self.legend[-1].last_date)

    @property
    def is_change(self) -> list[bool]:
        """Whether each class is a part of the change."""
        return [entry.is_change for entry in self.legend]

    def require_crs(self) -> None:
        """Refuse a map that cannot be placed on the Earth."""
        if not self.grid.has_ellipsoid:
            text = tr(
                "{0} has no CRS or no georeferencing, so its place and its hectares are unknown. Set the layer's CRS "
                "in QGIS, or georeference it."
            )
            raise ChangeMapError(text.format(self.label), "map-needs-crs")

    def check_change_classes(self, runner: Runner) -> None:
        """Log which classes count as change, and refuse a map in which all would."""
        if all(self.is_change):
            text = tr(
                "{0} has no class 0, so it is unknown which of its values means no change. Reclassify it so that 0 is "
                "unchanged."
            )
            raise ChangeMapError(text.format(self.label), "no-unchanged-class")
        names = ", ".join(entry.name for entry in self.legend if entry.is_change)
        if not (self.is_binary or self.has_dates or self.settings):
            text = tr(
                "{0} does not say which of its classes are change, so all but 0 count: {1}. For a copy of water "
                "classes that is wrong, as it includes permanent water. Then choose the original file."
            )
            runner.warn(text.format(self.label, names), "unknown-classes")
        elif not self.is_binary:
            runner.note(tr("Classes of {0} that count as change: {1}").format(self.label, names))

    def align_to(self, reference: RasterLike, grid: Grid) -> ClassMap:
        """Return the same map on `grid`, which is a part of the reference's grid."""
        return replace(self, aligned=_align_overlapping(self.aligned.raster, reference, grid))

    def read(self, window: Window) -> Array:
        """Return the (rows, columns) uint8 index of each pixel's class, or NODATA."""
        stored, valid = self.aligned.read(window)
        if stored.dtype == np.uint8:
            classes = look_up(self._classify(np.arange(256)), stored[0])
        else:
            classes = self._classify(stored[0])
        classes[~valid] = NODATA
        return classes

    def read_change(self, window: Window) -> Array:
        """Return a (rows, columns) uint8 array of UNCHANGED, CHANGED and NODATA."""
        classes = self.read(window)
        return classes if self.is_binary else to_change(classes, self.is_change)

    def class_counts(self, classes: Array) -> list[int]:
        """Count the pixels of each class in a part of the map."""
        return [int(np.count_nonzero(classes == index)) for index in range(len(self.legend))]

    def class_areas(self, window: Window, classes: Array) -> list[float]:
        """Return the area of each class in a window: in square metres if possible, and else in pixels."""
        counts = self.class_counts(classes)
        if not self.grid.has_ellipsoid:
            return list(map(float, counts))
        return [self.grid.area(window, classes == index) if count else 0.0 for index, count in enumerate(counts)]

    def close(self) -> None:
        """Close the file."""
        self.aligned.raster.close()

    def _classify(self, stored: Array) -> Array:
        classes = np.searchsorted(self.values, stored).astype(np.uint8)
        if self.nodata_value is not None:
            classes[stored == self.nodata_value] = NODATA
        return classes


@dataclass(frozen=True)
class ChangeMapWithScore:
    """Reads a binary change map, and an optional change score on the same grid."""

    change: ClassMap
    score: AlignedRaster[Raster] | None

    @classmethod
    def open(cls, change: Source, score: Source | None, runner: Runner, stack: ExitStack) -> ChangeMapWithScore:
        """Open both rasters, which `stack` closes."""
        change_map = stack.enter_context(closing(ClassMap.open(change, runner, binary=True)))
        if not score:
            return cls(change_map, None)
        raster = stack.enter_context(closing(Raster(replace(score, bands=(1,)), is_image=False)))
        return cls(change_map, _align_overlapping(raster, change_map.aligned.raster, change_map.grid))

    def read(self, window: Window) -> Array:
        """Return a window of the change map."""
        return self.change.read(window)

    def read_score(self, window: Window) -> Array | None:
        """Return the (rows, columns) float32 score with NaN for NoData, or None if there is no score."""
        if not self.score:
            return None
        values, valid = self.score.read(window)
        score = values[0].astype(np.float32, copy=False)
        return score if valid.all() else np.where(valid, score, np.float32("nan"))


def parse_yyyymmdd(value: int) -> datetime.date:
    """Return the date of a date map's pixel. One that was converted to float32 may be a day outside its month."""
    year, month = divmod(value // 100, 100)
    return datetime.date(year, month, min(max(value % 100, 1), calendar.monthrange(year, month)[1]))


def _open_with_zero_valid(source: Source, runner: Runner) -> Raster:
    """Open the first band. Users set 0 as NoData to make it transparent, but it still means unchanged."""
    ranges = source.nodata_ranges.get(1, [])
    below_zero = [(low, min(high, -1)) for low, high in ranges]
    above_zero = [(max(low, 1), high) for low, high in ranges]
    source = replace(source, bands=(1,), nodata_ranges={1: below_zero + above_zero})
    raster = Raster(source, is_image=False)
    if 0 in raster.nodata:
        text = tr(
            "{0} has 0 as its NoData value, which would leave no unchanged pixel, so 0 is read as unchanged. That "
            "includes any cloud or clipped ground that is stored as 0. When you clip a map, keep its NoData value."
        )
        runner.warn(text.format(raster.label), "zero-is-nodata")
        raster.close()
        return Raster(replace(source, ignored_nodata_bands=frozenset({1})), is_image=False)
    if any(low <= 0 <= high for low, high in ranges):
        runner.note(
            tr("The layer {0} has 0 as an additional NoData value. It is read as unchanged.").format(raster.label)
        )
    return raster


def _list_values(raster: Raster, binary: bool, window: Window) -> set[int]:
    """Return the distinct valid values of a window, and reject any that cannot be a class."""
    bands, valid = raster.read(window)
    pixels = bands[0].ravel() if valid.all() else bands[0][valid]
    # A map has long runs of one value, and only their first pixels need sorting.
    values = np.unique(np.append(pixels[:1], pixels[1:][pixels[1:] != pixels[:-1]]))
    if binary:
        unexpected = values[~np.isin(values, (UNCHANGED, CHANGED, NODATA))]
        if len(unexpected):
            text = tr(
                "{0} contains the value {1:g}, but a change map contains only 0, and 1 or 255 for change. Reclassify "
                "it, or set that value as NoData. If it contains ChangeMap's classes, such as severity, choose the "
                "change map of the same run."
            )
            raise ChangeMapError(text.format(raster.label, float(unexpected[0])), "not-a-binary-map")
    unexpected = values[(values != np.floor(values)) | (values < UNKNOWN_DATE)]
    if len(unexpected):
        raise _not_a_class_map_error(raster, float(unexpected[0]))
    return set(map(int, values))


def _not_a_class_map_error(raster: Raster, value: float) -> ChangeMapError:
    text = tr(
        "{0} contains the value {1:g}, which is no class or date. Choose a change map, severity, water classes or "
        "dates of change, and not a score or an image. If that value marks missing pixels, set it as NoData."
    )
    return ChangeMapError(text.format(raster.label, value), "not-a-class-map")


def _check_class_count(values: Collection[int], raster: Raster) -> None:
    """Refuse a raster that has too many values for classes, unless they are dates."""
    if len(values) > MAX_CLASSES and not _are_dates(values):
        text = tr(
            "{0} has over {1} different values, so it is no map of classes. Choose a change map, severity, water "
            "classes or dates of change, and not a score or an image."
        )
        raise ChangeMapError(text.format(raster.label, MAX_CLASSES), "too-many-classes")


def _are_dates(values: Collection[int]) -> bool:
    """Return whether all values may be those of a date map."""
    low, high = _DATE_LIMITS
    dates = (value for value in values if value not in (NO_DATE, UNKNOWN_DATE))
    return all(low <= date <= high and 1 <= date // 100 % 100 <= 12 for date in dates)


def _identify(raster: Raster, values: set[int], binary: bool, by_month: bool, runner: Runner) -> ClassMap:
    """Find the legend of a map with these values: from what ChangeMap stored with it, or else from the values."""
    aligned = AlignedRaster.from_grids(raster, raster.grid, raster.grid)
    settings = read_settings(raster.gdal_metadata)
    is_series_dates = read_detector(settings) in SERIES_DETECTORS and raster.dtype == np.int32
    if not binary and _are_dates(values) and (is_series_dates or max(values, default=0) > NO_DATE):
        return _as_date_map(aligned, _find_period(values, settings), by_month)
    if UNKNOWN_DATE in values:
        raise _not_a_class_map_error(raster, UNKNOWN_DATE)

    classes = values - {NODATA}
    _, colours = raster.read_classes()
    inferred_detector = "" if settings else find_detector_by_colours(colours)
    detector = read_detector(settings) or inferred_detector
    legend = detector_legend(detector)
    stated_count = _read_class_count(raster, is_own_map=bool(settings or inferred_detector))
    if binary and legend and stated_count == len(legend):
        text = tr("{0} holds classes such as '{1}'. Choose the change map of the same run.")
        raise ChangeMapError(text.format(raster.label, legend[1].name), "not-a-binary-map")
    if binary or (classes <= {UNCHANGED, CHANGED} and stated_count <= 2):
        if NODATA in values and CHANGED not in values and not stated_count:
            runner.note(tr("Value for change in {0}: 255 (auto-detected)").format(raster.label))
            return ClassMap(aligned, change_legend(detector), (UNCHANGED, NODATA), None)
        return ClassMap(aligned, change_legend(detector), (UNCHANGED, CHANGED))
    if legend and max(classes, default=0) < len(legend):
        return ClassMap(aligned, legend, tuple(range(len(legend))), inferred_detector=inferred_detector)
    return _as_numbered_classes(aligned, sorted(classes.union(range(min(stated_count, MAX_CLASSES)))))


def _read_class_count(raster: Raster, is_own_map: bool) -> int:
    """Return the number of classes that ChangeMap stored with a map, or 0 if that is unknown.

    It is stored in two ways, because a change of the data type drops the colour table, and a mosaic the metadata.
    """
    table_length = max(map(len, raster.read_classes())) if is_own_map else 0
    tagged_count = raster.read_band_metadata(1).get(CLASS_COUNT_KEY, "")
    return table_length or (int(tagged_count) if tagged_count.isdecimal() else 0)


def _as_date_map(aligned: AlignedRaster[Raster], period: MonitoringPeriod | None, by_month: bool) -> ClassMap:
    """Return a map of dates with a class for each year or month of its period."""
    legend = date_legend(period, by_year=not by_month) if period else change_legend()[:1]
    limits = (NO_DATE, *(entry.last_date + 1 for entry in legend[1:]))  # As float32, a 31st becomes a 32nd.
    return ClassMap(aligned, legend, limits, UNKNOWN_DATE)


def _as_numbered_classes(aligned: AlignedRaster[Raster], numbers: list[int]) -> ClassMap:
    """Return a map of no known legend, with the file's own names and colours. All classes but 0 count as change."""
    raster = aligned.raster
    if len(raster.bands) >= 3:
        text = tr("{0} has {1} bands, so it is a picture. Choose the map itself, and not a rendered copy of it.")
        raise ChangeMapError(text.format(raster.label, len(raster.bands)), "not-a-class-map")
    names, colours = raster.read_classes()
    legend = []
    for number, spare_colour in zip(numbers, cycle(CATEGORICAL_COLOURS)):
        name = names[number] if number < len(names) else ""
        colour = colours[number] if number < len(colours) else spare_colour
        is_change = number != UNCHANGED
        name = name or tr("Class {0}").format(number)
        legend.append(LegendEntry(name, colour if is_change else "", numbered_key(number), is_change))
    return ClassMap(aligned, legend, tuple(numbers))


def _find_period(values: Collection[int], settings: Mapping[str, str]) -> MonitoringPeriod | None:
    """Return the period that holds a map's dates and any stored monitoring period, or None if it has neither."""
    days = [*read_period(settings), *(parse_yyyymmdd(value) for value in values if value > NO_DATE)]
    return MonitoringPeriod(min(days), max(days)) if days else None


def _align_overlapping(raster: Raster, reference: RasterLike, grid: Grid) -> AlignedRaster[Raster]:
    """Align a raster to a part of the reference's grid by nearest neighbour, and reject it if it lies elsewhere."""
    aligned = AlignedRaster.from_grids(raster, resolve_grid(raster, reference), grid)
    if not aligned.has_overlap:
        text = tr("{0} and {1} do not overlap. Choose layers of the same area, and check the CRS of each.")
        raise ChangeMapError(text.format(raster.label, reference.label), "no-overlap")
    return aligned
