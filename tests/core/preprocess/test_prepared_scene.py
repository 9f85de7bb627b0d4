"""The order of the preprocessing steps between the reader and a method."""

import numpy as np
from scenes import scene_of, textured

from changemap.core.base.options import Options
from changemap.core.base.runner import Runner
from changemap.core.base.windows import Window
from changemap.core.metadata.requirements import Requirements
from changemap.core.pipeline import prepare


def test_spikes_are_removed_before_resampling_can_spread_them():
    before = textured((256, 256)).astype("f4")
    after = np.roll(before, 3, axis=-1)
    after[:, 20::30, 20::30] = 1e6
    scene = prepare(scene_of(before, after), Options(coregister=True), Runner(), Requirements(despike=True)).scene
    assert scene.spike_filter
    assert scene.resampler
    whole = scene.read(Window.whole(scene.shape))
    assert whole.after.max() < 2 * before.max()

    window = Window(50, 47, 120, 130)  # Its corner is a spike.
    assert np.allclose(scene.read(window).after, whole.after[window.slices], atol=1e-3)
