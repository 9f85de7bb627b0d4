"""One image pair gives the same map in the formats, grids and NoData conventions that users have.

One detector of each family runs through the cases that reach its method; tests/core has them all. Formats, grids and
errors are handled before any method starts, so fewer run through those.
"""

import zipfile
from functools import lru_cache
from itertools import product

import numpy as np
import pytest
from files import at, box, fresh, polygon, read, translated, vector, warped, write
from host import detect, refused, run, start
from osgeo import gdal
from scenes import METHODS, kappa, landscape, scene_of, textured
from scipy import ndimage

from changemap.core.base.options import Options
from changemap.core.base.runner import Runner
from changemap.core.pipeline import prepare

B, A, TRUTH = landscape(128, 144)
B, A = B[:3], A[:3]
BEFORE, AFTER = write(B, "before.tif"), write(A, "after.tif")
HOLE, EDGE = np.s_[40:60, 70:100], np.s_[:, :20]

FAMILIES = ["auto", "pcakmeans", "randomwalk", "dwtmrf", "irmad", "stackedpca"]
each_family = pytest.mark.parametrize("name", FAMILIES)
with_and_without_registration = pytest.mark.parametrize("name", ["auto", "pcakmeans"])
every_wrapper = pytest.mark.parametrize("name", ["auto", "pcakmeans", "luminancesaturation"])


@lru_cache
def expected_map(name):
    return detect(name, BEFORE, AFTER)


def assert_same(change, expected, min_agreement=0.99):
    assert change.shape == expected.shape
    assert ((change == 255) == (expected == 255)).all()
    assert np.mean(change == expected) >= min_agreement


def filled(value, dtype, hole=HOLE):
    image = A.astype(dtype)
    image[(slice(None), *hole)] = value
    return image


def mask_of(hole):
    mask = np.zeros(TRUTH.shape, np.uint8)
    mask[hole] = 255
    return mask


def layer(path):
    start()
    from qgis.core import QgsRasterLayer

    return QgsRasterLayer(str(path), "my layer")


def zipped():
    with zipfile.ZipFile(fresh("a.zip"), "w") as archive:
        archive.write(AFTER, "after.tif")
    return f"/vsizip/{archive.filename}/after.tif"


def netcdf_variable():
    return f'NETCDF:"{translated(AFTER, "a.nc", format="netCDF")}":Band{{}}'


def from_netcdf():
    path, variable = fresh("a.vrt"), netcdf_variable()
    gdal.BuildVRT(str(path), [variable.format(band) for band in (1, 2, 3)], separate=True)
    return path


def with_wrong_crs():
    from qgis.core import QgsCoordinateReferenceSystem

    after = layer(write(A, epsg=32610))
    after.setCrs(QgsCoordinateReferenceSystem("EPSG:32633"))
    return after


SAME_PIXELS = {
    "ENVI under an odd name": lambda: translated(AFTER, "après 泰州 & <b>'x'.dat", format="ENVI"),
    "JPEG 2000": lambda: translated(
        AFTER, "a.jp2", format="JP2OpenJPEG", creationOptions=["REVERSIBLE=YES", "QUALITY=100"]
    ),
    "zipped": zipped,
    "VRT of NetCDF": from_netcdf,
    "rounded grid": lambda: write(A, transform=(500_000 + 1e-6, 10 + 1e-9, 0, 5_500_000, 0, -10)),
    "larger extent": lambda: write(
        np.pad(A, ((0, 0), (3, 5), (7, 2)), "edge"), transform=(499_930, 10, 0, 5_500_030, 0, -10)
    ),
    "south up": lambda: write(A[:, ::-1], transform=(500_000, 10, 0, 5_500_000 - 1280, 0, 10)),
    "turned a quarter": lambda: write(A.transpose(0, 2, 1), transform=(500_000, 0, 10, 5_500_000, -10, 0)),
    "finer pixels": lambda: write(A.repeat(3, 1).repeat(3, 2), transform=(500_000, 10 / 3, 0, 5_500_000, 0, -10 / 3)),
    "CRS assigned in QGIS": with_wrong_crs,
    "no georeferencing": lambda: write(A, transform=None),
    "another value scale": lambda: write(A.astype("f4") / 10_000 - 0.1),
}


