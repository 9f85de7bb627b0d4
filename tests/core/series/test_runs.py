"""Which runs of departures confirm a break, for pixels whose usual year is zero and whose noise is one."""

import numpy as np
import pytest

from changemap.core.series.breaks import BreakCriteria, SpectralDirections, find_breaks
from changemap.core.series.harmonic import HARMONIC_TERMS
from changemap.core.series.observations import Observations
from changemap.core.series.scene_model import SceneModel

HISTORY, DATES, ONSET = 100, 130, 110
CLEARING, CLOUD, SHADOW, OTHER = np.eye(4, dtype="f4")
RULES = BreakCriteria(5.0, SpectralDirections(CLEARING, CLOUD, SHADOW, -CLEARING))


def breaks(departures, step=15, wet=False, spread=1.0):
    """Whether departures on successive dates make a break. `spread` is how much noisier the scene is on those."""
    values, spreads = np.zeros((DATES, 4, 1), "f4"), np.ones(DATES, "f4")
    values[:HISTORY] = np.random.default_rng(0).normal(size=(HISTORY, 4, 1))
    run = slice(ONSET, ONSET + len(departures))
    values[run, :, 0], spreads[run] = departures, spread
    days, stiffness = 737_000 + step * np.arange(DATES), np.float32([1e-6] + [100] * (HARMONIC_TERMS - 1))
    conditions = SceneModel(days, np.zeros((HARMONIC_TERMS, 4)), np.zeros((DATES, 4)), np.eye(4), spreads, stiffness)
    observations = Observations(values, np.ones((DATES, 1), bool), np.full((DATES, 1), wet))
    return bool(len(next(find_breaks(observations, conditions, RULES, HISTORY)).breaks.pixels))


@pytest.mark.parametrize(("step", "expected"), [(3, False), (15, True)])
def test_a_departure_must_last_for_weeks_however_often_it_is_seen(step, expected):
    assert breaks([20 * OTHER] * 4, step) == expected


def test_a_departure_towards_a_clearing_counts_more():
    assert breaks([4.3 * CLEARING] * 8)
    assert not breaks([4.3 * OTHER] * 8)
    assert not breaks([-4.3 * CLEARING] * 8)


def test_departures_add_up_only_while_they_keep_their_direction():
    assert breaks([20 * OTHER] * 6)
    assert not breaks([20 * OTHER, -20 * OTHER] * 3)


def test_what_looks_like_shadow_needs_a_longer_run_unless_it_is_water():
    assert not breaks([20 * SHADOW] * 3)
    assert breaks([20 * SHADOW] * 3, wet=True)
    assert breaks([20 * SHADOW] * 6)


def test_a_departure_counts_less_on_dates_when_the_whole_scene_is_noisy():
    assert breaks([10 * OTHER] * 4)
    assert not breaks([10 * OTHER] * 4, spread=3.0)
