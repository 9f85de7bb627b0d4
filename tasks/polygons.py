"""Changed patches as polygons."""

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
from ..rasters.staging import create_scratch_folder


class PatchPolygon(NamedTuple):
    """One patch, in the map's CRS. `hectares` needs a CRS, and `mean_score` a score raster."""

    number: int
    pixels: int
    hectares: float | None
    mean_score: float | None
    wkb: bytes


@contextmanager
def polygonize_patches(
    change: Source, score: Source | None, min_hectares: float, runner: Runner
) -> Iterator[tuple[Array, Iterator[PatchPolygon]]]:
    """Do all the long work, and only then offer the polygons, so that no output is touched before.

    With them come their areas in square metres, which are 0 without a CRS.
    """
    require("scipy")
    with runner.exit_stack() as stack:
        mapped = stack.enter_context(closing(BinaryMap.open(change, runner)))
        if min_hectares and not mapped.grid.has_ellipsoid:
            text = tr("{0} has no CRS, so its patches have no area. Assign one, or set the minimum area to 0.")
            raise ChangeMapError(text.format(change.label), "area-needs-crs")
        scores = _aligned_score(stack.enter_context(closing(Raster(score, is_image=False))), mapped) if score else None
        runner.step(tr("Finding the patches"), 0.08)
        patches = ConnectedComponents(lambda window: mapped.read(window) == CHANGED, mapped.windows, runner)
        area, score_sum, scored = _measure(patches, mapped, scores, runner)
        kept = area >= min_hectares * 10_000 * (1 - 1e-9)
        kept[0] = False
        count, layer = int(kept.sum()), _polygonize(patches, kept, mapped, runner, stack)

        def polygons() -> Iterator[PatchPolygon]:
            runner.step(tr("Writing the polygons"), 1)
            for done, feature in enumerate(layer):
                if not done % 1000:
                    runner.advance(done / count)
                number = feature.GetField(0)
                yield PatchPolygon(
                    done + 1,
                    int(patches.sizes[number]),
                    to_hectares(float(area[number])) if mapped.grid.has_ellipsoid else None,
                    float(score_sum[number] / scored[number]) if scored[number] else None,
                    bytes(feature.GetGeometryRef().ExportToWkb()),
                )

        yield area[kept], polygons()


def _aligned_score(score: Raster, mapped: BinaryMap) -> AlignedRaster[Raster]:
    aligned = AlignedRaster.from_grids(
        score, resolve_grid(score, mapped.aligned.raster), mapped.grid, "near", "average"
    )
    if not aligned.has_overlap:
        text = tr("The score {0} does not overlap {1}. Choose the score that was made with this map.")
        raise ChangeMapError(text.format(score.label, mapped.aligned.raster.label), "score-outside-map")
    return aligned


def _measure(
    patches: ConnectedComponents, mapped: BinaryMap, scores: AlignedRaster[Raster] | None, runner: Runner
) -> Array:
    """For each patch: its area, the sum of its scores, and how many of its pixels have one."""

    def measure(window: Window) -> tuple[Array, Array]:
        numbers = patches.read(window)
        inside = numbers > 0
        present, index = np.unique(numbers[inside], return_inverse=True)
        sums = np.zeros((3, len(present)))
        if mapped.grid.has_ellipsoid:
            sums[0] = np.bincount(index, mapped.grid.pixel_areas(window)[inside])
        if scores and len(present):
            values, valid = scores.read(window)
            sums[1:] = [np.bincount(index, part[inside]) for part in (np.where(valid, values[0], 0), valid)]
        return present, sums

    runner.step(tr("Measuring the patches"), 0.12)
    totals = np.zeros((3, len(patches.sizes)))
    for present, sums in runner.map(measure, mapped.windows):
        totals[:, present] += sums
    return totals


def _polygonize(patches: ConnectedComponents, kept: Array, mapped: BinaryMap, runner: Runner, stack: ExitStack) -> Any:
    """A temporary layer of the kept patches, each with its number."""
    folder = create_scratch_folder(stack)
    text = tr("Tracing the polygons failed. Check that the temporary folder has room.")
    problem = Diagnostic(text, "polygonize-failed")
    number_of = np.where(kept, np.arange(len(kept)), 0).astype(np.int32)
    runner.step(tr("Numbering the patches"), 0.1)
    writer = stack.enter_context(RasterWriter(os.path.join(folder, "numbers.tif"), mapped.grid, np.int32, nodata=0))
    for window, numbers in zip(mapped.windows, runner.map(lambda part: number_of[patches.read(part)], mapped.windows)):
        writer.write(window, numbers)
    writer.dataset.SetGeoTransform(mapped.grid.transform)

    def report(fraction: float, *_: Any) -> int:
        runner.report_progress(fraction)
        return int(not runner.feedback.cancelled())

    runner.step(tr("Tracing the outlines"), 0.5)
    store = call_gdal(problem, ogr.GetDriverByName("GPKG").CreateDataSource, os.path.join(folder, "patches.gpkg"))
    stack.callback(_discard, store)
    layer = call_gdal(problem, store.CreateLayer, "patches", None, ogr.wkbPolygon, ["SPATIAL_INDEX=NO"])
    band = writer.dataset.GetRasterBand(1)
    call_gdal(problem, layer.CreateField, ogr.FieldDefn("number", ogr.OFTInteger))
    call_gdal(problem, layer.StartTransaction)
    try:
        call_gdal(problem, gdal.Polygonize, band, band.GetMaskBand(), layer, 0, [], report)
    finally:
        runner.check_cancelled()
    call_gdal(problem, layer.CommitTransaction)
    return layer


def _discard(store: Any) -> None:
    """Close the temporary GeoPackage. That fails on a full disk, and would hide the error that says so."""
    with suppress(ChangeMapError):
        call_gdal(GDAL_FAILED, close_dataset, store)
