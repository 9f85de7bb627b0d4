"""Estimates a whole map's accuracy and true changed area from points drawn at random within its classes.

The estimates and standard errors are those of Olofsson et al., "Good practices for estimating area and assessing
accuracy of land change" (2014). Their interval of 1.96 standard errors fails for rare change: with no missed alarm
among the points it has no width. So each class's share gets an exact interval (Clopper and Pearson), and these are
combined as by Zou and Donner, "Construction of confidence limits about effect measures: a general approach".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..base.libraries import special
from ..base.scene import Array
from .accuracy import ErrorMatrix

AREA = "AREA"  # Beside the names of the rates
MOST_POINTS = 100_000
_TAIL = 0.025
_EXPECTED_RIGHT, _EXPECTED_MISSED = 0.8, 0.2  # For planning: both as shares of the mapped change
_LEAST_SHARE_OF_POINTS, _ENOUGH_IN_A_CLASS = 0.25, 100


class Stratum(NamedTuple):
    """A class of the map: its area, whether it is mapped as change, and how many of its points really changed."""

    area: float
    mapped_as_change: bool
    changed: float
    points: int

    def share_limits(self) -> tuple[float, float]:
        unchanged = self.points - self.changed
        low = special.betaincinv(self.changed, unchanged + 1, _TAIL) if self.changed else 0.0
        high = special.betaincinv(self.changed + 1, unchanged, 1 - _TAIL) if unchanged else 1.0
        return float(low), float(high)


class Estimate(NamedTuple):
    """`low` and `high` bound a 95% interval."""

    value: float
    standard_error: float
    low: float
    high: float

    @property
    def margin(self) -> float:
        """The longer side of the interval."""
        return max(self.value - self.low, self.high - self.value)


def estimate(strata: Sequence[Stratum]) -> dict[str, Estimate]:
    """The changed area and every rate that is defined. Empty if a class of the map has fewer than two points."""
    strata = [stratum for stratum in strata if stratum.area]
    if not strata or min(stratum.points for stratum in strata) < 2:
        return {}
    shares = [stratum.changed / stratum.points for stratum in strata]
    values = {name: value for name, value in _measures(strata, shares).items() if value is not None}

    def moves(place: int, share: float) -> Array:
        """Of all values, if one stratum had another share."""
        moved = _measures(strata, [*shares[:place], share, *shares[place + 1 :]])
        return np.array([0.0 if (other := moved[name]) is None else other - value for name, value in values.items()])

    variances, falls, rises = np.zeros((3, len(values)))
    for place, (stratum, share) in enumerate(zip(strata, shares)):
        slopes = moves(place, share + 1e-7) / 1e-7
        variances += slopes**2 * share * (1 - share) / (stratum.points - 1)  # Gives eq. 5 to 7 and 10
        at_limits = np.array([moves(place, limit) for limit in stratum.share_limits()])
        falls += at_limits.min(axis=0, initial=0) ** 2
        rises += at_limits.max(axis=0, initial=0) ** 2
    spreads = [map(float, row) for row in np.sqrt([variances, falls, rises]).T]
    return {
        name: Estimate(value, error, value - fall, value + rise)
        for (name, value), (error, fall, rise) in zip(values.items(), spreads)
    }


def _measures(strata: Sequence[Stratum], shares: Sequence[float]) -> dict[str, float | None]:
    """From the error matrix in areas (eq. 4)."""
    matrix = ErrorMatrix()
    for stratum, share in zip(strata, shares):
        changed, unchanged = stratum.area * share, stratum.area * (1 - share)
        matrix += ErrorMatrix(changed, unchanged) if stratum.mapped_as_change else ErrorMatrix(0, 0, changed, unchanged)
    return {**matrix.rates(), AREA: matrix.hits + matrix.missed_alarms}


@dataclass(frozen=True)
class Assessment:
    """From points also the `mapped` changed area and the `estimates`. Areas are in pixels unless `in_square_metres`."""

    matrix: ErrorMatrix
    mapped: float = 0.0
    estimates: dict[str, Estimate] = field(default_factory=dict)
    in_square_metres: bool = False

    def measures(self) -> dict[str, float | None]:
        """The counts as they are, and the rates for the whole map where those are estimated."""
        rates = {name: self.estimates[name].value for name in self.matrix.rates() if name in self.estimates}
        return {**self.matrix.measures(), **rates}


def allocate(size: int, unchanged: int, changed: int) -> tuple[int, int]:
    """How many points to draw among so many unchanged and changed pixels.

    Neyman's allocation gives the narrowest interval for the area. The rarer class gets more, to show its accuracy.
    """
    strata = _expected_strata(unchanged, changed, (1, 1))
    weights = [stratum.area * np.sqrt(stratum.changed * (1 - stratum.changed)) for stratum in strata]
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
        Stratum(unchanged, False, missed * points[0], points[0]),
        Stratum(changed, True, _EXPECTED_RIGHT * points[1], points[1]),
    ]
