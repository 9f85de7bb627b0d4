"""The panel's entry in the Raster menu and on the toolbar."""

from __future__ import annotations

from typing import Any

from qgis.PyQt import sip
from qgis.PyQt.QtCore import Qt
from qgis.PyQt.QtGui import QIcon
from qgis.PyQt.QtWidgets import QAction

from ..algorithms.framework.base import icon_path
from ..core.base.messages import tr

_MENU = "&ChangeMap"


class Menu:
    """The panel is only built when it is first opened."""

    def __init__(self, iface: Any) -> None:
        self._iface = iface
        self._panel: Any = None
        self._action = QAction(QIcon(icon_path("correct")), tr("Correct a change map"), iface.mainWindow())
        self._action.setObjectName("changemapCorrect")
        self._action.triggered.connect(self._open)
        iface.addPluginToRasterMenu(_MENU, self._action)
        iface.addToolBarIcon(self._action)

    def _open(self) -> None:
        from .panel import Panel

        if self._panel is None:
            self._panel = Panel(self._iface)
            self._iface.addDockWidget(Qt.DockWidgetArea.RightDockWidgetArea, self._panel)
        self._panel.setUserVisible(True)
        self._panel.find_map()

    def remove(self) -> None:
        self._iface.removePluginRasterMenu(_MENU, self._action)
        self._iface.removeToolBarIcon(self._action)
        sip.delete(self._action)
        if self._panel is not None:
            self._panel.dispose()
            self._iface.removeDockWidget(self._panel)
            sip.delete(self._panel)
