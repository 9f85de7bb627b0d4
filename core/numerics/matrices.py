"""Pixels as a data matrix: drawing them from an image, robust statistics, matrix products, PCA and whitening.

A data matrix is (features, n), with a column for each pixel. Multiply large ones with the functions here and not with
`@`, which QGIS on Linux binds to the plain loops of GSL, where it takes three times as long.
"""

from __future__ import annotations

import numpy as np

from ..base.libraries import blas
from ..base.types import Array

_FULL_SAMPLE_BANDS = 8  # With more bands, a subsample has proportionally fewer pixels.
_MIN_SUBSAMPLE_PIXELS = 5_000  # Many bands do not reduce it below this.
_PRODUCT_CHUNK_POINTS = 2**16  # So many stay in the cache from one row of the matrix to the next.
_GOLDEN_RATIO = np.uint32(2654435769)  # Its fractional part times 2**32, whose multiples spread evenly


def subsample_indices(mask: Array, limit: int, bands: int = 1) -> Array:
    """Return the flat indices of about `limit` pixels of a mask, or of all if it has fewer. Many `bands` lower it.

    The subsample is quasi-random. A pixel's index alone decides whether it is drawn, so a hole elsewhere leaves the
    choice nearly as it was.
    """
    limit = min(limit, max(_FULL_SAMPLE_BANDS * limit // bands, _MIN_SUBSAMPLE_PIXELS))
    indices = np.flatnonzero(mask)
    if len(indices) <= limit:
        return indices
    return indices[hash_indices(indices) < int(2**32 * limit / len(indices))]


def hash_indices(indices: Array) -> Array:
    """Map flat indices to evenly spread numbers below 2**32, by Fibonacci hashing."""
    return indices.astype(np.uint32) * _GOLDEN_RATIO  # Wraps around


def take_pixels(image: Array, indices: Array) -> Array:
    """Return the pixels of a (..., rows, columns) image at n flat indices, as (..., n)."""
    return image.reshape(*image.shape[:-2], -1).take(indices, axis=-1)


def safe_ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, giving zero where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def outlier_bounds(values: Array) -> tuple[Array, Array]:
    """Return each row's lower and upper bound for outliers: its central 99.6%, widened by that range on each side.

    A row that is constant over that range has no bounds.
    """
    low, high = np.percentile(values, (0.2, 99.8), axis=1)
    margin = np.where(high > low, high - low, np.inf)
    return low - margin, high + margin


def fast_clip(values: Array, low: float | Array, high: float | Array, out: Array | None = None) -> Array:
    """Clip as `np.clip` does, for code that runs on every pixel of a tile.

    numpy 1 vectorises a comparison with a row of equal bounds but not with a scalar, so this is ten times faster there.
    """
    row = np.zeros(values.shape[-1], values.dtype)
    clipped = np.maximum(values, row + np.asarray(low, values.dtype), out=out)
    return np.minimum(clipped, row + np.asarray(high, values.dtype), out=clipped)


def winsorize(values: Array) -> Array:
    """Clip each row of a data matrix to its `outlier_bounds`."""
    low, high = outlier_bounds(values)
    return np.clip(values, low[:, None], high[:, None])


def fractional_ranks(values: Array) -> Array:
    """Return the rank of each of n values divided by n, from 0 to just under 1."""
    ranks = np.empty(len(values))
    ranks[np.argsort(values, kind="stable")] = np.arange(len(values)) / len(values)
    return ranks


def matmul(matrix: Array, points: Array, out: Array | None = None) -> Array:
    """Return `matrix @ points` for a small (k, features) matrix and (features, n) points."""
    matrix = np.ascontiguousarray(matrix)
    if points.strides[1] != points.itemsize:
        points = np.ascontiguousarray(points)
    if out is None:
        out = np.empty((len(matrix), points.shape[1]), np.result_type(matrix, points))
    for start in range(0, points.shape[1], _PRODUCT_CHUNK_POINTS):
        chunk = np.s_[:, start : start + _PRODUCT_CHUNK_POINTS]
        np.einsum("kb,bn->kn", matrix, points[chunk], out=out[chunk], casting="same_kind")
    return out


def blas_inner_products(points: Array, others: Array) -> Array:
    """Return `points.T @ others` in float32. It calls scipy's BLAS, which pays off when all sides are long."""
    return blas.sgemm(1, others.T, points).T


def matmul_transposed(points: Array, others: Array) -> Array:
    """Return `points @ others.T` for two data matrices of the same pixels."""
    return np.einsum("an,bn->ab", np.ascontiguousarray(points), np.ascontiguousarray(others))


def fit_pca(points: Array) -> tuple[Array, Array, Array]:
    """Fit a principal component analysis, and return the mean, the variances in falling order, and the axes as rows.

    Each axis is signed to have a positive sum, so that the result does not depend on the LAPACK in use.
    """
    mean = points.mean(axis=1, dtype=np.float64)
    centred = points - mean[:, None]
    variances, axes = np.linalg.eigh(matmul_transposed(centred, centred) / points.shape[1])
    axes = axes.T[::-1]
    signs = np.where(axes.sum(axis=1) < 0, -1, 1)
    return mean, np.maximum(variances[::-1], 0), axes * signs[:, None]


def project_bands(axes: Array, image: Array, out: Array | None = None) -> Array:
    """Project a (bands, ...) image on (k, bands) axes, and return (k, ...). Each plane of `out` must be contiguous."""
    flat_out = None if out is None else out.reshape(len(out), -1)
    return matmul(axes.astype(np.float32), image.reshape(len(image), -1), flat_out).reshape(-1, *image.shape[1:])


def vector_norm(vectors: Array) -> Array:
    """Return the Euclidean norm along the first axis."""
    return np.sqrt(np.einsum("b...,b...->...", vectors, vectors))


def whitening_matrix(points: Array, relative_ridge: float, min_variance: float) -> Array:
    """Return the PCA whitening matrix, which gives the points unit covariance.

    `relative_ridge` times the mean variance, and `min_variance`, are added to each variance, so that directions in
    which the points hardly vary are not amplified.
    """
    _, variances, axes = fit_pca(points)
    return axes / np.sqrt(variances + relative_ridge * variances.mean() + min_variance)[:, None]


def look_up(table: Array, values: Array) -> Array:
    """Return `table[values]` for uint8 arrays and a table of 256 entries, several times as fast as numpy does."""
    return np.frombuffer(bytearray(values.tobytes()).translate(table.tobytes()), table.dtype).reshape(values.shape)
