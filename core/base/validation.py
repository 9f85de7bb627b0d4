"""The largest input that ChangeMap takes. A raster is checked by its header, before its pixels are read."""

from __future__ import annotations

from enum import Enum
from numbers import Integral, Real
from typing import Any, TypeVar

from .messages import ChangeMapError, tr
from .types import Shape

MAX_BANDS = 2000
MAX_PIXELS = 10**11


def check_band_count(bands: int, label: str) -> None:
    if bands > MAX_BANDS:
        text = tr("{0} has {1} bands, and the limit is {2}. Choose fewer bands.")
        raise ChangeMapError(text.format(label, bands, MAX_BANDS), "too-many-bands")


def check_pixel_count(shape: Shape, label: str) -> None:
    """Refuse to read a part of this shape from the raster called `label`."""
    if int(shape[0]) * int(shape[1]) > MAX_PIXELS:
        text = tr(
            "{0} has {2} x {1} pixels to read, and the limit is 100 gigapixels. Work on a part: set an extent where "
            "the algorithm has one, or crop the raster."
        )
        raise ChangeMapError(text.format(label, *shape), "too-many-pixels")


def check_number(name: str, value: Any, lowest: float, highest: float) -> None:
    """Refuse a value outside its limits, or a fraction where the limits are integers."""
    whole = isinstance(lowest, int)
    if not isinstance(value, Integral if whole else Real) or not lowest <= float(value) <= highest:
        text = tr("{0} must be a whole number from {1:g} to {2:g}, not {3!r}.")
        text = text if whole else tr("{0} must be a number from {1:g} to {2:g}, not {3!r}.")
        raise ChangeMapError(text.format(name, lowest, highest, value), "invalid-number")


Choice = TypeVar("Choice", bound=Enum)


def parse_choice(choices: type[Choice], value: Any, name: str) -> Choice:
    """The member of an enum, given as itself, its number or its name in any case."""
    try:
        return choices[value.upper()] if isinstance(value, str) else choices(value)
    except (KeyError, ValueError):
        names = ", ".join(choice.name.lower() for choice in choices)
        raise ChangeMapError(
            tr("{0} must be one of {1}, not {2!r}.").format(name, names, value), "invalid-choice"
        ) from None
