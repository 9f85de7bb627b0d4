"""Principal components, k-means and fuzzy c-means. Points are the columns of a (features, n) array."""

from __future__ import annotations

import numpy as np

from ..base.scene import Array


def mix(matrix: Array, points: Array) -> Array:
    """`matrix @ points`. In QGIS on Linux, `@` is bound to the plain loops of GSL and takes three times as long."""
    return np.einsum("kb,bn->kn", np.ascontiguousarray(matrix), np.ascontiguousarray(points))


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


def project(axes: Array, image: Array) -> Array:
    """Mix the bands of an image: (k, bands) with (bands, ...) gives (k, ...) in float32."""
    return mix(axes.astype(np.float32), image.reshape(len(image), -1)).reshape(-1, *image.shape[1:])


def squared_distances(points: Array, centres: Array) -> Array:
    """From each of k centres (k, features) to each point: (k, ...)."""
    distances = np.zeros((len(centres), *points.shape[1:]), points.dtype)
    for distance, centre in zip(distances, centres.astype(points.dtype)):
        for feature, value in zip(points, centre):
            distance += np.square(feature - value)
    return distances


def nearest(points: Array, centres: Array) -> Array:
    distances = squared_distances(points, centres)
    # For two centres, `argmin` takes ten times as long.
    return (distances[1] < distances[0]).astype(np.intp) if len(centres) == 2 else distances.argmin(axis=0)


def kmeans(points: Array, centres: Array, rounds: int = 100) -> tuple[Array, Array]:
    """Lloyd's algorithm from the given centres. Returns the centres and each point's cluster."""
    centres, labels = centres.astype(float), nearest(points, centres)
    for _ in range(rounds):
        sizes = np.bincount(labels, minlength=len(centres))
        sums = np.stack([np.bincount(labels, feature, len(centres)) for feature in points], axis=1)
        centres = np.where(sizes[:, None] > 0, sums / np.maximum(sizes, 1)[:, None], centres)
        labels, earlier = nearest(points, centres), labels
        if np.count_nonzero(labels != earlier) <= len(labels) // 20_000:
            break
    return centres, labels


def memberships(points: Array, centres: Array, fuzziness: float = 2.0) -> Array:
    """Each point's degree of belonging to each cluster: (k, ...)."""
    distances = squared_distances(points, centres) + np.finfo(points.dtype).tiny
    closeness = (distances.min(axis=0) / distances) ** (1 / (fuzziness - 1))
    return closeness / closeness.sum(axis=0)


def fuzzy_c_means(
    points: Array, counts: Array, centres: Array, rounds: int, tolerance: float, fuzziness: float = 2.0
) -> Array:
    """Bezdek's fuzzy c-means on points that occur `counts` times each, such as a histogram's bins."""
    for _ in range(rounds):
        mass = memberships(points, centres, fuzziness) ** fuzziness * counts + 1e-30
        centres, earlier = mass @ points.T / mass.sum(axis=1)[:, None], centres
        if np.abs(centres - earlier).max() < tolerance:
            break
    return centres


def length(vectors: Array) -> Array:
    """Of the vectors along the first axis."""
    return np.sqrt(np.einsum("b...,b...->...", vectors, vectors))


def whitening(points: Array, least_share: float, least_variance: float) -> Array:
    """The matrix that gives the points unit covariance, but does not blow up directions in which they hardly vary."""
    _, variances, axes = principal_axes(points)
    return axes / np.sqrt(variances + least_share * variances.mean() + least_variance)[:, None]
