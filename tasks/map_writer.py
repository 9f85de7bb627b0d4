"""Writing a change map and its companion rasters tile by tile, while gathering its statistics and its preview."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from math import gcd
from typing import Any

import numpy as np

from ..core.base.runner import Runner
from ..core.base.types import CHANGED, NODATA, Array
from ..core.base.windows import Thumbnail, Window
from ..core.legends import Legend, change_legend
from ..core.metadata.image_metadata import PairMetadata
from ..core.pipeline import MapTile
from ..core.results import OUTSIDE_AREA, PixelSize, Preview, Summary
from ..rasters.geotiff import RasterWriter
from ..rasters.selection import PixelFilter
from .reports.provenance import Provenance

PREVIEW_PIXELS = 700_000

# Windows with their (1 or 3, rows, columns) planes: the change map, and any `Prediction.classes`
ChangeTiles = Iterator[tuple[Window, Array]]


@dataclass(frozen=True)
class OutputPaths:
    """The paths of a run's outputs. Only `change` is required; an empty path skips that output."""

    change: str
    score: str = ""
    classes: str = ""
    measure: str = ""
    report: str = ""


class MapWriter:
    """The open output rasters of one run, which close with `stack`.

    Tiles go through `write_extras` and then `write_change`, so that the map can be sieved in between. `legend`
    describes any finer classes, `area` is the map's grid with the area of interest, and a `preview_stride` above 0
    keeps a preview.
    """

    def __init__(
        self,
        paths: OutputPaths,
        legend: Legend,
        area: PixelFilter,
        tile_side: int,
        preview_stride: int,
        provenance: Provenance,
        stack: ExitStack,
    ) -> None:
        self._legend = legend
        self._area = area
        self._grid = area.grid
        self._block_side = gcd(tile_side, 256)  # A compressed block must be written in one piece.
        self._preview_stride = preview_stride
        self._provenance = provenance
        self._stack = stack

        self._writers: list[RasterWriter] = []
        self._change = self._add_class_raster(paths.change, change_legend(provenance.detector))
        self._score = self.add_raster(paths.score) if paths.score else None
        self._measure = self.add_raster(paths.measure) if paths.measure else None
        self._classes = self._add_class_raster(paths.classes, legend) if paths.classes else None

        self._preview_planes = Thumbnail(self._grid.shape, preview_stride or 1)
        self._preview_maps = Thumbnail(self._grid.shape, preview_stride or 1)  # Change, classes, area of interest
        self.changed_pixels = 0
        self.valid_pixels = 0
        self._unobserved_pixels = 0
        self._has_classes = False
        self._changed_area = 0.0  # Square metres, like the other areas
        self._unobserved_area = 0.0
        self._outside_area = 0.0
        self._class_areas = np.zeros(len(legend))

    def add_raster(self, path: str, dtype: Any = np.float32, nodata: float = np.nan) -> RasterWriter:
        """Create a one-band raster on the same grid, which is finished and closed with the others."""
        return self._register(RasterWriter(path, self._grid, dtype, 1, nodata, (self._block_side, self._block_side)))

    def write_extras(self, tiles: Iterable[MapTile]) -> ChangeTiles:
        """Write each tile's score, measure and preview, and yield its change map and classes."""
        for tile in tiles:
            for writer, values in ((self._score, tile.score), (self._measure, tile.measure)):
                if writer and values is not None:  # What is never written reads as nodata.
                    writer.write(tile.window, values)
            if tile.preview is not None:
                self._preview_planes.paste(tile.window, tile.preview)
            planes = tile.change[None]
            if self._legend:
                classes = np.full((2, *tile.window.shape), NODATA, np.uint8) if tile.classes is None else tile.classes
                planes = np.concatenate([planes, classes])
            yield tile.window, planes

    def write_change(self, window: Window, planes: Array) -> None:
        """Write a window of the final change map and its classes, and add it to the statistics; see `ChangeTiles`."""
        change = planes[0]
        self._change.write(window, change)
        changed = change == CHANGED
        is_nodata = change == NODATA
        nodata_count = int(np.count_nonzero(is_nodata))
        changed_count = int(np.count_nonzero(changed))
        self.changed_pixels += changed_count
        self.valid_pixels += change.size - nodata_count
        self._changed_area += self._measure_area(window, changed)
        is_inside = self._area.read(window) if nodata_count else ~is_nodata
        if nodata_count:
            unobserved = is_nodata & is_inside
            self._outside_area += self._measure_area(window, ~is_inside)
            self._unobserved_pixels += int(np.count_nonzero(unobserved))
            self._unobserved_area += self._measure_area(window, unobserved)
        classes = change
        if self._legend:
            classes, class_if_changed = planes[1:]
            if changed_count:
                np.copyto(classes, class_if_changed, where=changed)
            if nodata_count:
                classes[is_nodata] = NODATA
            self._write_classes(window, classes)
        if self._preview_stride:
            self._preview_maps.add(window, np.stack([change, classes, is_inside]))

    def read_change(self, window: Window) -> Array:
        """Read back a window of the change map."""
        return self._change.read(window)

    def finish(self, runner: Runner) -> None:
        """Store the warnings and the unobserved areas in every raster's metadata, for the map sheet."""
        provenance = self._provenance.with_warnings(runner.warnings)
        if self._outside_area:  # The map itself does not tell these two kinds of NoData apart.
            areas = {"UNOBSERVED_AREA": str(self._unobserved_area), "OUTSIDE_AREA": str(self._outside_area)}
            provenance = provenance.with_metadata(**areas)
        if provenance != self._provenance:
            for writer in self._writers:
                writer.set_metadata(provenance.metadata)

    def summary(self, runner: Runner) -> Summary:
        """Return the statistics of what has been written, with the runner's log so far."""
        has_areas = self._grid.has_ellipsoid
        areas_by_class = dict(enumerate(self._class_areas[1:].tolist(), 1)) if self._has_classes and has_areas else {}
        return Summary(
            self.changed_pixels,
            self.valid_pixels,
            changed_area=self._changed_area if has_areas else None,
            notes=list(runner.notes),
            warnings=list(runner.warnings),
            class_areas={self._legend[number].name: area for number, area in areas_by_class.items()},
            areas_by_class=areas_by_class,
            unobserved_pixels=self._unobserved_pixels,
            unobserved_area=self._unobserved_area if has_areas else None,
            has_classes=self._has_classes,
        )

    def preview(self, threshold: float, metadata: PairMetadata) -> Preview:
        """Return the preview that was gathered from the tiles."""
        *bands, score = self._preview_planes.pixels
        before, after = np.split(np.array(bands), 2)
        change, classes, is_inside = self._preview_maps.pixels
        classes = np.where(is_inside, classes if self._has_classes else change, OUTSIDE_AREA)
        pixel_size = self.pixel_size(self._preview_stride)
        return Preview(before, after, score, change, classes, threshold, metadata, pixel_size)

    def pixel_size(self, stride: int) -> PixelSize | None:
        """Return the size in metres of a thumbnail's pixels, or None if the map has no CRS."""
        if not self._grid.has_ellipsoid:
            return None
        width, height = self._grid.ground_pixel_size
        return width * stride, height * stride

    def _measure_area(self, window: Window, mask: Array) -> float:
        return self._grid.area(window, mask) if self._grid.has_ellipsoid and mask.any() else 0.0

    def _add_class_raster(self, path: str, legend: Legend) -> RasterWriter:
        return self._register(RasterWriter.for_classes(path, self._grid, legend, self._block_side))

    def _register(self, writer: RasterWriter) -> RasterWriter:
        """Store the provenance in a new raster, and see that it is finished and closed."""
        self._writers.append(self._stack.enter_context(writer))
        writer.set_metadata(self._provenance.metadata)
        return writer

    def _write_classes(self, window: Window, classes: Array) -> None:
        """Write a window of the finer classes, and add up their areas."""
        if self._classes:
            self._classes.write(window, classes)
        self._has_classes = self._has_classes or bool((classes != NODATA).any())
        if classes.any():  # Most tiles have only class 0.
            for number in range(1, len(self._legend)):
                self._class_areas[number] += self._measure_area(window, classes == number)
