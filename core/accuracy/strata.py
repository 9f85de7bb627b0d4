"""Rebuild the strata from the sampling design that reference points carry, and check it against the assessed map."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.messages import ChangeMapError, tr
from ..base.runner import Runner
from ..base.types import NODATA, Array
from ..numerics.matrices import look_up
from .cell_values import DECIMAL_MARKS, max_rounding_error, parse_number
from .error_matrix import ErrorMatrix
from .estimation import CHANGED_AREA, COVERED_AREA, Estimate, Stratum, estimate_stratified
from .reference_points import PointDesign, stratum_names

_CLASS_AREA_TOLERANCE = 1e-3  # Relative
_WEIGHT_TOLERANCE = 0.01  # Relative. A spreadsheet may have rounded the weights.

# How far the strata may fall short of the map's area, or exceed it, as fractions of that area. Resampling alters the
# area a little, and a small hole in the map often holds no point.
_MAX_COVERAGE_SHORTFALL = 0.005
_MAX_COVERAGE_EXCESS = 0.02
_MAX_COVERAGE_ERROR_FOR_RATES = 0.1  # Beyond this, not only the area is unreliable but the rates too.
# Widens the covered area's 95% interval to about three standard errors. Otherwise one clipped map in 20 would not fit.
_COVERAGE_INTERVAL_FACTOR = 1.5

_MAX_MAPPED_AREA_ERROR = 0.25  # Relative error of the sample's estimate of the mapped change, whose area is known

Strata = dict[str, Stratum]


class SamplingDesignError(ChangeMapError):
    """The sampling design that the points carry is inconsistent, or does not fit the map."""


class MapAtPoints(NamedTuple):
    """A map as a sample sees it: the index of its class at each point, its classes' areas, and its `map_fingerprint`.

    The class of a point off the map is NODATA. `is_change` and `names` have an entry for each class.
    """

    classes: Array
    areas: Sequence[float]
    fingerprint: bytes = b""
    is_change: Sequence[bool] = (False, True)
    names: Sequence[str] = ("Unchanged", "Changed")

    @property
    def changed_area(self) -> float:
        return float(np.dot(self.areas, self.is_change))

    def stratum_areas(self) -> dict[str, float]:
        """Return the areas of the strata that points drawn on this map have, by their names without the seed."""
        names = stratum_names(self.fingerprint, [area > 0 for area in self.areas], 0)
        return {name.removesuffix("0"): area for name, area in zip(names, self.areas) if area}

    def designs_from_classes(self) -> list[PointDesign | None]:
        """Return each point's design if this map's classes are the strata. A point off the map gets None."""
        names = {index: tr("mapped as {0}").format(name.lower()) for index, name in enumerate(self.names)}
        classes: list[int] = list(map(int, self.classes))
        counts = Counter(classes)
        designs = {value: PointDesign(name, self.areas[value], counts[value]) for value, name in names.items()}
        return [designs.get(value) for value in classes]

    @property
    def has_points_in_each_class(self) -> bool:
        return all(value in self.classes for value, area in enumerate(self.areas) if area)


def to_change(classes: Array, is_change: Sequence[bool]) -> Array:
    """Convert class indices to UNCHANGED or CHANGED. Any other value becomes NODATA."""
    table = np.full(256, NODATA, np.uint8)
    table[: len(is_change)] = is_change
    return look_up(table, classes)


def estimate_from_design(
    designs: Sequence[PointDesign], identifiers: Sequence[str], labels: Array, at_points: MapAtPoints, runner: Runner
) -> tuple[Strata, dict[str, Estimate]]:
    """Return the strata and the stratified estimates, under the sampling design that the points carry.

    `designs`, `identifiers`, `labels` (CHANGED, UNCHANGED or NODATA) and `at_points.classes` have an entry for each
    point. CHANGED_AREA is withheld, with a warning, if the points or the map depart from the design. If they depart
    too far for the rates as well, `SamplingDesignError` is raised.
    """
    _require_single_map(designs)
    strata = _build_strata(designs, labels, at_points, runner)
    estimates = estimate_stratified(list(strata.values()), at_points.changed_area)
    if not estimates:
        return strata, {}
    changed_area = estimates.pop(CHANGED_AREA)
    map_area = sum(at_points.areas)
    covers_map = _check_coverage(estimates[COVERED_AREA], map_area, runner)
    is_random = _check_random_sample(designs, identifiers, runner)
    if covers_map and is_random:
        # No more than the whole map can change.
        estimates[CHANGED_AREA] = Estimate(*np.minimum(changed_area, map_area).tolist())
    _log_foreign_strata(strata, at_points, runner)
    return strata, estimates


def _require_single_map(designs: Sequence[PointDesign]) -> None:
    """Refuse a mixture of samples from several maps, whose inclusion probabilities are unknown."""
    stratum_by_map = {design.map_id: design.stratum for design in designs}
    if len(stratum_by_map) > 1:
        text = tr(
            "The points were drawn on {0} different maps, as the strata {1} show. It is unknown how far these maps "
            "overlap, so the points cannot be weighted together. Filter them by 'stratum', whose first six letters "
            "identify the map, and assess with the points of one map at a time."
        )
        names = ", ".join(f"'{name}'" for name in stratum_by_map.values())
        raise SamplingDesignError(text.format(len(stratum_by_map), names), "points-from-several-maps")


def _build_strata(designs: Sequence[PointDesign], labels: Array, at_points: MapAtPoints, runner: Runner) -> Strata:
    """Count the points of each stratum, pooling samples with different seeds, and check the areas that they carry."""
    indices_by_stratum = defaultdict(list)
    for index, design in enumerate(designs):
        indices_by_stratum[design.stratum_without_seed].append(index)
    known_areas = at_points.stratum_areas()
    strata = {}
    are_map_classes = at_points.has_points_in_each_class
    for name, indices in sorted(indices_by_stratum.items()):
        area = _consistent_area([designs[index] for index in indices])
        if name in known_areas:
            _require_known_area(designs[indices[0]].stratum, area, known_areas[name])
            area = known_areas[name]
        classes = at_points.classes[indices]
        on_map = int(np.count_nonzero(classes != NODATA))
        matrix = ErrorMatrix.from_arrays(to_change(classes, at_points.is_change), labels[indices])
        # ChangeMap draws a single point only in a class of one pixel.
        is_one_pixel = all(designs[index].map_id and designs[index].drawn == 1 for index in indices)
        strata[name] = Stratum(area, matrix, on_map, len(classes) - on_map, is_one_pixel=is_one_pixel)
        are_map_classes &= is_map_class(area, classes, at_points)
    if are_map_classes:
        # The points were drawn on this map, so one that is off it has damaged coordinates.
        return {name: stratum._replace(is_map_class=True, points_off_map=0) for name, stratum in strata.items()}
    if not strata.keys() <= known_areas.keys():
        _check_weight_rounding(designs, runner)
    return strata


def _consistent_area(designs: Sequence[PointDesign]) -> float:
    """Return the median of the areas that one stratum's points carry, and refuse the points if these disagree."""
    areas = [design.area for design in designs]
    if not math.isclose(min(areas), max(areas), rel_tol=_WEIGHT_TOLERANCE):
        text = tr(
            "The points of the stratum '{0}' disagree on its area, which is 'weight' times 'drawn'. Was a column "
            "sorted without the others, or overwritten? Restore it from the original file."
        )
        raise SamplingDesignError(text.format(designs[0].stratum), "inconsistent-stratum-area")
    return float(np.median(areas))


