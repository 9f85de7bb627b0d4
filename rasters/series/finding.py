"""Which images are meant by the rasters, products and folders that the user gives?"""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

from ...core.base.messages import ChangeMapError, tr
from ...core.recognise.dates import dates_in
from ...core.recognise.names import words
from ...core.recognise.roles import is_auxiliary, is_band_name
from ..products import find_product, variables
from ..products.filenames import band_files, split_names
from ..products.package import ARCHIVES, Package, stem_of
from ..reading.source import Source
from .offers import has_dated_layers

_RASTERS = r".*\.(tiff?|jp2|img|dat|vrt)"
_METADATA = r".*\.(txt|xml|json)"
_PLANET_MASK = r".*_udm2?(_\w+)?\.tif"  # Its scene finds it.


def images_among(sources: Iterable[Source], masks: Iterable[Source]) -> list[Source]:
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
    return sorted({(one.path, one.only): one for one in found}.values(), key=lambda one: (one.path, one.only))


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
        elif name.lower().endswith(tuple(ARCHIVES)) or re.fullmatch(variables.CONTAINERS, name, re.IGNORECASE):
            found += _variables_of(entry)
    return [*found, *_grouped_by_scene(folder.path, rasters)]


def _is_one_image(folder: Source) -> bool:
    """Whether it is a provider's download with metadata of its own. Plain band files are gathered by their names."""
    if folder.path.upper().rstrip("/\\").endswith((".SAFE", ".DATA")):
        return True
    names = Package.of_folder(folder.path, folder.label, depth=0)
    if len({stem_of(name) for name in names.matching(r".*MTL\.\w+|.*MTD_(MSIL\w+|ALL)\.xml|tileInfo\.json")}) != 1:
        return False
    with suppress(ChangeMapError):  # As when it holds other scenes too
        product = find_product(folder)
        return bool(product) and len(set(filter(None, dates_in(band_files(names)).dates))) < 2
    return False


def _variables_of(source: Source) -> list[Source]:
    """A NetCDF file may hold a variable for each band, whose layers are the dates."""
    if not re.fullmatch(variables.CONTAINERS, source.path, re.IGNORECASE):
        return [source]
    layered = {address: band for address, (band, layers) in variables.variables_in(source).items() if layers > 1}
    return [replace(source, path=address, name=band.name) for address, band in layered.items()] or [source]


def _grouped_by_scene(folder: str, files: list[Source]) -> Iterator[Source]:
    """The files of one scene that each hold one band become one image, with the metadata beside them."""
    scenes = defaultdict(list)
    for source in files:
        if not re.fullmatch(_PLANET_MASK, source.path, re.IGNORECASE):
            scenes[_scene_of(source.path)].append(source)
    metadata = defaultdict(list)
    for name in Package.of_folder(folder, "", depth=0).matching(_METADATA):
        metadata[_scene_of(name)].append(name)
    for scene, members in scenes.items():
        names = [os.path.basename(source.path) for source in members]
        bands = split_names(names)[1]
        images = [source for source, name in zip(members, names) if not is_auxiliary(bands.get(name, ""))]
        if len(set(bands.values())) > 1 and images and not has_dated_layers(images[0]):
            beside = metadata[scene] + (metadata[()] if len(scenes) == 1 and scene else [])
            own = dict.fromkeys([os.path.basename(images[0].path), *names, *beside])  # The first names it.
            yield replace(images[0], path=folder, name="", only=tuple(own))
        else:
            yield from members


def _scene_of(path: str) -> tuple[str, ...]:
    """The numbers in a file's name, less those of a band or a pixel size. They tell its date, tile and processing."""
    stem = re.sub(r"(?i)(band|vcid|swir|nir|red ?edge)[-_ ]?\d+", "", stem_of(path.replace(os.sep, "/")))
    numbered = [word for word in words(stem).split() if re.search(r"\d", word) and not re.fullmatch(r"\d+k?m", word)]
    return tuple(word for word in numbered if not is_band_name(word))
