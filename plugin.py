"""The QGIS plugin: registers ChangeMap's Processing provider, translations and panels, and removes them on unload."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qgis.core import QgsApplication
from qgis.PyQt.QtCore import QCoreApplication, QLocale, QTranslator

from .core.base.messages import set_translator


class ChangeMapPlugin:
    """The object that QGIS creates for the plugin. `iface` is None in `qgis_process`."""

    def __init__(self, iface: Any = None) -> None:
        self._iface = iface
        self._menu: Any = None
        self._provider: Any = None
        self._translator = QTranslator()
        translations_folder = str(Path(__file__).parent / "i18n")
        if self._translator.load(QLocale(QgsApplication.locale()), "changemap", "_", translations_folder):
            QCoreApplication.installTranslator(self._translator)
        set_translator(lambda text: QCoreApplication.translate("@default", text))

    def initProcessing(self) -> None:
        from .algorithms.provider import Provider  # Imported late, because its texts are translated on import.

        if self._provider is None:
            self._provider = Provider()
            QgsApplication.processingRegistry().addProvider(self._provider)
            self._provider.refreshAlgorithms()  # Once registered, so that the example models find our algorithms.

    def initGui(self) -> None:
        self.initProcessing()
        if self._iface is not None and self._menu is None:
            from .gui.menu import PluginMenu  # Imported late, because qgis_process has no window.

            self._menu = PluginMenu(self._iface)

    def unload(self) -> None:
        """Remove everything that the plugin added to QGIS."""
        if self._menu is not None:
            from .gui.dialogs import close_dialogs

            self._menu.remove()
            close_dialogs(self._provider)
        self._menu = None
        if self._provider is not None and QgsApplication.processingRegistry().providerById("changemap"):
            QgsApplication.processingRegistry().removeProvider("changemap")
        self._provider = None
        QCoreApplication.removeTranslator(self._translator)
