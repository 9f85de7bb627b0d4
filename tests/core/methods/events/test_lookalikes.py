"""Permanent water, snowy forest, shadow and terrain are no flood, and a flood beside them still is."""

import numpy as np
import pytest
from scenes import COVERS, NAMES, covered, disc, kappa, scene_of, speckled, textured
from scipy import ndimage

from changemap import Flood, detect
from changemap.core.base.options import Normalization
from changemap.core.metadata.bands import Quantity
from changemap.core.methods.auto.fusion import fit_event_classifiers, predict_event_logits
from changemap.core.preprocess.sampling import Sample

PATCH, ELSEWHERE = disc(0.1, centre=(0.27, 0.27)), disc(0.1, centre=(0.73, 0.73))
LAND = textured(PATCH.shape, bands=1).clip(60) / 330


def flooded(before, after):
    scalings = {"before_scaling": (1e-4, 0), "after_scaling": (1e-4, 0)}
    return detect(before, after.astype("u2"), Flood(), band_names=NAMES, **scalings).change


def test_a_river_within_a_flood_is_no_new_water_in_stretched_radar():
    river, flood = np.abs(np.indices(PATCH.shape)[0] - 80) < 6, disc(0.3)
    amplitudes = np.where(river, 0.09, LAND), np.where(river | flood, 0.01, LAND)  # Wind roughens the earlier river.
    before, after = (
        (450 * speckled(image, seed, 10)).clip(1, 255).astype("u1") for seed, image in enumerate(amplitudes)
    )
    change = detect(before, after, Flood(), imagery="sar").change
    assert change[76:85].mean() < 0.05  # Smoothing blurs its outermost row on either side.
    assert change[flood & ~river].mean() > 0.9


def test_cloud_shadow_on_bare_ground_is_no_flood():
    skylight = np.reshape([0.26, 0.33, 0.42, 0.17, 0.09, 0.07], (6, 1, 1))
    after = covered(2, (PATCH, "flood"), background="dry grass") * np.where(ELSEWHERE, skylight, 1)
    assert kappa(flooded(covered(1, background="dry grass"), after), PATCH) > 0.9


def test_snowy_forest_under_a_low_sun_is_no_flood():
    rise = np.gradient(ndimage.gaussian_filter(np.random.default_rng(0).normal(size=PATCH.shape), 10))[0]
    light = (1 + 0.6 * rise / rise.std()).clip(0.15)
    snowy = 0.9 * covered(2, background="spruce") + 0.1 * np.reshape(COVERS["snow"], (6, 1, 1))
    haze = np.reshape([500, 700, 1300, 300, 30, 20], (6, 1, 1))
    assert flooded(covered(1, background="spruce") + haze.astype("u2") // 2, light * snowy + haze).mean() < 0.02


@pytest.mark.parametrize("decibels", [3, 5])
def test_hills_from_opposite_orbits_are_no_flood_and_a_flood_on_the_plain_is(decibels):
    rise = np.gradient(ndimage.gaussian_filter(np.random.default_rng(0).normal(size=PATCH.shape), 7))[1]
    relief = 10 ** (decibels * rise / rise.std() / 20)
    before = np.dstack([LAND * relief, LAND])
    after = np.dstack([LAND / relief, np.where(ELSEWHERE, 0.04, LAND)])
    change = detect(speckled(before, 1) ** 2, speckled(after, 2) ** 2, Flood()).change
    assert change[:, :160].mean() < 0.03
    assert kappa(change[:, 160:], ELSEWHERE) > 0.85


def test_the_evidence_that_auto_weighs_for_a_flood_leaves_out_earlier_water():
    river, flood = np.abs(np.indices(PATCH.shape)[0] - 80) < 3, disc(0.3)
    before, after = (speckled(np.where(water, 0.03, LAND), 1, 30) for water in (river, river | flood))
    scene = scene_of(before, after, quantity=Quantity.AMPLITUDE)
    sample = Sample.from_tile(scene.tile, scene.tile.valid, scene.metadata, Normalization.NONE)
    (classifier,) = fit_event_classifiers(sample, is_large_scene=False)
    logits = predict_event_logits(classifier, sample)
    assert logits[79:82].max() < -6  # Lower than the network can give
    assert np.median(logits[flood]) > 0
