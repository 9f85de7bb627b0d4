"""What are the bands of a stack that names none? Only the usual orders are recognised, and only where that is safe.

It goes by how the bands vary together: leaves are dark in red and short-wave infrared, and bright in near infrared.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..base.types import Array
from ..numerics.matrices import matmul_transposed, safe_ratio
from .bands import LAND_BANDS, RGB_BANDS, Role
from .image_metadata import ImageMetadata
from .origin import Origin

_RED_EDGES = Role.RED_EDGE_1, Role.RED_EDGE_2, Role.RED_EDGE_3
_TO_NARROW_NIR = (*LAND_BANDS[:3], *_RED_EDGES, Role.NIR, Role.NARROW_NIR)
_SHORT_WAVE = Role.SWIR_1, Role.SWIR_2
# Four and five bands are not among them: their last may be near, red-edge or short-wave infrared, which look alike.
STANDARD_BAND_ORDERS = (
    LAND_BANDS,
    (Role.COASTAL, *LAND_BANDS),  # Landsat 8 and 9
    (*LAND_BANDS[:5], Role.THERMAL, Role.SWIR_2),  # Landsat 4 to 7
    (*_TO_NARROW_NIR, *_SHORT_WAVE),  # Sentinel-2 at 10 and 20 m, at Level 2, and at Level 1
    (Role.COASTAL, *_TO_NARROW_NIR, Role.WATER_VAPOUR, *_SHORT_WAVE),
    (Role.COASTAL, *_TO_NARROW_NIR, Role.WATER_VAPOUR, Role.CIRRUS, *_SHORT_WAVE),
)
MIN_CORRELATION = 0.7  # The least correlation between bands of one part of the spectrum
MIN_CORRELATION_GAP = 0.2  # By which that of red and near infrared falls short of theirs


def infer_band_order(record: ImageMetadata, pixels: Array) -> ImageMetadata:
    """From (bands, n) pixels. Exactly one stack must fit."""
    if any(record.roles):
        return record
    fitting = [stack for stack in STANDARD_BAND_ORDERS if len(stack) == len(pixels) and _fits(stack, pixels)]
    return _with_roles(record, fitting[0]) if len(fitting) == 1 else record


def copy_band_order(other: ImageMetadata, record: ImageMetadata) -> ImageMetadata:
    """Cloud, snow or a fire can hide a stack's order on one date. Then the other's holds for both."""
    return _with_roles(record, other.roles) if has_inferred_band_order(other) and not any(record.roles) else record


def has_inferred_band_order(record: ImageMetadata) -> bool:
    return not record.sensor and record.roles in STANDARD_BAND_ORDERS and record.bands[0].role_origin == Origin.INFERRED


def may_have_infrared(pixels: Array) -> bool:
    """Whether (bands, n) pixels differ more from band to band than visible light does."""
    return len(pixels) > len(RGB_BANDS) + 1 or bool(
        (_correlations(pixels) < MIN_CORRELATION - MIN_CORRELATION_GAP / 2).any()
    )


def _with_roles(record: ImageMetadata, roles: tuple[Role | None, ...]) -> ImageMetadata:
    bands = (replace(band, role=role, role_origin=Origin.INFERRED) for band, role in zip(record.bands, roles))
    return replace(record, bands=tuple(bands))


def _correlations(pixels: Array) -> Array:
    """NaN for a constant band. Cloud is bright in every band, so the brightest tenth is left out."""
    pixels = pixels.astype(float)
    brightness = safe_ratio(pixels, pixels.std(axis=1, keepdims=True)).sum(axis=0)
    clear = pixels[:, brightness <= np.quantile(brightness, 0.9)]
    spread = clear.std(axis=1, keepdims=True)
    standard = (clear - clear.mean(axis=1, keepdims=True)) / np.where(spread > 0, spread, np.nan)
    return matmul_transposed(standard, standard) / clear.shape[1]


def _fits(stack: tuple[Role, ...], pixels: Array) -> bool:
    blue, green, red, nir, first, second = map(stack.index, LAND_BANDS)
    alike, contrasts = _correlations(pixels), pixels.std(axis=1, dtype=float)
    is_visible = min(alike[blue, green], alike[green, red]) > max(
        MIN_CORRELATION, alike[red, nir] + MIN_CORRELATION_GAP
    )
    # From near infrared, the two short-wave bands lead back towards red.
    leads_back = alike[red, nir] + MIN_CORRELATION_GAP < alike[red, second] and alike[nir, first] > alike[nir, second]
    keep_together = alike[first, second] > max(MIN_CORRELATION, alike[first, [blue, green]].max())
    keep_together &= alike[blue, [green, red]].min() > alike[blue, [first, second]].max()
    has_contrast = contrasts[first] > max(contrasts[blue], contrasts[green])
    return bool(is_visible and leads_back and keep_together and has_contrast)
