"""How many tie points, and how much agreement among them, a registration needs."""

import numpy as np
import pytest
from scenes import scene_of, textured

from changemap.core.base.options import Options
from changemap.core.base.runner import Runner
from changemap.core.pipeline import sample_and_register
from changemap.core.preprocess.registration.coarse_to_fine import estimate_coarse_warp

SHIFT = 1, -1
OUTLIERS = [(7, 4), (-5, -6), (6, -7), (-4, 5), (1, 7), (1, -8), (8, -1), (-7, -1)]


def register_landmarks(shape, shifts, first=32):
    """Register a pair with one landmark for each shift. They lie a window apart, so each gives one tie point.

    Between them the later date is a displaced negative, which unlike unrelated texture does not even match by chance.
    """
    random = np.random.default_rng(2)
    before = random.normal(100, 10, (1, *shape)).astype("f4")
    after = 200 - np.roll(before, 5, 1)
    centres = [(row, column) for row in range(first, shape[0], 64) for column in range(first, shape[1], 64)]
    for (row, column), shift in zip(random.permutation(centres), shifts):
        landmark = np.s_[:, row - 14 : row + 14, column - 14 : column + 14]
        after[landmark] = np.roll(before, shift, (1, 2))[landmark]
    registration = sample_and_register(scene_of(before, after), Options(coregister=True), Runner()).registration
    assert len(registration.tie_points.shifts) == len(shifts)
    return registration


@pytest.mark.parametrize(
    ("side", "shifts"),
    [
        (128, [SHIFT] * 2),
        (320, [SHIFT] * 5),
        (192, [SHIFT] * 3 + OUTLIERS[:4]),
        (320, [SHIFT] * 5 + OUTLIERS[:3]),
        (192, OUTLIERS),
    ],
    ids=["too few", "too few for the scene", "a minority", "few and split", "scattered"],
)
def test_tie_points_that_do_not_support_a_shift_give_none(side, shifts):
    registration = register_landmarks((side, side), shifts)
    assert not registration.fit
    assert not registration.unconfirmed_shift


@pytest.mark.parametrize(
    ("shape", "shifts"),
    [((256, 256), [SHIFT] * 6 + OUTLIERS[:1]), ((192, 768), [SHIFT] * 14 + OUTLIERS)],
    ids=["few that nearly all agree", "many beside many outliers"],
)
def test_enough_tie_points_support_a_shift_even_between_the_first_windows(shape, shifts):
    assert register_landmarks(shape, shifts, first=64).warp.centre_shift == pytest.approx(SHIFT, abs=0.2)


def test_only_overviews_that_match_give_a_coarse_warp():
    image = textured((128, 128), bands=1)
    shifted, unrelated = np.roll(image, (20, -9), (1, 2)), textured((128, 128), 7, bands=1)
    assert estimate_coarse_warp(scene_of(image, shifted), Runner()).centre_shift == pytest.approx((20, -9), abs=0.5)
    assert estimate_coarse_warp(scene_of(image, unrelated), Runner()) is None
