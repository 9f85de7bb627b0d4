"""K-means and fuzzy c-means. Points are the columns of a (features, n) array."""

from __future__ import annotations

import numpy as np

from ..base.jobs import check_cancelled
from ..base.scene import Array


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
        check_cancelled()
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
        check_cancelled()
        mass = memberships(points, centres, fuzziness) ** fuzziness * counts + 1e-30
        centres, earlier = mass @ points.T / mass.sum(axis=1)[:, None], centres
        if np.abs(centres - earlier).max() < tolerance:
            break
    return centres
