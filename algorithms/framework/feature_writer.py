"""Writes a vector output to a staged file, and stores its style."""

from __future__ import annotations

import datetime
import json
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
    QgsFieldConstraints,
    QgsFields,
    QgsGeometry,
    QgsPoint,
    QgsVectorFileWriter,
    QgsVectorLayer,
    QgsWkbTypes,
)
from qgis.PyQt import sip
from qgis.PyQt.QtCore import QDate, QMetaType, QVariant
from qgis.PyQt.QtXml import QDomDocument

from ...core.base.files import unwritable_error, write_text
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
from ...rasters.transaction import Transaction, list_files_with_same_stem, write_via_memory
from .destinations import SHAPEFILE_DRIVER, FeatureDestination, protect_contents
from .display import StyleFunction
from .inputs import AlgorithmInputs, is_empty
from .spreadsheets import formula_escaper

_STYLE_NAME = "ChangeMap"  # In a database's table of styles
_INDEX_CACHE_KB = 64_000
_TYPE_NAMES = {int: "LongLong", float: "Double", str: "QString", datetime.date: "QDate"}
_NESTED_TYPE_NAMES = "QVariantMap", "QVariantList", "QStringList"


class FeatureTable(NamedTuple):
    """The contents of a vector output.

    A column's type is a Python type, or a `QgsField` to copy. With a `crs`, each row ends with a `QgsGeometry`, a
    polygonised patch as WKB, or a point as (x, y). A row may instead be a `QgsFeature` followed by the values of the
    last columns, which is faster than copying its attributes.
    """

    columns: Mapping[str, Any]
    rows: Iterable[Sequence[Any]]
    crs: Any
    geometry_type: Any

    def schema(self, path: str) -> tuple[Any, Any, Any]:
        """Return the fields, the geometry type and the CRS, as QGIS takes them to create the layer `path`."""
        fields = QgsFields()
        escape = formula_escaper(path) or str
        for name, column_type in self.columns.items():
            if isinstance(column_type, QgsField) and not _is_nested(column_type):
                field = QgsField(column_type)
            else:
                field = QgsField(name, _field_type(_TYPE_NAMES[str if _is_nested(column_type) else column_type]))
            field.setName(escape(name))
            fields.append(field)
        if self.crs is None:
            return fields, QgsWkbTypes.Type.NoGeometry, QgsCoordinateReferenceSystem()
        return fields, self.geometry_type, self.crs

    def write_to(self, sink: Any, path: str) -> int:
        """Add the rows to the sink of the output `path`, close the sink, and return the number of rows."""
        fields = self.schema(path)[0]
        escape = formula_escaper(path)
        nested = [index for index, column_type in enumerate(self.columns.values()) if _is_nested(column_type)]
        fast_insert = QgsFeatureSink.Flag.FastInsert
        write_error = _write_error(path)
        count = 0
        try:
            for row in self.rows:
                feature = _extend(row, fields) if isinstance(row[0], QgsFeature) else self._to_feature(row, fields)
                for index in nested:
                    value = feature[index]
                    feature[index] = None if is_empty(value) else json.dumps(value, ensure_ascii=False, default=str)
                if escape:
                    cells = feature.attributes()
                    feature.setAttributes([escape(cell) if isinstance(cell, str) else cell for cell in cells])
                if not sink.addFeature(feature, fast_insert):
                    raise _feature_rejected_error(path, sink.lastError())
                count += 1
            if not sink.flushBuffer():
                raise ChangeMapError(write_error, write_error.code)
        except BaseException:
            sip.delete(sink)  # The traceback would keep its file open.
            raise
        call_gdal(write_error, sip.delete, sink)  # Most drivers write as they close.
        return count

    def _to_feature(self, row: Sequence[Any], fields: Any) -> Any:
        feature = QgsFeature(fields)
        cells = row[: len(self.columns)]
        feature.setAttributes([QDate(cell) if isinstance(cell, datetime.date) else cell for cell in cells])
        if self.crs is not None:
            feature.setGeometry(_to_geometry(row[-1]))
        return feature


