"""Clustering the directions of change vectors into change types."""

import numpy as np
import pytest

from changemap.core.accuracy.change_directions import cluster_directions, unit_change_vectors
from changemap.core.base.windows import Tile


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_the_number_of_clusters_follows_the_data(count):
    centres = np.array([[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, 0, -1]])[:count]
    points = np.repeat(centres, 600 - 100 * np.arange(count), axis=0).T
    points = points + np.random.default_rng(0).normal(0, 0.12, points.shape)
    np.testing.assert_allclose(cluster_directions(points / np.linalg.norm(points, axis=0)), centres, atol=0.05)


def directions_around(degrees, counts):
    angles = np.radians(np.repeat(degrees, counts) + np.random.default_rng(0).normal(0, 1, sum(counts)))
    return np.stack([np.cos(angles), np.sin(angles)])


@pytest.mark.parametrize(
    ("degrees", "counts", "clusters"),
    [([0, 45], [500, 500], 2), ([0, 15], [500, 500], 1), ([0, 90], [950, 50], 2), ([0, 90], [995, 5], 1)],
)
def test_a_cluster_needs_a_distinct_direction_and_enough_pixels(degrees, counts, clusters):
    assert len(cluster_directions(directions_around(degrees, counts))) == clusters


def test_a_direction_is_averaged_over_changed_neighbours_alone():
    changed = np.indices((40, 40))[1] % 8 < 4
    after = np.stack([10 * changed, 100 * ~changed]) + np.random.default_rng(0).normal(0, 5, (2, 40, 40))
    directions = unit_change_vectors(Tile(0 * after, after, np.ones((40, 40), bool)), changed)[:, changed]
    assert np.linalg.norm(directions, axis=0) == pytest.approx(1)
    assert directions[0].mean() > 0.96  # Each pixel on its own gives 0.84.
