"""A large fire scene is screened on its files' overviews, but only on those that can be trusted."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest
from codes import raises
from downloads import sentinel
from executors import Pickling
from files import fresh, named, read, translated, write
from osgeo import gdal
from scenes import covered, disc, kappa

from changemap import Burn, detect_files
from changemap.core.base.runner import Runner
from changemap.core.base.windows import Window, tile_windows
from changemap.core.preprocess import sampling
from changemap.rasters.overviews import open_overviews
from changemap.rasters.pair import PairInputs, open_pair
from changemap.rasters.reading.raster import Raster
from changemap.rasters.reading.source import Source
from changemap.rasters.scratch_copies import ScratchCopy, copy_file

SIDE = 1028  # The coarser overviews are of rounded size.
FIRE = disc(0.002, SIDE, (0.3, 0.7))
FIRE[802:812, 202:212] = True
JPEG_2000 = ".jp2", "JP2OpenJPEG", "REVERSIBLE=YES", "QUALITY=100", "BLOCKXSIZE=128", "BLOCKYSIZE=128", "RESOLUTIONS=4"
COG = ".tif", "COG", "BLOCKSIZE=128", "COMPRESS=DEFLATE", "LEVEL=1"
CLEAR = np.full(FIRE.shape, 4, np.uint8)


@pytest.fixture(scope="module")
def images():
    """The blue, green, red and infrared bands of both dates."""
    return [image[[2, 1, 0, 3, 4, 5]] for image in (covered(1, side=SIDE), covered(2, (FIRE, "burn"), side=SIDE))]


@pytest.fixture(autouse=True)
def decoded(monkeypatch):
    """Make the sample and the chunks small, and count the pixels that are decoded at each width."""
    monkeypatch.setattr(sampling, "_MAX_PIXELS", 2**16)
    monkeypatch.setattr("changemap.rasters.scratch_copies._VALUES_PER_CHUNK", 128**2)
    counts = Counter()
    original = Raster.decode

    def decode(self, window):
        if self.cache:
            counts[self.grid.shape[1]] += window.size
        return original(self, window)

    monkeypatch.setattr(Raster, "decode", decode)
    return counts


def products(images, extension, driver, *options, classes=CLEAR):
    """Write two Sentinel-2 products with only the bands that `burn` needs."""
    folders = []
    for date, image in enumerate(images):
        folder = sentinel(date, offset=0)
        for small in list(folder.rglob("*.jp2")):
            small.unlink()
            code = small.stem.split("_")[1]
            if code in ("B04", "B08", "B12", "SCL"):
                plane = {"B04": image[2], "B08": image[3], "B12": image[5][::2, ::2], "SCL": classes[::2, ::2]}[code]
                metres = int(small.stem[-3:-1])
                plain = write(plane, transform=(500_000, metres, 0, 5_500_000, 0, -metres))
                gdal.Translate(
                    str(small.with_suffix(extension)), str(plain), format=driver, creationOptions=list(options)
                )
        folders.append(folder)
    return folders


def burn(files, **options):
    output = fresh()
    detect_files(*files, output, Burn(), **options)
    return read(output)


def has_overviews(files):
    pair = PairInputs(*(Source(str(path)) for path in files))
    with open_pair(pair, Runner(), Burn().requirements()) as scene, ExitStack() as stack:
        return open_overviews(scene, stack) is not None


@pytest.mark.parametrize("form", [JPEG_2000, COG], ids=["JPEG 2000", "COG"])
def test_most_pixels_are_never_decoded_and_the_map_is_that_of_a_cluster_which_decodes_all(form, images, decoded):
    files = products(images, *form)
    screened = burn(files)
    assert 0 < decoded[SIDE] < 0.6 * 4 * SIDE**2
    assert screened[804:810, 204:210].all()
    assert kappa(screened, FIRE) > 0.95
    with Pickling(2) as executor:
        assert (screened == burn(files, score=fresh(), executor=executor)).all()


@pytest.mark.parametrize("kind", ["an edge and a flagged line", "single pixels"])
def test_missing_pixels_stay_nodata(kind, images):
    rows, columns = np.indices(FIRE.shape)
    line = (rows // 2 == 500) & (columns >= 900)
    others = (rows % 38 == 1) & (columns % 42 == 1) if kind == "single pixels" else rows + 3 * columns < 301
    missing = line | others
    after = images[1].copy()
    after[3, missing] = 0
    with Pickling(2) as executor:
        change = burn(products((images[0], after), *COG, classes=CLEAR * ~line), executor=executor, memory_mb=64)
    assert ((change == 255) == missing).all()


def test_only_a_products_averaged_overviews_are_used(images):
    assert not has_overviews(products(images, *COG, "RESAMPLING=NEAREST"))
    assert not has_overviews(products([np.pad(image, ((0, 0), (0, 1), (0, 0)), "edge") for image in images], *COG))
    stacks = [named(image[[2, 3, 5]], ["red", "nir", "swir2"]) for image in images]
    assert not has_overviews([translated(path, format="COG", creationOptions=list(COG[2:])) for path in stacks])


def test_copies_that_are_not_yet_written_count_against_the_free_space(monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=3500))
    files = [Raster(Source(str(write(np.ones((10, 100), np.uint8))))) for _ in range(3)]
    with ExitStack() as stack:
        for file in files[:2]:
            copy_file(file, Window.whole(file.grid.shape), stack)
    with ExitStack() as stack:
        copy_file(files[2], Window.whole(file.grid.shape), stack)
    assert [bool(file.cache) for file in files] == [True, False, True]


def test_a_scratch_copy_reads_each_chunk_once_and_only_if_it_is_needed():
    random = np.random.default_rng(0)
    values, valid = random.integers(999, size=(2, 90, 70)), random.random((90, 70)) < 0.998
    chunks = []

    def read_original(window):
        chunks.append(window)
        return values[window.slices], valid[window.slices]

    copy = ScratchCopy(read_original, Window(3, 5, 90, 70), (16, 24), str(fresh().parent))
    windows = [window.shifted(3, 5) for side in (7, 20, 50) for window in tile_windows((50, 65), side)]
    with ThreadPoolExecutor(4) as pool:
        for window, (copied, copied_valid) in zip(windows, pool.map(copy.read, windows)):
            assert copy.covers(window)
            assert (copied == values[window.slices]).all()
            assert (copied_valid == valid[window.slices]).all()
    assert len(chunks) == len(set(chunks)) == 4 * 3
    assert not copy.covers(Window(0, 5, 9, 9))


def test_a_scratch_copy_that_cannot_be_written_is_an_error():
    whole = Window(0, 0, 4, 4)
    copy = ScratchCopy(lambda _: (np.ones((1, 4, 4)), np.ones((4, 4), bool)), whole, (4, 4), str(fresh("missing")))
    with raises("write-failed"):
        copy.read(whole)
