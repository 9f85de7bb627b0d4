"""Keeps a live map on a thread of its own, so that the window never waits for it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from threading import Event
from typing import Callable

from qgis.PyQt.QtCore import QObject, pyqtSignal

from ..algorithms.framework import settings
from ..algorithms.framework.base import explained
from ..core.base.messages import CancelledError, ChangeMapError
from ..core.base.runner import Feedback, Runner
from ..core.base.threads import Pool
from ..core.methods.refine.examples import Screening
from ..tasks.examples import Feature
from ..tasks.live import LiveMap, Screen
from ..tasks.refinement import Refinement


class Worker(QObject):
    """It opens one map, and answers by signals. A request to `show` cancels the one before it."""

    progressed = pyqtSignal(str, int)  # A step of the opening, and the percentage of all that is done
    opened = pyqtSignal(object, list)  # The map's grid, and any warnings
    taught = pyqtSignal(object)  # A `Screening`
    drawn = pyqtSignal(object, object)  # A `Screen` and its `View`
    advised = pyqtSignal(object)  # See `LiveMap.advice`.
    failed = pyqtSignal(str)

    _live: LiveMap
    _screening: Screening

    def __init__(self) -> None:
        super().__init__()
        self._pool, self._files = Pool(1), ExitStack()
        self._closed, self._outdated = Event(), Event()
        self._learned: Sequence[Feature] | None = None

    def open(self, refinement: Refinement) -> None:
        def job(runner: Runner) -> None:
            scene, first_map = self._files.enter_context(refinement.opened(runner))
            self._live = LiveMap(scene, first_map, refinement.options, runner)
            self.opened.emit(scene.grid, runner.warnings)

        self._submit(job, _Feedback(self._closed, self.progressed.emit))

    def show(self, features: Sequence[Feature], screen: Screen) -> None:
        def job(runner: Runner) -> None:
            self._learn(features, runner)
            for view in self._live.views(screen, runner):
                runner.check()
                self.drawn.emit(screen, view)

        self._submit(job, self._in_place_of_the_last())

    def advise(self, features: Sequence[Feature]) -> None:
        def job(runner: Runner) -> None:
            self._learn(features, runner)
            self.advised.emit(self._live.advice())

        self._in_place_of_the_last()
        self._submit(job, _Feedback(self._closed))

    def close(self) -> None:
        """When it returns, the files are closed. Signals that were already sent may still arrive."""
        self._closed.set()
        self._outdated.set()
        self._pool.submit(self._files.close)
        self._pool.shutdown()

    def _learn(self, features: Sequence[Feature], runner: Runner) -> None:
        if features != self._learned:
            self._screening, self._learned = self._live.teach(features, runner), features
        self.taught.emit(self._screening)

    def _in_place_of_the_last(self) -> Feedback:
        self._outdated.set()
        self._outdated = Event()
        return _Feedback(self._outdated)

    def _submit(self, job: Callable[[Runner], None], feedback: Feedback) -> None:
        runner = Runner(feedback, settings.threads(), settings.memory_mb())

        def run() -> None:
            try:
                with explained(), suppress(CancelledError):
                    runner.check()
                    job(runner)
            except ChangeMapError as error:
                self.failed.emit(str(error))
            except Exception as error:  # On this thread it would vanish, and leave a view that is out of date.
                self.failed.emit(repr(error))

        self._pool.submit(run)


class _Feedback(Feedback):
    def __init__(self, cancel: Event, tell: Callable[[str, int], None] = lambda *_: None) -> None:
        self._cancel, self._tell, self._step = cancel, tell, ""

    def step(self, text: str) -> None:
        self._step = text

    def progress(self, fraction: float) -> None:
        self._tell(self._step, round(100 * fraction))

    def cancelled(self) -> bool:
        return self._cancel.is_set()
