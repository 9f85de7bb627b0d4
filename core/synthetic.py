"""A synthetic landscape with known change, as a pair of images or as a monthly time series.

The landscape is procedural: each pixel of the pair follows from its position and the seed, so that an image of any
size can be rendered tile by tile. A `stream` is a number that selects an independent random field.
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

PATTERN_SIDE = 640  # Pixels. The layout of town, river and new road repeats in squares of this side.
BAND_NAMES = ("Red", "Green", "Blue", "Near infrared", "SWIR 1", "SWIR 2")  # Untranslated, so that they are recognised
_FIRE_EAST = 95  # The centre of the fire within the pattern
_FIRE_SOUTH = 110

# Spectra, as reflectance times 10000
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
_FOREST = np.array([300, 560, 290, 2900, 1350, 600], np.float32)
_WATER = np.array([330, 560, 760, 260, 120, 90], np.float32)
_ROAD = np.array([1750, 1720, 1650, 1900, 2100, 1900], np.float32)
_GREY_ROOF = np.array([2350, 2300, 2250, 2500, 2700, 2500], np.float32)
_RED_ROOF = np.array([2050, 1150, 900, 2300, 2700, 2400], np.float32)
_CLEARING = np.array([1500, 1180, 800, 1900, 2900, 2100], np.float32)
_FLOOD_WATER = np.array([600, 720, 760, 520, 200, 140], np.float32)
_YARD = np.array([1050, 1120, 850, 2300, 2000, 1400], np.float32)
_CHAR = np.array([430, 420, 380, 950, 1650, 1650], np.float32)
_HAZE = np.array([90, 130, 210, 30, 10, 5], np.float32)[:, None, None]
_CLOUD = 6000

SERIES_DATES = tuple(datetime.date(year, month, 15) for year in range(2019, 2025) for month in range(1, 13))
CHANGE_PERIOD = MonitoringPeriod(datetime.date(2022, 1, 1), SERIES_DATES[-1])
SERIES_NODATA = 0
_FIRST_CHANGE_INDEX = 37  # Indices into SERIES_DATES
_LAST_CHANGE_INDEX = 68
_FIRE_INDEX = 55
_FLOOD_INDICES = range(62, 66)
_DRY_YEAR = 2022
# The relative change of each band as leaves turn brown
_BROWNING = np.array([0.25, 0.05, 0.1, -0.2, 0.15, 0.25], np.float32)[:, None, None]


@dataclass(frozen=True)
class Landscape:
    """Fields, forest, a river and a town on two dates.

    By the later date the town has grown, a road is built, forest is cleared and the river has flooded. With `fire`,
    forest has also burnt. The dates differ in illumination and haze, and both have noise.
    """

    shape: Shape
    seed: int = 0
    fire: bool = True

    def render(self, window: Window) -> tuple[Array, Array, Array]:
        """Return both dates as uint16 (6, rows, columns), and the (rows, columns) mask of the true change."""
        rows, columns = np.mgrid[window.slices[1:]]
        zoom = PATTERN_SIDE / min(*self.shape, PATTERN_SIDE)
        y = (rows * zoom).astype(np.float32)
        x = (columns * zoom).astype(np.float32)
        before, after = self._render_land_cover(x, y)
        changed = (before != after).any(axis=0)
        texture = 0.88 + 0.14 * self._value_noise(x, y, 2.5, 1) + 0.1 * self._value_noise(x, y, 23, 2)
        illumination = 1.16 + 0.02 * self._value_noise(x, y, 400, 3)
        before = self._add_sensor_noise(before * texture, rows, columns, date=0)
        after = self._add_sensor_noise(after * texture * illumination + _HAZE, rows, columns, date=1)
        return before, after, changed

    def _render_land_cover(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return the noise-free spectra of both dates at the coordinates, as (6, rows, columns)."""
        east = x % PATTERN_SIDE
        south = y % PATTERN_SIDE
        strip = np.floor((y - 0.25 * x) / 46)
        plot = np.floor((x + 0.25 * y) / (24 + 30 * self._hash(strip, strip, 4)))
        crop = (self._hash(plot, strip, 5) * len(_CROPS)).astype(int)
        before = np.moveaxis(_CROPS[crop], -1, 0) * (0.92 + 0.16 * self._hash(plot, strip, 6))

        roughness = 0.7 * self._value_noise(x, y, 70, 7) + 0.3 * self._value_noise(x, y, 17, 8)
        forest = np.hypot(east - 140, south - 150) / 420 + 0.8 * roughness < 0.78
        forest |= self._value_noise(x, y, 120, 9) - 0.25 * roughness > 0.7
        town_distance = np.hypot(east - 455, south - 205) + 70 * roughness
        meander = self._value_noise(x, 0 * y, 130, 10)
        river_distance = np.abs(south - 470 - 42 * np.sin(x / 75 + self.seed) - 50 * meander)
        street = (east % 30 < 2) | (south % 30 < 2)
        house = (east % 10 >= 3) & (south % 10 >= 3) & (self._hash(x // 10, y // 10, 11) < 0.75)
        red_roof = self._hash(x // 10, y // 10, 12) < 0.45

        def paint_buildings(image: Array, where: Array) -> None:
            _paint(image, where & house, _GREY_ROOF)
            _paint(image, where & house & red_roof, _RED_ROOF)
            _paint(image, where & street, _ROAD)

        _paint(before, forest, _FOREST)
        _paint(before, town_distance < 110, _YARD)
        _paint(before, np.abs(east - 451) < 1.5, _ROAD)
        paint_buildings(before, town_distance < 110)
        _paint(before, river_distance < 7, _WATER)

        after = before.copy()
        land = river_distance >= 7
        felled = self._random_per_parcel(x, y, 13) < 0.2
        flooded = land & (river_distance < 85 * roughness * np.exp(-(((east - 230) / 120) ** 2)))
        new_road = (np.abs(south - 330 + 0.22 * (east - 451) - 14 * np.sin(east / 60)) < 1.3) & (east < 450)
        _paint(after, forest & felled & (town_distance >= 150) & land, _CLEARING)
        _paint(after, new_road & land, _ROAD)
        paint_buildings(after, (town_distance >= 110) & (town_distance < 150) & (east > 440))
        _paint(after, flooded, _FLOOD_WATER)
        if self.fire:
            severity = np.clip(2.6 - np.hypot(east - _FIRE_EAST, south - _FIRE_SOUTH) / 55 - 1.6 * roughness, 0, 1)
            burnt = forest & ~felled & (severity > 0.3)
            after[:, burnt] += severity[burnt] * (_CHAR[:, None] - after[:, burnt])
        return before, after

    def _add_sensor_noise(self, image: Array, rows: Array, columns: Array, date: int) -> Array:
        """Add triangular noise that is independent for each pixel, band and date, and round to uint16."""
        streams = [stream + 10 * date for stream in (100, 102, 104, 106, 120, 122)]
        noise = [self._hash(columns, rows, stream) + self._hash(columns, rows, stream + 1) for stream in streams]
        return np.rint(np.maximum(image + 110 * (np.array(noise) - 1), 1)).astype(np.uint16)

    def _random_per_parcel(self, x: Array, y: Array, stream: int) -> Array:
        """Return a random number from 0 to 1 for each of the slanted parcels in which forest is felled."""
        return self._hash((x + 0.4 * y) // 38, (y - 0.4 * x) // 27, stream)

    def _value_noise(self, x: Array, y: Array, scale: float, stream: int) -> Array:
        """Return smooth noise from 0 to 1, interpolated between random values that lie `scale` pixels apart."""
        left, across = np.divmod(x / scale, 1)
        top, down = np.divmod(y / scale, 1)
        across = _smoothstep(across)
        down = _smoothstep(down)
        upper, lower = (
            self._hash(left, row, stream) * (1 - across) + self._hash(left + 1, row, stream) * across
            for row in (top, top + 1)
        )
        return upper * (1 - down) + lower * down

    def _hash(self, x: Array, y: Array, stream: int) -> Array:
        """Hash each pair of whole numbers to a random number from 0 to 1."""
        salt = np.uint32((self.seed * 1009 + stream) * 0x9E3779B1 % 2**32)
        bits = x.astype(np.int32).view(np.uint32) * np.uint32(0x85EBCA6B) + salt
        bits = (bits ^ (bits >> 15)) + y.astype(np.int32).view(np.uint32) * np.uint32(0xC2B2AE35)
        for multiplier in (0x7FEB352D, 0x846CA68B):
            bits = (bits ^ (bits >> 16)) * np.uint32(multiplier)
        return (bits >> 8).astype(np.float32) / 2**24


@dataclass(frozen=True)
class LandscapeSeries(Landscape):
    """The landscape month by month, with seasons, clouds, gaps and a dry year. Each change has its own date.

    Nothing changes in the first three years. The shape must be a square of at most `PATTERN_SIDE` pixels.
    """

    def render_date(self, index: int) -> Array:
        """Return the image of `SERIES_DATES[index]` as uint16 (6, rows, columns). Thin cloud edges are not masked."""
        x, y = self._coordinates
        before, after, onset, end = self._changes
        date = SERIES_DATES[index]
        cover = np.where((onset <= index) & (index < end), after, before)
        ndvi = np.clip((cover[3] - cover[0]) / (cover[3] + cover[0]), 0, 1)
        browning = 0.6 * np.cos(2 * np.pi * (date.month - 1) / 12)
        if date.year == _DRY_YEAR:
            browning += 0.5
        generator = np.random.default_rng([self.seed, index])
        image = cover * (0.9 + 0.2 * self._value_noise(x, y, 9, 1)) * (1 + browning * ndvi * _BROWNING)
        image = image * generator.uniform(0.96, 1.04) + generator.normal(0, 50, cover.shape)
        cloud_threshold = generator.uniform(0.55, 1.1) if index else 1  # QGIS shows the first date, so it is clear.
        opacity = np.clip(6 * (self._value_noise(x, y, 110, 200 + index) - cloud_threshold), 0, 1)
        image += opacity * (_CLOUD - image)
        return np.where(opacity > 0.5, SERIES_NODATA, np.maximum(image, 1)).astype(np.uint16)

    def true_dates(self) -> Array:
        """Return each pixel's date of change as YYYYMMDD, or 0 where nothing changes."""
        before, after, onset, _ = self._changes
        return np.where((before != after).any(axis=0), as_yyyymmdd(SERIES_DATES)[onset], 0)

    @cached_property
    def _coordinates(self) -> tuple[Array, Array]:
        """Each pixel's x and y within the pattern."""
        y, x = np.indices(self.shape, np.float32) * PATTERN_SIDE / self.shape[0]
        return x, y

    @cached_property
    def _changes(self) -> tuple[Array, Array, Array, Array]:
        """The land cover before and after, and the indices of the dates at which the later cover begins and ends."""
        x, y = self._coordinates
        before, after = self._render_land_cover(x, y)
        is_cleared = (after == _CLEARING[:, None, None]).all(axis=0)
        is_flooded = (after == _FLOOD_WATER[:, None, None]).all(axis=0)
        is_burnt = (np.hypot(x - _FIRE_EAST, y - _FIRE_SOUTH) < 150) & ~is_cleared
        span = _LAST_CHANGE_INDEX - _FIRST_CHANGE_INDEX
        parcel_onset = _FIRST_CHANGE_INDEX + self._random_per_parcel(x, y, 14) * span
        onset = np.select([is_flooded, is_burnt], [_FLOOD_INDICES.start, _FIRE_INDEX], parcel_onset)
        end = np.where(is_flooded, _FLOOD_INDICES.stop, len(SERIES_DATES))
        return before, after, onset.astype(int), end


def _paint(image: Array, where: Array, spectrum: Array) -> None:
    image[:, where] = spectrum[:, None]


def _smoothstep(fraction: Array) -> Array:
    return fraction * fraction * (3 - 2 * fraction)
