"""Windows of pixels, the tiles that are read from them, regions to map, and thumbnails assembled from tiles."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Callable, NamedTuple, Protocol

import numpy as np

from .jobs import check_cancelled
from .types import Array, Shape

# The number of array elements to process at a time. More overflow the CPU cache, and fewer contend for the GIL.
_VALUES_PER_STRIP = 2**19


class Window(NamedTuple):
    """A rectangle of pixels; `bottom` and `right` are exclusive."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def whole(cls, shape: Shape) -> Window:
        """Return the window that covers an image of this shape."""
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

    def slices_in(self, outer: Window) -> Any:
        """Return the index of this window in an array that holds the pixels of `outer`."""
        return self.shifted(-outer.top, -outer.left).slices

    def shifted(self, rows: int, columns: int) -> Window:
        """Return this window moved down and to the right."""
        return Window(self.top + rows, self.left + columns, self.bottom + rows, self.right + columns)

    def padded(self, margin: int) -> Window:
        """Return this window with `margin` more pixels on every side."""
        return Window(self.top - margin, self.left - margin, self.bottom + margin, self.right + margin)

    def clipped(self, shape: Shape) -> Window:
        """Return the part of this window that lies within an image of this shape."""
        return Window(max(self.top, 0), max(self.left, 0), min(self.bottom, shape[0]), min(self.right, shape[1]))

    def union(self, other: Window) -> Window:
        """Return the smallest window that contains both."""
        return Window(*map(min, self[:2], other[:2]), *map(max, self[2:], other[2:]))

    def intersection(self, other: Window) -> Window:
        """Return the overlap of both, whose `size` is 0 if there is none."""
        return Window(*map(max, self[:2], other[:2]), *map(min, self[2:], other[2:]))


# Reads a window of one image, and returns its (bands, rows, columns) values and (rows, columns) validity mask.
WindowReader = Callable[[Window], tuple[Array, Array]]


@dataclass(frozen=True)
class Tile:
    """A window of both dates as (bands, rows, columns), with the (rows, columns) mask of the pixels valid in both.

    A raw tile, as read, may have any data type and holds arbitrary values where invalid. The preprocessed tiles that
    methods get are float32, and zero where invalid.

    For composites and mosaics, `date_groups` may be a (rows, columns) integer plane in which the pixels of one value
    were taken on the same pair of dates. The values are the same in every tile of a scene, and need not be consecutive.
    They are arbitrary where invalid.
    """

    before: Array
    after: Array
    valid: Array
    date_groups: Array | None = None

    @property
    def dates(self) -> tuple[Array, Array]:
        return self.before, self.after

    def cropped(self, slices: Any) -> Tile:
        """Return views of the part of this tile that a window's `slices` or `slices_in` select."""
        date_groups = None if self.date_groups is None else self.date_groups[slices]
        return Tile(self.before[slices], self.after[slices], self.valid[slices], date_groups)

    def difference(self) -> Array:
        """Return the change vectors, after minus before, as (bands, rows, columns)."""
        return self.after - self.before

    def magnitude(self) -> Array:
        """Return the change magnitude, the Euclidean length of the change vectors, as float32 (rows, columns)."""
        squares = np.empty(self.valid.shape, np.float32)
        for rows in row_strips(self.before):
            difference = self.after[:, rows] - self.before[:, rows]
            np.einsum("b...,b...->...", difference, difference, out=squares[rows], casting="same_kind")
        return np.sqrt(squares, out=squares)


class Region(Protocol):
    """The part of a scene to map. The rest of the scene is still used for fitting.

    `window` is the region's bounding box in the scene. The windows that it reads are relative to that box.
    """

    @property
    def window(self) -> Window: ...

    def read(self, window: Window) -> Array:
        """Return the mask of the pixels to map."""

    def read_shadow(self, window: Window) -> Array:
        """Return the mask of the pixels flagged as shadow. A method may see them, but they are left out of the map."""


@dataclass(frozen=True)
class RectangularRegion:
    """A `Region` that fills its window and has no shadow."""

    window: Window

    def read(self, window: Window) -> Array:
        return np.ones(window.shape, bool)

    def read_shadow(self, window: Window) -> Array:
        return np.zeros(window.shape, bool)


class Thumbnail:
    """Every `stride`-th row and column of a scene-sized array, assembled window by window in `pixels`."""

    def __init__(self, shape: Shape, stride: int) -> None:
        self.stride = stride
        self.pixels: Array = np.empty(0)
        self._shape = (math.ceil(shape[0] / stride), math.ceil(shape[1] / stride))

    @staticmethod
    def subsample(window: Window, values: Array, stride: int) -> Array:
        """Copy those of a window's (..., rows, columns) values that belong in a thumbnail of the scene."""
        return values[..., -window.top % stride :: stride, -window.left % stride :: stride].copy()

    def paste(self, window: Window, subsampled: Array) -> None:
        """Insert the values of a scene's window that are already subsampled. The first call sets the data type."""
        if not self.pixels.size:
            self.pixels = np.zeros(subsampled.shape[:-2] + self._shape, subsampled.dtype)
        target = Window(*(math.ceil(edge / self.stride) for edge in window))
        self.pixels[target.slices] = subsampled

    def add(self, window: Window, values: Array) -> None:
        """Subsample and insert the full-resolution values of a window."""
        self.paste(window, self.subsample(window, values, self.stride))


def thumbnail_stride(shape: Shape, pixels: int) -> int:
    """Return the smallest stride that reduces an image to about `pixels` pixels or fewer."""
    return max(int(np.ceil(np.sqrt(shape[0] * shape[1] / pixels))), 1)


def tile_windows(shape: Shape, height: int, width: int | None = None) -> list[Window]:
    """Return windows that cover `shape` in row order. They are square by default, and smaller at the edges."""
    width = width or height
    windows = []
    for top in range(0, shape[0], height):
        check_cancelled()
        bottom = min(top + height, shape[0])
        windows += [Window(top, left, bottom, min(left + width, shape[1])) for left in range(0, shape[1], width)]
    return windows


def blocks_touching(window: Window, block_shape: Shape, outer: Window) -> list[Window]:
    """Return those that a window touches of the blocks into which `outer` is cut from its top left corner."""
    rows, columns = block_shape
    tops = range(window.top - (window.top - outer.top) % rows, window.bottom, rows)
    lefts = range(window.left - (window.left - outer.left) % columns, window.right, columns)
    return [Window(top, left, top + rows, left + columns).intersection(outer) for top in tops for left in lefts]


def row_strips(*images: Array) -> list[slice]:
    """Split the rows of (..., rows, columns) images into strips that together fit the CPU cache."""
    rows = images[0].shape[-2]
    values = sum(image.size for image in images)
    height = max(_VALUES_PER_STRIP * rows // max(values, 1), 1)
    return [slice(top, top + height) for top in range(0, max(rows, 1), height)]


def round_up(length: int, multiple: int) -> int:
    """Round a length up to a multiple of another."""
    return math.ceil(length / multiple) * multiple
