"""Keeps the downloaded part of an asset in temporary files, from which any thread reads windows."""

from __future__ import annotations

import os
import uuid
from typing import Any

import numpy as np

from ...core.base.jobs import check_cancelled
from ...core.base.messages import ChangeMapError
from ...core.base.types import Array
from ...core.base.windows import Window
from ..geotiff import describe_write_failure
from ..reading.grid import Grid
from ..reading.raster import Raster


class AssetCopy:
    """One band on `grid`, which reads like a `Raster`. What was not added has the first of the `nodata` values.

    Its chunks are plain arrays, since writing and opening thousands of GeoTIFFs would slow a series by a tenth.
    """

    def __init__(self, folder: str, label: str, grid: Grid, dtype: Any, nodata: tuple[float, ...]) -> None:
        self.label = label
        self.grid = grid
        self.notes: list[str] = []
        self.band_numbers = [1]
        self.files: list[Raster] = []
        self._folder = folder
        self._dtype = dtype
        self._nodata = nodata
        self._paths: dict[Window, str] = {}

    def add(self, chunk: Window, values: Array) -> None:
        """Store the (1, rows, columns) values of a window."""
        self._paths[chunk] = os.path.join(self._folder, f"{uuid.uuid4().hex}.raw")
        try:
            with open(self._paths[chunk], "wb") as file:  # numpy's own writing may overlook a full disk.
                file.write(np.ascontiguousarray(values, self._dtype).data)
        except OSError:
            problem = describe_write_failure(self._paths[chunk])
            raise ChangeMapError(problem, problem.code) from None

    def read(self, window: Window) -> tuple[Array, Array]:
        """Return the (1, rows, columns) stored values, and the mask of those that are valid."""
        check_cancelled()
        values = np.full((1, *window.shape), self._nodata[0], self._dtype)
        for chunk, path in self._paths.items():
            if (part := chunk.intersection(window)).size:
                stored: Array = np.memmap(path, self._dtype, "r", shape=(1, *chunk.shape))
                values[part.slices_in(window)] = stored[part.slices_in(chunk)]
        valid = np.isfinite(values[0])
        for nodata in self._nodata:
            valid &= values[0] != nodata
        return values, valid

    def delete(self) -> None:
        """Delete the files."""
        while self._paths:
            os.remove(self._paths.popitem()[1])
