"""Finds the acquisitions among the rasters, products and folders that the user gives, and dates them."""

from __future__ import annotations

import datetime
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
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

_RASTER_PATTERN = r".*\.(tiff?|jp2|img|dat|vrt)"
_SIDECAR_PATTERN = r".*\.(txt|xml|json)"
_PRODUCT_METADATA_PATTERN = r".*MTL\.\w+|.*MTD_(MSIL\w+|ALL)\.xml|tileInfo\.json"
_PLANET_MASK_PATTERN = r".*_udm2?(_\w+)?\.tif"  # It is opened with its scene, so it is not listed by itself.
_MAX_LISTED_LABELS = 3


def discover_acquisitions(sources: Sequence[Source], runner: Runner, masks: Sequence[Source] = ()) -> list[Acquisition]:
    """Return all acquisitions in the sources, in order of date. The run's own `masks` are skipped if among them."""
    if not sources:
        text = tr("No images are given. Choose the rasters of all dates, or the folder that contains them.")
        raise ChangeMapError(text, "no-images")
    files = list(runner.map(read_contents, _find_image_sources(sources, masks)))
    runner.log_diagnostics(dict.fromkeys(warning for file in files for warning in file.warnings))
    date_formats = {file.parsed_dates.message: file.parsed_dates for file in files if file.parsed_dates}
    for parsed in date_formats.values():
        _log_date_format(parsed, runner)

    dated = _assign_dates([file.acquisition for file in files if file.acquisition], runner)
    complete, partial_layers = split_partial_acquisitions(dated)
    stack_layers = [layer for file in files for layer in file.layers]
    assembled = group_layers_by_date(stack_layers + partial_layers)
    return sorted(complete + assembled, key=lambda acquisition: acquisition.date)


def format_labels(acquisitions: Sequence[Acquisition]) -> str:
    """Return the names of the first few acquisitions and the number of the others, for a message."""
    names = ", ".join(acquisition.metadata.label for acquisition in acquisitions[:_MAX_LISTED_LABELS])
    unlisted = len(acquisitions) - _MAX_LISTED_LABELS
    return tr("{0} and {1} more").format(names, unlisted) if unlisted > 0 else names


def _find_image_sources(sources: Iterable[Source], masks: Iterable[Source]) -> list[Source]:
    """Return a source for each date's raster or product, and for each stack of dates, sorted and without duplicates."""
    found: list[Source] = []
    files_by_folder: dict[str, list[Source]] = defaultdict(list)
    for source in {source.path: source for source in sources}.values():
        if os.path.isdir(source.path):
            inside = _search_folder(source)
            if not inside:
                text = tr("The folder {0} has no rasters or products. Choose the folder with the images of all dates.")
                raise ChangeMapError(text.format(source.label), "no-images-in-folder")
            found += inside
        elif _matches(_RASTER_PATTERN, source.path) and os.path.isfile(source.path):
            files_by_folder[os.path.dirname(source.path)].append(source)
        else:
            found += _expand_variables(source)
    for folder, files in files_by_folder.items():
        found += _group_band_files(folder, files)
    mask_paths = {mask.path for mask in masks}
    unique = {(source.path, source.member_files): source for source in found if source.path not in mask_paths}
    return [unique[key] for key in sorted(unique)]


def _search_folder(folder: Source) -> list[Source]:
    """Return the rasters, archives and products in a folder and its subfolders, skipping hidden entries."""
    if _is_product_folder(folder):
        return [folder]
    found = []
    rasters = []
    for name in sorted(name for name in os.listdir(folder.path) if not name.startswith(".")):
        entry = replace(folder, path=os.path.join(folder.path, name))
        if os.path.isdir(entry.path):
            found += _search_folder(entry)
        elif _matches(_RASTER_PATTERN, name):
            rasters.append(entry)
        elif name.lower().endswith(tuple(ARCHIVE_PREFIXES)) or _matches(netcdf.CONTAINER_PATTERN, name):
            found += _expand_variables(entry)
    return [*found, *_group_band_files(folder.path, rasters)]


def _is_product_folder(folder: Source) -> bool:
    """Return whether a folder is a provider's product of one date, with its metadata. Plain band files are not."""
    if folder.path.upper().rstrip("/\\").endswith((".SAFE", ".DATA")):
        return True
    package = ProductPackage.from_folder(folder.path, folder.label, depth=0)
    if len({file_stem(name) for name in package.find_all(_PRODUCT_METADATA_PATTERN)}) != 1:
        return False
    try:
        if not find_product(folder):
            return False
        dates = parse_series_dates(list_band_files(package)).dates
    except ChangeMapError:  # For example, the folder holds other scenes too.
        return False
    return len(set(filter(None, dates))) < 2


def _expand_variables(source: Source) -> list[Source]:
    """Return each variable of a NetCDF cube, which is one band on many dates. Any other source is returned as it is."""
    if not _matches(netcdf.CONTAINER_PATTERN, source.path):
        return [source]
    variables = [
        replace(source, path=address, name=band.name)
        for address, (band, layer_count) in netcdf.list_variables(source).items()
        if layer_count > 1
    ]
    return variables or [source]


