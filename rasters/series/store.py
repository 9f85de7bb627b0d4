"""Windows of all images in one temporary file.

Files hold a date after the other, and a pixel is judged by all its dates at once. So each file is read once, in its own
order, into pieces that hold all dates of a small window.
"""

from __future__ import annotations

import tempfile
import threading
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from ...core.base.jobs import LargeStackPool, check_cancelled, wait_unless_cancelled
from ...core.base.messages import CancelledError
from ...core.base.types import Array
from ...core.base.windows import Window
from ...core.series.datacube import LoadedCube

_ALIGNMENT = 8  # Each piece starts where a number of any type may.


class PixelFormat(NamedTuple):
    """What a pixel holds: for each of the `images`, its `bands`, and then as many planes of `flags`."""

    images: int
    bands: int
    quality_planes: int
    dtype: np.dtype[Any]

    @classmethod
    def from_dtypes(cls, types: Sequence[np.dtype[Any]], bands: int, flags: int) -> PixelFormat:
        """The smallest type that holds the numbers of images of these types."""
        dtype = np.result_type(*set(types), np.uint8)
        return cls(len(types), bands, flags, dtype)

    @property
    def planes(self) -> int:
        return self.images * (self.bands + self.quality_planes)

    @property
    def bytes_per_pixel(self) -> int:
        """Give the room that a pixel takes, with a bit for each plane that says whether it is missing."""
        return self.planes * self.dtype.itemsize + _packed_length(self.planes)


class TemporaryStore(LoadedCube):
    """Any thread may write and read it. Pixels in none of its `pieces` are missing.

    A piece holds the numbers of all planes, and then for each plane a bit mask of its missing pixels. So no number has
    to stand for a missing one.
    """

    def __init__(self, pieces: Sequence[Window], pixel_format: PixelFormat) -> None:
        self.pieces, self.pixel_format = list(pieces), pixel_format
        self._edges = np.reshape(self.pieces, (-1, 4)).T
        sizes = (pixel_format.planes * sum(self._bytes_per_plane(piece)) for piece in pieces)
        self._starts = list(accumulate((-(-size // _ALIGNMENT) * _ALIGNMENT for size in sizes), initial=0))
        self._file, self._lock = tempfile.TemporaryFile(prefix="changemap-"), threading.Lock()  # noqa: SIM115

    def close(self) -> None:
        """Delete the file. The system takes seconds to free gigabytes, so a cancelled run does not wait for that."""
        helper = LargeStackPool(1)
        closed = helper.submit(self._close_file)
        helper.shutdown(wait=False)
        with suppress(CancelledError):
            wait_unless_cancelled(closed)
            closed.result()

    def _close_file(self) -> None:
        with self._lock:
            self._file.close()

    def write(self, pieces: Sequence[int], window: Window, image: int, first: int, read: tuple[Array, Array]) -> None:
        """Fill some of an image's planes, in the pieces with these numbers, from what was `read` of a window."""
        stored, valid = read
        _, bands, flags, dtype = self.pixel_format
        rounds = stored.dtype.kind == "f" and dtype.kind != "f"  # It was resampled.
        with np.errstate(all="ignore"):
            values = (np.rint(stored) if rounds else stored).astype(dtype)
        missing = ~valid
        np.copyto(values, 0, where=missing)
        plane = image * (bands + flags) + first
        for number in pieces:
            check_cancelled()
            piece = self.pieces[number]
            numbers = np.ascontiguousarray(values[piece.slices_in(window)])
            mask = np.packbits(missing[piece.slices_in(window)], axis=-1)
            number_bytes, mask_bytes = self._bytes_per_plane(piece)
            with self._lock:
                self._file.seek(self._starts[number] + plane * number_bytes)
                self._file.write(numbers.data)
                self._file.seek(self._starts[number] + self.pixel_format.planes * number_bytes + plane * mask_bytes)
                self._file.write(mask.tobytes())

    def finish(self) -> None:
        """Call it between writing and reading. A mask that was never written reads as zero, and leaves nothing out."""
        self._file.flush()
        self._file.truncate(self._starts[-1])

    def read(self, window: Window, images: slice | list[int] = slice(None)) -> tuple[Array, Array]:
        check_cancelled()
        all_images, bands, flags, dtype = self.pixel_format
        count = len(np.arange(all_images)[images])
        values = np.zeros((count, bands, *window.shape), dtype)
        valid = np.zeros((count, *window.shape), bool)
        for number in self._overlapping(window):
            piece = self.pieces[number]
            with self._lock:  # Mapped only for this copy, so that it does not stay in memory.
                size = self.pixel_format.planes * sum(self._bytes_per_plane(piece))
                held = np.memmap(self._file, np.uint8, "r", self._starts[number], (size,))
            masks_start = self.pixel_format.planes * self._bytes_per_plane(piece)[0]
            shape = all_images, bands + flags, piece.shape[0], -1
            numbers = held[:masks_start].view(dtype).reshape(shape)
            masks = held[masks_start:].reshape(shape)
            common = window.intersection(piece)
            _, rows, columns = common.slices_in(piece)
            values[common.slices_in(window)] = numbers[images, :bands, rows, columns]
            missing = np.unpackbits(np.bitwise_or.reduce(masks[images, :, rows], axis=1), axis=-1)
            valid[common.slices_in(window)] = missing[..., columns] == 0
        return values, valid

    def _bytes_per_plane(self, piece: Window) -> tuple[int, int]:
        """Give the size of one plane's numbers, and that of its mask."""
        rows, columns = map(int, piece.shape)
        return rows * columns * self.pixel_format.dtype.itemsize, rows * _packed_length(columns)

    def _overlapping(self, window: Window) -> list[int]:
        """One piece that holds it all, or else all that touch it."""
        top, left, bottom, right = self._edges
        holds = (top <= window.top) & (left <= window.left) & (bottom >= window.bottom) & (right >= window.right)
        touches = (top < window.bottom) & (left < window.right) & (bottom > window.top) & (right > window.left)
        return list(np.flatnonzero(holds)[:1] if holds.any() else np.flatnonzero(touches))


def _packed_length(bits: int) -> int:
    return -(-bits // 8)
