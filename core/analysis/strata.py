"""The strata that reference points were drawn from, and whether they fit the map that is being checked."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.messages import ChangeMapError, tr
from ..base.runner import Runner
from ..base.scene import CHANGED, NODATA, UNCHANGED, Array
from .accuracy import ErrorMatrix
from .estimation import AREA, COVERED_AREA, Estimate, Stratum, estimate
from .origins import PointOrigin

CLASSES = UNCHANGED, CHANGED
_SAME_AREA = 1e-3  # Relative. A spreadsheet may have rounded the weights.
_LEAST_WHOLE_WEIGHT = 50  # Rounding a smaller one may move it by over 1%.
# Of the map's area. Resampling alters it a little, and a small hole in it often holds no point.
_HARMLESS_LACK, _HARMLESS_EXCESS = 0.005, 0.02
_MARGINS_OF_CHANCE = 1.5  # About three standard errors. With one margin, every twentieth clipped map would not fit.
_ROUGH = 0.25  # Of the area that is mapped as change

Strata = dict[str, Stratum]


class MapAtPoints(NamedTuple):
    """A map's class at each point, NODATA off the map; and the areas of its `CLASSES`."""

    classes: Array
    areas: Sequence[float]

    def origins(self) -> list[PointOrigin | None]:
        """Of points that were drawn within this map's classes."""
        classes: list[int] = list(map(int, self.classes))
        counts = Counter(classes)
        of_class = {
            value: PointOrigin(name, self.areas[value], counts[value]) for value, name in _class_names().items()
        }
        return [of_class.get(value) for value in classes]

    @property
    def has_points_in_each_class(self) -> bool:
        return all(value in self.classes for value in CLASSES if self.areas[value])


def _class_names() -> dict[int, str]:
    return {UNCHANGED: tr("mapped as unchanged"), CHANGED: tr("mapped as changed")}


def estimate_by_origin(
    origins: Sequence[PointOrigin], labels: Array, at_points: MapAtPoints, runner: Runner
) -> tuple[Strata, dict[str, Estimate]]:
    """`labels` are CHANGED, UNCHANGED or NODATA. All three arguments have an entry for each point."""
    members = defaultdict(list)
    for number, origin in enumerate(origins):
        members[origin.stratum_without_seed].append(number)
    strata, missing, maps = {}, {}, {}
    for name, numbers in sorted(members.items()):
        own = [origins[number] for number in numbers]
        strata[name] = _stratum(_agreed_area(own), labels[numbers], at_points.classes[numbers])
        draws = Counter((origin.stratum, origin.drawn) for origin in own)
        missing[name] = sum(max(drawn - present, 0) for (_, drawn), present in draws.items())
        maps[name] = own[0].map_name
    are_classes = (
        _is_class(strata[name].area, at_points.classes[numbers], at_points) for name, numbers in members.items()
    )
    if all(are_classes) and at_points.has_points_in_each_class:
        # This is their own map, so a point that is off it has damaged coordinates.
        strata = {name: stratum._replace(is_class=True, off_map=0) for name, stratum in strata.items()}
    else:
        _warn_of_whole_weights(origins, runner)
    explanations = _explanations(strata, missing, maps, at_points)
    explanation = min(explanations, key=lambda one: _area_mismatch(one.estimates, at_points))
    if not explanation.estimates:
        return explanation.strata, {}
    _tell(explanation, at_points, runner)
    # No more than all of the map can change.
    area = Estimate(*np.minimum(explanation.estimates[AREA], sum(at_points.areas)).tolist())
    return explanation.strata, {**explanation.estimates, AREA: area}


def _warn_of_whole_weights(origins: Sequence[PointOrigin], runner: Runner) -> None:
    weights = [origin.area / origin.drawn for origin in origins]
    if all(weight.is_integer() for weight in weights) and min(weights) < _LEAST_WHOLE_WEIGHT:
        text = tr(
            "The points' weights are small whole numbers. If a spreadsheet cut their decimals, the area is wrong."
        )
        runner.warn(text)


def _agreed_area(origins: Sequence[PointOrigin]) -> float:
    areas = [origin.area for origin in origins]
    if not math.isclose(min(areas), max(areas), rel_tol=10 * _SAME_AREA):
        text = tr(
            "The points of the stratum '{0}' disagree on its area, which is 'weight' times 'drawn'. Was a column "
            "sorted without the others, or overwritten? Restore it from the first file."
        )
        raise ChangeMapError(text.format(origins[0].stratum))
    return float(np.median(areas))


