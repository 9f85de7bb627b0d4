"""Reading a raster on another grid, window by window."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import numpy as np
from osgeo import gdal

from ..core.base.messages import ChangeMapError, Diagnostic, tr
from ..core.base.types import Array
from ..core.base.validation import MAX_PIXELS, check_pixel_count
from ..core.base.windows import Window
from ..core.numerics.filters import upsample_nearest
from .reading.gdal_calls import call_gdal, read_array, write_array
from .reading.grid import Grid
from .reading.raster import Raster, StagedCopy

_MAX_SOURCE_VALUES = 2**23
_MUCH_FINER = 1.5


class HasGrid(Protocol):
    @property
    def label(self) -> str: ...

    @property
    def grid(self) -> Grid: ...


class RasterLike(Protocol):
    """Anything that reads like a `Raster`. `files` are the rasters that it reads from."""

    @property
    def label(self) -> str: ...

    @property
    def notes(self) -> list[str]: ...

    @property
    def grid(self) -> Grid: ...

    @property
    def band_numbers(self) -> list[int]: ...

    @property
    def files(self) -> list[Raster]: ...

    def read(self, window: Window) -> tuple[Array, Array]: ...


RasterT = TypeVar("RasterT", bound=RasterLike)


def resolve_grid(raster: HasGrid, reference: HasGrid) -> Grid:
    """A raster's grid. Where either has no georeferencing, equal sizes mean the same ground."""
    if raster.grid.is_georeferenced and reference.grid.is_georeferenced:
        return raster.grid.wrap_longitudes_like(reference.grid)
    if raster.grid.shape != reference.grid.shape:
        text = tr(
            "{0} has no georeferencing, and the sizes differ ({1} is {2[1]} x {2[0]} pixels, {3} is {4[1]} x {4[0]}). "
            "Georeference it, or crop both to the same ground and size."
        )
        lost = reference if raster.grid.is_georeferenced else raster
        raise ChangeMapError(
            text.format(lost.label, reference.label, reference.grid.shape, raster.label, raster.grid.shape),
            "missing-georeferencing",
        )
    return reference.grid


