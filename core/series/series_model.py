"""Applies the fitted model of a time series: it maps the breaks of any window, or details those of one pixel."""

from __future__ import annotations

import datetime
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..base.jobs import check_cancelled
from ..base.types import CHANGED, NODATA, Array
from ..base.windows import Window
from ..metadata.bands import Band
from ..numerics.matrices import matmul
from .datacube import SeriesReader
from .detector import BreakDetector, Breaks, DateCorrection, PixelStates
from .harmonic import UNKNOWN_INTERCEPT_VARIANCE, HarmonicModel, orbit_design_matrix
from .observations import ObservationExtractor, Observations
from .period import MIN_BASELINE_OBSERVATIONS, MIN_PERIOD_OBSERVATIONS, MonitoringPeriod, Timeline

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
_BYTES_PER_VALUE = 14  # The stored number, the observation, and the copies made for fitting the baseline
_STATE_VALUES = 96  # The state of a pixel and its copies take as much as so many values.
_BUDGET_FRACTION = 0.9
_TILE_SIDES = 256, 192, 128, 96, 64, 48, 32, 16  # Pixels. Larger tiles are no faster.
_CURVE_STEP_DAYS = 5


class UnanalysedPixels(NamedTuple):
    """Counts the selected pixels with no clear observation, with too few, and with a break too early to be judged."""

    unobserved: int = 0
    sparse: int = 0
    doubtful: int = 0


