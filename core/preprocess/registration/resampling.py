"""Reads the later image as if it lay on the earlier one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np

from ...base.types import Array
from ...base.windows import Tile, Window, WindowReader
from ...numerics.filters import correlate_separable, fill_nodata, interpolate
from .warps import Warp, WarpType

_LOBES = 3  # Of the Lanczos kernel
_SPLINE_MARGIN = 12  # Beyond this, a pixel has no noticeable part in a cubic spline.
_NEAR = 32  # Pixels. Up to so far apart, one reading serves both dates.


@dataclass(frozen=True)
class Resampler:
    """Lanczos and splines keep an image sharp, but ring on speckle, for which `linear` is safer."""

    warp: Warp
    linear: bool

    def source_window(self, window: Window) -> Window:
        """The part of the later image that a window needs."""
        if self.warp.warp_type == WarpType.SHIFT:
            return window.shifted(*self._whole_pixels).padded(2 * _LOBES).clipped(self.warp.shape)
        rows, columns = (np.linspace(start, stop, 17) for start, stop in zip(window[:2], window[2:]))
        places = np.stack(np.meshgrid(rows, columns), axis=-1).reshape(-1, 2)
        landed = (places + self.warp.shifts_at(places)).astype(int)
        box = Window(*landed.min(axis=0).tolist(), *landed.max(axis=0).tolist())
        return box.padded(_SPLINE_MARGIN).clipped(self.warp.shape)

    def read(self, read: WindowReader, window: Window, source: Window | None = None) -> tuple[Array, Array]:
        """The moved image as floats, and the mask of its pixels that come from valid ones."""
        source = source or self.source_window(window)
        image, valid = read(source if source.size else Window(0, 0, 1, 1))
        moved = np.zeros((len(image), *window.shape), np.result_type(image.dtype, np.float32))
        covered = np.zeros(window.shape, bool)
        if source.size:
            resample = self._shift if self.warp.warp_type == WarpType.SHIFT else self._bend
            with np.errstate(over="ignore", invalid="ignore"):  # Invalid pixels may hold anything.
                resample(fill_nodata(image.astype(moved.dtype), valid, _LOBES), valid, source, window, moved, covered)
        return moved, covered

    def read_aligned(self, read_tile: Callable[[Window], Tile], window: Window) -> Tile:
        """Read both dates of a window through `read_tile`, with the later one resampled onto the earlier."""
        source = self.source_window(window)
        is_near = source.size and self.warp.max_shift < _NEAR
        outer = window.union(source) if is_near else window
        tile = read_tile(outer)

        def read_later(part: Window) -> tuple[Array, Array]:
            if is_near:
                return tile.after[part.slices_in(outer)], tile.valid[part.slices_in(outer)]
            distant = read_tile(part)
            return distant.after, distant.valid

        after, covered = self.read(read_later, window, source)
        inner = window.slices_in(outer)
        return Tile(tile.before[inner], after, tile.valid[inner] & covered)

    @property
    def _whole_pixels(self) -> list[int]:
        return [round(float(move)) for move in self.warp.nodes[:, 0, 0]]

    def _shift(self, image: Array, valid: Array, source: Window, window: Window, moved: Array, covered: Array) -> None:
        wanted = window.shifted(*self._whole_pixels)
        if (present := wanted.clipped(self.warp.shape)).size:
            fractions = self.warp.nodes[:, 0, 0] - self._whole_pixels
            moved[present.slices_in(wanted)] = correlate_separable(image, *map(self._taps, fractions))[
                present.slices_in(source)
            ]
            covered[present.slices_in(wanted)] = valid[present.slices_in(source)]

    def _bend(self, image: Array, valid: Array, source: Window, window: Window, moved: Array, covered: Array) -> None:
        places, (rows, columns) = self.warp.shift_field(window), np.ogrid[window.slices_in(source)[1:]]
        places[0] += rows
        places[1] += columns
        moved[:] = interpolate(image, places, self.linear)
        is_inside = places.min() > 0 and (places.max(axis=(1, 2)) + 1 < valid.shape).all()
        covered[:] = True if is_inside and valid.all() else _at_nearest(valid, places)

    def _taps(self, fraction: float) -> Array:
        distance = np.abs(np.arange(-_LOBES, _LOBES + 1) - fraction)
        lanczos = np.sinc(distance) * np.sinc(distance / _LOBES) * (distance < _LOBES)
        taps = np.maximum(1 - distance, 0) if self.linear else lanczos
        return taps / taps.sum()


def _at_nearest(mask: Array, places: Array) -> Array:
    """False beyond its edges."""
    framed, (rows, columns) = np.pad(mask, 1), np.rint(places).astype(np.intp) + 1
    return framed.take(rows.clip(0, len(framed) - 1) * framed.shape[1] + columns.clip(0, framed.shape[1] - 1))
