"""Detecting rounded coordinates and merging duplicate reference points."""

import numpy as np
import pytest
from codes import codes

from changemap.core.accuracy.cell_values import UNLABELLED, UNSURE
from changemap.core.accuracy.reference_points import (
    PointDesign,
    ReferencePoint,
    estimate_rounding_step,
    merge_duplicates,
)
from changemap.core.base.runner import Runner


def rounding_step(coordinates, side, corner=0):
    points = [
        ReferencePoint(x, y, 1, source_coordinates=(x, y), map_units_per_source_unit=(1, 1))
        for x, y in coordinates.T.tolist()
    ]
    return estimate_rounding_step(points, (coordinates - corner) / side, side)


def centres(side, corner=0, count=200, seed=0):
    return corner + side * (np.random.default_rng(seed).integers(0, 5000, (2, count)) + 0.5)


@pytest.mark.parametrize(
    ("side", "corner"), [(10, 0), (10, 5), (20, 0), (30, 15), (50, 25), (1, 0.5), (0.5, 0), (1000, 500)]
)
def test_the_centres_of_pixels_are_not_rounded(side, corner):
    assert not rounding_step(centres(side, corner), side, corner)


@pytest.mark.parametrize(("side", "corner", "finer"), [(20, 0, 10), (30, 15, 10), (10, 0, 1)])
def test_the_centres_of_a_coarser_map_are_not_rounded_on_a_finer_one(side, corner, finer):
    assert not rounding_step(centres(side, corner), finer)


@pytest.mark.parametrize("count", [5, 9, 20, 200])
def test_whole_metres_are_fine_for_larger_pixels(count):
    coordinates = np.random.default_rng(count).integers(0, 50_000, (40, 2, count)).astype(float)
    assert not any(rounding_step(one, 10) for one in coordinates)


def test_rounding_is_found_on_one_axis_in_half_of_the_rows_and_at_one_pixel():
    exact = centres(10)
    assert rounding_step(np.stack([exact[0], exact[1].round(-2)]), 10) == 10
    assert rounding_step(np.hstack([exact[:, :100], exact[:, 100:].round(-2)]), 10) == 10
    assert rounding_step(exact + 5, 10) == 1  # Spreadsheets round halves up.
    assert rounding_step(centres(10, 5).round(-2), 10, 5) == 10


def merged(points, are_rounded, runner):
    return merge_duplicates(points, np.array([point[:2] for point in points], float).T, are_rounded, runner)


def test_a_duplicate_with_fewer_decimals_is_known_by_its_id():
    points = [
        ReferencePoint(x, 0.5, 1, identifier) for x, identifier in ((3.5, "1"), (3.54, "1"), (3.6, "2"), (7.5, "1"))
    ]
    assert [point.x for point in merged(points, False, Runner())] == [3.5, 3.6, 7.5]


def test_duplicates_count_once_and_conflicting_ones_are_unsure():
    labels, runner = [(1, 1), (UNLABELLED, 0), (0, 1), (UNLABELLED, UNLABELLED)], Runner()
    points = [ReferencePoint(x, 0, label) for x, pair in enumerate(labels) for label in pair]
    assert [point.label for point in merged(points, False, runner)] == [1, 0, UNSURE, UNLABELLED]
    assert codes(runner.warnings) == ["duplicate-points", "conflicting-labels"]
    assert "4 " in runner.warnings[0]
    assert "1 " in runner.warnings[1]


def test_points_that_only_seem_to_be_duplicates_stay():
    rounded = [ReferencePoint(0, 0, 1, identifier) for identifier in ("1", "2", "2", "", "")]
    assert len(merged(rounded, True, Runner())) == 4
    of_two_maps = [ReferencePoint(0, 0, 1, design=PointDesign(name, 1, 1)) for name in "ab"]
    assert len(merged([*of_two_maps, *[ReferencePoint(np.nan, np.nan, 1)] * 2], False, Runner())) == 4
