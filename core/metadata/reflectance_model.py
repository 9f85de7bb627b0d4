"""Score how plausible some values are as the reflectance of land, so that candidate scalings can be compared.

The score is a negative log-likelihood with four terms: the range of the values, the darkest pixels, the haze and the
brightness. A cost that is higher by 2.3 makes a scaling ten times less likely. `tools/benchmarks/scalings.py` measures
how often the likeliest is right, and how much each constant matters.

The model looks at reference bands: these include land bands that are not compared, since a method may compare only two
bright ones, which reveal little of an offset.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Callable, NamedTuple, Optional

import numpy as np

from ..base.types import Array
from .bands import LAND_BANDS, Band, ProcessingLevel, Role
from .nodata import detect_fill, mask_fill
from .pixel_sample import PixelSample
from .scaling import Scaling, apply_scalings

# The reflectance that Rayleigh scattering adds at the top of the atmosphere. It falls with wavelength to the power 4.
RAYLEIGH_IN_BLUE = 0.07
# Soft limits. Atmospheric correction overshoots a little over water and shadow, and sunlit snow may exceed 1.
MIN_REFLECTANCE = 0.01
MIN_REFLECTANCE_STD = 0.015
MAX_REFLECTANCE = 0.9
MAX_REFLECTANCE_STD = 0.1
# Nearly every scene has a dark object, which is almost black in visible light (Chavez, "An improved dark-object
# subtraction technique for atmospheric scattering correction of multispectral data"). These are its mean reflectances.
DARK_OBJECT_MEANS = {Role.BLUE: 0.02, Role.GREEN: 0.03, Role.RED: 0.025}
# Dense vegetation is such an object. It shows in the difference vegetation index, NIR - red, which no offset alters.
MIN_DENSE_VEGETATION_DVI = 0.18
BARE_SOIL_FACTOR = 3.0  # Without dense vegetation, the darkest land may be this many times as bright.
# Over land, blue is about half of red, and red half of the second short-wave infrared (Kaufman and others, "The MODIS
# 2.1-um channel: correlation with visible reflectance for use in remote sensing of aerosol"). So twice the first band
# minus the second leaves only a little haze, unless the offset is wrong. The more reliable pair of bands comes first.
HAZE_MEAN = 0.03
HAZE_STDS = {(Role.BLUE, Role.RED): 0.03, (Role.RED, Role.SWIR_2): 0.05}
# Land is bright in the near or short-wave infrared.
BRIGHT_LAND_REFLECTANCE = 0.3
BRIGHT_LAND_LOG_STD = 0.4
MAX_OUTLIER_COST = 6.0  # Caps the sum of the dark-object and haze terms, since snow, cloud and salt violate both

_MAX_EXTRA_BANDS = 16


class BandPercentiles(NamedTuple):
    """The statistics of an image that the model scores. Each array has one value for each band."""

    roles: Sequence[Role | None]
    p1: Array
    p10: Array
    p50: Array
    p90: Array
    greenest: Array  # The mean over the 1% of the pixels with the highest NIR - red, or else the highest first band

    @classmethod
    def from_pixels(cls, roles: Sequence[Role | None], pixels: Array) -> BandPercentiles:
        """Compute the statistics of (bands, n) pixels."""
        bands = dict(zip(roles, pixels.astype(float)))
        greenness = bands[Role.NIR] - bands[Role.RED] if {Role.NIR, Role.RED} <= set(roles) else bands[roles[0]]
        greenest = pixels[:, greenness >= np.percentile(greenness, 99)].mean(axis=1)
        p1, p10, p50, p90 = np.percentile(pixels, (1, 10, 50, 90), axis=1)
        return cls(roles, p1, p10, p50, p90, greenest)

    def scaled(self, scalings: Sequence[Scaling]) -> BandPercentiles:
        """Return the statistics after applying one scaling to each band."""
        return BandPercentiles(self.roles, *apply_scalings(np.transpose(self[1:]), scalings).T)


def negative_log_likelihood(reflectance: BandPercentiles, level: ProcessingLevel) -> float:
    """Return the cost of taking these values for reflectance at this processing level. It is 0 at best."""
    surface = reflectance
    if level == ProcessingLevel.TOP_OF_ATMOSPHERE:
        surface = reflectance.scaled([Scaling(1, -_rayleigh_reflectance(role)) for role in reflectance.roles])
    dark_pixel_cost = min(_dark_object_cost(surface) + _haze_cost(surface), MAX_OUTLIER_COST)
    return _range_cost(surface) + dark_pixel_cost + _brightness_cost(surface)


def _rayleigh_reflectance(role: Role | None) -> float:
    if not (role and role.wavelengths):
        return 0.0
    return float(RAYLEIGH_IN_BLUE * (sum(Role.BLUE.value) / sum(role.wavelengths)) ** 4)


def _range_cost(surface: BandPercentiles) -> float:
    """Penalise dark pixels far below zero, and a median near or above one."""
    low = (surface.p1 + surface.p10).min() / 2  # Not p1 alone, since a few pixels may be faulty
    too_low = min(low - MIN_REFLECTANCE, 0)
    too_high = max(surface.p50.max() - MAX_REFLECTANCE, 0)
    return _gaussian_cost(too_low, MIN_REFLECTANCE_STD) + _gaussian_cost(too_high, MAX_REFLECTANCE_STD)


def _dark_object_cost(surface: BandPercentiles) -> float:
    """Penalise the lack of a dark object in the shortest visible band, under an exponential distribution."""
    darkest = dict(zip(surface.roles, surface.p1))
    role = next((role for role in DARK_OBJECT_MEANS if role in darkest), None)
    if role is None:
        return 0.0
    greenest = dict(zip(surface.roles, surface.greenest))
    has_dense_vegetation = greenest.get(Role.NIR, 0) - greenest.get(Role.RED, 1) > MIN_DENSE_VEGETATION_DVI
    mean = DARK_OBJECT_MEANS[role] * (1 if has_dense_vegetation else BARE_SOIL_FACTOR)
    return max(float(darkest[role]), 0) / mean


def _haze_cost(surface: BandPercentiles) -> float:
    """Penalise an implausible amount of haze. It is measured on dark pixels, which are free of cloud and snow."""
    dark = dict(zip(surface.roles, surface.p10))
    for (shorter, longer), std in HAZE_STDS.items():
        if shorter in dark and longer in dark:
            return _gaussian_cost(2 * dark[shorter] - dark[longer] - HAZE_MEAN, std)
    return 0.0


def _brightness_cost(surface: BandPercentiles) -> float:
    """Penalise a scene whose bright pixels are too dim, or whose dark pixels are too bright, on a logarithmic scale.

    Only the dark pixels can be too bright, since cloud brightens any scene.
    """
    has_infrared = bool({Role.NIR, Role.SWIR_1} & set(surface.roles))
    # In visible light alone, all land may be as dark as a forest.
    expected = BRIGHT_LAND_REFLECTANCE if has_infrared else BRIGHT_LAND_REFLECTANCE / 4
    too_dim = expected / max(surface.p90.max(), 1e-9)
    too_bright = max(surface.p10.max(), 1e-9) / BRIGHT_LAND_REFLECTANCE
    return _gaussian_cost(math.log(max(too_dim, too_bright, 1)), BRIGHT_LAND_LOG_STD)


def _gaussian_cost(deviation: float, std: float) -> float:
    """Return the Gaussian negative log-likelihood without its constant term, capped to avoid overflow."""
    return min(abs(float(deviation)) / std, 1e6) ** 2 / 2


class ReferenceBands(NamedTuple):
    """The reflective bands from which an image's scaling is inferred."""

    bands: list[Band]
    pixels: Array  # (bands, n) stored values

    @classmethod
    def from_pixels(cls, bands: Sequence[Band], pixels: Array) -> ReferenceBands:
        """Select the reflective bands of (bands, n) pixels."""
        return cls([band for band in bands if band.is_reflective], pixels[[band.is_reflective for band in bands]])

    @classmethod
    def from_sample(cls, bands: Sequence[Band], sample: PixelSample) -> ReferenceBands | None:
        """Select the reflective bands of a sample, without its fill. Return None if no pixel is valid."""
        masked = mask_fill(sample, detect_fill(sample))
        return cls.from_pixels(bands, masked.valid_pixels()) if masked.valid.any() else None

    def percentiles(self) -> BandPercentiles:
        """Return the percentiles of the bands that have a role, since the reflectance model knows no others."""
        has_role = [band.role is not None for band in self.bands]
        return BandPercentiles.from_pixels([band.role for band in self.bands if band.role], self.pixels[has_role])


# Reads the compared and the extra bands on demand. It returns None if the compared bands must do.
ReferenceBandReader = Callable[[], Optional[ReferenceBands]]


def extra_reference_bands(compared: Sequence[Band], available: Sequence[Band]) -> list[Band]:
    """Return the bands that are worth reading, besides the compared ones, to infer the scaling."""
    numbers = {band.number for band in compared}
    extra = [band for band in available if band.number not in numbers and band.role in (*LAND_BANDS, Role.CIRRUS)]
    return extra[:_MAX_EXTRA_BANDS]
