"""Where a run's results go, and how they get their styles."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import wraps
from typing import Any, Callable

from qgis.core import (
    Qgis,
    QgsCoordinateReferenceSystem,
    QgsFeature,
    QgsFeatureSink,
    QgsField,
    QgsFields,
    QgsGeometry,
    QgsPoint,
    QgsProcessingOutputLayerDefinition,
    QgsVectorLayer,
    QgsWkbTypes,
)
from qgis.PyQt.QtCore import QMetaType, QVariant

from ...core.base.messages import ChangeMapError, tr
from ...core.base.runner import Runner
from ...rasters.reading.access import thread_option
from ...rasters.writing.transaction import Transaction, namesakes, same_file
from ...reports.provenance import UsedSetting
from .inputs import Inputs
from .loading import Level, Look, Style, when_loaded
from .provenance import provenance
from .relay import Relay
from .spreadsheets import as_plain_text

POINT, POLYGON = QgsWkbTypes.Type.Point, QgsWkbTypes.Type.Polygon
_FILE_FORMATS = "gpkg|shp|geojson|fgb|csv|xlsx|ods|kml|gml|sqlite"
_FORMATS_WITH_STYLES = ("GPKG", "SQLite")


def _on_qgis_thread(method: Callable[..., None]) -> Callable[..., None]:
    """For the methods of `Outputs` that touch QGIS's objects."""

    @wraps(method)
    def relayed(self: Outputs, *arguments: Any) -> None:
        self.relay.call(method, self, *arguments)

    return relayed


class Outputs:
    """Made on the worker thread: QGIS forgets any request to load a layer that was made before.

    `paths` holds the outputs that are wanted, under their final names.
    """

    def __init__(self, inputs: Inputs, settings: list[UsedSetting], transaction: Transaction, relay: Relay) -> None:
        self.relay, self.spare = relay, transaction.spare
        self._inputs, self.paths, self._drafts = inputs, {}, {}
        self._looks: dict[str, Look] = {}
        self._conclusions: list[str] = []
        for definition in inputs.algorithm.destinationParameterDefinitions():
            name, kind = definition.name(), definition.type()
            if kind == "sink" and not _replaces_file(inputs, name):
                _protect_layer(_destination(inputs, name), definition.defaultFileExtension(), inputs, transaction)
            elif path := inputs.get("FileOutput" if kind == "fileDestination" else "OutputLayer", name):
                is_raster, self.paths[name] = kind == "rasterDestination", path
                self._drafts[name] = transaction.raster(path) if is_raster else transaction.file(path, kind == "sink")
        self.provenance = provenance(inputs.algorithm, settings, self.paths)

    def path(self, name: str) -> str:
        """Where to write an output's draft; empty if it is not wanted."""
        return self._drafts.get(name, "")

    def show(self, name: str, level: Level, style: Style | None = None, replaces: str = "") -> None:
        """Say how an output is to look if QGIS loads it."""
        self._looks[name] = Look(level, style, replaces)

    def conclude(self, text: str) -> None:
        """Log what the run found, and say it again when its layers have loaded."""
        self._inputs.runner.note(text)
        self._conclusions.append(text)

    def prepare_loading(self, warnings: int) -> None:
        """Once the job is done. Outputs of which nothing was said are plain features or images."""
        algorithm, context = self._inputs.algorithm, self._inputs.context
        reminder = tr("Warnings from '{0}': {1}. Scroll up and read them.").format(algorithm.displayName(), warnings)
        last_words = [*self._conclusions, *([reminder] if warnings else [])]
        for name in dict.fromkeys([*self._looks, *self.paths]):
            if context.willLoadLayerOnCompletion(path := self.paths.get(name, "")):
                plain = Look(Level.FEATURES if algorithm.parameterDefinition(name).type() == "sink" else Level.IMAGE)
                when_loaded(context.layerToLoadOnCompletionDetails(path), self._looks.get(name, plain), last_words)

    @_on_qgis_thread
    def store_style(self, name: str, style: Style) -> None:
        """Style a feature output, and keep that in or beside its file, for whoever opens it later."""
        self.show(name, Level.FEATURES, style)
        written, is_draft = self._drafts.get(name) or self.paths[name], name in self._drafts
        if os.path.isfile(written.split("|")[0]):
            # QGIS would leave a GeoPackage in a mode that needs a writable folder even to be read.
            with thread_option("OGR_SQLITE_JOURNAL", "DELETE", is_draft):
                _store_style(style, written, self.paths[name], self._inputs.runner)

    @_on_qgis_thread
    def add_to_names(self, text: str) -> None:
        """Tell apart the temporary layers of several runs. A name that a model has given stays."""
        algorithm, context = self._inputs.algorithm, self._inputs.context
        for name, path in self.paths.items():
            if context.willLoadLayerOnCompletion(path):
                details = context.layerToLoadOnCompletionDetails(path)
                if details.name == algorithm.parameterDefinition(name).description():
                    details.name = f"{details.name}: {text}"

    @_on_qgis_thread
    def write_features(
        self,
        name: str,
        columns: Mapping[str, type],
        rows: Iterable[Sequence[Any]],
        crs: Any = None,
        shape: Any = POLYGON,
    ) -> None:
        """Fill a feature output, if wanted. With a `crs`, a row ends with a polygon as WKB, or a point as (x, y)."""
        fields = QgsFields()
        for column, kind in columns.items():
            fields.append(QgsField(column, _field_type(kind)))
        located, crs = crs is not None, QgsCoordinateReferenceSystem() if crs is None else crs
        shape = shape if located else QgsWkbTypes.Type.NoGeometry
        algorithm, context = self._inputs.algorithm, self._inputs.context
        where = {name: self._draft_sink(name)} if name in self._drafts else self._inputs.parameters
        sink, path = algorithm.parameterAsSink(where, name, context, fields, shape, crs)
        if sink is None:
            return
        path = self.paths.setdefault(name, path)
        problem = tr("Writing '{0}' failed. Check that the disk has room, or choose another output.").format(path)
        for row in rows:
            feature = QgsFeature(fields)
            cells = row[: len(columns)]
            feature.setAttributes([as_plain_text(cell, path) if isinstance(cell, str) else cell for cell in cells])
            if located:
                is_point = shape == POINT
                feature.setGeometry(QgsGeometry(QgsPoint(*row[-1])) if is_point else _valid_polygon(row[-1]))
            if not sink.addFeature(feature, QgsFeatureSink.Flag.FastInsert):
                raise ChangeMapError(problem)
        if not sink.flushBuffer():
            raise ChangeMapError(problem)
        if not located and path.lower().endswith(".shp"):
            self._rename(name, path[:-4] + ".dbf")  # A table is the only part of a shapefile that it has.

    def _draft_sink(self, name: str) -> Any:
        """The draft, with the encoding and other options that were chosen for the output."""
        chosen, draft = self._inputs.raw(name), QgsProcessingOutputLayerDefinition(self._drafts[name])
        if isinstance(chosen, QgsProcessingOutputLayerDefinition):
            draft.createOptions = chosen.createOptions
        return draft

    def _rename(self, name: str, path: str) -> None:
        context, old_path = self._inputs.context, self.paths[name]
        self.paths[name] = path
        layers = context.layersToLoadOnCompletion()
        context.setLayersToLoadOnCompletion({path if key == old_path else key: layers[key] for key in layers})


