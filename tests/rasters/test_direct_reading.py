"""Uncompressed GeoTIFFs bypass GDAL's cache. That must give the same values as cached reads."""

import numpy as np
import pytest
from codes import raises
from files import read, write

from changemap.core.base.windows import Window
from changemap.rasters.reading.raster import Raster
from changemap.rasters.reading.source import Source

TILED = ["TILED=YES", "BLOCKXSIZE=32", "BLOCKYSIZE=16"]
LAYOUTS = pytest.mark.parametrize("layout", [["BLOCKYSIZE=7"], TILED], ids=["strips", "tiles"])
CREATION_OPTIONS = [
    [],
    ["INTERLEAVE=BAND"],
    ["ENDIANNESS=BIG"],
    ["SPARSE_OK=YES"],
    ["SPARSE_OK=YES", "INTERLEAVE=BAND"],
]


@LAYOUTS
@pytest.mark.parametrize("dtype", ["u1", "i2", "f4", "f8"])
def test_any_window_of_any_bands_reads_as_it_does_through_the_cache(layout, dtype):
    random = np.random.default_rng(0)
    image = random.integers(1, 200, (4, 70, 90)).astype(dtype)
    image[:, 14:48] = 9  # Sparse files leave out these blocks.
    for options in [*CREATION_OPTIONS, ["NBITS=16"]] if dtype == "f4" else CREATION_OPTIONS:
        path = write(image, nodata=9, options=["PHOTOMETRIC=MINISBLACK", *layout, *options])
        expected = read(path)
        for bands in ((1, 2, 3, 4), (3,), (4, 1), (1, 2, 3), (2, 2, 1)):
            raster = Raster(Source(str(path), bands=bands))
            corners = [(*random.integers(35, size=2), *random.integers(35, 70, 2)) for _ in range(4)]
            for window in (Window(*map(int, edges)) for edges in [(0, 0, 70, 90), (69, 89, 70, 90), *corners]):
                expected_window = expected[np.subtract(bands, 1)][window.slices]
                assert (raster.read(window)[0] == expected_window).all(), (options, bands, window)


@LAYOUTS
def test_a_file_that_is_truncated_is_rejected(layout):
    path = write(np.ones((2, 70, 90), "u2"), options=layout)
    path.write_bytes(path.read_bytes()[:-9000])
    with raises("damaged-raster"):
        Raster(Source(str(path))).read(Window(0, 0, 70, 90))
