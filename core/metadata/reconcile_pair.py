"""Make the metadata of two dates consistent, using each image to resolve what is ambiguous in the other."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..base.messages import tr
from ..base.runner import Runner
from .bands import Imagery, Quantity
from .image_metadata import ImageMetadata, PairMetadata, QuantityEvidence, is_comparable_pair
from .inference import copy_band_order
from .log import log_metadata
from .nodata import mask_fill
from .pixel_sample import PixelSample
from .quantity import MIN_SPECKLE, detect_border_noise, resolve_quantity
from .requirements import Requirements
from .scaling_inference import correct_sun_elevation, infer_reflectance_scaling, reconcile_pair_scalings

_MIN_WEAK_SPECKLE = 0.08  # Replaces `MIN_SPECKLE` for one date if the other is clearly radar


def reconcile_pair(
    images: Sequence[ImageMetadata],
    samples: Sequence[PixelSample | None],
    imagery: Imagery,
    guess: bool,
    requirements: Requirements,
    runner: Runner,
) -> PairMetadata:
    """Reconcile the band order, quantity, scaling and units of a pair, and log the result.

    `images` are the results of `infer_metadata` for before and after, and `samples` are the samples that it was given.
    A sample is examined again only if its image's band order or quantity changes.
    """
    images = [_inherit_band_order(image, other, sample) for image, other, sample in zip(images, images[::-1], samples)]
    radar_quantities = _reconcile_radar_quantities([image.quantity_evidence for image in images])
    is_radar = _reconcile_radar_flags(images, all(samples), guess, requirements.accepts_multimodal)
    are_class_maps = not any(is_radar) and all(image.quantity_evidence.is_class_map for image in images)
    other_quantity = Quantity.CLASSES if are_class_maps else Quantity.OPTICAL

    resolved = []
    for image, sample, radar, radar_quantity in zip(images, samples, is_radar, radar_quantities):
        detected = radar_quantity if radar else other_quantity
        # If the bands do not correspond, only one image may be radar, and the user's choice applies to that one.
        choice = imagery if image.paired or radar else Imagery.AUTOMATIC
        metadata = resolve_quantity(image, detected, radar_quantity, choice, runner)
        if metadata.quantity != image.quantity and sample and guess:
            metadata = detect_border_noise(metadata, sample)
        resolved.append(metadata.without_inferred_scaling() if metadata.quantity.is_radar else metadata)
    before, after = map(correct_sun_elevation, reconcile_pair_scalings((resolved[0], resolved[1])))

    parameters = tr("BEFORE_SCALING and AFTER_SCALING (advanced parameters)")
    for metadata in (before, after):
        log_metadata(metadata, parameters, requirements.depends_on_scaling, runner)
    _warn_of_mismatch(before, after, runner)
    are_calibrated = before.calibrated and after.calibrated
    use_common_units = requirements.common_units and are_calibrated and is_comparable_pair((before, after))
    return before.in_units_of(before), after.in_units_of(before if use_common_units else after)


def _inherit_band_order(image: ImageMetadata, other: ImageMetadata, sample: PixelSample | None) -> ImageMetadata:
    """Copy the other date's inferred band order to an image without one, and infer its scaling from those roles."""
    inherited = copy_band_order(other, image)
    if inherited is image or not sample:
        return inherited
    masked = mask_fill(sample, image.fill)
    if not masked.valid.any():
        return inherited
    return infer_reflectance_scaling(inherited, masked.valid_pixels(), lambda: None, guess=True)


def _reconcile_radar_flags(
    images: Sequence[ImageMetadata], both_sampled: bool, guess: bool, accepts_multimodal: bool
) -> list[bool]:
    """Return whether each of the two images is radar."""
    by_name = [image.quantity_evidence.is_radar_by_name for image in images]
    speckles = [image.quantity_evidence.speckle for image in images]
    either_is_radar = any(image.quantity.is_radar for image in images) or max(speckles) > MIN_SPECKLE
    by_speckle = [guess and either_is_radar and speckle > _MIN_WEAK_SPECKLE for speckle in speckles]
    is_radar = [speckled if named is None else named for named, speckled in zip(by_name, by_speckle)]
    if is_radar[0] == is_radar[1] or not images[0].paired or not both_sampled:
        return is_radar
    is_optical_by_name = False in by_name
    is_clearly_multimodal = accepts_multimodal and by_name == [None, None] and min(speckles) == 0
    if is_optical_by_name or is_clearly_multimodal:
        return is_radar
    # The bands correspond, so both images are presumably of one type. That is radar only if a name says so.
    return [any(by_name)] * 2


def _reconcile_radar_quantities(evidence: list[QuantityEvidence]) -> list[Quantity]:
    """Return the quantity that each image has if it is radar.

    Amplitude and power are hard to distinguish. Unless both are named, two dates differ in this only if one is clearly
    the square of the other, which also doubles its speckle.
    """
    quantities = [image.radar_quantity for image in evidence]
    are_linear = all(quantity.is_linear_radar for quantity in quantities)
    if not are_linear or all(image.is_quantity_named for image in evidence):
        return quantities
    smooth, rough = sorted(evidence, key=lambda image: image.speckle)
    has_stronger_speckle = rough.speckle > 1.5 * smooth.speckle > 0
    if has_stronger_speckle and _are_power_and_amplitude(rough.upper_quartile, smooth.upper_quartile):
        return [Quantity.POWER if image is rough else Quantity.AMPLITUDE for image in evidence]
    common = quantities[1] if evidence[1].is_quantity_named else quantities[0]
    return [common] * 2


def _are_power_and_amplitude(power: float, amplitude: float) -> bool:
    """Return whether one brightness is about the square of the other, or is calibrated while the other is in counts."""
    if not min(amplitude, power) > 0:
        return False
    error_if_square = abs(np.log(power / amplitude**2))
    error_if_equal = abs(np.log(power / amplitude))
    is_square = error_if_square < np.log(2) < error_if_equal
    return bool(is_square or (power < 1 and amplitude > 10))


def _warn_of_mismatch(before: ImageMetadata, after: ImageMetadata, runner: Runner) -> None:
    """Warn if the dates are in reverse order, or the processing levels differ."""
    if before.date and after.date and before.date.value > after.date.value:
        text = tr("The before image ({0}) was acquired later than the after image ({1}). Check if they are swapped.")
        runner.warn(text.format(before.date.value, after.date.value), "dates-swapped")
    if before.level and after.level and before.level.value != after.level.value:
        text = tr(
            "The processing levels are mixed: one image holds surface reflectance and the other top-of-atmosphere "
            "reflectance, so haze may be mapped as change. Use the same level for both dates."
        )
        runner.warn(text, "mixed-processing-levels")
