"""The automatic method in mosaics and composites, and in files cut close around an event."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scenes import NAMES, covered, disc, kappa, mapped, noisy, scene_of, speckled, textured

from changemap import Auto, detect
from changemap.core import pipeline
from changemap.core.base.options import Options
from changemap.core.base.runner import Runner

SIDE = 160
LAND, OTHER_LAND = textured((SIDE, SIDE)), textured((SIDE, SIDE), 9) + np.reshape([70, -60, 50], (3, 1, 1))
COLUMNS = np.indices((SIDE, SIDE))[1]
PATCHES = disc(0.03, SIDE, (0.3, 0.2)) | disc(0.03, SIDE, (0.7, 0.85))


def scaled(image, where, *gains):
    return np.where(where, image * np.reshape(gains, (-1, 1, 1)), image)


@pytest.mark.parametrize("first_column", [80, 110])
@pytest.mark.parametrize("truth", [PATCHES, PATCHES & False], ids=["change", "none"])
def test_a_region_that_differs_slightly_is_not_marked(first_column, truth):
    after = scaled(np.where(truth, OTHER_LAND, LAND), first_column <= COLUMNS, 1.1, 0.9, 1.05)
    result = detect(LAND, noisy(after, 0.7))
    assert np.mean(result.change != truth) < 0.01
    assert truth.any() or "slight-change-omitted" in [
        getattr(note, "code", "") for note in (*result.notes, *result.warnings)
    ]


def test_a_large_region_that_differs_strongly_is_marked_though_it_keeps_its_texture():
    truth = COLUMNS >= 100
    assert kappa(detect(LAND, noisy(scaled(LAND, truth, 1.5, 0.6, 1.3), 0.7)).change, truth) > 0.9


def test_a_strong_seam_between_date_groups_is_not_marked_in_any_tiling():
    groups = np.select([COLUMNS >= 110, disc(0.2, SIDE, (0.5, 0.3))], [900, -4], 7)
    after = scaled(scaled(np.where(PATCHES, OTHER_LAND, LAND), groups == 900, 1.5, 0.6, 1.3), groups == -4, 0.6)
    scene = scene_of(LAND, noisy(after))
    fitted = pipeline.fit(replace(scene, tile=replace(scene.tile, date_groups=groups)), Auto(), Options(), Runner())
    change = mapped(fitted)
    assert kappa(change, PATCHES) > 0.9
    assert (mapped(fitted, tile_size=64) == change).all()
    assert len(pickle.dumps(fitted.model)) < 10_000


def test_a_strong_seam_between_radar_date_groups_is_not_marked():
    land, groups = LAND[0].clip(30), COLUMNS // 80
    after = speckled(land * np.where(PATCHES, 3, 1) * (1 + groups), 2)
    assert kappa(detect(speckled(land, 1), after, imagery="sar", date_groups=groups).change, PATCHES) > 0.8


@pytest.mark.parametrize("fraction", [0.005, 0.2])
def test_a_date_group_that_lies_wholly_in_change_is_marked(fraction):
    truth = disc(fraction, SIDE)
    change = detect(LAND, noisy(np.where(truth, OTHER_LAND, LAND)), date_groups=truth.astype(int)).change
    assert kappa(change, truth) > 0.85


def test_a_fire_that_reverses_the_contrast_of_a_close_cut_is_not_taken_for_another_sensor():
    burnt = disc(0.8, 96)
    before, after = covered(1, side=96), covered(2, (burnt, "burn"), side=96)
    means = after[:, burnt].mean(axis=1, keepdims=True)
    after[:, burnt] = (2 * means - after[:, burnt]).clip(1)
    assert kappa(detect(before, after, band_names=NAMES).change, burnt) > 0.9


def test_a_clearing_is_found_in_a_file_cut_close_around_it():
    cleared = disc(0.75, 40)
    before, after = covered(1, side=40), covered(2, (cleared, "vegetationloss"), side=40)
    assert kappa(detect(before, after, band_names=NAMES).change, cleared) > 0.8