@pytest.mark.parametrize("form", SAME_PIXELS)
@pytest.mark.parametrize("name", ["pcakmeans"])
def test_other_forms_of_the_same_pixels(name, form):
    assert_same(detect(name, BEFORE, SAME_PIXELS[form]()), expected_map(name), 0.998)


RANGES = {
    "far from zero": lambda x: x.astype("u4") + 4_000_000_000,
    "tiny": lambda x: x * 1e-25,
    "huge": lambda x: x * 1e25,
    "signed": lambda x: (x * 5.0 - 15_000).astype("i2"),
}


@pytest.mark.parametrize(
    ("name", "form"), [*product(FAMILIES, ["far from zero", "tiny"]), *product(FAMILIES[:2], ["huge", "signed"])]
)
def test_any_type_and_range(name, form):
    assert_same(detect(name, write(RANGES[form](B)), write(RANGES[form](A))), expected_map(name))


@with_and_without_registration
def test_scale_and_offset_tags_count(name):
    def tag(dataset):
        for number in (1, 2, 3):
            dataset.GetRasterBand(number).SetScale(0.25)
            dataset.GetRasterBand(number).SetOffset(-100)

    tagged = write((A + 100) * 4, edit=tag)
    assert_same(detect(name, BEFORE, tagged, NORMALIZE=1), detect(name, BEFORE, AFTER, NORMALIZE=1), 1)


def with_mask_band():
    def add(dataset):
        dataset.CreateMaskBand(gdal.GMF_PER_DATASET)
        dataset.GetRasterBand(1).GetMaskBand().WriteArray(~mask_of(HOLE))

    return {"after": write(filled(9000, "u2"), edit=add)}


def with_layer_nodata():
    from qgis.core import QgsRasterRange

    after = layer(write(filled(9000, "u2")))
    after.dataProvider().setUserNoDataValue(2, [QgsRasterRange(8000, 9500)])
    return {"after": after}


HOLES = {
    "tag": lambda: {"after": write(filled(-9999, "i2"), nodata=-9999)},
    "not finite": lambda: {"after": write(filled(np.array([np.nan, np.inf, -np.inf])[:, None, None], "f4"))},
    "alpha": lambda: {"after": write([*filled(9, "u2"), ~mask_of(HOLE)], options=["PHOTOMETRIC=RGB", "ALPHA=YES"])},
    "mask band": with_mask_band,
    "set on the layer": with_layer_nodata,
    "NODATA": lambda: {"after": write(filled(-0.1, "f4")), "NODATA": -0.1},
    "coarse MASK": lambda: {
        "after": write(filled(9000, "u2")),
        "MASK": write(mask_of(HOLE)[30:80:10, ::10], transform=(500_000, 100, 0, 5_499_700, 0, -100)),
    },
}


def assert_hole(change, name, hole):
    expected = expected_map(name).copy()
    expected[hole] = 255
    assert_same(change, expected, 0.97)
    border = ndimage.binary_dilation(expected == 255, iterations=2) & ~ndimage.binary_dilation(TRUTH, iterations=5)
    assert np.mean(change[border] == 1) <= np.mean(expected[border] == 1) + 0.02


@pytest.mark.parametrize("form", HOLES)
@pytest.mark.parametrize("name", ["auto"])
def test_missing_data(name, form):
    start()
    assert_hole(detect(name, BEFORE, **HOLES[form]()), name, HOLE)


@with_and_without_registration
def test_untagged_zero_fill_along_the_edge(name):
    results = run(name, BEFORE=BEFORE, AFTER=write(filled(0, "u2", EDGE)), OUTPUT=fresh())
    assert_hole(read(results["OUTPUT"]), name, EDGE)
    assert "untagged fill" in results["log"]


