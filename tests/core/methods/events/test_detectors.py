"""The detectors of fire, flood and vegetation loss, on synthetic reflectance."""

import pickle

import numpy as np
import pytest
from codes import codes, raises
from scenes import EVENTS, NAMES, covered, disc, kappa, mapped, speckled, textured

from changemap import Burn, Flood, VegetationLoss, detect
from changemap.core import pipeline
from changemap.core.base.options import Options
from changemap.core.base.runner import Runner
from changemap.core.base.windows import Tile, Window
from changemap.core.metadata.bands import Imagery
from changemap.core.metadata.scene import prepare_array_pair
from changemap.core.preprocess import sampling
from changemap.core.synthetic import BAND_NAMES, Landscape

LAKE, PATCH = disc(0.06, centre=(0.15, 0.85)), disc(0.15)
every_event = pytest.mark.parametrize("event", EVENTS)


def pair(event, where=PATCH):
    return covered(1, (LAKE, "lake")), covered(2, (where, event), (LAKE, "lake"))


def detect_event(event, before, after, **options):
    return detect(before, after, EVENTS[event](), **{"band_names": NAMES, **options})


@every_event
@pytest.mark.parametrize("fraction", [0.002, 0.15, 0.9])
@pytest.mark.parametrize(
    "rescale",
    [lambda x: x, lambda x: x / 1e4, lambda x: (x / 14).clip(0, 254).astype("u1")],
    ids=["10000", "1", "8 bits"],
)
def test_an_event_of_any_extent_is_found_on_any_scale(event, fraction, rescale):
    truth = disc(fraction, centre=(0.6, 0.4)) & ~LAKE
    result = detect_event(event, *map(rescale, pair(event, truth)))
    assert kappa(result.change, truth) > 0.85
    assert not result.warnings


@pytest.mark.parametrize(
    ("detector", "event"),
    [("burn", "flood"), ("flood", "burn"), ("flood", "vegetationloss"), ("burn", "vegetationloss")],
)
def test_another_event_is_not_reported(detector, event):
    assert detect_event(detector, *pair(event)).change.mean() < 0.002


