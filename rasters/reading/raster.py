"""One raster as the user has it, read window by window as numbers and a mask of the valid pixels.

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

from ...core.base.bands import Band
from ...core.base.messages import ChangeMapError, tr
from ...core.base.scaling import UNSCALED, Scaling, scaled
from ...core.base.scene import Array, Window
from ...core.recognise.roles import band_in, nanometres, role_named
from .access import as_text, close_dataset, closed_on_error, crs_of, numpy_type, read_array, silence_hdf5
from .grid import UNPLACED, Grid
from .missing import DeclaredMissing
from .remote import check_sidecars, is_remote
from .source import Source, refuse_unusable

Outcome = TypeVar("Outcome")

_ONE_THREAD_DRIVERS = {"netCDF", "HDF4Image", "HDF5Image", "BAG"}  # Their libraries keep global state.
_one_thread = threading.RLock()


class Raster:
    """An opened source. It may be read from many threads, and sent to another process.

    An `image` has its palette turned into colours, and leaves its scale `tags` to its record. A mask or a change map is
    read as QGIS gives its values. `bands` are all that it offers, and `numbers` those that are read. `copy` is a
    temporary file that stands in for part of a slow one.
    """

    def __init__(self, source: Source, image: bool = True) -> None:
        self.source, self.label, self._is_image = source, source.label, image
        self.notes: list[str] = []
        self.copy: StandIn | None = None
        self.driver = ""
        self._idle: deque[Any] = deque()  # Open datasets that no thread is using
        self._is_layer = False
        self._has_remote_parts = False
        self._with_dataset(self._read_header)
        with closed_on_error(self):
            self.select(list(source.bands) or [band.number for band in self.bands])

    def _read_header(self, dataset: Any) -> None:
        source, image = self.source, self._is_image
        refuse_unusable(dataset, source)
        self.driver = dataset.GetDriver().ShortName
        self._has_remote_parts = self.driver == "VRT" and _has_remote_sources(dataset)
        self.grid, self.metadata = _grid_of(dataset, source), _metadata_of(dataset)
        self.block_shape = tuple(dataset.GetRasterBand(1).GetBlockSize()[::-1])
        self.compressed = bool(dataset.GetMetadataItem("COMPRESSION", "IMAGE_STRUCTURE"))
        self.interleaved = dataset.GetMetadataItem("INTERLEAVE", "IMAGE_STRUCTURE") == "PIXEL"

        every_band = {number: dataset.GetRasterBand(number) for number in range(1, dataset.RasterCount + 1)}
        self._alpha = [
            number for number, band in every_band.items() if band.GetColorInterpretation() == gdal.GCI_AlphaBand
        ]
        data = [number for number in every_band if number not in self._alpha] or self._alpha
        self._palette = _palette_of(every_band[1]) if image and len(data) == 1 else None
        if self._palette is None:
            self._count, self.bands = len(every_band), [_as_tagged(number, every_band[number]) for number in data]
            if len(data) == 1 and not self.bands[0].name:  # A single band file is named after its band, at its end.
                self.bands = [replace(self.bands[0], name=band_in(os.path.splitext(os.path.basename(source.path))[0]))]
        else:
            self._count = len(self._palette) - 1
            self.bands = [Band(number) for number in range(1, self._count + 1)]

    def select(self, numbers: list[int]) -> None:
        """Choose the bands to read."""
        for number in numbers:
            if not 1 <= number <= self._count:
                text = tr("{0} has no band {1}. Choose among its bands, 1 to {2}.")
                raise ChangeMapError(text.format(self.label, number, self._count), "no-such-band")
        self.numbers, self._stored = numbers, [1] if self.paletted else numbers
        transparency = [number for number in self._alpha if number not in self._stored]

        def read_band_headers(dataset: Any) -> None:
            bands = [dataset.GetRasterBand(number) for number in self._stored]
            self.dtype = np.result_type(*(numpy_type(band) for band in bands))
            tags = [Scaling(band.GetScale() or 1, band.GetOffset() or 0) for band in bands]
            self.tags = [UNSCALED] * len(numbers) if self.paletted else tags
            self._missing = DeclaredMissing.of(dataset, self._stored, transparency, self.source)

        self._with_dataset(read_band_headers)
        text = tr("{0}: band {1} is transparency, and is not compared.")
        self.notes = [text.format(self.label, number) for number in transparency[:1]]

    def layer(self, number: int) -> Raster:
        """One band as a raster of its own. It shares this one's open file, so it costs next to nothing."""
        layer = copy.copy(self)
        layer._idle = self._idle
        layer._is_layer = True
        layer.select([number])
        return layer

    def band_metadata(self, number: int) -> dict[str, str]:
        return self._with_dataset(lambda dataset: _metadata_of(dataset.GetRasterBand(number)))

    def file_behind(self, number: int) -> str:
        """The name of the file that a band of a virtual raster comes from, without its extension; else empty."""
        entries = self._with_dataset(lambda dataset: dataset.GetRasterBand(number).GetMetadata_List("vrt_sources"))
        listed = " ".join(map(as_text, entries or ()))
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
    def paletted(self) -> bool:
        return self._palette is not None

    @property
    def masked(self) -> bool:
        """Whether transparency or a mask band may hide pixels."""
        return bool(self._missing.alpha or self._missing.masked)

    @property
    def nodata(self) -> list[Any]:
        """The first band's stored values that are missing."""
        return self._missing.nodata[0]

    @property
    def files(self) -> list[Raster]:
        return [self]

    def read_stored(self, window: Window) -> tuple[Array, Array]:
        """The file's own numbers, and the pixels that no transparency or mask band hides."""
        if self.copy and self.copy.holds(window):
            return self.copy.read(window)

        def read(dataset: Any) -> tuple[Array, Array]:
            stored = read_array(dataset, window, self.dtype, self.source.damaged, band_list=self._stored)
            return stored, self._missing.unmasked(dataset, window, self.source.damaged)

        return self._with_dataset(read)

    def read(self, window: Window) -> tuple[Array, Array]:
        """The numbers as (bands, rows, columns), and the pixels that are valid in every band."""
        stored, valid = self.read_stored(window)
        self._missing.strike_out(valid, stored, self.tags)
        if self._palette is None:
            return stored if self._is_image else scaled(stored, self.tags), valid
        colours = self._palette.take(stored[0].astype(np.intp), axis=1, mode="clip")
        opaque = colours[-1] > 0
        return colours[np.subtract(self.numbers, 1)], valid & opaque

    def _with_dataset(self, work: Callable[[Any], Outcome]) -> Outcome:
        """Call `work` with a dataset that no other thread is using. One that has failed is not used again."""

        def attempt() -> Outcome:
            silence_hdf5()
            with _one_thread if self.driver in _ONE_THREAD_DRIVERS else nullcontext():
                dataset = _take_one(self._idle)
                dataset = self.source.open() if dataset is None else dataset
                with closed_on_error(dataset, close_dataset):
                    outcome = work(dataset)
                    check_sidecars()
                self._idle.append(dataset)
                return outcome

        return self.source.access(attempt, self._has_remote_parts)


