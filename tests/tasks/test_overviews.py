"""A large fire scene is screened on its files' overviews, but only on those that can be trusted."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest
from codes import raises
from executors import Pickling
from files import fresh, named, read, translated
from osgeo import gdal
from scenes import NAMES, covered, disc, kappa

from changemap import Burn, detect_files
from changemap.core.base.runner import Runner
from changemap.core.base.windows import Window, tile_windows
from changemap.core.preprocess import sampling
from changemap.rasters.overviews import open_overviews
from changemap.rasters.pair import PairInputs, open_pair
from changemap.rasters.reading.raster import Raster
from changemap.rasters.reading.source import Source
from changemap.rasters.scratch_copies import ScratchCopy

SIDE = 1026  # The coarser overviews are of rounded size.
FIRE = disc(0.002, SIDE, (0.3, 0.7))
FIRE[801:809, 203:211] = True
BANDS = [0, 3, 5]
JPEG_2000 = "JP2OpenJPEG", "REVERSIBLE=YES", "QUALITY=100", "BLOCKXSIZE=128", "BLOCKYSIZE=128", "RESOLUTIONS=4"
COG = "COG", "BLOCKSIZE=128", "COMPRESS=DEFLATE", "LEVEL=1"
SETTINGS = {"before_scaling": (1e-4, 0), "after_scaling": (1e-4, 0)}


@pytest.fixture(scope="module")
def images():
    return covered(1, side=SIDE)[BANDS], covered(2, (FIRE, "burn"), side=SIDE)[BANDS]


@pytest.fixture(autouse=True)
def decoded(monkeypatch):
    """Make the sample and the chunks small, and count the pixels that are decoded at each width."""
    monkeypatch.setattr(sampling, "_MAX_PIXELS", 2**16)
    monkeypatch.setattr("changemap.rasters.scratch_copies._VALUES_PER_CHUNK", 3 * 128**2)
    counts = Counter()
    original = Raster.decode

    def decode(self, window):
        if self.cache:
            counts[self.grid.shape[1]] += window.size
        return original(self, window)

    monkeypatch.setattr(Raster, "decode", decode)
    return counts


def save(images, driver, *options, nodata=0):
    plain = (named(image, [NAMES[band] for band in BANDS], nodata=nodata) for image in images)
    name = "image.jp2" if driver.startswith("JP2") else "image.tif"
    return [translated(path, name, format=driver, creationOptions=list(options)) for path in plain]


def burn(files, **options):
    output = fresh()
    detect_files(*files, output, Burn(), **SETTINGS, **options)
    return read(output)


def has_overviews(files):
    pair = PairInputs(*(Source(str(path)) for path in files))
    with open_pair(pair, Runner(), Burn().requirements()) as scene, ExitStack() as stack:
        return open_overviews(scene, stack) is not None


@pytest.mark.parametrize("form", [JPEG_2000, COG], ids=["JPEG 2000", "COG"])
def test_most_pixels_are_never_decoded_and_the_map_is_the_same(form, images, decoded):
    files = save(images, *form)
    screened = burn(files)
    assert 0 < decoded[SIDE] < 0.6 * 2 * SIDE**2
    assert screened[802:808, 204:210].all()
    assert kappa(screened, FIRE) > 0.95
    assert (screened == burn(files, score=fresh())).all()


def test_a_cluster_makes_the_same_map(images):
    files = save(images, *COG)
    with Pickling(2) as executor:
        assert (burn(files, executor=executor) == burn(files)).all()


@pytest.mark.parametrize("kind", ["an edge", "an untagged edge", "single pixels"])
def test_missing_pixels_stay_nodata(kind, images):
    rows, columns = np.indices(FIRE.shape)
    missing = (rows % 37 == 0) & (columns % 41 == 0) if kind == "single pixels" else rows + 3 * columns < 301
    files = save((images[0], images[1] * ~missing), *COG, nodata=None if kind == "an untagged edge" else 0)
    assert ((burn(files) == 255) == missing).all()


def test_overviews_that_drift_skip_pixels_or_may_be_stale_are_not_used(images):
    assert has_overviews(save(images, *COG))
    assert not has_overviews(save([np.pad(image, ((0, 0), (0, 1), (0, 0)), "edge") for image in images], *COG))
    assert not has_overviews(save(images, *COG, "RESAMPLING=NEAREST"))
    files = save((images[0], images[0]), "GTiff", "TILED=YES", "COMPRESS=DEFLATE", "ZLEVEL=1")
    for path, image in zip(files, images):
        dataset = gdal.Open(str(path), gdal.GA_Update)
        dataset.BuildOverviews("AVERAGE", [2, 4, 8])
        dataset.WriteArray(image)
        del dataset
    assert kappa(burn(files), FIRE) > 0.95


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
