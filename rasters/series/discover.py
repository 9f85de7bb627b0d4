"""Which images are meant by the rasters, products and folders that the user gives?

From what the user gives to a list of images in order of date.
"""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from ...core.base.messages import ChangeMapError, tr
from ...core.base.runner import Runner
from ...core.metadata.dates import Dates, ParsedDates, parse_series_dates
from ...core.metadata.names import is_auxiliary, is_band_name, normalise_name
from ...core.metadata.origin import Origin, from_inference
from ..products import netcdf
from ..products.folder import list_band_files, split_scene_and_band_names
from ..products.product import ARCHIVE_PREFIXES, ProductPackage, file_stem
from ..products.registry import find_product
from ..reading.source import Source
from .acquisitions import Acquisition, group_layers_by_date, has_dated_layers, read_contents, split_partial_acquisitions

_RASTERS = r".*\.(tiff?|jp2|img|dat|vrt)"
_METADATA = r".*\.(txt|xml|json)"
_PLANET_MASK = r".*_udm2?(_\w+)?\.tif"  # Its scene finds it.


def find_image_sources(sources: Iterable[Source], masks: Iterable[Source]) -> list[Source]:
    """Each is one date's raster or product, or a file whose layers are dates. One that is given twice counts once."""
    found: list[Source] = []
    files_in: dict[str, list[Source]] = defaultdict(list)
    for source in {source.path: source for source in sources}.values():
        if os.path.isdir(source.path):
            if not (inside := _in_folder(source)):
                raise _empty_folder_error(source)
            found += inside
        elif re.fullmatch(_RASTERS, source.path, re.IGNORECASE) and os.path.isfile(source.path):
            files_in[os.path.dirname(source.path)].append(source)
        else:
            found += _variables_of(source)
    for folder, files in files_in.items():
        found += _grouped_by_scene(folder, files)
    mask_paths = {mask.path for mask in masks}
    found = [one for one in found if one.path not in mask_paths]
    return sorted(
        {(one.path, one.member_files): one for one in found}.values(), key=lambda one: (one.path, one.member_files)
    )


def _empty_folder_error(folder: Source) -> ChangeMapError:
    text = tr("The folder {0} holds no rasters or products. Choose the folder with the images of all dates.")
    return ChangeMapError(text.format(folder.label), "no-images-in-folder")


def _in_folder(folder: Source) -> list[Source]:
    if _is_one_image(folder):
        return [folder]
    found, rasters = [], []
    for name in sorted(name for name in os.listdir(folder.path) if not name.startswith(".")):
        entry = replace(folder, path=os.path.join(folder.path, name))
        if os.path.isdir(entry.path):
            found += _in_folder(entry)
        elif re.fullmatch(_RASTERS, name, re.IGNORECASE):
            rasters.append(entry)
        elif name.lower().endswith(tuple(ARCHIVE_PREFIXES)) or re.fullmatch(
            netcdf.CONTAINER_PATTERN, name, re.IGNORECASE
        ):
            found += _variables_of(entry)
    return [*found, *_grouped_by_scene(folder.path, rasters)]


def _is_one_image(folder: Source) -> bool:
    """Whether it is a provider's download with metadata of its own. Plain band files are gathered by their names."""
    if folder.path.upper().rstrip("/\\").endswith((".SAFE", ".DATA")):
        return True
    names = ProductPackage.from_folder(folder.path, folder.label, depth=0)
    if len({file_stem(name) for name in names.find_all(r".*MTL\.\w+|.*MTD_(MSIL\w+|ALL)\.xml|tileInfo\.json")}) != 1:
        return False
    with suppress(ChangeMapError):  # As when it holds other scenes too
        product = find_product(folder)
        return bool(product) and len(set(filter(None, parse_series_dates(list_band_files(names)).dates))) < 2
    return False


def _variables_of(source: Source) -> list[Source]:
    """A NetCDF file may hold a variable for each band, whose layers are the dates."""
    if not re.fullmatch(netcdf.CONTAINER_PATTERN, source.path, re.IGNORECASE):
        return [source]
    layered = {address: band for address, (band, layers) in netcdf.list_variables(source).items() if layers > 1}
    return [replace(source, path=address, name=band.name) for address, band in layered.items()] or [source]


