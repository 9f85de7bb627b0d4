"""What each file offers: one image with what may tell its date, or layers that make the images of many dates."""

from __future__ import annotations

import datetime
import os
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ...core.base.bands import Band
from ...core.base.facts import stated
from ...core.base.messages import ChangeMapError, tr
from ...core.base.record import ImageRecord
from ...core.base.scaling import UNSCALED, Scaling
from ...core.base.scene import Shape
from ...core.recognise.dates import Spelling, date_stated, dates_in
from ...core.recognise.names import band_code
from ...core.recognise.roles import is_auxiliary, names_a_band, role_named, with_roles
from ...core.recognise.sensor import level_named, sensor_of
from ..images.image import Image
from ..products.filenames import split_names
from ..products.package import stem_of
from ..reading.grid import Grid
from ..reading.raster import Raster
from ..reading.source import Source

# Keys of metadata that may hold the day on which an image was taken, the likeliest first
_DATE_KEYS = r"acqui|sensing|observ|captur", r"time_?start|start_?(date|time)|^netcdf_dim_", r"date|time"
_OTHER_DATES = r"process|generat|creat|produc|modif|updat|ingest|publi|export|tifftag|calibrat|_values|_def|#"
_OWN_RESULT = "CHANGEMAP_ALGORITHM"


class Layout(NamedTuple):
    """How a file holds its numbers."""

    grid: Grid
    block: Shape
    dtype: np.dtype[Any]
    interleaved: bool

    @classmethod
    def of(cls, raster: Raster) -> Layout:
        return cls(raster.grid, raster.block_shape, raster.dtype, raster.interleaved)


class DatedLayer(NamedTuple):
    """`name` is the layer's own, and `band` says what it measures, if anything does."""

    source: Source
    layout: Layout
    number: int
    date: datetime.date
    name: str
    band: str
    tag: Scaling


@dataclass(frozen=True)
class Offer:
    """One image, whose `record` has all bands that could be compared.

    `hints` are the texts that may hold its date. If it is made of `layers`, each band's number leads to its own, and
    `flags` are those with quality flags.
    """

    source: Source
    record: ImageRecord
    layout: Layout
    hints: Mapping[str, str] = field(default_factory=dict)
    layers: Mapping[int, DatedLayer] = field(default_factory=dict)
    flags: Sequence[DatedLayer] = ()

    @property
    def sources(self) -> list[Source]:
        return [self.source, *(layer.source for layer in (*self.layers.values(), *self.flags))]


class Contents(NamedTuple):
    """A file's one image, or else its layers, with how their dates were read. A result of ours has neither."""

    image: Offer | None = None
    layers: Sequence[DatedLayer] = ()
    spelling: Spelling | None = None


def contents_of(source: Source) -> Contents:
    with closing(Image(replace(source, bands=()))) as image:
        if isinstance(image.reader, Raster) and (found := _dated_layers(image.reader, source)):
            return found
        image.select([*map(image.band, source.bands)] or image.usual_bands)
        first = image.files[0]
        if first.metadata.get(_OWN_RESULT, "").endswith("series"):
            return Contents()
        metadata = {**first.band_metadata(1), **first.metadata}
        hints = {
            "file": os.path.basename(os.path.join(source.path.rstrip("/\\"), *source.only[:1])),
            "layer": f"{source.name} {image.bands[0].name}",
            "metadata": str(_date_among(metadata, metadata) or ""),
            "folder": "/".join(re.split(r"[/\\]", source.path)[-4 : None if source.only else -1]),
            "saved": metadata.get("TIFFTAG_DATETIME", ""),
        }
        layout = Layout.of(first)._replace(grid=image.grid, dtype=image.reader.dtype)
        return Contents(Offer(source, image.record, layout, hints))


def has_dated_layers(source: Source) -> bool:
    with closing(Raster(replace(source, bands=()))) as raster:
        return _dated_layers(raster, source) is not None


def _dated_layers(raster: Raster, source: Source) -> Contents | None:
    """None unless the layers have several dates."""
    if raster.paletted or len(raster.bands) < 2:
        return None
    spelling = dates_in([band.name for band in raster.bands])
    dates = [
        date or _date_among(raster.band_metadata(band.number), raster.metadata)
        for date, band in zip(spelling.dates, raster.bands)
    ]
    if len(set(filter(None, dates))) < 2:
        return None
    layers, layout = [], Layout.of(raster)
    for band, date, tag in zip(raster.bands, dates, raster.tags):
        if date is None:
            text = tr("Layer {0} of {1} has no date in its name, '{2}'. Name it like 2020-01-31, or remove it.")
            raise ChangeMapError(text.format(band.number, source.label, band.name))
        layers.append(DatedLayer(source, layout, band.number, date, band.name, _if_a_band(band.name), tag))
    return Contents(None, layers, spelling)


def _date_among(metadata: Mapping[str, str], of_file: Mapping[str, str]) -> datetime.date | None:
    """NetCDF counts each layer's time in units that the file states."""
    own = [key for key in sorted(metadata) if not re.search(_OTHER_DATES, key.lower())]
    keys = [key for pattern in _DATE_KEYS for key in own if re.search(pattern, key.lower())]
    dates = (date_stated(metadata[key], of_file.get(key.removeprefix("NETCDF_DIM_") + "#units", "")) for key in keys)
    return next(filter(None, dates), None)


def images_of_layers(layers: Sequence[DatedLayer]) -> list[Offer]:
    """The layers of one date are an image. Where a band comes twice on a date, the second starts another."""
    stems = {layer.source.path: _own_name(layer.source) for layer in layers}
    told_apart = split_names([f"{stem}.tif" for stem in dict.fromkeys(stems.values())])[1]
    of_file = {path: told_apart.get(f"{stem}.tif") or _if_a_band(stem) for path, stem in stems.items()}
    images: dict[tuple[datetime.date, int], list[DatedLayer]] = defaultdict(list)
    counts: Counter[object] = Counter()
    for layer in layers:
        name = layer.band or of_file[layer.source.path]
        meaning = layer.date, role_named(name), band_code(name), is_auxiliary(name), None if name else layer.source.path
        images[layer.date, counts[meaning]].append(layer._replace(band=name))
        counts[meaning] += 1
    return [offer for members in images.values() if (offer := _as_image(members))]


def _if_a_band(name: str) -> str:
    return name if names_a_band(Band(0, name)) else ""


def _own_name(source: Source) -> str:
    """A file's, or a variable's."""
    return stem_of(re.split(r"[:\\]", source.path)[-1])


def _as_image(layers: list[DatedLayer]) -> Offer | None:
    first = layers[0]
    context = f"{first.name} {_own_name(first.source)}"
    sensor = sensor_of([layer.band for layer in layers], context)
    numbered = dict(enumerate(layers, 1))
    bands = with_roles([Band(number, layer.band) for number, layer in numbered.items()], sensor)
    measured = [
        band if (tag := numbered[band.number].tag) == UNSCALED else band.with_scaling(tag)
        for band in bands
        if not band.auxiliary
    ]
    if not measured:
        return None
    label = tr("{0} of {1}").format(first.date, first.source.label)
    record = ImageRecord(label, tuple(measured), sensor, stated(first.date), level_named(context))
    own = {band.number: numbered[band.number] for band in measured}
    finest = max((layer.layout for layer in own.values()), key=lambda layout: layout.grid.shape)
    layout = finest._replace(dtype=np.result_type(*(layer.layout.dtype for layer in own.values())))
    flags = [numbered[band.number] for band in bands if band.auxiliary]
    return Offer(first.source, record.as_typed(first.source.scaling), layout, {}, own, flags)
