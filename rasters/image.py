"""A product's band files, read as one raster on the grid of the finest.

Gathers what is typed or stated of an image: by the user, by its provider, and by its files' own names and tags.

One date's image: a raster or a product, with its record.
"""

from __future__ import annotations

import os
import posixpath
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from ..core.base.jobs import record_job_event
from ..core.base.messages import ChangeMapError, Diagnostic, tr
from ..core.base.runner import Runner
from ..core.base.types import Array
from ..core.base.validation import check_band_count
from ..core.base.windows import Window
from ..core.metadata.bands import LAND_BANDS, POLARISATIONS, Band, ProcessingLevel
from ..core.metadata.dates import parse_acquisition_date, parse_date
from ..core.metadata.image_metadata import ImageMetadata
from ..core.metadata.inference import infer_metadata
from ..core.metadata.names import assign_roles, ensure_nir, identify_sensor, parse_number, parse_processing_level
from ..core.metadata.nodata import describe_fill
from ..core.metadata.origin import MetadataValue, Origin, from_inference, from_metadata, most_reliable
from ..core.metadata.pixel_sample import PixelSample
from ..core.metadata.reflectance_model import ReferenceBands, extra_reference_bands
from ..core.metadata.scaling import UNSCALED, Scaling
from .alignment import AlignedRaster, resolve_grid
from .products import registry
from .products.product import BandFile, Product
from .reading.grid import Grid
from .reading.raster import Raster
from .reading.source import Source


class BandStack:
    """Coarser bands have their pixels repeated. No file is opened before `select` says which are needed.

    `nodata` is a stored number that the user calls missing.
    """

    def __init__(self, product: Product, nodata: float | None = None) -> None:
        self.product, self.label, self._nodata = product, product.package.label, nodata
        self.notes: list[str] = []
        self.files: list[Raster] = []
        self._entries = {entry.band.number: entry for entry in product.bands}

    def select_bands(self, numbers: list[int]) -> None:
        held = [entry.band for entry in self.product.bands if self.product.has_file(entry) and not entry.band.auxiliary]
        offered = ", ".join(f"{band.number} ({band.name})" for band in held)
        for number in numbers:
            if number not in self._entries:
                raise ChangeMapError(
                    tr("{0} has no band {1}. Choose among {2}.").format(self.label, number, offered), "no-such-band"
                )
        entries = [self._entries[number] for number in numbers]
        if missing := [posixpath.basename(entry.file) for entry in entries if not self.product.has_file(entry)]:
            text = tr("{0} is incomplete: it lacks {1}. Download the whole product, or compare bands that it has: {2}.")
            raise ChangeMapError(
                text.format(self.label, ", ".join(missing), offered or tr("none")), "incomplete-product"
            )
        for _, in_one_file in groupby(entries, key=lambda entry: (entry.file, entry.subdataset)):
            self.files.append(self._open_bands(list(in_one_file)))
        finest = max(self.files, key=lambda raster: self.files[0].grid.pixel_size_ratio(raster.grid))
        self.band_numbers, self.grid = numbers, finest.grid
        self._parts = [
            AlignedRaster.from_grids(raster, resolve_grid(raster, finest), self.grid) for raster in self.files
        ]

    def _open_bands(self, entries: list[BandFile]) -> Raster:
        layers = tuple(entry.band_in_file or 1 for entry in entries)
        return Raster(band_file_source(self.product, entries[0], layers, self._nodata))

    @property
    def band_scalings(self) -> list[Scaling]:
        return [tag for raster in self.files for tag in raster.band_scalings]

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


def band_file_source(product: Product, entry: BandFile, layers: tuple[int, ...], nodata: float | None = None) -> Source:
    path = entry.subdataset or product.package.path(entry.file)
    return Source(path, bands=layers, nodata=nodata, drivers=product.drivers, product_nodata=entry.nodata)


LEVEL_KEY = "CHANGEMAP_LEVEL"  # In the layer that is made of a product


