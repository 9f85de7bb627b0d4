"""What QGIS's layers tell of their files, and where their features lie on a raster.

Turns an algorithm's parameter values and layers into plain objects that any thread may use.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsCsException,
    QgsFeatureRequest,
    QgsProcessingFeatureSource,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingOutputLayerDefinition,
    QgsProcessingUtils,
    QgsProperty,
    QgsProviderRegistry,
    QgsRectangle,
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
from ...rasters.products.registry import is_product
from ...rasters.reading.remote import is_remote
from ...rasters.reading.source import Source, web_map_error
from ...rasters.selection import PixelSelection


def layer_file(layer: Any) -> tuple[str, str]:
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

    def transform_features(self, source: Any, transforms: Any) -> Iterator[tuple[Any, Any]]:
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


def source_from_layer(layer: Any, value: Any) -> Source:
    """A raster layer's file, with the CRS and nodata that are set on it in QGIS. `value` is how it was given."""
    if layer is None:  # Opening it ourselves tells what it is, or why it is of no use.
        return Source.from_uri(str(value))
    if layer.providerType() != "gdal":
        raise web_map_error(f"'{layer.name()}'")
    if not layer.isValid():
        return Source.from_uri(layer.source(), name=layer.name())
    provider, numbers = layer.dataProvider(), range(1, layer.bandCount() + 1)
    ranges = {band: [_bounds(span) for span in provider.userNoDataValues(band)] for band in numbers}
    tagged = [band for band in numbers if provider.sourceHasNoDataValue(band)]
    return Source.from_uri(
        provider.dataSourceUri(True),  # With the user name and password of an authentication configuration
        name="" if value == layer.source() else layer.name(),
        crs=_wkt(layer.crs()) if layer.crs() != provider.crs() else "",
        nodata_ranges={band: spans for band, spans in ranges.items() if spans},
        ignored_nodata_bands=frozenset(band for band in tagged if not provider.useSourceNoDataValue(band)),
    )


def _bounds(span: Any) -> tuple[float, float]:
    """QGIS writes an open end as NaN."""
    low, high = span.min(), span.max()
    return low if low == low else float("-inf"), high if high == high else float("inf")


def _wkt(crs: Any) -> str:
    return str(crs.toWkt(QgsCoordinateReferenceSystem.WktVariant.WKT_PREFERRED_GDAL))


_PLAIN_RASTERS = (".tif", ".tiff", ".jp2", ".vrt")  # GDAL opens these with no help from QGIS.


def is_empty(value: Any) -> bool:
    return (
        value is None
        or (isinstance(value, QVariant) and value.isNull())
        or (isinstance(value, (str, list)) and not value)
    )


