"""The sample of a large scene."""

import numpy as np
import pytest
from scenes import noisy, scene_of, textured

from changemap.core.base.options import Options
from changemap.core.base.runner import Runner
from changemap.core.pipeline import prepare
from changemap.core.preprocess import sampling


@pytest.fixture
def small_samples(monkeypatch):
    monkeypatch.setattr(sampling, "_MAX_PIXELS", 2**15)


@pytest.mark.usefixtures("small_samples")
def test_the_sample_holds_rare_change_in_a_corner_at_its_true_fraction():
    before = textured((1200, 1200), bands=1)
    after = noisy(before)
    after[:, -50:, -50:] += 90
    sample = prepare(scene_of(before, after), Options(), Runner()).sample
    assert sample.valid.size < 0.03 * before.size
    assert np.mean(sample.take_pixels(sample.magnitude()) > 45) == pytest.approx(50**2 / 1200**2, rel=0.5)


@pytest.mark.usefixtures("small_samples")
def test_the_sample_finds_a_sliver_of_valid_data():
    before, valid = textured((900, 900), bands=1), np.zeros((900, 900), bool)
    valid[701:704, 101:400] = True
    assert prepare(scene_of(before, noisy(before), valid), Options(), Runner()).sample.representative.sum() > 800