def _read_raster_metadata(raster: Raster, beside: Product | None) -> tuple[ImageMetadata, list[Band]]:
    """What a plain raster, or the files beside it, say of it as a whole, and all its bands."""
    if beside:
        own = [entry for entry in beside.bands if entry.file == beside.package.selected_file and entry.band_in_file]
        if len(own) == len(raster.bands):
            return beside.metadata, [replace(entry.band, number=entry.band_in_file or 1) for entry in own]
    bands, file_name = raster.bands, os.path.splitext(os.path.basename(raster.source.path))[0]
    names = [band.name for band in bands]
    sensor = identify_sensor(names, file_name)
    level = parse_processing_level(" ".join([file_name, *names]))
    return ImageMetadata(sensor=sensor, date=from_inference(parse_date(raster.label)), level=level), assign_roles(
        bands, sensor
    )


def _add_band_metadata(
    known: ImageMetadata, bands: list[Band], reader: Raster | BandStack, source: Source
) -> ImageMetadata:
    """Add the bands that the reader has selected, and what their files say."""
    metadata = reader.files[0].gdal_metadata
    date = parse_acquisition_date(metadata)
    level = next((level for level in ProcessingLevel if level.value == metadata.get(LEVEL_KEY)), None)
    nodata = [
        MetadataValue(float(value), Origin.USER if value == source.nodata else Origin.METADATA)
        for value in reader.nodata
    ]
    is_product = isinstance(reader, BandStack)
    if reader.dtype.kind == "f" and not known.calibrated:
        # Providers scale whole numbers. Whoever saved them as fractions may have applied the scaling.
        bands = [band.with_unverified_scaling() if band.is_reflective else band for band in bands]
    record = replace(
        known,
        label=source.label,
        bands=tuple(_with_tag(band, tag, is_product) for band, tag in zip(bands, reader.band_scalings)),
        date=most_reliable(known.date, from_metadata(date)),
        level=most_reliable(from_metadata(level), known.level),
        sun_elevation=most_reliable(known.sun_elevation, from_metadata(parse_number(metadata.get("SUN_ELEVATION")))),
        nodata=tuple(dict.fromkeys(nodata)),
    )
    return record.with_user_scaling(source.scaling)


def _with_tag(band: Band, tag: Scaling, is_product: bool) -> Band:
    """What a product's metadata states counts for more than its files' tags. A plain raster's own tags come first."""
    if is_product and band.has_explicit_scaling:
        return band
    return replace(band, display_scaling=tag) if tag == UNSCALED else band.with_scaling(tag)


@dataclass(frozen=True)
class ImageFiles:
    """One date's files, opened, and the `bands` that they offer. To `select` some of those gives an `Image`.

    `product` is the download that it is. A plain raster has none, but may lie `beside` the other files of one.
    `reader` gives its stored numbers. `warnings` name the files that could not be read, and were done without.
    """

    source: Source
    product: Product | None
    sidecar_product: Product | None
    reader: Raster | BandStack
    metadata: ImageMetadata
    bands: list[Band]
    warnings: list[Diagnostic]

    @staticmethod
    def open(source: Source) -> ImageFiles:
        warnings: list[Diagnostic] = []
        product = registry.find_product(source, warnings)
        beside = None if product else registry.find_sidecar_product(source, warnings)
        reader = _open_reader(source, product, beside)
        if isinstance(reader, BandStack):
            listed = reader.product.bands
            held = [entry.band for entry in listed if reader.product.has_file(entry)]
            record, bands = reader.product.metadata, ensure_nir(held or [listed[0].band])
        else:
            record, bands = _read_raster_metadata(reader, beside)
        return ImageFiles(source, product, beside, reader, record, bands, list(dict.fromkeys(warnings)))

    @property
    def label(self) -> str:
        return self.source.label

    @property
    def default_bands(self) -> list[Band]:
        """All that are not auxiliary, or of a product the reflective land bands or the polarisations."""
        measured = [band for band in self.bands if not band.auxiliary] or self.bands
        return (self.product and [band for band in measured if band.role in LAND_BANDS + POLARISATIONS]) or measured

    @property
    def has_palette(self) -> bool:
        return isinstance(self.reader, Raster) and self.reader.has_palette

    def band(self, number: int) -> Band:
        """Also one that its metadata lists but the download lacks, which `select` then refuses by name."""
        listed = [entry.band for entry in self.product.bands] if self.product else []
        return next((band for band in self.bands + listed if band.number == number), Band(number))

    def select_bands(self, bands: list[Band]) -> Image:
        """Choose the bands to read, once. The image's record holds all that is typed or stated."""
        check_band_count(len(bands), self.label)
        reader = self.reader
        reader.select_bands([band.number for band in bands])
        record = _add_band_metadata(self.metadata, bands, reader, self.source)
        return Image(**{**vars(self), "metadata": record}, grid=reader.grid, notes=reader.notes)

    def select_source_bands(self) -> Image:
        """Choose the bands that its source lists, or else the usual ones."""
        return self.select_bands([*map(self.band, self.source.bands)] or self.default_bands)

    def close(self) -> None:
        self.reader.close()


