"""Which gain and offset turn an image's numbers into reflectance?

Providers use only a few scalings. Each is tried, and weighed by how rare it is and by the `physics` of its result.

On which scale is a vegetation index stored?

How much did a low sun dim an image? Landsat's Level-1 numbers leave that to the user.

Which readings of several dates' numbers go together? The same ground is about as dark on each.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from statistics import median

import numpy as np

from ..base.messages import ChangeMapError, tr
from ..base.types import Array
from . import reflectance_model
from .bands import LAND_BANDS, Band, ProcessingLevel, Role
from .image_metadata import ImageMetadata, PairMetadata, ScalingHypothesis
from .origin import Origin, from_inference
from .reflectance_model import BandPercentiles, ReferenceBandReader, ReferenceBands
from .scaling import UNSCALED, Scaling, apply_scalings
from .sensors import GENERIC_SCALINGS, LANDSAT_LEVEL_1, SENSORS, TEN_THOUSANDTHS, ScalingPrior

# These count like misfits.
UNUSUAL_PENALTY = (
    1.5  # Top-of-atmosphere reflectance where nothing says so, or the scaling of another sensor than it seems
)
UNEXPECTED_PENALTY = 7.0  # Another scaling than the file's tags give, or than its provider is known for
MAX_REFLECTANCE_COST = 12.0  # Beyond it, values are no reflectance.

_MOST_CONTRAST = 100  # Between two bands of one image: the square root of the usual factor of 10000
_USUAL_SUN = 50  # Degrees
_KNOWN = {*GENERIC_SCALINGS, *(scaling for sensor in SENSORS for scaling in sensor.scalings)}


def infer_reflectance_scaling(
    record: ImageMetadata, pixels: Array, more_witnesses: ReferenceBandReader, guess: bool
) -> ImageMetadata:
    """`pixels` are stored numbers of the record's bands. Any guess that the record comes with is its provider's."""
    own = ReferenceBands.from_pixels(record.bands, pixels)
    telling_roles = LAND_BANDS if record.sensor or record.calibrated else [Role.NIR]
    if record.is_8_bit or not any(band.role in telling_roles for band in own.bands):
        return record
    if any(band.has_explicit_scaling for band in own.bands):
        if guess and not all(band.scaling for band in own.bands):
            record = _with_lent_scaling(record, pixels)
            own = ReferenceBands.from_pixels(record.bands, pixels)
        if record.calibrated:
            return _with_rivals(record, own, more_witnesses)
        return _as_tagged(record, own, more_witnesses, guess)
    hint = own.bands[0].scaling
    if not guess:
        return replace(record, calibrated=bool(hint))
    expected = hint.value if hint else _scaling_of_level(record)
    readings = _readings(record, (more_witnesses() or own).percentiles(), expected, UNEXPECTED_PENALTY)
    return (
        adopt_first_hypothesis(record, readings)
        if readings[0].cost < MAX_REFLECTANCE_COST
        else record.without_inferred_scaling()
    )


def adopt_first_hypothesis(record: ImageMetadata, readings: Sequence[ScalingHypothesis]) -> ImageMetadata:
    """Guess the first of the readings."""
    scaling = from_inference(readings[0].scaling)
    bands = tuple(replace(band, scaling=scaling) if band.is_reflective else band for band in record.bands)
    overhead = readings[0].scaling == LANDSAT_LEVEL_1
    return replace(
        record, bands=bands, scaling_hypotheses=tuple(readings), calibrated=True, assumes_overhead_sun=overhead
    )


def invert_scale_tag(band: Band) -> Band:
    """Some MODIS files state the number to divide by, where all others state the number to multiply by."""
    tag = band.physical_scaling
    return band.with_scaling(Scaling(1 / tag.gain, -tag.offset / tag.gain), Origin.INFERRED) if tag.gain > 1 else band


def _scaling_of_level(record: ImageMetadata) -> Scaling | None:
    """Landsat has one scaling for each level, so a name such as LC08_L1TP says which to expect."""
    if not (record.sensor and record.level and record.sensor.origin == Origin.METADATA):
        return None
    return next((key for key, usage in record.sensor.value.scalings.items() if usage.level == record.level.value), None)


def _with_lent_scaling(record: ImageMetadata, pixels: Array) -> ImageMetadata:
    """Clipping a file may drop its tags. Numbers of the size of the other bands' then still need their scaling."""
    sized = [(band, float(np.abs(np.median(row)))) for band, row in zip(record.bands, pixels)]
    lender, lenders_size = next((band, size) for band, size in sized if band.scaling and band.is_reflective)

    def borrows(band: Band, size: float) -> bool:
        is_alike = lenders_size / _MOST_CONTRAST < size < lenders_size * _MOST_CONTRAST
        return band.role in LAND_BANDS and not band.scaling and is_alike

    bands = [
        band.with_scaling(lender.physical_scaling, Origin.INFERRED) if borrows(band, size) else band
        for band, size in sized
    ]
    return replace(record, bands=tuple(bands))


