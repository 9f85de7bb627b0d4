"""Estimates under the points' own sampling design, also on maps that they were not drawn on.

Each map is a row of pixels, of which the first tenth really changed.
"""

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


def draw_sample(change, seed=0, size=400):
    """Draw `size` points in each class, and return each point's pixel, design and id, in random order."""
    names = stratum_names(change.tobytes(), [True, True], seed)
    random = np.random.default_rng(seed)
    points = []
    for value in (0, 1):
        pixels = np.flatnonzero(change == value)
        points += [
            (pixel, PointDesign(names[value], len(pixels), size)) for pixel in random.choice(pixels, size, False)
        ]
    return [(*points[index], str(number)) for number, index in enumerate(random.permutation(len(points)), 1)]


def with_designs(points, alter):
    return [(pixel, alter(design), identifier) for pixel, design, identifier in points]


def estimate(points, change, pixel_area=1):
    """Return the strata, the estimates, and the warnings by their codes."""
    pixels, designs, identifiers = zip(*points)
    runner = Runner()
    areas = [pixel_area * np.count_nonzero(change == value) for value in (0, 1)]
    at_points = MapAtPoints(change[list(pixels)], areas, change.tobytes())
    strata, estimates = estimate_from_design(designs, identifiers, TRUTH[list(pixels)], at_points, runner)
    return strata, estimates, {warning.code: warning for warning in runner.warnings}


def estimate_area(points, change, pixel_area=1):
    """Return the estimated area or None, and the warnings. The rates must be estimated either way."""
    _, estimates, warnings = estimate(points, change, pixel_area)
    assert "OVERALL_ACCURACY" in estimates
    return estimates.get(CHANGED_AREA), warnings


def covers(area, truth):
    return area.low < truth < area.high and area.value == pytest.approx(truth, rel=0.15)


def masked(change, kept):
    return np.where(kept, change, np.uint8(255))


def test_another_map_of_the_same_area_draws_no_warning():
    area, warnings = estimate_area(draw_sample(FIRST), SECOND)
    assert (covers(area, 1000), warnings) == (True, {})


def test_only_the_points_own_map_has_its_classes_for_strata():
    points, nearly = draw_sample(FIRST, size=20), FIRST.copy()
    pixels = [pixel for pixel, *_ in points]
    nearly[next(pixel for pixel in range(5000, 6000) if pixel not in pixels) :][:3] = 1
    for change, is_own in (FIRST, True), (nearly, False), (np.roll(FIRST, 600), False):
        strata = estimate(points, change)[0]
        assert {stratum.is_map_class for stratum in strata.values()} == {is_own}


def test_a_small_correction_leaves_the_users_accuracy_about_as_precise():
    first, second = np.uint8(PIXELS < 100), np.uint8(PIXELS < 95)
    assert estimate(draw_sample(first, size=60), second)[1]["USERS_ACCURACY_CHANGED"].low > 0.75


def test_a_map_with_holes_gets_the_area_of_what_is_left():
    area, warnings = estimate_area(draw_sample(FIRST), masked(SECOND, EVEN))
    assert (covers(area, 500), warnings) == (True, {})


def test_points_that_were_clipped_with_their_map_are_refused():
    with raises("weights-mismatch-map"):
        estimate_area([point for point in draw_sample(FIRST) if EVEN[point[0]]], masked(SECOND, EVEN))


def test_the_first_points_of_a_sample_represent_the_rest():
    area, warnings = estimate_area(draw_sample(FIRST)[:400][::-1], FIRST)
    assert covers(area, 1000)
    assert "400 " in warnings["partial-sample"]


