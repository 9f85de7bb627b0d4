"""Estimates a whole map's accuracy and true changed area from points drawn at random within strata.

The estimates and standard errors are those of Stehman, "Estimating area and map accuracy for stratified random sampling
when the strata are different from the map classes" (2014), less the correction for a finite number of pixels. Where the
strata are the map's classes they equal those of Olofsson et al., "Good practices for estimating area and assessing
accuracy of land change" (2014).

Their interval of 1.96 standard errors fails for rare change: with no missed alarm among the points it has no width. So
each share within a stratum gets an exact interval (Clopper and Pearson), and these are combined as by Zou and Donner,
"Construction of confidence limits about effect measures: a general approach".

How many reference points to draw, and how many of them in each class of a map.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Callable, NamedTuple, Optional

import numpy as np

from ..base.libraries import special
from ..base.types import Array
from .error_matrix import ErrorMatrix

# Beside the names of the rates: the area that changed, and all the map's ground that the points stand for
CHANGED_AREA, COVERED_AREA = "AREA", "COVERED_AREA"
_TAIL = 0.025
_SMALL_STEP = 1e-7

Measure = Callable[[ErrorMatrix], dict[str, Optional[float]]]


class Stratum(NamedTuple):
    """A part of the ground within which points were drawn.

    `matrix` counts its labelled points on the map. `on_map` of its points lie there, and `off_map` do not, whether
    labelled or not. It `is_class` if all of it is known to lie in one class of the map.
    """

    area: float
    matrix: ErrorMatrix
    points_on_map: int = 1
    points_off_map: int = 0
    is_map_class: bool = False

    @classmethod
    def from_map_class(cls, area: float, mapped_as_change: bool, changed: float, points: int) -> Stratum:
        counts = (changed, points - changed)
        return cls(area, ErrorMatrix(*counts) if mapped_as_change else ErrorMatrix(0, 0, *counts), is_map_class=True)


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


class _Proportion(NamedTuple):
    """The `value` is NaN if no point tells it."""

    value: float
    variance: float
    low: float
    high: float

    @classmethod
    def from_counts(cls, count: float, among: float, points: float, is_known: bool = False) -> _Proportion:
        """`count` of `among`, which are some of a stratum's `points`."""
        value = count / among if among else np.nan
        if is_known or not among:
            return cls(value, 0.0, value, value)
        low = special.betaincinv(count, among - count + 1, _TAIL) if count else 0.0
        high = special.betaincinv(count + 1, among - count, 1 - _TAIL) if count < among else 1.0
        return cls(value, value * (1 - value) / among * points / max(points - 1, 1), float(low), float(high))


class _StratumProportions(NamedTuple):
    """A stratum split step by step, so that each share's error is independent of the others'."""

    on_map: _Proportion
    mapped_as_change: _Proportion
    changed_where_mapped: _Proportion
    changed_elsewhere: _Proportion

    @classmethod
    def from_stratum(cls, stratum: Stratum) -> _StratumProportions:
        matrix, points, drawn = stratum.matrix, stratum.matrix.total, stratum.points_on_map + stratum.points_off_map
        return cls(
            _Proportion.from_counts(stratum.points_on_map, drawn, drawn, is_known=not stratum.points_off_map),
            _Proportion.from_counts(matrix.mapped_change, points, points, stratum.is_map_class),
            _Proportion.from_counts(matrix.hits, matrix.mapped_change, points),
            _Proportion.from_counts(matrix.missed_alarms, points - matrix.mapped_change, points),
        )


def estimate_stratified(strata: Sequence[Stratum], mapped_area: float = np.inf) -> dict[str, Estimate]:
    """Both areas, and every rate that is defined. Empty if a stratum on the map has fewer than two labelled points.

    The area that is mapped as change only narrows the rates' intervals.
    """
    strata = [stratum for stratum in strata if stratum.area]
    if min((stratum.matrix.total for stratum in strata if stratum.points_on_map), default=0) < 2:
        return {}
    areas = [stratum.area for stratum in strata]
    rates = _propagated(
        ErrorMatrix.rates, areas, _narrowed(mapped_area, areas, list(map(_StratumProportions.from_stratum, strata)))
    )
    return {
        **rates,
        **_propagated(
            _areas, areas, [_StratumProportions.from_stratum(_without_classes(stratum)) for stratum in strata]
        ),
    }


def _without_classes(stratum: Stratum) -> Stratum:
    """The map's classes play no part in an area, so the same points give the same interval with any map."""
    real = stratum.matrix.reference_change
    return stratum._replace(matrix=ErrorMatrix(0, 0, real, stratum.matrix.total - real), is_map_class=True)


def _areas(matrix: ErrorMatrix) -> dict[str, float | None]:
    return {CHANGED_AREA: matrix.reference_change, COVERED_AREA: matrix.total}


def _narrowed(
    mapped_area: float, areas: Sequence[float], strata: Sequence[_StratumProportions]
) -> list[_StratumProportions]:
    """No stratum can hold more of the mapped change than the others leave over."""
    least = np.nan_to_num([area * one.on_map.low * one.mapped_as_change.low for area, one in zip(areas, strata)])
    narrowed = []
    for area, shares, own in zip(areas, strata, least):
        share, left_over = shares.mapped_as_change, mapped_area - (least.sum() - own)
        if shares.on_map.value:
            share = share._replace(high=min(share.high, max(share.value, left_over / (area * shares.on_map.value))))
        narrowed.append(shares._replace(mapped_as_change=share))
    return narrowed


