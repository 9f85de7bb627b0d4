"""A detector's rasters while they are written, and what is counted and kept of them on the way."""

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

# Each window with its change map, and then any `Prediction.classes`, as (1 or 3, rows, columns)
ChangeTiles = Iterator[tuple[Window, Array]]


@dataclass(frozen=True)
class OutputPaths:
    """Where to write. Only `change` is required."""

    change: str
    score: str = ""
    classes: str = ""
    measure: str = ""
    report: str = ""


class MapWriter:
    """Takes tiles of side `tile_side`. A `stride` above 0 keeps a preview. The files close with `stack`."""

    def __init__(
        self,
        targets: OutputPaths,
        legend: Sequence[LegendEntry],
        grid: Grid,
        tile_side: int,
        stride: int,
        provenance: Provenance,
        stack: ExitStack,
    ) -> None:
        self._block = gcd(tile_side, 256)  # A compressed block must be written in one piece.
        self._provenance, self._stack = provenance, stack
        self._writers: list[RasterWriter] = []
        self._grid, self._stride, self._legend = grid, stride, legend
        self._change = self._of_classes(targets.change, change_legend())
        self._score, self._measure = (
            self.add_raster(path) if path else None for path in (targets.score, targets.measure)
        )
        self._classes = self._of_classes(targets.classes, legend) if targets.classes else None
        self._planes, self._small_map = Thumbnail(grid.shape, stride or 1), Thumbnail(grid.shape, stride or 1)
        self.changed_pixels, self.valid_pixels, self._area = 0, 0, 0.0
        self._class_areas = np.zeros(len(self._legend))

    def add_raster(self, path: str, dtype: Any = np.float32, nodata: float = np.nan) -> RasterWriter:
        """Another raster of the same run, which is finished and closed with the rest."""
        return self._kept(RasterWriter(path, self._grid, dtype, 1, nodata, (self._block, self._block)))

    def _of_classes(self, path: str, legend: Sequence[LegendEntry]) -> RasterWriter:
        return self._kept(RasterWriter.for_classes(path, self._grid, legend, self._block))

    def _kept(self, writer: RasterWriter) -> RasterWriter:
        self._writers.append(self._stack.enter_context(writer))
        writer.set_metadata(self._provenance.metadata)
        return writer

    def write_extras(self, tiles: Iterable[MapTile]) -> ChangeTiles:
        """Keep all of each tile but its change map and classes, which are passed on because they may be cleaned."""
        for tile in tiles:
            for writer, values in ((self._score, tile.score), (self._measure, tile.measure)):
                if writer and values is not None:  # What is never written reads as nodata.
                    writer.write(tile.window, values)
            if tile.preview is not None:
                self._planes.paste(tile.window, tile.preview)
            if not self._legend:
                yield tile.window, tile.change[None]
            else:
                classes = np.full((2, *tile.window.shape), NODATA, np.uint8) if tile.classes is None else tile.classes
                yield tile.window, np.concatenate([tile.change[None], classes])

    def write_change(self, window: Window, planes: Array) -> None:
        change = planes[0]
        self._change.write(window, change)
        changed = change == CHANGED
        count = int(np.count_nonzero(changed))
        self.changed_pixels += count
        self.valid_pixels += int(np.count_nonzero(change != NODATA))
        if self._grid.has_ellipsoid and count:
            self._area += self._grid.area(window, changed)
        if self._stride:
            self._small_map.add(window, change)
        if self._legend:
            self._add_classes(window, np.where(change == NODATA, change, np.where(changed, planes[2], planes[1])))

    def _add_classes(self, window: Window, classes: Array) -> None:
        if self._classes:
            self._classes.write(window, classes)
        for number in range(len(self._legend)) if self._grid.has_ellipsoid else ():
            if (members := classes == number).any():
                self._class_areas[number] += self._grid.area(window, members)

    def read_change(self, window: Window) -> Array:
        return self._change.read(window)

    def finish(self, runner: Runner) -> None:
        runner.step(tr("Finishing the files"), 0.5)
        for done, writer in enumerate(self._writers, 1):
            writer.add_overviews(runner)
            runner.advance(done / len(self._writers))

    def summary(self, runner: Runner) -> Summary:
        area = self._area if self._grid.has_ellipsoid else None
        by_number = dict(enumerate(self._class_areas[1:].tolist(), 1)) if self._class_areas.any() else {}
        by_name = {self._legend[number].name: class_area for number, class_area in by_number.items()}
        notes, warnings = list(runner.notes), list(runner.warnings)
        return Summary(self.changed_pixels, self.valid_pixels, area, notes, warnings, by_name, areas_by_class=by_number)

    def preview(self, threshold: float, records: PairMetadata) -> Preview:
        return Preview.from_planes(self._planes.pixels, self._small_map.pixels, threshold, records)
