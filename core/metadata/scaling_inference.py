"""Infer the scale and offset that convert an image's stored values to reflectance, or to a vegetation index.

Providers use only a few scalings, which `sensors` lists. Each is a hypothesis, and its cost is the negative
log-likelihood of the resulting reflectance (`reflectance_model`) plus a penalty for its rarity. The cheapest wins, as
in maximum a posteriori estimation. The dates of a pair or a series are then reconciled, since the same land is about
as dark on each. An explicit scaling is kept, and the hypotheses then serve only to warn that it is implausible.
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
from .bands import LAND_BANDS, Band, ProcessingLevel, Role
from .image_metadata import ImageMetadata, ScalingHypothesis
from .origin import Origin, from_inference
from .reflectance_model import BandPercentiles, ReferenceBandReader, ReferenceBands, negative_log_likelihood
from .scaling import UNSCALED, Scaling, apply_scalings
from .sensors import GENERIC_SCALINGS, LANDSAT_LEVEL_1, SENSORS, SENTINEL_2_OFFSET, TEN_THOUSANDTHS, ScalingPrior

# Penalties and costs are negative natural logarithms of probabilities, like the reflectance model's score.
UNUSUAL_PENALTY = 1.5  # For top of atmosphere if the level is unknown, or a scaling not of the inferred sensor
UNEXPECTED_PENALTY = 7.0  # For a scaling or level other than the file's tags give, or its provider is known to use
MAX_REFLECTANCE_COST = 12.0  # Values that cost more are not reflectance.
SCALING_CHANGE_PENALTY = 2.0  # For different scalings on two dates. Most pairs come from one provider.
MAX_DARK_SHIFT_COST = 6.0
DARK_SHIFT_STD = 0.025  # Reflectance. The standard deviation between dates of a shift common to all bands' dark pixels

_KNOWN_SCALINGS = {*GENERIC_SCALINGS, *(scaling for sensor in SENSORS for scaling in sensor.scalings)}
_MAX_BAND_RATIO = 100  # Between two bands with one scaling. It is the square root of the common factor of 10000.
_DEFAULT_SUN_ELEVATION = 50  # Degrees
_DARKEST_PERCENTILE = 0.5
_MIN_SURFACE_REFLECTANCE = -0.01  # Atmospheric correction overshoots a little over water and shadow.
_TEN_TO_ONE = math.log(10)

_INDEX_IN_PERCENT = Scaling(0.01)
_INDEX_IN_BYTES = Scaling(1 / 127.5, -1)
_MAX_STORED_INDEX = 2**16  # No index is stored with larger values.


# Reflectance of one image


def infer_reflectance_scaling(
    metadata: ImageMetadata, pixels: Array, read_reference_bands: ReferenceBandReader, guess: bool
) -> ImageMetadata:
    """Infer an optical image's scaling to reflectance from (bands, n) stored values, or check an explicit one.

    A scaling that arrives marked as inferred is its provider's default, which the values may overrule.
    """
    reflective = ReferenceBands.from_pixels(metadata.bands, pixels)
    # Any colour picture has red, green and blue, so by themselves they do not suggest reflectance.
    reflectance_roles = LAND_BANDS if metadata.sensor or metadata.calibrated else [Role.NIR]
    if metadata.is_8_bit or not any(band.role in reflectance_roles for band in reflective.bands):
        return metadata
    if any(band.has_explicit_scaling for band in reflective.bands):
        if guess and not all(band.scaling for band in reflective.bands):
            metadata = _copy_scaling_to_untagged_bands(metadata, pixels)
            reflective = ReferenceBands.from_pixels(metadata.bands, pixels)
        if metadata.calibrated:
            return _add_alternatives(metadata, reflective, read_reference_bands, MAX_REFLECTANCE_COST)
        return _interpret_scale_tags(metadata, reflective, read_reference_bands, guess)
    default = reflective.bands[0].scaling
    if not guess:
        return replace(metadata, calibrated=bool(default))
    expected = default.value if default else _scaling_for_level(metadata)
    reference = read_reference_bands() or reflective
    hypotheses = _rank_hypotheses(metadata, reference.percentiles(), expected, UNEXPECTED_PENALTY)
    if hypotheses[0].cost < MAX_REFLECTANCE_COST:
        return adopt_first_hypothesis(metadata, hypotheses)
    return metadata.without_inferred_scaling()


def infer_sentinel_2_scaling(pixels: Array) -> Scaling:
    """Return the scaling of (bands, n) Level-2A numbers in `LAND_BANDS`, which may or may not hold the offset.

    The offset is kept, as the metadata says, unless it would make the darkest pixels negative. Bright land has no
    such pixels, so it is also dropped if the reflectance model is far likelier without it.
    """
    darkest = np.percentile(pixels, _DARKEST_PERCENTILE, axis=1).min()
    if darkest * SENTINEL_2_OFFSET.gain + SENTINEL_2_OFFSET.offset < _MIN_SURFACE_REFLECTANCE:
        return TEN_THOUSANDTHS
    stored = BandPercentiles.from_pixels(LAND_BANDS, pixels)
    cost_with, cost_without = (
        negative_log_likelihood(stored.scaled([scaling] * len(LAND_BANDS)), ProcessingLevel.SURFACE)
        for scaling in (SENTINEL_2_OFFSET, TEN_THOUSANDTHS)
    )
    return TEN_THOUSANDTHS if cost_with - cost_without > _TEN_TO_ONE else SENTINEL_2_OFFSET


def adopt_first_hypothesis(metadata: ImageMetadata, hypotheses: Sequence[ScalingHypothesis]) -> ImageMetadata:
    """Give every reflective band the first hypothesis's scaling, and keep the others as alternatives."""
    scaling = hypotheses[0].scaling
    bands = [replace(band, scaling=from_inference(scaling)) if band.is_reflective else band for band in metadata.bands]
    return replace(
        metadata,
        bands=tuple(bands),
        scaling_hypotheses=tuple(hypotheses),
        calibrated=True,
        assumes_overhead_sun=scaling == LANDSAT_LEVEL_1,
    )


