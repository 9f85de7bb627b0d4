"""A temporary plain copy of a large raster that is slow to read, so that each block is decoded and warped once.

A run reads a scene twice over, with overlapping halos. That is nearly free only from small uncompressed tiles.
"""

from __future__ import annotations

import os
import posixpath
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace

import numpy as np
from osgeo import gdal

from ..core.base.messages import tr
from ..core.base.runner import Runner
from ..core.base.types import Array, Shape
from ..core.base.windows import Window, WindowReader, tile_windows
from ..core.preprocess.sampling import max_sample_pixels
from .alignment import AlignedRaster, RasterT
from .geotiff import RasterWriter
from .reading.gdal_calls import read_file_chunks
from .reading.grid import Grid
from .reading.raster import Raster, StagedCopy
from .reading.source import Source

_MAX_BYTES = 4 * 2**30  # Beyond this only strips, which every tile would decode again, are worth the disk.
_VALUES_PER_CHUNK = 2**22
_MARGIN = 32  # Pixels that are read around a window, to judge fill and to widen clouds


def create_scratch_folder(stack: ExitStack) -> str:
    """A temporary folder that goes when the stack closes."""
    folder = tempfile.mkdtemp(prefix="changemap-")
    stack.callback(shutil.rmtree, folder, ignore_errors=True)
    return folder


def stage_raster(image: AlignedRaster[RasterT], runner: Runner, stack: ExitStack) -> AlignedRaster[RasterT]:
    """The same image from copies, where that pays and the temporary folder has room. Workers read the originals."""
    resampled = image.offset is None
    if len(image.raster.files) > 1 or not resampled:  # One copy is enough for one file.
        stage_files(image, runner, stack)
    if not (resampled and _pays(image, runner)):
        return image
    copy = _copy(image.read, Window.whole(image.target_grid.shape), image.raster.files[0], True, runner, stack)
    return replace(image, cache=copy)


def stage_files(image: AlignedRaster[RasterT], runner: Runner, stack: ExitStack) -> None:
    """Give each of the image's slow files a copy of the part that is needed, in its own pixels."""
    files = image.raster.files
    for file in filter(_is_slow, files) if _pays(image, runner) else ():
        needed = (image.source_grid if len(files) == 1 else file.grid).window_covering(image.target_grid, _MARGIN)
        # Starting with the file's own blocks, the copy's chunks decode each of them once.
        rows, columns = file.block_shape
        needed = needed._replace(top=needed.top // rows * rows, left=needed.left // columns * columns)
        with _unzipped(file, runner) as plain:
            file.cache = _copy(plain.read_raw, needed, file, False, runner, stack)


@contextmanager
def _unzipped(file: Raster, runner: Runner) -> Iterator[Raster]:
    """A product's JPEG 2000 band outside its zip. Each of its tiles is sought anew, which is slow in a packed file."""
    is_zipped_band = file.source.drivers and file.source.path.startswith("/vsizip/") and file.driver.startswith("JP2")
    if not (is_zipped_band and _has_room(gdal.VSIStatL(file.source.path).size)):
        yield file
        return
    with runner.exit_stack() as stack:
        path = os.path.join(create_scratch_folder(stack), posixpath.basename(file.source.path))
        with open(path, "wb") as target:
            for data in read_file_chunks(file.source.path, file.source.damage_message):
                target.write(data)
        source = replace(file.source, path=path, bands=tuple(file.band_numbers))
        yield stack.enter_context(closing(Raster(source, is_image=False)))


def available_scratch_bytes() -> int:
    """How many bytes a run may put into the temporary folder."""
    return shutil.disk_usage(tempfile.gettempdir()).free // 3


def _has_room(size: int) -> bool:
    return size <= available_scratch_bytes()


def _pays(image: AlignedRaster[RasterT], runner: Runner) -> bool:
    """A small scene is read only twice, and whole."""
    return not runner.cluster and Window.whole(image.target_grid.shape).size > max_sample_pixels(
        len(image.raster.band_numbers)
    )


def _is_striped(file: Raster) -> bool:
    return file.block_shape[1] >= file.grid.shape[1]


def _is_slow(file: Raster) -> bool:
    large_blocks = file.block_shape[0] * file.block_shape[1] * len(file.band_numbers) > _VALUES_PER_CHUNK
    on_disk = os.path.exists(file.source.path)
    return file.driver != "GTiff" or file.is_compressed or large_blocks or _is_striped(file) or not on_disk


def _copy(
    read: WindowReader, window: Window, file: Raster, resampled: bool, runner: Runner, stack: ExitStack
) -> StagedCopy | None:
    """Copy a window of what `read` gives, which comes from `file`: as it is stored, or `resampled`."""
    if not window.size:
        return None
    first = read(Window(0, 0, 1, 1).shifted(window.top, window.left))[0]
    bands, dtype = len(first), np.result_type(first.dtype, np.uint8)
    size = window.size * bands * dtype.itemsize
    if not _has_room(size) or (size > _MAX_BYTES and not _is_striped(file)):
        return None
    masked = resampled or file.has_mask

    def planes(chunk: Window) -> Array:
        values, valid = read(chunk.shifted(window.top, window.left))
        return np.concatenate([values, ~valid[None]], dtype=dtype) if masked else values

    runner.step(tr("Unpacking {0}").format(file.label), 0.06)
    path = os.path.join(create_scratch_folder(stack), "copy.tif")
    chunks, block = _chunks(window.shape, bands, _is_striped(file) and not resampled)
    with RasterWriter(path, Grid(window.shape), dtype, bands + masked, block=block, compress=False) as writer:
        for chunk, values in zip(chunks, runner.map(planes, chunks, 6 * chunks[0].size * bands * dtype.itemsize)):
            writer.write(chunk, values)
    return StagedCopy(stack.enter_context(closing(Raster(Source(path), is_image=False))), window, masked)


def _chunks(shape: Shape, bands: int, by_strips: bool) -> tuple[list[Window], tuple[int, int]]:
    """Windows in the source's own order and shape, and blocks for the copy that they fill whole."""
    pixels = _VALUES_PER_CHUNK // bands
    if by_strips:
        rows = int(np.clip(pixels // shape[1] // 16 * 16, 16, 256))
        return tile_windows(shape, rows, max(pixels // rows // 256 * 256 * 4, 256)), (rows, 256)
    side = int(np.clip(2 ** int(np.log2(pixels) / 2), 64, 1024))
    return tile_windows(shape, side), (min(side // 2, 256),) * 2
