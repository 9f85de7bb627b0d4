"""Work on a thread of its own, so that the window never waits for it.

Keeps a live map on a thread of its own, so that the window never waits for it.

Keeps a series open on a thread of its own, and draws the stories of its pixels.
"""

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
from ..algorithms.tools.series import SeriesAlgorithm
from ..core.base.jobs import LargeStackPool
from ..core.base.libraries import require
from ..core.base.messages import CancelledError, ChangeMapError, redact, tr
from ..core.base.runner import Feedback, Runner
from ..core.methods.refine.user_examples import ExampleSelection
from ..rasters.image import read_image_grid
from ..rasters.reading.gdal_calls import gdal_environment
from ..rasters.reading.source import Source
from ..rasters.vector import read_features
from ..tasks.live_map import LiveMap, Viewport
from ..tasks.refinement import ExampleFeature, Refinement
from ..tasks.reports.provenance import LIST_SEPARATOR
from ..tasks.reports.series_report import describe_pixel_series, plot_pixel_series
from ..tasks.series import FittedSeries, SeriesInputs
from .project_layers import open_inputs


class BackgroundWorker(QObject):
    """It does one job after the other, and answers by signals. What is in `_files` stays open until `close`."""

    progressed = pyqtSignal(str, int)  # A step of the opening, and the percentage of all that is done
    failed = pyqtSignal(str)

    def __init__(self) -> None:
        super().__init__()
        self._pool, self._files = LargeStackPool(1), ExitStack()
        self._closed, self._outdated = Event(), Event()

    def close(self) -> None:
        """When it returns, the files are closed. Signals that were already sent may still arrive."""
        self._closed.set()
        self._outdated.set()
        self._pool.submit(self._files.close)
        self._pool.shutdown()

    def _supersede_last(self) -> Feedback:
        """Cancels the job that got the last such feedback, and gives one for the next."""
        self._outdated.set()
        self._outdated = Event()
        return _WorkerFeedback(self._outdated)

    def _feedback_until_closed(self, silent: bool = False) -> Feedback:
        return _WorkerFeedback(self._closed) if silent else _WorkerFeedback(self._closed, self.progressed.emit)

    def _submit(self, job: Callable[[Runner], None], feedback: Feedback) -> None:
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
            except Exception as error:  # On this thread it would vanish, and leave a view that is out of date.
                QgsMessageLog.logMessage(redact(traceback.format_exc()), "ChangeMap", Qgis.MessageLevel.Critical)
                text = tr(
                    "ChangeMap has a fault ({0}). Please report it, with the details from the Log Messages panel."
                )
                self.failed.emit(redact(text.format(repr(error))))

        self._pool.submit(run)


class _WorkerFeedback(Feedback):
    def __init__(self, cancel: Event, tell: Callable[[str, int], None] = lambda *_: None) -> None:
        self._cancel, self._tell, self._step = cancel, tell, ""

    def step(self, text: str) -> None:
        self._step = text

    def progress(self, fraction: float) -> None:
        self._tell(self._step, round(100 * fraction))

    def cancelled(self) -> bool:
        return self._cancel.is_set()


class LiveMapWorker(BackgroundWorker):
    """It opens one map, and answers by signals. A request to `show` cancels the one before it."""

    opened = pyqtSignal(object, list)  # The map's grid, and any warnings
    fitted = pyqtSignal(object)  # A `Screening`
    rendered = pyqtSignal(object, object)  # A `Screen` and its `View`
    suggested = pyqtSignal(object)  # See `LiveMap.advice`.

    _live: LiveMap
    _screening: ExampleSelection

    def __init__(self) -> None:
        super().__init__()
        self._learned: Sequence[ExampleFeature] | None = None

    def open(self, refinement: Refinement) -> None:
        def job(runner: Runner) -> None:
            scene, first_map = self._files.enter_context(refinement.open(runner))
            self._live = LiveMap(scene, first_map, refinement.options, runner)
            self.opened.emit(scene.grid, runner.warnings)

        self._submit(job, self._feedback_until_closed())

    def render(self, features: Sequence[ExampleFeature], screen: Viewport) -> None:
        def job(runner: Runner) -> None:
            self._learn(features, runner)
            for view in self._live.render(screen, runner):
                runner.check_cancelled()
                self.rendered.emit(screen, view)

        self._submit(job, self._supersede_last())

    def suggest_locations(self, features: Sequence[ExampleFeature]) -> None:
        def job(runner: Runner) -> None:
            self._learn(features, runner)
            self.suggested.emit(self._live.suggest_locations())

        self._supersede_last()
        self._submit(job, self._feedback_until_closed(silent=True))

    def _learn(self, features: Sequence[ExampleFeature], runner: Runner) -> None:
        if features != self._learned:
            self._screening, self._learned = self._live.fit(features, runner), features
        self.fitted.emit(self._screening)


_NOT_PARAMETERS = "AREA", "EXTENT"  # They come from the map itself.


class SeriesPlotWorker(BackgroundWorker):
    """It fits the series again as the map's run did, so its plots are those that decided the map."""

    opened = pyqtSignal(list)  # Any warnings
    plotted = pyqtSignal(bytes, str)  # A PNG, and what it shows in words

    def __init__(self) -> None:
        super().__init__()
        self._fitted: FittedSeries | None = None

    @property
    def is_open(self) -> bool:
        return self._fitted is not None

    def open(self, metadata: dict[str, str], map_path: str) -> None:
        """From the metadata of any raster of the run."""
        series = series_from_metadata(metadata)

        def job(runner: Runner) -> None:
            require("matplotlib")
            within = _within_the_map(series, metadata.get("AREA", ""), map_path)
            self._fitted = self._files.enter_context(within.fit(runner, preload=False))
            text = tr("The map was made from {0}, but now there are {1}. The plots may differ from it.")
            now = self._fitted.model.fingerprint
            self.opened.emit([] if now == metadata["SERIES"] else [text.format(metadata["SERIES"], now)])

        self._submit(job, self._feedback_until_closed())

    def plot(self, x: float, y: float, inches: tuple[float, float], dpi: float) -> None:
        """A place in the map's CRS. It cancels any plot that is not drawn yet."""

        def job(runner: Runner) -> None:
            if self._fitted:
                last = np.subtract(self._fitted.grid.shape[::-1], 1)
                column, row = np.clip(self._fitted.grid.to_pixels(np.array([[x], [y]]))[:, 0], 0, last)
                story = self._fitted.analyse_pixel(int(row), int(column), runner)
                self.plotted.emit(plot_pixel_series(story, inches, dpi), describe_pixel_series(story))

        self._submit(job, self._supersede_last())


def series_from_metadata(metadata: dict[str, str]) -> SeriesInputs:
    parameters: dict[str, Any] = {name: value for name, value in metadata.items() if name not in _NOT_PARAMETERS}
    parameters["IMAGES"] = metadata.get("IMAGES", "").split(LIST_SEPARATOR)
    with open_inputs(SeriesAlgorithm(), parameters) as inputs:
        return SeriesAlgorithm.read_series(inputs)


def _within_the_map(series: SeriesInputs, area: str, map_path: str) -> SeriesInputs:
    """An area that was a temporary layer is gone. Its rectangle then gives nearly the same sample."""
    grid = read_image_grid(Source(map_path))
    (west, south), (east, north) = (edge(grid.to_map(grid.boundary_points(2)), axis=1) for edge in (np.min, np.max))
    polygons = [wkb for wkb, _ in read_features(area, grid.crs)] if os.path.isfile(area) else None
    return replace(series, selection=replace(series.selection, area=polygons, extent=(west, south, east, north)))
