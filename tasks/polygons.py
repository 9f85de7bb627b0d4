"""Polygonise the connected patches of change in a map, with each patch's area and mean change score."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
from osgeo import gdal, ogr

from ..core.accuracy.connected_components import ConnectedComponents
from ..core.base.libraries import require
from ..core.base.messages import ChangeMapError, Diagnostic, tr
from ..core.base.runner import Runner
from ..core.base.types import CHANGED, Array
from ..core.base.windows import Window
from ..core.results import to_hectares
from ..rasters.alignment import AlignedRaster, resolve_grid
from ..rasters.binary_map import BinaryMap
from ..rasters.geotiff import RasterWriter
from ..rasters.reading.gdal_calls import GDAL_FAILED, call_gdal, close_dataset
from ..rasters.reading.raster import Raster
from ..rasters.reading.source import Source
from ..rasters.scratch_copies import create_scratch_folder


class PatchPolygon(NamedTuple):
    """One patch, in the map's CRS. `hectares` is None without a CRS, and `mean_score` without a score there."""

    number: int
    pixels: int
    hectares: float | None
    mean_score: float | None
    wkb: bytes


@contextmanager
def polygonize_patches(
    change: Source, score: Source | None, min_hectares: float, runner: Runner
) -> Iterator[tuple[Array, Iterator[PatchPolygon]]]:
    """Yield the areas of the patches of at least `min_hectares`, and an iterator over their polygons.

    The areas are in square metres, and 0 without a CRS. All the slow work is done on entry, so that the caller touches
    no output until it has succeeded.
    """
    require("scipy")
    with runner.exit_stack() as stack:
        change_map = stack.enter_context(closing(BinaryMap.open(change, runner)))
        if min_hectares and not change_map.grid.has_ellipsoid:
            text = tr("{0} has no CRS, so its patches have no area. Assign one, or set the minimum area to 0.")
            raise ChangeMapError(text.format(change.label), "area-needs-crs")
        scores = None
        if score:
            score_raster = stack.enter_context(closing(Raster(score, is_image=False)))
            scores = _align_score(score_raster, change_map)
        runner.step(tr("Finding the patches"), 0.08)
        patches = ConnectedComponents(lambda window: change_map.read(window) == CHANGED, change_map.windows, runner)
        areas, score_sums, score_counts = _measure_patches(patches, change_map, scores, runner)
        is_kept = areas >= min_hectares * 10_000 * (1 - 1e-9)  # A patch of just that area survives rounding.
        is_kept[0] = False  # The background
        kept_count = int(is_kept.sum())
        layer = _polygonize(patches, is_kept, change_map, runner, stack)

        def read_polygons() -> Iterator[PatchPolygon]:
            runner.step(tr("Writing the polygons"), 1)
            for index, feature in enumerate(layer):
                if index % 1000 == 0:
                    runner.advance(index / kept_count)
                patch = feature.GetField(0)
                yield PatchPolygon(
                    number=index + 1,
                    pixels=int(patches.sizes[patch]),
                    hectares=to_hectares(float(areas[patch])) if change_map.grid.has_ellipsoid else None,
                    mean_score=float(score_sums[patch] / score_counts[patch]) if score_counts[patch] else None,
                    wkb=bytes(feature.GetGeometryRef().ExportToWkb()),
                )

        yield areas[is_kept], read_polygons()


def _align_score(score: Raster, change_map: BinaryMap) -> AlignedRaster[Raster]:
    """Resample a score raster to the map's grid, and refuse it if the two do not overlap."""
    score_grid = resolve_grid(score, change_map.aligned.raster)
    aligned = AlignedRaster.from_grids(score, score_grid, change_map.grid, "near", "average")
    if not aligned.has_overlap:
        text = tr("The change score {0} does not overlap {1}. Choose the score that was made with this map.")
        raise ChangeMapError(text.format(score.label, change_map.aligned.raster.label), "score-outside-map")
    return aligned


def _measure_patches(
    patches: ConnectedComponents, change_map: BinaryMap, scores: AlignedRaster[Raster] | None, runner: Runner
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
    patches: ConnectedComponents, is_kept: Array, change_map: BinaryMap, runner: Runner, stack: ExitStack
) -> Any:
    """Run `gdal.Polygonize` on the kept patches, and return a temporary OGR layer whose one field is their number."""
    folder = create_scratch_folder(stack)
    grid = change_map.grid
    windows = change_map.windows
    kept_numbers = np.where(is_kept, np.arange(len(is_kept)), 0).astype(np.int32)
    runner.step(tr("Numbering the patches"), 0.1)
    writer = stack.enter_context(RasterWriter(os.path.join(folder, "numbers.tif"), grid, np.int32, nodata=0))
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
