"""Reads a raster on another grid, window by window: directly where the pixels coincide, and otherwise by warping."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Generic, Protocol, TypeVar

import numpy as np
from osgeo import gdal

from ..core.base.messages import ChangeMapError, Diagnostic, tr
from ..core.base.types import Array
from ..core.base.validation import MAX_PIXELS, check_pixel_count
from ..core.base.windows import Window, WindowReader
from ..core.numerics.filters import upsample_nearest
from .acquisitions.footprints import may_touch
from .reading.gdal_calls import call_gdal, read_array, write_array
from .reading.grid import Grid
from .reading.raster import Raster, RasterCache

_MAX_SOURCE_VALUES = 2**23  # A window that needs more source values is resampled in halves, to bound memory.
_MIN_DOWNSAMPLING_RATIO = 1.5  # Target pixels that are wider than so many source pixels aggregate them.


class HasGrid(Protocol):
    """Anything that has a grid, and a label for messages."""

    @property
    def label(self) -> str: ...

    @property
    def grid(self) -> Grid: ...


class RasterLike(HasGrid, Protocol):
    """Anything that reads like a `Raster`. `files` are the rasters that it reads from."""

    @property
    def notes(self) -> list[str]: ...

    @property
    def band_numbers(self) -> list[int]: ...

    @property
    def files(self) -> list[Raster]: ...

    def read(self, window: Window) -> tuple[Array, Array]:
        """Return the (bands, rows, columns) values and the (rows, columns) validity mask."""


RasterT = TypeVar("RasterT", bound=RasterLike)


@dataclass(frozen=True)
class AlignedRaster(Generic[RasterT]):
    """A raster that lies on `source_grid` and is read on `target_grid`. Create one with `from_grids`."""

    raster: RasterT
    source_grid: Grid
    target_grid: Grid
    offset: tuple[int, int] | None  # (rows, columns) from target to zoomed source pixels; None if it must be warped
    resampling: str = "near"  # GDAL's name of the method
    pixel_size_ratio: float = 1.0  # The width of a target pixel in source pixels
    zoom: int = 1  # With an `offset`, each source pixel is repeated so many times along each axis.
    cache: RasterCache | None = None  # A temporary copy of the result, on the target grid

    @classmethod
    def from_grids(
        cls, raster: RasterT, source: Grid, target: Grid, resampling: str = "near", downsampling: str = "near"
    ) -> AlignedRaster[RasterT]:
        """Work out how to align a raster. `downsampling` replaces `resampling` if its pixels are much finer."""
        if Window.whole(source.shape).size > MAX_PIXELS and source != target:
            check_pixel_count(source.window_covering(target, 0).shape, raster.label)
        ratio, zoom, offset = _compare_grids(source, target, may_zoom=resampling == "near")
        method = downsampling if ratio > _MIN_DOWNSAMPLING_RATIO else resampling
        return cls(raster, source, target, offset, method, ratio, zoom)

    @property
    def has_overlap(self) -> bool:
        return bool(self.target_grid.overlap_window(self.source_grid, 256).size)

    def may_cover(self, window: Window) -> bool:
        """Return whether a window of the target grid touches the raster's bounding box."""
        return may_touch(self.target_grid, self.source_grid, window)

    def describe(self) -> list[str]:
        """Return log lines that say how the raster is resampled, and what is assumed about its position."""
        label = self.raster.label
        notes = list(self.raster.notes)
        if self.offset is None:
            text = tr("{0} ({1}) is resampled onto the working grid ({2}) with the '{3}' method.")
            notes.append(text.format(label, self.source_grid.describe(), self.target_grid.describe(), self.resampling))
        if self.source_grid != self.raster.grid and not self.raster.grid.is_georeferenced:
            notes.append(tr("{0} has no georeferencing and is assumed to cover the same area.").format(label))
        elif self.target_grid.crs and not self.source_grid.crs:
            notes.append(tr("{0} has no CRS and is assumed to have that of the working grid.").format(label))
        return notes

    def read(self, window: Window) -> tuple[Array, Array]:
        """Return the (bands, rows, columns) values and the validity mask of a window of the target grid."""
        if self.cache:
            return self.cache.read(window)
        if self.offset is None:
            return self._read_resampled(window)
        shifted = window.shifted(*self.offset)
        if self.zoom == 1:
            return self._read_padded(shifted)
        return read_zoomed(self._read_padded, shifted, self.zoom)

    def _read_padded(self, window: Window) -> tuple[Array, Array]:
        """Read a window of the source grid, with invalid pixels where it extends beyond the raster."""
        inside = window.clipped(self.source_grid.shape)
        if inside == window:
            return self.raster.read(window)
        part, part_valid = self._read_or_first_pixel(inside)
        values = np.zeros((len(part), *window.shape), part.dtype)
        valid = np.zeros(window.shape, bool)
        if inside.size:
            values[inside.slices_in(window)] = part
            valid[inside.slices_in(window)] = part_valid
        return values, valid

    def _read_or_first_pixel(self, window: Window) -> tuple[Array, Array]:
        """Read a window of the source grid. If it is empty, one pixel still gives the band count and data type."""
        return self.raster.read(window if window.size else Window(0, 0, 1, 1))

    def _read_resampled(self, window: Window) -> tuple[Array, Array]:
        """Warp the source onto a window of the target grid. Invalid pixels pass through GDAL as NaN."""
        target = self.target_grid.crop(window)
        source_window = self.source_grid.window_covering(target, margin=4 + 2 * self.pixel_size_ratio)
        if source_window.size * len(self.raster.band_numbers) > _MAX_SOURCE_VALUES and window.size > 1:
            return self._read_in_halves(window)
        values, valid = self._read_or_first_pixel(source_window)
        values = values.astype(np.result_type(values.dtype, np.float32))
        if not (source_window.size and valid.any()):
            return np.zeros((len(values), *window.shape), values.dtype), np.zeros(window.shape, bool)
        values[:, ~valid] = np.nan
        values = self._warp(values, self.source_grid.crop(source_window), target, has_nodata=not valid.all())
        return values, ~np.isnan(values.sum(axis=0))

    def _read_in_halves(self, window: Window) -> tuple[Array, Array]:
        """Split a window across its longer side, resample each half, and concatenate them."""
        rows, columns = window.shape
        if rows > columns:
            axis = -2
            middle = window.top + rows // 2
            halves = window._replace(bottom=middle), window._replace(top=middle)
        else:
            axis = -1
            middle = window.left + columns // 2
            halves = window._replace(right=middle), window._replace(left=middle)
        values, valid = zip(*(self._read_resampled(half) for half in halves))
        return np.concatenate(values, axis), np.concatenate(valid, axis)

    def _warp(self, values: Array, source: Grid, target: Grid, has_nodata: bool) -> Array:
        """Resample (bands, rows, columns) floats from one grid to another with `gdal.Warp`, in memory."""
        text = tr("{0} cannot be resampled onto the working grid. Check its CRS.")
        problem = Diagnostic(text.format(self.raster.label), "resampling-failed")
        if source.has_same_crs(target):
            source = replace(source, crs="")
            target = replace(target, crs="")
        original = source.create_memory_dataset(len(values), values.dtype)
        warped = target.create_memory_dataset(len(values), values.dtype)
        write_array(original, Window.whole(source.shape), values, problem)
        # A fixed kernel width and a near-exact transformation make the result independent of the window.
        options = ["INIT_DEST=nan", "XSCALE=1", "YSCALE=1", "UNIFIED_SRC_NODATA=YES"]
        settings = {"resampleAlg": self.resampling, "errorThreshold": 0.001, "warpOptions": options}
        call_gdal(problem, gdal.Warp, warped, original, srcNodata="nan" if has_nodata else None, **settings)
        return read_array(warped, Window.whole(target.shape), values.dtype, problem)


