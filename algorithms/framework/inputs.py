"""Converts an algorithm's parameter values and QGIS layers to plain objects that any thread may use."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingOutputLayerDefinition,
    QgsProcessingUtils,
    QgsProperty,
    QgsProviderRegistry,
    QgsRasterLayer,
    QgsWkbTypes,
)
from qgis.PyQt.QtCore import QDate, QDateTime, QVariant

from ...core.base.messages import ChangeMapError, tr
from ...core.base.options import Normalization, Options
from ...core.base.runner import Runner
from ...core.metadata.bands import Imagery, Role
from ...core.metadata.scaling import Scaling
from ...rasters.image import read_image_grid
from ...rasters.pair import PairInputs
from ...rasters.products.registry import may_be_product
from ...rasters.reading.cube import is_cube
from ...rasters.reading.remote import is_remote
from ...rasters.reading.source import Source, web_map_error
from ...rasters.selection import PixelSelection
from .footprint import Footprint

_PLAIN_RASTER_EXTENSIONS = (".tif", ".tiff", ".jp2", ".vrt")  # GDAL opens these without help from QGIS.
_BAND_NOT_SET = "-1"  # The value of "Not set" in QGIS's band widget
_GEOMETRY_TYPES = QgsWkbTypes.GeometryType
_NO_POLYGONS = _GEOMETRY_TYPES.NullGeometry, _GEOMETRY_TYPES.PointGeometry, _GEOMETRY_TYPES.LineGeometry
_UNSUPPORTED_GEOMETRY = {
    "AREA": _NO_POLYGONS,
    "ZONES": _NO_POLYGONS,
    "FEATURES": (_GEOMETRY_TYPES.NullGeometry,),
    "EXAMPLES": (_GEOMETRY_TYPES.NullGeometry,),
    "MORE_EXAMPLES": (_GEOMETRY_TYPES.NullGeometry,),
    "REFERENCE_FEATURES": (_GEOMETRY_TYPES.LineGeometry,),
}


class AlgorithmInputs:
    """Reads the parameters of one run. A parameter that the algorithm does not have reads as empty."""

    def __init__(self, algorithm: Any, parameters: dict[str, Any], context: Any, runner: Runner) -> None:
        self.algorithm = algorithm
        self.parameters = parameters
        self.context = context
        self.runner = runner
        # The inputs that have been read so far. No output may overwrite them.
        self.raster_sources: list[Source] = []
        self.vector_files: list[tuple[str, str]] = []  # (file, layer name)
        self.other_files: list[str] = []
        self.copied_fields: list[str] = []  # The fields of a vector input that the output will have too

    # Plain values

    def raw_value(self, name: str) -> Any:
        """Return a parameter's value as it was given, or else its default, or else None."""
        definition = self.algorithm.parameterDefinition(name)
        if definition is None:
            return None
        value = self.evaluate(self.parameters.get(name))
        if is_empty(value):
            value = definition.defaultValue()
        return None if is_empty(value) else value

    def evaluate(self, value: Any) -> Any:
        """Evaluate a data-defined value (`QgsProperty`), and return any other value as it is."""
        return value.value(self.context.expressionContext())[0] if isinstance(value, QgsProperty) else value

    def parameter_as(self, type_name: str, name: str, *arguments: Any) -> Any:
        """Convert a parameter with QGIS's own method: `parameterAsInt` for the `type_name` "Int", and so on."""
        if self.algorithm.parameterDefinition(name) is None:
            return None
        convert = getattr(self.algorithm, "parameterAs" + type_name)
        return convert(self.parameters, name, self.context, *arguments)

    def number(self, name: str) -> float | None:
        """Return an optional number, or None if it is not set."""
        value = self.raw_value(name)
        try:
            return None if value is None else float(value)
        except (TypeError, ValueError):
            text = tr("{0} must be a number with a decimal point, not '{1}'.")
            raise ChangeMapError(text.format(name, value), "invalid-number") from None

    def integers(self, name: str) -> tuple[int, ...]:
        """Return a list of integers. It may be text such as "1,2" from a command line, which QGIS would read as 0."""
        value = self.raw_value(name)
        if value is None:
            return ()
        listed = ",".join(map(str, value)) if isinstance(value, (list, tuple)) else str(value)
        tokens = re.findall(r"[^\s,;\[\]]+", listed)
        if not all(re.fullmatch(r"-?\d+(\.0*)?", token) for token in tokens):
            text = tr("{0} must be whole numbers such as 1,2,3, not '{1}'.")
            raise ChangeMapError(text.format(name, listed), "invalid-integer-list")
        return tuple(int(float(token)) for token in tokens if token != _BAND_NOT_SET)

    def text(self, name: str) -> str:
        """Return a text parameter. A Qt date, which a script may pass instead, is formatted as an ISO date."""
        value = self.raw_value(name)
        if isinstance(value, (QDate, QDateTime)):
            return str(value.toString("yyyy-MM-dd"))
        return str(value or "")

    def scaling(self, name: str) -> Scaling | None:
        """Return the scale and offset that the user has set, if any."""
        return Scaling.parse(self.raw_value(name), name)

    # Shared parameters

    def pair(self) -> PairInputs:
        """Return BEFORE and AFTER, with the parameters that select and interpret their bands and pixels."""
        nodata = self.number("NODATA")
        before = replace(
            self.raster("BEFORE"), bands=self.integers("BANDS"), nodata=nodata, scaling=self.scaling("BEFORE_SCALING")
        )
        after = replace(
            self.raster("AFTER"),
            bands=self.integers("AFTER_BANDS"),
            nodata=nodata,
            scaling=self.scaling("AFTER_SCALING"),
        )
        imagery = Imagery.OPTICAL  # For an algorithm without the parameter
        if self.raw_value("IMAGERY") is not None:
            imagery = Imagery(self.parameter_as("Enum", "IMAGERY"))
        # A detector that needs certain bands has a parameter for each, named after its role.
        role_bands = {role: self.integers(role.name) for role in Role}
        roles = {role: numbers[0] for role, numbers in role_bands.items() if numbers and numbers[0]}
        selection = self.selection("BEFORE", "AFTER")
        return PairInputs(before, after, selection, imagery, roles, self.optional_raster("DATE_GROUPS"))

    def selection(self, *image_names: str) -> PixelSelection:
        """Return the masks, area and extent, the last two in the CRS of the first of these images that has one."""
        return self.selection_from_footprint(lambda _: self.footprint(*image_names))

    def selection_from_footprint(self, find_footprint: Callable[[PixelSelection], Footprint]) -> PixelSelection:
        """Return the masks, area and extent, the last two in the CRS that `find_footprint` gives.

        That function receives the other settings. It may be slow, so it is called only for an area or an extent.
        """
        selection = PixelSelection(
            [self.raster(name) for name in ("MASK", "AFTER_MASK") if self.raw_value(name) is not None],
            use_quality_layers=self.parameter_as("Boolean", "QUALITY"),
            guess=self.parameter_as("Boolean", "GUESS"),
            layer_roles=self.text("LAYER_ROLES"),
        )
        footprint = cache(lambda: find_footprint(selection))
        area = None
        if self.raw_value("AREA") is not None:
            area = [bytes(geometry.asWkb()) for _, geometry in self.features("AREA", footprint())]
        extent = None
        if self.raw_value("EXTENT") is not None:
            box = self.parameter_as("Extent", "EXTENT", footprint().crs)
            extent = box.xMinimum(), box.yMinimum(), box.xMaximum(), box.yMaximum()
        return replace(selection, area=area, extent=extent)

    def options(self) -> Options:
        """Return NORMALIZE, COREGISTER and MIN_SIZE."""
        normalization = Normalization(self.parameter_as("Enum", "NORMALIZE") or 0)
        min_size = self.parameter_as("Int", "MIN_SIZE") or 0
        return Options(normalization, self.parameter_as("Boolean", "COREGISTER"), min_size)

    def scheduler(self) -> str:
        """Return the address of the Dask scheduler, which is empty for a local run."""
        return str(self.parameter_as("String", "SCHEDULER").strip())

    # Rasters

    def raster(self, name: str) -> Source:
        """Return a raster input, and protect it from being overwritten."""
        source = source_from_layer(self.raster_layer(name), self.raw_value(name))
        self.raster_sources.append(source)
        return source

    def optional_raster(self, name: str) -> Source | None:
        """Return a raster input as `raster` does, or None if it is not set."""
        return None if self.raw_value(name) is None else self.raster(name)

    def raster_list(self, name: str) -> list[Source]:
        """Return a list of rasters. Some may be folders, so the job must protect the files that it finds."""
        return [source_from_layer(layer, value) for layer, value in self.listed_layers(name)]

    def listed_layers(self, name: str) -> list[tuple[Any, Any]]:
        """Return (layer, value) for each entry of a list of rasters. The layer is None unless it is already loaded."""

        def flatten(value: Any) -> list[Any]:
            value = self.evaluate(value.sink if isinstance(value, QgsProcessingOutputLayerDefinition) else value)
            if isinstance(value, (list, tuple)):
                return [entry for part in value for entry in flatten(part)]
            if is_empty(value):
                return []
            return [os.fspath(value) if isinstance(value, os.PathLike) else value]

        return [
            (self._find_loaded_layer(value) if isinstance(value, str) else value, value)
            for value in flatten(self.raw_value(name))
        ]

    def raster_layer(self, name: str) -> Any:
        """Return the layer of a raster input, or None if QGIS cannot or should not load it."""
        value = self.raw_value(name)
        if isinstance(value, str) and self._find_loaded_layer(value) is None and _should_bypass_qgis(value):
            return None
        return self.parameter_as("RasterLayer", name)

    def project_raster(self, name: str) -> Any:
        """Return the layer of a raster input if it is in the project, and thus has a style of the user's, or None."""
        value = self.raw_value(name)
        layer = self._find_loaded_layer(value) if isinstance(value, str) else value
        return layer if isinstance(layer, QgsRasterLayer) and layer.project() else None

    def footprint(self, *names: str) -> Footprint:
        """Return the footprint of the first of these rasters that has a CRS, or else of the last."""
        for name in names:
            layer = self.raster_layer(name)
            if layer is None or is_cube(layer.source()):  # QGIS cannot place every cube.
                footprint = Footprint.from_grid(read_image_grid(self.raster(name), self.text("LAYER_ROLES")))
            else:
                footprint = Footprint(layer.crs(), layer.extent())
            if footprint.crs.isValid():
                break
        return footprint

    def _find_loaded_layer(self, text: str) -> Any:
        return QgsProcessingUtils.mapLayerFromString(text, self.context, allowLoadingNewLayers=False)

    # Vector layers

    def vector_layer(self, name: str) -> Any:
        """Return the layer behind a feature source, even if only its selected features are used."""
        value = self.raw_value(name)
        if isinstance(value, QgsProcessingFeatureSourceDefinition):
            return QgsProcessingUtils.mapLayerFromString(self.evaluate(value.source), self.context)
        return self.parameter_as("VectorLayer", name)

    def feature_source(self, name: str, may_be_empty: bool = False) -> Any:
        """Return a vector input after checking its geometry type, and protect its file from being overwritten.

        An empty GeoJSON file has neither a geometry type nor fields, and passes only if the input `may_be_empty`.
        """
        source = self.parameter_as("Source", name)
        layer = self.vector_layer(name)
        if source is None:
            text = tr("'{0}' cannot be opened as a vector layer. Check that it exists.")
            raise ChangeMapError(text.format(self.raw_value(name)), "unreadable-vector-layer")
        is_unsupported = QgsWkbTypes.geometryType(source.wkbType()) in _UNSUPPORTED_GEOMETRY.get(name, ())
        if is_unsupported and (source.featureCount() or not may_be_empty):
            text = tr(
                "The layer '{0}' has no geometry of a type that {1} accepts. Create points from a table's coordinates, "
                "or buffer lines and points into polygons."
            )
            raise ChangeMapError(text.format(source.sourceName(), name), "unsupported-geometry-type")
        file, layer_name = layer_file(layer)
        if file:
            self.vector_files.append((file, layer_name))
        return source

    def transformed_features(self, name: str, footprint: Footprint) -> Iterator[tuple[Any, Any]]:
        """Yield every feature of a vector input, as `Footprint.transform_features` does."""
        return footprint.transform_features(self.feature_source(name), self.context.transformContext())

    def features(self, name: str, footprint: Footprint) -> Iterator[tuple[Any, Any]]:
        """Yield (feature, geometry in the footprint's CRS), skipping empty geometries and warning of missing ones."""
        missing_count = 0
        for feature, geometry in self.transformed_features(name, footprint):
            if not feature.hasGeometry():
                missing_count += 1
            if geometry is None:
                raise transform_failed_error(self.feature_source(name).sourceName())
            if not geometry.isEmpty():
                yield feature, geometry
        if missing_count:
            text = tr("{0} feature(s) of '{1}' have no geometry, and were skipped.")
            layer_name = self.feature_source(name).sourceName()
            self.runner.warn(text.format(missing_count, layer_name), "features-without-geometry")


