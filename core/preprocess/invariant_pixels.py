"""Selection of pseudo-invariant pixels, the unchanged pixels on which radiometric normalisation is fitted.

They are not assumed to be the majority, because most of a scene may be burnt or flooded. Two kinds of evidence mark a
pixel as unchanged: the two dates' gradients correlate around it, and its values stayed equal, which under one
calibration happens only without change. The pixels with the best evidence give a first linear relation between the
dates. Iterative trimming then selects all the pixels that lie close to that line.

Smooth areas such as sea and cloud have no texture to correlate, so they are left out however large they are.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..base.types import Array
from ..base.windows import Tile
from ..numerics.filters import block_mean, central_differences, gaussian_blur, upsample_nearest
from ..numerics.matrices import (
    fast_clip,
    fractional_ranks,
    matmul,
    safe_ratio,
    subsample_indices,
    take_pixels,
    vector_norm,
    whitening_matrix,
)

TEXTURE_BLOCK_SIZE = 4  # Pixels
_MAX_TEXTURE_BANDS = 4
_MAX_PIXELS = 10_000
_MAX_PIXELS_IN_SMALL_TILE = 4_000
_MAX_SMOOTH_ENERGY = 0.01  # The gradient energy of a smooth area, as a fraction of that of a textured one
_MIN_TEXTURED_FRACTION = 0.05  # With less texture than this, the smooth pixels are used too.

_EQUALITY_WEIGHT = 0.4  # Of equal values in the joint evidence; texture correlation has the rest.
_MIN_AGREEMENT = 0.6  # The intersection over union above which two selections count as the same
_MAX_DIFFERENCE_STDS = 2  # If even the most equal pixels differ by more, the dates are on different scales.
_MIN_TEXTURE_CORRELATION = 0.2
_MAX_NOISE_TO_CONTRAST = 0.5  # Above this ratio, a scene counts as homogeneous.

_ITERATIONS = 3
_SEED_FRACTION = 0.2  # Of the pixels, chosen by evidence alone
_CORE_FRACTION = 0.3  # Of the pixels, chosen by evidence and by distance from the line
_EVIDENCE_WEIGHT = 0.6  # Of the rank by evidence, against 1 for the rank by distance
_GROWTH = 0.8  # With one band, each iteration accepts distances this much above the median, relatively.


@dataclass(frozen=True)
class InvariantPixels:
    """The pseudo-invariant pixels of a tile, and the texture from which they were found.

    Attributes
    ----------
    indices
        The flat indices of the pseudo-invariant pixels. They are chosen from a subsample of the `textured` ones.
    textured
        The (rows, columns) mask of the representative pixels with texture on either date, or of all if few have any.
    texture_correlation
        The local correlation of the dates' gradients, up to 1, for each block of `TEXTURE_BLOCK_SIZE` pixels.
    has_texture
        False if the scene is homogeneous, that is, if it varies little beyond its noise.
    """

    indices: Array
    textured: Array
    texture_correlation: Array
    has_texture: bool


def find_invariant_pixels(tile: Tile, representative: Array, is_radar: bool) -> InvariantPixels:
    """Find the pseudo-invariant pixels among the representative ones, in a tile converted but not yet normalised."""
    texture_correlation, is_smooth = _measure_texture(tile, representative, is_radar)
    textured = representative & ~upsample_nearest(is_smooth, TEXTURE_BLOCK_SIZE, representative.shape)
    if np.count_nonzero(textured) <= _MIN_TEXTURED_FRACTION * np.count_nonzero(representative):
        textured = representative
    limit = _MAX_PIXELS if textured.size > 5 * _MAX_PIXELS else _MAX_PIXELS_IN_SMALL_TILE
    indices = subsample_indices(textured, limit, len(tile.before))
    rows, columns = np.unravel_index(indices, representative.shape)
    radius = 2 if is_radar else 1
    before, after = (_local_means(image, tile.valid, rows, columns, radius) for image in tile.dates)
    correlations = texture_correlation[rows // TEXTURE_BLOCK_SIZE, columns // TEXTURE_BLOCK_SIZE]

    invariant = _select_by_evidence(before, after, correlations, is_radar)
    is_correlated = bool(correlations[invariant].mean() >= _MIN_TEXTURE_CORRELATION)
    has_texture = is_correlated or not _is_homogeneous(take_pixels(tile.before, indices), before)
    if not (has_texture or is_radar):  # Without evidence, assume that the majority is unchanged.
        magnitudes = vector_norm(_robust_z_scores(after) - _robust_z_scores(before))
        invariant = _grow_selection(before, after, fractional_ranks(magnitudes), is_radar)
    return InvariantPixels(indices[invariant], textured, texture_correlation, has_texture)


def _select_by_evidence(before: Array, after: Array, correlations: Array, is_radar: bool) -> Array:
    """Mask the invariant ones of (bands, n) pixels, by their texture correlation and the equality of their values.

    Texture works whatever the dates' scales are. So its selection stands, unless adding the evidence of equal values
    gives a different one in which the values are in fact close.
    """
    differences = vector_norm(safe_ratio(after - before, before.std(axis=1, keepdims=True))) / np.sqrt(len(before))
    texture_rank = fractional_ranks(-correlations)
    equality_rank = fractional_ranks(differences)
    joint_rank = fractional_ranks((1 - _EQUALITY_WEIGHT) * texture_rank + _EQUALITY_WEIGHT * equality_rank)
    by_texture = _grow_selection(before, after, texture_rank, is_radar)
    by_both = _grow_selection(before, after, joint_rank, is_radar)
    agree = np.count_nonzero(by_texture & by_both) > _MIN_AGREEMENT * np.count_nonzero(by_texture | by_both)
    if agree or np.median(differences[by_both]) > _MAX_DIFFERENCE_STDS:
        return by_texture
    return by_both


def _grow_selection(before: Array, after: Array, evidence_rank: Array, is_radar: bool) -> Array:
    """Mask the (bands, n) pixels near one line between the dates, by iterative trimming. Low ranks are the best.

    The pixels with the best evidence are the seed. They lead to a core that also fits one line, which then grows to
    all the pixels close to that line.
    """
    selected = evidence_rank < _SEED_FRACTION
    for _ in range(_ITERATIONS):
        distance_rank = fractional_ranks(_distances_from_line(before, after, selected, is_radar))
        selected = fractional_ranks(_EVIDENCE_WEIGHT * evidence_rank + distance_rank) < _CORE_FRACTION
    growth = 1 + _GROWTH / np.sqrt(min(len(before), 3))  # With more bands, distances vary less about their median.
    for _ in range(_ITERATIONS):
        distances = _distances_from_line(before, after, selected, is_radar)
        selected = distances <= growth * np.median(distances[selected]) + 1e-3
    return selected


def _distances_from_line(before: Array, after: Array, selected: Array, is_radar: bool) -> Array:
    """Return the Mahalanobis distance of each pixel's residual from the line that the selected pixels give.

    The line matches each band's mean and standard deviation. For SAR, which is in logarithms, its gain is 1.
    """
    indices = np.flatnonzero(selected)
    earlier, later = (values - values.take(indices, axis=1).mean(axis=1, keepdims=True) for values in (before, after))
    stds = [values.take(indices, axis=1).std(axis=1, keepdims=True) for values in (earlier, later)]
    gains = np.where(is_radar | (np.minimum(*stds) == 0), 1, safe_ratio(*stds))
    residuals = gains * later - earlier
    residuals *= safe_ratio(np.ones(1), np.maximum(before.std(axis=1), residuals.std(axis=1)))[:, None]
    whitening = whitening_matrix(residuals.take(indices, axis=1), 0.02, 1e-9)
    return vector_norm(matmul(whitening, residuals))


def _measure_texture(tile: Tile, representative: Array, is_radar: bool) -> tuple[Array, Array]:
    """Return for each block the local correlation of the dates' gradients, and whether it is smooth on both dates."""
    indices = subsample_indices(representative, _MAX_PIXELS)
    bands = range(0, len(tile.before), math.ceil(len(tile.before) / _MAX_TEXTURE_BANDS))
    sums = np.sum([_block_statistics(tile, indices, is_radar, band) for band in bands], axis=0)
    greys = sums[:2]
    gradient_products = sums[2:]
    valid_fraction = block_mean(tile.valid, TEXTURE_BLOCK_SIZE)
    valid_blocks = valid_fraction > 0
    representative_blocks = block_mean(representative, TEXTURE_BLOCK_SIZE) > 0

    cross_energy, energy_before, energy_after = gaussian_blur(gradient_products, valid_blocks, 0.7)
    energy_floor = 0.05 * np.median((energy_before + energy_after)[representative_blocks]) + 1e-12
    correlation = 2 * cross_energy / (energy_before + energy_after + energy_floor)

    # Noise cancels in a block and in the sum of the bands, which leaves calm water no gradient at all.
    block_gradients = np.stack([central_differences(grey, valid_fraction == 1) for grey in greys])
    block_energies = gaussian_blur(np.square(block_gradients).sum(axis=1), valid_blocks, 0.7)
    textured_energy = np.percentile(block_energies.min(axis=0)[representative_blocks], 90)
    return correlation, block_energies.max(axis=0) < _MAX_SMOOTH_ENERGY * textured_energy