@every_event
def test_swapped_dates_and_illumination_alone_give_nothing(event):
    before, after = pair(event)
    swapped = detect_event(event, after, before)
    assert swapped.change.mean() < 0.002
    assert "dates-may-be-swapped" in codes(swapped.warnings)
    for gain in (0.85, 1.2):
        assert not detect_event(
            event, (before // 22).astype("u1"), (gain * pair("forest")[1] // 22).astype("u1")
        ).change.any()


@every_event
def test_tiles_holes_and_sensitivity(event):
    valid = np.ones(PATCH.shape, bool)
    valid[70:80] = False
    method, runner = EVENTS[event](), Runner()
    scene = prepare_array_pair(
        Tile(*pair(event), valid),
        NAMES,
        (None, None),
        method.requirements(),
        Imagery.AUTOMATIC,
        True,
        runner,
    )
    fitted = pipeline.fit(scene, method, Options(), runner)
    whole = mapped(fitted)
    assert (mapped(fitted, tile_size=64) == whole).all()
    assert kappa(whole[valid], PATCH[valid]) > 0.95
    assert len(pickle.dumps(fitted.model)) < 20_000
    results = [detect(*pair(event), EVENTS[event](level), band_names=NAMES) for level in (10, 50, 90)]
    assert ((results[1].score > 1) == results[1].change).all()
    assert results[0].change.sum() < results[1].change.sum() < results[2].change.sum()


@every_event
def test_a_missing_band_is_named(event):
    with raises("required-band-missing", "NIR"):
        detect_event(event, *(image[:3] for image in pair(event)), band_names=NAMES[:3])


def test_a_burn_is_found_from_red_and_near_infrared_and_the_log_says_so():
    result = detect(*(image[:4] for image in pair("burn")), Burn(), band_names=NAMES[:4])
    assert kappa(result.change, PATCH) > 0.9
    assert "no short-wave infrared" in " ".join(result.notes)


def test_a_shore_that_fell_dry_is_no_burn():
    assert not detect_event("burn", covered(1, (PATCH, "lake")), covered(2, (PATCH, "burn"))).change.any()


@pytest.mark.parametrize("fraction", [0.05, 0.9])
@pytest.mark.parametrize("scale", [np.square, lambda x: 20 * np.log10(x)], ids=["power", "decibels"])
def test_a_radar_flood_is_found_and_wind_on_the_sea_is_not(fraction, scale):
    land, truth = textured((160, 160), bands=1).clip(60) / 330, disc(fraction)
    before, after = (
        np.dstack([np.where(wet, 0.06, land), np.full_like(land, sea)]) for wet, sea in ((False, 0.125), (truth, 0.07))
    )
    change = detect(scale(speckled(before, 1, 3)), scale(speckled(after, 2, 3)), Flood()).change
    assert kappa(change[:, :160], truth) > 0.85
    assert change[:, 165:].mean() < 0.01


@pytest.mark.parametrize("as_index", [None, 1, 10_000])
@pytest.mark.parametrize("truth", [PATCH, PATCH & False], ids=["cleared", "only browner"])
def test_clearings_are_separated_from_a_general_browning(as_index, truth):
    images = covered(1), covered(2, (truth, "vegetationloss"), background="dry forest")
    if as_index:
        images = [as_index * (image[3] - 1.0 * image[0]) / (image[3] + image[0]) for image in images]
    change = detect(*images, VegetationLoss(), band_names=() if as_index else NAMES).change
    assert np.mean(change == truth) > 0.99


def test_cloud_is_no_burn_in_stretched_images():
    before, after = ((image // 22).astype("u1") for image in pair("forest"))
    after[:, PATCH] = 240
    assert not detect_event("burn", before, after).change.any()


def test_an_event_beside_stronger_change_gives_no_warning_of_noise():
    result = detect_event("burn", covered(1), covered(2, (PATCH, "burn"), background="vegetationloss"))
    assert kappa(result.change, PATCH) > 0.9
    assert "classes-not-separated" not in codes(result.warnings)


def test_a_burn_that_fades_outwards_is_mapped_beyond_its_hottest_core():
    window = Window(0, 0, 640, 640)
    before, after, changed = Landscape(window.shape).render(window)
    burnt = changed & ~Landscape(window.shape, fire=False).render(window)[2]
    assert kappa(detect(before, after, Burn(), band_names=BAND_NAMES).change, burnt) > 0.8


@pytest.mark.parametrize("event", ["burn", "flood"])
def test_a_small_event_in_a_large_scene_with_much_other_change_is_mapped_as_if_alone(event, monkeypatch):
    monkeypatch.setattr(sampling, "_MAX_PIXELS", 2**16)
    truth, clouds = np.zeros((960, 960), bool), textured((960, 960), 3, 1)[0] > 125
    truth[700:724, 300:324], clouds[660:760, 260:360] = True, False
    result = detect_event(event, covered(1, side=960), covered(2, (clouds, "cloud"), (truth, event), side=960))
    assert kappa(result.change, truth) > 0.9
    assert "Boundaries: refined" in " ".join(result.notes)


def test_a_clearing_that_stays_green_is_found_by_its_short_wave_infrared():
    assert kappa(detect_event("vegetationloss", *pair("pasture")).change, PATCH) > 0.9


def test_a_river_within_a_flood_is_no_new_water():
    river = np.abs(np.indices(PATCH.shape)[0] - 80) < 3
    change = detect_event("flood", covered(1, (river, "lake")), covered(2, (PATCH, "flood"), (river, "lake"))).change
    assert not change[river].any()
    assert kappa(change, PATCH & ~river) > 0.95


def test_a_muddy_river_that_cleared_is_no_new_water():
    river, before = np.abs(np.indices(PATCH.shape)[0] - 80) < 3, covered(1)
    before[:, river] = np.reshape([1500, 1400, 1000, 1200, 400, 250], (6, 1))
    change = detect_event("flood", before, covered(2, (PATCH | river, "flood"))).change
    assert not change[river].any()
    assert kappa(change, PATCH & ~river) > 0.95


def test_the_order_of_the_polarisations_does_not_matter():
    land = textured((64, 64), bands=2).clip(60) / 330
    before, after = speckled(land, 1) ** 2, speckled(np.where(disc(0.15, 64), 0.06, land), 2) ** 2
    one, other = (detect(before[::step], after[::step], Flood(), imagery="sar").score for step in (1, -1))
    np.testing.assert_allclose(one, other, rtol=0.02)
