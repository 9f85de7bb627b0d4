"""Parse reference points from a layer's attributes, or from a table as people save it from a spreadsheet."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Sequence
from itertools import chain, islice
from typing import Any, Callable, NamedTuple

from ..base.messages import ChangeMapError, tr
from .cell_values import (
    DECIMAL_MARKS,
    UNDECODED,
    UNLABELLED,
    cell_text,
    find_decimal_marks,
    find_thousands_separators,
    has_ambiguous_separator,
    is_short_scientific,
    parse_binary_label,
    parse_label,
    parse_number,
)
from .reference_points import PointDesign, is_generated_stratum_name

# The names by which columns are recognised, as `_normalise_name` gives them
X_NAMES = ("x", "lon", "long", "lng", "longitude", "east", "easting", "xcoord", "coordx", "pointx", "utmx")
Y_NAMES = ("y", "lat", "latitude", "north", "northing", "ycoord", "coordy", "pointy", "utmy")
LABEL_NAMES = ("label", "class", "change", "changed", "reference", "ref", "truth")

# The columns of the sample points that ChangeMap writes. Whoever labels them needs only the first two.
POINT_COLUMNS = {
    "id": int, "label": str, "x": float, "y": float, "crs": str, "stratum": str, "weight": float, "drawn": int,
}  # fmt: skip
_DESIGN_COLUMNS = ("stratum", "weight", "drawn")
_VALID_RANGES = {"weight": (1e-9, 1e15), "drawn": (1, 1e9)}

_DELIMITERS = ",;\t| "
MAX_TITLE_ROWS = 50  # The header is looked for among so many rows.

Rows = Sequence[Sequence[Any]]
LabelParser = Callable[[Any], int]
# Both are keyed by the names of POINT_COLUMNS, whatever the table calls those columns.
_ColumnIndices = dict[str, int]
_Row = dict[str, Any]


class ColumnNames(NamedTuple):
    """The column names that the user gave. Where one is empty, X_NAMES, Y_NAMES or LABEL_NAMES are tried."""

    x: str = ""
    y: str = ""
    label: str = ""


class PointRow(NamedTuple):
    """One parsed row. `coordinates` and `crs` apply only to a table, because a layer's features have a geometry."""

    label: int
    identifier: str = ""
    design: PointDesign | None = None
    coordinates: tuple[float, float] = (0.0, 0.0)
    crs: str = ""
    label_text: str = ""


def parse_table(rows: Rows, columns: ColumnNames, parser: LabelParser = parse_label) -> list[PointRow]:
    """Parse the points below a table's header.

    Repeated headers are skipped, and so are rows with neither coordinates nor a label, such as a row of units.
    """
    header_index = find_header_row(rows, columns)
    if header_index is None:
        text = tr(
            "The table has no columns called x (or longitude), y (or latitude) and label. Rename them, or give their "
            "names (X_FIELD, Y_FIELD, LABEL_FIELD). Columns found: {0}"
        )
        raise ChangeMapError(text.format(_list_likely_header(rows) or tr("none")), "no-table-header")
    indices = _find_table_columns(rows[header_index], columns)
    header = _select_cells(rows[header_index], indices)
    rows_by_number = {}
    for number, cells in enumerate(rows[header_index + 1 :], header_index + 2):
        _require_closed_quotes(cells, number, indices)
        row = _select_cells(cells, indices)
        is_header = all(_normalise_name(row[axis]) == _normalise_name(header[axis]) for axis in "xy")
        if not is_header and (_has_coordinates(row) or parser(row["label"]) != UNLABELLED):
            rows_by_number[number] = row
    if not rows_by_number:
        text = tr("The table has no rows below its header. Check any filter or selection.")
        raise ChangeMapError(text, "empty-table")
    return _parse_rows(rows_by_number, parser)


def parse_attributes(
    names: Sequence[str], rows: Rows, label_field: str, parser: LabelParser = parse_label
) -> list[PointRow]:
    """Parse the attributes of each feature of a layer, whose fields have these `names`."""
    indices = {**_find_optional_columns(names), "label": find_label_column(names, label_field)}
    return _parse_rows({number: _select_cells(row, indices) for number, row in enumerate(rows, 1)}, parser)


