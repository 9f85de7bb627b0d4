"""Runs `refine` on the whole scene in the background, and loads its map.

The panel "Correct a change map".
"""

from __future__ import annotations

import html
import os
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

from ..core.base.messages import tr
from ..core.base.types import CHANGED, UNCHANGED
from ..tasks.reports.markup import format_hectares
from .panel_widgets import InputSelector, LabelMapTool, create_button, create_status_label
from .project_layers import create_context, is_temporary, suggest_path
from .refine_session import RefineSession


class SaveTask:
    """It shows among QGIS's tasks, where it can be cancelled. `done` gets what to tell, and whether all went well."""

    def __init__(self, parameters: dict[str, Any], path: str, done: Callable[[str, bool], None]) -> None:
        self._algorithm = QgsApplication.processingRegistry().algorithmById("changemap:refine")
        self._context, self._feedback, self._done = create_context(), _SaveFeedback(), done
        self._is_wanted = True
        output = QgsProcessingOutputLayerDefinition(path, QgsProject.instance())
        self._task = QgsProcessingAlgRunnerTask(
            self._algorithm, {**parameters, "OUTPUT": output}, self._context, self._feedback
        )
        self._task.executed.connect(self._finish)
        QgsProject.instance().cleared.connect(self._load_nothing)
        QgsApplication.taskManager().addTask(self._task)

    def cancel(self) -> None:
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
        area = tr("That is {0}.").format(format_hectares(results["CHANGED_AREA"])) if results["CHANGED_AREA"] else ""
        hint = tr("Untick the input map, or it shows through the corrected one.") if self._is_wanted else ""
        sentences = [text, area, hint, *self._feedback.complaints]
        self._done(" ".join(filter(None, sentences)), not self._feedback.complaints)


class _SaveFeedback(QgsProcessingFeedback):
    def __init__(self) -> None:
        super().__init__()
        self.complaints: list[str] = []

    def pushWarning(self, warning: str) -> None:
        self.complaints.append(warning)

    def reportError(self, error: str, fatalError: bool = False) -> None:
        self.complaints.append(error)