def transform_failed_error(layer_name: str) -> ChangeMapError:
    """Return the error for a feature that has no place in a raster's CRS."""
    text = tr("A feature of '{0}' cannot be transformed to the raster's CRS. Check the layer's CRS and coordinates.")
    return ChangeMapError(text.format(layer_name), "feature-transform-failed")


def source_from_layer(layer: Any, value: Any) -> Source:
    """Return a raster layer's source, with the CRS and NoData values that are set on the layer in QGIS.

    `value` is the parameter's value, which is used as the path if `layer` is None.
    """
    if layer is None:  # Our own reader will identify it, or explain why it cannot be used.
        return Source.from_uri(str(value))
    if layer.providerType() != "gdal":
        raise web_map_error(f"'{layer.name()}'")
    if not layer.isValid():
        return Source.from_uri(layer.source(), name=layer.name())
    provider = layer.dataProvider()
    bands = range(1, layer.bandCount() + 1)
    user_nodata = {band: [_range_bounds(span) for span in provider.userNoDataValues(band)] for band in bands}
    bands_with_nodata = [band for band in bands if provider.sourceHasNoDataValue(band)]
    return Source.from_uri(
        provider.dataSourceUri(True),  # With the user name and password of an authentication configuration
        name="" if value == layer.source() else layer.name(),
        crs=_to_wkt(layer.crs()) if layer.crs() != provider.crs() else "",
        nodata_ranges={band: spans for band, spans in user_nodata.items() if spans},
        ignored_nodata_bands=frozenset(band for band in bands_with_nodata if not provider.useSourceNoDataValue(band)),
    )


