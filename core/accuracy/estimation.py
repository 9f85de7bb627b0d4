"""Estimate a map's accuracy and the true changed area from a stratified random sample.

The estimators and standard errors are those of Stehman, "Estimating area and map accuracy for stratified random
sampling when the strata are different from the map classes" (2014), without the finite population correction. Where the
strata are the map's classes they equal those of Olofsson et al., "Good practices for estimating area and assessing
accuracy of land change" (2014).

Their confidence interval of 1.96 standard errors fails for rare change: with no missed alarm in the sample it has no
width. So each proportion within a stratum gets an exact Clopper-Pearson interval, and these are combined as by Zou and
Donner, "Construction of confidence limits about effect measures: a general approach".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Callable, NamedTuple, Optional

import numpy as np

from ..base.libraries import special
from ..base.types import Array
from .error_matrix import ErrorMatrix

# Keys of the estimates, beside the names of `ErrorMatrix.rates`
CHANGED_AREA = "AREA"  # The area that changed according to the reference
COVERED_AREA = "COVERED_AREA"  # The part of the map's valid area that the strata cover

_TAIL_PROBABILITY = 0.025  # On each side of a 95% confidence interval
_FINITE_DIFFERENCE_STEP = 1e-7

MAX_RELATIVE_MARGIN = 0.5  # A changed area with a larger margin of error, expected or estimated, gets a warning.

_MeasureFunction = Callable[[ErrorMatrix], dict[str, Optional[float]]]


class Stratum(NamedTuple):
    """A region within which points were drawn at random, and what was observed at those points.

    `matrix` counts its labelled points on the assessed map. `points_on_map` and `points_off_map` count all its points,
    labelled or not. `is_map_class` is true if the whole stratum is known to lie in one class of the map. A
    stratum `is_one_pixel` if a class of the map has no more, so that its one point is a census.
    """

    area: float
    matrix: ErrorMatrix
    points_on_map: int = 1
    points_off_map: int = 0
    is_map_class: bool = False
    is_one_pixel: bool = False

    @classmethod
    def from_map_class(cls, area: float, mapped_as_change: bool, changed: float, points: int) -> Stratum:
        """Build a stratum that is one class of the map, where `changed` of its `points` are change in the reference."""
        counts = changed, points - changed
        matrix = ErrorMatrix(*counts) if mapped_as_change else ErrorMatrix(0, 0, *counts)
        return cls(area, matrix, is_map_class=True)


class Estimate(NamedTuple):
    """An estimate with its standard error and the limits of its 95% confidence interval."""

    value: float
    standard_error: float
    low: float
    high: float

    @property
    def margin(self) -> float:
        """The margin of error: the longer side of the confidence interval."""
        return max(self.value - self.low, self.high - self.value)


class ClassEstimate(NamedTuple):
    """The mapped area of one class, and the estimates for it. Each is None where the sample does not give it."""

    mapped_area: float
    area: Estimate | None
    users_accuracy: Estimate | None = None
    producers_accuracy: Estimate | None = None


@dataclass(frozen=True)
class ClassAssessment:
    """The assessment of each class of a map that has more classes than change and no change.

    The rows of `counts` are the map's classes. Its columns are the same if the reference `has_class_labels`, and else
    no change and change. Only a sample of points gives `estimates`. Without class labels, their area is the part of
    the mapped class that really changed.
    """

    names: Sequence[str]
    keys: Sequence[str]
    counts: Array
    has_class_labels: bool
    estimates: Sequence[ClassEstimate] = ()


@dataclass(frozen=True)
class AccuracyAssessment:
    """The result of comparing a map with reference data.

    `matrix` holds unweighted counts. Only an assessment by points has `strata`, `estimates` and `mapped_area`, which is
    the area mapped as change. Areas are in pixels unless `in_square_metres`.
    """

    matrix: ErrorMatrix
    mapped_area: float = 0.0
    strata: dict[str, Stratum] = field(default_factory=dict)
    estimates: dict[str, Estimate] = field(default_factory=dict)
    in_square_metres: bool = False
    unsure_count: int = 0
    classes: ClassAssessment | None = None

    def measures(self) -> dict[str, float | None]:
        """Return the counts and the rates. A rate is the stratified estimate for the whole map, if there is one."""
        rates = {name: self.estimates[name].value for name in self.matrix.rates() if name in self.estimates}
        return {**self.matrix.measures(), **rates}


class _Proportion(NamedTuple):
    """A sample proportion with its variance and 95% confidence limits. It is NaN if no point was observed."""

    value: float
    variance: float
    low: float
    high: float

    @classmethod
    def from_counts(cls, successes: float, trials: float, sample_size: float, is_known: bool = False) -> _Proportion:
        """Estimate a binomial proportion with Clopper-Pearson limits, or with no uncertainty if it `is_known`.

        The trials are some or all of a stratum's `sample_size` points, which gives the variance Bessel's correction.
        """
        value = successes / trials if trials else np.nan
        if is_known or not trials:
            return cls(value, 0.0, value, value)
        failures = trials - successes
        low = special.betaincinv(successes, failures + 1, _TAIL_PROBABILITY) if successes else 0.0
        high = special.betaincinv(successes + 1, failures, 1 - _TAIL_PROBABILITY) if failures > 0 else 1.0
        variance = value * (1 - value) / trials * sample_size / max(sample_size - 1, 1)
        return cls(value, variance, float(low), float(high))


class _StratumProportions(NamedTuple):
    """A stratum's error matrix as a chain of conditional proportions, whose sampling errors are independent."""

    on_map: _Proportion  # Of all its points
    mapped_as_change: _Proportion  # Of the labelled points on the map
    changed_where_mapped: _Proportion  # Of those mapped as changed
    changed_elsewhere: _Proportion  # Of those mapped as unchanged

    @classmethod
    def from_stratum(cls, stratum: Stratum) -> _StratumProportions:
        """Estimate the four proportions from a stratum's counts."""
        matrix = stratum.matrix
        labelled = matrix.total
        drawn = stratum.points_on_map + stratum.points_off_map
        return cls(
            _Proportion.from_counts(stratum.points_on_map, drawn, drawn, is_known=not stratum.points_off_map),
            _Proportion.from_counts(matrix.mapped_change, labelled, labelled, is_known=stratum.is_map_class),
            _Proportion.from_counts(matrix.hits, matrix.mapped_change, labelled),
            _Proportion.from_counts(matrix.missed_alarms, labelled - matrix.mapped_change, labelled),
        )