def split_rows(text: str, columns: ColumnNames) -> Rows:
    """Split delimited text into rows of cells, at the first delimiter with which the table has a header.

    The header alone decides, so commas in notes and numbers play no part. If no delimiter gives one, that which gives
    the most rows of three or more cells is used, so that the error message can list the columns.
    """

    def split(delimiter: str, max_rows: int | None = None) -> Rows:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
        try:
            return list(islice(reader, max_rows))
        except csv.Error as error:
            message = tr("The table cannot be read ({0}). Check its quotation marks, or save it again as CSV.")
            raise ChangeMapError(message.format(error), "unreadable-table") from None

    wide_row_counts = {}
    for delimiter in _DELIMITERS:
        top_rows = split(delimiter, MAX_TITLE_ROWS)
        if find_header_row(top_rows, columns) is not None:
            return split(delimiter)
        if delimiter != " ":  # Spaces would split any sentence into a wide row.
            wide_row_counts[delimiter] = sum(len(row) > 2 for row in top_rows)
    return split(max(wide_row_counts, key=wide_row_counts.__getitem__))


def escape_cell(text: str) -> str:
    """Insert an apostrophe wherever a spreadsheet would read a CSV file's cell as a formula.

    That is wherever a cell may begin, also if the spreadsheet splits the columns at another delimiter.
    """
    return re.sub(r"(^\s*|[;\t\r\n])(?=[=+\-@])", r"\1'", text)


def find_header_row(rows: Rows, columns: ColumnNames) -> int | None:
    """Return the index of the first row that names both coordinates and the label. Any rows above it are titles."""
    for index, row in enumerate(rows[:MAX_TITLE_ROWS]):
        if all(_matching_columns(row, names) for names in _accepted_names(columns)):
            return index
    return None


def find_overlong_row(rows: Rows, columns: ColumnNames) -> int | None:
    """Return the number, from 1, of the first row with entries beyond the header's last column, if there is one."""
    header_index = find_header_row(rows, columns)
    if header_index is None:
        return None
    width = len(rows[header_index])
    for number, row in enumerate(rows[header_index + 1 :], header_index + 2):
        if any(map(cell_text, row[width:])):
            return number
    return None


def find_column(header: Sequence[Any], names: Sequence[str]) -> int | None:
    """Return the index of the column with one of the `names`, or None. Raise `ChangeMapError` if several match."""
    matches = _matching_columns(header, names)
    if len(matches) > 1:
        text = tr("The columns {0} are ambiguous. Name the right ones (X_FIELD, Y_FIELD, LABEL_FIELD).")
        raise ChangeMapError(text.format(", ".join(f"'{header[index]}'" for index in matches)), "ambiguous-columns")
    return matches[0] if matches else None


def find_label_column(names: Sequence[str], chosen: str) -> int:
    """Return the index of a layer's label field: the `chosen` one or, if that is empty, one of the LABEL_NAMES."""
    if chosen in names:
        return names.index(chosen)
    index = find_column(names, [chosen] if chosen else LABEL_NAMES)
    if index is None:
        text = tr("Choose the field that holds the features' labels (LABEL_FIELD). Fields found: {0}")
        raise ChangeMapError(text.format(", ".join(names)), "no-label-field")
    return index


def _find_table_columns(header: Sequence[Any], columns: ColumnNames) -> _ColumnIndices:
    """Find the columns of the coordinates and the label in a header that has them, and any optional columns."""
    names = list(header)
    indices = _find_optional_columns(header)
    if {"x", "y", "crs"} <= set(names):
        # ChangeMap's own x and y come before any X and Y that an export has added, and `crs` applies to them alone.
        columns = columns._replace(x=columns.x or "x", y=columns.y or "y")
        if (columns.x, columns.y) != ("x", "y"):
            del indices["crs"]
    for column, chosen, accepted in zip(ColumnNames._fields, columns, _accepted_names(columns)):
        index = names.index(chosen) if chosen and chosen in names else find_column(header, accepted)
        if index is not None:
            indices[column] = index
    return indices


