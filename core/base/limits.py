"""The largest input that ChangeMap takes. A raster is checked by its header, before its pixels are read."""

from __future__ import annotations

from .messages import ChangeMapError, tr
from .scene import Shape

MAX_BANDS = 2000
MAX_PIXELS = 10**11


def check_bands(bands: int, label: str) -> None:
    if bands > MAX_BANDS:
        text = tr("{0} has {1} bands, and the limit is {2}. Choose fewer bands.")
        raise ChangeMapError(text.format(label, bands, MAX_BANDS), "too-many-bands")


def check_pixels(shape: Shape, label: str) -> None:
    """Refuse to read a part of this shape from the raster called `label`."""
    if int(shape[0]) * int(shape[1]) > MAX_PIXELS:
        text = tr(
            "{0} has {2} x {1} pixels to read, and the limit is 100 gigapixels. Work on a part: set an extent where "
            "the algorithm has one, or crop the raster."
        )
        raise ChangeMapError(text.format(label, *shape), "too-many-pixels")
