"""Turns an algorithm's parameter values and layers into plain objects that any thread may use."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingOutputLayerDefinition,
    QgsProcessingUtils,
    QgsProperty,
    QgsRectangle,
    QgsWkbTypes,
)
from qgis.PyQt.QtCore import QDate, QDateTime, QVariant

from ...core.base.bands import Imagery, Role
from ...core.base.messages import ChangeMapError, tr
from ...core.base.options import Normalization
from ...core.base.runner import Runner
from ...core.base.scaling import Scaling
from ...core.engine import Options
from ...rasters.images.image import grid_of_image
from ...rasters.masks.selection import Selection
from ...rasters.pair import Pair
from ...rasters.products import is_product
from ...rasters.reading.remote import is_remote
from ...rasters.reading.source import Source
from .layers import Footprint, file_of, source_of_layer

_PLAIN_RASTERS = (".tif", ".tiff", ".jp2", ".vrt")  # GDAL opens these with no help from QGIS.


def is_empty(value: Any) -> bool:
    return (
        value is None
        or (isinstance(value, QVariant) and value.isNull())
        or (isinstance(value, (str, list)) and not value)
    )


class Inputs:
    """One run's parameters. Those that an algorithm does not have read as empty."""

    def __init__(self, algorithm: Any, parameters: dict[str, Any], context: Any, runner: Runner) -> None:
        self.algorithm, self.parameters, self.context, self.runner = algorithm, parameters, context, runner
        self.rasters: list[Source] = []  # Those read so far, which no output may replace
        self.vectors: list[tuple[str, str]] = []  # Their files, and the layers in those

    def raw(self, name: str) -> Any:
        """The value as given, or the default, or None."""
        definition, value = self.algorithm.parameterDefinition(name), self.parameters.get(name)
        if definition is None:
            return None
        value = self.evaluated(value)
        value = definition.defaultValue() if is_empty(value) else value
        return None if is_empty(value) else value

    def evaluated(self, value: Any) -> Any:
        """What an expression gives, or any other value as it is."""
        return value.value(self.context.expressionContext())[0] if isinstance(value, QgsProperty) else value

    def get(self, kind: str, name: str, *arguments: Any) -> Any:
        """QGIS's own conversion, `parameterAs<kind>`."""
        if self.algorithm.parameterDefinition(name) is None:
            return None
        return getattr(self.algorithm, "parameterAs" + kind)(self.parameters, name, self.context, *arguments)

    def number(self, name: str) -> float | None:
        value = self.raw(name)
        try:
            return None if value is None else float(value)
        except (TypeError, ValueError):
            raise ChangeMapError(
                tr("{0} must be a number with a decimal point, not '{1}'.").format(name, value), "invalid-number"
            ) from None

    def numbers(self, name: str) -> tuple[int, ...]:
        """Whole numbers, also as typed with commas on a command line, which QGIS would silently read as 0."""
        value = self.raw(name)
        text = ",".join(map(str, value)) if isinstance(value, (list, tuple)) else "" if value is None else str(value)
        words = re.findall(r"[^\s,;\[\]]+", text)
        if not all(re.fullmatch(r"-?\d+(\.0*)?", word) for word in words):
            raise ChangeMapError(
                tr("{0} must be whole numbers such as 1,2,3, not '{1}'.").format(name, text), "invalid-integer-list"
            )
        return tuple(int(float(word)) for word in words if word != "-1")  # The band widget's "not set"

    def scaling(self, name: str) -> Scaling | None:
        return Scaling.typed(self.raw(name), name)

    def text(self, name: str) -> str:
        """A script may give one of Qt's dates in place of its text."""
        value = self.raw(name)
        return str(value.toString("yyyy-MM-dd") if isinstance(value, (QDate, QDateTime)) else value or "")

    def raster(self, name: str) -> Source:
        self.rasters.append(source_of_layer(self.raster_layer(name), self.raw(name)))
        return self.rasters[-1]

    def raster_list(self, name: str) -> list[Source]:
        """Folders may be among them, so the job must `spare` what it finds."""
        return [source_of_layer(layer, value) for layer, value in self.listed_layers(name)]

    def listed_layers(self, name: str) -> list[tuple[Any, Any]]:
        """Each entry of a list of rasters, after its layer. That is None unless QGIS has loaded it already."""

        def entries(value: Any) -> list[Any]:
            value = self.evaluated(value.sink if isinstance(value, QgsProcessingOutputLayerDefinition) else value)
            if isinstance(value, (list, tuple)):
                return [entry for part in value for entry in entries(part)]
            return [] if is_empty(value) else [os.fspath(value) if isinstance(value, os.PathLike) else value]

        return [
            (self._known_layer(value) if isinstance(value, str) else value, value) for value in entries(self.raw(name))
        ]

    def raster_layer(self, name: str) -> Any:
        """None for a plain file that is no layer yet: QGIS would read it for statistics, and store those beside it."""
        value = self.raw(name)
        is_file = isinstance(value, str) and value.lower().endswith(_PLAIN_RASTERS) and os.path.isfile(value)
        return None if is_file and self._known_layer(value) is None else self._loaded(name)

    def _known_layer(self, text: str) -> Any:
        return QgsProcessingUtils.mapLayerFromString(text, self.context, allowLoadingNewLayers=False)

    def _loaded(self, name: str) -> Any:
        """None for a product, which is not QGIS's to load, and for what QGIS cannot load."""
        value = self.raw(name)
        if isinstance(value, str) and self._known_layer(value) is None:
            if "|credential:" in value:
                return None  # QGIS would hand them to GDAL for good.
            if value.startswith(("/vsi", "http", "ftp")) and is_remote(value) and "authcfg=" not in value:
                return None  # QGIS would wait for the server with its window frozen, and no cancel would reach it.
        return None if isinstance(value, str) and is_product(Source.at(value)) else self.get("RasterLayer", name)

    def optional_raster(self, name: str) -> Source | None:
        return None if self.raw(name) is None else self.raster(name)

    def footprint(self, *names: str) -> Footprint:
        """Of the first of these rasters that has a CRS."""
        layer = self.raster_layer(names[0])
        if layer is None:
            grid = grid_of_image(self.raster(names[0]))
            x, y = grid.to_map(grid.outline(2)).tolist()
            found = Footprint(QgsCoordinateReferenceSystem(grid.crs), QgsRectangle(min(x), min(y), max(x), max(y)))
        else:
            found = Footprint(layer.crs(), layer.extent())
        return found if found.crs.isValid() or not names[1:] else self.footprint(*names[1:])

    def pair(self) -> Pair:
        nodata = self.number("NODATA")
        before = replace(
            self.raster("BEFORE"), bands=self.numbers("BANDS"), nodata=nodata, scaling=self.scaling("BEFORE_SCALING")
        )
        after = replace(
            self.raster("AFTER"),
            bands=self.numbers("AFTER_BANDS"),
            nodata=nodata,
            scaling=self.scaling("AFTER_SCALING"),
        )
        imagery = Imagery.OPTICAL if self.raw("IMAGERY") is None else Imagery(self.get("Enum", "IMAGERY"))
        # A detector that needs certain bands has a parameter for each, named after its role.
        roles = {role: numbers[0] for role in Role if (numbers := self.numbers(role.name)) and numbers[0]}
        return Pair(before, after, self.selection("BEFORE", "AFTER"), imagery, roles)

    def selection(self, *images: str) -> Selection:
        """The area and extent come in the CRS of the first of the `images` that has one."""
        return self.selection_in(lambda _: self.footprint(*images))

    def selection_in(self, find_footprint: Callable[[list[Source]], Footprint]) -> Selection:
        """The footprint is only looked for if there is an area or an extent. The search is told the masks."""
        masks = [mask for name in ("MASK", "AFTER_MASK") if (mask := self.optional_raster(name))]
        area, extent, footprint = None, None, cache(lambda: find_footprint(masks))
        if self.raw("AREA") is not None:
            area = [bytes(geometry.asWkb()) for _, geometry in self.features("AREA", footprint())]
        if self.raw("EXTENT") is not None:
            box = self.get("Extent", "EXTENT", footprint().crs)
            extent = box.xMinimum(), box.yMinimum(), box.xMaximum(), box.yMaximum()
        return Selection(masks, area, extent, self.get("Boolean", "QUALITY"), self.get("Boolean", "GUESS"))

    def options(self) -> Options:
        normalization = Normalization(self.get("Enum", "NORMALIZE") or 0)
        return Options(normalization, self.get("Boolean", "COREGISTER"), self.get("Int", "MIN_SIZE") or 0)

    def vector_layer(self, name: str) -> Any:
        """The layer behind a feature source, also when only its selection is used."""
        value = self.raw(name)
        if isinstance(value, QgsProcessingFeatureSourceDefinition):
            return QgsProcessingUtils.mapLayerFromString(self.evaluated(value.source), self.context)
        return self.get("VectorLayer", name)

    def source(self, name: str) -> Any:
        source, layer = self.get("Source", name), self.vector_layer(name)
        if source is None:
            text = tr("'{0}' cannot be opened as a vector layer. Check that it is there.")
            raise ChangeMapError(text.format(self.raw(name)), "unreadable-vector-layer")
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
        if (file := file_of(layer))[0]:
            self.vectors.append(file)
        return source

    def features(self, name: str, footprint: Footprint) -> Iterator[tuple[Any, Any]]:
        """The features that have a geometry, each with that geometry in the footprint's CRS."""
        without_geometry = 0
        for feature, geometry in self.placed_features(name, footprint):
            without_geometry += not feature.hasGeometry()
            if geometry is None:
                text = tr("A feature of '{0}' has no place in the raster's CRS. Check the layer's CRS and coordinates.")
                raise ChangeMapError(text.format(self.source(name).sourceName()), "feature-transform-failed")
            if not geometry.isEmpty():
                yield feature, geometry
        if without_geometry:
            text = tr("{0} feature(s) of '{1}' have no geometry, and are left out.")
            self.runner.warn(text.format(without_geometry, self.source(name).sourceName()), "features-without-geometry")

    def placed_features(self, name: str, footprint: Footprint) -> Iterator[tuple[Any, Any]]:
        """Every feature, as `Footprint.place` gives it."""
        return footprint.place(self.source(name), self.context.transformContext())
