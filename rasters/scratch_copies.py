"""Copies large, slow rasters to uncompressed temporary files, so that each block is decoded and warped only once.

A run reads a scene twice, with overlapping halos. That is nearly free only from small, uncompressed tiles. A copy is
made chunk by chunk as it is read, so what is never read is never decoded.
"""

from __future__ import annotations

import os
import posixpath
import shutil
import tempfile
import threading
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from osgeo import gdal

from ..core.base.messages import ChangeMapError, tr
from ..core.base.runner import Runner
from ..core.base.types import Array, Shape
from ..core.base.windows import Window, WindowReader, blocks_touching
from ..core.preprocess.sampling import max_sample_pixels
from .alignment import AlignedRaster, RasterT
from .geotiff import describe_write_failure
from .reading.gdal_calls import read_file_chunks
from .reading.raster import Raster

_MAX_COPY_BYTES = 4 * 2**30  # Beyond this, only a striped file, whose strips every tile would decode again, is copied.
_VALUES_PER_CHUNK = 2**22
_MARGIN_PIXELS = 32  # Reading a window also reads the pixels around it, to detect fill and to buffer clouds.

_reserved_bytes: dict[str, int] = {}  # For each copy's folder: the space that it will take once it has all been read


class _StoredChunk(NamedTuple):
    """The raw files of a chunk's values and of its validity mask. A chunk with only valid pixels has no mask."""

    path: str
    mask_path: str
    bands: int
    dtype: np.dtype[Any]


class ScratchCopy:
    """A `RasterCache` that keeps a `window` of what `read` returns in a folder, with a file for each chunk of it."""

    def __init__(self, read: WindowReader, window: Window, chunk_shape: Shape, folder: str) -> None:
        self._read = read
        self._window = window
        self._chunk_shape = chunk_shape
        self._folder = folder
        self._locks = {chunk: threading.Lock() for chunk in blocks_touching(window, chunk_shape, window)}
        self._chunks: dict[Window, _StoredChunk] = {}

    def covers(self, window: Window) -> bool:
        """Return whether the whole window lies in the copy."""
        return window.intersection(self._window) == window

    def read(self, window: Window) -> tuple[Array, Array]:
        """Return the values and the validity mask of a window, given in the original's pixels."""
        chunks = blocks_touching(window, self._chunk_shape, self._window)
        for chunk in chunks:  # Threads that need the same chunks share the work, and only then wait for each other.
            if not self._locks[chunk].locked():
                self._store(chunk)
        stored = [self._store(chunk) for chunk in chunks]
        values = np.empty((stored[0].bands, *window.shape), stored[0].dtype)
        valid = np.ones(window.shape, bool)
        for chunk, (path, mask_path, bands, dtype) in zip(chunks, stored):
            part = window.intersection(chunk)
            source, target = part.slices_in(chunk), part.slices_in(window)
            values[target] = np.memmap(path, dtype, "r", shape=(bands, *chunk.shape))[source]
            if mask_path:
                valid[target] = np.memmap(mask_path, bool, "r", shape=chunk.shape)[source]
        return values, valid

    def _store(self, chunk: Window) -> _StoredChunk:
        """Return a chunk's files, which are written on the first call."""
        with self._locks[chunk]:
            if chunk not in self._chunks:
                values, valid = self._read(chunk)
                path = os.path.join(self._folder, f"{chunk.top}-{chunk.left}")
                mask_path = "" if valid.all() else f"{path}-mask"
                _write_file(path, [values.tobytes()])
                if mask_path:
                    _write_file(mask_path, [valid.tobytes()])
                self._chunks[chunk] = _StoredChunk(path, mask_path, len(values), values.dtype)
            return self._chunks[chunk]


def copy_raster_if_slow(image: AlignedRaster[RasterT], runner: Runner, stack: ExitStack) -> AlignedRaster[RasterT]:
    """Return the same image, backed by temporary copies where they save time and fit on the disk.

    `stack` deletes the copies. None are made on a cluster, whose workers read the originals.
    """
    is_resampled = image.offset is None
    files = image.raster.files
    if len(files) > 1 or not is_resampled:  # A single resampled file needs only the copy made below.
        copy_files_if_slow(image, runner, stack)
    if not (is_resampled and _is_worth_copying(image, runner)):
        return image
    whole = Window.whole(image.target_grid.shape)
    first_pixel, _ = image.read(Window(0, 0, 1, 1))
    folder = _reserve_folder(whole.size * first_pixel.nbytes, files[0], stack)
    if not folder:
        return image
    return replace(image, cache=ScratchCopy(image.read, whole, _choose_tile_shape(len(first_pixel)), folder))


