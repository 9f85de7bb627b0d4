"""Numbers as spreadsheets write them, with either decimal mark and any grouping of thousands."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

# The first group has up to three digits and the last has three. Those between may have two, as in India.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[.,])(?P<between>(?:\d{2,3}(?P=mark))*)\d{3}(?P<decimals>[.,]\d+)?")


def grouping_marks(cells: Iterable[Any]) -> set[str]:
    """Those that a table shows to group thousands, as 1,234,567 or 1,234.5 does. 1,234 alone could be either."""
    return {mark for cell in cells if (mark := _grouping_mark(cell, set()))}


def _grouping_mark(cell: Any, usual: set[str]) -> str:
    match = _GROUPED.fullmatch(_bare(cell)) if isinstance(cell, str) else None
    if not match or (match["decimals"] or "").startswith(match["mark"]):
        return ""
    return match["mark"] if match["between"] or match["decimals"] or match["mark"] in usual else ""


def read_number(cell: Any, grouping: set[str]) -> float | None:
    """None if it is not a finite number. `grouping` settles what 1,234 means."""
    text = _bare(cell).replace(_grouping_mark(cell, grouping), "").replace(",", ".")
    is_number = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) and math.isfinite(float(text))
    return float(text) if is_number else None


def last_place(value: float) -> float:
    """The worth of the last digit that is not 0: 0.01 for 12.34, and 100 for 5200."""
    exponent = Decimal(f"{value:.13g}").normalize().as_tuple().exponent
    return 10.0**exponent if isinstance(exponent, int) else 0.0


def _bare(cell: Any) -> str:
    """Without the spaces or apostrophes that group digits, and without a degree sign at its end."""
    text = unicodedata.normalize("NFKC", str(cell)).strip().replace("\u2212", "-")
    return re.sub(r"[\s'\u2019](?=\d{3})|\s*\u00b0$|^'", "", text)
