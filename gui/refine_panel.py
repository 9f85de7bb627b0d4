"""The panel "Correct a change map": its widgets, and the background task that saves the corrected map."""

from __future__ import annotations

import html
import os
from functools import partial
from pathlib import Path
from typing import Any, Callable

from processing.gui.Postprocessing import handleAlgorithmResults
from qgis.core import (
    Qgis,
    QgsApplication,
    QgsProcessingAlgRunnerTask,
    QgsProcessingFeedback,
    QgsProcessingOutputLayerDefinition,
    QgsProject,
)
from qgis.gui import QgsDockWidget
from qgis.PyQt import sip
from qgis.PyQt.QtCore import Qt, QTimer
from qgis.PyQt.QtGui import QKeySequence
from qgis.PyQt.QtWidgets import QFileDialog, QGridLayout, QProgressBar, QShortcut, QWidget

from ..algorithms.tools.refine import DETECTORS_WITH_CLASSES
from ..core.base.messages import tr
from ..core.base.types import CHANGED, UNCHANGED
from ..tasks.reports.markup import format_hectares
from ..tasks.reports.provenance import read_detector
from .panel_widgets import InputSelector, LabelMapTool, create_button, create_status_label, link_button_to_tool
from .project_layers import (
    create_context,
    find_unused_path,
    is_temporary,
    read_layer_metadata,
    suggest_path,
    untick_map,
)
from .refine_session import RefineSession

_SUCCESS_MESSAGE_SECONDS = 15  # A warning stays until it is closed.


