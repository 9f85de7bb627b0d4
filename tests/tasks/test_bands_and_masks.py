"""The bands, masks, fill and ground control points of ordinary rasters are interpreted correctly."""

from functools import cache

import numpy as np
import pytest
from codes import codes, understood
from files import fresh, named, read, translated, warped, write
from osgeo import gdal
from scenes import kappa, landscape, textured
from scipy import ndimage

from changemap import Threshold, VegetationLoss, detect, detect_files

B, A, TRUTH = landscape()
NAMES = ["B4", "B3", "B2", "B8"]
CLOUD = np.zeros(TRUTH.shape, bool)
CLOUD[100:140, 20:90] = True


def mapped(before, after, **options):
    output = fresh()
    summary = detect_files(before, after, output, Threshold(), **options)
    return read(output), codes(summary.warnings)


BEFORE, AFTER = named(B, NAMES), named(A, NAMES)


@cache
def expected_map(bands):
    return mapped(BEFORE, AFTER, bands=bands)[0]


def with_wavelengths():
    def tag(dataset):
        for number, wavelength in enumerate(("0.84", "0.49", "0.56", "0.665"), 1):
            dataset.GetRasterBand(number).SetMetadata({"wavelength": wavelength, "wavelength_units": "Micrometers"})

    return write(A[::-1], edit=tag)


