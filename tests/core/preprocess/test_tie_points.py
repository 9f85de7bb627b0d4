"""How many tie points, and how much agreement among them, a registration needs."""

import numpy as np
import pytest
from scenes import scene_of, textured

from changemap.core.base.options import Options
from changemap.core.base.runner import Runner
from changemap.core.pipeline import sample_and_register
from changemap.core.preprocess.registration.coarse_to_fine import estimate_coarse_warp

MOVE = 1, -1
STRAYS = [(7, 4), (-5, -6), (6, -7), (-4, 5), (1, 7), (1, -8), (8, -1), (-7, -1)]


def registered(shape, moves, first=32):
    """One landmark for each move. They lie a window apart, so each gives one tie point.

    Between them the later date is a displaced negative, which unlike unrelated ground does not even match by chance.
    """
    random = np.random.default_rng(2)
    before = random.normal(100, 10, (1, *shape)).astype("f4")
    after = 200 - np.roll(before, 5, 1)
    places = [(row, column) for row in range(first, shape[0], 64) for column in range(first, shape[1], 64)]
    for (row, column), move in zip(random.permutation(places), moves):
        landmark = np.s_[:, row - 14 : row + 14, column - 14 : column + 14]
        after[landmark] = np.roll(before, move, (1, 2))[landmark]
    found = sample_and_register(scene_of(before, after), Options(coregister=True), Runner()).registration
    assert len(found.tie_points.shifts) == len(moves)
    return found


@pytest.mark.parametrize(
    ("side", "moves"),
    [
        (128, [MOVE] * 2),
        (320, [MOVE] * 5),
        (192, [MOVE] * 3 + STRAYS[:4]),
        (320, [MOVE] * 5 + STRAYS[:3]),
        (192, STRAYS),
    ],
    ids=["too few", "too few for the scene", "outvoted", "few and split", "scattered"],
)
def test_tie_points_that_do_not_support_a_move_give_none(side, moves):
    found = registered((side, side), moves)
    assert not found.fit
    assert not found.unconfirmed_shift


@pytest.mark.parametrize(
    ("shape", "moves"),
    [((256, 256), [MOVE] * 6 + STRAYS[:1]), ((192, 768), [MOVE] * 14 + STRAYS)],
    ids=["few that nearly all agree", "many beside many strays"],
)
def test_enough_tie_points_support_a_move_even_between_the_first_windows(shape, moves):
    assert registered(shape, moves, first=64).warp.centre_shift == pytest.approx(MOVE, abs=0.2)


def test_only_overviews_that_match_give_a_first_guess():
    ground = textured((128, 128), bands=1)
    moved, unrelated = np.roll(ground, (20, -9), (1, 2)), textured((128, 128), 7, bands=1)
    assert estimate_coarse_warp(scene_of(ground, moved), Runner()).centre_shift == pytest.approx((20, -9), abs=0.5)
    assert estimate_coarse_warp(scene_of(ground, unrelated), Runner()) is None