def _as_tagged(
    record: ImageMetadata, own: ReferenceBands, more_witnesses: ReferenceBandReader, guess: bool
) -> ImageMetadata:
    """A file's tags need not lead to reflectance: they may give radiance, or only take an offset off."""

    def fits(bands: Sequence[Band]) -> bool:
        scalings = [band.physical_scaling for band in bands if band.is_reflective]
        return (
            _reading(record, BandPercentiles.from_pixels([b.role for b in own.bands], own.pixels), scalings).cost
            < MAX_REFLECTANCE_COST
        )

    tag = own.bands[0].physical_scaling
    if tag in _KNOWN or fits(record.bands):
        tagged = replace(record, calibrated=True, assumes_overhead_sun=tag == LANDSAT_LEVEL_1)
        return _with_rivals(tagged, own, more_witnesses, UNEXPECTED_PENALTY) if guess else tagged
    divided = [invert_scale_tag(band) for band in record.bands]
    scaled_further = [
        replace(band, scaling=from_inference(band.physical_scaling.then(TEN_THOUSANDTHS))) for band in record.bands
    ]
    bands = next(filter(fits, (divided, scaled_further)), None) if guess else None
    return replace(record, bands=tuple(bands), calibrated=True) if bands else record


def _with_rivals(
    record: ImageMetadata,
    own: ReferenceBands,
    more_witnesses: ReferenceBandReader,
    penalty: float = MAX_REFLECTANCE_COST,
) -> ImageMetadata:
    """The given scaling stands. Beside it go the readings that would fit better, to warn of."""
    given, *unlike = {band.physical_scaling for band in own.bands}
    if unlike:
        return record
    readings = _readings(record, (more_witnesses() or own).percentiles(), given, penalty)
    return replace(record, scaling_hypotheses=tuple(sorted(readings, key=lambda reading: reading.scaling != given)))


def _readings(
    record: ImageMetadata, stored: BandPercentiles, expected: Scaling | None, penalty: float
) -> list[ScalingHypothesis]:
    """Every scaling that the sensor's images come in, the likeliest first. `penalty` counts against the unexpected."""
    usages = dict(GENERIC_SCALINGS)
    for sensor in SENSORS if not record.sensor or record.sensor.origin == Origin.INFERRED else ():
        foreign = UNUSUAL_PENALTY * bool(record.sensor)
        usages.update({key: one._replace(penalty=one.penalty + foreign) for key, one in sensor.scalings.items()})
    usages.update(record.sensor.value.scalings if record.sensor else {})
    if expected:
        usages = {key: usage._replace(penalty=usage.penalty + penalty) for key, usage in usages.items()}
        usages[expected] = usages.get(expected, ScalingPrior())._replace(penalty=0)
    readings = [_reading(record, stored, [scaling] * len(stored.roles), usage) for scaling, usage in usages.items()]
    return sorted(readings, key=lambda reading: reading.cost)


def _reading(
    record: ImageMetadata,
    stored: BandPercentiles,
    scalings: list[Scaling],
    usage: ScalingPrior = ScalingPrior(),  # noqa: B008
) -> ScalingHypothesis:
    elevation = record.sun_elevation.value if record.sun_elevation else _USUAL_SUN
    sunlight = max(math.sin(math.radians(elevation)), 0.1) if scalings[0] == LANDSAT_LEVEL_1 else 1
    values = stored.scaled([scaling.then(Scaling(1 / sunlight)) for scaling in scalings])
    levels = [usage.level] if usage.level else list(ProcessingLevel)
    misfit = min(
        reflectance_model.negative_log_likelihood(values, level) + _rarity_of_level(level, record) for level in levels
    )
    return ScalingHypothesis(scalings[0], misfit + usage.penalty, tuple(zip(values.roles, map(float, values.dark))))


def _rarity_of_level(level: ProcessingLevel, record: ImageMetadata) -> float:
    if record.level:
        return UNEXPECTED_PENALTY * (level != record.level.value)
    return UNUSUAL_PENALTY * (level != ProcessingLevel.SURFACE)


_PERCENT, _BYTES = Scaling(0.01), Scaling(1 / 127.5, -1)
_LARGEST_NUMBER = 2**16  # No index is stored in more.


def is_vegetation_index(record: ImageMetadata) -> bool:
    return record.roles == (Role.VEGETATION_INDEX,)


def infer_index_scaling(record: ImageMetadata, stored: Array) -> ImageMetadata:
    """An index runs from -1 to 1. It is stored so, times 100 or 10000, or from 0 to 255."""
    (band,) = record.bands
    if record.calibrated:
        return record
    if np.abs(record.apply_scaling(stored)).max() > _LARGEST_NUMBER:
        band = invert_scale_tag(band)
    low, high = np.percentile(apply_scalings(stored, [band.physical_scaling]), (1, 99))
    if (scaling := _scaling_of_range(low, high)) != UNSCALED:
        band = replace(band, scaling=from_inference(band.physical_scaling.then(scaling)))
    return replace(record, bands=(band,), calibrated=True)


