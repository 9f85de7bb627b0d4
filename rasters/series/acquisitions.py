"""What each file offers: one image with what may tell its date, or layers that make the images of many dates.

Puts the layers of one date together as an image, from whichever files they come.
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

_OWN_RESULT = "CHANGEMAP_ALGORITHM"


class RasterLayout(NamedTuple):
    """How a file holds its numbers."""

    grid: Grid
    block_shape: Shape
    dtype: np.dtype[Any]
    interleaved: bool

    @classmethod
    def from_raster(cls, raster: Raster) -> RasterLayout:
        return cls(raster.grid, raster.block_shape, raster.dtype, raster.is_pixel_interleaved)


class DatedLayer(NamedTuple):
    """`name` is the layer's own, and `band` says what it measures, if anything does."""

    source: Source
    layout: RasterLayout
    number: int
    date: datetime.date
    name: str
    band_name: str
    scaling: Scaling
    is_single_date_file: bool = False  # Whether all layers of its file are


@dataclass(frozen=True)
class Acquisition:
    """One image, whose `record` has all bands that could be compared.

    `hints` are the texts that may hold its date. If it is made of `layers`, each band's number leads to its own, and
    `flags` are those with quality flags. A plain raster has `parts`: its layers, should other files complete it.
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
    """A file's one image, or else its layers, with how their dates were read. A result of ours has neither."""

    acquisition: Acquisition | None = None
    layers: Sequence[DatedLayer] = ()
    parsed_dates: ParsedDates | None = None
    warnings: Sequence[Diagnostic] = ()


def read_contents(source: Source) -> FileContents:
    with closing(ImageFiles.open(replace(source, bands=()))) as files:
        if isinstance(files.reader, Raster) and (found := _dated_layers(files.reader, source)):
            return found._replace(warnings=files.warnings)
        parts = (
            _parts_of(files.reader, source) if isinstance(files.reader, Raster) and not files.sidecar_product else []
        )
        bands = files.bands
        if len(parts) == 1 and not bands[0].role and (role := parse_role(parts[0].band_name)) not in (None, *RGB_BANDS):
            bands = [replace(bands[0], name=parts[0].band_name, role=role)]  # A colour may be a place's name.
        named = replace(files, bands=bands)
        image = named.select_bands([*map(named.band, source.bands)] or named.default_bands)
        first = image.files[0]
        if first.gdal_metadata.get(_OWN_RESULT, "").endswith("series"):
            return FileContents()
        layout = RasterLayout.from_raster(first)._replace(grid=image.grid, dtype=image.reader.dtype)
        offer = Acquisition(source, image.metadata, layout, _date_hints(image, source), file_layers=parts)
        return FileContents(offer, warnings=image.warnings)


def _date_hints(image: Image, source: Source) -> dict[str, str]:
    """The texts that may hold an image's date, by where they come from. The surest come first."""
    metadata = {**image.files[0].read_band_metadata(1), **image.files[0].gdal_metadata}
    return {
        "file": os.path.basename(os.path.join(source.path.rstrip("/\\"), *source.member_files[:1])),
        "product": str(image.metadata.date.value if image.product and image.metadata.date else ""),
        "layer": f"{source.name} {image.bands[0].name}",
        "metadata": str(infer_date_from_tags(metadata, metadata) or ""),
        "folder": "/".join(re.split(r"[/\\]", source.path)[-4 : None if source.member_files else -1]),
        "saved": metadata.get("TIFFTAG_DATETIME", ""),
    }


def _parts_of(raster: Raster, source: Source) -> list[DatedLayer]:
    """Not dated yet."""
    names = [band.name for band in raster.bands]
    if len(names) == 1:
        names = [_if_a_band(names[0]) or band_name_from_path(source.path)]
    return [
        DatedLayer(
            source,
            RasterLayout.from_raster(raster),
            band.number,
            datetime.date.min,
            "",
            name,
            tag,
            is_single_date_file=True,
        )
        for band, name, tag in zip(raster.bands, names, raster.band_scalings)
    ]


def has_dated_layers(source: Source) -> bool:
    with closing(Raster(replace(source, bands=()))) as raster:
        return _dated_layers(raster, source) is not None


def _dated_layers(raster: Raster, source: Source) -> FileContents | None:
    """None unless the layers have several dates."""
    if raster.has_palette or len(raster.bands) < 2:
        return None
    names = [band.name or raster.vrt_source_name(band.number) for band in raster.bands]
    spelling = parse_series_dates(names)
    dates = [
        date or infer_date_from_tags(raster.read_band_metadata(band.number), raster.gdal_metadata)
        for date, band in zip(spelling.dates, raster.bands)
    ]
    if len(set(filter(None, dates))) < 2:
        return None
    layers, layout = [], RasterLayout.from_raster(raster)
    for band, name, date, tag in zip(raster.bands, names, dates, raster.band_scalings):
        if date is None:
            text = tr("Layer {0} of {1} has no date in its name, '{2}'. Name it like 2020-01-31, or remove it.")
            raise ChangeMapError(text.format(band.number, source.label, name), "undated-layer")
        layers.append(DatedLayer(source, layout, band.number, date, name, _if_a_band(name), tag))
    return FileContents(None, layers, spelling)


