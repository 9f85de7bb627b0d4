"""The order of unnamed bands is inferred from their correlations."""

from itertools import permutations

import numpy as np
import pytest
from codes import codes
from scenes import COVERS, covered, disc, kappa, noisy, textured

from changemap import Auto, PcaKMeans, detect
from changemap.core.base.runner import Runner
from changemap.core.metadata.bands import LAND_BANDS, Band, Imagery, Role
from changemap.core.metadata.image_metadata import ImageMetadata
from changemap.core.metadata.inference import STANDARD_BAND_ORDERS, infer_band_order
from changemap.core.metadata.reconcile import infer_series_metadata

NAMES = ["blue", "green", "red", "nir", "swir1", "swir2"]
TRUTH = disc(0.1)


def mosaic(seed):
    """Return a mix of vegetation and bare soil that varies in proportion, paleness, illumination and dryness."""
    leaves, soil = (np.reshape(COVERS[name], (6, 1, 1))[[2, 1, 0, 3, 4, 5]] for name in ("forest", "vegetationloss"))
    fraction, *others = (textured((160, 160), pattern, 1)[0] / 200 for pattern in range(4))
    paleness, light, dryness = (0.8 + 0.4 * plane for plane in others)
    land = (
        (fraction * leaves + (1 - fraction) * soil) * light * np.array([paleness] * 3 + [0 * light + 1] + [dryness] * 2)
    )
    return noisy(land, 5, seed).clip(1).astype("u2")


BEFORE, AFTER = mosaic(1), np.where(TRUTH, covered(2, background="burn")[[2, 1, 0, 3, 4, 5]], mosaic(2))


def inferred_roles(image):
    metadata = ImageMetadata(bands=tuple(map(Band, range(len(image)))))
    return infer_band_order(metadata, image.reshape(len(image), -1)[:, ::23]).roles


def stack_of(roles):
    """Return a stack with these roles, in which each band copies the land band that it most resembles."""
    land = dict(zip(LAND_BANDS, BEFORE))
    others = {Role.COASTAL: land[Role.BLUE], Role.RED_EDGE_1: land[Role.RED]}
    others |= dict.fromkeys((Role.CIRRUS, Role.THERMAL), textured((160, 160), bands=1)[0])
    return np.array([{**land, **others}.get(role, land[Role.NIR]) for role in roles])


@pytest.mark.parametrize("roles", STANDARD_BAND_ORDERS, ids=len)
def test_a_standard_order_is_recognised_under_two_scalings_but_not_backwards(roles):
    assert inferred_roles(stack_of(roles)) == inferred_roles(3.6 * stack_of(roles) + 7273) == roles
    assert inferred_roles(stack_of(roles).astype("f4") * np.float32(1e20)) == roles
    assert not any(inferred_roles(stack_of(roles)[::-1]))


def test_no_order_of_six_bands_is_accepted_with_its_infrared_out_of_place():
    accepted = [order for order in permutations(range(6)) if any(inferred_roles(BEFORE[list(order)]))]
    assert {order[3:] for order in accepted} == {(3, 4, 5)}


def test_a_recognised_stack_is_logged_and_mapped_as_with_its_names():
    named, unnamed = detect(BEFORE, AFTER, band_names=NAMES), detect(BEFORE, AFTER)
    assert (named.change == unnamed.change).all()
    assert "band 2 = red, band 3 = near infrared" in " ".join(unnamed.notes)
    assert not unnamed.warnings
    for other in detect(BEFORE, AFTER, guess=False), detect(BEFORE, AFTER, PcaKMeans()):
        assert "= red" not in " ".join(other.notes)


def test_one_dates_order_is_copied_to_a_date_that_hides_it():
    hazy = noisy(AFTER, 1500)
    assert not any(inferred_roles(hazy))
    notes = detect(hazy, BEFORE).notes
    assert " ".join(notes).count("band 2 = red") == 2


@pytest.mark.parametrize(("bands", "asked"), [([4, 3, 1], True), ([0, 1, 2, 3, 5], True), ([2, 1, 0], False)])
def test_names_are_asked_for_where_they_could_alter_the_map(bands, asked):
    def asks(*arguments, **options):
        return "unidentified-infrared" in codes(detect(BEFORE[bands], AFTER[bands], *arguments, **options).warnings)

    unnamed = detect(BEFORE[bands], AFTER[bands])
    assert ("unidentified-infrared" in codes(unnamed.warnings)) == asked
    assert not asks(band_names=[NAMES[band] for band in bands])
    assert not asks(Auto(whole_events=False))
    assert kappa(unnamed.change, TRUTH) > 0.3


@pytest.mark.parametrize(("hazy_dates", "is_accepted"), [(2, True), (4, False)])
def test_a_series_has_the_order_on_all_dates_or_on_none(hazy_dates, is_accepted):
    stored = np.array([BEFORE, *[noisy(AFTER, 1500)] * hazy_dates])
    known = [ImageMetadata(bands=tuple(map(Band, range(6))))] * len(stored)
    series = infer_series_metadata(known, stored, np.ones_like(stored[:, 0], bool), Imagery.AUTOMATIC, True, Runner())
    assert {image.roles for image in series.values()} == {LAND_BANDS if is_accepted else (None,) * 6}
    assert {image.calibrated for image in series.values()} == {is_accepted}
