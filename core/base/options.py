"""The options that all methods share."""

from __future__ import annotations

from enum import IntEnum


class Normalization(IntEnum):
    """The relative radiometric normalisation that matches the later image to the earlier one."""

    AUTOMATIC = 0
    NONE = 1
    REGRESSION = 2
    MEAN_DEVIATION = 3
    HISTOGRAM = 4
    LEAST_SQUARES = 5
