"""Lists the layers of each product and raster, and says what each is called and of which date it is.

A granule is what one file or product holds of one date. A stack of many dates is split into one for each.
"""

from __future__ import annotations

import datetime
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

from ...core.base.messages import ChangeMapError, Diagnostic, tr
from ...core.metadata.bands import Band
from ...core.metadata.dates import Dates, parse_date, parse_series_dates
from ...core.metadata.image_metadata import ImageMetadata
from ...core.metadata.layer_names import (
    identify_band,
    list_plain_words,
    parse_index,
    reduce_layer_names,
    strip_scene,
)
from ...core.metadata.layer_roles import IGNORE, UserRole
from ...core.metadata.names import band_key, identify_sensor, is_auxiliary, parse_band_code, parse_processing_level
from ...core.metadata.origin import MetadataValue, Origin, from_inference, from_metadata
from ...core.metadata.viewing_geometry import ViewingGeometry
from ..products import registry
from ..products.product import BandFile, Product
from ..reading.cube import is_cube, open_rasters
from ..reading.grid import Grid
from ..reading.raster import Raster
from ..reading.source import Source
from .discover import FoundSource

ALPHA = "alpha"  # The name of an alpha band, which is read only if the user chooses it


class RasterFile:
    """A file whose header is read when it is first needed, which for most of a product's bands is never."""

    def __init__(self, source: Source, raster: Raster | None = None) -> None:
        self.source = source
        self._raster = raster

    @property
    def raster(self) -> Raster:
        if self._raster is None:
            self._raster = Raster(self.source)
            self._raster.release()
        return self._raster


@dataclass(frozen=True, eq=False)
class Layer:
    """One band of one file."""

    file: RasterFile
    number: int | None  # In the file. None stands for all its bands, as a mask may have several.
    band: Band
    description: str  # Its own name, or else its folder and file, by which messages and the user name it
    date: MetadataValue[datetime.date] | None = None  # Only if the layer has one of its own
    user_role: UserRole | None = None

    @property
    def is_auxiliary(self) -> bool:
        return self.band.auxiliary or (self.band.role_origin != Origin.USER and is_auxiliary(self.band.name))

    @property
    def is_ignored(self) -> bool:
        return self.user_role == UserRole(IGNORE)

    @property
    def grid(self) -> Grid:
        return self.file.raster.grid

    def with_role(self, role: UserRole) -> Layer:
        """Return the layer in a role that the user has given it."""
        return replace(self, band=role.apply_to(self.band), user_role=role)

    def open(self, is_image: bool = True) -> Raster:
        """Return a raster that reads this layer alone."""
        raster = self.file.raster
        numbers = [1] if is_image or raster.has_palette else raster.band_numbers
        return raster.view([self.number] if self.number else numbers, is_image)


@dataclass(frozen=True, eq=False)
class Granule:
    """Some layers, with what is stated of the image that they belong to.

    `source` is their raster or product, with the user's settings. Its path is empty for a product that shares its
    folder with others. `has_roles` is true if a provider has identified the bands.

    `keys` has an entry for each layer that is not auxiliary, so it is empty for a mask. Layers of different files
    with equal keys are tiles of one band. A key says what the band is, and how many earlier layers are the same band.
    """

    source: Source
    layers: list[Layer]
    metadata: ImageMetadata
    product: Product | None = None
    has_roles: bool = False
    is_from_stack: bool = False
    unused_files: Sequence[str] = ()
    missing: Sequence[BandFile] = ()  # The bands that its metadata lists but the download lacks
    keys: Mapping[Layer, tuple[Hashable, int]] = field(init=False)

    def __post_init__(self) -> None:
        occurrences: Counter[Hashable] = Counter()
        sensor_bands = self.metadata.sensor.value.bands if self.metadata.sensor and len(self.layers) > 1 else {}
        keys = {}
        for layer in self.layers:
            if not layer.is_auxiliary:
                band = layer.band
                role = band.role if self.has_roles or band.role_origin == Origin.USER else None  # Not a colour tag
                numbered = sensor_bands.get(parse_band_code(band.name))
                key = parse_index(band.name) or role or (numbered and numbered.role) or identify_band(band.name)
                keys[layer] = key, occurrences[key]
                occurrences[key] += 1
        object.__setattr__(self, "keys", keys)

    @property
    def date(self) -> datetime.date | None:
        return self.metadata.date.value if self.metadata.date else None

    @property
    def file_name(self) -> str:
        """The name of its file or product, for the log."""
        return (self.product.package.label if self.product else self.source.label).strip("'")

    @cached_property
    def geometry(self) -> ViewingGeometry:
        """What its tags, its own names, or else the names of its folders say of its orbit."""
        file = self.first_layer.file
        tags = {} if self.product else file.raster.gdal_metadata
        names = [self.first_layer.description] if self.is_from_stack else []
        names += [file.source.stem, self.file_name if self.product else "", *file.source.path_parts[-2:-4:-1]]
        return reduce(ViewingGeometry.complete_with, (ViewingGeometry.parse(name, tags) for name in names))

    @property
    def first_layer(self) -> Layer:
        """Its first data layer if it has any, and else its first mask."""
        return next(iter(self.keys), self.layers[0])


