"""Resampling of the later image onto the pixels of the earlier one, window by window."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Callable

import numpy as np

from ...base.types import Array
from ...base.windows import Tile, Window, WindowReader
from ...numerics.filters import correlate_separable, fill_nodata, interpolate
from .warps import Warp, WarpType

_LANCZOS_LOBES = 3
SHIFT_MARGIN = 2 * _LANCZOS_LOBES  # Pixels: the kernel, and the filling of the gaps that it reaches
_SPLINE_MARGIN = 12  # Pixels. Those further away have no noticeable effect on a cubic spline.
_MAX_SHIFT_FOR_SINGLE_READ = 32  # Pixels. Below this shift, one slightly larger read serves both dates.


@dataclass(frozen=True)
class Resampler:
    """Applies a warp to the later image: a pure shift with a Lanczos kernel, and any other with a cubic spline.

    Both keep an image sharp, but ring on SAR speckle, for which `linear` (bilinear) interpolation is safer.
    """

    warp: Warp
    linear: bool

    def read_aligned(self, read_tile: Callable[[Window], Tile], window: Window) -> Tile:
        """Read both dates of a window through `read_tile`, with the later one resampled onto the earlier."""
        source = self.source_window(window)
        is_single_read = source.size and self.warp.max_shift < _MAX_SHIFT_FOR_SINGLE_READ
        outer = window.union(source) if is_single_read else window
        tile = read_tile(outer)

        def read_later(part: Window) -> tuple[Array, Array]:
            if is_single_read:
                return tile.after[part.slices_in(outer)], tile.valid[part.slices_in(outer)]
            distant = read_tile(part)
            return distant.after, distant.valid

        after, after_valid = self.read(read_later, window, source)
        inner = tile.cropped(window.slices_in(outer))
        return replace(inner, after=after, valid=inner.valid & after_valid)

    def read(self, read: WindowReader, window: Window, source: Window | None = None) -> tuple[Array, Array]:
        """Return a window of the resampled later image as (bands, rows, columns) floats, and its validity mask.

        A pixel is valid if the nearest source pixel is. `source` is the `source_window`, if that is already known.
        """
        source = source or self.source_window(window)
        image, valid = read(source if source.size else Window(0, 0, 1, 1))  # One pixel shows the bands and the type.
        out = np.zeros((len(image), *window.shape), np.result_type(image.dtype, np.float32))
        if not source.size:
            return out, np.zeros(window.shape, bool)
        with np.errstate(over="ignore", invalid="ignore"):  # Invalid pixels may hold anything.
            image = fill_nodata(image.astype(out.dtype), valid, _LANCZOS_LOBES)
            if self.warp.warp_type == WarpType.SHIFT:
                out_valid = self._apply_shift(image, valid, source, window, out)
            else:
                out_valid = self._apply_shift_field(image, valid, source, window, out)
        return out, out_valid

    def source_window(self, window: Window) -> Window:
        """Return the part of the later image that is needed to resample a window."""
        if self.warp.warp_type == WarpType.SHIFT:
            return window.shifted(*self._integer_shift).padded(SHIFT_MARGIN).clipped(self.warp.shape)
        rows = np.linspace(window.top, window.bottom, 17)
        columns = np.linspace(window.left, window.right, 17)
        positions = np.stack(np.meshgrid(rows, columns), axis=-1).reshape(-1, 2)
        source_positions = (positions + self.warp.shifts_at(positions)).astype(int)
        bounds = Window(*source_positions.min(axis=0).tolist(), *source_positions.max(axis=0).tolist())
        return bounds.padded(_SPLINE_MARGIN).clipped(self.warp.shape)

    @property
    def _integer_shift(self) -> list[int]:
        return [round(float(shift)) for shift in self.warp.nodes[:, 0, 0]]

    def _apply_shift(self, image: Array, valid: Array, source: Window, window: Window, out: Array) -> Array:
        """Resample the pixels of `source` into `out` with a separable kernel, and return the validity of `out`."""
        out_valid = np.zeros(window.shape, bool)
        shifted = window.shifted(*self._integer_shift)
        overlap = shifted.clipped(self.warp.shape)
        if overlap.size:
            down, right = self.warp.nodes[:, 0, 0] - self._integer_shift
            interpolated = correlate_separable(image, self._kernel(down), self._kernel(right))
            out[overlap.slices_in(shifted)] = interpolated[overlap.slices_in(source)]
            out_valid[overlap.slices_in(shifted)] = valid[overlap.slices_in(source)]
        return out_valid

    def _apply_shift_field(self, image: Array, valid: Array, source: Window, window: Window, out: Array) -> Array:
        """Resample the pixels of `source` into `out` with a shift for each pixel, and return the validity of `out`."""
        rows, columns = np.ogrid[window.slices_in(source)[1:]]
        coordinates = self.warp.shift_field(window)
        coordinates[0] += rows
        coordinates[1] += columns
        out[:] = interpolate(image, coordinates, self.linear)
        is_inside = coordinates.min() > 0 and (coordinates.max(axis=(1, 2)) + 1 < valid.shape).all()
        if is_inside and valid.all():
            return np.ones(window.shape, bool)
        return _resample_mask(valid, coordinates)

    def _kernel(self, fraction: float) -> Array:
        """Return the one-dimensional interpolation weights for a shift by a fraction of a pixel."""
        distance = np.abs(np.arange(-_LANCZOS_LOBES, _LANCZOS_LOBES + 1) - fraction)
        if self.linear:
            weights = np.maximum(1 - distance, 0)
        else:
            weights = np.sinc(distance) * np.sinc(distance / _LANCZOS_LOBES) * (distance < _LANCZOS_LOBES)
        return weights / weights.sum()


def _resample_mask(mask: Array, coordinates: Array) -> Array:
    """Look up a mask at (2, rows, columns) coordinates by nearest neighbour. It is false beyond its edges."""
    padded = np.pad(mask, 1)
    height, width = padded.shape
    rows, columns = np.rint(coordinates).astype(np.intp) + 1
    return padded.take(rows.clip(0, height - 1) * width + columns.clip(0, width - 1))
