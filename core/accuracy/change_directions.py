"""Find change types by k-means clustering of the directions of change vectors (change vector analysis)."""

from __future__ import annotations

import numpy as np

from ..base.types import Array
from ..base.windows import Tile
from ..numerics.classification import kmeans, nearest_centre, squared_distances
from ..numerics.filters import box_kernel, normalised_convolution

MAX_CHANGE_TYPES = 12  # As many as the legend has colours
DIRECTION_HALO = 1  # Radius in pixels of the box over which change vectors are averaged
_KMEANS_RESTARTS = 5

# Limits on the clusters where their number is chosen automatically
_MAX_AUTOMATIC_CLUSTERS = 6
_MIN_CENTRE_DISTANCE = 0.5  # On the unit sphere: about 30 degrees
_MIN_CLUSTER_FRACTION = 0.02  # Of the changed pixels
_MIN_SILHOUETTE = 0.5


def unit_change_vectors(tile: Tile, changed: Array) -> Array:
    """Return unit change vectors (bands, rows, columns), averaged over each pixel's changed neighbours to cut noise."""
    vectors = normalised_convolution(tile.difference(), changed, box_kernel(DIRECTION_HALO))
    return vectors / np.maximum(np.linalg.norm(vectors, axis=0), 1e-30)


def cluster_directions(directions: Array, count: int = 0) -> Array:
    """Cluster unit vectors (bands, n) by k-means, and return the centres (clusters, bands), largest cluster first.

    With `count` 0, the number of clusters is the one with the best silhouette among those whose clusters are distinct
    and large enough. If there is none, there is one cluster.
    """
    if count:
        return _fit_centres(directions, count)
    best_centres = _fit_centres(directions, 1)
    best_silhouette = _MIN_SILHOUETTE
    for candidate_count in range(2, _MAX_AUTOMATIC_CLUSTERS + 1):
        centres = _fit_centres(directions, candidate_count)
        if not _has_distinct_clusters(directions, centres):
            continue
        silhouette = _simplified_silhouette(directions, centres)
        if silhouette > best_silhouette:
            best_centres = centres
            best_silhouette = silhouette
    return best_centres


def _has_distinct_clusters(directions: Array, centres: Array) -> bool:
    """Return whether there are several clusters, all far enough apart and none too small."""
    distances = np.sqrt(squared_distances(centres.T, centres))[np.triu_indices(len(centres), 1)]
    fractions = np.bincount(nearest_centre(directions, centres)) / directions.shape[1]
    return bool(len(distances) and distances.min() >= _MIN_CENTRE_DISTANCE and fractions.min() >= _MIN_CLUSTER_FRACTION)


def _simplified_silhouette(directions: Array, centres: Array) -> float:
    """Return the mean silhouette, with distances to the centres in place of mean distances to the clusters' members."""
    nearest, second_nearest = np.sort(np.sqrt(squared_distances(directions, centres)), axis=0)[:2]
    return float(np.mean(1 - nearest / second_nearest))


def _fit_centres(directions: Array, count: int) -> Array:
    """Run seeded k-means several times, and return the centres of the run of lowest inertia, largest cluster first."""
    generator = np.random.default_rng(0)
    runs = [kmeans(directions, _initial_centres(directions, count, generator)) for _ in range(_KMEANS_RESTARTS)]
    inertias = [float(squared_distances(directions, centres).min(axis=0).sum()) for centres, _ in runs]
    centres, labels = runs[inertias.index(min(inertias))]
    sizes = np.bincount(labels, minlength=len(centres))
    largest_first = np.argsort(-sizes, kind="stable")
    return centres[largest_first[: np.count_nonzero(sizes)]]


def _initial_centres(directions: Array, count: int, generator: np.random.Generator) -> Array:
    """Choose `count` starting centres by k-means++, or fewer if there are fewer distinct directions."""
    centres = directions[:, generator.integers(directions.shape[1], size=1)].T
    while len(centres) < count:
        weights = squared_distances(directions, centres).min(axis=0).astype(float)
        if not weights.max() > 1e-6:
            break
        chosen = generator.choice(len(weights), p=weights / weights.sum())
        centres = np.vstack([centres, directions[:, chosen]])
    return centres
