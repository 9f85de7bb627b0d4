"""The panels' entries in the Raster menu and on the toolbar."""

from __future__ import annotations

from functools import partial
from typing import Any

from qgis.PyQt import sip
from qgis.PyQt.QtGui import QIcon
from qgis.PyQt.QtWidgets import QAction

from ..algorithms.framework.base import icon_path
from ..core.base.messages import tr
from .panel import Panel
from .plot import PlotPanel

_MENU = "&ChangeMap"


class Menu:
    """A panel is only built when it is first opened."""

    def __init__(self, iface: Any) -> None:
        self._iface = iface
        self._panels: dict[type, Any] = {}
        self._actions = [
            self._action(Panel, "correct", tr("Correct a change map")),
            self._action(PlotPanel, "plot", tr("Plot a pixel's series")),
        ]

    def _action(self, kind: type, name: str, text: str) -> Any:
        action = QAction(QIcon(icon_path(name)), text, self._iface.mainWindow())
        action.setObjectName(f"changemap{name.title()}")
        action.triggered.connect(partial(self._open, kind))
        self._iface.addPluginToRasterMenu(_MENU, action)
        self._iface.addToolBarIcon(action)
        return action

    def _open(self, kind: type, *_: Any) -> None:
        if kind not in self._panels:
            self._panels[kind] = kind(self._iface)
            self._iface.addDockWidget(self._panels[kind].area, self._panels[kind])
        self._panels[kind].setUserVisible(True)
        self._panels[kind].find_map()

    def remove(self) -> None:
        for action in self._actions:
            self._iface.removePluginRasterMenu(_MENU, action)
            self._iface.removeToolBarIcon(action)
            sip.delete(action)
        for panel in self._panels.values():
            panel.dispose()
            self._iface.removeDockWidget(panel)
            sip.delete(panel)
