"""The later image written out again: matched in brightness, or moved onto the earlier one."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..core.base.limits import check_pixels
from ..core.base.messages import tr
from ..core.base.requirements import Requirements
from ..core.base.runner import Runner, job_bytes
from ..core.base.scene import Array, Reader, Window, tiling
from ..core.engine import Options, measure_placement, prepare
from ..core.prepare.registration import Registration
from ..rasters.images.image import Image
from ..rasters.pair import Pair, open_pair
from ..rasters.reading.grid import Grid
from ..rasters.writing.geotiff import RasterWriter


def normalize(pair: Pair, options: Options, target: str, runner: Runner) -> None:
    """Write the whole later image, on its own grid, with its brightness matched to the earlier one's."""
    with open_pair(pair, runner) as scene:
        after = scene.after.raster
        check_pixels(after.grid.shape, after.label)
        conversion = prepare(scene, options, runner).sample.conversion

        def read(window: Window) -> tuple[Array, Array]:
            values, valid = after.read(window)
            return conversion.matched(values), valid

        _write_image(target, after.grid, after, read, _float_type(scene.before.read), runner)


def coregister(pair: Pair, target: str, runner: Runner) -> tuple[Registration, Grid]:
    """Write the later image on the earlier one's grid, moved into place. Also gives that grid."""
    with open_pair(pair, runner, Requirements(accepts_multimodal=True, common_units=False)) as scene:
        registration = measure_placement(scene, Options(coregister=True), runner).registration
        resampler = registration.resampler(scene)
        read = partial(resampler.read, scene.after.read) if resampler else scene.after.read
        _write_image(target, scene.grid, scene.after.raster, read, _float_type(scene.after.read), runner)
    return registration, scene.grid


def tie_point_rows(registration: Registration, grid: Grid) -> list[tuple[Any, ...]]:
    """For each: its shift to the right and down, its residual, whether the model used it, and its place on the map."""
    points, fit = registration.points, registration.fit
    if not fit:
        return []
    columns = *points.moves.T[::-1], fit.errors, fit.kept.astype(int), grid.to_map(points.places.T[::-1] + 0.5).T
    return list(zip(*(column.tolist() for column in columns)))


def _float_type(read: Reader) -> np.dtype[Any]:
    """Float32, unless the image's own type holds more."""
    return np.result_type(read(Window(0, 0, 1, 1))[0].dtype, np.float32)


def _write_image(path: str, grid: Grid, like: Image, read: Reader, dtype: np.dtype[Any], runner: Runner) -> None:
    def with_nodata(window: Window) -> Array:
        values, valid = read(window)
        return np.where(valid, values[:bands], np.nan).astype(dtype)

    runner.step(tr("Writing the image"), 0.9)
    bands = len(set(like.numbers))  # An unpaired image repeats its bands.
    side = runner.tile_side(bands)
    windows = tiling(grid.shape, side)
    with RasterWriter(path, grid, dtype, bands, np.nan, (min(side, 256),) * 2) as writer:
        writer.describe({}, like.record.bands[:bands])
        for window, values in zip(windows, runner.map(with_nodata, windows, job_bytes(side, bands))):
            writer.write(window, values)
        writer.add_overviews(runner)
