"""Change maps and reference maps, whichever of the usual ways they code their two classes."""

from __future__ import annotations

from contextlib import ExitStack, closing
from dataclasses import dataclass, replace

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

TILE_SIDE = 1024


@dataclass(frozen=True)
class BinaryMap:
    """A raster of 0 and 1, where 255 is missing, or of 0 and 255. `changed` is the value that stands for change."""

    aligned: AlignedRaster[Raster]
    changed_value: int

    @classmethod
    def open(cls, source: Source, runner: Runner) -> BinaryMap:
        raster = Raster(replace(source, bands=(1,)), is_image=False)
        if 0 in raster.nodata:
            text = tr("{0} has 0 as its nodata value, which would leave no unchanged pixel. So 0 is read as unchanged.")
            runner.warn(text.format(raster.label), "zero-is-nodata")
            raster.close()
            raster = Raster(replace(source, bands=(1,), ignored_nodata_bands=frozenset({1})), is_image=False)

        def values_in(window: Window) -> set[int]:
            values, valid = raster.read(window)
            values = values[0][valid]
            strange = values[(values != 0) & (values != 1) & (values != NODATA)]
            if len(strange):
                text = tr(
                    "{0} holds the value {1:g}, but a change map holds only 0, and 1 or 255 for change. "
                    "Reclassify it, or set that value as nodata. If it holds ChangeMap's classes, such as severity, "
                    "choose the change map of the same run."
                )
                raise ChangeMapError(text.format(raster.label, float(strange[0])), "not-a-binary-map")
            return {value for value in (1, NODATA) if (values == value).any()}

        with close_on_error(raster):
            check_pixel_count(raster.grid.shape, raster.label)
            runner.step(tr("Checking {0}").format(raster.label), 0.1)
            present = set().union(*runner.map(values_in, tile_windows(raster.grid.shape, TILE_SIDE)))
        if present == {NODATA}:
            runner.note(tr("{0} holds 0 and 255, so 255 is read as change.").format(raster.label))
        return cls(
            AlignedRaster.from_grids(raster, raster.grid, raster.grid), NODATA if present == {NODATA} else CHANGED
        )

    @property
    def grid(self) -> Grid:
        return self.aligned.target_grid

    @property
    def windows(self) -> list[Window]:
        return tile_windows(self.grid.shape, TILE_SIDE)

    def close(self) -> None:
        self.aligned.raster.close()

    def align_to(self, reference: RasterLike, grid: Grid) -> BinaryMap:
        """The same map on `grid`, which is a part of `reference`'s."""
        return replace(self, aligned=_aligned(self.aligned.raster, reference, grid))

    def read(self, window: Window) -> Array:
        """0, 1 or NODATA."""
        values, valid = self.aligned.read(window)
        changed = values[0] == self.changed_value
        return changed | ~(valid & (changed | (values[0] == UNCHANGED))) * np.uint8(NODATA)

    def class_areas(self, window: Window, values: Array) -> list[float]:
        """Of no change and of change in what was read: in square metres if the grid is `measurable`, else in pixels."""
        masks = values == UNCHANGED, values == CHANGED
        return [self.grid.area(window, mask) if self.grid.has_ellipsoid else float(mask.sum()) for mask in masks]


@dataclass(frozen=True)
class ChangeMapWithScore:
    """A change map, and any score on its grid."""

    change: BinaryMap
    score: AlignedRaster[Raster] | None

    @classmethod
    def open(cls, change: Source, score: Source | None, runner: Runner, stack: ExitStack) -> ChangeMapWithScore:
        mapped = stack.enter_context(closing(BinaryMap.open(change, runner)))
        if not score:
            return cls(mapped, None)
        raster = stack.enter_context(closing(Raster(replace(score, bands=(1,)), is_image=False)))
        return cls(mapped, _aligned(raster, mapped.aligned.raster, mapped.grid))

    def read(self, window: Window) -> Array:
        return self.change.read(window)

    def read_score(self, window: Window) -> Array | None:
        """NaN where missing."""
        if not self.score:
            return None
        values, valid = self.score.read(window)
        score = values[0].astype(np.float32, copy=False)
        return score if valid.all() else np.where(valid, score, np.float32("nan"))


def _aligned(raster: Raster, reference: RasterLike, grid: Grid) -> AlignedRaster[Raster]:
    image = AlignedRaster.from_grids(raster, resolve_grid(raster, reference), grid)
    if not image.has_overlap:
        text = tr("{0} and {1} do not overlap. Choose layers of the same place, and check the CRS of each.")
        raise ChangeMapError(text.format(raster.label, reference.label), "no-overlap")
    return image
