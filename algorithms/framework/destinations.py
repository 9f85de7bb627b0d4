"""Parses the destination of a vector output, and checks that writing it destroys nothing.

An output must not overwrite an input, labels that a user has entered, unsaved edits, or a file's other layers.
"""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

from osgeo import gdal
from qgis.core import QgsDataSourceUri, QgsProcessing, QgsVectorFileWriter, QgsVectorLayer

from ...core.accuracy.cell_values import UNLABELLED, parse_label
from ...core.accuracy.tables import (
    LABEL_NAMES,
    MAX_TITLE_ROWS,
    POINT_COLUMNS,
    ColumnNames,
    find_column,
    find_header_row,
)
from ...core.base.jobs import check_cancelled
from ...core.base.messages import ChangeMapError, Diagnostic, tr
from ...rasters.database import is_database
from ...rasters.reading.gdal_calls import call_gdal, closing_dataset, decode_text, load_layer_definition, open_dataset
from ...rasters.transaction import Transaction, is_same_file
from .inputs import layer_file
from .spreadsheets import attribute_values, read_text_table

LayerFiles = Sequence[tuple[str, str]]  # (file, layer name) of each layer. The name may be empty.

SHAPEFILE_DRIVER = "ESRI Shapefile"
_FOLDER_DRIVERS = ("OpenFileGDB", "FileGDB", "PDS4")
_MULTI_LAYER_DRIVERS = ("XLSX", "ODS", "KML", "LIBKML", "GML", "OpenFileGDB", "FileGDB")  # Besides the databases
_DRIVER_COLUMNS = ("fid", "ogc_fid", "tessellate", "extrude", "visibility", "draworder")  # Added by GDAL's drivers


class FeatureDestination(NamedTuple):
    """The file and layer that a vector output is written to."""

    file: str
    layer: str
    driver: str  # GDAL's name for the format
    has_layer_name: bool  # False if the layer is just named after the file
    copies_labels: bool = False  # Whether the output takes a field `label` from an input, which thus keeps those labels

    @property
    def is_database(self) -> bool:
        """Whether the format is built on SQLite."""
        return self.driver in ("GPKG", "SQLite")

    @property
    def is_folder(self) -> bool:
        """Whether the format keeps its data in a folder, which a `Transaction` cannot stage."""
        return self.driver in _FOLDER_DRIVERS

    @property
    def keeps_other_layers(self) -> bool:
        """Whether writing the layer preserves the file's other layers."""
        return self.is_database or (self.is_folder and self.has_layer_name)


def parse_destination(text: str, layer: str = "") -> FeatureDestination | None:
    """Parse a destination as QGIS does, or return None for a temporary layer or a table of a provider other than OGR.

    `layer` is the layer name to use if the text has none.
    """
    if not text or text == QgsProcessing.TEMPORARY_OUTPUT or re.match(r"(?!ogr:)\w{2,}:", text):
        return None
    file, _, options = re.sub("^ogr:(//)?", "", text).partition("|layername=")
    layer = options.partition("|")[0] or layer
    if text.startswith("ogr:"):
        uri = QgsDataSourceUri(file)
        if uri.database():
            file = uri.database()
            layer = uri.table() or layer
    file, driver = _resolve_format(file)
    name = layer or os.path.basename(file).lstrip(".").partition(".")[0]
    if driver == "SQLite":  # This driver launders every name in the same way.
        name = re.sub("[A-Z]", lambda letter: letter[0].lower(), name)
        name = re.sub("[-'#]", "_", name)
    return FeatureDestination(file, name, driver, bool(layer))


def list_edited_layers(project: Any) -> LayerFiles:
    """List the layers that are in edit mode. Call this on the project's thread."""
    layers = project.mapLayers().values() if project else ()
    return [layer_file(layer) for layer in layers if isinstance(layer, QgsVectorLayer) and layer.isEditable()]


def protect_inputs(destination: FeatureDestination, inputs: LayerFiles, transaction: Transaction) -> None:
    """Raise an error if the destination would replace an input. A named layer may join an input in its database."""
    # A file that holds no vector input stays protected, because it may hold a raster input.
    holds_input = any(is_same_file(destination.file, file) for file, _ in inputs)
    if holds_input and destination.has_layer_name and not _would_replace(destination, inputs):
        transaction.unprotect_input(destination.file)
    transaction.check_not_input(destination.file)


