"""A series' files on one grid, from which windows are unpacked into a store."""

from __future__ import annotations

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

_VALUES_PER_BLOCK_GROUP, _VALUES_PER_JOB = 2**24, 2**27
_MAX_BLOCK_GROUP_PIXELS = 2**21
_MOST_WARNINGS = 3
_BYTES_PER_VALUE = 8  # As GDAL decodes it, as it is read, and as it is stored


class BlockGroup(NamedTuple):
    """A `window` that is read at once, and the `pieces` in which it is stored."""

    window: Window
    pieces: list[Window]


class UnpackingLog(NamedTuple):
    """What unpacking met: the images that each coding of quality was applied to, and any warnings."""

    masked_images: dict[str, set[int]]
    warnings: dict[Diagnostic, None]

    def log(self, runner: Runner) -> None:
        for coding, images in self.masked_images.items():
            runner.note(tr("The quality layer {0} is applied to {1} image(s).").format(coding, len(images)))
        runner.log_diagnostics(list(self.warnings)[:_MOST_WARNINGS])
        if len(self.warnings) > _MOST_WARNINGS:
            runner.warn(
                tr("There are {0} more warnings like these.").format(len(self.warnings) - _MOST_WARNINGS),
                "more-warnings",
            )


@dataclass(frozen=True)
class FileCube:
    """The files of a series as a `DataCube`, which can be sent to another process.

    The files' usual blocks are `block` large, and one starts at `corner`.
    """

    image_metadata: list[ImageMetadata]
    readers: list[SourceReader]
    working_grid: WorkingGrid
    pixel_format: PixelFormat
    block_shape: Shape
    block_origin: tuple[int, int]

    @classmethod
    def from_acquisitions(cls, offers: Sequence[Acquisition], working: WorkingGrid, quality: bool) -> FileCube:
        bands, flags = len(offers[0].metadata.bands), max(len(offer.quality_layers) for offer in offers) * quality
        holders: list[SourceReader] = [
            SingleDateReader(image, offer.source, list(offer.metadata.bands), quality)
            for image, offer in enumerate(offers)
            if not offer.layers
        ]
        holders += _layered_files(offers, flags)
        usual = Counter(offer.layout for offer in offers).most_common(1)[0][0]
        pixel_format = PixelFormat.from_dtypes([offer.layout.dtype for offer in offers], bands, flags)
        corner = usual.grid.pixel_offset_to(working.grid) or (0, 0)
        return cls([offer.metadata for offer in offers], holders, working, pixel_format, usual.block_shape, corner)

    @property
    def is_loaded(self) -> bool:
        return False

    @property
    def is_striped(self) -> bool:
        return self.block_shape[1] >= self.working_grid.grid.shape[1] and self.block_shape[0] < self.block_shape[1]

    def split_into_chunks(self, shape: Shape, side: int, max_pixels: int) -> list[Window]:
        """Cut a region into slabs of whole tiles, shaped like the files' blocks. A slab has at least one tile."""
        tiles = max(max_pixels // side**2, 1)
        across = min(-(-shape[1] // side), tiles if self.is_striped else int(np.sqrt(tiles)))
        return tile_windows(shape, tiles // across * side, across * side)

    @contextmanager
    def load_cells(self, cells: Sequence[Window], runner: Runner, images: Sequence[int] = ()) -> Iterator[SeriesReader]:
        """Unpack small windows, each in one piece. If those are of all images, log the quality layers and warnings."""
        with self.unpack([BlockGroup(cell, [cell]) for cell in cells], runner, images) as (store, remarks):
            if not images:
                remarks.log(runner)
            yield partial(store.read, images=list(images) or slice(None))

    @contextmanager
    def load_chunk(self, slab: Window, region: Window, side: int, runner: Runner) -> Iterator[SeriesReader]:
        """Unpack a large window, in pieces that follow the tiles of the `region`."""
        with self.unpack(self.list_block_groups(slab, region, side), runner) as (store, _):
            yield store.read

    def list_block_groups(self, window: Window, tiles: Window, side: int) -> list[BlockGroup]:
        """Whole blocks that cover a window. Each piece lies in one tile, counted from the corner of `tiles`."""
        pixels = min(
            _VALUES_PER_BLOCK_GROUP // max(holder.layers_per_read for holder in self.readers), _MAX_BLOCK_GROUP_PIXELS
        )
        across = (
            max(min(int(np.sqrt(pixels)), window.shape[1] + self.block_shape[1]) // self.block_shape[1], 1)
            * self.block_shape[1]
        )
        down = max(pixels // across // self.block_shape[0], 1) * self.block_shape[0]
        chunks = _cut(window, self.block_origin, (down, across))
        return [BlockGroup(chunk, _cut(chunk, (tiles.top, tiles.left), (side, side))) for chunk in chunks]

    @contextmanager
    def unpack(
        self, chunks: Sequence[BlockGroup], runner: Runner, only: Sequence[int] = ()
    ) -> Iterator[tuple[TemporaryStore, UnpackingLog]]:
        """With all images, or `only` some. Each thread has one image or layered file open at a time."""
        starts = np.cumsum([0, *(len(chunk.pieces) for chunk in chunks)])
        numbered = [(chunk.window, range(start, end)) for chunk, start, end in zip(chunks, starts, starts[1:])]
        holders = self.readers
        if only:
            holders = [holder.select_images(only) for holder in holders if set(holder.images) & set(only)]
        jobs = [(holder, batch) for holder in holders for batch in _batches(numbered, holder)]
        most_pixels = max((chunk.window.size for chunk in chunks), default=1)
        bytes_per_job = most_pixels * max(holder.layers_per_read for holder in holders) * _BYTES_PER_VALUE
        remarks = UnpackingLog(defaultdict(set), {})
        every_piece = [piece for chunk in chunks for piece in chunk.pieces]
        with runner.exit_stack() as stack:
            store = stack.enter_context(closing(TemporaryStore(every_piece, self.pixel_format)))
            for flagged, warnings in runner.map(partial(self._unpack, store), jobs, bytes_per_job):
                remarks.warnings.update(dict.fromkeys(warnings))
                for coding, image in flagged:
                    remarks.masked_images[coding].add(image)
            store.finish()
            yield store, remarks

    def _unpack(
        self, store: TemporaryStore, job: tuple[SourceReader, list[tuple[Window, range]]]
    ) -> tuple[list[tuple[str, int]], list[Diagnostic]]:
        (holder, chunks), quiet = job, Runner(threads=1)
        reach = reduce(Window.union, (window for window, _ in chunks))
        with holder.open(self.working_grid, reach, quiet) as every:
            for window, pieces in chunks:
                for planes in every:
                    store.write(pieces, window, planes.image, planes.first_plane, planes.read(window))
        return [(mask.raster.coding.name, planes.image) for planes in every for mask in planes.masks], quiet.warnings


def _layered_files(offers: Sequence[Acquisition], most_flags: int) -> list[MultiDateReader]:
    files: dict[str, MultiDateReader] = {}
    for image, offer in enumerate(offers):
        values = [offer.layers[band.number] for band in offer.metadata.bands] if offer.layers else []
        for plane, layer in enumerate([*values, *offer.quality_layers[:most_flags]]):
            flags_of = None if plane < len(values) else offer.metadata
            file = files.setdefault(layer.source.path, MultiDateReader(layer.source, [], layer.layout.interleaved))
            file.layers.append(LayerAssignment(layer.number, image, plane, layer.band_name, flags_of))
    return list(files.values())


def _batches(chunks: list[tuple[Window, range]], holder: SourceReader) -> list[list[tuple[Window, range]]]:
    """A large file is several jobs, so that threads share it and progress shows."""
    layers, batches, values = holder.layer_count, defaultdict(list), 0
    for chunk in chunks:
        batches[values // _VALUES_PER_JOB].append(chunk)
        values += chunk[0].size * layers
    return list(batches.values())


def _cut(window: Window, corner: tuple[int, int], shape: Shape) -> list[Window]:
    """Along a lattice of rectangles, one of which starts at the corner."""
    check_cancelled()
    rows, columns = (
        [start, *range(start + (origin - start - 1) % step + 1, end, step), end]
        for start, end, origin, step in zip(window[:2], window[2:], corner, shape)
    )
    return [
        Window(top, left, bottom, right)
        for top, bottom in zip(rows, rows[1:])
        for left, right in zip(columns, columns[1:])
    ]
