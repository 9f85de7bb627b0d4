"""What the calls on files have in common."""

from __future__ import annotations

import os
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Union

from ..core.base.runner import Cluster, Runner
from ..core.base.scaling import Scaling

if TYPE_CHECKING:
    from ..rasters.reading.source import Source

Path = Union[str, "os.PathLike[str]"]
GainAndOffset = tuple[float, float]


def source_at(
    path: Path, bands: Sequence[int] = (), nodata: float | None = None, scaling: Scaling | None = None
) -> Source:
    from ..rasters.reading.source import Source  # Only now, because it needs GDAL

    return Source.at(path, bands=tuple(bands), nodata=nodata, scaling=scaling)


def runner_for(threads: int, memory_mb: int, executor: Executor | None) -> Runner:
    return Runner(threads=threads, memory_mb=memory_mb, cluster=Cluster(executor) if executor else None)
