"""Runs time-series change detection from files to files: it opens the images, fits the model and writes the maps."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from ..core.base.files import write_text
from ..core.base.jobs import check_cancelled
from ..core.base.libraries import require
from ..core.base.messages import ChangeMapError, tr
from ..core.base.runner import Runner
from ..core.base.types import CHANGED
from ..core.base.validation import check_pixel_count
from ..core.base.windows import Thumbnail, Window, thumbnail_stride
from ..core.legends import date_legend
from ..core.metadata.bands import LAND_BANDS, POLARISATIONS, Imagery, Role
from ..core.metadata.requirements import Requirements
from ..core.results import Summary
from ..core.series.datacube import DataCube, list_candidate_cells
from ..core.series.mapping import SeriesMapper, SeriesStatistics, TileModel, TileResult
from ..core.series.observations import MAX_HALO
from ..core.series.period import SeriesPeriods, SeriesSettings
from ..core.series.series_fit import SeriesContext, fit_series
from ..core.series.series_model import MAP_FORMATS, PixelTimeSeries, SeriesModel, SeriesTile, choose_series_tile_side
from ..rasters.acquisitions.acquisition import Acquisition
from ..rasters.acquisitions.inventory import SeriesInventory, list_files, list_series
from ..rasters.acquisitions.table import ImageTable, format_table
from ..rasters.image import prepare_acquisitions
from ..rasters.reading.grid import Grid
from ..rasters.reading.source import Source
from ..rasters.scratch_copies import available_scratch_bytes
from ..rasters.selection import PixelFilter, PixelSelection
from ..rasters.series.common_grid import WorkingGrid, find_common_grid, select_overlapping
from ..rasters.series.file_cube import FileCube
from ..rasters.transaction import Transaction
from . import cluster
from .map_writer import PREVIEW_PIXELS, MapWriter, OutputPaths
from .reports.provenance import Provenance, name_sensors
from .reports.series_report import render_series_report

# Pixels. The scene model of a small area is fitted out to this distance from its centre. Otherwise a change that fills
# the area would pass for a scene-wide anomaly.
_CONTEXT_RADIUS = 160
_CLUSTER_CHUNK_SIDE = 512  # Pixels
_MAX_BANDS = 16


@dataclass(frozen=True)
class SeriesInputs:
    """The images and settings of a run. The `selection`'s area and extent are in the CRS of `read_grid`.

    `table` is the path of a table of images. Its files are read besides the `images`, with the `template`'s settings.
    """

    images: Sequence[Source]
    settings: SeriesSettings = field(default_factory=SeriesSettings)
    selection: PixelSelection = field(default_factory=PixelSelection)
    imagery: Imagery = Imagery.AUTOMATIC
    table: str = ""
    template: Source = Source("")  # noqa: RUF009  The bands, NoData value and scaling of all images

    def read_grid(self) -> Grid:
        """Return the grid of the series, from the files' headers alone."""
        inventory = self.list_images(Runner())
        inventory.check_dates(Runner())
        acquisitions = [image.select_bands(image.requested_bands) for image in inventory.acquisitions]
        return find_common_grid(acquisitions).grid

    @contextmanager
    def open_and_fit(
        self,
        runner: Runner,
        transaction: Transaction | None = None,
        preload: bool = True,
        output_table: str = "",
    ) -> Iterator[FittedSeries]:
        """Open the files and fit the model. The fitted series can be read until the context ends.

        With `preload`, a series that fits the temporary folder as one chunk is unpacked before the fit. The sample then
        comes from that copy too, so each block of the files is read once. The `transaction` protects the files that
        are found. It keeps its staged `output_table` even if the run fails, which is when that is most needed.
        """
        require("scipy")
        runner.step(tr("Finding the acquisitions"), 0.05)
        inventory = self.list_images(runner.split_progress(0, 2), transaction)
        acquisitions = inventory.acquisitions
        try:
            inventory.check_dates(runner)
            # The periods are checked first, silently: too few dates explain more than any error that follows from them.
            SeriesPeriods.from_dates([image.date for image in acquisitions], self.settings, Runner())
            acquisitions = self.prepare(acquisitions, runner.split_progress(1, 2))
        finally:
            if transaction and output_table:
                write_text(output_table, format_table(inventory.granules, acquisitions))
                transaction.keep_on_error(output_table)
        acquisitions, location = self.locate(acquisitions, runner)
        periods = SeriesPeriods.from_dates([image.date for image in acquisitions], self.settings, runner)
        needed = [image for image in acquisitions if periods.monitoring.is_date_needed(image.date)]
        with runner.exit_stack() as stack:
            series = OpenSeries.open(needed, location, self.selection, runner, stack, preload)
            model, _ = series.fit(self, periods, runner)
            yield FittedSeries(
                model, series.create_mapper(model), series.chunks, replace(series.pixel_filter, masks=[])
            )

    def list_images(
        self, runner: Runner, transaction: Transaction | None = None, earlier_names: Sequence[str] | None = None
    ) -> SeriesInventory:
        """Find and date the images, which the `transaction` then protects. See `list_series` for `earlier_names`."""
        table = ImageTable.read(self.table) if self.table else None
        sources = [*self.images, *(table.list_sources(self.images) if table else ())]
        settings = {name: getattr(self.template, name) for name in ("bands", "nodata", "scaling")}
        sources = [replace(source, **settings) for source in sources]
        inventory = list_series(sources, runner, self.selection.layer_roles, self.selection.masks, table, earlier_names)
        if transaction:
            table_files = [Source(self.table)] if self.table else []
            transaction.protect_inputs(list_files(inventory.granules) + table_files)
        return inventory

    def prepare(self, acquisitions: Sequence[Acquisition], runner: Runner) -> list[Acquisition]:
        """Select the bands, and attach the masks."""
        requirements = Requirements(choose_bands=partial(_choose_bands, is_user_choice=bool(self.template.bands)))
        prepared = prepare_acquisitions(acquisitions, self.selection, requirements, runner)
        if (count := len(prepared[0].metadata.bands)) > _MAX_BANDS:
            text = tr("The images have {0} bands, and at most {1} can be compared. Choose some (BANDS).")
            raise ChangeMapError(text.format(count, _MAX_BANDS), "too-many-bands")
        return prepared

    def locate(self, acquisitions: list[Acquisition], runner: Runner) -> tuple[list[Acquisition], SeriesLocation]:
        """Choose the grid and the part of it to map. Return the acquisitions that overlap that grid, and the choice."""
        working = find_common_grid(acquisitions)
        rows, columns = working.grid.shape
        text = tr("Common grid of {0} images: {1} x {2} pixels, {3} (from {4})")
        runner.note(text.format(len(acquisitions), columns, rows, working.grid.describe(), working.label))
        acquisitions = select_overlapping(acquisitions, working, runner)

        region = self.selection.bounding_window(working.grid)
        if not region.size:
            text = tr("The area or extent does not overlap the images. Check its location, CRS and any selection.")
            raise ChangeMapError(text, "area-outside-images")
        margin = max(_CONTEXT_RADIUS - min(region.shape) // 2, MAX_HALO)
        window = region.padded(margin).clipped(working.grid.shape)
        check_pixel_count(window.shape, working.label)
        return acquisitions, SeriesLocation(working, window, region.shifted(-window.top, -window.left))


class SeriesLocation(NamedTuple):
    """The common grid, its `window` with the area and its surroundings, and the `region` of that window to map."""

    working: WorkingGrid
    window: Window
    region: Window


@dataclass(frozen=True)
class OpenSeries:
    """Some images as a `cube`, of which a `region` is mapped in tiles of `side` pixels, chunk by chunk."""

    files: FileCube
    cube: DataCube
    region: Window
    side: int
    chunks: list[Window]
    pixel_filter: PixelFilter

    @classmethod
    def open(
        cls,
        acquisitions: Sequence[Acquisition],
        location: SeriesLocation,
        selection: PixelSelection,
        runner: Runner,
        stack: ExitStack,
        preload: bool = True,
        side: int = 0,
    ) -> OpenSeries:
        """Open prepared acquisitions, which `stack` closes. The tiles fit the memory, unless their `side` is given."""
        working, window, region = location
        files = FileCube.from_acquisitions(acquisitions, replace(working, grid=working.grid.crop(window)))
        grid = files.working_grid.grid
        side = side or runner.tile_size or choose_series_tile_side(files.pixel_format.planes, runner.memory_mb)
        pixel_filter = PixelFilter.open(selection, files.working_grid, (), grid.crop(region), runner, stack)
        max_pixels = _max_chunk_pixels(files, side, runner)
        series = cls(files, files, region, side, files.split_into_chunks(region.shape, side, max_pixels), pixel_filter)

        all_groups = files.list_block_groups(Window.whole(grid.shape), region, side)
        groups = [group for group in all_groups if series.is_near_area(group.window)]
        if not preload or runner.cluster or sum(group.window.size for group in groups) > max_pixels:
            return series
        runner.step(tr("Reading the images"), 0.3)
        return replace(
            series, cube=stack.enter_context(files.unpack(groups, runner)), chunks=[Window.whole(region.shape)]
        )

    def is_near_area(self, window: Window) -> bool:
        """Return whether a window of the cube is needed. Between parcels that are far apart, most are not."""
        check_cancelled()
        surroundings = self.files.working_grid.grid.crop(window.padded(_CONTEXT_RADIUS))
        return all(area.may_intersect(surroundings) for area in self.pixel_filter.areas)

    def fit(self, inputs: SeriesInputs, periods: SeriesPeriods, runner: Runner) -> tuple[SeriesModel, SeriesContext]:
        """Fit the scene-wide quantities, on a sample from near the area."""
        shape = self.files.working_grid.grid.shape
        candidates = list_candidate_cells(shape, self.is_near_area)
        options = inputs.settings, inputs.imagery, inputs.selection.guess
        return fit_series(self.cube, candidates, self.files.image_metadata, shape, periods, *options, runner)

    def create_mapper(self, model: TileModel[TileResult]) -> SeriesMapper[TileResult]:
        """Return the loop that applies a model to the selected pixels."""
        planes = self.files.pixel_format.planes
        return SeriesMapper(self.cube, model, self.region, self.side, planes, self.pixel_filter.read)


@dataclass(frozen=True)
class FittedSeries:
    """An open series with its model. `area` is the region to map, and the `chunks` cover its grid."""

    model: SeriesModel
    mapper: SeriesMapper[SeriesTile]
    chunks: list[Window]
    area: PixelFilter

    @property
    def grid(self) -> Grid:
        return self.area.grid

    def analyse_pixel(self, row: int, column: int, runner: Runner) -> PixelTimeSeries:
        """Read one pixel of the region in all images, and return its observations, fitted curves and breaks."""
        region = self.mapper.region
        pixel = Window(row, column, row + 1, column + 1).shifted(region.top, region.left)
        with_halo = pixel.padded(self.model.extractor.halo).clipped(self.model.extractor.shape)
        with self.mapper.cube.load_cells([with_halo], runner) as read:
            return self.model.analyse_pixel(read, pixel.top, pixel.left)


@dataclass(frozen=True)
class SeriesOutputPaths:
    """The path of each map in `MAP_FORMATS`, the report and the table of images. An empty one is not written."""

    change: str
    date: str = ""
    confirmed: str = ""
    size: str = ""
    breaks: str = ""
    report: str = ""
    table: str = ""


def detect_series_changes(
    series: SeriesInputs,
    paths: SeriesOutputPaths,
    provenance: Provenance,
    transaction: Transaction,
    runner: Runner,
    scheduler: str = "",
) -> tuple[Summary, SeriesStatistics]:
    """Fit a series, and write its maps and its report. With a `scheduler`, that Dask cluster predicts the tiles."""
    if paths.report:
        require("matplotlib")
    on_cluster = cluster.use_cluster(scheduler, series.selection.masks, ["scipy"], runner)
    with (
        on_cluster,
        series.open_and_fit(runner, transaction, output_table=paths.table) as fitted,
        runner.exit_stack() as stack,
    ):
        provenance = _record_series(provenance, fitted.model)
        writer = MapWriter(OutputPaths(paths.change), (), fitted.area, fitted.mapper.side, 0, provenance, stack)
        runner.step(tr("Detecting breaks"), 0.95)
        tiles = stack.enter_context(closing(fitted.mapper.predict_tiles(fitted.chunks, runner)))
        statistics, date_thumbnail = _write_tiles(tiles, fitted, paths, writer)
        statistics.check_and_log(runner)
        writer.finish(runner)
    summary = writer.summary(runner)
    if paths.report:
        runner.step(tr("Writing the report"), 1)
        legend = date_legend(statistics.period)
        date_map = date_thumbnail.pixels, writer.pixel_size(date_thumbnail.stride)
        page = runner.call(lambda: render_series_report(summary, statistics, *date_map, legend, provenance))
        write_text(paths.report, page)
    return summary, statistics


def _record_series(provenance: Provenance, model: SeriesModel) -> Provenance:
    """Add the model's fingerprint, its monitoring period and its images to the metadata of the rasters."""
    sensors = name_sensors(model.extractor.image_metadata.values())
    dated = provenance.with_series_dates(model.period, model.dates)
    return dated.with_metadata(SERIES=model.fingerprint, MISSION=sensors)


def _choose_bands(roles: Sequence[Role | None], is_user_choice: bool) -> list[int] | None:
    """Keep only the land bands and polarisations, if there are several. Of a user's choice, only put them first.

    The other bands mostly show the atmosphere or temperature.
    """
    surface = [roles.index(role) for role in (*LAND_BANDS, *POLARISATIONS) if role in roles]
    if is_user_choice:
        return surface + [index for index in range(len(roles)) if index not in surface]
    return surface if len(surface) > 1 else None


def _max_chunk_pixels(files: FileCube, side: int, runner: Runner) -> int:
    """Return the most pixels that a chunk may have. A cluster needs many small ones, and holds one for each thread."""
    pixels = available_scratch_bytes() // files.pixel_format.bytes_per_pixel
    if runner.cluster:
        return min(max(_CLUSTER_CHUNK_SIDE, side) ** 2, pixels // runner.cluster.threads)
    return pixels


def _write_tiles(
    tiles: Iterable[tuple[Window, SeriesTile]], fitted: FittedSeries, paths: SeriesOutputPaths, writer: MapWriter
) -> tuple[SeriesStatistics, Thumbnail]:
    """Write the tiles to all maps that have a path, and return their statistics and a thumbnail of the date map."""
    grid = fitted.grid
    optional_rasters = {
        name: writer.add_raster(getattr(paths, name), dtype, nodata)
        for name, (dtype, nodata) in MAP_FORMATS.items()
        if name != "change" and getattr(paths, name)
    }
    statistics = SeriesStatistics(fitted.model)
    date_thumbnail = Thumbnail(grid.shape, thumbnail_stride(grid.shape, PREVIEW_PIXELS))
    for window, tile in tiles:
        writer.write_change(window, tile.maps["change"][None])
        for name, raster in optional_rasters.items():
            raster.write(window, tile.maps[name])
        # Only the report shows each date's area and the thumbnail.
        needs_areas = paths.report and grid.has_ellipsoid and (tile.maps["change"] == CHANGED).any()
        statistics.add(tile, grid.pixel_areas(window) if needs_areas else None)
        if paths.report:
            date_thumbnail.add(window, tile.maps["date"])
    return statistics, date_thumbnail
