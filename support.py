"""Says in plain words when Python or numpy is too old for ChangeMap. This file must itself run on Python 3.6."""

import sys
from typing import Any

_OLDEST_PYTHON, _OLDEST_NUMPY = (3, 9), (1, 20)
_TOO_OLD = "ChangeMap needs {0} {1[0]}.{1[1]} or later, and this is {0} {2[0]}.{2[1]}. Install a newer QGIS or {0}."


def find_version_problem() -> str:
    """Why ChangeMap cannot run here; empty if it can."""
    if sys.version_info[:2] < _OLDEST_PYTHON:
        return _TOO_OLD.format("Python", _OLDEST_PYTHON, sys.version_info)
    import numpy

    version = tuple(int(part) for part in numpy.__version__.split(".")[:2])
    return _TOO_OLD.format("numpy", _OLDEST_NUMPY, version) if version < _OLDEST_NUMPY else ""


class UnsupportedPlugin:
    """Stands in for the plugin, so that QGIS shows the reason and not a traceback."""

    def __init__(self, iface: Any) -> None:
        self._iface = iface

    def initProcessing(self) -> None:
        print(find_version_problem(), file=sys.stderr)

    def initGui(self) -> None:
        self._iface.messageBar().pushCritical("ChangeMap", find_version_problem())

    def unload(self) -> None:
        pass
