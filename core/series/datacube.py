"""The small square cells that make the sample of a series, by which the whole scene is judged.

The interface through which a time series is read, whether it lies in memory or in files.

Fitting and prediction need all dates of a pixel at once. Files hold one date each, so a part of the series is loaded
first, and is then read window by window. Arrays are loaded from the start.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Callable, Protocol

import numpy as np

from ..base.runner import Runner
from ..base.types import Array, Shape
from ..base.windows import Window

CELL_SIDE = 8  # Pixels
_CANDIDATE_CELLS, _MAX_CELLS = 1024, 100
_PREVIEW_IMAGES = 8

# A window's stored numbers as (images, bands, rows, columns), and which are valid as (images, rows, columns)
SeriesReader = Callable[[Window], tuple[Array, Array]]


def list_candidate_cells(shape: Shape, is_wanted: Callable[[Window], bool] = lambda _: True) -> list[Window]:
    """An even lattice of cells, which covers a small grid whole. It is made finer until enough of them are wanted."""
    (rows, columns), count = (-(-side // CELL_SIDE) for side in shape), _CANDIDATE_CELLS
    while True:
        down = int(np.clip(np.sqrt(count * rows / columns), 1, min(rows, count)))
        corners = product(_choose_evenly(range(rows), down), _choose_evenly(range(columns), count // down))
        cells = (
            Window(0, 0, CELL_SIDE, CELL_SIDE).shifted(top * CELL_SIDE, left * CELL_SIDE).clipped(shape)
            for top, left in corners
        )
        wanted = list(filter(is_wanted, cells))
        if len(wanted) >= _MAX_CELLS or count >= rows * columns:
            return wanted
        count *= 4


def choose_preview_images(images: int) -> list[int]:
    """The few images that show where a series has ground."""
    return _choose_evenly(range(images), _PREVIEW_IMAGES)


def sample_cells_with_data(cells: Sequence[Window], read_scouts: SeriesReader) -> list[Window]:
    """Those that make the sample. A clipped or slanted scene may leave most of its grid empty."""

    def has_ground(cell: Window) -> bool:
        stored, valid = read_scouts(cell)
        return any(len(np.unique(image[0][present])) > 1 for image, present in zip(stored, valid))  # Fill is flat.

    found = list(filter(has_ground, cells)) or list(cells)
    drawn = np.random.default_rng(0).permutation(len(found))[:_MAX_CELLS]  # Even steps would follow the rows.
    return [found[place] for place in sorted(drawn)]


def mosaic_cells(parts: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The values and validity of cells as one row of pixels, `CELL` high. Cells at an edge are padded."""

    def padded(part: Array) -> Array:
        missing = [(0, CELL_SIDE - side) for side in part.shape[-2:]]
        return np.pad(part, [(0, 0)] * (part.ndim - 2) + missing)

    values, valid = (np.concatenate(list(map(padded, planes)), axis=-1) for planes in zip(*parts))
    return values, valid


def _choose_evenly(items: Sequence[int], most: int) -> list[int]:
    """At most so many, at even steps."""
    count = min(most, len(items))
    return [items[int((step + 0.5) * len(items) / count)] for step in range(count)]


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
        self, slab: Window, region: Window, side: int, runner: Runner
    ) -> AbstractContextManager[SeriesReader]:
        """Load one large window, to be read in tiles of `side` pixels that count from the corner of `region`."""


class LoadedCube(ABC):
    """A `DataCube` that is loaded whole, and so hands out its own `read` for any part."""

    is_loaded = True

    @abstractmethod
    def read(self, window: Window, images: slice | list[int] = slice(None)) -> tuple[Array, Array]:
        """Return the stored numbers as (images, bands, rows, columns), and the (images, rows, columns) valid mask."""

    def load_cells(
        self, cells: Sequence[Window], runner: Runner, images: Sequence[int] = ()
    ) -> AbstractContextManager[SeriesReader]:
        return nullcontext(partial(self.read, images=list(images) or slice(None)))

    def load_chunk(
        self, slab: Window, region: Window, side: int, runner: Runner
    ) -> AbstractContextManager[SeriesReader]:
        return nullcontext(self.read)


@dataclass(frozen=True)
class ArrayCube(LoadedCube):
    """The `images` and `bands` with these indices in a masked array of (images, bands, rows, columns)."""

    stack: Array
    images: list[int]
    bands: list[int]

    def read(self, window: Window, images: slice | list[int] = slice(None)) -> tuple[Array, Array]:
        indices = np.ix_(np.array(self.images)[images], np.array(self.bands))
        part = self.stack[window.slices][indices]
        stored = np.ma.getdata(part)
        return stored, (np.isfinite(stored) & ~np.ma.getmaskarray(part)).all(axis=1)
