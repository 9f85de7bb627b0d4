"""The stratified estimator against published examples, the coverage of its intervals, and sample planning."""

import numpy as np
import pytest
from scipy import stats

from changemap.core.accuracy.error_matrix import ErrorMatrix
from changemap.core.accuracy.estimation import (
    CHANGED_AREA,
    COVERED_AREA,
    Stratum,
    estimate_stratified,
)


def test_the_worked_example_of_olofsson():
    """Deforestation against the three other classes of their table 8, in hectares."""
    rows = (18_000, True, 66, 75), (13_500, False, 0, 75), (288_000, False, 1, 165), (580_500, False, 2, 325)
    estimates = estimate_stratified([Stratum.from_map_class(*row) for row in rows])
    assert (estimates[CHANGED_AREA].value, 1.96 * estimates[CHANGED_AREA].standard_error) == pytest.approx(
        (21_158, 6_158), abs=1
    )
    for name, printed in (("USERS_ACCURACY_CHANGED", (0.88, 0.07)), ("PRODUCERS_ACCURACY_CHANGED", (0.75, 0.21))):
        assert (estimates[name].value, 1.96 * estimates[name].standard_error) == pytest.approx(printed, abs=0.005)


@pytest.mark.parametrize(("mapped", "missed", "points"), [(0.02, 0.005, 50), (0.02, 0.03, 100), (0.1, 0.1, 600)])
def test_intervals_cover_the_truth_at_least_95_times_in_100(mapped, missed, points):
    area = 0.8 * mapped + missed * (1 - mapped)
    truth = {CHANGED_AREA: area, "PRODUCERS_ACCURACY_CHANGED": 0.8 * mapped / area}
    random = np.random.default_rng(0)
    covered = []
    outcomes, counts = np.unique(random.binomial(points, (0.8, missed), (1000, 2)), axis=0, return_counts=True)
    for hits, misses in outcomes.tolist():
        estimates = estimate_stratified(
            [
                Stratum.from_map_class(mapped, True, hits, points),
                Stratum.from_map_class(1 - mapped, False, misses, points),
            ]
        )
        covered.append([estimates[name].low <= value <= estimates[name].high for name, value in truth.items()])
    assert np.average(covered, axis=0, weights=counts).min() >= 0.945


def test_with_many_points_the_interval_is_the_normal_approximation():
    strata = [Stratum.from_map_class(1, True, 4000, 5000), Stratum.from_map_class(9, False, 500, 5000)]
    area = estimate_stratified(strata)[CHANGED_AREA]
    assert area.margin == pytest.approx(1.96 * area.standard_error, rel=0.05)
    assert estimate_stratified([Stratum.from_map_class(1, True, 1, 1), Stratum.from_map_class(9, False, 5, 50)]) == {}


# Stehman's table 2: each stratum's pixels, and the classes of its ten points on the map and in the reference
STEHMAN = (
    (40_000, "AAAAAAABBB", "AAAAACBABC"),
    (30_000, "ABBBBBBBBB", "ABBBBBAABB"),
    (20_000, "BBCCCCCCBB", "CCCCCDDBBA"),
    (10_000, "DDDDDDDDDD", "DDDDDDDCCB"),
)


def stehmans_strata(is_mapped, is_real):
    return [
        Stratum(
            size, ErrorMatrix.from_arrays(np.uint8([*map(is_mapped, *classes)]), np.uint8([*map(is_real, *classes)]))
        )
        for size, *classes in STEHMAN
    ]


@pytest.mark.parametrize(
    ("change", "name", "unit", "printed"),
    [
        ("A", CHANGED_AREA, 100_000, (0.35, 0.082)),
        ("C", CHANGED_AREA, 100_000, (0.20, 0.064)),
        ("B", "USERS_ACCURACY_CHANGED", 1, (0.574, 0.125)),
        ("B", "PRODUCERS_ACCURACY_CHANGED", 1, (0.794, 0.1165)),  # The paper's 0.114 leaves out stratum 4's variance.
    ],
)
def test_the_numerical_example_of_stehman(change, name, unit, printed):
    strata = stehmans_strata(lambda mapped, _: mapped == change, lambda _, real: real == change)
    estimate = estimate_stratified(strata)[name]
    assert (estimate.value / unit, estimate.standard_error / unit) == pytest.approx(printed, abs=0.0005)