class RefinePanel(QgsDockWidget):
    """The dock widget. It has a `session` while it is open and its rasters are chosen."""

    dock_area = Qt.DockWidgetArea.RightDockWidgetArea

    def __init__(self, iface: Any) -> None:
        super().__init__(tr("Correct a change map"), iface.mainWindow())
        self.setObjectName("changemapPanel")
        self._iface = iface
        self._canvas = iface.mapCanvas()
        self.session: RefineSession | None = None
        self.save_task: SaveTask | None = None
        self._create_widgets()
        self._lay_out_widgets()
        self._tools = [
            self._create_tool(self.changed_button, CHANGED),
            self._create_tool(self.unchanged_button, UNCHANGED),
        ]
        self._restart_timer = QTimer(self)  # Choosing a map changes several boxes, but should open one session.
        self._restart_timer.setSingleShot(True)
        self._restart_timer.timeout.connect(self._open_session)

        self.input_selector.rasters_changed.connect(self._restart_session)
        self.input_selector.examples.layerChanged.connect(self._set_examples_layer)
        self.undo_button.clicked.connect(self._undo)
        self.suggest_button.clicked.connect(self._suggest_location)
        self.before_button.toggled.connect(self._update_widgets)
        self.outlines_button.toggled.connect(self._update_widgets)
        self.save_button.clicked.connect(self._save)
        self.opened.connect(self.activate)
        iface.projectRead.connect(self.activate)
        self.closed.connect(self._close_session)

    def _create_widgets(self) -> None:
        """Create the selector, the buttons with their shortcut, the progress bar and the status label."""
        self.input_selector = InputSelector()
        self.status = create_status_label()
        self.progress = QProgressBar()
        label_tip = tr("Click on the map to add a training example. The right mouse button gives the opposite label.")
        self.changed_button = create_button(tr("Mark changed"), "symbologyAdd", label_tip, checkable=True)
        self.unchanged_button = create_button(tr("Mark unchanged"), "symbologyRemove", label_tip, checkable=True)
        self.undo_button = create_button(tr("Undo"), "mActionUndo", tr("Undo the last click (Ctrl+Z on the map)."))
        self.suggest_button = create_button(
            tr("Suggest location"), "mActionZoomToSelected", tr("Go to where another example would help most.")
        )
        self.before_button = create_button(
            tr("Show before (B)"), "mActionRefresh", tr("Switch between the two dates."), checkable=True
        )
        shortcut = QShortcut(QKeySequence("B"), self.before_button)  # The button's own shortcut would lag.
        shortcut.setContext(Qt.ShortcutContext.ApplicationShortcut)  # So that it also works if the panel floats
        shortcut.activated.connect(self.before_button.toggle)
        self.outlines_button = create_button(
            tr("Outlines"),
            "mIconPolygonLayer",
            tr("Outline the changed areas instead of filling them."),
            checkable=True,
        )
        self.save_button = create_button(
            tr("Save corrected map..."), "mActionFileSave", tr("Correct the whole scene, and write it to a new file.")
        )

    def _lay_out_widgets(self) -> None:
        """Arrange the widgets in two columns, of which a single widget spans both."""
        self.setWidget(QWidget())
        grid = QGridLayout(self.widget())
        rows = (
            [self.input_selector],
            [self.changed_button, self.unchanged_button],
            [self.undo_button, self.suggest_button],
            [self.before_button, self.outlines_button],
            [self.save_button],
            [self.progress],
            [self.status],
        )
        for row, widgets in enumerate(rows):
            for column, widget in enumerate(widgets):
                grid.addWidget(widget, row, column, 1, 2 // len(widgets))
        grid.setRowStretch(len(rows) - 1, 1)

    def _create_tool(self, button: Any, label: int) -> LabelMapTool:
        """Create the map tool that a button switches on."""
        tool = LabelMapTool(self._canvas, label)
        tool.clicked.connect(self._add_example)
        tool.undo_requested.connect(self._undo)
        link_button_to_tool(button, tool)
        return tool

    def activate(self) -> None:
        """Select a map if none is selected, and open it."""
        self.input_selector.suggest_map(self._iface.activeLayer())
        if not self.session:
            self._restart_session()

    def dispose(self) -> None:
        """Stop all work and disconnect from QGIS. Call it before deleting the panel."""
        self.closed.disconnect(self._close_session)
        self._iface.projectRead.disconnect(self.activate)
        self._close_session()
        self.input_selector.dispose()
        if self.save_task:
            self.save_task.cancel()
        for tool in self._tools:
            sip.delete(tool)

    def _restart_session(self) -> None:
        self._close_session()
        self._restart_timer.start()

    def _open_session(self) -> None:
        """Open the selected map, if the panel is visible and both images are chosen."""
        parameters = self.input_selector.parameters()
        if self.isVisible() and parameters:
            self.session = RefineSession(self._canvas, self.input_selector.map.currentLayer(), parameters)
            self.session.changed.connect(self._update_widgets)
            self.session.layer_created.connect(self.input_selector.examples.setLayer)
            self.session.set_examples_layer(self.input_selector.examples.currentLayer())
        self._update_widgets()

    def _close_session(self) -> None:
        """Switch off the map tools, and close any session."""
        self._restart_timer.stop()
        for tool in self._tools:
            self._canvas.unsetMapTool(tool)
        if self.session:
            self.session.close()
            sip.delete(self.session)  # This also discards the worker's signals that are still queued.
        self.session = None
        self._update_widgets()

    def _update_widgets(self) -> None:
        """Bring the buttons, the progress bar, the status text and the overlay's style up to date."""
        session = self.session
        is_open = bool(session and session.grid)
        for button in (
            self.changed_button,
            self.unchanged_button,
            self.suggest_button,
            self.before_button,
            self.outlines_button,
        ):
            button.setEnabled(is_open)
        self.undo_button.setEnabled(bool(session and session.undo_stack))
        self.save_button.setEnabled(bool(session and session.used_count) and not self.save_task)
        self.progress.setVisible(bool(session and not is_open and not session.error_message))
        if session:
            self.progress.setValue(session.percent)
            self.status.setText("\n\n".join([session.error_message or session.status, *session.warnings]))
            session.overlay.set_style(self.before_button.isChecked(), self.outlines_button.isChecked())
        elif self.input_selector.map.currentLayer() is None:
            self.status.setText(tr("Choose a change map. To make one, run a detector from the Processing Toolbox."))
        else:
            self.status.setText(tr("Choose the two images that this map was made from."))

    def _set_examples_layer(self, layer: Any) -> None:
        if self.session:
            self.session.set_examples_layer(layer)

    def _add_example(self, point: Any, label: int) -> None:
        if self.session:
            self.session.add_example(point, label)

    def _undo(self) -> None:
        if self.session:
            self.session.undo()

    def _suggest_location(self) -> None:
        if self.session:
            self.session.suggest_location()

    def _save(self) -> None:
        """Ask for a file name, and start the task that writes the corrected map."""
        if not self.session or self.session.examples is None:
            return
        parameters = {**self.session.parameters, "EXAMPLES": self.session.examples.id()}
        suggested = suggest_path(self.session.map_layer, "corrected.tif", os.path.expanduser("~"))
        on_done = partial(self._on_saved, is_temporary(self.session.map_layer))
        path, _ = QFileDialog.getSaveFileName(self, tr("Save the corrected map"), suggested, "GeoTIFF (*.tif *.tiff)")
        if not path:
            return
        if not path.lower().endswith((".tif", ".tiff")):
            path += ".tif"
        paths = {"OUTPUT": path}
        if detector := DETECTORS_WITH_CLASSES.get(read_detector(read_layer_metadata(self.session.map_layer))):
            name = detector.classes_output
            paths[name] = find_unused_path(f"{os.path.splitext(path)[0]}_{name.lower()}.tif")
        self.save_task = SaveTask(parameters, paths, on_done)
        self._update_widgets()

    def _on_saved(self, input_is_temporary: bool, message: str, is_success: bool) -> None:
        """Show the result of saving in QGIS's message bar."""
        if is_success and input_is_temporary:
            message += " " + tr("The input map is temporary. To continue correcting it later, save it too.")
        level = Qgis.MessageLevel.Success if is_success else Qgis.MessageLevel.Warning
        seconds = _SUCCESS_MESSAGE_SECONDS if is_success else 0
        self._iface.messageBar().pushMessage("ChangeMap", html.escape(message, quote=False), level, seconds)
        self.save_task = None
        self._update_widgets()


class SaveTask:
    """Runs `changemap:refine` as a QGIS background task, loads the corrected map, and unticks the input map.

    `paths` has the file of each output, by name. `on_done` receives a message for the user, and whether the run
    succeeded without warnings.
    """

    def __init__(self, parameters: dict[str, Any], paths: dict[str, str], on_done: Callable[[str, bool], None]) -> None:
        self._algorithm = QgsApplication.processingRegistry().algorithmById("changemap:refine")
        self._context = create_context()
        self._feedback = _ProblemCollector()
        self._on_done = on_done
        self._input_layer_id = parameters["INPUT"]
        self._is_same_project = True
        outputs = {
            name: QgsProcessingOutputLayerDefinition(path, QgsProject.instance()) for name, path in paths.items()
        }
        self._task = QgsProcessingAlgRunnerTask(
            self._algorithm, {**parameters, **outputs}, self._context, self._feedback
        )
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
        """Load the map if the run succeeded, and report the result."""
        QgsProject.instance().cleared.disconnect(self._on_project_cleared)
        problems = self._feedback.problems
        if not succeeded:
            self._on_done(" ".join(problems) or tr("Cancelled. Nothing was written."), False)
            return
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
        self._on_done(" ".join([*sentences, *problems]), not problems)


class _ProblemCollector(QgsProcessingFeedback):
    """Feedback that keeps a run's warnings and errors."""

    def __init__(self) -> None:
        super().__init__()
        self.problems: list[str] = []

    def pushWarning(self, warning: str) -> None:
        self.problems.append(warning)

    def reportError(self, error: str, fatalError: bool = False) -> None:
        self.problems.append(error)
