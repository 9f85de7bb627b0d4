"""The file, layer and format that the name of a feature output stands for.

What a feature output must not overwrite: inputs, labels, unsaved edits and other layers.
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
from ...core.accuracy.tables import LABEL_NAMES, POINT_COLUMNS, ColumnNames, find_column, find_header_row
from ...core.base.jobs import check_cancelled
from ...core.base.messages import ChangeMapError, Diagnostic, tr
from ...rasters.database import is_database
from ...rasters.reading.gdal_calls import call_gdal, closing_dataset, decode_text, load_layer_definition, open_dataset
from ...rasters.transaction import Transaction, is_same_file
from .inputs import layer_file
from .spreadsheets import attribute_values, read_text_table

SHAPEFILE_DRIVER = "ESRI Shapefile"
_FOLDER_DRIVERS = ("OpenFileGDB", "FileGDB", "PDS4")


class FeatureDestination(NamedTuple):
    """`driver` is GDAL's name for the format, and `is_named` tells whether the user chose the layer's name."""

    file: str
    layer: str
    driver: str
    has_layer_name: bool

    @property
    def is_database(self) -> bool:
        """Tell whether the format is built on SQLite."""
        return self.driver in ("GPKG", "SQLite")

    @property
    def is_folder(self) -> bool:
        """Tell whether the format keeps its data in a folder, which cannot be drafted as a file can."""
        return self.driver in _FOLDER_DRIVERS

    @property
    def keeps_other_layers(self) -> bool:
        """Tell whether writing the layer leaves the file's other layers as they are."""
        return self.is_database or (self.is_folder and self.has_layer_name)


def parse_destination(text: str, layer: str = "") -> FeatureDestination | None:
    """Read a destination as QGIS does, or return None for a temporary layer and for another provider's table.

    `layer` is the name to use unless the text has one.
    """
    if not text or text == QgsProcessing.TEMPORARY_OUTPUT or re.match(r"(?!ogr:)\w{2,}:", text):
        return None
    file, _, options = re.sub("^ogr:(//)?", "", text).partition("|layername=")
    layer = options.partition("|")[0] or layer
    if text.startswith("ogr:") and (uri := QgsDataSourceUri(file)).database():
        file, layer = uri.database(), uri.table() or layer
    file, driver = _with_format(file)
    name = layer or os.path.basename(file).lstrip(".").partition(".")[0]
    if driver == "SQLite":  # Its driver does this to every name.
        name = re.sub("[-'#]", "_", re.sub("[A-Z]", lambda letter: letter[0].lower(), name))
    return FeatureDestination(file, name, driver, bool(layer))


def _with_format(file: str) -> tuple[str, str]:
    """Find the driver, and give the file the extension that it will be written with."""
    stem, extension = os.path.splitext(file)
    driver = QgsVectorFileWriter.driverForExtension(extension.lower())
    if not driver:
        return f"{file}.gpkg", "GPKG"
    if extension.lower() == ".shp":
        return f"{stem}.shp", driver  # GDAL writes its parts in lower case.
    known = QgsVectorFileWriter.MetaData()
    if QgsVectorFileWriter.driverMetadata(driver, known) and f"*{extension.lower()}" not in known.glob.split():
        return f"{file}.{known.ext.split()[0]}", driver
    return file, driver


LayerFiles = Sequence[tuple[str, str]]  # Their files, and their names in those. A name may be empty.

_MANY_LAYERS = ("XLSX", "ODS", "KML", "LIBKML", "GML", "OpenFileGDB", "FileGDB")
_ADDED_BY_DRIVERS = ("fid", "ogc_fid", "tessellate", "extrude", "visibility", "draworder")
_TITLE_ROWS = 50


def list_edited_layers(project: Any) -> LayerFiles:
    """List the layers that are in edit mode. Call this on the project's thread."""
    layers = project.mapLayers().values() if project else ()
    return [layer_file(layer) for layer in layers if isinstance(layer, QgsVectorLayer) and layer.isEditable()]


def protect_inputs(destination: FeatureDestination, inputs: LayerFiles, transaction: Transaction) -> None:
    """Let a named layer join an input in its database, but refuse one that would take an input's place."""
    is_shared = any(is_same_file(destination.file, file) for file, _ in inputs)  # If not, it may still hold a raster.
    if is_shared and destination.has_layer_name and not _is_among(destination, inputs):
        transaction.unprotect_input(destination.file)
    transaction.check_not_input(destination.file)


def protect_edits(destination: FeatureDestination, edited: LayerFiles) -> None:
    """Refuse to replace a layer that is being edited, whose labels may not be saved yet."""
    if _is_among(destination, edited):
        text = tr("'{0}' is being edited in QGIS, so it is not replaced. Stop editing it, or choose another name.")
        raise ChangeMapError(text.format(destination.file), "output-being-edited")


def protect_contents(destination: FeatureDestination, columns: Collection[str] = (), copy: str = "") -> list[str]:
    """Refuse to lose labels or other layers, and return the names of the other layers, which will be kept.

    `columns` are those of the output; until they are known, only a column called `label` counts. A `copy` of the file
    is read in its place.
    """
    file = copy or destination.file
    if destination.driver == SHAPEFILE_DRIVER:
        file = file[:-4] + ".dbf"  # A table has no other part.
    if not os.path.exists(file) or (os.path.isfile(file) and not os.path.getsize(file)):
        return []
    text = tr("'{0}' cannot be read, and may hold labels. Delete it, or choose another name.")
    problem = Diagnostic(text.format(destination.file), "unreadable-existing-output")
    if destination.driver == "CSV":  # GDAL misreads some of what spreadsheets save.
        _protect_labels(read_text_table(file, ColumnNames(), problem), columns, destination.file)
        return []
    others = _protect_layers(file, destination, columns, problem)
    if others and not destination.keeps_other_layers:
        text = tr(
            "'{0}' holds other layers or sheets ({1}), which would be lost. Choose another name, or a GeoPackage, "
            "whose other layers are kept."
        )
        raise ChangeMapError(text.format(destination.file, ", ".join(others)), "output-holds-other-layers")
    return others