@dataclass(frozen=True)
class Image(ImageFiles):
    """The chosen bands of one date. Once it is `recognised`, any thread or computer may read its values."""

    grid: Grid
    notes: list[str]

    @property
    def band_numbers(self) -> list[int]:
        return self.reader.band_numbers

    @property
    def files(self) -> list[Raster]:
        return self.reader.files

    def infer_metadata(
        self, guess: bool, guess_roles: bool = False, used: Window | None = None
    ) -> tuple[Image, PixelSample | None]:
        """Complete the record from a look at the stored numbers, and return the image with that look.

        If the look finds only missing pixels, others are sought in the window that is `used`.
        """
        used = used or Window.whole(self.grid.shape)
        needless = self.product and self.product.has_complete_metadata and not self.source.scaling
        probe = None if needless else _sample_pixels(self.reader, used)
        warnings = list(self.warnings)
        record = infer_metadata(self.metadata, probe, lambda: self._more_witnesses(used, warnings), guess, guess_roles)
        return replace(self, metadata=record, warnings=warnings), probe

    def _more_witnesses(self, used: Window, warnings: list[Diagnostic]) -> ReferenceBands | None:
        """None if there are no more, or none that can be read and are scaled like the compared bands."""
        compared = list(self.metadata.bands)
        if not (others := extra_reference_bands(compared, self.bands)):
            return None
        try:
            with closing(_open_reader(self.source, self.product, self.sidecar_product)) as reader:
                reader.select_bands([band.number for band in compared + others])
                if len(set(reader.band_scalings)) == 1:
                    factor = reader.grid.shape[1] / self.grid.shape[1]  # A product's other bands may be finer.
                    same_place = Window(*(round(edge * factor) for edge in used)).clipped(reader.grid.shape)
                    return ReferenceBands.from_sample(compared + others, _sample_pixels(reader, same_place))
        except ChangeMapError as error:
            text = tr("The scaling of {0} is guessed from the compared bands alone. {1}")
            warnings.append(Diagnostic(text.format(self.label, error), "unreadable-reference-bands"))
        return None

    def read(self, window: Window) -> tuple[Array, Array]:
        outer = window.padded(self.metadata.fill.halo).clipped(self.grid.shape)
        stored, valid = self.reader.read(outer)
        for name, pixels in self.metadata.fill.masks(stored, valid).items():
            record_job_event((self._identity, name))
            valid = valid & ~pixels
        return self.metadata.apply_scaling(stored[window.slices_in(outer)]), valid[window.slices_in(outer)]

    def log_fill(self, runner: Runner) -> None:
        """Log the kinds of fill that the runner's jobs have met in this image since the last call."""
        if found := {finding for finding in runner.job_events if finding[0] == self._identity}:
            runner.job_events -= found
            runner.note(describe_fill(self.label, [name for _, name in found]))

    @property
    def _identity(self) -> tuple[object, ...]:
        """Tells it from the other date, also in a copy on another computer."""
        return self.source.path, self.source.member_files, *self.band_numbers


def _open_reader(source: Source, product: Product | None, beside: Product | None) -> Raster | BandStack:
    if product:
        return BandStack(product, source.nodata)
    try:
        nodata = beside.bands[0].nodata if beside else ()
        return Raster(replace(source, bands=(), product_nodata=nodata))
    except ChangeMapError:
        if registry.may_be_product(source.path):
            raise registry.unsupported_product_error(source) from None
        raise


def _sample_pixels(reader: Raster | BandStack, used: Window) -> PixelSample:
    slow_blocks = min(reader.files[0].block_shape) >= 1024
    return PixelSample.from_reader(
        reader.read, reader.grid.shape, len(reader.band_numbers), 3 if slow_blocks else 6, search=used
    )


def read_image_grid(source: Source) -> Grid:
    with closing(ImageFiles.open(source)) as files:
        return files.reader.grid if isinstance(files.reader, Raster) else files.select_source_bands().grid
