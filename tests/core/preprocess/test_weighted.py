"""The weighted examples that stand for a scene."""

import numpy as np
import pytest
from scenes import disc, noisy, sample_of, scene_of, textured

from changemap.core.base.options import Options
from changemap.core.base.runner import Runner
from changemap.core.pipeline import prepare
from changemap.core.preprocess.sampling import PIXELS_PER_STRATUM, STRATUM_COUNT, WeightedPixels


@pytest.mark.parametrize("seed", range(3))
def test_rare_pixels_are_all_drawn_and_the_areas_are_unbiased(seed):
    ground, random = textured((600, 600), bands=1), np.random.default_rng(seed)
    plane, other = random.normal(size=(2, 600, 600))
    rare = random.random(plane.shape) < 0.0003
    examples = WeightedPixels.draw(sample_of(ground, noisy(ground)), plane, other + 20 * rare)
    assert examples.take(rare).sum() == rare.sum() == examples.area(examples.take(rare))
    assert len(examples.indices) < 2.1 * STRATUM_COUNT * PIXELS_PER_STRATUM
    assert examples.area_weights.sum() == pytest.approx(600**2, rel=0.05)
    assert examples.mean(examples.take(plane) > 1) == pytest.approx(0.1587, abs=0.02)


def test_in_a_large_scene_rare_change_keeps_all_its_pixels_and_its_true_share():
    before, changed = textured((2100, 2100), bands=1), disc(0.0002, 2100, (0.3, 0.7))
    sample = prepare(scene_of(before, noisy(before + 200 * changed)), Options(), Runner()).sample
    magnitude = sample.magnitude()
    examples = WeightedPixels.draw(sample, magnitude)
    found = examples.take(magnitude) > 50
    assert found.sum() > 0.9 * changed.sum() > (magnitude[sample.representative] > 50).sum()
    assert examples.mean(found) == pytest.approx(0.0002, rel=0.15)
