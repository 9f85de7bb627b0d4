"""The event detectors' extra outputs: dNBR with burn severity classes, and water classes by thresholding.

Bands are normalised as by `BandNormaliser`. Classes have the (2, rows, columns) form that `Prediction` describes.
"""

from __future__ import annotations

import numpy as np

from ...base.types import Array
from ...metadata.bands import Role
from ...numerics.filters import gaussian_blur
from .pixel_features import BandNormaliser

SEVERITY_THRESHOLDS = (0.1, 0.27, 0.44, 0.66)  # Of dNBR, from Key and Benson, "Landscape assessment"
DRY, PERMANENT_WATER, NEW_WATER, RECEDED_WATER = range(4)

# Limits on normalised values, of which bright land has about 1
MAX_WATER_INFRARED = 0.25
MAX_TURBID_WATER_NIR = 0.6
MAX_WATER_AMPLITUDE = 0.4  # 8 dB below bright land: calm water, and the sea under a moderate wind
MAX_STRETCHED_WATER_AMPLITUDE = 0.28  # For radar that was stretched to 8 bits


def compute_dnbr(bands: Array) -> Array:
    """Return the differenced normalised burn ratio of (dates, bands, rows, columns) values.

    The first band is near infrared. The second is short-wave infrared, or red if there is none.
    """
    nir = bands[:, 0]
    swir = bands[:, 1]
    nbr_before, nbr_after = (nir - swir) / (nir + swir + np.float32(1e-3))
    return nbr_before - nbr_after


def classify_severity(dnbr: Array) -> Array:
    """Return class 0 for a pixel that ends up unburnt, and its severity from 1 to 5 for one that ends up burnt."""
    classes = np.zeros((2, *dnbr.shape), np.uint8)
    classes[1] = 1 + sum((dnbr >= threshold).view(np.uint8) for threshold in SEVERITY_THRESHOLDS)
    return classes


def classify_water(normaliser: BandNormaliser, bands: Array, valid: Array) -> Array:
    """Return dry, permanent or receded water for a pixel that ends up unflooded, and new water for a flooded one."""
    water_before, water_after = (is_water(normaliser, image, valid) for image in bands)
    unflooded = np.where(water_before, np.where(water_after, PERMANENT_WATER, RECEDED_WATER), DRY)
    flooded = np.full_like(unflooded, NEW_WATER)
    return np.stack([unflooded, flooded]).astype(np.uint8)


def is_water(normaliser: BandNormaliser, image: Array, valid: Array) -> Array:
    """Return the mask of open water in one date's (bands, rows, columns) values."""
    if normaliser.is_radar:
        # Averaging square roots reduces the bright tail of speckle.
        amplitude = np.square(gaussian_blur(np.sqrt(image), valid, 1)).max(axis=0)
        return amplitude < (MAX_WATER_AMPLITUDE if normaliser.is_calibrated else MAX_STRETCHED_WATER_AMPLITUDE)
    bands = dict(zip(normaliser.roles, image))
    infrared = next(bands[role] for role in (Role.SWIR_1, Role.SWIR_2, Role.NIR) if role in bands)
    water = (bands[Role.NIR] < MAX_WATER_INFRARED) & (infrared < MAX_WATER_INFRARED)
    if normaliser.is_calibrated and Role.GREEN in bands:
        # Turbid water is brighter, but still reflects more green than infrared.
        water |= (bands[Role.GREEN] > infrared) & (bands[Role.NIR] < MAX_TURBID_WATER_NIR)
    return water
