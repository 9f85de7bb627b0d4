"""Reads an algorithm's parameters without running it.

What a change map's metadata says of how it was made.

Where the panel's new files go.

The layer of examples. Each click is written to its file at once, so none is lost if QGIS ends.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from itertools import count
from pathlib import Path, PureWindowsPath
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
from ..core.results import CHANGE_COLOUR, UNCHANGED_COLOUR
from ..rasters.reading.raster import Raster
from ..rasters.reading.source import Source
from ..tasks.reports.provenance import read_settings


def create_context() -> Any:
    context = QgsProcessingContext()
    context.setProject(QgsProject.instance())
    return context


@contextmanager
def open_inputs(algorithm: Algorithm, parameters: dict[str, Any]) -> Iterator[AlgorithmInputs]:
    """Parameters as a run of the algorithm would read them."""
    context = create_context()
    algorithm.initAlgorithm()
    with closing_loaded_layers(context):
        yield AlgorithmInputs(algorithm, parameters, context, Runner())


_IMAGE_SETTINGS = (
    "BANDS", "AFTER_BANDS", "BEFORE_SCALING", "AFTER_SCALING", "IMAGERY", "COREGISTER", "NODATA", "QUALITY", "GUESS",
)  # fmt: skip


def read_layer_metadata(layer: Any) -> dict[str, str]:
    """Its ChangeMap metadata, without the prefix. Only files on this computer are asked, as others may be slow."""
    if not isinstance(layer, QgsRasterLayer) or not os.path.isfile(layer.source()):
        return {}
    with suppress(ChangeMapError), closing(Raster(Source(layer.source()), is_image=False)) as raster:
        return read_settings(raster.gdal_metadata)
    return {}


def is_change_map(layer: Any) -> bool:
    """Of ChangeMap's own. Its rasters of severity and other classes have longer colour tables."""
    return "BEFORE" in read_layer_metadata(layer) and len(layer.dataProvider().colorTable(1)) == 2


def read_refine_parameters(layer: Any) -> dict[str, str]:
    """Those of `refine` that the map's own run settles, as far as their files can still be found."""
    metadata = read_layer_metadata(layer)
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


def is_temporary(layer: Any) -> bool:
    return Path(QgsProcessingUtils.tempFolder()) in Path(layer.source()).parents


def suggest_path(map_layer: Any, ending: str, last_resort: str = "") -> str:
    """A free name in a folder that lasts: the map's, the project's, the `last_resort`, or else the user's profile."""
    is_lasting = not is_temporary(map_layer) and os.path.isfile(map_layer.source())
    folders = os.path.dirname(map_layer.source()) if is_lasting else "", QgsProject.instance().homePath(), last_resort
    folder = next((folder for folder in folders if folder and os.access(folder, os.W_OK)), "")
    folder = folder or os.path.join(QgsApplication.qgisSettingsDirPath(), "changemap")
    os.makedirs(folder, exist_ok=True)
    name, extension = os.path.splitext(f"{Path(map_layer.source()).stem if is_lasting else 'change'}_{ending}")
    paths = (os.path.join(folder, name + (f"_{number}" if number > 1 else "") + extension) for number in count(1))
    return next(path for path in paths if not os.path.exists(path))


_OF_MAP = "changemap/examples_of"  # A property that is saved with the project: the id of a map's layer

Undo = Callable[[], None]


def find_examples_layer(map_layer: Any) -> Any:
    """The layer that was last used with this map, or None."""
    layers = QgsProject.instance().mapLayers().values()
    return next((layer for layer in layers if layer.customProperty(_OF_MAP) == map_layer.id()), None)


def link_examples_layer(examples: Any, map_layer: Any) -> None:
    if (former := find_examples_layer(map_layer)) is not examples:
        if former is not None:
            former.removeCustomProperty(_OF_MAP)
        examples.setCustomProperty(_OF_MAP, map_layer.id())


def create_examples_layer(map_layer: Any, crs: Any) -> Any:
    """An empty GeoPackage, added at the top of the project's layers."""
    path, project = suggest_path(map_layer, "examples.gpkg"), QgsProject.instance()
    pattern = QgsVectorLayer("Point?field=changed:integer", "", "memory")
    pattern.setCrs(crs)
    options = QgsVectorFileWriter.SaveVectorOptions()
    options.layerName = "examples"
    error, reason, *_ = QgsVectorFileWriter.writeAsVectorFormatV3(pattern, path, project.transformContext(), options)
    if error:
        text = tr("The examples cannot be stored as '{0}' ({1}). Save the map or the project in another folder.")
        raise ChangeMapError(text.format(path, reason), "examples-file-not-created")
    source = f"{path}|layername={options.layerName}"  # An output may later join it in the file.
    layer = QgsVectorLayer(source, tr("Examples for {0}").format(map_layer.name()), "ogr")
    kinds = (CHANGED, CHANGE_COLOUR, "circle", tr("Changed")), (UNCHANGED, UNCHANGED_COLOUR, "square", tr("Unchanged"))
    rim = {"outline_color": "white", "outline_width": "0.5", "size": "3"}
    categories = [
        QgsRendererCategory(label, QgsMarkerSymbol.createSimple({"name": shape, "color": colour, **rim}), name)
        for label, colour, shape, name in kinds
    ]
    layer.setRenderer(QgsCategorizedSymbolRenderer("changed", categories))
    project.addMapLayer(layer, False)
    project.layerTreeRoot().insertLayer(0, layer)
    return layer


def add_example(layer: Any, pixel: Any, crs: Any, label: int) -> Undo:
    """Label a pixel, which is a rectangle in the `crs`. An example that lies in it already gets the new label."""
    check_writable(layer)
    field = find_label_column(layer.fields().names(), "")
    transform = QgsCoordinateTransform(crs, layer.crs(), QgsProject.instance())
    request = QgsFeatureRequest(transform.transformBoundingBox(pixel.scaled(0.5)))
    if former := next((one for one in layer.getFeatures(request) if parse_binary_label(one[field]) is not None), None):
        _relabel(layer, former.id(), field, label)
        return partial(_relabel, layer, former.id(), field, former[field])
    feature, geometry = QgsFeature(layer.fields()), QgsGeometry.fromPointXY(transform.transform(pixel.center()))
    if QgsWkbTypes.isMultiType(layer.wkbType()):
        geometry.convertToMultiType()
    feature.setGeometry(geometry)
    feature[field] = label
    is_added, features = layer.dataProvider().addFeatures([feature])
    _show_written(layer, is_added)
    return lambda: _show_written(layer, layer.dataProvider().deleteFeatures([features[0].id()]))


def _relabel(layer: Any, identifier: int, field: int, label: Any) -> None:
    _show_written(layer, layer.dataProvider().changeAttributeValues({identifier: {field: label}}))


def check_writable(layer: Any) -> None:
    """Clicks go straight to the file, where they could clash with the user's own edits or be hidden by a filter."""
    if layer.isEditable():
        text = tr("'{0}' is being edited. Save its edits and stop editing first.")
        raise ChangeMapError(text.format(layer.name()), "examples-being-edited")
    if layer.subsetString():
        text = tr("'{0}' has a filter, which may hide clicks. Clear it first.")
        raise ChangeMapError(text.format(layer.name()), "examples-layer-filtered")


def _show_written(layer: Any, is_written: bool) -> None:
    if not is_written:
        text = tr("'{0}' cannot be written. Check that its file is there and not read-only, or choose a new layer.")
        raise ChangeMapError(text.format(layer.name()), "examples-not-writable")
    layer.updateExtents()
    layer.reload()  # For any open attribute table
    layer.triggerRepaint()
