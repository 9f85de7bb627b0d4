"""Gains and offsets: guessed from the numbers, stated by tags, or typed."""

import numpy as np
import pytest
from codes import codes, raises
from scenes import textured

from changemap import Burn, Threshold, detect
from changemap.core.metadata import sensors
from changemap.core.metadata.bands import Band, Role
from changemap.core.metadata.image_metadata import ImageMetadata
from changemap.core.metadata.inference import infer_metadata
from changemap.core.metadata.names import assign_roles
from changemap.core.metadata.origin import Origin
from changemap.core.metadata.pixel_sample import PixelSample
from changemap.core.metadata.scaling import UNSCALED, Scaling

NAMES = "blue", "green", "red", "nir", "swir16", "swir22"
FOREST, SOIL = np.array([0.02, 0.04, 0.025, 0.32, 0.15, 0.06]), np.array([0.09, 0.13, 0.18, 0.26, 0.34, 0.27])
DESERT, ASH = np.array([0.08, 0.14, 0.21, 0.29, 0.38, 0.33]), np.array([0.03, 0.04, 0.05, 0.08, 0.16, 0.17])
SCALINGS = UNSCALED, sensors.TEN_THOUSANDTHS, sensors.SENTINEL_2_OFFSET, sensors.LANDSAT_LEVEL_2, sensors.FULL_16_BITS
SCALING_WARNINGS = {"ambiguous-scaling", "implausible-scaling", "missing-sun-elevation", "uncalibrated-level-1"}


def ground(one=FOREST, other=SOIL, seed=0):
    """Synthetic reflectance: two covers, mixed and shaded."""
    share, light = textured((64, 64), seed, bands=2) / 100
    share = (3 * (share - np.median(share)) + 0.3).clip(0, 1)
    return (one[:, None, None] * (1 - share) + other[:, None, None] * share) * light.clip(0.8, 1.2)


def burnt(image):
    image = image.copy()
    image[:, 20:45, 15:50] = ground(ASH, ASH)[:, 20:45, 15:50]
    return image


def stored(image, scaling):
    return image if scaling == UNSCALED else ((image - scaling.offset) / scaling.gain).round().astype("u2")


def record_of(numbers, names=NAMES, tag=None):
    bands = assign_roles([Band(place, name) for place, name in enumerate(names)], None)
    known = ImageMetadata(bands=tuple(band.with_scaling(tag) if tag else band for band in bands))
    valid = np.ones(numbers.shape[1:], bool)
    return infer_metadata(known, PixelSample(numbers, valid, ~valid), lambda: None, guess=True)


@pytest.mark.parametrize("scaling", SCALINGS, ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_each_providers_scaling_is_found_from_one_image_alone(scaling, seed):
    record = record_of(stored(ground(seed=seed), scaling))
    assert {(band.physical_scaling, band.scaling.origin) for band in record.bands} == {(scaling, Origin.INFERRED)}


def test_blue_tells_a_bright_desert_from_an_offset_also_where_it_is_not_compared():
    desert = stored(ground(DESERT, 1.1 * DESERT), sensors.TEN_THOUSANDTHS)
    assert desert[2:].min() > 1000
    result = detect(desert, desert, Burn(), band_names=NAMES)
    assert "before: reflectance is the stored number times 0.0001 (guessed)." in result.notes
    assert not SCALING_WARNINGS.intersection(codes(result.warnings))


def test_two_plausible_readings_earn_a_warning_only_where_they_would_alter_the_map():
    bare = stored(ground(SOIL, 1.1 * SOIL)[2:4], sensors.TEN_THOUSANDTHS)
    warned = detect(bare, bare + 1, Burn(), band_names=["B4", "B8"]).warnings
    ambiguity = warned[codes(warned).index("ambiguous-scaling")]
    assert all(fact in ambiguity for fact in ("0.0001,-0.1", "BEFORE_SCALING", "AFTER_SCALING"))
    assert not SCALING_WARNINGS.intersection(
        codes(detect(bare, bare + 1, Threshold(), band_names=["B4", "B8"]).warnings)
    )
    typed = detect(bare, bare + 1, Burn(), band_names=["B4", "B8"], before_scaling=(1e-4, 0), after_scaling=(1e-4, 0))
    assert not SCALING_WARNINGS.intersection(codes(typed.warnings))


@pytest.mark.parametrize("scaling", SCALINGS[1:], ids=str)
def test_a_map_is_the_same_in_any_providers_numbers(scaling):
    before, after = ground(), burnt(ground())
    wanted = detect(before, after, Burn(), band_names=NAMES).change
    mixed = stored(before, sensors.TEN_THOUSANDTHS), stored(after, scaling)
    assert wanted.mean() > 0.15
    assert np.mean(detect(*mixed, Burn(), band_names=NAMES).change == wanted) > 0.995


def test_a_typed_scaling_overrules_the_guess():
    odd, before, after = Scaling(5e-5, -0.05), ground(), burnt(ground())
    result = detect(before, stored(after, odd), Burn(), band_names=NAMES, after_scaling=(odd.gain, odd.offset))
    assert "after: reflectance is the stored number times 5e-05 - 0.05 (as you chose)." in result.notes
    assert np.mean(result.change == detect(before, after, Burn(), band_names=NAMES).change) > 0.995


def test_a_scale_tag_that_is_a_divisor_divides():
    numbers = stored(ground(), sensors.TEN_THOUSANDTHS)
    assert record_of(numbers, tag=Scaling(10_000)).bands[0].physical_scaling == sensors.TEN_THOUSANDTHS
    index = record_of(2 * numbers[3:4], ["NDVI"], Scaling(10_000))
    assert (index.roles, index.bands[0].physical_scaling) == ((Role.VEGETATION_INDEX,), sensors.TEN_THOUSANDTHS)


def test_stretched_numbers_are_no_reflectance_in_any_type():
    for dtype in "u1", "u2", "f4":
        record = record_of((ground() * 500).round().astype(dtype))
        assert (record.is_8_bit, record.calibrated) == (True, False)


@pytest.mark.parametrize("text", ["0.0001,-0.1", " 1e-4 -0.1", "0,0001; -0,1", "(0.0001, \u22120.1)", [1e-4, -0.1]])
def test_a_scaling_may_be_typed_in_many_ways(text):
    assert Scaling.parse(text, "X") == sensors.SENTINEL_2_OFFSET


@pytest.mark.parametrize("text", ["ten thousand", "0.0001", "0,0", "-1,0", "nan,0", "1,inf", "1,2,3"])
def test_other_text_is_refused(text):
    with raises("invalid-scaling", "X"):
        Scaling.parse(text, "X")


def test_an_offset_is_never_ruled_out_by_the_infrared_alone():
    conifers = stored(0.45 * ground()[[3, 5]], sensors.SENTINEL_2_OFFSET)
    assert "ambiguous-scaling" in codes(detect(conifers, conifers + 1, Burn(), band_names=["B8", "B12"]).warnings)
