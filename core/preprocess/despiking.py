"""Removes spikes: lone pixels far outside an image's range, as in an index whose denominator came near zero.

Smoothing and resampling would spread each into a patch of change. A real bright object has bright neighbours.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.libraries import ndimage
from ..base.types import Array
from ..base.windows import Tile
from ..numerics.matrices import subsample_indices, take_pixels

_REACH = 1.0  # Beyond the range of all but 2% of the pixels, in widths of that range
_AROUND = np.array([(down, across) for down in (-1, 0, 1) for across in (-1, 0, 1) if down or across]).T[..., None]
_LEAST_SHARE = 1e-4


@dataclass(frozen=True)
class SpikeFilter:
    """`usual` is each band's range of values, as (dates, low and high, bands, 1, 1)."""

    value_ranges: Array

    @classmethod
    def fit(cls, stored: Tile, counted: Array) -> SpikeFilter | None:
        """None unless there are enough to matter."""
        points = subsample_indices(counted, 30_000, len(stored.before))
        pixels = np.array([take_pixels(image, points) for image in (stored.before, stored.after)], float)
        usual = np.percentile(pixels, (1, 99), axis=2).swapaxes(0, 1)[..., None]
        spikes = cls(usual[..., None])
        if not any(_beyond(values, limits, _REACH).any() for values, limits in zip(pixels, usual)):
            return None
        count = sum(
            len(spikes._locate(image, stored.valid, date)[0])
            for date, image in enumerate((stored.before, stored.after))
        )
        return spikes if count > _LEAST_SHARE * np.count_nonzero(stored.valid) else None

    def apply(self, tile: Tile) -> Tile:
        """Each spike gets the median of its neighbours."""
        images = [tile.before.copy(), tile.after.copy()]
        for date, image in enumerate(images):
            rows, columns, around = self._locate(image, tile.valid, date)
            image[:, rows, columns] = np.median(around, axis=1)
        return Tile(images[0], images[1], tile.valid)

    def _locate(self, image: Array, valid: Array, date: int) -> tuple[Array, Array, Array]:
        """The spikes' rows and columns, and their neighbours as (bands, 8, spikes)."""
        extreme = _beyond(image, self.value_ranges[date], _REACH) & valid
        rows, columns = np.nonzero(extreme & ndimage.maximum_filter(~extreme, 3))
        near = (rows + _AROUND[0]).clip(0, len(valid) - 1), (columns + _AROUND[1]).clip(0, valid.shape[1] - 1)
        around = image[:, near[0], near[1]]
        alone = (_beyond(around, self.value_ranges[date], _REACH / 4) | ~valid[near]).sum(axis=0) < 2
        return rows[alone], columns[alone], around[..., alone]


def _beyond(values: Array, usual: Array, reach: float) -> Array:
    """Where any band that has a range lies beyond it."""
    low, high = usual
    margin = np.where(high > low, reach * (high - low), np.inf)
    return ((values < low - margin) | (values > high + margin)).any(axis=0)
