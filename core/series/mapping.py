"""What a series' tiles add up to, date by date, and what the user should know of that.

The tile loop of a time series, for arrays and files alike.

The region to map is cut into slabs: rectangles of whole tiles that are loaded together. A series that is loaded whole
is a single slab.

A series that is already in memory.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..base.messages import ChangeMapError, tr
from ..base.runner import Runner
from ..base.types import CHANGED, NODATA, Array
from ..base.windows import Window, tile_windows
from ..metadata.bands import Imagery
from ..metadata.image_metadata import ImageMetadata
from .datacube import ArrayCube, DataCube, list_candidate_cells
from .period import MIN_BASELINE_OBSERVATIONS, MIN_PERIOD_OBSERVATIONS, MonitoringPeriod, SeriesSettings
from .series_fit import fit_series, too_few_observations_error
from .series_model import (
    MAP_FORMATS,
    SeriesModel,
    SeriesTile,
    as_yyyymmdd,
    choose_series_tile_side,
    estimate_series_tile_bytes,
)

_MUCH_UNJUDGED = 0.25
_SUDDEN_DAYS, _SUDDEN_SHARE = 120, 0.5


class SeriesStatistics:
    """For each of the `dates`: its `clear` pixels, and the pixels and square metres of the changes that began on it."""

    def __init__(self, model: SeriesModel) -> None:
        self.dates, self.period = model.dates, model.period
        self.clear_counts, self.changed_counts = np.zeros((2, len(self.dates)), np.int64)
        self.changed_areas = np.zeros(len(self.dates))
        self.analysed_pixels = self.unobserved_pixels = self.sparse_pixels = 0
        self._scene_pixels = model.extractor.shape[0] * model.extractor.shape[1]
        self._numbers, self._days = as_yyyymmdd(self.dates), model.extractor.days

    def add(self, tile: SeriesTile, pixel_areas: Array | None = None) -> None:
        changed = tile.maps["change"] == CHANGED
        places = np.searchsorted(self._numbers, tile.maps["date"][changed])
        self.changed_counts += np.bincount(places, minlength=len(self.dates))
        if pixel_areas is not None:
            self.changed_areas += np.bincount(places, pixel_areas[changed], len(self.dates))
        self.clear_counts += tile.clear_counts
        self.analysed_pixels += int(np.count_nonzero(tile.maps["change"] != NODATA))
        self.unobserved_pixels += tile.unobserved_pixels
        self.sparse_pixels += tile.sparse_pixels

    def check_and_log(self, runner: Runner) -> None:
        """Refuses a map without a judged pixel."""
        if not self.analysed_pixels:
            raise too_few_observations_error()
        if self.unobserved_pixels or self.sparse_pixels:
            self._tell_of_unjudged(runner)
        self._warn_of_sudden_change(runner)

    def _tell_of_unjudged(self, runner: Runner) -> None:
        text = tr(
            "Not judged, and so nodata: {0:,} pixels were never seen, and {1:,} on fewer than {2} dates before the "
            "period or {3} within it."
        )
        is_much = self.sparse_pixels > _MUCH_UNJUDGED * (self.analysed_pixels + self.sparse_pixels)
        message = text.format(
            self.unobserved_pixels, self.sparse_pixels, MIN_BASELINE_OBSERVATIONS, MIN_PERIOD_OBSERVATIONS
        )
        if is_much:
            runner.warn(message, "sparse-observations")
        else:
            runner.note(message)

    def _warn_of_sudden_change(self, runner: Runner) -> None:
        so_far = np.cumsum([0, *self.changed_counts])
        soon_after = so_far[np.searchsorted(self._days, self._days + _SUDDEN_DAYS)] - so_far[:-1]
        is_tight_area = self.analysed_pixels + self.unobserved_pixels + self.sparse_pixels < self._scene_pixels / 2
        if soon_after.max() > _SUDDEN_SHARE * self.analysed_pixels and not is_tight_area:
            text = tr(
                "{0:.0%} of the scene changed within four months, most of all on {1}. Look at the images of that "
                "time: an odd season, snow or another kind of image can look so too."
            )
            runner.warn(
                text.format(soon_after.max() / self.analysed_pixels, self.dates[int(self.changed_counts.argmax())]),
                "sudden-widespread-change",
            )


def _select_all(window: Window) -> Array:
    return np.ones(window.shape, bool)


@dataclass(frozen=True)
class SeriesMapper:
    """Applies a fitted model to a region of a data cube. It can be sent to another process if the cube can.

    Attributes
    ----------
    cube, model
        The series, and the model that was fitted to it.
    region
        The window of the cube to map. Slabs and tiles count from its corner.
    side
        The side of a tile, in pixels.
    values_per_pixel
        How many numbers the cube holds for each pixel. It limits how many tiles are predicted at a time.
    read_selection
        Returns the (rows, columns) mask of a tile's pixels that are to be mapped. The others become nodata.
    """

    cube: DataCube
    model: SeriesModel
    region: Window
    side: int
    values_per_pixel: int
    read_selection: Callable[[Window], Array] = _select_all

    def predict_tiles(self, slabs: Sequence[Window], runner: Runner) -> Generator[SeriesTile, None, None]:
        """Yield the tiles of all slabs in order.

        On a cluster, each worker loads and predicts a slab by itself. Otherwise one slab is loaded at a time, and the
        threads share its tiles.
        """
        if runner.cluster:
            for tiles in runner.map(self._predict_slab_on_worker, slabs, remote=True):
                yield from tiles
        else:
            for index, slab in enumerate(slabs):
                yield from self._predict_slab(slab, runner.split_progress(index, len(slabs)))

    def _predict_slab(self, slab: Window, runner: Runner) -> Iterator[SeriesTile]:
        """Load a slab with the model's halo, and yield its tiles. No image is read if no pixel of it is selected."""
        windows = [window.shifted(slab.top, slab.left) for window in tile_windows(slab.shape, self.side)]
        with_halo = self._in_cube(slab).padded(self.model.extractor.halo).clipped(self.model.extractor.shape)
        loading, predicting = (
            (runner, runner) if self.cube.is_loaded else (runner.split_progress(0, 2), runner.split_progress(1, 2))
        )
        if self.cube.is_loaded or self._has_selected_pixels(windows, runner):
            loaded = self.cube.load_chunk(with_halo, self.region, self.side, loading)
        else:
            loaded = self.cube.load_cells([], loading)
        with loaded as read:

            def predict(window: Window) -> SeriesTile:
                tile = self.model.predict(read, self._in_cube(window), self.read_selection(window))
                return tile._replace(window=window)

            yield from predicting.map(predict, windows, estimate_series_tile_bytes(self.side, self.values_per_pixel))

    def _predict_slab_on_worker(self, slab: Window) -> list[SeriesTile]:
        try:
            return list(self._predict_slab(slab, Runner(threads=1)))
        except ChangeMapError as error:
            text = tr("{0} This was on a worker of the cluster, which must have all images at the same paths.")
            raise ChangeMapError(text.format(error), "worker-cannot-read") from None

    def _has_selected_pixels(self, windows: Sequence[Window], runner: Runner) -> bool:
        """Test the tiles one by one, since the mask of a whole slab may not fit in memory."""
        for window in windows:
            runner.check_cancelled()
            if self.read_selection(window).any():
                return True
        return False

    def _in_cube(self, window: Window) -> Window:
        return window.shifted(self.region.top, self.region.left)


