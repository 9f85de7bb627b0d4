"""Which coding has a quality layer or a mask?"""

from __future__ import annotations

from typing import Callable

import numpy as np

from ..base.types import Array
from .names import has_word, parse_sensor
from .quality_flags import BINARY_MASK, FMASK, HLS_FMASK, PYTHON_FMASK, QA_PIXEL, SCL, UDM2, QualityEncoding
from .sensors import MODIS, SENSORS, Sensor


def parse_quality_encoding(name: str, sensor: Sensor | None, flags: Callable[[], Array]) -> QualityEncoding | None:
    """The coding that a band's or file's name announces. `flags` gives some pixels: Fmask comes in three codings."""
    if has_word(name, "fmask") and not (sensor and "fmask" in sensor.quality_encodings):
        return _fmask_coding(flags()[0])
    if has_word(name, "reliability") and sensor is not MODIS:  # VIIRS has other ranks under the same name.
        return None
    rows = [sensor, *SENSORS] if sensor else SENSORS
    return next(
        (coding for row in rows for pattern, coding in row.quality_encodings.items() if has_word(name, pattern)), None
    )


def _fmask_coding(codes: Array) -> QualityEncoding:
    if (codes[codes != 255] > 5).any():
        return HLS_FMASK
    return PYTHON_FMASK if (codes == 5).any() or (codes == 1).sum() > (codes == 0).sum() else FMASK


def detect_mask_encoding(name: str, flags: Array, guess: bool) -> QualityEncoding:
    """The coding of a user's mask, from its names and some of its pixels as (bands, n)."""
    named, codes = parse_quality_encoding(name, parse_sensor(name), lambda: flags), flags[0]
    if named and 1 < named.band_count <= len(flags):
        return named
    if guess and len(flags) == 8 and np.isin(flags[:6], (0, 1)).all() and flags[6].max(initial=0) > 1:
        return UDM2
    if np.isin(codes, (0, 1, 255)).all():  # A mask that was made from a quality layer often keeps its name.
        return BINARY_MASK
    if named and named.band_count == 1:
        return named
    if guess and _looks_like_scene_classes(codes):
        return SCL
    return QA_PIXEL if guess and _looks_like_landsat_flags(codes) else BINARY_MASK


def _looks_like_scene_classes(codes: Array) -> bool:
    """Only if, as a plain mask, it would leave out most of the scene. Classes 4 to 6 are clear ground and water."""
    if codes.max() > 11 or not np.isin(codes, (4, 5, 6)).any():
        return False
    return bool(np.mean(codes[codes > 0] >= 4) > 0.5 > np.mean(codes == 0))


def _looks_like_landsat_flags(codes: Array) -> bool:
    has_confidence = (codes >= 2**12) & (codes < 65535) & (codes // 256 % 4 > 0)  # Bits 8 and 9 of QA_PIXEL
    return bool(has_confidence.any() and (has_confidence | (codes <= 1)).all())
