"""Gathers what is typed or stated of an image: by the user, by its provider, and by its files' own names and tags."""

from __future__ import annotations

import os
from dataclasses import replace

from ...core.base.bands import Band, Level
from ...core.base.facts import Fact, Origin, guessed, stated, surest
from ...core.base.record import ImageRecord
from ...core.base.scaling import UNSCALED, Scaling
from ...core.recognise.dates import date_in, parse_acquisition_date
from ...core.recognise.names import number_in
from ...core.recognise.roles import with_roles
from ...core.recognise.sensor import level_named, sensor_of
from ..products.product import Product
from ..reading.raster import Raster
from ..reading.source import Source
from .stack import Stack

LEVEL_KEY = "CHANGEMAP_LEVEL"  # In the layer that is made of a product


def of_raster(raster: Raster, beside: Product | None) -> tuple[ImageRecord, list[Band]]:
    """What a plain raster, or the files beside it, say of it as a whole, and all its bands."""
    if beside:
        own = [entry for entry in beside.bands if entry.file == beside.package.chosen and entry.layer]
        if len(own) == len(raster.bands):
            return beside.facts, [replace(entry.band, number=entry.layer or 1) for entry in own]
    bands, file_name = raster.bands, os.path.splitext(os.path.basename(raster.source.path))[0]
    names = [band.name for band in bands]
    sensor = sensor_of(names, file_name)
    level = level_named(" ".join([file_name, *names]))
    return ImageRecord(sensor=sensor, date=guessed(date_in(raster.label)), level=level), with_roles(bands, sensor)


def of_selection(known: ImageRecord, bands: list[Band], reader: Raster | Stack, source: Source) -> ImageRecord:
    """Add the bands that the reader has selected, and what their files say."""
    metadata = reader.files[0].metadata
    date = parse_acquisition_date(metadata)
    level = next((level for level in Level if level.value == metadata.get(LEVEL_KEY)), None)
    nodata = [Fact(float(value), Origin.TYPED if value == source.nodata else Origin.STATED) for value in reader.nodata]
    is_product = isinstance(reader, Stack)
    if reader.dtype.kind == "f" and not known.calibrated:
        # Providers scale whole numbers. Whoever saved them as fractions may have applied the scaling.
        bands = [band.with_doubted_scaling() if band.is_reflective else band for band in bands]
    record = replace(
        known,
        label=source.label,
        bands=tuple(_with_tag(band, tag, is_product) for band, tag in zip(bands, reader.tags)),
        date=surest(known.date, stated(date)),
        level=surest(stated(level), known.level),
        sun_elevation=surest(known.sun_elevation, stated(number_in(metadata.get("SUN_ELEVATION")))),
        nodata=tuple(dict.fromkeys(nodata)),
    )
    return record.as_typed(source.scaling)


def _with_tag(band: Band, tag: Scaling, is_product: bool) -> Band:
    """What a product's metadata states counts for more than its files' tags. A plain raster's own tags come first."""
    if is_product and band.has_given_scaling:
        return band
    return replace(band, shown=tag) if tag == UNSCALED else band.with_scaling(tag)
