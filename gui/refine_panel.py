"""The panel "Correct a change map": its widgets, and what its buttons do."""

from __future__ import annotations

import html
import os
from functools import partial
from typing import Any

from qgis.core import (
    Qgis,
    QgsProcessing,
    QgsProcessingOutputLayerDefinition,
    QgsProject,
)
from qgis.gui import QgsDockWidget
from qgis.PyQt import sip
from qgis.PyQt.QtCore import Qt, QTimer
from qgis.PyQt.QtGui import QKeySequence
from qgis.PyQt.QtWidgets import QFileDialog, QGridLayout, QProgressBar, QShortcut, QWidget

from ..algorithms.tools.refine import DETECTORS_WITH_CLASSES, MODEL_FILTER
from ..core.base.messages import tr
from ..core.base.types import CHANGED, UNCHANGED
from ..tasks.reports.provenance import read_detector
from .label_tool import LabelMapTool
from .panel_widgets import InputSelector, create_button, create_status_label, link_button_to_tool
from .project_layers import (
    find_unused_path,
    is_temporary,
    read_layer_metadata,
    suggest_path,
)
from .refine_session import RefineSession
from .save_task import SaveCallback, SaveTask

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

        self.input_selector.inputs_changed.connect(self._restart_session)
        for kind, box in self.input_selector.examples.items():
            box.layerChanged.connect(partial(self._set_examples_layer, kind))
        self.undo_button.clicked.connect(self._undo)
        self.suggest_button.clicked.connect(self._suggest_location)
        self.before_button.toggled.connect(self._update_widgets)
        self.outlines_button.toggled.connect(self._update_widgets)
        self.save_button.clicked.connect(self._save_map)
        self.save_model_button.clicked.connect(self._save_model)
        self.opened.connect(self.activate)
        iface.projectRead.connect(self.activate)
        self.closed.connect(self._close_session)

    def _create_widgets(self) -> None:
        """Create the selector, the buttons with their shortcut, the progress bar and the status label."""
        self.input_selector = InputSelector()
        self.status = create_status_label()
        self.progress = QProgressBar()
        label_tip = tr("Click or drag on the map to add an example. The right mouse button gives the opposite label.")
        self.changed_button = create_button(tr("Mark changed"), "symbologyAdd", label_tip, checkable=True)
        self.unchanged_button = create_button(tr("Mark unchanged"), "symbologyRemove", label_tip, checkable=True)
        polygons_tip = tr("Click or drag to add corners, and right-click to finish. Esc cancels.")
        self.polygons_button = create_button(tr("Draw polygons"), "mActionCapturePolygon", polygons_tip, checkable=True)
        self.undo_button = create_button(tr("Undo"), "mActionUndo", tr("Undo the last example (Ctrl+Z on the map)."))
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
        self.save_model_button = create_button(
            tr("Save model..."),
            "mActionFileSaveAs",
            tr("Save what was learned, to correct other maps without examples."),
        )

    def _lay_out_widgets(self) -> None:
        """Arrange the widgets in two columns, of which a single widget spans both."""
        self.setWidget(QWidget())
        grid = QGridLayout(self.widget())
        rows = (
            [self.input_selector],
            [self.changed_button, self.unchanged_button],
            [self.polygons_button, self.undo_button],
            [self.suggest_button],
            [self.before_button, self.outlines_button],
            [self.save_button],
            [self.save_model_button],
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
        tool.clicked.connect(self._add_point)
        tool.drawn.connect(self._add_shape)
        self.polygons_button.toggled.connect(tool.set_draws_polygons)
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
            self.session.layer_created.connect(self._select_examples_layer)
            for kind, box in self.input_selector.examples.items():
                self.session.set_examples_layer(kind, box.currentLayer())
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
            self.polygons_button,
            self.suggest_button,
            self.before_button,
            self.outlines_button,
        ):
            button.setEnabled(is_open)
        self.undo_button.setEnabled(bool(session and session.undo_stack))
        has_examples = bool(session and session.used_count)
        can_save = is_open and not self.save_task
        self.save_button.setEnabled(can_save and (has_examples or bool(session and session.has_model)))
        self.save_model_button.setEnabled(can_save and has_examples)
        self.progress.setVisible(bool(session and not is_open and not session.error_message))
        if session:
            self.progress.setValue(session.percent)
            self.status.setText("\n\n".join([session.error_message or session.status, *session.warnings]))
            session.overlay.set_style(self.before_button.isChecked(), self.outlines_button.isChecked())
        elif self.input_selector.map.currentLayer() is None:
            self.status.setText(tr("Choose a change map. To make one, run a detector from the Processing Toolbox."))
        else:
            self.status.setText(tr("Choose the two images that this map was made from."))

    def _set_examples_layer(self, kind: str, layer: Any) -> None:
        if self.session:
            self.session.set_examples_layer(kind, layer)

    def _select_examples_layer(self, kind: str, layer: Any) -> None:
        self.input_selector.examples[kind].setLayer(layer)

    def _add_point(self, point: Any, label: int) -> None:
        if self.session:
            self.session.add_point(point, label)

    def _add_shape(self, geometry: Any, label: int) -> None:
        if self.session:
            self.session.add_shape(geometry, label)

    def _undo(self) -> None:
        if self.session:
            self.session.undo()

    def _suggest_location(self) -> None:
        if self.session:
            self.session.suggest_location()

    def _save_map(self) -> None:
        """Ask for a file name, and start the task that writes the corrected map."""
        path = self._ask_for_path(
            tr("Save the corrected map"), "corrected", "GeoTIFF (*.tif *.tiff)", (".tif", ".tiff")
        )
        if not (path and self.session):
            return
        paths = {"OUTPUT": path}
        if detector := DETECTORS_WITH_CLASSES.get(read_detector(read_layer_metadata(self.session.map_layer))):
            name = detector.classes_output
            paths[name] = find_unused_path(f"{os.path.splitext(path)[0]}_{name.lower()}.tif")
        outputs = {
            name: QgsProcessingOutputLayerDefinition(path, QgsProject.instance()) for name, path in paths.items()
        }
        self._start_saving(self.session, outputs, partial(self._on_map_saved, is_temporary(self.session.map_layer)))

    def _save_model(self) -> None:
        """Ask for a file name, and start the task that corrects the whole scene and trains a model on it."""
        path = self._ask_for_path(tr("Save the model"), "model", MODEL_FILTER, (".json",))
        if path and self.session:
            self.session.detach_model_from(path)
            outputs = {"OUTPUT": QgsProcessing.TEMPORARY_OUTPUT, "SAVED_MODEL": path}
            self._start_saving(self.session, outputs, self._on_saved)

    def _ask_for_path(self, title: str, suffix: str, file_filter: str, extensions: tuple[str, ...]) -> str:
        """Return the file that the user chooses, with one of the `extensions`, or an empty string."""
        if not self.session:
            return ""
        suggested = suggest_path(self.session.map_layer, suffix + extensions[0], os.path.expanduser("~"))
        path, _ = QFileDialog.getSaveFileName(self, title, suggested, file_filter)
        if not path or path.lower().endswith(extensions):
            return str(path)
        return find_unused_path(path + extensions[0])  # The dialog has not asked about replacing that one.

    def _start_saving(self, session: RefineSession, outputs: dict[str, Any], on_done: SaveCallback) -> None:
        self.save_task = SaveTask({**session.parameters, **session.example_parameters, **outputs}, on_done)
        self._update_widgets()

    def _on_map_saved(self, input_is_temporary: bool, message: str, is_success: bool) -> None:
        if is_success and input_is_temporary:
            message += " " + tr("The input map is temporary. To continue correcting it later, save it too.")
        self._on_saved(message, is_success)

    def _on_saved(self, message: str, is_success: bool) -> None:
        """Show the result of saving in QGIS's message bar."""
        level = Qgis.MessageLevel.Success if is_success else Qgis.MessageLevel.Warning
        seconds = _SUCCESS_MESSAGE_SECONDS if is_success else 0
        self._iface.messageBar().pushMessage("ChangeMap", html.escape(message, quote=False), level, seconds)
        self.save_task = None
        self._update_widgets()
