"""Reads a vector input in batches, repairs its geometries, and measures them on the classes of a map."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from qgis.core import QgsDistanceArea, QgsField, QgsGeometry, QgsWkbTypes

from ...core.base.messages import ChangeMapError, tr
from ...core.base.runner import Runner
from ...core.base.types import Array
from ...rasters.wkb import POINT, POLYGON
from ...tasks.class_map import ClassMap
from ...tasks.overlay import overlay_geometries
from .footprint import Footprint, FootprintTransform, read_unchecked, segmentize
from .inputs import AlgorithmInputs, closing_loaded_layers, transform_failed_error

# A batch ends with either limit. The map is read once for each, where it has features.
_BATCH_FEATURES = 100_000
_BATCH_WKB_BYTES = 14_000_000
_PLAIN_WKB_TYPES = frozenset(range(1, 7))  # Single and multiple points, lines and polygons, in two dimensions
_POINT_GEOMETRY = QgsWkbTypes.GeometryType.PointGeometry
_LINE_GEOMETRY = QgsWkbTypes.GeometryType.LineGeometry
# QGIS takes edges for geodesics. Beyond this size, in metres, they must follow the straight lines of their own CRS.
_MAX_UNDENSIFIED_SIZE = 10_000
_DENSIFIED_SEGMENTS = 256
_SHAPEFILE_NAME_LENGTH = 10


class MeasuredBatch(NamedTuple):
    """Some features, with the repaired geometries of those that were invalid, by their index.

    `amounts` and `dimensions` are as in an `Overlay`, but the last column also has what lies off the map.
    """

    features: list[Any]
    repaired: dict[int, Any]
    amounts: Array
    dimensions: Array
    is_on_map: Array

    def to_multipolygon(self, index: int) -> Any:
        """Return a zone's geometry. Of a repaired one, only the polygons are kept."""
        if self.dimensions[index] != POLYGON:
            return QgsGeometry()
        geometry = segmentize(self.repaired.get(index, self.features[index].geometry()))
        geometry.convertGeometryCollectionToSubclass(QgsWkbTypes.GeometryType.PolygonGeometry)
        geometry.convertToMultiType()
        return geometry