def _propagated(measure: Measure, areas: Sequence[float], strata: Sequence[_StratumProportions]) -> dict[str, Estimate]:
    """The measures of the whole, and how far the uncertainty of each share moves them."""
    observed = np.array([[share.value for share in shares] for shares in strata])
    values = {name: value for name, value in measure(_matrix_of_areas(areas, observed)).items() if value is not None}

    def moves(place: tuple[int, ...], value: float, if_unknown: float = 0) -> Array:
        """Of all measures, if one share had another value, and those that no point tells were `if_unknown`."""
        shares = observed.copy()
        shares[place] = value
        moved = measure(_matrix_of_areas(areas, shares, if_unknown))
        return np.array([0.0 if (other := moved[name]) is None else other - own for name, own in values.items()])

    variances, falls, rises = np.zeros((3, len(values)))
    for place in np.ndindex(observed.shape):
        share = strata[place[0]][place[1]]
        if share.low < share.high:
            slopes = moves(place, share.value + _SMALL_STEP) / _SMALL_STEP
            variances += slopes**2 * share.variance  # Gives Stehman's eq. 25 and 28
            at_limits = np.array(
                [moves(place, limit, if_unknown) for limit in (share.low, share.high) for if_unknown in (0, 1)]
            )
            falls += at_limits.min(axis=0, initial=0) ** 2
            rises += at_limits.max(axis=0, initial=0) ** 2
    spreads = [map(float, row) for row in np.sqrt([variances, falls, rises]).T]
    return {
        name: Estimate(value, error, *_within_range(name, value - fall, value + rise))
        for (name, value), (error, fall, rise) in zip(values.items(), spreads)
    }


def _within_range(name: str, low: float, high: float) -> tuple[float, float]:
    """Several shares together may carry a limit past what the measure can be."""
    return max(low, -1.0 if name == "KAPPA" else 0.0), high if name in (CHANGED_AREA, COVERED_AREA) else min(high, 1.0)


def _matrix_of_areas(areas: Sequence[float], shares: Array, if_unknown: float = 0) -> ErrorMatrix:
    """The error matrix of the whole, from a row of `_Shares` for each stratum."""
    on_map, mapped, right, missed = np.where(np.isnan(shares), if_unknown, shares).T
    cells = [mapped * right, mapped * (1 - right), (1 - mapped) * missed, (1 - mapped) * (1 - missed)]
    return ErrorMatrix(*(np.array(cells) * on_map * areas).sum(axis=1).tolist())


@dataclass(frozen=True)
class AccuracyAssessment:
    """From points also the `mapped` changed area, the `strata` and the `estimates`, and how many were `unsure`.

    Areas are in pixels unless `in_square_metres`.
    """

    matrix: ErrorMatrix
    mapped_area: float = 0.0
    strata: dict[str, Stratum] = field(default_factory=dict)
    estimates: dict[str, Estimate] = field(default_factory=dict)
    in_square_metres: bool = False
    unsure_count: int = 0

    def measures(self) -> dict[str, float | None]:
        """The counts as they are, and the rates for the whole map where those are estimated."""
        rates = {name: self.estimates[name].value for name in self.matrix.rates() if name in self.estimates}
        return {**self.matrix.measures(), **rates}


MAX_SAMPLE_SIZE = 100_000
_EXPECTED_RIGHT, _EXPECTED_MISSED = 0.8, 0.2  # Both as shares of the mapped change
_LEAST_SHARE_OF_POINTS, _ENOUGH_IN_A_CLASS = 0.25, 100


def allocate_sample(size: int, unchanged: int, changed: int) -> tuple[int, int]:
    """How many points to draw among so many unchanged and changed pixels.

    Neyman's allocation gives the narrowest interval for the area. The rarer class gets more, to show its accuracy.
    """
    shares = [stratum.matrix.reference_change for stratum in _expected_strata(unchanged, changed, (1, 1))]
    weights = [area * np.sqrt(share * (1 - share)) for area, share in zip((unchanged, changed), shares)]
    least = min(round(_LEAST_SHARE_OF_POINTS * size), _ENOUGH_IN_A_CLASS)
    wanted = int(np.clip(round(size * weights[1] / (sum(weights) or 1)), least, size - least))
    in_changed = min(max(wanted, size - unchanged), changed)
    return min(size - in_changed, unchanged), in_changed


def expected_precision(size: int, unchanged: int, changed: int) -> float:
    """The area's margin as a share of the area, for a map that is four-fifths right."""
    area = estimate_stratified(_expected_strata(unchanged, changed, allocate_sample(size, unchanged, changed))).get(
        CHANGED_AREA
    )
    return area.margin / area.value if area and area.value else np.inf


def required_sample_size(precision: float, unchanged: int, changed: int) -> int:
    """About the fewest points that reach a precision, up to `MOST_POINTS`."""
    size = 20
    while size < min(MAX_SAMPLE_SIZE, unchanged + changed) and expected_precision(size, unchanged, changed) > precision:
        size = round(1.05 * size)
    return min(size, MAX_SAMPLE_SIZE)


def _expected_strata(unchanged: int, changed: int, points: tuple[int, int]) -> list[Stratum]:
    missed = min(_EXPECTED_MISSED * changed / max(unchanged, 1), 1 - _EXPECTED_RIGHT)
    return [
        Stratum.from_map_class(unchanged, False, missed * points[0], points[0]),
        Stratum.from_map_class(changed, True, _EXPECTED_RIGHT * points[1], points[1]),
    ]
