"""Spatial evidence of three look-alikes that a pixel's own values cannot tell from a flood or a clearing.

Each `measure` function takes a value or descriptors for each block of pixels, as in `pixel_features`. It returns a
weight from 0 to 1 for each cell of two by two blocks, which is 1 where the look-alike is evident.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...base.types import Array
from ...metadata.bands import Role
from ...numerics.filters import block_mean, correlate, correlate_separable, gaussian_kernel, upsample_nearest
from .background import BackgroundChange

# Shadow
MIN_SHADOW_DARKENING = 0.7  # In log units. Wet soil darkens less.
OPEN_WATER_RANGE = (0.45, 0.65)  # The log ratio of visible to infrared, from shadow on soil to water
TEXTURE_SIGMA = 3.0  # Cells
SIGN_CORRELATION_RANGE = (0.15, 0.45)  # From what chance gives over water, to that of land in shadow
_PRIOR_BLOCK_FRACTION = 0.05  # A few blocks agree by chance, so this share of the window counts as uncorrelated.
_LAPLACIAN = np.array([[0, -1, 0], [-1, 4, -1], [0, -1, 0]])

# Cloud
CLOUD_BUFFER_SIGMA = 1.5  # Cells
CLOUD_FRACTION_RANGE = (0.05, 0.25)

# Terrain
TERRAIN_HALO = 96  # Pixels
TERRAIN_SIGMA = 2.0  # In cells of 16 pixels
_TERRAIN_RADIUS = 4
MIN_SLOPE_CHANGE = 0.2  # In log amplitude. Speckle and soil moisture give less.
BRIGHTENING_RATIO_RANGE = (0.25, 0.75)  # The energy of brightening over that of darkening


def measure_shadow(descriptors: Array, valid: Array, logits: Array, roles: Sequence[Role]) -> Array:
    """Return how far the earlier near-infrared texture persists in the blocks that look flooded or turned very dark.

    Water hides the land, and shadow only dims it. The correlation of signs is not swayed by the shadow's own edge.
    """
    nir = descriptors[[0, len(roles)]]
    is_dark = valid & ((logits > 0) | (nir[0] - nir[1] > MIN_SHADOW_DARKENING))
    before, after = np.sign(correlate(nir, _LAPLACIAN))
    products = before * after * is_dark
    if roles[-1] in (Role.GREEN, Role.RED):  # Shallow water can show its bed, but is bluer than any shadow.
        *_, infrared, visible = descriptors[len(roles) : 2 * len(roles)]
        products *= 1 - ramp(visible - infrared, *OPEN_WATER_RANGE)
    cells = block_mean(np.stack([products, is_dark]), 2)
    agreement, count = correlate_separable(cells, gaussian_kernel(TEXTURE_SIGMA))
    return ramp(agreement / (count + _PRIOR_BLOCK_FRACTION), *SIGN_CORRELATION_RANGE)


def measure_cloud_edge(is_cloud: Array) -> Array:
    """Return how near each cell lies to cloud, whose thin edge brightens a forest just as felling does."""
    return ramp(
        correlate_separable(block_mean(is_cloud, 2), gaussian_kernel(CLOUD_BUFFER_SIGMA)), *CLOUD_FRACTION_RANGE
    )


def estimate_level_change(descriptors: Array, background: BackgroundChange) -> float:
    """Estimate how the backscatter of level land changed, from a radar scene's (descriptors, n).

    The background is biased towards slopes that turned bright, and the median towards a flood over most of the scene.
    """
    before, after = descriptors[2:]
    background_change = background.mean_change.item()
    return float(np.clip(np.median(after - before), min(background_change, 0), background_change))


def measure_terrain(descriptors: Array, valid: Array, level_change: float) -> Array:
    """Return how far the radar's darkening is matched by brightening nearby.

    From opposite orbits, each slope that turns dark lies beside one that turns bright. A flood only darkens.
    """
    before, after = descriptors[2:]  # The neighbourhood means
    change = (after - before - np.float32(level_change)) * valid
    energies = np.square((np.stack([change, -change]) - np.float32(MIN_SLOPE_CHANGE)).clip(0))
    brightening, darkening = correlate_separable(
        block_mean(energies, 8), gaussian_kernel(TERRAIN_SIGMA, _TERRAIN_RADIUS)
    )
    weights = ramp(brightening / (darkening + 1e-6), *BRIGHTENING_RATIO_RANGE)
    return upsample_nearest(weights, 4, valid[::2, ::2].shape)


def ramp(values: Array, low: float, high: float) -> Array:
    """Return 0 for values up to `low`, 1 from `high` on, and a straight line between."""
    return ((values - low) / (high - low)).clip(0, 1)
