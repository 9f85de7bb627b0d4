"""From the files of many dates to a fitted series, and on to its tiles."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..core.base.bands import Imagery
from ..core.base.libraries import require
from ..core.base.limits import check_pixels
from ..core.base.messages import ChangeMapError, tr
from ..core.base.runner import Runner
from ..core.base.scene import Window, tiling
from ..core.series.cells import candidate_cells, cells_with_ground, scouts
from ..core.series.fitting import fit_series
from ..core.series.model import SeriesModel, SeriesTile, Story, tile_bytes, tile_side
from ..core.series.observations import RADAR_HALO
from ..core.series.settings import Period, Settings
from ..rasters.grids.staging import scratch_room
from ..rasters.masks.selection import Selection, UsedPixels
from ..rasters.reading.grid import Grid
from ..rasters.reading.source import Source
from ..rasters.series.bands import with_shared_bands
from ..rasters.series.catalogue import catalogue
from ..rasters.series.files import Chunk, SeriesFiles
from ..rasters.series.offers import Offer
from ..rasters.series.placing import overlapping, usual_grid
from ..rasters.series.store import Store

_SURROUNDINGS = 160  # Pixels. A small area is judged beside this much ground from its middle.
_CLUSTER_SLAB = 512

Spare = Callable[[Iterable[Source]], None]  # Is told the images that were found, so that no output replaces one


@dataclass(frozen=True)
class Series:
    """What the user gives. The `selection`'s area and extent are in the CRS of the grid that most dates share."""

    images: Sequence[Source]
    settings: Settings = field(default_factory=Settings)
    selection: Selection = field(default_factory=Selection)
    imagery: Imagery = Imagery.AUTOMATIC

    @contextmanager
    def fitted(self, runner: Runner, spare: Spare = lambda _: None, to_map: bool = True) -> Iterator[FittedSeries]:
        """If it is `to_map` and there is room, all is unpacked at once. Else only the sample is, for now."""
        require("scipy")
        with runner.exit_stack() as stack:
            runner.step(tr("Finding the dates"), 0.05)
            offers = catalogue(self.images, runner, self.selection.masks)
            spare({(source.path, source.only): source for offer in offers for source in offer.sources}.values())
            files, region, period = self._opened(offers, runner)
            grid = files.working.grid
            side = runner.tile_size or tile_side(files.pixel_format.planes, runner.memory_mb)
            used = UsedPixels.open(self.selection, files.working, (), grid.cropped(region), runner, stack)

            def is_near(window: Window) -> bool:
                """Parcels far apart leave most of the rectangle around them unread."""
                runner.check()
                return all(area.reaches(grid.cropped(window.grown(_SURROUNDINGS))) for area in used.areas)

            chunks = [chunk for chunk in files.chunks(Window.whole(grid.shape), region, side) if is_near(chunk.window)]
            has_room = sum(chunk.window.size for chunk in chunks) * files.pixel_format.bytes <= scratch_room()
            at_once = to_map and has_room and not runner.cluster
            candidates = candidate_cells(grid.shape, is_near)
            store, cells = _with_sample(files, chunks if at_once else [], candidates, runner, stack)
            settings, guess = self.settings, self.selection.guess
            model = fit_series(
                store.read, cells, files.records, grid.shape, period, settings, self.imagery, guess, runner
            )
            yield FittedSeries(files, model, region, used, side, store if at_once else None)

    def _opened(self, offers: list[Offer], runner: Runner) -> tuple[SeriesFiles, Window, Period]:
        """The files on the ground to learn from, the region of that to map, and the period."""
        # Too few dates are refused first, as that explains more than any error that follows from it.
        Period.of([offer.day for offer in offers], self.settings, Runner())
        offers = with_shared_bands(offers, runner)
        working = usual_grid(offers)
        text = tr("{0} images lie on the grid that most dates share, that of {1}: {3} x {2} pixels, {4}.")
        runner.note(text.format(len(offers), working.label, *working.grid.shape, working.grid.describe()))
        offers = overlapping(offers, working, runner)
        period = Period.of([offer.day for offer in offers], self.settings, runner)
        region = self.selection.window(working.grid)
        if not region.size:
            raise ChangeMapError(
                tr("The area or extent does not overlap the images. Check its place, CRS and any selection."),
                "area-outside-images",
            )
        outer = region.grown(max(_SURROUNDINGS - min(region.shape) // 2, RADAR_HALO)).clipped(working.grid.shape)
        check_pixels(outer.shape, working.label)
        needed = [offer for offer in offers if period.needs(offer.day)]
        files = SeriesFiles.of(needed, replace(working, grid=working.grid.cropped(outer)), self.selection.quality)
        return files, region.moved(-outer.top, -outer.left), period


def grid_of_series(images: Sequence[Source], masks: Sequence[Source]) -> Grid:
    return usual_grid(catalogue(images, Runner(), masks)).grid


def _with_sample(
    files: SeriesFiles, chunks: list[Chunk], candidates: list[Window], runner: Runner, stack: ExitStack
) -> tuple[Store, list[Window]]:
    """A store of the chunks, or without any only of the sample, and the cells of that sample."""
    grid, few = files.working.grid, scouts(files.pixel_format.images)
    runner.step(tr("Reading the images"), 0.3 if chunks else 0.05)
    if chunks:
        store, remarks = stack.enter_context(files.unpacked(chunks, runner))
        cells = cells_with_ground(candidates, partial(store.read, images=few))
    else:
        with files.unpacked(_own_chunks(candidates, 0, grid), runner.part(0, 2), few) as (store, _):
            cells = cells_with_ground(candidates, partial(store.read, images=few))
        store, remarks = stack.enter_context(files.unpacked(_own_chunks(cells, RADAR_HALO, grid), runner.part(1, 2)))
    remarks.tell(runner)
    return store, cells


def _own_chunks(windows: Sequence[Window], halo: int, grid: Grid) -> list[Chunk]:
    """One for each window with its halo, in one piece."""
    grown = [window.grown(halo).clipped(grid.shape) for window in windows]
    return [Chunk(window, [window]) for window in grown]


@dataclass(frozen=True)
class FittedSeries:
    """`region` is the part of the files' grid to map, in tiles of some `side`. A `store` holds all of it."""

    files: SeriesFiles
    model: SeriesModel
    region: Window
    used: UsedPixels
    side: int
    store: Store | None

    @property
    def grid(self) -> Grid:
        return self.used.grid

    def tiles(self, runner: Runner) -> Iterator[SeriesTile]:
        """Their windows count from the region's corner."""
        if self.store:
            yield from self._tiles_from(self.store, tiling(self.grid.shape, self.side), runner)
        elif runner.cluster:
            side = max(_CLUSTER_SLAB, self.side)
            slabs = self._slabs(min(side**2, self._pixels_with_room() // runner.cluster.threads))
            for tiles in runner.map(self._slab_on_cluster, slabs, remote=True):
                yield from tiles
        else:
            slabs = self._slabs(self._pixels_with_room())
            for done, slab in enumerate(slabs):
                yield from self._tiles_of_slab(slab, runner.part(done, len(slabs)))

    def story(self, row: int, column: int, runner: Runner) -> Story:
        """Of a pixel of the region."""
        pixel = Window(row, column, row + 1, column + 1).moved(self.region.top, self.region.left)
        with self.files.unpacked(_own_chunks([pixel], RADAR_HALO, self.files.working.grid), runner) as (store, _):
            return self.model.story(store.read, pixel.top, pixel.left)

    def _pixels_with_room(self) -> int:
        return scratch_room() // self.files.pixel_format.bytes

    def _slabs(self, pixels: int) -> list[Window]:
        """Windows of whole tiles, shaped like the files' blocks."""
        tiles, across = max(pixels // self.side**2, 1), -(-self.grid.shape[1] // self.side)
        across = min(across, tiles if self.files.is_striped else int(np.sqrt(tiles)))
        return tiling(self.grid.shape, tiles // across * self.side, across * self.side)

    def _tiles_of_slab(self, slab: Window, runner: Runner) -> Iterator[SeriesTile]:
        windows = [window.moved(slab.top, slab.left) for window in tiling(slab.shape, self.side)]
        outer = slab.moved(self.region.top, self.region.left).grown(self.model.observer.halo)
        chunks = self.files.chunks(outer.clipped(self.files.working.grid.shape), self.region, self.side)
        chunks = chunks if self.used.read(slab).any() else []
        with self.files.unpacked(chunks, runner.part(0, 2)) as (store, _):
            yield from self._tiles_from(store, windows, runner.part(1, 2))

    def _slab_on_cluster(self, slab: Window) -> list[SeriesTile]:
        try:
            return list(self._tiles_of_slab(slab, Runner(threads=1)))
        except ChangeMapError as error:
            text = tr("{0} This was on a worker of the cluster, which must have all images at the same paths.")
            raise ChangeMapError(text.format(error), "worker-cannot-read") from None

    def _tiles_from(self, store: Store, windows: list[Window], runner: Runner) -> Iterator[SeriesTile]:
        def tile(window: Window) -> SeriesTile:
            in_files = window.moved(self.region.top, self.region.left)
            return self.model.map(store.read, in_files, self.used.read(window))._replace(window=window)

        return runner.map(tile, windows, tile_bytes(self.side, self.files.pixel_format.planes))
