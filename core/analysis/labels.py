"""Labels of change and no change, as people type them."""

from __future__ import annotations

import re
import unicodedata
from typing import Any

from ..base.messages import ChangeMapError, tr
from ..base.scene import CHANGED, NODATA, UNCHANGED
from .numerals import UNDECODED

UNSURE, UNLABELLED = 2, NODATA  # Beside CHANGED and UNCHANGED
_WORDS = {
    CHANGED: "yes y true t change changed",
    UNCHANGED: "no n false f nochange unchanged notchanged nonchange nochanges stable same",
    UNSURE: "unsure notsure uncertain unclear unknown ?",
    UNLABELLED: "na n/a #n/a nan null",  # What programs write into an empty cell
}
_LABELS = {"": UNLABELLED, **{word: label for label, words in _WORDS.items() for word in words.split()}}


def known_label(value: Any) -> int | None:
    """CHANGED or UNCHANGED; None if it is neither."""
    label = _looked_up(value)
    return label if label in (CHANGED, UNCHANGED) else None


def read_label(value: Any) -> int:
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
