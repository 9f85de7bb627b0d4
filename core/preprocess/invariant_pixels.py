"""Finds ground that did not change, from evidence and not by majority: most of a scene may be burnt or flooded.

Two things speak for a pixel. Its texture persists: the dates have the same edges around it. And its values stayed
equal, which on one calibration only unchanged ground does. The pixels with most of that evidence give a first line
between the dates, and the ground is what then lies close to that line.

Sea and cloud have no texture to persist, so they play no part however large they are.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.types import Array
from ..base.windows import Tile
from ..numerics.filters import block_mean, central_differences, gaussian_blur, upsample_nearest
from ..numerics.matrices import (
    fractional_ranks,
    matmul,
    safe_ratio,
    subsample_indices,
    take_pixels,
    vector_norm,
    whitening_matrix,
)

EQUALITY_WEIGHT = 0.4  # Against persisting texture
_NO_PERSISTENCE, _NOISE_OF_EVEN_GROUND = 0.2, 0.5
_POINTS, _FEW_POINTS = 10_000, 4_000
TEXTURE_BLOCK_SIZE, _TEXTURE_BANDS = 4, 4
_CALM = 0.01  # Calm ground has less than this share of the gradient energy of textured ground.
_LEAST_TEXTURED_SHARE = 0.05
_FIRST_SHARE, _CORE_SHARE = 0.2, 0.3
_EVIDENCE_WEIGHT = 0.6  # Against closeness to the line, while the core is chosen
_ROUNDS = 3
_GROWTH = 0.8  # How far beyond its median distance from the line the ground grows in a round, for one band
_AGREEMENT = 0.6
_UNEQUAL = 2  # In deviations of the earlier date. If even the most equal ground differs so much, the scales do.


@dataclass(frozen=True)
class InvariantPixels:
    """`unchanged` holds flat indices of pixels. `textured` masks the counted pixels that are not calm on both dates.

    `persistence` says for each `BLOCK` of pixels how alike the dates' texture is around it, up to 1. The ground
    `has_texture` unless it varies little beyond its noise.
    """

    indices: Array
    textured: Array
    texture_correlation: Array
    has_texture: bool


def find_invariant_pixels(tile: Tile, counted: Array, radar: bool) -> InvariantPixels:
    """From converted values whose brightness is not matched."""
    persistence, calm = _texture(tile, counted, radar)
    textured = counted & ~upsample_nearest(calm, TEXTURE_BLOCK_SIZE, counted.shape)
    if np.count_nonzero(textured) <= _LEAST_TEXTURED_SHARE * np.count_nonzero(counted):
        textured = counted
    points = subsample_indices(textured, _POINTS if textured.size > 5 * _POINTS else _FEW_POINTS, len(tile.before))
    rows, columns = np.unravel_index(points, counted.shape)
    before, after = (
        _mean_around(image, tile.valid, rows, columns, 2 if radar else 1) for image in (tile.before, tile.after)
    )
    persisting = persistence[rows // TEXTURE_BLOCK_SIZE, columns // TEXTURE_BLOCK_SIZE]

    # Texture alone serves whatever the two dates' scales are, so its answer stands unless equality overturns it.
    texture_rank = fractional_ranks(-persisting)
    inequality = vector_norm(safe_ratio(after - before, before.std(axis=1, keepdims=True))) / np.sqrt(len(before))
    equality_rank = fractional_ranks(inequality)
    joint_rank = fractional_ranks((1 - EQUALITY_WEIGHT) * texture_rank + EQUALITY_WEIGHT * equality_rank)
    by_texture = _grow(before, after, texture_rank, radar)
    by_both = _grow(before, after, joint_rank, radar)
    agree = np.count_nonzero(by_texture & by_both) > _AGREEMENT * np.count_nonzero(by_texture | by_both)
    ground = by_texture if agree or np.median(inequality[by_both]) > _UNEQUAL else by_both
    has_texture = bool(persisting[ground].mean() >= _NO_PERSISTENCE) or not _is_even(
        take_pixels(tile.before, points), before
    )
    if not (has_texture or radar):  # With no evidence, the majority has to do.
        ground = _grow(
            before, after, fractional_ranks(vector_norm(_standardised(after) - _standardised(before))), radar
        )
    return InvariantPixels(points[ground], textured, persistence, has_texture)


def _is_even(pixels: Array, means: Array) -> bool:
    """Whether most ground varies little beyond its noise, as one forest does. `means` are of the pixels around."""
    contrast = np.abs(pixels - np.median(pixels, axis=1, keepdims=True))
    return bool(np.median(vector_norm(pixels - means)) > _NOISE_OF_EVEN_GROUND * np.median(vector_norm(contrast)))


def _standardised(values: Array) -> Array:
    """By each band's median and median deviation, which the majority decides."""
    centred = values - np.median(values, axis=1, keepdims=True)
    return safe_ratio(centred, np.median(np.abs(centred), axis=1, keepdims=True))