def _find_optional_columns(header: Sequence[Any]) -> _ColumnIndices:
    """Find the columns of the id, the CRS and the sampling design.

    The design counts only if all its three columns are there, because other programs mean other things by a weight.
    """
    matches = {name: _matching_columns(header, [name]) for name in ("id", "crs", *_DESIGN_COLUMNS)}
    has_design = all(matches[name] for name in _DESIGN_COLUMNS)
    return {name: found[0] for name, found in matches.items() if found and (has_design or name not in _DESIGN_COLUMNS)}


def _accepted_names(columns: ColumnNames) -> list[Sequence[str]]:
    """Return the names that are accepted for the x, the y and the label column."""
    return [[chosen] if chosen else defaults for chosen, defaults in zip(columns, (X_NAMES, Y_NAMES, LABEL_NAMES))]


def _matching_columns(header: Sequence[Any], names: Sequence[str]) -> list[int]:
    """Return the indices of the columns that have one of the `names`, once both are normalised."""
    # A header that was not saved as Unicode has lost its letters beyond ASCII.
    undecoded = [re.sub(r"[^\x00-\x7f]", UNDECODED, name) for name in names]
    normalised = set(map(_normalise_name, [*names, *undecoded])) - {""}
    return [index for index, cell in enumerate(header) if _normalise_name(cell) in normalised]


def _normalise_name(cell: Any) -> str:
    """Return a name in lower case, without spaces, punctuation or a unit in brackets."""
    return re.sub(r"[(\[].*|[\W_]", "", cell_text(cell).casefold())


def _list_likely_header(rows: Rows) -> str:
    """List, for a message, the cells of the row near the top that holds the most text cells."""
    widest = max(
        rows[:MAX_TITLE_ROWS], default=[], key=lambda row: sum(isinstance(cell, str) and bool(cell) for cell in row)
    )
    return ", ".join(map(cell_text, widest))[:300]


def _select_cells(cells: Sequence[Any], indices: _ColumnIndices) -> _Row:
    """Return a row's cells in the given columns, with None where the row is too short."""
    return {column: cells[index] if index < len(cells) else None for column, index in indices.items()}


def _has_coordinates(row: _Row) -> bool:
    return all(parse_number(row[axis]) is not None for axis in "xy")


def _require_closed_quotes(cells: Sequence[Any], number: int, indices: _ColumnIndices) -> None:
    """Refuse a row in which an unclosed quotation mark has made the following rows the text of one cell."""
    further_lines = [line for cell in cells if isinstance(cell, str) for line in cell.splitlines()[1:]]
    if not further_lines:
        return

    def count_points(lines: Sequence[str], delimiter: str) -> int:
        rows = (_select_cells(line.split(delimiter), indices) for line in lines)
        return sum(_has_coordinates(row) and parse_binary_label(row["label"]) is not None for row in rows)

    for delimiter in _DELIMITERS:
        # GDAL also joins two rows that each hold a single quotation mark. The cell then has the end of one and the
        # start of the other, so the row's text is put together again.
        rejoined_lines = delimiter.join(map(cell_text, cells)).splitlines()
        if count_points(further_lines, delimiter) or count_points(rejoined_lines, delimiter) > 1:
            text = tr(
                "Row {0} of the table has an unclosed quotation mark, which hides the next rows. Remove or close it."
            )
            raise ChangeMapError(text.format(number), "unclosed-quotation-mark")


