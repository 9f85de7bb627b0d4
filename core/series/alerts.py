"""Applies the model of some dates to stored pixel states, and reads the alerts off those states."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..base.types import NODATA, Array
from ..base.windows import Window
from .datacube import SeriesReader
from .detector import PixelStates
from .observations import ObservationExtractor
from .series_model import SeriesModel

_MIN_PROVISIONAL_EVIDENCE = 0.25  # Of that for a break. One cloud-like observation gives less.


class Alert(IntEnum):
    """The values of the raster ALERTS."""

    NONE = 0
    EARLIER = 1
    NEW = 2
    PROVISIONAL = 3


# A state stores every confirmed alert as this. Only a comparison with the previous state shows which are NEW.
CONFIRMED = Alert.EARLIER


class TileAlerts(NamedTuple):
    """Each pixel's `Alert` or NODATA, and as ordinals or 0 its onset and its latest clear observation, row by row."""

    codes: Array
    onset: Array
    last_seen: Array


class TileState(NamedTuple):
    """The `states` of the pixels of a tile that are monitored, which the flat mask `is_monitored` marks."""

    is_monitored: Array
    states: PixelStates
    alerts: TileAlerts


@dataclass(frozen=True)
class TileMonitor:
    """Advances tiles through the dates of a model: from what `read_state` gives for a window, or else from scratch."""

    model: SeriesModel
    read_state: Callable[[Window], TileState | None] | None = None

    @property
    def extractor(self) -> ObservationExtractor:
        return self.model.extractor

    def predict(self, read: SeriesReader, window: Window, selected: Array) -> TileState | None:
        """Return a tile's state after the model's dates, or None if none of its pixels has a baseline."""
        if self.read_state:
            earlier = self.read_state(window)
            if not earlier:
                return None
            pixels = np.flatnonzero(earlier.is_monitored)
            states: PixelStates | None = self.model.resume(self.extractor.extract(read, window), pixels, earlier.states)
        else:
            observations = self.extractor.extract(read, window)
            observations.clear[:, ~selected.ravel()] = False
            pixels, states = self.model.begin(observations)
        if not states:
            return None
        is_monitored = np.zeros(window.size, bool)
        is_monitored[pixels] = True
        return TileState(is_monitored, states, self._read_alerts(states, pixels, window.size))

    def _read_alerts(self, states: PixelStates, pixels: Array, size: int) -> TileAlerts:
        """Return the alerts of a tile of `size` pixels, of which those with these indices have the `states`."""
        is_confirmed = states.findings.break_count > 0
        codes = np.where(is_confirmed, CONFIRMED, Alert.NONE).astype(np.uint8)
        if self.model.dates[-1] >= self.model.period.first:
            codes[states.progress.period_observations == 0] = NODATA
        onset = states.findings.onset.copy()
        suspected = np.flatnonzero((states.runs.statistic >= _MIN_PROVISIONAL_EVIDENCE) & ~is_confirmed)
        if len(suspected):
            runs = self.model.detector.summarise_runs(states, suspected)
            codes[suspected[runs.is_mapped]] = Alert.PROVISIONAL
            onset[suspected[runs.is_mapped]] = runs.onset[runs.is_mapped]

        alerts = unobserved_alerts(size)
        for whole, part in zip(alerts, (codes, onset, states.progress.last_day)):
            whole[pixels] = part
        return alerts


def unobserved_alerts(size: int) -> TileAlerts:
    """Return the alerts of so many pixels that are not monitored."""
    return TileAlerts(np.full(size, NODATA, np.uint8), np.zeros(size, np.int32), np.zeros(size, np.int32))
