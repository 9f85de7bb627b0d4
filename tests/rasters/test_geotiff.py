"""A finished GeoTIFF is complete, and an abandoned one is closed without being filled."""

from pathlib import Path

import numpy as np
import pytest
from codes import raises
from files import fresh, read
from osgeo import gdal

from changemap import ChangeMapError
from changemap.core.base.windows import Window, tile_windows
from changemap.core.legends import LegendEntry
from changemap.rasters.geotiff import RasterWriter
from changemap.rasters.reading.grid import Grid


def stored_blocks(path):
    """Return, for each block of each band and overview, whether the file stores it."""
    dataset = gdal.Open(str(path))
    bands = [dataset.GetRasterBand(number + 1) for number in range(dataset.RasterCount)]
    bands += [band.GetOverview(level) for band in bands for level in range(band.GetOverviewCount())]
    return [
        bool(band.GetMetadataItem(f"BLOCK_OFFSET_{column}_{row}", "TIFF"))
        for band in bands
        for row in range(-(-band.YSize // band.GetBlockSize()[1]))
        for column in range(-(-band.XSize // band.GetBlockSize()[0]))
    ]


def test_an_abandoned_raster_is_not_filled():
    def abandon(path):
        with RasterWriter(str(path), Grid((2048, 2048)), np.float32, nodata=np.nan) as writer:
            writer.write(Window(0, 0, 256, 256), np.ones((256, 256)))
            raise ChangeMapError("Cancelled")

    path = fresh()
    with pytest.raises(ChangeMapError, match="Cancelled"):
        abandon(path)
    assert sum(stored_blocks(path)) == 1


@pytest.mark.parametrize("columns", [600, 2100])
@pytest.mark.parametrize("nodata", [None, 9])
def test_a_finished_raster_has_every_block_even_if_empty_or_never_written(columns, nodata):
    path, empty = fresh(), nodata or 0
    with RasterWriter(str(path), Grid((300, columns)), np.uint8, 2, nodata) as writer:
        writer.write(Window(0, 0, 256, 256), np.full((2, 256, 256), empty))
    assert all(stored_blocks(path))
    assert (read(path) == empty).all()


def test_a_legend_that_cannot_be_saved_is_an_error():
    path = fresh()
    writer = RasterWriter.for_classes(str(path), Grid((8, 8)), [LegendEntry("Unchanged", "")])
    Path(f"{path}.aux.xml").symlink_to(path.parent / "missing" / "legend")
    with raises("write-failed"), writer:
        writer.write(Window(0, 0, 8, 8), np.zeros((8, 8)))


@pytest.mark.parametrize("side", [256, 768])
def test_overviews_hold_every_nth_pixel_whatever_the_order_of_writing(side):
    random = np.random.default_rng(0)
    values = random.integers(1, 250, (2, 1030, 4099), np.uint8)
    skipped, *windows = map(Window._make, random.permutation(tile_windows(values.shape[1:], side)).tolist())
    values[skipped.slices] = 255
    path = fresh()
    with RasterWriter(str(path), Grid(values.shape[1:]), np.uint8, 2, 255) as writer:
        for window in windows:
            writer.write(window, values[window.slices])
    dataset = gdal.Open(str(path))
    for number, band in enumerate(values, 1):
        for level, factor in enumerate((4, 8, 16)):
            assert (dataset.GetRasterBand(number).GetOverview(level).ReadAsArray() == band[::factor, ::factor]).all()
