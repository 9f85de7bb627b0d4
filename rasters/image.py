"""Opens one acquisition, from a single raster or from a product's band files, and gathers its metadata.

There are three steps. `ImageFiles.open` lists the bands. `select_bands` returns an `Image` with the metadata that
the user, the provider and the files' names and tags give. `Image.infer_metadata` infers the rest from pixel values.
"""

from __future__ import annotations

import os
import posixpath
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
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

LEVEL_KEY = "CHANGEMAP_LEVEL"  # The metadata item that keeps the processing level in a GeoTIFF exported from a product
_LARGE_BLOCK_SIDE = 1024  # Pixels. Blocks of this size are slow to decode, so fewer windows are sampled from them.


@dataclass(frozen=True)
class ImageFiles:
    """The opened files of one acquisition, before its bands are selected."""

    source: Source
    product: Product | None  # None for a plain raster
    sidecar_product: Product | None  # What the files beside a plain raster say about it
    reader: Raster | BandStack  # It reads the stored values.
    metadata: ImageMetadata
    bands: list[Band]  # All that are available
    warnings: list[Diagnostic]  # About optional files that could not be read

    @staticmethod
    def open(source: Source) -> ImageFiles:
        """Open a source as a product if it is one, and otherwise as a plain raster."""
        warnings: list[Diagnostic] = []
        product = registry.find_product(source, warnings)
        sidecar_product = None if product else registry.find_sidecar_product(source, warnings)
        reader = _open_reader(source, product, sidecar_product)
        if isinstance(reader, BandStack):
            entries = reader.product.bands
            present = [entry.band for entry in entries if reader.product.has_file(entry)]
            metadata = reader.product.metadata
            bands = ensure_nir(present or [entries[0].band])
        else:
            metadata, bands = _read_raster_metadata(reader, sidecar_product)
        return ImageFiles(source, product, sidecar_product, reader, metadata, bands, list(dict.fromkeys(warnings)))

    @property
    def label(self) -> str:
        return self.source.label

    @property
    def default_bands(self) -> list[Band]:
        """A product's reflective land bands or polarisations, and otherwise all bands that are not auxiliary."""
        measured = [band for band in self.bands if not band.auxiliary] or self.bands
        if not self.product:
            return measured
        return [band for band in measured if band.role in LAND_BANDS + POLARISATIONS] or measured

    @property
    def has_palette(self) -> bool:
        return isinstance(self.reader, Raster) and self.reader.has_palette

    def band(self, number: int) -> Band:
        """Return the band with this number, even if it is missing: `select_bands` then rejects it by name."""
        listed = [entry.band for entry in self.product.bands] if self.product else []
        return next((band for band in self.bands + listed if band.number == number), Band(number))

    def select_bands(self, bands: list[Band]) -> Image:
        """Return the image of these bands. Call it only once, because the image takes over the reader."""
        check_band_count(len(bands), self.label)
        self.reader.select_bands([band.number for band in bands])
        metadata = _add_band_metadata(self.metadata, bands, self.reader, self.source)
        return Image(**{**vars(self), "metadata": metadata}, grid=self.reader.grid, notes=self.reader.notes)

    def select_source_bands(self) -> Image:
        """Return the image of the bands that the source lists, or else of the default ones."""
        return self.select_bands([self.band(number) for number in self.source.bands] or self.default_bands)

    def close(self) -> None:
        """Close all files."""
        self.reader.close()