def _block_statistics(tile: Tile, indices: Array, is_radar: bool, band: int) -> Array:
    """Return five planes of block means: a band on each date, its gradients' dot product, and their two squares.

    Each date is divided by a high percentile of its gradients at `indices`. That removes its scale, and is robust to
    cloud and sea.
    """
    images = [gaussian_blur(image[band], tile.valid, 1.2 if is_radar else 0) for image in tile.dates]
    gradients = [central_differences(image, tile.valid) for image in images]
    percentiles = [float(np.percentile(np.abs(take_pixels(gradient, indices)), 92)) for gradient in gradients]
    scales = [np.float32(1 / percentile if min(percentiles) else 0) for percentile in percentiles]
    earlier, later = (fast_clip(gradient * scale, -4, 4) for gradient, scale in zip(gradients, scales))
    pairs = (earlier, later), (earlier, earlier), (later, later)
    products = [block_mean(np.einsum("d...,d...->...", *pair), TEXTURE_BLOCK_SIZE) for pair in pairs]
    means = [block_mean(image, TEXTURE_BLOCK_SIZE) * scale for image, scale in zip(images, scales)]
    return np.stack(means + products)


def _local_means(image: Array, valid: Array, rows: Array, columns: Array, radius: int) -> Array:
    """Return the mean of the valid pixels in a square around each of n pixels, as (bands, n). Invalid ones are 0."""
    total = np.zeros((len(image), len(rows)))
    count = np.zeros(len(rows))
    for down, across in np.ndindex(2 * radius + 1, 2 * radius + 1):
        neighbour_rows = (rows + down - radius).clip(0, valid.shape[0] - 1)
        neighbour_columns = (columns + across - radius).clip(0, valid.shape[1] - 1)
        total += image[:, neighbour_rows, neighbour_columns]
        count += valid[neighbour_rows, neighbour_columns]
    return total / count


def _is_homogeneous(pixels: Array, local_means: Array) -> bool:
    """Return True if most of the (bands, n) pixels vary little beyond their noise, as in a single forest."""
    noise = np.median(vector_norm(pixels - local_means))
    contrast = np.median(vector_norm(np.abs(pixels - np.median(pixels, axis=1, keepdims=True))))
    return bool(noise > _MAX_NOISE_TO_CONTRAST * contrast)


def _robust_z_scores(values: Array) -> Array:
    """Standardise (bands, n) pixels by each band's median and median absolute deviation."""
    centred = values - np.median(values, axis=1, keepdims=True)
    return safe_ratio(centred, np.median(np.abs(centred), axis=1, keepdims=True))