def invert_scale_tag(band: Band) -> Band:
    """Treat a band's scale tag as a divisor if it is above 1, as some MODIS files intend."""
    tag = band.physical_scaling
    return band.with_scaling(tag.inverse(), Origin.INFERRED) if tag.gain > 1 else band


def correct_sun_elevation(metadata: ImageMetadata) -> ImageMetadata:
    """Divide a Landsat Level-1 scaling by the sine of the sun's elevation, if that is known."""
    if not (metadata.assumes_overhead_sun and metadata.sun_elevation):
        return metadata
    sine = math.sin(math.radians(metadata.sun_elevation.value))
    if sine <= 0:
        text = tr("{0} was acquired at night, so it has no reflectance. Use a daytime image.")
        raise ChangeMapError(text.format(metadata.label), "night-acquisition")

    def correct(band: Band) -> Band:
        if not (band.scaling and band.is_reflective):
            return band
        scaling = Scaling(band.physical_scaling.gain / sine, band.physical_scaling.offset / sine)
        display_scaling = scaling if band.display_scaling == band.physical_scaling else band.display_scaling
        return replace(band, scaling=replace(band.scaling, value=scaling), display_scaling=display_scaling)

    return replace(metadata, bands=tuple(map(correct, metadata.bands)), assumes_overhead_sun=False)


def _scaling_for_level(metadata: ImageMetadata) -> Scaling | None:
    """Return the scaling that the sensor uses for the image's processing level, as a name like LC08_L1TP gives both."""
    if not (metadata.sensor and metadata.level and metadata.sensor.origin == Origin.METADATA):
        return None
    priors = metadata.sensor.value.scalings
    return next((scaling for scaling, prior in priors.items() if prior.level == metadata.level.value), None)