@each_family
def test_a_few_saturated_pixels(name):
    assert_same(detect(name, BEFORE, write(filled(65535, "u2", np.s_[120, 5:100:20]))), expected_map(name), 0.98)


@with_and_without_registration
def test_another_crs(name):
    results = run(
        name, BEFORE=BEFORE, AFTER=warped(AFTER, dstSRS="EPSG:3035", resampleAlg="cubic", dstNodata=0), OUTPUT=fresh()
    )
    assert kappa(read(results["OUTPUT"]), TRUTH) > kappa(expected_map(name), TRUTH) - 0.15
    assert "resampled" in results["log"]


@with_and_without_registration
def test_extent_and_partial_overlap_clip_the_map(name):
    part = {"srcWin": [30, 10, 100, 90]}
    expected = detect(name, translated(BEFORE, **part), translated(AFTER, **part))
    (west, south), (east, north) = at(100, 30), at(10, 130)
    results = run(
        name, BEFORE=BEFORE, AFTER=AFTER, EXTENT=f"{west},{east},{south},{north} [EPSG:32633]", OUTPUT=fresh()
    )
    assert gdal.Open(results["OUTPUT"]).GetGeoTransform() == (west, 10, 0, north, 0, -10)
    assert_same(read(results["OUTPUT"]), expected_map(name)[10:100, 30:130])  # Fitted on its surroundings too
    assert_same(detect(name, BEFORE, translated(AFTER, **part)), expected, 1)


@with_and_without_registration
def test_area_in_another_crs(name):
    change = detect(name, BEFORE, AFTER, AREA=vector((polygon((10, 10), (10, 110.2), (110.2, 10)), "")))
    rows, columns = np.mgrid[:100, :100]
    assert ((change == 255) == (rows + columns >= 100)).all()


@with_and_without_registration
def test_min_size(name):
    change = detect(name, BEFORE, AFTER, MIN_SIZE=30)
    assert min(np.bincount(ndimage.label(change == value)[0].ravel())[1:].min() for value in (0, 1)) >= 30
    assert_same(change, expected_map(name), 0.95)


