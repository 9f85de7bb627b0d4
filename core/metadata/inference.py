"""Completes one image's record from its values. No other image is needed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..base.types import Array
from .band_order import infer_band_order
from .bands import Quantity
from .image_metadata import ImageMetadata
from .nodata import detect_fill, mask_fill
from .origin import MetadataValue, Origin
from .pixel_sample import PixelSample
from .quantity import MIN_SPECKLE, detect_border_noise, is_class_map, measure_radar_evidence
from .reflectance_model import ReferenceBandReader
from .scaling_inference import infer_index_scaling, infer_reflectance_scaling, is_vegetation_index


def infer_metadata(
    known: ImageMetadata,
    probe: PixelSample | None,
    more_witnesses: ReferenceBandReader,
    guess: bool,
    infer_roles: bool = False,
) -> ImageMetadata:
    """`known` holds what is typed or stated. A product whose metadata states everything needs no probe."""
    if probe is None:
        return _with_kind(known, None, guess)
    record = replace(known, fill=detect_fill(probe)) if guess else known
    ground = mask_fill(probe, record.fill)
    record = _with_eight_bits(record, ground.valid_pixels())
    record = _with_kind(record, ground._replace(values=record.apply_scaling(ground.values)), guess)
    if record.quantity.is_radar:
        return detect_border_noise(record, probe) if guess else record
    if not ground.valid.any():
        return record
    if is_vegetation_index(record):  # It is of no use without its scale, so that is guessed in any case.
        return infer_index_scaling(record, ground.valid_pixels())
    if guess and infer_roles and record.paired:
        record = infer_band_order(record, record.apply_scaling(ground.valid_pixels()))
    return infer_reflectance_scaling(record, ground.valid_pixels(), more_witnesses, guess)


def _with_eight_bits(record: ImageMetadata, stored: Array) -> ImageMetadata:
    """Whole numbers from 0 to 255 that nothing scales, in whatever type they are saved."""
    if any(band.has_explicit_scaling for band in record.bands):
        return record
    if not (stored.size and 0 <= stored.min() <= stored.max() <= 255 and (stored == np.round(stored)).all()):
        return record
    return replace(record.without_inferred_scaling(), is_8_bit=True)


def _with_kind(record: ImageMetadata, values: PixelSample | None, guess: bool) -> ImageMetadata:
    """Without `guess`, only names tell radar."""
    like_class_map = guess and values is not None and is_class_map(values)
    evidence = measure_radar_evidence(record, values)._replace(is_class_map=like_class_map)
    if evidence.is_radar_by_name or (evidence.is_radar_by_name is None and guess and evidence.speckle > MIN_SPECKLE):
        kind = MetadataValue(
            evidence.radar_quantity, Origin.METADATA if evidence.is_quantity_named else Origin.INFERRED
        )
    elif like_class_map:
        kind = MetadataValue(Quantity.CLASSES, Origin.INFERRED)
    else:
        kind = MetadataValue(
            Quantity.OPTICAL, Origin.INFERRED if evidence.is_radar_by_name is None else Origin.METADATA
        )
    return replace(record, quantity_with_origin=kind, quantity_evidence=evidence)
