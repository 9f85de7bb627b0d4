"""Saves the panel's corrected map or its model, by running `changemap:refine` as a background task."""

from __future__ import annotations

from pathlib import Path
from typing import Any, Callable

from processing.gui.Postprocessing import handleAlgorithmResults
from qgis.core import QgsApplication, QgsProcessingAlgRunnerTask, QgsProcessingFeedback, QgsProject

from ..core.base.messages import tr
from ..tasks.reports.markup import format_hectares
from .project_layers import create_context, untick_map

SaveCallback = Callable[[str, bool], None]  # Takes a message for the user, and whether all went without warnings.


class SaveTask:
    """Runs the algorithm with these parameters. Unless it saves a model, it loads the map and unticks the input."""

    def __init__(self, parameters: dict[str, Any], on_done: SaveCallback) -> None:
        self._algorithm = QgsApplication.processingRegistry().algorithmById("changemap:refine")
        self._context = create_context()
        self._feedback = _ProblemCollector()
        self._on_done = on_done
        self._input_layer_id = parameters["INPUT"]
        self._is_same_project = True
        self._task = QgsProcessingAlgRunnerTask(self._algorithm, parameters, self._context, self._feedback)
        self._task.executed.connect(self._on_executed)
        QgsProject.instance().cleared.connect(self._on_project_cleared)
        QgsApplication.taskManager().addTask(self._task)

    def cancel(self) -> None:
        """Cancel the task and wait for it: it must end before its context and the plugin's code are gone."""
        self._task.executed.disconnect(self._on_executed)
        QgsProject.instance().cleared.disconnect(self._on_project_cleared)
        self._task.cancel()
        self._task.waitForFinished(0)
        QgsApplication.processEvents()

    def _on_project_cleared(self) -> None:
        """Let the map still be saved, but keep it out of the next project."""
        self._is_same_project = False

    def _on_executed(self, succeeded: bool, results: dict[str, Any]) -> None:
        """Report the result, and load any map."""
        QgsProject.instance().cleared.disconnect(self._on_project_cleared)
        problems = self._feedback.problems
        if not succeeded:
            self._on_done(" ".join(problems) or tr("Cancelled. Nothing was written."), False)
            return
        sentences = self._describe_model(results) if results.get("SAVED_MODEL") else self._load_map(results)
        self._on_done(" ".join([*sentences, *problems]), not problems)

    @staticmethod
    def _describe_model(results: dict[str, Any]) -> list[str]:
        text = tr("Saved {0}. Choose it as the model for another map, here or in 'Correct change map from examples'.")
        return [text.format(Path(results["SAVED_MODEL"]).name)]

    def _load_map(self, results: dict[str, Any]) -> list[str]:
        """Load the corrected map, and return the sentences that describe it."""
        sentences = [
            tr("Saved {0}: {1:.2%} changed.").format(Path(results["OUTPUT"]).name, results["CHANGED_FRACTION"])
        ]
        if results["CHANGED_AREA"]:
            sentences.append(tr("Changed area: {0}.").format(format_hectares(results["CHANGED_AREA"])))
        if self._is_same_project and handleAlgorithmResults(self._algorithm, self._context, self._feedback):
            # Unchanged pixels are transparent, so the input map's errors would show through the corrected map.
            for name in untick_map(self._input_layer_id):
                text = tr("'{0}' is now unticked, so that it does not show through the corrected map.")
                sentences.append(text.format(name))
        return sentences


class _ProblemCollector(QgsProcessingFeedback):
    """Feedback that keeps a run's warnings and errors."""

    def __init__(self) -> None:
        super().__init__()
        self.problems: list[str] = []

    def pushWarning(self, warning: str) -> None:
        self.problems.append(warning)

    def reportError(self, error: str, fatalError: bool = False) -> None:
        self.problems.append(error)
