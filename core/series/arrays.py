"""A series that is already in memory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..base.bands import Imagery
from ..base.record import ImageRecord
from ..base.runner import Runner
from ..base.scene import Array, Window, tiling
from .cells import candidate_cells, cells_with_ground, scouts
from .fitting import fit_series
from .model import MAP_FORMATS, tile_bytes, tile_side
from .settings import Period, Settings
from .tally import Tally


@dataclass(frozen=True)
class ArraySeries:
    """Some `images` and `bands` of a masked array of (images, bands, rows, columns)."""

    stack: Array
    images: list[int]
    bands: list[int]

    def read(self, window: Window) -> tuple[Array, Array]:
        part = self.stack[window.slices][np.ix_(self.images, self.bands)]
        stored = np.ma.getdata(part)
        return stored, (np.isfinite(stored) & ~np.ma.getmaskarray(part)).all(axis=1)


def map_arrays(
    stack: Array, known: Sequence[ImageRecord], settings: Settings, imagery: Imagery, guess: bool, runner: Runner
) -> dict[str, Array]:
    """The whole maps, under their names in a tile. Each image's record has its date, and its bands by their places."""
    period, shape = Period.of([record.day for record in known], settings, runner), stack.shape[2:]
    needed = [place for place, record in enumerate(known) if period.needs(record.day)]
    needed.sort(key=lambda place: known[place].day)
    series = ArraySeries(stack, needed, [band.number for band in known[0].bands])
    few_images = replace(series, images=[needed[place] for place in scouts(len(needed))])
    cells = cells_with_ground(candidate_cells(shape), few_images.read)
    records = [known[place] for place in needed]
    model = fit_series(series.read, cells, records, shape, period, settings, imagery, guess, runner)

    values_per_pixel = len(series.images) * len(series.bands)
    side = runner.tile_size or tile_side(values_per_pixel, runner.memory_mb)
    maps, tally = {name: np.empty(shape, dtype) for name, (dtype, _) in MAP_FORMATS.items()}, Tally(model)
    for tile in runner.map(partial(model.map, series.read), tiling(shape, side), tile_bytes(side, values_per_pixel)):
        tally.add(tile)
        for name, whole in maps.items():
            whole[tile.window.slices] = tile.maps[name]
    tally.tell(runner)
    return maps