class FeatureWriter:
    """Writes one vector output to a staged file, which the transaction moves into place on success."""

    def __init__(
        self, destination: FeatureDestination, encoding: str, inputs: AlgorithmInputs, transaction: Transaction
    ) -> None:
        self._destination = destination
        self._inputs = inputs
        self._transaction = transaction
        self._staged_path = transaction.add_file(destination.file, keep_name=True)
        self._write_error = _write_error(destination.file)
        self._encoding = encoding or inputs.context.defaultEncoding()
        if self._encoding.lower() in ("", "system"):  # On Windows, that would lose the letters of most languages.
            self._encoding = "UTF-8"

    def write(self, table: FeatureTable) -> str:
        """Write the staged file, and return the source by which QGIS will open the finished layer."""
        destination = self._destination
        try:
            if destination.is_database:
                return self._write_database(table)
            protect_contents(destination, table.columns)
            with write_via_memory(self._staged_path, self._write_error) as path:
                self._write_layer(table, path)
        except OSError as error:
            raise unwritable_error(destination.file, error) from None
        if destination.driver == SHAPEFILE_DRIVER and table.crs is None:
            return destination.file[:-4] + ".dbf"  # A table without geometry has no .shp file.
        return destination.file

    def store_style(self, style: StyleFunction) -> None:
        """Save a style as the layer's default: in its database, or in a .qml file beside it."""
        destination = self._destination
        source = f"{self._staged_path}|layername={destination.layer}" if destination.is_database else self._staged_path
        layer = QgsVectorLayer(source, "", "ogr", QgsVectorLayer.LayerOptions(loadDefaultStyle=False))
        try:
            if layer.isValid():  # GDAL writes some formats that it cannot read.
                style(layer)
                if destination.is_database:
                    _save_style_to_database(layer)
                else:
                    self._save_style_to_qml(layer)
        finally:
            sip.delete(layer)
        if destination.is_database:
            check_style_saved(self._staged_path, destination.layer, _STYLE_NAME, self._write_error)

    def _write_database(self, table: FeatureTable) -> str:
        """Write the layer into a staged copy of its GeoPackage or SQLite file, and return the layer's source."""
        destination = self._destination
        runner = self._inputs.runner
        other_layers = []
        if is_database(destination.file):
            self._transaction.copy_database(destination.file, runner.check_cancelled)
            other_layers = protect_contents(destination, table.columns, self._staged_path)
            # An earlier style may belong to another type of output, and QGIS 3.22 would ask before replacing it.
            delete_style(self._staged_path, destination.layer, _STYLE_NAME, self._write_error)
        # Without this option, QGIS would not find the non-spatial table that it has to replace.
        with thread_config_option("SQLITE_LIST_ALL_TABLES", "YES"):
            count = self._write_layer(table, self._staged_path)
        if count_inserted_rows(self._staged_path, destination.layer, self._write_error) != count:
            raise ChangeMapError(self._write_error, self._write_error.code)
        if destination.driver == "GPKG" and table.crs is not None:
            runner.call(self._add_spatial_index)
        if other_layers:
            text = tr("The output is the layer '{0}' of '{1}'. The file's other layers are kept.")
            runner.note(text.format(destination.layer, destination.file))
        with closing_dataset(open_dataset(self._staged_path, self._write_error, flags=gdal.OF_VECTOR)) as dataset:
            is_first_layer = dataset.GetLayerCount() and dataset.GetLayer(0).GetName() == destination.layer
        if is_first_layer and not other_layers and not destination.has_layer_name:
            return destination.file  # Given only a file, QGIS opens its first layer.
        return f"{destination.file}|layername={destination.layer}"

    def _write_layer(self, table: FeatureTable, path: str) -> int:
        """Create or overwrite the layer in the file at `path`, and return the number of rows written."""
        driver = self._destination.driver
        options = QgsVectorFileWriter.SaveVectorOptions()
        options.driverName = driver
        options.layerName = self._destination.layer
        options.fileEncoding = self._encoding
        options.datasourceOptions = QgsVectorFileWriter.defaultDatasetOptions(driver)
        layer_options = dict(option.partition("=")[::2] for option in QgsVectorFileWriter.defaultLayerOptions(driver))
        if driver == "GPKG":
            # GDAL would spend seconds on the index as it closes the file, even after a cancel.
            layer_options["SPATIAL_INDEX"] = "NO"
            if _has_ordinary_fid(table):
                layer_options["FID"] = _find_free_name("ogc_fid", table)
        if "GEOMETRY_NAME" in layer_options:
            layer_options["GEOMETRY_NAME"] = _find_free_name(layer_options["GEOMETRY_NAME"], table)
        has_crs = table.crs is not None and table.crs.isValid()
        if driver == "GeoJSON" and has_crs and not table.crs.authid().startswith("EPSG:"):
            layer_options["RFC7946"] = "YES"  # GeoJSON cannot state such a CRS, so GDAL must transform to WGS 84.
        options.layerOptions = [f"{name}={value}" for name, value in layer_options.items()]
        if os.path.exists(path):
            options.actionOnExistingFile = QgsVectorFileWriter.ActionOnExistingFile.CreateOrOverwriteLayer
        writer = QgsVectorFileWriter.create(path, *table.schema(path), self._inputs.context.transformContext(), options)
        if writer.hasError():
            reason = writer.errorMessage()
            sip.delete(writer)
            text = tr(
                "'{0}' cannot be created ({1}). Check that the disk has free space, or choose another name or format."
            )
            raise ChangeMapError(text.format(self._destination.file, reason), "output-creation-failed")
        return table.write_to(writer, self._destination.file)

    def _add_spatial_index(self) -> None:
        """Build the GeoPackage's spatial index, which `_write_layer` leaves out."""
        dataset = open_dataset(self._staged_path, self._write_error, flags=gdal.OF_VECTOR | gdal.OF_UPDATE)
        try:
            layer = dataset.GetLayerByName(self._destination.layer)
            load_layer_definition(layer)
            name = self._destination.layer.replace("'", "''")
            # With SQLite's cache of 2 MB, most of the time would go to writing pages and reading them again.
            call_gdal(self._write_error, dataset.ExecuteSQL, f"PRAGMA cache_size = -{_INDEX_CACHE_KB}")
            statement = f"SELECT CreateSpatialIndex('{name}', '{layer.GetGeometryColumn()}')"
            result = call_gdal(self._write_error, dataset.ExecuteSQL, statement)
            dataset.ReleaseResultSet(result)
        finally:
            call_gdal(self._write_error, close_dataset, dataset)

    def _save_style_to_qml(self, layer: Any) -> None:
        """Write the layer's style beside it, unless that would replace or pass for another dataset's style."""
        if same_stem := list_files_with_same_stem(self._destination.file):
            text = tr(
                "No style file was saved, because '{0}' has the same base name as the output. Use a GeoPackage, which "
                "stores its own style."
            )
            self._inputs.runner.note(text.format(same_stem[0]))
            return
        document = QDomDocument()
        layer.exportNamedStyle(document)  # `saveNamedStyle` does not notice a full disk.
        write_text(os.path.splitext(self._staged_path)[0] + ".qml", document.toString(2))


