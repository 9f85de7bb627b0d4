"""Defines the data cube through which a time series is read, and draws a spatial sample of small cells from it.

Fitting and prediction need all dates of a pixel at once. Files hold one date each, so a part of the cube is loaded
first, and is then read window by window. Arrays are loaded from the start.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, Callable, Protocol

import numpy as np

from ..base.runner import Runner
from ..base.types import Array, Shape
from ..base.windows import Window

CELL_SIDE = 8  # Pixels
_CANDIDATE_CELLS = 1024  # In the first lattice that is tried
_MIN_CELLS = 100  # In the sample
_SAMPLE_BAND_CELLS = 512  # Cells times bands. With few bands a date's anomaly is less distinct, and needs more pixels.
_PREVIEW_IMAGES = 8

# Returns a window's stored values as (images, bands, rows, columns), and its valid mask as (images, rows, columns).
SeriesReader = Callable[[Window], tuple[Array, Array]]


class DataCube(Protocol):
    """The images of a series on one grid, in order of date."""

    @property
    def is_loaded(self) -> bool:
        """Whether any window can be read at once, so that loading takes no time."""

    def load_cells(
        self, cells: Sequence[Window], runner: Runner, images: Sequence[int] = ()
    ) -> AbstractContextManager[SeriesReader]:
        """Load small scattered windows, and give a reader of the `images` with these indices, or else of all."""

    def load_chunk(
        self, chunk: Window, region: Window, side: int, runner: Runner
    ) -> AbstractContextManager[SeriesReader]:
        """Load one large window, to be read in tiles of `side` pixels that count from the corner of `region`."""


class LoadedCube(ABC):
    """A `DataCube` that is loaded whole, and so hands out its own `read` for any part."""

    is_loaded = True

    @abstractmethod
    def read(self, window: Window, images: slice | list[int] = slice(None)) -> tuple[Array, Array]:
        """Return the stored values as (images, bands, rows, columns), and the (images, rows, columns) valid mask."""

    def load_cells(
        self, cells: Sequence[Window], runner: Runner, images: Sequence[int] = ()
    ) -> AbstractContextManager[SeriesReader]:
        return nullcontext(partial(self.read, images=list(images) or slice(None)))

    def load_chunk(
        self, chunk: Window, region: Window, side: int, runner: Runner
    ) -> AbstractContextManager[SeriesReader]:
        return nullcontext(self.read)


@dataclass(frozen=True)
class ArrayCube(LoadedCube):
    """A cube of the `images` and `bands` with these indices in a masked array of (images, bands, rows, columns)."""

    stack: Array
    images: list[int]
    bands: list[int]

    def read(self, window: Window, images: slice | list[int] = slice(None)) -> tuple[Array, Array]:
        indices = np.ix_(np.array(self.images)[images], np.array(self.bands))
        part = self.stack[window.slices][indices]
        stored = np.ma.getdata(part)
        return stored, (np.isfinite(stored) & ~np.ma.getmaskarray(part)).all(axis=1)


def list_candidate_cells(shape: Shape, is_wanted: Callable[[Window], bool] = lambda _: True) -> list[Window]:
    """Return the wanted cells of a regular lattice over a grid, which is refined until they are enough for a sample.

    The lattice covers a small grid completely.
    """
    rows, columns = (math.ceil(side / CELL_SIDE) for side in shape)
    first_cell = Window(0, 0, CELL_SIDE, CELL_SIDE)
    count = _CANDIDATE_CELLS
    while True:
        lattice_rows = int(np.clip(np.sqrt(count * rows / columns), 1, min(rows, count)))
        positions = product(_choose_evenly(rows, lattice_rows), _choose_evenly(columns, count // lattice_rows))
        cells = (first_cell.shifted(row * CELL_SIDE, column * CELL_SIDE).clipped(shape) for row, column in positions)
        wanted = list(filter(is_wanted, cells))
        if len(wanted) >= _MIN_CELLS or count >= rows * columns:
            return wanted
        count *= 4


def choose_preview_images(image_count: int) -> list[int]:
    """Return the indices of a few evenly spaced images, which are enough to show where the cube has data."""
    return _choose_evenly(image_count, _PREVIEW_IMAGES)


def sample_cells_with_data(cells: Sequence[Window], read_preview: SeriesReader, bands: int) -> list[Window]:
    """Draw a seeded random sample of the cells that have data. A clipped or slanted scene may leave most empty."""

    def has_data(cell: Window) -> bool:
        stored, valid = read_preview(cell)
        # Untagged NoData is constant.
        return any(len(np.unique(image[0][mask])) > 1 for image, mask in zip(stored, valid))

    with_data = list(filter(has_data, cells)) or list(cells)
    count = max(_MIN_CELLS, _SAMPLE_BAND_CELLS // bands)
    drawn = np.random.default_rng(0).permutation(len(with_data))[:count]  # Even steps would follow the rows.
    return [with_data[index] for index in sorted(drawn)]


def read_cells_with_halo(
    read: SeriesReader, cells: Sequence[Window], halo: int, shape: Shape
) -> tuple[Array, Array, Any]:
    """Mosaic cells from left to right, each within its real surroundings, so that they can be filtered all at once.

    Return the stored values, the valid mask, and the index of the cells' own pixels in the last two axes. It gives
    them cell by cell, so that their order does not depend on how many cells are read together.
    """
    side = CELL_SIDE + 2 * halo
    parts = []
    for cell in cells:
        square = Window(cell.top, cell.left, cell.top + CELL_SIDE, cell.left + CELL_SIDE).padded(halo)
        inside = square.clipped(shape)
        padding = [
            (inside.top - square.top, square.bottom - inside.bottom),
            (inside.left - square.left, square.right - inside.right),
        ]
        parts.append([np.pad(array, [(0, 0)] * (array.ndim - 2) + padding) for array in read(inside)])
    stored, valid = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts))
    own = np.arange(halo, halo + CELL_SIDE)
    return stored, valid, (..., own[:, None], side * np.arange(len(cells))[:, None, None] + own)


def _choose_evenly(length: int, max_count: int) -> list[int]:
    """Return at most `max_count` evenly spaced indices below `length`."""
    count = min(max_count, length)
    return [int((step + 0.5) * length / count) for step in range(count)]
