"""Writes tiled GeoTIFFs with their legends and overviews, and verifies that they were written completely."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from types import TracebackType
from typing import Any

import numpy as np
from osgeo import gdal

from ..core.base.files import write_text
from ..core.base.jobs import check_cancelled
from ..core.base.messages import ChangeMapError, Diagnostic, tr
from ..core.base.types import NODATA, Array
from ..core.base.windows import Window, tile_windows
from ..core.legends import Legend
from ..core.metadata.bands import RGB_BANDS, Band
from .pyramid import OverviewWriter, create_overviews
from .reading.gdal_calls import (
    call_gdal,
    close_dataset,
    closing_dataset,
    gdal_data_type,
    list_bands,
    open_dataset,
    read_array,
    write_array,
)
from .reading.grid import Grid

# Reflectance is stored as int16, with a scale tag.
REFLECTANCE_SCALE = 1e-4
INT16_NODATA = -32768
CLASS_COUNT_KEY = "CHANGEMAP_CLASS_COUNT"  # In a band's metadata. It marks a class raster that has lost its colours.
_INT16_MAX = 32767
_COLOUR_INTERPRETATIONS = dict(zip(RGB_BANDS, (gdal.GCI_RedBand, gdal.GCI_GreenBand, gdal.GCI_BlueBand)))


class RasterWriter:
    """Writes a tiled GeoTIFF window by window, from one thread. Leaving the `with` block completes and closes it.

    A large raster gets overviews, unless it `is_scratch`: only this program reads that, so it may also stay sparse.
    `is_image` compresses with ZSTD and TIFF's predictor, which for imagery is over three times as fast as DEFLATE.
    """

    def __init__(
        self,
        path: str,
        grid: Grid,
        dtype: Any,
        bands: int = 1,
        nodata: float | None = None,
        block: tuple[int, int] = (256, 256),
        is_scratch: bool = False,
        is_image: bool = False,
    ) -> None:
        self._path = path
        self._grid = grid
        self._dtype = np.dtype(dtype)
        self._block = block
        self._is_scratch = is_scratch
        self._overviews: list[OverviewWriter] | None = [] if is_scratch else None
        self._legend: Legend = ()
        self._problem = describe_write_failure(path)

        options = ["TILED=YES", f"BLOCKYSIZE={block[0]}", f"BLOCKXSIZE={block[1]}", "BIGTIFF=IF_SAFER"]
        if bands > 1:
            options += ["INTERLEAVE=BAND", "PHOTOMETRIC=MINISBLACK"]
        options.append("SPARSE_OK=YES")  # Otherwise closing the file after a cancel would first fill all its blocks.
        if is_image:
            options += ["COMPRESS=ZSTD", "ZSTD_LEVEL=1", "PREDICTOR=3" if self._dtype.kind == "f" else "PREDICTOR=2"]
        else:
            options += ["COMPRESS=DEFLATE", "ZLEVEL=1"]
        if not is_scratch:
            options.append("@WRITE_EMPTY_TILES_SYNCHRONOUSLY=YES")
        create = gdal.GetDriverByName("GTiff").Create
        rows, columns = grid.shape
        self.dataset = call_gdal(
            self._problem, create, path, columns, rows, bands, gdal_data_type(self._dtype), options
        )
        if grid.is_georeferenced:
            self.dataset.SetGeoTransform(grid.transform)
        if grid.crs:
            self.dataset.SetProjection(grid.crs)
        if nodata is not None:
            for band in list_bands(self.dataset):
                band.SetNoDataValue(nodata)

    @classmethod
    def for_classes(cls, path: str, grid: Grid, classes: Legend, block: int = 256) -> RasterWriter:
        """Create a Byte raster with a colour table and category names. Class `i` has the pixel value `i`."""
        writer = cls(path, grid, np.uint8, nodata=NODATA, block=(block, block))
        table = gdal.ColorTable()
        for value, entry in enumerate(classes):
            table.SetColorEntry(value, entry.rgba)
        band = writer.dataset.GetRasterBand(1)
        band.SetColorTable(table)
        band.SetCategoryNames([entry.name for entry in classes])
        band.SetMetadataItem(CLASS_COUNT_KEY, str(len(classes)))
        writer._legend = classes
        return writer

    def __enter__(self) -> RasterWriter:
        return self

    def __exit__(self, error_type: Any, error: BaseException | None, traceback: TracebackType | None) -> None:
        if error is not None:
            with suppress(ChangeMapError):  # The first error is the more informative.
                self._close()
            return
        try:
            self._fill_missing_blocks()
        finally:
            self._close()
        self._check_blocks()
        if self._legend:
            self._write_sidecar_palette()

    def set_metadata(self, metadata: Mapping[str, str], bands: Sequence[Band] = (), scale: float = 1) -> None:
        """Set the dataset's metadata items, and for each of `bands` its name, scale and colour interpretation."""
        self.dataset.SetMetadata(dict(metadata))
        for gdal_band, band in zip(list_bands(self.dataset), bands):
            gdal_band.SetDescription(band.name)
            if scale != 1:
                gdal_band.SetScale(scale)
            if band.role in _COLOUR_INTERPRETATIONS:
                gdal_band.SetColorInterpretation(_COLOUR_INTERPRETATIONS[band.role])

    def write(self, window: Window, values: Array) -> None:
        """Write (bands, rows, columns) values, or (rows, columns) for a single band. Write each pixel only once."""
        if self._overviews is None:  # By now the raster has its colour table, which they must share.
            self._overviews = create_overviews(self.dataset, self._grid.shape, self._problem)
        values = values.astype(self._dtype, copy=False).reshape(-1, *window.shape)
        write_array(self.dataset, window, values, self._problem)
        # Left in GDAL's cache, the blocks would be written by whichever thread next needs the space.
        for band in list_bands(self.dataset):
            call_gdal(self._problem, band.FlushCache)
        for overview in self._overviews:
            overview.write(window, values)

    def read(self, window: Window) -> Array:
        """Read back a window of the first band."""
        return read_array(self.dataset, window, self._dtype, self._problem)[0]

    def _close(self) -> None:
        """Close the file. Unlike `call_gdal`, this also fails on GDAL's mere warning that the .aux.xml is not saved."""
        failures: list[str] = []

        def collect(level: int, _: int, text: str) -> None:
            if level >= gdal.CE_Failure or "save auxiliary information" in text:
                failures.append(text)

        self._overviews = []  # Their bands must not outlive the dataset.
        gdal.PushErrorHandler(collect)
        try:
            if hasattr(self.dataset, "Close"):
                close_dataset(self.dataset)
            else:  # Before GDAL 3.8, dropping the last reference closes it.
                self.dataset.FlushCache()
        except RuntimeError as error:
            failures.append(str(error))
        finally:
            self.dataset = None
            gdal.PopErrorHandler()
        if failures:
            raise ChangeMapError(f"{self._problem} (GDAL: {failures[0].strip()})", self._problem.code)

    def _fill_missing_blocks(self) -> None:
        """Store NoData in the blocks that were never written, because only GDAL can read a sparse TIFF."""
        if self._is_scratch:
            return
        band = self.dataset.GetRasterBand(1)
        rows, columns = self._block
        for window in tile_windows(self._grid.shape, rows, columns):
            check_cancelled()
            if not band.GetMetadataItem(f"BLOCK_OFFSET_{window.left // columns}_{window.top // rows}", "TIFF"):
                self.write(window, read_array(self.dataset, window, self._dtype, self._problem))

    def _check_blocks(self) -> None:
        """Reject a file whose blocks overlap or lie beyond its end: GDAL 3.12 does not report every failed write."""
        with closing_dataset(open_dataset(self._path, self._problem)) as dataset:
            spans = sorted(set(_list_block_spans(dataset)))  # The bands of an overview may share their blocks.
        end = 0
        for offset, size in [*spans, (os.path.getsize(self._path), 0)]:
            if offset < end:
                raise ChangeMapError(self._problem, self._problem.code)
            end = offset + size

    def _write_sidecar_palette(self) -> None:
        """Put the legend's colours, with alpha, into the .aux.xml. It overrides the TIFF's 256 opaque entries."""
        sidecar = Path(self._path + ".aux.xml")
        if not sidecar.exists():  # The user has switched GDAL's sidecar files off.
            return
        entries = "".join('<Entry c1="{}" c2="{}" c3="{}" c4="{}"/>'.format(*entry.rgba) for entry in self._legend)
        end_tag = "</CategoryNames>"
        xml = sidecar.read_text("utf-8").replace(end_tag, f"{end_tag}<ColorTable>{entries}</ColorTable>")
        write_text(str(sidecar), xml)