class StandIn(Protocol):
    """Gives a raster's stored numbers faster than its file does."""

    def holds(self, window: Window) -> bool: ...

    def read(self, window: Window) -> tuple[Array, Array]: ...


@dataclass(frozen=True)
class Copy:
    """A window of something slow to read, in a plain file. If it is `masked`, a last band marks missing pixels."""

    file: Raster
    window: Window
    masked: bool

    def holds(self, window: Window) -> bool:
        return window.moved(-self.window.top, -self.window.left).clipped(self.window.shape).size == window.size

    def read(self, window: Window) -> tuple[Array, Array]:
        bands, valid = self.file.read_stored(window.moved(-self.window.top, -self.window.left))
        return (bands[:-1], bands[-1] == 0) if self.masked else (bands, valid)


def _take_one(idle: deque[Any]) -> Any:
    """Remove and return a dataset, or None. Another thread may take the last one at any moment."""
    try:
        return idle.pop()
    except IndexError:
        return None


def _has_remote_sources(virtual: Any) -> bool:
    text = "".join(map(as_text, virtual.GetMetadata_List("xml:VRT") or ()))
    return any(map(is_remote, re.findall(r"<Source(?:Filename|Dataset)[^>]*>([^<]*)", text)))


def _as_tagged(number: int, band: Any) -> Band:
    """A band with its name, its wavelength and the role of its colour tag."""
    tags = {key.lower(): value for key, value in _metadata_of(band).items()}
    wavelength = nanometres(f"{tags.get('central_wavelength_um')} um")
    wavelength = wavelength or nanometres(f"{tags.get('wavelength')} {tags.get('wavelength_units', 'nm')}")
    colour = role_named(gdal.GetColorInterpretationName(band.GetColorInterpretation()))
    return Band(number, as_text(band.GetDescription()), colour, wavelength=wavelength)


def _metadata_of(holder: Any) -> dict[str, str]:
    entries = (as_text(entry) for domain in ("", "IMAGERY") for entry in holder.GetMetadata_List(domain) or ())
    return {key: value for key, _, value in (entry.partition("=") for entry in entries)}


def _grid_of(dataset: Any, source: Source) -> Grid:
    transform = tuple(dataset.GetGeoTransform())
    pixel_area = transform[1] * transform[5] - transform[2] * transform[4]
    if transform == (0, 1, 0, 0, 0, 1) or not pixel_area:  # The first is what GDAL gives for none.
        transform = UNPLACED
    return Grid((dataset.RasterYSize, dataset.RasterXSize), transform, source.crs or crs_of(dataset))


def _palette_of(band: Any) -> Array | None:
    """The colour table as rows of red, green, blue (or one of grey) and alpha."""
    table = band.GetColorTable()
    if table is None or not table.GetCount():
        return None
    colours = np.array([table.GetColorEntry(index) for index in range(table.GetCount())], np.uint8).T
    return colours[2:] if (colours[:3] == colours[0]).all() else colours