def read_zoomed(read: WindowReader, window: Window, zoom: int) -> tuple[Array, Array]:
    """Read a window of a raster whose pixels are each repeated `zoom` times along both axes."""
    top, left, bottom, right = window
    coarse = Window(top // zoom, left // zoom, -(-bottom // zoom), -(-right // zoom))
    inner = window.slices_in(Window(*(edge * zoom for edge in coarse)))
    values, valid = (upsample_nearest(array, zoom)[inner] for array in read(coarse))
    return values, valid


@lru_cache(maxsize=256)  # A series has thousands of layers on a few grids.
def _compare_grids(source: Grid, target: Grid, may_zoom: bool) -> tuple[float, int, tuple[int, int] | None]:
    """Return the `pixel_size_ratio`, the `zoom` and the `offset` of an `AlignedRaster`."""
    ratio = target.pixel_size_ratio(source)
    zoom = max(round(1 / ratio), 1) if may_zoom and ratio else 1
    return ratio, zoom, target.pixel_offset_to(source.rescale(1 / zoom))


def resolve_grid(raster: HasGrid, reference: HasGrid) -> Grid:
    """Return the grid on which a raster lies, in the reference's range of longitudes.

    If either has no georeferencing, they must have the same shape, and are assumed to cover the same area.
    """
    if raster.grid == reference.grid:
        return raster.grid
    if raster.grid.is_georeferenced and reference.grid.is_georeferenced:
        return raster.grid.wrap_longitudes_like(reference.grid)
    if raster.grid.shape != reference.grid.shape:
        text = tr(
            "{0} has no georeferencing, and the sizes differ ({1} is {2[1]} x {2[0]} pixels, {3} is {4[1]} x {4[0]}). "
            "Georeference it, or crop both to the same area and size."
        )
        unreferenced = reference if raster.grid.is_georeferenced else raster
        raise ChangeMapError(
            text.format(unreferenced.label, reference.label, reference.grid.shape, raster.label, raster.grid.shape),
            "missing-georeferencing",
        )
    return reference.grid
