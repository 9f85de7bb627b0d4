"""How a clearing, a cloud and a shadow move each band. Only the proportions count."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.bands import POLARISATIONS, Band, Role
from ..base.record import ImageRecord
from ..base.scene import Array
from ..recognise.roles import role_named

# Bare ground less closed forest, in reflectance
_CLEARING = {
    Role.BLUE: 0.01, Role.GREEN: 0.02, Role.RED: 0.05, Role.NIR: -0.05, Role.SWIR_1: 0.1, Role.SWIR_2: 0.09,
}  # fmt: skip
_LIKE_POLARISED = 0.25  # Crowns cross the polarisation, so VV and HH lose less with them than VH and HV.
# A white cloud adds most where the ground is dark. Skylight, which is blue, still reaches into its shadow.
_CLOUD = {Role.NIR: 0.7, Role.SWIR_1: 0.7, Role.SWIR_2: 0.6}
_SHADOW = {Role.BLUE: 0.5, Role.GREEN: 0.7, Role.RED: 0.8}


class Directions(NamedTuple):
    """A vector over the bands for each cause, and zeros where the bands cannot show it.

    `greenness` weighs a departure's bands, so that their sum is negative if vegetation was lost.
    """

    clearing: Array
    cloud: Array
    shadow: Array
    greenness: Array

    @classmethod
    def of(cls, record: ImageRecord, bands: Sequence[Band], level: Array) -> Directions:
        """`level` is the scene's usual value in each band."""
        roles, nothing = [band.role for band in bands], np.zeros(len(bands))
        loss_weights = np.array([record.quantity.is_radar or _falls_with_vegetation(band) for band in bands], float)
        if loss_weights.any():
            loss_weights *= [_LIKE_POLARISED if role in (Role.VV, Role.HH) else 1 for role in roles]
            return cls(-loss_weights, nothing, nothing, loss_weights)
        clearing = np.array([_CLEARING.get(role, 0.0) if role else 0.0 for role in roles])
        if len(bands) == 1:
            return cls(clearing, nothing, nothing, -clearing)
        cloud, shadow = (
            np.array([table.get(role, 1.0) if role else 1.0 for role in roles]) for table in (_CLOUD, _SHADOW)
        )
        return cls(clearing, cloud, -shadow * np.abs(level), _greenness(roles, level))


def _falls_with_vegetation(band: Band) -> bool:
    return (band.role or role_named(band.name)) in (Role.VEGETATION_INDEX, *POLARISATIONS)


def _greenness(roles: list[Role | None], level: Array) -> Array:
    """Leaves reflect near infrared, or else green, and absorb red and short-wave infrared. Mere brightness cancels."""
    reflected = np.array([role == (Role.NIR if Role.NIR in roles else Role.GREEN) for role in roles])
    absorbed = np.array([role in (Role.RED, Role.SWIR_1, Role.SWIR_2) for role in roles])
    shares = reflected * absorbed.any() - absorbed / max(absorbed.sum(), 1)
    return shares / np.maximum(np.abs(level), 0.1 * np.abs(level).max() or 1)
