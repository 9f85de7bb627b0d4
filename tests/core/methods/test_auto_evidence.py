"""How the automatic method smooths the difference, and fuses general change with an event."""

import numpy as np
from scenes import disc, noisy, sample_of, textured

from changemap.core.methods.auto.difference import SpectralComparison
from changemap.core.methods.auto.fusion import DetectedEvent, fuse_logits, measure_event_predictors
from changemap.core.preprocess.sampling import WeightedPixels


def test_the_less_the_dates_share_their_edges_the_wider_the_smoothing():
    def sigma(after):
        sample = sample_of(land, noisy(after))
        return SpectralComparison.fit(sample, sample.valid)[0].sigma

    land = textured((96, 96))
    assert sigma(land) < 1
    assert sigma(np.roll(land, (3, 3), (1, 2))) > 3


def test_other_change_is_suppressed_only_by_a_probable_event():
    def other_change(probability):
        return fuse_logits(np.float32([2]), [(DetectedEvent(None, probability, 0.0), np.float32([-6]))])[0]

    assert other_change(1.0) < 0 < other_change(0.5)


def test_scattered_false_alarms_do_not_hide_the_compact_core_of_an_event():
    core, specks = disc(0.03, 400), np.random.default_rng(0).random((400, 400)) < 0.1
    pixels = WeightedPixels(np.arange(core.size), np.ones(core.size), np.ones(core.shape, bool))
    with_core, without = (
        measure_event_predictors(logits.astype("f4"), np.zeros(core.shape), pixels)[0]
        for logits in (np.select([core, specks], [5, 1], -4), np.where(specks, 1, -4))
    )
    assert with_core > 0.9
    assert without < 0.2
