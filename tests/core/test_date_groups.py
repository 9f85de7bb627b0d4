"""The date groups of a scene reach the method, pixel for pixel, through every step of the pipeline."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import mapped, noisy, scene_of, textured

from changemap.core import pipeline
from changemap.core.base.options import Options
from changemap.core.base.runner import Runner
from changemap.core.metadata.requirements import Requirements
from changemap.core.methods.method import MagnitudeModel, Method, Prediction
from changemap.core.preprocess import sampling


class MarksOddGroups(MagnitudeModel):
    def predict(self, tile):
        return Prediction(tile.date_groups % 2 == 1, tile.magnitude())


@pytest.mark.parametrize("sample_pixels", [2**21, 2**16], ids=["whole", "windows"])
def test_date_groups_survive_despiking_registration_and_sampling(sample_pixels, monkeypatch):
    monkeypatch.setattr(sampling, "_MAX_PIXELS", sample_pixels)
    before = textured((270, 300))
    after = noisy(np.roll(before, 3, axis=2))
    after[:, 5::20, 5::20] = 5000
    groups = 20240101 + (before[0] > 100)  # The earlier image then tells where each group must lie.
    samples = []

    class Recorder(Method):
        def requirements(self):
            return Requirements(despike=True, coregister=True, sampling_priority=self.priority)

        def priority(self, overview):
            samples.append(overview)
            return overview.magnitude()

        def fit(self, sample):
            samples.append(sample)
            return MarksOddGroups(1.0)

    scene = scene_of(before, after)
    scene = replace(scene, tile=replace(scene.tile, date_groups=groups))
    fitted = pipeline.fit(scene, Recorder(), Options(), Runner(tile_size=128))
    assert fitted.scene.spike_filter
    assert fitted.scene.resampler
    assert len(samples) == (1 if groups.size < sample_pixels else 2)
    for sample in samples:
        darker, brighter = (sample.before[0][sample.valid & (sample.date_groups == day)] for day in np.unique(groups))
        assert darker.max() <= brighter.min()
        assert len(darker) + len(brighter) == sample.valid.sum()
    assert (mapped(fitted, tile_size=128) == groups % 2)[5:-5, 5:-5].all()
