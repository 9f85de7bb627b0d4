"""The finer outputs: a burn's dNBR and severity, and the classes of water. See `Prediction` for their form."""

from __future__ import annotations

import numpy as np

from ...base.bands import Role
from ...base.scene import Array
from ...numerics.filters import blur
from .levels import Levels

SEVERITY_STEPS = (0.1, 0.27, 0.44, 0.66)  # Of dNBR, from Key and Benson, "Landscape assessment"
DRY, LASTING_WATER, NEW_WATER, GONE_WATER = range(4)
OPEN_WATER, MUDDY_WATER = 0.25, 0.6  # Levels in the infrared
RADAR_WATER = 0.4  # In amplitude, 8 dB below bright land: calm water, and the sea under a moderate wind
STRETCHED_RADAR_WATER = 0.28


def dnbr(values: Array) -> Array:
    """From levels whose first band is near infrared, and whose second is the one that it is set against."""
    near, other = values[:, 0], values[:, 1]
    earlier, later = (near - other) / (near + other + np.float32(1e-3))
    return earlier - later


def severity_classes(burn_ratio_fall: Array) -> Array:
    """0 outside the burn, and its severity from 1 to 5 within."""
    classes = np.zeros((2, *burn_ratio_fall.shape), np.uint8)
    classes[1] = 1 + sum((burn_ratio_fall >= step).view(np.uint8) for step in SEVERITY_STEPS)
    return classes


def water_classes(levels: Levels, values: Array, valid: Array) -> Array:
    was, now = (is_water(levels, date, valid) for date in values)
    unflooded = np.where(was, np.where(now, LASTING_WATER, GONE_WATER), DRY)
    return np.stack([unflooded, np.full_like(unflooded, NEW_WATER)]).astype(np.uint8)


def is_water(levels: Levels, date: Array, valid: Array) -> Array:
    """For one date's levels."""
    if levels.radar:  # Averaging square roots tames the bright tail of speckle.
        amplitude = np.square(blur(np.sqrt(date), valid, 1)).max(axis=0)
        return amplitude < (RADAR_WATER if levels.calibrated else STRETCHED_RADAR_WATER)
    bands = dict(zip(levels.roles, date))
    infrared = next(bands[role] for role in (Role.SWIR_1, Role.SWIR_2, Role.NIR) if role in bands)
    water = (bands[Role.NIR] < OPEN_WATER) & (infrared < OPEN_WATER)
    if levels.calibrated and Role.GREEN in bands:  # Muddy water is brighter, but still greener than infrared.
        water |= (bands[Role.GREEN] > infrared) & (bands[Role.NIR] < MUDDY_WATER)
    return water