def protect_table(destination: str, columns: Collection[str]) -> None:
    """Refuse to lose the labels in a table of another provider, whose destination reads `provider:address`."""
    provider, _, address = destination.partition(":")
    if provider == "memory" or not address:
        return
    provider = {"postgis": "postgres"}.get(provider, provider)
    layer = QgsVectorLayer(address.removeprefix("//"), "", provider, QgsVectorLayer.LayerOptions(False))
    if layer.isValid():
        _protect_labels(
            chain([layer.fields().names()], map(attribute_values, layer.getFeatures())), columns, destination
        )


def _is_among(destination: FeatureDestination, layers: LayerFiles) -> bool:
    """Tell whether writing the destination would replace one of these layers."""
    names = [name.lower() for file, name in layers if file and is_same_file(destination.file, file)]
    return any(name in ("", destination.layer.lower()) or not destination.keeps_other_layers for name in names)


def _protect_layers(
    file: str, destination: FeatureDestination, columns: Collection[str], problem: Diagnostic
) -> list[str]:
    """Look for labels in the layer that will be replaced, and return the names of the others."""
    try:
        dataset = open_dataset(file, problem, ["@WRITE_GFS=NO"], gdal.OF_VECTOR)
    except ChangeMapError:
        # GDAL opens no GeoPackage without features, which is kept anyway, and never reads a dump of SQL.
        if (destination.is_database and is_database(file)) or destination.driver == "PGDUMP":
            return []
        raise
    with closing_dataset(dataset):
        return _protect_dataset(dataset, destination, columns, problem)


def _protect_dataset(
    dataset: Any, destination: FeatureDestination, columns: Collection[str], problem: Diagnostic
) -> list[str]:
    if destination.is_database:
        dataset.GetLayerByName(destination.layer)  # SQLite's driver lists a plain table only once it was asked for.
    layers, others = list(map(dataset.GetLayer, range(dataset.GetLayerCount()))), []
    if destination.driver in _MANY_LAYERS:
        layers = [layer for layer in layers if call_gdal(problem, layer.GetFeatureCount)]
    for layer in layers:
        name = decode_text(layer.GetName())
        if name.lower() == destination.layer.lower() or (len(layers) == 1 and _is_renamed(layer, destination, columns)):
            load_layer_definition(layer)
            call_gdal(problem, _protect_labels, _rows_of(layer), columns, destination.file)
        elif name != "layer_styles":
            others.append(name)
    return others


def _is_renamed(layer: Any, destination: FeatureDestination, columns: Collection[str]) -> bool:
    """Tell whether a file's only layer is the one to replace, although it has another name."""
    if destination.keeps_other_layers:
        return False
    is_earlier_result = _has_columns([field.GetName() for field in layer.schema], columns)
    return destination.driver not in _MANY_LAYERS or (is_earlier_result and not destination.has_layer_name)


def _has_columns(header: Sequence[Any], columns: Collection[str]) -> bool:
    return set(map(_shortened, columns)) <= set(map(_shortened, header))


def _shortened(name: Any) -> str:
    """Reduce a column's name to what every format keeps of it."""
    return str(name).lower()[:8]


def _rows_of(layer: Any) -> Iterator[Sequence[Any]]:
    """Yield the names of an OGR layer's fields, and then each feature's values."""
    names = [decode_text(field.GetName()) for field in layer.schema]
    yield names
    layer.ResetReading()
    for feature in layer:
        yield [feature.GetField(index) for index in range(len(names))]


def _protect_labels(rows: Iterable[Sequence[Any]], columns: Collection[str], shown: str) -> None:
    """Refuse a table in which a column with a label's usual name has any entry, or another column mostly labels."""
    rows = iter(rows)
    top = list(islice(rows, _TITLE_ROWS))
    header, *body = top[find_header_row(top, ColumnNames()) or 0 :] or [[]]
    usual = {index for index, name in enumerate(header) if find_column([name], LABEL_NAMES) is not None}
    computed = set(map(_shortened, [*columns, *POINT_COLUMNS, *_ADDED_BY_DRIVERS])) - {"label"}
    own = {index for index, name in enumerate(header) if _shortened(name) in computed}
    if not _has_columns(header, columns):
        own -= usual
    suspects = [index for index in range(max(map(len, top), default=0)) if index not in own]
    if not columns:
        suspects = [index for index in usual if _shortened(header[index]) == "label"]
    filled, labelled = dict.fromkeys(suspects, 0), dict.fromkeys(suspects, 0)
    for row in chain(body, rows) if suspects else ():
        check_cancelled()
        for index in suspects:
            if index < len(row) and (label := _label_in(row[index])) != UNLABELLED:
                filled[index] += 1
                labelled[index] += index in usual or (label is not None and not isinstance(row[index], float))
    for index in suspects:
        if labelled[index] > filled[index] / 2:
            text = tr(
                "'{0}' holds {1:,} label(s) in the column '{2}', which would be lost. Choose another name, or delete "
                "the layer if you no longer need them."
            )
            raise ChangeMapError(
                text.format(shown, labelled[index], header[index] if index < len(header) else ""), "output-holds-labels"
            )


def _label_in(cell: Any) -> int | None:
    """Read a cell as a label, or return None if it holds something else."""
    try:
        return parse_label(cell)
    except ChangeMapError:
        return None
