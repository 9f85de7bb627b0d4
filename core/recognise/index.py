"""On which scale is a vegetation index stored?"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..base.bands import Role
from ..base.facts import guessed
from ..base.record import ImageRecord
from ..base.scaling import UNSCALED, Scaling, scaled
from ..base.scene import Array
from ..base.sensors import TEN_THOUSANDTHS
from .reflectance import as_divisor

_PERCENT, _BYTES = Scaling(0.01), Scaling(1 / 127.5, -1)
_LARGEST_NUMBER = 2**16  # No index is stored in more.


def is_index(record: ImageRecord) -> bool:
    return record.roles == (Role.VEGETATION_INDEX,)


def with_index_scaling(record: ImageRecord, stored: Array) -> ImageRecord:
    """An index runs from -1 to 1. It is stored so, times 100 or 10000, or from 0 to 255."""
    (band,) = record.bands
    if record.calibrated:
        return record
    if np.abs(record.values(stored)).max() > _LARGEST_NUMBER:
        band = as_divisor(band)
    low, high = np.percentile(scaled(stored, [band.physical]), (1, 99))
    if (scaling := _scaling_of_range(low, high)) != UNSCALED:
        band = replace(band, scaling=guessed(band.physical.then(scaling)))
    return replace(record, bands=(band,), calibrated=True)


def _scaling_of_range(low: float, high: float) -> Scaling:
    if low >= 0 and 100 < high <= 255:
        return _BYTES
    largest = max(high, -low)
    return TEN_THOUSANDTHS if largest > 255 else _PERCENT if largest > 2 else UNSCALED
