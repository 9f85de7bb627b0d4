"""A synthetic landscape at two dates. Every pixel follows from its position and the seed, so any size can be tiled.

The synthetic landscape month by month, with seasons, clouds, gaps and a dry year. Each change has its date.
"""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .base.types import Array, Shape
from .base.windows import Window
from .series.period import MonitoringPeriod
from .series.series_model import as_yyyymmdd

PATTERN_SIDE = 640  # Each square of this side has a town, a river and a new road.

FIRE_EAST, FIRE_SOUTH = 95, 110  # Its middle, within a district
BAND_NAMES = ("Red", "Green", "Blue", "Near infrared", "SWIR 1", "SWIR 2")  # In English, so that they are recognised
# Their reflectance, times 10000
_CROPS = np.array(
    [
        [620, 1020, 480, 3900, 1900, 950],
        [980, 1200, 620, 3200, 2300, 1400],
        [1500, 1380, 820, 2800, 2900, 2000],
        [1250, 1020, 720, 2100, 2600, 2000],
        [760, 940, 520, 3300, 2000, 1100],
    ],
    np.float32,
)
_FOREST, _WATER, _ROAD, _ROOF, _TILES, _CLEARING, _FLOOD_WATER, _YARD, _CHAR = np.array(
    [
        [300, 560, 290, 2900, 1350, 600], [330, 560, 760, 260, 120, 90], [1750, 1720, 1650, 1900, 2100, 1900],
        [2350, 2300, 2250, 2500, 2700, 2500], [2050, 1150, 900, 2300, 2700, 2400], [1500, 1180, 800, 1900, 2900, 2100],
        [600, 720, 760, 520, 200, 140], [1050, 1120, 850, 2300, 2000, 1400], [430, 420, 380, 950, 1650, 1650],
    ],
    np.float32,
)  # fmt: skip


