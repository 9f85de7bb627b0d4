"""Make the metadata of any number of dates consistent, using each image to resolve what is ambiguous in the others.

`reconcile` settles the band order, the quantity and the scalings. `reconcile_pair` and `infer_series_metadata` add what
only a pair or a series needs, and log the result.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Optional, TypeVar

import numpy as np

from ..base.messages import ChangeMapError, tr
from ..base.runner import Runner
from ..base.types import Array
from .bands import Imagery, Quantity, Role
from .image_metadata import ImageMetadata, PairMetadata, QuantityEvidence, is_comparable_pair
from .inference import has_inferred_band_order, infer_metadata, with_band_order
from .log import log_metadata
from .names import assign_single_band_role, band_key
from .nodata import FillRule, FillRules, describe_fill
from .origin import from_inference
from .pixel_sample import PixelSample
from .quantity import MIN_SPECKLE, detect_border_noise, resolve_quantity
from .requirements import Requirements
from .scaling_inference import correct_sun_elevation, reconcile_scalings

SeriesMetadata = dict[int, ImageMetadata]  # Keyed by each image's index in the series. Skipped images are absent.
Images = Sequence[ImageMetadata]
Samples = Sequence[Optional[PixelSample]]
Value = TypeVar("Value", bound=Hashable)

_MIN_AGREEING_FRACTION = 0.25  # Of the dates. It is low because cloud may hide the evidence on most of them.
_MIN_WEAK_SPECKLE = 0.08  # Replaces `MIN_SPECKLE` for one date if others are clearly radar
_MIN_VALID_PIXELS = 16  # Nothing is inferred from fewer on a date of a series, unless the whole sample is small.
MAX_BRIGHTNESS_RATIO = 100  # No season or cloud makes one image this many times as bright as another.


def reconcile(
    images: Images, samples: Samples, imagery: Imagery, guess: bool, runner: Runner, may_differ: bool = False
) -> list[ImageMetadata]:
    """Give the results of `infer_metadata`, in order of date, a consistent band order, quantity and scaling.

    `samples` are those that it was given. An image without one has no vote, unless the images `may_differ` in being
    radar or optical.
    """
    voters = [index for index, sample in enumerate(samples) if sample or may_differ] or [0]
    images = _reconcile_band_orders(images, samples, len(voters))
    is_radar = _reconcile_radar_flags(images, voters, guess, may_differ)
    evidence = {index: images[index].quantity_evidence for index in voters}
    are_class_maps = not any(is_radar) and np.mean([image.is_class_map for image in evidence.values()]) > 0.5
    other_quantity = Quantity.CLASSES if are_class_maps else Quantity.OPTICAL
    radar_quantities = _reconcile_radar_quantities(evidence, len(images))

    resolved = []
    for index, (image, sample) in enumerate(zip(images, samples)):
        detected = radar_quantities[index] if is_radar[index] else other_quantity
        # If the bands do not correspond, only one image may be radar, and the user's choice applies to that one.
        choice = imagery if image.paired or is_radar[index] else Imagery.AUTOMATIC
        log = runner if len(images) == 2 or index == voters[0] else Runner()  # A series warns only once.
        metadata = resolve_quantity(image, detected, radar_quantities[index], choice, log)
        if metadata.quantity != image.quantity and sample and guess:
            metadata = detect_border_noise(metadata, sample)
        resolved.append(metadata.without_inferred_scaling() if metadata.quantity.is_radar else metadata)
    return reconcile_scalings(resolved)


def _most_common(values: Iterable[Value]) -> Value:
    return Counter(values).most_common(1)[0][0]


def _reconcile_band_orders(images: Images, samples: Samples, voter_count: int) -> Images:
    """Give all unnamed bands the order that is inferred on the most dates, or none if those are too few.

    Cloud, snow or a fire can hide the order on a date. A pair has no majority, so each date keeps an order of its own.
    """
    orders = [image.roles for image in images if has_inferred_band_order(image)]
    if not orders or len({image.roles for image in images}) == 1:
        return images
    order = _most_common(orders)
    if orders.count(order) < _MIN_AGREEING_FRACTION * voter_count:
        order = (None,) * len(order)
    can_change = [not any(image.roles) or (len(images) > 2 and has_inferred_band_order(image)) for image in images]
    return [
        with_band_order(image, order, sample) if changes and image.roles != order else image
        for image, sample, changes in zip(images, samples, can_change)
    ]


def _reconcile_radar_flags(images: Images, voters: list[int], guess: bool, may_differ: bool) -> list[bool]:
    """Return whether each image is radar: by name, or else if enough dates are clearly speckled and two weakly so."""
    evidence = [images[index].quantity_evidence for index in voters]
    is_clear = [image.is_radar_by_name or image.speckle > MIN_SPECKLE for image in evidence]
    has_radar = bool(guess and np.mean(is_clear) > _MIN_AGREEING_FRACTION)
    by_speckle = [has_radar and image.speckle > _MIN_WEAK_SPECKLE for image in evidence]
    by_name = [image.is_radar_by_name for image in evidence]
    if may_differ:
        return [speckled if named is None else named for named, speckled in zip(by_name, by_speckle)]
    return [_most_common([named for named in by_name if named is not None] or [sum(by_speckle) >= 2])] * len(images)


def _reconcile_radar_quantities(evidence: dict[int, QuantityEvidence], count: int) -> list[Quantity]:
    """Return the quantity that each of `count` images has if it is radar, from the evidence of those that vote.

    Amplitude and power are hard to distinguish, so unnamed ones get the commonest, preferably of the named ones.
    Decibels are clear enough to be mixed with either.
    """
    linear = [image for image in evidence.values() if image.radar_quantity.is_linear_radar]
    named = [image for image in linear if image.is_quantity_named]
    if count == len(linear) == 2 and len(named) < 2:
        smooth, rough = sorted(linear, key=lambda image: image.speckle)
        if _are_power_and_amplitude(rough, smooth):
            return [Quantity.POWER if image is rough else Quantity.AMPLITUDE for image in linear]
    common_linear = _most_common(image.radar_quantity for image in named or linear or evidence.values())
    quantities = {}
    for index, image in evidence.items():
        is_uncertain = image.radar_quantity.is_linear_radar and not image.is_quantity_named
        quantities[index] = common_linear if is_uncertain else image.radar_quantity
    common = _most_common(quantities.values())
    return [quantities.get(index, common) for index in range(count)]


def _are_power_and_amplitude(rough: QuantityEvidence, smooth: QuantityEvidence) -> bool:
    """Return whether the rougher image is about the other's square, or is calibrated while the other is in counts."""
    power = rough.upper_quartile
    amplitude = smooth.upper_quartile
    if not (rough.speckle > 1.5 * smooth.speckle > 0 and min(amplitude, power) > 0):  # Squaring doubles the speckle.
        return False
    is_square = abs(np.log(power / amplitude**2)) < np.log(2) < abs(np.log(power / amplitude))
    return bool(is_square or (power < 1 and amplitude > 10))


