"""Tables of labelled coordinates, as people save them from a spreadsheet."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..base.messages import ChangeMapError, tr

X_NAMES = ("x", "lon", "long", "lng", "longitude", "east", "easting", "xcoord", "coordx", "pointx", "utmx")
Y_NAMES = ("y", "lat", "latitude", "north", "northing", "ycoord", "coordy", "pointy", "utmy")
LABEL_NAMES = ("label", "class", "change", "changed", "reference", "ref", "truth")
_MOST_TITLE_ROWS = 20

Rows = Sequence[Sequence[Any]]


class Columns(NamedTuple):
    """The names that the user gave. An empty one is looked for among the usual names."""

    x: str = ""
    y: str = ""
    label: str = ""


def rows_of_text(data: bytes) -> Rows:
    """In UTF-8, UTF-16 or a Windows code page, parted by tabs, semicolons or commas."""
    try:
        text = data.decode("utf-16" if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    lines = [line for line in text.splitlines() if line.strip()]
    # Commas come last, because they may be decimal ones.
    delimiter = next((mark for mark in "\t;|" if 2 * sum(line.count(mark) > 1 for line in lines) >= len(lines)), ",")
    try:
        return list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter))
    except csv.Error as error:
        raise ChangeMapError(tr("The table cannot be read ({0}). Save it again as CSV.").format(error)) from None


def column_named(header: Sequence[Any], names: Sequence[str]) -> int | None:
    """In any letter case, and with or without a unit in brackets. Refuses to choose between several."""
    found = [place for place, cell in enumerate(header) if _key(cell) and _key(cell) in map(_key, names)]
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


def read_points(rows: Rows, columns: Columns) -> list[tuple[float, float, Any]]:
    """The x, y and label of each row below the header. Titles above that and empty rows are passed over."""
    wanted = [[name] if name else usual for name, usual in zip(columns, (X_NAMES, Y_NAMES, LABEL_NAMES))]
    for start, header in enumerate(rows[:_MOST_TITLE_ROWS], 1):
        places = [place for names in wanted if (place := column_named(header, names)) is not None]
        if len(places) == 3:
            body = [[row[place] if place < len(row) else None for place in places] for row in rows[start:]]
            filled = [(number, cells) for number, cells in enumerate(body, start + 1) if any(map(_key, cells))]
            if not filled:
                raise ChangeMapError(tr("The table has no rows below its header."))
            return [(_number(x, number), _number(y, number), label) for number, (x, y, label) in filled]
    widest = max(
        rows[:_MOST_TITLE_ROWS], default=[], key=lambda row: sum(isinstance(cell, str) and bool(cell) for cell in row)
    )
    text = tr(
        "The table has no columns called x (or longitude), y (or latitude) and label. Rename them, or give their "
        "names (X_FIELD, Y_FIELD, LABEL_FIELD). It has: {0}"
    )
    raise ChangeMapError(text.format(", ".join(map(str, widest))))


def _key(cell: Any) -> str:
    return "" if cell is None else re.sub(r"[(\[].*|[\W_]", "", str(cell).casefold())


def _number(cell: Any, row: int) -> float:
    """The last comma or point is the decimal one. Other marks group thousands."""
    parts = re.split("[.,]", re.sub(r"[\s'\u00b0]", "", str(cell)).replace("\u2212", "-"))
    text = parts[0] if len(parts) == 1 else f"{''.join(parts[:-1])}.{parts[-1]}"
    if not re.fullmatch(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?", text):
        problem = tr("Row {0} of the table has '{1}' for a coordinate. Use decimal numbers, such as 12.5 or 12,5.")
        raise ChangeMapError(problem.format(row, "" if cell is None else cell))
    return float(text)