@dataclass(frozen=True)
class Landscape:
    """Fields, forest, a river and a town. By the later date the town has grown, a road is built, forest is cleared
    and the river has flooded; with `fire`, forest has also burnt. The light differs, and both dates have noise."""

    shape: Shape
    seed: int = 0
    fire: bool = True

    def render(self, window: Window) -> tuple[Array, Array, Array]:
        """Both dates as uint16 (6, rows, columns), and the true change."""
        rows, columns = np.mgrid[window.slices[1:]]
        zoom = PATTERN_SIDE / min(*self.shape, PATTERN_SIDE)
        y, x = (rows * zoom).astype(np.float32), (columns * zoom).astype(np.float32)
        before, after = self._cover(x, y)
        changed = (before != after).any(axis=0)
        texture = 0.88 + 0.14 * self._noise(x, y, 2.5, 1) + 0.1 * self._noise(x, y, 23, 2)
        light = 1.16 + 0.02 * self._noise(x, y, 400, 3)
        haze = np.array([90, 130, 210, 30, 10, 5], np.float32)[:, None, None]
        dates = []
        for date, image in enumerate((before * texture, after * texture * light + haze)):
            grain = [
                sum(self._hash(columns, rows, stream + 10 * date + n) for n in (0, 1))
                for stream in (100, 102, 104, 106, 120, 122)
            ]
            dates.append(np.rint(np.maximum(image + 110 * (np.array(grain) - 1), 1)).astype(np.uint16))
        return dates[0], dates[1], changed

    def _cover(self, x: Array, y: Array) -> tuple[Array, Array]:
        east, south = x % PATTERN_SIDE, y % PATTERN_SIDE
        strip = np.floor((y - 0.25 * x) / 46)
        plot = np.floor((x + 0.25 * y) / (24 + 30 * self._hash(strip, strip, 4)))
        before = np.moveaxis(_CROPS[(self._hash(plot, strip, 5) * len(_CROPS)).astype(int)], -1, 0)
        before = before * (0.92 + 0.16 * self._hash(plot, strip, 6))

        rough = 0.7 * self._noise(x, y, 70, 7) + 0.3 * self._noise(x, y, 17, 8)
        forest = np.hypot(east - 140, south - 150) / 420 + 0.8 * rough < 0.78
        forest |= self._noise(x, y, 120, 9) - 0.25 * rough > 0.7
        town = np.hypot(east - 455, south - 205) + 70 * rough
        river = np.abs(south - 470 - 42 * np.sin(x / 75 + self.seed) - 50 * self._noise(x, 0 * y, 130, 10))
        street = (east % 30 < 2) | (south % 30 < 2)
        house = (east % 10 >= 3) & (south % 10 >= 3) & (self._hash(x // 10, y // 10, 11) < 0.75)
        red = self._hash(x // 10, y // 10, 12) < 0.45

        def build(image: Array, where: Array) -> None:
            _paint(image, (where & house, _ROOF), (where & house & red, _TILES), (where & street, _ROAD))

        _paint(before, (forest, _FOREST), (town < 110, _YARD), (np.abs(east - 451) < 1.5, _ROAD))
        build(before, town < 110)
        _paint(before, (river < 7, _WATER))
        after = before.copy()
        felled = self._by_parcel(x, y, 13) < 0.2
        flooded = (river >= 7) & (river < 85 * rough * np.exp(-(((east - 230) / 120) ** 2)))
        road = (np.abs(south - 330 + 0.22 * (east - 451) - 14 * np.sin(east / 60)) < 1.3) & (east < 450)
        _paint(after, (forest & felled & (town >= 150) & (river >= 7), _CLEARING), (road & (river >= 7), _ROAD))
        build(after, (town >= 110) & (town < 150) & (east > 440))
        _paint(after, (flooded, _FLOOD_WATER))
        heat = np.clip(2.6 - np.hypot(east - FIRE_EAST, south - FIRE_SOUTH) / 55 - 1.6 * rough, 0, 1)
        burnt = forest & ~felled & (heat > 0.3) & self.fire
        after[:, burnt] += heat[burnt] * (_CHAR[:, None] - after[:, burnt])
        return before, after

    def _by_parcel(self, x: Array, y: Array, stream: int) -> Array:
        """A random number from 0 to 1 for each of the slanted parcels in which forest is felled."""
        return self._hash((x + 0.4 * y) // 38, (y - 0.4 * x) // 27, stream)

    def _hash(self, x: Array, y: Array, stream: int) -> Array:
        """A random number from 0 to 1 for each pair of whole numbers."""
        salt = np.uint32((self.seed * 1009 + stream) * 0x9E3779B1 % 2**32)
        bits = x.astype(np.int32).view(np.uint32) * np.uint32(0x85EBCA6B) + salt
        bits = (bits ^ (bits >> 15)) + y.astype(np.int32).view(np.uint32) * np.uint32(0xC2B2AE35)
        for multiplier in (0x7FEB352D, 0x846CA68B):
            bits = (bits ^ (bits >> 16)) * np.uint32(multiplier)
        return (bits >> 8).astype(np.float32) / 2**24

    def _noise(self, x: Array, y: Array, scale: float, stream: int) -> Array:
        """Smooth noise from 0 to 1 with features about `scale` pixels across."""
        (left, across), (top, down) = np.divmod(x / scale, 1), np.divmod(y / scale, 1)
        across, down = (part * part * (3 - 2 * part) for part in (across, down))
        upper, lower = (
            self._hash(left, row, stream) * (1 - across) + self._hash(left + 1, row, stream) * across
            for row in (top, top + 1)
        )
        return upper * (1 - down) + lower * down


def _paint(image: Array, *layers: tuple[Array, Array]) -> None:
    for where, colour in layers:
        image[:, where] = colour[:, None]


SERIES_DATES = tuple(datetime.date(year, month, 15) for year in range(2019, 2025) for month in range(1, 13))
CHANGE_PERIOD = MonitoringPeriod(datetime.date(2022, 1, 1), SERIES_DATES[-1])
SERIES_NODATA = 0
_FIRST_CHANGE, _LAST_CHANGE, _FIRE, _FLOODED = 37, 68, 55, range(62, 66)  # Places among the dates
_DRY_YEAR = 2022
_BROWNING = np.array([0.25, 0.05, 0.1, -0.2, 0.15, 0.25], np.float32)[:, None, None]  # Of leaves, in each band
_CLOUD = 6000


@dataclass(frozen=True)
class LandscapeSeries(Landscape):
    """The shape must be a square no larger than a district. Nothing changes in the first three years."""

    @cached_property
    def _coordinates(self) -> tuple[Array, Array]:
        y, x = np.indices(self.shape, np.float32) * PATTERN_SIDE / self.shape[0]
        return x, y

    @cached_property
    def _changes(self) -> tuple[Array, Array, Array, Array]:
        """The cover before and after, and the places among the dates at which the later one begins and ends."""
        (x, y), (before, after) = self._coordinates, self._cover(*self._coordinates)
        is_cleared, is_flooded = ((after == cover[:, None, None]).all(axis=0) for cover in (_CLEARING, _FLOOD_WATER))
        is_burnt = (np.hypot(x - FIRE_EAST, y - FIRE_SOUTH) < 150) & ~is_cleared
        by_parcel = self._by_parcel(x, y, 14)
        onset = np.select(
            [is_flooded, is_burnt], [_FLOODED[0], _FIRE], _FIRST_CHANGE + by_parcel * (_LAST_CHANGE - _FIRST_CHANGE)
        )
        return before, after, onset.astype(int), np.where(is_flooded, _FLOODED.stop, len(SERIES_DATES))

    def true_dates(self) -> Array:
        """YYYYMMDD, and 0 where nothing changes."""
        before, after, onset, _ = self._changes
        return as_yyyymmdd(SERIES_DATES)[onset] * (before != after).any(axis=0)

    def render_date(self, place: int) -> Array:
        """One date as uint16 (6, rows, columns). Most clouds are masked, but not their rims."""
        (x, y), (before, after, onset, end), date = self._coordinates, self._changes, SERIES_DATES[place]
        cover = np.where((onset <= place) & (place < end), after, before)
        leaves = np.clip((cover[3] - cover[0]) / (cover[3] + cover[0]), 0, 1)
        browning = 0.6 * np.cos(2 * np.pi * (date.month - 1) / 12) + 0.5 * (date.year == _DRY_YEAR)
        generator = np.random.default_rng([self.seed, place])
        image = cover * (0.9 + 0.2 * self._noise(x, y, 9, 1)) * (1 + browning * leaves * _BROWNING)
        image = image * generator.uniform(0.96, 1.04) + generator.normal(0, 50, cover.shape)
        clear_up_to = generator.uniform(0.55, 1.1) if place else 1  # QGIS shows the first date.
        cloud = np.clip(6 * (self._noise(x, y, 110, 200 + place) - clear_up_to), 0, 1)
        image += cloud * (_CLOUD - image)
        return np.where(cloud > 0.5, SERIES_NODATA, np.maximum(image, 1)).astype(np.uint16)
