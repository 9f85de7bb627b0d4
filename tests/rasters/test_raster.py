"""Reading and aligning rasters, without QGIS."""

import subprocess
import sys

import numpy as np
import pytest
from codes import raises
from dated import small_series
from files import at, fresh, linked, read, translated, warped, write
from osgeo import gdal
from scenes import landscape, textured

from changemap.core.base.windows import Window, tile_windows
from changemap.rasters import alignment
from changemap.rasters.alignment import AlignedRaster
from changemap.rasters.reading.raster import Raster
from changemap.rasters.reading.source import Source

B, A, TRUTH = landscape(300, 400)
BEFORE, AFTER = write(B), write(A)


def test_a_global_image_overlaps_a_local_one():
    world = Raster(Source(str(write(np.ones((180, 360), "u1"), transform=(-180, 1, 0, 90, 0, -1), epsg=4326))))
    assert Raster(Source(str(BEFORE))).grid.overlap_window(world.grid) == Window(0, 0, 300, 400)


def test_a_failed_call_to_gdal_has_the_code_of_its_cause():
    path = write(B)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with raises("damaged-raster"):
        Raster(Source(str(path))).read(Window(0, 0, 300, 400))
    with raises("unreadable-raster"):
        Raster(Source(str(path.with_name("absent.tif"))))


def test_resampling_by_windows_equals_gdals_own_warp(monkeypatch):
    monkeypatch.setattr(alignment, "_MAX_SOURCE_VALUES", 9000)
    other = warped(AFTER, dstSRS="EPSG:4326", resampleAlg="cubic", dstNodata=0, xRes=1.4e-4, yRes=0.9e-4)
    raster, grid = Raster(Source(str(other))), Raster(Source(str(BEFORE))).grid
    aligned, ours = AlignedRaster.from_grids(raster, raster.grid, grid, "cubic"), np.empty(A.shape)
    for window in tile_windows(grid.shape, 128):
        ours[window.slices] = aligned.read(window)[0]
    options = {"errorThreshold": 0, "outputType": gdal.GDT_Float32, "warpOptions": ["XSCALE=1", "YSCALE=1"]}
    theirs = warped(
        other,
        dstSRS="EPSG:32633",
        outputBounds=(*at(300, 0), *at(0, 400)),
        xRes=10,
        yRes=10,
        resampleAlg="cubic",
        **options,
    )
    np.testing.assert_allclose(ours[:, 4:-4, 4:-4], read(theirs)[:, 4:-4, 4:-4], atol=5)


def test_a_jpeg_with_a_harmless_flaw_is_read():
    path = translated(write(textured((64, 64)).astype("u1")), "a.jpg", format="JPEG")
    path.write_bytes(path.read_bytes().replace(b"\xff\xda", b"\0\0\xff\xda", 1))
    assert Raster(Source(str(path))).read(Window(0, 0, 64, 64))[1].all()


@pytest.mark.slow
def test_netcdf_4_is_read_on_any_thread_without_output_on_stderr():
    folder = fresh().parent
    for date, image in zip(*(part[::2] for part in small_series())):
        gdal.Translate(str(folder / f"{date}.nc"), str(write(image[0])), creationOptions=["FORMAT=NC4"])
    script = "import sys, changemap; changemap.series_files(*sys.argv[1:], threads=2)"
    done = subprocess.run([sys.executable, "-c", script, folder, fresh()], cwd=linked(), capture_output=True)
    assert done.returncode == 0, done.stderr
    assert b"HDF5" not in done.stderr
