"""The words and band numbers in the names of bands and files."""

from __future__ import annotations

import math
import re


def words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", name.lower()))


def mentions(name: str, pattern: str) -> bool:
    return bool(re.search(rf"\b(?:{pattern})\b", words(name)))


def band_code(name: str) -> str:
    """The sensor's own number of a band called B4, B04, SR_B4, sr_band4 or B8A; else empty."""
    codes = re.findall(r"\b(?:b|(?:sr|toa|reflectance) band)0?(\d\d?a?)\b", words(name))
    return codes[-1] if codes else ""


def band_key(name: str) -> str:
    """What the same band is called in another file: empty for a name such as "Band 1", which says nothing."""
    code = band_code(name)
    return f"b{code}" if code else re.sub(r"^(band|layer|channel) ?\d*$", "", words(name))


def number_in(text: object) -> float | None:
    """None for anything but a finite number."""
    try:
        number = float(str(text))
    except ValueError:
        return None
    return number if math.isfinite(number) else None
