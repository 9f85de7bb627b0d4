"""Reads change maps and reference maps, whether they code their two classes as 0 and 1 or as 0 and 255."""

from __future__ import annotations

from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..core.base.messages import ChangeMapError, tr
from ..core.base.runner import Runner
from ..core.base.types import CHANGED, NODATA, UNCHANGED, Array
from ..core.base.validation import check_pixel_count
from ..core.base.windows import Window, tile_windows
from .alignment import AlignedRaster, RasterLike, resolve_grid
from .reading.gdal_calls import close_on_error
from .reading.grid import Grid
from .reading.raster import Raster
from .reading.source import Source

TILE_SIDE = 1024  # Pixels


@dataclass(frozen=True)
class BinaryMap:
    """A binary map holds either 0 and 1, with 255 for NoData, or 0 and 255. `changed_value` stands for change."""

    aligned: AlignedRaster[Raster]
    changed_value: int

    @classmethod
    def open(cls, source: Source, runner: Runner) -> BinaryMap:
        """Open the first band, and scan all of it to find its coding and to reject other values."""
        raster = Raster(replace(source, bands=(1,)), is_image=False)
        if 0 in raster.nodata:
            text = tr("{0} has 0 as its NoData value, which would leave no unchanged pixel, so 0 is read as unchanged.")
            runner.warn(text.format(raster.label), "zero-is-nodata")
            raster.close()
            raster = Raster(replace(source, bands=(1,), ignored_nodata_bands=frozenset({1})), is_image=False)
        with close_on_error(raster):
            check_pixel_count(raster.grid.shape, raster.label)
            runner.step(tr("Checking {0}").format(raster.label), 0.1)
            windows = tile_windows(raster.grid.shape, TILE_SIDE)
            nonzero_values = set().union(*runner.map(partial(_find_nonzero_values, raster), windows))
        changed_value = CHANGED
        if nonzero_values == {255}:
            changed_value = 255
            runner.note(tr("Value for change in {0}: 255 (auto-detected)").format(raster.label))
        return cls(AlignedRaster.from_grids(raster, raster.grid, raster.grid), changed_value)

    @property
    def grid(self) -> Grid:
        return self.aligned.target_grid

    @property
    def windows(self) -> list[Window]:
        return tile_windows(self.grid.shape, TILE_SIDE)

    def align_to(self, reference: RasterLike, grid: Grid) -> BinaryMap:
        """Return the same map on `grid`, which is a part of the reference's grid."""
        return replace(self, aligned=_align_overlapping(self.aligned.raster, reference, grid))

    def read(self, window: Window) -> Array:
        """Return a (rows, columns) uint8 array of UNCHANGED, CHANGED and NODATA."""
        values, valid = self.aligned.read(window)
        changed = values[0] == self.changed_value
        is_classified = valid & (changed | (values[0] == UNCHANGED))
        return changed | (~is_classified * np.uint8(NODATA))

    def class_areas(self, window: Window, values: Array) -> list[float]:
        """Return the unchanged and changed areas of a window's values: in square metres if possible, else in pixels."""
        masks = values == UNCHANGED, values == CHANGED
        return [self.grid.area(window, mask) if self.grid.has_ellipsoid else float(mask.sum()) for mask in masks]

    def close(self) -> None:
        """Close the file."""
        self.aligned.raster.close()


@dataclass(frozen=True)
class ChangeMapWithScore:
    """Reads a change map, and an optional change score on the same grid."""

    change: BinaryMap
    score: AlignedRaster[Raster] | None

    @classmethod
    def open(cls, change: Source, score: Source | None, runner: Runner, stack: ExitStack) -> ChangeMapWithScore:
        """Open both rasters, which `stack` closes."""
        change_map = stack.enter_context(closing(BinaryMap.open(change, runner)))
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


def _find_nonzero_values(raster: Raster, window: Window) -> set[int]:
    """Return which of 1 and 255 occur in a window, and reject any other value but 0."""
    bands, valid = raster.read(window)
    values = bands[0][valid]
    unexpected = values[(values != 0) & (values != 1) & (values != 255)]
    if len(unexpected):
        text = tr(
            "{0} contains the value {1:g}, but a change map contains only 0, and 1 or 255 for change. Reclassify it, "
            "or set that value as NoData. If it contains ChangeMap's classes, such as severity, choose the change map "
            "of the same run."
        )
        raise ChangeMapError(text.format(raster.label, float(unexpected[0])), "not-a-binary-map")
    return {value for value in (1, 255) if (values == value).any()}


def _align_overlapping(raster: Raster, reference: RasterLike, grid: Grid) -> AlignedRaster[Raster]:
    """Align a raster to a part of the reference's grid by nearest neighbour, and reject it if it lies elsewhere."""
    aligned = AlignedRaster.from_grids(raster, resolve_grid(raster, reference), grid)
    if not aligned.has_overlap:
        text = tr("{0} and {1} do not overlap. Choose layers of the same area, and check the CRS of each.")
        raise ChangeMapError(text.format(raster.label, reference.label), "no-overlap")
    return aligned
