"""Runs the panels' computations on background threads, so that QGIS stays responsive. Results come back as signals."""

from __future__ import annotations

import os
import traceback
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from threading import Event
from typing import Any, Callable

import numpy as np
from qgis.core import Qgis, QgsMessageLog
from qgis.PyQt.QtCore import QObject, pyqtSignal

from ..algorithms.framework import provider_settings
from ..algorithms.framework.base import convert_system_errors
from ..algorithms.framework.series_inputs import read_series
from ..algorithms.tools.series import SeriesAlgorithm
from ..core import VERSION
from ..core.base.jobs import LargeStackPool
from ..core.base.libraries import require
from ..core.base.messages import CancelledError, ChangeMapError, redact, tr
from ..core.base.runner import Feedback, Runner
from ..core.methods.refine.user_examples import ExampleSelection
from ..core.series.period import SeriesPeriods
from ..rasters.image import read_image_grid
from ..rasters.reading.gdal_calls import gdal_environment
from ..rasters.reading.source import Source
from ..rasters.vector import read_features
from ..tasks.live_map import LiveMap, Viewport
from ..tasks.refinement import Refinement
from ..tasks.reports.provenance import LIST_SEPARATOR
from ..tasks.reports.series_report import describe_pixel_series, plot_pixel_series
from ..tasks.series import FittedSeries, SeriesInputs
from ..tasks.vector_examples import ExampleFeature
from .project_layers import open_inputs

_SPATIAL_PARAMETERS = "AREA", "EXTENT"  # These settings of a series are restored by `_restrict_to_map` instead.


class BackgroundWorker(QObject):
    """Runs jobs in order on a thread of its own. What they enter into `_open_files` stays open until `close`."""

    progressed = pyqtSignal(str, int)  # The current step of opening, and the overall percentage
    failed = pyqtSignal(str)

    def __init__(self) -> None:
        super().__init__()
        self._pool = LargeStackPool(1)
        self._open_files = ExitStack()
        self._closed = Event()
        self._superseded = Event()

    def close(self) -> None:
        """Cancel all jobs, and wait until the files are closed. Signals that are already queued may still arrive."""
        self._closed.set()
        self._superseded.set()
        self._pool.submit(self._open_files.close)
        self._pool.shutdown()

    def _supersede_last(self) -> Feedback:
        """Cancel the job that was given the previous feedback from here, and return the feedback for the next one."""
        self._superseded.set()
        self._superseded = Event()
        return _WorkerFeedback(self._superseded)

    def _feedback_with_progress(self) -> Feedback:
        """Return feedback that emits `progressed`, for a job that only `close` cancels."""
        return _WorkerFeedback(self._closed, self.progressed.emit)

    def _submit(self, job: Callable[[Runner], None], feedback: Feedback) -> None:
        """Queue a job. Any error that it raises is emitted as `failed`."""
        runner = Runner(feedback, provider_settings.threads(), provider_settings.memory_mb())

        def run() -> None:
            try:
                with (
                    convert_system_errors(),
                    suppress(CancelledError),
                    gdal_environment(runner.memory_mb),
                    runner.running(),
                ):
                    runner.check_cancelled()
                    job(runner)
            except ChangeMapError as error:
                self.failed.emit(str(error))
            except Exception as error:  # On this thread it would go unnoticed, and leave a stale view.
                QgsMessageLog.logMessage(redact(traceback.format_exc()), "ChangeMap", Qgis.MessageLevel.Critical)
                text = tr(
                    "Unexpected error in ChangeMap ({0}). Please report it with the details in the Log Messages panel."
                )
                self.failed.emit(redact(text.format(repr(error))))

        self._pool.submit(run)


class _WorkerFeedback(Feedback):
    """Feedback that is cancelled by an event, and passes each step with its percentage to `on_progress`."""

    def __init__(self, cancel: Event, on_progress: Callable[[str, int], None] = lambda *_: None) -> None:
        self._cancel = cancel
        self._on_progress = on_progress
        self._step = ""

    def step(self, text: str) -> None:
        self._step = text

    def progress(self, fraction: float) -> None:
        self._on_progress(self._step, round(100 * fraction))

    def cancelled(self) -> bool:
        return self._cancel.is_set()


