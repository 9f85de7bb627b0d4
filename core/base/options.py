"""The preprocessing and post-processing options that all methods share."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum


class Normalization(IntEnum):
    """The relative radiometric normalisation that matches the later image to the earlier one."""

    AUTOMATIC = 0
    NONE = 1
    REGRESSION = 2
    MEAN_DEVIATION = 3
    HISTOGRAM = 4
    LEAST_SQUARES = 5


@dataclass(frozen=True)
class Options:
    """The settings that all methods share.

    AUTOMATIC `normalization`, and None for `coregister`, mean the method's own default. `min_size` is the minimum
    patch size in pixels.
    """

    normalization: Normalization = Normalization.AUTOMATIC
    coregister: bool | None = None
    min_size: int = 0
