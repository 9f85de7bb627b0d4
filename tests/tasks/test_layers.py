"""Cloud masks, cubes, indices and unknown layers are read alike for a series and for a pair."""

from itertools import product

import numpy as np
import pytest
from codes import codes, raises, understood
from cubes import cube, map_axes, time_axis
from dated import BANDS, number, stored
from dated_files import put
from files import EPSG, TRANSFORM, fresh
from layouts import CLOUDY, DATES, EXPECTED, IMAGES, PAIR, as_pair, as_series, clouded, ndvi, run, tidy, whole
from osgeo import gdal

NUMBERS = stored(clouded())
NOISE = np.random.default_rng(0).uniform(0, 1, CLOUDY.shape)
both = pytest.mark.parametrize("kind", ["series", "pair"])


@pytest.fixture(scope="module")
def masked():
    return {kind: tidy(kind, missing=CLOUDY) for kind in ("series", "pair")}


def with_mask(pattern, flags, image_pattern="{}.tif", **options):
    def lay_out(folder, index):
        put(folder, image_pattern.format(DATES[index]), NUMBERS[index])
        put(folder, pattern.format(DATES[index]), flags[index], **{"names": [""], "nodata": None, **options})

    return lay_out


def with_band(name, flags):
    def lay_out(folder, index):
        put(folder, f"{DATES[index]}.tif", np.concatenate([NUMBERS[index], flags[index, None]]), [*BANDS, name])

    return lay_out


def with_band_files(folder, index):
    for name, band in zip((*BANDS, "mask"), (*NUMBERS[index], CLOUDY[index])):
        put(folder, f"red_river_{DATES[index]}_{name}.tif", band, [""], nodata=None)


def paletted(folder, index):
    with_mask("{}_clouds.tif", CLOUDY)(folder, index)
    table = gdal.ColorTable()
    table.SetColorEntry(0, (0, 200, 0))
    table.SetColorEntry(1, (255, 255, 255))
    dataset = gdal.Open(str(folder / f"{DATES[index]}_clouds.tif"), gdal.GA_Update)
    dataset.GetRasterBand(1).SetColorTable(table)


MASKS = {
    "beside the image": with_mask("{}_cloudmask.tif", CLOUDY),
    "named only mask": with_mask("mask_{}.tif", np.uint8(255) * CLOUDY),
    "in its own folder": with_mask("cloud masks/{}.tif", CLOUDY, "images/{}.tif"),
    "beside an image that is named clear": with_mask("clear_{}_cloud.tif", CLOUDY, "clear_{}.tif"),
    "1 for clear": with_mask("{}_cloudmask.tif", ~CLOUDY),
    "named valid": with_mask("{}_valid.tif", ~CLOUDY),
    "NoData for clear": with_mask("{}_cloud.tif", np.where(CLOUDY, 1, np.nan)),
    "NoData for cloud": with_mask("{}_mask.tif", np.where(CLOUDY, 255, 1).astype("u1"), nodata=255),
    "still named after its source": with_mask("{}_cloudmask.tif", CLOUDY, names=["QA60"]),
    "finer": with_mask(
        "{}_cloud.tif", CLOUDY.repeat(2, 1).repeat(2, 2), transform=(TRANSFORM[0], 5, 0, TRANSFORM[3], 0, -5)
    ),
    "not georeferenced": with_mask("{}_cloud.tif", CLOUDY, transform=None),
    "a fraction": with_mask("{}_cloud_probability.tif", 0.5 * CLOUDY + 0.35 * NOISE),
    "a percentage band": with_band("MSK_CLDPRB", np.int16(50 * CLOUDY + 35 * NOISE)),
    "a byte band": with_band("CLP", np.int16(120 * CLOUDY + 90 * NOISE)),
    "a clear score": with_mask("{}.cs_cdf.tif", 1 - 0.5 * CLOUDY - 0.35 * NOISE),
    "a binary band": with_band("cloud_mask", np.int16(CLOUDY)),
    "beside band files": with_band_files,
    "paletted": paletted,
    "named after its source": with_mask("{}_SCL_cloudmask.tif", CLOUDY),
    "named only after its source": with_mask("{}_fmask.tif", CLOUDY),
    "a clear score in a file named for cloud": with_mask("{}_cloudscore.tif", 1 - 0.5 * CLOUDY - 0.35 * NOISE),
    "in a tile's folder": with_mask("cloudmasks/T33UVP/{}.tif", CLOUDY, "T33UVP/{}.tif"),
    "beside a quality mosaic": with_mask("omnicloudmask_{}.tif", CLOUDY, "quality_mosaic_{}.tif"),
}


