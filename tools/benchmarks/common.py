"""Lists the detectors, and reads rasters and prints tables, for all benchmarks."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from osgeo import gdal

import changemap
from changemap.core.base.types import Array
from changemap.core.methods.events.detectors import EventMethod
from changemap.core.methods.method import Method

gdal.UseExceptions()

Row = list[str]
MAIN = ("auto", "pcakmeans", "randomwalk", "luminancesaturation", "morphologicalsvm", "dtcwtmrf")
_EXPORTED = {name.lower(): getattr(changemap, name) for name in changemap.__all__}
METHODS: dict[str, type[Method]] = {
    name: _EXPORTED[name]
    for name in (*MAIN, *_EXPORTED)
    if isinstance(_EXPORTED[name], type) and issubclass(_EXPORTED[name], Method)
}
GENERAL = [name for name, method in METHODS.items() if not issubclass(method, EventMethod)]


def read(path: Path) -> Array:
    """Read all bands of a raster."""
    return gdal.Open(str(path)).ReadAsArray()


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Format a Markdown table."""
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))