@every_wrapper
def test_bands_of_another_sensor(name):
    other = write([A[2], A[0] // 2, A[1], A[0]])
    assert_same(detect(name, BEFORE, other, AFTER_BANDS="4,3,1"), expected_map(name), 1)


@pytest.mark.parametrize("name", sorted(set(METHODS) - {"dwtmrf", "fuzzycmeans", "emmrf", "morphologicalsvm"}))
def test_constant_and_repeated_bands(name):
    assert_same(detect(name, *(write([*image, np.full_like(image[0], 7)]) for image in (B, A))), expected_map(name))
    triple = detect(name, write(B[[0, 0, 0]]), write(A[[0, 0, 0]]))
    assert kappa(triple, TRUTH) > 0.5
    if not METHODS[name]().requirements().needs_rgb:
        assert_same(triple, detect(name, BEFORE, AFTER, BANDS="1"))


@pytest.mark.slow
def test_two_hundred_bands():
    mixing = np.vstack([np.eye(3), np.random.default_rng(0).dirichlet([0.5] * 3, 197)])
    *images, truth = (array[..., :48, :56] for array in (B, A, TRUTH))
    noise = np.random.default_rng(1).normal(0, 10, (2, 200, *truth.shape))
    before, after = ((np.einsum("kb,b...->k...", mixing, x) + n).astype("i2") for x, n in zip(images, noise))
    assert kappa(detect("auto", write(before), write(after)), truth) > 0.5
    sample = prepare(scene_of(before, after), Options(), Runner()).sample  # This is the slow part, so it is shared.
    for name in ("pcakmeans", "randomwalk", "irmad"):
        assert kappa(METHODS[name]().fit(sample).predict(sample).changed, truth) > 0.5, name


@every_wrapper
def test_paletted_images_are_compared_by_colour(name):
    def paletted(image, seed):
        colours, index = np.unique((image // 400 * 30).clip(0, 255).reshape(3, -1).T, axis=0, return_inverse=True)
        order, table = np.random.default_rng(seed).permutation(len(colours)), gdal.ColorTable()
        for entry, colour in zip(order.tolist(), colours.tolist()):
            table.SetColorEntry(entry, (*colour, 255))
        indices = order[index].reshape(TRUTH.shape).astype("u1")
        return write(indices, options=(), edit=lambda dataset: dataset.GetRasterBand(1).SetColorTable(table))

    plain = (write((image // 400 * 30).clip(0, 255).astype("u1") + 1) for image in (B, A))
    assert_same(detect(name, paletted(B, 0), paletted(A, 1)), detect(name, *plain))


@with_and_without_registration
def test_identical_images(name):
    results = run(name, BEFORE=BEFORE, AFTER=write(B), OUTPUT=fresh())
    assert results["CHANGED_PIXELS"] == 0
    assert "No significant change" in results["log"]


def truncated(name, **options):
    path = translated(write(textured((300, 300)).astype("u1")), name, **options)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 3])
    return path


def web_map():
    from qgis.core import QgsRasterLayer

    return QgsRasterLayer("type=xyz&url=file:///tiles/{z}/{x}/{y}.png", "basemap", "wms")


REFUSALS = {
    "no overlap": (lambda: {"AFTER": write(A, "far.tif", (0, 10, 0, 0, 0, -10))}, ["far.tif", "[no-overlap]"]),
    "other side of the world": (lambda: {"AFTER": write(A, epsg=32703)}, ["[no-overlap]"]),
    "nothing valid": (lambda: {"AFTER": write(A * 0, "empty.tif", nodata=0)}, ["empty.tif", "[no-valid-pixels]"]),
    "fewer bands": (lambda: {"AFTER": write(A[:2], "two.tif")}, ["two.tif", "[band-count-mismatch]"]),
    "no such band": (lambda: {"AFTER_BANDS": [1, 2, 9]}, ["after.tif", "[no-such-band]", "band 9"]),
    "words for bands": (lambda: {"AFTER_BANDS": "red,green"}, ["AFTER_BANDS", "[invalid-integer-list]"]),
    "complex": (lambda: {"AFTER": write(A.astype("c8"), "slc.tif")}, ["slc.tif", "[complex-values]"]),
    "web map": (lambda: {"AFTER": web_map()}, ["basemap", "[web-map-layer]"]),
    "no georeferencing and another size": (
        lambda: {"AFTER": write(A[:, 1:], "scan.tif", None)},
        ["scan.tif", "[missing-georeferencing]"],
    ),
    "truncated TIFF": (lambda: {"AFTER": truncated("cut.tif")}, ["cut.tif", "[damaged-raster]"]),
    "truncated ENVI": (lambda: {"AFTER": truncated("cut.dat", format="ENVI")}, ["cut.dat", "[damaged-raster]"]),
    "truncated JPEG": (lambda: {"AFTER": truncated("cut.jpg", format="JPEG")}, ["cut.jpg", "[damaged-raster]"]),
    "container": (
        lambda: {"AFTER": translated(AFTER, "box.cdf", format="netCDF")},
        ["box.cdf", "[subdataset-required]", "Band1"],
    ),
    "area elsewhere": (lambda: {"AREA": vector((box(900, 900, 950, 950), ""))}, ["[area-outside-images]"]),
    "no folder": (lambda: {"OUTPUT": fresh("missing") / "out.tif"}, ["out.tif", "[output-not-writable]"]),
    "over an input": (lambda: {"OUTPUT": AFTER}, ["after.tif", "[output-is-input]"]),
}


@pytest.mark.parametrize(
    ("name", "case"),
    [("pcakmeans", case) for case in REFUSALS] + [("luminancesaturation", case) for case in REFUSALS if "band" in case],
)
def test_what_cannot_work_is_explained(name, case):
    start()
    parameters, words = REFUSALS[case]
    refused(words, name, **{"BEFORE": BEFORE, "AFTER": AFTER, **parameters()})