# A pair


def reconcile_pair(
    images: Images, samples: Samples, imagery: Imagery, guess: bool, requirements: Requirements, runner: Runner
) -> PairMetadata:
    """Reconcile and log a pair's metadata, and set the units in which it is read."""
    by_name = [image.quantity_evidence.is_radar_by_name for image in images]
    is_one_smooth = by_name == [None, None] and min(image.quantity_evidence.speckle for image in images) == 0
    is_multimodal = not images[0].paired or (requirements.accepts_multimodal and is_one_smooth)
    may_differ = is_multimodal or False in by_name or not all(samples)
    before, after = map(correct_sun_elevation, reconcile(images, samples, imagery, guess, runner, may_differ))

    parameters = tr("BEFORE_SCALING and AFTER_SCALING (advanced parameters)")
    log_metadata((before, after), parameters, requirements.depends_on_scaling, runner)
    if before.date and after.date and before.day > after.day:
        text = tr("The before image ({0}) was acquired later than the after image ({1}). Check if they are swapped.")
        runner.warn(text.format(before.day, after.day), "dates-swapped")
    if _has_mixed_levels((before, after)):
        text = tr(
            "The processing levels are mixed: one image holds surface reflectance and the other top-of-atmosphere "
            "reflectance, so haze may be mapped as change. Use the same level for both dates."
        )
        runner.warn(text, "mixed-processing-levels")
    are_calibrated = before.calibrated and after.calibrated
    use_common_units = requirements.common_units and are_calibrated and is_comparable_pair((before, after))
    return before.in_units_of(before), after.in_units_of(before if use_common_units else after)