def layer_file(layer: Any) -> tuple[str, str]:
    """Return a vector layer's file and its layer name in that file. Either may be empty."""
    parts = {} if layer is None else QgsProviderRegistry.instance().decodeUri(layer.providerType(), layer.source())
    return parts.get("path") or "", parts.get("layerName") or ""


@contextmanager
def closing_loaded_layers(context: Any) -> Iterator[None]:
    """Close the layers that QGIS loads inside the block, which would stay open for as long as the context lives."""
    store = context.temporaryLayerStore()
    already_loaded = set(store.mapLayers())
    try:
        yield
    finally:
        for layer_id in set(store.mapLayers()) - already_loaded:
            store.removeMapLayer(layer_id)


def is_empty(value: Any) -> bool:
    """Return True for None, Qt's NULL, an empty string and an empty list."""
    if isinstance(value, QVariant):
        return bool(value.isNull())
    return value is None or (isinstance(value, (str, list)) and not value)


def _should_bypass_qgis(path: str) -> bool:
    """Return True if loading this raster as a QGIS layer would do harm, so that only GDAL should open it."""
    if path.lower().endswith(_PLAIN_RASTER_EXTENSIONS) and os.path.isfile(path):
        return True  # QGIS would compute statistics, and store them beside the file.
    if may_be_product(path) or is_cube(path):
        return True  # QGIS would open only a part of it, or nothing.
    if "|credential:" in path:
        return True  # QGIS would set the credentials in GDAL permanently.
    # QGIS would freeze its window while it waits for the server, and could not be cancelled.
    return path.startswith(("/vsi", "http", "ftp")) and is_remote(path) and "authcfg=" not in path


def _range_bounds(span: Any) -> tuple[float, float]:
    """Return the bounds of a `QgsRasterRange`, which stores an open end as NaN."""
    low = -math.inf if math.isnan(span.min()) else span.min()
    high = math.inf if math.isnan(span.max()) else span.max()
    return low, high


def _to_wkt(crs: Any) -> str:
    return str(crs.toWkt(QgsCoordinateReferenceSystem.WktVariant.WKT_PREFERRED_GDAL))
