"""Which pixels a raster declares to be missing: by nodata values, by transparency, or by a mask band.

One raster as the user has it, read window by window as numbers and a mask of the valid pixels.

A file's numbers may point into a palette of colours, and some of them only mark missing pixels. `Raster` works that
out when it opens the file, so that everything above it sees plain arrays.
"""

from __future__ import annotations

import copy
import os
import re
import threading
from collections import deque
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, Callable, Protocol, TypeVar

import numpy as np
from osgeo import gdal

from ...core.base.messages import ChangeMapError, Diagnostic, tr
from ...core.base.types import Array
from ...core.base.windows import Window
from ...core.metadata.bands import Band
from ...core.metadata.names import parse_band_suffix, parse_role, parse_wavelength
from ...core.metadata.scaling import UNSCALED, Scaling, apply_scalings
from .gdal_calls import close_dataset, close_on_error, decode_text, numpy_dtype, read_array, read_crs, silence_hdf5
from .grid import DEFAULT_GEOTRANSFORM, Grid
from .remote import check_sidecars, is_remote
from .source import Source, check_dataset


@dataclass(frozen=True)
class NodataRules:
    """`nodata` has each band's stored values, and `ranges` each band's ranges as QGIS displays them.

    `alpha` are the numbers of the transparency bands, and `masked` those of the bands with a mask band.
    """

    nodata: list[list[Any]]
    ranges: list[list[tuple[float, float]]]
    alpha_bands: list[int]
    masked_bands: list[int]

    @classmethod
    def from_dataset(cls, dataset: Any, numbers: list[int], alpha: list[int], source: Source) -> NodataRules:
        """For the bands with these numbers."""
        bands = [dataset.GetRasterBand(number) for number in numbers]
        nodata = [_nodata_values(band, number, source) for band, number in zip(bands, numbers)]
        ranges = [source.nodata_ranges.get(number, []) for number in numbers]
        return cls(nodata, ranges, alpha, _masked_bands(bands, numbers))

    def read_mask(self, dataset: Any, window: Window, problem: Diagnostic) -> Array:
        """The pixels that neither transparency nor a mask band hides."""
        covers = [dataset.GetRasterBand(number) for number in self.alpha_bands]
        covers += [dataset.GetRasterBand(number).GetMaskBand() for number in self.masked_bands]
        valid = np.ones(window.shape, bool)
        for cover in covers:
            valid &= read_array(cover, window, numpy_dtype(cover), problem)[0] > 0
        return valid

    def mask_nodata(self, valid: Array, stored: Array, tags: list[Scaling]) -> None:
        """Clear `valid` where any band holds a missing value. QGIS displays the bands under their `tags`."""
        for band, values in zip(stored, self.nodata):
            if band.dtype.kind == "f":
                valid &= np.abs(band) < 0.99 * np.finfo(band.dtype).max  # Also NaN. The type's limit is a common fill.
            for value in values:
                valid &= band != value
        for band, ranges in zip(apply_scalings(stored, tags), self.ranges) if any(self.ranges) else ():
            for low, high in ranges:
                valid &= ~((band >= _as_held(low, band)) & (band <= _as_held(high, band)))


def _nodata_values(band: Any, number: int, source: Source) -> list[Any]:
    """The band's nodata tag and the user's value, if the band's type can hold them, in that type."""
    tag = None if number in source.ignored_nodata_bands else band.GetNoDataValue()
    values = [value for value in (tag, source.nodata, *source.product_nodata) if value is not None]
    dtype = numpy_dtype(band)
    if dtype.kind == "f":
        return [dtype.type(value) for value in values if abs(value) <= float(np.finfo(dtype).max)]
    limits = np.iinfo(dtype)
    return [dtype.type(value) for value in values if limits.min <= value <= limits.max and value == int(value)]


def _as_held(value: float, band: Array) -> float:
    """A typed value as the band would hold it."""
    with np.errstate(over="ignore"):
        return float(band.dtype.type(value)) if band.dtype.kind == "f" else value


def _masked_bands(bands: list[Any], numbers: list[int]) -> list[int]:
    """The bands whose mask band says more than their nodata tag or an alpha band."""
    flags = [band.GetMaskFlags() for band in bands]
    one_for_all = flags[0] & gdal.GMF_PER_DATASET and not flags[0] & gdal.GMF_ALPHA
    return numbers[:1] if one_for_all else [number for number, flag in zip(numbers, flags) if not flag]


Result = TypeVar("Result")

_ONE_THREAD_DRIVERS = {"netCDF", "HDF4Image", "HDF5Image", "BAG"}  # Their libraries keep global state.
_one_thread = threading.RLock()


