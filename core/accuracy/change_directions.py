"""Kinds of change: clusters of the directions in which pixels moved between the dates."""

from __future__ import annotations

import numpy as np

from ..base.types import Array
from ..base.windows import Tile
from ..numerics.classification import kmeans, nearest_centre, squared_distances
from ..numerics.filters import box_kernel, normalised_convolution

MAX_CHANGE_TYPES = 12
DIRECTION_HALO = 1
_MOST_CHOSEN = 6
_RESTARTS = 5
_MIN_DISTANCE = 0.5  # Between centres on the unit sphere: about 30 degrees
_MIN_SHARE = 0.02
_MIN_SILHOUETTE = 0.5


def unit_change_vectors(tile: Tile, changed: Array) -> Array:
    """Unit change vectors (bands, rows, columns), each steadied by its changed neighbours."""
    vectors = normalised_convolution(tile.difference(), changed, box_kernel(DIRECTION_HALO))
    return vectors / np.maximum(np.linalg.norm(vectors, axis=0), 1e-30)


def cluster_directions(points: Array, count: int = 0) -> Array:
    """The centres (kinds, bands) of unit vectors (bands, n), largest kind first. With `count` 0 the data choose."""
    if count:
        return _cluster(points, count)
    best, best_silhouette = _cluster(points, 1), _MIN_SILHOUETTE
    for centres in (_cluster(points, count) for count in range(2, _MOST_CHOSEN + 1)):
        gaps = np.sqrt(squared_distances(centres.T, centres))[np.triu_indices(len(centres), 1)]
        shares = np.bincount(nearest_centre(points, centres)) / points.shape[1]
        if len(gaps) and gaps.min() >= _MIN_DISTANCE and shares.min() >= _MIN_SHARE:
            own, other = np.sort(np.sqrt(squared_distances(points, centres)), axis=0)[:2]
            silhouette = float(np.mean(1 - own / other))
            if silhouette > best_silhouette:
                best, best_silhouette = centres, silhouette
    return best


def _cluster(points: Array, count: int) -> Array:
    """The best of a few seeded k-means++ runs. There are fewer centres if there are fewer distinct directions."""
    generator, trials = np.random.default_rng(0), []
    for _ in range(_RESTARTS):
        centres = points[:, generator.integers(points.shape[1], size=1)].T
        while (
            len(centres) < count and (gap := squared_distances(points, centres).min(axis=0).astype(float)).max() > 1e-6
        ):
            centres = np.vstack([centres, points[:, generator.choice(len(gap), p=gap / gap.sum())]])
        trials.append(kmeans(points, centres))
    centres, labels = min(trials, key=lambda trial: float(squared_distances(points, trial[0]).min(axis=0).sum()))
    sizes = np.bincount(labels, minlength=len(centres))
    return centres[np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]]
