"""The event detectors' extra outputs: dNBR with burn severity classes, and water classes by thresholding.

Bands are normalised as by `BandNormaliser`. Classes have the (2, rows, columns) form that `Prediction` describes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...base.messages import Diagnostic, tr
from ...base.types import Array
from ...base.windows import Tile
from ...metadata.bands import Role
from ...numerics.filters import gaussian_blur
from .pixel_features import BandNormaliser

DRY, PERMANENT_WATER, FLOODED, RECEDED_WATER = range(4)

# Limits on normalised values, of which bright land has about 1
MAX_WATER_INFRARED = 0.25
MAX_TURBID_WATER_NIR = 0.6
MAX_WATER_AMPLITUDE = 0.4  # 8 dB below bright land: calm water, and the sea under a moderate wind
MAX_STRETCHED_WATER_AMPLITUDE = 0.28  # For radar that was stretched to 8 bits


class ClassRule(Protocol):
    """Thresholds that divide a map into finer classes. They apply to the bands that `normaliser` gives."""

    @property
    def normaliser(self) -> BandNormaliser: ...

    def classify(self, bands: Array, valid: Array) -> tuple[Array | None, Array | None]:
        """Return the classes and the measure of a tile. Each is None if these images do not give it."""

    def classify_unchanged(self, tile: Tile) -> Array | None:
        """Return the classes of a tile that clearly has no event."""

    def diagnostics(self) -> list[Diagnostic]:
        """List what may be wrong with the classes, or why there are none."""


@dataclass(frozen=True)
class SeverityRule:
    """Classifies burn severity by rising `thresholds` of dNBR."""

    normaliser: BandNormaliser
    thresholds: tuple[float, ...]

    def classify(self, bands: Array, valid: Array) -> tuple[Array | None, Array | None]:
        """Return dNBR, with class 0 for a pixel that ends up unburnt, and 1 to 5 for one that ends up burnt."""
        dnbr = compute_dnbr(bands)
        if not self.normaliser.supports_severity:
            return None, dnbr
        classes = np.zeros((2, *dnbr.shape), np.uint8)
        classes[1] = 1 + sum((dnbr >= threshold).view(np.uint8) for threshold in self.thresholds)
        return classes, dnbr

    def classify_unchanged(self, tile: Tile) -> Array | None:
        """Return class 0. A hole wider than a tile, if the minimum patch size fills it, gets the lowest severity."""
        if not self.normaliser.supports_severity:
            return None
        classes = np.zeros((2, *tile.valid.shape), np.uint8)
        classes[1] = 1
        return classes

    def diagnostics(self) -> list[Diagnostic]:
        """Warn if these images give no dNBR of the kind that the severity classes are defined for."""
        normaliser = self.normaliser
        if not normaliser.has_swir:
            text = tr(
                "Burn severity needs short-wave infrared, which these images are not known to contain. The severity "
                "raster is left empty, and the dNBR raster is computed with red instead, so it holds the fall in NDVI."
            )
            return [Diagnostic(text, "severity-needs-swir")]
        if not normaliser.is_calibrated:
            text = tr(
                "Burn severity needs reflectance, which these images are not known to contain. The severity raster is "
                "left empty, and dNBR has no physical scale. Use the downloaded products with their metadata, or set "
                "BEFORE_SCALING and AFTER_SCALING."
            )
            return [Diagnostic(text, "severity-needs-scaling")]
        if Role.SWIR_2 not in normaliser.roles:
            text = tr(
                "dNBR is computed with short-wave infrared 1, but the severity classes are defined for short-wave "
                "infrared 2, so they are only approximate. Include that band (SWIR_2) if the sensor has it."
            )
            return [Diagnostic(text, "severity-from-swir-1")]
        return []


@dataclass(frozen=True)
class WaterRule:
    """Classifies water by thresholding each date."""

    normaliser: BandNormaliser

    def classify(self, bands: Array, valid: Array) -> tuple[Array | None, Array | None]:
        """Return dry, permanent or receded water for a pixel that ends up unflooded, and flooded for the others."""
        water_before, water_after = (is_water(self.normaliser, image, valid) for image in bands)
        classes = np.full((2, *valid.shape), FLOODED, np.uint8)
        classes[0] = water_before * np.where(water_after, np.uint8(PERMANENT_WATER), np.uint8(RECEDED_WATER))
        return classes, None

    def classify_unchanged(self, tile: Tile) -> Array | None:
        """Classify every pixel, as permanent water may lie anywhere."""
        classes, _ = self.classify(self.normaliser.transform(tile), tile.valid)
        return classes

    def diagnostics(self) -> list[Diagnostic]:
        """Return no warning, since any images that show a flood also show other water."""
        return []


def compute_dnbr(bands: Array) -> Array:
    """Return the differenced normalised burn ratio of (dates, bands, rows, columns) values.

    The first band is near infrared. The second is short-wave infrared, or red if there is none.
    """
    nir = bands[:, 0]
    swir = bands[:, 1]
    nbr_before, nbr_after = (nir - swir) / (nir + swir + np.float32(1e-3))
    return nbr_before - nbr_after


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
