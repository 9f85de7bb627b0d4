"""A fitted series, which maps any window of it and tells the story of any pixel."""

from __future__ import annotations

import datetime
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..base.types import CHANGED, NODATA, Array
from ..base.windows import Window
from ..metadata.bands import Band
from ..numerics.matrices import matmul, vector_norm
from .breaks import BreakCriteria, DetectedBreaks, Segment, find_breaks
from .datacube import SeriesReader
from .harmonic import harmonic_design_matrix
from .observations import ObservationExtractor, Observations
from .period import MIN_BASELINE_OBSERVATIONS, MIN_PERIOD_OBSERVATIONS, MonitoringPeriod
from .scene_model import SceneModel

NO_DATE, UNKNOWN_DATE = 0, -1  # For no change, and for a pixel that is not judged
# The type of each map of a tile, and what it holds where a pixel is not judged. No change is 0 in all.
MAP_FORMATS: dict[str, tuple[Any, float]] = {
    "change": (np.uint8, NODATA),
    "date": (np.int32, UNKNOWN_DATE),
    "confirmed": (np.int32, UNKNOWN_DATE),
    "size": (np.float32, np.nan),
    "breaks": (np.uint8, NODATA),
}
_BYTES_PER_VALUE = 14  # Stored, observed, and the copies of the pixels that break
_SIDES = 256, 192, 128, 96, 64, 48, 32, 16
_CURVE_DAYS = 5


class SeriesTile(NamedTuple):
    """The `maps` of a window: see `MAP_FORMATS`. "date", "confirmed" (both YYYYMMDD) and "size" are of the first break.

    `clear` counts the pixels that each date sees, and `unseen` and `seldom_seen` those that are not judged.
    """

    window: Window
    maps: dict[str, Array]
    clear_counts: Array
    unobserved_pixels: int
    sparse_pixels: int


class PixelBreak(NamedTuple):
    """One pixel's break. It is `mapped` if it lies in the period and is of the kind that was asked for."""

    onset: datetime.date
    confirmation: datetime.date
    magnitude: float
    is_loss: bool
    is_mapped: bool


class PixelTimeSeries(NamedTuple):
    """One pixel: its (dates, bands) `values` on its `days`, and those `corrected` for what the whole scene did.

    `curves` are its usual years from break to break, as days and values. There is none if it is not judged.
    """

    bands: tuple[Band, ...]
    period: MonitoringPeriod
    days: Array
    values: Array
    corrected: Array
    curves: list[tuple[Array, Array]]
    breaks: list[PixelBreak]


