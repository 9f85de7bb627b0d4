"""Read tables of points from text files, workbooks and layers, and escape text that would become a formula."""

from __future__ import annotations

import os
import re
from functools import partial
from typing import Any, Callable

from qgis.core import QgsVectorLayer, QgsWkbTypes
from qgis.PyQt.QtCore import QByteArray, QTextStream

from ...core.accuracy.tables import (
    ColumnNames,
    Rows,
    escape_cell,
    find_header_row,
    find_overlong_row,
    split_rows,
)
from ...core.base.messages import ChangeMapError, Diagnostic, tr
from ...core.base.runner import Runner
from ...rasters.reading.gdal_calls import read_file_chunks
from ...rasters.vector import read_workbook
from .inputs import AlgorithmInputs, is_empty, layer_file

_TEXT_EXTENSIONS = (".csv", ".tsv", ".txt")
_WORKBOOK_EXTENSIONS = (".xlsx", ".xlsm", ".xls", ".ods")


def read_point_table(inputs: AlgorithmInputs, name: str, columns: ColumnNames) -> Rows:
    """Read the rows of the table of points that the parameter `name` gives.

    A text file is read by `read_text_table`. Its layer is used only for what the file does not hold: a filter, a
    selection, unsaved edits, or columns that QGIS supplies, as by a join.
    """
    path, sheet, rows, is_whole = _read_layer(inputs, name)
    if not is_table_file(path):
        return rows
    layer_has_header = find_header_row(rows, columns) is not None
    if not is_whole and not layer_has_header:
        text = tr(
            "'{0}' has a filter, a selection or edits, but QGIS finds no columns called x, y and label in it. Name "
            "them (X_FIELD, Y_FIELD, LABEL_FIELD), or save it as a UTF-8 CSV that begins with their names."
        )
        raise ChangeMapError(text.format(path), "filtered-table-without-header")
    if is_whole and _is_text_file(path):
        text = tr("'{0}' cannot be read. Close it in other programs, and check that you may open it.")
        file_rows = read_text_table(path, columns, Diagnostic(text.format(path), "unreadable-table-file"))
        if find_header_row(file_rows, columns) is not None or not layer_has_header:
            rows = file_rows
            _warn_of_overlong_row(rows, columns, inputs.runner)
    elif is_whole and not sheet:
        rows = _read_point_sheet(rows, path, columns, inputs.runner)
    return rows


def read_text_table(path: str, columns: ColumnNames, problem: Diagnostic) -> Rows:
    """Read a delimited text file into rows of cells. `problem` is the message if it cannot be opened.

    The text is UTF-8 unless a byte-order mark says otherwise. Any other byte becomes U+FFFD. GDAL's CSV driver is
    not used, because it knows neither UTF-16 nor title rows, and loses rows to an unpaired quotation mark.
    """
    data = QByteArray(b"".join(read_file_chunks(path, problem)))
    stream = QTextStream(data)
    if hasattr(stream, "setCodec"):  # Qt 5 defaults to the system's encoding, and Qt 6 to UTF-8.
        stream.setCodec("UTF-8")
    text = stream.readAll().replace("\0", "")  # Fixed-width exports pad cells with NUL.
    return split_rows(text, columns)


def _read_layer(inputs: AlgorithmInputs, name: str) -> tuple[str, str, Rows, bool]:
    """Return a table's path, its sheet, its rows as QGIS has them, and whether they are all its rows, unedited."""
    if _is_unknown_to_qgis(inputs, name):
        path = inputs.text(name)
        inputs.vector_files.append((path, ""))
        return path, "", [], True
    source = inputs.feature_source(name)
    layer = inputs.vector_layer(name)
    path, sheet = layer_file(layer)
    body = [attribute_values(feature) for feature in source.getFeatures()]
    is_unaltered = layer is not None and not layer.subsetString() and not layer.isModified()
    return path, sheet, [source.fields().names(), *body], is_unaltered and len(body) == layer.featureCount()


