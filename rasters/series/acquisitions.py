"""Reads the headers of a series' files, and groups their layers into acquisitions.

A file is either a single acquisition, with some texts that may hold its date, or a stack whose layers are of many
dates. The layers of one date make one acquisition, whichever files they come from.
"""

from __future__ import annotations

import datetime
import os
import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ...core.base.messages import ChangeMapError, Diagnostic, tr
from ...core.base.types import Shape
from ...core.metadata.bands import RGB_BANDS, Band
from ...core.metadata.dates import ParsedDates, infer_date_from_tags, parse_series_dates
from ...core.metadata.image_metadata import ImageMetadata
from ...core.metadata.names import (
    assign_roles,
    identify_sensor,
    is_auxiliary,
    is_band_name,
    normalise_name,
    parse_band_code,
    parse_index_name,
    parse_processing_level,
    parse_role,
)
from ...core.metadata.origin import from_metadata
from ...core.metadata.scaling import UNSCALED, Scaling
from ..image import Image, ImageFiles
from ..products.folder import split_scene_and_band_names
from ..products.product import file_stem
from ..reading.grid import Grid
from ..reading.raster import Raster
from ..reading.source import Source

_ALGORITHM_KEY = "CHANGEMAP_ALGORITHM"  # In the metadata of ChangeMap's own results


class RasterLayout(NamedTuple):
    """The grid of a file, and the way in which its numbers are stored."""

    grid: Grid
    block_shape: Shape
    dtype: np.dtype[Any]
    interleaved: bool

    @classmethod
    def from_raster(cls, raster: Raster) -> RasterLayout:
        """Copy the layout of an open raster, so that it can be closed."""
        return cls(raster.grid, raster.block_shape, raster.dtype, raster.is_pixel_interleaved)


class DatedLayer(NamedTuple):
    """One layer of a file, which is one band of one date.

    `number` and `name` are the layer's own. `band_name` is a name that says what it measures, or is empty.
    """

    source: Source
    layout: RasterLayout
    number: int
    date: datetime.date
    name: str
    band_name: str
    scaling: Scaling
    is_single_date_file: bool = False


@dataclass(frozen=True)
class Acquisition:
    """One image of a series. It keeps no file open.

    Attributes
    ----------
    source, layout
        Its raster or product, or the first of its files, and how its bands are stored.
    metadata
        What is stated of it, with all bands that could be compared.
    date_hints
        The texts that may hold its date, by their origin, from the most to the least reliable.
    layers, quality_layers
        If it is assembled from layers: the layer of each band by the band's number, and its auxiliary layers.
    file_layers
        If it is a plain raster: its own layers, in case other files of the same date turn out to complete it.
    """

    source: Source
    metadata: ImageMetadata
    layout: RasterLayout
    date_hints: Mapping[str, str] = field(default_factory=dict)
    layers: Mapping[int, DatedLayer] = field(default_factory=dict)
    quality_layers: Sequence[DatedLayer] = ()
    file_layers: Sequence[DatedLayer] = ()

    @property
    def date(self) -> datetime.date:
        return self.metadata.day

    @property
    def sources(self) -> list[Source]:
        return [self.source, *(layer.source for layer in (*self.layers.values(), *self.quality_layers))]


class FileContents(NamedTuple):
    """A file's single acquisition, or else its layers of many dates and the result of parsing their names."""

    acquisition: Acquisition | None = None
    layers: Sequence[DatedLayer] = ()
    parsed_dates: ParsedDates | None = None
    warnings: Sequence[Diagnostic] = ()


def read_contents(source: Source) -> FileContents:
    """Read a file's header, and classify it as a single acquisition or a stack of dates.

    An earlier result of `series` has no contents, so it may lie in the folder of images.
    """
    with closing(ImageFiles.open(replace(source, bands=()))) as files:
        layers = []
        if isinstance(files.reader, Raster):
            if stack := _read_dated_layers(files.reader, source):
                return stack._replace(warnings=files.warnings)
            if not files.sidecar_product:
                layers = _list_undated_layers(files.reader, source)
        named = replace(files, bands=_name_single_band(files.bands, layers))
        image = named.select_bands([named.band(number) for number in source.bands] or named.default_bands)
        first_file = image.files[0]
        if first_file.gdal_metadata.get(_ALGORITHM_KEY, "").endswith("series"):
            return FileContents()
        layout = RasterLayout.from_raster(first_file)._replace(grid=image.grid, dtype=image.reader.dtype)
        hints = _collect_date_hints(image, source)
        acquisition = Acquisition(source, image.metadata, layout, hints, file_layers=layers)
        return FileContents(acquisition, warnings=image.warnings)


