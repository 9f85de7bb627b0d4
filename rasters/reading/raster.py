"""Reads one raster file window by window, as an array of values and a mask of the valid pixels.

`Raster` resolves palettes, NoData values, alpha bands and mask bands, so that the layers above it see plain arrays.
"""

from __future__ import annotations

import copy
import datetime
import re
import threading
from collections import deque
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, Callable, NamedTuple, Protocol, TypeVar
from weakref import WeakValueDictionary

import numpy as np
from osgeo import gdal

from ...core.base.messages import ChangeMapError, Diagnostic, tr
from ...core.base.types import Array
from ...core.base.windows import Window
from ...core.metadata.bands import Band
from ...core.metadata.dates import infer_date_from_tags
from ...core.metadata.names import parse_band_suffix, parse_role, parse_wavelength
from ...core.metadata.scaling import UNSCALED, Scaling, apply_scalings
from .gdal_calls import close_dataset, close_on_error, decode_text, numpy_dtype, read_array, read_crs, silence_hdf5
from .grid import DEFAULT_GEOTRANSFORM, Grid
from .remote import check_sidecars, is_remote
from .source import Source, check_dataset

Result = TypeVar("Result")

_NON_THREAD_SAFE_DRIVERS = {"netCDF", "HDF4Image", "HDF5", "HDF5Image", "BAG"}  # Their libraries keep global state.
_MAX_OPEN_FILES = 64  # A mosaic may have more tiles than the system lets a process open.

driver_lock = threading.RLock()
_recent_lock = threading.Lock()
_recent_rasters: WeakValueDictionary[int, Raster] = WeakValueDictionary()  # One for each file, the oldest first


