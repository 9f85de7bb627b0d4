"""Adds the panels' entries to the Raster menu and the toolbar."""

from __future__ import annotations

from functools import partial
from typing import Any

from qgis.PyQt import sip
from qgis.PyQt.QtGui import QIcon
from qgis.PyQt.QtWidgets import QAction

from ..algorithms.framework.base import icon_path
from ..core.base.messages import tr

_MENU = "&ChangeMap"


class PluginMenu:
    """The menu and toolbar actions, and the panels that they open. A panel is built when it is first opened."""

    def __init__(self, iface: Any) -> None:
        self._iface = iface
        self._panels: dict[str, Any] = {}
        self._actions = [
            self._add_action("correct", tr("Correct a change map")),
            self._add_action("plot", tr("Plot a pixel's time series")),
        ]

    def _add_action(self, name: str, text: str) -> Any:
        """Add the action that opens the panel of this name, which is also its icon's."""
        action = QAction(QIcon(icon_path(name)), text, self._iface.mainWindow())
        action.setObjectName(f"changemap{name.title()}")
        action.triggered.connect(partial(self._open_panel, name))
        self._iface.addPluginToRasterMenu(_MENU, action)
        self._iface.addToolBarIcon(action)
        return action

    def _open_panel(self, name: str, *_: Any) -> None:
        """Show a panel, building and docking it the first time."""
        from .refine_panel import RefinePanel  # Imported late, so that they do not slow QGIS's start.
        from .series_panel import SeriesPanel

        if name not in self._panels:
            panel_class = RefinePanel if name == "correct" else SeriesPanel
            self._panels[name] = panel_class(self._iface)
            self._iface.addDockWidget(panel_class.dock_area, self._panels[name])
        self._panels[name].setUserVisible(True)
        self._panels[name].activate()

    def remove(self) -> None:
        """Remove the actions and the panels from QGIS, and delete them."""
        for action in self._actions:
            self._iface.removePluginRasterMenu(_MENU, action)
            self._iface.removeToolBarIcon(action)
            sip.delete(action)
        for panel in self._panels.values():
            panel.dispose()
            self._iface.removeDockWidget(panel)
            sip.delete(panel)
