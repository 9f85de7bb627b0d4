"""Keeps the panel's training examples in two layers: one of points, and one of polygons, which also holds strokes.

Each example is written to its file at once, so none is lost if QGIS quits.
"""

from __future__ import annotations

from functools import partial
from typing import Any, Callable

from qgis.core import (
    QgsCategorizedSymbolRenderer,
    QgsCoordinateTransform,
    QgsFeature,
    QgsFeatureRequest,
    QgsFillSymbol,
    QgsGeometry,
    QgsMarkerSymbol,
    QgsProject,
    QgsRendererCategory,
    QgsSimpleLineSymbolLayer,
    QgsVectorFileWriter,
    QgsVectorLayer,
    QgsWkbTypes,
)
from qgis.PyQt.QtGui import QColor

from ..core.accuracy.cell_values import parse_binary_label
from ..core.accuracy.tables import find_label_column
from ..core.base.messages import ChangeMapError, tr
from ..core.base.types import CHANGED, UNCHANGED
from ..core.legends import CHANGE_COLOUR, UNCHANGED_COLOUR
from .project_layers import suggest_path

# The parameters of `refine` that take the two layers
POINTS = "EXAMPLES"
POLYGONS = "MORE_EXAMPLES"

# Custom properties of a layer, which are saved with the project
_MAP_ID_PROPERTY = "changemap/examples_of"  # Its map's layer id
_IS_OWN_PROPERTY = "changemap/created_by_panel"
_FILL_ALPHA = 60
LABEL_COLOURS = {CHANGED: CHANGE_COLOUR, UNCHANGED: UNCHANGED_COLOUR}

Undo = Callable[[], None]


def find_examples_layer(map_layer: Any, kind: str) -> Any:
    """Return the layer of `POINTS` or `POLYGONS` that was last used with a map, or None."""
    layers = QgsProject.instance().mapLayers().values()
    linked = (layer for layer in layers if layer.customProperty(_MAP_ID_PROPERTY) == map_layer.id())
    return next((layer for layer in linked if _find_kind(layer) == kind), None)


def _find_kind(layer: Any) -> str:
    return POLYGONS if layer.geometryType() == QgsWkbTypes.GeometryType.PolygonGeometry else POINTS


def link_examples_layer(examples: Any, map_layer: Any) -> None:
    """Make a layer the one that `find_examples_layer` returns for a map."""
    previous = find_examples_layer(map_layer, _find_kind(examples))
    if previous is examples:
        return
    if previous is not None:
        previous.removeCustomProperty(_MAP_ID_PROPERTY)
    examples.setCustomProperty(_MAP_ID_PROPERTY, map_layer.id())


def create_examples_layer(map_layer: Any, crs: Any, kind: str) -> Any:
    """Create an empty GeoPackage of `POINTS` or `POLYGONS`, and add it at the top of the project's layers."""
    project = QgsProject.instance()
    geometry_type, file_suffix, name, create_symbol = {
        POINTS: ("Point", "examples.gpkg", tr("Examples for {0}"), _create_marker),
        POLYGONS: ("MultiPolygon", "polygons.gpkg", tr("Strokes and polygons for {0}"), _create_fill),
    }[kind]
    path = suggest_path(map_layer, file_suffix)
    template = QgsVectorLayer(f"{geometry_type}?field=changed:integer", "", "memory")
    template.setCrs(crs)
    options = QgsVectorFileWriter.SaveVectorOptions()
    options.layerName = "examples"
    error, reason, *_ = QgsVectorFileWriter.writeAsVectorFormatV3(template, path, project.transformContext(), options)
    if error:
        text = tr("The examples cannot be saved as '{0}' ({1}). Save the map or the project in another folder.")
        raise ChangeMapError(text.format(path, reason), "examples-file-not-created")
    source = f"{path}|layername={options.layerName}"  # Named, because an output may later be added to the file.
    layer = QgsVectorLayer(source, name.format(map_layer.name()), "ogr")
    layer.setCustomProperty(_IS_OWN_PROPERTY, "1")
    categories = [
        QgsRendererCategory(CHANGED, create_symbol(CHANGED), tr("Changed")),
        QgsRendererCategory(UNCHANGED, create_symbol(UNCHANGED), tr("Unchanged")),
    ]
    layer.setRenderer(QgsCategorizedSymbolRenderer("changed", categories))
    project.addMapLayer(layer, False)
    project.layerTreeRoot().insertLayer(0, layer)
    return layer


