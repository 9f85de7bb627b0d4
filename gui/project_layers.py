"""Reads the project's layers for the panels: a map's stored settings, and where to save files that belong to it."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsApplication,
    QgsProcessingContext,
    QgsProcessingUtils,
    QgsProject,
    QgsRasterLayer,
)

from ..algorithms.framework.base import Algorithm
from ..algorithms.framework.inputs import AlgorithmInputs, closing_loaded_layers
from ..core.base.messages import ChangeMapError
from ..core.base.runner import Runner
from ..rasters.reading.raster import Raster
from ..rasters.reading.source import Source
from ..tasks.reports.provenance import locate_file, read_settings

# The parameters that decide how images are read, which `refine` must share with the run that made the map
_IMAGE_SETTINGS = (
    "BANDS", "AFTER_BANDS", "BEFORE_SCALING", "AFTER_SCALING", "IMAGERY", "COREGISTER", "NODATA", "QUALITY", "GUESS",
    "LAYER_ROLES",
)  # fmt: skip


_MODEL_PROPERTY = "changemap/model"  # A custom property of a map's layer, which is saved with the project


def create_context() -> Any:
    """Create a Processing context for the current project."""
    context = QgsProcessingContext()
    context.setProject(QgsProject.instance())
    return context


@contextmanager
def open_inputs(algorithm: Algorithm, parameters: dict[str, Any]) -> Iterator[AlgorithmInputs]:
    """Give access to parameters exactly as a run of the algorithm would read them, without running it."""
    context = create_context()
    algorithm.initAlgorithm()
    with closing_loaded_layers(context):
        yield AlgorithmInputs(algorithm, parameters, context, Runner())


def read_layer_metadata(layer: Any) -> dict[str, str]:
    """Return a raster layer's `CHANGEMAP_*` metadata without the prefix. Remote files are skipped, as they are slow."""
    if not isinstance(layer, QgsRasterLayer) or not os.path.isfile(layer.source()):
        return {}
    with suppress(ChangeMapError), closing(Raster(Source(layer.source()), is_image=False)) as raster:
        return read_settings(raster.gdal_metadata)
    return {}


def is_change_map(layer: Any) -> bool:
    """Return whether a layer is a binary map from ChangeMap. Severity and other classes have longer colour tables."""
    return "BEFORE" in read_layer_metadata(layer) and len(layer.dataProvider().colorTable(1)) == 2


def read_refine_parameters(layer: Any) -> dict[str, str]:
    """Return the parameters of `refine` that a map's metadata holds. A file that cannot be found is left empty."""
    metadata = read_layer_metadata(layer)
    settings = {name: metadata[name] for name in _IMAGE_SETTINGS if name in metadata}
    before, after, score = (
        locate_file(metadata.get(name, ""), layer.source()) for name in ("BEFORE", "AFTER", "SCORE_FILE")
    )
    return {**settings, "BEFORE": before, "AFTER": after, "SCORE": score}


def store_model_path(map_layer: Any, path: str) -> None:
    """Record which model was applied when a map's examples were placed. An empty path means none."""
    map_layer.setCustomProperty(_MODEL_PROPERTY, QgsProject.instance().writePath(path))


def read_model_path(map_layer: Any) -> str | None:
    """Return what `store_model_path` recorded, or None if it never did."""
    stored = map_layer.customProperty(_MODEL_PROPERTY)
    return QgsProject.instance().readPath(stored) if isinstance(stored, str) else None


def is_temporary(layer: Any) -> bool:
    """Return whether a layer's file is in Processing's temporary folder."""
    return Path(QgsProcessingUtils.tempFolder()) in Path(layer.source()).parents


def suggest_path(map_layer: Any, suffix: str, fallback_folder: str = "") -> str:
    """Return an unused path such as `MAP_suffix`, in a folder that outlasts the session.

    That is the first writable one of the map's, the project's and `fallback_folder`, or else one in the user's profile.
    """
    folders = [QgsProject.instance().homePath(), fallback_folder]
    map_name = "change"
    if not is_temporary(map_layer) and os.path.isfile(map_layer.source()):
        folders.insert(0, os.path.dirname(map_layer.source()))
        map_name = Path(map_layer.source()).stem
    profile_folder = os.path.join(QgsApplication.qgisSettingsDirPath(), "changemap")
    folder = next((folder for folder in folders if folder and os.access(folder, os.W_OK)), profile_folder)
    os.makedirs(folder, exist_ok=True)
    return find_unused_path(os.path.join(folder, f"{map_name}_{suffix}"))


def find_unused_path(path: str) -> str:
    """Return a path, with a number before its extension if there is such a file already."""
    stem, extension = os.path.splitext(path)
    number = 1
    while os.path.exists(path):
        number += 1
        path = f"{stem}_{number}{extension}"
    return path


def untick_map(layer_id: str) -> list[str]:
    """Untick a map and the other rasters of its run, such as its severity, and return the names of those unticked."""
    metadata = read_layer_metadata(QgsProject.instance().mapLayer(layer_id))
    images = metadata.get("BEFORE"), metadata.get("AFTER")  # A run that fetched them gave them its metadata too.

    def is_of_the_run(layer: Any) -> bool:
        return bool(metadata) and read_layer_metadata(layer) == metadata and layer.source() not in images

    nodes = [node for node in QgsProject.instance().layerTreeRoot().findLayers() if node.itemVisibilityChecked()]
    nodes = [node for node in nodes if node.layerId() == layer_id or is_of_the_run(node.layer())]
    for node in nodes:
        node.setItemVisibilityChecked(False)
    return [node.name() for node in nodes]