@pytest.mark.parametrize(
    "points",
    [
        draw_sample(FIRST)[1:],
        [point for point in draw_sample(FIRST) if not 1000 <= point[0] < 1210],
        [(pixel, design, "") for pixel, design, _ in draw_sample(FIRST)[:400]],
        with_designs(draw_sample(FIRST)[:400], lambda design: design._replace(stratum=f"zone {design.area}")),
        draw_sample(FIRST)[:400] + draw_sample(FIRST, 1)[400:],
    ],
    ids=["the first", "false alarms", "no ids", "own strata", "in one draw"],
)
def test_other_missing_points_leave_no_area(points):
    area, warnings = estimate_area(points, FIRST)
    assert (area, "non-random-sample" in warnings) == (None, True)


def test_more_points_than_were_drawn_leave_no_area():
    points = draw_sample(FIRST)
    area, warnings = estimate_area([*points, (5, points[0][1], "801")], FIRST)
    assert (area, "1 " in warnings["surplus-points"]) == (None, True)


def test_a_map_that_is_larger_than_the_strata_gets_no_area_or_is_refused():
    area, warnings = estimate_area(draw_sample(masked(FIRST, PIXELS < 9900)), FIRST)
    assert (area, "99.0%" in warnings["strata-mismatch-map"]) == (None, True)
    with raises("weights-mismatch-map", "80.0%"):
        estimate_area(draw_sample(masked(FIRST, PIXELS < 8000)), FIRST)


def test_weights_that_are_far_too_large_are_refused_though_few_points_lie_on_the_map():
    points = with_designs(draw_sample(FIRST), lambda design: design._replace(area=1000 * design.area))
    with raises("weights-mismatch-map"):
        estimate_area(points, masked(FIRST, (PIXELS > 5000) & (PIXELS < 5100)))


def test_a_map_whose_change_the_points_miss_is_warned_of():
    points = draw_sample(FIRST)
    unseen = ~np.isin(PIXELS, [pixel for pixel, *_ in points]) & (PIXELS > 9000)
    assert "unrepresentative-points" in estimate_area(points, FIRST | unseen)[1]


def test_points_of_an_empty_map_are_not_those_of_a_nearly_empty_one():
    points = [(pixel, PointDesign("all", len(PIXELS), 99), "") for pixel in range(100, 10_000, 100)]
    assert "unrepresentative-points" in estimate_area(points, np.uint8(PIXELS < 5))[1]


def test_merged_samples_are_pooled_if_they_are_of_one_map():
    once, _ = estimate_area(draw_sample(FIRST), FIRST)
    pooled, warnings = estimate_area(draw_sample(FIRST) + draw_sample(FIRST, 1), FIRST)
    assert (covers(pooled, 1000), pooled.margin < 0.8 * once.margin, warnings) == (True, True, {})
    for points in (
        draw_sample(FIRST) + draw_sample(SECOND),
        draw_sample(masked(FIRST, EVEN)) + draw_sample(masked(FIRST, ~EVEN)),
    ):
        with raises("points-from-several-maps", " 2 "):
            estimate_area(points, FIRST)


def test_points_that_are_missing_from_merged_samples_are_counted():
    area, warnings = estimate_area(draw_sample(FIRST)[:500] + draw_sample(FIRST, 1)[:300], FIRST)
    assert (covers(area, 1000), "800 " in warnings["partial-sample"]) == (True, True)


def test_a_point_that_is_off_its_own_map_takes_no_area_away():
    pixels, designs, identifiers = zip(*draw_sample(FIRST))
    at_points = MapAtPoints(np.where(np.arange(800) % 4, FIRST[list(pixels)], np.uint8(255)), np.bincount(FIRST))
    _, estimates = estimate_from_design(designs, identifiers, TRUTH[list(pixels)], at_points, Runner())
    assert covers(estimates[CHANGED_AREA], 1000)


def test_no_more_than_the_whole_map_has_changed():
    assert estimate_area(draw_sample(FIRST), masked(FIRST, PIXELS < 500))[0].high == 500


