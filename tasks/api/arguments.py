"""Checks and converts the arguments that several functions of the Python API have in common."""

from __future__ import annotations

import os
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Union

from ...core.base.messages import ChangeMapError, tr
from ...core.base.options import Normalization, Options
from ...core.base.runner import Cluster, Runner
from ...core.base.validation import parse_choice
from ...core.metadata.scaling import Scaling
from ...core.methods.auto.automatic import Auto
from ...core.methods.method import Method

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


def parse_method(method: Method | None) -> Method:
    """Check that the argument is a method object, and default to `Auto()`."""
    if method is not None and not isinstance(method, Method):
        text = tr("method must be a method object such as PcaKMeans(), not {0!r}.")
        raise ChangeMapError(text.format(method), "invalid-method")
    return method or Auto()


def check_uses_date_groups(method: Method) -> None:
    """Raise an error if the method would ignore date groups."""
    if not method.requirements().uses_date_groups:
        text = tr("{0} cannot use date_groups. Leave out that argument, or use Auto, Burn, Flood or VegetationLoss.")
        raise ChangeMapError(text.format(type(method).__name__), "unsupported-date-groups")


def parse_options(normalize: str, coregister: bool | None, min_size: int) -> Options:
    """Gather the keywords that apply to every method."""
    return Options(parse_choice(Normalization, normalize, "normalize"), coregister, min_size)


def parse_scalings(before: GainAndOffset | None, after: GainAndOffset | None) -> tuple[Scaling | None, Scaling | None]:
    """Check the (scale, offset) of each date, where one is given."""
    return Scaling.parse(before, "before_scaling"), Scaling.parse(after, "after_scaling")
