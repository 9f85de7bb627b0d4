"""Where the panel's new files go."""

from __future__ import annotations

import os
from itertools import count
from pathlib import Path
from typing import Any

from qgis.core import QgsApplication, QgsProcessingUtils, QgsProject


def is_temporary(layer: Any) -> bool:
    return Path(QgsProcessingUtils.tempFolder()) in Path(layer.source()).parents


def new_path(map_layer: Any, ending: str, last_resort: str = "") -> str:
    """A free name in a folder that lasts: the map's, the project's, the `last_resort`, or else the user's profile."""
    is_lasting = not is_temporary(map_layer) and os.path.isfile(map_layer.source())
    folders = os.path.dirname(map_layer.source()) if is_lasting else "", QgsProject.instance().homePath(), last_resort
    folder = next((folder for folder in folders if folder and os.access(folder, os.W_OK)), "")
    folder = folder or os.path.join(QgsApplication.qgisSettingsDirPath(), "changemap")
    os.makedirs(folder, exist_ok=True)
    name, extension = os.path.splitext(f"{Path(map_layer.source()).stem if is_lasting else 'change'}_{ending}")
    paths = (os.path.join(folder, name + (f"_{number}" if number > 1 else "") + extension) for number in count(1))
    return next(path for path in paths if not os.path.exists(path))
