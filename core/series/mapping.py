"""The tile loop of a time series, for arrays and files alike.

The region to map is cut into slabs: rectangles of whole tiles that are loaded together. A series that is loaded whole
is a single slab.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..base.messages import ChangeMapError, tr
from ..base.runner import Runner
from ..base.scene import Array, Window, tiling
from .datacube import DataCube
from .model import SeriesModel, SeriesTile, tile_bytes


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
                yield from self._predict_slab(slab, runner.part(index, len(slabs)))

    def _predict_slab(self, slab: Window, runner: Runner) -> Iterator[SeriesTile]:
        """Load a slab with the model's halo, and yield its tiles. No image is read if no pixel of it is selected."""
        windows = [window.moved(slab.top, slab.left) for window in tiling(slab.shape, self.side)]
        with_halo = self._in_cube(slab).grown(self.model.observer.halo).clipped(self.model.observer.shape)
        loading, predicting = (runner, runner) if self.cube.is_loaded else (runner.part(0, 2), runner.part(1, 2))
        if self.cube.is_loaded or self._has_selected_pixels(windows, runner):
            loaded = self.cube.load_slab(with_halo, self.region, self.side, loading)
        else:
            loaded = self.cube.load_cells([], loading)
        with loaded as read:

            def predict(window: Window) -> SeriesTile:
                tile = self.model.map(read, self._in_cube(window), self.read_selection(window))
                return tile._replace(window=window)

            yield from predicting.map(predict, windows, tile_bytes(self.side, self.values_per_pixel))

    def _predict_slab_on_worker(self, slab: Window) -> list[SeriesTile]:
        try:
            return list(self._predict_slab(slab, Runner(threads=1)))
        except ChangeMapError as error:
            text = tr("{0} This was on a worker of the cluster, which must have all images at the same paths.")
            raise ChangeMapError(text.format(error), "worker-cannot-read") from None

    def _has_selected_pixels(self, windows: Sequence[Window], runner: Runner) -> bool:
        """Test the tiles one by one, since the mask of a whole slab may not fit in memory."""
        for window in windows:
            runner.check()
            if self.read_selection(window).any():
                return True
        return False

    def _in_cube(self, window: Window) -> Window:
        return window.moved(self.region.top, self.region.left)
