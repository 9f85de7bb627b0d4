"""Presents the files of a series as a data cube, by unpacking windows of all of them into a temporary store."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from itertools import chain
from typing import NamedTuple

import numpy as np

from ...core.base.jobs import check_cancelled
from ...core.base.runner import Runner
from ...core.base.types import Array, Shape
from ...core.base.windows import Window, tile_windows
from ...core.metadata.bands import Band
from ...core.metadata.image_metadata import ImageMetadata
from ...core.series.datacube import SeriesReader
from ..acquisitions.acquisition import Acquisition
from ..alignment import AlignedRaster, resolve_grid
from ..image import align_image
from ..mosaic import Mosaic, split_by_files
from ..reading.raster import Raster
from .common_grid import WorkingGrid
from .store import PixelFormat, TemporaryStore

_VALUES_PER_BLOCK_GROUP = 2**24
_MAX_BLOCK_GROUP_PIXELS = 2**21
_VALUES_PER_JOB = 2**27
_BYTES_PER_VALUE = 8  # In all its copies: as GDAL decodes it, as it is read, and as it is stored
_SPARE_CACHED_READS = 4  # Besides one for each band: a window may touch four tiles, and a mask's is wider.

_Transfer = tuple[Window, range]  # A window to read, and the indices of the store's pieces that it fills


class BlockGroup(NamedTuple):
    """A `window` that is read from a file at once, and the `pieces` into which the store divides it."""

    window: Window
    pieces: list[Window]


class _Planes(NamedTuple):
    """Consecutive `bands` of the image with this index, which are read together."""

    image: int
    first_plane: int
    bands: Sequence[Band]
    apply_masks: bool


@dataclass(frozen=True)
class FileCube:
    """The files of a series as a `DataCube`, which can be sent to another process.

    Each of the `batches` lists the planes that come from the same files, and decodes up to `layers_per_read` layers at
    once. Reads follow the blocks of the most frequent file layout. Those have `block_shape`, and one of them starts at
    the (row, column) `block_origin` of the working grid.
    """

    acquisitions: Sequence[Acquisition]
    batches: list[list[_Planes]]
    layers_per_read: int
    working_grid: WorkingGrid
    pixel_format: PixelFormat
    block_shape: Shape
    block_origin: tuple[int, int]

    @classmethod
    def from_acquisitions(cls, acquisitions: Sequence[Acquisition], working: WorkingGrid) -> FileCube:
        """Create the cube of acquisitions that are in order of date and have the same bands. No file is opened."""
        bands = len(acquisitions[0].metadata.bands)
        pixel_format = PixelFormat.from_dtypes([acquisition.dtype for acquisition in acquisitions], bands)
        rasters = [tile.layer.file.raster for acquisition in acquisitions for tile in acquisition.selected_tiles]
        (grid, block_shape), _ = Counter((raster.grid, raster.block_shape) for raster in rasters).most_common(1)[0]
        block_origin = grid.pixel_offset_to(working.grid) or (0, 0)
        layers_per_read = max(
            bands, *(min(raster.layers_per_block, count) for raster, count in Counter(rasters).items())
        )
        return cls(
            acquisitions, _plan_batches(acquisitions), layers_per_read, working, pixel_format, block_shape, block_origin
        )

    @property
    def image_metadata(self) -> list[ImageMetadata]:
        return [acquisition.metadata for acquisition in self.acquisitions]

    @property
    def is_loaded(self) -> bool:
        return False

    @property
    def is_striped(self) -> bool:
        """Whether the files' blocks are strips across the whole grid, rather than tiles."""
        rows, columns = self.block_shape
        return columns >= self.working_grid.grid.shape[1] and rows < columns

    @contextmanager
    def load_cells(self, cells: Sequence[Window], runner: Runner, images: Sequence[int] = ()) -> Iterator[SeriesReader]:
        """Unpack small windows, each in one piece."""
        with self.unpack([BlockGroup(cell, [cell]) for cell in cells], runner, images) as store:
            yield partial(store.read, images=list(images) or slice(None))

    @contextmanager
    def load_chunk(self, chunk: Window, region: Window, side: int, runner: Runner) -> Iterator[SeriesReader]:
        """Unpack a large window, in pieces that follow the tiles of the `region`."""
        with self.unpack(self.list_block_groups(chunk, region, side), runner) as store:
            yield store.read

    def split_into_chunks(self, shape: Shape, side: int, max_pixels: int) -> list[Window]:
        """Cut a region into chunks of whole tiles, shaped like the files' blocks. A chunk has at least one tile."""
        tiles = max(max_pixels // side**2, 1)
        max_across = tiles if self.is_striped else int(np.sqrt(tiles))
        across = min(math.ceil(shape[1] / side), max_across)
        return tile_windows(shape, tiles // across * side, across * side)

    def list_block_groups(self, window: Window, region: Window, side: int) -> list[BlockGroup]:
        """Cut a window along the edges of the files' blocks, so that no block is decoded twice.

        Each group is cut again into pieces, along tiles of `side` pixels that count from the corner of `region`.
        """
        block_rows, block_columns = self.block_shape
        max_pixels = min(_VALUES_PER_BLOCK_GROUP // self.layers_per_read, _MAX_BLOCK_GROUP_PIXELS)
        max_columns = min(int(np.sqrt(max_pixels)), window.shape[1] + block_columns)
        columns = max(max_columns // block_columns, 1) * block_columns
        rows = max(max_pixels // columns // block_rows, 1) * block_rows
        return [
            BlockGroup(group, _split_window(group, (region.top, region.left), (side, side)))
            for group in _split_window(window, self.block_origin, (rows, columns))
        ]

    @contextmanager
    def unpack(
        self, groups: Sequence[BlockGroup], runner: Runner, images: Sequence[int] = ()
    ) -> Iterator[TemporaryStore]:
        """Copy block groups of the `images` with these indices, or else of all, into a store that the context deletes.

        Each thread has only one image or stack open at a time, so a series may have any number of files.
        """
        pieces: list[Window] = []
        transfers = []
        for group in groups:
            transfers.append((group.window, range(len(pieces), len(pieces) + len(group.pieces))))
            pieces += group.pieces
        jobs = []
        for batch in self.batches:
            if wanted := [planes for planes in batch if not images or planes.image in images]:
                layer_count = sum(len(planes.bands) for planes in wanted)
                jobs += [(wanted, part) for part in _split_transfers(transfers, layer_count)]
        max_pixels = max((group.window.size for group in groups), default=1)
        bytes_per_job = max_pixels * self.layers_per_read * _BYTES_PER_VALUE
        with runner.exit_stack() as stack:
            store = stack.enter_context(closing(TemporaryStore(pieces, self.pixel_format)))
            list(runner.map(partial(self._copy_to_store, store), jobs, bytes_per_job))
            store.finish()
            yield store

    def _copy_to_store(self, store: TemporaryStore, job: tuple[list[_Planes], list[_Transfer]]) -> None:
        """Copy some windows of the planes that come from the same files."""
        batch, transfers = job
        bounds = reduce(Window.union, (window for window, _ in transfers))
        with ExitStack() as stack:
            readers = [self._open(planes, bounds, stack) for planes in batch]
            clear_cache = _share_blocks([reader.raster for reader in readers], len(batch[0].bands))
            for window, pieces in transfers:
                for planes, reader in zip(batch, readers):
                    if reader.may_cover(window):
                        store.write(pieces, window, planes.image, planes.first_plane, reader.read(window))
                clear_cache()

    def _open(self, planes: _Planes, bounds: Window, stack: ExitStack) -> AlignedRaster[Mosaic]:
        """Open some planes on the working grid, for reads that stay within a window of it."""
        acquisition = self.acquisitions[planes.image]
        grid = resolve_grid(acquisition, self.working_grid)
        area = self.working_grid.grid.crop(bounds)
        own_bounds = grid.window_covering(area, margin=8) if acquisition.is_mosaic else None
        mosaic = Mosaic(acquisition, planes.apply_masks, bands=planes.bands, bounds=own_bounds)
        stack.callback(mosaic.close)
        for mask in chain.from_iterable(mosaic.masks):
            if planes.apply_masks and mask.has_ambiguous_shadow:
                mask_grid = grid if mask.grid == mosaic.grid else mask.grid
                mask.scan_flags(mask_grid.window_covering(area, margin=0), Runner(threads=1))
        return align_image(mosaic, acquisition.metadata, grid, self.working_grid.grid, is_inferred=False)


class _SharedBlocks(NamedTuple):
    """A `RasterCache` that serves a view's layers from reads of whole blocks, which other dates need too."""

    view: Raster
    read_block: Callable[[int, Window], tuple[dict[int, Array], Array]]

    def covers(self, window: Window) -> bool:
        """Return True, since any window is read on demand."""
        return True

    def read(self, window: Window) -> tuple[Array, Array]:
        """Return the view's (bands, rows, columns) numbers, and a valid mask of its own."""
        blocks = [
            self.read_block((number - 1) // self.view.layers_per_block, window) for number in self.view.band_numbers
        ]
        stored = [layers[number] for (layers, _), number in zip(blocks, self.view.band_numbers)]
        return np.array(stored, self.view.dtype), blocks[0][1].copy()


def _plan_batches(acquisitions: Sequence[Acquisition]) -> list[list[_Planes]]:
    """Group the planes by their files. An image is split only where it shares those with other dates."""
    batches: dict[Hashable, list[_Planes]] = defaultdict(list)
    for image, acquisition in enumerate(acquisitions):
        bands = acquisition.metadata.bands
        is_from_stack = any(tile.granule.is_from_stack for tile in acquisition.selected_tiles)
        plane = 0
        applied: set[object] = set()
        for run in split_by_files(acquisition, bands) if is_from_stack else [bands]:
            tiles = acquisition.tiles[run[0].number]
            masks = {layer for tile in tiles for layer in tile.auxiliary_layers}
            # A pixel must be valid in all planes, so a mask is needed only once, unless it chooses among tiles.
            apply_masks = not plane or acquisition.is_mosaic or not masks <= applied
            batches[tuple(tile.layer.file for tile in tiles)].append(_Planes(image, plane, run, apply_masks))
            plane += len(run)
            applied |= masks
    return list(batches.values())


def _share_blocks(mosaics: Sequence[Mosaic], bands: int) -> Callable[[], None]:
    """Make the dates in one file decode each of its blocks only once. Return a function that forgets those blocks."""
    views = defaultdict(list)
    for mosaic in mosaics if len(mosaics) > 1 else ():
        for view in mosaic.files + mosaic.mask_files:
            if view.layers_per_block > 1:
                views[view.source.path].append(view)
    numbers = {
        path: sorted({number for view in group for number in view.band_numbers}) for path, group in views.items()
    }

    @lru_cache(maxsize=bands + _SPARE_CACHED_READS)
    def read_block(path: str, block: int, window: Window) -> tuple[dict[int, Array], Array]:
        first = views[path][0]
        layers = first.view([number for number in numbers[path] if (number - 1) // first.layers_per_block == block])
        layers.cache = None
        stored, valid = layers.read_raw(window)
        return dict(zip(layers.band_numbers, stored)), valid

    for path, group in views.items():
        for view in group:
            view.cache = _SharedBlocks(view, partial(read_block, path))
    return read_block.cache_clear


def _split_transfers(transfers: list[_Transfer], layer_count: int) -> list[list[_Transfer]]:
    """Divide the windows of a large file into several jobs, so that it is read in parallel and progress shows."""
    parts = defaultdict(list)
    values = 0
    for window, pieces in transfers:
        parts[values // _VALUES_PER_JOB].append((window, pieces))
        values += window.size * layer_count
    return list(parts.values())


def _split_window(window: Window, origin: tuple[int, int], shape: Shape) -> list[Window]:
    """Cut a window along a lattice of rectangles of this shape, one of which starts at the (row, column) `origin`."""
    check_cancelled()

    def list_edges(start: int, end: int, lattice_edge: int, step: int) -> list[int]:
        first_inside = start + (lattice_edge - start - 1) % step + 1
        return [start, *range(first_inside, end, step), end]

    rows = list_edges(window.top, window.bottom, origin[0], shape[0])
    columns = list_edges(window.left, window.right, origin[1], shape[1])
    return [
        Window(top, left, bottom, right)
        for top, bottom in zip(rows, rows[1:])
        for left, right in zip(columns, columns[1:])
    ]