def _group_band_files(folder: str, files: list[Source]) -> Iterator[Source]:
    """Yield one source for the single-band files of each scene and their sidecars, and other files as they are."""
    scenes = defaultdict(list)
    for source in files:
        if not _matches(_PLANET_MASK_PATTERN, source.path):
            scenes[_scene_key(source.path)].append(source)
    sidecars = defaultdict(list)
    for name in ProductPackage.from_folder(folder, "", depth=0).find_all(_SIDECAR_PATTERN):
        sidecars[_scene_key(name)].append(name)

    for scene, members in scenes.items():
        names = [os.path.basename(source.path) for source in members]
        _, band_names = split_scene_and_band_names(names)
        images = [source for source, name in zip(members, names) if not is_auxiliary(band_names.get(name, ""))]
        if len(set(band_names.values())) < 2 or not images or has_dated_layers(images[0]):
            yield from members
            continue
        member_files = [os.path.basename(images[0].path), *names, *sidecars[scene]]  # The first names the image.
        if len(scenes) == 1:  # Sidecars without a number in their names can only belong to this scene.
            member_files += sidecars[()]
        yield replace(images[0], path=folder, name="", member_files=tuple(dict.fromkeys(member_files)))


def _scene_key(path: str) -> tuple[str, ...]:
    """Return the words with digits in a file's name, except bands and pixel sizes: its date, tile and processing."""
    stem = re.sub(r"(?i)(band|vcid|swir|nir|red ?edge)[-_ ]?\d+", "", file_stem(path.replace(os.sep, "/")))
    numbered = [word for word in normalise_name(stem).split() if re.search(r"\d", word)]
    return tuple(word for word in numbered if not re.fullmatch(r"\d+k?m", word) and not is_band_name(word))


def _matches(pattern: str, name: str) -> bool:
    return bool(re.fullmatch(pattern, name, re.IGNORECASE))


def _assign_dates(acquisitions: list[Acquisition], runner: Runner) -> list[Acquisition]:
    """Give every acquisition a date, or raise.

    A stated date is kept. The others are taken from each type of hint in turn. File names are always accepted, and the
    other types only if they are plausible.
    """
    dates = [_stated_date(acquisition) for acquisition in acquisitions]
    for hint_type, parsed in _parse_date_hints(acquisitions):
        adds_a_date = any(hinted and not known for known, hinted in zip(dates, parsed.dates))
        if not adds_a_date or not (hint_type == "file" or _are_plausible(parsed.dates, dates)):
            continue
        dates = [known or hinted for known, hinted in zip(dates, parsed.dates)]
        if hint_type == "tiff_tag":
            text = tr(
                "Some dates come from the tag TIFFTAG_DATETIME, which may be the day on which the file was saved. "
                "Check that they are the acquisition dates."
            )
            runner.warn(text, "date-from-tiff-tag")
        else:
            _log_date_format(parsed, runner)
    if undated := [acquisition for acquisition, date in zip(acquisitions, dates) if not date]:
        text = tr(
            "No acquisition date was found for {0}, in a name or in metadata. Put the date into the file's name, like "
            "2020-01-31, or leave the file out. If its layers are dates, put the date into each layer's name."
        )
        raise ChangeMapError(text.format(format_labels(undated)), "undated-images")
    return [_with_date(acquisition, date) for acquisition, date in zip(acquisitions, dates) if date]


def _stated_date(acquisition: Acquisition) -> datetime.date | None:
    date = acquisition.metadata.date
    return date.value if date and date.origin > Origin.INFERRED else None


def _with_date(acquisition: Acquisition, date: datetime.date) -> Acquisition:
    if date == acquisition.date:
        return acquisition
    return replace(acquisition, metadata=replace(acquisition.metadata, date=from_inference(date)))


def _parse_date_hints(acquisitions: list[Acquisition]) -> list[tuple[str, ParsedDates]]:
    """Return each type of hint with the dates that it gives. Types that give only months or years come last."""
    if not acquisitions:
        return []
    parsed = {
        hint_type: parse_series_dates([acquisition.date_hints[hint_type] for acquisition in acquisitions])
        for hint_type in acquisitions[0].date_hints
    }
    return sorted(parsed.items(), key=lambda entry: not entry[1].has_days)


def _are_plausible(hinted: Dates, known: Dates) -> bool:
    """Return False if the hinted dates mostly contradict the known ones, or if three or more are all the same day."""
    agreements = [one == other for one, other in zip(known, hinted) if one and other]
    dates = list(filter(None, hinted))
    is_constant = len(dates) > 2 and len(set(dates)) == 1
    return 2 * sum(agreements) >= len(agreements) and not is_constant


def _log_date_format(parsed: ParsedDates, runner: Runner) -> None:
    if parsed.is_ambiguous:
        runner.warn(parsed.message, "ambiguous-date-format")
    elif parsed.message:
        runner.note(parsed.message)
