"""The columns of reference points, in a layer or in a table as people save it from a spreadsheet."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..base.messages import ChangeMapError, tr
from .labels import UNLABELLED, read_label
from .numerals import grouping_marks, read_number
from .points import Origin

X_NAMES = ("x", "lon", "long", "lng", "longitude", "east", "easting", "xcoord", "coordx", "pointx", "utmx")
Y_NAMES = ("y", "lat", "latitude", "north", "northing", "ycoord", "coordy", "pointy", "utmy")
LABEL_NAMES = ("label", "class", "change", "changed", "reference", "ref", "truth")
# What drawn points are stored with. The first two are for the person who labels them.
POINT_COLUMNS = {
    "id": int, "label": str, "x": float, "y": float, "crs": str, "stratum": str, "weight": float, "drawn": int,
}  # fmt: skip
MOST_TITLE_ROWS = 50
_ORIGIN = ("stratum", "weight", "drawn")
_NUMERIC = ("x", "y", "weight", "drawn")

Rows = Sequence[Sequence[Any]]


class Columns(NamedTuple):
    """The names that the user gave. An empty one is looked for among the usual names."""

    x: str = ""
    y: str = ""
    label: str = ""


class Record(NamedTuple):
    """What a row says of its point. Only a table's rows have a `place` and a `crs`."""

    label: int
    identifier: str = ""
    origin: Origin | None = None
    place: tuple[float, float] = (0.0, 0.0)
    crs: str = ""


def column_named(header: Sequence[Any], names: Sequence[str]) -> int | None:
    """In any letter case, and with or without a unit in brackets. Refuses to choose between several."""
    found = _columns_named(header, names)
    if len(found) > 1:
        text = tr("The columns {0} could each be meant. Name the right ones (X_FIELD, Y_FIELD, LABEL_FIELD).")
        raise ChangeMapError(text.format(", ".join(f"'{header[place]}'" for place in found)))
    return found[0] if found else None


def label_column(names: Sequence[str], chosen: str) -> int:
    """Among a layer's fields: the chosen one, or else the one with a usual name."""
    index = names.index(chosen) if chosen in names else column_named(names, [chosen] if chosen else LABEL_NAMES)
    if index is None:
        text = tr("Choose the field that holds the features' labels (LABEL_FIELD). They have: {0}")
        raise ChangeMapError(text.format(", ".join(names)))
    return index


def read_fields(names: Sequence[str], rows: Rows, label_field: str) -> list[Record]:
    """A record for each feature of a layer."""
    places = {**_optional_columns(names), "label": label_column(names, label_field)}
    cells = [_picked(row, places) for row in rows]
    grouping = _grouping_in(cells)
    return [_record(row, number, grouping) for number, row in enumerate(cells, 1)]


def header_row(rows: Rows, columns: Columns) -> int | None:
    """The first that names both coordinates and the label. Any above it are titles."""
    for number, row in enumerate(rows[:MOST_TITLE_ROWS]):
        if all(_columns_named(row, names) for names in _wanted(columns)):
            return number
    return None


def read_table(rows: Rows, columns: Columns) -> list[Record]:
    """A record for each point. Rows without a label or a place, such as those of units, are passed over."""
    start = header_row(rows, columns)
    if start is None:
        raise _no_header(rows)
    header = rows[start]
    needed = {
        role: list(header).index(name) if name and name in header else column_named(header, names)
        for role, name, names in zip(Columns._fields, columns, _wanted(columns))
    }
    places = {**_optional_columns(header), **needed}
    body = {number: _picked(row, places) for number, row in enumerate(rows[start + 1 :], start + 2)}
    grouping, records = _grouping_in(list(body.values())), []
    for number, row in body.items():
        _refuse_swallowed_rows(rows[number - 1], number)
        is_header_again = all(_key(row[role]) == _key(_picked(header, needed)[role]) for role in "xy")
        has_place = all(read_number(row[role], grouping) is not None for role in "xy")
        if not is_header_again and (has_place or read_label(row["label"]) != UNLABELLED):
            x, y = (_number(row, role, number, grouping) for role in "xy")
            records.append(_record(row, number, grouping)._replace(place=(x, y), crs=_text(row.get("crs"))))
    if not records:
        raise ChangeMapError(tr("The table has no rows below its header. Check any filter or selection."))
    return records


