"""Reads and writes the project's layers for the panels: a map's stored settings, and its layer of training examples.

Each click is written to the examples' file at once, so none is lost if QGIS quits.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, Callable

from qgis.core import (
    QgsApplication,
    QgsCategorizedSymbolRenderer,
    QgsCoordinateTransform,
    QgsFeature,
    QgsFeatureRequest,
    QgsGeometry,
    QgsMarkerSymbol,
    QgsProcessingContext,
    QgsProcessingUtils,
    QgsProject,
    QgsRasterLayer,
    QgsRendererCategory,
    QgsVectorFileWriter,
    QgsVectorLayer,
    QgsWkbTypes,
)

from ..algorithms.framework.base import Algorithm
from ..algorithms.framework.inputs import AlgorithmInputs, closing_loaded_layers
from ..core.accuracy.cell_values import parse_binary_label
from ..core.accuracy.tables import find_label_column
from ..core.base.messages import ChangeMapError, tr
from ..core.base.runner import Runner
from ..core.base.types import CHANGED, UNCHANGED
from ..core.legends import CHANGE_COLOUR, UNCHANGED_COLOUR
from ..rasters.reading.raster import Raster
from ..rasters.reading.source import Source
from ..tasks.reports.provenance import locate_file, read_settings

# The parameters that decide how images are read, which `refine` must share with the run that made the map
_IMAGE_SETTINGS = (
    "BANDS", "AFTER_BANDS", "BEFORE_SCALING", "AFTER_SCALING", "IMAGERY", "COREGISTER", "NODATA", "QUALITY", "GUESS",
    "LAYER_ROLES",
)  # fmt: skip
_MAP_ID_PROPERTY = "changemap/examples_of"  # Of an examples layer: its map's layer id. It is saved with the project.

Undo = Callable[[], None]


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


def find_examples_layer(map_layer: Any) -> Any:
    """Return the layer of examples that was last used with a map, or None."""
    layers = QgsProject.instance().mapLayers().values()
    return next((layer for layer in layers if layer.customProperty(_MAP_ID_PROPERTY) == map_layer.id()), None)


def link_examples_layer(examples: Any, map_layer: Any) -> None:
    """Make a layer the one that `find_examples_layer` returns for a map."""
    previous = find_examples_layer(map_layer)
    if previous is examples:
        return
    if previous is not None:
        previous.removeCustomProperty(_MAP_ID_PROPERTY)
    examples.setCustomProperty(_MAP_ID_PROPERTY, map_layer.id())


def create_examples_layer(map_layer: Any, crs: Any) -> Any:
    """Create an empty GeoPackage of points, and add it at the top of the project's layers."""
    project = QgsProject.instance()
    path = suggest_path(map_layer, "examples.gpkg")
    template = QgsVectorLayer("Point?field=changed:integer", "", "memory")
    template.setCrs(crs)
    options = QgsVectorFileWriter.SaveVectorOptions()
    options.layerName = "examples"
    error, reason, *_ = QgsVectorFileWriter.writeAsVectorFormatV3(template, path, project.transformContext(), options)
    if error:
        text = tr("The examples cannot be saved as '{0}' ({1}). Save the map or the project in another folder.")
        raise ChangeMapError(text.format(path, reason), "examples-file-not-created")
    source = f"{path}|layername={options.layerName}"  # Named, because an output may later be added to the file.
    layer = QgsVectorLayer(source, tr("Examples for {0}").format(map_layer.name()), "ogr")
    categories = [
        QgsRendererCategory(CHANGED, _create_marker("circle", CHANGE_COLOUR), tr("Changed")),
        QgsRendererCategory(UNCHANGED, _create_marker("square", UNCHANGED_COLOUR), tr("Unchanged")),
    ]
    layer.setRenderer(QgsCategorizedSymbolRenderer("changed", categories))
    project.addMapLayer(layer, False)
    project.layerTreeRoot().insertLayer(0, layer)
    return layer


def _create_marker(shape: str, colour: str) -> Any:
    style = {"name": shape, "color": colour, "outline_color": "white", "outline_width": "0.5", "size": "3"}
    return QgsMarkerSymbol.createSimple(style)


def add_example(layer: Any, pixel: Any, crs: Any, label: int) -> Undo:
    """Add a point at the centre of a pixel, or relabel an example that is already there. Return how to undo it.

    `pixel` is a QgsRectangle in `crs`.
    """
    check_writable(layer)
    field = find_label_column(layer.fields().names(), "")
    transform = QgsCoordinateTransform(crs, layer.crs(), QgsProject.instance())
    in_pixel = layer.getFeatures(QgsFeatureRequest(transform.transformBoundingBox(pixel.scaled(0.5))))
    existing = next((feature for feature in in_pixel if parse_binary_label(feature[field]) is not None), None)
    in_pixel.close()  # Before writing to the file that it reads
    if existing is not None:
        _relabel(layer, existing.id(), field, label)
        return partial(_relabel, layer, existing.id(), field, existing[field])
    geometry = QgsGeometry.fromPointXY(transform.transform(pixel.center()))
    if QgsWkbTypes.isMultiType(layer.wkbType()):
        geometry.convertToMultiType()
    feature = QgsFeature(layer.fields())
    feature.setGeometry(geometry)
    feature[field] = label
    is_added, added = layer.dataProvider().addFeatures([feature])
    _finish_write(layer, is_added)
    return partial(_delete, layer, added[0].id())


def check_writable(layer: Any) -> None:
    """Refuse a layer in edit mode or with a filter. Clicks go straight to its file, and could clash or be hidden."""
    if layer.isEditable():
        text = tr("'{0}' is being edited. Save its edits and stop editing first.")
        raise ChangeMapError(text.format(layer.name()), "examples-being-edited")
    if layer.subsetString():
        text = tr("'{0}' has a filter, which may hide new examples. Clear it first.")
        raise ChangeMapError(text.format(layer.name()), "examples-layer-filtered")


def _relabel(layer: Any, feature_id: int, field: int, label: Any) -> None:
    _finish_write(layer, layer.dataProvider().changeAttributeValues({feature_id: {field: label}}))


def _delete(layer: Any, feature_id: int) -> None:
    _finish_write(layer, layer.dataProvider().deleteFeatures([feature_id]))


def _finish_write(layer: Any, is_written: bool) -> None:
    """Refresh a layer after a write to its provider, or raise an error if the write failed."""
    if not is_written:
        text = tr("'{0}' cannot be written. Check that its file exists and is not read-only, or choose a new layer.")
        raise ChangeMapError(text.format(layer.name()), "examples-not-writable")
    layer.updateExtents()
    layer.reload()  # For any open attribute table
    layer.triggerRepaint()
