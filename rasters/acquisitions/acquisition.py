"""Defines an acquisition: a date and its bands, each from one or more files, with their masks."""

from __future__ import annotations

import datetime
import posixpath
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...core.base.messages import ChangeMapError, tr
from ...core.base.validation import check_band_count
from ...core.metadata.bands import LAND_BANDS, POLARISATIONS, Band, ProcessingLevel
from ...core.metadata.dates import parse_acquisition_date
from ...core.metadata.image_metadata import ImageMetadata
from ...core.metadata.names import parse_number
from ...core.metadata.origin import MetadataValue, Origin, from_metadata, most_reliable
from ...core.metadata.quality_flags import QualityEncoding
from ...core.metadata.scaling import UNSCALED, Scaling
from ...core.metadata.scaling_inference import correct_sun_elevation
from ..products.product import Product
from ..reading.grid import Grid
from ..reading.source import Source
from .footprints import mosaic_grid
from .granules import Granule, Layer

LEVEL_KEY = "CHANGEMAP_LEVEL"  # The metadata item that keeps the processing level in a GeoTIFF exported from a product
_MAX_LISTED_NAMES = 3


class BandTile(NamedTuple):
    """The part of a band that one file holds, with the auxiliary layers that may mask it."""

    layer: Layer
    granule: Granule
    auxiliary_layers: tuple[Layer, ...]


@dataclass(frozen=True)
class Acquisition:
    """One image of a pair or a series. It keeps no file open.

    Attributes
    ----------
    source
        The user's settings for it.
    metadata
        What is stated of it. Its bands are those given to `select_bands`.
    bands, tiles
        All bands that it has, and the tiles of each by the band's number. Those not to compare are auxiliary.
    unknown_layers
        The layers of which nothing says what they are.
    partial_bands
        The names of the bands that some of its tiles lack.
    grid, dtype
        The grid that covers the tiles of the finest selected band, and a type that holds all stored values.
    conversions
        For each selected layer that is scaled differently from its band's first tile, the conversion to that one.
    encodings
        The encoding of each auxiliary layer that is applied as a mask.
    uses_cloud_polygons
        Whether a product's polygons of cloud are applied too.
    """

    source: Source
    metadata: ImageMetadata
    bands: list[Band]
    tiles: Mapping[int, Sequence[BandTile]]
    unknown_layers: Sequence[Layer] = ()
    partial_bands: Sequence[str] = ()
    grid: Grid = Grid((0, 0))  # noqa: RUF009
    dtype: np.dtype[Any] = np.dtype(np.uint8)  # noqa: RUF009
    conversions: Mapping[Layer, Scaling] = field(default_factory=dict)
    encodings: Mapping[Layer, QualityEncoding] = field(default_factory=dict)
    uses_cloud_polygons: bool = False

    @property
    def label(self) -> str:
        return self.metadata.label

    @property
    def date(self) -> datetime.date:
        return self.metadata.day

    @cached_property
    def granules(self) -> list[Granule]:
        return list(dict.fromkeys(tile.granule for tiles in self.tiles.values() for tile in tiles))

    @property
    def product(self) -> Product | None:
        """The first of the products that it is made of, if any."""
        return next((granule.product for granule in self.granules if granule.product), None)

    @property
    def has_band_files(self) -> bool:
        """Whether it is a product or has a file for each band, and so is as downloaded rather than the user's stack."""
        files = {self.tiles[band.number][0].layer.file for band in self.bands if not band.auxiliary}
        return bool(self.product) or len(files) > 1

    @property
    def selected_tiles(self) -> list[BandTile]:
        return [tile for band in self.metadata.bands for tile in self.tiles[band.number]]

    @property
    def is_mosaic(self) -> bool:
        return len(self.selected_tiles) > len(self.metadata.bands)

    @cached_property
    def requested_bands(self) -> list[Band]:
        """The bands that the user has listed, or else the default ones."""
        first = self.tiles[self.bands[0].number][0].layer
        # QGIS shows a paletted image as one band.
        is_whole_palette = self.source.bands == (1,) and not self.product and first.file.raster.has_palette
        if is_whole_palette or not self.source.bands:
            return self.default_bands
        return [self.band(number) for number in self.source.bands]

    @property
    def default_bands(self) -> list[Band]:
        """A download's reflective land bands or polarisations, and otherwise all bands that are not auxiliary."""
        measured = [band for band in self.bands if not band.auxiliary] or self.bands
        surface = [band for band in measured if band.role in LAND_BANDS + POLARISATIONS]
        return surface if self.has_band_files and len(surface) > (0 if self.product else 1) else measured

    def band(self, number: int) -> Band:
        """Return the band with this number, even if it is missing: `select_bands` then rejects it by name."""
        return self._bands_by_number.get(number) or Band(number)

    def select_bands(self, bands: Sequence[Band]) -> Acquisition:
        """Read the headers of these bands' files, and add their tags and the user's settings to the metadata."""
        check_band_count(len(bands), self.label)
        self._check_bands(bands)
        tiles = [self.tiles[band.number] for band in bands]
        rasters = {tile.layer: tile.layer.open() for band_tiles in tiles for tile in band_tiles}
        grids = dict.fromkeys(mosaic_grid(tuple(tile.layer.grid for tile in band_tiles)) for band_tiles in tiles)
        first_grid = next(iter(grids))
        dtype = np.result_type(*{raster.dtype for raster in rasters.values()})

        def apply_tags(band: Band, tile: BandTile) -> Band:
            """Apply a file's scale and offset. They override a sidecar file's, but not a product's metadata."""
            if dtype.kind == "f" and not self.metadata.calibrated and band.is_reflective:
                # A provider's scaling is meant for integers. Whoever saved them as floats may have applied it already.
                band = band.with_unverified_scaling()
            (scaling,) = rasters[tile.layer].band_scalings
            if tile.granule.product and band.has_explicit_scaling:
                return band
            return replace(band, display_scaling=scaling) if scaling == UNSCALED else band.with_scaling(scaling)

        conversions = {}
        if not self.source.scaling:  # The user's scaling holds for all tiles.
            for first, *others in tiles:
                for tile in others:
                    own = _stated_scaling(apply_tags(tile.layer.band, tile), tile.granule)
                    target = _stated_scaling(apply_tags(first.layer.band, first), first.granule)
                    if own and target and own != target:
                        conversions[tile.layer] = own.then(target.inverse())
        first_raster = rasters[tiles[0][0].layer]
        metadata = replace(
            _with_tags(self.metadata, first_raster.gdal_metadata),
            bands=tuple(apply_tags(band, band_tiles[0]) for band, band_tiles in zip(bands, tiles)),
            files=tuple(dict.fromkeys(granule.file_name for granule in self.granules)),
            geometry=tiles[0][0].granule.geometry,
            nodata=tuple(dict.fromkeys(map(self._describe_nodata, first_raster.nodata))),
        )
        return replace(
            self,
            metadata=metadata.with_user_scaling(self.source.scaling),
            grid=max(grids, key=first_grid.pixel_size_ratio) if len(grids) > 1 else first_grid,
            dtype=np.result_type(dtype, np.float32) if conversions else dtype,
            conversions=conversions,
        )

    @cached_property
    def _bands_by_number(self) -> dict[int, Band]:
        missing = [entry.band for granule in self.granules for entry in granule.missing]
        return {band.number: band for band in missing + self.bands}

    def _describe_nodata(self, value: Any) -> MetadataValue[float]:
        return MetadataValue(float(value), Origin.USER if value == self.source.nodata else Origin.METADATA)

    def _check_bands(self, bands: Sequence[Band]) -> None:
        """Reject any band that it does not have, or whose file is missing from a product or one of its tiles."""
        choices = ", ".join(
            f"{band.number} ({band.name})" if band.name else str(band.number)
            for band in self.bands
            if not band.auxiliary
        )
        numbers = {band.number for band in bands}
        for granule in self.granules:
            if missing := [posixpath.basename(entry.file) for entry in granule.missing if entry.band.number in numbers]:
                text = tr(
                    "{0} is incomplete: it lacks {1}. Download the whole product, or compare bands that it has: {2}."
                )
                message = text.format(granule.metadata.label, ", ".join(missing), choices or tr("none"))
                raise ChangeMapError(message, "incomplete-product")
        for band in bands:
            if band.number not in self.tiles:
                text = tr("{0} has no band {1}. Choose among {2}.")
                raise ChangeMapError(text.format(self.label, band.number, choices), "no-such-band")