def _texture(tile: Tile, counted: Array, radar: bool) -> tuple[Array, Array]:
    """For each block: how alike the dates' gradients are around it, up to 1, and whether neither date has any."""
    some_pixels = subsample_indices(counted, _POINTS)
    bands = range(0, len(tile.before), -(-len(tile.before) // _TEXTURE_BANDS))
    sums = np.sum([_texture_of_band(tile, some_pixels, radar, band) for band in bands], axis=0)
    greys, products = sums[:2], sums[2:]
    valid_shares = block_mean(tile.valid, TEXTURE_BLOCK_SIZE)
    in_use, coarse_valid = block_mean(counted, TEXTURE_BLOCK_SIZE) > 0, valid_shares > 0
    shared, earlier, later = gaussian_blur(products, coarse_valid, 0.7)
    # Noise cancels in a block and in the sum of the bands, which leaves calm water no gradient at all.
    whole_blocks = valid_shares == 1
    slopes = np.stack([central_differences(grey, whole_blocks) for grey in greys])
    energies = gaussian_blur(np.square(slopes).sum(axis=1), coarse_valid, 0.7)
    faint = 0.05 * np.median((earlier + later)[in_use]) + 1e-12
    calm = energies.max(axis=0) < _CALM * np.percentile(energies.min(axis=0)[in_use], 90)
    return 2 * shared / (earlier + later + faint), calm


def _texture_of_band(tile: Tile, some_pixels: Array, radar: bool, band: int) -> Array:
    """Means over blocks: of both dates, of the product of their gradients, and of each gradient's square."""
    dates = [gaussian_blur(image[band], tile.valid, 1.2 if radar else 0) for image in tile.dates]
    steps = [central_differences(image, tile.valid) for image in dates]
    # Scaled by a steep gradient, which neither the dates' own scales nor cloud and sea upset
    steep = [float(np.percentile(np.abs(take_pixels(date, some_pixels)), 92)) for date in steps]
    scales = [np.float32(1 / slope if min(steep) else 0) for slope in steep]
    earlier, later = (np.clip(date * scale, -4, 4) for date, scale in zip(steps, scales))
    pairs = (earlier, later), (earlier, earlier), (later, later)
    products = [block_mean(np.einsum("d...,d...->...", *pair), TEXTURE_BLOCK_SIZE) for pair in pairs]
    return np.stack(
        [*(block_mean(image, TEXTURE_BLOCK_SIZE) * scale for image, scale in zip(dates, scales)), *products]
    )


def _mean_around(image: Array, valid: Array, rows: Array, columns: Array, radius: int) -> Array:
    """The mean of the valid pixels in a square around each point, as (bands, n)."""
    total, count = np.zeros((len(image), len(rows))), np.zeros(len(rows))
    for down, across in np.ndindex(2 * radius + 1, 2 * radius + 1):
        at = (rows + down - radius).clip(0, valid.shape[0] - 1), (columns + across - radius).clip(0, valid.shape[1] - 1)
        total += image[:, at[0], at[1]]
        count += valid[at]
    return total / count


def _grow(before: Array, after: Array, evidence_rank: Array, radar: bool) -> Array:
    """From the points with the best evidence, to a core that also fits one line, to all points close to that."""
    ground = evidence_rank < _FIRST_SHARE
    for _ in range(_ROUNDS):
        ground = (
            fractional_ranks(
                _EVIDENCE_WEIGHT * evidence_rank + fractional_ranks(_distances(before, after, ground, radar))
            )
            < _CORE_SHARE
        )
    reach = 1 + _GROWTH / np.sqrt(min(len(before), 3))  # With more bands, distances vary less about their median.
    for _ in range(_ROUNDS):
        distances = _distances(before, after, ground, radar)
        ground = distances <= reach * np.median(distances[ground]) + 1e-3
    return ground


def _distances(before: Array, after: Array, ground: Array, radar: bool) -> Array:
    """Of all points from the ground's line, in units of the ground's own scatter. Radar's line has a gain of 1."""
    own = np.flatnonzero(ground)
    earlier, later = (values - values.take(own, axis=1).mean(axis=1, keepdims=True) for values in (before, after))
    spreads = [values.take(own, axis=1).std(axis=1, keepdims=True) for values in (earlier, later)]
    gains = np.where(radar | (np.minimum(*spreads) == 0), 1, safe_ratio(*spreads))
    differences = gains * later - earlier
    differences *= safe_ratio(np.ones(1), np.maximum(before.std(axis=1), differences.std(axis=1)))[:, None]
    return vector_norm(matmul(whitening_matrix(differences.take(own, axis=1), 0.02, 1e-9), differences))
