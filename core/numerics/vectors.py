"""Linear algebra on many points, which are the columns of a (features, n) array or the pixels of an image."""

from __future__ import annotations

import numpy as np

from ..base.libraries import blas
from ..base.scene import Array


def mix(matrix: Array, points: Array, out: Array | None = None) -> Array:
    """`matrix @ points`. In QGIS on Linux, `@` is bound to the plain loops of GSL and takes three times as long."""
    matrix = np.ascontiguousarray(matrix)
    points = points if points.strides[1] == points.itemsize else np.ascontiguousarray(points)
    return np.einsum("kb,bn->kn", matrix, points, out=out, casting="same_kind")


def dense_products(points: Array, others: Array) -> Array:
    """`points.T @ others` in float32, by scipy's BLAS, which pays off for hundreds of features."""
    return blas.sgemm(1, others.T, points).T


def products(points: Array, others: Array) -> Array:
    """`points @ others.T`, for the same reason."""
    return np.einsum("an,bn->ab", np.ascontiguousarray(points), np.ascontiguousarray(others))


def principal_axes(points: Array) -> tuple[Array, Array, Array]:
    """The mean, the variances in falling order, and the axes as rows, each signed to have a positive sum."""
    mean = points.mean(axis=1, dtype=np.float64)
    centred = points - mean[:, None]
    variances, axes = np.linalg.eigh(products(centred, centred) / points.shape[1])
    axes = axes.T[::-1]
    return mean, np.maximum(variances[::-1], 0), axes * np.where(axes.sum(axis=1) < 0, -1, 1)[:, None]


def project(axes: Array, image: Array, out: Array | None = None) -> Array:
    """Mix the bands of an image: (k, bands) with (bands, ...) gives (k, ...) in float32.

    Each plane of an `out` must be contiguous.
    """
    flat_out = None if out is None else out.reshape(len(out), -1)
    return mix(axes.astype(np.float32), image.reshape(len(image), -1), flat_out).reshape(-1, *image.shape[1:])


def length(vectors: Array) -> Array:
    """Of the vectors along the first axis."""
    return np.sqrt(np.einsum("b...,b...->...", vectors, vectors))


def whitening(points: Array, least_share: float, least_variance: float) -> Array:
    """The matrix that gives the points unit covariance, but does not blow up directions in which they hardly vary."""
    _, variances, axes = principal_axes(points)
    return axes / np.sqrt(variances + least_share * variances.mean() + least_variance)[:, None]
