"""A fitted series, which maps any window of it and tells the story of any pixel."""

from __future__ import annotations

import datetime
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.bands import Band
from ..base.scene import CHANGED, NODATA, UNCHANGED, Array, Window
from ..numerics.vectors import length, mix
from .breaks import Breaks, Round, Rules, find_breaks
from .conditions import Conditions
from .observations import Observations, Observer
from .settings import LEAST_HISTORY, LEAST_IN_PERIOD, Period
from .source import Reader
from .usual import seasonal_terms

NO_DATE, UNKNOWN_DATE = 0, -1  # For no change, and for a pixel that is not judged
_BYTES_PER_VALUE = 14  # Stored, observed, and the copies of the pixels that break
_SIDES = 256, 192, 128, 96, 64, 48, 32, 16
_CURVE_DAYS = 5


class SeriesTile(NamedTuple):
    """The maps of a window. `date` and `confirmed` are YYYYMMDD, and with `size` they are of the first break.

    `clear` counts the pixels that each date sees, and `unseen` and `seldom_seen` those that are not judged.
    """

    window: Window
    change: Array
    date: Array
    confirmed: Array
    size: Array
    breaks: Array
    clear: Array
    unseen: int
    seldom_seen: int


class Break(NamedTuple):
    """One pixel's break. It is `mapped` if it lies in the period and is of the kind that was asked for."""

    onset: datetime.date
    confirmation: datetime.date
    size: float
    is_loss: bool
    mapped: bool


class Story(NamedTuple):
    """One pixel: its (dates, bands) `values` on its `days`, and those `corrected` for what the whole scene did.

    `curves` are its usual years from break to break, as days and values. There is none if it is not judged.
    """

    bands: tuple[Band, ...]
    period: Period
    days: Array
    values: Array
    corrected: Array
    curves: list[tuple[Array, Array]]
    breaks: list[Break]


@dataclass(frozen=True)
class SeriesModel:
    """It holds every scene-wide quantity, so windows can be mapped in any order and on any computer."""

    observer: Observer
    conditions: Conditions
    rules: Rules
    period: Period
    loss_only: bool

    @property
    def dates(self) -> list[datetime.date]:
        return [datetime.date.fromordinal(int(day)) for day in self.observer.days]

    @property
    def fingerprint(self) -> str:
        """To notice that a folder has gained or lost images since a map was made."""
        return f"{len(self.observer.records)} images, {self.dates[0]} to {self.dates[-1]}"

    @property
    def _period_places(self) -> slice:
        first, last = (day.toordinal() for day in self.period)
        return slice(*map(int, np.searchsorted(self.observer.days, [first, last + 1])))

    def map(self, read: Reader, window: Window, wanted: Array | None = None) -> SeriesTile:
        wanted = np.ones(window.size, bool) if wanted is None else wanted.ravel()
        seen = self.observer.observe(read, window)
        seen.seen[:, ~wanted] = False
        judged, ever_seen, clear = self._is_judged(seen), seen.seen.any(axis=0), np.count_nonzero(seen.seen, axis=1)
        pixels = np.flatnonzero(judged)
        seen = seen if judged.all() else seen.at(pixels)

        numbers = as_numbers(self.dates)
        date = np.where(judged, NO_DATE, UNKNOWN_DATE).astype(np.int32)
        confirmed, size = date.copy(), np.where(judged, 0, np.nan).astype(np.float32)
        count = np.where(judged, 0, NODATA).astype(np.uint8)
        for *_, breaks in self._rounds(seen):
            mapped = self._is_mapped(breaks)
            is_first = mapped & (count[pixels[breaks.pixels]] == 0)
            places = pixels[breaks.pixels[is_first]]
            date[places], confirmed[places] = numbers[breaks.onset[is_first]], numbers[breaks.confirmation[is_first]]
            size[places] = length(breaks.departure[:, is_first])
            count[pixels[breaks.pixels[mapped]]] += 1
        change = np.select([~judged, date > 0], [NODATA, CHANGED], UNCHANGED).astype(np.uint8)
        planes = [plane.reshape(window.shape) for plane in (change, date, confirmed, size, count)]
        unseen, seldom_seen = int((wanted & ~ever_seen).sum()), int((ever_seen & ~judged).sum())
        return SeriesTile(window, planes[0], planes[1], planes[2], planes[3], planes[4], clear, unseen, seldom_seen)

    def story(self, read: Reader, row: int, column: int) -> Story:
        seen = self.observer.observe(read, Window(row, column, row + 1, column + 1))
        days, present, dates = self.observer.days, seen.seen[:, 0], self.dates
        values = seen.values[present, :, 0]
        corrected = values - self.conditions.anomalies[present]
        story = Story(self.observer.bands, self.period, days[present], values, corrected, [], [])
        to_values = self.conditions.to_values
        for (start,), usual, breaks in self._rounds(seen) if self._is_judged(seen)[0] else ():
            end = int(breaks.onset[0]) if len(breaks.pixels) else len(days) - 1
            along = np.arange(days[start], days[end] + 1, _CURVE_DAYS)
            own = mix(usual.expected(seasonal_terms(along))[..., 0], to_values.T)
            story.curves.append((along, self.conditions.usual_values(along) + own))
            if len(breaks.pixels):
                size, kinds = float(length(breaks.departure)[0]), (self._is_loss(breaks)[0], self._is_mapped(breaks)[0])
                story.breaks.append(Break(dates[end], dates[breaks.confirmation[0]], size, *map(bool, kinds)))
        return story

    def _is_judged(self, seen: Observations) -> Array:
        period = self._period_places
        has_history = np.count_nonzero(seen.seen[: period.start], axis=0) >= LEAST_HISTORY
        return has_history & (np.count_nonzero(seen.seen[period], axis=0) >= LEAST_IN_PERIOD)

    def _rounds(self, seen: Observations) -> Iterator[Round]:
        """It overwrites the observations."""
        if seen.values.size:
            self.conditions.standardise(seen.values)
            yield from find_breaks(seen, self.conditions, self.rules, self._period_places.start)

    def _is_loss(self, breaks: Breaks) -> Array:
        return np.einsum("b,bn->n", self.rules.directions.greenness, breaks.departure) < 0

    def _is_mapped(self, breaks: Breaks) -> Array:
        period = self._period_places
        return (
            (breaks.onset >= period.start)
            & (breaks.onset < period.stop)
            & (self._is_loss(breaks) | (not self.loss_only))
        )


def as_numbers(dates: Sequence[datetime.date]) -> Array:
    """YYYYMMDD."""
    return np.array([date.year * 10_000 + date.month * 100 + date.day for date in dates], np.int32)


def tile_side(values_per_pixel: int, memory_mb: int) -> int:
    """Small enough for two jobs in the budget. Beyond 256 pixels, nothing is gained."""
    fitting = (side for side in _SIDES if 2 * tile_bytes(side, values_per_pixel) <= 0.9 * memory_mb * 2**20)
    return next(fitting, _SIDES[-1])


def tile_bytes(side: int, values_per_pixel: int) -> int:
    return side * side * values_per_pixel * _BYTES_PER_VALUE
