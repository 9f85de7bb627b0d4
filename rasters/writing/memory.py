"""Writing through GDAL's memory, for formats whose drivers do not notice that a disk is full."""

from __future__ import annotations

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from osgeo import gdal

from ...core.base.messages import Diagnostic
from ..reading.access import read_bytes


@contextmanager
def through_memory(path: str, problem: Diagnostic) -> Iterator[str]:
    """Give a path in memory, and afterwards copy what was written there to `path` and the files beside it.

    Python does the copying, so a failed write raises an `OSError`.
    """
    folder, target = f"/vsimem/changemap-{secrets.token_hex(8)}", Path(path)
    gdal.Mkdir(folder, 0o700)
    try:
        yield f"{folder}/{target.name}"
        names = gdal.ReadDir(folder) or []
        for name in names:
            is_lengthened = len(names) == 1 and name.startswith(target.name)  # QGIS 3.22 writes a.geojsonl.json.
            with open(target if is_lengthened else target.with_name(name), "wb") as file:
                file.writelines(read_bytes(f"{folder}/{name}", problem))
    finally:
        gdal.RmdirRecursive(folder)
