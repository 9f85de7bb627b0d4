"""A satellite product written out as an ordinary layer: named bands of reflectance, with its clouds left out."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace

import numpy as np

from ..core.base.bands import Band
from ..core.base.libraries import require
from ..core.base.limits import check_pixels
from ..core.base.messages import ChangeMapError, tr
from ..core.base.runner import Runner
from ..core.base.scene import Array, Window, tiling
from ..core.recognise.account import log_record
from ..core.recognise.dates import DATE_KEY
from ..core.recognise.sun import under_the_sun
from ..rasters.grids.align import Aligned
from ..rasters.grids.staging import stage
from ..rasters.images.image import ImageFiles
from ..rasters.images.statements import LEVEL_KEY
from ..rasters.masks.selection import Selection, UsedPixels
from ..rasters.reading.source import Source
from ..rasters.writing.geotiff import RasterWriter

_STEP, _MISSING = 1e-4, -32768  # Reflectance is stored in 16 bits, with a scale tag.


def write_product(
    source: Source, selection: Selection, target: str, metadata: Mapping[str, str], runner: Runner
) -> list[Band]:
    """Returns the bands that were written."""
    require("scipy")
    with runner.exit_stack() as stack:
        image = stack.enter_context(closing(ImageFiles.open(source))).select_own()
        window = selection.window(image.grid)
        if not window.size:
            raise ChangeMapError(
                tr("The area or extent does not overlap {0}. Check its place.").format(image.label),
                "area-outside-image",
            )
        check_pixels(window.shape, image.label)
        image, _ = image.recognised(selection.guess, used=window)
        runner.warn_all(image.warnings)
        grid, record = image.grid.cropped(window), under_the_sun(image.record)
        image = replace(image, record=record)
        log_record(record, tr("SCALING (an advanced parameter)"), True, runner)
        wanted = UsedPixels.open(selection, image, [image], grid, runner, stack)
        aligned = stage(Aligned.of(image, image.grid, grid), runner, stack)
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
        windows = tiling(grid.shape, 512)
        with RasterWriter(target, grid, dtype, len(bands), missing) as writer:
            writer.describe({**metadata, **{key: value for key, value in known.items() if value}}, bands, step)
            for window, values in zip(windows, runner.map(read, windows)):
                writer.write(window, values)
            writer.add_overviews(runner)
        image.note_fill(runner)
    return bands


def _named_with_role(band: Band) -> str:
    role = band.role.name.replace("_", " ").lower() if band.role else ""
    return band.name if role in band.name.lower() else f"{band.name} {role}".strip()