@pytest.mark.parametrize(
    "after",
    [
        lambda: named(A[::-1], ["B08", "B02", "B03", "B04"]),
        lambda: named(
            np.uint16([*A[::-1], A[0] // 2, 9 * CLOUD]), ["NIR", "Blue", "Green", "Red", "SWIR1", "sun zenith"]
        ),
        lambda: named(A[[2, 1, 0, 3]], ["SR_B2", "SR_B3", "SR_B4", "SR_B5"], "LC08.tif"),
        with_wavelengths,
        lambda: write(A),
    ],
    ids=["another order", "words and more bands", "another sensor", "wavelengths", "no names"],
)
@pytest.mark.parametrize("bands", [(), (4, 1)])
def test_bands_are_paired_by_what_they_are(after, bands):
    assert (mapped(BEFORE, after(), bands=bands)[0] == expected_map(bands)).all()


def test_chosen_bands_overrule_names_and_unlike_bands_give_a_warning():
    misnamed = named(A, NAMES[::-1])
    assert (mapped(BEFORE, misnamed, after_bands=(1, 2, 3, 4))[0] == mapped(BEFORE, AFTER)[0]).all()
    assert "no-common-bands" in mapped(named(B[0], ["red"]), named(A[3], ["nir"]))[1]


def test_the_log_says_what_a_band_is_unless_its_name_does():
    images = (named(image[:2], ["Red", "NIR"]) for image in (B, A))
    assert understood(detect_files(*images, fresh(), Threshold()).notes, "Bands")[0] == "Red, NIR = near infrared"


def assert_only_the_cloud_is_masked(change):
    assert (change[CLOUD] == 255).all()
    assert np.mean(change[~CLOUD] == 255) < 0.05
    assert kappa(change[change < 255], TRUTH[change < 255]) > 0.85


@pytest.mark.parametrize(("name", "clear", "cloud"), [("QA_PIXEL", 21824, 54596), ("QA60", 0, 2048), ("SCL", 5, 8)])
def test_a_quality_band_in_the_stack_masks(name, clear, cloud):
    stack = np.array([*A, np.where(CLOUD, cloud, clear)], "u2")
    assert_only_the_cloud_is_masked(mapped(BEFORE, named(stack, [*NAMES, name], nodata=0))[0])


def quality_raster(clear, cloud, name="mask.tif", dtype="u2"):
    return write(np.where(CLOUD, cloud, clear).astype(dtype), name)


MASKS = {
    "SCL": lambda: quality_raster(4, 9, "T33_SCL_20m.tif"),
    "SCL without a name": lambda: quality_raster(4, 9, dtype="f4"),
    "QA_PIXEL without a name": lambda: quality_raster(5440, 5896),
    "HLS": lambda: quality_raster(64 + 32, 64 + 8, "a.Fmask.tif"),
    "Fmask": lambda: quality_raster(0, 4, "fmask.tif"),
    "python-fmask": lambda: quality_raster(1, 2, "fmask.tif"),
    "UDM2": lambda: write(np.array([~CLOUD, *[0 * CLOUD] * 4, CLOUD, 90 + CLOUD, 0 * CLOUD], "u1")),
    "made from SCL": lambda: quality_raster(0, 1, "SCL_clouds.tif"),
    "plain classes": lambda: quality_raster(0, 4),
}


@pytest.mark.parametrize("name", MASKS)
def test_a_mask_is_read_by_its_own_encoding(name):
    assert_only_the_cloud_is_masked(mapped(BEFORE, write(np.where(CLOUD, 9000, A)), after_mask=MASKS[name]())[0])


def test_each_date_has_its_own_mask_and_an_inverted_one_gives_a_warning():
    change, warnings = mapped(BEFORE, AFTER, mask=write(CLOUD), after_mask=write(CLOUD.T))
    assert ((change == 255) == CLOUD | CLOUD.T).all()
    assert not warnings
    assert "mask-may-be-inverted" in mapped(BEFORE, AFTER, mask=write(~CLOUD))[1]


def test_fill_is_masked_before_an_image_is_resampled():
    after = warped(write(np.where(CLOUD, -9999, A.astype("i2"))), dstSRS="EPSG:3035", warpOptions=["INIT_DEST=-9999"])
    change = mapped(BEFORE, after)[0]
    assert (change[102:138, 22:88] == 255).all()
    assert kappa(change[change < 255], TRUTH[change < 255]) > 0.8


def test_control_points_across_the_antimeridian():
    def georeferenced(image, west):
        corners = [(row, column) for row in (0, 96, 192) for column in (0, 96, 192)]
        points = [gdal.GCP((west + x / 1e4 + 180) % 360 - 180, 45 - y / 1e4, 0, x, y) for y, x in corners]
        return translated(write(image, transform=None), GCPs=points, outputSRS="EPSG:4326")

    here, across = (
        detect_files(georeferenced(B, west), georeferenced(A, west), fresh(), Threshold()) for west in (10, 179.99)
    )
    assert across.changed_area == pytest.approx(here.changed_area, rel=0.01)


@pytest.mark.parametrize(("value", "bands", "nodata"), [(0, 3, None), (0, 1, None), (0, 3, 0), (255, 3, None)])
def test_a_collar_with_jpeg_artefacts_is_masked(value, bands, nodata):
    rows, columns = np.indices((192, 192)) - 96
    collar = (abs(rows + 0.2 * columns) > 70) | (abs(columns - 0.2 * rows) > 75)
    photo = textured(collar.shape, bands=bands).clip(50, 200).astype("u1")
    files = [write(image, nodata=nodata) for image in (photo, np.where(collar, np.uint8(value), photo))]
    output = fresh()
    detect_files(
        *(translated(file, creationOptions=["COMPRESS=JPEG", "TILED=YES"]) for file in files), output, Threshold()
    )
    assert np.mean(read(output)[collar] == 255) > 0.995
    assert not (read(output)[~ndimage.binary_dilation(collar, iterations=6)] == 255).any()


def test_nearly_black_water_with_a_winding_shore_is_not_a_collar():
    photo = textured((192, 192)).clip(50, 200).astype("u1")
    rows, columns = np.indices(photo.shape[1:])
    sea = columns < 70 + 25 * np.sin(rows / 5)
    ripples = np.random.default_rng(0).integers(0, 8, photo.shape, "u1")
    for water in ripples, ripples * ~ndimage.binary_erosion(sea, iterations=3, border_value=1):
        assert (detect(photo, np.where(sea, water, photo), Threshold()).change[sea] == 1).mean() > 0.95


def test_a_white_collar_is_found_within_the_black_corners_that_warping_adds():
    rows, columns = np.indices((320, 320)) - 160
    photo = textured(rows.shape).clip(50, 200).astype("u1")
    framed = np.where(np.maximum(abs(rows + 0.1 * columns), abs(columns - 0.1 * rows)) > 90, np.uint8(255), photo)
    after = read(translated(write(framed), creationOptions=["COMPRESS=JPEG"]))
    after[:, np.maximum(abs(rows), abs(columns)) > 150] = 0
    assert np.mean(detect(photo, after, Threshold()).change[framed[0] == 255] == 255) > 0.995


def test_band_numbers_that_may_be_another_satellites_give_a_warning():
    def warnings(names, later_names, file="image.tif"):
        images = named(B, names.split(), file), named(A, later_names.split(), file)
        return detect_files(*images, fresh(), VegetationLoss() if names == later_names else Threshold()).warnings

    assert "ambiguous-band-numbers" in codes(warnings("SR_B1 SR_B2 SR_B3 SR_B4", "SR_B2 SR_B3 SR_B4 SR_B5"))
    unnamed = warnings("B4 B3 B5 B8", "B4 B3 B5 B8")
    assert "Landsat 8 or 9" in unnamed[codes(unnamed).index("ambiguous-sensor")]
    assert "ambiguous-sensor" not in codes(warnings("B4 B3 B5 B8", "B4 B3 B5 B8", "S2.tif"))


def test_a_quality_band_that_was_divided_with_the_rest_masks_nothing():
    dates = [named(np.float32([*image, 0 * CLOUD + 4]) / 10_000, [*NAMES, "SCL"]) for image in (B, A)]
    assert kappa(mapped(*dates)[0], TRUTH) > 0.8
