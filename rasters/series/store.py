"""Windows of all images in one temporary file.

Files hold a date after the other, and a pixel is judged by all its dates at once. So each file is read once, in its own
order, into pieces that hold all dates of a small window.
"""

from __future__ import annotations

import tempfile
import threading
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from ...core.base.scene import Array, Window
from ...core.numerics.pointwise import copy_where


class PixelFormat(NamedTuple):
    """What a pixel holds: for each of the `images`, its `bands`, and then as many planes of `flags`."""

    images: int
    bands: int
    flags: int
    dtype: np.dtype[Any]

    @classmethod
    def of(cls, types: Sequence[np.dtype[Any]], bands: int, flags: int) -> PixelFormat:
        """The smallest type that holds the numbers of images of these types."""
        small = np.result_type(*set(types), np.uint8)
        dtype = np.dtype(np.float32 if small.itemsize > 2 else np.int16 if small.kind == "i" else np.uint16)
        return cls(len(types), bands, flags, dtype)

    @property
    def planes(self) -> int:
        return self.images * (self.bands + self.flags)

    @property
    def bytes(self) -> int:
        return self.planes * self.dtype.itemsize

    @property
    def missing(self) -> Any:
        """A whole number at the limit of its type is saturated or fill in any case."""
        return self.dtype.type({"f": np.nan, "i": -(2**15), "u": 2**16 - 1}[self.dtype.kind])


class Store:
    """Any thread may write and read it. Pixels in none of its `pieces` are missing."""

    def __init__(self, pieces: Sequence[Window], pixel_format: PixelFormat) -> None:
        self.pieces, self.pixel_format = list(pieces), pixel_format
        self._edges = np.reshape(self.pieces, (-1, 4)).T
        self._starts = list(accumulate((int(piece.size) * pixel_format.bytes for piece in pieces), initial=0))
        self._file, self._lock = tempfile.TemporaryFile(prefix="changemap-"), threading.Lock()  # noqa: SIM115

    def close(self) -> None:
        with self._lock:
            self._file.close()

    def write(self, pieces: Sequence[int], window: Window, image: int, first: int, read: tuple[Array, Array]) -> None:
        """Fill some of an image's planes, in the pieces with these numbers, from what was `read` of a window."""
        stored, valid = read
        _, bands, flags, dtype = self.pixel_format
        rounds = stored.dtype.kind == "f" and dtype.kind != "f"  # It was resampled.
        with np.errstate(all="ignore"):
            values = (np.rint(stored) if rounds else stored).astype(dtype)
        copy_where(values, np.array([self.pixel_format.missing]), ~valid)
        plane = image * (bands + flags) + first
        for number in pieces:
            piece = self.pieces[number]
            data = np.ascontiguousarray(values[piece.within(window)]).data
            with self._lock:
                self._file.seek(self._starts[number] + plane * piece.size * dtype.itemsize)
                self._file.write(data)

    def finish(self) -> None:
        """Call it between writing and reading. Flags that were never written read as zero, which leaves nothing out."""
        self._file.flush()
        self._file.truncate(self._starts[-1])

    def read(self, window: Window, images: slice | list[int] = slice(None)) -> tuple[Array, Array]:
        all_images, bands, flags, dtype = self.pixel_format
        planes, missing = bands + flags, self.pixel_format.missing
        values = np.full((len(np.arange(all_images)[images]), planes, *window.shape), missing)
        for number in self._overlapping(window):
            piece = self.pieces[number]
            with self._lock:  # Mapped only for this copy, so that it does not stay in memory.
                held = np.memmap(self._file, dtype, "r", self._starts[number], (all_images, planes, *piece.shape))
            common = window.shared_with(piece)
            values[common.within(window)] = held[common.within(piece)][images]
        valid = np.ones((len(values), *window.shape), bool)
        for plane in range(planes):
            valid &= ~np.isnan(values[:, plane]) if dtype.kind == "f" else values[:, plane] != missing
        return values[:, :bands], valid

    def _overlapping(self, window: Window) -> list[int]:
        """One piece that holds it all, or else all that touch it."""
        top, left, bottom, right = self._edges
        holds = (top <= window.top) & (left <= window.left) & (bottom >= window.bottom) & (right >= window.right)
        touches = (top < window.bottom) & (left < window.right) & (bottom > window.top) & (right > window.left)
        return list(np.flatnonzero(holds)[:1] if holds.any() else np.flatnonzero(touches))
