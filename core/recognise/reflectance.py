"""Which gain and offset turn an image's numbers into reflectance?

Providers use only a few scalings. Each is tried, and weighed by how rare it is and by the `physics` of its result.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..base.bands import LAND_BANDS, Band, Level, Role
from ..base.facts import Origin, guessed
from ..base.record import ImageRecord, Reading
from ..base.scaling import Scaling
from ..base.scene import Array
from ..base.sensors import LANDSAT_LEVEL_1, PLAIN_SCALINGS, SENSORS, TEN_THOUSANDTHS, Usage
from . import physics
from .physics import Profile
from .witnesses import MoreWitnesses, Witnesses

# These count like misfits.
UNUSUAL = 1.5  # Top-of-atmosphere reflectance where nothing says so, or the scaling of another sensor than it seems
UNEXPECTED = 7.0  # Another scaling than the file's tags give, or than its provider is known for
MOST_MISFIT = 12.0  # Beyond it, values are no reflectance.

_MOST_CONTRAST = 100  # Between two bands of one image: the square root of the usual factor of 10000
_USUAL_SUN = 50  # Degrees
_KNOWN = {*PLAIN_SCALINGS, *(scaling for sensor in SENSORS for scaling in sensor.scalings)}


def with_reflectance_scaling(
    record: ImageRecord, pixels: Array, more_witnesses: MoreWitnesses, guess: bool
) -> ImageRecord:
    """`pixels` are stored numbers of the record's bands. Any guess that the record comes with is its provider's."""
    own = Witnesses.among(record.bands, pixels)
    telling_roles = LAND_BANDS if record.sensor or record.calibrated else [Role.NIR]
    if record.eight_bits or not any(band.role in telling_roles for band in own.bands):
        return record
    if any(band.has_given_scaling for band in own.bands):
        if guess and not all(band.scaling for band in own.bands):
            record = _with_lent_scaling(record, pixels)
            own = Witnesses.among(record.bands, pixels)
        if record.calibrated:
            return _with_rivals(record, own, more_witnesses)
        return _as_tagged(record, own, more_witnesses, guess)
    hint = own.bands[0].scaling
    if not guess:
        return replace(record, calibrated=bool(hint))
    expected = hint.value if hint else _scaling_of_level(record)
    readings = _readings(record, (more_witnesses() or own).profile(), expected, UNEXPECTED)
    return read_as(record, readings) if readings[0].misfit < MOST_MISFIT else record.without_guessed_scaling()


def read_as(record: ImageRecord, readings: Sequence[Reading]) -> ImageRecord:
    """Guess the first of the readings."""
    scaling = guessed(readings[0].scaling)
    bands = tuple(replace(band, scaling=scaling) if band.is_reflective else band for band in record.bands)
    overhead = readings[0].scaling == LANDSAT_LEVEL_1
    return replace(record, bands=bands, readings=tuple(readings), calibrated=True, assumes_overhead_sun=overhead)


def as_divisor(band: Band) -> Band:
    """Some MODIS files state the number to divide by, where all others state the number to multiply by."""
    tag = band.physical
    return band.with_scaling(Scaling(1 / tag.gain, -tag.offset / tag.gain), Origin.GUESSED) if tag.gain > 1 else band


def _scaling_of_level(record: ImageRecord) -> Scaling | None:
    """Landsat has one scaling for each level, so a name such as LC08_L1TP says which to expect."""
    if not (record.sensor and record.level and record.sensor.origin == Origin.STATED):
        return None
    return next((key for key, usage in record.sensor.value.scalings.items() if usage.level == record.level.value), None)


def _with_lent_scaling(record: ImageRecord, pixels: Array) -> ImageRecord:
    """Clipping a file may drop its tags. Numbers of the size of the other bands' then still need their scaling."""
    sized = [(band, float(np.abs(np.median(row)))) for band, row in zip(record.bands, pixels)]
    lender, lenders_size = next((band, size) for band, size in sized if band.scaling and band.is_reflective)

    def borrows(band: Band, size: float) -> bool:
        is_alike = lenders_size / _MOST_CONTRAST < size < lenders_size * _MOST_CONTRAST
        return band.role in LAND_BANDS and not band.scaling and is_alike

    bands = [
        band.with_scaling(lender.physical, Origin.GUESSED) if borrows(band, size) else band for band, size in sized
    ]
    return replace(record, bands=tuple(bands))


