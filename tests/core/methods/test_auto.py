"""What the automatic method promises beyond the others."""

import numpy as np
import pytest
from codes import codes
from scenes import NAMES, covered, disc, kappa, landscape, noisy, speckled, textured
from scipy import ndimage

from changemap import Auto, Threshold, detect
from changemap.core.methods.auto.difference import OPTICAL_WEIGHTS
from changemap.core.methods.method import score_to_sensitivity

LAND = textured((256, 256))


def square(fraction):
    truth, side = np.zeros((256, 256), bool), round(256 * fraction**0.5)
    truth[:side, :side] = True
    return truth


@pytest.mark.parametrize("shift", [(0, 0), (0.4, 0.3), (-2.5, 1.5)])
@pytest.mark.parametrize("seed", range(2))
def test_lighting_noise_and_a_shift_are_no_change(shift, seed):
    land = textured((200, 200), seed)
    result = detect(land, ndimage.shift(noisy(1.2 * land + 9, 1.5), (0, *shift), order=1, mode="nearest"))
    assert not (result.change == 1).any()
    assert "No significant change was found." in result.notes


@pytest.mark.parametrize("looks", [1, 4, 16])
def test_speckle_is_no_change(looks):
    images = (speckled(LAND[0].clip(10), seed, looks) for seed in (1, 2))
    assert np.mean(detect(*images, imagery="sar").change == 1) < 0.001


@pytest.mark.parametrize("fraction", [0.001, 0.05, 0.4, 0.65])
def test_rare_and_widespread_change_keep_their_boundary(fraction):
    truth = square(fraction)
    after = np.where(truth, textured((256, 256), 9) + np.array([70, -60, 50])[:, None, None], LAND)
    change = detect(LAND, noisy(0.8 * after + 30)).change
    assert change[truth].mean() > 0.99
    assert not change[~ndimage.binary_dilation(truth)].any()


@pytest.mark.parametrize("fraction", [0.004, 0.4, 0.7])
def test_rare_and_widespread_floods_in_sar(fraction):
    land, truth = LAND[0].clip(30), square(fraction)
    assert kappa(detect(speckled(land, 1), speckled(np.where(truth, 12, land), 2), imagery="sar").change, truth) > 0.85


def test_new_roads_one_and_two_pixels_wide_are_kept():
    truth = np.eye(256, dtype=bool)
    truth[80] = truth[:, 150:152] = True
    change = detect(LAND, noisy(np.where(truth, 190, LAND))).change
    assert change[truth].mean() > 0.95
    assert kappa(change, truth) > 0.85


def test_sensitivity_only_ever_adds_change():
    before, after, _ = landscape()
    images = noisy(before, 200, 1), noisy(after, 200, 2)
    maps = [detect(*images, Auto(sensitivity)).change for sensitivity in (0, 30, 50, 70, 100)]
    assert all((less <= more).all() for less, more in zip(maps, maps[1:]))
    assert maps[0].sum() < maps[2].sum() < maps[4].sum()


@pytest.mark.parametrize("bands", [[0], [3], [0, 1, 2], [0, 1, 2, 3]])
def test_large_clearings_in_an_even_forest(bands):
    """Nearly all contrast in this scene is change, and the unchanged forest shows little but noise."""
    before, after, truth = landscape(128, 144)
    assert kappa(detect(before[bands], after[bands]).change, truth) > 0.9
    assert kappa(detect(before[bands], after[bands], Threshold()).change, truth) > 0.9


def test_strong_change_does_not_hide_subtle_change_that_keeps_its_edges():
    strong, subtle = disc(0.1, 256, (0.25, 0.25)), disc(0.1, 256, (0.7, 0.7))
    after = np.where(strong, 250, LAND + subtle * np.array([14, -10, 8])[:, None, None])
    assert kappa(detect(LAND, noisy(after, 1)).change, strong | subtle) > 0.9


def test_earthworks_far_below_the_relief_but_above_the_noise_are_found():
    relief, works = 300 + 30 * ndimage.gaussian_filter(LAND[0], 20), disc(0.04, 256)
    assert kappa(detect(noisy(relief, 0.05, 2), noisy(relief + 2 * works + 1.5, 0.05)).change, works) > 0.9


@pytest.mark.parametrize("disturbance", ["sea", "cloud", "spikes"])
def test_sea_cloud_and_spikes_do_not_move_the_result_elsewhere(disturbance):
    before, after, truth = landscape()
    before, after, elsewhere = before * 1.0, after * 1.0, np.ones(truth.shape, bool)
    if disturbance == "sea":
        seas = (noisy(np.full((4, 192, 600), level), 10, level) for level in (300, 420))
        before, after = (np.dstack(parts) for parts in zip((before, after), seas))
    elif disturbance == "cloud":
        elsewhere = ~disc(0.25, 192)
        after[:, disc(0.2, 192)] = 9000
    else:
        after[:, np.random.default_rng(0).random(truth.shape) < 0.003] = 60_000
    assert kappa(detect(before, after).change[:, :192][elsewhere], truth[elsewhere]) > 0.85