def protect_edits(destination: FeatureDestination, edited_layers: LayerFiles) -> None:
    """Raise an error if the destination would replace a layer in edit mode, which may have unsaved labels."""
    if _would_replace(destination, edited_layers):
        text = tr("'{0}' is being edited in QGIS, so it was not replaced. Stop editing it, or choose another name.")
        raise ChangeMapError(text.format(destination.file), "output-being-edited")


def protect_contents(destination: FeatureDestination, columns: Collection[str] = (), copy_path: str = "") -> list[str]:
    """Raise an error if labels or other layers would be lost, and return the names of the other layers that are kept.

    `columns` are those of the new output. Without them, only a column named `label` is checked. If `copy_path` is
    given, that copy is read instead of the destination's file.
    """
    file = copy_path or destination.file
    if destination.driver == SHAPEFILE_DRIVER:
        file = file[:-4] + ".dbf"  # A table without geometry has no .shp file.
    if not os.path.exists(file) or (os.path.isfile(file) and not os.path.getsize(file)):
        return []
    text = tr("'{0}' cannot be read, and may contain labels. Delete it, or choose another name.")
    read_error = Diagnostic(text.format(destination.file), "unreadable-existing-output")
    if destination.driver == "CSV":  # GDAL misreads some CSV files that spreadsheets save.
        _protect_labels(
            read_text_table(file, ColumnNames(), read_error), columns, destination.file, destination.copies_labels
        )
        return []
    try:
        dataset = open_dataset(file, read_error, ["@WRITE_GFS=NO"], gdal.OF_VECTOR)
    except ChangeMapError:
        # GDAL cannot open a GeoPackage without vector layers, whose contents are kept anyway, nor an SQL dump.
        if (destination.is_database and is_database(file)) or destination.driver == "PGDUMP":
            return []
        raise
    with closing_dataset(dataset):
        other_layers = _protect_dataset(dataset, destination, columns, read_error)
    if other_layers and not destination.keeps_other_layers:
        text = tr(
            "'{0}' contains other layers or sheets ({1}), which would be lost. Choose another name, or use a "
            "GeoPackage, whose other layers are kept."
        )
        raise ChangeMapError(text.format(destination.file, ", ".join(other_layers)), "output-holds-other-layers")
    return other_layers


def protect_table(destination: str, columns: Collection[str], copies_labels: bool) -> None:
    """Raise an error if labels would be lost in a table of another provider, given as `provider:address`."""
    provider, _, address = destination.partition(":")
    if provider == "memory" or not address:
        return
    if provider == "postgis":
        provider = "postgres"
    layer = QgsVectorLayer(address.removeprefix("//"), "", provider, QgsVectorLayer.LayerOptions(False))
    if layer.isValid():
        rows = chain([layer.fields().names()], map(attribute_values, layer.getFeatures()))
        _protect_labels(rows, columns, destination, copies_labels)


def _resolve_format(file: str) -> tuple[str, str]:
    """Return the path with the extension that QGIS will give it, and GDAL's driver for it."""
    stem, extension = os.path.splitext(file)
    extension = extension.lower()
    driver = QgsVectorFileWriter.driverForExtension(extension)
    if not driver:
        return f"{file}.gpkg", "GPKG"
    if extension == ".shp":
        return f"{stem}.shp", driver  # GDAL writes a shapefile's extensions in lower case.
    metadata = QgsVectorFileWriter.MetaData()
    if QgsVectorFileWriter.driverMetadata(driver, metadata) and f"*{extension}" not in metadata.glob.split():
        return f"{file}.{metadata.ext.split()[0]}", driver
    return file, driver


def _would_replace(destination: FeatureDestination, layers: LayerFiles) -> bool:
    """Return True if writing the destination would replace one of the layers."""
    names = [name.lower() for file, name in layers if file and is_same_file(destination.file, file)]
    return any(name in ("", destination.layer.lower()) or not destination.keeps_other_layers for name in names)


