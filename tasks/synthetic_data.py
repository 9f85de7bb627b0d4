"""Write the synthetic image pair and the synthetic time series, with their true change."""

from __future__ import annotations

from contextlib import ExitStack

import numpy as np
from osgeo import osr

from ..core.base.messages import tr
from ..core.base.runner import Runner
from ..core.base.types import Shape
from ..core.base.windows import Window, tile_windows
from ..core.legends import change_legend
from ..core.metadata.bands import Band
from ..core.metadata.names import assign_roles
from ..core.synthetic import BAND_NAMES, PATTERN_SIDE, SERIES_DATES, SERIES_NODATA, Landscape, LandscapeSeries
from ..rasters.geotiff import RasterWriter
from ..rasters.reading.grid import Grid

_SERIES_PIXEL_FACTOR = 4  # The pixels of the series are so many times as wide as those of the pair.
_EPSG = 32633  # WGS 84 / UTM zone 33N
_TRANSFORM = (500_000.0, 10.0, 0.0, 5_500_000.0, 0.0, -10.0)


def write_synthetic_pair(landscape: Landscape, before: str, after: str, truth: str, runner: Runner) -> None:
    """Write the two images and, unless the path `truth` is empty, the map of their true change."""
    grid = _grid(landscape.shape)
    windows = tile_windows(landscape.shape, 256)
    metadata = _metadata(landscape)
    bands = assign_roles([Band(number, name) for number, name in enumerate(BAND_NAMES, 1)], None)
    with ExitStack() as stack:
        writers = [
            stack.enter_context(RasterWriter(path, grid, np.uint16, len(BAND_NAMES))) for path in (before, after)
        ]
        for writer in writers:
            writer.set_metadata(metadata, bands)
        if truth:
            writers.append(stack.enter_context(RasterWriter.for_classes(truth, grid, change_legend())))
            writers[-1].set_metadata(metadata)
        runner.step(tr("Generating the images"), 0.95)
        for window, images in zip(windows, runner.map(landscape.render, windows)):
            for writer, image in zip(writers, images):
                writer.write(window, image)


def write_synthetic_series(seed: int, images: str, true_dates: str, runner: Runner) -> None:
    """Write a time series of one repeat of the landscape's pattern, and its true dates of change.

    The series is one file, whose bands are named by date and spectral band. An output with an empty path is skipped.
    """
    grid = _grid((PATTERN_SIDE, PATTERN_SIDE)).rescale(_SERIES_PIXEL_FACTOR)
    series = LandscapeSeries(grid.shape, seed)
    whole = Window.whole(grid.shape)
    if images:
        runner.step(tr("Generating the time series"), 0.9)
        names = [f"{date} {band}" for date in SERIES_DATES for band in BAND_NAMES]
        with RasterWriter(images, grid, np.uint16, len(names), SERIES_NODATA, (grid.shape[0], grid.shape[1])) as writer:
            writer.set_metadata(_metadata(series), [Band(number, name) for number, name in enumerate(names, 1)])
            acquisitions = list(runner.map(series.render_date, range(len(SERIES_DATES))))
            writer.write(whole, np.concatenate(acquisitions))
    if true_dates:
        with RasterWriter(true_dates, grid, np.int32) as writer:
            writer.set_metadata(_metadata(series))
            writer.write(whole, series.true_dates())


def _grid(shape: Shape) -> Grid:
    crs = osr.SpatialReference()
    crs.ImportFromEPSG(_EPSG)
    return Grid(shape, _TRANSFORM, crs.ExportToWkt())


def _metadata(landscape: Landscape) -> dict[str, str]:
    return {"CHANGEMAP_SYNTHETIC": "yes", "CHANGEMAP_SEED": str(landscape.seed)}
