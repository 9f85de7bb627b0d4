"""Estimates a whole map's accuracy and true changed area from points drawn at random within strata.

The estimates and standard errors are those of Stehman, "Estimating area and map accuracy for stratified random sampling
when the strata are different from the map classes" (2014), less the correction for a finite number of pixels. Where the
strata are the map's classes they equal those of Olofsson et al., "Good practices for estimating area and assessing
accuracy of land change" (2014).

Their interval of 1.96 standard errors fails for rare change: with no missed alarm among the points it has no width. So
each share within a stratum gets an exact interval (Clopper and Pearson), and these are combined as by Zou and Donner,
"Construction of confidence limits about effect measures: a general approach".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Callable, NamedTuple, Optional

import numpy as np

from ..base.libraries import special
from ..base.scene import Array
from .accuracy import ErrorMatrix

# Beside the names of the rates: the area that changed, and all the map's ground that the points stand for
AREA, COVERED_AREA = "AREA", "COVERED_AREA"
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
    on_map: int = 1
    off_map: int = 0
    is_class: bool = False

    @classmethod
    def of_class(cls, area: float, mapped_as_change: bool, changed: float, points: int) -> Stratum:
        counts = (changed, points - changed)
        return cls(area, ErrorMatrix(*counts) if mapped_as_change else ErrorMatrix(0, 0, *counts), is_class=True)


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


class _Share(NamedTuple):
    """The `value` is NaN if no point tells it."""

    value: float
    variance: float
    low: float
    high: float

    @classmethod
    def of(cls, count: float, among: float, points: float, is_known: bool = False) -> _Share:
        """`count` of `among`, which are some of a stratum's `points`."""
        value = count / among if among else np.nan
        if is_known or not among:
            return cls(value, 0.0, value, value)
        low = special.betaincinv(count, among - count + 1, _TAIL) if count else 0.0
        high = special.betaincinv(count + 1, among - count, 1 - _TAIL) if count < among else 1.0
        return cls(value, value * (1 - value) / among * points / max(points - 1, 1), float(low), float(high))


class _Shares(NamedTuple):
    """A stratum split step by step, so that each share's error is independent of the others'."""

    on_map: _Share
    mapped_as_change: _Share
    changed_where_mapped: _Share
    changed_elsewhere: _Share

    @classmethod
    def of(cls, stratum: Stratum) -> _Shares:
        matrix, points, drawn = stratum.matrix, stratum.matrix.total, stratum.on_map + stratum.off_map
        return cls(
            _Share.of(stratum.on_map, drawn, drawn, is_known=not stratum.off_map),
            _Share.of(matrix.mapped, points, points, stratum.is_class),
            _Share.of(matrix.hits, matrix.mapped, points),
            _Share.of(matrix.missed_alarms, points - matrix.mapped, points),
        )


def estimate(strata: Sequence[Stratum], mapped_area: float = np.inf) -> dict[str, Estimate]:
    """Both areas, and every rate that is defined. Empty if a stratum on the map has fewer than two labelled points.

    The area that is mapped as change only narrows the rates' intervals.
    """
    strata = [stratum for stratum in strata if stratum.area]
    if min((stratum.matrix.total for stratum in strata if stratum.on_map), default=0) < 2:
        return {}
    areas = [stratum.area for stratum in strata]
    rates = _propagated(ErrorMatrix.rates, areas, _narrowed(mapped_area, areas, list(map(_Shares.of, strata))))
    return {**rates, **_propagated(_areas, areas, [_Shares.of(_without_classes(stratum)) for stratum in strata])}


def _without_classes(stratum: Stratum) -> Stratum:
    """The map's classes play no part in an area, so the same points give the same interval with any map."""
    real = stratum.matrix.real
    return stratum._replace(matrix=ErrorMatrix(0, 0, real, stratum.matrix.total - real), is_class=True)


def _areas(matrix: ErrorMatrix) -> dict[str, float | None]:
    return {AREA: matrix.real, COVERED_AREA: matrix.total}


def _narrowed(mapped_area: float, areas: Sequence[float], strata: Sequence[_Shares]) -> list[_Shares]:
    """No stratum can hold more of the mapped change than the others leave over."""
    least = np.nan_to_num([area * one.on_map.low * one.mapped_as_change.low for area, one in zip(areas, strata)])
    narrowed = []
    for area, shares, own in zip(areas, strata, least):
        share, left_over = shares.mapped_as_change, mapped_area - (least.sum() - own)
        if shares.on_map.value:
            share = share._replace(high=min(share.high, max(share.value, left_over / (area * shares.on_map.value))))
        narrowed.append(shares._replace(mapped_as_change=share))
    return narrowed


def _propagated(measure: Measure, areas: Sequence[float], strata: Sequence[_Shares]) -> dict[str, Estimate]:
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
    return max(low, -1.0 if name == "KAPPA" else 0.0), high if name in (AREA, COVERED_AREA) else min(high, 1.0)


def _matrix_of_areas(areas: Sequence[float], shares: Array, if_unknown: float = 0) -> ErrorMatrix:
    """The error matrix of the whole, from a row of `_Shares` for each stratum."""
    on_map, mapped, right, missed = np.where(np.isnan(shares), if_unknown, shares).T
    cells = [mapped * right, mapped * (1 - right), (1 - mapped) * missed, (1 - mapped) * (1 - missed)]
    return ErrorMatrix(*(np.array(cells) * on_map * areas).sum(axis=1).tolist())


@dataclass(frozen=True)
class Assessment:
    """From points also the `mapped` changed area, the `strata` and the `estimates`, and how many were `unsure`.

    Areas are in pixels unless `in_square_metres`.
    """

    matrix: ErrorMatrix
    mapped: float = 0.0
    strata: dict[str, Stratum] = field(default_factory=dict)
    estimates: dict[str, Estimate] = field(default_factory=dict)
    in_square_metres: bool = False
    unsure: int = 0

    def measures(self) -> dict[str, float | None]:
        """The counts as they are, and the rates for the whole map where those are estimated."""
        rates = {name: self.estimates[name].value for name in self.matrix.rates() if name in self.estimates}
        return {**self.matrix.measures(), **rates}