def _protect_dataset(
    dataset: Any, destination: FeatureDestination, columns: Collection[str], read_error: Diagnostic
) -> list[str]:
    """Check the OGR layer that will be replaced for labels, and return the names of the dataset's other layers."""
    if destination.is_database:
        dataset.GetLayerByName(destination.layer)  # The SQLite driver lists a non-spatial table only after this.
    layers = [dataset.GetLayer(index) for index in range(dataset.GetLayerCount())]
    if destination.driver in _MULTI_LAYER_DRIVERS:
        layers = [layer for layer in layers if call_gdal(read_error, layer.GetFeatureCount)]
    other_layers = []
    for layer in layers:
        name = decode_text(layer.GetName())
        has_same_name = name.lower() == destination.layer.lower()
        if has_same_name or (len(layers) == 1 and _is_renamed(layer, destination, columns)):
            load_layer_definition(layer)
            call_gdal(
                read_error, _protect_labels, _read_rows(layer), columns, destination.file, destination.copies_labels
            )
        elif name != "layer_styles":  # QGIS's own table of styles
            other_layers.append(name)
    return other_layers


def _is_renamed(layer: Any, destination: FeatureDestination, columns: Collection[str]) -> bool:
    """Return True if a file's only layer is the one to replace, although it has another name."""
    if destination.keeps_other_layers:
        return False
    is_earlier_result = _has_columns([field.GetName() for field in layer.schema], columns)
    return destination.driver not in _MULTI_LAYER_DRIVERS or (is_earlier_result and not destination.has_layer_name)


def _read_rows(layer: Any) -> Iterator[Sequence[Any]]:
    """Yield the field names of an OGR layer, and then each feature's values."""
    names = [decode_text(field.GetName()) for field in layer.schema]
    yield names
    layer.ResetReading()
    for feature in layer:
        yield [feature.GetField(index) for index in range(len(names))]


def _protect_labels(
    rows: Iterable[Sequence[Any]], columns: Collection[str], display_name: str, copies_labels: bool
) -> None:
    """Raise an error if an existing table contains labels.

    It does if a column with a common label name has any entry, or if most entries of another column parse as labels.
    """
    rows = iter(rows)
    first_rows = list(islice(rows, MAX_TITLE_ROWS))
    if not first_rows or (copies_labels and not columns):
        return
    header_index = find_header_row(first_rows, ColumnNames()) or 0
    header, *body = first_rows[header_index:]
    label_columns = {index for index, name in enumerate(header) if find_column([name], LABEL_NAMES) is not None}
    if columns:
        # The columns that an earlier run wrote may hold zeros and ones that are not labels.
        generated_names = set(map(_column_key, [*columns, *POINT_COLUMNS, *_DRIVER_COLUMNS]))
        if not copies_labels:
            generated_names.remove("label")
        generated = {index for index, name in enumerate(header) if _column_key(name) in generated_names}
        if not _has_columns(header, columns):  # The table is no earlier result of the same algorithm.
            generated -= label_columns
        width = max(map(len, first_rows))
        candidates = [index for index in range(width) if index not in generated]
    else:
        candidates = [index for index in label_columns if _column_key(header[index]) == "label"]
    if not candidates:
        return

    entry_counts = dict.fromkeys(candidates, 0)
    label_counts = dict.fromkeys(candidates, 0)
    for row in chain(body, rows):
        check_cancelled()
        for index in candidates:
            label = _try_parse_label(row[index]) if index < len(row) else UNLABELLED
            if label == UNLABELLED:
                continue
            entry_counts[index] += 1
            if index in label_columns or (label is not None and not isinstance(row[index], float)):
                label_counts[index] += 1
    for index in candidates:
        if label_counts[index] > entry_counts[index] / 2:
            column = header[index] if index < len(header) else ""
            text = tr(
                "'{0}' contains {1:,} label(s) in the column '{2}', which would be lost. Choose another name, or "
                "delete the layer if you no longer need them."
            )
            raise ChangeMapError(text.format(display_name, label_counts[index], column), "output-holds-labels")


def _has_columns(header: Sequence[Any], columns: Collection[str]) -> bool:
    return set(map(_column_key, columns)) <= set(map(_column_key, [*header, *_DRIVER_COLUMNS]))


def _column_key(name: Any) -> str:
    """Reduce a column's name to the part that every format preserves."""
    return str(name).lower()[:8]


def _try_parse_label(cell: Any) -> int | None:
    """Parse a cell as a label, or return None if it holds something else."""
    try:
        return parse_label(cell)
    except ChangeMapError:
        return None