def _has_mixed_levels(images: Iterable[ImageMetadata]) -> bool:
    return len({image.level.value for image in images if image.level}) > 1


# A series


def infer_series_metadata(
    known: Images, stored: Array, valid: Array, imagery: Imagery, guess: bool, runner: Runner
) -> SeriesMetadata:
    """Complete, reconcile and log the metadata of every image of a series.

    `known` holds what the user set or the files state, in order of date. `stored` (images, bands, rows, columns) and
    `valid` (images, rows, columns) are a sample of the same pixels from each image.
    """
    samples = [sample_if_usable(values, mask) for values, mask in zip(stored, valid)]
    is_unnamed = guess and not band_key(known[0].bands[0].name)

    def infer(index: int) -> ImageMetadata:
        bands = assign_single_band_role(list(known[index].bands), Role.VEGETATION_INDEX if is_unnamed else None)
        image = replace(known[index], bands=tuple(bands))
        return infer_metadata(image, samples[index], lambda: None, guess, infer_roles=True)

    images = reconcile(list(runner.map(infer, range(len(known)))), samples, imagery, guess, runner)
    if images[0].quantity == Quantity.CLASSES and imagery == Imagery.AUTOMATIC:
        text = tr(
            "The images appear to be class maps, and no seasonal model can be fitted to class codes. Use satellite "
            "images or an index."
        )
        runner.warn(text, "class-map-series")
    series = _pool_fill_rules(_calibrate_all_or_none(images, samples, runner))
    series = {index: correct_sun_elevation(image) for index, image in series.items()}

    parameters = tr("SCALING (an advanced parameter) or, if the images differ, in their own scale and offset tags")
    groups = {image.radiometric_group for image in series.values()}
    # A wrong scaling hardly alters the map if all images have it.
    log_metadata(list(series.values()), parameters, len(groups) > 1, runner)
    log_series_fill(series, stored, valid, runner)
    _check_comparable_scales(series, samples)
    if _has_mixed_levels(series.values()):
        text = tr(
            "The processing levels are mixed: some images hold surface reflectance and others top-of-atmosphere "
            "reflectance. Their scene-wide difference is removed, but a single level would reveal more change."
        )
        runner.warn(text, "mixed-processing-levels")
    return series


