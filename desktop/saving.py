"""Runs `refine` on the whole scene in the background, and loads its map."""

from __future__ import annotations

from pathlib import Path
from typing import Any, Callable

from processing.gui.Postprocessing import handleAlgorithmResults
from qgis.core import (
    QgsApplication,
    QgsProcessingAlgRunnerTask,
    QgsProcessingFeedback,
    QgsProcessingOutputLayerDefinition,
    QgsProject,
)

from ..core.base.messages import tr
from ..reports.page import hectares
from .parameters import new_context


class Saving:
    """It shows among QGIS's tasks, where it can be cancelled. `done` gets what to tell, and whether all went well."""

    def __init__(self, parameters: dict[str, Any], path: str, done: Callable[[str, bool], None]) -> None:
        self._algorithm = QgsApplication.processingRegistry().algorithmById("changemap:refine")
        self._context, self._feedback, self._done = new_context(), _Feedback(), done
        self._is_wanted = True
        output = QgsProcessingOutputLayerDefinition(path, QgsProject.instance())
        self._task = QgsProcessingAlgRunnerTask(
            self._algorithm, {**parameters, "OUTPUT": output}, self._context, self._feedback
        )
        self._task.executed.connect(self._finish)
        QgsProject.instance().cleared.connect(self._load_nothing)
        QgsApplication.taskManager().addTask(self._task)

    def abandon(self) -> None:
        """The task must end before its context and its algorithm's code are gone."""
        self._task.executed.disconnect(self._finish)
        QgsProject.instance().cleared.disconnect(self._load_nothing)
        self._task.cancel()
        self._task.waitForFinished(0)
        QgsApplication.processEvents()

    def _load_nothing(self) -> None:
        """The map is still saved, but does not belong in the next project."""
        self._is_wanted = False

    def _finish(self, succeeded: bool, results: dict[str, Any]) -> None:
        QgsProject.instance().cleared.disconnect(self._load_nothing)
        if not succeeded:
            self._done(" ".join(self._feedback.complaints) or tr("Cancelled. Nothing was written."), False)
            return
        if self._is_wanted:
            handleAlgorithmResults(self._algorithm, self._context, self._feedback)
        text = tr("Saved {0}: {1:.2%} changed.").format(Path(results["OUTPUT"]).name, results["CHANGED_FRACTION"])
        area = tr("That is {0}.").format(hectares(results["CHANGED_AREA"])) if results["CHANGED_AREA"] else ""
        hint = tr("Untick the input map, or it shows through the corrected one.") if self._is_wanted else ""
        sentences = [text, area, hint, *self._feedback.complaints]
        self._done(" ".join(filter(None, sentences)), not self._feedback.complaints)


class _Feedback(QgsProcessingFeedback):
    def __init__(self) -> None:
        super().__init__()
        self.complaints: list[str] = []

    def pushWarning(self, warning: str) -> None:
        self.complaints.append(warning)

    def reportError(self, error: str, fatalError: bool = False) -> None:
        self.complaints.append(error)