def describe_write_failure(path: str) -> Diagnostic:
    """Return the message for a file that cannot be written. Every file is written in a temporary subfolder."""
    text = tr("Writing in '{0}' failed. Check that its disk has free space, or use another folder.")
    return Diagnostic(text.format(Path(path).absolute().parents[1]), "write-failed")


def quantize_reflectance(reflectance: Array) -> Array:
    """Convert reflectance to int16 in units of `REFLECTANCE_SCALE`. The result is arbitrary for NaN."""
    units = reflectance / REFLECTANCE_SCALE
    np.rint(units, out=units)
    if not -_INT16_MAX <= units.min() <= units.max() <= _INT16_MAX:  # Clipping takes longer than all the rest.
        units = units.clip(-_INT16_MAX, _INT16_MAX)
    with np.errstate(invalid="ignore"):
        return units.astype(np.int16)


def _list_block_spans(dataset: Any) -> Iterator[tuple[int, int]]:
    """Yield the offset and the size in bytes of each block that a GeoTIFF stores, including its overviews."""
    for band in list_bands(dataset):
        for level in (band, *map(band.GetOverview, range(band.GetOverviewCount()))):
            columns, rows = level.GetBlockSize()
            for window in tile_windows((level.YSize, level.XSize), rows, columns):
                check_cancelled()
                index = f"{window.left // columns}_{window.top // rows}"
                if offset := level.GetMetadataItem(f"BLOCK_OFFSET_{index}", "TIFF"):
                    yield int(offset), int(level.GetMetadataItem(f"BLOCK_SIZE_{index}", "TIFF"))
