"""Reads the user's raster of date groups on the working grid."""

from __future__ import annotations

from contextlib import ExitStack, closing
from dataclasses import dataclass, field

import numpy as np

from ..core.base.messages import ChangeMapError, tr
from ..core.base.runner import Runner
from ..core.base.types import Array
from ..core.base.validation import check_band_count, check_pixel_count
from ..core.base.windows import Window
from ..core.metadata.date_groups import DateGroupNumbers
from .alignment import AlignedRaster, HasGrid, resolve_grid
from .reading.cube import open_rasters
from .reading.grid import Grid
from .reading.raster import Raster
from .reading.source import Source
from .scratch_copies import copy_raster_if_slow


@dataclass(frozen=True)
class DateGroupRaster:
    """Reads a file's values as one band of group numbers, which resampling cannot round as it might large values."""

    label: str
    grid: Grid
    files: list[Raster]  # One raster, or the variables of a cube
    numbers: DateGroupNumbers
    band_numbers: list[int] = field(default_factory=lambda: [1])
    notes: list[str] = field(default_factory=list)

    def read(self, window: Window) -> tuple[Array, Array]:
        """Return the (1, rows, columns) group numbers, and a validity mask that is true everywhere."""
        return self.numbers.look_up(*_read_bands(self.files, window))[None], np.ones(window.shape, bool)


def open_date_groups(
    source: Source, image: HasGrid, grid: Grid, runner: Runner, stack: ExitStack
) -> AlignedRaster[DateGroupRaster]:
    """Number the groups that lie on `grid`, a part of the image, and align them to it by nearest neighbour.

    A raster without georeferencing is assumed to cover the image. `stack` closes the file.
    """
    first, *others = (stack.enter_context(closing(raster)) for raster in open_rasters(source, is_image=False))
    files = [first, *(raster for raster in others if raster.grid == first.grid)]
    label = source.label
    check_band_count(sum(len(file.band_numbers) for file in files), label)
    own_grid = resolve_grid(first, image)
    if not image.grid.overlap_window(own_grid, 256).size:
        text = tr("The date groups {0} do not overlap {1}. Choose those of these images, and check the CRS of each.")
        raise ChangeMapError(text.format(label, image.label), "date-groups-outside-images")

    used = own_grid.window_covering(grid, 1)
    check_pixel_count(used.shape, label)
    runner.step(tr("Reading the date groups of {0}").format(label), 0.01)
    numbers = DateGroupNumbers.scan(lambda window: _read_bands(files, window), used, label, runner)
    aligned = AlignedRaster.from_grids(DateGroupRaster(label, first.grid, files, numbers), own_grid, grid)
    for note in aligned.describe():
        runner.note(note)
    return copy_raster_if_slow(aligned, runner, stack)


def read_date_groups(aligned: AlignedRaster[DateGroupRaster], window: Window) -> Array:
    """Return the int16 (rows, columns) groups of a window of the working grid, with 0 beyond the raster."""
    numbers, is_covered = aligned.read(window)
    return np.where(is_covered, numbers[0], 0).astype(np.int16)


def _read_bands(files: list[Raster], window: Window) -> tuple[Array, Array]:
    """Return the bands of all rasters as (bands, rows, columns), and the mask of the pixels that are valid in all."""
    values, valid = zip(*(file.read(window) for file in files))
    return np.concatenate(values), np.logical_and.reduce(valid)
