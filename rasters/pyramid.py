"""Builds the overviews of a GeoTIFF while it is written, so that QGIS draws it quickly and nothing is read back."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.base.messages import Diagnostic
from ..core.base.types import Array, Shape
from ..core.base.windows import Thumbnail, Window, blocks_touching
from .reading.gdal_calls import call_gdal, list_bands, write_array

_MAX_SIDE_WITHOUT_OVERVIEWS = 2048  # Pixels
_MIN_OVERVIEW_SIDE = 256


def create_overviews(dataset: Any, shape: Shape, problem: Diagnostic) -> list[OverviewWriter]:
    """Add empty overviews to a dataset if it is large, and return a writer for each level."""
    if max(shape) <= _MAX_SIDE_WITHOUT_OVERVIEWS:
        return []
    factors = [2**level for level in range(2, int(np.log2(max(shape) / _MIN_OVERVIEW_SIDE)) + 1)]
    call_gdal(problem, dataset.BuildOverviews, "NONE", factors)
    bands = list_bands(dataset)
    return [
        OverviewWriter([band.GetOverview(level) for band in bands], factor, problem)
        for level, factor in enumerate(factors)
    ]


class OverviewWriter:
    """Writes every `factor`-th row and column of a raster into the `bands` of one overview.

    A compressed block must be written in one piece, so each is kept until all its pixels have come.
    """

    def __init__(self, bands: list[Any], factor: int, problem: Diagnostic) -> None:
        self._bands = bands
        self._factor = factor
        self._problem = problem
        self._whole = Window.whole((bands[0].YSize, bands[0].XSize))
        self._block_shape = tuple(bands[0].GetBlockSize()[::-1])
        self._unfinished: dict[Window, Array] = {}
        self._missing_pixels: dict[Window, int] = {}

    def write(self, window: Window, values: Array) -> None:
        """Take the (bands, rows, columns) values of a window of the raster. Each pixel must come exactly once."""
        subsampled = Thumbnail.subsample(window, values, self._factor)
        target = Window(*(-(-edge // self._factor) for edge in window))
        for block in blocks_touching(target, self._block_shape, self._whole) if target.size else ():
            if block not in self._unfinished:
                self._unfinished[block] = np.empty((len(values), *block.shape), values.dtype)
                self._missing_pixels[block] = block.size
            part = block.intersection(target)
            self._unfinished[block][part.slices_in(block)] = subsampled[part.slices_in(target)]
            self._missing_pixels[block] -= part.size
            if not self._missing_pixels[block]:
                for band, plane in zip(self._bands, self._unfinished.pop(block)):
                    write_array(band, block, plane, self._problem)
                for band in self._bands:
                    call_gdal(self._problem, band.FlushCache)
