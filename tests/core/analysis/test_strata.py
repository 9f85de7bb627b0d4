"""Points on maps that they were not drawn for. The ground is a row of pixels, and the first tenth really changed."""

import numpy as np
import pytest

from changemap import ChangeMapError
from changemap.core.analysis.estimation import AREA
from changemap.core.analysis.origins import PointOrigin, lacks_a_stratum, stratum_names
from changemap.core.analysis.strata import MapAtPoints, estimate_by_origin
from changemap.core.base.runner import Runner

PIXELS = np.arange(10_000)
TRUTH, FIRST, SECOND = (np.uint8(limit > PIXELS) for limit in (1000, 1210, 900))
EVEN = PIXELS % 2 == 0


def drawn(change, seed=0, size=400):
    """Each point's pixel and origin."""
    names, random, points = stratum_names(change.tobytes(), True, seed), np.random.default_rng(seed), []
    for value in (0, 1):
        pixels = np.flatnonzero(change == value)
        points += [
            (pixel, PointOrigin(names[value], len(pixels), size)) for pixel in random.choice(pixels, size, False)
        ]
    return points


def outcome(points, change):
    """The estimated area, and the warnings."""
    (pixels, origins), runner = zip(*points), Runner()
    at_points = MapAtPoints(change[list(pixels)], [np.sum(change == value) for value in (0, 1)])
    return estimate_by_origin(origins, TRUTH[list(pixels)], at_points, runner)[1][AREA], " ".join(runner.warnings)


def holds(area, truth):
    return area.low < truth < area.high and area.value == pytest.approx(truth, rel=0.15)


def only(change, kept):
    return np.where(kept, change, np.uint8(255))


def test_another_map_of_the_same_ground_draws_no_warning():
    area, said = outcome(drawn(FIRST), SECOND)
    assert (holds(area, 1000), said) == (True, "")


def test_only_the_points_own_map_has_its_classes_for_strata():
    (pixels, origins), nearly = zip(*drawn(FIRST, size=20)), FIRST.copy()
    nearly[next(pixel for pixel in range(5000, 6000) if pixel not in pixels) :][:3] = 1
    for change, is_own in (FIRST, True), (nearly, False), (np.roll(FIRST, 600), False):
        at_points = MapAtPoints(change[list(pixels)], np.bincount(change))
        strata, _ = estimate_by_origin(origins, TRUTH[list(pixels)], at_points, Runner())
        assert {stratum.is_class for stratum in strata.values()} == {is_own}


def test_a_small_correction_leaves_the_users_accuracy_about_as_sure():
    first, second = np.uint8(PIXELS < 100), np.uint8(PIXELS < 95)
    pixels, origins = zip(*drawn(first, size=60))
    at_points = MapAtPoints(second[list(pixels)], np.bincount(second))
    assert estimate_by_origin(origins, TRUTH[list(pixels)], at_points, Runner())[1]["USERS_ACCURACY_CHANGED"].low > 0.75


def test_a_map_with_holes_gets_the_area_of_what_is_left():
    points, change = drawn(FIRST), only(SECOND, EVEN)
    area, said = outcome(points, change)
    assert (holds(area, 500), said) == (True, "")
    clipped, said = outcome([point for point in points if EVEN[point[0]]], change)
    assert clipped == pytest.approx(area)
    assert "outside the map" in said


def test_missing_points_of_a_whole_map_are_stood_for():
    area, said = outcome(drawn(FIRST)[::2], FIRST)
    assert holds(area, 1000)
    assert "400 of the points" in said
    assert "The rest stand for them" in said


def test_a_map_of_more_ground_than_the_points_stand_for_is_warned_of():
    assert "stand for 99.0% of this map" in outcome(drawn(only(FIRST, PIXELS < 9900)), FIRST)[1]


def test_a_map_whose_change_the_points_miss_is_warned_of():
    points = drawn(FIRST)
    unseen = ~np.isin(PIXELS, [pixel for pixel, _ in points]) & (PIXELS > 9000)
    assert "accuracies are rough" in outcome(points, FIRST | unseen)[1]


def test_points_of_an_empty_map_are_not_those_of_a_nearly_empty_one():
    points = [(pixel, PointOrigin("all", len(PIXELS), 99)) for pixel in range(100, 10_000, 100)]
    assert "accuracies are rough" in outcome(points, np.uint8(PIXELS < 5))[1]


def test_merged_draws_are_pooled_averaged_or_added():
    once, _ = outcome(drawn(FIRST), FIRST)
    pooled, said = outcome(drawn(FIRST) + drawn(FIRST, 1), FIRST)
    assert (holds(pooled, 1000), pooled.margin < 0.8 * once.margin, said) == (True, True, "")
    averaged, said = outcome(drawn(FIRST) + drawn(SECOND, size=100), FIRST)
    assert averaged.value == pytest.approx(0.8 * once.value + 0.2 * outcome(drawn(SECOND, size=100), FIRST)[0].value)
    assert "averaged" in said
    added, said = outcome(drawn(only(FIRST, EVEN)) + drawn(only(FIRST, ~EVEN)), FIRST)
    assert (holds(added, 1000), "side by side" in said) == (True, True)


def test_points_that_are_missing_from_merged_draws_are_counted():
    assert "800 of the points" in outcome((drawn(FIRST) + drawn(FIRST, 1))[::2], FIRST)[1]


def test_a_point_that_is_off_its_own_map_takes_no_area_away():
    pixels, origins = zip(*drawn(FIRST))
    classes = np.where(np.arange(800) % 4, FIRST[list(pixels)], np.uint8(255))
    _, found = estimate_by_origin(origins, TRUTH[list(pixels)], MapAtPoints(classes, np.bincount(FIRST)), Runner())
    assert holds(found[AREA], 1000)


def test_no_more_than_the_whole_map_has_changed():
    assert outcome(drawn(FIRST), only(FIRST, PIXELS < 500))[0].high == 500


def test_weights_that_lost_their_decimals_are_warned_of():
    points = [(pixel, origin._replace(area=400.0 * round(origin.area / 400))) for pixel, origin in drawn(SECOND)]
    assert "whole numbers" in outcome(points, SECOND)[1]


def test_weights_that_were_sorted_alone_are_refused():
    (pixel, origin), *others = drawn(FIRST)
    with pytest.raises(ChangeMapError, match="sorted"):
        outcome([(pixel, origin._replace(area=1200)), *others], FIRST)


def test_a_stratums_name_tells_its_map_and_its_twin_but_not_its_class():
    names = [stratum_names(bytes([number]), True, 0) for number in range(40)]
    assert len({name for pair in names for name in pair}) == 80
    assert {changed[-2] for _, changed in names} == {"a", "b"}
    for present, lacks in (
        (names[0], False),
        (names[0][:1], True),
        (stratum_names(b"", False, 0), False),
        (["north"], False),
    ):
        assert lacks_a_stratum([PointOrigin(name, 1, 1) for name in present]) == lacks
