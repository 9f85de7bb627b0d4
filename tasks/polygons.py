"""Polygonise the connected patches of a map's classes, with each patch's area, mean change score and dates."""

from __future__ import annotations

import datetime
import os
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
from osgeo import gdal, ogr

from ..core.accuracy.connected_components import ConnectedComponents
from ..core.base.libraries import require
from ..core.base.messages import ChangeMapError, Diagnostic, tr
from ..core.base.runner import Runner
from ..core.base.types import Array
from ..core.base.windows import Window
from ..core.legends import LegendEntry
from ..core.numerics.matrices import look_up
from ..core.results import to_hectares
from ..core.series.series_model import NO_DATE
from ..rasters.alignment import AlignedRaster, resolve_grid
from ..rasters.geotiff import RasterWriter
from ..rasters.reading.gdal_calls import GDAL_FAILED, call_gdal, close_dataset
from ..rasters.reading.raster import Raster
from ..rasters.reading.source import Source
from ..rasters.scratch_copies import create_scratch_folder
from .class_map import ClassMap, parse_yyyymmdd
from .reports.provenance import locate_file, read_settings

_DATE_RANGE = 10**8  # Above any YYYYMMDD


class PatchPolygon(NamedTuple):
    """One patch, in the map's CRS. `hectares` is None without a CRS, and `mean_score` without a score there.

    `value` is its class's pixel value or year. `dates` are the median, the first and the last of its pixels' dates.
    """

    number: int
    pixels: int
    hectares: float | None
    mean_score: float | None
    value: int
    dates: list[datetime.date]
    wkb: bytes


class Patches(NamedTuple):
    """The patches of a map. `classes` are those that get polygons, by their `PatchPolygon.value`.

    `areas` are in square metres, and 0 without a CRS.
    """

    classes: dict[int, LegendEntry]
    is_binary: bool
    has_dates: bool
    areas: Array
    polygons: Iterator[PatchPolygon]
    crs: str


@contextmanager
def polygonize_patches(
    change: Source,
    score: Source | None,
    min_hectares: float,
    runner: Runner,
    dates_source: Source | None = None,
    only: Collection[int] = (),
) -> Iterator[Patches]:
    """Yield the patches of at least `min_hectares`, of every class but 0. In a map of dates, each year is a class.

    If pixel values are listed in `only`, other classes are skipped. `dates_source` is a raster of dates on the same
    grid, for a map whose metadata names none. All the slow work is done on entry, so that the caller touches no
    output until it has succeeded.
    """
    require("scipy")
    with runner.exit_stack() as stack:
        change_map = stack.enter_context(closing(ClassMap.open(change, runner)))
        if min_hectares and not change_map.grid.has_ellipsoid:
            text = tr("{0} has no CRS, so its patches have no area. Assign one, or set the minimum area to 0.")
            raise ChangeMapError(text.format(change.label), "area-needs-crs")
        scores = _open_score(score, change_map, stack) if score else None

        runner.step(tr("Finding the patches"), 0.08)
        classes, patches = _label_patches(change_map, only, runner)
        areas, score_sums, score_counts = _measure_patches(patches, change_map, scores, runner)
        is_kept = areas >= min_hectares * 10_000 * (1 - 1e-9)  # A patch of just that area survives rounding.
        is_kept[0] = False  # The background
        kept_count = int(is_kept.sum())
        if dates_source:
            dates: Raster | None = stack.enter_context(closing(Raster(dates_source, is_image=False)))
        else:
            dates = _open_dates(change_map, runner, stack)
        patch_dates = _summarise_dates(patches, dates, change_map, runner) if dates else None
        layer = _polygonize(patches, is_kept, change_map, runner, stack)

        def read_polygons() -> Iterator[PatchPolygon]:
            runner.step(tr("Writing the polygons"), 1)
            class_values = list(classes)
            for index, feature in enumerate(layer):
                if index % 1000 == 0:
                    runner.advance(index / kept_count)
                patch = feature.GetField(0)
                yield PatchPolygon(
                    number=index + 1,
                    pixels=int(patches.sizes[patch]),
                    hectares=to_hectares(float(areas[patch])) if change_map.grid.has_ellipsoid else None,
                    mean_score=float(score_sums[patch] / score_counts[patch]) if score_counts[patch] else None,
                    value=class_values[patches.classes[patch] - 1],
                    dates=[] if patch_dates is None else _to_dates(patch_dates[patch]),
                    wkb=bytes(feature.GetGeometryRef().ExportToWkb()),
                )

        yield Patches(classes, change_map.is_binary, bool(dates), areas[is_kept], read_polygons(), change_map.grid.crs)


