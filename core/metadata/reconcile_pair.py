"""The step after recognising: two records are compared, and what one left in doubt the other may settle."""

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

_FAINT_SPECKLE = 0.08  # Enough for one date, if the other plainly has speckle


def reconcile_pair(
    alone: Sequence[ImageMetadata],
    probes: Sequence[PixelSample | None],
    imagery: Imagery,
    guess: bool,
    requirements: Requirements,
    runner: Runner,
) -> PairMetadata:
    """From each image's own record. Its probe serves only if it turns out to be of another kind."""
    alone = list(map(_with_lent_roles, alone, alone[::-1], probes))
    records, scales = [], _radar_scales([record.quantity_evidence for record in alone])
    quantities = _agreed_quantities(alone, all(probes), guess, requirements.accepts_multimodal)
    for own, probe, quantity, scale in zip(alone, probes, quantities, scales):
        choice_applies = own.paired or quantity.is_radar  # Of unlike images, only one may be radar.
        record = resolve_quantity(own, quantity, scale, imagery if choice_applies else Imagery.AUTOMATIC, runner)
        if record.quantity != own.quantity and probe and guess:
            record = detect_border_noise(record, probe)
        records.append(record.without_inferred_scaling() if record.quantity.is_radar else record)
    before, after = map(correct_sun_elevation, reconcile_pair_scalings((records[0], records[1])))

    for record in (before, after):
        log_metadata(
            record,
            tr("BEFORE_SCALING and AFTER_SCALING (advanced parameters)"),
            requirements.depends_on_scaling,
            runner,
        )
    _warn_of_mismatch(before, after, runner)
    comparable = (
        requirements.common_units and before.calibrated and after.calibrated and is_comparable_pair((before, after))
    )
    return before.in_units_of(before), after.in_units_of(before if comparable else after)


def _with_lent_roles(record: ImageMetadata, other: ImageMetadata, probe: PixelSample | None) -> ImageMetadata:
    """With roles, its scaling can be guessed too."""
    lent = copy_band_order(other, record)
    if lent is record or not probe or not (ground := mask_fill(probe, record.fill)).valid.any():
        return lent
    return infer_reflectance_scaling(lent, ground.valid_pixels(), lambda: None, guess=True)


def _agreed_quantities(
    records: Sequence[ImageMetadata], both_probed: bool, guess: bool, may_differ: bool
) -> list[Quantity]:
    evidence = [record.quantity_evidence for record in records]
    named, speckles = [one.is_radar_by_name for one in evidence], [one.speckle for one in evidence]
    one_is_radar = any(record.quantity.is_radar for record in records) or max(speckles) > MIN_SPECKLE
    radar = [
        guess and one_is_radar and speckle > _FAINT_SPECKLE if by_name is None else by_name
        for by_name, speckle in zip(named, speckles)
    ]
    if radar[0] != radar[1] and records[0].paired and both_probed:
        optical_is_unnamed = (named[1] if radar[0] else named[0]) is None
        plainly_differ = may_differ and named == [None, None] and not min(speckles)
        if optical_is_unnamed and not plainly_differ:
            # Of two images alike in their bands, one that says nothing is taken for the same.
            radar = [any(named)] * 2
    if not any(radar) and all(one.is_class_map for one in evidence):
        return [Quantity.CLASSES] * 2
    return [scale if is_radar else Quantity.OPTICAL for scale, is_radar in zip(_radar_scales(evidence), radar)]


def _radar_scales(evidence: list[QuantityEvidence]) -> list[Quantity]:
    """Amplitude and power look much alike. Two dates differ in that only if one is plainly the other's square."""
    scales = [one.radar_quantity for one in evidence]
    if not all(scale.is_linear_radar for scale in scales) or all(one.is_quantity_named for one in evidence):
        return scales
    smooth, rough = sorted(evidence, key=lambda one: one.speckle)
    if rough.speckle > 1.5 * smooth.speckle > 0 and _is_power_beside(rough.upper_quartile, smooth.upper_quartile):
        return [Quantity.POWER if one is rough else Quantity.AMPLITUDE for one in evidence]
    return [scales[1] if evidence[1].is_quantity_named else scales[0]] * 2


def _is_power_beside(power: float, amplitude: float) -> bool:
    """Whether one brightness is about the other's square, or else is calibrated while the other is in counts."""
    if not min(amplitude, power) > 0:
        return False
    off_square, off_equal = (abs(np.log(power / amplitude**exponent)) for exponent in (2, 1))
    return bool(off_square < np.log(2) < off_equal or power < 1 < 10 < amplitude)


def _warn_of_mismatch(before: ImageMetadata, after: ImageMetadata, runner: Runner) -> None:
    if before.date and after.date and before.date.value > after.date.value:
        text = tr("The before image is from {0}, which is later than the after image of {1}. Are they swapped?")
        runner.warn(text.format(before.date.value, after.date.value), "dates-swapped")
    if before.level and after.level and before.level.value != after.level.value:
        runner.warn(
            tr(
                "The processing levels are mixed: one image holds surface reflectance and the other top-of-atmosphere "
                "reflectance, so haze may show as change. Use the same level for both dates."
            ),
            "mixed-processing-levels",
        )
