"""Defines the directions in band space in which a clearing, a cloud and a shadow move a pixel."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.types import Array
from ..metadata.bands import POLARISATIONS, Band, Role
from ..metadata.image_metadata import ImageMetadata
from ..metadata.names import parse_role

# The reflectance of bare soil minus that of closed forest
_CLEARING_SPECTRUM = {
    Role.BLUE: 0.01, Role.GREEN: 0.02, Role.RED: 0.05, Role.NIR: -0.05, Role.SWIR_1: 0.1, Role.SWIR_2: 0.09,
}  # fmt: skip
# What a cloud adds and what fraction a shadow removes, relative to 1 in the bands not listed. A white cloud adds most
# where the surface is dark. Skylight, which is blue, still lights a shadow.
_CLOUD_SPECTRUM = {Role.NIR: 0.7, Role.SWIR_1: 0.7, Role.SWIR_2: 0.6}
_SHADOW_SPECTRUM = {Role.BLUE: 0.5, Role.GREEN: 0.7, Role.RED: 0.8}
_COPOLARISED_WEIGHT = 0.25  # A canopy depolarises, so VV and HH fall less with its loss than VH and HV do.


class SpectralDirections(NamedTuple):
    """The directions in band space in which a clearing, a cloud and a shadow move a pixel. Only proportions matter.

    `greenness` is a weight for each band, such that the weighted sum of a residual is negative if vegetation was lost.
    A vector is zero if the bands cannot show its cause.
    """

    clearing: Array
    cloud: Array
    shadow: Array
    greenness: Array

    @classmethod
    def from_bands(cls, metadata: ImageMetadata, bands: Sequence[Band], band_means: Array) -> SpectralDirections:
        """Return the directions in physical units, for a scene with these annual means."""
        roles = [band.role for band in bands]
        zeros = np.zeros(len(bands))
        loss_weights = np.array([metadata.quantity.is_radar or _rises_with_vegetation(band) for band in bands], float)
        if loss_weights.any():
            loss_weights *= [_COPOLARISED_WEIGHT if role in (Role.VV, Role.HH) else 1 for role in roles]
            return cls(-loss_weights, zeros, zeros, loss_weights)

        def look_up(spectrum: dict[Role, float], default: float) -> Array:
            return np.array([spectrum.get(role, default) if role else default for role in roles])

        clearing = look_up(_CLEARING_SPECTRUM, 0.0)
        if len(bands) == 1:
            return cls(clearing, zeros, zeros, -clearing)
        shadow = -look_up(_SHADOW_SPECTRUM, 1.0) * np.abs(band_means)
        return cls(clearing, look_up(_CLOUD_SPECTRUM, 1.0), shadow, _greenness_weights(roles, band_means))

    def whiten(self, whitening: Array) -> SpectralDirections:
        """Return the directions as unit vectors in the space of whitened values."""
        vectors: list[Array] = [whitening @ vector for vector in (self.clearing, self.cloud, self.shadow)]
        vectors.append(np.linalg.solve(whitening.T, self.greenness))  # Weights transform by the inverse transpose.
        return SpectralDirections(*((vector / (np.linalg.norm(vector) or 1)).astype(np.float32) for vector in vectors))


def _rises_with_vegetation(band: Band) -> bool:
    """Return whether a band is a vegetation index or backscatter. Beside NDVI, other indices have only their names."""
    return (band.role or parse_role(band.name)) in (Role.VEGETATION_INDEX, *POLARISATIONS)


def _greenness_weights(roles: list[Role | None], band_means: Array) -> Array:
    """Return band weights that contrast near infrared, or else green, with the red and SWIR that leaves absorb.

    Each is divided by its band's mean, so that a change of overall brightness cancels.
    """
    reflected_role = Role.NIR if Role.NIR in roles else Role.GREEN
    reflected = np.array([role == reflected_role for role in roles])
    absorbed = np.array([role in (Role.RED, Role.SWIR_1, Role.SWIR_2) for role in roles])
    if not absorbed.any():
        return np.zeros(len(roles))
    contrast = reflected - absorbed / absorbed.sum()
    min_mean = 0.1 * np.abs(band_means).max() or 1
    return contrast / np.maximum(np.abs(band_means), min_mean)
