"""Defines and reads the reference data that assess a map, and reads the examples that correct one."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsCsException,
    QgsProcessingParameterCrs,
    QgsWkbTypes,
)

from ...core.accuracy.cell_values import parse_label
from ...core.accuracy.reference_points import ReferencePoint
from ...core.accuracy.tables import ColumnNames, LabelParser, PointRow, find_label_column, parse_attributes, parse_table
from ...core.base.messages import ChangeMapError, tr
from ...tasks.reference_data import Reference, ReferenceFeatures, ReferencePolygon
from ...tasks.vector_examples import ExampleFeature
from . import parameters
from .footprint import Footprint
from .inputs import AlgorithmInputs
from .spreadsheets import attribute_values, is_table, read_point_table, reload_table

_FEATURES = "REFERENCE_FEATURES"
_SCALE_STEP = 1e-4  # In the source CRS's units. A transformation's local scale is measured over this distance.


def define_reference() -> list[Any]:
    """Define the parameters that give the reference data of an accuracy assessment."""
    raster_help = tr(
        "The true change, on any grid: 0 and 1 (with 255 for unlabelled), or 0 and 255. NoData is excluded."
    )
    features_help = tr(
        "Instead of a reference raster: labelled features in any CRS, or a CSV or XLSX table of coordinates."
    )
    label_help = tr(
        "Contains 1, yes or changed for change, and 0, no or unchanged for no change. For a map of classes, it may "
        "hold their names or numbers instead. Empty and unsure labels are excluded."
    )
    drawn_on_help = tr(
        "The change map from whose classes the points were sampled. Needed only if they lack the fields stratum, "
        "weight and drawn, and were sampled from a map other than the one assessed."
    )
    column_help = tr("Leave empty if the field has a common name, such as x, easting, longitude or lat.")
    crs_help = tr(
        "Leave empty if the table has a field 'crs', or if its coordinates are in the map's CRS or are longitude and "
        "latitude."
    )
    source_types = parameters.POINT_SOURCE, parameters.POLYGON_SOURCE, parameters.TABLE_SOURCE
    return [
        parameters.raster("REFERENCE", tr("Reference raster"), raster_help, optional=True),
        parameters.features(
            "REFERENCE_FEATURES", tr("Reference points, polygons or table"), features_help, source_types, optional=True
        ),
        parameters.field("LABEL_FIELD", tr("Label field"), label_help, "REFERENCE_FEATURES"),
        *parameters.advanced(
            parameters.raster("DRAWN_ON", tr("Stratification map"), drawn_on_help, optional=True),
            parameters.string("X_FIELD", tr("X field of table"), column_help),
            parameters.string("Y_FIELD", tr("Y field of table"), column_help),
            parameters.with_help(QgsProcessingParameterCrs("TABLE_CRS", tr("CRS of table"), optional=True), crs_help),
        ),
    ]


def read_reference(
    inputs: AlgorithmInputs, footprint: Footprint, parser: LabelParser = parse_label
) -> Reference | None:
    """Return the reference raster, or the reference features in the footprint's CRS, or None if neither is given."""
    raster = inputs.optional_raster("REFERENCE")
    if inputs.raw_value(_FEATURES) is None:
        return raster
    if raster:
        text = tr("Both a reference raster and reference features are given. Choose one of them.")
        raise ChangeMapError(text, "two-references")
    reload_table(inputs.vector_layer(_FEATURES))
    read = _read_table if is_table(inputs, _FEATURES) else _read_features
    features = read(inputs, footprint, parser)
    features.require_labels()
    return replace(features, drawn_on=inputs.optional_raster("DRAWN_ON"))


def read_examples(inputs: AlgorithmInputs, footprint: Footprint) -> list[ExampleFeature]:
    """Return each training example's geometry as WKB in the footprint's CRS, with its unparsed label."""
    examples = []
    for name in ("EXAMPLES", "MORE_EXAMPLES"):
        if inputs.raw_value(name) is None:
            continue
        source = inputs.feature_source(name, may_be_empty=True)
        if not source.featureCount():
            continue
        index = find_label_column(source.fields().names(), inputs.text("LABEL_FIELD"))
        examples += [
            (bytes(geometry.asWkb()) if geometry else b"", attribute_values(feature)[index])
            for feature, geometry in inputs.transformed_features(name, footprint)
        ]
    return examples


def crs_as_text(crs: Any) -> str:
    """Return a CRS's authority id or else its PROJ string, to fit a table's cell. It is empty if there is no CRS."""
    if crs.authid() and not crs.authid().startswith("USER"):  # Those are known to one computer only.
        return str(crs.authid())
    return f"PROJ:{crs.toProj()}" if crs.toProj() else ""


def _read_features(inputs: AlgorithmInputs, footprint: Footprint, parser: LabelParser) -> ReferenceFeatures:
    """Read the labelled points and polygons of a layer with geometry."""
    source = inputs.feature_source(_FEATURES)
    features = list(inputs.features(_FEATURES, footprint))
    if not source.featureCount():
        text = tr("'{0}' has no features. Check any filter or selection.")
        raise ChangeMapError(text.format(source.sourceName()), "empty-reference-layer")
    attributes = [attribute_values(feature) for feature, _ in features]
    rows = parse_attributes(source.fields().names(), attributes, inputs.text("LABEL_FIELD"), parser)
    transform = _transform_to_map(source.sourceCrs(), inputs, footprint)
    reference = ReferenceFeatures()
    for row, (feature, transformed) in zip(rows, features):
        # Points are taken from the untransformed geometry, whose coordinates show any rounding.
        for part in _geometry_parts(feature.geometry(), are_points=True):
            for vertex in part.vertices():
                located = row._replace(coordinates=(vertex.x(), vertex.y()))
                reference.points.append(_to_reference_point(located, transform))
        for part in _geometry_parts(transformed, are_points=False):
            reference.polygons.append(ReferencePolygon(bytes(part.asWkb()), row.label, row.label_text))
    return reference


