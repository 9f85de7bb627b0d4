"""The stratified, area-weighted sample of pixels."""

import numpy as np
import pytest
from scenes import disc, noisy, sample_of, scene_of, textured

from changemap.core.base.options import Options
from changemap.core.base.runner import Runner
from changemap.core.pipeline import prepare
from changemap.core.preprocess import sampling
from changemap.core.preprocess.sampling import PIXELS_PER_STRATUM, STRATUM_COUNT, WeightedPixels


@pytest.mark.parametrize("seed", range(3))
def test_rare_pixels_are_all_drawn_and_the_areas_are_unbiased(seed):
    image, random = textured((600, 600), bands=1), np.random.default_rng(seed)
    plane, other = random.normal(size=(2, 600, 600))
    rare = random.random(plane.shape) < 0.0003
    pixels = WeightedPixels.draw(sample_of(image, noisy(image)), plane, other + 20 * rare)
    assert pixels.take(rare).sum() == rare.sum() == pixels.area(pixels.take(rare))
    assert len(pixels.indices) < 2.1 * STRATUM_COUNT * PIXELS_PER_STRATUM
    assert pixels.area_weights.sum() == pytest.approx(600**2, rel=0.05)
    assert pixels.mean(pixels.take(plane) > 1) == pytest.approx(0.1587, abs=0.02)


def test_in_a_large_scene_rare_change_keeps_all_its_pixels_and_its_true_fraction(monkeypatch):
    monkeypatch.setattr(sampling, "_MAX_PIXELS", 2**19)
    before, changed = textured((1050, 1050), bands=1), disc(0.0002, 1050, (0.3, 0.7))
    sample = prepare(scene_of(before, noisy(before + 200 * changed)), Options(), Runner()).sample
    magnitude = sample.magnitude()
    pixels = WeightedPixels.draw(sample, magnitude)
    found = pixels.take(magnitude) > 50
    assert found.sum() > 0.9 * changed.sum() > (magnitude[sample.representative] > 50).sum()
    assert pixels.mean(found) == pytest.approx(0.0002, rel=0.15)
