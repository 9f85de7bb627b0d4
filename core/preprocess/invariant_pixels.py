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
MIN_TEXTURE_CORRELATION = 0.2
_MAX_NOISE_TO_CONTRAST = 0.5  # Above this ratio, a scene counts as homogeneous.

_ITERATIONS = 3
_SEED_FRACTION = 0.2  # Of the pixels, chosen by evidence alone
_CORE_FRACTION = 0.3  # Of the pixels, chosen by evidence and by distance from the line
_EVIDENCE_WEIGHT = 0.6  # Of the rank by evidence, against 1 for the rank by distance
_GROWTH = 0.8  # With one band, each iteration accepts distances this much above the median, relatively.

# A second population of unchanged pixels, as beyond a mosaic's seam
MIN_SECOND_FRACTION = 0.1  # Of the candidates, for its pseudo-invariant pixels. They are about 60% of its area.
MAX_SLIGHT_DIFFERENCE = 0.2  # The root mean square of the bands' relative differences
_MIN_SECOND_DISTANCE = 2  # From the first population's line, in medians of that population's own distances
_MIN_SECOND_CORRELATION = 0.8  # Of the first population's texture correlation
_MIN_SECOND_PURITY = 0.85  # It must be a region of its own, not scattered among the first.
_PIXELS_PER_CELL = 30  # Of the subsample, in measuring that
_MAX_LEVEL_STDS = 10  # Values further from zero, such as heights, have no meaningful ratio.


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

    @property
    def mean_correlation(self) -> float:
        """The mean texture correlation at the pseudo-invariant pixels."""
        return float(self.take_correlations(self.indices).mean())

    def take_correlations(self, indices: Array) -> Array:
        """Return the texture correlation at n flat indices of the tile."""
        return _take_from_blocks(self.texture_correlation, indices, self.textured)


def find_invariant_pixels(tile: Tile, representative: Array, is_radar: bool) -> InvariantPixels:
    """Find the pseudo-invariant pixels among the representative ones, in a tile converted but not yet normalised."""
    texture_correlation, is_smooth = _measure_texture(tile, representative, is_radar)
    textured = representative & ~upsample_nearest(is_smooth, TEXTURE_BLOCK_SIZE, representative.shape)
    if np.count_nonzero(textured) <= _MIN_TEXTURED_FRACTION * np.count_nonzero(representative):
        textured = representative
    return select_invariant_pixels(tile, textured, texture_correlation, is_radar)


def select_invariant_pixels(tile: Tile, textured: Array, texture_correlation: Array, is_radar: bool) -> InvariantPixels:
    """Select the pseudo-invariant pixels in a (rows, columns) mask, given the texture correlation of each block."""
    indices = _subsample(tile, textured)
    before, after = _take_local_means(tile, indices, is_radar)
    correlations = _take_from_blocks(texture_correlation, indices, textured)

    invariant = _select_by_evidence(before, after, correlations, is_radar)
    is_correlated = bool(correlations[invariant].mean() >= MIN_TEXTURE_CORRELATION)
    has_texture = is_correlated or not _is_homogeneous(take_pixels(tile.before, indices), before)
    if not (has_texture or is_radar):  # Without evidence, assume that the majority is unchanged.
        magnitudes = vector_norm(_robust_z_scores(after) - _robust_z_scores(before))
        invariant = _grow_selection(before, after, fractional_ranks(magnitudes), is_radar)
    return InvariantPixels(indices[invariant], textured, texture_correlation, has_texture)


def find_slightly_different_pixels(tile: Tile, invariant: InvariantPixels, candidates: Array, is_radar: bool) -> Array:
    """Return the flat indices of a second population of unchanged pixels among the `candidates`, or none.

    It is a large part of the scene that lies off the line of the `invariant` pixels, but only slightly, and that keeps
    its texture as well as they do. The two dates must be on one scale.
    """
    indices = _subsample(tile, candidates)
    both = np.concatenate([invariant.indices, indices])
    is_first = np.arange(len(both)) < len(invariant.indices)
    before, after = _take_local_means(tile, both, is_radar)
    distances = _distances_from_line(before, after, is_first, is_radar)
    is_far = ~is_first & (distances > _MIN_SECOND_DISTANCE * np.median(distances[is_first]))

    differences = after - before
    differences -= differences[:, is_first].mean(axis=1, keepdims=True)
    if not is_radar:  # SAR is in logarithms, so its differences already are relative.
        levels = np.minimum(np.abs(before), _MAX_LEVEL_STDS * before.std(axis=1, keepdims=True))
        differences /= levels + 1e-30
    is_slight = vector_norm(differences) < MAX_SLIGHT_DIFFERENCE * np.sqrt(len(before))
    others = np.flatnonzero(is_far & is_slight)
    min_count = max(MIN_SECOND_FRACTION * len(indices), 100)
    if len(others) < min_count:
        return others[:0]

    correlations = invariant.take_correlations(both[others])
    second = _grow_selection(before[:, others], after[:, others], fractional_ranks(-correlations), is_radar)
    keeps_texture = correlations[second].mean() >= _MIN_SECOND_CORRELATION * invariant.mean_correlation
    found = both[others[second]]
    purity = _measure_purity(found, invariant.indices, candidates)
    if keeps_texture and len(found) >= min_count and purity >= _MIN_SECOND_PURITY:
        return found
    return others[:0]


def _measure_purity(indices: Array, other_indices: Array, mask: Array) -> float:
    """Return the mean fraction of a set of pixels' neighbours that are of that set, and not of the other.

    Both sets are flat indices of a subsample of the mask. Neighbours are those in one square cell of a few such pixels.
    """
    both = np.concatenate([indices, other_indices])
    side = math.ceil(math.sqrt(_PIXELS_PER_CELL * np.count_nonzero(mask) / len(both)))
    rows, columns = np.unravel_index(both, mask.shape)
    _, cells = np.unique(rows // side * mask.shape[1] + columns // side, return_inverse=True)
    own_cells = cells[: len(indices)]
    return float(np.mean(np.bincount(own_cells)[own_cells] / np.bincount(cells)[own_cells]))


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


def _subsample(tile: Tile, mask: Array) -> Array:
    limit = _MAX_PIXELS if mask.size > 5 * _MAX_PIXELS else _MAX_PIXELS_IN_SMALL_TILE
    return subsample_indices(mask, limit, len(tile.before))


def _take_from_blocks(blocks: Array, indices: Array, mask: Array) -> Array:
    """Return the value of the block in which each of n pixels lies. The indices are flat ones into `mask`."""
    rows, columns = np.unravel_index(indices, mask.shape)
    return blocks[rows // TEXTURE_BLOCK_SIZE, columns // TEXTURE_BLOCK_SIZE]


def _take_local_means(tile: Tile, indices: Array, is_radar: bool) -> list[Array]:
    """Return each date's (bands, n) local means at flat indices. Those of SAR are wider, because of speckle."""
    rows, columns = np.unravel_index(indices, tile.valid.shape)
    return [_local_means(image, tile.valid, rows, columns, 2 if is_radar else 1) for image in tile.dates]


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