class Raster:
    """An opened source. It may be read from many threads, and sent to another process.

    An `image` has its palette turned into colours, and leaves its scale `tags` to its record. A mask or a change map is
    read as QGIS gives its values. `bands` are all that it offers, and `numbers` those that are read. `copy` is a
    temporary file that stands in for part of a slow one.
    """

    def __init__(self, source: Source, is_image: bool = True) -> None:
        self.source, self.label, self._is_image = source, source.label, is_image
        self.notes: list[str] = []
        self.cache: RasterCache | None = None
        self.driver = ""
        self._idle: deque[Any] = deque()  # Open datasets that no thread is using
        self._is_layer = False
        self._has_remote_parts = False
        self._with_dataset(self._read_header)
        with close_on_error(self):
            self.select_bands(list(source.bands) or [band.number for band in self.bands])

    def _read_header(self, dataset: Any) -> None:
        source, image = self.source, self._is_image
        check_dataset(dataset, source)
        self.driver = dataset.GetDriver().ShortName
        self._has_remote_parts = self.driver == "VRT" and _has_remote_sources(dataset)
        self.grid, self.gdal_metadata = _grid_of(dataset, source), _metadata_of(dataset)
        self.block_shape = tuple(dataset.GetRasterBand(1).GetBlockSize()[::-1])
        self.is_compressed = bool(dataset.GetMetadataItem("COMPRESSION", "IMAGE_STRUCTURE"))
        self.is_pixel_interleaved = dataset.GetMetadataItem("INTERLEAVE", "IMAGE_STRUCTURE") == "PIXEL"

        every_band = {number: dataset.GetRasterBand(number) for number in range(1, dataset.RasterCount + 1)}
        self._alpha = [
            number for number, band in every_band.items() if band.GetColorInterpretation() == gdal.GCI_AlphaBand
        ]
        data = [number for number in every_band if number not in self._alpha] or self._alpha
        self._palette = _palette_of(every_band[1]) if image and len(data) == 1 else None
        if self._palette is None:
            self._count, self.bands = len(every_band), [_as_tagged(number, every_band[number]) for number in data]
            if len(data) == 1 and not self.bands[0].name:  # A single band file is named after its band, at its end.
                self.bands = [
                    replace(self.bands[0], name=parse_band_suffix(os.path.splitext(os.path.basename(source.path))[0]))
                ]
        else:
            self._count = len(self._palette) - 1
            self.bands = [Band(number) for number in range(1, self._count + 1)]

    def select_bands(self, numbers: list[int]) -> None:
        """Choose the bands to read."""
        for number in numbers:
            if not 1 <= number <= self._count:
                text = tr("{0} has no band {1}. Choose among its bands, 1 to {2}.")
                raise ChangeMapError(text.format(self.label, number, self._count), "no-such-band")
        self.band_numbers, self._stored = numbers, [1] if self.has_palette else numbers
        transparency = [number for number in self._alpha if number not in self._stored]

        def read_band_headers(dataset: Any) -> None:
            bands = [dataset.GetRasterBand(number) for number in self._stored]
            self.dtype = np.result_type(*(numpy_dtype(band) for band in bands))
            tags = [Scaling(band.GetScale() or 1, band.GetOffset() or 0) for band in bands]
            self.band_scalings = [UNSCALED] * len(numbers) if self.has_palette else tags
            self._missing = NodataRules.from_dataset(dataset, self._stored, transparency, self.source)

        self._with_dataset(read_band_headers)
        text = tr("{0}: band {1} is transparency, and is not compared.")
        self.notes = [text.format(self.label, number) for number in transparency[:1]]

    def band_view(self, number: int) -> Raster:
        """One band as a raster of its own. It shares this one's open file, so it costs next to nothing."""
        layer = copy.copy(self)
        layer._idle = self._idle
        layer._is_layer = True
        layer.select_bands([number])
        return layer

    def read_band_metadata(self, number: int) -> dict[str, str]:
        return self._with_dataset(lambda dataset: _metadata_of(dataset.GetRasterBand(number)))

    def vrt_source_name(self, number: int) -> str:
        """The name of the file that a band of a virtual raster comes from, without its extension; else empty."""
        entries = self._with_dataset(lambda dataset: dataset.GetRasterBand(number).GetMetadata_List("vrt_sources"))
        listed = " ".join(map(decode_text, entries or ()))
        found = re.search(r"([^/\\>]+?)(\.\w+)?</SourceFilename>", listed)
        return found[1] if found else ""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_idle": deque()}

    def close(self) -> None:
        """Close the file, unless this is a layer that only shares it."""
        idle = self._idle
        self._idle = deque(maxlen=0)  # Nor does it keep those that jobs hand back after a cancel.
        while not self._is_layer and (dataset := _take_one(idle)) is not None:
            close_dataset(dataset)

    @property
    def has_palette(self) -> bool:
        return self._palette is not None

    @property
    def has_mask(self) -> bool:
        """Whether transparency or a mask band may hide pixels."""
        return bool(self._missing.alpha_bands or self._missing.masked_bands)

    @property
    def nodata(self) -> list[Any]:
        """The first band's stored values that are missing."""
        return self._missing.nodata[0]

    @property
    def files(self) -> list[Raster]:
        return [self]

    def read_raw(self, window: Window) -> tuple[Array, Array]:
        """The file's own numbers, and the pixels that no transparency or mask band hides."""
        if self.cache and self.cache.covers(window):
            return self.cache.read(window)

        def read(dataset: Any) -> tuple[Array, Array]:
            stored = read_array(dataset, window, self.dtype, self.source.damage_message, band_list=self._stored)
            return stored, self._missing.read_mask(dataset, window, self.source.damage_message)

        return self._with_dataset(read)

    def read(self, window: Window) -> tuple[Array, Array]:
        """The numbers as (bands, rows, columns), and the pixels that are valid in every band."""
        stored, valid = self.read_raw(window)
        self._missing.mask_nodata(valid, stored, self.band_scalings)
        if self._palette is None:
            return stored if self._is_image else apply_scalings(stored, self.band_scalings), valid
        colours = self._palette.take(stored[0].astype(np.intp), axis=1, mode="clip")
        opaque = colours[-1] > 0
        return colours[np.subtract(self.band_numbers, 1)], valid & opaque

    def _with_dataset(self, work: Callable[[Any], Result]) -> Result:
        """Call `work` with a dataset that no other thread is using. One that has failed is not used again."""

        def attempt() -> Result:
            silence_hdf5()
            with _one_thread if self.driver in _ONE_THREAD_DRIVERS else nullcontext():
                dataset = _take_one(self._idle)
                dataset = self.source.open() if dataset is None else dataset
                with close_on_error(dataset, close_dataset):
                    outcome = work(dataset)
                    check_sidecars()
                self._idle.append(dataset)
                return outcome

        return self.source.run_with_access(attempt, self._has_remote_parts)