def _require_known_area(stratum: str, stored_area: float, known_area: float) -> None:
    """Refuse points that were drawn on the assessed map, but carry another area than their stratum has there."""
    if not math.isclose(stored_area, known_area, rel_tol=_WEIGHT_TOLERANCE):
        text = tr(
            "The points were drawn on this map, where the stratum '{0}' has an area of {1:.7g}, but 'weight' times "
            "'drawn' is {2:.7g}. Restore both columns from the original file, and save them with all their digits and "
            "without thousands separators."
        )
        raise SamplingDesignError(text.format(stratum, known_area, stored_area), "wrong-stratum-area")


def is_map_class(area: float, classes: Array, at_points: MapAtPoints) -> bool:
    """Return whether a stratum's points on the map all lie in one class, and the stratum has that class's area."""
    present = set(map(int, np.unique(classes))) - {NODATA}
    return len(present) == 1 and math.isclose(area, at_points.areas[present.pop()], rel_tol=_CLASS_AREA_TOLERANCE)


def _check_weight_rounding(designs: Sequence[PointDesign], runner: Runner) -> None:
    """Refuse ChangeMap's weights if they look rounded. A user's own may well be round, and only get a warning."""
    if max_rounding_error({design.area / design.drawn for design in designs}) <= _WEIGHT_TOLERANCE:
        return
    if designs[0].map_id:
        text = tr(
            "The points' weights have so few digits that a spreadsheet seems to have rounded them. Restore the column "
            "'weight' from the original file. Or delete it, and choose the map that the points were drawn on "
            "(DRAWN_ON)."
        )
        raise SamplingDesignError(text, "rounded-weights")
    text = tr("The points' weights have few digits. If a spreadsheet rounded them, the area estimate is wrong.")
    runner.warn(text, "possibly-rounded-weights")


