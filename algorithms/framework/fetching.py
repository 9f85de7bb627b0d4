"""The base of the algorithms that fetch their own imagery, with the parameters for the place and the source."""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterator
from typing import Any

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsCsException,
    QgsGeometry,
    QgsProcessingParameterExtent,
    QgsRectangle,
    QgsWkbTypes,
)

from ...core.base.messages import ChangeMapError, tr
from ...core.metadata.dates import parse_user_date
from ...rasters.stac.area import LonLatPolygons
from ...rasters.stac.catalogue import Catalogue
from ...rasters.stac.missions import MISSIONS, Mission
from . import parameters, provider_settings
from .base import FETCH_GROUP, Algorithm
from .footprint import Footprint
from .inputs import AlgorithmInputs
from .network import QgisHttpClient

PRIVACY_HELP = tr("The area's bounding box and the dates are sent to public catalogues. The log names each scene.")
_WGS_84 = "EPSG:4326"
_EDGES_PER_SIDE = 64  # A polygon's edges are divided, so that they keep their course in longitude and latitude.


class FetchingAlgorithm(Algorithm):
    """Base of the algorithms that begin with a place instead of files."""

    toolbox_group = FETCH_GROUP
    uses_network = True

    def read_catalogues(self, inputs: AlgorithmInputs) -> list[Catalogue]:
        """Return CATALOGUE alone if it is set, and else those of the provider's settings."""
        chosen = inputs.text("CATALOGUE").strip()
        client = QgisHttpClient(self.relay)
        return [Catalogue(url, client) for url in ([chosen] if chosen else provider_settings.catalogues())]


def define_place(max_km: int) -> list[Any]:
    """Define EXTENT and AREA."""
    extent_help = tr(
        "A rectangle in any CRS, of at most {0} km each way. The button beside it lets you draw on the map."
    ).format(max_km)
    area_help = tr("Polygons in any CRS. If there is an extent too, only their part within it is used.")
    return [
        parameters.with_help(QgsProcessingParameterExtent("EXTENT", tr("Extent"), optional=True), extent_help),
        parameters.features("AREA", tr("Or polygons"), area_help, [parameters.POLYGON_SOURCE], optional=True),
    ]


def define_source(help_text: str) -> Any:
    """Define SOURCE. The options after the first are in the order of `MISSIONS`."""
    options = tr("Automatic"), tr("Sentinel-2 (10 m)"), tr("Landsat (30 m)"), tr("Sentinel-1 radar (10 m)")
    return parameters.enum("SOURCE", tr("Source of images"), help_text, options)


def define_catalogue() -> Any:
    """Define CATALOGUE."""
    help_text = tr(
        "The URL of a STAC API, which is then the only one contacted. If empty, those in ChangeMap's Processing "
        "options are used: at first, Earth Search and the Planetary Computer."
    )
    return parameters.string("CATALOGUE", tr("STAC catalogue"), help_text)


def read_source(inputs: AlgorithmInputs) -> Mission | None:
    """Return the mission that SOURCE names, or None for automatic."""
    option = inputs.parameter_as("Enum", "SOURCE")
    return MISSIONS[option - 1] if option else None


def read_first_day(inputs: AlgorithmInputs, name: str) -> datetime.date:
    """Return a date that is required. A dialog passes an empty one on."""
    day = parse_user_date(inputs.text(name), name)
    if day is None:
        label = inputs.algorithm.parameterDefinition(name).description()
        raise ChangeMapError(tr("Give a date for '{0}' ({1}).").format(label, name), "date-required")
    return day


def read_place(inputs: AlgorithmInputs) -> LonLatPolygons:
    """Return EXTENT, or the polygons of AREA, or their intersection, in longitude and latitude."""
    has_extent = inputs.raw_value("EXTENT") is not None
    has_area = inputs.raw_value("AREA") is not None
    if has_extent:
        footprint = _read_extent(inputs)
        geometries = [QgsGeometry.fromRect(footprint.extent)]
        if has_area:
            geometries = [geometry.clipped(footprint.extent) for _, geometry in inputs.features("AREA", footprint)]
    elif has_area:
        source = inputs.feature_source("AREA")
        crs = source.sourceCrs()
        footprint = Footprint(crs if crs.isValid() else _assume_degrees(source.sourceExtent(), inputs), None)
        geometries = [geometry for _, geometry in inputs.features("AREA", footprint)]
    else:
        raise ChangeMapError(tr("Give the place: draw an extent (EXTENT), or choose polygons (AREA)."), "no-place")
    return LonLatPolygons.from_wkb(list(_to_lon_lat(geometries, footprint.crs, inputs)))


def _read_extent(inputs: AlgorithmInputs) -> Footprint:
    extent = inputs.parameter_as("Extent", "EXTENT")
    crs = inputs.parameter_as("ExtentCrs", "EXTENT")
    return Footprint(crs if crs.isValid() else _assume_degrees(extent, inputs), extent)


def _assume_degrees(extent: Any, inputs: AlgorithmInputs) -> Any:
    """Return WGS 84 for a place without a CRS, if its coordinates can be degrees."""
    if not QgsRectangle(-360, -90, 360, 90).contains(extent):
        text = tr("The place has no CRS. Set that of the layer, or end the extent with one, such as [EPSG:32633].")
        raise ChangeMapError(text, "place-without-crs")
    inputs.runner.note(tr("The place has no CRS, and is assumed to be in degrees of WGS 84."))
    return QgsCoordinateReferenceSystem(_WGS_84)


def _to_lon_lat(geometries: list[Any], crs: Any, inputs: AlgorithmInputs) -> Iterator[bytes]:
    """Yield the WKB of each polygon in WGS 84."""
    transform = QgsCoordinateTransform(crs, QgsCoordinateReferenceSystem(_WGS_84), inputs.context.transformContext())
    for geometry in geometries:
        if geometry.isEmpty() or geometry.type() != QgsWkbTypes.GeometryType.PolygonGeometry:
            continue
        _check_finite(geometry)
        box = geometry.boundingBox()
        # In degrees, an edge from 179 to -179 is meant to cross the antimeridian, and not to be divided the long way.
        if not crs.isGeographic():
            geometry = geometry.densifyByDistance(max(box.width(), box.height()) / _EDGES_PER_SIDE)
        try:
            geometry.transform(transform)
        except QgsCsException:
            raise _conversion_error() from None
        _check_finite(geometry)  # Some failures leave infinite coordinates instead.
        yield bytes(geometry.asWkb())


def _check_finite(geometry: Any) -> None:
    if not math.isfinite(geometry.constGet().perimeter()):
        raise _conversion_error()


def _conversion_error() -> ChangeMapError:
    text = tr("The place cannot be converted to longitude and latitude. Check its CRS and its coordinates.")
    return ChangeMapError(text, "feature-transform-failed")