class AlgorithmInputs:
    """One run's parameters. Those that an algorithm does not have read as empty."""

    def __init__(self, algorithm: Any, parameters: dict[str, Any], context: Any, runner: Runner) -> None:
        self.algorithm, self.parameters, self.context, self.runner = algorithm, parameters, context, runner
        self.raster_sources: list[Source] = []  # Those read so far, which no output may replace
        self.vector_files: list[tuple[str, str]] = []  # Their files, and the layers in those

    def raw_value(self, name: str) -> Any:
        """The value as given, or the default, or None."""
        definition, value = self.algorithm.parameterDefinition(name), self.parameters.get(name)
        if definition is None:
            return None
        value = self.evaluate(value)
        value = definition.defaultValue() if is_empty(value) else value
        return None if is_empty(value) else value

    def evaluate(self, value: Any) -> Any:
        """What an expression gives, or any other value as it is."""
        return value.value(self.context.expressionContext())[0] if isinstance(value, QgsProperty) else value

    def parameter_as(self, kind: str, name: str, *arguments: Any) -> Any:
        """QGIS's own conversion, `parameterAs<kind>`."""
        if self.algorithm.parameterDefinition(name) is None:
            return None
        return getattr(self.algorithm, "parameterAs" + kind)(self.parameters, name, self.context, *arguments)

    def number(self, name: str) -> float | None:
        value = self.raw_value(name)
        try:
            return None if value is None else float(value)
        except (TypeError, ValueError):
            raise ChangeMapError(
                tr("{0} must be a number with a decimal point, not '{1}'.").format(name, value), "invalid-number"
            ) from None

    def integers(self, name: str) -> tuple[int, ...]:
        """Whole numbers, also as typed with commas on a command line, which QGIS would silently read as 0."""
        value = self.raw_value(name)
        text = ",".join(map(str, value)) if isinstance(value, (list, tuple)) else "" if value is None else str(value)
        words = re.findall(r"[^\s,;\[\]]+", text)
        if not all(re.fullmatch(r"-?\d+(\.0*)?", word) for word in words):
            raise ChangeMapError(
                tr("{0} must be whole numbers such as 1,2,3, not '{1}'.").format(name, text), "invalid-integer-list"
            )
        return tuple(int(float(word)) for word in words if word != "-1")  # The band widget's "not set"

    def scaling(self, name: str) -> Scaling | None:
        return Scaling.parse(self.raw_value(name), name)

    def text(self, name: str) -> str:
        """A script may give one of Qt's dates in place of its text."""
        value = self.raw_value(name)
        return str(value.toString("yyyy-MM-dd") if isinstance(value, (QDate, QDateTime)) else value or "")

    def raster(self, name: str) -> Source:
        self.raster_sources.append(source_from_layer(self.raster_layer(name), self.raw_value(name)))
        return self.raster_sources[-1]

    def raster_list(self, name: str) -> list[Source]:
        """Folders may be among them, so the job must `spare` what it finds."""
        return [source_from_layer(layer, value) for layer, value in self.listed_layers(name)]

    def listed_layers(self, name: str) -> list[tuple[Any, Any]]:
        """Each entry of a list of rasters, after its layer. That is None unless QGIS has loaded it already."""

        def entries(value: Any) -> list[Any]:
            value = self.evaluate(value.sink if isinstance(value, QgsProcessingOutputLayerDefinition) else value)
            if isinstance(value, (list, tuple)):
                return [entry for part in value for entry in entries(part)]
            return [] if is_empty(value) else [os.fspath(value) if isinstance(value, os.PathLike) else value]

        return [
            (self._known_layer(value) if isinstance(value, str) else value, value)
            for value in entries(self.raw_value(name))
        ]

    def raster_layer(self, name: str) -> Any:
        """None for a plain file that is no layer yet: QGIS would read it for statistics, and store those beside it."""
        value = self.raw_value(name)
        is_file = isinstance(value, str) and value.lower().endswith(_PLAIN_RASTERS) and os.path.isfile(value)
        return None if is_file and self._known_layer(value) is None else self._loaded(name)

    def _known_layer(self, text: str) -> Any:
        return QgsProcessingUtils.mapLayerFromString(text, self.context, allowLoadingNewLayers=False)

    def _loaded(self, name: str) -> Any:
        """None for a product, which is not QGIS's to load, and for what QGIS cannot load."""
        value = self.raw_value(name)
        if isinstance(value, str) and self._known_layer(value) is None:
            if "|credential:" in value:
                return None  # QGIS would hand them to GDAL for good.
            if value.startswith(("/vsi", "http", "ftp")) and is_remote(value) and "authcfg=" not in value:
                return None  # QGIS would wait for the server with its window frozen, and no cancel would reach it.
        return (
            None
            if isinstance(value, str) and is_product(Source.from_uri(value))
            else self.parameter_as("RasterLayer", name)
        )

    def optional_raster(self, name: str) -> Source | None:
        return None if self.raw_value(name) is None else self.raster(name)

    def footprint(self, *names: str) -> Footprint:
        """Of the first of these rasters that has a CRS."""
        layer = self.raster_layer(names[0])
        if layer is None:
            grid = read_image_grid(self.raster(names[0]))
            x, y = grid.to_map(grid.boundary_points(2)).tolist()
            found = Footprint(QgsCoordinateReferenceSystem(grid.crs), QgsRectangle(min(x), min(y), max(x), max(y)))
        else:
            found = Footprint(layer.crs(), layer.extent())
        return found if found.crs.isValid() or not names[1:] else self.footprint(*names[1:])

    def pair(self) -> PairInputs:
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
        imagery = (
            Imagery.OPTICAL if self.raw_value("IMAGERY") is None else Imagery(self.parameter_as("Enum", "IMAGERY"))
        )
        # A detector that needs certain bands has a parameter for each, named after its role.
        roles = {role: numbers[0] for role in Role if (numbers := self.integers(role.name)) and numbers[0]}
        return PairInputs(before, after, self.selection("BEFORE", "AFTER"), imagery, roles)

    def selection(self, *images: str) -> PixelSelection:
        """The area and extent come in the CRS of the first of the `images` that has one."""
        return self.selection_from_footprint(lambda _: self.footprint(*images))

    def selection_from_footprint(self, find_footprint: Callable[[list[Source]], Footprint]) -> PixelSelection:
        """The footprint is only looked for if there is an area or an extent. The search is told the masks."""
        masks = [mask for name in ("MASK", "AFTER_MASK") if (mask := self.optional_raster(name))]
        area, extent, footprint = None, None, cache(lambda: find_footprint(masks))
        if self.raw_value("AREA") is not None:
            area = [bytes(geometry.asWkb()) for _, geometry in self.features("AREA", footprint())]
        if self.raw_value("EXTENT") is not None:
            box = self.parameter_as("Extent", "EXTENT", footprint().crs)
            extent = box.xMinimum(), box.yMinimum(), box.xMaximum(), box.yMaximum()
        return PixelSelection(
            masks, area, extent, self.parameter_as("Boolean", "QUALITY"), self.parameter_as("Boolean", "GUESS")
        )

    def options(self) -> Options:
        normalization = Normalization(self.parameter_as("Enum", "NORMALIZE") or 0)
        return Options(
            normalization, self.parameter_as("Boolean", "COREGISTER"), self.parameter_as("Int", "MIN_SIZE") or 0
        )

    def scheduler(self) -> str:
        """Return the address of the Dask scheduler, which is empty for a local run."""
        return str(self.parameter_as("String", "SCHEDULER").strip())

    def vector_layer(self, name: str) -> Any:
        """The layer behind a feature source, also when only its selection is used."""
        value = self.raw_value(name)
        if isinstance(value, QgsProcessingFeatureSourceDefinition):
            return QgsProcessingUtils.mapLayerFromString(self.evaluate(value.source), self.context)
        return self.parameter_as("VectorLayer", name)

    def feature_source(self, name: str) -> Any:
        source, layer = self.parameter_as("Source", name), self.vector_layer(name)
        if source is None:
            text = tr("'{0}' cannot be opened as a vector layer. Check that it is there.")
            raise ChangeMapError(text.format(self.raw_value(name)), "unreadable-vector-layer")
        kinds = QgsWkbTypes.GeometryType
        unfit = {
            "AREA": (kinds.NullGeometry, kinds.PointGeometry, kinds.LineGeometry),
            "EXAMPLES": (kinds.NullGeometry,),
        }.get(name, (kinds.LineGeometry,))
        if QgsWkbTypes.geometryType(source.wkbType()) in unfit:
            text = tr(
                "The layer '{0}' has no geometry of a kind that {1} takes. Create points from a table's coordinates, "
                "or buffer lines and points into polygons."
            )
            raise ChangeMapError(text.format(source.sourceName(), name), "unsupported-geometry-type")
        if (file := layer_file(layer))[0]:
            self.vector_files.append(file)
        return source

    def features(self, name: str, footprint: Footprint) -> Iterator[tuple[Any, Any]]:
        """The features that have a geometry, each with that geometry in the footprint's CRS."""
        without_geometry = 0
        for feature, geometry in self.transformed_features(name, footprint):
            without_geometry += not feature.hasGeometry()
            if geometry is None:
                text = tr("A feature of '{0}' has no place in the raster's CRS. Check the layer's CRS and coordinates.")
                raise ChangeMapError(text.format(self.feature_source(name).sourceName()), "feature-transform-failed")
            if not geometry.isEmpty():
                yield feature, geometry
        if without_geometry:
            text = tr("{0} feature(s) of '{1}' have no geometry, and are left out.")
            self.runner.warn(
                text.format(without_geometry, self.feature_source(name).sourceName()), "features-without-geometry"
            )

    def transformed_features(self, name: str, footprint: Footprint) -> Iterator[tuple[Any, Any]]:
        """Every feature, as `Footprint.place` gives it."""
        return footprint.transform_features(self.feature_source(name), self.context.transformContext())
