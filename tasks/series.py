"""From the files of many dates to a fitted series, and on to its tiles."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from ..core.base.bands import Imagery
from ..core.base.libraries import require
from ..core.base.limits import check_pixels
from ..core.base.messages import ChangeMapError, tr
from ..core.base.runner import Runner
from ..core.base.scene import Window
from ..core.series.cells import candidate_cells
from ..core.series.datacube import DataCube
from ..core.series.fitting import fit_series
from ..core.series.mapping import SeriesMapper
from ..core.series.model import SeriesModel, Story, tile_side
from ..core.series.observations import RADAR_HALO
from ..core.series.settings import Period, Settings
from ..rasters.grids.staging import scratch_room
from ..rasters.masks.selection import Selection, UsedPixels
from ..rasters.reading.grid import Grid
from ..rasters.reading.source import Source
from ..rasters.series.bands import with_shared_bands
from ..rasters.series.catalogue import catalogue
from ..rasters.series.files import SeriesFiles
from ..rasters.series.offers import Offer
from ..rasters.series.placing import overlapping, usual_grid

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
        """Open the files, and fit the model.

        If the series is `to_map` and fits the temporary folder as one slab, that is unpacked before the fit. The sample
        then comes from it too, so that each block is read once.
        """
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
            max_pixels = _max_slab_pixels(files, side, runner)
            cube: DataCube = files
            if to_map and not runner.cluster and sum(chunk.window.size for chunk in chunks) <= max_pixels:
                runner.step(tr("Reading the images"), 0.3)
                cube, remarks = stack.enter_context(files.unpacked(chunks, runner))
                remarks.tell(runner)
                slabs = [Window.whole(region.shape)]
            else:
                slabs = files.split_into_slabs(region.shape, side, max_pixels)

            candidates = candidate_cells(grid.shape, is_near)
            guess = self.selection.guess
            model = fit_series(
                cube, candidates, files.records, grid.shape, period, self.settings, self.imagery, guess, runner
            )
            mapper = SeriesMapper(cube, model, region, side, files.pixel_format.planes, used.read)
            yield FittedSeries(mapper, slabs, used.grid)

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


def _max_slab_pixels(files: SeriesFiles, side: int, runner: Runner) -> int:
    """Return how many pixels a slab may have. A cluster needs many small slabs, and holds one for each thread."""
    pixels = scratch_room() // files.pixel_format.bytes
    if runner.cluster:
        return min(max(_CLUSTER_SLAB, side) ** 2, pixels // runner.cluster.threads)
    return pixels


@dataclass(frozen=True)
class FittedSeries:
    """An open series with its model. `grid` is that of the region to map, and the `slabs` cover it."""

    mapper: SeriesMapper
    slabs: list[Window]
    grid: Grid

    @property
    def model(self) -> SeriesModel:
        return self.mapper.model

    def story(self, row: int, column: int, runner: Runner) -> Story:
        """Read one pixel of the region in all images, and return its observations, fitted curves and breaks."""
        region = self.mapper.region
        pixel = Window(row, column, row + 1, column + 1).moved(region.top, region.left)
        with_halo = pixel.grown(RADAR_HALO).clipped(self.model.observer.shape)
        with self.mapper.cube.load_cells([with_halo], runner) as read:
            return self.model.story(read, pixel.top, pixel.left)
