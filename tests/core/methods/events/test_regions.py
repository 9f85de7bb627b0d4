"""The map of a place does not depend on the background change elsewhere in the scene."""

import numpy as np
import pytest
from scenes import NAMES, covered, disc, kappa, mapped, speckled, textured
from scipy import ndimage

from changemap import Auto, Burn, Flood, VegetationLoss, detect
from changemap.core import pipeline
from changemap.core.base.options import Options
from changemap.core.base.runner import Runner
from changemap.core.base.windows import Tile
from changemap.core.metadata.bands import Imagery
from changemap.core.metadata.scene import prepare_array_pair
from changemap.core.methods.events.background import BackgroundChange, assign_backgrounds

PATCH = disc(0.1)
SCALINGS = {"before_scaling": (1e-4, 0), "after_scaling": (1e-4, 0)}
DRYING = np.reshape([1.1, 1.02, 1.03, 0.9, 1.07, 1.1], (6, 1, 1))
# Scattered patches from another date
FILLED_GAPS = (ndimage.gaussian_filter(np.random.default_rng(0).normal(size=PATCH.shape), 8) > 0.02).astype(int)


def grass_fire(seed=1):
    return covered(seed, background="dry grass"), covered(seed + 1, (PATCH, "burn"), background="dry grass")


def across_a_seam(drying):
    (before, after), (other_before, other_after) = grass_fire(), grass_fire(3)
    return np.dstack([before, other_before]), np.dstack([after, other_after * drying]).astype("u2")


@pytest.mark.parametrize("method", [Burn(), Auto()], ids=["burn", "auto"])
def test_the_drier_side_of_a_seam_is_no_burn(method):
    change = detect(*across_a_seam(DRYING**1.3), method, band_names=NAMES, **SCALINGS).change
    assert kappa(change, np.hstack([PATCH, PATCH])) > 0.9


def test_a_light_burn_is_mapped_beside_another_landscape_as_if_alone():
    light = covered(1), (0.55 * covered(2) + 0.45 * covered(2, (PATCH, "burn"))).astype("u2")
    greening = covered(3, background="leafless"), covered(4, background="crop")
    alone = detect(*light, Burn(), band_names=NAMES, **SCALINGS).change
    beside = detect(*map(np.dstack, zip(light, greening, greening)), Burn(), band_names=NAMES, **SCALINGS).change
    assert kappa(alone, PATCH) > 0.9
    assert kappa(beside, np.pad(alone, ((0, 0), (0, 320)))) > 0.95


@pytest.mark.parametrize("fraction", [0.3, 0.6])
def test_a_wide_burn_of_uneven_severity_becomes_no_background(fraction):
    burnt = np.indices((256, 256))[1] < fraction * 256
    severity = burnt * (textured(burnt.shape, 7, 1)[0] / 160).clip(0.3, 1)
    after = (1 - severity) * covered(2, side=256) + severity * covered(2, background="burn", side=256)
    assert kappa(detect(covered(1, side=256), after.astype("u2"), Burn(), band_names=NAMES).change, burnt) > 0.9


def test_tiles_agree_where_the_background_varies():
    images, runner = across_a_seam(DRYING), Runner()
    tile = Tile(*images, np.ones(images[0].shape[1:], bool))
    scene = prepare_array_pair(tile, NAMES, (None, None), Burn().requirements(), Imagery.AUTOMATIC, True, runner)
    fitted = pipeline.fit(scene, Burn(), Options(), runner)
    assert len(fitted.model.classifier.backgrounds) > 1
    assert (mapped(fitted, tile_size=80) == mapped(fitted)).all()


@pytest.mark.parametrize("seed", range(3))
def test_each_side_of_a_seam_chooses_its_own_background_also_inside_an_event(seed):
    random = np.random.default_rng(seed)
    seam = 2 * random.integers(20, 40)
    is_right = np.indices((64, 120))[1] >= seam
    before = random.normal(size=(3, 64, 120))
    after = before + 0.2 * is_right + random.normal(0, 0.03, before.shape)
    unchanged = np.concatenate([before, after] * 2)
    backgrounds = [BackgroundChange.fit(unchanged[:, side]) for side in (~is_right, is_right)]
    after[:, 28:36, 10:18] += 0.2  # It looks exactly like the other side.
    after[:, 20:40, 95:115] += 2
    labels = assign_backgrounds(backgrounds, np.concatenate([before, after] * 2), np.ones_like(is_right))
    assert (labels == is_right).mean() > 0.99


@pytest.mark.parametrize(
    ("method", "cover", "event", "shift"),
    [
        (Burn(), "dry grass", "burn", DRYING**1.8),
        (VegetationLoss(), "forest", "vegetationloss", np.reshape([2, 1.4, 1.4, 0.9, 1.4, 1.6], (6, 1, 1))),
    ],
    ids=["burn", "vegetationloss"],
)
def test_gaps_that_were_filled_from_another_date_are_not_mapped_if_their_dates_are_given(method, cover, event, shift):
    before = covered(1, background=cover)
    after = (covered(2, (PATCH, event), background=cover) * np.where(FILLED_GAPS, shift, 1)).astype("u2")
    without, given = (
        kappa(detect(before, after, method, band_names=NAMES, date_groups=groups, **SCALINGS).change, PATCH)
        for groups in (None, FILLED_GAPS)
    )
    assert without < 0.7
    assert given > 0.9


def test_drier_soil_on_another_radar_date_is_no_flood_if_the_dates_are_given():
    land = textured(PATCH.shape, bands=1).clip(60) / 330
    after = np.where(PATCH, 0.04, land * np.where(FILLED_GAPS, 0.65, 1))
    images = speckled(land, 1, 30) ** 2, speckled(after, 2, 30) ** 2
    without, given = (detect(*images, Flood(), imagery="sar", date_groups=one).change for one in (None, FILLED_GAPS))
    assert kappa(without, PATCH) < 0.7
    assert kappa(given, PATCH) > 0.9


def test_a_date_group_that_lies_within_the_event_is_still_mapped():
    change = detect(*grass_fire(), Burn(), band_names=NAMES, date_groups=disc(0.06).astype(int)).change
    assert kappa(change, PATCH) > 0.9
