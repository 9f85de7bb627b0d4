"""Measures exactly how much of each polygon, line or point lies on each class of a raster.

Every segment is cut at the borders of the pixels. A piece of a line then lies on one class. A polygon's area on a class
follows from Green's theorem: it is the integral, along the outline, of the class's area to the left in that row. So
pixels count by the fraction that is covered, polygons may overlap, and the time grows with their outlines alone.
GDAL's rasteriser and QGIS's zonal histogram count whole pixels instead, and the former takes no overlapping polygons.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.jobs import check_cancelled
from ..base.types import Array, Shape
from ..base.windows import Window

_PIXELS_PER_STRIP = 2**22
_MAX_STRIP_ROWS = 256
_MAX_PIECES = 2**17  # At a time, to bound the memory


class Segments(NamedTuple):
    """Straight segments between (2, n) pixel positions, as column and row, with the number of each one's feature.

    The `weights` of a line's segments are their lengths, and a point is a segment of no length with a weight of 1.
    Those of a polygon are the rows that they descend, if its outline runs clockwise on the screen and its holes do not.
    """

    starts: Array
    ends: Array
    owners: Array
    weights: Array

    def take(self, selection: Any) -> Segments:
        """Return the segments that an index or a mask selects."""
        return Segments(*(values[..., selection] for values in self))

    def split(self, axis: int, size: int, step: int = 1) -> Segments:
        """Cut the segments at each multiple of `step` from 0 to `size`, along columns (axis 0) or rows (axis 1)."""
        start = self.starts[axis] / step
        end = self.ends[axis] / step
        low = np.minimum(start, end)
        high = np.maximum(start, end)
        first_cut = np.maximum(np.floor(low) + 1, 0)
        last_cut = np.minimum(np.ceil(high) - 1, -(-size // step))
        counts = np.maximum(last_cut - first_cut + 2, 1).astype(np.intp)

        source = np.repeat(np.arange(len(counts)), counts)
        rank = np.arange(len(source)) - (np.cumsum(counts) - counts)[source]
        cut = first_cut[source] + rank
        limits = np.where(rank == 0, low[source], cut - 1), np.where(rank == counts[source] - 1, high[source], cut)
        span = (end - start)[source]
        is_parallel = span == 0
        span[is_parallel] = 1
        from_fraction, to_fraction = ((limit - start[source]) / span for limit in limits)
        to_fraction[is_parallel] = 1
        starts = self.starts[:, source]
        vectors = (self.ends - self.starts)[:, source]
        weights = self.weights[source] * np.abs(to_fraction - from_fraction)
        return Segments(starts + from_fraction * vectors, starts + to_fraction * vectors, self.owners[source], weights)


def split_into_strips(segments: Segments, shape: Shape) -> list[tuple[Window, Segments]]:
    """Divide the segments among strips of a raster's rows. Each window spans only the columns that its segments do."""
    rows, columns = shape
    height = int(min(2 ** np.floor(np.log2(max(_PIXELS_PER_STRIP / columns, 1))), _MAX_STRIP_ROWS))
    pieces = segments.split(1, rows, height)
    numbers = np.floor((pieces.starts[1] + pieces.ends[1]) / (2 * height)).clip(-1, rows).astype(np.intp)
    order = np.argsort(numbers, kind="stable")
    strips = []
    for number, first, count in zip(*np.unique(numbers[order], return_index=True, return_counts=True)):
        strip = pieces.take(order[first : first + count])
        x = np.concatenate([strip.starts[0], strip.ends[0]]).clip(-1, columns)
        top = int(number) * height
        window = Window(top, int(np.floor(x.min())), top + height, int(x.max()) + 1).clipped(shape)
        if window.size:
            strips.append((window, strip))
    return strips


class RunLengths:
    """A window of classes as runs of one class within a row, with the area of each class to the left of any position.

    `values` are the classes to measure. `area_factors` are two matrices, (rows, n) and (n, columns), whose product is
    the area of each pixel. That product is never formed, as it would take most of the time.
    """

    def __init__(self, classes: Array, values: Sequence[int], area_factors: tuple[Array, Array]) -> None:
        self.shape = classes.shape
        self.values = values
        is_start = np.ones(classes.shape, bool)
        np.not_equal(classes[:, 1:], classes[:, :-1], out=is_start[:, 1:])
        self._starts = np.flatnonzero(is_start)
        self._classes = classes.take(self._starts)
        self._row_factors, column_factors = area_factors
        self._summed_factors = np.pad(np.cumsum(column_factors, axis=1), ((0, 0), (1, 0)))
        row, column = np.divmod(self._starts, self.shape[1])
        self._before_run = self._area_to_left(row, column)
        lengths = np.diff(self._starts, append=classes.size)
        self._run_areas = self._area_to_left(row, column + lengths) - self._before_run

    def _area_to_left(self, row: Array, column: Array) -> Array:
        """Return the area of all pixels of a row that lie to the left of a column."""
        areas = np.zeros(len(row))
        for row_factor, summed_factor in zip(self._row_factors.T, self._summed_factors):
            areas += row_factor[row] * summed_factor[column]
        return areas

    def integrate(self, x: Array, y: Array, of_polygon: Array) -> Iterator[Array]:
        """Yield for each class its area to the left of each position, or unless `of_polygon` whether it lies there."""
        rows, columns = self.shape
        x = x.clip(0, columns)
        column = np.minimum(x.astype(np.intp), columns - 1)
        row = y.clip(0, rows - 1).astype(np.intp)
        run = np.searchsorted(self._starts, row * columns + column, "right") - 1
        first_run = np.searchsorted(self._starts, np.arange(rows) * columns)[row]
        left = self._area_to_left(row, column)
        right = self._area_to_left(row, column + 1)
        within_run = left + (x - column) * (right - left) - self._before_run[run]
        within_run[~of_polygon] = 1
        for value in self.values:
            is_class = self._classes == value
            earlier_runs = np.append(0, np.cumsum(self._run_areas * is_class))
            yield (earlier_runs[run] - earlier_runs[first_run]) * of_polygon + within_run * is_class[run]


def measure_strip(window: Window, segments: Segments, is_polygon: Array, runs: RunLengths) -> tuple[Array, Array]:
    """Return the features of a strip, and as (features, classes) how much of each lies on each of the window's classes.

    `is_polygon` has an entry for every feature. The amount is an area for a polygon, and else a sum of weights.
    """
    features, owners = np.unique(segments.owners, return_inverse=True)
    corner = np.array([[window.left], [window.top]])
    segments = Segments(segments.starts - corner, segments.ends - corner, owners, segments.weights)
    rows, columns = window.shape
    piece_counts = np.minimum(np.abs(segments.ends - segments.starts), [[columns], [rows]]).sum(axis=0) + 3
    chunk_starts = np.flatnonzero(np.diff(np.cumsum(piece_counts) // _MAX_PIECES)) + 1
    amounts = np.zeros((len(runs.values), len(features)))
    for chunk in np.split(np.arange(len(owners)), chunk_starts):
        check_cancelled()
        pieces = segments.take(chunk).split(1, rows).split(0, columns)
        x, y = (pieces.starts + pieces.ends) / 2
        of_polygon = is_polygon[features][pieces.owners]
        # A polygon's edge beside the window still counts: all of the row lies to its left, or none.
        is_counted = (y >= 0) & (y < rows) & (of_polygon | ((x >= 0) & (x < columns)))
        weights = pieces.weights * is_counted
        for class_amounts, values in zip(amounts, runs.integrate(x, y, of_polygon)):
            class_amounts += np.bincount(pieces.owners, weights * values, len(features))
    return features, amounts.T
