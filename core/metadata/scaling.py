"""Convert the values stored in a raster (digital numbers) to physical values by a gain and an offset."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..base.messages import ChangeMapError, tr
from ..base.types import Array

# Tried in turn. A comma is a decimal comma only if something else separates the two numbers.
_SEPARATOR_PATTERNS = r"\s*[,;\s]\s*", r"\s*;\s*|,?\s+"


@dataclass(frozen=True)
class Scaling:
    """The linear conversion `stored * gain + offset`. GDAL and the dialogs call the gain "scale"."""

    gain: float = 1.0
    offset: float = 0.0

    @classmethod
    def parse(cls, given: object, name: str) -> Scaling | None:
        """Parse the value of the parameter `name`, which is two numbers or their text. Return None if it is empty."""
        text = " ".join(map(str, given)) if isinstance(given, (list, tuple, np.ndarray)) else str(given)
        if given is None or not text.strip():
            return None
        cleaned = re.sub("[\u2212\u2013]", "-", text).strip("()[] \t\n")  # Web pages use other minus signs.
        for separator in _SEPARATOR_PATTERNS:
            with suppress(ValueError):
                gain, offset = (float(part.replace(",", ".")) for part in re.split(separator, cleaned))
                if 0 < gain < math.inf and math.isfinite(offset):
                    return cls(gain, offset)
        message = tr(
            "{0} must be a scale above zero and an offset, such as 0.0001,-0.1 or 0.0001,0, not '{1}'. Reflectance "
            "is the stored value times the scale, plus the offset."
        )
        raise ChangeMapError(message.format(name, text), "invalid-scaling")

    def then(self, other: Scaling) -> Scaling:
        """Return the composition that applies this scaling first and `other` second."""
        return Scaling(self.gain * other.gain, self.offset * other.gain + other.offset)

    def inverse(self) -> Scaling:
        """Return the scaling that undoes this one."""
        return Scaling(1 / self.gain, -self.offset / self.gain)

    def __str__(self) -> str:
        """Format the scaling as the user would enter it."""
        return f"{self.gain:.6g},{self.offset + 0.0:.6g}"  # Adding zero drops the sign of -0.


UNSCALED = Scaling()


def apply_scalings(stored: Array, scalings: Sequence[Scaling]) -> Array:
    """Apply one scaling to each band of a (bands, ...) array. Return the array itself if no band is scaled."""
    if all(scaling == UNSCALED for scaling in scalings):
        return stored
    coefficients = np.array([(scaling.gain, scaling.offset) for scaling in scalings], float)
    gains, offsets = coefficients.T.reshape(2, -1, *[1] * (stored.ndim - 1))
    # float32 resolves every step of 16-bit data, unless the offset dwarfs the gain.
    fits_float32 = stored.dtype.itemsize <= 2 and (np.abs(offsets) <= 1e5 * np.abs(gains)).all()
    dtype = np.float32 if fits_float32 else np.float64
    with np.errstate(over="ignore", invalid="ignore"):
        values: Array = np.multiply(stored, gains.astype(dtype), dtype=dtype)
        if offsets.any():
            values += offsets.astype(dtype)
    return values