def _create_marker(label: int) -> Any:
    shape = "circle" if label == CHANGED else "square"
    style = {
        "name": shape,
        "color": LABEL_COLOURS[label],
        "outline_color": "white",
        "outline_width": "0.5",
        "size": "3",
    }
    return QgsMarkerSymbol.createSimple(style)


def _create_fill(label: int) -> Any:
    symbol = QgsFillSymbol.createSimple({"outline_color": LABEL_COLOURS[label], "outline_width": "0.6"})
    colour = QColor(LABEL_COLOURS[label])
    colour.setAlpha(_FILL_ALPHA)
    symbol.setColor(colour)
    symbol.insertSymbolLayer(0, QgsSimpleLineSymbolLayer(QColor("white"), 1.2))  # The map has the same colour.
    return symbol


def add_point(layer: Any, pixel: Any, crs: Any, label: int) -> Undo:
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
    return _add_feature(layer, QgsGeometry.fromPointXY(transform.transform(pixel.center())), field, label)


def add_polygon(layer: Any, polygon: Any, crs: Any, label: int) -> Undo:
    """Add a polygon, a QgsGeometry in `crs`, and return how to undo that.

    In a layer that the panel created, it is cut out of earlier polygons of the other label, as it would otherwise
    contradict them. The shapes of any other layer are never altered.
    """
    check_writable(layer)
    field = find_label_column(layer.fields().names(), "")
    polygon.transform(QgsCoordinateTransform(crs, layer.crs(), QgsProject.instance()))
    is_own = layer.customProperty(_IS_OWN_PROPERTY)
    nearby = list(layer.getFeatures(QgsFeatureRequest(polygon.boundingBox()))) if is_own else []
    opposed = [feature for feature in nearby if parse_binary_label(feature[field]) == 1 - label]
    steps = [_add_feature(layer, polygon, field, label)]
    steps += [_cut_out(layer, feature, polygon) for feature in opposed if feature.geometry().intersects(polygon)]

    def undo() -> None:
        for step in reversed(steps):
            step()

    return undo


def _cut_out(layer: Any, feature: Any, polygon: Any) -> Undo:
    """Remove from a feature what a polygon covers. Undoing it keeps the feature's id, which earlier steps refer to."""
    remainder = feature.geometry().makeValid().difference(polygon)
    if remainder.isEmpty():
        _delete(layer, feature.id())
        return partial(_write_feature, layer, feature)
    remainder.convertToMultiType()
    _reshape(layer, feature.id(), remainder)
    return partial(_reshape, layer, feature.id(), feature.geometry())


def _add_feature(layer: Any, geometry: Any, field: int, label: int) -> Undo:
    """Add one labelled geometry, and return how to undo that."""
    if QgsWkbTypes.isMultiType(layer.wkbType()):
        geometry.convertToMultiType()
    feature = QgsFeature(layer.fields())
    feature.setGeometry(geometry)
    feature[field] = label
    return partial(_delete, layer, _write_feature(layer, feature))


def check_writable(layer: Any) -> None:
    """Refuse a layer in edit mode or with a filter. Examples go straight to its file, and could clash or be hidden."""
    if layer.isEditable():
        text = tr("'{0}' is being edited. Save its edits and stop editing first.")
        raise ChangeMapError(text.format(layer.name()), "examples-being-edited")
    if layer.subsetString():
        text = tr("'{0}' has a filter, which may hide new examples. Clear it first.")
        raise ChangeMapError(text.format(layer.name()), "examples-layer-filtered")


def _write_feature(layer: Any, feature: Any) -> Any:
    """Add a feature, and return its id."""
    is_added, added = layer.dataProvider().addFeatures([feature])
    _finish_write(layer, is_added)
    return added[0].id()


def _reshape(layer: Any, feature_id: int, geometry: Any) -> None:
    _finish_write(layer, layer.dataProvider().changeGeometryValues({feature_id: geometry}))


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
