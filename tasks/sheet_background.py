"""Renders an image or a satellite product as the muted 8-bit background of a printed map."""

from __future__ import annotations

import os
from contextlib import closing
from dataclasses import replace

import numpy as np
from osgeo import gdal

from ..core.base.libraries import require
from ..core.base.messages import ChangeMapError, tr
from ..core.base.runner import Runner
from ..core.base.types import NODATA, Array
from ..core.base.validation import check_pixel_count
from ..core.base.windows import Thumbnail, Window, round_up, thumbnail_stride, tile_windows
from ..core.metadata.bands import choose_display_bands
from ..core.metadata.requirements import Requirements
from ..core.numerics.filters import block_mean
from ..rasters.acquisitions.inventory import list_images
from ..rasters.geotiff import RasterWriter
from ..rasters.image import Image, prepare_acquisitions
from ..rasters.reading.source import Source
from ..rasters.selection import PixelSelection
from ..rasters.transaction import Transaction
from .class_map import TILE_SIDE, ClassMap
from .reports.figures import ContrastStretch, mute
from .reports.provenance import locate_file

_MAX_PIXELS = 6_000_000  # An A4 page has 4 million at 200 dots per inch.
_STRETCH_PIXELS = 200_000
_RGBA = gdal.GCI_RedBand, gdal.GCI_GreenBand, gdal.GCI_BlueBand, gdal.GCI_AlphaBand


def write_background(source: Source, class_map: ClassMap, window: Window, path: str, runner: Runner) -> None:
    """Write the part of an image that lies under a window of a map, as RGBA on a coarser copy of the image's grid."""
    require("scipy")
    selection = PixelSelection(use_quality_layers=False, layer_roles=class_map.settings.get("LAYER_ROLES", ""))
    acquisitions = list_images([source], runner, selection.layer_roles)
    requirements = Requirements(choose_bands=choose_display_bands)
    (acquisition,) = prepare_acquisitions(acquisitions, selection, requirements, runner)
    with runner.exit_stack() as stack:
        image = stack.enter_context(closing(Image.open(acquisition)))
        image_grid = replace(image.grid, crs=image.grid.crs or class_map.grid.crs)
        used = image_grid.overlap_window(class_map.grid.crop(window), 256)
        if not used.size:
            text = tr("{0} does not lie under the map. Choose an image of the same place, and check its CRS.")
            raise ChangeMapError(text.format(image.label), "background-outside-map")
        check_pixel_count(used.shape, image.label)
        image, _ = image.infer_metadata(selection.guess, used=used)
        stride = thumbnail_stride(used.shape, _MAX_PIXELS)
        values = _read_reduced(image, used, stride, runner)
    grid = image_grid.crop(used).rescale(stride)
    whole = Window.whole(grid.shape)
    values = values[whole.slices]
    valid = np.isfinite(values).all(axis=0)

    # Cloud would darken the rest, so the stretch is fitted to what the map observed.
    observed = valid & (class_map.align_to(class_map.aligned.raster, grid).read(whole) != NODATA)
    pixels = np.flatnonzero(observed if observed.any() else valid)
    sample = values.reshape(len(values), -1)[:, pixels[:: len(pixels) // _STRETCH_PIXELS + 1]]
    stretch = ContrastStretch.fit(sample, image.metadata.calibrated or image.metadata.is_8_bit)
    with RasterWriter(path, grid.with_longitudes_in_range(), np.uint8, 4, is_scratch=True) as writer:
        for number, colour in enumerate(_RGBA, 1):
            writer.dataset.GetRasterBand(number).SetColorInterpretation(colour)
        for tile in tile_windows(grid.shape, TILE_SIDE):
            picture = stretch.to_rgba(np.nan_to_num(values[tile.slices]), valid[tile.slices])
            picture[..., :3] = mute(picture[..., :3])
            writer.write(tile, np.moveaxis(picture * 255, -1, 0))


def write_after_image(class_map: ClassMap, window: Window, path: str, transaction: Transaction, runner: Runner) -> bool:
    """Write the background from the after image that a map's metadata names. Return whether that could be done."""
    after = locate_file(class_map.settings.get("AFTER", ""), class_map.aligned.raster.source.path)
    if not os.path.exists(after):  # This also rules out URLs: a map's metadata must not cause a request.
        runner.note(
            tr("Background: none, as the map's own image was not found. Choose one (BACKGROUND) to show the place.")
        )
        return False
    source = Source(after)
    transaction.protect_inputs([source])
    try:
        write_background(source, class_map, window, path, runner)
    except ChangeMapError as error:
        if error.code == "write-failed":
            raise
        runner.warn(tr("The sheet has no background. {0}").format(error), "no-background")
        return False
    runner.note(tr("Background: {0}, the after image of the map (auto-detected)").format(source.label))
    return True


def _read_reduced(image: Image, window: Window, stride: int, runner: Runner) -> Array:
    """Return the means of blocks of `stride` pixels a side, with NaN for NoData. Linear radar becomes its logarithm."""

    def read(tile: Window) -> Array:
        values, valid = image.read(tile.shifted(window.top, window.left))
        sums = block_mean(np.where(valid, values, 0).astype(np.float32), stride)
        with np.errstate(divide="ignore", invalid="ignore"):
            means = sums / block_mean(valid, stride)
            return np.log(means) if image.metadata.quantity.is_linear_radar else means

    runner.step(tr("Reading the background image"), 0.6)
    reduced = Thumbnail(window.shape, stride)
    tiles = tile_windows(window.shape, round_up(TILE_SIDE, stride))
    for tile, means in zip(tiles, runner.map(read, tiles)):
        reduced.paste(tile, means)
    return reduced.pixels
