"""Converts the arguments that all of the Python API's functions on files have in common."""

from __future__ import annotations

import os
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Union

from ...core.base.runner import Cluster, Runner
from ...core.metadata.scaling import Scaling

if TYPE_CHECKING:
    from ...rasters.reading.source import Source

FilePath = Union[str, "os.PathLike[str]"]
GainAndOffset = tuple[float, float]


def make_source(
    path: FilePath, bands: Sequence[int] = (), nodata: float | None = None, scaling: Scaling | None = None
) -> Source:
    """Describe a raster or product to read, with the bands, NoData value and scaling that the caller gives."""
    from ...rasters.reading.source import Source  # Imported late, because it needs GDAL

    return Source.from_uri(path, bands=tuple(bands), nodata=nodata, scaling=scaling)


def make_runner(threads: int, memory_mb: int, executor: Executor | None) -> Runner:
    """Create a runner that maps tiles on threads, or on the caller's executor."""
    return Runner(threads=threads, memory_mb=memory_mb, cluster=Cluster(executor) if executor else None)
