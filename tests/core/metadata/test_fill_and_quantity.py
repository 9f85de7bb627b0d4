"""Untagged fill, radar and class maps are detected from the pixel values."""

import numpy as np
import pytest
from codes import codes, understood
from scenes import kappa, landscape, speckled, textured
from scipy import ndimage

from changemap import PcaKMeans, Threshold, detect
from changemap.core.metadata import pixel_sample

B, A, _ = landscape()
BACKSCATTER = textured((192, 192), bands=1).clip(30)
FLOOD = np.zeros((192, 192), bool)
FLOOD[60:120, 70:150] = True
AMPLITUDES = speckled(BACKSCATTER, 1, 2) / 300, speckled(np.where(FLOOD, 15, BACKSCATTER), 2, 2) / 300
ROWS, COLUMNS = np.indices(FLOOD.shape)
CORNER, HOLE, FRINGE = ROWS + COLUMNS < 70, np.hypot(ROWS - 150, COLUMNS - 40) < 20, COLUMNS < 14 + 6 * (ROWS // 9 % 2)


def stretched(image):
    return np.interp(image, np.percentile(image, (1, 99.9)), (0, 255)).astype("u1")


FILLS = {
    "-9999": (B.astype("i2"), np.where(CORNER, -9999, A.astype("i2")), CORNER),
    "-9999 in one band": (B.astype("f4"), np.where(HOLE & (np.arange(4) == 2)[:, None, None], -9999.0, A), HOLE),
    "65535": (B, np.where(CORNER, 65535, A).astype("u2"), CORNER),
    "a white collar": (stretched(B), np.where(FRINGE, 255, stretched(A)).astype("u1"), FRINGE),
    "zero holes": (B, A * ~HOLE, HOLE),
    "one band ends sooner": (B + 7000, (A + 7000) * ~(FRINGE & (np.arange(4) == 1)[:, None, None]), FRINGE),
    "zero holes in an index": (B[3] / 3000 - 1, (A[3] / 3000 - 1) * ~HOLE, HOLE),
    "a radar fringe": (AMPLITUDES[0] ** 2, AMPLITUDES[1] ** 2 * ~FRINGE, FRINGE),
    "a noise floor": (AMPLITUDES[0] ** 2, np.where(FRINGE, 1e-3, 1) * AMPLITUDES[1] ** 2, FRINGE),
}


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("name", FILLS)
def test_untagged_fill_is_masked_unless_auto_detection_is_off(name, large, monkeypatch):
    if large:
        monkeypatch.setattr(pixel_sample, "_MAX_WHOLE_IMAGE_VALUES", 0)
        monkeypatch.setattr(pixel_sample, "_WINDOW_SIZE", 30)
    before, after, fill = FILLS[name]
    result = detect(before, after, Threshold())
    assert np.mean(result.change[fill] == 255) > 0.995
    assert not (result.change[~ndimage.binary_dilation(fill, iterations=5)] == 255).any()
    assert "untagged fill" in " ".join(result.notes)
    if not large:
        assert detect(before, after, Threshold(), guess=False).change.max() == 1


def test_dark_water_that_fades_to_zero_is_data():
    lake = ndimage.gaussian_filter((COLUMNS < 60) * 1.0, 2)
    after = (speckled(BACKSCATTER * (1 - lake), 2) - 10).clip(0, 255).astype("u1")
    change = detect(speckled(BACKSCATTER, 1).clip(0, 255).astype("u1"), after, PcaKMeans(), imagery="sar").change
    assert (change[:, :50] == 1).all()


def test_a_white_roof_and_a_dark_flood_at_the_edge_are_data():
    assert detect(stretched(B), np.where(HOLE, 255, stretched(A)).astype("u1"), Threshold()).change.max() == 1
    assert detect(AMPLITUDES[0], np.where(FRINGE, 0.15, 1) * AMPLITUDES[1], Threshold()).change.max() == 1


RADAR_QUANTITIES = {
    "amplitude": lambda x: x,
    "power": np.square,
    "decibels": lambda x: 20 * np.log10(x),
    "decibels times 100": lambda x: (2000 * np.log10(x)).astype("i2"),
}


@pytest.mark.parametrize("earlier", RADAR_QUANTITIES)
@pytest.mark.parametrize("later", RADAR_QUANTITIES)
def test_radar_is_recognised_in_each_dates_own_quantity(earlier, later):
    result = detect(RADAR_QUANTITIES[earlier](AMPLITUDES[0]), RADAR_QUANTITIES[later](AMPLITUDES[1]), PcaKMeans())
    for cell, quantity in zip(understood(result.notes, "Sensor"), (earlier, later)):
        assert f"radar {quantity} (auto-detected)" in cell
    assert kappa(result.change, FLOOD) > 0.93


@pytest.mark.parametrize("quantity", ["amplitude", "power"])
@pytest.mark.parametrize("decibels", [{"VV": -5, "VH": -12}, {"VH": -16}], ids=["wet forest", "VH alone"])
def test_a_cross_polarised_band_tells_power_from_amplitude(decibels, quantity):
    gains = np.reshape([10 ** (level / 20) for level in decibels.values()], (-1, 1, 1))
    images = (RADAR_QUANTITIES[quantity](gains * image / np.percentile(image, 75)) for image in AMPLITUDES)
    for cell in understood(detect(*images, Threshold(), band_names=list(decibels)).notes, "Sensor"):
        assert f"radar {quantity}" in cell


def test_optical_bands_and_heights_are_not_taken_for_radar_or_classes():
    heights = ndimage.gaussian_filter(BACKSCATTER[0], 6)
    for image in (B, B[3], stretched(B[0]), heights - 120, heights.round()):
        assert understood(detect(image, image + 1, Threshold()).notes, "Sensor") == ["unknown"] * 2


@pytest.mark.parametrize(
    ("images", "options", "quantities"),
    [
        (np.square(AMPLITUDES), {"imagery": "optical"}, ("optical", "radar power")),
        (np.square(AMPLITUDES), {"imagery": "sar_decibels"}, ("radar decibels",)),
        ((B[2:], A[2:]), {"imagery": "sar", "band_names": ["blue", "nir"]}, ("optical",)),
    ],
)
def test_a_choice_that_the_values_contradict_gives_a_warning(images, options, quantities):
    warnings = detect(*images, Threshold(), **options).warnings
    mismatch = warnings[codes(warnings).index("imagery-type-mismatch")]
    assert all(quantity in mismatch for quantity in quantities)


def test_class_maps_are_compared_by_their_codes():
    before = np.array([311, 312, 211, 512])[np.digitize(ndimage.gaussian_filter(BACKSCATTER[0], 3), (95, 100, 110))]
    after = np.where(FLOOD & (before == 312), 311, np.where(HOLE, 112, before))
    assert (detect(before, after).change == (before != after)).all()
    assert "class-maps-unsupported" in codes(detect(before, after, PcaKMeans()).warnings)