def _wanted(columns: Columns) -> list[Sequence[str]]:
    return [[name] if name else usual for name, usual in zip(columns, (X_NAMES, Y_NAMES, LABEL_NAMES))]


def _columns_named(header: Sequence[Any], names: Sequence[str]) -> list[int]:
    keys = set(map(_key, names)) - {""}
    return [place for place, cell in enumerate(header) if _key(cell) in keys]


def _optional_columns(header: Sequence[Any]) -> dict[str, int | None]:
    """A point's origin needs all its columns: other programs mean other things by a weight."""
    places = {name: found[0] for name in ("id", "crs", *_ORIGIN) if (found := _columns_named(header, [name]))}
    return {name: place for name, place in places.items() if name not in _ORIGIN or places.keys() >= set(_ORIGIN)}


def _picked(row: Sequence[Any], places: dict[str, int | None]) -> dict[str, Any]:
    return {role: row[place] if place is not None and place < len(row) else None for role, place in places.items()}


def _grouping_in(rows: Sequence[dict[str, Any]]) -> set[str]:
    return grouping_marks(row.get(role) for row in rows for role in _NUMERIC)


def _record(row: dict[str, Any], number: int, grouping: set[str]) -> Record:
    origin = None
    if stratum := _key(row.get("stratum")) and _text(row["stratum"]).casefold():
        weight, drawn = (_number(row, role, number, grouping) for role in ("weight", "drawn"))
        origin = Origin(stratum, weight * drawn, round(drawn))
    return Record(read_label(row["label"]), _text(row.get("id")), origin)


def _number(row: dict[str, Any], role: str, number: int, grouping: set[str]) -> float:
    value, is_coordinate = read_number(row[role], grouping), role in Columns._fields
    if value is not None and (is_coordinate or value > 0):
        return value
    # A filter, and empty lines, make a row's number hard to find.
    name = tr("The row with id {0}").format(_text(row["id"])) if _text(row.get("id")) else tr("Row {0}").format(number)
    if is_coordinate:
        problem = tr("{0} has '{1}' for a coordinate. Use decimal numbers, such as 12.5 or 12,5.")
    else:
        problem = tr(
            "{0} has '{1}' for '{2}', which must be a number above 0. Copy it from another row of its stratum."
        )
    raise ChangeMapError(problem.format(name, _text(row[role]), role))


def _refuse_swallowed_rows(row: Sequence[Any], number: int) -> None:
    """After a quotation mark that is not closed, the next rows are read as the text of one cell."""
    further_lines = [line for cell in row if isinstance(cell, str) for line in cell.splitlines()[1:]]
    for line in further_lines:
        if re.search(r"\d[,;\t|] ?-?\d", line) and max(map(line.count, ",;\t|")) >= len(row) - 1:
            text = tr(
                "Row {0} of the table opens a quotation mark that swallows the rows after it. Remove or close it."
            )
            raise ChangeMapError(text.format(number))


def _no_header(rows: Rows) -> ChangeMapError:
    if rows and list(map(_key, rows[0])) == ["id", "label"]:
        text = tr(
            "The table has no coordinates, like those that ChangeMap 1.1 wrote. Draw points again on the same map with "
            "the same number and seed. They have the same ids, so you can copy the labels across."
        )
        return ChangeMapError(text)
    widest = max(
        rows[:MOST_TITLE_ROWS], default=[], key=lambda row: sum(isinstance(cell, str) and bool(cell) for cell in row)
    )
    text = tr(
        "The table has no columns called x (or longitude), y (or latitude) and label. Rename them, or give their "
        "names (X_FIELD, Y_FIELD, LABEL_FIELD). It has: {0}"
    )
    return ChangeMapError(text.format(", ".join(map(_text, widest))[:300] or tr("nothing")))


def _text(cell: Any) -> str:
    return "" if cell is None else unicodedata.normalize("NFKC", str(cell)).strip()


def _key(cell: Any) -> str:
    return re.sub(r"[(\[].*|[\W_]", "", _text(cell).casefold())
