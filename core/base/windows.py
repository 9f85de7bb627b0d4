"""A pair of images on one grid, and the rectangles in which it is read."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Callable, NamedTuple, Protocol

import numpy as np

from .jobs import check_cancelled
from .types import Array, Shape

_VALUES_IN_CACHE = 2**19  # Work on more at a time waits for the main memory, and on fewer for Python's lock.


class Window(NamedTuple):
    """A rectangle of pixels; `bottom` and `right` are exclusive."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def whole(cls, shape: Shape) -> Window:
        return cls(0, 0, shape[0], shape[1])

    @property
    def shape(self) -> Shape:
        return max(self.bottom - self.top, 0), max(self.right - self.left, 0)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def slices(self) -> Any:
        """The index of this window in the last two axes of an array."""
        return ..., slice(self.top, self.bottom), slice(self.left, self.right)

    def shifted(self, rows: int, columns: int) -> Window:
        return Window(self.top + rows, self.left + columns, self.bottom + rows, self.right + columns)

    def padded(self, margin: int) -> Window:
        return Window(self.top - margin, self.left - margin, self.bottom + margin, self.right + margin)

    def clipped(self, shape: Shape) -> Window:
        return Window(max(self.top, 0), max(self.left, 0), min(self.bottom, shape[0]), min(self.right, shape[1]))

    def union(self, other: Window) -> Window:
        """The smallest window that holds both."""
        return Window(*map(min, self[:2], other[:2]), *map(max, self[2:], other[2:]))

    def intersection(self, other: Window) -> Window:
        return Window(*map(max, self[:2], other[:2]), *map(min, self[2:], other[2:]))

    def slices_in(self, outer: Window) -> Any:
        """The index of this window in an array that holds `outer`."""
        return self.shifted(-outer.top, -outer.left).slices


WindowReader = Callable[[Window], tuple[Array, Array]]  # Gives one image's (bands, rows, columns), and its valid pixels


def tile_windows(shape: Shape, height: int, width: int | None = None) -> list[Window]:
    """Windows that cover `shape` row by row."""
    width = width or height
    windows = []
    for top in range(0, shape[0], height):
        check_cancelled()
        bottom = min(top + height, shape[0])
        windows += [Window(top, left, bottom, min(left + width, shape[1])) for left in range(0, shape[1], width)]
    return windows


def row_strips(*images: Array) -> list[slice]:
    """The rows of (..., rows, columns) images, in runs that fit the processor's cache."""
    rows, values = images[0].shape[-2], sum(image.size for image in images)
    height = max(_VALUES_IN_CACHE * rows // max(values, 1), 1)
    return [slice(top, top + height) for top in range(0, max(rows, 1), height)]


@dataclass(frozen=True)
class Tile:
    """Both dates as (bands, rows, columns), and the (rows, columns) mask of pixels that both hold.

    As read, values have any type and are arbitrary where invalid. Methods get float32, zero where invalid.
    """

    before: Array
    after: Array
    valid: Array

    def difference(self) -> Array:
        """The change vectors."""
        return self.after - self.before

    @property
    def dates(self) -> tuple[Array, Array]:
        return self.before, self.after

    def magnitude(self) -> Array:
        """The length of the change vectors."""
        total = np.empty(self.valid.shape, np.float32)
        for rows in row_strips(self.before):
            steps = self.after[:, rows] - self.before[:, rows]
            np.einsum("b...,b...->...", steps, steps, out=total[rows], casting="same_kind")
        return np.sqrt(total, out=total)


class Region(Protocol):
    """The part of a scene to map. The rest is still learned from."""

    @property
    def window(self) -> Window: ...

    def read(self, window: Window) -> Array:
        """The wanted pixels in a window that counts from the region's own corner."""

    def read_shadow(self, window: Window) -> Array:
        """The pixels that are flagged as shadow. A method may judge them, but they are left out of the map."""


@dataclass(frozen=True)
class RectangularRegion:
    """A region that is all of its window."""

    window: Window

    def read(self, window: Window) -> Array:
        return np.ones(window.shape, bool)

    def read_shadow(self, window: Window) -> Array:
        return np.zeros(window.shape, bool)


class Thumbnail:
    """Every `stride`-th pixel of a scene-sized array, put together from its windows."""

    def __init__(self, shape: Shape, stride: int) -> None:
        self.stride = stride
        self._shape = (-(-shape[0] // stride), -(-shape[1] // stride))
        self.pixels: Array = np.empty(0)

    @staticmethod
    def subsample(window: Window, values: Array, stride: int) -> Array:
        return values[..., -window.top % stride :: stride, -window.left % stride :: stride].copy()

    def paste(self, window: Window, picked: Array) -> None:
        if not self.pixels.size:
            self.pixels = np.zeros(picked.shape[:-2] + self._shape, picked.dtype)
        self.pixels[Window(*(-(-edge // self.stride) for edge in window)).slices] = picked

    def add(self, window: Window, values: Array) -> None:
        self.paste(window, self.subsample(window, values, self.stride))


def thumbnail_stride(shape: Shape, pixels: int) -> int:
    """The smallest stride that leaves about `pixels` pixels."""
    return max(int(np.ceil(np.sqrt(shape[0] * shape[1] / pixels))), 1)