def _parse_rows(rows_by_number: dict[int, _Row], parser: LabelParser) -> list[PointRow]:
    """Parse rows, with the decimal marks and thousands separators that their numeric columns imply."""
    rows = rows_by_number.values()
    numeric_cells = {column: [row.get(column) for row in rows] for column in ("x", "y", "weight", "drawn")}
    thousands_separators = find_thousands_separators(chain(*numeric_cells.values()))
    has_design = any(map(_has_design, rows))
    decimal_marks = _find_decimal_marks_by_column(numeric_cells) if has_design else {}
    points = []
    for number, row in rows_by_number.items():
        identifier = cell_text(row.get("id")).removesuffix(".0")
        point = PointRow(parser(row["label"]), identifier, label_text=cell_text(row["label"]))
        if has_design and _normalise_name(row["stratum"]):
            weight = _parse_design_number(row, "weight", number, decimal_marks["weight"])
            drawn = _parse_design_number(row, "drawn", number, decimal_marks["drawn"])
            design = PointDesign(cell_text(row["stratum"]).casefold(), weight * drawn, round(drawn))
            point = point._replace(design=design)
        if "x" in row:
            x, y = (_parse_coordinate(row, axis, number, thousands_separators) for axis in "xy")
            point = point._replace(coordinates=(x, y), crs=cell_text(row.get("crs")))
        points.append(point)
    _require_distinct_stratum_names([point.design for point in points if point.design])
    return points


def _find_decimal_marks_by_column(cells_by_column: dict[str, list[Any]]) -> dict[str, set[str]]:
    """Find each column's decimal marks. Formats can differ, so the other columns count only if it implies none."""
    own_marks = {column: find_decimal_marks(cells) for column, cells in cells_by_column.items()}
    all_marks = set(chain(*own_marks.values()))
    return {column: marks or all_marks for column, marks in own_marks.items()}


def _has_design(row: _Row) -> bool:
    """Return whether a row is meant to give a sampling design. In other tables, those columns mean something else."""
    if cell_text(row.get("weight")) and parse_number(row.get("drawn")):
        return True
    return is_generated_stratum_name(cell_text(row.get("stratum")).casefold())


def _parse_design_number(row: _Row, column: str, number: int, decimal_marks: set[str]) -> float:
    """Parse a row's `weight` or `drawn`. Refuse it if it is ambiguous, may have lost digits or is out of range."""
    cell = row[column]
    details = _describe_row(row, number), cell_text(cell), column
    if has_ambiguous_separator(cell) and len(decimal_marks) != 1:
        text = tr(
            "{0} has '{1}' for '{2}', and the table does not show whether that mark is decimal or separates thousands. "
            "Save the columns 'weight' and 'drawn' without thousands separators, or show a fourth decimal."
        )
        raise ChangeMapError(text.format(*details), "ambiguous-number")
    if is_short_scientific(cell):
        text = tr(
            "{0} has '{1}' for '{2}', which may have lost digits. Save the columns 'weight' and 'drawn' with all their "
            "digits, and not in scientific notation."
        )
        raise ChangeMapError(text.format(*details), "abbreviated-number")
    value = parse_number(cell, DECIMAL_MARKS - decimal_marks)
    low, high = _VALID_RANGES[column]
    if value is None or not low <= value <= high or (column == "drawn" and not value.is_integer()):
        text = tr(
            "{0} has '{1}' for '{2}', which is not a valid value. Restore the columns 'weight' and 'drawn' from the "
            "original file, and save them as plain numbers."
        )
        raise ChangeMapError(text.format(*details), "invalid-sampling-weight")
    return value


def _parse_coordinate(row: _Row, axis: str, number: int, thousands_separators: set[str]) -> float:
    """Parse a row's `x` or `y`, and refuse it if it is not a number."""
    value = parse_number(row[axis], thousands_separators)
    if value is None:
        text = tr("{0} has '{1}' for a coordinate. Use decimal numbers, such as 12.5 or 12,5.")
        raise ChangeMapError(text.format(_describe_row(row, number), cell_text(row[axis])), "invalid-coordinate")
    return value


def _describe_row(row: _Row, number: int) -> str:
    """Name a row by its id if it has one, since a filter and empty lines make its number hard to find."""
    identifier = cell_text(row.get("id"))
    return tr("The row with id {0}").format(identifier) if identifier else tr("Row {0}").format(number)


def _require_distinct_stratum_names(designs: Sequence[PointDesign]) -> None:
    """Refuse strata whose names have become the same because they differ only in letters that were not decoded."""
    names = [design.stratum for design in set(designs) if UNDECODED in design.stratum]
    if len(set(names)) < len(names):
        text = tr("The names in the column 'stratum' are indistinguishable in this encoding. Save the table as UTF-8.")
        raise ChangeMapError(text, "unreadable-stratum-names")
