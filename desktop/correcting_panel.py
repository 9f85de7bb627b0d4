"""The panel "Correct a change map"."""

from __future__ import annotations

import html
import os
from typing import Any

from qgis.core import Qgis
from qgis.gui import QgsDockWidget
from qgis.PyQt import sip
from qgis.PyQt.QtCore import Qt, QTimer
from qgis.PyQt.QtGui import QKeySequence
from qgis.PyQt.QtWidgets import QFileDialog, QGridLayout, QProgressBar, QShortcut, QWidget

from ..core.base.messages import tr
from ..core.base.scene import CHANGED, UNCHANGED
from .choosers import Choosers
from .click_tool import ClickTool
from .controls import push_button, status_label
from .paths import is_temporary, new_path
from .saving import Saving
from .session import Session


class CorrectingPanel(QgsDockWidget):
    """It has a session while it is open and its rasters are chosen. Call `dispose` before deleting it."""

    area = Qt.DockWidgetArea.RightDockWidgetArea

    def __init__(self, iface: Any) -> None:
        super().__init__(tr("Correct a change map"), iface.mainWindow())
        self.setObjectName("changemapPanel")
        self._iface, self._canvas = iface, iface.mapCanvas()
        self.session: Session | None = None
        self.saving: Saving | None = None
        self._build()
        self._tools = [self._tool(self.changed, CHANGED), self._tool(self.unchanged, UNCHANGED)]
        self._restart = QTimer(self)  # Choosing a map changes several boxes, which is one change.
        self._restart.setSingleShot(True)
        self._restart.timeout.connect(self._open_session)

        self.choosers.rasters_changed.connect(self._start_again)
        self.choosers.examples.layerChanged.connect(self._use_examples)
        self.undo.clicked.connect(self._undo)
        self.advise.clicked.connect(self._advise)
        self.before.toggled.connect(self._show_state)
        self.outlines.toggled.connect(self._show_state)
        self.save.clicked.connect(self._save)
        self.opened.connect(self.find_map)
        iface.projectRead.connect(self.find_map)
        self.closed.connect(self._close_session)

    def _build(self) -> None:
        other = tr("Click on the map. The right mouse button gives the other label.")
        self.choosers, self.status, self.progress = Choosers(), status_label(), QProgressBar()
        self.changed = push_button(tr("This changed"), "symbologyAdd", other, is_switch=True)
        self.unchanged = push_button(tr("This did not"), "symbologyRemove", other, is_switch=True)
        self.undo = push_button(tr("Undo"), "mActionUndo", tr("Takes back the last click (Ctrl+Z on the map)."))
        self.advise = push_button(
            tr("Where next?"), "mActionZoomToSelected", tr("Goes where a click would teach most.")
        )
        self.before = push_button(
            tr("Show before (B)"), "mActionRefresh", tr("Flips between the dates."), is_switch=True
        )
        flip = QShortcut(QKeySequence("B"), self.before)  # The button's own shortcut would lag.
        flip.setContext(Qt.ShortcutContext.ApplicationShortcut)  # Also if the panel floats
        flip.activated.connect(self.before.toggle)
        self.outlines = push_button(
            tr("Outlines"), "mIconPolygonLayer", tr("Leaves the change visible."), is_switch=True
        )
        self.save = push_button(
            tr("Save the map..."), "mActionFileSave", tr("Corrects the whole scene into a new file.")
        )

        self.setWidget(QWidget())
        grid = QGridLayout(self.widget())
        rows = (
            [self.choosers],
            [self.changed, self.unchanged],
            [self.undo, self.advise],
            [self.before, self.outlines],
            [self.save],
            [self.progress],
            [self.status],
        )
        for row, members in enumerate(rows):
            for column, widget in enumerate(members):
                grid.addWidget(widget, row, column, 1, 2 // len(members))
        grid.setRowStretch(len(rows) - 1, 1)

    def _tool(self, button: Any, label: int) -> ClickTool:
        tool = ClickTool(self._canvas, label)
        tool.setButton(button)
        tool.clicked.connect(self._click)
        tool.undone.connect(self._undo)
        button.clicked.connect(lambda on: (self._canvas.setMapTool if on else self._canvas.unsetMapTool)(tool))
        return tool

    def dispose(self) -> None:
        self.closed.disconnect(self._close_session)
        self._iface.projectRead.disconnect(self.find_map)
        self._close_session()
        self.choosers.dispose()
        if self.saving:
            self.saving.abandon()
        for tool in self._tools:
            sip.delete(tool)

    def find_map(self) -> None:
        self.choosers.suggest_map(self._iface.activeLayer())
        if not self.session:
            self._start_again()

    def _start_again(self) -> None:
        self._close_session()
        self._restart.start()

    def _open_session(self) -> None:
        if self.isVisible() and (parameters := self.choosers.parameters()):
            self.session = Session(self._canvas, self.choosers.map.currentLayer(), parameters)
            self.session.changed.connect(self._show_state)
            self.session.layer_made.connect(self.choosers.examples.setLayer)
            self.session.use_examples(self.choosers.examples.currentLayer())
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
        for button in (self.changed, self.unchanged, self.advise, self.before, self.outlines):
            button.setEnabled(is_open)
        self.undo.setEnabled(bool(session and session.undos))
        self.save.setEnabled(bool(session and session.used) and not self.saving)
        self.progress.setVisible(bool(session and not is_open and not session.problem))
        if session:
            self.progress.setValue(session.percent)
            self.status.setText("\n\n".join([session.problem or session.status, *session.warnings]))
            session.overlay.set_style(self.before.isChecked(), self.outlines.isChecked())
        elif self.choosers.map.currentLayer() is None:
            self.status.setText(tr("Choose a change map. To make one, run a detector from the Processing Toolbox."))
        else:
            self.status.setText(tr("Choose the two images that this map was made from."))

    def _use_examples(self, layer: Any) -> None:
        if self.session:
            self.session.use_examples(layer)

    def _click(self, point: Any, label: int) -> None:
        if self.session:
            self.session.click(point, label)

    def _undo(self) -> None:
        if self.session:
            self.session.undo()

    def _advise(self) -> None:
        if self.session:
            self.session.advise()

    def _save(self) -> None:
        if not self.session or self.session.examples is None:
            return
        parameters = {**self.session.parameters, "EXAMPLES": self.session.examples.id()}
        suggested = new_path(self.session.map_layer, "corrected.tif", os.path.expanduser("~"))
        map_is_temporary = is_temporary(self.session.map_layer)
        path, _ = QFileDialog.getSaveFileName(self, tr("Save the corrected map"), suggested, "GeoTIFF (*.tif *.tiff)")
        if not path:
            return

        def done(text: str, is_fine: bool) -> None:
            advice = tr("To go on another day, save the first map too.")
            level = Qgis.MessageLevel.Success if is_fine else Qgis.MessageLevel.Warning
            message = html.escape(f"{text} {advice}" if map_is_temporary and is_fine else text, quote=False)
            self._iface.messageBar().pushMessage("ChangeMap", message, level, 15 if is_fine else 0)
            self.saving = None
            self._show_state()

        self.saving = Saving(parameters, path if path.lower().endswith((".tif", ".tiff")) else f"{path}.tif", done)
        self._show_state()