def copy_files_if_slow(image: AlignedRaster[RasterT], runner: Runner, stack: ExitStack) -> None:
    """Set the `cache` of each of the image's slow files to a copy of the part that is needed, on its own grid."""
    if runner.cluster:
        return
    files = image.raster.files
    windows = {}
    for file in filter(_is_slow, files):
        grid = image.source_grid if len(files) == 1 else file.grid
        window = grid.window_covering(image.target_grid, _MARGIN_PIXELS)
        if window.size:  # A tile of a mosaic may lie outside the area.
            windows[file] = window
    _extract_from_zip([file for file in windows if _is_large_zipped_band(file)], runner, stack)
    if _is_worth_copying(image, runner):
        for file, window in windows.items():
            copy_file(file, window, stack)


def copy_file(file: Raster, window: Window, stack: ExitStack) -> None:
    """Set a file's `cache` to a copy of a window of it, if that fits on the disk. `stack` deletes it."""
    window = file.extend_to_block_start(window)  # So that the copy's chunks decode each block once
    bands = len(file.band_numbers)
    chunk_shape = _choose_strip_shape(bands, window.shape[1]) if _is_striped(file) else _choose_tile_shape(bands)
    if folder := _reserve_folder(window.size * bands * file.dtype.itemsize, file, stack):
        file.cache = ScratchCopy(file.decode, window, chunk_shape, folder)


def create_scratch_folder(stack: ExitStack) -> str:
    """Create a temporary folder that is deleted when the stack closes."""
    folder = tempfile.mkdtemp(prefix="changemap-")
    stack.callback(shutil.rmtree, folder, ignore_errors=True)
    return folder


def available_scratch_bytes() -> int:
    """Return how many bytes a run may put into the temporary folder: a third of the space that is left."""
    return max(shutil.disk_usage(tempfile.gettempdir()).free - sum(_reserved_bytes.copy().values()), 0) // 3


def _is_worth_copying(image: AlignedRaster[RasterT], runner: Runner) -> bool:
    """Return whether the run is local and the scene large. One that fits in the sample is read only twice, whole."""
    pixels = Window.whole(image.target_grid.shape).size
    return not runner.cluster and pixels > max_sample_pixels(len(image.raster.band_numbers))


def _reserve_folder(size: int, original: Raster, stack: ExitStack) -> str | None:
    """Return a scratch folder for a copy of so many bytes, or None if that does not fit or is not worth its space."""
    if size > available_scratch_bytes() or (size > _MAX_COPY_BYTES and not _is_striped(original)):
        return None
    folder = create_scratch_folder(stack)
    _reserved_bytes[folder] = size
    stack.callback(_reserved_bytes.pop, folder)
    return folder


def _is_slow(file: Raster) -> bool:
    """Return whether a file is anything but a local, uncompressed GeoTIFF with small tiles."""
    has_large_blocks = file.block_shape[0] * file.block_shape[1] * len(file.band_numbers) > _VALUES_PER_CHUNK
    is_on_disk = os.path.exists(file.source.path)
    return file.driver != "GTiff" or file.is_compressed or has_large_blocks or _is_striped(file) or not is_on_disk


def _is_striped(file: Raster) -> bool:
    return file.block_shape[1] >= file.grid.shape[1]


def _is_large_zipped_band(file: Raster) -> bool:
    is_zipped_band = bool(file.source.drivers) and file.source.path.startswith("/vsizip/") and file.is_jpeg_2000
    return is_zipped_band and Window.whole(file.grid.shape).size > max_sample_pixels(1)


def _extract_from_zip(files: Sequence[Raster], runner: Runner, stack: ExitStack) -> None:
    """Have a product's JPEG 2000 bands read from extracted copies, if those fit on the disk.

    The driver seeks each tile anew, which is slow in a compressed archive.
    """
    if not files or sum(gdal.VSIStatL(file.source.path).size for file in files) > available_scratch_bytes():
        return
    paths = {file: os.path.join(create_scratch_folder(stack), posixpath.basename(file.source.path)) for file in files}

    def extract(file: Raster) -> None:
        _write_file(paths[file], read_file_chunks(file.source.path, file.source.damage_message))

    runner.step(tr("Unpacking {0}").format(files[0].label), 0.03)
    for file, _ in zip(files, runner.map(extract, files)):
        file.relocate(paths[file])
        stack.callback(file.release)  # Windows cannot delete a file that is open.


def _write_file(path: str, parts: Iterable[bytes]) -> None:
    """Write a file in a scratch folder, and report a full disk."""
    try:
        with open(path, "wb") as file:
            file.writelines(parts)
    except OSError:
        problem = describe_write_failure(path)
        raise ChangeMapError(problem, problem.code) from None


def _choose_tile_shape(bands: int) -> Shape:
    """Return the shape of a square chunk, which holds whole blocks of a file with the usual tiles."""
    side = int(np.clip(2 ** int(np.log2(_VALUES_PER_CHUNK // bands) / 2), 64, 1024))
    return side, side


def _choose_strip_shape(bands: int, width: int) -> Shape:
    """Return the shape of a chunk that holds whole strips of a file, unless those are very wide."""
    pixels = _VALUES_PER_CHUNK // bands
    rows = int(np.clip(pixels // width // 16 * 16, 16, 256))
    return rows, max(4 * pixels // rows, 256)
