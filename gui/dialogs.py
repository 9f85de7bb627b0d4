"""Closes the Processing dialogs of the plugin's algorithms before it is disabled or upgraded."""

from __future__ import annotations

from typing import Any

from qgis import gui
from qgis.PyQt import sip
from qgis.PyQt.QtWidgets import QApplication


def close_dialogs(provider: Any) -> None:
    """Cancel and close the dialogs of a provider's algorithms.

    QGIS leaves them open when it deletes their provider, and may crash at the next change of the project's layers.
    """
    windows = [
        window for window in QApplication.topLevelWidgets() if window.inherits("QgsProcessingAlgorithmDialogBase")
    ]
    for window in windows:
        dialog: Any = sip.cast(window, gui.QgsProcessingAlgorithmDialogBase)  # Some come as a plain QDialog.
        algorithm = dialog.algorithm()
        if algorithm and algorithm.provider() is provider:
            dialog.cancelButton().click()
            dialog.close()
            algorithm.setProvider(None)  # A closed dialog lives on until its run has ended and Qt deletes it.
