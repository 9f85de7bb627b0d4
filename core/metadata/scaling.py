"""Gains and offsets, and the one function that applies them to stored numbers."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..base.messages import ChangeMapError, tr
from ..base.types import Array


@dataclass(frozen=True)
class Scaling:
    """A value is the stored number times `gain`, plus `offset`."""

    gain: float = 1.0
    offset: float = 0.0

    @classmethod
    def parse(cls, given: object, name: str) -> Scaling | None:
        """From two numbers or their text, as given for the parameter `name`. None for nothing."""
        text = " ".join(map(str, given)) if isinstance(given, (list, tuple, np.ndarray)) else str(given)
        if given is None or not text.strip():
            return None
        plain = re.sub("[\u2212\u2013]", "-", text).strip("()[] \t\n")  # Web pages have other minus signs.
        # Commas are decimal commas only if something else parts the numbers.
        for parts in re.split(r"\s*[,;\s]\s*", plain), re.split(r"\s*;\s*|,?\s+", plain):
            with suppress(ValueError):
                gain, offset = (float(part.replace(",", ".")) for part in parts)
                if 0 < gain < math.inf and math.isfinite(offset):
                    return cls(gain, offset)
        problem = tr(
            "{0} must be a scale above zero and an offset, such as 0.0001,-0.1 or 0.0001,0, not '{1}'. Reflectance "
            "is the stored number times the first, plus the second."
        )
        raise ChangeMapError(problem.format(name, text), "invalid-scaling")

    def then(self, other: Scaling) -> Scaling:
        return Scaling(self.gain * other.gain, self.offset * other.gain + other.offset)

    def inverse(self) -> Scaling:
        return Scaling(1 / self.gain, -self.offset / self.gain)

    def __str__(self) -> str:
        """As the user would type it."""
        return f"{self.gain:.6g},{self.offset + 0.0:.6g}"  # Adding zero drops the sign of -0.


UNSCALED = Scaling()


def apply_scalings(numbers: Array, scalings: Sequence[Scaling]) -> Array:
    """The values of (bands, ...) stored numbers. They keep their type if no band is scaled."""
    if all(scaling == UNSCALED for scaling in scalings):
        return numbers
    terms = np.array([(scaling.gain, scaling.offset) for scaling in scalings], float)
    gains, offsets = terms.T.reshape(2, -1, *[1] * (numbers.ndim - 1))
    fits_float32 = numbers.dtype.itemsize <= 2 and (np.abs(offsets) <= 1e5 * np.abs(gains)).all()
    values: Array = numbers.astype(np.float32 if fits_float32 else np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        values *= gains.astype(values.dtype)
        values += offsets.astype(values.dtype)
    return values
