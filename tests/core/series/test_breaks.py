"""Tests which runs of residuals confirm a break, for a pixel whose harmonic model is zero and whose noise is one."""

import numpy as np
import pytest

from changemap.core.series.breaks import BreakCriteria, SpectralDirections, find_breaks
from changemap.core.series.harmonic import HARMONIC_TERMS
from changemap.core.series.observations import Observations
from changemap.core.series.scene_model import SceneModel

BASELINE_LENGTH = 100
DATES = 130
ONSET = 110
CLEARING, CLOUD, SHADOW, OTHER = np.eye(4, dtype="f4")
CRITERIA = BreakCriteria(5.0, SpectralDirections(CLEARING, CLOUD, SHADOW, -CLEARING))


def has_break(residuals, step_days=15, water=False, noise_factor=1.0):
    """Return whether residuals on successive dates make a break. Those dates have the given noise factor."""
    run = slice(ONSET, ONSET + len(residuals))
    values = np.zeros((DATES, 4, 1), "f4")
    values[:BASELINE_LENGTH] = np.random.default_rng(0).normal(size=(BASELINE_LENGTH, 4, 1))
    values[run, :, 0] = residuals
    noise_factors = np.ones(DATES, "f4")
    noise_factors[run] = noise_factor
    days = 737_000 + step_days * np.arange(DATES)
    penalties = np.float32([1e-6] + [100] * (HARMONIC_TERMS - 1))
    scene = SceneModel(days, np.zeros((HARMONIC_TERMS, 4)), np.zeros((DATES, 4)), np.eye(4), noise_factors, penalties)
    observations = Observations(values, np.ones((DATES, 1), bool), np.full((DATES, 1), water))
    return bool(len(next(find_breaks(observations, scene, CRITERIA, BASELINE_LENGTH)).breaks.pixels))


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


def test_a_residual_counts_less_on_dates_when_the_whole_scene_is_noisy():
    assert has_break([10 * OTHER] * 4)
    assert not has_break([10 * OTHER] * 4, noise_factor=3.0)
