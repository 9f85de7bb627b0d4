"""The event detectors' warnings of confounders, empty maps and scenes unlike their training data."""

import re

import numpy as np
import pytest
from codes import codes
from scenes import EVENTS, NAMES, covered, disc, kappa, speckled, textured
from scipy import ndimage

from changemap import Burn, Flood, VegetationLoss, detect

PATCH, ELSEWHERE = disc(0.1, centre=(0.3, 0.3)), disc(0.2, centre=(0.72, 0.72))


def slopes():
    rise = np.gradient(ndimage.gaussian_filter(np.random.default_rng(0).normal(size=PATCH.shape), 6))[0]
    return rise / rise.std()


@pytest.mark.parametrize("event", EVENTS)
def test_an_empty_map_says_so(event):
    result = detect(covered(1), covered(2), EVENTS[event](), band_names=NAMES)
    assert not result.change.any()
    (warning,) = result.warnings
    assert warning.code == "empty-map"
    assert re.findall(r"\d+(?:\.\d+)?", warning)[:2] == [f"{result.score.max():.2g}", "1"]  # Highest score, threshold


def test_an_empty_map_names_the_sensitivity_that_would_fill_it():
    images = covered(1), (0.75 * covered(2) + 0.25 * covered(2, (PATCH, "burn"))).astype("u2")
    warnings = " ".join(detect(*images, Burn(0), band_names=NAMES).warnings)
    needed = int(re.search(r"sensitivity \D{0,4}(\d+)", warnings)[1])
    assert [detect(*images, Burn(level), band_names=NAMES).change.any() for level in (needed - 1, needed)] == [0, 1]


@pytest.mark.parametrize("cover", ["snow", "cloud"])
@pytest.mark.parametrize("event", EVENTS)
def test_snow_and_cloud_are_named_and_not_mapped(event, cover):
    images = (
        covered(1, (ELSEWHERE & (cover == "snow"), cover)),
        covered(2, (PATCH, event), (ELSEWHERE & (cover == "cloud"), cover)),
    )
    result = detect(*images, EVENTS[event](), band_names=NAMES, before_scaling=(1e-4, 0), after_scaling=(1e-4, 0))
    assert kappa(result.change, PATCH) > 0.9
    assert f"possible-{cover}" in codes(result.warnings)


def test_a_dry_season_is_named():
    shed = (0.7 + 0.15 * slopes()).clip(0, 1)
    after = ((1 - shed) * covered(2) + shed * covered(2, background="leafless")).astype("u2")
    result = detect(covered(1), after, VegetationLoss(), band_names=NAMES)
    assert result.change.mean() < 0.05
    assert "possible-seasonal-change" in codes(result.warnings)


def test_haze_is_not_taken_for_a_dry_season():
    hazy = covered(2) + np.reshape([450, 550, 700, 250, 100, 50], (6, 1, 1)).astype("u2")
    result = detect(covered(1), hazy, VegetationLoss(), band_names=NAMES)
    assert not result.change.any()  # With an empty map, every error source is a warning.
    assert "possible-seasonal-change" not in codes(result.warnings)


def test_hills_under_a_low_sun_are_named():
    skylight = np.reshape([0.15, 0.2, 0.3, 0.1, 0.04, 0.03], (6, 1, 1))
    after = covered(2) * (skylight + (1 - skylight) * (1 - 0.8 * slopes()).clip(0))
    result = detect(covered(1), after.astype("u2"), Flood(), band_names=NAMES)
    assert result.change.mean() < 0.05
    assert "possible-shadow" in codes(result.warnings)


@pytest.mark.parametrize("opposite", [True, False])
def test_radar_from_opposite_orbits_is_named(opposite):
    land, relief = textured(PATCH.shape, bands=1).clip(60) / 330, 10 ** (3.5 * slopes() / 20)
    before, after = speckled(land * relief, 1), speckled(land / relief if opposite else land * relief, 2)
    result = detect(before**2, after**2, Flood())
    assert opposite or not result.change.any()
    assert ("possible-orbit-mismatch" in codes(result.warnings)) == opposite


def test_a_wrong_scale_is_outside_the_training_range():
    images = covered(1), covered(2, (PATCH, "burn"))
    result = detect(*images, Burn(), band_names=NAMES, before_scaling=(1e-4, 0), after_scaling=(1e-3, 0))
    assert "unlike-training-data" in codes(result.warnings)


@pytest.mark.parametrize("gain", [0.8, 1])
def test_a_darker_later_image_is_named(gain):
    scalings = {"before_scaling": (1e-4, 0), "after_scaling": (1e-4, 0)}
    result = detect(covered(1), (gain * covered(2)).astype("u2"), Burn(), band_names=NAMES, **scalings)
    assert ("darker-overall" in codes(result.warnings)) == (gain < 1)
