"""Text tables that GDAL misreads: it knows no UTF-16 and no titles, and loses rows to a lone quotation mark."""

from __future__ import annotations

import codecs
import csv
import io

from ..base.messages import ChangeMapError, tr
from .tables import SEPARATORS, Columns, Rows, header_row

_ENCODINGS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


def rows_of_text(data: bytes, columns: Columns) -> Rows:
    """Parted by the separator under which there is a header, so that what the notes hold plays no part."""
    text, tried = _decoded(data), []
    for separator in SEPARATORS:
        try:
            tried.append(list(csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)))
        except csv.Error as error:
            raise ChangeMapError(
                tr("The table cannot be read ({0}). Save it again as CSV.").format(error), "unreadable-table"
            ) from None
        if header_row(tried[-1], columns) is not None:
            return tried[-1]
    return max(tried[:-1], key=lambda rows: sum(len(row) > 2 for row in rows))  # For the message that lists its columns


def filled_rows(rows: Rows) -> int:
    return sum(any(cell is not None and str(cell).strip() for cell in row) for row in rows)


def overlong_row(rows: Rows, header: int) -> int | None:
    """The number of the first that has cells beyond the header's."""
    body = enumerate(rows[header + 1 :], header + 2)
    return next((number for number, row in body if filled_rows([row[len(rows[header]) :]])), None)


def _decoded(data: bytes) -> str:
    encoding = next((name for mark, name in _ENCODINGS.items() if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    return text.replace("\0", "")  # They are all that is wrong with Western UTF-16 that lacks its mark.