def _if_a_band(name: str) -> str:
    return name if is_band_name(name) else ""


def file_or_variable_name(path: str) -> str:
    """A file's, or a variable's."""
    return file_stem(re.split(r"[:\\]", path)[-1])


def band_name_from_path(path: str) -> str:
    """Its name, if that says what it measures, or else that of a folder that is called nothing else."""
    folder = os.path.basename(os.path.dirname(path))
    is_bare = re.fullmatch(r"(?i)((sr|qa)_)?[^\W_]+", folder)
    return _if_a_band(file_or_variable_name(path)) or (_if_a_band(folder) if is_bare else "")


def split_partial_acquisitions(offers: Sequence[Acquisition]) -> tuple[list[Acquisition], list[DatedLayer]]:
    """The images that are whole, and the layers of those that complete each other, as a stack and its SCL do."""
    by_date = defaultdict(list)
    for offer in offers:
        by_date[offer.date].append(offer)
    whole, layers = [], []
    for date, members in by_date.items():
        contents = {
            tuple(_meaning(part.band_name) for part in offer.file_layers) for offer in members if offer.file_layers
        }
        has_named_part = any(len(meanings) == 1 and meanings[0] for meanings in contents)
        for offer in members:
            if offer.file_layers and has_named_part and len(contents) > 1:
                layers += [part._replace(date=date) for part in offer.file_layers]
            else:
                whole.append(offer)
    return whole, layers


def _meaning(name: str) -> Hashable:
    """What a band is, whatever else its name holds. None if it does not say."""
    if is_auxiliary(name):
        return tuple(filter(is_auxiliary, normalise_name(name).split())), "pixel" in normalise_name(name)
    return parse_index_name(name) or parse_role(name) or parse_band_code(name) or None


def group_layers_by_date(layers: Sequence[DatedLayer]) -> list[Acquisition]:
    """The layers of one date are an image. Where a band comes twice on a date, the second starts another."""
    stems = {layer.source.path: file_or_variable_name(layer.source.path) for layer in layers}
    told_apart = split_scene_and_band_names([f"{stem}.tif" for stem in dict.fromkeys(stems.values())])[1]
    of_file = {path: told_apart.get(f"{stem}.tif") or band_name_from_path(path) for path, stem in stems.items()}
    images: dict[tuple[datetime.date, int], list[DatedLayer]] = defaultdict(list)
    counts: Counter[object] = Counter()
    for layer in layers:
        name = layer.band_name if layer.band_name or layer.is_single_date_file else of_file[layer.source.path]
        nameless = layer.source.path, layer.is_single_date_file and layer.number
        meaning = layer.date, _meaning(name) or nameless
        images[layer.date, counts[meaning]].append(layer._replace(band_name=name))
        counts[meaning] += 1
    return [offer for members in images.values() if (offer := _as_image(members))]


def _as_image(layers: list[DatedLayer]) -> Acquisition | None:
    first = layers[0]
    context = f"{first.name} {file_or_variable_name(first.source.path)}"
    sensor = identify_sensor([layer.band_name for layer in layers], context)
    numbered = dict(enumerate(layers, 1))
    bands = assign_roles([Band(number, layer.band_name) for number, layer in numbered.items()], sensor)
    if absent := set(first.source.bands) - set(numbered):
        text = tr("The images in {0} have no band {1}. Choose among their bands, 1 to {2}.")
        raise ChangeMapError(text.format(first.source.label, min(absent), len(layers)), "no-such-band")
    measured = [
        band if (tag := numbered[band.number].scaling) == UNSCALED else band.with_scaling(tag)
        for band in bands
        if (band.number in first.source.bands if first.source.bands else not band.auxiliary)
    ]
    if not measured:
        return None
    label = tr("{0} of {1}").format(first.date, first.source.label)
    record = ImageMetadata(label, tuple(measured), sensor, from_metadata(first.date), parse_processing_level(context))
    own = {band.number: numbered[band.number] for band in measured}
    finest = max((layer.layout for layer in own.values()), key=lambda layout: layout.grid.shape)
    layout = finest._replace(dtype=np.result_type(*(layer.layout.dtype for layer in own.values())))
    flags = [numbered[band.number] for band in bands if band.auxiliary]
    return Acquisition(first.source, record.with_user_scaling(first.source.scaling), layout, {}, own, flags)
