"""Tables as QGIS and GDAL read them, and text that a spreadsheet will not take for a formula."""

from __future__ import annotations

import os
import re
from typing import Any

from qgis.core import QgsVectorLayer, QgsWkbTypes

from ...core.analysis.delimited import filled_rows, overlong_row, rows_of_text
from ...core.analysis.tables import Columns, PointRow, Rows, header_row, read_table
from ...core.base.messages import ChangeMapError, Diagnostic, tr
from ...core.base.runner import Runner
from ...rasters.reading.access import read_bytes
from ...rasters.reading.sheets import read_sheets
from .inputs import Inputs, is_empty
from .layers import file_of

_TEXT, _WORKBOOKS = (".csv", ".tsv", ".txt"), (".xlsx", ".xlsm", ".xls", ".ods")
# Where a cell may begin, also in a spreadsheet that parts the columns otherwise than we did
_FORMULA_IN_TEXT = re.compile(r"(^\s*|[;\t\r\n])(?=[=+\-@])")


def is_table_file(path: str) -> bool:
    return path.lower().endswith(_TEXT + _WORKBOOKS) and os.path.isfile(path)


def _is_text(path: str) -> bool:
    return path.lower().endswith(_TEXT)


def as_plain_text(text: str, destination: str) -> str:
    """Other formats mark a cell as text, but GDAL makes a formula of OpenDocument's prefix."""
    file = destination.split("|")[0].lower()
    if _is_text(file):
        return _FORMULA_IN_TEXT.sub(r"\1'", text)
    return f"'{text}" if file.endswith(".ods") and text.startswith("of:=") else text


def refresh(layer: Any) -> None:
    """A table that is open in QGIS has usually been labelled in another program since."""
    if not is_table_file(file_of(layer)[0]) or layer.isEditable():
        return
    selected = layer.selectedFeatureIds()  # Reloading forgets them.
    layer.reload()
    layer.selectByIds(selected)
    if layer.providerType() == "delimitedtext":  # It keeps the columns and types that it first found.
        anew = QgsVectorLayer(layer.source(), "", "delimitedtext")
        if not _holds(layer.dataProvider().fields(), anew.dataProvider().fields()):
            text = tr("The columns of '{0}' have changed since it was added. Remove the layer, and add its file again.")
            raise ChangeMapError(text.format(layer.name()), "table-columns-changed")


def _holds(old: Any, new: Any) -> bool:
    """Whether a layer's old fields can hold the values of its new ones."""
    return old.names() == new.names() and all(was.typeName() in ("text", now.typeName()) for was, now in zip(old, new))


def values_of(feature: Any) -> list[Any]:
    return [None if is_empty(value) else value for value in feature.attributes()]


def is_table(inputs: Inputs, name: str) -> bool:
    return _is_unknown_to_qgis(inputs, name) or inputs.source(name).wkbType() == QgsWkbTypes.Type.NoGeometry


def _is_unknown_to_qgis(inputs: Inputs, name: str) -> bool:
    return is_table_file(inputs.text(name)) and inputs.get("Source", name) is None


def table_records(inputs: Inputs, name: str, columns: Columns) -> list[PointRow]:
    """Through the layer, which minds filters, selections and edits. The file is read where the layer misreads it."""
    if _is_unknown_to_qgis(inputs, name):
        path, sheet, rows, is_whole = inputs.text(name), "", [], True
        inputs.vectors.append((path, sheet))
    else:
        source, layer = inputs.source(name), inputs.vector_layer(name)
        (path, sheet), rows = file_of(layer), [source.fields().names(), *map(values_of, source.getFeatures())]
        is_whole = layer is not None and not (layer.subsetString() or layer.isModified())
        is_whole = is_whole and len(rows) - 1 == layer.featureCount()
    if not is_table_file(path):
        return read_table(rows, columns)
    if not is_whole and header_row(rows, columns) is None:
        text = tr(
            "'{0}' has a filter, a selection or edits, but QGIS finds no columns called x, y and label in it. Name "
            "them (X_FIELD, Y_FIELD, LABEL_FIELD), or save it as a UTF-8 CSV that begins with their names."
        )
        raise ChangeMapError(text.format(path), "filtered-table-without-header")
    if is_whole and _is_text(path):
        return read_table(_checked_text(rows, path, columns, inputs.runner), columns)
    if is_whole and not sheet:
        return read_table(_sheet_of_points(rows, path, columns, inputs.runner), columns)
    return read_table(rows, columns)


def _checked_text(of_layer: Rows, path: str, columns: Columns, runner: Runner) -> Rows:
    """The layer's rows if it reads the file right, or if it alone has the columns, as by a join."""
    text = tr("'{0}' cannot be read. Close it in other programs, and check that you may open it.")
    problem = Diagnostic(text.format(path), "unreadable-table")
    of_file = rows_of_text(b"".join(read_bytes(path, problem)), columns)
    header, has_header = header_row(of_file, columns), header_row(of_layer, columns) == 0
    if header is None:
        return of_layer if has_header else of_file
    if number := overlong_row(of_file, header):
        text = tr(
            "Row {0} of the table has more cells than the header. If a note there holds the separator, the columns "
            "after it are misread: put the note in quotation marks."
        )
        runner.warn(text.format(number), "overlong-table-row")
    is_garbled = any("\ufffd" in str(cell) for row in of_layer for cell in row)
    has_all_rows = filled_rows(of_layer) == filled_rows(of_file[header:])
    return of_layer if has_header and has_all_rows and not is_garbled else of_file


def _sheet_of_points(of_layer: Rows, path: str, columns: Columns, runner: Runner) -> Rows:
    """The layer is a workbook's first sheet, which may hold notes or a draft."""
    sheets = read_sheets(path)
    names = [name for name, rows in sheets.items() if header_row(rows, columns) is not None]
    if len(names) > 1:
        text = tr(
            "The sheets {0} all hold points, and the first is read. For another, add it to the project as a layer."
        )
        runner.warn(text.format(", ".join(f"'{name}'" for name in names)), "several-point-sheets")
    if header_row(of_layer, columns) is not None:
        return of_layer
    if not names:
        return max(sheets.values(), key=len, default=[])  # For the message that lists its columns
    runner.note(tr("The points are read from the sheet '{0}'.").format(names[0]))
    return sheets[names[0]]
