"""Keeps a live map on a thread of its own, so that the window never waits for it."""

from __future__ import annotations

from collections.abc import Sequence

from qgis.PyQt.QtCore import pyqtSignal

from ..core.base.runner import Runner
from ..core.methods.refine.examples import Screening
from ..tasks.examples import Feature
from ..tasks.live import LiveMap, Screen
from ..tasks.refinement import Refinement
from .background import Background


class LiveMapWorker(Background):
    """It opens one map, and answers by signals. A request to `show` cancels the one before it."""

    opened = pyqtSignal(object, list)  # The map's grid, and any warnings
    taught = pyqtSignal(object)  # A `Screening`
    drawn = pyqtSignal(object, object)  # A `Screen` and its `View`
    advised = pyqtSignal(object)  # See `LiveMap.advice`.

    _live: LiveMap
    _screening: Screening

    def __init__(self) -> None:
        super().__init__()
        self._learned: Sequence[Feature] | None = None

    def open(self, refinement: Refinement) -> None:
        def job(runner: Runner) -> None:
            scene, first_map = self._files.enter_context(refinement.opened(runner))
            self._live = LiveMap(scene, first_map, refinement.options, runner)
            self.opened.emit(scene.grid, runner.warnings)

        self._submit(job, self._feedback_until_closed())

    def show(self, features: Sequence[Feature], screen: Screen) -> None:
        def job(runner: Runner) -> None:
            self._learn(features, runner)
            for view in self._live.views(screen, runner):
                runner.check()
                self.drawn.emit(screen, view)

        self._submit(job, self._supersede_last())

    def advise(self, features: Sequence[Feature]) -> None:
        def job(runner: Runner) -> None:
            self._learn(features, runner)
            self.advised.emit(self._live.advice())

        self._supersede_last()
        self._submit(job, self._feedback_until_closed(silent=True))

    def _learn(self, features: Sequence[Feature], runner: Runner) -> None:
        if features != self._learned:
            self._screening, self._learned = self._live.teach(features, runner), features
        self.taught.emit(self._screening)
