"""What each file offers: one image with what may tell its date, or layers that make the images of many dates."""

from __future__ import annotations

import datetime
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ...core.base.bands import COLOURS
from ...core.base.messages import ChangeMapError, Diagnostic, tr
from ...core.base.record import ImageRecord
from ...core.base.scaling import Scaling
from ...core.base.scene import Shape
from ...core.recognise.dates import Spelling, dates_in, infer_date_from_tags
from ...core.recognise.roles import is_band_name, role_named
from ..images.image import Image, ImageFiles
from ..products.package import stem_of
from ..reading.grid import Grid
from ..reading.raster import Raster
from ..reading.source import Source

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
    of_one_date: bool = False  # Whether all layers of its file are


@dataclass(frozen=True)
class Offer:
    """One image, whose `record` has all bands that could be compared.

    `hints` are the texts that may hold its date. If it is made of `layers`, each band's number leads to its own, and
    `flags` are those with quality flags. A plain raster has `parts`: its layers, should other files complete it.
    """

    source: Source
    record: ImageRecord
    layout: Layout
    hints: Mapping[str, str] = field(default_factory=dict)
    layers: Mapping[int, DatedLayer] = field(default_factory=dict)
    flags: Sequence[DatedLayer] = ()
    parts: Sequence[DatedLayer] = ()

    @property
    def day(self) -> datetime.date:
        return self.record.day

    @property
    def sources(self) -> list[Source]:
        return [self.source, *(layer.source for layer in (*self.layers.values(), *self.flags))]


class Contents(NamedTuple):
    """A file's one image, or else its layers, with how their dates were read. A result of ours has neither."""

    image: Offer | None = None
    layers: Sequence[DatedLayer] = ()
    spelling: Spelling | None = None
    warnings: Sequence[Diagnostic] = ()


def contents_of(source: Source) -> Contents:
    with closing(ImageFiles.open(replace(source, bands=()))) as files:
        if isinstance(files.reader, Raster) and (found := _dated_layers(files.reader, source)):
            return found._replace(warnings=files.warnings)
        parts = _parts_of(files.reader, source) if isinstance(files.reader, Raster) and not files.beside else []
        bands = files.bands
        if len(parts) == 1 and not bands[0].role and (role := role_named(parts[0].band)) not in (None, *COLOURS):
            bands = [replace(bands[0], name=parts[0].band, role=role)]  # A colour may be a place's name.
        named = replace(files, bands=bands)
        image = named.select([*map(named.band, source.bands)] or named.usual_bands)
        first = image.files[0]
        if first.metadata.get(_OWN_RESULT, "").endswith("series"):
            return Contents()
        layout = Layout.of(first)._replace(grid=image.grid, dtype=image.reader.dtype)
        offer = Offer(source, image.record, layout, _date_hints(image, source), parts=parts)
        return Contents(offer, warnings=image.warnings)


def _date_hints(image: Image, source: Source) -> dict[str, str]:
    """The texts that may hold an image's date, by where they come from. The surest come first."""
    metadata = {**image.files[0].band_metadata(1), **image.files[0].metadata}
    return {
        "file": os.path.basename(os.path.join(source.path.rstrip("/\\"), *source.only[:1])),
        "product": str(image.record.date.value if image.product and image.record.date else ""),
        "layer": f"{source.name} {image.bands[0].name}",
        "metadata": str(infer_date_from_tags(metadata, metadata) or ""),
        "folder": "/".join(re.split(r"[/\\]", source.path)[-4 : None if source.only else -1]),
        "saved": metadata.get("TIFFTAG_DATETIME", ""),
    }


def _parts_of(raster: Raster, source: Source) -> list[DatedLayer]:
    """Not dated yet."""
    names = [band.name for band in raster.bands]
    if len(names) == 1:
        names = [_if_a_band(names[0]) or band_of_file(source.path)]
    return [
        DatedLayer(source, Layout.of(raster), band.number, datetime.date.min, "", name, tag, of_one_date=True)
        for band, name, tag in zip(raster.bands, names, raster.tags)
    ]


def has_dated_layers(source: Source) -> bool:
    with closing(Raster(replace(source, bands=()))) as raster:
        return _dated_layers(raster, source) is not None


def _dated_layers(raster: Raster, source: Source) -> Contents | None:
    """None unless the layers have several dates."""
    if raster.paletted or len(raster.bands) < 2:
        return None
    names = [band.name or raster.file_behind(band.number) for band in raster.bands]
    spelling = dates_in(names)
    dates = [
        date or infer_date_from_tags(raster.band_metadata(band.number), raster.metadata)
        for date, band in zip(spelling.dates, raster.bands)
    ]
    if len(set(filter(None, dates))) < 2:
        return None
    layers, layout = [], Layout.of(raster)
    for band, name, date, tag in zip(raster.bands, names, dates, raster.tags):
        if date is None:
            text = tr("Layer {0} of {1} has no date in its name, '{2}'. Name it like 2020-01-31, or remove it.")
            raise ChangeMapError(text.format(band.number, source.label, name), "undated-layer")
        layers.append(DatedLayer(source, layout, band.number, date, name, _if_a_band(name), tag))
    return Contents(None, layers, spelling)


def _if_a_band(name: str) -> str:
    return name if is_band_name(name) else ""


def own_name(path: str) -> str:
    """A file's, or a variable's."""
    return stem_of(re.split(r"[:\\]", path)[-1])


def band_of_file(path: str) -> str:
    """Its name, if that says what it measures, or else that of a folder that is called nothing else."""
    folder = os.path.basename(os.path.dirname(path))
    is_bare = re.fullmatch(r"(?i)((sr|qa)_)?[^\W_]+", folder)
    return _if_a_band(own_name(path)) or (_if_a_band(folder) if is_bare else "")