def estimate_stratified(strata: Sequence[Stratum], mapped_area: float = np.inf) -> dict[str, Estimate]:
    """Estimate CHANGED_AREA, COVERED_AREA and every rate that is defined, by the stratified estimator.

    The result is empty if a stratum on the map has fewer than two labelled points. `mapped_area`, the known area that
    is mapped as change, only narrows the rates' confidence intervals. All areas are in the unit of the strata's.
    """
    strata = [stratum for stratum in strata if stratum.area]
    on_map = [stratum for stratum in strata if stratum.points_on_map]
    if not on_map or any(stratum.matrix.total < (1 if stratum.is_one_pixel else 2) for stratum in on_map):
        return {}
    areas = [stratum.area for stratum in strata]
    for_rates = [_StratumProportions.from_stratum(stratum) for stratum in strata]
    for_rates = _bound_by_mapped_area(for_rates, areas, mapped_area)
    for_areas = [_StratumProportions.from_stratum(_merge_map_classes(stratum)) for stratum in strata]
    return {
        **_propagate_uncertainty(ErrorMatrix.rates, areas, for_rates),
        **_propagate_uncertainty(_area_measures, areas, for_areas),
    }


def _merge_map_classes(stratum: Stratum) -> Stratum:
    """Count a stratum's points as one map class, so that the same points give the same area interval with any map."""
    changed = stratum.matrix.reference_change
    return stratum._replace(matrix=ErrorMatrix(0, 0, changed, stratum.matrix.total - changed), is_map_class=True)


def _area_measures(matrix: ErrorMatrix) -> dict[str, float | None]:
    return {CHANGED_AREA: matrix.reference_change, COVERED_AREA: matrix.total}