@dataclass(frozen=True)
class Image(ImageFiles):
    """The selected bands of one acquisition. After `infer_metadata`, any thread or cluster worker may read it."""

    grid: Grid
    notes: list[str]  # Lines for the log

    @property
    def band_numbers(self) -> list[int]:
        return self.reader.band_numbers

    @property
    def files(self) -> list[Raster]:
        return self.reader.files

    def infer_metadata(
        self, guess: bool, infer_roles: bool = False, used: Window | None = None
    ) -> tuple[Image, PixelSample | None]:
        """Complete the metadata from a sample of the stored values, and return the new image and the sample.

        If the sample has too few valid pixels, more are sought in the window `used`. A product with complete metadata
        needs no sample.
        """
        used = used or Window.whole(self.grid.shape)
        is_complete = self.product and self.product.has_complete_metadata and not self.source.scaling
        sample = None if is_complete else _sample_pixels(self.reader, used)
        warnings = list(self.warnings)
        read_reference_bands = partial(self._read_reference_bands, used, warnings)
        metadata = infer_metadata(self.metadata, sample, read_reference_bands, guess, infer_roles)
        return replace(self, metadata=metadata, warnings=warnings), sample

    def read(self, window: Window) -> tuple[Array, Array]:
        """Return the scaled (bands, rows, columns) values, and a validity mask that also excludes untagged fill."""
        outer = window.padded(self.metadata.fill.halo).clipped(self.grid.shape)
        stored, valid = self.reader.read(outer)
        for name, is_fill in self.metadata.fill.masks(stored, valid).items():
            record_job_event((self._event_key, name))
            valid = valid & ~is_fill
        inner = window.slices_in(outer)
        return self.metadata.apply_scaling(stored[inner]), valid[inner]

    def log_fill(self, runner: Runner) -> None:
        """Log the untagged fill that the runner's jobs have met in this image since the last call."""
        if events := {event for event in runner.job_events if event[0] == self._event_key}:
            runner.job_events -= events
            runner.note(describe_fill(self.label, [name for _, name in events]))

    @property
    def _event_key(self) -> tuple[object, ...]:
        """A key that distinguishes this image from the other dates, and is equal for its copy on a cluster worker."""
        return self.source.path, self.source.member_files, *self.band_numbers

    def _read_reference_bands(self, used: Window, warnings: list[Diagnostic]) -> ReferenceBands | None:
        """Sample the selected bands together with further ones that help to infer the scaling.

        Returns None if there are no further bands, or if they are unreadable or have other scale and offset tags.
        """
        selected = list(self.metadata.bands)
        extra = extra_reference_bands(selected, self.bands)
        if not extra:
            return None
        try:
            with closing(_open_reader(self.source, self.product, self.sidecar_product)) as reader:
                reader.select_bands([band.number for band in selected + extra])
                if len(set(reader.band_scalings)) == 1:
                    zoom = reader.grid.shape[1] / self.grid.shape[1]  # A product's other bands may be finer.
                    window = Window(*(round(edge * zoom) for edge in used)).clipped(reader.grid.shape)
                    return ReferenceBands.from_sample(selected + extra, _sample_pixels(reader, window))
        except ChangeMapError as error:
            text = tr("The scaling of {0} is auto-detected from the compared bands alone. {1}")
            warnings.append(Diagnostic(text.format(self.label, error), "unreadable-reference-bands"))
        return None


class BandStack:
    """Reads a product's band files as one raster on the grid of the finest, repeating the pixels of coarser bands.

    No file is opened until `select_bands` says which are needed. `nodata` is a stored value that the user has set.
    """

    def __init__(self, product: Product, nodata: float | None = None) -> None:
        self.product = product
        self.label = product.package.label
        self.notes: list[str] = []
        self.files: list[Raster] = []
        self._user_nodata = nodata

    @property
    def band_scalings(self) -> list[Scaling]:
        return [scaling for raster in self.files for scaling in raster.band_scalings]

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(*(raster.dtype for raster in self.files))

    @property
    def nodata(self) -> list[float]:
        return self.files[0].nodata

    def select_bands(self, numbers: list[int]) -> None:
        """Open the files of these bands. Consecutive bands of one file are read together."""
        for _, group in groupby(self._find_entries(numbers), key=lambda entry: (entry.file, entry.subdataset)):
            entries = list(group)
            file_bands = tuple(entry.band_in_file or 1 for entry in entries)
            self.files.append(Raster(band_file_source(self.product, entries[0], file_bands, self._user_nodata)))
        finest = max(self.files, key=lambda raster: self.files[0].grid.pixel_size_ratio(raster.grid))
        self.band_numbers = numbers
        self.grid = finest.grid
        self._aligned_files = [
            AlignedRaster.from_grids(raster, resolve_grid(raster, finest), self.grid) for raster in self.files
        ]

    def read(self, window: Window) -> tuple[Array, Array]:
        """Return the (bands, rows, columns) stored values, and a mask of the pixels that are valid in every file."""
        values, valid = zip(*(file.read(window) for file in self._aligned_files))
        return np.concatenate(values), np.logical_and.reduce(valid)

    def close(self) -> None:
        """Close all files."""
        for raster in self.files:
            raster.close()

    def _find_entries(self, numbers: list[int]) -> list[BandFile]:
        """Look up bands by number, and reject any that the product does not list or whose file is missing."""
        product = self.product
        by_number = {entry.band.number: entry for entry in product.bands}
        present = [entry.band for entry in product.bands if product.has_file(entry) and not entry.band.auxiliary]
        choices = ", ".join(f"{band.number} ({band.name})" for band in present)
        for number in numbers:
            if number not in by_number:
                text = tr("{0} has no band {1}. Choose among {2}.")
                raise ChangeMapError(text.format(self.label, number, choices), "no-such-band")
        entries = [by_number[number] for number in numbers]
        if missing := ", ".join(posixpath.basename(entry.file) for entry in entries if not product.has_file(entry)):
            text = tr("{0} is incomplete: it lacks {1}. Download the whole product, or compare bands that it has: {2}.")
            raise ChangeMapError(text.format(self.label, missing, choices or tr("none")), "incomplete-product")
        return entries


