"""A product's band files, read as one raster on the grid of the finest."""

from __future__ import annotations

import posixpath
from itertools import groupby
from typing import Any

import numpy as np

from ...core.base.messages import ChangeMapError, tr
from ...core.base.scaling import Scaling
from ...core.base.scene import Array, Window
from ..grids.align import Aligned, placed_like
from ..products.product import BandFile, Product
from ..reading.raster import Raster
from ..reading.source import Source


class Stack:
    """Coarser bands have their pixels repeated. No file is opened before `select` says which are needed.

    `nodata` is a stored number that the user calls missing.
    """

    def __init__(self, product: Product, nodata: float | None = None) -> None:
        self.product, self.label, self._nodata = product, product.package.label, nodata
        self.notes: list[str] = []
        self.files: list[Raster] = []
        self._entries = {entry.band.number: entry for entry in product.bands}

    def select(self, numbers: list[int]) -> None:
        held = [entry.band for entry in self.product.bands if self.product.holds(entry) and not entry.band.auxiliary]
        offered = ", ".join(f"{band.number} ({band.name})" for band in held)
        for number in numbers:
            if number not in self._entries:
                raise ChangeMapError(
                    tr("{0} has no band {1}. Choose among {2}.").format(self.label, number, offered), "no-such-band"
                )
        entries = [self._entries[number] for number in numbers]
        if missing := [posixpath.basename(entry.file) for entry in entries if not self.product.holds(entry)]:
            text = tr("{0} is incomplete: it lacks {1}. Download the whole product, or compare bands that it has: {2}.")
            raise ChangeMapError(
                text.format(self.label, ", ".join(missing), offered or tr("none")), "incomplete-product"
            )
        for _, in_one_file in groupby(entries, key=lambda entry: (entry.file, entry.address)):
            self.files.append(self._open_bands(list(in_one_file)))
        finest = max(self.files, key=lambda raster: self.files[0].grid.pixels_per_pixel(raster.grid))
        self.numbers, self.grid = numbers, finest.grid
        self._parts = [Aligned.of(raster, placed_like(raster, finest), self.grid) for raster in self.files]

    def _open_bands(self, entries: list[BandFile]) -> Raster:
        layers = tuple(entry.layer or 1 for entry in entries)
        return Raster(source_of(self.product, entries[0], layers, self._nodata))

    @property
    def tags(self) -> list[Scaling]:
        return [tag for raster in self.files for tag in raster.tags]

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(*(raster.dtype for raster in self.files))

    @property
    def nodata(self) -> list[float]:
        return self.files[0].nodata

    def close(self) -> None:
        for raster in self.files:
            raster.close()

    def read(self, window: Window) -> tuple[Array, Array]:
        numbers, valid = zip(*(part.read(window) for part in self._parts))
        return np.concatenate(numbers), np.logical_and.reduce(valid)


def source_of(product: Product, entry: BandFile, layers: tuple[int, ...], nodata: float | None = None) -> Source:
    path = entry.address or product.package.path(entry.file)
    return Source(path, bands=layers, nodata=nodata, drivers=product.drivers, stated_nodata=entry.nodata)