def _bound_by_mapped_area(
    strata: Sequence[_StratumProportions], areas: Sequence[float], mapped_area: float
) -> list[_StratumProportions]:
    """Lower each upper limit of `mapped_as_change`: no stratum holds more mapped change than the others leave over."""
    min_mapped_areas = np.nan_to_num(
        [area * stratum.on_map.low * stratum.mapped_as_change.low for area, stratum in zip(areas, strata)]
    )
    bounded = []
    for area, stratum, own_minimum in zip(areas, strata, min_mapped_areas):
        mapped = stratum.mapped_as_change
        if stratum.on_map.value:
            left_over = mapped_area - (min_mapped_areas.sum() - own_minimum)
            max_proportion = max(mapped.value, left_over / (area * stratum.on_map.value))
            mapped = mapped._replace(high=min(mapped.high, max_proportion))
        bounded.append(stratum._replace(mapped_as_change=mapped))
    return bounded


def _propagate_uncertainty(
    measure: _MeasureFunction, areas: Sequence[float], strata: Sequence[_StratumProportions]
) -> dict[str, Estimate]:
    """Evaluate measures of the population error matrix, and propagate each proportion's uncertainty to them.

    Standard errors come from the delta method, with numerical derivatives. For the confidence limits, each proportion
    in turn is set to its own limits, and the measures' decreases and increases are each added in quadrature.
    """
    observed = np.array([[proportion.value for proportion in stratum] for stratum in strata])
    measured = measure(_population_error_matrix(areas, observed))
    values = {name: value for name, value in measured.items() if value is not None}

    def measure_changes(index: tuple[int, ...], proportion: float, unobserved: float = 0) -> Array:
        """Return the change in each measure if one proportion is replaced. It is 0 where one becomes undefined."""
        proportions = observed.copy()
        proportions[index] = proportion
        perturbed = measure(_population_error_matrix(areas, proportions, unobserved))
        defined = {name: value for name, value in perturbed.items() if value is not None}
        return np.array([defined.get(name, value) - value for name, value in values.items()])

    variances, squared_decreases, squared_increases = np.zeros((3, len(values)))
    for index in np.ndindex(observed.shape):
        proportion = strata[index[0]][index[1]]
        if proportion.low < proportion.high:
            derivatives = measure_changes(index, proportion.value + _FINITE_DIFFERENCE_STEP) / _FINITE_DIFFERENCE_STEP
            variances += derivatives**2 * proportion.variance  # Gives Stehman's eq. 25 and 28
            # A limit can give area to a map class with no points in the stratum. None or all of it may have changed.
            limits = proportion.low, proportion.high
            changes = np.array([measure_changes(index, limit, unobserved) for limit in limits for unobserved in (0, 1)])
            squared_decreases += changes.min(axis=0, initial=0) ** 2
            squared_increases += changes.max(axis=0, initial=0) ** 2
    deviations = np.sqrt([variances, squared_decreases, squared_increases]).T.tolist()
    return {
        name: Estimate(value, standard_error, *_clip_interval(name, value - decrease, value + increase))
        for (name, value), (standard_error, decrease, increase) in zip(values.items(), deviations)
    }


def _clip_interval(name: str, low: float, high: float) -> tuple[float, float]:
    """Clip a confidence interval to the measure's range, which the combined limits can exceed."""
    minimum = -1.0 if name == "KAPPA" else 0.0
    maximum = np.inf if name in (CHANGED_AREA, COVERED_AREA) else 1.0
    return max(low, minimum), min(high, maximum)


def _population_error_matrix(areas: Sequence[float], proportions: Array, unobserved: float = 0) -> ErrorMatrix:
    """Return the whole map's error matrix of areas, from the values (strata, 4) of each `_StratumProportions`.

    `unobserved` replaces the proportions that are NaN.
    """
    on_map, mapped, correct, missed = np.where(np.isnan(proportions), unobserved, proportions).T
    cells = [mapped * correct, mapped * (1 - correct), (1 - mapped) * missed, (1 - mapped) * (1 - missed)]
    return ErrorMatrix(*(np.array(cells) * on_map * areas).sum(axis=1).tolist())