class Raster:
    """An opened `Source`, which may be read from many threads and pickled for another process.

    With `is_image`, a palette is expanded to colours, and values are returned unscaled: the image's metadata applies
    `band_scalings`, the scale and offset tags. Otherwise, as for a mask or a change map, values are read as in QGIS.

    `bands` are all the bands except alpha, and `band_numbers` those that are read. `cache` is an optional faster
    source for part of a slow file. `notes` are lines for the log. A block of the file holds `layers_per_block`
    consecutive bands, which are decoded together.
    """

    def __init__(self, source: Source, is_image: bool = True) -> None:
        self.source = source
        self.label = source.label
        self.notes: list[str] = []
        self.cache: RasterCache | None = None
        self.driver = ""
        self._is_image = is_image
        self._idle_datasets: deque[Any] = deque()  # A GDAL dataset serves one thread at a time, so they are pooled.
        self._has_remote_parts = False
        self._with_dataset(self._read_header)
        with close_on_error(self):
            self.select_bands(list(source.bands) or [band.number for band in self.bands])

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_idle_datasets": deque()}

    @property
    def has_palette(self) -> bool:
        return self._is_image and self._palette is not None

    @property
    def is_jpeg_2000(self) -> bool:
        return self.driver.startswith("JP2")

    @property
    def has_mask(self) -> bool:
        """Whether an alpha band or a mask band may hide pixels."""
        return bool(self._nodata_rules.alpha_bands or self._nodata_rules.masked_bands)

    @property
    def nodata(self) -> list[Any]:
        """The stored values that mean NoData in the first selected band."""
        return self._nodata_rules.nodata[0]

    @property
    def files(self) -> list[Raster]:
        return [self]

    def select_bands(self, numbers: list[int]) -> None:
        """Choose the bands to read, counted from 1. Those of an image with a palette are its colour channels."""
        band_count = len(self.bands if self.has_palette else self._headers)
        for number in numbers:
            if not 1 <= number <= band_count:
                text = tr("{0} has no band {1}. Choose among its bands, 1 to {2}.")
                raise ChangeMapError(text.format(self.label, number, band_count), "no-such-band")
        self.band_numbers = numbers
        self._file_bands = [1] if self.has_palette else numbers
        headers = [self._headers[number - 1] for number in self._file_bands]
        alpha_bands = [number for number in self.alpha_bands if number not in self._file_bands]
        self.dtype = np.result_type(*{header.dtype for header in headers})
        self.band_scalings = [UNSCALED] * len(numbers) if self.has_palette else [header.scaling for header in headers]
        self._nodata_rules = NodataRules.from_headers(headers, self._file_bands, alpha_bands, self.source)
        text = tr("Alpha band of {0}: band {1} (used as a mask, not compared)")
        self.notes = [text.format(self.label, alpha_bands[0])] if alpha_bands else []

    def view(self, numbers: list[int], is_image: bool = True) -> Raster:
        """Return some bands as a raster of their own. It shares this raster's open datasets, so it is cheap."""
        view = copy.copy(self)
        view._idle_datasets = self._idle_datasets  # Copying goes through `__getstate__`, which empties the pool.
        view._is_image = is_image
        view.select_bands(numbers)
        return view

    def read(self, window: Window) -> tuple[Array, Array]:
        """Return the (bands, rows, columns) values, and a (rows, columns) mask of the pixels valid in every band."""
        stored, valid = self.read_raw(window)
        self._nodata_rules.mask_nodata(valid, stored, self.band_scalings)
        if self._palette is None or not self._is_image:
            values = stored if self._is_image else apply_scalings(stored, self.band_scalings)
            return values, valid
        colours = self._palette.take(stored[0].astype(np.intp), axis=1, mode="clip")
        opaque = colours[-1] > 0
        return colours[np.subtract(self.band_numbers, 1)], valid & opaque

    def read_raw(self, window: Window) -> tuple[Array, Array]:
        """Return the values as stored, and the pixels that no alpha or mask band hides. NoData is not masked."""
        if self.cache and self.cache.covers(window):
            return self.cache.read(window)
        return self.decode(window)

    def decode(self, window: Window) -> tuple[Array, Array]:
        """Return what `read_raw` does, from the file and not from its cache."""
        return self._with_dataset(lambda dataset: self._read_window(dataset, window))

    def extend_to_block_start(self, window: Window) -> Window:
        """Return a window extended up and to the left, to the corner of the file's block in which it begins."""
        rows, columns = self.block_shape
        return window._replace(top=window.top // rows * rows, left=window.left // columns * columns)

    def list_own_overviews(self) -> list[int]:
        """Return the reduction factor of each overview, if they were written with the file and not added later.

        That holds for JPEG 2000's levels, and in a Cloud Optimized GeoTIFF, which loses that name when it is edited.
        """

        def read_factors(dataset: Any) -> list[int]:
            is_cog = dataset.GetMetadataItem("LAYOUT", "IMAGE_STRUCTURE") == "COG"
            has_sidecar = any(name.lower().endswith(".ovr") for name in dataset.GetFileList())
            if has_sidecar or not (is_cog or self.is_jpeg_2000):
                return []
            band = dataset.GetRasterBand(1)
            return [round(band.XSize / band.GetOverview(level).XSize) for level in range(band.GetOverviewCount())]

        return self._with_dataset(read_factors)

    def relocate(self, path: str) -> None:
        """Read from an identical copy of the file from now on."""
        self.release()
        self.source = replace(self.source, path=path)
        self._idle_datasets = deque()  # Other views of the file keep the old pool.

    def read_band_metadata(self, number: int) -> dict[str, str]:
        """Return one band's GDAL metadata items."""
        return self._band_tags[number - 1]

    def read_classes(self) -> tuple[list[str], list[str]]:
        """Return the first band's category names, and the "#rrggbb" colours of its colour table. Both may be empty."""
        return self._with_dataset(lambda dataset: _read_classes(dataset.GetRasterBand(1)))

    def read_band_date(self, number: int) -> datetime.date | None:
        """Return the date that a band's own metadata gives it, as in a stack of many dates."""
        return infer_date_from_tags(self.read_band_metadata(number), self.gdal_metadata)

    def vrt_source_name(self, number: int) -> str:
        """Return the stem of the file that a VRT's band comes from, or an empty string for any other band."""
        if self.driver != "VRT":
            return ""
        entries = self._with_dataset(lambda dataset: dataset.GetRasterBand(number).GetMetadata_List("vrt_sources"))
        xml = " ".join(map(decode_text, entries or ()))
        match = re.search(r"([^/\\>]+?)(\.\w+)?</SourceFilename>", xml)
        return match[1] if match else ""

    def release(self) -> None:
        """Close the datasets that are not in use. The file is opened again when it is next read."""
        self._close_datasets(self._idle_datasets)

    def close(self) -> None:
        """Close the file for good."""
        datasets = self._idle_datasets
        self._idle_datasets = deque(maxlen=0)  # This discards the datasets that jobs hand back after a cancel.
        self._close_datasets(datasets)

    def _open_dataset(self) -> Any:
        """Open a new GDAL dataset of the file."""
        return self.source.open()

    def _read_window(self, dataset: Any, window: Window) -> tuple[Array, Array]:
        """Read what `read_raw` returns from an open dataset."""
        stored = read_array(dataset, window, self.dtype, self.source.damage_message, band_list=self._file_bands)
        return stored, self._nodata_rules.read_mask(dataset, window, self.source.damage_message)

    def _read_header(self, dataset: Any) -> None:
        """Set the attributes that do not depend on which bands are selected."""
        check_dataset(dataset, self.source)
        self.driver = dataset.GetDriver().ShortName
        self._has_remote_parts = self.driver == "VRT" and _has_remote_sources(dataset)
        self.grid = _read_grid(dataset, self.source)
        self.gdal_metadata = _read_metadata_items(dataset)
        self.block_shape = tuple(dataset.GetRasterBand(1).GetBlockSize()[::-1])
        self.is_compressed = bool(dataset.GetMetadataItem("COMPRESSION", "IMAGE_STRUCTURE"))
        is_interleaved = dataset.GetMetadataItem("INTERLEAVE", "IMAGE_STRUCTURE") == "PIXEL"
        self.layers_per_block = dataset.RasterCount if is_interleaved else 1

        gdal_bands = {number: dataset.GetRasterBand(number) for number in range(1, dataset.RasterCount + 1)}
        self._headers = [BandHeader.from_band(band) for band in gdal_bands.values()]
        self._band_tags = [_read_metadata_items(band) for band in gdal_bands.values()]
        self.alpha_bands = [
            number for number, band in gdal_bands.items() if band.GetColorInterpretation() == gdal.GCI_AlphaBand
        ]
        data_bands = [number for number in gdal_bands if number not in self.alpha_bands] or self.alpha_bands
        self._palette = _read_palette(gdal_bands[1]) if self._is_image and len(data_bands) == 1 else None
        if self._palette is not None:
            self.bands = [Band(number) for number in range(1, len(self._palette))]  # The last channel is alpha.
            return
        self.bands = [_read_band(number, gdal_bands[number], self._band_tags[number - 1]) for number in data_bands]
        if len(data_bands) == 1 and not self.bands[0].name:  # A single-band file's name often ends in its band's.
            self.bands = [replace(self.bands[0], name=parse_band_suffix(self.source.stem))]

    def _with_dataset(self, work: Callable[[Any], Result]) -> Result:
        """Call `work` with a dataset that no other thread is using. One that has failed is not used again."""

        def attempt() -> Result:
            silence_hdf5()
            with self._lock_driver():
                dataset = _pop_or_none(self._idle_datasets)
                if dataset is None:
                    dataset = self._open_dataset()
                with close_on_error(dataset, close_dataset):
                    result = work(dataset)
                    check_sidecars()
                self._idle_datasets.append(dataset)
                return result

        self._release_oldest_file()
        return self.source.run_with_access(attempt, self._has_remote_parts)

    def _release_oldest_file(self) -> None:
        """Note that this file is in use, and release the least recently used one if too many are open."""
        with _recent_lock:
            _recent_rasters.pop(id(self._idle_datasets), None)
            _recent_rasters[id(self._idle_datasets)] = self
            if len(_recent_rasters) <= _MAX_OPEN_FILES:
                return
            key, oldest = next(iter(_recent_rasters.items()))
            del _recent_rasters[key]
        oldest.release()

    def _close_datasets(self, datasets: deque[Any]) -> None:
        while (dataset := _pop_or_none(datasets)) is not None:
            with self._lock_driver():
                close_dataset(dataset)

    def _lock_driver(self) -> AbstractContextManager[Any]:
        return driver_lock if self.driver in _NON_THREAD_SAFE_DRIVERS else nullcontext()


class BandHeader(NamedTuple):
    """Holds how one band of a file is stored."""

    dtype: np.dtype[Any]
    scaling: Scaling  # Its scale and offset tags
    nodata: float | None  # Its NoData tag
    mask_flags: int = gdal.GMF_ALL_VALID

    @classmethod
    def from_band(cls, band: Any) -> BandHeader:
        """Read the header of a GDAL band."""
        scaling = Scaling(band.GetScale() or 1, band.GetOffset() or 0)
        return cls(numpy_dtype(band), scaling, band.GetNoDataValue(), band.GetMaskFlags())


@dataclass(frozen=True)
class NodataRules:
    """Identifies the pixels that a file, its product or the user declares to be NoData."""

    nodata: list[list[Any]]  # For each band, the stored values that mean NoData
    ranges: list[list[tuple[float, float]]]  # For each band, the user's NoData ranges, in values as QGIS displays them
    alpha_bands: list[int]
    masked_bands: list[int]  # The bands whose GDAL mask band must be read

    @classmethod
    def from_headers(
        cls, bands: list[BandHeader], numbers: list[int], alpha_bands: list[int], source: Source
    ) -> NodataRules:
        """Collect the rules for the bands with these headers and numbers."""
        nodata = [_nodata_values(band, number, source) for band, number in zip(bands, numbers)]
        ranges = [source.nodata_ranges.get(number, []) for number in numbers]
        return cls(nodata, ranges, alpha_bands, _find_masked_bands(bands, numbers))

    def read_mask(self, dataset: Any, window: Window, problem: Diagnostic) -> Array:
        """Return a (rows, columns) mask of the pixels that neither an alpha band nor a mask band hides."""
        masks = [dataset.GetRasterBand(number) for number in self.alpha_bands]
        masks += [dataset.GetRasterBand(number).GetMaskBand() for number in self.masked_bands]
        valid = np.ones(window.shape, bool)
        for mask in masks:
            valid &= read_array(mask, window, numpy_dtype(mask), problem)[0] > 0
        return valid

    def mask_nodata(self, valid: Array, stored: Array, scalings: list[Scaling]) -> None:
        """Clear `valid` in place where any band is NoData. `scalings` give the displayed values, for the ranges."""
        for band, values in zip(stored, self.nodata):
            if band.dtype.kind == "f":
                # This rejects NaN and infinity, and also the type's limit, which is a common fill value.
                valid &= np.abs(band) < 0.99 * np.finfo(band.dtype).max
            for value in values:
                valid &= band != value
        if not any(self.ranges):
            return
        for band, ranges in zip(apply_scalings(stored, scalings), self.ranges):
            for low, high in ranges:
                valid &= ~((band >= _round_to_dtype(low, band)) & (band <= _round_to_dtype(high, band)))


class RasterCache(Protocol):
    """A cache returns what `Raster.read_raw` would, faster than the file does, for the windows that it covers."""

    def covers(self, window: Window) -> bool:
        """Return whether the whole window is cached."""

    def read(self, window: Window) -> tuple[Array, Array]:
        """Return the (bands, rows, columns) values and the (rows, columns) validity mask."""


def _pop_or_none(datasets: deque[Any]) -> Any:
    """Remove and return a dataset, or None. Another thread may take the last one at any moment."""
    try:
        return datasets.pop()
    except IndexError:
        return None


def _has_remote_sources(vrt: Any) -> bool:
    xml = "".join(map(decode_text, vrt.GetMetadata_List("xml:VRT") or ()))
    return any(map(is_remote, re.findall(r"<Source(?:Filename|Dataset)[^>]*>([^<]*)", xml)))


def _read_band(number: int, band: Any, items: dict[str, str]) -> Band:
    """Read a GDAL band's description, its wavelength, and the role that its colour interpretation implies."""
    tags = {key.lower(): value for key, value in items.items()}
    wavelength = parse_wavelength(f"{tags.get('central_wavelength_um')} um")
    wavelength = wavelength or parse_wavelength(f"{tags.get('wavelength')} {tags.get('wavelength_units', 'nm')}")
    role = parse_role(gdal.GetColorInterpretationName(band.GetColorInterpretation()))
    return Band(number, decode_text(band.GetDescription()), role, wavelength=wavelength)


def _read_metadata_items(owner: Any) -> dict[str, str]:
    """Read the default and IMAGERY metadata domains of a dataset or a band."""
    entries = (decode_text(entry) for domain in ("", "IMAGERY") for entry in owner.GetMetadata_List(domain) or ())
    return {key: value for key, _, value in (entry.partition("=") for entry in entries)}


def _read_grid(dataset: Any, source: Source) -> Grid:
    """Read a dataset's grid. A CRS that the user has assigned overrides the file's."""
    transform = tuple(dataset.GetGeoTransform())
    pixel_area = transform[1] * transform[5] - transform[2] * transform[4]
    if transform == (0, 1, 0, 0, 0, 1) or not pixel_area:  # GDAL gives the identity for a file without one.
        transform = DEFAULT_GEOTRANSFORM
    return Grid((dataset.RasterYSize, dataset.RasterXSize), transform, source.crs or read_crs(dataset))


def _read_palette(band: Any) -> Array | None:
    """Read any colour table as (channels, entries): red, green, blue and alpha, or grey and alpha."""
    table = band.GetColorTable()
    if table is None or not table.GetCount():
        return None
    colours = np.array([table.GetColorEntry(index) for index in range(table.GetCount())], np.uint8).T
    is_grey = (colours[:3] == colours[0]).all()
    return colours[2:] if is_grey else colours


def _read_classes(band: Any) -> tuple[list[str], list[str]]:
    """Read a band's category names and colours. A TIFF pads its colour table with black, which is left out."""
    table = band.GetColorTable()
    entries = [table.GetColorEntry(index) for index in range(table.GetCount())] if table else []
    colours = ["#" + bytes(entry[:3]).hex() for entry in entries]
    while colours and colours[-1] == "#000000":
        colours.pop()
    return list(map(decode_text, band.GetCategoryNames() or ())), colours


def _nodata_values(band: BandHeader, number: int, source: Source) -> list[Any]:
    """Return the NoData values of the band's tag, the user and the product, as far as the band's type can hold them."""
    tag = None if number in source.ignored_nodata_bands else band.nodata
    values = [value for value in (tag, source.nodata, *source.product_nodata) if value is not None]
    dtype = band.dtype
    if dtype.kind == "f":
        return [dtype.type(value) for value in values if abs(value) <= float(np.finfo(dtype).max)]
    limits = np.iinfo(dtype)
    return [dtype.type(value) for value in values if limits.min <= value <= limits.max and value == int(value)]


def _round_to_dtype(value: float, band: Array) -> float:
    """Round a value that the user typed to a floating-point band's precision, so that the two can be equal."""
    with np.errstate(over="ignore"):
        return float(band.dtype.type(value)) if band.dtype.kind == "f" else value


def _find_masked_bands(bands: list[BandHeader], numbers: list[int]) -> list[int]:
    """Return the numbers of the bands whose mask band is not merely derived from a NoData tag or an alpha band."""
    flags = [band.mask_flags for band in bands]
    if flags[0] & gdal.GMF_PER_DATASET and not flags[0] & gdal.GMF_ALPHA:
        return numbers[:1]  # All bands have the same mask.
    return [number for number, flag in zip(numbers, flags) if not flag]