def _save_style_to_database(layer: Any) -> None:
    if hasattr(layer, "saveStyleToDatabaseV2"):  # From QGIS 3.44, which deprecates the older method
        layer.saveStyleToDatabaseV2(_STYLE_NAME, "", True, "")
    else:
        layer.saveStyleToDatabase(_STYLE_NAME, "", True, "")


def _write_error(path: str) -> Diagnostic:
    text = tr("Writing '{0}' failed. Check that the disk has free space, or choose another output.")
    return Diagnostic(text.format(path), "write-failed")


def _feature_rejected_error(path: str, reason: str) -> ChangeMapError:
    text = tr(
        "Writing a feature to '{0}' failed ({1}). Check that the disk has free space, or choose another format. A "
        "shapefile holds only one type of geometry."
    )
    return ChangeMapError(text.format(path, reason), "write-failed")


def _find_free_name(name: str, table: FeatureTable) -> str:
    """Return a name for a column that the format adds, with underscores after it until no other column has it."""
    while name.lower() in map(str.lower, table.columns):
        name += "_"
    return name


def _field_type(name: str) -> Any:
    """Return a Qt type by name for a `QgsField`, which takes `QMetaType` from QGIS 3.38 and `QVariant` before."""
    if Qgis.QGIS_VERSION_INT >= 33800:
        return getattr(QMetaType.Type, name)
    return getattr(QVariant, name.removeprefix("QVariant").removeprefix("Q"))


def _is_nested(column_type: Any) -> bool:
    """Return whether a column is a copied field of lists or maps. Few formats hold those, so they become JSON text."""
    return isinstance(column_type, QgsField) and column_type.type() in map(_field_type, _NESTED_TYPE_NAMES)


def _has_ordinary_fid(table: FeatureTable) -> bool:
    """Return whether a copied field is called fid, but is no key. A GeoPackage would take it for one, and fail."""
    unique = QgsFieldConstraints.Constraint.ConstraintUnique
    return any(
        name.lower() == "fid" and not field.constraints().constraints() & unique
        for name, field in table.columns.items()
    )


def _extend(row: Sequence[Any], fields: Any) -> Any:
    """Return the feature that begins a row, with the rest of the row as further attributes."""
    feature, *values = row
    first_index = feature.attributeCount()
    feature.setFields(fields, False)
    feature.padAttributes(len(values))
    for index, value in enumerate(values, first_index):
        feature.setAttribute(index, value)
    return feature


def _to_geometry(cell: Any) -> Any:
    """Convert the last cell of a row to a geometry."""
    if isinstance(cell, QgsGeometry):
        return cell
    if not isinstance(cell, bytes):
        return QgsGeometry(QgsPoint(*cell))
    geometry = QgsGeometry()
    geometry.fromWkb(cell)
    if not geometry.isGeosValid():  # A patch's ring may touch itself where pixels meet at a corner.
        geometry = geometry.makeValid()
        geometry.convertToSingleType()
    return geometry
