"""Presents the files of a series as a data cube, by unpacking windows of all of them into a temporary store."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from ...core.base.jobs import check_cancelled
from ...core.base.messages import Diagnostic, tr
from ...core.base.runner import Runner
from ...core.base.types import Shape
from ...core.base.windows import Window, tile_windows
from ...core.metadata.image_metadata import ImageMetadata
from ...core.series.datacube import SeriesReader
from .acquisitions import Acquisition
from .readers import LayerAssignment, MultiDateReader, SingleDateReader, SourceReader, WorkingGrid
from .store import PixelFormat, TemporaryStore

_VALUES_PER_BLOCK_GROUP = 2**24
_MAX_BLOCK_GROUP_PIXELS = 2**21
_VALUES_PER_JOB = 2**27
_BYTES_PER_VALUE = 8  # In all its copies: as GDAL decodes it, as it is read, and as it is stored
_MAX_LOGGED_WARNINGS = 3

_Transfer = tuple[Window, range]  # A window to read, and the indices of the store's pieces that it fills


class BlockGroup(NamedTuple):
    """A `window` that is read from a file at once, and the `pieces` into which the store divides it."""

    window: Window
    pieces: list[Window]


class UnpackingLog(NamedTuple):
    """The indices of the images that each quality band masked, by its encoding's name, and the distinct warnings."""

    masked_images: dict[str, set[int]]
    warnings: dict[Diagnostic, None]

    def log(self, runner: Runner) -> None:
        """Log the quality bands and the first few warnings."""
        for encoding, images in self.masked_images.items():
            runner.note(tr("Quality band: {0}, applied to {1} image(s)").format(encoding, len(images)))
        runner.log_diagnostics(list(self.warnings)[:_MAX_LOGGED_WARNINGS])
        unlogged = len(self.warnings) - _MAX_LOGGED_WARNINGS
        if unlogged > 0:
            runner.warn(tr("There are {0} more warnings like these.").format(unlogged), "more-warnings")


