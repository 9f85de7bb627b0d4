"""Measures exactly how much of each polygon, line or point lies on each class of a raster.

Every segment is cut at the borders of the pixels. A piece of a line then lies on one class. A polygon's area on a class
follows from Green's theorem: it is the integral, along the outline, of the class's area to the left in that row. So
pixels count by the fraction that is covered, polygons may overlap, and the time grows with their outlines alone.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..base.jobs import check_cancelled
from ..base.types import Array, Shape
from ..base.windows import Window

_PIXELS_PER_STRIP = 2**21
_MAX_STRIP_ROWS = 256
_MAX_PIECES = 2**19  # At a time, to bound the memory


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


def measure_strip(
    window: Window, segments: Segments, is_polygon: Array, masks: list[Array], pixel_areas: Array
) -> tuple[Array, Array]:
    """Return the features of a strip, and as (features, masks) how much of each lies on each of the window's masks.

    `is_polygon` has an entry for every feature. The amount is an area for a polygon, and else a sum of weights.
    """
    features, owners = np.unique(segments.owners, return_inverse=True)
    corner = np.array([[window.left], [window.top]])
    segments = Segments(segments.starts - corner, segments.ends - corner, owners, segments.weights)
    rows, columns = window.shape
    piece_counts = np.minimum(np.abs(segments.ends - segments.starts), [[columns], [rows]]).sum(axis=0) + 3
    chunk_starts = np.flatnonzero(np.diff(np.cumsum(piece_counts) // _MAX_PIECES)) + 1
    amounts = np.zeros((len(features), len(masks)))
    for chunk in np.split(np.arange(len(owners)), chunk_starts):
        check_cancelled()
        pieces = segments.take(chunk).split(1, rows).split(0, columns)
        x, y = (pieces.starts + pieces.ends) / 2
        of_polygon = is_polygon[features][pieces.owners]
        # A polygon's edge beside the window still counts: all of the row lies to its left, or none.
        is_counted = (y >= 0) & (y < rows) & (of_polygon | ((x >= 0) & (x < columns)))
        weights = pieces.weights * is_counted
        x = x.clip(0, columns)
        column = np.minimum(x.astype(np.intp), columns - 1)
        pixel = y.clip(0, rows - 1).astype(np.intp) * columns + column
        for index, mask in enumerate(masks):
            if not mask.any():
                continue
            values = mask.take(pixel)
            if of_polygon.any():
                areas = mask * pixel_areas
                to_left = np.cumsum(areas, axis=1, dtype=float).take(pixel) - (column + 1 - x) * areas.take(pixel)
                values = np.where(of_polygon, to_left, values)
            amounts[:, index] += np.bincount(pieces.owners, weights * values, len(features))
    return features, amounts
