"""Points on maps that they were not drawn for. The ground is a row of pixels, and the first tenth really changed."""

import csv
import io

import numpy as np
import pytest
from codes import raises

from changemap import ChangeMapError
from changemap.core.accuracy.estimation import CHANGED_AREA
from changemap.core.accuracy.reference_points import PointDesign, has_missing_stratum, stratum_names
from changemap.core.accuracy.strata import MapAtPoints, estimate_from_design
from changemap.core.accuracy.tables import ColumnNames, parse_table, split_rows
from changemap.core.base.runner import Runner

PIXELS = np.arange(10_000)
TRUTH, FIRST, SECOND = (np.uint8(limit > PIXELS) for limit in (1000, 1210, 900))
EVEN = PIXELS % 2 == 0


def drawn(change, seed=0, size=400):
    """Each point's pixel, origin and id, in random order."""
    names, random, points = stratum_names(change.tobytes(), True, seed), np.random.default_rng(seed), []
    for value in (0, 1):
        pixels = np.flatnonzero(change == value)
        points += [
            (pixel, PointDesign(names[value], len(pixels), size)) for pixel in random.choice(pixels, size, False)
        ]
    return [(*points[place], str(number)) for number, place in enumerate(random.permutation(len(points)), 1)]


def altered(points, alter):
    return [(pixel, alter(origin), identifier) for pixel, origin, identifier in points]


def estimated(points, change, pixel_area=1):
    """Return the strata, the estimates, and the warnings by their codes."""
    pixels, origins, identifiers = zip(*points)
    runner = Runner()
    areas = [pixel_area * np.count_nonzero(change == value) for value in (0, 1)]
    at_points = MapAtPoints(change[list(pixels)], areas, change.tobytes())
    strata, estimates = estimate_from_design(origins, identifiers, TRUTH[list(pixels)], at_points, runner)
    return strata, estimates, {warning.code: warning for warning in runner.warnings}


def outcome(points, change, pixel_area=1):
    """The estimated area if there is one, and the warnings. The rates are estimated either way."""
    _, estimates, said = estimated(points, change, pixel_area)
    assert "OVERALL_ACCURACY" in estimates
    return estimates.get(CHANGED_AREA), said


def holds(area, truth):
    return area.low < truth < area.high and area.value == pytest.approx(truth, rel=0.15)


def only(change, kept):
    return np.where(kept, change, np.uint8(255))


def test_another_map_of_the_same_ground_draws_no_warning():
    area, said = outcome(drawn(FIRST), SECOND)
    assert (holds(area, 1000), said) == (True, {})


def test_only_the_points_own_map_has_its_classes_for_strata():
    points, nearly = drawn(FIRST, size=20), FIRST.copy()
    pixels = [pixel for pixel, *_ in points]
    nearly[next(pixel for pixel in range(5000, 6000) if pixel not in pixels) :][:3] = 1
    for change, is_own in (FIRST, True), (nearly, False), (np.roll(FIRST, 600), False):
        strata = estimated(points, change)[0]
        assert {stratum.is_map_class for stratum in strata.values()} == {is_own}


def test_a_small_correction_leaves_the_users_accuracy_about_as_sure():
    first, second = np.uint8(PIXELS < 100), np.uint8(PIXELS < 95)
    assert estimated(drawn(first, size=60), second)[1]["USERS_ACCURACY_CHANGED"].low > 0.75


def test_a_map_with_holes_gets_the_area_of_what_is_left():
    area, said = outcome(drawn(FIRST), only(SECOND, EVEN))
    assert (holds(area, 500), said) == (True, {})


def test_points_that_were_clipped_with_their_map_are_refused():
    with raises("weights-mismatch-map"):
        outcome([point for point in drawn(FIRST) if EVEN[point[0]]], only(SECOND, EVEN))


def test_the_first_points_of_a_draw_stand_for_the_rest():
    area, said = outcome(drawn(FIRST)[:400][::-1], FIRST)
    assert holds(area, 1000)
    assert "400 " in said["partial-sample"]


@pytest.mark.parametrize(
    "points",
    [
        drawn(FIRST)[1:],
        [point for point in drawn(FIRST) if not 1000 <= point[0] < 1210],
        [(pixel, origin, "") for pixel, origin, _ in drawn(FIRST)[:400]],
        altered(drawn(FIRST)[:400], lambda origin: origin._replace(stratum=f"zone {origin.area}")),
        drawn(FIRST)[:400] + drawn(FIRST, 1)[400:],
    ],
    ids=["the first", "false alarms", "no ids", "own strata", "in one draw"],
)
def test_other_missing_points_leave_no_area(points):
    area, said = outcome(points, FIRST)
    assert (area, "non-random-sample" in said) == (None, True)


def test_more_points_than_were_drawn_leave_no_area():
    points = drawn(FIRST)
    area, said = outcome([*points, (5, points[0][1], "801")], FIRST)
    assert (area, "1 " in said["surplus-points"]) == (None, True)


def test_a_map_that_is_larger_than_the_strata_gets_no_area_or_is_refused():
    area, said = outcome(drawn(only(FIRST, PIXELS < 9900)), FIRST)
    assert (area, "99.0%" in said["strata-mismatch-map"]) == (None, True)
    with raises("weights-mismatch-map", "80.0%"):
        outcome(drawn(only(FIRST, PIXELS < 8000)), FIRST)


def test_weights_that_are_far_too_large_are_refused_though_few_points_lie_on_the_map():
    points = altered(drawn(FIRST), lambda origin: origin._replace(area=1000 * origin.area))
    with raises("weights-mismatch-map"):
        outcome(points, only(FIRST, (PIXELS > 5000) & (PIXELS < 5100)))