def has_dated_layers(source: Source) -> bool:
    """Return whether a raster is a stack of several dates."""
    with closing(Raster(replace(source, bands=()))) as raster:
        return _read_dated_layers(raster, source) is not None


def split_partial_acquisitions(acquisitions: Sequence[Acquisition]) -> tuple[list[Acquisition], list[DatedLayer]]:
    """Return the acquisitions that are complete, and the layers of those that are only parts of one.

    The plain rasters of a date are parts if they hold different bands and one of them is a single named band, as with
    a multi-band file and its SCL file.
    """
    by_date = defaultdict(list)
    for acquisition in acquisitions:
        by_date[acquisition.date].append(acquisition)
    complete = []
    layers = []
    for date, same_day in by_date.items():
        rasters = [acquisition.file_layers for acquisition in same_day if acquisition.file_layers]
        band_sets = {tuple(_identify_band(layer.band_name) for layer in raster) for raster in rasters}
        are_parts = len(band_sets) > 1 and any(len(bands) == 1 and bands[0] for bands in band_sets)
        for acquisition in same_day:
            if are_parts and acquisition.file_layers:
                layers += [layer._replace(date=date) for layer in acquisition.file_layers]
            else:
                complete.append(acquisition)
    return complete, layers


def group_layers_by_date(layers: Sequence[DatedLayer]) -> list[Acquisition]:
    """Assemble the layers of each date into an acquisition. A band that occurs again on a date starts another one."""
    band_of_file = _name_bands_by_file([layer.source.path for layer in layers])
    groups: dict[tuple[datetime.date, int], list[DatedLayer]] = defaultdict(list)
    occurrences: Counter[object] = Counter()
    for layer in layers:
        # Without a name, each layer of a single date's file is a band of its own, and a stack of dates is one band.
        if layer.is_single_date_file:
            name = layer.band_name
            band = _identify_band(name) or (layer.source.path, layer.number)
        else:
            name = layer.band_name or band_of_file[layer.source.path]
            band = _identify_band(name) or (layer.source.path, None)
        groups[layer.date, occurrences[layer.date, band]].append(layer._replace(band_name=name))
        occurrences[layer.date, band] += 1
    acquisitions = map(_assemble_acquisition, groups.values())
    return [acquisition for acquisition in acquisitions if acquisition]


def _read_dated_layers(raster: Raster, source: Source) -> FileContents | None:
    """Date a raster's layers by their names or tags. Return None unless they have at least two different dates."""
    if raster.has_palette or len(raster.bands) < 2:
        return None
    names = [band.name or raster.vrt_source_name(band.number) for band in raster.bands]
    parsed = parse_series_dates(names)
    dates = [
        date or infer_date_from_tags(raster.read_band_metadata(band.number), raster.gdal_metadata)
        for date, band in zip(parsed.dates, raster.bands)
    ]
    if len(set(filter(None, dates))) < 2:
        return None
    layout = RasterLayout.from_raster(raster)
    layers = []
    for band, name, date, scaling in zip(raster.bands, names, dates, raster.band_scalings):
        if date is None:
            text = tr("Layer {0} of {1} has no date in its name, '{2}'. Name it like 2020-01-31, or remove it.")
            raise ChangeMapError(text.format(band.number, source.label, name), "undated-layer")
        layers.append(DatedLayer(source, layout, band.number, date, name, _band_name_or_empty(name), scaling))
    return FileContents(layers=layers, parsed_dates=parsed)


def _list_undated_layers(raster: Raster, source: Source) -> list[DatedLayer]:
    """Return the layers of a single date's raster, with a placeholder for the date, which is not known yet."""
    names = [band.name for band in raster.bands]
    if len(names) == 1:
        names = [_band_name_or_empty(names[0]) or _band_name_from_path(source.path)]
    layout = RasterLayout.from_raster(raster)
    return [
        DatedLayer(source, layout, band.number, datetime.date.min, "", name, scaling, is_single_date_file=True)
        for band, name, scaling in zip(raster.bands, names, raster.band_scalings)
    ]


