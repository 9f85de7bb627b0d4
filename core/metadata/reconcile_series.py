"""Recognising many dates: each image alone, as for a pair, and then beside the others."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..base.messages import ChangeMapError, tr
from ..base.runner import Runner
from ..base.types import Array
from .bands import Imagery, Quantity, Role
from .image_metadata import ImageMetadata
from .inference import copy_band_order, infer_band_order, infer_metadata
from .log import log_metadata
from .nodata import FillRules, describe_fill, detect_fill, mask_fill
from .origin import MetadataValue, Origin
from .pixel_sample import PixelSample
from .quantity import MIN_SPECKLE, resolve_quantity
from .scaling_inference import correct_sun_elevation, is_vegetation_index, reconcile_series_scalings

SeriesMetadata = dict[int, ImageMetadata]  # By the images' places in the series
Value = TypeVar("Value", bound=Hashable)

_FEWEST_PIXELS = 16  # That tell anything of an image
_VOTERS = 24
_UNLIKE_SCALES = 100  # No season or cloud makes one image so many times as bright as another.
_ENOUGH_VOTES = 0.25  # Clouds may hide what the images are on most dates.


def infer_series_metadata(
    known: Sequence[ImageMetadata], stored: Array, valid: Array, imagery: Imagery, guess: bool, runner: Runner
) -> SeriesMetadata:
    """`known` is what is typed or stated, in order of date. `stored` and `valid` are the same sample of each image."""
    probes = [PixelSample(image, present, np.zeros_like(present)) for image, present in zip(stored, valid)]
    with_ground = [place for place, probe in enumerate(probes) if _has_ground(probe)]
    if guess:
        known = _with_guessed_roles(known, [probes[place] for place in with_ground])

    def alone(place: int) -> ImageMetadata:
        return infer_metadata(known[place], probes[place] if place in with_ground else None, lambda: None, guess)

    records = _of_one_kind(dict(enumerate(runner.map(alone, range(len(known))))), with_ground, imagery, guess, runner)
    if not records[0].quantity.is_radar:
        records = _on_one_scale(records, with_ground, runner)
    records = {place: correct_sun_elevation(record) for place, record in _with_shared_fill(records).items()}
    _note_fill(records, probes, runner)
    _refuse_unlike_scales({place: records[place] for place in with_ground if place in records}, probes)
    _give_accounts(records.values(), runner)
    if any(
        is_vegetation_index(one) and not one.bands[0].name and not one.quantity.is_radar for one in records.values()
    ):
        runner.note(tr("The one band has no name, and is taken for a vegetation index. If it is not, name it."))
    return records


def _has_ground(probe: PixelSample) -> bool:
    pixels = probe.values[0][probe.valid]
    return len(pixels) >= min(_FEWEST_PIXELS, probe.valid.size // 64 + 1) and bool(pixels.any())


def _commonest(values: Iterable[Value]) -> Value:
    return Counter(values).most_common(1)[0][0]


def _groups(records: SeriesMetadata, key: Callable[[ImageMetadata], Hashable]) -> list[list[int]]:
    groups = defaultdict(list)
    for place, record in records.items():
        groups[key(record)].append(place)
    return list(groups.values())


def _with_guessed_roles(known: Sequence[ImageMetadata], probes: list[PixelSample]) -> Sequence[ImageMetadata]:
    """For bands without names. One alone is taken for an index, and several may be in a usual order."""
    first = known[0]
    if any(first.roles):
        return known
    if len(first.bands) == 1:
        role = None if first.bands[0].name else Role.VEGETATION_INDEX
        return [replace(one, bands=(replace(one.bands[0], role=role, role_origin=Origin.INFERRED),)) for one in known]
    grounds = [mask_fill(probe, detect_fill(probe)) for probe in probes[:: len(probes) // _VOTERS + 1]]
    votes = [
        infer_band_order(first, ground.valid_pixels()) for ground in grounds if ground.valid.sum() >= _FEWEST_PIXELS
    ]
    named = {vote.roles: vote for vote in votes if any(vote.roles)}
    counts = Counter(vote.roles for vote in votes if any(vote.roles)).most_common(1)
    if not counts or counts[0][1] < _ENOUGH_VOTES * len(votes):
        return known
    return [copy_band_order(replace(named[counts[0][0]], sensor=None), record) for record in known]


def _of_one_kind(
    records: SeriesMetadata, with_ground: list[int], imagery: Imagery, guess: bool, runner: Runner
) -> SeriesMetadata:
    """Radar or not, as most images look. Power and amplitude look too alike to be mixed; decibels may be."""
    voters = with_ground or [0]
    evidence = [records[place].quantity_evidence for place in voters]
    speckled = guess and np.mean([one.speckle > MIN_SPECKLE for one in evidence]) > _ENOUGH_VOTES
    is_radar = _commonest(bool(speckled) if one.is_radar_by_name is None else one.is_radar_by_name for one in evidence)
    if np.mean([one.is_class_map for one in evidence]) > 0.5 and imagery == Imagery.AUTOMATIC and not is_radar:
        text = tr("The images look like maps of classes, whose numbers have no usual year. Give images or an index.")
        runner.warn(text, "class-map-series")

    scales = [one.radar_quantity for one in evidence]
    usual = _commonest(scales)
    usual_linear = _commonest([scale for scale in scales if scale.is_linear_radar] or [usual])
    settled, quiet = {}, Runner()
    for place, record in records.items():
        scale = record.quantity_evidence.radar_quantity if place in with_ground else usual
        scale = usual_linear if scale.is_linear_radar and not record.quantity_evidence.is_quantity_named else scale
        log = runner if place == voters[0] else quiet  # One image speaks for all.
        record = resolve_quantity(record, scale if is_radar else Quantity.OPTICAL, scale, imagery, log)
        settled[place] = record.without_inferred_scaling() if record.quantity.is_radar else record
    return settled


def _on_one_scale(records: SeriesMetadata, with_ground: list[int], runner: Runner) -> SeriesMetadata:
    """An image whose own numbers tell no scaling, such as one of clouds, takes that of the nearest date like it."""
    for group in _groups(records, lambda record: record.sensor and record.sensor.value):
        records = {**records, **dict(zip(group, reconcile_series_scalings([records[place] for place in group])))}
    calibrated = [place for place, record in records.items() if record.calibrated]
    lenders = [place for place in calibrated if place in with_ground] or calibrated
    if len(lenders) <= _ENOUGH_VOTES * len(with_ground):
        return {place: record.without_inferred_scaling() for place, record in records.items()}
    settled = {}
    for place, record in records.items():
        if record.is_8_bit and not record.calibrated:
            text = tr("{0} holds 8-bit numbers that nothing scales, unlike the other images, so it is left out.")
            runner.warn(text.format(record.label), "unscaled-image-skipped")
            continue
        if not record.calibrated:
            nearest = min(lenders, key=lambda other: (records[other].sensor != record.sensor, abs(other - place)))
            record = _scaled_like(records[nearest], record)
        settled[place] = record
    return settled


def _scaled_like(lender: ImageMetadata, record: ImageMetadata) -> ImageMetadata:
    bands = [
        own
        if own.has_explicit_scaling or not lent.scaling
        else replace(own, scaling=MetadataValue(lent.physical_scaling, Origin.INFERRED))
        for own, lent in zip(record.bands, lender.bands)
    ]
    return replace(record, bands=tuple(bands), calibrated=True, assumes_overhead_sun=lender.assumes_overhead_sun)


def _with_shared_fill(records: SeriesMetadata) -> SeriesMetadata:
    """The sample may miss an image's fill, so what one image of a make has holds for all."""
    shared = {}
    for group in _groups(records, lambda record: record.radiometric_group):
        rules = {(float(rule.value), rule.in_any_band): rule for place in group for rule in records[place].fill.rules}
        fill = FillRules(tuple(rules[key] for key in sorted(rules)))
        shared.update({place: replace(records[place], fill=fill) for place in group})
    return dict(sorted(shared.items()))


