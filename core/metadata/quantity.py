"""Determine the quantity that an image holds: optical values, class codes, or radar amplitude, power or decibels.

Band names decide first. Without them, radar is recognised by its speckle: neighbouring pixels differ by about the same
ratio everywhere, even in homogeneous areas, where an optical image is smooth.
"""

from __future__ import annotations

from collections.abc import Sequence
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

MIN_SPECKLE = 0.14  # An image is radar above this mean absolute log-ratio of neighbouring pixels.
_SPECKLE_BLOCK_SIZE = 8  # Pixels
_MIN_SPECKLE_BLOCKS = 16
_MIN_ROUGHNESS_RATIO = 0.4  # Of the smoothest blocks to the roughest. Speckle is about equally strong everywhere.
_MAX_POWER_QUARTILE = 0.25  # Unnamed linear radar is power if its upper quartile is below this, and else amplitude.
_MAX_CROSS_POLARISED_POWER_QUARTILE = 0.1  # The same for VH or HV, in which even rainforest stays below -10 dB
_MIN_DECIBELS = -60  # Lower values are not backscatter.

_NOISE_FLOOR_DECIBELS = 22  # Below the upper quartile. Calm water lies about 15 dB below land.
_MIN_NOISY_BORDER_FRACTION = 0.1  # Of the border's pixels, which must be below the noise floor

_MAX_CLASSES = 64


def measure_radar_evidence(known: ImageMetadata, sample: PixelSample | None) -> QuantityEvidence:
    """Gather the evidence that an image is radar, from its metadata and from a sample of its scaled values."""
    all_names = " ".join(band.name for band in known.bands)
    named = known.quantity if known.quantity.is_radar else parse_radar_quantity(all_names)
    is_radar_by_name = bool(named) or _is_radar_by_roles(known.bands)
    evidence = QuantityEvidence(is_radar_by_name=is_radar_by_name, is_quantity_named=bool(named))
    if sample is None or not sample.valid.any():
        return evidence

    pixels = sample.valid_pixels()
    low, median, upper_quartile = (float(value) for value in np.percentile(pixels[0], (2, 50, 75)))
    first_band = np.where(sample.valid, sample.values[0], np.nan).astype(np.float32)
    if median < -1 or named == Quantity.DECIBELS:
        is_times_100 = median < -100
        quantity = Quantity.DECIBELS_TIMES_100 if is_times_100 else Quantity.DECIBELS
        units_per_decibel = 100 if is_times_100 else 1
        log_values = first_band * np.float32(np.log(10) / (10 * units_per_decibel))
        has_radar_range = low > _MIN_DECIBELS * units_per_decibel
    else:
        quantity = named or _infer_linear_quantity(known.roles, pixels)
        log_values = np.log(np.where(first_band > 0, first_band, np.nan))
        has_radar_range = low >= -0.05 * upper_quartile  # Linear backscatter is hardly ever negative.

    # Three or four bands usually mean colour, unless they are floating-point decibels. Copies of the first band, as in
    # a grey image saved as RGB, do not count.
    distinct_bands = 1 + sum(bool((band != pixels[0]).any()) for band in pixels[1:])
    max_polarisations = 4 if pixels.dtype.kind == "f" and median < -1 else 2
    speckle = _measure_speckle(log_values) if has_radar_range and distinct_bands <= max_polarisations else 0.0
    return evidence._replace(radar_quantity=quantity, speckle=speckle, upper_quartile=upper_quartile)


def parse_radar_quantity(name: str) -> Quantity | None:
    """Return amplitude or power if a name from SNAP or an archive says so. The values may still show decibels."""
    if has_word(name, "amplitude|amp"):
        return Quantity.AMPLITUDE
    if has_word(name, "intensity|(sigma|gamma|beta) ?0|backscatter"):
        return Quantity.POWER
    return None


