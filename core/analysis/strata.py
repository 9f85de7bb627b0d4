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
from .estimation import COVERED_AREA, Estimate, Stratum, estimate
from .points import Origin

CLASSES = UNCHANGED, CHANGED
_LETTERS = "bcdfghjkmnpqrstv"  # No spreadsheet takes these for a number or a date, and they spell no word.
_DRAWN_NAME = re.compile(rf"([{_LETTERS}]{{6}})(-[ab])?")
_SAME_AREA = 1e-3  # Relative. A spreadsheet may have rounded the weights.
_HARMLESS_MISFIT = 0.02  # Of the map's area
_MARGINS_OF_CHANCE = 1.5  # About three standard errors. With one margin, every twentieth clipped map would not fit.
_ROUGH = 0.25  # Of the area that is mapped as change

Strata = dict[str, Stratum]


class Lookup(NamedTuple):
    """A map's class at each point, NODATA off the map; and the areas of its `CLASSES`."""

    classes: Array
    areas: Sequence[float]

    def origins(self) -> list[Origin | None]:
        """Of points that were drawn within this map's classes."""
        counts = Counter(self.classes.tolist())
        of_class = {value: Origin(name, self.areas[value], counts[value]) for value, name in _class_names().items()}
        return [of_class.get(value) for value in self.classes.tolist()]

    @property
    def has_points_in_each_class(self) -> bool:
        return all(value in self.classes for value in CLASSES if self.areas[value])


def _class_names() -> dict[int, str]:
    return {UNCHANGED: tr("mapped as unchanged"), CHANGED: tr("mapped as changed")}


def stratum_names(fingerprint: bytes, has_both_classes: bool) -> list[str]:
    """For a map's `CLASSES`. They tell one map's points from another's, but not which class is which."""
    digest = hashlib.sha256(fingerprint).digest()
    stem = "".join(_LETTERS[byte % len(_LETTERS)] for byte in digest[:6])
    endings = ("-a", "-b") if digest[6] % 2 else ("-b", "-a")
    return [stem + (ending if has_both_classes else "") for ending in endings]


def lacks_a_stratum(origins: Sequence[Origin]) -> bool:
    """Whether all the points of one class are gone from those that were drawn on a map."""
    names = {origin.stratum for origin in origins}
    stems = {match[1] for name in names if (match := _DRAWN_NAME.fullmatch(name)) and match[2]}
    return any(stem + ending not in names for stem in stems for ending in ("-a", "-b"))


def estimate_by_origin(
    origins: Sequence[Origin], labels: Array, lookup: Lookup, runner: Runner
) -> tuple[Strata, dict[str, Estimate]]:
    """`labels` are CHANGED, UNCHANGED or NODATA. All three arguments have an entry for each point."""
    members = defaultdict(list)
    for number, origin in enumerate(origins):
        members[origin.stratum].append(number)
    strata, missing = {}, {}
    for name, numbers in sorted(members.items()):
        own = [origins[number] for number in numbers]
        strata[name] = _stratum(_agreed_area(own), labels[numbers], lookup.classes[numbers])
        missing[name] = max(max(origin.drawn for origin in own) - len(numbers), 0)
    if all(_is_class(strata[name].area, lookup.classes[numbers], lookup) for name, numbers in members.items()):
        strata = {name: stratum._replace(is_class=True) for name, stratum in strata.items()}
    reading = min(_readings(strata, missing, lookup), key=lambda reading: _misfit(reading.estimates, lookup))
    if reading.estimates:
        _explain(reading, lookup, runner)
    return reading.strata, reading.estimates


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
    """Whether a stratum has the area of one class of the map, and all its points lie there."""
    return any(
        (classes == value).all() and math.isclose(area, lookup.areas[value], rel_tol=_SAME_AREA) for value in CLASSES
    )


class _Reading(NamedTuple):
    """One account of how the points came to be, and what follows from it."""

    strata: Strata
    estimates: dict[str, Estimate]
    warnings: list[str]


def _readings(strata: Strata, missing: dict[str, int], lookup: Lookup) -> list[_Reading]:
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
    if (count := len(set(map(_map_of, strata)))) > 1:
        text = tr(
            "The points were drawn on {0} maps, which are taken to show the same ground. Their estimates are averaged."
        )
        accounts += [(_averaged(these), [*warnings, text.format(count)]) for these, warnings in accounts]
    return [_Reading(these, estimate(list(these.values()), lookup.areas[CHANGED]), said) for these, said in accounts]


def _map_of(stratum: str) -> str:
    """Strata that users have named themselves belong together."""
    return match[1] if (match := _DRAWN_NAME.fullmatch(stratum)) else ""


def _averaged(strata: Strata) -> Strata:
    """Each map's points estimate the whole. They count by their number."""
    points: dict[str, float] = defaultdict(float)
    for name, stratum in strata.items():
        points[_map_of(name)] += stratum.matrix.total
    total = sum(points.values()) or 1
    return {name: one._replace(area=one.area * points[_map_of(name)] / total) for name, one in strata.items()}


def _misfit(estimates: dict[str, Estimate], lookup: Lookup) -> float:
    """How far the map's area lies from what the points can stand for, as a share of it; 0 if that is harmless."""
    if not (covered := estimates.get(COVERED_AREA)):
        return math.inf
    area = sum(lookup.areas)
    return max((abs(covered.value - area) - _MARGINS_OF_CHANCE * covered.margin) / area - _HARMLESS_MISFIT, 0)


def _explain(reading: _Reading, lookup: Lookup, runner: Runner) -> None:
    for warning in reading.warnings:
        runner.warn(warning)
    if _misfit(reading.estimates, lookup):
        text = tr(
            "The points stand for {0:.0%} of this map's area, so the estimates are for the ground that they were drawn "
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
            "The points were drawn for another map, and too few of them tell of this one's change: they put its mapped "
            "area at {0:.0%} of what it is. So the accuracies are rough. For better ones, draw new points on this map."
        )
        runner.warn(text.format(seen / mapped))