def read_granule(found: FoundSource, warnings: list[Diagnostic], is_series: bool) -> Granule:
    """List the layers of a product, a raster or a container. Those of a cube or a series' stack get their dates."""
    source = found.source
    if found.product:
        return replace(_read_product(source, found.product), unused_files=found.unused)
    sidecar_product = registry.find_sidecar_product(source, warnings)
    nodata = sidecar_product.bands[0].nodata if sidecar_product else ()
    try:
        rasters = open_rasters(replace(source, bands=(), product_nodata=nodata))
    except ChangeMapError:
        if registry.may_be_product(source.path):
            raise registry.unsupported_product_error(source) from None
        raise
    with ExitStack() as stack:
        for raster in rasters:
            stack.callback(raster.release)
        # In a pair, band numbers may choose one date from a cube's only variable.
        has_dates = is_series or (is_cube(source.path) and not (source.bands and len(rasters) == 1))
        layers = _list_layers(rasters, source, has_dates, warnings)
    granule = Granule(source, layers, _describe(layers, source, source.label))
    return _add_sidecars(granule, sidecar_product) if sidecar_product else granule


def split_by_date(granule: Granule) -> list[Granule]:
    """Split a stack into a granule for each date. A band that occurs again on a date starts another one."""
    dates = {layer.date for layer in without_alpha(granule.layers)}
    if len(dates) == 1:
        date = dates.pop() or granule.metadata.date
        return [replace(granule, metadata=replace(granule.metadata, date=date))]
    groups = defaultdict(list)
    occurrences: Counter[Hashable] = Counter()
    for layer in without_alpha(granule.layers):
        # The layers to which the user gives one date are its bands, even without names.
        name = identify_band(layer.band.name)
        is_distinct = layer.date is None or layer.is_ignored or (layer.date.origin == Origin.USER and not name)
        day = layer.date and layer.date.value
        key = layer if is_distinct else (day, layer.file, name)
        groups[day, occurrences[key]].append(layer)
        occurrences[key] += 1
    granules = []
    for layers in groups.values():
        date = layers[0].date
        label = tr("{0} of {1}").format(date.value, granule.metadata.label) if date else granule.metadata.label
        metadata = granule.metadata if granule.has_roles else _describe(layers, granule.source, label)
        metadata = replace(metadata, date=date)
        granules.append(replace(granule, layers=_renumber(layers), metadata=metadata, is_from_stack=True))
    return granules


def _read_product(source: Source, product: Product) -> Granule:
    """List a product's layers without opening them."""
    files: dict[str, RasterFile] = {}
    layers = []
    present = [entry for entry in product.bands if product.has_file(entry)]
    for entry in present or product.bands[:1]:
        path = product.package.path(entry.file)
        settings = Source(path, nodata=source.nodata, drivers=product.drivers, product_nodata=entry.nodata)
        file = files.setdefault(path, RasterFile(settings))
        layers.append(Layer(file, entry.band_in_file, entry.band, entry.band.name_or_number))
    missing = [entry for entry in product.bands if entry not in present]
    metadata = replace(product.metadata, label=product.package.label)
    return Granule(source, layers, metadata, product, has_roles=True, missing=missing)


