"""A series that is already in memory."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..base.bands import Imagery
from ..base.record import ImageRecord
from ..base.runner import Runner
from ..base.scene import Array, Window
from .cells import candidate_cells
from .datacube import ArrayCube
from .fitting import fit_series
from .mapping import SeriesMapper
from .model import MAP_FORMATS, tile_side
from .settings import Period, Settings
from .tally import Tally


def map_arrays(
    stack: Array, known: Sequence[ImageRecord], settings: Settings, imagery: Imagery, guess: bool, runner: Runner
) -> dict[str, Array]:
    """The whole maps, under their names in a tile. Each image's record has its date, and its bands by their places."""
    period, shape = Period.of([record.day for record in known], settings, runner), stack.shape[2:]
    needed = [place for place, record in enumerate(known) if period.needs(record.day)]
    needed.sort(key=lambda place: known[place].day)
    records = [known[place] for place in needed]
    cube = ArrayCube(stack, needed, [band.number for band in known[0].bands])
    model = fit_series(cube, candidate_cells(shape), records, shape, period, settings, imagery, guess, runner)

    values_per_pixel = len(cube.images) * len(cube.bands)
    side = runner.tile_size or tile_side(values_per_pixel, runner.memory_mb)
    region = Window.whole(shape)
    mapper = SeriesMapper(cube, model, region, side, values_per_pixel)
    maps = {name: np.empty(shape, dtype) for name, (dtype, _) in MAP_FORMATS.items()}
    tally = Tally(model)
    for tile in mapper.predict_tiles([region], runner):
        tally.add(tile)
        for name, whole in maps.items():
            whole[tile.window.slices] = tile.maps[name]
    tally.tell(runner)
    return maps