def _scaling_of_range(low: float, high: float) -> Scaling:
    if low >= 0 and 100 < high <= 255:
        return _BYTES
    largest = max(high, -low)
    return TEN_THOUSANDTHS if largest > 255 else _PERCENT if largest > 2 else UNSCALED


def correct_sun_elevation(record: ImageMetadata) -> ImageMetadata:
    """Reflectance for an overhead sun is divided by the sine of the sun's elevation, where that is stated."""
    if not (record.assumes_overhead_sun and record.sun_elevation):
        return record
    sine = math.sin(math.radians(record.sun_elevation.value))
    if sine <= 0:
        raise ChangeMapError(
            tr("{0} was taken at night, so it has no reflectance.").format(record.label), "night-acquisition"
        )

    def corrected(band: Band) -> Band:
        if not (band.scaling and band.is_reflective):
            return band
        scaling = Scaling(band.physical_scaling.gain / sine, band.physical_scaling.offset / sine)
        shown = scaling if band.display_scaling == band.physical_scaling else band.display_scaling
        return replace(band, scaling=replace(band.scaling, value=scaling), display_scaling=shown)

    return replace(record, bands=tuple(map(corrected, record.bands)), assumes_overhead_sun=False)


# These count like the misfits of `physics`.
SCALING_CHANGE_PENALTY = 2.0  # Most pairs come from one provider.
DARK_SHIFT_STD, MAX_DARK_SHIFT_COST = 0.025, 6.0


def reconcile_pair_scalings(records: PairMetadata) -> PairMetadata:
    """Each date's readings are weighed again beside the other's. Only a guess can be overturned."""
    before, after = records
    return (
        (_beside(before, after), _beside(after, before))
        if before.scaling_hypotheses and after.scaling_hypotheses
        else records
    )


def reconcile_series_scalings(records: Sequence[ImageMetadata]) -> list[ImageMetadata]:
    """Of one sensor's images in order of date. A provider seldom changes its scaling, while haze comes and goes."""
    levels = defaultdict(list)
    for role, level in (
        dark
        for record in records
        if record.scaling_hypotheses
        for dark in record.scaling_hypotheses[0].dark_reflectance
    ):
        levels[role].append(level)
    usual_dark = tuple((role, median(found)) for role, found in levels.items())

    def weighed(reading: ScalingHypothesis) -> ScalingHypothesis:
        return reading._replace(
            cost=reading.cost + _disagreement(reading, reading._replace(dark_reflectance=usual_dark))
        )

    guessing = [
        place for place, record in enumerate(records) if record.scaling_hypotheses and record.has_inferred_scaling
    ]
    choices = [list(map(weighed, records[place].scaling_hypotheses)) for place in guessing]
    steady = list(records)
    for place, readings, chosen in zip(guessing, choices, _cheapest_sequence(choices)):
        steady[place] = adopt_first_hypothesis(records[place], sorted(readings, key=lambda reading: reading != chosen))
    return steady


def _cheapest_sequence(choices: Sequence[Sequence[ScalingHypothesis]]) -> tuple[ScalingHypothesis, ...]:
    """One reading for each date, by Viterbi's algorithm. Each costs its misfit, and a change of scaling costs more."""
    paths: dict[Scaling, tuple[float, tuple[ScalingHypothesis, ...]]] = {}  # The cheapest that ends in each scaling
    least: float = 0.0
    cheapest: tuple[ScalingHypothesis, ...] = ()
    for readings in choices:
        earlier, paths = paths, {}
        for reading in readings:
            staying, switching = (
                earlier.get(reading.scaling, (math.inf, ())),
                (least + SCALING_CHANGE_PENALTY, cheapest),
            )
            cost, path = min(staying, switching, key=lambda path: path[0])
            paths[reading.scaling] = cost + reading.cost, (*path, reading)
        least, cheapest = min(paths.values(), key=lambda path: path[0])
    return cheapest


def _beside(record: ImageMetadata, other: ImageMetadata) -> ImageMetadata:
    if not record.has_inferred_scaling:
        return record
    partners = other.scaling_hypotheses if other.has_inferred_scaling else other.scaling_hypotheses[:1]
    least = min(partner.cost for partner in partners)

    def weighed(reading: ScalingHypothesis) -> ScalingHypothesis:
        costs = [partner.cost - least + _disagreement(reading, partner) for partner in partners]
        return reading._replace(cost=reading.cost + min(costs))

    return adopt_first_hypothesis(
        record, sorted(map(weighed, record.scaling_hypotheses), key=lambda reading: reading.cost)
    )


def _disagreement(one: ScalingHypothesis, other: ScalingHypothesis) -> float:
    """Haze, seasons and events move each band differently. Only a wrong offset moves all bands far the same way."""
    levels = dict(other.dark_reflectance)
    shifts = [level - levels[role] for role, level in one.dark_reflectance if role and role in levels] or [0.0]
    common_shift = max(min(shifts), -max(shifts), 0)
    return min((common_shift / DARK_SHIFT_STD) ** 2 / 2, MAX_DARK_SHIFT_COST) + SCALING_CHANGE_PENALTY * (
        one.scaling != other.scaling
    )
