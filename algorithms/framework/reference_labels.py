"""Reads labels: the raster, features or table that a map is checked against, and the examples that correct one."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from qgis.core import QgsCoordinateReferenceSystem, QgsCoordinateTransform, QgsCsException, QgsWkbTypes

from ...core.accuracy.reference_points import ReferencePoint
from ...core.accuracy.tables import ColumnNames, PointRow, find_label_column, parse_attributes
from ...core.base.messages import ChangeMapError, tr
from ...tasks.assessment import Reference, ReferenceFeatures
from ...tasks.refinement import ExampleFeature
from .inputs import AlgorithmInputs, Footprint
from .spreadsheets import attribute_values, is_table, read_point_table, reload_table

_FEATURES = "REFERENCE_FEATURES"
_SHORT_WAY = 1e-4  # In degrees or metres: along it, a CRS's scale is measured.


def read_reference(inputs: AlgorithmInputs, footprint: Footprint) -> Reference | None:
    """Features and coordinates come in the footprint's CRS."""
    raster = inputs.optional_raster("REFERENCE")
    if inputs.raw_value(_FEATURES) is None:
        return raster
    if raster:
        raise ChangeMapError(
            tr("Both a reference raster and reference features are given. Choose one of them."), "two-references"
        )
    reload_table(inputs.vector_layer(_FEATURES))
    labels = (_from_table if is_table(inputs, _FEATURES) else _from_features)(inputs, footprint)
    labels.require_labels()
    return replace(labels, drawn_on=inputs.optional_raster("DRAWN_ON"))


def read_examples(inputs: AlgorithmInputs, footprint: Footprint) -> list[ExampleFeature]:
    """In the footprint's CRS."""
    index = find_label_column(inputs.feature_source("EXAMPLES").fields().names(), inputs.text("LABEL_FIELD"))
    return [
        (bytes(geometry.asWkb()) if geometry else b"", attribute_values(feature)[index])
        for feature, geometry in inputs.transformed_features("EXAMPLES", footprint)
    ]


def crs_as_text(crs: Any) -> str:
    """Short enough for any table's cell, and empty if there is no CRS."""
    if crs.authid() and not crs.authid().startswith("USER"):  # Those are known to one computer only.
        return str(crs.authid())
    return f"PROJ:{crs.toProj()}" if crs.toProj() else ""


def _from_features(inputs: AlgorithmInputs, footprint: Footprint) -> ReferenceFeatures:
    source, features = inputs.feature_source(_FEATURES), list(inputs.features(_FEATURES, footprint))
    if not source.featureCount():
        raise ChangeMapError(
            tr("'{0}' has no features. Check any filter or selection.").format(source.sourceName()),
            "empty-reference-layer",
        )
    rows = [attribute_values(feature) for feature, _ in features]
    records = parse_attributes(source.fields().names(), rows, inputs.text("LABEL_FIELD"))
    labels, transform = ReferenceFeatures(), _transform(source.sourceCrs(), inputs, footprint)
    for record, (feature, moved) in zip(records, features):
        for part in _parts(feature.geometry(), are_points=True):  # As they were given, which shows any rounding
            places = (record._replace(coordinates=(vertex.x(), vertex.y())) for vertex in part.vertices())
            labels.points.extend(_point(placed, transform) for placed in places)
        labels.polygons.extend((bytes(part.asWkb()), record.label) for part in _parts(moved, are_points=False))
    return labels


def _parts(geometry: Any, are_points: bool) -> list[Any]:
    kinds = QgsWkbTypes.GeometryType
    parts = geometry.asGeometryCollection() if geometry.type() == kinds.UnknownGeometry else [geometry]
    return [part for part in parts if (part.type() == kinds.PointGeometry) == are_points]


def _from_table(inputs: AlgorithmInputs, footprint: Footprint) -> ReferenceFeatures:
    columns = ColumnNames(*map(inputs.text, ("X_FIELD", "Y_FIELD", "LABEL_FIELD")))
    records = read_point_table(inputs, _FEATURES, columns)
    systems = _systems_of(records, inputs, footprint)
    if names := sorted({crs.userFriendlyIdentifier() for crs in systems.values() if crs.isValid()}):
        inputs.runner.note(tr("The table's coordinates are read in {0}.").format(", ".join(names)))
    transforms = {text: _transform(crs, inputs, footprint) for text, crs in systems.items()}
    points = [_point(record, transforms[record.crs]) for record in records]
    if not _count_on_map(points, footprint):
        raise _off_the_map(records)
    return ReferenceFeatures(points)


def _systems_of(records: Sequence[PointRow], inputs: AlgorithmInputs, footprint: Footprint) -> dict[str, Any]:
    """A CRS for each text in the column `crs`: the user's, else the one named, else the first named, else a guess."""
    texts, chosen = dict.fromkeys(record.crs for record in records), inputs.parameter_as("Crs", "TABLE_CRS")
    if chosen.isValid():
        return dict.fromkeys(texts, chosen)
    named = {text: crs for text in texts if (crs := _named_crs(text)).isValid()}
    usual = next(iter(named.values())) if named else _fitting_crs(records, inputs, footprint)
    return {text: named.get(text, usual) for text in texts}


def _named_crs(text: str) -> Any:
    """Invalid if it is empty, or only a name such as WGS84."""
    return QgsCoordinateReferenceSystem(f"EPSG:{code[1]}" if (code := re.fullmatch(r"(\d+)(\.0)?", text)) else text)


def _fitting_crs(records: Sequence[PointRow], inputs: AlgorithmInputs, footprint: Footprint) -> Any:
    """The map's, or longitude and latitude, if that puts most points on the map."""
    for crs in footprint.crs, QgsCoordinateReferenceSystem("EPSG:4326"):
        transform = _transform(crs, inputs, footprint)
        if _count_on_map([_point(record, transform) for record in records], footprint) > len(records) / 2:
            return crs
    raise _off_the_map(records)


def _count_on_map(points: Sequence[ReferencePoint], footprint: Footprint) -> int:
    if (box := footprint.extent) is None:
        return len(points)
    return sum(box.xMinimum() <= x <= box.xMaximum() and box.yMinimum() <= y <= box.yMaximum() for x, y, *_ in points)


def _off_the_map(records: Sequence[PointRow]) -> ChangeMapError:
    text = tr(
        "The table's coordinates, such as {0:.10g}, {1:.10g}, do not fall on the map. Choose their CRS under the "
        "advanced parameters (TABLE_CRS), and check that x and y are not swapped."
    )
    return ChangeMapError(text.format(*records[0].coordinates), "coordinates-outside-map")


def _transform(crs: Any, inputs: AlgorithmInputs, footprint: Footprint) -> Any:
    return QgsCoordinateTransform(crs, footprint.crs, inputs.context.transformContext())


def _point(record: PointRow, transform: Any) -> ReferencePoint:
    (x, y), stated = record.coordinates, (record.label, record.identifier, record.design)
    try:
        place, *beside = (transform.transform(*at) for at in ((x, y), (x + _SHORT_WAY, y), (x, y + _SHORT_WAY)))
    except QgsCsException:
        return ReferencePoint(math.nan, math.nan, *stated)
    across, up = (place.distance(other) / _SHORT_WAY for other in beside)
    return ReferencePoint(place.x(), place.y(), *stated, (x, y), (across, up))
