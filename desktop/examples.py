"""The layer of examples. Each click is written to its file at once, so none is lost if QGIS ends."""

from __future__ import annotations

from functools import partial
from typing import Any, Callable

from qgis.core import (
    QgsCategorizedSymbolRenderer,
    QgsCoordinateTransform,
    QgsFeature,
    QgsFeatureRequest,
    QgsGeometry,
    QgsMarkerSymbol,
    QgsProject,
    QgsRendererCategory,
    QgsVectorFileWriter,
    QgsVectorLayer,
    QgsWkbTypes,
)

from ..core.analysis.labels import known_label
from ..core.analysis.tables import label_column
from ..core.base.messages import ChangeMapError, tr
from ..core.base.scene import CHANGED, UNCHANGED
from ..core.results import CHANGE_COLOUR, UNCHANGED_COLOUR
from .paths import new_path

_OF_MAP = "changemap/examples_of"  # A property that is saved with the project: the id of a map's layer

Undo = Callable[[], None]


def examples_of(map_layer: Any) -> Any:
    """The layer that was last used with this map, or None."""
    layers = QgsProject.instance().mapLayers().values()
    return next((layer for layer in layers if layer.customProperty(_OF_MAP) == map_layer.id()), None)


def attach(examples: Any, map_layer: Any) -> None:
    if (former := examples_of(map_layer)) is not examples:
        if former is not None:
            former.removeCustomProperty(_OF_MAP)
        examples.setCustomProperty(_OF_MAP, map_layer.id())


def new_examples(map_layer: Any, crs: Any) -> Any:
    """An empty GeoPackage, added at the top of the project's layers."""
    path, project = new_path(map_layer, "examples.gpkg"), QgsProject.instance()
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
    field = label_column(layer.fields().names(), "")
    transform = QgsCoordinateTransform(crs, layer.crs(), QgsProject.instance())
    request = QgsFeatureRequest(transform.transformBoundingBox(pixel.scaled(0.5)))
    if former := next((one for one in layer.getFeatures(request) if known_label(one[field]) is not None), None):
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
