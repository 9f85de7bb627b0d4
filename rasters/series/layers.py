"""Puts the layers of one date together as an image, from whichever files they come."""

from __future__ import annotations

import datetime
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

from ...core.base.bands import Band
from ...core.base.facts import stated
from ...core.base.messages import ChangeMapError, tr
from ...core.base.record import ImageRecord
from ...core.base.scaling import UNSCALED
from ...core.recognise.names import band_code, words
from ...core.recognise.roles import index_named, is_auxiliary, role_named, with_roles
from ...core.recognise.sensor import level_named, sensor_of
from ..products.filenames import split_names
from .offers import DatedLayer, Offer, band_of_file, own_name


def whole_and_partial(offers: Sequence[Offer]) -> tuple[list[Offer], list[DatedLayer]]:
    """The images that are whole, and the layers of those that complete each other, as a stack and its SCL do."""
    by_date = defaultdict(list)
    for offer in offers:
        by_date[offer.day].append(offer)
    whole, layers = [], []
    for date, members in by_date.items():
        contents = {tuple(_meaning(part.band) for part in offer.parts) for offer in members if offer.parts}
        has_named_part = any(len(meanings) == 1 and meanings[0] for meanings in contents)
        for offer in members:
            if offer.parts and has_named_part and len(contents) > 1:
                layers += [part._replace(date=date) for part in offer.parts]
            else:
                whole.append(offer)
    return whole, layers


def _meaning(name: str) -> Hashable:
    """What a band is, whatever else its name holds. None if it does not say."""
    if is_auxiliary(name):
        return tuple(filter(is_auxiliary, words(name).split())), "pixel" in words(name)
    return index_named(name) or role_named(name) or band_code(name) or None


def images_of_layers(layers: Sequence[DatedLayer]) -> list[Offer]:
    """The layers of one date are an image. Where a band comes twice on a date, the second starts another."""
    stems = {layer.source.path: own_name(layer.source.path) for layer in layers}
    told_apart = split_names([f"{stem}.tif" for stem in dict.fromkeys(stems.values())])[1]
    of_file = {path: told_apart.get(f"{stem}.tif") or band_of_file(path) for path, stem in stems.items()}
    images: dict[tuple[datetime.date, int], list[DatedLayer]] = defaultdict(list)
    counts: Counter[object] = Counter()
    for layer in layers:
        name = layer.band if layer.band or layer.of_one_date else of_file[layer.source.path]
        nameless = layer.source.path, layer.of_one_date and layer.number
        meaning = layer.date, _meaning(name) or nameless
        images[layer.date, counts[meaning]].append(layer._replace(band=name))
        counts[meaning] += 1
    return [offer for members in images.values() if (offer := _as_image(members))]


def _as_image(layers: list[DatedLayer]) -> Offer | None:
    first = layers[0]
    context = f"{first.name} {own_name(first.source.path)}"
    sensor = sensor_of([layer.band for layer in layers], context)
    numbered = dict(enumerate(layers, 1))
    bands = with_roles([Band(number, layer.band) for number, layer in numbered.items()], sensor)
    if absent := set(first.source.bands) - set(numbered):
        text = tr("The images in {0} have no band {1}. Choose among their bands, 1 to {2}.")
        raise ChangeMapError(text.format(first.source.label, min(absent), len(layers)), "no-such-band")
    measured = [
        band if (tag := numbered[band.number].tag) == UNSCALED else band.with_scaling(tag)
        for band in bands
        if (band.number in first.source.bands if first.source.bands else not band.auxiliary)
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
