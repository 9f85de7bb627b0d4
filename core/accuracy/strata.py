"""The strata that reference points were drawn from, and whether they fit the map that is being checked."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.messages import ChangeMapError, tr
from ..base.runner import Runner
from ..base.types import CHANGED, NODATA, UNCHANGED, Array
from .cell_values import DECIMAL_MARKS, max_rounding_error, parse_number
from .error_matrix import ErrorMatrix
from .estimation import CHANGED_AREA, COVERED_AREA, Estimate, Stratum, estimate_stratified
from .reference_points import PointDesign, stratum_names

MAP_CLASSES = UNCHANGED, CHANGED
_SAME_AREA = 1e-3  # Relative
_WEIGHT_TOLERANCE = 0.01  # Relative. A spreadsheet may have rounded the weights.
# Of the map's area. Resampling alters it a little, and a small hole in it often holds no point.
_HARMLESS_LACK, _HARMLESS_EXCESS = 0.005, 0.02
_GROSS_MISMATCH = 0.1  # Of the map's area. Beyond it the rates are not to be trusted either.
_MARGINS_OF_CHANCE = 1.5  # About three standard errors. With one margin, every twentieth clipped map would not fit.
_ROUGH = 0.25  # Of the area that is mapped as change

Strata = dict[str, Stratum]


class SamplingDesignError(ChangeMapError):
    """The sampling design that the points state cannot be true, or does not fit the map."""


class MapAtPoints(NamedTuple):
    """A map's class at each point, NODATA off the map; the areas of its `CLASSES`; and its fingerprint."""

    classes: Array
    areas: Sequence[float]
    fingerprint: bytes = b""

    def stratum_areas(self) -> dict[str, float]:
        """Return the areas of the strata that points drawn on this map have, by their names without the seed."""
        names = stratum_names(self.fingerprint, all(self.areas), 0)
        return {name.removesuffix("0"): area for name, area in zip(names, self.areas) if area}

    def designs_from_classes(self) -> list[PointDesign | None]:
        """Of points that were drawn within this map's classes."""
        classes: list[int] = list(map(int, self.classes))
        counts = Counter(classes)
        of_class = {
            value: PointDesign(name, self.areas[value], counts[value]) for value, name in _class_names().items()
        }
        return [of_class.get(value) for value in classes]

    @property
    def has_points_in_each_class(self) -> bool:
        return all(value in self.classes for value in MAP_CLASSES if self.areas[value])


def class_counts(values: Array) -> list[int]:
    """Count the pixels of each of the `CLASSES` in a part of a map."""
    return [int(np.count_nonzero(values == value)) for value in MAP_CLASSES]


def _class_names() -> dict[int, str]:
    return {UNCHANGED: tr("mapped as unchanged"), CHANGED: tr("mapped as changed")}


def estimate_from_design(
    origins: Sequence[PointDesign], identifiers: Sequence[str], labels: Array, at_points: MapAtPoints, runner: Runner
) -> tuple[Strata, dict[str, Estimate]]:
    """Estimate by the design that the points state. Leave out the area if the points or the map depart from it.

    `labels` are CHANGED, UNCHANGED or NODATA. All arguments but the runner have an entry for each point.
    """
    _refuse_several_maps(origins)
    strata = _strata(origins, labels, at_points, runner)
    estimates = estimate_stratified(list(strata.values()), at_points.areas[CHANGED])
    if not estimates:
        return strata, {}
    area, map_area = estimates.pop(CHANGED_AREA), sum(at_points.areas)
    covers_map = _covers_map(estimates[COVERED_AREA], map_area, runner)
    if _is_random_sample(origins, identifiers, runner) and covers_map:
        estimates[CHANGED_AREA] = Estimate(
            *np.minimum(area, map_area).tolist()
        )  # No more than all of the map can change.
    _tell_of_another_map(strata, at_points, runner)
    return strata, estimates


