"""Reads labels: the raster, features or table that a map is checked against, and the examples that correct one."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

from qgis.core import QgsCoordinateReferenceSystem, QgsCoordinateTransform, QgsCsException, QgsPointXY, QgsWkbTypes

from ...core.analysis.accuracy import read_label
from ...core.analysis.tables import Columns, label_column, read_points, rows_of_text
from ...core.base.messages import ChangeMapError, tr
from ...tasks.assessment import Labels, Reference
from ...tasks.examples import Feature
from .inputs import Footprint, Inputs, is_empty

_FEATURES = "REFERENCE_FEATURES"


def is_text_table(path: str) -> bool:
    return path.lower().endswith((".csv", ".tsv", ".txt")) and os.path.isfile(path)


def read_reference(inputs: Inputs, footprint: Footprint) -> Reference | None:
    """Features and coordinates come in the footprint's CRS."""
    raster = inputs.optional_raster("REFERENCE")
    if inputs.raw(_FEATURES) is None:
        return raster
    if raster:
        raise ChangeMapError(tr("Both a reference raster and reference features are given. Choose one of them."))
    unknown_to_qgis = is_text_table(str(inputs.raw(_FEATURES))) and inputs.get("Source", _FEATURES) is None
    if unknown_to_qgis:
        inputs.vectors.append((str(inputs.raw(_FEATURES)), ""))
    is_table = unknown_to_qgis or inputs.source(_FEATURES).wkbType() == QgsWkbTypes.Type.NoGeometry
    labels, unlabelled = Labels(), 0
    for place, text in (_from_table if is_table else _from_features)(inputs, footprint):
        if (label := read_label(text)) is None:
            unlabelled += 1
        elif isinstance(place, bytes):
            labels.polygons.append((place, label))
        else:
            labels.points.append((place.x(), place.y(), label))
    if unlabelled:
        inputs.runner.warn(tr("{0} reference feature(s) have no label, and are left out.").format(unlabelled))
    if not (labels.points or labels.polygons) and unlabelled:
        raise ChangeMapError(tr("None of the reference features has a label yet. Fill in their label field."))
    return labels


def read_examples(inputs: Inputs, footprint: Footprint) -> list[Feature]:
    """In the footprint's CRS."""
    index, features = _label_index(inputs, "EXAMPLES"), inputs.placed_features("EXAMPLES", footprint)
    return [(bytes(geometry.asWkb()) if geometry else b"", _plain(feature[index])) for feature, geometry in features]


def _label_index(inputs: Inputs, name: str) -> int:
    return label_column(inputs.source(name).fields().names(), str(inputs.raw("LABEL_FIELD") or ""))


def _from_features(inputs: Inputs, footprint: Footprint) -> Iterator[tuple[Any, Any]]:
    """Each point, or polygon as WKB, with its label."""
    index = _label_index(inputs, _FEATURES)
    for feature, geometry in inputs.features(_FEATURES, footprint):
        label, kinds = _plain(feature[index]), QgsWkbTypes.GeometryType
        is_collection = geometry.type() == kinds.UnknownGeometry
        for part in geometry.asGeometryCollection() if is_collection else [geometry]:
            if part.type() == kinds.PointGeometry:
                yield from ((point, label) for point in part.vertices())
            else:
                yield bytes(part.asWkb()), label


def _from_table(inputs: Inputs, footprint: Footprint) -> Iterator[tuple[Any, Any]]:
    path = inputs.vectors[-1][0] if inputs.vectors else ""
    if is_text_table(path):  # QGIS would go by the first line, which may be a title.
        with open(path, "rb") as file:
            rows = rows_of_text(file.read())
    else:
        source = inputs.source(_FEATURES)
        rows = [source.fields().names(), *(list(map(_plain, row.attributes())) for row in source.getFeatures())]
    columns = Columns(*(str(inputs.raw(name) or "") for name in ("X_FIELD", "Y_FIELD", "LABEL_FIELD")))
    points = read_points(rows, columns)
    places = _placed([QgsPointXY(x, y) for x, y, _ in points], inputs, footprint)
    return zip(places, (label for _, _, label in points))


def _placed(places: list[Any], inputs: Inputs, footprint: Footprint) -> list[Any]:
    """A table names no CRS. Unless the user does, it is the map's or longitude and latitude, whichever fits the map."""

    def moved(crs: Any) -> list[Any]:
        transform = QgsCoordinateTransform(crs, footprint.crs, inputs.context.transformContext())
        try:
            return [transform.transform(place) for place in places]
        except QgsCsException:
            return []

    chosen = inputs.get("Crs", "TABLE_CRS")
    for crs in [chosen] if chosen.isValid() else [footprint.crs, QgsCoordinateReferenceSystem("EPSG:4326")]:
        found = moved(crs)
        on_map = sum(footprint.extent is None or footprint.extent.contains(place) for place in found)
        if on_map > (0 if chosen.isValid() else len(places) / 2):
            inputs.runner.note(tr("The table's coordinates are read in {0}.").format(crs.userFriendlyIdentifier()))
            return found
    text = tr(
        "The table's coordinates, such as {0:g}, {1:g}, do not fall on the map. Choose their CRS under the advanced "
        "parameters (TABLE_CRS), and check that x and y are not swapped."
    )
    raise ChangeMapError(text.format(places[0].x(), places[0].y()))


def _plain(value: Any) -> Any:
    return None if is_empty(value) else value