class LiveMapWorker(BackgroundWorker):
    """Owns the `LiveMap` of one input map."""

    opened = pyqtSignal(object, list)  # The map's grid, and any warnings
    fitted = pyqtSignal(object)  # An `ExampleSelection`
    rendered = pyqtSignal(object, object)  # A `Viewport` and its `RenderedView`
    suggested = pyqtSignal(object)  # The result of `LiveMap.suggest_locations`

    _live_map: LiveMap
    _selection: ExampleSelection

    def __init__(self) -> None:
        super().__init__()
        self._fitted_features: Sequence[ExampleFeature] | None = None

    def open(self, refinement: Refinement) -> None:
        """Open the map and its images, and emit `opened`."""

        def job(runner: Runner) -> None:
            self._live_map = LiveMap(self._open_files.enter_context(refinement.open(runner)), runner)
            self.opened.emit(self._live_map.grid, runner.warnings)

        self._submit(job, self._feedback_with_progress())

    def render(self, features: Sequence[ExampleFeature], viewport: Viewport) -> None:
        """Fit the examples, and emit `rendered` for each stage of the view. This cancels any earlier rendering."""

        def job(runner: Runner) -> None:
            self._fit(features, runner)
            for view in self._live_map.render(viewport, runner):
                runner.check_cancelled()
                self.rendered.emit(viewport, view)

        self._submit(job, self._supersede_last())

    def suggest_locations(self, features: Sequence[ExampleFeature]) -> None:
        """Fit the examples, and emit `suggested`. This cancels any rendering, but no later request cancels it."""

        def job(runner: Runner) -> None:
            self._fit(features, runner)
            self.suggested.emit(self._live_map.suggest_locations())

        self._supersede_last()
        self._submit(job, _WorkerFeedback(self._closed))

    def _fit(self, features: Sequence[ExampleFeature], runner: Runner) -> None:
        """Refit the live map if the examples have changed, and emit `fitted`."""
        if features != self._fitted_features:
            self._selection = self._live_map.fit(features, runner)
            self._fitted_features = features
        self.fitted.emit(self._selection)


class SeriesPlotWorker(BackgroundWorker):
    """Refits a time series with the settings of a map's run, so that its plots show what decided that map."""

    opened = pyqtSignal(list)  # Any warnings
    plotted = pyqtSignal(bytes, str)  # A PNG image, and its description

    def __init__(self) -> None:
        super().__init__()
        self._fitted: FittedSeries | None = None

    @property
    def is_open(self) -> bool:
        return self._fitted is not None

    def open(self, metadata: dict[str, str], map_path: str) -> None:
        """Open and fit the series from the metadata of any raster of its run, and emit `opened`."""
        series = series_from_metadata(metadata)

        def job(runner: Runner) -> None:
            require("matplotlib")
            restricted = _restrict_to_map(series, metadata.get("AREA", ""), map_path)
            if "PERIOD" not in metadata and not series.settings.start:
                restricted = _start_after_baseline(restricted)
            self._fitted = self._open_files.enter_context(restricted.open_and_fit(runner, preload=False))
            fingerprint = self._fitted.model.fingerprint
            warnings = []
            if fingerprint != metadata["SERIES"]:
                text = tr("The map was made from {0}, but now there are {1}. The plots may differ from it.")
                warnings.append(text.format(metadata["SERIES"], fingerprint))
            if metadata["VERSION"] != VERSION:
                text = tr("The map was made by ChangeMap {0}, and this is {1}. The plots may differ from it.")
                warnings.append(text.format(metadata["VERSION"], VERSION))
            self.opened.emit(warnings)

        self._submit(job, self._feedback_with_progress())

    def plot(self, x: float, y: float, inches: tuple[float, float], dpi: float) -> None:
        """Plot the pixel at a point in the map's CRS, and emit `plotted`. This cancels any unfinished plot."""

        def job(runner: Runner) -> None:
            if self._fitted:
                last_pixel = np.subtract(self._fitted.grid.shape[::-1], 1)
                column, row = np.clip(self._fitted.grid.to_pixels(np.array([[x], [y]]))[:, 0], 0, last_pixel)
                pixel_series = self._fitted.analyse_pixel(int(row), int(column), runner)
                self.plotted.emit(plot_pixel_series(pixel_series, inches, dpi), describe_pixel_series(pixel_series))

        self._submit(job, self._supersede_last())


def series_from_metadata(metadata: dict[str, str]) -> SeriesInputs:
    """Rebuild the inputs of a series run from a result's metadata, without its area and extent."""
    parameters: dict[str, Any] = {name: value for name, value in metadata.items() if name not in _SPATIAL_PARAMETERS}
    parameters["IMAGES"] = metadata.get("IMAGES", "").split(LIST_SEPARATOR)
    with open_inputs(SeriesAlgorithm(), parameters) as inputs:
        return read_series(inputs)


def _start_after_baseline(series: SeriesInputs) -> SeriesInputs:
    """Set the start that release 1.2, whose maps store no period, took for an empty FROM: the baseline's end."""
    quiet = Runner()
    inventory = series.list_images(quiet)
    inventory.check_dates(quiet)
    periods = SeriesPeriods.from_dates([image.date for image in inventory.acquisitions], series.settings, quiet)
    return replace(series, settings=replace(series.settings, start=periods.baseline_end))


def _restrict_to_map(series: SeriesInputs, area: str, map_path: str) -> SeriesInputs:
    """Limit a series to a map's extent, and to its area of interest if that file still exists.

    An area that was a temporary layer is gone. The extent alone then gives nearly the same sample.
    """
    grid = read_image_grid(Source(map_path))
    boundary = grid.to_map(grid.boundary_points(2))
    west, south = boundary.min(axis=1)
    east, north = boundary.max(axis=1)
    polygons = [wkb for wkb, _ in read_features(area, grid.crs)] if os.path.isfile(area) else None
    return replace(series, selection=replace(series.selection, area=polygons, extent=(west, south, east, north)))