def _copy_scaling_to_untagged_bands(metadata: ImageMetadata, pixels: Array) -> ImageMetadata:
    """Copy the first scaled reflective band's scaling to the unscaled land bands with values of similar magnitude.

    Clipping one band's file may have dropped its tags.
    """
    magnitudes = [(band, float(np.abs(np.median(values)))) for band, values in zip(metadata.bands, pixels)]
    source, source_magnitude = next((band, value) for band, value in magnitudes if band.scaling and band.is_reflective)
    bands = []
    for band, magnitude in magnitudes:
        is_similar = source_magnitude / _MAX_BAND_RATIO < magnitude < source_magnitude * _MAX_BAND_RATIO
        if band.role in LAND_BANDS and not band.scaling and is_similar:
            band = band.with_scaling(source.physical_scaling, Origin.INFERRED)
        bands.append(band)
    return replace(metadata, bands=tuple(bands))


def _interpret_scale_tags(
    metadata: ImageMetadata, reflective: ReferenceBands, read_reference_bands: ReferenceBandReader, guess: bool
) -> ImageMetadata:
    """Mark an image as calibrated if its scale and offset tags give reflectance.

    They need not: they may give radiance, or only remove an offset. So with `guess`, tags that fail are also tried as
    divisors, and with a further division by 10000.
    """

    def gives_reflectance(bands: Sequence[Band]) -> bool:
        stored = BandPercentiles.from_pixels([band.role for band in reflective.bands], reflective.pixels)
        scalings = [band.physical_scaling for band in bands if band.is_reflective]
        return _score_hypothesis(metadata, stored, scalings, ScalingPrior()).cost < MAX_REFLECTANCE_COST

    tag = reflective.bands[0].physical_scaling
    if tag in _KNOWN_SCALINGS or gives_reflectance(metadata.bands):
        tagged = replace(metadata, calibrated=True, assumes_overhead_sun=tag == LANDSAT_LEVEL_1)
        return _add_alternatives(tagged, reflective, read_reference_bands, UNEXPECTED_PENALTY) if guess else tagged
    if not guess:
        return metadata
    inverted = [invert_scale_tag(band) for band in metadata.bands]
    scaled_further = [
        replace(band, scaling=from_inference(band.physical_scaling.then(TEN_THOUSANDTHS))) for band in metadata.bands
    ]
    for bands in (inverted, scaled_further):
        if gives_reflectance(bands):
            return replace(metadata, bands=tuple(bands), calibrated=True)
    return metadata


def _add_alternatives(
    metadata: ImageMetadata, reflective: ReferenceBands, read_reference_bands: ReferenceBandReader, penalty: float
) -> ImageMetadata:
    """Keep an explicit scaling, and score the alternatives with an extra `penalty` so that the log can warn."""
    scalings = {band.physical_scaling for band in reflective.bands}
    if len(scalings) > 1:  # A hypothesis has one scaling for all bands.
        return metadata
    (explicit,) = scalings
    reference = read_reference_bands() or reflective
    hypotheses = _rank_hypotheses(metadata, reference.percentiles(), explicit, penalty)
    explicit_first = sorted(hypotheses, key=lambda hypothesis: hypothesis.scaling != explicit)
    return replace(metadata, scaling_hypotheses=tuple(explicit_first))


def _rank_hypotheses(
    metadata: ImageMetadata, stored: BandPercentiles, expected: Scaling | None, penalty: float
) -> list[ScalingHypothesis]:
    """Score every scaling that the image may have, and return the hypotheses with the likeliest first.

    Unless the sensor is certain, the scalings of all sensors are candidates. If one scaling is `expected`, all others
    cost `penalty` more.
    """
    priors = dict(GENERIC_SCALINGS)
    if not metadata.sensor or metadata.sensor.origin == Origin.INFERRED:
        other_sensor_penalty = UNUSUAL_PENALTY if metadata.sensor else 0.0
        for sensor in SENSORS:
            priors.update(
                {scaling: prior.penalised(other_sensor_penalty) for scaling, prior in sensor.scalings.items()}
            )
    if metadata.sensor:
        priors.update(metadata.sensor.value.scalings)
    if expected:
        priors = {scaling: prior.penalised(penalty) for scaling, prior in priors.items()}
        priors[expected] = priors.get(expected, ScalingPrior())._replace(penalty=0)
    hypotheses = [
        _score_hypothesis(metadata, stored, [scaling] * len(stored.roles), prior) for scaling, prior in priors.items()
    ]
    return sorted(hypotheses, key=lambda hypothesis: hypothesis.cost)