def test_weights_that_lost_their_decimals_are_refused_or_if_a_users_own_warned_of():
    """They add up to the map's area all the same."""
    points = with_designs(draw_sample(SECOND), lambda design: design._replace(area=400.0 * round(design.area / 400)))
    for change, code in (SECOND, "wrong-stratum-area"), (FIRST, "rounded-weights"):
        with raises(code):
            estimate_area(points, change)
    own = with_designs(points, lambda design: design._replace(stratum=f"zone {design.area}"))
    assert "possibly-rounded-weights" in estimate_area(own, SECOND)[1]


def test_round_weights_are_taken_where_their_map_shows_them_to_be_exact():
    area, warnings = estimate_area(draw_sample(TRUTH, size=100), TRUTH)
    assert (area.value, warnings) == (pytest.approx(1000), {})


def test_weights_that_were_sorted_alone_are_refused():
    (pixel, design, identifier), *others = draw_sample(FIRST)
    with raises("inconsistent-stratum-area"):
        estimate_area([(pixel, design._replace(area=1200), identifier), *others], FIRST)


def through_a_spreadsheet(points, random):
    """Write the points with a random format in each column, sometimes in mixed locales, and parse them again."""
    locales = [{ord(","): group, ord("."): mark} for group, mark in (",.", ".,", " ,", "\u202f,", "'.", "\u2019.")]
    locale, other = random.choice(locales, 2)
    weight_format = random.choice(["", ",", ",.0f", ",.0f", ",.1f", ",.3f", ".0f", ".3f", ".0E", ".1E", ".2E", ".3E"])
    drawn_format = random.choice(["d", ",d", ",.3f", ".2E"])
    coordinate_format = random.choice([".0f", ",.0f", ".1f", ",.3f"])
    coordinate = format(500_015, coordinate_format).translate(other if random.random() < 0.3 else locale)
    rows, text = [["x", "y", "label", "stratum", "weight", "drawn"]], io.StringIO()
    for _, (stratum, area, count), _ in points:
        numbers = format(area / count, weight_format), format(count, drawn_format)
        rows.append([coordinate, coordinate, 1, stratum, *(number.translate(locale) for number in numbers)])
    csv.writer(text, delimiter=random.choice(list(",;\t| "))).writerows(rows)
    parsed = parse_table(split_rows(text.getvalue(), ColumnNames()), ColumnNames())
    return [(pixel, row.design, identifier) for (pixel, _, identifier), row in zip(points, parsed)]


def test_however_the_weights_are_formatted_the_area_is_right_or_refused():
    random, errors, refusals = np.random.default_rng(0), [], []
    for _ in range(120):
        first, pixel_area = np.uint8(random.choice([20, 300, 1210]) > PIXELS), 10 ** random.uniform(-1, 5)
        points = with_designs(
            draw_sample(first, size=7), lambda one, unit=pixel_area: one._replace(area=one.area * unit)
        )
        change = [first, SECOND, masked(SECOND, PIXELS < 9000)][random.integers(3)]
        try:
            area, warnings = estimate_area(through_a_spreadsheet(points, random), change, pixel_area)
            message = " ".join(warnings.values())
        except ChangeMapError as error:
            area = None
            message = str(error)
        if area:
            errors.append(area.value / estimate_area(points, change, pixel_area)[0].value - 1)
        else:
            refusals.append(message)
    assert len(errors) > 40
    assert np.abs(errors).max() < 0.01
    assert all("weight" in message for message in refusals)


def test_a_stratums_name_identifies_its_map_and_the_other_stratum_but_not_its_class():
    names = [stratum_names(bytes([number]), [True, True], 0) for number in range(40)]
    assert len({name for pair in names for name in pair}) == 80
    assert {changed[-2] for _, changed in names} == {"a", "b"}
    for present, is_missing in (
        (names[0], False),
        (names[0][:1], True),
        (stratum_names(b"", [True, False], 0), False),
        (["north"], False),
    ):
        assert has_missing_stratum([PointDesign(name, 1, 1) for name in present]) == is_missing
