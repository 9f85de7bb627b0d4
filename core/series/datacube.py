"""The interface through which a time series is read, whether it lies in memory or in files.

Fitting and prediction need all dates of a pixel at once. Files hold one date each, so a part of the series is loaded
first, and is then read window by window. Arrays are loaded from the start.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from ..base.runner import Runner
from ..base.scene import Array, Window
from .cells import SeriesReader


class DataCube(Protocol):
    """The images of a series on one grid, in order of date."""

    @property
    def is_loaded(self) -> bool:
        """Whether any window can be read at once, so that loading takes no time."""

    def load_cells(
        self, cells: Sequence[Window], runner: Runner, images: Sequence[int] = ()
    ) -> AbstractContextManager[SeriesReader]:
        """Load small scattered windows, and give a reader of the `images` with these indices, or else of all."""

    def load_slab(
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

    def load_slab(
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