def _infer_linear_quantity(roles: Sequence[Role | None], pixels: Array) -> Quantity:
    """Tell power from amplitude by its level. A cross-polarised band decides, as wet forest is too bright in VV."""
    index = next((index for index, role in enumerate(roles) if role in (Role.VH, Role.HV)), None)
    limit = _MAX_POWER_QUARTILE if index is None else _MAX_CROSS_POLARISED_POWER_QUARTILE
    return Quantity.POWER if np.percentile(pixels[index or 0], 75) < limit else Quantity.AMPLITUDE


def _is_radar_by_roles(bands: tuple[Band, ...]) -> bool | None:
    """Return whether the bands' roles are those of radar, or None if they do not say.

    Red, green and blue say nothing, since any file of three bands is tagged so. Nor does a merely assumed index.
    """
    roles = {band.role for band in bands if (band.role, band.role_origin) != (Role.VEGETATION_INDEX, Origin.INFERRED)}
    if roles & set(POLARISATIONS):
        return True
    return False if roles - {None, *RGB_BANDS} else None


def _measure_speckle(log_values: Array) -> float:
    """Return the speckle strength of a (rows, columns) array of natural logarithms, which is NaN where not valid.

    A block's roughness is the mean absolute difference of vertical neighbours. The result is its 10th percentile over
    the brighter half of the blocks, or 0 if those differ too much in roughness for it to be speckle.
    """
    size = _SPECKLE_BLOCK_SIZE
    rows, columns = (length // size for length in log_values.shape)
    blocks = log_values[: rows * size, : columns * size].reshape(rows, size, columns, size)
    brightness = blocks.mean(axis=(1, 3))
    roughness = np.abs(np.diff(blocks, axis=1)).mean(axis=(1, 3))
    complete = np.isfinite(brightness)
    if complete.sum() < _MIN_SPECKLE_BLOCKS:
        return 0.0
    is_bright = brightness[complete] >= np.median(brightness[complete])
    smoothest, roughest = np.percentile(roughness[complete][is_bright], (10, 90))
    return float(smoothest) if smoothest > _MIN_ROUGHNESS_RATIO * roughest else 0.0


def detect_border_noise(metadata: ImageMetadata, sample: PixelSample) -> ImageMetadata:
    """Set a radar image's noise floor if a strip along its border is far darker than any land or water.

    `sample` holds stored values. Any earlier noise floor is removed first, since it depends on the quantity.
    """
    metadata = replace(metadata, fill=replace(metadata.fill, noise_floor=None))
    if not metadata.quantity.is_radar or metadata.is_8_bit:
        return metadata
    sample = mask_fill(sample, metadata.fill)
    if not sample.valid.any():
        return metadata
    upper_quartiles = np.percentile(metadata.apply_scaling(sample.valid_pixels()), 75, axis=1)
    physical_floor = {
        Quantity.AMPLITUDE: upper_quartiles * 10 ** (-_NOISE_FLOOR_DECIBELS / 20),
        Quantity.POWER: upper_quartiles * 10 ** (-_NOISE_FLOOR_DECIBELS / 10),
        Quantity.DECIBELS: upper_quartiles - _NOISE_FLOOR_DECIBELS,
        Quantity.DECIBELS_TIMES_100: upper_quartiles - 100 * _NOISE_FLOOR_DECIBELS,
    }[metadata.quantity]
    floor = apply_scalings(physical_floor, [band.physical_scaling.inverse() for band in metadata.bands])
    dark = is_below_floor(sample.values, floor) & sample.valid
    # The swath ends at the image's border, or at a solid area of NoData.
    border = sample.valid & (sample.border | dilate_mask(open_mask(~sample.valid)))
    components, _ = ndimage.label(dark)
    touches_border = np.isin(components, components[dark & border])
    lines_border = (dark & border).sum() > _MIN_NOISY_BORDER_FRACTION * border.sum()
    # Water that is so dark would also occur away from the border, or be more than a strip.
    is_only_a_strip = touches_border.sum() > 0.9 * dark.sum() and dark.sum() < 0.25 * sample.valid.sum()
    if lines_border and is_only_a_strip:
        return replace(metadata, fill=replace(metadata.fill, noise_floor=floor))
    return metadata


def is_class_map(sample: PixelSample) -> bool:
    """Return whether a sample holds a few integer codes in solid areas, without gradual steps between them."""
    pixels = sample.valid_pixels(20_000)
    if len(pixels) > 3 or not pixels.size or (pixels != np.round(pixels)).any():
        return False
    codes = np.unique(pixels[0])
    if not 3 <= len(codes) <= _MAX_CLASSES or np.unique(pixels, axis=1).shape[1] > _MAX_CLASSES:
        return False
    both_valid = sample.valid[:, 1:] & sample.valid[:, :-1]
    left = sample.values[0, :, :-1][both_valid]
    right = sample.values[0, :, 1:][both_valid]
    is_edge = left != right
    if not is_edge.any():
        return False
    # Coarsely rounded measurements, such as heights, step to the adjacent value at nearly every edge.
    rank_steps = np.abs(np.searchsorted(codes, left[is_edge]) - np.searchsorted(codes, right[is_edge]))
    is_gradual = len(codes) > 12 and np.mean(rank_steps == 1) > 0.9
    return bool(is_edge.mean() < 0.4 and not is_gradual)


def resolve_quantity(
    metadata: ImageMetadata, detected: Quantity, radar_quantity: Quantity, imagery: Imagery, runner: Runner
) -> ImageMetadata:
    """Set an image's final quantity: the one for the imagery type that the user chose, or else the detected one.

    `detected` is the quantity found from all dates together, and `radar_quantity` is the one if the image is radar.
    """
    quantity = metadata.quantity_with_origin
    if detected != quantity.value:
        quantity = MetadataValue(detected, Origin.INFERRED)
    evidence = metadata.quantity_evidence._replace(radar_quantity=radar_quantity)
    metadata = replace(metadata, quantity_with_origin=quantity, quantity_evidence=evidence)
    return metadata if imagery == Imagery.AUTOMATIC else _apply_imagery_type(metadata, imagery, runner)


def _apply_imagery_type(metadata: ImageMetadata, imagery: Imagery, runner: Runner) -> ImageMetadata:
    """Set the quantity from the user's choice, and warn if the image contradicts it."""
    detected = metadata.quantity
    radar_quantity = metadata.quantity_evidence.radar_quantity
    if imagery == Imagery.SAR and not radar_quantity.is_linear_radar:
        text = tr(
            "The SAR values of {0} are mostly negative, so they appear to be decibels. Set the imagery type (IMAGERY) "
            "to SAR in decibels."
        )
        raise ChangeMapError(text.format(metadata.label), "negative-sar-values")
    chosen = {
        Imagery.OPTICAL: Quantity.OPTICAL if detected.is_radar else detected,
        Imagery.SAR: radar_quantity,
        Imagery.SAR_DECIBELS: Quantity.DECIBELS if radar_quantity.is_linear_radar else radar_quantity,
    }[imagery]
    # Positive values may be decibels of uncalibrated counts, but those lie from 10 to 80 and have no linear speckle.
    is_linear = radar_quantity.is_linear_radar and (detected.is_radar or radar_quantity == Quantity.POWER)
    linear_as_decibels = is_linear and chosen == Quantity.DECIBELS
    radar_as_optical = detected.is_radar and not chosen.is_radar
    optical_as_radar = chosen.is_radar and metadata.quantity_evidence.is_radar_by_name is False
    if linear_as_decibels or radar_as_optical or optical_as_radar:
        apparent = radar_quantity if linear_as_decibels else detected
        text = tr(
            "{0} is read as {1} (set by user), but it appears to be {2}. If the map is poor, set the imagery type "
            "(IMAGERY) to Automatic."
        )
        runner.warn(text.format(metadata.label, chosen.label, apparent.label), "imagery-type-mismatch")
    origin = Origin.INFERRED if chosen == Quantity.CLASSES else Origin.USER  # No option means class codes.
    return replace(metadata, quantity_with_origin=MetadataValue(chosen, origin))
