"""The area and the accuracy of each class of a map."""

import numpy as np
import pytest

from changemap.core.accuracy.class_estimation import estimate_change_in_classes, estimate_classes
from changemap.core.accuracy.reference_points import PointDesign, has_missing_stratum, stratum_names
from changemap.core.accuracy.strata import MapAtPoints, estimate_from_design, to_change
from changemap.core.base.runner import Runner

# Table 8 of Olofsson et al., "Good practices for estimating area and assessing accuracy of land change" (2014):
# deforestation, forest gain, stable forest and stable non-forest, with the map's classes as rows
COUNTS = np.array([[66, 0, 5, 4], [0, 55, 8, 12], [1, 0, 153, 11], [2, 1, 9, 313]])
HECTARES = [18_000, 13_500, 288_000, 580_500]
IS_CHANGE = [True, True, False, False]


def sample(counts=COUNTS, areas=HECTARES):
    """Return the strata, each point's stratum, its reference class, and the map."""
    mapped, labels = (np.repeat(axis.ravel(), counts.ravel()).astype("u1") for axis in np.indices(counts.shape))
    at_points = MapAtPoints(mapped, areas, b"", IS_CHANGE)
    names = stratum_names(b"", [True] * 4, 0)
    designs = [PointDesign(names[index], areas[index], counts[index].sum()) for index in mapped]
    strata, _ = estimate_from_design(designs, [""] * len(mapped), to_change(labels, IS_CHANGE), at_points, Runner())
    return strata, [design.stratum_without_seed for design in designs], labels, at_points


def test_the_worked_example_of_olofsson():
    classes = estimate_classes(*sample())
    assert [one.area.value for one in classes] == pytest.approx([21_158, 11_686, 285_770, 581_386], abs=1)
    assert [1.96 * one.area.standard_error for one in classes] == pytest.approx([6158, 3756, 15_510, 16_282], abs=1)
    assert [one.users_accuracy.value for one in classes] == pytest.approx([0.88, 0.73, 0.93, 0.96], abs=0.005)
    assert [one.producers_accuracy.value for one in classes] == pytest.approx([0.75, 0.85, 0.93, 0.96], abs=0.005)


def test_labels_of_change_alone_give_the_changed_part_of_each_class_with_its_exact_interval():
    from scipy.stats import beta

    strata, point_strata, labels, at_points = sample()
    classes = estimate_change_in_classes(strata, point_strata, to_change(labels, IS_CHANGE), at_points)
    for one, hectares, row in zip(classes, HECTARES, COUNTS):
        changed, unchanged = row[:2].sum(), row[2:].sum()
        expected = changed / row.sum(), beta.ppf(0.025, changed, unchanged + 1), beta.ppf(0.975, changed + 1, unchanged)
        assert (one.area.value, one.area.low, one.area.high) == pytest.approx(hectares * np.array(expected))


def test_a_class_of_one_pixel_does_not_withhold_the_estimates():
    counts = COUNTS.copy()
    counts[1] = 0, 1, 0, 0
    classes = estimate_classes(*sample(counts, [18_000, 0.09, 288_000, 580_500]))
    assert classes[1].area.value == pytest.approx(0.09 + 580_500 / 325)


def test_the_names_of_strata_hide_their_classes_and_reveal_a_missing_one():
    names = [stratum_names(bytes([number]), [True] * 5 + [False], 7)[:5] for number in range(20)]
    assert all(len(set(one)) == 5 for one in names)
    assert len({one[0][-2] for one in names}) > 3
    designs = [PointDesign(name, 1, 1) for name in names[0]]
    assert {design.seed for design in designs} == {"7"}
    assert (has_missing_stratum(designs), has_missing_stratum(designs[1:])) == (False, True)
