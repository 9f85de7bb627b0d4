"""Tests which runs of residuals confirm a break, and how it is dated."""

from dataclasses import replace

import numpy as np
import pytest

from changemap.core.series.breaks import BreakCriteria, Runs
from changemap.core.series.directions import SpectralDirections

CLEARING, CLOUD, SHADOW, OTHER = np.eye(4, dtype="f4")
CRITERIA = BreakCriteria(5.0, SpectralDirections(CLEARING, CLOUD, SHADOW, -CLEARING))
FIRST_DAY = 737_000


def find_onset(residuals, step_days=15, water=False, criteria=CRITERIA):
    """Return the position of the onset of the first break in one pixel's residuals, or None."""
    runs = Runs.empty(4, 1)
    for position, residual in enumerate(residuals):
        day = FIRST_DAY + step_days * position
        runs = runs.extend(residual[:, None], np.array([day]), np.array([water]), 1.0, np.ones(1), criteria)
        if runs.is_confirmed(day)[0]:
            return (runs.find_onsets(criteria)[0][0] - FIRST_DAY) // step_days
    return None


def has_break(*arguments, **options):
    return find_onset(*arguments, **options) is not None


@pytest.mark.parametrize(("step_days", "expected"), [(3, False), (15, True)])
def test_a_run_must_last_for_weeks_however_often_it_is_seen(step_days, expected):
    assert has_break([20 * OTHER] * 4, step_days) == expected


def test_a_residual_towards_a_clearing_counts_more():
    assert has_break([4.3 * CLEARING] * 8)
    assert not has_break([4.3 * OTHER] * 8)
    assert not has_break([-4.3 * CLEARING] * 8)


def test_residuals_add_up_only_while_they_keep_their_direction():
    assert has_break([20 * OTHER] * 6)
    assert not has_break([20 * OTHER, -20 * OTHER] * 3)


def test_what_looks_like_shadow_needs_a_longer_run_unless_it_is_water():
    assert not has_break([20 * SHADOW] * 3)
    assert has_break([20 * SHADOW] * 3, water=True)
    assert has_break([20 * SHADOW] * 6)


@pytest.mark.parametrize(("run_length", "expected"), [(2, True), (2.05, True), (2.9, False), (3, False)])
def test_a_run_length_just_above_two_acts_nearly_as_two(run_length, expected):
    assert has_break([12 * OTHER] * 2, 30, criteria=replace(CRITERIA, run_length=run_length)) == expected


def test_a_break_is_dated_to_a_smaller_residual_before_it_unless_that_is_far_smaller():
    assert find_onset([0 * OTHER, 4.5 * OTHER, 9 * OTHER, 9 * OTHER], 30) == 1
    assert find_onset([0 * OTHER, 4.5 * OTHER, 40 * OTHER, 40 * OTHER], 30) == 2


def test_a_slow_run_is_dated_to_its_start_although_few_residuals_are_kept():
    assert find_onset([0 * OTHER] * 2 + [5.2 * OTHER] * 30) == 2
