"""Spatial evidence against a flood, for two look-alikes that a pixel's own values cannot tell from water.

Both functions take (descriptors, rows, columns) blocks from `pixel_features`, and return a weight from 0 to 1 for each
cell of two by two blocks. It is 1 where the look-alike is evident.
"""

from __future__ import annotations

import numpy as np

from ...base.types import Array
from ...numerics.filters import block_mean, correlate, correlate_separable, gaussian_kernel, upsample_nearest
from .background import BackgroundChange

# Shadow
TEXTURE_SIGMA = 3.0  # Cells
SIGN_CORRELATION_RANGE = (0.15, 0.45)  # From what chance gives over water, to that of land in shadow
_PRIOR_BLOCK_FRACTION = 0.05  # A few blocks agree by chance, so this share of the window counts as uncorrelated.
_LAPLACIAN = np.array([[0, -1, 0], [-1, 4, -1], [0, -1, 0]])

# Terrain
TERRAIN_HALO = 96  # Pixels
TERRAIN_SIGMA = 2.0  # In cells of 16 pixels
_TERRAIN_RADIUS = 4
# In log amplitude. Speckle and soil moisture give less. They differ because the background is fitted without the slopes
# that turned dark, and so lies nearer to those that turned bright.
MIN_BRIGHTENING = 0.1
MIN_DARKENING = 0.3
BRIGHTENING_RATIO_RANGE = (0.25, 0.75)  # The energy of brightening over that of darkening


def measure_shadow(descriptors: Array, is_dark: Array) -> Array:
    """Return how far the earlier near-infrared texture persists in the blocks that look flooded.

    Water hides the land, and shadow only dims it. The correlation of signs is not swayed by the shadow's own edge.
    """
    later_nir = len(descriptors) // 4
    before, after = np.sign(correlate(descriptors[[0, later_nir]], _LAPLACIAN))
    cells = block_mean(np.stack([before * after * is_dark, is_dark]), 2)
    agreement, count = correlate_separable(cells, gaussian_kernel(TEXTURE_SIGMA))
    return ramp(agreement / (count + _PRIOR_BLOCK_FRACTION), *SIGN_CORRELATION_RANGE)


def measure_terrain(descriptors: Array, valid: Array, background: BackgroundChange) -> Array:
    """Return how far the radar's darkening is matched by brightening nearby.

    From opposite orbits, each slope that turns dark lies beside one that turns bright. A flood only darkens.
    """
    before, after = descriptors[2:]  # The neighbourhood means
    # A different stretch gives a slope above -1. Only terrain turns the image into its negative.
    slope = max(background.slopes.item(), -1)
    expected = background.mean_change.item() + slope * (before - background.mean_before.item())
    change = (after - before - expected) * valid
    energies = np.square(np.stack([change - MIN_BRIGHTENING, -change - MIN_DARKENING]).clip(0))
    brightening, darkening = correlate_separable(
        block_mean(energies, 8), gaussian_kernel(TERRAIN_SIGMA, _TERRAIN_RADIUS)
    )
    weights = ramp(brightening / (darkening + 1e-6), *BRIGHTENING_RATIO_RANGE)
    return upsample_nearest(weights, 4, valid[::2, ::2].shape)


def ramp(values: Array, low: float, high: float) -> Array:
    """Return 0 for values up to `low`, 1 from `high` on, and a straight line between."""
    return ((values - low) / (high - low)).clip(0, 1)