def _score_hypothesis(
    metadata: ImageMetadata, stored: BandPercentiles, scalings: list[Scaling], prior: ScalingPrior
) -> ScalingHypothesis:
    """Score one scaling for each band, at the processing level that fits best of those that the prior allows."""
    illumination = 1.0
    if scalings[0] == LANDSAT_LEVEL_1:
        elevation = metadata.sun_elevation.value if metadata.sun_elevation else _DEFAULT_SUN_ELEVATION
        illumination = max(math.sin(math.radians(elevation)), 0.1)
    reflectance = stored.scaled([scaling.then(Scaling(1 / illumination)) for scaling in scalings])
    levels = [prior.level] if prior.level else list(ProcessingLevel)
    cost = min(negative_log_likelihood(reflectance, level) + _level_penalty(level, metadata) for level in levels)
    dark_reflectance = tuple(zip(reflectance.roles, map(float, reflectance.p10)))
    return ScalingHypothesis(scalings[0], cost + prior.penalty, dark_reflectance)


def _level_penalty(level: ProcessingLevel, metadata: ImageMetadata) -> float:
    if metadata.level:
        return 0.0 if level == metadata.level.value else UNEXPECTED_PENALTY
    return 0.0 if level == ProcessingLevel.SURFACE else UNUSUAL_PENALTY


# Vegetation indices


def is_vegetation_index(metadata: ImageMetadata) -> bool:
    """Return whether an image's only band is a vegetation index."""
    return metadata.roles == (Role.VEGETATION_INDEX,)


def infer_index_scaling(metadata: ImageMetadata, stored: Array) -> ImageMetadata:
    """Infer the scaling that brings a vegetation index to its range of -1 to 1, from (1, n) stored values."""
    if metadata.calibrated:
        return metadata
    (band,) = metadata.bands
    if np.abs(metadata.apply_scaling(stored)).max() > _MAX_STORED_INDEX:
        band = invert_scale_tag(band)
    low, high = np.percentile(apply_scalings(stored, [band.physical_scaling]), (1, 99))
    scaling = _index_scaling_for_range(low, high)
    if scaling != UNSCALED:
        band = replace(band, scaling=from_inference(band.physical_scaling.then(scaling)))
    return replace(metadata, bands=(band,), calibrated=True)


def _index_scaling_for_range(low: float, high: float) -> Scaling:
    """Return the scaling of an index that is stored from 0 to 255, times 10000, times 100, or as it is."""
    if low >= 0 and 100 < high <= 255:
        return _INDEX_IN_BYTES
    magnitude = max(high, -low)
    if magnitude > 255:
        return TEN_THOUSANDTHS
    if magnitude > 2:
        return _INDEX_IN_PERCENT
    return UNSCALED


# Reconciling dates


def reconcile_scalings(images: Sequence[ImageMetadata]) -> list[ImageMetadata]:
    """Choose the inferred scalings of images, in order of date, jointly. An explicit scaling is kept.

    Two dates have no median, so each is ranked against the other's hypotheses. More are reconciled sensor by sensor.
    """
    if len(images) == 2:
        return [_rerank_given(image, other) for image, other in zip(images, images[::-1])]
    reconciled: dict[int, ImageMetadata] = {}
    sensors = [image.sensor and image.sensor.value for image in images]
    for sensor in set(sensors):
        group = [index for index, other in enumerate(sensors) if other == sensor]
        reconciled.update(zip(group, _rerank_given_median([images[index] for index in group])))
    return [reconciled[index] for index in range(len(images))]


