"""Writes the rasters of alerts and dates from a state, and sums up what they show."""

from __future__ import annotations

import datetime
import os
from contextlib import ExitStack
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.base.messages import Diagnostic, tr
from ...core.base.runner import Runner
from ...core.base.types import CHANGED, NODATA
from ...core.base.windows import Thumbnail, Window, thumbnail_stride
from ...core.legends import detector_legend
from ...core.series.alerts import CONFIRMED, Alert, TileAlerts
from ...core.series.series_model import NO_DATE, UNKNOWN_DATE, ordinals_to_yyyymmdd
from ...rasters.geotiff import RasterWriter
from ..map_writer import PREVIEW_PIXELS, MapWriter, OutputPaths
from ..reports.alert_report import UNSEEN_DAYS, AlertSummary
from ..reports.provenance import Provenance
from .state import MonitorState
from .state_file import StateReader

_MAX_UNSEEN_FRACTION = 0.25  # If more of the place has not been seen lately, the note becomes a warning.


@dataclass(frozen=True)
class AlertPaths:
    """The paths of the raster of alerts, of the confirmed ones' dates, and of the report. An empty one is skipped."""

    alerts: str
    date: str = ""
    report: str = ""


class _AlertRasters(NamedTuple):
    """The writers of the alerts, of the confirmed ones' dates if they are wanted, and of the dates of all alerts."""

    maps: MapWriter
    dates: RasterWriter | None
    onsets: RasterWriter

    def write(self, window: Window, alerts: TileAlerts) -> None:
        """Write one tile to each raster."""
        codes = alerts.codes.reshape(window.shape)
        is_confirmed = (codes == Alert.EARLIER) | (codes == Alert.NEW)
        change = np.where(codes == NODATA, NODATA, is_confirmed * CHANGED).astype(np.uint8)
        self.maps.write_change(window, np.stack([change, codes, codes]))
        onsets = np.where(codes == NODATA, UNKNOWN_DATE, ordinals_to_yyyymmdd(alerts.onset).reshape(window.shape))
        self.onsets.write(window, onsets)
        if self.dates:
            self.dates.write(window, np.where(codes == Alert.PROVISIONAL, NO_DATE, onsets))


class AlertWriter:
    """Writes the maps of a state. `onsets_path`, in the `scratch` folder, also gets the dates of provisional alerts."""

    def __init__(self, state: MonitorState, paths: AlertPaths, scratch: str, provenance: Provenance) -> None:
        self._state = state
        self._paths = paths
        self._scratch = scratch
        self.onsets_path = os.path.join(scratch, "onsets.tif")
        self._provenance = provenance.with_series_dates(state.period, state.dates)

    def write(
        self, current: StateReader, earlier: StateReader | None, new_dates: list[datetime.date], runner: Runner
    ) -> AlertSummary:
        """Write the maps of the `current` state. Its confirmed alerts are new unless the `earlier` one has them."""
        state = self._state
        shape = state.region.shape
        thumbnail = Thumbnail(shape, thumbnail_stride(shape, PREVIEW_PIXELS))
        counts = np.zeros(len(Alert), int)
        unseen_count = 0

        def read(window: Window) -> TileAlerts:
            stored = window.shifted(state.region.top, state.region.left)
            alerts = current.read_alerts(stored)
            was_confirmed = earlier.read_alerts(stored).codes == CONFIRMED if earlier else np.False_
            alerts.codes[(alerts.codes == CONFIRMED) & ~was_confirmed] = Alert.NEW
            return alerts

        runner.step(tr("Writing the alerts"), 0.3)
        with runner.exit_stack() as stack:
            rasters = self._create_rasters(stack)
            windows = state.list_tiles()
            for window, alerts in zip(windows, runner.map(read, windows)):
                rasters.write(window, alerts)
                thumbnail.add(window, alerts.codes.reshape(window.shape))
                counts += np.bincount(alerts.codes, minlength=len(Alert))[: len(Alert)]
                is_unseen = (alerts.codes == Alert.NONE) & (alerts.last_seen < state.days[-1] - UNSEEN_DAYS)
                unseen_count += np.count_nonzero(is_unseen)
            unseen_fraction = unseen_count / max(counts.sum(), 1)
            _log_unseen(unseen_fraction, runner)
            rasters.maps.finish(runner)
        return AlertSummary(
            rasters.maps.summary(runner),
            counts.tolist(),
            unseen_fraction,
            state.period,
            state.dates,
            new_dates,
            thumbnail.pixels,
            rasters.maps.pixel_size(thumbnail.stride),
        )

    def _create_rasters(self, stack: ExitStack) -> _AlertRasters:
        """Create the rasters, which `stack` closes."""
        paths = OutputPaths(os.path.join(self._scratch, "confirmed.tif"), classes=self._paths.alerts)
        state = self._state
        writer = MapWriter(paths, detector_legend("monitor"), state.area, state.tile_side, 0, self._provenance, stack)
        dates = writer.add_raster(self._paths.date, np.int32, UNKNOWN_DATE) if self._paths.date else None
        return _AlertRasters(writer, dates, writer.add_raster(self.onsets_path, np.int32, UNKNOWN_DATE))


def _log_unseen(fraction: float, runner: Runner) -> None:
    """Log the fraction of the place that has had no clear observation lately, and so cannot have raised an alert."""
    if fraction:
        text = tr(
            "{0:.1%} of the place has had no clear view in the last {1} days of the images, so a recent change there "
            "cannot have raised an alert."
        )
        is_warning = fraction > _MAX_UNSEEN_FRACTION
        runner.log_diagnostics([Diagnostic(text.format(fraction, UNSEEN_DAYS), "not-seen-lately", is_warning)])
