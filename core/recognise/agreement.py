"""Which readings of several dates' numbers go together? The same ground is about as dark on each."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from statistics import median

from ..base.record import ImageRecord, Reading, Records
from ..base.scaling import Scaling
from .reflectance import read_as

# These count like the misfits of `physics`.
OTHER_SCALING = 2.0  # Most pairs come from one provider.
SHIFT_SPREAD, MOST_SHIFT = 0.025, 6.0


def with_agreeing_readings(records: Records) -> Records:
    """Each date's readings are weighed again beside the other's. Only a guess can be overturned."""
    before, after = records
    return (_beside(before, after), _beside(after, before)) if before.readings and after.readings else records


def with_steady_readings(records: Sequence[ImageRecord]) -> list[ImageRecord]:
    """Of one sensor's images in order of date. A provider seldom changes its scaling, while haze comes and goes."""
    levels = defaultdict(list)
    for role, level in (dark for record in records if record.readings for dark in record.readings[0].dark):
        levels[role].append(level)
    usual_dark = tuple((role, median(found)) for role, found in levels.items())

    def weighed(reading: Reading) -> Reading:
        return reading._replace(misfit=reading.misfit + _disagreement(reading, reading._replace(dark=usual_dark)))

    guessing = [place for place, record in enumerate(records) if record.readings and record.has_guessed_scaling]
    choices = [list(map(weighed, records[place].readings)) for place in guessing]
    steady = list(records)
    for place, readings, chosen in zip(guessing, choices, _cheapest_sequence(choices)):
        steady[place] = read_as(records[place], sorted(readings, key=lambda reading: reading != chosen))
    return steady


def _cheapest_sequence(choices: Sequence[Sequence[Reading]]) -> tuple[Reading, ...]:
    """One reading for each date, by Viterbi's algorithm. Each costs its misfit, and a change of scaling costs more."""
    paths: dict[Scaling, tuple[float, tuple[Reading, ...]]] = {}  # The cheapest that ends in each scaling
    least: float = 0.0
    cheapest: tuple[Reading, ...] = ()
    for readings in choices:
        earlier, paths = paths, {}
        for reading in readings:
            staying, switching = earlier.get(reading.scaling, (math.inf, ())), (least + OTHER_SCALING, cheapest)
            cost, path = min(staying, switching, key=lambda path: path[0])
            paths[reading.scaling] = cost + reading.misfit, (*path, reading)
        least, cheapest = min(paths.values(), key=lambda path: path[0])
    return cheapest


def _beside(record: ImageRecord, other: ImageRecord) -> ImageRecord:
    if not record.has_guessed_scaling:
        return record
    partners = other.readings if other.has_guessed_scaling else other.readings[:1]
    least = min(partner.misfit for partner in partners)

    def weighed(reading: Reading) -> Reading:
        costs = [partner.misfit - least + _disagreement(reading, partner) for partner in partners]
        return reading._replace(misfit=reading.misfit + min(costs))

    return read_as(record, sorted(map(weighed, record.readings), key=lambda reading: reading.misfit))


def _disagreement(one: Reading, other: Reading) -> float:
    """Haze, seasons and events move each band differently. Only a wrong offset moves all bands far the same way."""
    levels = dict(other.dark)
    shifts = [level - levels[role] for role, level in one.dark if role and role in levels] or [0.0]
    common_shift = max(min(shifts), -max(shifts), 0)
    return min((common_shift / SHIFT_SPREAD) ** 2 / 2, MOST_SHIFT) + OTHER_SCALING * (one.scaling != other.scaling)
