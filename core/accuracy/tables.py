"""The columns of reference points, in a layer or in a table as people save it from a spreadsheet."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections.abc import Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

from ..base.messages import ChangeMapError, tr
from .cell_values import (
    DECIMAL_MARKS,
    UNDECODED,
    UNLABELLED,
    find_decimal_marks,
    find_thousands_separators,
    has_ambiguous_separator,
    is_short_scientific,
    parse_binary_label,
    parse_label,
    parse_number,
)
from .reference_points import PointDesign, is_generated_stratum_name

X_NAMES = ("x", "lon", "long", "lng", "longitude", "east", "easting", "xcoord", "coordx", "pointx", "utmx")
Y_NAMES = ("y", "lat", "latitude", "north", "northing", "ycoord", "coordy", "pointy", "utmy")
LABEL_NAMES = ("label", "class", "change", "changed", "reference", "ref", "truth")
# What drawn points are stored with. The first two are for the person who labels them.
POINT_COLUMNS = {
    "id": int, "label": str, "x": float, "y": float, "crs": str, "stratum": str, "weight": float, "drawn": int,
}  # fmt: skip
SEPARATORS = ",;\t| "
_MOST_TITLE_ROWS = 50
_ORIGIN_COLUMNS = ("stratum", "weight", "drawn")
_LIMITS = {"weight": (1e-9, 1e15), "drawn": (1, 1e9)}

Rows = Sequence[Sequence[Any]]
Row = dict[str, Any]  # The cells that matter, by their columns' roles


class ColumnNames(NamedTuple):
    """The names that the user gave. An empty one is looked for among the usual names."""

    x: str = ""
    y: str = ""
    label: str = ""


class PointRow(NamedTuple):
    """What a row says of its point. Only a table's rows have a `place` and a `crs`."""

    label: int
    identifier: str = ""
    design: PointDesign | None = None
    coordinates: tuple[float, float] = (0.0, 0.0)
    crs: str = ""


def find_column(header: Sequence[Any], names: Sequence[str]) -> int | None:
    """In any letter case, and with or without a unit in brackets. Refuses to choose between several."""
    found = _columns_named(header, names)
    if len(found) > 1:
        text = tr("The columns {0} could each be meant. Name the right ones (X_FIELD, Y_FIELD, LABEL_FIELD).")
        raise ChangeMapError(text.format(", ".join(f"'{header[index]}'" for index in found)), "ambiguous-columns")
    return found[0] if found else None


def find_label_column(names: Sequence[str], chosen: str) -> int:
    """Among a layer's fields: the chosen one, or else the one with a usual name."""
    index = names.index(chosen) if chosen in names else find_column(names, [chosen] if chosen else LABEL_NAMES)
    if index is None:
        text = tr("Choose the field that holds the features' labels (LABEL_FIELD). They have: {0}")
        raise ChangeMapError(text.format(", ".join(names)), "no-label-field")
    return index


def parse_attributes(names: Sequence[str], rows: Rows, label_field: str) -> list[PointRow]:
    """A record for each feature of a layer."""
    indices = {**_optional_columns(names), "label": find_label_column(names, label_field)}
    return _records({number: _picked(row, indices) for number, row in enumerate(rows, 1)})


def find_header_row(rows: Rows, columns: ColumnNames) -> int | None:
    """The first that names both coordinates and the label. Any above it are titles."""
    for number, row in enumerate(rows[:_MOST_TITLE_ROWS]):
        if all(_columns_named(row, names) for names in _accepted_names(columns)):
            return number
    return None


def split_rows(text: str, columns: ColumnNames) -> Rows:
    """Split delimited text into rows of cells, at the separator under which the table has a header.

    The header alone decides, so commas in notes and numbers play no part. If no separator gives one, that which
    gives most columns is used, so that a message can list them.
    """

    def split(separator: str, max_rows: int | None = None) -> Rows:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
        try:
            return list(islice(reader, max_rows))
        except csv.Error as error:
            problem = tr("The table cannot be read ({0}). Check its quotation marks, or save it again as CSV.")
            raise ChangeMapError(problem.format(error), "unreadable-table") from None

    wide_rows = {}
    for separator in SEPARATORS:
        top = split(separator, _MOST_TITLE_ROWS)
        if find_header_row(top, columns) is not None:
            return split(separator)
        if separator != " ":  # Any sentence would win.
            wide_rows[separator] = sum(len(row) > 2 for row in top)
    return split(max(wide_rows, key=wide_rows.__getitem__))


