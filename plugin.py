"""The QGIS plugin: registers ChangeMap's Processing provider, translations and panels, and removes them on unload."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qgis.core import QgsApplication
from qgis.PyQt import sip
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
            self._menu.remove()
            self._close_dialogs()
        self._menu = None
        if self._provider is not None and QgsApplication.processingRegistry().providerById("changemap"):
            QgsApplication.processingRegistry().removeProvider("changemap")
        self._provider = None
        QCoreApplication.removeTranslator(self._translator)

    def _close_dialogs(self) -> None:
        """Cancel and close the dialogs of our algorithms.

        QGIS leaves them open when it deletes their provider, and crashes once one of them next asks for it.
        """
        from qgis import gui  # Imported late, because qgis_process has no window.

        windows = QgsApplication.topLevelWidgets()
        for window in (window for window in windows if window.inherits("QgsProcessingAlgorithmDialogBase")):
            dialog: Any = sip.cast(window, gui.QgsProcessingAlgorithmDialogBase)  # Some come as a plain QDialog.
            algorithm = dialog.algorithm()
            if algorithm and algorithm.provider() is self._provider:
                dialog.cancelButton().click()
                dialog.close()
                algorithm.setProvider(None)  # A closed dialog lives on until its run has ended and Qt deletes it.
