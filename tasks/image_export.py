"""The later image written out again: matched in brightness, or moved onto the earlier one.

A satellite product written out as an ordinary layer: named bands of reflectance, with its clouds left out.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..core.base.libraries import require
from ..core.base.messages import ChangeMapError, tr
from ..core.base.options import Options
from ..core.base.runner import Runner, estimate_tile_bytes
from ..core.base.types import Array
from ..core.base.validation import check_pixel_count
from ..core.base.windows import Window, WindowReader, tile_windows
from ..core.metadata.bands import Band
from ..core.metadata.dates import DATE_KEY
from ..core.metadata.log import log_metadata
from ..core.metadata.requirements import Requirements
from ..core.metadata.scaling_inference import correct_sun_elevation
from ..core.pipeline import prepare, sample_and_register
from ..core.preprocess.registration.coarse_to_fine import Registration
from ..rasters.alignment import AlignedRaster
from ..rasters.geotiff import RasterWriter
from ..rasters.image import LEVEL_KEY, Image, ImageFiles
from ..rasters.pair import PairInputs, open_pair
from ..rasters.reading.grid import Grid
from ..rasters.reading.source import Source
from ..rasters.selection import PixelFilter, PixelSelection
from ..rasters.staging import stage_raster


def write_normalised(pair: PairInputs, options: Options, target: str, runner: Runner) -> None:
    """Write the whole later image, on its own grid, with its brightness matched to the earlier one's."""
    with open_pair(pair, runner) as scene:
        after = scene.after.raster
        check_pixel_count(after.grid.shape, after.label)
        conversion = prepare(scene, options, runner).sample.conversion

        def read(window: Window) -> tuple[Array, Array]:
            values, valid = after.read(window)
            return conversion.normalize_later(values), valid

        _write_image(target, after.grid, after, read, _float_type(scene.before.read), runner)


def write_coregistered(pair: PairInputs, target: str, runner: Runner) -> tuple[Registration, Grid]:
    """Write the later image on the earlier one's grid, moved into place. Also gives that grid."""
    with open_pair(pair, runner, Requirements(accepts_multimodal=True, common_units=False)) as scene:
        registration = sample_and_register(scene, Options(coregister=True), runner).registration
        resampler = registration.resampler(scene)
        read = partial(resampler.read, scene.after.read) if resampler else scene.after.read
        _write_image(target, scene.grid, scene.after.raster, read, _float_type(scene.after.read), runner)
    return registration, scene.grid


def tie_point_rows(registration: Registration, grid: Grid) -> list[tuple[Any, ...]]:
    """For each: its shift to the right and down, its residual, whether the model used it, and its place on the map."""
    points, fit = registration.tie_points, registration.fit
    if not fit:
        return []
    columns = (
        *points.shifts.T[::-1],
        fit.residuals,
        fit.inliers.astype(int),
        grid.to_map(points.positions.T[::-1] + 0.5).T,
    )
    return list(zip(*(column.tolist() for column in columns)))


def _float_type(read: WindowReader) -> np.dtype[Any]:
    """Float32, unless the image's own type holds more."""
    return np.result_type(read(Window(0, 0, 1, 1))[0].dtype, np.float32)


def _write_image(path: str, grid: Grid, like: Image, read: WindowReader, dtype: np.dtype[Any], runner: Runner) -> None:
    def with_nodata(window: Window) -> Array:
        values, valid = read(window)
        return np.where(valid, values[:bands], np.nan).astype(dtype)

    runner.step(tr("Writing the image"), 0.9)
    bands = len(set(like.band_numbers))  # An unpaired image repeats its bands.
    side = runner.tile_side(bands)
    windows = tile_windows(grid.shape, side)
    with RasterWriter(path, grid, dtype, bands, np.nan, (min(side, 256),) * 2) as writer:
        writer.set_metadata({}, like.metadata.bands[:bands])
        for window, values in zip(windows, runner.map(with_nodata, windows, estimate_tile_bytes(side, bands))):
            writer.write(window, values)
        writer.add_overviews(runner)


_STEP, _MISSING = 1e-4, -32768  # Reflectance is stored in 16 bits, with a scale tag.


def write_product(
    source: Source, selection: PixelSelection, target: str, metadata: Mapping[str, str], runner: Runner
) -> list[Band]:
    """Returns the bands that were written."""
    require("scipy")
    with runner.exit_stack() as stack:
        image = stack.enter_context(closing(ImageFiles.open(source))).select_source_bands()
        window = selection.bounding_window(image.grid)
        if not window.size:
            raise ChangeMapError(
                tr("The area or extent does not overlap {0}. Check its place.").format(image.label),
                "area-outside-image",
            )
        check_pixel_count(window.shape, image.label)
        image, _ = image.infer_metadata(selection.guess, used=window)
        runner.log_diagnostics(image.warnings)
        grid, record = image.grid.crop(window), correct_sun_elevation(image.metadata)
        image = replace(image, metadata=record)
        log_metadata(record, tr("SCALING (an advanced parameter)"), True, runner)
        wanted = PixelFilter.open(selection, image, [image], grid, runner, stack)
        aligned = stage_raster(AlignedRaster.from_grids(image, image.grid, grid), runner, stack)
        in_16_bits = record.calibrated and all(band.is_reflective for band in record.bands)
        dtype, missing, step = (np.int16, _MISSING, _STEP) if in_16_bits else (np.float32, np.nan, 1)

        def read(window: Window) -> Array:
            values, valid = aligned.read(window)
            stored = np.rint(values / step).clip(_MISSING + 1, -_MISSING - 1) if in_16_bits else values
            return np.where(valid & wanted.read(window), stored, missing).astype(dtype)

        # A number alone means another band on each sensor, so the name also says the role.
        bands = [replace(band, name=_named_with_role(band)) for band in record.bands]
        known = {DATE_KEY: record.date and str(record.date.value), LEVEL_KEY: record.level and record.level.value.value}
        runner.step(tr("Writing the image"), 0.9)
        windows = tile_windows(grid.shape, 512)
        with RasterWriter(target, grid, dtype, len(bands), missing) as writer:
            writer.set_metadata({**metadata, **{key: value for key, value in known.items() if value}}, bands, step)
            for window, values in zip(windows, runner.map(read, windows)):
                writer.write(window, values)
            writer.add_overviews(runner)
        image.log_fill(runner)
    return bands


def _named_with_role(band: Band) -> str:
    role = band.role.name.replace("_", " ").lower() if band.role else ""
    return band.name if role in band.name.lower() else f"{band.name} {role}".strip()
