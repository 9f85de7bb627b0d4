"""How unlike the reflectance of real ground are some values?

Each clue gives a misfit: the natural logarithm of the odds against what it sees. So misfits add up, and one that is
larger by 2.3 makes a reading ten times less likely. `benchmarks/scalings.py` measures how often this is right.

Which bands tell an image's scaling? All that reflect sunlight: a method may compare only two bright ones.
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

# What clear air adds above the atmosphere: Rayleigh scattering, which falls with the fourth power of the wavelength
RAYLEIGH_IN_BLUE = 0.07
# Atmospheric correction overshoots a little over water and shadow, and snow in the sun may exceed 1.
MIN_REFLECTANCE, MIN_REFLECTANCE_STD = 0.01, 0.015
MAX_REFLECTANCE, MAX_REFLECTANCE_STD = 0.9, 0.1
# Nearly every scene has something that is almost black in visible light (Chavez, "An improved dark-object subtraction
# technique for atmospheric scattering correction of multispectral data"). These are the means of that.
DARK_OBJECT_MEANS = {Role.BLUE: 0.02, Role.GREEN: 0.03, Role.RED: 0.025}
# Dense vegetation is such a thing. It shows by how far its near infrared exceeds its red, which no offset alters.
MIN_DENSE_VEGETATION_DVI, BARE_SOIL_FACTOR = (
    0.18,
    3.0,
)  # Without any, the darkest ground may be that many times as bright.
# Over land, blue is about half of red, and red half of the second short-wave infrared (Kaufman and others, "The MODIS
# 2.1-um channel: correlation with visible reflectance for use in remote sensing of aerosol"). Twice the one less the
# other is therefore a thin grey veil, unless an offset is wrong.
HAZE_MEAN = 0.03
HAZE_STDS = {(Role.BLUE, Role.RED): 0.03, (Role.RED, Role.SWIR_2): 0.05}
# Land is bright in the near or short-wave infrared. The spread is that of the logarithm.
BRIGHT_LAND_REFLECTANCE, BRIGHT_LAND_LOG_STD = 0.3, 0.4
MAX_OUTLIER_COST = 6.0  # Snow, cloud and salt defy these clues, so none that they could explain counts for more.


class BandPercentiles(NamedTuple):
    """The 1st, 10th, 50th and 90th percentile of each band, and its mean over the greenest hundredth of the pixels."""

    roles: Sequence[Role | None]
    lowest: Array
    dark: Array
    middle: Array
    bright: Array
    greenest: Array

    @classmethod
    def from_pixels(cls, roles: Sequence[Role | None], pixels: Array) -> BandPercentiles:
        bands = dict(zip(roles, pixels.astype(float)))
        greenness = bands[Role.NIR] - bands[Role.RED] if {Role.NIR, Role.RED} <= set(roles) else bands[roles[0]]
        greenest = pixels[:, greenness >= np.percentile(greenness, 99)].mean(axis=1)
        lowest, dark, middle, bright = np.percentile(pixels, (1, 10, 50, 90), axis=1)
        return cls(roles, lowest, dark, middle, bright, greenest)

    def scaled(self, scalings: Sequence[Scaling]) -> BandPercentiles:
        return BandPercentiles(self.roles, *(apply_scalings(level, scalings) for level in self[1:]))


def negative_log_likelihood(values: BandPercentiles, level: ProcessingLevel) -> float:
    """Of values that are said to be reflectance of that level."""
    ground = values.scaled([Scaling(1, -_air(role) * (level != ProcessingLevel.SURFACE)) for role in values.roles])
    odd = min(_lack_of_black(ground) + _veil(ground), MAX_OUTLIER_COST)
    return _out_of_range(ground) + odd + _brightness(ground)


def _air(role: Role | None) -> float:
    if not (role and role.wavelengths):
        return 0.0
    return float(RAYLEIGH_IN_BLUE * (sum(Role.BLUE.value) / sum(role.wavelengths)) ** 4)


def _out_of_range(ground: BandPercentiles) -> float:
    """Nothing lies far below zero, and little above one."""
    low = (ground.lowest + ground.dark).min() / 2  # Halfway, since a few pixels may be faulty
    return _normal_misfit(min(low - MIN_REFLECTANCE, 0), MIN_REFLECTANCE_STD) + _normal_misfit(
        max(ground.middle.max() - MAX_REFLECTANCE, 0), MAX_REFLECTANCE_STD
    )


def _lack_of_black(ground: BandPercentiles) -> float:
    lowest, greenest = dict(zip(ground.roles, ground.lowest)), dict(zip(ground.roles, ground.greenest))
    role = next((role for role in DARK_OBJECT_MEANS if role in lowest), None)
    if role is None:
        return 0.0
    is_green = greenest.get(Role.NIR, 0) - greenest.get(Role.RED, 1) > MIN_DENSE_VEGETATION_DVI
    return max(float(lowest[role]), 0) / (DARK_OBJECT_MEANS[role] * (1 if is_green else BARE_SOIL_FACTOR))


def _veil(ground: BandPercentiles) -> float:
    """Judged on the dark ground, which clouds and snow leave alone, and by the surer of the two pairs of bands."""
    dark = dict(zip(ground.roles, ground.dark))
    for (half, whole), spread in HAZE_STDS.items():
        if half in dark and whole in dark:
            return _normal_misfit(2 * dark[half] - dark[whole] - HAZE_MEAN, spread)
    return 0.0


def _brightness(ground: BandPercentiles) -> float:
    """Without the infrared, land may be as dark as a forest is to the eye. Clouds make any scene brighter."""
    usual = BRIGHT_LAND_REFLECTANCE if {Role.NIR, Role.SWIR_1} & set(ground.roles) else BRIGHT_LAND_REFLECTANCE / 4
    too_dim, too_bright = usual / max(ground.bright.max(), 1e-9), max(ground.dark.max(), 1e-9) / BRIGHT_LAND_REFLECTANCE
    return _normal_misfit(math.log(max(too_dim, too_bright, 1)), BRIGHT_LAND_LOG_STD)


def _normal_misfit(distance: float, spread: float) -> float:
    """The misfit of a level that is normally distributed."""
    return min(abs(float(distance)) / spread, 1e6) ** 2 / 2


_MAX_EXTRA_BANDS = 16


class ReferenceBands(NamedTuple):
    """Reflective bands, with (bands, n) of their stored numbers."""

    bands: list[Band]
    pixels: Array

    @classmethod
    def from_pixels(cls, bands: Sequence[Band], pixels: Array) -> ReferenceBands:
        return cls([band for band in bands if band.is_reflective], pixels[[band.is_reflective for band in bands]])

    @classmethod
    def from_sample(cls, bands: Sequence[Band], probe: PixelSample) -> ReferenceBands | None:
        """None if no pixel holds ground in all the bands."""
        ground = mask_fill(probe, detect_fill(probe))
        return cls.from_pixels(bands, ground.valid_pixels()) if ground.valid.any() else None

    def percentiles(self) -> BandPercentiles:
        """Return the percentiles of the bands that have a role, since the reflectance model knows no others."""
        has_role = [band.role is not None for band in self.bands]
        return BandPercentiles.from_pixels([band.role for band in self.bands if band.role], self.pixels[has_role])


ReferenceBandReader = Callable[[], Optional[ReferenceBands]]  # Reads them only when they are needed


def extra_reference_bands(compared: Sequence[Band], every: Sequence[Band]) -> list[Band]:
    """The image's bands that are worth reading besides the compared ones."""
    numbers = {band.number for band in compared}
    others = [band for band in every if band.number not in numbers and band.role in (*LAND_BANDS, Role.CIRRUS)]
    return others[:_MAX_EXTRA_BANDS]