def _stratum(area: float, labels: Array, classes: Array) -> Stratum:
    on_map = int(np.count_nonzero(classes != NODATA))
    return Stratum(area, ErrorMatrix.of(classes, labels), on_map, len(classes) - on_map)


def _is_class(area: float, classes: Array, at_points: MapAtPoints) -> bool:
    """Whether a stratum has the area of one class of the map, and none of its points lies in the other."""
    found = set(map(int, np.unique(classes))) - {NODATA}
    return len(found) == 1 and math.isclose(area, at_points.areas[found.pop()], rel_tol=_SAME_AREA)


class _Explanation(NamedTuple):
    """One account of how the points came to be, and what follows from it."""

    strata: Strata
    estimates: dict[str, Estimate]
    warnings: list[str]


def _explanations(
    strata: Strata, missing: dict[str, int], maps: dict[str, str], at_points: MapAtPoints
) -> list[_Explanation]:
    """The plainest first. The points do not say why some are missing, nor whether the maps that they are of overlap."""
    options: list[tuple[Strata, list[str]]] = [(strata, [])]
    if count := sum(missing.values()):
        at_random = tr(
            "{0} of the points that were drawn are not among these, as after a filter or a selection. The rest stand "
            "for them, which is right only if they were not chosen by their place or their label."
        )
        clipped = tr("{0} of the points that were drawn are not among these. They are taken to lie outside the map.")
        outside = {name: one._replace(off_map=one.off_map + missing[name]) for name, one in strata.items()}
        options = [(strata, [at_random.format(count)]), (outside, [clipped.format(count)])]
    if (count := len(set(maps.values()))) > 1:
        added = tr(
            "The points were drawn on {0} maps, which are taken to lie side by side, so their estimates are added. If "
            "they overlap, that ground counts twice: assess with the points of one map at a time."
        )
        averaged = tr(
            "The points were drawn on {0} maps, which are taken to show the same ground, so their estimates are "
            "averaged. If they do not, assess with the points of one map at a time."
        )
        options = [
            *((these, [*warnings, added.format(count)]) for these, warnings in options),
            *((_averaged(these, maps), [*warnings, averaged.format(count)]) for these, warnings in options),
        ]
    return [
        _Explanation(these, estimate(list(these.values()), at_points.areas[CHANGED]), warnings)
        for these, warnings in options
    ]


def _averaged(strata: Strata, maps: dict[str, str]) -> Strata:
    """Each map's points estimate the whole. They count by their number."""
    points: dict[str, float] = defaultdict(float)
    for name, stratum in strata.items():
        points[maps[name]] += stratum.matrix.total
    total = sum(points.values()) or 1
    return {name: one._replace(area=one.area * points[maps[name]] / total) for name, one in strata.items()}


def _area_mismatch(estimates: dict[str, Estimate], at_points: MapAtPoints) -> float:
    """How far the map's area lies from what the points can stand for, as a share of it; 0 if that is harmless."""
    if not (covered := estimates.get(COVERED_AREA)):
        return math.inf
    area = sum(at_points.areas)
    harmless = _HARMLESS_LACK if covered.value < area else _HARMLESS_EXCESS
    return max((abs(covered.value - area) - _MARGINS_OF_CHANCE * covered.margin) / area - harmless, 0)


def _tell(explanation: _Explanation, at_points: MapAtPoints, runner: Runner) -> None:
    for warning in explanation.warnings:
        runner.warn(warning)
    if _area_mismatch(explanation.estimates, at_points):
        text = tr(
            "The points stand for {0:.1%} of this map's area, so the estimates are for the ground that they were drawn "
            "on, and not for this map. Unless a spreadsheet has altered their weights, draw new points on this map."
        )
        runner.warn(text.format(explanation.estimates[COVERED_AREA].value / sum(at_points.areas)))
    strata = [stratum for stratum in explanation.strata.values() if stratum.on_map and stratum.area]
    if all(stratum.is_class for stratum in strata):
        return
    runner.note(tr("The points were drawn for another map. Each is weighted by the stratum that it was drawn from."))
    seen = sum(
        one.area * one.on_map / (one.on_map + one.off_map) * one.matrix.mapped / one.matrix.total for one in strata
    )
    if (mapped := at_points.areas[CHANGED]) and abs(seen / mapped - 1) > _ROUGH:
        text = tr(
            "The points put this map's own changed area at {0:.0%} of what it is, so the accuracies are rough. Either "
            "they were drawn for an unlike map, and new ones would do better, or their columns were sorted apart."
        )
        runner.warn(text.format(seen / mapped))