# One form of each layout and each type of encoding, as a series is slow to write and both kinds decode masks alike
SERIES_MASKS = [
    "beside the image", "in its own folder", "in a tile's folder", "beside band files", "a binary band", "finer",
    "1 for clear", "NoData for clear", "a fraction", "a clear score",
]  # fmt: skip


@pytest.mark.parametrize(("kind", "form"), [*product(["pair"], MASKS), *product(["series"], SERIES_MASKS)])
def test_a_cloud_mask_is_applied_like_nodata(kind, form, masked):
    outcome = run(kind, MASKS[form])
    assert (outcome.map == masked[kind]).all()
    assert not outcome.warnings
    assert all(cell.endswith("(auto-detected)") for cell in understood(outcome.notes, "Mask"))


def test_the_masked_clouds_would_be_mapped(masked):
    assert (run("pair", MASKS["beside the image"], quality=False).map != masked["pair"])[CLOUDY[20]].all()


CODES = np.where(CLOUDY, 7 + (NOISE > 0.5), 2).astype("i2")
UNKNOWN = {
    "a file": (with_mask("{}_foo.tif", CODES), "foo"),
    "a folder": (with_mask("foo/{}.tif", CODES), "foo"),
    "a band": (with_band("foo", CODES), "foo"),
    "flags": (with_mask("{}_QA.tif", CODES), "QA"),
    "another kind of mask": (with_mask("{}_water_mask.tif", CODES), "water"),
    "a mask without zeros": (with_band("cloudmask", CODES), "cloudmask"),
}


@pytest.mark.parametrize(
    ("kind", "form"), [*product(["pair"], UNKNOWN), *product(["series"], ["a file", "a folder", "a band"])]
)
def test_an_unknown_layer_is_named_and_not_compared_until_it_has_a_role(kind, form, masked):
    lay_out, name = UNKNOWN[form]
    outcome = run(kind, lay_out)
    (warning,) = (warning for warning in outcome.warnings if warning.code == "unknown-layers")
    assert name in warning
    assert all(cell.count(",") == 5 for cell in understood(outcome.notes, "Bands"))
    outcome = run(kind, lay_out, layer_roles=f"{name}: mask 7,8")
    assert (outcome.map == masked[kind]).all()
    assert not outcome.warnings
    assert understood(outcome.notes, "Mask")[0].endswith("mask 7,8 (set by user)")


def test_roles_name_bands_and_silence_layers_and_a_wrong_name_is_refused():
    lay_out, _ = UNKNOWN["a band"]
    assert "unknown-layers" not in codes(run("pair", lay_out, layer_roles="foo: ignore").warnings)
    assert understood(run("pair", lay_out, layer_roles="foo = data").notes, "Bands")[0].endswith("foo")
    assert "foo = red edge 1 (set" in understood(run("pair", lay_out, layer_roles="foo: red edge").notes, "Bands")[0]
    with raises("no-such-layer", "'fo'"):
        run("pair", lay_out, layer_roles="fo: ignore")


@both
def test_a_narrower_file_beside_an_unnamed_index_is_not_imagery(kind):
    def lay_out(folder, index):
        put(folder, f"{DATES[index]}.tif", stored(ndvi(IMAGES))[index], [""])
        put(folder, f"0_{DATES[index]}.tif", np.uint8(CODES[index]), [""], nodata=None)

    outcome = run(kind, lay_out)
    assert (outcome.map == tidy(kind, ndvi(IMAGES), [""])).all()
    assert codes(outcome.warnings) == ["unknown-layers"]


