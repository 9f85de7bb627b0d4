"""The methods in which neighbours decide together: Markov random fields, random walks and the level set."""

import numpy as np
import pytest
from scenes import disc, kappa, noisy, sample_of

from changemap import DtcwtMrf, EmMrf, LevelSet, RandomWalk

SIDE = 96
PATCH = disc(0.12, SIDE)


def differing_by(difference):
    return sample_of(np.zeros((1, *difference.shape), "f4"), difference[None].astype("f4"))


def changed(method, sample):
    return method.fit(sample).predict(sample).changed


def test_reestimation_leads_from_the_halves_of_a_threshold_to_the_true_classes():
    image, everywhere = noisy(60 + 22 * PATCH, 12), np.ones(PATCH.shape, bool)
    first, last = (DtcwtMrf(reestimations=count).fit_segmenter(image, everywhere, everywhere) for count in (0, 30))
    assert first.mixture.weights[1] > 0.4
    assert last.mixture.weights[1] == pytest.approx(PATCH.mean(), abs=0.025)
    assert last.mixture.means == pytest.approx([60, 82], abs=2.5)
    assert np.sqrt(last.mixture.variances) == pytest.approx(12, abs=0.6)


def test_reestimation_clears_the_noise_around_a_faint_change():
    sample = differing_by(noisy(60 + 11 * PATCH, 12))
    assert kappa(changed(DtcwtMrf(reestimations=0), sample), PATCH) < 0.75
    assert kappa(changed(DtcwtMrf(), sample), PATCH) > 0.85


@pytest.mark.parametrize(
    ("method", "pixel_by_pixel"),
    [(EmMrf(), EmMrf(beta=0.0)), (LevelSet(), LevelSet(mu=0.0)), (RandomWalk(), RandomWalk(levels=0))],
    ids=["field", "contour", "seeds"],
)
def test_neighbours_overrule_the_noise_of_single_pixels(method, pixel_by_pixel):
    sample = differing_by(noisy(60 + 40 * PATCH, 13))
    assert kappa(changed(pixel_by_pixel, sample), PATCH) < 0.9
    assert kappa(changed(method, sample), PATCH) > 0.95


@pytest.mark.parametrize("beta", [0.0, 90.0, 400.0])
def test_a_walk_along_a_ramp_meets_each_step_as_a_resistance(beta):
    ramp = np.r_[np.linspace(0, 30, 30), 36, 42, 44, 56, 58, 64, np.linspace(70, 100, 30)]
    sample = differing_by(np.tile(ramp, (8, 1)))
    chances = RandomWalk(beta=beta, levels=0).fit(sample).predict(sample).score[4]
    first, last = np.flatnonzero(chances <= 0)[-1], np.flatnonzero(chances >= 1)[0]
    assert ramp[first] < 44 < 56 < ramp[last]
    resistances = np.exp(beta * np.diff(ramp[first : last + 1] / ramp.max()) ** 2)  # Eq. 1
    assert chances[first + 1 : last] == pytest.approx(np.cumsum(resistances)[:-1] / resistances.sum(), abs=0.005)
