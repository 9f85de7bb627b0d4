"""Runs the tile loop of a time series, for arrays and files alike, and sums the tiles' statistics.

The region to map is cut into chunks: rectangles of whole tiles that are loaded together. A series that is loaded whole
is a single chunk.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from ..base.messages import ChangeMapError, tr
from ..base.runner import Runner
from ..base.types import CHANGED, NODATA, Array
from ..base.windows import Window, tile_windows
from ..metadata.bands import Imagery
from ..metadata.image_metadata import ImageMetadata
from .datacube import ArrayCube, DataCube, SeriesReader, list_candidate_cells
from .observations import ObservationExtractor
from .period import MIN_BASELINE_OBSERVATIONS, MIN_PERIOD_OBSERVATIONS, SeriesPeriods, SeriesSettings
from .series_fit import fit_series, too_few_observations_error
from .series_model import (
    MAP_FORMATS,
    SeriesModel,
    SeriesTile,
    UnanalysedPixels,
    as_yyyymmdd,
    choose_series_tile_side,
    estimate_series_tile_bytes,
)

_MAX_SPARSE_FRACTION = 0.25  # Of the observed pixels. If more have too few observations, the note becomes a warning.
# There is a warning if more than this fraction of the analysed pixels changes within so many days.
_MAX_SUDDEN_FRACTION = 0.5
_SUDDEN_CHANGE_DAYS = 120

TileResult = TypeVar("TileResult", covariant=True)


def map_array_series(
    stack: Array,
    stated_metadata: Sequence[ImageMetadata],
    settings: SeriesSettings,
    imagery: Imagery,
    guess: bool,
    runner: Runner,
) -> dict[str, Array]:
    """Fit and map an (images, bands, rows, columns) array, and return the maps named in `MAP_FORMATS`.

    The images may be in any order. Each one's metadata must have its date, and band numbers that index the array.
    """
    dates = [metadata.day for metadata in stated_metadata]
    periods = SeriesPeriods.from_dates(dates, settings, runner)
    needed = [index for index, date in enumerate(dates) if periods.monitoring.is_date_needed(date)]
    needed.sort(key=lambda index: dates[index])
    cube = ArrayCube(stack, needed, [band.number for band in stated_metadata[0].bands])
    cube_metadata = [stated_metadata[index] for index in needed]
    shape = stack.shape[2:]
    candidates = list_candidate_cells(shape)
    model, _ = fit_series(cube, candidates, cube_metadata, shape, periods, settings, imagery, guess, runner)

    values_per_pixel = len(cube.images) * len(cube.bands)
    side = runner.tile_size or choose_series_tile_side(values_per_pixel, runner.memory_mb)
    region = Window.whole(shape)
    mapper = SeriesMapper(cube, model, region, side, values_per_pixel)
    maps = {name: np.empty(shape, dtype) for name, (dtype, _) in MAP_FORMATS.items()}
    statistics = SeriesStatistics(model)
    for window, tile in mapper.predict_tiles([region], runner):
        statistics.add(tile)
        for name, whole in maps.items():
            whole[window.slices] = tile.maps[name]
    statistics.check_and_log(runner)
    return maps


def _select_all(window: Window) -> Array:
    return np.ones(window.shape, bool)


class TileModel(Protocol[TileResult]):
    """Something that computes a result from all dates of a tile: its maps, or its state."""

    @property
    def extractor(self) -> ObservationExtractor: ...

    def predict(self, read: SeriesReader, window: Window, selected: Array) -> TileResult:
        """Return the result for a window of the cube, of whose pixels a (rows, columns) mask selects some."""


@dataclass(frozen=True)
class SeriesMapper(Generic[TileResult]):
    """Applies a fitted model to a region of a data cube. It can be sent to another process if the cube can.

    Attributes
    ----------
    cube, model
        The series, and the model that was fitted to it.
    region
        The window of the cube to map. Chunks and tiles count from its corner.
    side
        The side of a tile, in pixels.
    values_per_pixel
        The number of values that the cube holds for each pixel. It limits how many tiles are predicted at a time.
    read_selection
        Returns the (rows, columns) mask of a tile's pixels that are to be mapped. The others become nodata.
    """

    cube: DataCube
    model: TileModel[TileResult]
    region: Window
    side: int
    values_per_pixel: int
    read_selection: Callable[[Window], Array] = _select_all

    def predict_tiles(
        self, chunks: Sequence[Window], runner: Runner
    ) -> Generator[tuple[Window, TileResult], None, None]:
        """Yield the tiles of all chunks in order, each as its window of the region and its result.

        On a cluster, each worker loads and predicts a chunk by itself. Otherwise one chunk is loaded at a time, and its
        tiles are divided among the threads.
        """
        if runner.cluster:
            for tiles in runner.map(self._predict_chunk_on_worker, chunks, remote=True):
                yield from tiles
        else:
            for index, chunk in enumerate(chunks):
                yield from self._predict_chunk(chunk, runner.split_progress(index, len(chunks)))

    def _predict_chunk(self, chunk: Window, runner: Runner) -> Iterator[tuple[Window, TileResult]]:
        """Load a chunk with the model's halo, and yield its tiles. No image is read if no pixel of it is selected."""
        windows = [window.shifted(chunk.top, chunk.left) for window in tile_windows(chunk.shape, self.side)]
        with_halo = self._in_cube(chunk).padded(self.model.extractor.halo).clipped(self.model.extractor.shape)
        loading = runner if self.cube.is_loaded else runner.split_progress(0, 2)
        predicting = runner if self.cube.is_loaded else runner.split_progress(1, 2)
        if self.cube.is_loaded or self._has_selected_pixels(windows, runner):
            loaded = self.cube.load_chunk(with_halo, self.region, self.side, loading)
        else:
            loaded = self.cube.load_cells([], loading)
        with loaded as read:

            def predict(window: Window) -> tuple[Window, TileResult]:
                return window, self.model.predict(read, self._in_cube(window), self.read_selection(window))

            yield from predicting.map(predict, windows, estimate_series_tile_bytes(self.side, self.values_per_pixel))

    def _predict_chunk_on_worker(self, chunk: Window) -> list[tuple[Window, TileResult]]:
        """Return a chunk's tiles, and say in any error that it arose on a worker."""
        try:
            return list(self._predict_chunk(chunk, Runner(threads=1)))
        except ChangeMapError as error:
            text = tr("{0} This happened on a worker of the cluster, which must have all images at the same paths.")
            raise ChangeMapError(text.format(error), "worker-cannot-read") from None

    def _has_selected_pixels(self, windows: Sequence[Window], runner: Runner) -> bool:
        """Test the tiles one by one, since the mask of a whole chunk may not fit in memory."""
        for window in windows:
            runner.check_cancelled()
            if self.read_selection(window).any():
                return True
        return False

    def _in_cube(self, window: Window) -> Window:
        return window.shifted(self.region.top, self.region.left)