@dataclass(frozen=True)
class SeriesModel:
    """It holds every scene-wide quantity, so windows can be mapped in any order and on any computer."""

    extractor: ObservationExtractor
    scene_model: SceneModel
    criteria: BreakCriteria
    period: MonitoringPeriod
    loss_only: bool

    @property
    def dates(self) -> list[datetime.date]:
        return [datetime.date.fromordinal(int(day)) for day in self.extractor.days]

    @property
    def fingerprint(self) -> str:
        """To notice that a folder has gained or lost images since a map was made."""
        return f"{len(self.extractor.image_metadata)} images, {self.dates[0]} to {self.dates[-1]}"

    @property
    def _period_places(self) -> slice:
        first, last = (day.toordinal() for day in self.period)
        return slice(*map(int, np.searchsorted(self.extractor.days, [first, last + 1])))

    def predict(self, read: SeriesReader, window: Window, wanted: Array | None = None) -> SeriesTile:
        wanted = np.ones(window.size, bool) if wanted is None else wanted.ravel()
        observations = self.extractor.extract(read, window)
        observations.clear[:, ~wanted] = False
        judged, ever_seen = self._is_judged(observations), observations.clear.any(axis=0)
        clear = np.count_nonzero(observations.clear, axis=1)
        unseen, seldom_seen = int((wanted & ~ever_seen).sum()), int((ever_seen & ~judged).sum())
        if not judged.all():
            observations = observations.take(np.flatnonzero(judged))
        maps = {name: pixels.reshape(window.shape) for name, pixels in self._maps(observations, judged).items()}
        return SeriesTile(window, maps, clear, unseen, seldom_seen)

    def _maps(self, observations: Observations, judged: Array) -> dict[str, Array]:
        """Each as a row of pixels, from the observations of the `judged` ones."""
        maps = {name: np.where(judged, 0, missing).astype(dtype) for name, (dtype, missing) in MAP_FORMATS.items()}
        judged_pixels, numbers = np.flatnonzero(judged), as_yyyymmdd(self.dates)
        for *_, breaks in self._segments(observations):
            pixels, is_mapped = judged_pixels[breaks.pixels], self._is_mapped(breaks)
            is_first = is_mapped & (maps["breaks"][pixels] == 0)
            maps["breaks"][pixels[is_mapped]] += 1
            newly_changed = pixels[is_first]
            maps["change"][newly_changed] = CHANGED
            maps["date"][newly_changed] = numbers[breaks.onset[is_first]]
            maps["confirmed"][newly_changed] = numbers[breaks.confirmation[is_first]]
            maps["size"][newly_changed] = vector_norm(breaks.mean_residual[:, is_first])
        return maps

    def analyse_pixel(self, read: SeriesReader, row: int, column: int) -> PixelTimeSeries:
        observations = self.extractor.extract(read, Window(row, column, row + 1, column + 1))
        days, dates, seen = self.extractor.days, self.dates, observations.clear[:, 0]
        values = observations.values[seen, :, 0]
        corrected = values - self.scene_model.anomalies[seen]
        story = PixelTimeSeries(self.extractor.bands, self.period, days[seen], values, corrected, [], [])
        for (start,), usual, breaks in self._segments(observations) if self._is_judged(observations)[0] else ():
            end = int(breaks.onset[0]) if len(breaks.pixels) else len(days) - 1
            along = np.arange(days[start], days[end] + 1, _CURVE_DAYS)
            own = matmul(usual.predict(harmonic_design_matrix(along))[..., 0], self.scene_model.inverse_whitening.T)
            story.curves.append((along, self.scene_model.predict(along) + own))
            if len(breaks.pixels):
                size = float(vector_norm(breaks.mean_residual)[0])
                is_loss, is_mapped = bool(self._is_loss(breaks)[0]), bool(self._is_mapped(breaks)[0])
                story.breaks.append(PixelBreak(dates[end], dates[breaks.confirmation[0]], size, is_loss, is_mapped))
        return story

    def _is_judged(self, observations: Observations) -> Array:
        period = self._period_places
        has_history = np.count_nonzero(observations.clear[: period.start], axis=0) >= MIN_BASELINE_OBSERVATIONS
        return has_history & (np.count_nonzero(observations.clear[period], axis=0) >= MIN_PERIOD_OBSERVATIONS)

    def _segments(self, observations: Observations) -> Iterator[Segment]:
        """It overwrites the observations."""
        if observations.values.size:
            self.scene_model.standardise(observations.values)
            yield from find_breaks(observations, self.scene_model, self.criteria, self._period_places.start)

    def _is_loss(self, breaks: DetectedBreaks) -> Array:
        return np.einsum("b,bn->n", self.criteria.directions.greenness, breaks.mean_residual) < 0

    def _is_mapped(self, breaks: DetectedBreaks) -> Array:
        period = self._period_places
        in_period = (breaks.onset >= period.start) & (breaks.onset < period.stop)
        return in_period & self._is_loss(breaks) if self.loss_only else in_period


def as_yyyymmdd(dates: Sequence[datetime.date]) -> Array:
    """YYYYMMDD."""
    return np.array([date.year * 10_000 + date.month * 100 + date.day for date in dates], np.int32)


def choose_series_tile_side(values_per_pixel: int, memory_mb: int) -> int:
    """Small enough for two jobs in the budget. Beyond 256 pixels, nothing is gained."""
    fitting = (
        side for side in _SIDES if 2 * estimate_series_tile_bytes(side, values_per_pixel) <= 0.9 * memory_mb * 2**20
    )
    return next(fitting, _SIDES[-1])


def estimate_series_tile_bytes(side: int, values_per_pixel: int) -> int:
    return side * side * values_per_pixel * _BYTES_PER_VALUE
