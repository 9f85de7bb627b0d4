"""Is an image radar, and on which scale?

Names come first. Without them, radar shows by its speckle: every pixel differs from its neighbours by about the same
ratio, also on even ground, where an optical image is smooth.

Is an image a map of class codes?

Settles an image's kind: as it was found beside the other dates, unless the user chose one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..base.libraries import ndimage
from ..base.messages import ChangeMapError, tr
from ..base.runner import Runner
from ..base.types import Array
from .bands import POLARISATIONS, RGB_BANDS, Band, Imagery, Quantity, Role
from .image_metadata import ImageMetadata, QuantityEvidence
from .names import has_word
from .nodata import dilate_mask, is_below_floor, mask_fill, open_mask
from .origin import MetadataValue, Origin
from .pixel_sample import PixelSample
from .scaling import apply_scalings

MIN_SPECKLE = 0.14  # The step between neighbours, in natural logarithms
_BLOCK = 8
_EVENNESS = 0.4  # The smoothest blocks are at least this share as rough as the roughest.


def measure_radar_evidence(known: ImageMetadata, probe: PixelSample | None) -> QuantityEvidence:
    """From what is known of an image, and a probe of its values."""
    named = (
        known.quantity if known.quantity.is_radar else parse_radar_quantity(" ".join(band.name for band in known.bands))
    )
    evidence = QuantityEvidence(
        is_radar_by_name=bool(named) or _radar_by_roles(known.bands), is_quantity_named=bool(named)
    )
    if probe is None or not probe.valid.any():
        return evidence
    pixels = probe.valid_pixels()
    low, middle, bright = (float(value) for value in np.percentile(pixels[0], (2, 50, 75)))
    band = np.where(probe.valid, probe.values[0], np.nan).astype(np.float32)
    if middle < -1 or named == Quantity.DECIBELS:
        hundredths = middle < -100
        scale = Quantity.DECIBELS_TIMES_100 if hundredths else Quantity.DECIBELS
        logarithms = band * np.float32(np.log(10) / (1000 if hundredths else 10))
        plausible = low > (-6000 if hundredths else -60)
    else:
        scale = named or (Quantity.POWER if bright < 0.25 else Quantity.AMPLITUDE)
        logarithms, plausible = np.log(np.where(band > 0, band, np.nan)), low >= -0.05 * bright
    distinct_bands = 1 + sum(bool((row != pixels[0]).any()) for row in pixels[1:])
    may_be_polarisations = distinct_bands <= (4 if pixels.dtype.kind == "f" and middle < -1 else 2)
    speckle = _speckle(logarithms) if plausible and may_be_polarisations else 0.0
    return evidence._replace(radar_quantity=scale, speckle=speckle, upper_quartile=bright)


def parse_radar_quantity(name: str) -> Quantity | None:
    """What SNAP's and the archives' names of radar bands say. Values still tell decibels from the rest."""
    if has_word(name, "amplitude|amp"):
        return Quantity.AMPLITUDE
    return Quantity.POWER if has_word(name, "intensity|(sigma|gamma|beta) ?0|backscatter") else None


def _radar_by_roles(bands: tuple[Band, ...]) -> bool | None:
    """None where they do not say. Red, green and blue are also what any file of three bands is tagged."""
    roles = {band.role for band in bands if (band.role, band.role_origin) != (Role.VEGETATION_INDEX, Origin.INFERRED)}
    if roles & set(POLARISATIONS):
        return True
    return False if roles - {None, *RGB_BANDS} else None


def _speckle(logarithms: Array) -> float:
    """The mean step between neighbours in the smoothest of the brighter blocks; 0 unless all are about as rough."""
    rows, columns = (length // _BLOCK for length in logarithms.shape)
    blocks = logarithms[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, columns, _BLOCK)
    level, roughness = blocks.mean(axis=(1, 3)), np.abs(np.diff(blocks, axis=1)).mean(axis=(1, 3))
    whole = np.isfinite(level)
    if whole.sum() < 16:
        return 0.0
    smoothest, roughest = np.percentile(roughness[whole][level[whole] >= np.median(level[whole])], (10, 90))
    return float(smoothest) if smoothest > _EVENNESS * roughest else 0.0


_FLOOR_DECIBELS = 22  # Below the upper quartile. Calm water lies about 15 below land.
_LEAST_RIM_SHARE = 0.1


def detect_border_noise(record: ImageMetadata, probe: PixelSample) -> ImageMetadata:
    """For radar: is a strip along the border far darker than any ground?"""
    record = replace(record, fill=replace(record.fill, noise_floor=None))
    if not record.quantity.is_radar or record.is_8_bit or not (probe := mask_fill(probe, record.fill)).valid.any():
        return record
    bright = np.percentile(record.apply_scaling(probe.valid_pixels()), 75, axis=1)
    physical_floor = {
        Quantity.AMPLITUDE: bright * 10 ** (-_FLOOR_DECIBELS / 20),
        Quantity.POWER: bright * 10 ** (-_FLOOR_DECIBELS / 10),
        Quantity.DECIBELS: bright - _FLOOR_DECIBELS,
        Quantity.DECIBELS_TIMES_100: bright - 100 * _FLOOR_DECIBELS,
    }[record.quantity]
    floor = apply_scalings(physical_floor, [band.physical_scaling.inverse() for band in record.bands])
    dark = is_below_floor(probe.values, floor) & probe.valid
    rim = probe.valid & (probe.border | dilate_mask(open_mask(~probe.valid)))
    patches = ndimage.label(dark)[0]
    on_rim = np.isin(patches, patches[dark & rim])
    lines_the_rim = (dark & rim).sum() > _LEAST_RIM_SHARE * rim.sum()
    # Water that is so dark would also lie inland, or be more than a strip.
    only_there = on_rim.sum() > 0.9 * dark.sum() and dark.sum() < 0.25 * probe.valid.sum()
    return replace(record, fill=replace(record.fill, noise_floor=floor)) if lines_the_rim and only_there else record


_MOST_CLASSES = 64


def is_class_map(probe: PixelSample) -> bool:
    """A few whole numbers in solid areas, with no gradual steps between them."""
    pixels = probe.valid_pixels(20_000)
    if len(pixels) > 3 or not pixels.size or (pixels != np.round(pixels)).any():
        return False
    codes = np.unique(pixels[0])
    if not 3 <= len(codes) <= _MOST_CLASSES or np.unique(pixels, axis=1).shape[1] > _MOST_CLASSES:
        return False
    both = probe.valid[:, 1:] & probe.valid[:, :-1]
    left, right = probe.values[0, :, :-1][both], probe.values[0, :, 1:][both]
    differ = left != right
    # Measurements that were rounded coarsely, such as heights, step to the next value nearly every time.
    next_value = np.abs(np.searchsorted(codes, left[differ]) - np.searchsorted(codes, right[differ])) == 1
    gradual = len(codes) > 12 and next_value.mean() > 0.9 if differ.any() else False
    return bool(differ.any() and differ.mean() < 0.4 and not gradual)


def resolve_quantity(
    record: ImageMetadata, found: Quantity, radar_scale: Quantity, imagery: Imagery, runner: Runner
) -> ImageMetadata:
    """`found` is what the image seems beside the other dates, and `radar_scale` what it would be as radar."""
    kind = record.quantity_with_origin if found == record.quantity else MetadataValue(found, Origin.INFERRED)
    record = replace(
        record,
        quantity_with_origin=kind,
        quantity_evidence=record.quantity_evidence._replace(radar_quantity=radar_scale),
    )
    return _as_chosen(record, imagery, runner)


def _as_chosen(record: ImageMetadata, imagery: Imagery, runner: Runner) -> ImageMetadata:
    """The choice is obeyed, with a warning if the image contradicts it. Without one, the log gets what was found."""
    found, scale = record.quantity, record.quantity_evidence.radar_quantity
    if imagery == Imagery.AUTOMATIC:
        if found != Quantity.OPTICAL:
            runner.note(tr("{0} is recognised as {1}.").format(record.label, found.label))
        return record
    if imagery == Imagery.SAR and not scale.is_linear_radar:
        text = tr(
            "The SAR values of {0} are mostly negative, so they look like decibels. Set the kind of imagery to that."
        )
        raise ChangeMapError(text.format(record.label), "negative-sar-values")
    chosen = {
        Imagery.OPTICAL: Quantity.OPTICAL if found.is_radar else found,
        Imagery.SAR: scale,
        Imagery.SAR_DECIBELS: Quantity.DECIBELS if scale.is_linear_radar else scale,
    }[imagery]
    # Decibels of uncalibrated counts are positive too, but lie between 10 and 80 and have no linear speckle.
    unlike_decibels = (
        chosen == Quantity.DECIBELS and scale.is_linear_radar and (found.is_radar or scale == Quantity.POWER)
    )
    radar_as_optical = found.is_radar and not chosen.is_radar
    optical_as_radar = chosen.is_radar and record.quantity_evidence.is_radar_by_name is False
    if radar_as_optical or optical_as_radar or unlike_decibels:
        text = tr(
            "{0} is read as {1}, as you chose, but it looks like {2}. If the map is poor, set the kind of imagery "
            "to automatic."
        )
        runner.warn(
            text.format(record.label, chosen.label, (scale if unlike_decibels else found).label),
            "imagery-type-mismatch",
        )
    return replace(record, quantity_with_origin=MetadataValue(chosen, Origin.USER))