@dataclass(frozen=True)
class AlignedRaster(Generic[RasterT]):
    """A raster that lies on `own`, read on `target`: directly at `offset` if the pixels coincide, else resampled.

    They also coincide if each is exactly `zoom` of the target's wide, and may simply be repeated.
    `copy` holds the result of that reading, where a temporary copy has been made.
    """

    raster: RasterT
    source_grid: Grid
    target_grid: Grid
    offset: tuple[int, int] | None
    resampling: str = "near"
    pixel_size_ratio: float = 1.0
    zoom: int = 1
    cache: StagedCopy | None = None

    @classmethod
    def from_grids(
        cls, raster: RasterT, own: Grid, target: Grid, resampling: str = "near", reducing: str = "near"
    ) -> AlignedRaster[RasterT]:
        """`reducing` takes the place of `resampling` where the raster's pixels are much finer than the target's."""
        if Window.whole(own.shape).size > MAX_PIXELS:
            check_pixel_count(own.window_covering(target, 0).shape, raster.label)
        scale = target.pixel_size_ratio(own)
        zoom = max(round(1 / scale), 1) if resampling == "near" and scale else 1
        offset = target.pixel_offset_to(own.rescale(1 / zoom))
        return cls(raster, own, target, offset, reducing if scale > _MUCH_FINER else resampling, scale, zoom)

    @property
    def has_overlap(self) -> bool:
        return bool(self.target_grid.overlap_window(self.source_grid, 256).size)

    def describe(self) -> list[str]:
        """What is done to the raster, for the log."""
        notes = list(self.raster.notes)
        if self.offset is None:
            text = tr("{0} ({1}) is resampled onto the working grid ({2}) by the '{3}' method.")
            notes.append(
                text.format(
                    self.raster.label, self.source_grid.describe(), self.target_grid.describe(), self.resampling
                )
            )
        if self.source_grid != self.raster.grid and not self.raster.grid.is_georeferenced:
            notes.append(
                tr("{0} has no georeferencing and is taken to cover the same ground.").format(self.raster.label)
            )
        elif self.target_grid.crs and not self.source_grid.crs:
            notes.append(tr("{0} has no CRS and is taken to have that of the working grid.").format(self.raster.label))
        return notes

    def read(self, window: Window) -> tuple[Array, Array]:
        if self.cache:
            return self.cache.read(window)
        if self.offset is None:
            return self._resampled(window)
        wanted = window.shifted(*self.offset)
        if self.zoom == 1:
            return self._padded(wanted)
        top, left, bottom, right = wanted
        coarse = Window(top // self.zoom, left // self.zoom, -(-bottom // self.zoom), -(-right // self.zoom))
        inner = wanted.slices_in(Window(*(edge * self.zoom for edge in coarse)))
        values, valid = (upsample_nearest(part, self.zoom)[inner] for part in self._padded(coarse))
        return values, valid

    def _padded(self, wanted: Window) -> tuple[Array, Array]:
        """A window of the raster, with missing pixels where it reaches beyond that."""
        present = wanted.clipped(self.source_grid.shape)
        if present == wanted:
            return self.raster.read(wanted)
        part, part_valid = self.raster.read(present if present.size else Window(0, 0, 1, 1))
        values, valid = np.zeros((len(part), *wanted.shape), part.dtype), np.zeros(wanted.shape, bool)
        if present.size:
            values[present.slices_in(wanted)], valid[present.slices_in(wanted)] = part, part_valid
        return values, valid

    def _resampled(self, window: Window) -> tuple[Array, Array]:
        target = self.target_grid.crop(window)
        part = self.source_grid.window_covering(target, margin=4 + 2 * self.pixel_size_ratio)
        if part.size * len(self.raster.band_numbers) > _MAX_SOURCE_VALUES and window.size > 1:
            return self._in_halves(window)
        values, valid = self.raster.read(part if part.size else Window(0, 0, 1, 1))
        values = values.astype(np.result_type(values.dtype, np.float32))
        if not (part.size and valid.any()):
            return np.zeros((len(values), *window.shape), values.dtype), np.zeros(window.shape, bool)
        values[:, ~valid] = np.nan
        values = self._warp(values, self.source_grid.crop(part), target, holes=not valid.all())
        return values, ~np.isnan(values.sum(axis=0))

    def _in_halves(self, window: Window) -> tuple[Array, Array]:
        rows, columns = window.shape
        if rows > columns:
            axis, middle = -2, window.top + rows // 2
            halves = window._replace(bottom=middle), window._replace(top=middle)
        else:
            axis, middle = -1, window.left + columns // 2
            halves = window._replace(right=middle), window._replace(left=middle)
        values, valid = zip(*(self._resampled(half) for half in halves))
        return np.concatenate(values, axis), np.concatenate(valid, axis)

    def _warp(self, values: Array, grid: Grid, target: Grid, holes: bool) -> Array:
        text = tr("{0} cannot be resampled onto the working grid. Check its CRS.")
        problem = Diagnostic(text.format(self.raster.label), "resampling-failed")
        if grid.has_same_crs(target):
            grid, target = replace(grid, crs=""), replace(target, crs="")
        source, result = (
            grid.create_memory_dataset(len(values), values.dtype),
            target.create_memory_dataset(len(values), values.dtype),
        )
        write_array(source, Window.whole(grid.shape), values, problem)
        # A fixed kernel width and a near-exact transformation keep the result the same for any window.
        options = ["INIT_DEST=nan", "XSCALE=1", "YSCALE=1", "UNIFIED_SRC_NODATA=YES"]
        settings = {"resampleAlg": self.resampling, "errorThreshold": 0.001, "warpOptions": options}
        call_gdal(problem, gdal.Warp, result, source, srcNodata="nan" if holes else None, **settings)
        return read_array(result, Window.whole(target.shape), values.dtype, problem)
