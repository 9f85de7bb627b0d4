"""Parse table cells: numbers with any decimal mark or thousands separator, and labels as people type them."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Collection, Iterable
from decimal import Decimal
from typing import Any

from ..base.messages import ChangeMapError, tr
from ..base.types import CHANGED, NODATA, UNCHANGED

# The labels that a reference point can have beside CHANGED, UNCHANGED and the indices of a map's classes
UNMATCHED = 253  # It may name a class, which only the map can tell.
UNSURE = 254
UNLABELLED = NODATA

DECIMAL_MARKS = frozenset(".,")
UNDECODED = "\ufffd"  # Unicode's replacement character, which stands for a byte that was not UTF-8

_LABEL_WORDS = {
    CHANGED: "yes y true t change changed",
    UNCHANGED: "no n false f nochange unchanged notchanged nonchange nochanges stable same",
    UNSURE: "unsure notsure uncertain unclear unknown ?",
    UNLABELLED: "na n/a #n/a nan null",  # What programs write into an empty cell
}
_LABEL_BY_WORD = {"": UNLABELLED, **{word: label for label, words in _LABEL_WORDS.items() for word in words.split()}}

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# The first group has up to three digits and the last has three. Those in the middle may have two, as in India.
_GROUPED_NUMBER = re.compile(
    r"[-+]?[1-9]\d{0,2}(?P<separator>[.,])(?P<middle>(?:\d{2,3}(?P=separator))*)\d{3}(?P<decimals>[.,]\d+)?"
)


def parse_label(value: Any) -> int:
    """Parse a label as CHANGED, UNCHANGED, UNSURE or UNLABELLED. Raise `ChangeMapError` for any other text."""
    label = _look_up_label(value)
    if label is None:
        text = tr(
            "The label '{0}' is unknown. Use 1, yes or changed for change; 0, no or unchanged for no change; or unsure."
        )
        raise ChangeMapError(text.format(value), "unknown-label")
    return label


def parse_label_or_class(value: Any) -> int:
    """Parse a label as `parse_label` does, but return UNMATCHED for any other text."""
    label = _look_up_label(value)
    return UNMATCHED if label is None else label


def parse_binary_label(value: Any) -> int | None:
    """Parse a label as CHANGED or UNCHANGED, and return None if it is neither."""
    label = _look_up_label(value)
    return label if label in (CHANGED, UNCHANGED) else None


def _look_up_label(value: Any) -> int | None:
    """Return the label that a cell stands for, whatever its case and spacing, or None if it is unknown."""
    text = cell_text(value).lower()
    # A no-break space in Windows' encodings arrives undecoded. Beside one letter or none, it is more likely a letter.
    spaced = text.replace(UNDECODED, " ").strip()
    if len(spaced) > 1 or spaced.isdigit():
        text = spaced
    if re.fullmatch(r"[01]([.,]0*)?", text):
        return int(text[0])
    return _LABEL_BY_WORD.get(re.sub(r"[\s_-]|\.$", "", text))


def cell_text(cell: Any) -> str:
    """Return a cell as stripped text in Unicode's compatibility form (NFKC). An empty cell gives an empty string."""
    return "" if cell is None else unicodedata.normalize("NFKC", str(cell)).strip()


def parse_number(cell: Any, thousands_separators: Collection[str] = ()) -> float | None:
    """Parse a cell as a finite number, and return None if it is not one.

    Ambiguous text such as 1,234 is a decimal fraction unless its mark is among the `thousands_separators`.
    """
    separator = _thousands_separator(cell, thousands_separators)
    text = _clean_number_text(cell).replace(separator, "").replace(",", ".")
    if _NUMBER.fullmatch(text) and math.isfinite(float(text)):
        return float(text)
    return None


def find_thousands_separators(cells: Iterable[Any]) -> set[str]:
    """Find the marks that text cells unambiguously use to group thousands, as 1,234,567 or 1,234.5 does."""
    return set(map(_thousands_separator, cells)) - {""}


def find_decimal_marks(cells: Iterable[Any]) -> set[str]:
    """Find the decimal marks that text cells unambiguously imply. Both 12.5 and 1,234,567 imply the point."""
    marks: set[str] = set()
    for cell in cells:
        if isinstance(cell, str) and not has_ambiguous_separator(cell) and parse_number(cell) is not None:
            separator = _thousands_separator(cell)
            marks |= DECIMAL_MARKS - {separator} if separator else DECIMAL_MARKS.intersection(cell)
    return marks


def has_ambiguous_separator(cell: Any) -> bool:
    """Return whether a cell is text such as 1,234 or 1.234, whose mark may be decimal or group thousands."""
    return _thousands_separator(cell, DECIMAL_MARKS) != _thousands_separator(cell)


def is_short_scientific(cell: Any) -> bool:
    """Return whether a cell is text in scientific notation with under three significant digits, such as 2.8E+04."""
    return isinstance(cell, str) and bool(re.fullmatch(r"\d[.,]?\d?[eE][-+]?\d+", _clean_number_text(cell)))


def _thousands_separator(cell: Any, known_separators: Collection[str] = ()) -> str:
    """Return the mark that groups a cell's thousands, or "". An ambiguous one counts if it is a known separator."""
    match = _GROUPED_NUMBER.fullmatch(_clean_number_text(cell)) if isinstance(cell, str) else None
    if not match:
        return ""
    separator = match["separator"]
    if match["decimals"]:
        return "" if match["decimals"].startswith(separator) else separator
    return separator if match["middle"] or separator in known_separators else ""


def _clean_number_text(cell: Any) -> str:
    """Return a cell's text without digit-grouping spaces or apostrophes, a leading apostrophe or a last degree sign."""
    text = cell_text(cell).replace("\u2212", "-")
    # In Windows' encodings those signs arrive undecoded. One before a number stays, since it may be a minus sign.
    text = re.sub(rf"(?<=\d){UNDECODED}(?=\d{{3}})|\s*{UNDECODED}+$", "", text)
    return re.sub(r"[\s'\u2019](?=\d{3})|\s*\u00b0$|^'", "", text)


def last_digit_unit(value: float) -> float:
    """Return the place value of a number's last non-zero digit: 0.01 for 12.34, and 100 for 5200."""
    exponent = Decimal(f"{value:.13g}").normalize().as_tuple().exponent
    return 10.0**exponent if isinstance(exponent, int) else 0.0


def max_rounding_error(values: Collection[float]) -> float:
    """Return the largest relative error that a column of positive numbers can have from rounding.

    A cell format keeps a number of decimals or of significant digits, and at least as many as any of the numbers shows.
    """
    magnitudes = {value: 10.0 ** math.floor(math.log10(value)) for value in values}
    absolute_step = min(map(last_digit_unit, values))
    relative_step = min(last_digit_unit(value) / magnitudes[value] for value in values)
    return max(max(absolute_step, relative_step * magnitudes[value]) / 2 / value for value in values)