class FeatureOverlay:
    """The vector input `name`, to be measured on a map. Create it with the job, and measure on QGIS's thread.

    If the features `are_zones`, any points and lines among them are not measured.
    """

    def __init__(self, inputs: AlgorithmInputs, name: str, are_zones: bool = False) -> None:
        source = inputs.feature_source(name)
        self.layer_name = source.sourceName()
        self.crs = source.sourceCrs()
        self.geometry_type = source.wkbType()
        self.fields = [QgsField(field) for field in source.fields()]
        self._inputs = inputs
        self._name = name
        self._are_zones = are_zones
        if not self.crs.isValid():
            text = tr("The layer '{0}' has no CRS, so it cannot be placed on the map. Set its CRS in QGIS.")
            raise ChangeMapError(text.format(self.layer_name), "layer-needs-crs")
        self._ellipsoid = QgsDistanceArea()
        self._ellipsoid.setSourceCrs(self.crs, inputs.context.transformContext())
        self._ellipsoid.setEllipsoid("WGS84")
        inputs.copied_fields += [field.name() for field in self.fields]

    def join_columns(self, new_columns: Mapping[str, type], path: str, runner: Runner) -> dict[str, Any]:
        """Return the layer's fields followed by new columns. A field whose name is taken, in any case, gets another."""
        length = _SHAPEFILE_NAME_LENGTH if path.lower().endswith(".shp") else None
        new_keys = {name.lower()[:length] for name in new_columns}
        taken = {*new_keys, *(field.name().lower() for field in self.fields)}
        columns: dict[str, Any] = {}
        renamed = []
        for field in self.fields:
            name = field.name()
            if name.lower()[:length] in new_keys or name.lower() in map(str.lower, columns):
                while name.lower() in taken or name == field.name():
                    name = f"input_{name}"
                taken.add(name.lower())
                renamed.append(tr("'{0}' as '{1}'").format(field.name(), name))
            columns[name] = field
        if renamed:
            text = tr("The output needs the names of some fields of '{0}', so it keeps {1}.")
            runner.warn(text.format(self.layer_name, ", ".join(renamed)), "fields-renamed")
        return {**columns, **new_columns}

    def measure(self, class_map: ClassMap, runner: Runner, only_change: bool = False) -> Iterator[MeasuredBatch]:
        """Yield all features in their order, as `overlay_geometries` measures them. Log what was wrong at the end."""
        context = self._inputs.context
        transform = FootprintTransform(self.crs, Footprint.from_grid(class_map.grid), context.transformContext())
        feature_count = repaired_count = empty_count = on_map_count = 0
        for features, repaired, geometries, is_clipped in self._read_batches(transform, runner):
            amounts, dimensions, leaves_map = overlay_geometries(
                geometries, not self.crs.isGeographic(), class_map, only_change, runner.without_progress()
            )
            is_on_map = amounts.any(axis=1)
            for index in np.flatnonzero(leaves_map | is_clipped | ~is_on_map).tolist():
                dimension, size = self._measure_whole(repaired.get(index, features[index].geometry()))
                dimensions[index] = dimension
                amounts[index, -1] += max(size - amounts[index].sum(), 0)
            if self._are_zones:
                amounts[dimensions != POLYGON] = 0
                is_on_map &= dimensions == POLYGON
            on_map_count += np.count_nonzero(is_on_map)
            feature_count += len(features)
            repaired_count += len(repaired)
            empty_count += np.count_nonzero(~amounts.any(axis=1))
            yield MeasuredBatch(features, repaired, amounts, dimensions, is_on_map)
            features.clear()  # The caller still holds the batch while the next is read.
        self._log_geometries(repaired_count, empty_count, runner)
        if not feature_count:
            text = tr("'{0}' has no features. Check any filter or selection.")
            runner.warn(text.format(self.layer_name), "no-features")
        elif not on_map_count:
            text = tr("No feature of '{0}' lies on {1}, so none was observed. Check the place and the CRS of each.")
            runner.warn(text.format(self.layer_name, class_map.label), "features-outside-map")

    def _log_geometries(self, repaired_count: int, empty_count: int, runner: Runner) -> None:
        """Log how many features had to be repaired, and warn of those that had nothing to measure."""
        if repaired_count:
            runner.note(
                tr("Invalid geometries of '{0}' that were repaired: {1:,}").format(self.layer_name, repaired_count)
            )
        if empty_count:
            text = tr("{0:,} feature(s) of '{1}' have no geometry, so nothing is known about them.")
            if self._are_zones:
                text = tr(
                    "{0:,} feature(s) of '{1}' are points, lines or without a geometry, so they have no hectares."
                )
            runner.warn(text.format(empty_count, self.layer_name), "features-without-geometry")

    def _read_batches(
        self, transform: FootprintTransform, runner: Runner
    ) -> Iterator[tuple[list[Any], dict[int, Any], list[bytes], Array]]:
        """Yield features, their repaired geometries, their WKB in the map's CRS, and whether that was clipped."""
        with closing_loaded_layers(self._inputs.context):
            source = self._inputs.parameter_as("Source", self._name)
            total = max(source.featureCount(), 1)
            remaining = enumerate(read_unchecked(source))
            is_finished = False
            while not is_finished:
                features: list[Any] = []
                repaired = {}
                geometries = []
                is_clipped = []
                size = 0
                for number, feature in remaining:
                    if number % 256 == 0:
                        runner.advance(min(number / total, 1))
                    geometry = _to_plain(feature.geometry())
                    if _needs_repair(geometry):
                        geometry = repaired[len(features)] = geometry.makeValid()
                    wkb, is_cut = self._to_map(geometry, transform)
                    features.append(feature)
                    geometries.append(wkb)
                    is_clipped.append(is_cut)
                    size += len(wkb)
                    if len(features) == _BATCH_FEATURES or size > _BATCH_WKB_BYTES:
                        break
                else:
                    is_finished = True
                yield features, repaired, geometries, np.array(is_clipped, bool)

    def _to_map(self, geometry: Any, transform: FootprintTransform) -> tuple[bytes, bool]:
        """Return a geometry's WKB in the map's CRS, and whether a part of it was cut off."""
        on_map, is_clipped = transform.apply(geometry)
        if on_map is not None:
            return bytes(on_map.asWkb()), is_clipped
        if geometry.constGet().nCoordinates() > 1:
            raise transform_failed_error(self.layer_name)
        return b"", True  # A point outside the domain of the map's CRS is not on the map.

    def _measure_whole(self, geometry: Any) -> tuple[int, float]:
        """Return a geometry's dimension, and its true area, its true length or its number of points."""
        geometry = _to_plain(geometry)
        if geometry.isEmpty():
            return POINT, 0.0
        dimension = geometry.constGet().dimension()
        if dimension == POINT:
            return POINT, float(geometry.constGet().nCoordinates())
        measure = self._ellipsoid.measureArea if dimension == POLYGON else self._ellipsoid.measureLength
        size = measure(geometry)
        box = geometry.boundingBox()
        circles_earth = self.crs.isGeographic() and box.width() > 180  # As a geodesic, such an edge is short.
        if size > _MAX_UNDENSIFIED_SIZE**dimension or circles_earth:
            size = measure(geometry.densifyByDistance(box.perimeter() / _DENSIFIED_SEGMENTS))
        return dimension, float(np.nan_to_num(size))


def _to_plain(geometry: Any) -> Any:
    """Return a geometry without curves, heights and measures."""
    if geometry.wkbType() in _PLAIN_WKB_TYPES or geometry.isNull():
        return geometry
    geometry = segmentize(geometry)
    geometry.get().dropZValue()
    geometry.get().dropMValue()
    return geometry


def _needs_repair(geometry: Any) -> bool:
    """Return whether a geometry is invalid. For a line, that means only that it has no length."""
    geometry_type = geometry.type()
    if geometry_type == _POINT_GEOMETRY or geometry.isEmpty():
        return False
    return not (geometry.length() if geometry_type == _LINE_GEOMETRY else geometry.isGeosValid())