def _name_single_band(bands: list[Band], layers: Sequence[DatedLayer]) -> list[Band]:
    """Give a file's only band the role that its path suggests, if it has none."""
    if len(layers) != 1 or bands[0].role:
        return bands
    role = parse_role(layers[0].band_name)
    if role is None or role in RGB_BANDS:  # A colour may be part of a place name, such as Red River.
        return bands
    return [replace(bands[0], name=layers[0].band_name, role=role)]


def _collect_date_hints(image: Image, source: Source) -> dict[str, str]:
    """Return the texts that may hold an image's date, by their origin, from the most to the least reliable."""
    tags = {**image.files[0].read_band_metadata(1), **image.files[0].gdal_metadata}
    path_parts = re.split(r"[/\\]", source.path)[-4:]
    folders = path_parts if source.member_files else path_parts[:-1]
    return {
        "file": os.path.basename(os.path.join(source.path.rstrip("/\\"), *source.member_files[:1])),
        "product": str(image.metadata.date.value if image.product and image.metadata.date else ""),
        "layer": f"{source.name} {image.bands[0].name}",
        "metadata": str(infer_date_from_tags(tags, tags) or ""),
        "folder": "/".join(folders),
        "tiff_tag": tags.get("TIFFTAG_DATETIME", ""),
    }


def _assemble_acquisition(layers: list[DatedLayer]) -> Acquisition | None:
    """Make one acquisition of the layers of a date, or return None if all of them are auxiliary."""
    first = layers[0]
    context = f"{first.name} {_file_or_variable_name(first.source.path)}"
    sensor = identify_sensor([layer.band_name for layer in layers], context)
    by_number = dict(enumerate(layers, 1))
    bands = assign_roles([Band(number, layer.band_name) for number, layer in by_number.items()], sensor)
    chosen = first.source.bands
    if absent := set(chosen) - set(by_number):
        text = tr("The images in {0} have no band {1}. Choose among their bands, 1 to {2}.")
        raise ChangeMapError(text.format(first.source.label, min(absent), len(layers)), "no-such-band")

    data_bands = []
    for band in bands:
        is_used = band.number in chosen if chosen else not band.auxiliary
        if is_used:
            scaling = by_number[band.number].scaling
            data_bands.append(band if scaling == UNSCALED else band.with_scaling(scaling))
    if not data_bands:
        return None

    label = tr("{0} of {1}").format(first.date, first.source.label)
    level = parse_processing_level(context)
    metadata = ImageMetadata(label, tuple(data_bands), sensor, from_metadata(first.date), level)
    data_layers = {band.number: by_number[band.number] for band in data_bands}
    layouts = [layer.layout for layer in data_layers.values()]
    finest = max(layouts, key=lambda layout: layout.grid.shape)
    return Acquisition(
        first.source,
        metadata.with_user_scaling(first.source.scaling),
        finest._replace(dtype=np.result_type(*(layout.dtype for layout in layouts))),
        layers=data_layers,
        quality_layers=[by_number[band.number] for band in bands if band.auxiliary],
    )


def _identify_band(name: str) -> Hashable:
    """Return a key that is equal for names of the same band, whatever else they hold, or None if it names no band."""
    if is_auxiliary(name):
        normalised = normalise_name(name)
        return tuple(filter(is_auxiliary, normalised.split())), "pixel" in normalised
    return parse_index_name(name) or parse_role(name) or parse_band_code(name) or None


def _name_bands_by_file(paths: Sequence[str]) -> dict[str, str]:
    """Return a band name for each path: the part in which its name differs from the others, or else its own."""
    names = {path: f"{_file_or_variable_name(path)}.tif" for path in paths}
    _, band_names = split_scene_and_band_names(list(dict.fromkeys(names.values())))
    return {path: band_names.get(name) or _band_name_from_path(path) for path, name in names.items()}


def _band_name_from_path(path: str) -> str:
    """Return the file's name if it names a band, else the folder's if it is nothing but a band's, else nothing."""
    name = _file_or_variable_name(path)
    if is_band_name(name):
        return name
    folder = os.path.basename(os.path.dirname(path))
    is_one_word = re.fullmatch(r"(?i)((sr|qa)_)?[^\W_]+", folder)
    return _band_name_or_empty(folder) if is_one_word else ""


def _band_name_or_empty(name: str) -> str:
    return name if is_band_name(name) else ""


def _file_or_variable_name(path: str) -> str:
    """Return the stem of a file's path, or the variable in a subdataset's address such as NETCDF:cube.nc:B04."""
    return file_stem(re.split(r"[:\\]", path)[-1])
