"""Tables as QGIS and GDAL read them, and text that a spreadsheet will not take for a formula."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from typing import Any

from qgis.core import QgsWkbTypes

from ...core.analysis.delimited import rows_of_text
from ...core.analysis.tables import Columns, Record, Rows, header_row, read_table
from ...core.base.messages import ChangeMapError, tr
from ...rasters.reading.access import read_bytes
from ...rasters.reading.sheets import read_sheets
from .inputs import Inputs, file_of, is_empty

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
    if is_table_file(file_of(layer)[0]) and not layer.isEditable():
        selected = layer.selectedFeatureIds()  # Reloading forgets them.
        layer.reload()
        layer.selectByIds(selected)


def values_of(feature: Any) -> list[Any]:
    return [None if is_empty(value) else value for value in feature.attributes()]


def is_table(inputs: Inputs, name: str) -> bool:
    return _is_unknown_to_qgis(inputs, name) or inputs.source(name).wkbType() == QgsWkbTypes.Type.NoGeometry


def _is_unknown_to_qgis(inputs: Inputs, name: str) -> bool:
    return is_table_file(inputs.text(name)) and inputs.get("Source", name) is None


def table_records(inputs: Inputs, name: str, columns: Columns) -> list[Record]:
    """Through the layer, which minds filters and selections. Only a file that it misreads is read another way."""
    if _is_unknown_to_qgis(inputs, name):
        inputs.vectors.append((inputs.text(name), ""))
        return read_table(_rows_of_file(inputs.text(name), columns, inputs), columns)
    source, layer = inputs.source(name), inputs.vector_layer(name)
    rows: Rows = [source.fields().names(), *map(values_of, source.getFeatures())]
    (path, sheet), header = file_of(layer), header_row(rows, columns)
    if not is_table_file(path) or (sheet and not _is_text(path)):
        return read_table(rows, columns)
    if layer.subsetString() or layer.isModified() or len(rows) - 1 != layer.featureCount():
        if header is None:
            text = tr(
                "The layer '{0}' has a filter, a selection or edits, but QGIS finds no columns called x, y and label. "
                "Name them (X_FIELD, Y_FIELD, LABEL_FIELD), or save it as a UTF-8 CSV that begins with their names."
            )
            raise ChangeMapError(text.format(source.sourceName()))
        return read_table(rows, columns)
    if _is_text(path) and header == 0:  # Below a title, GDAL reads only as many columns as that has.
        with suppress(ChangeMapError):  # It also stumbles over a lone quotation mark, as for inches.
            return read_table(rows, columns)
    is_misread = _is_text(path) or header is None
    return read_table(_rows_of_file(path, columns, inputs) if is_misread else rows, columns)


def _rows_of_file(path: str, columns: Columns, inputs: Inputs) -> Rows:
    """Of a workbook, those of the one sheet that holds points."""
    if _is_text(path):
        problem = tr("'{0}' cannot be read. Close it in other programs, and check that you may open it.").format(path)
        return rows_of_text(b"".join(read_bytes(path, problem)), columns)
    sheets = read_sheets(path)
    names = [name for name, rows in sheets.items() if header_row(rows, columns) is not None]
    if len(names) > 1:
        text = tr("The sheets {0} could each be meant. Add the right one to the project, and choose it as a layer.")
        raise ChangeMapError(text.format(", ".join(f"'{name}'" for name in names)))
    if not names:
        return max(sheets.values(), key=len, default=[])  # For the message that lists its columns
    inputs.runner.note(tr("The points are read from the sheet '{0}'.").format(names[0]))
    return sheets[names[0]]