def map_array_series(
    stack: Array,
    known: Sequence[ImageMetadata],
    settings: SeriesSettings,
    imagery: Imagery,
    guess: bool,
    runner: Runner,
) -> dict[str, Array]:
    """The whole maps, under their names in a tile. Each image's record has its date, and its bands by their places."""
    period, shape = MonitoringPeriod.from_dates([record.day for record in known], settings, runner), stack.shape[2:]
    needed = [place for place, record in enumerate(known) if period.is_date_needed(record.day)]
    needed.sort(key=lambda place: known[place].day)
    records = [known[place] for place in needed]
    cube = ArrayCube(stack, needed, [band.number for band in known[0].bands])
    model = fit_series(cube, list_candidate_cells(shape), records, shape, period, settings, imagery, guess, runner)

    values_per_pixel = len(cube.images) * len(cube.bands)
    side = runner.tile_size or choose_series_tile_side(values_per_pixel, runner.memory_mb)
    region = Window.whole(shape)
    mapper = SeriesMapper(cube, model, region, side, values_per_pixel)
    maps = {name: np.empty(shape, dtype) for name, (dtype, _) in MAP_FORMATS.items()}
    tally = SeriesStatistics(model)
    for tile in mapper.predict_tiles([region], runner):
        tally.add(tile)
        for name, whole in maps.items():
            whole[tile.window.slices] = tile.maps[name]
    tally.check_and_log(runner)
    return maps
