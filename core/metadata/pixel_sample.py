"""Sample the pixels of one image, so that its fill, quantity and scaling can be inferred without reading all of it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..base.types import Array, Shape
from ..base.windows import Window, WindowReader, tile_windows

_MAX_WHOLE_IMAGE_VALUES = 2**22  # Pixels times bands. An image up to this size is its own sample.
_WINDOW_SIZE = 128  # Pixels
_HYPERSPECTRAL_WINDOW_SIZE = 48  # For an image with more bands than the next constant
_MAX_MULTISPECTRAL_BANDS = 16
_MIN_DATA_WINDOWS = 0.25  # If the windows hold less data than this fraction of one, the image is searched for more.
_MAX_SEARCH_WINDOWS = 9  # The number of windows that this search may add
_MAX_EDGE_WINDOWS = 4  # The number that may be added on the edges of constant areas

WindowData = dict[Window, tuple[Array, Array]]  # The values and the valid mask of each window that was read


class PixelSample(NamedTuple):
    """The whole of a small image, or a mosaic of windows from a large one."""

    values: Array  # (bands, rows, columns)
    valid: Array  # (rows, columns)
    border: Array  # (rows, columns), true on the outermost pixels of the image itself

    @classmethod
    def from_reader(
        cls, read: WindowReader, shape: Shape, bands: int, windows_per_side: int = 6, search: Window | None = None
    ) -> PixelSample:
        """Read a small image whole, or a regular grid of windows from a large one.

        If those hold hardly any data, windows with data are sought within `search`. Further windows are put on the
        edges of constant areas, where it shows whether they are fill.
        """
        if shape[0] * shape[1] * bands <= _MAX_WHOLE_IMAGE_VALUES:
            whole = Window.whole(shape)
            return cls._from_windows({whole: read(whole)}, shape)
        size = _WINDOW_SIZE if bands <= _MAX_MULTISPECTRAL_BANDS else _HYPERSPECTRAL_WINDOW_SIZE
        rows = min(size, shape[0])
        columns = min(size, shape[1])
        tops = np.linspace(0, shape[0] - rows, windows_per_side).astype(int)
        lefts = np.linspace(0, shape[1] - columns, windows_per_side).astype(int)
        windows = [Window(0, 0, rows, columns).shifted(int(top), int(left)) for top in tops for left in lefts]
        data = {window: read(window) for window in windows}
        if search and sum(_data_mask(values, valid).mean() for values, valid in data.values()) < _MIN_DATA_WINDOWS:
            found = islice(_find_data_windows(read, shape, (rows, columns), search), _MAX_SEARCH_WINDOWS)
            data.update({window: read(window) for window in found})
            windows = list(data)
        constant = {window for window, (values, valid) in data.items() if _constant_fraction(values, valid) == 1}
        data.update(_read_edge_windows(read, windows, constant))
        return cls._from_windows(data, shape)

    @classmethod
    def _from_windows(cls, data: WindowData, shape: Shape) -> PixelSample:
        """Concatenate windows from left to right, with a column of invalid pixels after each if there are several."""
        gap = 1 if len(data) > 1 else 0
        padding = [(0, 0), (0, gap)]
        pieces = []
        for window, (values, valid) in data.items():
            rows, columns = np.ogrid[window.slices[1:]]
            border = (rows == 0) | (rows == shape[0] - 1) | (columns == 0) | (columns == shape[1] - 1)
            pieces.append((np.pad(values, [(0, 0), *padding]), np.pad(valid, padding), np.pad(border, padding)))
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*pieces)))

    def valid_pixels(self, max_count: int = 50_000) -> Array:
        """Return a regular subsample of the valid pixels as (bands, n), with n below twice `max_count`."""
        indices = np.flatnonzero(self.valid)
        stride = len(indices) // max_count | 1  # Odd, and so never zero
        return self.values.reshape(len(self.values), -1)[:, indices[::stride]]


def _constant_fraction(values: Array, valid: Array) -> float:
    """Return the fraction of a window's pixels that are valid and equal their left neighbour in the first band."""
    if valid.shape[1] <= 1:
        return 0.0
    return float(np.mean((values[0, :, 1:] == values[0, :, :-1]) & valid[:, 1:]))


def _data_mask(values: Array, valid: Array) -> Array:
    """Return the mask of the valid pixels that differ from their left neighbour, which fill does not."""
    return valid & (values[0] != np.roll(values[0], 1, axis=1))


def _find_data_windows(read: WindowReader, shape: Shape, size: Shape, search: Window) -> Iterator[Window]:
    """Scan `search` block by block, and yield the windows of this size that hold some data.

    Only a corner of a swath may lie within a tile, so nothing short of a full scan is certain to find it.
    """
    for relative_block in tile_windows(search.shape, 8 * max(size)):
        block = relative_block.shifted(search.top, search.left)
        has_data = _data_mask(*read(block))
        for cell in tile_windows(block.shape, *size):
            if has_data[cell.slices[1:]].mean() > 0.01:
                top = min(block.top + cell.top, shape[0] - size[0])
                left = min(block.left + cell.left, shape[1] - size[1])
                yield Window(0, 0, *size).shifted(top, left)


def _read_edge_windows(read: WindowReader, windows: list[Window], constant: set[Window]) -> WindowData:
    """Read a few windows on the edges of constant areas, each between a constant window and a varying neighbour."""
    pairs = [(one, other) for one, other in zip(windows, windows[1:]) if (one in constant) != (other in constant)]
    stride = math.ceil(len(pairs) / _MAX_EDGE_WINDOWS) or 1
    data: WindowData = {}
    for one, other in pairs[::stride]:
        inside, outside = (one, other) if one in constant else (other, one)
        data.update(_bisect_to_edge(read, inside, outside))
    return data


def _bisect_to_edge(read: WindowReader, inside: Window, outside: Window) -> WindowData:
    """Bisect between a window inside a constant area and one outside it, until a window straddles the area's edge."""
    while True:
        middle = inside.shifted((outside.top - inside.top) // 2, (outside.left - inside.left) // 2)
        values, valid = read(middle)
        fraction = _constant_fraction(values, valid)
        if 0.3 < fraction < 0.9 or middle in (inside, outside):
            return {middle: (values, valid)}
        if fraction >= 0.9:
            inside = middle
        else:
            outside = middle