def _list_layers(rasters: list[Raster], source: Source, has_dates: bool, warnings: list[Diagnostic]) -> list[Layer]:
    """List the layers of a file or its variables. If it `has_dates`, look for one in each layer's name and tags."""
    files = [RasterFile(raster.source, raster) for raster in rasters]
    entries = [(file, band) for file in files for band in file.raster.bands]
    names = [band.name for _, band in entries]
    dates: Dates = [None] * len(entries)
    if has_dates and not rasters[0].has_palette and (len(entries) > 1 or is_cube(source.path)):
        names = [band.name or file.raster.vrt_source_name(band.number) for file, band in entries]
        parsed = parse_series_dates(names)
        named = parsed.dates if len(set(parsed.dates)) > 1 else dates
        dates = [date or file.raster.read_band_date(band.number) for date, (file, band) in zip(named, entries)]
        if parsed.message:
            warnings.append(Diagnostic(parsed.message, "ambiguous-date-format", is_warning=parsed.is_ambiguous))
    distinct_dates = set(filter(None, dates))
    bands = [band for _, band in entries]
    if len(distinct_dates) > 1 or (len(bands) == 1 and strip_scene(names[0]) != names[0]):
        bands = [replace(band, name=name, role=None) for band, name in zip(bands, reduce_layer_names(names, dates))]
    if len(distinct_dates) < 2:  # Only a cube's time coordinate is sure to be the acquisition date.
        dates = [min(distinct_dates, default=None) if is_cube(source.path) else None] * len(bands)

    layers = []
    for (file, _), band, name, date in zip(entries, bands, names, dates):
        if len(bands) == 1:
            name = f"{short_path(source)} {name}".strip()
        elif not band_key(band.name):
            name = f"{short_path(source)} {name or band.name_or_number}"
        layers.append(Layer(file, band.number, band, name, from_metadata(date)))
    if len(rasters) > 1:
        return _renumber(layers)
    hidden = set() if rasters[0].has_palette else set(rasters[0].alpha_bands) - {band.number for band in bands}
    return layers + [Layer(files[0], number, Band(number, ALPHA, auxiliary=True), ALPHA) for number in sorted(hidden)]


def _describe(layers: Sequence[Layer], source: Source, label: str) -> ImageMetadata:
    """Return the sensor, the date and the processing level that the names of a file and its layers give."""
    names = [layer.band.name for layer in layers]
    context = name_context(source, layers[0])
    level = parse_processing_level(" ".join([context, *names]))
    date = from_inference(parse_date(label))
    return ImageMetadata(label, sensor=identify_sensor(names, context), date=date, level=level)


def name_context(source: Source, layer: Layer) -> str:
    """Return the text that may name a layer's sensor and processing level: its file's name, and its own."""
    return f"{source.stem} {layer.description.removeprefix(short_path(source))}"


def _add_sidecars(granule: Granule, product: Product) -> Granule:
    """Add to a raster what the files beside it say of its bands, and the masks that they tie to it."""
    described = _read_product(granule.source, product)
    path = product.package.path(product.package.selected_file)
    own = [layer for layer in described.layers if layer.file.source.path == path and layer.number]
    masks = [layer for layer in described.layers if layer.file.source.path != path and layer.is_auxiliary]
    layers = without_alpha(granule.layers)
    if len(own) == len(layers):
        layers = [
            replace(layer, band=replace(other.band, number=layer.band.number)) for layer, other in zip(layers, own)
        ]
        metadata = replace(product.metadata, label=granule.metadata.label)
        granule = replace(granule, metadata=metadata, has_roles=True)
    masks = _renumber(masks, len(granule.layers) + 1)
    return replace(granule, layers=[*layers, *granule.layers[len(layers) :], *masks], missing=described.missing)


def without_alpha(layers: Sequence[Layer]) -> list[Layer]:
    """Return the layers that are not alpha bands."""
    return [layer for layer in layers if layer.description != ALPHA] or list(layers)


def _renumber(layers: Sequence[Layer], first: int = 1) -> list[Layer]:
    return [replace(layer, band=replace(layer.band, number=number)) for number, layer in enumerate(layers, first)]


def folder_name(source: Source) -> str:
    """Return the name of the nearest folder above a file that is not named by a date or a tile alone."""
    return next(filter(list_plain_words, reversed(source.path_parts[:-1])), "")


def short_path(source: Source) -> str:
    """Return a file's name with that of its folder."""
    return f"{folder_name(source)}/{source.path_parts[-1]}"