def _store_style(style: Style, written: str, final_path: str, runner: Runner) -> None:
    layer = QgsVectorLayer(written, "", "ogr", QgsVectorLayer.LayerOptions(loadDefaultStyle=False))
    if not layer.isValid():  # GDAL writes some formats that it cannot read.
        return
    style(layer)
    if layer.dataProvider().storageType() in _FORMATS_WITH_STYLES:
        layer.saveStyleToDatabase("ChangeMap", "", True, "")
    elif others := namesakes(final_path):  # A style file would replace theirs, or be taken for it.
        text = tr("No style is stored beside the output, because '{0}' shares its name. A GeoPackage holds its own.")
        runner.note(text.format(others[0]))
    else:
        layer.saveNamedStyle(os.path.splitext(written)[0] + ".qml")


def _destination(inputs: Inputs, name: str) -> str:
    value = inputs.raw(name)
    return str((inputs.evaluated(value.sink) if isinstance(value, QgsProcessingOutputLayerDefinition) else value) or "")


def _replaces_file(inputs: Inputs, name: str) -> bool:
    """Whether a feature output is a whole file of a usual format, not temporary, appended or a layer in a database."""
    value = inputs.raw(name)
    appended = isinstance(value, QgsProcessingOutputLayerDefinition) and value.useRemapping()
    usual = re.fullmatch(rf"(?!\w{{2,}}:)[^|]+\.({_FILE_FORMATS})", _destination(inputs, name))
    return bool(usual) and not appended


def _protect_layer(destination: str, extension: str, inputs: Inputs, transaction: Transaction) -> None:
    """A new layer may join an input in its file, but not take its place. QGIS adds `extension` to a bare name."""
    named = re.match("ogr:dbname='(.+?)' table=\"(.+?)\"", destination)
    named = named or re.match(r"(.+?)\|layername=([^|]+)", destination)
    if not named:
        file = destination.removeprefix("ogr:")
        transaction.protect(file)
        transaction.protect(f"{file}.{extension}")
        return
    file, layer = named.groups()
    layers_read = [name.lower() for path, name in inputs.vectors if same_file(file, path)]
    if not layers_read or {"", layer.lower()} & set(layers_read):  # With none, the file may still hold a raster.
        transaction.protect(file)


def _field_type(kind: type) -> Any:
    if Qgis.QGIS_VERSION_INT >= 33800:
        return getattr(QMetaType.Type, {int: "LongLong", float: "Double", str: "QString"}[kind])
    return getattr(QVariant, {int: "LongLong", float: "Double", str: "String"}[kind])


def _valid_polygon(wkb: bytes) -> Any:
    """A traced outline may touch itself where two pixels meet at a corner."""
    geometry = QgsGeometry()
    geometry.fromWkb(wkb)
    if not geometry.isGeosValid():
        geometry = geometry.makeValid()
        geometry.convertToSingleType()
    return geometry
