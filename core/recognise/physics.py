"""How unlike the reflectance of real ground are some values?

Each clue gives a misfit: the natural logarithm of the odds against what it sees. So misfits add up, and one that is
larger by 2.3 makes a reading ten times less likely. `benchmarks/scalings.py` measures how often this is right.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.bands import Level, Role
from ..base.scaling import Scaling, scaled
from ..base.scene import Array

# What clear air adds above the atmosphere: Rayleigh scattering, which falls with the fourth power of the wavelength
AIR_IN_BLUE = 0.07
# Atmospheric correction overshoots a little over water and shadow, and snow in the sun may exceed 1.
LOWEST, LOWEST_SPREAD = 0.01, 0.015
HIGHEST, HIGHEST_SPREAD = 0.9, 0.1
# Nearly every scene has something that is almost black in visible light (Chavez, "An improved dark-object subtraction
# technique for atmospheric scattering correction of multispectral data"). These are the means of that.
BLACKS = {Role.BLUE: 0.02, Role.GREEN: 0.03, Role.RED: 0.025}
# Dense vegetation is such a thing. It shows by how far its near infrared exceeds its red, which no offset alters.
DENSE, BARE_FACTOR = 0.18, 3.0  # Without any, the darkest ground may be that many times as bright.
# Over land, blue is about half of red, and red half of the second short-wave infrared (Kaufman and others, "The MODIS
# 2.1-um channel: correlation with visible reflectance for use in remote sensing of aerosol"). Twice the one less the
# other is therefore a thin grey veil, unless an offset is wrong.
VEIL = 0.03
VEIL_SPREADS = {(Role.BLUE, Role.RED): 0.03, (Role.RED, Role.SWIR_2): 0.05}
# Land is bright in the near or short-wave infrared. The spread is that of the logarithm.
BRIGHT, BRIGHT_SPREAD = 0.3, 0.4
ODD_GROUND = 6.0  # Snow, cloud and salt defy these clues, so none that they could explain counts for more.


class Profile(NamedTuple):
    """The 1st, 10th, 50th and 90th percentile of each band, and its mean over the greenest hundredth of the pixels."""

    roles: Sequence[Role | None]
    lowest: Array
    dark: Array
    middle: Array
    bright: Array
    greenest: Array

    @classmethod
    def of(cls, roles: Sequence[Role | None], pixels: Array) -> Profile:
        bands = dict(zip(roles, pixels.astype(float)))
        greenness = bands[Role.NIR] - bands[Role.RED] if {Role.NIR, Role.RED} <= set(roles) else bands[roles[0]]
        greenest = pixels[:, greenness >= np.percentile(greenness, 99)].mean(axis=1)
        lowest, dark, middle, bright = np.percentile(pixels, (1, 10, 50, 90), axis=1)
        return cls(roles, lowest, dark, middle, bright, greenest)

    def under(self, scalings: Sequence[Scaling]) -> Profile:
        return Profile(self.roles, *(scaled(level, scalings) for level in self[1:]))


def misfit(values: Profile, level: Level) -> float:
    """Of values that are said to be reflectance of that level."""
    ground = values.under([Scaling(1, -_air(role) * (level != Level.SURFACE)) for role in values.roles])
    odd = min(_lack_of_black(ground) + _veil(ground), ODD_GROUND)
    return _out_of_range(ground) + odd + _brightness(ground)


def _air(role: Role | None) -> float:
    if not (role and role.wavelengths):
        return 0.0
    return float(AIR_IN_BLUE * (sum(Role.BLUE.value) / sum(role.wavelengths)) ** 4)


def _out_of_range(ground: Profile) -> float:
    """Nothing lies far below zero, and little above one."""
    low = (ground.lowest + ground.dark).min() / 2  # Halfway, since a few pixels may be faulty
    return _normal_misfit(min(low - LOWEST, 0), LOWEST_SPREAD) + _normal_misfit(
        max(ground.middle.max() - HIGHEST, 0), HIGHEST_SPREAD
    )


def _lack_of_black(ground: Profile) -> float:
    lowest, greenest = dict(zip(ground.roles, ground.lowest)), dict(zip(ground.roles, ground.greenest))
    role = next((role for role in BLACKS if role in lowest), None)
    if role is None:
        return 0.0
    is_green = greenest.get(Role.NIR, 0) - greenest.get(Role.RED, 1) > DENSE
    return max(float(lowest[role]), 0) / (BLACKS[role] * (1 if is_green else BARE_FACTOR))


def _veil(ground: Profile) -> float:
    """Judged on the dark ground, which clouds and snow leave alone, and by the surer of the two pairs of bands."""
    dark = dict(zip(ground.roles, ground.dark))
    for (half, whole), spread in VEIL_SPREADS.items():
        if half in dark and whole in dark:
            return _normal_misfit(2 * dark[half] - dark[whole] - VEIL, spread)
    return 0.0


def _brightness(ground: Profile) -> float:
    """Without the infrared, land may be as dark as a forest is to the eye. Clouds make any scene brighter."""
    usual = BRIGHT if {Role.NIR, Role.SWIR_1} & set(ground.roles) else BRIGHT / 4
    too_dim, too_bright = usual / max(ground.bright.max(), 1e-9), max(ground.dark.max(), 1e-9) / BRIGHT
    return _normal_misfit(math.log(max(too_dim, too_bright, 1)), BRIGHT_SPREAD)


def _normal_misfit(distance: float, spread: float) -> float:
    """The misfit of a level that is normally distributed."""
    return min(abs(float(distance)) / spread, 1e6) ** 2 / 2