def test_a_mask_that_flags_a_few_dark_pixels_is_ambiguous():
    def lay_out(folder, index):
        put(folder, f"{DATES[index]}.tif", stored(np.where(CLOUDY[:, None], IMAGES / 4, IMAGES))[index])
        put(folder, f"{DATES[index]}_mask.tif", CLOUDY[index], [""], nodata=None)

    assert "unknown-layers" in codes(run("pair", lay_out).warnings)


@pytest.mark.parametrize("clear", [0, 1])
def test_a_mask_of_more_shadow_than_cloud_keeps_its_polarity(clear):
    shadow = np.roll(CLOUDY, 5, axis=2) | np.roll(CLOUDY, 8, axis=2)

    def lay_out(folder, index):
        put(folder, f"{DATES[index]}.tif", stored(np.where(shadow[:, None], IMAGES / 3, clouded()))[index])
        put(folder, f"{DATES[index]}_cloudmask.tif", (CLOUDY | shadow)[index] != clear, [""], nodata=None)

    assert (run("pair", lay_out).map == tidy("pair", missing=CLOUDY | shadow)).all()


@pytest.mark.parametrize("flags", [np.uint8(NOISE > 0.7), np.full(NOISE.shape, np.nan)])
def test_a_probability_on_clear_days_masks_nothing(flags):
    def lay_out(folder, index):
        put(folder, f"{DATES[index]}.tif", stored(IMAGES)[index])
        put(folder, f"{DATES[index]}_cloud_prob.tif", flags[index], [""], nodata=None)

    assert (run("pair", lay_out).map == whole("pair")).all()


@pytest.mark.parametrize("other", ["thermal", "cloud_forest"])
def test_a_single_band_does_not_displace_an_unnamed_image(other):
    def lay_out(folder, index):
        put(folder, f"{DATES[index]}{'_low_cloud' * (index == 20)}.tif", stored(IMAGES)[index], ())
        put(folder, f"{DATES[index]}_{other}.tif", CODES[index], [""])

    outcome = run("pair", lay_out)
    assert (outcome.map == tidy("pair", names=())).all()
    assert codes(outcome.warnings) == ["unknown-layers"]


def test_a_mask_of_fill_does_not_hide_that_the_clouds_are_unmasked():
    def lay_out(folder, index):
        UNKNOWN["flags"][0](folder, index)
        put(folder, f"{DATES[index]}_dataMask.tif", CODES[index] > 0, [""], nodata=None)

    assert "unknown-layers" in codes(run("pair", lay_out).warnings)


def test_masks_and_images_that_miss_each_other_are_named():
    folder = fresh("images")
    for index in range(len(DATES)):
        MASKS["beside the image"](folder, index)
    (folder / f"{DATES[3]}_cloudmask.tif").rename(folder / "2016-01-01_cloudmask.tif")
    stray, unmasked = as_series(folder).warnings
    assert (stray.code, "2016-01-01" in stray) == ("layers-without-image", True)
    assert (unmasked.code, str(DATES[3]) in unmasked) == ("images-without-mask", True)


def test_a_stack_of_masks_applies_to_stacks_of_bands(masked):
    folder = fresh("images")
    for name, layers in zip((*BANDS, "cloudmask"), (*NUMBERS.swapaxes(0, 1), CLOUDY)):
        put(folder, f"{name}.tif", layers, map(str, DATES), nodata=None)
    assert (as_series(folder).map == masked["series"]).all()


@pytest.mark.parametrize(
    ("kind", "name"), [*product(["pair"], ["NDVI", "nbr", "B8/B4", "nir_count"]), ("series", "nbr")]
)
def test_an_index_beside_its_bands_is_left_out(kind, name):
    outcome = run(kind, with_band(name, np.int16(1e4 * NOISE)))
    assert (outcome.map == tidy(kind, clouded())).all()
    assert any(name in note and "not used" in note for note in outcome.notes)
    assert "unknown-layers" not in codes(outcome.warnings)


