"""Writing a change map and its companion rasters tile by tile, while gathering its statistics and its preview."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from math import gcd
from typing import Any

import numpy as np

from ..core.base.messages import tr
from ..core.base.runner import Runner
from ..core.base.types import CHANGED, NODATA, Array
from ..core.base.windows import Thumbnail, Window
from ..core.metadata.image_metadata import PairMetadata
from ..core.pipeline import MapTile
from ..core.results import Preview, Summary
from ..rasters.geotiff import LegendEntry, RasterWriter
from ..rasters.reading.grid import Grid
from .legends import change_legend
from .reports.provenance import Provenance

PREVIEW_PIXELS = 700_000

# Windows with their (1 or 3, rows, columns) planes: the change map, and then any two of `Prediction.classes`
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
    describes any finer classes, and a `preview_stride` above 0 keeps a preview.
    """

    def __init__(
        self,
        paths: OutputPaths,
        legend: Sequence[LegendEntry],
        grid: Grid,
        tile_side: int,
        preview_stride: int,
        provenance: Provenance,
        stack: ExitStack,
    ) -> None:
        self._legend = legend
        self._grid = grid
        self._block_side = gcd(tile_side, 256)  # A compressed block must be written in one piece.
        self._preview_stride = preview_stride
        self._provenance = provenance
        self._stack = stack

        self._writers: list[RasterWriter] = []
        self._change = self._add_class_raster(paths.change, change_legend())
        self._score = self.add_raster(paths.score) if paths.score else None
        self._measure = self.add_raster(paths.measure) if paths.measure else None
        self._classes = self._add_class_raster(paths.classes, legend) if paths.classes else None

        self._preview_planes = Thumbnail(grid.shape, preview_stride or 1)
        self._preview_change = Thumbnail(grid.shape, preview_stride or 1)
        self.changed_pixels = 0
        self.valid_pixels = 0
        self._changed_area = 0.0  # Square metres, like the class areas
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
        count = int(np.count_nonzero(changed))
        self.changed_pixels += count
        self.valid_pixels += int(np.count_nonzero(change != NODATA))
        if self._grid.has_ellipsoid and count:
            self._changed_area += self._grid.area(window, changed)
        if self._preview_stride:
            self._preview_change.add(window, change)
        if self._legend:
            class_if_unchanged, class_if_changed = planes[1:]
            classes = np.where(changed, class_if_changed, class_if_unchanged)
            self._write_classes(window, np.where(change == NODATA, change, classes))

    def read_change(self, window: Window) -> Array:
        """Read back a window of the change map."""
        return self._change.read(window)

    def finish(self, runner: Runner) -> None:
        """Build the overviews of every raster."""
        runner.step(tr("Building overviews"), 0.5)
        for done, writer in enumerate(self._writers, 1):
            writer.add_overviews(runner)
            runner.advance(done / len(self._writers))

    def summary(self, runner: Runner) -> Summary:
        """Return the statistics of what has been written, with the runner's log so far."""
        areas_by_class = dict(enumerate(self._class_areas[1:].tolist(), 1)) if self._class_areas.any() else {}
        return Summary(
            self.changed_pixels,
            self.valid_pixels,
            changed_area=self._changed_area if self._grid.has_ellipsoid else None,
            notes=list(runner.notes),
            warnings=list(runner.warnings),
            class_areas={self._legend[number].name: area for number, area in areas_by_class.items()},
            areas_by_class=areas_by_class,
        )

    def preview(self, threshold: float, metadata: PairMetadata) -> Preview:
        """Return the preview that was gathered from the tiles."""
        return Preview.from_planes(self._preview_planes.pixels, self._preview_change.pixels, threshold, metadata)

    def _add_class_raster(self, path: str, legend: Sequence[LegendEntry]) -> RasterWriter:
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
        if not self._grid.has_ellipsoid:
            return
        for number in range(len(self._legend)):
            members = classes == number
            if members.any():
                self._class_areas[number] += self._grid.area(window, members)
