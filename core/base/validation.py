"""Validation of settings, and of the size of rasters, which is checked from the header before any pixel is read."""

from __future__ import annotations

from enum import Enum
from numbers import Integral, Real
from typing import Any, TypeVar

from .messages import ChangeMapError, tr
from .types import Shape

Choice = TypeVar("Choice", bound=Enum)

MAX_BANDS = 2000
MAX_PIXELS = 10**11


def check_band_count(bands: int, label: str) -> None:
    """Raise an error if too many bands are to be read from the raster called `label`."""
    if bands > MAX_BANDS:
        text = tr("{0} has {1} bands, and the limit is {2}. Choose fewer bands.")
        raise ChangeMapError(text.format(label, bands, MAX_BANDS), "too-many-bands")


def check_pixel_count(shape: Shape, label: str) -> None:
    """Raise an error if the part that is to be read from the raster called `label` is too large."""
    if int(shape[0]) * int(shape[1]) > MAX_PIXELS:
        text = tr(
            "{0} has {2} x {1} pixels to read, and the limit is 100 gigapixels. Process a smaller area: set an extent "
            "if the algorithm has one, or clip the raster."
        )
        raise ChangeMapError(text.format(label, *shape), "too-many-pixels")


def check_number(name: str, value: Any, lowest: float, highest: float) -> None:
    """Raise an error unless the value is a number within the inclusive limits, and an integer if they are."""
    if isinstance(lowest, int):
        has_right_type = isinstance(value, Integral)
        text = tr("{0} must be a whole number from {1:g} to {2:g}, not {3!r}.")
    else:
        has_right_type = isinstance(value, Real)
        text = tr("{0} must be a number from {1:g} to {2:g}, not {3!r}.")
    if not has_right_type or not lowest <= float(value) <= highest:
        raise ChangeMapError(text.format(name, lowest, highest, value), "invalid-number")


def parse_choice(choices: type[Choice], value: Any, name: str) -> Choice:
    """Return the member of an enum that is given as itself, by its number, or by its name in any case."""
    try:
        return choices[value.upper()] if isinstance(value, str) else choices(value)
    except (KeyError, ValueError):
        names = ", ".join(choice.name.lower() for choice in choices)
        text = tr("{0} must be one of {1}, not {2!r}.")
        raise ChangeMapError(text.format(name, names, value), "invalid-choice") from None