def _grouped_by_scene(folder: str, files: list[Source]) -> Iterator[Source]:
    """The files of one scene that each hold one band become one image, with the metadata beside them."""
    scenes = defaultdict(list)
    for source in files:
        if not re.fullmatch(_PLANET_MASK, source.path, re.IGNORECASE):
            scenes[_scene_of(source.path)].append(source)
    metadata = defaultdict(list)
    for name in ProductPackage.from_folder(folder, "", depth=0).find_all(_METADATA):
        metadata[_scene_of(name)].append(name)
    for scene, members in scenes.items():
        names = [os.path.basename(source.path) for source in members]
        bands = split_scene_and_band_names(names)[1]
        images = [source for source, name in zip(members, names) if not is_auxiliary(bands.get(name, ""))]
        if len(set(bands.values())) > 1 and images and not has_dated_layers(images[0]):
            beside = metadata[scene] + (metadata[()] if len(scenes) == 1 and scene else [])
            own = dict.fromkeys([os.path.basename(images[0].path), *names, *beside])  # The first names it.
            yield replace(images[0], path=folder, name="", member_files=tuple(own))
        else:
            yield from members


def _scene_of(path: str) -> tuple[str, ...]:
    """The numbers in a file's name, less those of a band or a pixel size. They tell its date, tile and processing."""
    stem = re.sub(r"(?i)(band|vcid|swir|nir|red ?edge)[-_ ]?\d+", "", file_stem(path.replace(os.sep, "/")))
    numbered = [
        word for word in normalise_name(stem).split() if re.search(r"\d", word) and not re.fullmatch(r"\d+k?m", word)
    ]
    return tuple(word for word in numbered if not is_band_name(word))


_MOST_NAMED = 3


def discover_acquisitions(sources: Sequence[Source], runner: Runner, masks: Sequence[Source] = ()) -> list[Acquisition]:
    """Every image, with its date. The run's own `masks` may lie among them."""
    if not sources:
        raise ChangeMapError(
            tr("No images are given. Choose the rasters of all dates, or the folder that holds them."), "no-images"
        )
    contents = list(runner.map(read_contents, find_image_sources(sources, masks)))
    runner.log_diagnostics(dict.fromkeys(warning for one in contents for warning in one.warnings))
    for spelling in {one.parsed_dates.message: one.parsed_dates for one in contents if one.parsed_dates}.values():
        _tell(spelling, runner)
    offers = _dated([one.acquisition for one in contents if one.acquisition], runner)
    offers, parts = split_partial_acquisitions(offers)
    offers += group_layers_by_date([*(layer for one in contents for layer in one.layers), *parts])
    return sorted(offers, key=lambda offer: offer.date)


def format_labels(offers: Sequence[Acquisition]) -> str:
    """Their names, for a message."""
    names = ", ".join(offer.metadata.label for offer in offers[:_MOST_NAMED])
    return names if len(offers) <= _MOST_NAMED else tr("{0} and {1} more").format(names, len(offers) - _MOST_NAMED)


def _tell(spelling: ParsedDates, runner: Runner) -> None:
    if spelling.is_ambiguous:
        runner.warn(spelling.message, "ambiguous-date-format")
    elif spelling.message:
        runner.note(spelling.message)


def _dated(offers: list[Acquisition], runner: Runner) -> list[Acquisition]:
    """A stated date comes first. Then each kind of hint is tried, unless it contradicts the dates that are known."""
    dates = [
        offer.date if offer.metadata.date and offer.metadata.date.origin > Origin.INFERRED else None for offer in offers
    ]
    for kind, spelling in _spellings_of_hints(offers):
        adds_a_date = any(date and not known for known, date in zip(dates, spelling.dates))
        if adds_a_date and (kind == "file" or _is_plausible(spelling.dates, dates)):
            dates = [known or date for known, date in zip(dates, spelling.dates)]
            if kind == "saved":
                text = tr("Some dates come from the tag TIFFTAG_DATETIME, which may be the day of saving. Check it.")
                runner.warn(text, "date-from-tiff-tag")
            else:
                _tell(spelling, runner)
    if undated := [offer for offer, date in zip(offers, dates) if not date]:
        text = tr(
            "No date was found for {0}, in a name or in metadata. Put the date into the file's name, as 2020-01-31, or "
            "leave the file out. If its layers are dates, name each layer so."
        )
        raise ChangeMapError(text.format(format_labels(undated)), "undated-images")
    return [
        offer if date == offer.date else replace(offer, metadata=replace(offer.metadata, date=from_inference(date)))
        for offer, date in zip(offers, dates)
    ]


def _spellings_of_hints(offers: list[Acquisition]) -> list[tuple[str, ParsedDates]]:
    """The dates that each kind of hint gives. Those without days come last."""
    kinds = offers[0].date_hints if offers else ()
    spellings = {kind: parse_series_dates([offer.date_hints[kind] for offer in offers]) for kind in kinds}
    return sorted(spellings.items(), key=lambda entry: not entry[1].has_days)


def _is_plausible(hinted: Dates, known: Dates) -> bool:
    """Not if they mostly contradict the known dates, or are all one day."""
    found = list(filter(None, hinted))
    agreeing = [one == other for one, other in zip(known, hinted) if one and other]
    return 2 * sum(agreeing) >= len(agreeing) and not (len(found) > 2 and len(set(found)) == 1)
