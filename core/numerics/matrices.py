"""Takes a repeatable share of an image's pixels.

Statistics of (rows, n) arrays, row by row, that outliers and constant rows do not upset.

Linear algebra on many points, which are the columns of a (features, n) array or the pixels of an image.
"""

from __future__ import annotations

import numpy as np

from ..base.libraries import blas
from ..base.types import Array

_USUAL_BANDS, _FEWEST_PIXELS = 8, 5_000  # With more bands, statistics take fewer pixels, down to this number.
_GOLDEN_RATIO = np.uint32(2654435769)  # Times 2**32. Its multiples spread evenly, and never repeat a pattern.


def subsample_indices(mask: Array, limit: int, bands: int = 1) -> Array:
    """Flat indices of at most `limit` pixels of a mask (fewer with many bands), evenly spread but on no lattice.

    A pixel's place alone decides whether it is taken, so a hole elsewhere leaves the choice nearly as it was.
    """
    limit = min(limit, max(_USUAL_BANDS * limit // bands, _FEWEST_PIXELS))
    indices = np.flatnonzero(mask)
    if len(indices) <= limit:
        return indices
    return indices[hash_indices(indices) < int(2**32 * limit / len(indices))]


def hash_indices(indices: Array) -> Array:
    """A number below 2**32 for each flat index, to draw pixels by."""
    return indices.astype(np.uint32) * _GOLDEN_RATIO  # Wraps around


def take_pixels(image: Array, indices: Array) -> Array:
    """The pixels of a (..., rows, columns) image at flat indices, as (..., n)."""
    return image.reshape(*image.shape[:-2], -1).take(indices, axis=-1)


def safe_ratio(numerator: Array, denominator: Array) -> Array:
    """Zero where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def outlier_bounds(values: Array) -> tuple[Array, Array]:
    """Limits for each row, outside which lie only a few extreme values."""
    low, high = np.percentile(values, (0.2, 99.8), axis=1)
    margin = np.where(high > low, high - low, np.inf)
    return low - margin, high + margin


def winsorize(values: Array) -> Array:
    """With the extreme values moved in to the fences."""
    low, high = outlier_bounds(values)
    return np.clip(values, low[:, None], high[:, None])


def fractional_ranks(values: Array) -> Array:
    """Each of n values' place in their order, from 0 to just under 1."""
    places = np.empty(len(values))
    places[np.argsort(values, kind="stable")] = np.arange(len(values)) / len(values)
    return places


def matmul(matrix: Array, points: Array, out: Array | None = None) -> Array:
    """`matrix @ points`. In QGIS on Linux, `@` is bound to the plain loops of GSL and takes three times as long."""
    matrix = np.ascontiguousarray(matrix)
    points = points if points.strides[1] == points.itemsize else np.ascontiguousarray(points)
    return np.einsum("kb,bn->kn", matrix, points, out=out, casting="same_kind")


def blas_inner_products(points: Array, others: Array) -> Array:
    """`points.T @ others` in float32, by scipy's BLAS, which pays off for hundreds of features."""
    return blas.sgemm(1, others.T, points).T


def matmul_transposed(points: Array, others: Array) -> Array:
    """`points @ others.T`, for the same reason."""
    return np.einsum("an,bn->ab", np.ascontiguousarray(points), np.ascontiguousarray(others))


def fit_pca(points: Array) -> tuple[Array, Array, Array]:
    """The mean, the variances in falling order, and the axes as rows, each signed to have a positive sum."""
    mean = points.mean(axis=1, dtype=np.float64)
    centred = points - mean[:, None]
    variances, axes = np.linalg.eigh(matmul_transposed(centred, centred) / points.shape[1])
    axes = axes.T[::-1]
    return mean, np.maximum(variances[::-1], 0), axes * np.where(axes.sum(axis=1) < 0, -1, 1)[:, None]


def project_bands(axes: Array, image: Array, out: Array | None = None) -> Array:
    """Mix the bands of an image: (k, bands) with (bands, ...) gives (k, ...) in float32.

    Each plane of an `out` must be contiguous.
    """
    flat_out = None if out is None else out.reshape(len(out), -1)
    return matmul(axes.astype(np.float32), image.reshape(len(image), -1), flat_out).reshape(-1, *image.shape[1:])


def vector_norm(vectors: Array) -> Array:
    """Of the vectors along the first axis."""
    return np.sqrt(np.einsum("b...,b...->...", vectors, vectors))


def whitening_matrix(points: Array, relative_ridge: float, min_variance: float) -> Array:
    """The matrix that gives the points unit covariance, but does not blow up directions in which they hardly vary."""
    _, variances, axes = fit_pca(points)
    return axes / np.sqrt(variances + relative_ridge * variances.mean() + min_variance)[:, None]
