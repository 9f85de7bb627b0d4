"""Despiking: a median filter applied only to isolated pixels far outside an image's range of values.

Such spikes occur in an index whose denominator came near zero, for example. Smoothing and resampling would spread each
into a patch of change. A real bright object is kept, because it has bright neighbours.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..base.libraries import ndimage
from ..base.types import Array
from ..base.windows import Tile
from ..numerics.matrices import subsample_indices, take_pixels

# How far beyond a band's 1st to 99th percentile a value is extreme, in widths of that range
_SPIKE_MARGIN = 1.0
_NEIGHBOUR_MARGIN = 0.25
_MIN_SPIKE_FRACTION = 1e-4  # Of the valid pixels. Fewer spikes are not worth filtering.
# The row and column offsets of a pixel's neighbours, (2, 8, 1)
_NEIGHBOURS = np.array([(row, column) for row in (-1, 0, 1) for column in (-1, 0, 1) if row or column]).T[..., None]


@dataclass(frozen=True)
class SpikeFilter:
    """The spike filter of a pair. `value_ranges` holds the 1st and 99th percentiles, as (dates, 2, bands, 1, 1)."""

    value_ranges: Array

    @classmethod
    def fit(cls, raw: Tile, representative: Array) -> SpikeFilter | None:
        """Measure each band's range on the representative pixels. Return None if there are too few spikes to matter."""
        indices = subsample_indices(representative, 30_000, len(raw.before))
        pixels = np.array([take_pixels(image, indices) for image in raw.dates], float)
        ranges = np.percentile(pixels, (1, 99), axis=2).swapaxes(0, 1)[..., None]
        if not any(_is_extreme(values, limits, _SPIKE_MARGIN).any() for values, limits in zip(pixels, ranges)):
            return None
        spike_filter = cls(ranges[..., None])
        count = 0
        for date, image in enumerate(raw.dates):
            rows, _, _ = spike_filter._find_spikes(image, raw.valid, date)
            count += len(rows)
        return spike_filter if count > _MIN_SPIKE_FRACTION * np.count_nonzero(raw.valid) else None

    def apply(self, tile: Tile) -> Tile:
        """Return a copy of a raw tile in which each spike has the median of its eight neighbours."""
        before = tile.before.copy()
        after = tile.after.copy()
        for date, image in enumerate((before, after)):
            rows, columns, neighbours = self._find_spikes(image, tile.valid, date)
            image[:, rows, columns] = np.median(neighbours, axis=1)
        return replace(tile, before=before, after=after)

    def _find_spikes(self, image: Array, valid: Array, date: int) -> tuple[Array, Array, Array]:
        """Return the spikes' rows and columns, and their neighbours' values as (bands, 8, spikes).

        A spike is an extreme pixel with at most one neighbour that is invalid or also out of range.
        """
        extreme = _is_extreme(image, self.value_ranges[date], _SPIKE_MARGIN) & valid
        rows, columns = np.nonzero(extreme & ndimage.maximum_filter(~extreme, 3))
        neighbour_rows = (rows + _NEIGHBOURS[0]).clip(0, valid.shape[0] - 1)
        neighbour_columns = (columns + _NEIGHBOURS[1]).clip(0, valid.shape[1] - 1)
        neighbours = image[:, neighbour_rows, neighbour_columns]
        unusable = _is_extreme(neighbours, self.value_ranges[date], _NEIGHBOUR_MARGIN)
        unusable |= ~valid[neighbour_rows, neighbour_columns]
        isolated = unusable.sum(axis=0) < 2
        return rows[isolated], columns[isolated], neighbours[..., isolated]


def _is_extreme(values: Array, value_range: Array, relative_margin: float) -> Array:
    """Mask the (bands, ...) pixels in which any band lies beyond its range by the margin. Constant bands never do."""
    low, high = value_range
    margin = np.where(high > low, relative_margin * (high - low), np.inf)
    return ((values < low - margin) | (values > high + margin)).any(axis=0)