def _geometry_parts(geometry: Any, are_points: bool) -> list[Any]:
    """Return the members of a geometry collection, or the geometry itself, that are points or else that are not."""
    types = QgsWkbTypes.GeometryType
    parts = geometry.asGeometryCollection() if geometry.type() == types.UnknownGeometry else [geometry]
    return [part for part in parts if (part.type() == types.PointGeometry) == are_points]


def _read_table(inputs: AlgorithmInputs, footprint: Footprint, parser: LabelParser) -> ReferenceFeatures:
    """Read the labelled points of a table of coordinates, and refuse it if none lies on the map."""
    columns = ColumnNames(inputs.text("X_FIELD"), inputs.text("Y_FIELD"), inputs.text("LABEL_FIELD"))
    rows = parse_table(read_point_table(inputs, _FEATURES, columns), columns, parser)
    crs_by_text, crs_source = _resolve_table_crs(rows, inputs, footprint)
    if names := sorted({crs.userFriendlyIdentifier() for crs in crs_by_text.values() if crs.isValid()}):
        inputs.runner.note(tr("CRS of the table's coordinates: {0} ({1})").format(", ".join(names), crs_source))
    transforms = {text: _transform_to_map(crs, inputs, footprint) for text, crs in crs_by_text.items()}
    points = [_to_reference_point(row, transforms[row.crs]) for row in rows]
    if not _count_on_map(points, footprint):
        raise _outside_map_error(rows)
    return ReferenceFeatures(points)


def _resolve_table_crs(
    rows: Sequence[PointRow], inputs: AlgorithmInputs, footprint: Footprint
) -> tuple[dict[str, Any], str]:
    """Return the CRS for each distinct text in the column `crs`, and where it came from, for the log.

    It is TABLE_CRS if that is set. Otherwise it is the one that the text names, or else the first that any row names,
    or else the one that `_detect_crs` finds.
    """
    texts = dict.fromkeys(row.crs for row in rows)
    chosen = inputs.parameter_as("Crs", "TABLE_CRS")
    if chosen.isValid():
        return dict.fromkeys(texts, chosen), tr("set by user")
    parsed = {text: _parse_crs(text) for text in texts}
    valid = {text: crs for text, crs in parsed.items() if crs.isValid()}
    if not valid:
        return dict.fromkeys(texts, _detect_crs(rows, inputs, footprint)), tr("auto-detected")
    first = next(iter(valid.values()))
    return {text: valid.get(text, first) for text in texts}, tr("from the column 'crs'")


def _parse_crs(text: str) -> Any:
    """Parse a CRS definition or a bare EPSG code. Empty text, or a mere name such as WGS84, gives an invalid CRS."""
    code = re.fullmatch(r"(\d+)(\.0)?", text)
    return QgsCoordinateReferenceSystem(f"EPSG:{code[1]}" if code else text)


def _detect_crs(rows: Sequence[PointRow], inputs: AlgorithmInputs, footprint: Footprint) -> Any:
    """Return the map's CRS, or else longitude and latitude, if it puts over half of the points on the map."""
    for crs in footprint.crs, QgsCoordinateReferenceSystem("EPSG:4326"):
        transform = _transform_to_map(crs, inputs, footprint)
        points = [_to_reference_point(row, transform) for row in rows]
        if _count_on_map(points, footprint) > len(rows) / 2:
            return crs
    raise _outside_map_error(rows)


def _count_on_map(points: Sequence[ReferencePoint], footprint: Footprint) -> int:
    """Count the points within the map's extent, or all of them if that is unknown."""
    box = footprint.extent
    if box is None:
        return len(points)
    return sum(box.xMinimum() <= x <= box.xMaximum() and box.yMinimum() <= y <= box.yMaximum() for x, y, *_ in points)


def _outside_map_error(rows: Sequence[PointRow]) -> ChangeMapError:
    """Return the error for a table whose coordinates miss the map."""
    text = tr(
        "The table's coordinates, such as {0:.10g}, {1:.10g}, do not fall on the map. Choose their CRS under the "
        "advanced parameters (TABLE_CRS), and check that x and y are not swapped."
    )
    return ChangeMapError(text.format(*rows[0].coordinates), "coordinates-outside-map")


def _transform_to_map(crs: Any, inputs: AlgorithmInputs, footprint: Footprint) -> Any:
    return QgsCoordinateTransform(crs, footprint.crs, inputs.context.transformContext())


def _to_reference_point(row: PointRow, transform: Any) -> ReferencePoint:
    """Transform a row's point to the map's CRS, and measure the transformation's scale there along x and y."""
    x, y = row.coordinates
    try:
        point = transform.transform(x, y)
        x_scale = point.distance(transform.transform(x + _SCALE_STEP, y)) / _SCALE_STEP
        y_scale = point.distance(transform.transform(x, y + _SCALE_STEP)) / _SCALE_STEP
    except QgsCsException:
        return ReferencePoint(math.nan, math.nan, row.label, row.identifier, row.design, label_text=row.label_text)
    scales = x_scale, y_scale
    return ReferencePoint(point.x(), point.y(), row.label, row.identifier, row.design, (x, y), scales, row.label_text)