class SeriesTile(NamedTuple):
    """The `maps` of one window, named as in `MAP_FORMATS`, with the number of clear pixels on each date."""

    maps: dict[str, Array]
    clear_counts: Array
    unanalysed: UnanalysedPixels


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
    """Holds every scene-wide quantity of some dates, so that windows can be mapped in any order and on any computer.

    There is a correction for each date of the extractor. `baseline_anomalies` are the (dates, bands) ones with which
    the baseline is fitted, and are empty if the dates continue an earlier model.
    """

    extractor: ObservationExtractor
    detector: BreakDetector
    baseline_anomalies: Array
    corrections: list[DateCorrection]

    @property
    def period(self) -> MonitoringPeriod:
        return self.detector.periods.monitoring

    @property
    def dates(self) -> list[datetime.date]:
        """The days of the images. One that several orbits observed recurs."""
        return [datetime.date.fromordinal(int(day)) for day in self.extractor.timeline.days]

    @property
    def fingerprint(self) -> str:
        """A text that is stored with a map, and later shows whether its folder has gained or lost images."""
        return f"{len(self.extractor.image_metadata)} images, {self.dates[0]} to {self.dates[-1]}"

    def predict(self, read: SeriesReader, window: Window, selected: Array) -> SeriesTile:
        """Map the breaks in a window. Pixels outside the (rows, columns) mask `selected` become nodata."""
        selected = selected.ravel()
        observations = self.extractor.extract(read, window)
        observations.clear[:, ~selected] = False
        observed = observations.clear.any(axis=0)
        clear_counts = np.count_nonzero(observations.clear, axis=1)

        maps = {name: np.full(len(selected), nodata, dtype) for name, (dtype, nodata) in MAP_FORMATS.items()}
        pixels, states = self.begin(observations)
        doubtful_count = _fill_maps(maps, pixels, states) if states else 0
        sparse_count = int((observed & (maps["change"] == NODATA)).sum()) - doubtful_count
        counts = UnanalysedPixels(int((selected & ~observed).sum()), sparse_count, doubtful_count)
        return SeriesTile({name: flat.reshape(window.shape) for name, flat in maps.items()}, clear_counts, counts)

    def begin(self, observations: Observations) -> tuple[Array, PixelStates | None]:
        """Fit the pixels that have enough of a baseline, and follow them through all dates.

        Return their indices, and their states unless there are none. The observations are overwritten.
        """
        in_baseline = np.count_nonzero(observations.clear[: self.extractor.baseline_length], axis=0)
        pixels = np.flatnonzero(in_baseline >= MIN_BASELINE_OBSERVATIONS)
        if not len(pixels):
            return pixels, None
        observations = self._standardise(observations, pixels)
        states = self.detector.fit_baseline(observations, self.extractor.timeline, self.baseline_anomalies)
        return pixels, self._follow(states, observations)

    def resume(self, observations: Observations, pixels: Array, states: PixelStates) -> PixelStates:
        """Follow the `pixels` with these indices on from their `states`. Those and the observations are overwritten."""
        observations = self._standardise(observations, pixels)
        return self._follow(states.with_orbits(self.extractor.timeline.orbit_count), observations)

    def analyse_pixel(self, read: SeriesReader, row: int, column: int) -> PixelTimeSeries:
        """Return one pixel's observations, fitted curves and breaks, including those that are not mapped."""
        observations = self.extractor.extract(read, Window(row, column, row + 1, column + 1))
        clear = observations.clear[:, 0]
        values = observations.values[clear, :, 0]
        corrected = values - matmul(self._list_anomalies()[clear], self.detector.scene.inverse_whitening.T)
        in_baseline = clear[: self.extractor.baseline_length].sum()
        in_period = (clear & np.array([self.period.contains(date) for date in self.dates])).sum()
        is_analysed = in_baseline >= MIN_BASELINE_OBSERVATIONS and in_period >= MIN_PERIOD_OBSERVATIONS
        curves, breaks = self._trace_segments(observations) if is_analysed else ([], [])
        days = self.extractor.timeline.days[clear]
        return PixelTimeSeries(self.extractor.bands, self.period, days, values, corrected, curves, breaks)

    def _list_anomalies(self) -> Array:
        """Return the whitened (dates, bands) anomalies. Dates before the search have those of the baseline's fit."""
        anomalies = np.array([correction.anomaly for correction in self.corrections])
        unsearched = self.extractor.timeline.days[: self.extractor.baseline_length] < self.detector.search_start
        anomalies[: unsearched.sum()] = self.baseline_anomalies[unsearched]
        return anomalies

    def _trace_segments(self, observations: Observations) -> tuple[list[tuple[Array, Array]], list[PixelBreak]]:
        """Follow one pixel, and return its fitted curves and its breaks. A break or a recovery ends a segment."""
        timeline = self.extractor.timeline
        observations = self._standardise(observations, np.arange(1))
        states = self.detector.fit_baseline(observations, timeline, self.baseline_anomalies)
        first_day = int(timeline.days[0])
        if states.progress.tested_from[0] > max(first_day, self.detector.search_start):
            first_day = int(states.progress.tested_from[0])  # The baseline has a step.
        curves: list[tuple[Array, Array]] = []
        pixel_breaks = []
        for date in self._list_searched_dates(observations):
            model = states.model.take(slice(None))  # A copy, since a break replaces the model in place
            was_recovering = states.recovery.until[0] >= timeline.days[date]
            breaks = self._advance(states, observations, date)
            if breaks:
                pixel_breaks.append(_to_pixel_break(breaks, self.dates[date]))
            if breaks or (was_recovering and not states.recovery.until[0]):
                last_day = max(int(breaks.onset[0] if breaks else timeline.days[date]), first_day)
                curves += self._evaluate_curves(model, first_day, last_day)
                first_day = last_day
        curves += self._evaluate_curves(states.model, first_day, int(timeline.days[-1]))
        return curves, pixel_breaks

    def _standardise(self, observations: Observations, pixels: Array) -> Observations:
        if len(pixels) < observations.clear.shape[1]:
            observations = observations.take(pixels)
        self.detector.scene.standardise(observations.values, self.extractor.timeline.days)
        return observations

    def _follow(self, states: PixelStates, observations: Observations) -> PixelStates:
        """Advance the states in place through all searched dates, and return them."""
        for date in self._list_searched_dates(observations):
            self._advance(states, observations, date)
        return states

    def _list_searched_dates(self, observations: Observations) -> list[int]:
        is_searched = self.extractor.timeline.days >= self.detector.search_start
        return np.flatnonzero(is_searched & observations.clear.any(axis=1)).tolist()

    def _advance(self, states: PixelStates, observations: Observations, date: int) -> Breaks | None:
        check_cancelled()
        new = self.detector.compare(states, observations, self.extractor, date)
        return self.detector.advance(states, new, observations.water[date], self.corrections[date])

    def _evaluate_curves(self, model: HarmonicModel, first_day: int, last_day: int) -> Iterator[tuple[Array, Array]]:
        """Yield evenly spaced days, and a pixel's fitted (days, bands) physical values, for each orbit that saw it."""
        scene = self.detector.scene
        days = np.arange(first_day, last_day + 1, _CURVE_STEP_DAYS)
        orbit_count = self.extractor.timeline.orbit_count
        for orbit in range(orbit_count):
            design = orbit_design_matrix(Timeline(days, np.full(len(days), orbit), orbit_count))
            if model.leverage(design).min() < UNKNOWN_INTERCEPT_VARIANCE / 10:
                whitened = model.predict(design)[..., 0]
                yield days, scene.predict(days) + matmul(whitened, scene.inverse_whitening.T)


