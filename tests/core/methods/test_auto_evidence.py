"""How the automatic method smooths its evidence, and joins it with that of an event."""

import numpy as np
from scenes import disc, noisy, sample_of, textured

from changemap.core.methods.auto.difference import SpectralComparison
from changemap.core.methods.auto.fusion import DetectedEvent, fuse_logits, measure_event_predictors
from changemap.core.preprocess.sampling import WeightedPixels


def test_the_less_the_dates_share_their_edges_the_wider_the_smoothing():
    def sigma(after):
        sample = sample_of(ground, noisy(after))
        return SpectralComparison.fit(sample, sample.valid)[0].sigma

    ground = textured((96, 96))
    assert sigma(ground) < 1
    assert sigma(np.roll(ground, (3, 3), (1, 2))) > 3


def test_other_change_gives_way_only_to_an_event_that_is_believed():
    def other_change(belief):
        return fuse_logits(np.float32([2]), [(DetectedEvent(None, belief, 0.0), np.float32([-6]))])[0]

    assert other_change(1.0) < 0 < other_change(0.5)


def test_scattered_false_alarms_do_not_hide_the_solid_heart_of_an_event():
    heart, specks = disc(0.03, 400), np.random.default_rng(0).random((400, 400)) < 0.1
    examples = WeightedPixels(np.arange(heart.size), np.ones(heart.size), np.ones(heart.shape, bool))
    with_heart, without = (
        measure_event_predictors(odds.astype("f4"), np.zeros(heart.shape), examples)[0]
        for odds in (np.select([heart, specks], [5, 1], -4), np.where(specks, 1, -4))
    )
    assert with_heart > 0.9
    assert without < 0.2