def find_overlong_row(rows: Rows, columns: ColumnNames) -> int | None:
    """Return the number, from 1, of the first row with entries beyond the header's last column, if there is one."""
    header = find_header_row(rows, columns)
    if header is None:
        return None
    width = len(rows[header])
    for number, row in enumerate(rows[header + 1 :], header + 2):
        if any(map(_text, row[width:])):
            return number
    return None


def parse_table(rows: Rows, columns: ColumnNames) -> list[PointRow]:
    """A record for each point. Rows without a label or a place, such as those of units, are passed over."""
    start = find_header_row(rows, columns)
    if start is None:
        text = tr(
            "The table has no columns called x (or longitude), y (or latitude) and label. Rename them, or give their "
            "names (X_FIELD, Y_FIELD, LABEL_FIELD). It has: {0}"
        )
        raise ChangeMapError(text.format(_list_likely_header(rows) or tr("nothing")), "no-table-header")
    indices = _table_columns(rows[start], columns)
    titles, body = _picked(rows[start], indices), {}
    for number, cells in enumerate(rows[start + 1 :], start + 2):
        _refuse_swallowed_rows(cells, number, indices)
        row = _picked(cells, indices)
        is_header_again = all(_key(row[role]) == _key(titles[role]) for role in "xy")
        if not is_header_again and (_has_place(row) or parse_label(row["label"]) != UNLABELLED):
            body[number] = row
    if not body:
        raise ChangeMapError(
            tr("The table has no rows below its header. Check any filter or selection."), "empty-table"
        )
    return _records(body)


def _table_columns(header: Sequence[Any], columns: ColumnNames) -> dict[str, int | None]:
    """Drawn points keep their own x and y beside any that an export has added, and their `crs` is of those alone."""
    names, indices = list(header), _optional_columns(header)
    if {"x", "y", "crs"} <= set(names):
        columns = columns._replace(x=columns.x or "x", y=columns.y or "y")
        if columns[:2] != ("x", "y"):
            del indices["crs"]
    for role, name, usual in zip(ColumnNames._fields, columns, _accepted_names(columns)):
        indices[role] = names.index(name) if name and name in names else find_column(header, usual)
    return indices


def _accepted_names(columns: ColumnNames) -> list[Sequence[str]]:
    return [[name] if name else usual for name, usual in zip(columns, (X_NAMES, Y_NAMES, LABEL_NAMES))]


def _columns_named(header: Sequence[Any], names: Sequence[str]) -> list[int]:
    # A header that was not saved as Unicode has lost its letters beyond ASCII.
    undecoded = [re.sub(r"[^\x00-\x7f]", UNDECODED, name) for name in names]
    keys = set(map(_key, [*names, *undecoded])) - {""}
    return [index for index, cell in enumerate(header) if _key(cell) in keys]


def _optional_columns(header: Sequence[Any]) -> dict[str, int | None]:
    """A point's origin needs all its columns: other programs mean other things by a weight."""
    has_origin = all(_columns_named(header, [name]) for name in _ORIGIN_COLUMNS)
    names = ("id", "crs", *(_ORIGIN_COLUMNS if has_origin else ()))
    return {name: found[0] for name in names if (found := _columns_named(header, [name]))}


def _picked(row: Sequence[Any], indices: dict[str, int | None]) -> Row:
    return {role: row[index] if index is not None and index < len(row) else None for role, index in indices.items()}


def _has_place(row: Row) -> bool:
    return all(parse_number(row[role], set()) is not None for role in "xy")


def _records(rows: dict[int, Row]) -> list[PointRow]:
    """The rows come by their numbers."""
    cells = {role: [row.get(role) for row in rows.values()] for role in ("x", "y", *_LIMITS)}
    grouping = find_thousands_separators(chain(*cells.values()))
    has_origins = any(map(_states_origin, rows.values()))
    shown = {role: find_decimal_marks(column) for role, column in cells.items()} if has_origins else {}
    # Columns can be formatted apart, so a column's own cells count before the others'.
    decimals = {role: marks or set(chain(*shown.values())) for role, marks in shown.items()}
    records = []
    for number, row in rows.items():
        record = PointRow(parse_label(row["label"]), _text(row.get("id")).removesuffix(".0"))
        if has_origins and _key(row["stratum"]):
            weight, drawn = (_design_number(row, role, number, decimals[role]) for role in _LIMITS)
            record = record._replace(design=PointDesign(_text(row["stratum"]).casefold(), weight * drawn, round(drawn)))
        if "x" in row:
            x, y = (_coordinate(row, role, number, grouping) for role in "xy")
            record = record._replace(coordinates=(x, y), crs=_text(row.get("crs")))
        records.append(record)
    _refuse_undecoded_strata([record.design for record in records if record.design])
    return records


