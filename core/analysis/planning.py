"""How many reference points to draw, and how many of them in each class of a map."""

from __future__ import annotations

import numpy as np

from .estimation import AREA, Stratum, estimate

MOST_POINTS = 100_000
_EXPECTED_RIGHT, _EXPECTED_MISSED = 0.8, 0.2  # Both as shares of the mapped change
_LEAST_SHARE_OF_POINTS, _ENOUGH_IN_A_CLASS = 0.25, 100


def allocate(size: int, unchanged: int, changed: int) -> tuple[int, int]:
    """How many points to draw among so many unchanged and changed pixels.

    Neyman's allocation gives the narrowest interval for the area. The rarer class gets more, to show its accuracy.
    """
    shares = [stratum.matrix.real for stratum in _expected_strata(unchanged, changed, (1, 1))]
    weights = [area * np.sqrt(share * (1 - share)) for area, share in zip((unchanged, changed), shares)]
    least = min(round(_LEAST_SHARE_OF_POINTS * size), _ENOUGH_IN_A_CLASS)
    wanted = int(np.clip(round(size * weights[1] / (sum(weights) or 1)), least, size - least))
    in_changed = min(max(wanted, size - unchanged), changed)
    return min(size - in_changed, unchanged), in_changed


def expected_precision(size: int, unchanged: int, changed: int) -> float:
    """The area's margin as a share of the area, for a map that is four-fifths right."""
    area = estimate(_expected_strata(unchanged, changed, allocate(size, unchanged, changed))).get(AREA)
    return area.margin / area.value if area and area.value else np.inf


def size_for(precision: float, unchanged: int, changed: int) -> int:
    """About the fewest points that reach a precision, up to `MOST_POINTS`."""
    size = 20
    while size < min(MOST_POINTS, unchanged + changed) and expected_precision(size, unchanged, changed) > precision:
        size = round(1.05 * size)
    return min(size, MOST_POINTS)


def _expected_strata(unchanged: int, changed: int, points: tuple[int, int]) -> list[Stratum]:
    missed = min(_EXPECTED_MISSED * changed / max(unchanged, 1), 1 - _EXPECTED_RIGHT)
    return [
        Stratum.of_class(unchanged, False, missed * points[0], points[0]),
        Stratum.of_class(changed, True, _EXPECTED_RIGHT * points[1], points[1]),
    ]
