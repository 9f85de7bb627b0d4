"""The strata that reference points were drawn from, and whether they fit the map that is being checked."""

from __future__ import annotations

import hashlib
import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.messages import ChangeMapError, tr
from ..base.runner import Runner
from ..base.scene import CHANGED, NODATA, UNCHANGED, Array
from .accuracy import ErrorMatrix
from .estimation import AREA, COVERED_AREA, Estimate, Stratum, estimate
from .reference_points import Origin

CLASSES = UNCHANGED, CHANGED
_LETTERS = "bcdfghjkmnpqrstv"  # No spreadsheet takes these for a number or a date, and they spell no word.
_DRAWN_NAME = re.compile(rf"(?P<stratum>(?P<map>[{_LETTERS}]{{6}})-[abc])\d+")  # It ends with the seed.
_SAME_AREA = 1e-3  # Relative. A spreadsheet may have rounded the weights.
_LEAST_WHOLE_WEIGHT = 50  # Rounding a smaller one may move it by over 1%.
# Of the map's area. Resampling alters it a little, and a small hole in it often holds no point.
_HARMLESS_LACK, _HARMLESS_EXCESS = 0.005, 0.02
_MARGINS_OF_CHANCE = 1.5  # About three standard errors. With one margin, every twentieth clipped map would not fit.
_ROUGH = 0.25  # Of the area that is mapped as change

Strata = dict[str, Stratum]


class Lookup(NamedTuple):
    """A map's class at each point, NODATA off the map; and the areas of its `CLASSES`."""

    classes: Array
    areas: Sequence[float]

    def origins(self) -> list[Origin | None]:
        """Of points that were drawn within this map's classes."""
        classes: list[int] = list(map(int, self.classes))
        counts = Counter(classes)
        of_class = {value: Origin(name, self.areas[value], counts[value]) for value, name in _class_names().items()}
        return [of_class.get(value) for value in classes]

    @property
    def has_points_in_each_class(self) -> bool:
        return all(value in self.classes for value in CLASSES if self.areas[value])


def _class_names() -> dict[int, str]:
    return {UNCHANGED: tr("mapped as unchanged"), CHANGED: tr("mapped as changed")}


def stratum_names(fingerprint: bytes, has_both_classes: bool, seed: int) -> list[str]:
    """For a map's `CLASSES`. They tell one map and one draw from another, but not which class is which."""
    digest = hashlib.sha256(fingerprint).digest()
    stem = "".join(_LETTERS[byte % len(_LETTERS)] for byte in digest[:6])
    letters = "cc" if not has_both_classes else "ab" if digest[6] % 2 else "ba"
    return [f"{stem}-{letter}{seed}" for letter in letters]


def _stratum_of(origin: Origin) -> str:
    """The draws on one map share their strata."""
    return match["stratum"] if (match := _DRAWN_NAME.fullmatch(origin.stratum)) else origin.stratum


def _map_of(origin: Origin) -> str:
    """Strata that users have named themselves belong together."""
    return match["map"] if (match := _DRAWN_NAME.fullmatch(origin.stratum)) else ""


def lacks_a_stratum(origins: Sequence[Origin]) -> bool:
    """Whether all the points of one class are gone from those that were drawn on a map."""
    names, maps = set(map(_stratum_of, origins)), set(map(_map_of, origins)) - {""}
    return any((f"{stem}-a" in names) != (f"{stem}-b" in names) for stem in maps)


def estimate_by_origin(
    origins: Sequence[Origin], labels: Array, lookup: Lookup, runner: Runner
) -> tuple[Strata, dict[str, Estimate]]:
    """`labels` are CHANGED, UNCHANGED or NODATA. All three arguments have an entry for each point."""
    members = defaultdict(list)
    for number, origin in enumerate(origins):
        members[_stratum_of(origin)].append(number)
    strata, missing, maps = {}, {}, {}
    for name, numbers in sorted(members.items()):
        own = [origins[number] for number in numbers]
        strata[name] = _stratum(_agreed_area(own), labels[numbers], lookup.classes[numbers])
        draws = Counter((origin.stratum, origin.drawn) for origin in own)
        missing[name] = sum(max(drawn - present, 0) for (_, drawn), present in draws.items())
        maps[name] = _map_of(own[0])
    are_classes = (_is_class(strata[name].area, lookup.classes[numbers], lookup) for name, numbers in members.items())
    if all(are_classes) and lookup.has_points_in_each_class:
        # This is their own map, so a point that is off it has damaged coordinates.
        strata = {name: stratum._replace(is_class=True, off_map=0) for name, stratum in strata.items()}
    else:
        _warn_of_whole_weights(origins, runner)
    reading = min(_readings(strata, missing, maps, lookup), key=lambda reading: _misfit(reading.estimates, lookup))
    if not reading.estimates:
        return reading.strata, {}
    _explain(reading, lookup, runner)
    area = Estimate(*np.minimum(reading.estimates[AREA], sum(lookup.areas)).tolist())  # No more than all can change.
    return reading.strata, {**reading.estimates, AREA: area}


