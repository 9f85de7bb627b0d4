"""Writing a feature output, and storing its style."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from osgeo import gdal
from qgis.core import (
    Qgis,
    QgsCoordinateReferenceSystem,
    QgsFeature,
    QgsFeatureSink,
    QgsField,
    QgsFields,
    QgsGeometry,
    QgsPoint,
    QgsVectorFileWriter,
    QgsVectorLayer,
    QgsWkbTypes,
)
from qgis.PyQt import sip
from qgis.PyQt.QtCore import QMetaType, QVariant
from qgis.PyQt.QtXml import QDomDocument

from ...core.base.messages import ChangeMapError, Diagnostic, tr
from ...rasters.database import check_style_saved, count_inserted_rows, delete_style, is_database
from ...rasters.reading.gdal_calls import (
    call_gdal,
    close_dataset,
    closing_dataset,
    load_layer_definition,
    open_dataset,
    thread_config_option,
)
from ...rasters.transaction import (
    Transaction,
    list_files_with_same_stem,
    unwritable_error,
    write_text,
    write_via_memory,
)
from .destinations import SHAPEFILE_DRIVER, FeatureDestination, protect_contents
from .display import StyleFunction
from .inputs import AlgorithmInputs
from .spreadsheets import escape_formula

_STYLE_NAME = "ChangeMap"


class FeatureTable(NamedTuple):
    """The contents of a feature output. With a `crs`, a row ends with a polygon as WKB, or a point as (x, y)."""

    columns: Mapping[str, type]
    rows: Iterable[Sequence[Any]]
    crs: Any
    geometry_type: Any

    def schema(self) -> tuple[Any, Any, Any]:
        """Give the fields, the geometry type and the CRS, as QGIS takes them to create a layer."""
        fields = QgsFields()
        for column, kind in self.columns.items():
            fields.append(QgsField(column, _field_type(kind)))
        if self.crs is None:
            return fields, QgsWkbTypes.Type.NoGeometry, QgsCoordinateReferenceSystem()
        return fields, self.geometry_type, self.crs

    def write_to(self, sink: Any, path: str) -> int:
        """Add the rows to the sink of the output `path`, close it, and return their number."""
        fields, problem, count = self.schema()[0], _failure(path), 0
        try:
            for row in self.rows:
                feature, cells = QgsFeature(fields), row[: len(self.columns)]
                feature.setAttributes([escape_formula(cell, path) if isinstance(cell, str) else cell for cell in cells])
                if self.crs is not None:
                    is_point = self.geometry_type == QgsWkbTypes.Type.Point
                    feature.setGeometry(QgsGeometry(QgsPoint(*row[-1])) if is_point else _valid_polygon(row[-1]))
                if not sink.addFeature(feature, QgsFeatureSink.Flag.FastInsert):
                    raise ChangeMapError(problem, "write-failed")
                count += 1
            if not sink.flushBuffer():
                raise ChangeMapError(problem, "write-failed")
        except BaseException:
            sip.delete(sink)  # The traceback would keep its file open.
            raise
        call_gdal(problem, sip.delete, sink)  # Most drivers write as they close.
        return count


class FeatureWriter:
    """The draft of a feature output that goes to a file."""

    def __init__(
        self, destination: FeatureDestination, encoding: str, inputs: AlgorithmInputs, transaction: Transaction
    ) -> None:
        self._destination, self._inputs, self._transaction = destination, inputs, transaction
        self._draft, self._problem = transaction.add_file(destination.file, keep_name=True), _failure(destination.file)
        self._encoding = encoding or inputs.context.defaultEncoding() or "system"

    def write(self, features: FeatureTable) -> str:
        """Fill the draft, and return the source by which QGIS will open the finished layer."""
        destination = self._destination
        try:
            if destination.is_database:
                return self._write_database(features)
            protect_contents(destination, features.columns)
            with write_via_memory(self._draft, self._problem) as path:
                self._write(features, path)
        except OSError as error:
            raise unwritable_error(destination.file, error) from None
        is_table = destination.driver == SHAPEFILE_DRIVER and features.crs is None
        return destination.file[:-4] + ".dbf" if is_table else destination.file  # A table has no .shp.

    def store_style(self, style: StyleFunction) -> None:
        """Keep a style in or beside the draft."""
        destination = self._destination
        source = f"{self._draft}|layername={destination.layer}" if destination.is_database else self._draft
        layer = QgsVectorLayer(source, "", "ogr", QgsVectorLayer.LayerOptions(loadDefaultStyle=False))
        try:
            if layer.isValid():  # GDAL writes some formats that it cannot read.
                style(layer)
                (_store_in_database if destination.is_database else self._store_beside)(layer)
        finally:
            sip.delete(layer)
        if destination.is_database:
            check_style_saved(self._draft, destination.layer, _STYLE_NAME, self._problem)

    def _write_database(self, features: FeatureTable) -> str:
        destination, runner, others = self._destination, self._inputs.runner, []
        if is_database(destination.file):
            self._transaction.copy_database(destination.file, runner.check_cancelled)
            others = protect_contents(destination, features.columns, self._draft)
            # Our earlier style may be of another kind of output, and QGIS 3.22 would ask before replacing it.
            delete_style(self._draft, destination.layer, _STYLE_NAME, self._problem)
        with thread_config_option(
            "SQLITE_LIST_ALL_TABLES", "YES"
        ):  # Or QGIS would not find a plain table to replace it.
            count = self._write(features, self._draft)
        if count_inserted_rows(self._draft, destination.layer, self._problem) != count:
            raise ChangeMapError(self._problem, "write-failed")
        if destination.driver == "GPKG" and features.crs is not None:
            runner.call(self._add_spatial_index)
        if others:
            text = tr("The output is the layer '{0}' of '{1}'. The file's other layers are kept.")
            runner.note(text.format(destination.layer, destination.file))
        with closing_dataset(open_dataset(self._draft, self._problem, flags=gdal.OF_VECTOR)) as dataset:
            is_first = dataset.GetLayerCount() and dataset.GetLayer(0).GetName() == destination.layer
        if (
            is_first and not others and not destination.has_layer_name
        ):  # Given a file alone, QGIS opens its first layer.
            return destination.file
        return f"{destination.file}|layername={destination.layer}"

    def _write(self, features: FeatureTable, path: str) -> int:
        driver, options = self._destination.driver, QgsVectorFileWriter.SaveVectorOptions()
        options.driverName, options.layerName, options.fileEncoding = driver, self._destination.layer, self._encoding
        options.datasourceOptions = QgsVectorFileWriter.defaultDatasetOptions(driver)
        options.layerOptions = QgsVectorFileWriter.defaultLayerOptions(driver)
        if driver == "GPKG":  # GDAL would build it as it closes the file, even after a cancel, which takes seconds.
            others = [option for option in options.layerOptions if not option.startswith("SPATIAL_INDEX=")]
            options.layerOptions = [*others, "SPATIAL_INDEX=NO"]
        if os.path.exists(path):
            options.actionOnExistingFile = QgsVectorFileWriter.ActionOnExistingFile.CreateOrOverwriteLayer
        writer = QgsVectorFileWriter.create(path, *features.schema(), self._inputs.context.transformContext(), options)
        if writer.hasError():
            reason = writer.errorMessage()
            sip.delete(writer)
            text = tr("'{0}' cannot be created ({1}). Check that the disk has room, or choose another name or format.")
            raise ChangeMapError(text.format(self._destination.file, reason), "output-creation-failed")
        return features.write_to(writer, self._destination.file)

    def _add_spatial_index(self) -> None:
        dataset = open_dataset(self._draft, self._problem, flags=gdal.OF_VECTOR | gdal.OF_UPDATE)
        try:
            load_layer_definition(dataset.GetLayerByName(self._destination.layer))
            name = self._destination.layer.replace("'", "''")
            result = call_gdal(self._problem, dataset.ExecuteSQL, f"SELECT CreateSpatialIndex('{name}', 'geom')")
            dataset.ReleaseResultSet(result)
        finally:
            call_gdal(self._problem, close_dataset, dataset)

    def _store_beside(self, layer: Any) -> None:
        if others := list_files_with_same_stem(
            self._destination.file
        ):  # A style file would replace theirs, or be taken for it.
            text = tr(
                "No style is stored beside the output, because '{0}' shares its name. A GeoPackage holds its own."
            )
            self._inputs.runner.note(text.format(others[0]))
            return
        document = QDomDocument()
        layer.exportNamedStyle(document)  # QGIS's own saving does not notice a full disk.
        write_text(os.path.splitext(self._draft)[0] + ".qml", document.toString(2))


def _store_in_database(layer: Any) -> None:
    has_successor = hasattr(layer, "saveStyleToDatabaseV2")  # From QGIS 3.44, which deprecates the other
    (layer.saveStyleToDatabaseV2 if has_successor else layer.saveStyleToDatabase)(_STYLE_NAME, "", True, "")


def _failure(path: str) -> Diagnostic:
    text = tr("Writing '{0}' failed. Check that the disk has room, or choose another output.")
    return Diagnostic(text.format(path), "write-failed")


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
