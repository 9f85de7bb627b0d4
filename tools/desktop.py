"""Drives the QGIS desktop from a script that desktop.sh has started inside it."""

from __future__ import annotations

import os
import sys
import tempfile
import time
import traceback
from pathlib import Path
from typing import Any, Callable

import package
from qgis.core import QgsProject
from qgis.PyQt.QtCore import QTimer
from qgis.PyQt.QtTest import QTest


def drive(script: Callable[[], None]) -> None:
    """Install the zip as a user would, run the script, and quit with its outcome."""

    def install_and_run() -> None:
        import pyplugin_installer

        try:
            with tempfile.TemporaryDirectory() as folder:
                pyplugin_installer.instance().installFromZipFile(str(package.pack(Path(folder), Path(folder))))
                os.chdir(folder)
                script()
        except BaseException:
            os.write(2, traceback.format_exc().encode())
            os._exit(1)
        os.write(1, b"The script ran to its end.\n")
        os._exit(0)

    def fail(*error: Any) -> None:
        """QGIS would show the error in a window, and wait."""
        os.write(2, "".join(traceback.format_exception(*error)).encode())
        os._exit(1)

    sys.excepthook = fail
    QTimer.singleShot(500, install_and_run)


def wait_until(condition: Callable[[], Any], seconds: float = 90) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("QGIS did not get there in time")
        QTest.qWait(50)


def open_dialog(algorithm: str, **parameters: Any) -> Any:
    import processing

    dialog = processing.createAlgorithmDialog(f"changemap:{algorithm}", parameters)
    dialog.show()
    return dialog


def run_dialog(dialog: Any) -> dict[str, Any]:
    dialog.runButton().click()
    wait_until(lambda: dialog.wasExecuted() and dialog.runButton().isEnabled())
    return dict(dialog.results())


def layer_named(name: str) -> Any:
    """The one layer whose name begins so."""
    (layer,) = (layer for layer in QgsProject.instance().mapLayers().values() if layer.name().startswith(name))
    return layer