def _refuse_several_maps(origins: Sequence[PointDesign]) -> None:
    examples = {origin.map_id: origin.stratum for origin in origins}
    if len(examples) > 1:
        text = tr(
            "The points were drawn on {0} different maps, as the strata {1} show. They do not say how far these maps "
            "overlap, so they cannot be weighted together. Filter them by 'stratum', whose first six letters stand for "
            "the map, and assess with the points of one map at a time."
        )
        raise SamplingDesignError(
            text.format(len(examples), ", ".join(f"'{name}'" for name in examples.values())), "points-from-several-maps"
        )


def _strata(origins: Sequence[PointDesign], labels: Array, at_points: MapAtPoints, runner: Runner) -> Strata:
    """Count the points of each stratum, pooling the draws on one map, and check the areas that they state."""
    members = defaultdict(list)
    for number, origin in enumerate(origins):
        members[origin.stratum_without_seed].append(number)
    strata, known, are_classes = {}, at_points.stratum_areas(), at_points.has_points_in_each_class
    for name, numbers in sorted(members.items()):
        area = _agreed_area([origins[number] for number in numbers])
        if name in known:
            _refuse_wrong_area(origins[numbers[0]].stratum, area, known[name])
        strata[name] = _stratum(known.get(name, area), labels[numbers], at_points.classes[numbers])
        are_classes &= _is_class(strata[name].area, at_points.classes[numbers], at_points)
    if are_classes:
        # This is their own map, so a point that is off it has damaged coordinates.
        return {name: stratum._replace(is_map_class=True, points_off_map=0) for name, stratum in strata.items()}
    if not strata.keys() <= known.keys():
        _check_rounding(origins, runner)
    return strata


def _refuse_wrong_area(stratum: str, stated: float, known: float) -> None:
    if not math.isclose(stated, known, rel_tol=_WEIGHT_TOLERANCE):
        text = tr(
            "The points were drawn on this map, where the stratum '{0}' has an area of {1:.7g}, but 'weight' times "
            "'drawn' is {2:.7g}. Restore both columns from the first file, and save them with all their digits and "
            "without thousands separators."
        )
        raise SamplingDesignError(text.format(stratum, known, stated), "wrong-stratum-area")


def _check_rounding(origins: Sequence[PointDesign], runner: Runner) -> None:
    """Refuse ChangeMap's weights if they look rounded. Users' own may well be round, and only draw a warning."""
    if max_rounding_error({origin.area / origin.drawn for origin in origins}) <= _WEIGHT_TOLERANCE:
        return
    if origins[0].map_id:
        text = tr(
            "The points' weights have so few digits that a spreadsheet seems to have rounded them. Restore the column "
            "'weight' from the first file. Or delete it, and choose the map that the points were drawn on (DRAWN_ON)."
        )
        raise SamplingDesignError(text, "rounded-weights")
    runner.warn(
        tr("The points' weights have few digits. If a spreadsheet rounded them, the area is wrong."),
        "possibly-rounded-weights",
    )


def _agreed_area(origins: Sequence[PointDesign]) -> float:
    areas = [origin.area for origin in origins]
    if not math.isclose(min(areas), max(areas), rel_tol=_WEIGHT_TOLERANCE):
        text = tr(
            "The points of the stratum '{0}' disagree on its area, which is 'weight' times 'drawn'. Was a column "
            "sorted without the others, or overwritten? Restore it from the first file."
        )
        raise SamplingDesignError(text.format(origins[0].stratum), "inconsistent-stratum-area")
    return float(np.median(areas))


def _stratum(area: float, labels: Array, classes: Array) -> Stratum:
    on_map = int(np.count_nonzero(classes != NODATA))
    return Stratum(area, ErrorMatrix.from_arrays(classes, labels), on_map, len(classes) - on_map)


def _is_class(area: float, classes: Array, at_points: MapAtPoints) -> bool:
    """Whether a stratum has the area of one class of the map, and none of its points lies in the other."""
    found = set(map(int, np.unique(classes))) - {NODATA}
    return len(found) == 1 and math.isclose(area, at_points.areas[found.pop()], rel_tol=_SAME_AREA)