def _check_coverage(covered: Estimate, map_area: float, runner: Runner) -> bool:
    """Return whether the strata add up to the map's area. Warn if they do not, and refuse them if they are far off."""
    # The interval is widened as a ratio, so that it cannot reach 0 when few points lie on the map.
    low = covered.value * (covered.low / covered.value) ** _COVERAGE_INTERVAL_FACTOR
    high = covered.value * (covered.high / covered.value) ** _COVERAGE_INTERVAL_FACTOR
    shortfall = 1 - high / map_area
    excess = low / map_area - 1
    if max(shortfall, excess) > _MAX_COVERAGE_ERROR_FOR_RATES:
        text = tr(
            "The points' weights add up to {0:.1%} of this map's area. If a spreadsheet has rounded them or added "
            "thousands separators, restore them; they are in square metres, or in pixels if the map has no CRS. If the "
            "points were clipped, use all of them. If they were drawn on a map of another extent, draw new points on "
            "this one."
        )
        raise SamplingDesignError(text.format(covered.value / map_area), "weights-mismatch-map")
    if shortfall <= _MAX_COVERAGE_SHORTFALL and excess <= _MAX_COVERAGE_EXCESS:
        return True
    text = tr(
        "The points represent {0:.1%} of this map's area, so no area is estimated, and the accuracies apply to the "
        "region that was sampled. Unless a spreadsheet has altered their weights, draw new points on this map."
    )
    runner.warn(text.format(covered.value / map_area), "strata-mismatch-map")
    return False


def _check_random_sample(designs: Sequence[PointDesign], identifiers: Sequence[str], runner: Runner) -> bool:
    """Return whether the points are the whole sample or a random subsample of it. Warn unless they are the whole."""
    counts = Counter((design.stratum, design.drawn) for design in designs)
    surplus = sum(max(present - drawn, 0) for (_, drawn), present in counts.items())
    if surplus:
        text = tr(
            "The strata hold {0} point(s) more than their column 'drawn' says, so no area is estimated. Remove points "
            "that were added or restore that column, and merge only samples that have different seeds."
        )
        runner.warn(text.format(surplus), "surplus-points")
        return False
    missing = sum(drawn - present for (_, drawn), present in counts.items())
    if not missing:
        return True
    if _is_start_of_random_order(designs, identifiers):
        text = tr(
            "{0} of the points that were drawn are missing. The rest come first in the random order, so they are "
            "still a random sample."
        )
        runner.warn(text.format(missing), "partial-sample")
        return True
    text = tr(
        "{0} of the points that were drawn are missing, and the rest may not be a random sample. So no area is "
        "estimated, and the accuracies may be biased. Use all the points, labelled or not, or those with the ids from "
        "1 on without a gap if ChangeMap drew them."
    )
    runner.warn(text.format(missing), "non-random-sample")
    return False


def _is_start_of_random_order(designs: Sequence[PointDesign], identifiers: Sequence[str]) -> bool:
    """Return whether the ids of each seed's sample run from 1 without a gap."""
    ids_by_seed = defaultdict(list)
    for design, identifier in zip(designs, identifiers):
        ids_by_seed[design.seed].append(parse_number(identifier, DECIMAL_MARKS))
    if "" in ids_by_seed:  # Only ChangeMap's ids are known to be in random order.
        return False
    return all(set(ids) == set(range(1, len(ids) + 1)) for ids in ids_by_seed.values())


def _log_foreign_strata(strata: Strata, at_points: MapAtPoints, runner: Runner) -> None:
    """Log that the strata are not this map's classes, if so, and warn if the sample misrepresents its mapped change."""
    sampled = [stratum for stratum in strata.values() if stratum.points_on_map and stratum.area]
    if all(stratum.is_map_class for stratum in sampled):
        return
    runner.note(tr("Strata: those of another map; each point is weighted by the stratum that it was drawn from"))
    estimated_area = sum(map(_estimate_mapped_area, sampled))
    mapped_area = at_points.changed_area
    if mapped_area and abs(estimated_area / mapped_area - 1) > _MAX_MAPPED_AREA_ERROR:
        text = tr(
            "The points estimate the area mapped as change at {0:.0%} of its known size, so the accuracies are only "
            "approximate. Either they were drawn on a very different map, and new points would do better, or their "
            "columns were sorted separately."
        )
        runner.warn(text.format(estimated_area / mapped_area), "unrepresentative-points")


def _estimate_mapped_area(stratum: Stratum) -> float:
    """Estimate from a stratum's points how much of its area is mapped as change."""
    area_on_map = stratum.area * stratum.points_on_map / (stratum.points_on_map + stratum.points_off_map)
    return area_on_map * stratum.matrix.mapped_change / stratum.matrix.total