class RefinePanel(QgsDockWidget):
    """It has a session while it is open and its rasters are chosen. Call `dispose` before deleting it."""

    dock_area = Qt.DockWidgetArea.RightDockWidgetArea

    def __init__(self, iface: Any) -> None:
        super().__init__(tr("Correct a change map"), iface.mainWindow())
        self.setObjectName("changemapPanel")
        self._iface, self._canvas = iface, iface.mapCanvas()
        self.session: RefineSession | None = None
        self.save_task: SaveTask | None = None
        self._build()
        self._tools = [self._tool(self.changed_button, CHANGED), self._tool(self.unchanged_button, UNCHANGED)]
        self._restart = QTimer(self)  # Choosing a map changes several boxes, which is one change.
        self._restart.setSingleShot(True)
        self._restart.timeout.connect(self._open_session)

        self.input_selector.rasters_changed.connect(self._start_again)
        self.input_selector.examples.layerChanged.connect(self._use_examples)
        self.undo_button.clicked.connect(self._undo)
        self.suggest_button.clicked.connect(self._advise)
        self.before_button.toggled.connect(self._show_state)
        self.outlines_button.toggled.connect(self._show_state)
        self.save_button.clicked.connect(self._save)
        self.opened.connect(self.find_map)
        iface.projectRead.connect(self.find_map)
        self.closed.connect(self._close_session)

    def _build(self) -> None:
        other = tr("Click on the map. The right mouse button gives the other label.")
        self.input_selector, self.status, self.progress = InputSelector(), create_status_label(), QProgressBar()
        self.changed_button = create_button(tr("This changed"), "symbologyAdd", other, checkable=True)
        self.unchanged_button = create_button(tr("This did not"), "symbologyRemove", other, checkable=True)
        self.undo_button = create_button(
            tr("Undo"), "mActionUndo", tr("Takes back the last click (Ctrl+Z on the map).")
        )
        self.suggest_button = create_button(
            tr("Where next?"), "mActionZoomToSelected", tr("Goes where a click would teach most.")
        )
        self.before_button = create_button(
            tr("Show before (B)"), "mActionRefresh", tr("Flips between the dates."), checkable=True
        )
        flip = QShortcut(QKeySequence("B"), self.before_button)  # The button's own shortcut would lag.
        flip.setContext(Qt.ShortcutContext.ApplicationShortcut)  # Also if the panel floats
        flip.activated.connect(self.before_button.toggle)
        self.outlines_button = create_button(
            tr("Outlines"), "mIconPolygonLayer", tr("Leaves the change visible."), checkable=True
        )
        self.save_button = create_button(
            tr("Save the map..."), "mActionFileSave", tr("Corrects the whole scene into a new file.")
        )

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
        for row, members in enumerate(rows):
            for column, widget in enumerate(members):
                grid.addWidget(widget, row, column, 1, 2 // len(members))
        grid.setRowStretch(len(rows) - 1, 1)

    def _tool(self, button: Any, label: int) -> LabelMapTool:
        tool = LabelMapTool(self._canvas, label)
        tool.setButton(button)
        tool.clicked.connect(self._click)
        tool.undo_requested.connect(self._undo)
        button.clicked.connect(lambda on: (self._canvas.setMapTool if on else self._canvas.unsetMapTool)(tool))
        return tool

    def dispose(self) -> None:
        self.closed.disconnect(self._close_session)
        self._iface.projectRead.disconnect(self.find_map)
        self._close_session()
        self.input_selector.dispose()
        if self.save_task:
            self.save_task.cancel()
        for tool in self._tools:
            sip.delete(tool)

    def find_map(self) -> None:
        self.input_selector.suggest_map(self._iface.activeLayer())
        if not self.session:
            self._start_again()

    def _start_again(self) -> None:
        self._close_session()
        self._restart.start()

    def _open_session(self) -> None:
        if self.isVisible() and (parameters := self.input_selector.parameters()):
            self.session = RefineSession(self._canvas, self.input_selector.map.currentLayer(), parameters)
            self.session.changed.connect(self._show_state)
            self.session.layer_created.connect(self.input_selector.examples.setLayer)
            self.session.set_examples_layer(self.input_selector.examples.currentLayer())
        self._show_state()

    def _close_session(self) -> None:
        self._restart.stop()
        for tool in self._tools:
            self._canvas.unsetMapTool(tool)
        if self.session:
            self.session.close()
            sip.delete(self.session)  # With it go any of the worker's signals that are still on their way.
        self.session = None
        self._show_state()

    def _show_state(self) -> None:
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

    def _use_examples(self, layer: Any) -> None:
        if self.session:
            self.session.set_examples_layer(layer)

    def _click(self, point: Any, label: int) -> None:
        if self.session:
            self.session.click(point, label)

    def _undo(self) -> None:
        if self.session:
            self.session.undo()

    def _advise(self) -> None:
        if self.session:
            self.session.suggest_location()

    def _save(self) -> None:
        if not self.session or self.session.examples is None:
            return
        parameters = {**self.session.parameters, "EXAMPLES": self.session.examples.id()}
        suggested = suggest_path(self.session.map_layer, "corrected.tif", os.path.expanduser("~"))
        map_is_temporary = is_temporary(self.session.map_layer)
        path, _ = QFileDialog.getSaveFileName(self, tr("Save the corrected map"), suggested, "GeoTIFF (*.tif *.tiff)")
        if not path:
            return

        def done(text: str, is_fine: bool) -> None:
            advice = tr("To go on another day, save the first map too.")
            level = Qgis.MessageLevel.Success if is_fine else Qgis.MessageLevel.Warning
            message = html.escape(f"{text} {advice}" if map_is_temporary and is_fine else text, quote=False)
            self._iface.messageBar().pushMessage("ChangeMap", message, level, 15 if is_fine else 0)
            self.save_task = None
            self._show_state()

        self.save_task = SaveTask(parameters, path if path.lower().endswith((".tif", ".tiff")) else f"{path}.tif", done)
        self._show_state()