@pytest.mark.parametrize(("event", "words"), [("burn", "burnt"), ("flood", "flooded")])
def test_an_event_over_most_of_the_scene_is_mapped_as_a_whole(event, words):
    result = detect(covered(1), covered(2, (disc(0.8), event)), band_names=NAMES)
    assert kappa(result.change, disc(0.8)) > 0.9
    assert words in " ".join(result.notes)


def test_beside_an_event_over_most_of_the_scene_other_change_is_kept_and_none_is_invented():
    burnt, cleared = disc(0.7, centre=(0.2, 0.2)), disc(0.012, centre=(0.92, 0.92))
    result = detect(covered(1), covered(2, (burnt, "burn"), (cleared, "vegetationloss")), band_names=NAMES)
    assert kappa(result.change, burnt | cleared) > 0.9
    assert result.change[cleared].mean() > 0.9
    assert "WHOLE_EVENTS" not in " ".join(result.notes + result.warnings)


def test_dates_with_no_texture_in_common_give_a_warning():
    assert "low-confidence" in codes(detect(LAND, textured((256, 256), 5)).warnings)


@pytest.mark.slow
@pytest.mark.parametrize("event", ["burn", "flood"])
def test_an_event_of_a_thousandth_of_a_large_scene_is_mapped_as_a_whole(event):
    """Around it, fields changed a little on their own."""
    fields = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=(160, 160)), 3)
    quiet = covered(1), (covered(2) * (1 + 0.04 * fields / fields.std())).astype("u2")
    before, after = (np.pad(image, ((0, 0), (0, 1300), (0, 1300)), "symmetric") for image in quiet)
    truth, window = np.zeros((1460, 1460), bool), np.s_[..., 640:800, 960:1120]
    truth[window], after[window] = disc(0.082), covered(2, (disc(0.082), event))
    result = detect(before, after, band_names=NAMES)
    assert kappa(result.change, truth) > 0.85
    assert "Detected a " in " ".join(result.notes)


@pytest.mark.parametrize("fraction", [0.002, 0.02])
@pytest.mark.parametrize("seed", range(2))
def test_sparse_change_in_radar_is_found(fraction, seed):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(400, 400)), 6)
    land, truth = textured((400, 400), bands=1).clip(30), field > np.quantile(field, 1 - fraction)
    change = detect(speckled(land, 1), speckled(land * np.where(truth, 1.9, 1), 2), imagery="sar").change
    assert kappa(change, truth) > 0.75


def test_the_threshold_does_not_follow_the_fraction_of_unchanged_pixels():
    random, weights = np.random.default_rng(0), OPTICAL_WEIGHTS
    unchanged, change = random.normal(0, 0.4, 5000), random.normal(3.5, 0.4, 5000)
    few, many = (
        weights.estimate_threshold(0, np.r_[unchanged, change], np.repeat([times, 1], 5000), 6) for times in (0.5, 1000)
    )
    assert 1 < few < 2.7
    assert many == pytest.approx(few, abs=0.1)


def test_other_change_that_an_event_suppresses_is_named_and_can_be_kept():
    burnt, harvested = disc(0.02, 400, (0.15, 0.15)), disc(0.25, 400, (0.65, 0.65))
    before, after = covered(1, side=400), covered(2, (burnt, "burn"), side=400)
    after = np.where(harvested, after * np.reshape([1.35, 1.3, 1.3, 1.1, 1.15, 1.15], (6, 1, 1)), after).astype("u2")
    whole, general = (detect(before, after, Auto(whole_events=on), band_names=NAMES) for on in (True, False))
    assert kappa(whole.change, burnt) > 0.9
    assert "other-change-omitted" in codes(whole.warnings)
    assert kappa(general.change, burnt | harvested) > 0.9


def test_unmasked_cloud_gives_a_warning():
    before, after, _ = landscape()
    assert "possible-cloud" in codes(detect(before[:3], np.where(disc(0.2, 192), 9000, after[:3])).warnings)


def test_an_empty_map_warns_only_if_change_came_close():
    after = noisy(LAND + disc(0.05, 256) * np.array([3, -2, 2])[:, None, None])
    highest = detect(LAND, after).score.max()
    close, far = (detect(LAND, after, Auto(score_to_sensitivity(times * highest))) for times in (1.1, 2))
    assert not close.change.any()
    assert close.warnings[0].code == "empty-map"
    assert not far.warnings
