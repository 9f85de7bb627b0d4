"""The panels' entries in the Raster menu and on the toolbar."""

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
    """A panel is only built when it is first opened."""

    def __init__(self, iface: Any) -> None:
        self._iface = iface
        self._panels: dict[str, Any] = {}
        self._actions = [
            self._action("correct", tr("Correct a change map")),
            self._action("plot", tr("Plot a pixel's series")),
        ]

    def _action(self, name: str, text: str) -> Any:
        action = QAction(QIcon(icon_path(name)), text, self._iface.mainWindow())
        action.setObjectName(f"changemap{name.title()}")
        action.triggered.connect(partial(self._open, name))
        self._iface.addPluginToRasterMenu(_MENU, action)
        self._iface.addToolBarIcon(action)
        return action

    def _open(self, name: str, *_: Any) -> None:
        from .refine_panel import RefinePanel  # Only now, so that QGIS starts without them.
        from .series_panel import SeriesPanel

        if name not in self._panels:
            self._panels[name] = {"correct": RefinePanel, "plot": SeriesPanel}[name](self._iface)
            self._iface.addDockWidget(self._panels[name].dock_area, self._panels[name])
        self._panels[name].setUserVisible(True)
        self._panels[name].find_map()

    def remove(self) -> None:
        for action in self._actions:
            self._iface.removePluginRasterMenu(_MENU, action)
            self._iface.removeToolBarIcon(action)
            sip.delete(action)
        for panel in self._panels.values():
            panel.dispose()
            self._iface.removeDockWidget(panel)
            sip.delete(panel)
