"""The synthetic landscape month by month, with seasons, clouds, gaps and a dry year. Each change has its date."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .base.scene import Array
from .series.model import as_yyyymmdd
from .series.settings import Period
from .synthetic import CLEARED, DISTRICT, FIRE_EAST, FIRE_SOUTH, FLOOD, Landscape

DATES = tuple(datetime.date(year, month, 15) for year in range(2019, 2025) for month in range(1, 13))
YEARS_OF_CHANGE = Period(datetime.date(2022, 1, 1), DATES[-1])
MISSING = 0
_FIRST_CHANGE, _LAST_CHANGE, _FIRE, _FLOODED = 37, 68, 55, range(62, 66)  # Places among the dates
_DRY_YEAR = 2022
_BROWNING = np.array([0.25, 0.05, 0.1, -0.2, 0.15, 0.25], np.float32)[:, None, None]  # Of leaves, in each band
_CLOUD = 6000


@dataclass(frozen=True)
class LandscapeSeries(Landscape):
    """The shape must be a square no larger than a district. Nothing changes in the first three years."""

    @cached_property
    def _coordinates(self) -> tuple[Array, Array]:
        y, x = np.indices(self.shape, np.float32) * DISTRICT / self.shape[0]
        return x, y

    @cached_property
    def _changes(self) -> tuple[Array, Array, Array, Array]:
        """The cover before and after, and the places among the dates at which the later one begins and ends."""
        (x, y), (before, after) = self._coordinates, self._cover(*self._coordinates)
        is_cleared, is_flooded = ((after == cover[:, None, None]).all(axis=0) for cover in (CLEARED, FLOOD))
        is_burnt = (np.hypot(x - FIRE_EAST, y - FIRE_SOUTH) < 150) & ~is_cleared
        by_parcel = self._by_parcel(x, y, 14)
        onset = np.select(
            [is_flooded, is_burnt], [_FLOODED[0], _FIRE], _FIRST_CHANGE + by_parcel * (_LAST_CHANGE - _FIRST_CHANGE)
        )
        return before, after, onset.astype(int), np.where(is_flooded, _FLOODED.stop, len(DATES))

    def true_dates(self) -> Array:
        """YYYYMMDD, and 0 where nothing changes."""
        before, after, onset, _ = self._changes
        return as_yyyymmdd(DATES)[onset] * (before != after).any(axis=0)

    def image(self, place: int) -> Array:
        """One date as uint16 (6, rows, columns). Most clouds are masked, but not their rims."""
        (x, y), (before, after, onset, end), date = self._coordinates, self._changes, DATES[place]
        cover = np.where((onset <= place) & (place < end), after, before)
        leaves = np.clip((cover[3] - cover[0]) / (cover[3] + cover[0]), 0, 1)
        browning = 0.6 * np.cos(2 * np.pi * (date.month - 1) / 12) + 0.5 * (date.year == _DRY_YEAR)
        generator = np.random.default_rng([self.seed, place])
        image = cover * (0.9 + 0.2 * self._noise(x, y, 9, 1)) * (1 + browning * leaves * _BROWNING)
        image = image * generator.uniform(0.96, 1.04) + generator.normal(0, 50, cover.shape)
        clear_up_to = generator.uniform(0.55, 1.1) if place else 1  # QGIS shows the first date.
        cloud = np.clip(6 * (self._noise(x, y, 110, 200 + place) - clear_up_to), 0, 1)
        image += cloud * (_CLOUD - image)
        return np.where(cloud > 0.5, MISSING, np.maximum(image, 1)).astype(np.uint16)