def _note_fill(records: SeriesMetadata, probes: Sequence[PixelSample], runner: Runner) -> None:
    """Only the values that turn up in the sample."""
    found: set[str] = set()
    for place, record in records.items():
        values, valid, _ = probes[place]
        filled = values[:, record.fill.match_values(values, valid)]
        found.update(f"{rule.value:g}" for rule in record.fill.rules if filled.size and rule.match_values(filled).any())
    if found:
        runner.note(describe_fill(tr("The series"), found))


def _refuse_unlike_scales(records: SeriesMetadata, probes: Sequence[PixelSample]) -> None:
    """Where nothing leads to reflectance, the numbers are compared as they are."""
    levels = {}
    for place, record in records.items():
        values, valid, _ = probes[place]
        ground = values[:, valid & ~record.fill.match_values(values, valid)]
        if ground.size and not record.quantity.is_radar:
            levels[record.label] = float(np.median(np.abs(record.apply_scaling(ground).astype(float))))
    ordered = sorted(levels, key=levels.__getitem__)
    if ordered and not all(record.calibrated for record in records.values()):
        low, high = ordered[len(ordered) // 20], ordered[-1 - len(ordered) // 20]
        if levels[high] > _UNLIKE_SCALES * levels[low] > 0:
            text = tr(
                "The numbers of {0} are far larger than those of {1}, and nothing says how either is scaled. Name the "
                "bands like red and nir, or give the files scale tags."
            )
            raise ChangeMapError(text.format(high, low), "incompatible-scales")


def _give_accounts(records: Iterable[ImageMetadata], runner: Runner) -> None:
    """One for each make. A scaling that all images share cannot alter the map much, so doubts of it are only logged."""
    remedy = tr("SCALING (an advanced parameter) or, where the images differ, into their own scale and offset tags")
    listed = dict(enumerate(records))
    groups = _groups(listed, lambda record: record.radiometric_group)
    for group in groups:
        typical = sorted((listed[place] for place in group), key=_certainty)[len(group) // 2]
        label = tr("{0} image(s) like {1}").format(len(group), typical.label)
        log_metadata(replace(typical, label=label, date=None), remedy, len(groups) > 1, runner)
    if len({record.level.value for record in listed.values() if record.level}) > 1:
        text = tr(
            "The processing levels are mixed: some images hold surface reflectance and others top-of-atmosphere "
            "reflectance. What they differ by across the scene is taken off, but one level would show more."
        )
        runner.warn(text, "mixed-processing-levels")


def _certainty(record: ImageMetadata) -> float:
    """By how much the reading in use fits better than its nearest rival."""
    if len(record.scaling_hypotheses) < 2:
        return np.inf
    used, *rivals = record.scaling_hypotheses
    return min(rival.cost for rival in rivals) - used.cost
