"""Writing GeoTIFFs."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from types import TracebackType
from typing import Any, NamedTuple

import numpy as np
from osgeo import gdal

from ..core.base.jobs import check_cancelled
from ..core.base.messages import ChangeMapError, Diagnostic, tr
from ..core.base.runner import Runner
from ..core.base.types import NODATA, Array
from ..core.base.windows import Window, tile_windows
from ..core.metadata.bands import RGB_BANDS, Band
from .reading.gdal_calls import call_gdal, closing_dataset, gdal_data_type, open_dataset, read_array, write_array
from .reading.grid import Grid
from .transaction import write_text

_OVERVIEWS_FROM = 2048
_SMALLEST_OVERVIEW = 256


class LegendEntry(NamedTuple):
    """A legend entry. The colour is #rrggbb, or empty for none."""

    name: str
    colour: str

    @property
    def rgba(self) -> tuple[int, ...]:
        return (*bytes.fromhex(self.colour[1:]), 255) if self.colour else (255, 255, 255, 0)


class RasterWriter:
    """A tiled GeoTIFF, written window by window from one thread. Leaving the `with` block closes it."""

    def __init__(
        self,
        path: str,
        grid: Grid,
        dtype: Any,
        bands: int = 1,
        nodata: float | None = None,
        block: tuple[int, int] = (256, 256),
        compress: bool = True,
    ) -> None:
        self._path, self._grid, self._dtype = path, grid, np.dtype(dtype)
        self._legend: Sequence[LegendEntry] = ()
        self._block, self._may_be_sparse = block, not compress  # An uncompressed file is a scratch copy.
        folder = Path(path).absolute().parents[1]  # Every file is written in a draft or scratch folder of its own.
        text = tr("Writing in '{0}' failed. Check that its disk has room, or use another folder.")
        self._problem = Diagnostic(text.format(folder), "write-failed")
        options = ["TILED=YES", f"BLOCKYSIZE={block[0]}", f"BLOCKXSIZE={block[1]}", "BIGTIFF=IF_SAFER"]
        options += ["INTERLEAVE=BAND", "PHOTOMETRIC=MINISBLACK"] if bands > 1 else []
        options += ["SPARSE_OK=YES"]  # Or closing the file after a cancel would first fill all its other blocks.
        options += ["COMPRESS=DEFLATE", "ZLEVEL=1", "@WRITE_EMPTY_TILES_SYNCHRONOUSLY=YES"] if compress else []
        create = gdal.GetDriverByName("GTiff").Create
        self.dataset = call_gdal(
            self._problem, create, path, *grid.shape[::-1], bands, gdal_data_type(self._dtype), options
        )
        if grid.is_georeferenced:
            self.dataset.SetGeoTransform(grid.transform)
        if grid.crs:
            self.dataset.SetProjection(grid.crs)
        if nodata is not None:
            for band in self._bands():
                band.SetNoDataValue(nodata)

    @classmethod
    def for_classes(cls, path: str, grid: Grid, classes: Sequence[LegendEntry], block: int = 256) -> RasterWriter:
        """A Byte raster that carries its legend."""
        writer, table = cls(path, grid, np.uint8, nodata=NODATA, block=(block, block)), gdal.ColorTable()
        for value, entry in enumerate(classes):
            table.SetColorEntry(value, entry.rgba)
        band = writer.dataset.GetRasterBand(1)
        band.SetColorTable(table)
        band.SetCategoryNames([entry.name for entry in classes])
        writer._legend = classes
        return writer

    def __enter__(self) -> RasterWriter:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: TracebackType | None) -> None:
        if error is not None:
            with suppress(ChangeMapError):  # The first error says more.
                self._close()
            return
        try:
            self._fill_missing_blocks()
        finally:
            self._close()
        if not self._may_be_sparse:
            self._check_blocks()
        if self._legend:
            self._store_transparency()

    def _close(self) -> None:
        """Close the file. Unlike `checked`, this also fails at GDAL's mere warning that the .aux.xml is not saved."""
        failures: list[str] = []

        def collect(level: int, _: int, text: str) -> None:
            if level >= gdal.CE_Failure or "save auxiliary information" in text:
                failures.append(text)

        gdal.PushErrorHandler(collect)
        try:
            getattr(self.dataset, "Close", self.dataset.FlushCache)()  # Before GDAL 3.8, dropping it closes it.
        except RuntimeError as error:
            failures.append(str(error))
        finally:
            self.dataset = None
            gdal.PopErrorHandler()
        if failures:
            raise ChangeMapError(f"{self._problem} (GDAL: {failures[0].strip()})", self._problem.code)

    def _fill_missing_blocks(self) -> None:
        """Store nodata in the blocks that were never written, since only GDAL reads a TIFF that lacks some."""
        band, (rows, columns) = self.dataset.GetRasterBand(1), self._block
        for window in () if self._may_be_sparse else tile_windows(self._grid.shape, rows, columns):
            check_cancelled()
            if not band.GetMetadataItem(f"BLOCK_OFFSET_{window.left // columns}_{window.top // rows}", "TIFF"):
                self.write(window, read_array(self.dataset, window, self._dtype, self._problem))

    def _check_blocks(self) -> None:
        """Refuse a file whose blocks overlap or lie beyond its end: GDAL 3.12 does not report every failed write."""
        with closing_dataset(open_dataset(self._path, self._problem)) as dataset:
            spans = sorted(set(_block_spans(dataset)))  # The bands of an overview may share their blocks.
        end = 0
        for offset, size in [*spans, (os.path.getsize(self._path), 0)]:
            if offset < end:
                raise ChangeMapError(self._problem, self._problem.code)
            end = offset + size

    def _store_transparency(self) -> None:
        """A TIFF palette has 256 opaque entries. One in the sidecar takes its place, with only ours and their alpha."""
        entries = "".join('<Entry c1="{}" c2="{}" c3="{}" c4="{}"/>'.format(*entry.rgba) for entry in self._legend)
        sidecar, end = Path(self._path + ".aux.xml"), "</CategoryNames>"
        if sidecar.exists():  # Unless the user has switched GDAL's sidecars off
            write_text(
                str(sidecar), sidecar.read_text("utf-8").replace(end, f"{end}<ColorTable>{entries}</ColorTable>")
            )

    def _bands(self) -> list[Any]:
        return [self.dataset.GetRasterBand(number) for number in range(1, self.dataset.RasterCount + 1)]

    def set_metadata(self, metadata: Mapping[str, str], bands: Sequence[Band] = (), scale: float = 1) -> None:
        """The `bands` give their names, and their colour tags."""
        self.dataset.SetMetadata(dict(metadata))
        tags = dict(zip(RGB_BANDS, (gdal.GCI_RedBand, gdal.GCI_GreenBand, gdal.GCI_BlueBand)))
        for written, band in zip(self._bands(), bands):
            written.SetDescription(band.name)
            if scale != 1:
                written.SetScale(scale)
            if band.role in tags:
                written.SetColorInterpretation(tags[band.role])

    def write(self, window: Window, values: Array) -> None:
        write_array(self.dataset, window, values.astype(self._dtype, copy=False), self._problem)
        for band in self._bands():  # Left in GDAL's cache, blocks would be written by whichever thread needs the room.
            call_gdal(self._problem, band.FlushCache)

    def read(self, window: Window) -> Array:
        return read_array(self.dataset, window, self._dtype, self._problem)[0]

    def add_overviews(self, runner: Runner) -> None:
        """Large rasters get overviews, so that they draw at once."""
        side = max(self._grid.shape)
        if side <= _OVERVIEWS_FROM:
            return
        factors = [2**level for level in range(2, int(np.log2(side / _SMALLEST_OVERVIEW)) + 1)]

        def carry_on(*_: Any) -> int:
            return int(not runner.feedback.cancelled())

        self._fill_missing_blocks()
        try:
            call_gdal(self._problem, self.dataset.BuildOverviews, "NEAREST", factors, carry_on)
        finally:
            runner.check_cancelled()


def _block_spans(dataset: Any) -> Iterator[tuple[int, int]]:
    """Yield the offset and the size in bytes of each block that a GeoTIFF stores, also of its overviews."""
    for band in map(dataset.GetRasterBand, range(1, dataset.RasterCount + 1)):
        for level in (band, *map(band.GetOverview, range(band.GetOverviewCount()))):
            columns, rows = level.GetBlockSize()
            for window in tile_windows((level.YSize, level.XSize), rows, columns):
                check_cancelled()
                place = f"{window.left // columns}_{window.top // rows}"
                if offset := level.GetMetadataItem(f"BLOCK_OFFSET_{place}", "TIFF"):
                    yield int(offset), int(level.GetMetadataItem(f"BLOCK_SIZE_{place}", "TIFF"))