def _fill_maps(maps: dict[str, Array], pixels: Array, states: PixelStates) -> int:
    """Write the breaks of the `pixels` with these indices into flat maps, where they have enough observations.

    A pixel whose only break came too early to be judged is left out too. Return the number of those.
    """
    findings = states.findings
    has_enough = states.progress.period_observations >= MIN_PERIOD_OBSERVATIONS
    is_doubtful = has_enough & findings.is_doubtful & (findings.break_count == 0)
    is_mapped = has_enough & ~is_doubtful
    layers = {
        "change": (findings.break_count > 0) * CHANGED,
        "date": ordinals_to_yyyymmdd(findings.onset),
        "confirmed": ordinals_to_yyyymmdd(findings.confirmation),
        "size": findings.magnitude,
        "breaks": findings.break_count,
    }
    for name, layer in layers.items():
        maps[name][pixels[is_mapped]] = layer[is_mapped]
    return int(is_doubtful.sum())


def _to_pixel_break(breaks: Breaks, confirmation: datetime.date) -> PixelBreak:
    """Convert the break of a single pixel from arrays to plain values and dates."""
    onset = datetime.date.fromordinal(int(breaks.onset[0]))
    return PixelBreak(
        onset, confirmation, float(breaks.magnitude[0]), bool(breaks.is_loss[0]), bool(breaks.is_mapped[0])
    )


def as_yyyymmdd(dates: Sequence[datetime.date]) -> Array:
    """Return dates as integers such as 20200131."""
    return np.array([date.year * 10_000 + date.month * 100 + date.day for date in dates], np.int32)


def ordinals_to_yyyymmdd(days: Array) -> Array:
    """Return date ordinals as integers such as 20200131. Zero stays zero."""
    result = np.zeros(len(days), np.int32)
    distinct, indices = np.unique(days[days > 0], return_inverse=True)
    result[days > 0] = as_yyyymmdd([datetime.date.fromordinal(day) for day in distinct.tolist()])[indices]
    return result


def choose_series_tile_side(values_per_pixel: int, memory_mb: int) -> int:
    """Return the largest tile side, in pixels, at which two tiles fit the memory budget, or else the smallest side."""
    for side in _TILE_SIDES:
        if 2 * estimate_series_tile_bytes(side, values_per_pixel) <= _BUDGET_FRACTION * memory_mb * 2**20:
            return side
    return _TILE_SIDES[-1]


def count_images_per_tile(side: int, bands: int, memory_mb: int) -> int:
    """Return the number of images at which two tiles of this side fit the memory budget, and at least 1."""
    values = int(_BUDGET_FRACTION * memory_mb * 2**20 / (2 * side * side * _BYTES_PER_VALUE)) - _STATE_VALUES
    return max(values // bands, 1)


def estimate_series_tile_bytes(side: int, values_per_pixel: int) -> int:
    """Estimate the peak memory that predicting one tile takes."""
    return side * side * (values_per_pixel + _STATE_VALUES) * _BYTES_PER_VALUE