def sample_if_usable(values: Array, valid: Array) -> PixelSample | None:
    """Return one date's sample if it has enough valid pixels for inference, and they are not all zero."""
    pixels = values[0][valid]
    is_usable = len(pixels) >= min(_MIN_VALID_PIXELS, valid.size // 64 + 1) and pixels.any()
    return PixelSample(values, valid, np.zeros_like(valid)) if is_usable else None


def _calibrate_all_or_none(images: Images, samples: Samples, runner: Runner) -> SeriesMetadata:
    """Calibrate either all optical images or none.

    An image whose own values reveal no scaling, such as a cloudy one, copies that of the nearest calibrated date,
    preferably of the same sensor. An unscaled 8-bit image cannot, and is skipped.
    """
    calibrated = [index for index, image in enumerate(images) if image.calibrated]
    sources = [index for index in calibrated if samples[index]] or calibrated
    if len(sources) <= _MIN_AGREEING_FRACTION * sum(map(bool, samples)):
        return {index: image.without_inferred_scaling() for index, image in enumerate(images)}
    series = {}
    for index, image in enumerate(images):
        if image.calibrated:
            series[index] = image
        elif image.is_8_bit:
            text = tr("{0} is skipped: unlike the other images, it holds 8-bit values with no scale and offset.")
            runner.warn(text.format(image.label), "unscaled-image-skipped")
        else:
            nearest = min(sources, key=lambda source: (images[source].sensor != image.sensor, abs(source - index)))
            series[index] = _copy_scaling(images[nearest], image)
    return series


def _copy_scaling(source: ImageMetadata, target: ImageMetadata) -> ImageMetadata:
    """Return `target` as calibrated, with the scaling of `source` for each band that has no explicit one."""
    bands = []
    for band, source_band in zip(target.bands, source.bands):
        if source_band.scaling and not band.has_explicit_scaling:
            band = replace(band, scaling=from_inference(source_band.physical_scaling))
        bands.append(band)
    return replace(target, bands=tuple(bands), calibrated=True, assumes_overhead_sun=source.assumes_overhead_sun)


def _pool_fill_rules(series: SeriesMetadata) -> SeriesMetadata:
    """Give each image the fill values found in any image of its radiometric group, since the sample may miss them."""
    found: dict[str, dict[tuple[float, bool], FillRule]] = defaultdict(dict)
    for image in series.values():
        found[image.radiometric_group].update(
            {(float(rule.value), rule.in_any_band): rule for rule in image.fill.rules}
        )
    fills = {group: FillRules(tuple(rules[key] for key in sorted(rules))) for group, rules in found.items()}
    return {index: replace(image, fill=fills[image.radiometric_group]) for index, image in series.items()}


def log_series_fill(series: SeriesMetadata, stored: Array, valid: Array, runner: Runner) -> None:
    """Log the fill values that occur in the sample."""
    found: set[str] = set()
    for index, image in series.items():
        fill_pixels = stored[index][:, image.fill.match_values(stored[index], valid[index])]
        if fill_pixels.size:
            found.update(f"{rule.value:g}" for rule in image.fill.rules if rule.match_values(fill_pixels).any())
    if found:
        runner.note(describe_fill(tr("the time series"), found))


def measure_typical_value(image: ImageMetadata, sample: PixelSample | None) -> float | None:
    """Return the median absolute value of an uncalibrated optical image, or None for any other or without pixels."""
    if not sample or image.calibrated or image.quantity.is_radar:
        return None
    pixels = sample.values[:, sample.valid & ~image.fill.match_values(sample.values, sample.valid)]
    return float(np.median(np.abs(image.apply_scaling(pixels).astype(float)))) if pixels.size else None


def _check_comparable_scales(series: SeriesMetadata, samples: Samples) -> None:
    """Raise an error if uncalibrated images, which are compared as they are, differ hugely in magnitude."""
    measured = {image.label: measure_typical_value(image, samples[index]) for index, image in series.items()}
    magnitudes = {label: magnitude for label, magnitude in measured.items() if magnitude is not None}
    labels = sorted(magnitudes, key=magnitudes.__getitem__)
    outlier_count = len(labels) // 20  # At each end
    labels = labels[outlier_count : len(labels) - outlier_count]
    if labels and magnitudes[labels[-1]] > MAX_BRIGHTNESS_RATIO * magnitudes[labels[0]] > 0:
        text = tr(
            "The values of {0} are far larger than those of {1}, and the scaling of both is unknown. Give the bands "
            "names such as red and nir, or add scale tags to the files."
        )
        raise ChangeMapError(text.format(labels[-1], labels[0]), "incompatible-scales")
