"""`vegetationloss` finds a loss in any kind of forest and image, and none where no forest stood."""

import numpy as np
import pytest
from scenes import COVERS, NAMES, covered, disc, kappa

from changemap import VegetationLoss, detect

STAND, PATCH = disc(0.4), disc(0.2)


def spruce(fate):
    return covered(1, (STAND, "spruce")), covered(2, (STAND, "spruce"), (PATCH, fate))


def lost(images, names=NAMES):
    return detect(*images, VegetationLoss(), band_names=names).change


@pytest.mark.parametrize("fate", ["herbs", "dead spruce"])
def test_conifers_that_are_felled_or_die_are_found_although_near_infrared_rises(fate):
    assert kappa(lost(spruce(fate)), PATCH) > 0.9


@pytest.mark.parametrize(("name", "band"), [("NDMI", 4), ("NBR", 5), ("", 4)])
def test_one_band_of_a_moisture_index_is_enough(name, band):
    images = covered(1), covered(2, (PATCH, "pasture"))
    indices = [((image[3] - 1.0 * image[band]) / (image[3] + image[band]))[None] for image in images]
    assert kappa(lost(indices, [name]), PATCH) > 0.9


def test_digital_numbers_without_short_wave_infrared_are_enough():
    def digital_numbers(image, sun):
        red, green, blue, nir = image[:4]
        radiance = np.stack([blue + 700, green + 450, red + 280, 0.6 * red + 0.25 * nir + 200, nir + 120])
        return (radiance * np.reshape([6.3, 5.9, 5, 4.4, 3.6], (5, 1, 1)) * sun).astype("u2")

    images = map(digital_numbers, spruce("herbs"), (0.8, 0.95))
    assert kappa(lost(images, ["blue", "green", "red", "rededge", "nir"]), PATCH) > 0.9


@pytest.mark.parametrize("snow_before", [0, 0.12], ids=["after summer", "two winters"])
def test_a_clearing_shows_in_snow_and_older_open_land_does_not(snow_before):
    meadow = disc(0.05, centre=(0.15, 0.15))

    def snowy(seed, under_canopy, open_land):
        fraction = np.where(open_land, 0.85, under_canopy) * (under_canopy > 0)
        land = covered(seed, (meadow, "dry grass"), background="spruce")
        return ((1 - fraction) * land + fraction * np.reshape(COVERS["snow"], (6, 1, 1))).astype("u2")

    assert kappa(lost((snowy(1, snow_before, meadow), snowy(2, 0.12, meadow | PATCH))), PATCH) > 0.9


@pytest.mark.parametrize("background", ["forest", "dry grass"])
def test_a_harvested_field_is_left_out_beside_a_clearing(background):
    field, wood = disc(0.08, centre=(0.25, 0.25)), disc(0.08, centre=(0.7, 0.7))
    before = covered(1, (field, "crop"), (wood, "forest"), background=background)
    change = lost((before, covered(2, (field, "stubble"), (wood, "vegetationloss"), background=background)))
    assert change[field].mean() < 0.2
    assert change[wood].mean() > 0.9
