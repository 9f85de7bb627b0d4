"""Numbers as spreadsheets write them, with either decimal mark and any grouping of thousands.

Labels of change and no change, as people type them.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Collection, Iterable
from decimal import Decimal
from typing import Any

from ..base.messages import ChangeMapError, tr
from ..base.types import CHANGED, NODATA, UNCHANGED

DECIMAL_MARKS = frozenset(".,")
UNDECODED = "\ufffd"  # Unicode's replacement character, which stands for a byte that was not UTF-8
# The first group has up to three digits and the last has three. Those between may have two, as in India.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[.,])(?P<between>(?:\d{2,3}(?P=mark))*)\d{3}(?P<decimals>[.,]\d+)?")


def find_thousands_separators(cells: Iterable[Any]) -> set[str]:
    """Those that a table shows to group thousands, as 1,234,567 or 1,234.5 does. 1,234 alone could be either."""
    return {mark for cell in cells if (mark := _grouping_mark(cell, set()))}


def _grouping_mark(cell: Any, usual: set[str]) -> str:
    match = _GROUPED.fullmatch(_bare(cell)) if isinstance(cell, str) else None
    if not match or (match["decimals"] or "").startswith(match["mark"]):
        return ""
    return match["mark"] if match["between"] or match["decimals"] or match["mark"] in usual else ""


def has_ambiguous_separator(cell: Any) -> bool:
    """Tell whether a cell is text such as 1,234 or 1.234, whose mark may be decimal or group thousands."""
    return _grouping_mark(cell, set(DECIMAL_MARKS)) != _grouping_mark(cell, set())


def find_decimal_marks(cells: Iterable[Any]) -> set[str]:
    """Find the decimal marks that text cells leave no doubt of. Both 12.5 and 1,234,567 show that it is the point."""
    marks: set[str] = set()
    for cell in cells:
        if isinstance(cell, str) and not has_ambiguous_separator(cell) and parse_number(cell, set()) is not None:
            grouping = _grouping_mark(cell, set())
            marks |= DECIMAL_MARKS - {grouping} if grouping else DECIMAL_MARKS.intersection(cell)
    return marks


def is_short_scientific(cell: Any) -> bool:
    """Tell whether a cell is text in scientific notation with under three digits, such as 2.8E+04."""
    return isinstance(cell, str) and bool(re.fullmatch(r"\d[.,]?\d?[eE][-+]?\d+", _bare(cell)))


def parse_number(cell: Any, grouping: set[str]) -> float | None:
    """None if it is not a finite number. `grouping` settles what 1,234 means."""
    text = _bare(cell).replace(_grouping_mark(cell, grouping), "").replace(",", ".")
    is_number = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) and math.isfinite(float(text))
    return float(text) if is_number else None


def last_digit_unit(value: float) -> float:
    """The worth of the last digit that is not 0: 0.01 for 12.34, and 100 for 5200."""
    exponent = Decimal(f"{value:.13g}").normalize().as_tuple().exponent
    return 10.0**exponent if isinstance(exponent, int) else 0.0


def max_rounding_error(values: Collection[float]) -> float:
    """Return the largest relative error that a column of positive numbers can have from rounding.

    A format keeps a number of decimals or of significant digits, and at least as many as any of the numbers shows.
    """
    leading = {value: 10.0 ** math.floor(math.log10(value)) for value in values}
    step = min(map(last_digit_unit, values))
    relative_step = min(last_digit_unit(value) / leading[value] for value in values)
    return max(max(step, relative_step * leading[value]) / 2 / value for value in values)


def _bare(cell: Any) -> str:
    """Without the spaces or apostrophes that group digits, and without a degree sign at its end."""
    text = unicodedata.normalize("NFKC", str(cell)).strip().replace("\u2212", "-")
    # In Windows' encodings those signs arrive undecoded. One before a number stays, since it may be a minus sign.
    text = re.sub(rf"(?<=\d){UNDECODED}(?=\d{{3}})|\s*{UNDECODED}+$", "", text)
    return re.sub(r"[\s'\u2019](?=\d{3})|\s*\u00b0$|^'", "", text)


UNSURE, UNLABELLED = 2, NODATA  # Beside CHANGED and UNCHANGED
_WORDS = {
    CHANGED: "yes y true t change changed",
    UNCHANGED: "no n false f nochange unchanged notchanged nonchange nochanges stable same",
    UNSURE: "unsure notsure uncertain unclear unknown ?",
    UNLABELLED: "na n/a #n/a nan null",  # What programs write into an empty cell
}
_LABELS = {"": UNLABELLED, **{word: label for label, words in _WORDS.items() for word in words.split()}}


def parse_binary_label(value: Any) -> int | None:
    """CHANGED or UNCHANGED; None if it is neither."""
    label = _looked_up(value)
    return label if label in (CHANGED, UNCHANGED) else None


def parse_label(value: Any) -> int:
    """CHANGED, UNCHANGED, UNSURE or UNLABELLED."""
    if (label := _looked_up(value)) is None:
        problem = tr(
            "The label '{0}' is unknown. Use 1, yes or changed for change; 0, no or unchanged for no change; or unsure."
        )
        raise ChangeMapError(problem.format(value), "unknown-label")
    return label


def _looked_up(value: Any) -> int | None:
    text = "" if value is None else unicodedata.normalize("NFKC", str(value)).strip().lower()
    # A no-break space in Windows' encodings arrives undecoded. Beside one letter or none, it is more likely a letter.
    spaced = text.replace(UNDECODED, " ").strip()
    if len(spaced) > 1 or spaced.isdigit():
        text = spaced
    if re.fullmatch(r"[01]([.,]0*)?", text):
        return int(text[0])
    return _LABELS.get(re.sub(r"[\s_-]|\.$", "", text))