def _refuse_undecoded_strata(origins: Sequence[PointDesign]) -> None:
    """Refuse strata whose names have become the same because they differ only in letters that were not decoded."""
    names = [origin.stratum for origin in set(origins) if UNDECODED in origin.stratum]
    if len(set(names)) < len(names):
        text = tr("The names in the column 'stratum' cannot be told apart in this encoding. Save the table as UTF-8.")
        raise ChangeMapError(text, "unreadable-stratum-names")


def _states_origin(row: Row) -> bool:
    """Tell whether a row is meant to give its stratum. In other tables, columns of these names mean something else."""
    is_filled = _text(row.get("weight")) and parse_number(row.get("drawn"), set())
    return bool(is_filled) or is_generated_stratum_name(_text(row.get("stratum")).casefold())


def _design_number(row: Row, role: str, number: int, decimals: set[str]) -> float:
    """Read a row's `weight` or `drawn`, given the decimal marks that its table shows. Refuse it if it is in doubt."""
    cell, (low, high) = row[role], _LIMITS[role]
    value = parse_number(cell, set(DECIMAL_MARKS - decimals))
    details = _row_name(row, number), _text(cell), role
    if has_ambiguous_separator(cell) and len(decimals) != 1:
        problem = tr(
            "{0} has '{1}' for '{2}', and the table does not show whether that mark is decimal or separates thousands. "
            "Save the columns 'weight' and 'drawn' without thousands separators, or show a fourth decimal."
        )
        raise ChangeMapError(problem.format(*details), "ambiguous-number")
    if is_short_scientific(cell):
        problem = tr(
            "{0} has '{1}' for '{2}', which may have lost digits. Save the columns 'weight' and 'drawn' with all their "
            "digits, and not in scientific notation."
        )
        raise ChangeMapError(problem.format(*details), "abbreviated-number")
    if value is None or not low <= value <= high or (role == "drawn" and not value.is_integer()):
        problem = tr(
            "{0} has '{1}' for '{2}', which it cannot be. Restore the columns 'weight' and 'drawn' from the first "
            "file, and save them as plain numbers."
        )
        raise ChangeMapError(problem.format(*details), "invalid-sampling-weight")
    return value


def _coordinate(row: Row, role: str, number: int, grouping: set[str]) -> float:
    if (value := parse_number(row[role], grouping)) is None:
        problem = tr("{0} has '{1}' for a coordinate. Use decimal numbers, such as 12.5 or 12,5.")
        raise ChangeMapError(problem.format(_row_name(row, number), _text(row[role])), "invalid-coordinate")
    return value


def _row_name(row: Row, number: int) -> str:
    """Name a row by its id if it has one, since a filter and empty lines make its number hard to find."""
    return tr("The row with id {0}").format(_text(row["id"])) if _text(row.get("id")) else tr("Row {0}").format(number)


def _refuse_swallowed_rows(cells: Sequence[Any], number: int, indices: dict[str, int | None]) -> None:
    """After a quotation mark that is not closed, the next rows are read as the text of one cell."""
    further_lines = [line for cell in cells if isinstance(cell, str) for line in cell.splitlines()[1:]]
    if not further_lines:
        return

    def count_points(lines: Sequence[str], separator: str) -> int:
        rows = (_picked(line.split(separator), indices) for line in lines)
        return sum(_has_place(row) and parse_binary_label(row["label"]) is not None for row in rows)

    # GDAL also joins two rows that each hold a lone quotation mark. The cell then has the end of one and the start
    # of the other, so the row is put together again.
    if any(
        count_points(further_lines, separator)
        or count_points(separator.join(map(_text, cells)).splitlines(), separator) > 1
        for separator in SEPARATORS
    ):
        text = tr("Row {0} of the table opens a quotation mark that swallows the rows after it. Remove or close it.")
        raise ChangeMapError(text.format(number), "unclosed-quotation-mark")


def _list_likely_header(rows: Rows) -> str:
    """List, for a message, the cells of the row near the top that holds the most text cells."""
    widest = max(
        rows[:_MOST_TITLE_ROWS], default=[], key=lambda row: sum(isinstance(cell, str) and bool(cell) for cell in row)
    )
    return ", ".join(map(_text, widest))[:300]


def _text(cell: Any) -> str:
    return "" if cell is None else unicodedata.normalize("NFKC", str(cell)).strip()


def _key(cell: Any) -> str:
    return re.sub(r"[(\[].*|[\W_]", "", _text(cell).casefold())
