"""Which bands tell an image's scaling? All that reflect sunlight: a method may compare only two bright ones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Callable, NamedTuple, Optional

from ..base.bands import LAND_BANDS, Band, Role
from ..base.scene import Array
from .fill import find_fill, without_fill
from .physics import Profile
from .probe import Probe

_MAX_EXTRA_BANDS = 16


class Witnesses(NamedTuple):
    """Reflective bands, with (bands, n) of their stored numbers."""

    bands: list[Band]
    pixels: Array

    @classmethod
    def among(cls, bands: Sequence[Band], pixels: Array) -> Witnesses:
        return cls([band for band in bands if band.is_reflective], pixels[[band.is_reflective for band in bands]])

    @classmethod
    def in_probe(cls, bands: Sequence[Band], probe: Probe) -> Witnesses | None:
        """None if no pixel holds ground in all the bands."""
        ground = without_fill(probe, find_fill(probe))
        return cls.among(bands, ground.pixels()) if ground.valid.any() else None

    def profile(self) -> Profile:
        """Return the percentiles of the bands that have a role, since the reflectance model knows no others."""
        has_role = [band.role is not None for band in self.bands]
        return Profile.of([band.role for band in self.bands if band.role], self.pixels[has_role])


MoreWitnesses = Callable[[], Optional[Witnesses]]  # Reads them only when they are needed


def other_witnesses(compared: Sequence[Band], every: Sequence[Band]) -> list[Band]:
    """The image's bands that are worth reading besides the compared ones."""
    numbers = {band.number for band in compared}
    others = [band for band in every if band.number not in numbers and band.role in (*LAND_BANDS, Role.CIRRUS)]
    return others[:_MAX_EXTRA_BANDS]