def format_names(names: Sequence[str]) -> str:
    """Return the first few names and the number of the others, for a message."""
    listed = ", ".join(names[:_MAX_LISTED_NAMES])
    unlisted = len(names) - _MAX_LISTED_NAMES
    return tr("{0} and {1} more").format(listed, unlisted) if unlisted > 0 else listed


def format_labels(acquisitions: Sequence[Acquisition]) -> str:
    """Return the labels of the first few acquisitions and the number of the others, for a message."""
    return format_names([acquisition.label for acquisition in acquisitions])


def _with_tags(metadata: ImageMetadata, tags: Mapping[str, str]) -> ImageMetadata:
    """Add the date, the processing level and the sun's elevation in a file's tags."""
    level = next((level for level in ProcessingLevel if level.value == tags.get(LEVEL_KEY)), None)
    return replace(
        metadata,
        date=most_reliable(metadata.date, from_metadata(parse_acquisition_date(tags))),
        level=most_reliable(from_metadata(level), metadata.level),
        sun_elevation=most_reliable(metadata.sun_elevation, from_metadata(parse_number(tags.get("SUN_ELEVATION")))),
    )


def _stated_scaling(band: Band, granule: Granule) -> Scaling | None:
    """Return the scaling to physical values that one tile of a band states, if any."""
    (corrected,) = correct_sun_elevation(replace(granule.metadata, bands=(band,))).bands
    return corrected.scaling.value if corrected.scaling else None