def test_an_index_of_other_bands_is_compared():
    images = [put(fresh("a"), "a.tif", NUMBERS[index, :4], ["blue", "green", "red", "NDVI"]) for index in PAIR]
    assert understood(as_pair(*images).notes, "Bands")[0].count(",") == 3


@pytest.mark.parametrize(
    "pattern", ["{band}_{date:%Y_%m}", "{band}_{date:%m_%Y}", "S2_MSI_Red_River_{date:%Y%m}_{band}"]
)
def test_a_bands_number_is_no_part_of_a_layers_date(pattern):
    names = [pattern.format(band=band, date=date) for date in DATES for band in ("B4", "B8", "B11", "B12")]
    found = as_series(put(fresh("a"), "a.tif", stored(IMAGES)[:, 2:].reshape(-1, 16, 16), names)).map
    assert (found == np.where(EXPECTED, number(DATES[19].replace(day=1)), 0)).all()


SCENE_NAMES = ["LC08_L2SP_191026_{:%Y%m%d}_02_T1", "Red River {}", "S1A_IW_GRDH_{:%Y%m%d}", "Band 1"]


@pytest.mark.parametrize(("kind", "name"), [*product(["pair"], SCENE_NAMES), *product(["series"], SCENE_NAMES[:2])])
def test_a_band_that_is_named_by_its_scene_is_unnamed(kind, name):
    def lay_out(name):
        return lambda folder, index: put(
            folder, f"{DATES[index]}.tif", stored(ndvi(IMAGES))[index], [name.format(DATES[index])]
        )

    found, wanted = (run(kind, lay_out(one)) for one in (name, ""))
    assert (found.map == wanted.map).all()
    assert understood(found.notes, "Scaling and NoData") == understood(wanted.notes, "Scaling and NoData")


def as_cube(name, indices, has_band_dimension):
    """Write some dates with x before y, from south to north, and with a cloud mask."""
    axes = map_axes((16, 16), TRANSFORM)
    layers = np.concatenate([NUMBERS, CLOUDY[:, None]], axis=1)[indices][..., ::-1, :].swapaxes(-1, -2)
    time = {"time": time_axis([DATES[index] for index in indices])}
    space = {"x": axes["x"], "y": axes["y"][::-1]}
    if has_band_dimension:
        return cube(name, {"stack": layers}, {**time, "band": [*BANDS, "cloud"], **space}, epsg=EPSG)
    variables = dict(zip((*BANDS, "cloud"), layers.swapaxes(0, 1)))
    return cube(name, variables, {**time, **space}, epsg=EPSG, chunks=(min(len(indices), 5), 8, 8))


@pytest.mark.parametrize("name", ["cube.nc", "cube.zarr"])
@pytest.mark.parametrize("has_band_dimension", [False, True])
def test_a_cube_gives_the_map_of_its_geotiffs(name, has_band_dimension, masked):
    whole = as_cube(name, list(range(len(DATES))), has_band_dimension)
    assert (as_series(whole.parent).map == masked["series"]).all()
    pair = as_pair(*(as_cube(name, [index], has_band_dimension) for index in PAIR))
    assert (pair.map == masked["pair"]).all()
    assert understood(pair.notes, "Date") == [str(DATES[index]) for index in PAIR]
    with raises("multi-date-file", "24 dates"):
        as_pair(whole, whole)


def test_a_cubes_static_variable_is_named_but_not_compared():
    variables = {"ndvi": ndvi(IMAGES)[:, 0], "dem": (NOISE[0], {}, ["y", "x"])}
    outcome = as_series(cube("a.nc", variables, {"time": time_axis(DATES), **map_axes((16, 16), TRANSFORM)}))
    assert (outcome.map == EXPECTED).all()
    assert ["dem" in warning for warning in outcome.warnings] == [True]
