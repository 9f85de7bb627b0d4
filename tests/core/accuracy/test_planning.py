"""The size of a stratified sample, and its allocation to a map's classes."""

import numpy as np
import pytest

from changemap.core.accuracy.planning import SamplePlanner


@pytest.mark.parametrize("pixels", [(10**6, 10**4), (10**6, 10**6), (10**6, 7), (30, 10**6), (500, 0)])
def test_points_are_allocated_within_the_size_of_each_class(pixels):
    sizes = SamplePlanner(pixels).allocate(300)
    assert sum(sizes) == 300
    assert all(min(75, available) <= size <= available for size, available in zip(sizes, pixels))


def test_the_size_for_a_precision_just_reaches_it():
    planner = SamplePlanner((10**6, 10**5))
    size = planner.required_size(0.2)
    assert planner.expected_precision(size) <= 0.2 < planner.expected_precision(int(0.9 * size))


def test_many_points_get_neyman_allocation():
    """In proportion to a class's area times its standard deviation: 80% of one is real change, and 5% of the other."""
    unchanged, changed = SamplePlanner((4 * 10**6, 10**6)).allocate(10_000)
    assert changed / unchanged == pytest.approx((0.8 * 0.2) ** 0.5 / (4 * (0.05 * 0.95) ** 0.5), rel=1e-3)


def test_any_classes_get_the_whole_sample_and_each_enough_for_an_estimate():
    random = np.random.default_rng(0)
    for _ in range(100):
        counts = (10 ** random.uniform(-1, 7, random.integers(3, 30))).astype(int)
        planner = SamplePlanner(counts.tolist(), [False] + [True] * (len(counts) - 1))
        size = planner.min_size + int(random.integers(0, 400))
        sizes = np.array(planner.allocate(size))
        assert sizes.sum() == min(size, counts.sum())
        assert ((np.minimum(counts, 2) <= sizes) & (sizes <= counts)).all()