def _label_patches(
    change_map: ClassMap, only: Collection[int], runner: Runner
) -> tuple[dict[int, LegendEntry], ConnectedComponents]:
    """Return the classes that get polygons, and their connected components, which number those classes from 1."""
    values = [value // 10_000 if change_map.has_dates else value for value in change_map.values]
    values = [value if value in only or not only else 0 for value in values]
    classes = {value: entry for value, entry in zip(values, change_map.legend) if value}
    numbers = np.zeros(256, bool if change_map.is_binary else np.uint8)
    numbers[np.flatnonzero(values)] = range(1, len(classes) + 1)
    patches = ConnectedComponents(lambda window: look_up(numbers, change_map.read(window)), change_map.windows, runner)
    return classes, patches


def _open_dates(change_map: ClassMap, runner: Runner, stack: ExitStack) -> Raster | None:
    """Return the map itself if it holds dates, or the dates that were written with a series' change map, or None."""
    raster = change_map.aligned.raster
    settings = change_map.settings
    if change_map.has_dates:
        return raster
    if "SERIES" not in settings or not change_map.is_binary:
        return None
    if path := locate_file(settings.get("DATE_FILE", ""), raster.source.path):
        dates = stack.enter_context(closing(Raster(Source(path), is_image=False)))
        if read_settings(dates.gdal_metadata) == settings and dates.grid == raster.grid:  # No later run replaced it.
            runner.note(tr("Dates of the patches: from {0}, which was written with the map").format(dates.label))
            return dates
    runner.note(tr("The dates of this map were not found. For polygons with dates, choose its raster of dates."))
    return None


def _summarise_dates(patches: ConnectedComponents, dates: Raster, change_map: ClassMap, runner: Runner) -> Array:
    """Return the median, first and last date of each patch's pixels as (patches, 3) YYYYMMDD, or 0 if it has none."""

    def count_dates(window: Window) -> Array:
        """Return each distinct pair of a patch and a date as one number, and its pixel count."""
        numbers = patches.read(window)
        values, valid = dates.read(window)
        is_dated = (numbers > 0) & valid & (values[0] > NO_DATE)
        pairs = numbers[is_dated].astype(np.int64) * _DATE_RANGE + values[0][is_dated].astype(np.int64)
        return np.array(np.unique(pairs, return_counts=True))

    runner.step(tr("Dating the patches"), 0.1)
    pairs, counts = np.hstack(list(runner.map(count_dates, change_map.windows)))
    order = np.argsort(pairs)
    numbers, days = np.divmod(pairs[order], _DATE_RANGE)
    totals = np.concatenate([[0], np.cumsum(counts[order])])
    dated, first, lengths = np.unique(numbers, return_index=True, return_counts=True)
    middle = np.searchsorted(totals, (totals[first] + totals[first + lengths]) / 2) - 1
    summary = np.zeros((len(patches.sizes), 3), np.int64)
    summary[dated] = days[np.transpose([middle, first, first + lengths - 1])]
    return summary


def _to_dates(yyyymmdd: Array) -> list[datetime.date]:
    return [parse_yyyymmdd(value) for value in yyyymmdd.tolist() if value]


def _open_score(source: Source, change_map: ClassMap, stack: ExitStack) -> AlignedRaster[Raster]:
    """Open a score raster on the map's grid, and refuse it if the two do not overlap."""
    score = stack.enter_context(closing(Raster(source, is_image=False)))
    score_grid = resolve_grid(score, change_map.aligned.raster)
    aligned = AlignedRaster.from_grids(score, score_grid, change_map.grid, "near", "average")
    if not aligned.has_overlap:
        text = tr("The change score {0} does not overlap {1}. Choose the score that was made with this map.")
        raise ChangeMapError(text.format(score.label, change_map.aligned.raster.label), "score-outside-map")
    return aligned


def _measure_patches(
    patches: ConnectedComponents, change_map: ClassMap, scores: AlignedRaster[Raster] | None, runner: Runner
) -> Array:
    """Return (3, patches): each patch's area in square metres, the sum of its valid scores, and their count."""

    def measure_window(window: Window) -> tuple[Array, Array]:
        numbers = patches.read(window)
        in_patch = numbers > 0
        present, indices = np.unique(numbers[in_patch], return_inverse=True)
        sums = np.zeros((3, len(present)))
        if change_map.grid.has_ellipsoid:
            sums[0] = np.bincount(indices, change_map.grid.pixel_areas(window)[in_patch])
        if scores and len(present):
            values, valid = scores.read(window)
            sums[1] = np.bincount(indices, np.where(valid, values[0], 0)[in_patch])
            sums[2] = np.bincount(indices, valid[in_patch])
        return present, sums

    runner.step(tr("Measuring the patches"), 0.12)
    totals = np.zeros((3, len(patches.sizes)))
    for present, sums in runner.map(measure_window, change_map.windows):
        totals[:, present] += sums
    return totals


def _polygonize(
    patches: ConnectedComponents, is_kept: Array, change_map: ClassMap, runner: Runner, stack: ExitStack
) -> Any:
    """Run `gdal.Polygonize` on the kept patches, and return a temporary OGR layer whose one field is their number."""
    folder = create_scratch_folder(stack)
    grid = change_map.grid
    windows = change_map.windows
    kept_numbers = np.where(is_kept, np.arange(len(is_kept)), 0).astype(np.int32)
    runner.step(tr("Numbering the patches"), 0.1)
    writer = stack.enter_context(
        RasterWriter(os.path.join(folder, "numbers.tif"), grid, np.int32, nodata=0, is_scratch=True)
    )
    for window, numbers in zip(windows, runner.map(lambda window: kept_numbers[patches.read(window)], windows)):
        writer.write(window, numbers)
    # This puts the polygons where QGIS draws the map, even if it has no georeferencing.
    writer.dataset.SetGeoTransform(grid.transform)

    def report_progress(fraction: float, *_: Any) -> int:
        runner.report_progress(fraction)
        return int(not runner.feedback.cancelled())  # GDAL stops at 0.

    runner.step(tr("Polygonising the patches"), 0.5)
    problem = Diagnostic(
        tr("Polygonising failed. Check that the temporary folder has free space."), "polygonize-failed"
    )
    dataset = call_gdal(problem, ogr.GetDriverByName("GPKG").CreateDataSource, os.path.join(folder, "patches.gpkg"))
    stack.callback(_close_quietly, dataset)
    layer = call_gdal(problem, dataset.CreateLayer, "patches", None, ogr.wkbPolygon, ["SPATIAL_INDEX=NO"])
    band = writer.dataset.GetRasterBand(1)
    call_gdal(problem, layer.CreateField, ogr.FieldDefn("number", ogr.OFTInteger))
    call_gdal(problem, layer.StartTransaction)
    try:
        call_gdal(problem, gdal.Polygonize, band, band.GetMaskBand(), layer, 0, [], report_progress)
    finally:
        runner.check_cancelled()  # GDAL reports a cancel as a failure.
    call_gdal(problem, layer.CommitTransaction)
    return layer


def _close_quietly(dataset: Any) -> None:
    """Close the temporary GeoPackage. That fails on a full disk, and would hide the error that says so."""
    with suppress(ChangeMapError):
        call_gdal(GDAL_FAILED, close_dataset, dataset)
