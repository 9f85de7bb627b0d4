"""A series that is already in memory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..base.bands import Imagery
from ..base.record import ImageRecord
from ..base.runner import Runner
from ..base.scene import Array, Window, tiling
from .fitting import fit_series
from .model import SeriesModel, tile_bytes, tile_side
from .settings import Period, Settings
from .source import candidate_cells, cells_with_ground, scouts
from .tally import Tally

_PLANES = {"change": np.uint8, "date": np.int32, "confirmed": np.int32, "size": np.float32, "breaks": np.uint8}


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


def _fitted(
    stack: Array, known: Sequence[ImageRecord], reading: tuple[Imagery, bool], settings: Settings, runner: Runner
) -> tuple[ArraySeries, SeriesModel]:
    """Each image's record has its date, and the bands to read by their places."""
    period, shape = Period.of([record.day for record in known], settings, runner), stack.shape[2:]
    images = sorted(
        (place for place, record in enumerate(known) if period.needs(record.day)), key=lambda p: known[p].day
    )
    series = ArraySeries(stack, images, [band.number for band in known[0].bands])
    few = replace(series, images=[images[place] for place in scouts(len(images))])
    cells, records = cells_with_ground(candidate_cells(shape), few.read), [known[place] for place in images]
    return series, fit_series(series.read, cells, records, reading, shape, period, settings, runner)


def map_arrays(
    stack: Array, known: Sequence[ImageRecord], reading: tuple[Imagery, bool], settings: Settings, runner: Runner
) -> dict[str, Array]:
    """The whole maps, under their names in a tile."""
    series, model = _fitted(stack, known, reading, settings, runner)
    shape, depth = stack.shape[2:], len(series.images) * len(series.bands)
    side = runner.tile_size or tile_side(depth, runner.memory_mb)
    planes, tally = {name: np.empty(shape, dtype) for name, dtype in _PLANES.items()}, Tally(model)
    for tile in runner.map(lambda window: model.map(series.read, window), tiling(shape, side), tile_bytes(side, depth)):
        tally.add(tile)
        for name, plane in planes.items():
            plane[tile.window.slices] = getattr(tile, name)
    tally.tell(runner)
    return planes
