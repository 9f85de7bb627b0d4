"""What a change map's metadata says of how it was made."""

from __future__ import annotations

import os
from contextlib import closing, suppress
from pathlib import PureWindowsPath
from typing import Any

from qgis.core import QgsProject, QgsRasterLayer

from ..core.base.bands import Imagery
from ..core.base.messages import ChangeMapError
from ..rasters.reading.raster import Raster
from ..rasters.reading.source import Source
from ..reports.provenance import METADATA_PREFIX

_IMAGE_SETTINGS = (
    "BANDS", "AFTER_BANDS", "BEFORE_SCALING", "AFTER_SCALING", "IMAGERY", "COREGISTER", "NODATA", "QUALITY", "GUESS",
)  # fmt: skip


def metadata_of(layer: Any) -> dict[str, str]:
    """Its ChangeMap metadata, without the prefix. Only files on this computer are asked, as others may be slow."""
    if not isinstance(layer, QgsRasterLayer) or not os.path.isfile(layer.source()):
        return {}
    with suppress(ChangeMapError), closing(Raster(Source(layer.source()), image=False)) as raster:
        ours = (key for key in raster.metadata if key.startswith(METADATA_PREFIX))
        return {key.removeprefix(METADATA_PREFIX): raster.metadata[key] for key in ours}
    return {}


def is_change_map(layer: Any) -> bool:
    """Of ChangeMap's own. Its rasters of severity and other classes have longer colour tables."""
    return "BEFORE" in metadata_of(layer) and len(layer.dataProvider().colorTable(1)) == 2


def parameters_of(layer: Any) -> dict[str, str]:
    """Those of `refine` that the map's own run settles, as far as their files can still be found."""
    metadata = metadata_of(layer)
    settings = {name: metadata[name].strip("()") for name in _IMAGE_SETTINGS if name in metadata}
    if settings.get("IMAGERY") in Imagery.__members__:  # The Python API records it by its name.
        settings["IMAGERY"] = str(Imagery[settings["IMAGERY"]].value)
    before, after, score = (_current_path(metadata.get(name, ""), layer) for name in ("BEFORE", "AFTER", "SCORE_FILE"))
    return {**settings, "BEFORE": before, "AFTER": after, "SCORE": score or _score_in_project(metadata)}


def _current_path(path: str, layer: Any) -> str:
    """Where it was, or else beside the map: a folder may have been moved, also from Windows."""
    beside = os.path.join(os.path.dirname(layer.source()), PureWindowsPath(path).name)
    if not path or os.path.exists(path):
        return path
    if os.path.exists(beside):
        return beside
    is_file_path = os.path.splitext(path)[1][1:].isalnum() and not path.startswith("/vsi") and "://" not in path
    return "" if is_file_path else path


def _score_in_project(metadata: dict[str, str]) -> str:
    """Maps of releases 1.0 and 1.1 do not name their score, but it has the same metadata. So has a burn's dNBR."""
    twins = [
        layer for layer in QgsProject.instance().mapLayers().values() if metadata and metadata_of(layer) == metadata
    ]
    scores = [layer for layer in twins if not layer.dataProvider().colorTable(1) and "nbr" not in layer.name().lower()]
    return str(scores[0].id()) if len(scores) == 1 else ""
