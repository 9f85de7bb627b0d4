"""From the files of many dates to a fitted series, and on to its tiles.

From a series to its change map, its dates and its report.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace

from ..core.base.libraries import require
from ..core.base.messages import ChangeMapError, tr
from ..core.base.runner import Runner
from ..core.base.types import CHANGED
from ..core.base.validation import check_pixel_count
from ..core.base.windows import Thumbnail, Window, thumbnail_stride
from ..core.metadata.bands import Imagery
from ..core.results import Summary
from ..core.series.datacube import DataCube, list_candidate_cells
from ..core.series.mapping import SeriesMapper, SeriesStatistics
from ..core.series.observations import RADAR_HALO
from ..core.series.period import MonitoringPeriod, SeriesSettings
from ..core.series.series_fit import fit_series
from ..core.series.series_model import MAP_FORMATS, PixelTimeSeries, SeriesModel, SeriesTile, choose_series_tile_side
from ..rasters.reading.grid import Grid
from ..rasters.reading.source import Source
from ..rasters.selection import PixelFilter, PixelSelection
from ..rasters.series.acquisitions import Acquisition
from ..rasters.series.discover import discover_acquisitions
from ..rasters.series.file_cube import FileCube
from ..rasters.series.harmonise import find_common_grid, select_overlapping, select_shared_bands
from ..rasters.staging import available_scratch_bytes
from ..rasters.transaction import write_text
from . import cluster
from .legends import date_legend
from .map_writer import PREVIEW_PIXELS, MapWriter, OutputPaths
from .reports.provenance import Provenance
from .reports.series_report import render_series_report

_SURROUNDINGS = 160  # Pixels. A small area is judged beside this much ground from its middle.
_CLUSTER_CHUNK_SIDE = 512

ProtectInputs = Callable[[Iterable[Source]], None]  # Is told the images that were found, so that no output replaces one


@dataclass(frozen=True)
class SeriesInputs:
    """What the user gives. The `selection`'s area and extent are in the CRS of the grid that most dates share."""

    images: Sequence[Source]
    settings: SeriesSettings = field(default_factory=SeriesSettings)
    selection: PixelSelection = field(default_factory=PixelSelection)
    imagery: Imagery = Imagery.AUTOMATIC

    @contextmanager
    def fit(
        self, runner: Runner, protect_inputs: ProtectInputs = lambda _: None, preload: bool = True
    ) -> Iterator[FittedSeries]:
        """Open the files, and fit the model.

        If the series is `to_map` and fits the temporary folder as one slab, that is unpacked before the fit. The sample
        then comes from it too, so that each block is read once.
        """
        require("scipy")
        with runner.exit_stack() as stack:
            runner.step(tr("Finding the dates"), 0.05)
            offers = discover_acquisitions(self.images, runner, self.selection.masks)
            protect_inputs(
                {(source.path, source.member_files): source for offer in offers for source in offer.sources}.values()
            )
            files, region, period = self._opened(offers, runner)
            grid = files.working_grid.grid
            side = runner.tile_size or choose_series_tile_side(files.pixel_format.planes, runner.memory_mb)
            used = PixelFilter.open(self.selection, files.working_grid, (), grid.crop(region), runner, stack)

            def is_near(window: Window) -> bool:
                """Parcels far apart leave most of the rectangle around them unread."""
                runner.check_cancelled()
                return all(area.may_intersect(grid.crop(window.padded(_SURROUNDINGS))) for area in used.areas)

            chunks = [
                chunk
                for chunk in files.list_block_groups(Window.whole(grid.shape), region, side)
                if is_near(chunk.window)
            ]
            max_pixels = _max_chunk_pixels(files, side, runner)
            cube: DataCube = files
            if preload and not runner.cluster and sum(chunk.window.size for chunk in chunks) <= max_pixels:
                runner.step(tr("Reading the images"), 0.3)
                cube, remarks = stack.enter_context(files.unpack(chunks, runner))
                remarks.log(runner)
                slabs = [Window.whole(region.shape)]
            else:
                slabs = files.split_into_chunks(region.shape, side, max_pixels)

            candidates = list_candidate_cells(grid.shape, is_near)
            guess = self.selection.guess
            model = fit_series(
                cube, candidates, files.image_metadata, grid.shape, period, self.settings, self.imagery, guess, runner
            )
            mapper = SeriesMapper(cube, model, region, side, files.pixel_format.planes, used.read)
            yield FittedSeries(mapper, slabs, used.grid)

    def _opened(self, offers: list[Acquisition], runner: Runner) -> tuple[FileCube, Window, MonitoringPeriod]:
        """The files on the ground to learn from, the region of that to map, and the period."""
        # Too few dates are refused first, as that explains more than any error that follows from it.
        MonitoringPeriod.from_dates([offer.date for offer in offers], self.settings, Runner())
        offers = select_shared_bands(offers, runner)
        working = find_common_grid(offers)
        text = tr("{0} images lie on the grid that most dates share, that of {1}: {3} x {2} pixels, {4}.")
        runner.note(text.format(len(offers), working.label, *working.grid.shape, working.grid.describe()))
        offers = select_overlapping(offers, working, runner)
        period = MonitoringPeriod.from_dates([offer.date for offer in offers], self.settings, runner)
        region = self.selection.bounding_window(working.grid)
        if not region.size:
            raise ChangeMapError(
                tr("The area or extent does not overlap the images. Check its place, CRS and any selection."),
                "area-outside-images",
            )
        outer = region.padded(max(_SURROUNDINGS - min(region.shape) // 2, RADAR_HALO)).clipped(working.grid.shape)
        check_pixel_count(outer.shape, working.label)
        needed = [offer for offer in offers if period.is_date_needed(offer.date)]
        files = FileCube.from_acquisitions(
            needed, replace(working, grid=working.grid.crop(outer)), self.selection.use_quality_layers
        )
        return files, region.shifted(-outer.top, -outer.left), period


def read_series_grid(images: Sequence[Source], masks: Sequence[Source]) -> Grid:
    return find_common_grid(discover_acquisitions(images, Runner(), masks)).grid


def _max_chunk_pixels(files: FileCube, side: int, runner: Runner) -> int:
    """Return how many pixels a slab may have. A cluster needs many small slabs, and holds one for each thread."""
    pixels = available_scratch_bytes() // files.pixel_format.bytes_per_pixel
    if runner.cluster:
        return min(max(_CLUSTER_CHUNK_SIDE, side) ** 2, pixels // runner.cluster.threads)
    return pixels


@dataclass(frozen=True)
class FittedSeries:
    """An open series with its model. `grid` is that of the region to map, and the `slabs` cover it."""

    mapper: SeriesMapper
    chunks: list[Window]
    grid: Grid

    @property
    def model(self) -> SeriesModel:
        return self.mapper.model

    def analyse_pixel(self, row: int, column: int, runner: Runner) -> PixelTimeSeries:
        """Read one pixel of the region in all images, and return its observations, fitted curves and breaks."""
        region = self.mapper.region
        pixel = Window(row, column, row + 1, column + 1).shifted(region.top, region.left)
        with_halo = pixel.padded(RADAR_HALO).clipped(self.model.extractor.shape)
        with self.mapper.cube.load_cells([with_halo], runner) as read:
            return self.model.analyse_pixel(read, pixel.top, pixel.left)


@dataclass(frozen=True)
class SeriesOutputPaths:
    """Where to write. Only `change` is required."""

    change: str
    date: str = ""
    confirmed: str = ""
    size: str = ""
    breaks: str = ""
    report: str = ""


def detect_series_changes(
    series: SeriesInputs,
    targets: SeriesOutputPaths,
    provenance: Provenance,
    spare: ProtectInputs,
    runner: Runner,
    scheduler: str = "",
) -> tuple[Summary, SeriesStatistics]:
    require(*(["matplotlib"] if targets.report else []))
    joined = cluster.use_cluster(scheduler, series.selection.masks, ["scipy"], runner)
    with joined, series.fit(runner, spare) as fitted, runner.exit_stack() as stack:
        provenance = provenance.with_metadata(SERIES=fitted.model.fingerprint)
        files = MapWriter(OutputPaths(targets.change), (), fitted.grid, fitted.mapper.side, 0, provenance, stack)
        runner.step(tr("Dating change"), 0.95)
        tiles = stack.enter_context(closing(fitted.mapper.predict_tiles(fitted.chunks, runner)))
        tally, small_dates = _write_tiles(tiles, fitted, targets, files)
        tally.check_and_log(runner)
        files.finish(runner)
    summary = files.summary(runner)
    if targets.report:
        runner.step(tr("Writing the report"), 1)
        classes = date_legend(tally.period)
        report = runner.call(lambda: render_series_report(summary, tally, small_dates.pixels, classes, provenance))
        write_text(targets.report, report)
    return summary, tally


def _write_tiles(
    tiles: Iterable[SeriesTile], fitted: FittedSeries, targets: SeriesOutputPaths, files: MapWriter
) -> tuple[SeriesStatistics, Thumbnail]:
    paths, grid = vars(targets), fitted.grid
    further = [name for name in MAP_FORMATS if name != "change" and paths[name]]
    writers = {name: files.add_raster(paths[name], *MAP_FORMATS[name]) for name in further}
    tally, small_dates = (
        SeriesStatistics(fitted.model),
        Thumbnail(grid.shape, thumbnail_stride(grid.shape, PREVIEW_PIXELS)),
    )
    for tile in tiles:
        files.write_change(tile.window, tile.maps["change"][None])
        for name, writer in writers.items():
            writer.write(tile.window, tile.maps[name])
        # Only the report shows each date's area, and the small map.
        has_area = targets.report and grid.has_ellipsoid and (tile.maps["change"] == CHANGED).any()
        tally.add(tile, grid.pixel_areas(tile.window) if has_area else None)
        if targets.report:
            small_dates.add(tile.window, tile.maps["date"])
    return tally, small_dates
