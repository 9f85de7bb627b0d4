"""What a change map's metadata says of how it was made."""

from __future__ import annotations

import os
from contextlib import closing, suppress
from pathlib import PureWindowsPath
from typing import Any

from qgis.core import QgsRasterLayer

from ..core.base.messages import ChangeMapError
from ..rasters.reading.raster import Raster
from ..rasters.reading.source import Source
from ..reports.provenance import read_settings

_IMAGE_SETTINGS = (
    "BANDS", "AFTER_BANDS", "BEFORE_SCALING", "AFTER_SCALING", "IMAGERY", "COREGISTER", "NODATA", "QUALITY", "GUESS",
)  # fmt: skip


def metadata_of(layer: Any) -> dict[str, str]:
    """Its ChangeMap metadata, without the prefix. Only files on this computer are asked, as others may be slow."""
    if not isinstance(layer, QgsRasterLayer) or not os.path.isfile(layer.source()):
        return {}
    with suppress(ChangeMapError), closing(Raster(Source(layer.source()), image=False)) as raster:
        return read_settings(raster.metadata)
    return {}


def is_change_map(layer: Any) -> bool:
    """Of ChangeMap's own. Its rasters of severity and other classes have longer colour tables."""
    return "BEFORE" in metadata_of(layer) and len(layer.dataProvider().colorTable(1)) == 2


def parameters_of(layer: Any) -> dict[str, str]:
    """Those of `refine` that the map's own run settles, as far as their files can still be found."""
    metadata = metadata_of(layer)
    settings = {name: metadata[name] for name in _IMAGE_SETTINGS if name in metadata}
    before, after, score = (_current_path(metadata.get(name, ""), layer) for name in ("BEFORE", "AFTER", "SCORE_FILE"))
    return {**settings, "BEFORE": before, "AFTER": after, "SCORE": score}


def _current_path(path: str, layer: Any) -> str:
    """Where it was, or else beside the map: a folder may have been moved, also from Windows."""
    beside = os.path.join(os.path.dirname(layer.source()), PureWindowsPath(path).name)
    if not path or os.path.exists(path):
        return path
    if os.path.exists(beside):
        return beside
    is_file_path = os.path.splitext(path)[1][1:].isalnum() and not path.startswith("/vsi") and "://" not in path
    return "" if is_file_path else path
