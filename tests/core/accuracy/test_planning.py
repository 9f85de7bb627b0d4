"""How many points are drawn, and in which class."""

import pytest

from changemap.core.accuracy.estimation import allocate_sample, expected_precision, required_sample_size


@pytest.mark.parametrize("pixels", [(10**6, 10**4), (10**6, 10**6), (10**6, 7), (30, 10**6), (500, 0)])
def test_points_are_allotted_within_what_each_class_holds(pixels):
    sizes = allocate_sample(300, *pixels)
    assert sum(sizes) == 300
    assert all(min(75, held) <= size <= held for size, held in zip(sizes, pixels))


def test_the_size_for_a_precision_just_reaches_it():
    size = required_sample_size(0.2, 10**6, 10**5)
    assert expected_precision(size, 10**6, 10**5) <= 0.2 < expected_precision(int(0.9 * size), 10**6, 10**5)


def test_many_points_are_allotted_by_neymans_rule():
    """In proportion to a class's area times its deviation: 80% of one is real change, and 5% of the other."""
    unchanged, changed = allocate_sample(10_000, 4 * 10**6, 10**6)
    assert changed / unchanged == pytest.approx((0.8 * 0.2) ** 0.5 / (4 * (0.05 * 0.95) ** 0.5), rel=1e-3)
