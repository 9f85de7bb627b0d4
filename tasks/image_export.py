"""Write preprocessed images: a radiometrically normalised or co-registered after image, or a satellite product."""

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
from ..rasters.acquisitions.acquisition import LEVEL_KEY
from ..rasters.acquisitions.inventory import list_images
from ..rasters.alignment import AlignedRaster
from ..rasters.geotiff import INT16_NODATA, REFLECTANCE_SCALE, RasterWriter, quantize_reflectance
from ..rasters.image import Image, prepare_acquisitions
from ..rasters.pair import PairInputs, open_pair
from ..rasters.reading.grid import Grid
from ..rasters.reading.source import Source
from ..rasters.scratch_copies import copy_raster_if_slow
from ..rasters.selection import PixelFilter, PixelSelection


def write_normalised(pair: PairInputs, options: Options, target: str, runner: Runner) -> None:
    """Write the whole after image on its own grid, radiometrically normalised to the before image."""
    with open_pair(pair, runner) as scene:
        after = scene.after.raster
        check_pixel_count(after.grid.shape, after.label)
        conversion = prepare(scene, options, runner).sample.conversion

        def read(window: Window) -> tuple[Array, Array]:
            values, valid = after.read(window)
            return conversion.normalize_later(values), valid

        _write_image(target, after.grid, after, read, _float_type(scene.before.read), runner)


def write_coregistered(pair: PairInputs, target: str, runner: Runner) -> tuple[Registration, Grid]:
    """Write the after image co-registered to the before image. Return the registration and the output's grid."""
    with open_pair(pair, runner, Requirements(accepts_multimodal=True, common_units=False)) as scene:
        registration = sample_and_register(scene, Options(coregister=True), runner).registration
        resampler = registration.resampler(scene)
        read = partial(resampler.read, scene.after.read) if resampler else scene.after.read
        _write_image(target, scene.grid, scene.after.raster, read, _float_type(scene.after.read), runner)
    return registration, scene.grid


def tie_point_rows(registration: Registration, grid: Grid) -> list[tuple[Any, ...]]:
    """Return a row for each tie point: its x shift, y shift, residual, inlier flag and map coordinates.

    Shifts and residuals are in pixels, and the shifts are positive to the right and down.
    """
    points = registration.tie_points
    fit = registration.fit
    if not fit:
        return []
    shifts_y, shifts_x = points.shifts.T
    coordinates = grid.to_map(points.positions.T[::-1] + 0.5).T
    columns = shifts_x, shifts_y, fit.residuals, fit.inliers.astype(int), coordinates
    return list(zip(*(column.tolist() for column in columns)))


def _float_type(read: WindowReader) -> np.dtype[Any]:
    """Return float32, or a wider type if the image's values need one."""
    return np.result_type(read(Window(0, 0, 1, 1))[0].dtype, np.float32)


def _write_image(path: str, grid: Grid, like: Image, read: WindowReader, dtype: np.dtype[Any], runner: Runner) -> None:
    """Write an image tile by tile, with the bands of `like` and with NaN as NoData."""
    bands = len(set(like.band_numbers))  # An image whose bands could not be paired repeats them.

    def read_with_nodata(window: Window) -> Array:
        values, valid = read(window)
        return np.where(valid, values[:bands], np.nan).astype(dtype)

    runner.step(tr("Writing the image"), 0.9)
    side = runner.tile_side(bands)
    windows = tile_windows(grid.shape, side)
    block_side = min(side, 256)
    with RasterWriter(path, grid, dtype, bands, np.nan, (block_side, block_side)) as writer:
        writer.set_metadata({}, like.metadata.bands[:bands])
        for window, values in zip(windows, runner.map(read_with_nodata, windows, estimate_tile_bytes(side, bands))):
            writer.write(window, values)


def write_product(
    source: Source, selection: PixelSelection, target: str, tags: Mapping[str, str], runner: Runner
) -> list[Band]:
    """Write a satellite product as one raster with named bands, scaled to physical values and with its masks applied.

    Reflectance is stored as scaled int16, and anything else as float32. Return the bands that were written.
    """
    require("scipy")
    with runner.exit_stack() as stack:
        acquisitions = list_images([source], runner, selection.layer_roles, selection.masks)
        (acquisition,) = prepare_acquisitions(acquisitions, selection, Requirements(), runner)
        image = stack.enter_context(closing(Image.open(acquisition)))
        window = selection.bounding_window(image.grid)
        if not window.size:
            text = tr("The area or extent does not overlap {0}. Check its location.")
            raise ChangeMapError(text.format(image.label), "area-outside-image")
        check_pixel_count(window.shape, image.label)
        image, _ = image.infer_metadata(selection.guess, used=window)
        runner.log_diagnostics(image.warnings)
        grid = image.grid.crop(window)
        metadata = correct_sun_elevation(image.metadata)
        image = replace(image, metadata=metadata)
        log_metadata([metadata], tr("SCALING (an advanced parameter)"), True, runner)
        pixel_filter = PixelFilter.open(selection, image, [image], grid, runner, stack)
        aligned = copy_raster_if_slow(AlignedRaster.from_grids(image, image.grid, grid), runner, stack)
        is_reflectance = metadata.calibrated and all(band.is_reflective for band in metadata.bands)
        dtype = np.int16 if is_reflectance else np.float32
        nodata = INT16_NODATA if is_reflectance else np.nan
        scale = REFLECTANCE_SCALE if is_reflectance else 1

        def read(window: Window) -> Array:
            values, valid = aligned.read(window)
            stored = quantize_reflectance(values) if is_reflectance else values
            return np.where(valid & pixel_filter.read(window), stored, nodata).astype(dtype)

        # A number alone means another band on each sensor, so the name also gives the band's role.
        bands = [replace(band, name=_name_with_role(band)) for band in metadata.bands]
        tags = dict(tags)
        if metadata.date:
            tags[DATE_KEY] = str(metadata.date.value)
        if metadata.level:
            tags[LEVEL_KEY] = metadata.level.value.value
        runner.step(tr("Writing the image"), 0.9)
        windows = tile_windows(grid.shape, 512)
        with RasterWriter(target, grid, dtype, len(bands), nodata) as writer:
            writer.set_metadata(tags, bands, scale)
            for window, values in zip(windows, runner.map(read, windows)):
                writer.write(window, values)
        image.log_fill(runner)
    return bands


def _name_with_role(band: Band) -> str:
    """Return a band's name followed by its role, as in "B04 red", unless the name already holds the role."""
    role = band.role.name.replace("_", " ").lower() if band.role else ""
    return band.name if role in band.name.lower() else f"{band.name} {role}".strip()