@dataclass(frozen=True)
class FileCube:
    """The files of a series as a `DataCube`, which can be sent to another process.

    Reads follow the blocks of the most frequent file layout. Those have `block_shape`, and one of them starts at the
    (row, column) `block_origin` of the working grid.
    """

    image_metadata: list[ImageMetadata]
    readers: list[SourceReader]
    working_grid: WorkingGrid
    pixel_format: PixelFormat
    block_shape: Shape
    block_origin: tuple[int, int]

    @classmethod
    def from_acquisitions(
        cls, acquisitions: Sequence[Acquisition], working: WorkingGrid, use_quality_layers: bool
    ) -> FileCube:
        """Create the cube of acquisitions that are in order of date and have the same bands. No file is opened."""
        quality_planes = 0
        if use_quality_layers:
            quality_planes = max(len(acquisition.quality_layers) for acquisition in acquisitions)
        readers: list[SourceReader] = [
            SingleDateReader(image, acquisition.source, list(acquisition.metadata.bands), use_quality_layers)
            for image, acquisition in enumerate(acquisitions)
            if not acquisition.layers
        ]
        readers += _create_multi_date_readers(acquisitions, quality_planes)

        metadata = [acquisition.metadata for acquisition in acquisitions]
        layouts = [acquisition.layout for acquisition in acquisitions]
        pixel_format = PixelFormat.from_dtypes(
            [layout.dtype for layout in layouts], len(metadata[0].bands), quality_planes
        )
        commonest, _ = Counter(layouts).most_common(1)[0]
        block_origin = commonest.grid.pixel_offset_to(working.grid) or (0, 0)
        return cls(metadata, readers, working, pixel_format, commonest.block_shape, block_origin)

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
        """Unpack small windows, each in one piece. If those are of all images, log the quality bands and warnings."""
        with self.unpack([BlockGroup(cell, [cell]) for cell in cells], runner, images) as (store, unpacking):
            if not images:
                unpacking.log(runner)
            yield partial(store.read, images=list(images) or slice(None))

    @contextmanager
    def load_chunk(self, chunk: Window, region: Window, side: int, runner: Runner) -> Iterator[SeriesReader]:
        """Unpack a large window, in pieces that follow the tiles of the `region`."""
        with self.unpack(self.list_block_groups(chunk, region, side), runner) as (store, _):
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
        layers_per_read = max(reader.layers_per_read for reader in self.readers)
        max_pixels = min(_VALUES_PER_BLOCK_GROUP // layers_per_read, _MAX_BLOCK_GROUP_PIXELS)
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
    ) -> Iterator[tuple[TemporaryStore, UnpackingLog]]:
        """Copy block groups of the `images` with these indices, or else of all, into a store that the context deletes.

        Each thread has only one image or stack open at a time, so a series may have any number of files.
        """
        pieces: list[Window] = []
        transfers = []
        for group in groups:
            transfers.append((group.window, range(len(pieces), len(pieces) + len(group.pieces))))
            pieces += group.pieces
        readers = self.readers
        if images:
            readers = [reader.select_images(images) for reader in readers if set(reader.images) & set(images)]
        jobs = [(reader, batch) for reader in readers for batch in _batch_transfers(transfers, reader.layer_count)]
        max_pixels = max((group.window.size for group in groups), default=1)
        bytes_per_job = max_pixels * max(reader.layers_per_read for reader in readers) * _BYTES_PER_VALUE

        unpacking = UnpackingLog(defaultdict(set), {})
        with runner.exit_stack() as stack:
            store = stack.enter_context(closing(TemporaryStore(pieces, self.pixel_format)))
            for masked, warnings in runner.map(partial(self._copy_to_store, store), jobs, bytes_per_job):
                unpacking.warnings.update(dict.fromkeys(warnings))
                for encoding, image in masked:
                    unpacking.masked_images[encoding].add(image)
            store.finish()
            yield store, unpacking

    def _copy_to_store(
        self, store: TemporaryStore, job: tuple[SourceReader, list[_Transfer]]
    ) -> tuple[list[tuple[str, int]], list[Diagnostic]]:
        """Copy some windows of one source. Return the encoding and image of each mask applied, and any warnings."""
        reader, transfers = job
        silent_runner = Runner(threads=1)
        bounds = reduce(Window.union, (window for window, _ in transfers))
        with reader.open(self.working_grid, bounds, silent_runner) as plane_readers:
            for window, pieces in transfers:
                for planes in plane_readers:
                    store.write(pieces, window, planes.image, planes.first_plane, planes.read(window))
        masked = [(mask.raster.encoding.name, planes.image) for planes in plane_readers for mask in planes.masks]
        return masked, silent_runner.warnings


def _create_multi_date_readers(acquisitions: Sequence[Acquisition], quality_planes: int) -> list[MultiDateReader]:
    """Return a reader for each file that contributes layers, with the image and plane that each layer goes to."""
    readers: dict[str, MultiDateReader] = {}
    for image, acquisition in enumerate(acquisitions):
        if not acquisition.layers:
            continue
        data_layers = [acquisition.layers[band.number] for band in acquisition.metadata.bands]
        for plane, layer in enumerate([*data_layers, *acquisition.quality_layers[:quality_planes]]):
            quality_metadata = None if plane < len(data_layers) else acquisition.metadata
            reader = readers.setdefault(layer.source.path, MultiDateReader(layer.source, [], layer.layout.interleaved))
            reader.layers.append(LayerAssignment(layer.number, image, plane, layer.band_name, quality_metadata))
    return list(readers.values())


def _batch_transfers(transfers: list[_Transfer], layer_count: int) -> list[list[_Transfer]]:
    """Divide the windows of a large file into several jobs, so that it is read in parallel and progress shows."""
    batches = defaultdict(list)
    values = 0
    for window, pieces in transfers:
        batches[values // _VALUES_PER_JOB].append((window, pieces))
        values += window.size * layer_count
    return list(batches.values())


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