class SeriesStatistics:
    """Accumulates the totals of a map over its tiles.

    For each of the `dates`, `clear_counts` has the clear pixels, and `changed_counts` and `changed_areas` have the
    pixels and square metres whose first mapped break began on it.
    """

    def __init__(self, model: SeriesModel) -> None:
        self.dates = model.dates
        self.period = model.period
        self.clear_counts = np.zeros(len(self.dates), np.int64)
        self.changed_counts = np.zeros(len(self.dates), np.int64)
        self.changed_areas = np.zeros(len(self.dates))
        self.analysed_pixels = 0
        self.unanalysed = UnanalysedPixels()
        self._cube_pixels = model.extractor.shape[0] * model.extractor.shape[1]
        self._days = model.extractor.timeline.days
        self._yyyymmdd = as_yyyymmdd(self.dates)

    def add(self, tile: SeriesTile, pixel_areas: Array | None = None) -> None:
        """Add a tile to the totals. Areas are summed only if its (rows, columns) `pixel_areas` are given."""
        changed = tile.maps["change"] == CHANGED
        date_indices = np.searchsorted(self._yyyymmdd, tile.maps["date"][changed])
        self.changed_counts += np.bincount(date_indices, minlength=len(self.dates))
        if pixel_areas is not None:
            self.changed_areas += np.bincount(date_indices, pixel_areas[changed], len(self.dates))
        self.clear_counts += tile.clear_counts
        self.analysed_pixels += int(np.count_nonzero(tile.maps["change"] != NODATA))
        self.unanalysed = UnanalysedPixels(*(total + count for total, count in zip(self.unanalysed, tile.unanalysed)))

    @property
    def observed_pixels(self) -> int:
        """The number of selected pixels that are clear on any date."""
        return self.analysed_pixels + self.unanalysed.sparse + self.unanalysed.doubtful

    def check_and_log(self, runner: Runner) -> None:
        """Raise if no pixel was analysed. Otherwise log those that were not, and warn of sudden widespread change."""
        if not self.analysed_pixels:
            raise too_few_observations_error()
        if self.unanalysed.unobserved or self.unanalysed.sparse:
            self._log_unanalysed_pixels(runner)
        if self.unanalysed.doubtful:
            text = tr(
                "Not judged (NoData): {0:,} pixels that may have changed as the record began. Add earlier images."
            )
            runner.note(text.format(self.unanalysed.doubtful))
        self._warn_of_sudden_change(runner)

    def _log_unanalysed_pixels(self, runner: Runner) -> None:
        """Log how many pixels lacked observations, as a warning if many were observed but too seldom."""
        text = tr(
            "Not analysed (NoData): {0:,} pixels with no clear observation, and {1:,} with fewer than {2} in the "
            "baseline period or {3} in the monitoring period."
        )
        unobserved, sparse, _ = self.unanalysed
        message = text.format(unobserved, sparse, MIN_BASELINE_OBSERVATIONS, MIN_PERIOD_OBSERVATIONS)
        if sparse > _MAX_SPARSE_FRACTION * self.observed_pixels:
            runner.warn(message, "sparse-observations")
        else:
            runner.note(message)

    def _warn_of_sudden_change(self, runner: Runner) -> None:
        """Warn if most of the scene changed within a few months, which an artefact of the images can cause too."""
        selected_pixels = self.observed_pixels + self.unanalysed.unobserved
        if selected_pixels < self._cube_pixels / 2:  # The user may have drawn the area tightly around an event.
            return
        cumulative = np.cumsum([0, *self.changed_counts])
        interval_ends = np.searchsorted(self._days, self._days + _SUDDEN_CHANGE_DAYS)
        most_changed = (cumulative[interval_ends] - cumulative[:-1]).max()
        if most_changed > _MAX_SUDDEN_FRACTION * self.analysed_pixels:
            text = tr(
                "{0:.0%} of the scene changed within four months, with a peak on {1}. Check the images of that time: "
                "an unusual season, snow or another type of image can have the same effect."
            )
            peak = self.dates[int(self.changed_counts.argmax())]
            runner.warn(text.format(most_changed / self.analysed_pixels, peak), "sudden-widespread-change")