def _warn_of_whole_weights(origins: Sequence[Origin], runner: Runner) -> None:
    weights = [origin.area / origin.drawn for origin in origins]
    if all(weight.is_integer() for weight in weights) and min(weights) < _LEAST_WHOLE_WEIGHT:
        text = tr(
            "The points' weights are small whole numbers. If a spreadsheet cut their decimals, the area is wrong."
        )
        runner.warn(text)


def _agreed_area(origins: Sequence[Origin]) -> float:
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


def _is_class(area: float, classes: Array, lookup: Lookup) -> bool:
    """Whether a stratum has the area of one class of the map, and none of its points lies in the other."""
    found = set(map(int, np.unique(classes))) - {NODATA}
    return len(found) == 1 and math.isclose(area, lookup.areas[found.pop()], rel_tol=_SAME_AREA)


class _Reading(NamedTuple):
    """One account of how the points came to be, and what follows from it."""

    strata: Strata
    estimates: dict[str, Estimate]
    warnings: list[str]


def _readings(strata: Strata, missing: dict[str, int], maps: dict[str, str], lookup: Lookup) -> list[_Reading]:
    """The plainest first. The points do not say why some are missing, nor whether the maps that they are of overlap."""
    accounts: list[tuple[Strata, list[str]]] = [(strata, [])]
    if count := sum(missing.values()):
        at_random = tr(
            "{0} of the points that were drawn are not among these, as after a filter or a selection. The rest stand "
            "for them, which is right only if they were not chosen by their place or their label."
        )
        clipped = tr("{0} of the points that were drawn are not among these. They are taken to lie outside the map.")
        outside = {name: one._replace(off_map=one.off_map + missing[name]) for name, one in strata.items()}
        accounts = [(strata, [at_random.format(count)]), (outside, [clipped.format(count)])]
    if (count := len(set(maps.values()))) > 1:
        added = tr(
            "The points were drawn on {0} maps, which are taken to lie side by side, so their estimates are added. If "
            "they overlap, that ground counts twice: assess with the points of one map at a time."
        )
        averaged = tr(
            "The points were drawn on {0} maps, which are taken to show the same ground, so their estimates are "
            "averaged. If they do not, assess with the points of one map at a time."
        )
        accounts = [
            *((these, [*said, added.format(count)]) for these, said in accounts),
            *((_averaged(these, maps), [*said, averaged.format(count)]) for these, said in accounts),
        ]
    return [_Reading(these, estimate(list(these.values()), lookup.areas[CHANGED]), said) for these, said in accounts]


def _averaged(strata: Strata, maps: dict[str, str]) -> Strata:
    """Each map's points estimate the whole. They count by their number."""
    points: dict[str, float] = defaultdict(float)
    for name, stratum in strata.items():
        points[maps[name]] += stratum.matrix.total
    total = sum(points.values()) or 1
    return {name: one._replace(area=one.area * points[maps[name]] / total) for name, one in strata.items()}


def _misfit(estimates: dict[str, Estimate], lookup: Lookup) -> float:
    """How far the map's area lies from what the points can stand for, as a share of it; 0 if that is harmless."""
    if not (covered := estimates.get(COVERED_AREA)):
        return math.inf
    area = sum(lookup.areas)
    harmless = _HARMLESS_LACK if covered.value < area else _HARMLESS_EXCESS
    return max((abs(covered.value - area) - _MARGINS_OF_CHANCE * covered.margin) / area - harmless, 0)


def _explain(reading: _Reading, lookup: Lookup, runner: Runner) -> None:
    for warning in reading.warnings:
        runner.warn(warning)
    if _misfit(reading.estimates, lookup):
        text = tr(
            "The points stand for {0:.1%} of this map's area, so the estimates are for the ground that they were drawn "
            "on, and not for this map. Unless a spreadsheet has altered their weights, draw new points on this map."
        )
        runner.warn(text.format(reading.estimates[COVERED_AREA].value / sum(lookup.areas)))
    strata = [stratum for stratum in reading.strata.values() if stratum.on_map and stratum.area]
    if all(stratum.is_class for stratum in strata):
        return
    runner.note(tr("The points were drawn for another map. Each is weighted by the stratum that it was drawn from."))
    seen = sum(
        one.area * one.on_map / (one.on_map + one.off_map) * one.matrix.mapped / one.matrix.total for one in strata
    )
    if (mapped := lookup.areas[CHANGED]) and abs(seen / mapped - 1) > _ROUGH:
        text = tr(
            "The points put this map's own changed area at {0:.0%} of what it is, so the accuracies are rough. Either "
            "they were drawn for an unlike map, and new ones would do better, or their columns were sorted apart."
        )
        runner.warn(text.format(seen / mapped))