def _rerank_given_median(images: Sequence[ImageMetadata]) -> list[ImageMetadata]:
    """Choose the inferred scalings of one sensor's images.

    A provider seldom changes its scaling, whereas haze comes and goes. So a hypothesis is penalised if its dark pixels
    are far from their median over the series, and so is each change of scaling from one date to the next.
    """
    median_dark = median_dark_reflectance(images)

    def rescore(hypothesis: ScalingHypothesis) -> ScalingHypothesis:
        typical = hypothesis._replace(dark_reflectance=median_dark)
        return hypothesis._replace(cost=hypothesis.cost + _disagreement_cost(hypothesis, typical))

    inferred = [index for index, image in enumerate(images) if image.scaling_hypotheses and image.has_inferred_scaling]
    candidates = [list(map(rescore, images[index].scaling_hypotheses)) for index in inferred]
    reconciled = list(images)
    for index, hypotheses, chosen in zip(inferred, candidates, _viterbi_path(candidates)):
        chosen_first = sorted(hypotheses, key=lambda hypothesis: hypothesis != chosen)
        reconciled[index] = adopt_first_hypothesis(images[index], chosen_first)
    return reconciled


def median_dark_reflectance(images: Sequence[ImageMetadata]) -> tuple[tuple[Role | None, float], ...]:
    """Return the median over some images of the reflectance of each band's dark pixels."""
    dark_by_role = defaultdict(list)
    for image in images:
        if image.scaling_hypotheses:
            for role, reflectance in image.scaling_hypotheses[0].dark_reflectance:
                dark_by_role[role].append(reflectance)
    return tuple((role, median(values)) for role, values in dark_by_role.items())


def _rerank_given(image: ImageMetadata, other: ImageMetadata) -> ImageMetadata:
    partners = other.scaling_hypotheses if other.has_inferred_scaling else other.scaling_hypotheses[:1]
    return rerank_given_hypotheses(image, partners)


def rerank_given_hypotheses(image: ImageMetadata, partners: Sequence[ScalingHypothesis]) -> ImageMetadata:
    """Add to each of an image's hypotheses the cost of its best pairing with another date's, and adopt the cheapest."""
    if not (image.has_inferred_scaling and image.scaling_hypotheses and partners):
        return image
    min_cost = min(partner.cost for partner in partners)

    def rescore(hypothesis: ScalingHypothesis) -> ScalingHypothesis:
        costs = [partner.cost - min_cost + _disagreement_cost(hypothesis, partner) for partner in partners]
        return hypothesis._replace(cost=hypothesis.cost + min(costs))

    hypotheses = sorted(map(rescore, image.scaling_hypotheses), key=lambda hypothesis: hypothesis.cost)
    return adopt_first_hypothesis(image, hypotheses)


def _viterbi_path(candidates: Sequence[Sequence[ScalingHypothesis]]) -> tuple[ScalingHypothesis, ...]:
    """Choose one hypothesis for each date by the Viterbi algorithm, with a penalty for each change of scaling."""
    # For each scaling, the cheapest path so far that ends in it, as (cost, hypotheses)
    paths: dict[Scaling, tuple[float, tuple[ScalingHypothesis, ...]]] = {}
    best_cost = 0.0
    best_path: tuple[ScalingHypothesis, ...] = ()
    for hypotheses in candidates:
        previous_paths = paths
        paths = {}
        for hypothesis in hypotheses:
            staying = previous_paths.get(hypothesis.scaling, (math.inf, ()))
            switching = best_cost + SCALING_CHANGE_PENALTY, best_path
            cost, path = min(staying, switching, key=lambda option: option[0])
            paths[hypothesis.scaling] = cost + hypothesis.cost, (*path, hypothesis)
        best_cost, best_path = min(paths.values(), key=lambda option: option[0])
    return best_path


def _disagreement_cost(first: ScalingHypothesis, second: ScalingHypothesis) -> float:
    """Return the cost of two dates having these hypotheses.

    Haze, seasons and events move each band's dark pixels differently. Only a wrong offset moves all bands far in the
    same direction, so only the shift that all have in common is penalised.
    """
    second_dark = dict(second.dark_reflectance)
    shifts = [dark - second_dark[role] for role, dark in first.dark_reflectance if role and role in second_dark]
    common_shift = max(min(shifts), -max(shifts), 0) if shifts else 0.0
    cost = min((common_shift / DARK_SHIFT_STD) ** 2 / 2, MAX_DARK_SHIFT_COST)
    if first.scaling != second.scaling:
        cost += SCALING_CHANGE_PENALTY
    return cost
