"""`detect_files`, without QGIS."""

import html
import os
import subprocess
import sys

import numpy as np
import pytest
from codes import codes, raises
from executors import Pickling
from files import fresh, linked, translated, warped, write
from osgeo import osr
from scenes import landscape, textured

from changemap import PcaKMeans, Threshold, detect_files
from changemap.rasters.reading.raster import Raster
from changemap.rasters.reading.source import Source

B, A, TRUTH = landscape(120, 150)
BEFORE, AFTER = write(B), write(A)


def test_scenes_beyond_the_limits_are_refused_at_once():
    cases = ((400_000, 400_000, 1), "too-many-pixels", "100 gigapixels"), ((8, 8, 2001), "too-many-bands", "2000")
    for size, code, limit in cases:
        path = fresh("big.vrt")
        bands = "".join(f'<VRTRasterBand dataType="Byte" band="{band + 1}"/>' for band in range(size[2]))
        path.write_text(f'<VRTDataset rasterXSize="{size[0]}" rasterYSize="{size[1]}">{bands}</VRTDataset>')
        with raises(code, limit):
            detect_files(path, path, fresh(), PcaKMeans())


def test_a_mask_elsewhere_and_coarser_pixels_earn_warnings():
    mask, after = write(TRUTH, transform=(0, 10, 0, 0, 0, -10)), translated(AFTER, xRes=30, yRes=30)
    summary = detect_files(BEFORE, after, fresh(), Threshold(), mask=mask)
    warnings = {warning.code: warning for warning in summary.warnings}
    assert "mask-outside-images" in warnings
    assert "3.0" in warnings["pixel-size-mismatch"]


@pytest.mark.parametrize("mode", ["UseExceptions", "DontUseExceptions"])
@pytest.mark.slow
def test_both_of_gdals_error_modes_work_and_stay_as_they_are(mode):
    cut = translated(AFTER, "cut.tif")
    cut.write_bytes(cut.read_bytes()[:50_000])
    script = f"""
import sys
from osgeo import gdal, ogr, osr
for module in (gdal, ogr, osr):
    module.{mode}()
import changemap
state = gdal.GetUseExceptions(), gdal.GetCacheMax()
before, after, cut, output = sys.argv[1:]
print(changemap.detect_files(before, after, output, changemap.Threshold()).changed_pixels > 0)
for bad in (cut, cut + ".missing"):
    try:
        changemap.detect_files(before, bad, output, changemap.Threshold())
    except changemap.ChangeMapError as error:
        print("cut.tif" in str(error))
print(state == (gdal.GetUseExceptions(), gdal.GetCacheMax()), "qgis" in sys.modules)
"""
    arguments = BEFORE, warped(AFTER, dstSRS="EPSG:4326"), cut, fresh()
    done = subprocess.run([sys.executable, "-c", script, *arguments], cwd=linked(), capture_output=True, text=True)
    assert done.stdout.split() == ["True"] * 4 + ["False"], done.stderr


def test_an_extent_stays_a_rectangle_on_a_rotated_grid():
    turned, output = (500_000, 7.0711, 7.0711, 5_500_000, 7.0711, -7.0711), fresh()
    images = (write(image, transform=turned) for image in landscape(300, 400)[:2])
    summary = detect_files(*images, output, Threshold(), extent=(502_000, 5_499_800, 503_000, 5_500_800))
    assert summary.valid_pixels == pytest.approx(100 * 100, rel=0.02)


def in_latin_1(path):
    path.write_bytes(path.read_bytes().replace(b"KrXger", b"Kr\xfcger"))
    return path


def test_a_crs_and_band_names_that_are_not_utf_8_are_read():
    crs = osr.SpatialReference()
    crs.SetProjCS("Gauss-KrXger")
    crs.SetWellKnownGeogCS("WGS84")
    crs.SetTM(0, 15.5, 1, 500_000, 0)
    before = in_latin_1(translated(BEFORE, outputSRS=crs.ExportToWkt()))
    after = translated(AFTER, "after.dat", outputSRS=crs.ExportToWkt(), format="ENVI")
    after.with_name("after.dat.aux.xml").unlink(missing_ok=True)
    header = in_latin_1(after.with_suffix(".hdr"))
    header.write_bytes(header.read_bytes().replace(b"Band 1", b"0.66 \xb5m"))
    summary = detect_files(before, after, fresh(), Threshold(), report=fresh("r.html"))
    assert summary.changed_pixels == detect_files(BEFORE, AFTER, fresh(), Threshold()).changed_pixels
    assert "Krüger" in " ".join(summary.notes)
    assert Raster(Source(str(after))).bands[0].name == "0.66 µm"


@pytest.mark.parametrize(("source", "code"), [(b"caf\xe9.tif", "damaged-raster"), (None, "invalid-file-name")])
def test_a_file_name_that_is_not_utf_8_is_explained(source, code):
    path = translated(AFTER, "a.vrt", format="VRT")
    if source:
        path.write_bytes(path.read_bytes().replace(b"image.tif", source))
    else:
        path = path.rename(path.with_name(os.fsdecode(b"caf\xe9.vrt")))
    with raises(code, "café"):
        detect_files(BEFORE, path, fresh(), Threshold())


def test_trust_and_the_report_speak_only_of_low_confidence():
    reports = fresh("good.html"), fresh("poor.html")
    good = detect_files(BEFORE, AFTER, fresh(), report=reports[0])
    poor = detect_files(write(textured((128, 128))), write(textured((128, 128), 5)), fresh(), report=reports[1])
    assert good.trust == ""
    assert "confidence" not in reports[0].read_text("utf-8").lower()
    assert poor.trust == poor.warnings[0]
    assert poor.warnings[0].code == "low-confidence"
    assert html.escape(poor.trust) in reports[1].read_text("utf-8")


def test_one_image_as_both_dates_earns_a_warning():
    assert "identical-images" in codes(detect_files(BEFORE, BEFORE, fresh()).warnings)


def test_fill_that_only_a_cluster_meets_is_logged():
    before, after = (np.tile(image[:1], (1, 8, 8)) for image in landscape()[:2])
    after = after.astype("i2")
    after[:, 1500:1510, 1500:1510] = -32768
    files = write(before), write(after)
    here = detect_files(*files, fresh(), Threshold()).notes
    with Pickling(2) as executor:
        there = detect_files(*files, fresh(), Threshold(), executor=executor).notes
    assert [note for note in here if "-32768" in note] == [note for note in there if "-32768" in note] != []
