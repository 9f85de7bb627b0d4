"""Applies the fitted model of a time series: it maps the breaks of any window, or details those of one pixel."""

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
from .harmonic import HarmonicModel, harmonic_design_matrix
from .observations import ObservationExtractor, Observations
from .period import MIN_BASELINE_OBSERVATIONS, MIN_PERIOD_OBSERVATIONS, MonitoringPeriod
from .scene_model import SceneModel

NO_DATE = 0  # The pixel did not change.
UNKNOWN_DATE = -1  # The pixel was not analysed.
# The data type and nodata value of each map. An unchanged pixel is 0 in all of them.
MAP_FORMATS: dict[str, tuple[Any, float]] = {
    "change": (np.uint8, NODATA),
    "date": (np.int32, UNKNOWN_DATE),  # The onset of the first mapped break, as YYYYMMDD
    "confirmed": (np.int32, UNKNOWN_DATE),  # Its confirmation, as YYYYMMDD
    "size": (np.float32, np.nan),  # Its magnitude, in standard deviations
    "breaks": (np.uint8, NODATA),  # The number of mapped breaks
}
_BYTES_PER_VALUE = 14  # The stored number, the observation, and the copies made for pixels that break
_TILE_SIDES = 256, 192, 128, 96, 64, 48, 32, 16  # Pixels. Larger tiles are no faster.
_CURVE_STEP_DAYS = 5


class SeriesTile(NamedTuple):
    """The `maps` of one window, named as in `MAP_FORMATS`, with the number of clear pixels on each date.

    Of the selected pixels that were not analysed, `unobserved_pixels` have no clear observation and `sparse_pixels` too
    few.
    """

    window: Window
    maps: dict[str, Array]
    clear_counts: Array
    unobserved_pixels: int
    sparse_pixels: int


class PixelBreak(NamedTuple):
    """One break of one pixel. It is mapped if it begins in the monitoring period and is of the type asked for."""

    onset: datetime.date
    confirmation: datetime.date
    magnitude: float
    is_loss: bool
    is_mapped: bool


