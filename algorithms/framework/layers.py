"""What QGIS's layers tell of their files, and where their features lie on a raster."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsCsException,
    QgsFeatureRequest,
    QgsProcessingFeatureSource,
    QgsProviderRegistry,
    QgsWkbTypes,
)

from ...rasters.reading.source import Source, web_map_error


def file_of(layer: Any) -> tuple[str, str]:
    """A vector layer's file and its name in that. Either may be empty."""
    parts = {} if layer is None else QgsProviderRegistry.instance().decodeUri(layer.providerType(), layer.source())
    return parts.get("path") or "", parts.get("layerName") or ""


@contextmanager
def closing_loaded_layers(context: Any) -> Iterator[None]:
    """QGIS loads a layer for each path that it is asked about, and would keep it open for as long as the context."""
    store = context.temporaryLayerStore()
    known = set(store.mapLayers())
    try:
        yield
    finally:
        for identifier in set(store.mapLayers()) - known:
            store.removeMapLayer(identifier)


class Footprint(NamedTuple):
    """A raster's CRS, and its extent if QGIS knows it."""

    crs: Any
    extent: Any

    def place(self, source: Any, transforms: Any) -> Iterator[tuple[Any, Any]]:
        """Each feature with its geometry in this CRS. That may be empty if far away, and None if it has no place."""
        transform = QgsCoordinateTransform(source.sourceCrs(), self.crs, transforms)
        nearby = None if transform.isShortCircuited() else self._surroundings(source.sourceCrs(), transforms)
        unchecked, kinds = QgsProcessingFeatureSource.Flag.FlagSkipGeometryValidityChecks, QgsWkbTypes.GeometryType
        for feature in source.getFeatures(QgsFeatureRequest(), unchecked):
            geometry = feature.geometry()
            geometry.convertToStraightSegment()
            if nearby is not None and geometry.type() in (kinds.PolygonGeometry, kinds.LineGeometry):
                # Distant ground may have no place in the raster's CRS, and long edges bend there.
                geometry = geometry.clipped(nearby).densifyByDistance(nearby.width() / 200)
            try:
                geometry.transform(transform)
            except QgsCsException:
                geometry = None
            yield feature, geometry

    def _surroundings(self, crs: Any, transforms: Any) -> Any:
        """A generous rectangle around the raster in another CRS, if there is one."""
        if self.extent is None:
            return None
        try:
            box = QgsCoordinateTransform(self.crs, crs, transforms).transformBoundingBox(self.extent)
        except QgsCsException:
            return None
        return box.buffered(box.width() / 4) if box.isFinite() and not box.isEmpty() else None


def source_of_layer(layer: Any, value: Any) -> Source:
    """A raster layer's file, with the CRS and nodata that are set on it in QGIS. `value` is how it was given."""
    if layer is None:  # Opening it ourselves tells what it is, or why it is of no use.
        return Source.at(str(value))
    if layer.providerType() != "gdal":
        raise web_map_error(f"'{layer.name()}'")
    if not layer.isValid():
        return Source.at(layer.source(), name=layer.name())
    provider, numbers = layer.dataProvider(), range(1, layer.bandCount() + 1)
    ranges = {band: [_bounds(span) for span in provider.userNoDataValues(band)] for band in numbers}
    tagged = [band for band in numbers if provider.sourceHasNoDataValue(band)]
    return Source.at(
        provider.dataSourceUri(True),  # With the user name and password of an authentication configuration
        name="" if value == layer.source() else layer.name(),
        crs=_wkt(layer.crs()) if layer.crs() != provider.crs() else "",
        nodata_ranges={band: spans for band, spans in ranges.items() if spans},
        untagged=frozenset(band for band in tagged if not provider.useSourceNoDataValue(band)),
    )


def _bounds(span: Any) -> tuple[float, float]:
    """QGIS writes an open end as NaN."""
    low, high = span.min(), span.max()
    return low if low == low else float("-inf"), high if high == high else float("inf")


def _wkt(crs: Any) -> str:
    return str(crs.toWkt(QgsCoordinateReferenceSystem.WktVariant.WKT_PREFERRED_GDAL))
