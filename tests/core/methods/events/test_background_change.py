"""An event is classified relative to the background change, such as green-up, and to its noise, such as speckle."""

import numpy as np
import pytest
from scenes import NAMES, covered, disc, kappa, speckled, textured

from changemap import Burn, Flood, detect
from changemap.core.metadata.bands import Role
from changemap.core.methods.events.background import MIN_RESIDUAL_STD, BackgroundChange
from changemap.core.methods.events.network import apply_affine
from changemap.core.methods.events.pixel_features import build_feature_matrix

SIDE = 96
PATCH, LAND = disc(0.15, SIDE), textured((SIDE, SIDE), bands=1).clip(60) / 330


def burnt(before, after):
    scalings = {"before_scaling": (1e-4, 0), "after_scaling": (1e-4, 0)}
    return detect(before, after.astype("u2"), Burn(), band_names=NAMES, **scalings).change


def flooded(looks, darkening=1.0):
    before, after = speckled(LAND, 1, looks), speckled(LAND * np.where(PATCH, darkening, 1), 2, looks)
    return detect(before**2, after**2, Flood(), imagery="sar", coregister=False).change


@pytest.mark.parametrize("greened", [PATCH, ~PATCH], ids=["a patch", "all but a patch"])
def test_neither_land_that_greens_nor_land_that_stays_brown_is_a_burn(greened):
    after = covered(2, (greened, "forest"), background="leafless", side=SIDE)
    assert not burnt(covered(1, background="leafless", side=SIDE), after).any()


def test_a_scene_that_greens_does_not_hide_a_light_burn():
    after = 0.55 * covered(2, side=SIDE) + 0.45 * covered(2, (PATCH, "burn"), side=SIDE)
    assert kappa(burnt(covered(1, background="dry forest", side=SIDE), after), PATCH) > 0.9


@pytest.mark.parametrize("noise_std", [0.0, 0.2])
def test_the_features_hold_the_residual_from_the_background_change_and_its_whitened_form(noise_std):
    def descriptors(earlier, extra_change):
        greening = np.array([[-0.3], [0.4], [-0.2]]) - 0.3 * earlier  # Dark land gains most.
        return np.vstack([earlier, earlier + greening + extra_change] * 2)

    random, extra_change = np.random.default_rng(0), np.array([[0.2], [-0.5], [0.3]])
    background = BackgroundChange.fit(
        descriptors(random.normal(size=(3, 4000)), random.normal(0, noise_std, (3, 4000)))
    )
    matrix = build_feature_matrix((Role.RED, Role.NIR, Role.SWIR_2), background)
    residual, whitened = np.split(apply_affine(matrix, descriptors(np.ones((3, 1)), extra_change))[9:15], 2)
    assert residual == pytest.approx(extra_change, abs=0.03)
    # The tolerance is wide, because trimming narrows the noise.
    assert whitened == pytest.approx(extra_change / max(noise_std, MIN_RESIDUAL_STD), rel=0.4)


@pytest.mark.parametrize("looks", [1, 4])
def test_speckle_alone_is_no_flood(looks):
    assert not flooded(looks).any()


def test_a_darkening_that_speckle_would_explain_is_a_flood_only_in_smooth_images():
    assert flooded(1, 0.75).mean() < 0.01
    assert kappa(flooded(10**6, 0.75), PATCH) > 0.8


def test_in_smooth_images_a_slight_darkening_is_still_no_flood():
    assert not flooded(10**6, 0.95).any()


def test_speckle_on_land_is_not_taken_for_earlier_water():
    before, after = speckled(LAND, 1, 2), speckled(np.where(PATCH, 0.03, LAND), 2, 2)
    assert detect(before**2, after**2, Flood(), imagery="sar", coregister=False).change[PATCH].mean() > 0.93