def test_a_map_whose_change_the_points_miss_is_warned_of():
    points = drawn(FIRST)
    unseen = ~np.isin(PIXELS, [pixel for pixel, *_ in points]) & (PIXELS > 9000)
    assert "unrepresentative-points" in outcome(points, FIRST | unseen)[1]


def test_points_of_an_empty_map_are_not_those_of_a_nearly_empty_one():
    points = [(pixel, PointDesign("all", len(PIXELS), 99), "") for pixel in range(100, 10_000, 100)]
    assert "unrepresentative-points" in outcome(points, np.uint8(PIXELS < 5))[1]


def test_merged_draws_are_pooled_if_they_are_of_one_map():
    once, _ = outcome(drawn(FIRST), FIRST)
    pooled, said = outcome(drawn(FIRST) + drawn(FIRST, 1), FIRST)
    assert (holds(pooled, 1000), pooled.margin < 0.8 * once.margin, said) == (True, True, {})
    for points in drawn(FIRST) + drawn(SECOND), drawn(only(FIRST, EVEN)) + drawn(only(FIRST, ~EVEN)):
        with raises("points-from-several-maps", " 2 "):
            outcome(points, FIRST)


def test_points_that_are_missing_from_merged_draws_are_counted():
    area, said = outcome(drawn(FIRST)[:500] + drawn(FIRST, 1)[:300], FIRST)
    assert (holds(area, 1000), "800 " in said["partial-sample"]) == (True, True)


def test_a_point_that_is_off_its_own_map_takes_no_area_away():
    pixels, origins, identifiers = zip(*drawn(FIRST))
    at_points = MapAtPoints(np.where(np.arange(800) % 4, FIRST[list(pixels)], np.uint8(255)), np.bincount(FIRST))
    _, found = estimate_from_design(origins, identifiers, TRUTH[list(pixels)], at_points, Runner())
    assert holds(found[CHANGED_AREA], 1000)


def test_no_more_than_the_whole_map_has_changed():
    assert outcome(drawn(FIRST), only(FIRST, PIXELS < 500))[0].high == 500


def test_weights_that_lost_their_decimals_are_refused_or_if_a_users_own_warned_of():
    """They add up to the map's area all the same."""
    points = altered(drawn(SECOND), lambda origin: origin._replace(area=400.0 * round(origin.area / 400)))
    for change, code in (SECOND, "wrong-stratum-area"), (FIRST, "rounded-weights"):
        with raises(code):
            outcome(points, change)
    own = altered(points, lambda origin: origin._replace(stratum=f"zone {origin.area}"))
    assert "possibly-rounded-weights" in outcome(own, SECOND)[1]


def test_round_weights_are_taken_where_their_map_shows_them_to_be_exact():
    area, said = outcome(drawn(TRUTH, size=100), TRUTH)
    assert (area.value, said) == (pytest.approx(1000), {})


def test_weights_that_were_sorted_alone_are_refused():
    (pixel, origin, identifier), *others = drawn(FIRST)
    with raises("inconsistent-stratum-area"):
        outcome([(pixel, origin._replace(area=1200), identifier), *others], FIRST)


def through_a_spreadsheet(points, random):
    """Each column in a format of its own, and now and then the coordinates in another locale."""
    locales = [{ord(","): group, ord("."): mark} for group, mark in (",.", ".,", " ,", "\u202f,", "'.", "\u2019.")]
    locale, other = random.choice(locales, 2)
    of_weight = random.choice(["", ",", ",.0f", ",.0f", ",.1f", ",.3f", ".0f", ".3f", ".0E", ".1E", ".2E", ".3E"])
    of_drawn, of_place = random.choice(["d", ",d", ",.3f", ".2E"]), random.choice([".0f", ",.0f", ".1f", ",.3f"])
    place = format(500_015, of_place).translate(other if random.random() < 0.3 else locale)
    rows, text = [["x", "y", "label", "stratum", "weight", "drawn"]], io.StringIO()
    for _, (stratum, area, count), _ in points:
        numbers = format(area / count, of_weight), format(count, of_drawn)
        rows.append([place, place, 1, stratum, *(number.translate(locale) for number in numbers)])
    csv.writer(text, delimiter=random.choice(list(",;\t| "))).writerows(rows)
    records = parse_table(split_rows(text.getvalue(), ColumnNames()), ColumnNames())
    return [(pixel, record.design, identifier) for (pixel, _, identifier), record in zip(points, records)]


def test_however_the_weights_are_formatted_the_area_is_right_or_refused():
    random, errors, refusals = np.random.default_rng(0), [], []
    for _ in range(120):
        first, pixel_area = np.uint8(random.choice([20, 300, 1210]) > PIXELS), 10 ** random.uniform(-1, 5)
        points = altered(drawn(first, size=7), lambda one, unit=pixel_area: one._replace(area=one.area * unit))
        change = [first, SECOND, only(SECOND, PIXELS < 9000)][random.integers(3)]
        try:
            area, said = outcome(through_a_spreadsheet(points, random), change, pixel_area)
            message = " ".join(said.values())
        except ChangeMapError as error:
            area = None
            message = str(error)
        if area:
            errors.append(area.value / outcome(points, change, pixel_area)[0].value - 1)
        else:
            refusals.append(message)
    assert len(errors) > 40
    assert np.abs(errors).max() < 0.01
    assert all("weight" in message for message in refusals)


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
        assert has_missing_stratum([PointDesign(name, 1, 1) for name in present]) == lacks
