"""Transforms geometries to the CRS of a raster, also those that are far larger than it or far from it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsCsException,
    QgsFeatureRequest,
    QgsGeometry,
    QgsProcessingFeatureSource,
    QgsRectangle,
    QgsWkbTypes,
)

from ...rasters.reading.grid import Grid

_TYPES_WITH_EDGES = QgsWkbTypes.GeometryType.PolygonGeometry, QgsWkbTypes.GeometryType.LineGeometry
_SEGMENTS_ACROSS = 200  # A long edge becomes a curve in another CRS, which gets so many steps across the raster.


class Footprint(NamedTuple):
    """A raster's CRS, and its extent or None if that is unknown."""

    crs: Any
    extent: Any

    @classmethod
    def from_grid(cls, grid: Grid) -> Footprint:
        """Return the footprint of a grid."""
        x, y = grid.to_map(grid.boundary_points(2)).tolist()
        return cls(QgsCoordinateReferenceSystem(grid.crs), QgsRectangle(min(x), min(y), max(x), max(y)))

    def transform_features(self, source: Any, transform_context: Any) -> Iterator[tuple[Any, Any]]:
        """Yield each feature with its geometry in this CRS, as `FootprintTransform.apply` returns it."""
        transform = FootprintTransform(source.sourceCrs(), self, transform_context)
        for feature in read_unchecked(source):
            yield feature, transform.apply(segmentize(feature.geometry()))[0]


class FootprintTransform:
    """Transforms geometries without curves from one CRS to that of a footprint."""

    def __init__(self, crs: Any, footprint: Footprint, transform_context: Any) -> None:
        self._transform = QgsCoordinateTransform(crs, footprint.crs, transform_context)
        self._clip_box = None
        if footprint.extent is None or self._transform.isShortCircuited():
            return
        try:
            box = QgsCoordinateTransform(footprint.crs, crs, transform_context).transformBoundingBox(footprint.extent)
        except QgsCsException:
            return
        if box.isFinite() and not box.isEmpty():
            self._clip_box = box.buffered(box.width() / 4)

    def apply(self, geometry: Any) -> tuple[Any, bool]:
        """Return a transformed copy of a geometry, and whether any of it was cut off for lying far from the raster.

        Distant vertices may lie outside the domain of the raster's CRS. So the copy may be empty, and it is None if it
        still cannot be transformed.
        """
        geometry = QgsGeometry(geometry)
        is_clipped = False
        if self._clip_box is not None and geometry.type() in _TYPES_WITH_EDGES:
            box = geometry.boundingBox()
            is_clipped = not self._clip_box.contains(box)
            if is_clipped:
                geometry = geometry.clipped(self._clip_box)
            step = self._clip_box.width() / _SEGMENTS_ACROSS
            if box.perimeter() > 2 * step:
                geometry = geometry.densifyByDistance(step)
        try:
            geometry.transform(self._transform)
        except QgsCsException:
            return None, is_clipped
        return geometry, is_clipped


def segmentize(geometry: Any) -> Any:
    """Return a copy of a geometry in a type without curves. `convertToStraightSegment` needs an arc to do that."""
    return QgsGeometry() if geometry.isNull() else QgsGeometry(geometry.constGet().segmentize())


def read_unchecked(source: Any) -> Any:
    """Return the features of a Processing source. By default, QGIS would stop at an invalid geometry, or skip it."""
    return source.getFeatures(QgsFeatureRequest(), QgsProcessingFeatureSource.Flag.FlagSkipGeometryValidityChecks)