def _as_tagged(record: ImageRecord, own: Witnesses, more_witnesses: MoreWitnesses, guess: bool) -> ImageRecord:
    """A file's tags need not lead to reflectance: they may give radiance, or only take an offset off."""

    def fits(bands: Sequence[Band]) -> bool:
        scalings = [band.physical for band in bands if band.is_reflective]
        return _reading(record, Profile.of([b.role for b in own.bands], own.pixels), scalings).misfit < MOST_MISFIT

    tag = own.bands[0].physical
    if tag in _KNOWN or fits(record.bands):
        tagged = replace(record, calibrated=True, assumes_overhead_sun=tag == LANDSAT_LEVEL_1)
        return _with_rivals(tagged, own, more_witnesses, UNEXPECTED) if guess else tagged
    divided = [as_divisor(band) for band in record.bands]
    scaled_further = [replace(band, scaling=guessed(band.physical.then(TEN_THOUSANDTHS))) for band in record.bands]
    bands = next(filter(fits, (divided, scaled_further)), None) if guess else None
    return replace(record, bands=tuple(bands), calibrated=True) if bands else record


def _with_rivals(
    record: ImageRecord, own: Witnesses, more_witnesses: MoreWitnesses, penalty: float = MOST_MISFIT
) -> ImageRecord:
    """The given scaling stands. Beside it go the readings that would fit better, to warn of."""
    given, *unlike = {band.physical for band in own.bands}
    if unlike:
        return record
    readings = _readings(record, (more_witnesses() or own).profile(), given, penalty)
    return replace(record, readings=tuple(sorted(readings, key=lambda reading: reading.scaling != given)))


def _readings(record: ImageRecord, stored: Profile, expected: Scaling | None, penalty: float) -> list[Reading]:
    """Every scaling that the sensor's images come in, the likeliest first. `penalty` counts against the unexpected."""
    usages = dict(PLAIN_SCALINGS)
    for sensor in SENSORS if not record.sensor or record.sensor.origin == Origin.GUESSED else ():
        foreign = UNUSUAL * bool(record.sensor)
        usages.update({key: one._replace(rarity=one.rarity + foreign) for key, one in sensor.scalings.items()})
    usages.update(record.sensor.value.scalings if record.sensor else {})
    if expected:
        usages = {key: usage._replace(rarity=usage.rarity + penalty) for key, usage in usages.items()}
        usages[expected] = usages.get(expected, Usage())._replace(rarity=0)
    readings = [_reading(record, stored, [scaling] * len(stored.roles), usage) for scaling, usage in usages.items()]
    return sorted(readings, key=lambda reading: reading.misfit)


def _reading(record: ImageRecord, stored: Profile, scalings: list[Scaling], usage: Usage = Usage()) -> Reading:  # noqa: B008
    elevation = record.sun_elevation.value if record.sun_elevation else _USUAL_SUN
    sunlight = max(math.sin(math.radians(elevation)), 0.1) if scalings[0] == LANDSAT_LEVEL_1 else 1
    values = stored.under([scaling.then(Scaling(1 / sunlight)) for scaling in scalings])
    levels = [usage.level] if usage.level else list(Level)
    misfit = min(physics.misfit(values, level) + _rarity_of_level(level, record) for level in levels)
    return Reading(scalings[0], misfit + usage.rarity, tuple(zip(values.roles, map(float, values.dark))))


def _rarity_of_level(level: Level, record: ImageRecord) -> float:
    if record.level:
        return UNEXPECTED * (level != record.level.value)
    return UNUSUAL * (level != Level.SURFACE)
