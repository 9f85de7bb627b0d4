"""The small square cells that make the sample of a series, by which the whole scene is judged."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Callable

import numpy as np

from ..base.scene import Array, Shape, Window

CELL = 8  # Pixels
_CANDIDATES, _MOST_CELLS = 1024, 100
_SCOUTS = 8

# A window's stored numbers as (images, bands, rows, columns), and which are valid as (images, rows, columns)
SeriesReader = Callable[[Window], tuple[Array, Array]]


def candidate_cells(shape: Shape, is_wanted: Callable[[Window], bool] = lambda _: True) -> list[Window]:
    """An even lattice of cells, which covers a small grid whole. It is made finer until enough of them are wanted."""
    (rows, columns), count = (-(-side // CELL) for side in shape), _CANDIDATES
    while True:
        down = int(np.clip(np.sqrt(count * rows / columns), 1, min(rows, count)))
        corners = product(_evenly_chosen(range(rows), down), _evenly_chosen(range(columns), count // down))
        cells = (Window(0, 0, CELL, CELL).moved(top * CELL, left * CELL).clipped(shape) for top, left in corners)
        wanted = list(filter(is_wanted, cells))
        if len(wanted) >= _MOST_CELLS or count >= rows * columns:
            return wanted
        count *= 4


def scouts(images: int) -> list[int]:
    """The few images that show where a series has ground."""
    return _evenly_chosen(range(images), _SCOUTS)


def cells_with_ground(cells: Sequence[Window], read_scouts: SeriesReader) -> list[Window]:
    """Those that make the sample. A clipped or slanted scene may leave most of its grid empty."""

    def has_ground(cell: Window) -> bool:
        stored, valid = read_scouts(cell)
        return any(len(np.unique(image[0][present])) > 1 for image, present in zip(stored, valid))  # Fill is flat.

    found = list(filter(has_ground, cells)) or list(cells)
    drawn = np.random.default_rng(0).permutation(len(found))[:_MOST_CELLS]  # Even steps would follow the rows.
    return [found[place] for place in sorted(drawn)]


def side_by_side(parts: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The values and validity of cells as one row of pixels, `CELL` high. Cells at an edge are padded."""

    def padded(part: Array) -> Array:
        missing = [(0, CELL - side) for side in part.shape[-2:]]
        return np.pad(part, [(0, 0)] * (part.ndim - 2) + missing)

    values, valid = (np.concatenate(list(map(padded, planes)), axis=-1) for planes in zip(*parts))
    return values, valid


def _evenly_chosen(items: Sequence[int], most: int) -> list[int]:
    """At most so many, at even steps."""
    count = min(most, len(items))
    return [items[int((step + 0.5) * len(items) / count)] for step in range(count)]