def _warn_of_overlong_row(rows: Rows, columns: ColumnNames, runner: Runner) -> None:
    """Warn of the first row that has more cells than the header."""
    if number := find_overlong_row(rows, columns):
        text = tr(
            "Row {0} of the table has more cells than the header. If a note there holds the separator, the columns "
            "after it are misread: put the note in quotation marks."
        )
        runner.warn(text.format(number), "overlong-table-row")


def _read_point_sheet(layer_rows: Rows, path: str, columns: ColumnNames, runner: Runner) -> Rows:
    """Return the rows of a workbook's first sheet of points. QGIS opens the very first sheet, which may hold notes."""
    sheets = read_workbook(path)
    names = [name for name, rows in sheets.items() if find_header_row(rows, columns) is not None]
    if len(names) > 1:
        text = tr(
            "The sheets {0} all hold points, and the first is read. For another, add it to the project as a layer."
        )
        runner.warn(text.format(", ".join(f"'{name}'" for name in names)), "several-point-sheets")
    if find_header_row(layer_rows, columns) is not None:
        return layer_rows
    if not names:
        return max(sheets.values(), key=len, default=[])  # For the message that lists its columns
    runner.note(tr("Sheet: '{0}' (auto-detected)").format(names[0]))
    return sheets[names[0]]


def is_table_file(path: str) -> bool:
    """Return whether a path is an existing delimited text file or workbook, going by its extension."""
    return is_spreadsheet(path) and os.path.isfile(path)


def is_spreadsheet(path: str) -> bool:
    """Return whether a path has the extension of a delimited text file or a workbook."""
    return path.lower().endswith(_TEXT_EXTENSIONS + _WORKBOOK_EXTENSIONS)


def _is_text_file(path: str) -> bool:
    return path.lower().endswith(_TEXT_EXTENSIONS)


def formula_escaper(destination: str) -> Callable[[str], str] | None:
    """Return a function that keeps a spreadsheet from reading a cell as a formula, if the format needs one.

    It inserts an apostrophe. Only text files need that in general (CSV injection), because other formats mark a cell as
    text. But in OpenDocument files GDAL turns text that begins with "of:=" into a formula.
    """
    file = destination.split("|")[0].lower()
    if _is_text_file(file):
        return escape_cell
    return partial(re.sub, "^(?=of:=)", "'") if file.endswith(".ods") else None


def reload_table(layer: Any) -> None:
    """Reload a table's layer unless it is being edited, as another program may have added labels to its file."""
    if not is_table_file(layer_file(layer)[0]) or layer.isEditable():
        return
    selected = layer.selectedFeatureIds()  # Reloading forgets them.
    layer.reload()
    layer.selectByIds(selected)
    if layer.providerType() == "delimitedtext":  # It keeps the columns and types that it first found.
        reopened = QgsVectorLayer(layer.source(), "", "delimitedtext")
        if not _are_fields_compatible(layer.dataProvider().fields(), reopened.dataProvider().fields()):
            text = tr("The columns of '{0}' have changed since it was added. Remove the layer, and add its file again.")
            raise ChangeMapError(text.format(layer.name()), "table-columns-changed")


def _are_fields_compatible(old_fields: Any, new_fields: Any) -> bool:
    """Return whether a layer's old fields have the same names as its new ones, and can hold their values."""
    if old_fields.names() != new_fields.names():
        return False
    return all(old.typeName() in ("text", new.typeName()) for old, new in zip(old_fields, new_fields))


def attribute_values(feature: Any) -> list[Any]:
    """Return a feature's attributes, with None for empty ones."""
    return [None if is_empty(value) else value for value in feature.attributes()]


def is_table(inputs: AlgorithmInputs, name: str) -> bool:
    """Return whether the parameter `name` gives a table without geometry."""
    return _is_unknown_to_qgis(inputs, name) or inputs.feature_source(name).wkbType() == QgsWkbTypes.Type.NoGeometry


def _is_unknown_to_qgis(inputs: AlgorithmInputs, name: str) -> bool:
    """Return whether the parameter gives a table file that QGIS cannot open as a layer."""
    return is_table_file(inputs.text(name)) and inputs.parameter_as("Source", name) is None
