"""Reports a Python or numpy version that is too old for ChangeMap. This file must itself run on Python 3.6."""

import sys
from typing import Any

_MIN_PYTHON = (3, 9)
_MIN_NUMPY = (1, 20)
_TOO_OLD = "ChangeMap needs {0} {1[0]}.{1[1]} or later, and this is {0} {2[0]}.{2[1]}. Install a newer QGIS or {0}."


def find_version_problem() -> str:
    """Return the reason why ChangeMap cannot run here, or an empty string if it can."""
    if sys.version_info[:2] < _MIN_PYTHON:
        return _TOO_OLD.format("Python", _MIN_PYTHON, sys.version_info)
    import numpy

    version = tuple(int(part) for part in numpy.__version__.split(".")[:2])
    return _TOO_OLD.format("numpy", _MIN_NUMPY, version) if version < _MIN_NUMPY else ""


class UnsupportedPlugin:
    """Replaces the plugin on an unsupported system, so that QGIS shows the reason instead of a traceback."""

    def __init__(self, iface: Any) -> None:
        self._iface = iface

    def initProcessing(self) -> None:
        print(find_version_problem(), file=sys.stderr)

    def initGui(self) -> None:
        self._iface.messageBar().pushCritical("ChangeMap", find_version_problem())

    def unload(self) -> None:
        pass