def _covers_map(covered: Estimate, map_area: float, runner: Runner) -> bool:
    """Tell whether the strata cover the map's area. Warn if they do not, and refuse them if they are far off."""
    # The interval is widened as a ratio, so that it cannot reach 0 when few points lie on the map.
    low, high = (covered.value * (limit / covered.value) ** _MARGINS_OF_CHANCE for limit in (covered.low, covered.high))
    lack, excess = 1 - high / map_area, low / map_area - 1
    if max(lack, excess) > _GROSS_MISMATCH:
        text = tr(
            "The points' weights add up to {0:.1%} of this map's area. If a spreadsheet has rounded them or added "
            "thousands separators, restore them; they are in square metres, or in pixels if the map has no CRS. If the "
            "points were clipped, use all of them. If they are of a map of another extent, draw new points on this one."
        )
        raise SamplingDesignError(text.format(covered.value / map_area), "weights-mismatch-map")
    if lack <= _HARMLESS_LACK and excess <= _HARMLESS_EXCESS:
        return True
    text = tr(
        "The points stand for {0:.1%} of this map's area, so no area is estimated, and the accuracies are for the "
        "region that they were drawn on. Unless a spreadsheet has altered their weights, draw new points on this map."
    )
    runner.warn(text.format(covered.value / map_area), "strata-mismatch-map")
    return False


def _is_random_sample(origins: Sequence[PointDesign], identifiers: Sequence[str], runner: Runner) -> bool:
    """Tell whether the points are all that were drawn, or the first in each draw's random order. Warn if not all."""
    counts = Counter((origin.stratum, origin.drawn) for origin in origins)
    if surplus := sum(max(present - drawn, 0) for (_, drawn), present in counts.items()):
        text = tr(
            "The strata hold {0} point(s) more than their column 'drawn' says, so no area is estimated. Remove points "
            "that were added or restore that column, and merge only draws that have different seeds."
        )
        runner.warn(text.format(surplus), "surplus-points")
        return False
    if not (missing := sum(drawn - present for (_, drawn), present in counts.items())):
        return True
    draws = defaultdict(list)
    for origin, identifier in zip(origins, identifiers):
        draws[origin.seed].append(parse_number(identifier, set(DECIMAL_MARKS)))
    # Only ChangeMap's ids are known to be in random order.
    are_first = "" not in draws and all(set(ids) == set(range(1, len(ids) + 1)) for ids in draws.values())
    if are_first:
        text = tr(
            "{0} of the points that were drawn are not among these. The rest come first in the random order, so they "
            "stand for them."
        )
        runner.warn(text.format(missing), "partial-sample")
    else:
        text = tr(
            "{0} of the points that were drawn are not among these, and the rest may not be a random sample. So no "
            "area is estimated, and the accuracies may be biased. Use all the points, labelled or not, or those with "
            "the ids from 1 on without a gap if ChangeMap drew them."
        )
        runner.warn(text.format(missing), "non-random-sample")
    return are_first


def _tell_of_another_map(by_name: Strata, at_points: MapAtPoints, runner: Runner) -> None:
    strata = [stratum for stratum in by_name.values() if stratum.points_on_map and stratum.area]
    if all(stratum.is_map_class for stratum in strata):
        return
    runner.note(tr("The points were drawn for another map. Each is weighted by the stratum that it was drawn from."))
    seen = sum(
        one.area
        * one.points_on_map
        / (one.points_on_map + one.points_off_map)
        * one.matrix.mapped_change
        / one.matrix.total
        for one in strata
    )
    if (mapped := at_points.areas[CHANGED]) and abs(seen / mapped - 1) > _ROUGH:
        text = tr(
            "The points put this map's own changed area at {0:.0%} of what it is, so the accuracies are rough. Either "
            "they were drawn for an unlike map, and new ones would do better, or their columns were sorted apart."
        )
        runner.warn(text.format(seen / mapped), "unrepresentative-points")