def test_the_overall_accuracy_of_stehmans_example():
    estimates = estimate_stratified(stehmans_strata(lambda mapped, real: True, lambda mapped, real: mapped == real))
    assert estimates["OVERALL_ACCURACY"][:2] == pytest.approx((0.63, 0.085), abs=0.0005)


def test_the_area_does_not_depend_on_the_map():
    own = [Stratum.from_map_class(1, True, 80, 100), Stratum.from_map_class(9, False, 4, 200)]
    other = [Stratum(1, ErrorMatrix(50, 2, 30, 18)), Stratum(9, ErrorMatrix(1, 3, 3, 193))]
    assert estimate_stratified(other)[CHANGED_AREA] == pytest.approx(estimate_stratified(own)[CHANGED_AREA])


@pytest.mark.parametrize("on_map", [1, 0.5])
def test_intervals_cover_the_truth_on_another_map(on_map):
    """A hundredth of the large stratum is mapped as change, and often no point falls there."""
    areas, cells = np.array([0.05, 0.95]), np.array([[0.6, 0.05, 0.15, 0.2], [0.002, 0.008, 0.004, 0.986]])
    population, random, covered = ErrorMatrix(*(on_map * areas @ cells)), np.random.default_rng(0), []
    truth = {CHANGED_AREA: population.reference_change, COVERED_AREA: on_map, **population.rates()}
    for _ in range(150):
        strata = [
            Stratum(area, ErrorMatrix(*random.multinomial(inside, proportions).tolist()), inside, 100 - inside)
            for area, proportions, inside in zip(areas, cells, random.binomial(100, on_map, 2).tolist())
        ]
        estimates = estimate_stratified(strata, population.mapped_change)
        covered.append(
            [estimates[name].low - 1e-9 <= value <= estimates[name].high + 1e-9 for name, value in truth.items()]
        )
        assert all(
            0 <= estimates[name].low <= estimates[name].high <= 1 for name in population.rates().keys() - {"KAPPA"}
        )
    assert np.mean(covered, axis=0).min() >= 0.93


def test_the_mapped_area_narrows_the_interval_of_the_users_accuracy():
    strata = [Stratum(1, ErrorMatrix(90, 5, 2, 3)), Stratum(99, ErrorMatrix(0, 0, 1, 199))]
    name = "USERS_ACCURACY_CHANGED"
    assert estimate_stratified(strata)[name].low < 0.5 < 0.8 < estimate_stratified(strata, mapped_area=0.95)[name].low


def test_points_off_the_map_make_the_area_as_uncertain_as_a_binomial_proportion():
    stratum = Stratum(1000, ErrorMatrix(0, 0, 30, 10), points_on_map=40, points_off_map=60)
    area = estimate_stratified([stratum])[CHANGED_AREA]
    assert (area.value, area.standard_error) == pytest.approx((300, 1000 * (0.3 * 0.7 / 99) ** 0.5), rel=0.01)


def test_a_class_of_the_map_has_the_exact_interval_of_its_own_points():
    estimates = estimate_stratified(
        [Stratum.from_map_class(1, True, 80, 100), Stratum.from_map_class(99, False, 1, 200)]
    )
    exact = stats.beta.ppf([0.025, 0.975], [80, 81], [21, 20])
    assert estimates["USERS_ACCURACY_CHANGED"][2:] == pytest.approx(exact)


def test_mapped_change_that_no_point_fell_on_may_be_real_or_not():
    estimates = estimate_stratified(
        [Stratum(1, ErrorMatrix(50, 50), is_map_class=True), Stratum(99, ErrorMatrix(0, 0, 0, 200))]
    )
    assert estimates["USERS_ACCURACY_CHANGED"].low < 0.25 < 0.75 < estimates["USERS_ACCURACY_CHANGED"].high


def test_a_stratum_with_no_point_on_the_map_adds_only_uncertainty():
    observed = Stratum.from_map_class(9, False, 20, 200)
    alone = estimate_stratified([observed])[CHANGED_AREA]
    both = estimate_stratified([observed, Stratum(9, ErrorMatrix(), 0, 50)])[CHANGED_AREA]
    assert (both.value, both.low, both.high > alone.high) == (alone.value, alone.low, True)