def band_file_source(product: Product, entry: BandFile, bands: tuple[int, ...], nodata: float | None = None) -> Source:
    """Return the source that reads some bands, numbered as in the file, from one of a product's files."""
    path = entry.subdataset or product.package.path(entry.file)
    return Source(path, bands=bands, nodata=nodata, drivers=product.drivers, product_nodata=entry.nodata)


def read_image_grid(source: Source) -> Grid:
    """Return the grid of a raster, or that of the bands that would be read from a product."""
    with closing(ImageFiles.open(source)) as files:
        return files.reader.grid if isinstance(files.reader, Raster) else files.select_source_bands().grid


def _open_reader(source: Source, product: Product | None, sidecar_product: Product | None) -> Raster | BandStack:
    """Open a reader of stored values, whose bands are yet to be selected."""
    if product:
        return BandStack(product, source.nodata)
    try:
        nodata = sidecar_product.bands[0].nodata if sidecar_product else ()
        return Raster(replace(source, bands=(), product_nodata=nodata))
    except ChangeMapError:
        if registry.may_be_product(source.path):
            raise registry.unsupported_product_error(source) from None
        raise


def _read_raster_metadata(raster: Raster, sidecar_product: Product | None) -> tuple[ImageMetadata, list[Band]]:
    """Return a plain raster's image-wide metadata and all its bands, from its sidecar files or else from its names."""
    if sidecar_product:
        file = sidecar_product.package.selected_file
        entries = [entry for entry in sidecar_product.bands if entry.file == file and entry.band_in_file]
        if len(entries) == len(raster.bands):
            return sidecar_product.metadata, [replace(entry.band, number=entry.band_in_file or 1) for entry in entries]
    stem = os.path.splitext(os.path.basename(raster.source.path))[0]
    band_names = [band.name for band in raster.bands]
    sensor = identify_sensor(band_names, stem)
    level = parse_processing_level(" ".join([stem, *band_names]))
    metadata = ImageMetadata(sensor=sensor, date=from_inference(parse_date(raster.label)), level=level)
    return metadata, assign_roles(raster.bands, sensor)


def _add_band_metadata(
    metadata: ImageMetadata, bands: list[Band], reader: Raster | BandStack, source: Source
) -> ImageMetadata:
    """Add the selected bands, their files' tags, and the user's NoData value and scaling to an image's metadata."""
    tags = reader.files[0].gdal_metadata
    level = next((level for level in ProcessingLevel if level.value == tags.get(LEVEL_KEY)), None)
    nodata = [
        MetadataValue(float(value), Origin.USER if value == source.nodata else Origin.METADATA)
        for value in reader.nodata
    ]
    is_product = isinstance(reader, BandStack)
    if reader.dtype.kind == "f" and not metadata.calibrated:
        # A provider's scaling is meant for integers. Whoever saved them as floats may have applied it already.
        bands = [band.with_unverified_scaling() if band.is_reflective else band for band in bands]
    metadata = replace(
        metadata,
        label=source.label,
        bands=tuple(_apply_scaling_tag(band, tag, is_product) for band, tag in zip(bands, reader.band_scalings)),
        date=most_reliable(metadata.date, from_metadata(parse_acquisition_date(tags))),
        level=most_reliable(from_metadata(level), metadata.level),
        sun_elevation=most_reliable(metadata.sun_elevation, from_metadata(parse_number(tags.get("SUN_ELEVATION")))),
        nodata=tuple(dict.fromkeys(nodata)),
    )
    return metadata.with_user_scaling(source.scaling)


def _apply_scaling_tag(band: Band, tag: Scaling, is_product: bool) -> Band:
    """Give a band its file's scale and offset. They override a sidecar file's, but not a product's metadata."""
    if is_product and band.has_explicit_scaling:
        return band
    return replace(band, display_scaling=tag) if tag == UNSCALED else band.with_scaling(tag)


def _sample_pixels(reader: Raster | BandStack, used: Window) -> PixelSample:
    windows_per_side = 3 if min(reader.files[0].block_shape) >= _LARGE_BLOCK_SIDE else 6
    band_count = len(reader.band_numbers)
    return PixelSample.from_reader(reader.read, reader.grid.shape, band_count, windows_per_side, search=used)