class RasterCache(Protocol):
    """Gives a raster's stored numbers faster than its file does."""

    def covers(self, window: Window) -> bool: ...

    def read(self, window: Window) -> tuple[Array, Array]: ...


@dataclass(frozen=True)
class StagedCopy:
    """A window of something slow to read, in a plain file. If it is `masked`, a last band marks missing pixels."""

    file: Raster
    window: Window
    has_mask: bool

    def covers(self, window: Window) -> bool:
        return window.shifted(-self.window.top, -self.window.left).clipped(self.window.shape).size == window.size

    def read(self, window: Window) -> tuple[Array, Array]:
        bands, valid = self.file.read_raw(window.shifted(-self.window.top, -self.window.left))
        return (bands[:-1], bands[-1] == 0) if self.has_mask else (bands, valid)


def _take_one(idle: deque[Any]) -> Any:
    """Remove and return a dataset, or None. Another thread may take the last one at any moment."""
    try:
        return idle.pop()
    except IndexError:
        return None


def _has_remote_sources(virtual: Any) -> bool:
    text = "".join(map(decode_text, virtual.GetMetadata_List("xml:VRT") or ()))
    return any(map(is_remote, re.findall(r"<Source(?:Filename|Dataset)[^>]*>([^<]*)", text)))


def _as_tagged(number: int, band: Any) -> Band:
    """A band with its name, its wavelength and the role of its colour tag."""
    tags = {key.lower(): value for key, value in _metadata_of(band).items()}
    wavelength = parse_wavelength(f"{tags.get('central_wavelength_um')} um")
    wavelength = wavelength or parse_wavelength(f"{tags.get('wavelength')} {tags.get('wavelength_units', 'nm')}")
    colour = parse_role(gdal.GetColorInterpretationName(band.GetColorInterpretation()))
    return Band(number, decode_text(band.GetDescription()), colour, wavelength=wavelength)


def _metadata_of(holder: Any) -> dict[str, str]:
    entries = (decode_text(entry) for domain in ("", "IMAGERY") for entry in holder.GetMetadata_List(domain) or ())
    return {key: value for key, _, value in (entry.partition("=") for entry in entries)}


def _grid_of(dataset: Any, source: Source) -> Grid:
    transform = tuple(dataset.GetGeoTransform())
    pixel_area = transform[1] * transform[5] - transform[2] * transform[4]
    if transform == (0, 1, 0, 0, 0, 1) or not pixel_area:  # The first is what GDAL gives for none.
        transform = DEFAULT_GEOTRANSFORM
    return Grid((dataset.RasterYSize, dataset.RasterXSize), transform, source.crs or read_crs(dataset))


def _palette_of(band: Any) -> Array | None:
    """The colour table as rows of red, green, blue (or one of grey) and alpha."""
    table = band.GetColorTable()
    if table is None or not table.GetCount():
        return None
    colours = np.array([table.GetColorEntry(index) for index in range(table.GetCount())], np.uint8).T
    return colours[2:] if (colours[:3] == colours[0]).all() else colours