class PixelTimeSeries(NamedTuple):
    """One pixel's clear observations, fitted models and breaks.

    `values` are (dates, bands) physical values on the ordinal `days`, and `corrected` those less the scene-wide
    anomalies. `curves` holds the days and fitted values of each segment, and is empty if the pixel is not analysed.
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
    """Holds every scene-wide quantity of a series, so that windows can be mapped in any order and on any computer."""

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
        """A text that is stored with a map, and later shows whether its folder has gained or lost images."""
        return f"{len(self.extractor.image_metadata)} images, {self.dates[0]} to {self.dates[-1]}"

    @property
    def _period_slice(self) -> slice:
        """The indices of the dates in the monitoring period. Its start is the length of the baseline."""
        bounds = self.period.first.toordinal(), self.period.last.toordinal() + 1
        start, stop = np.searchsorted(self.extractor.days, bounds)
        return slice(int(start), int(stop))

    def predict(self, read: SeriesReader, window: Window, selected: Array) -> SeriesTile:
        """Map the breaks in a window. Pixels outside the (rows, columns) mask `selected` become nodata."""
        selected = selected.ravel()
        observations = self.extractor.extract(read, window)
        observations.clear[:, ~selected] = False
        analysed = self._has_enough_observations(observations)
        observed = observations.clear.any(axis=0)
        clear_counts = np.count_nonzero(observations.clear, axis=1)
        unobserved_pixels = int((selected & ~observed).sum())
        sparse_pixels = int((observed & ~analysed).sum())

        if not analysed.all():
            observations = observations.take(np.flatnonzero(analysed))
        maps = {name: flat.reshape(window.shape) for name, flat in self._map_breaks(observations, analysed).items()}
        return SeriesTile(window, maps, clear_counts, unobserved_pixels, sparse_pixels)

    def analyse_pixel(self, read: SeriesReader, row: int, column: int) -> PixelTimeSeries:
        """Return one pixel's observations, fitted curves and breaks, including those that are not mapped."""
        observations = self.extractor.extract(read, Window(row, column, row + 1, column + 1))
        days = self.extractor.days
        clear = observations.clear[:, 0]
        values = observations.values[clear, :, 0]
        corrected = values - self.scene_model.anomalies[clear]
        series = PixelTimeSeries(self.extractor.bands, self.period, days[clear], values, corrected, [], [])
        if not self._has_enough_observations(observations)[0]:
            return series
        for (start,), model, breaks in self._find_segments(observations):
            end = len(days) - 1
            if len(breaks.pixels):
                end = breaks.onset[0]
                series.breaks.append(self._to_pixel_break(breaks))
            series.curves.append(self._evaluate_curve(model, days[start], days[end]))
        return series

    def _map_breaks(self, observations: Observations, analysed: Array) -> dict[str, Array]:
        """Return each map as a flat array like the mask `analysed`, from the observations of the pixels in it."""
        maps = {name: np.where(analysed, 0, nodata).astype(dtype) for name, (dtype, nodata) in MAP_FORMATS.items()}
        analysed_pixels = np.flatnonzero(analysed)
        yyyymmdd = as_yyyymmdd(self.dates)
        for segment in self._find_segments(observations):
            breaks = segment.breaks
            pixels = analysed_pixels[breaks.pixels]
            is_mapped = self._is_mapped(breaks)
            is_first = is_mapped & (maps["breaks"][pixels] == 0)
            maps["breaks"][pixels[is_mapped]] += 1
            newly_changed = pixels[is_first]
            maps["change"][newly_changed] = CHANGED
            maps["date"][newly_changed] = yyyymmdd[breaks.onset[is_first]]
            maps["confirmed"][newly_changed] = yyyymmdd[breaks.confirmation[is_first]]
            maps["size"][newly_changed] = vector_norm(breaks.mean_residual[:, is_first])
        return maps

    def _find_segments(self, observations: Observations) -> Iterator[Segment]:
        """Standardise the observations in place, and yield their segments as `find_breaks` does."""
        if observations.values.size:
            self.scene_model.standardise(observations.values)
            yield from find_breaks(observations, self.scene_model, self.criteria, self._period_slice.start)

    def _has_enough_observations(self, observations: Observations) -> Array:
        period = self._period_slice
        in_baseline = np.count_nonzero(observations.clear[: period.start], axis=0)
        in_period = np.count_nonzero(observations.clear[period], axis=0)
        return (in_baseline >= MIN_BASELINE_OBSERVATIONS) & (in_period >= MIN_PERIOD_OBSERVATIONS)

    def _is_vegetation_loss(self, breaks: DetectedBreaks) -> Array:
        return np.einsum("b,bn->n", self.criteria.directions.greenness, breaks.mean_residual) < 0

    def _is_mapped(self, breaks: DetectedBreaks) -> Array:
        period = self._period_slice
        in_period = (breaks.onset >= period.start) & (breaks.onset < period.stop)
        return in_period & self._is_vegetation_loss(breaks) if self.loss_only else in_period

    def _to_pixel_break(self, breaks: DetectedBreaks) -> PixelBreak:
        """Convert the break of a single pixel from arrays and indices to plain values and dates."""
        return PixelBreak(
            onset=self.dates[breaks.onset[0]],
            confirmation=self.dates[breaks.confirmation[0]],
            magnitude=float(vector_norm(breaks.mean_residual)[0]),
            is_loss=bool(self._is_vegetation_loss(breaks)[0]),
            is_mapped=bool(self._is_mapped(breaks)[0]),
        )

    def _evaluate_curve(self, model: HarmonicModel, first_day: int, last_day: int) -> tuple[Array, Array]:
        """Return evenly spaced days, and a single pixel's fitted (days, bands) values on them in physical units."""
        days = np.arange(first_day, last_day + 1, _CURVE_STEP_DAYS)
        whitened = model.predict(harmonic_design_matrix(days))[..., 0]
        return days, self.scene_model.predict(days) + matmul(whitened, self.scene_model.inverse_whitening.T)


def as_yyyymmdd(dates: Sequence[datetime.date]) -> Array:
    """Return dates as integers such as 20200131."""
    return np.array([date.year * 10_000 + date.month * 100 + date.day for date in dates], np.int32)


def choose_series_tile_side(values_per_pixel: int, memory_mb: int) -> int:
    """Return the largest tile side, in pixels, at which two tiles fit the memory budget, or else the smallest side."""
    for side in _TILE_SIDES:
        if 2 * estimate_series_tile_bytes(side, values_per_pixel) <= 0.9 * memory_mb * 2**20:
            return side
    return _TILE_SIDES[-1]


def estimate_series_tile_bytes(side: int, values_per_pixel: int) -> int:
    """Estimate the peak memory that predicting one tile takes."""
    return side * side * values_per_pixel * _BYTES_PER_VALUE
