"""A first look at one image, from which its fill and the kind of its values are recognised."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..base.types import Array, Shape
from ..base.windows import Window, WindowReader, tile_windows

_MAX_WHOLE_IMAGE_VALUES = 2**22  # Pixels times bands
_WINDOW_SIZE, _SMALL_SIDE = 128, 48
_MOST_SEARCHES = 4
_ENOUGH_GROUND, _MOST_FOUND = 0.25, 9  # In windows

Parts = dict[Window, tuple[Array, Array]]  # What was read of some windows


class PixelSample(NamedTuple):
    """A small image, or windows of a large one side by side. `border` marks the pixels on the image's own edge."""

    values: Array
    valid: Array
    border: Array

    @classmethod
    def from_reader(
        cls, read: WindowReader, shape: Shape, bands: int, windows_per_side: int = 6, search: Window | None = None
    ) -> PixelSample:
        """A large image gives `across` windows each way. If they hold no ground, some is sought within `search`."""
        if shape[0] * shape[1] * bands <= _MAX_WHOLE_IMAGE_VALUES:
            return cls._side_by_side({Window.whole(shape): read(Window.whole(shape))}, shape)
        rows, columns = (min(_WINDOW_SIZE if bands <= 16 else _SMALL_SIDE, length) for length in shape)
        tops, lefts = (
            np.linspace(0, room, windows_per_side).astype(int) for room in (shape[0] - rows, shape[1] - columns)
        )
        windows = [Window(0, 0, rows, columns).shifted(int(top), int(left)) for top in tops for left in lefts]
        parts = {window: read(window) for window in windows}
        if search and sum(_ground(*part).mean() for part in parts.values()) < _ENOUGH_GROUND:
            found = islice(_windows_with_ground(read, shape, (rows, columns), search), _MOST_FOUND)
            parts.update({window: read(window) for window in found})
            windows = list(parts)
        flat = {window for window, part in parts.items() if _flat_share(*part) == 1}
        parts.update(_outlines_of_flat_areas(read, windows, flat))
        return cls._side_by_side(parts, shape)

    @classmethod
    def _side_by_side(cls, parts: Parts, shape: Shape) -> PixelSample:
        """A column of missing pixels parts each window from the next."""
        pieces = []
        for window, (values, valid) in parts.items():
            rows, columns = np.ogrid[window.slices[1:]]
            border = (rows == 0) | (rows == shape[0] - 1) | (columns == 0) | (columns == shape[1] - 1)
            gutter = [(0, 0), (0, int(len(parts) > 1))]
            pieces.append((np.pad(values, [(0, 0), *gutter]), np.pad(valid, gutter), np.pad(border, gutter)))
        return cls(*(np.concatenate(planes, axis=-1) for planes in zip(*pieces)))

    def valid_pixels(self, max_count: int = 50_000) -> Array:
        """Some of the valid pixels, as (bands, n)."""
        places = np.flatnonzero(self.valid)
        return self.values.reshape(len(self.values), -1)[:, places[:: len(places) // max_count | 1]]


def _flat_share(values: Array, valid: Array) -> float:
    """How many of a window's pixels equal the one before them."""
    return float(np.mean((values[0, :, 1:] == values[0, :, :-1]) & valid[:, 1:])) if valid.shape[1] > 1 else 0.0


def _ground(values: Array, valid: Array) -> Array:
    """The valid pixels that differ from the one before them, as no fill does."""
    return valid & (values[0] != np.roll(values[0], 1, axis=1))


def _windows_with_ground(read: WindowReader, shape: Shape, size: Shape, search: Window) -> Iterator[Window]:
    """Only a corner of a swath may reach into a tile, so all of it is read until some ground turns up."""
    for part in tile_windows(search.shape, 8 * max(size)):
        block = part.shifted(search.top, search.left)
        ground = _ground(*read(block))
        for cell in tile_windows(block.shape, *size):
            if ground[cell.slices[1:]].mean() > 0.01:
                top = min(block.top + cell.top, shape[0] - size[0])
                left = min(block.left + cell.left, shape[1] - size[1])
                yield Window(0, 0, *size).shifted(top, left)


def _outlines_of_flat_areas(read: WindowReader, windows: list[Window], flat: set[Window]) -> Parts:
    """Whether a flat area is fill shows at its outline, which the windows may all have missed."""
    neighbours = [(one, other) for one, other in zip(windows, windows[1:]) if (one in flat) != (other in flat)]
    outlines: Parts = {}
    for one, other in neighbours[:: -(-len(neighbours) // _MOST_SEARCHES) or 1]:
        outlines.update(_outline_between(read, one, other) if one in flat else _outline_between(read, other, one))
    return outlines


def _outline_between(read: WindowReader, flat: Window, varied: Window) -> Parts:
    """Halve the way between two windows until one holds some of each."""
    while True:
        middle = flat.shifted((varied.top - flat.top) // 2, (varied.left - flat.left) // 2)
        part = read(middle)
        share = _flat_share(*part)
        if 0.3 < share < 0.9 or middle in (flat, varied):
            return {middle: part}
        flat, varied = (middle, varied) if share >= 0.9 else (flat, middle)
