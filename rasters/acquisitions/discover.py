"""Searches folders and archives for products and rasters.

A folder may be one product. Otherwise its files are grouped into scenes by the numbers in their names, and each scene
is offered to the providers. What no provider reads is a plain raster.
"""

from __future__ import annotations

import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from ...core.base.jobs import check_cancelled
from ...core.base.messages import ChangeMapError, Diagnostic
from ...core.metadata.cloud_masks import is_plain_mask
from ...core.metadata.names import is_band_name, normalise_name
from ..products import folder, registry, snap
from ..products.product import BAND_DRIVERS, Product, ProductPackage, file_stem, is_archive
from ..reading.cube import is_cube
from ..reading.source import Source

_RASTER_PATTERN = r".*\.(tiff?|jp2|img|dat|vrt)|.*mask.*\.png"
_CONTAINER_PATTERN = r".*\.(hdf|he?5)"
_SELF_CONTAINED_DRIVERS = "ENVI", "HFA", "PNG", "netCDF", "HDF4", "HDF4Image", "HDF5", "HDF5Image"
_SIDECAR_PATTERN = r".*\.(txt|xml|json|gml)"
_SCENE_SUBFOLDER_PATTERN = r"R\d+m|MASKS|DATA|qi|preview"  # In these, providers keep parts of the scenes above them.


class FoundSource(NamedTuple):
    """A product, or else a raster or an archive. `unused` names the files of a product that it does not read."""

    source: Source
    product: Product | None = None
    unused: Sequence[str] = ()


def find_images(sources: Iterable[Source], warnings: list[Diagnostic]) -> Iterator[FoundSource]:
    """Yield the products and rasters among some sources, or in them. An archive is left for `search` to open."""
    files_by_folder = defaultdict(list)
    for source in {source.path: source for source in sources}.values():
        if _matches(folder.RASTER_PATTERN, source.path) and os.path.isfile(source.path):
            files_by_folder[os.path.dirname(source.path)].append(source)
        else:
            yield from [FoundSource(source)] if is_archive(source.path) else search(source, warnings)
    for path, files in files_by_folder.items():
        yield from _group_listed_files(path, files, warnings)


def search(source: Source, warnings: list[Diagnostic]) -> list[FoundSource]:
    """Return what a folder, an archive or a metadata file holds. If that is nothing, GDAL may open it as a raster."""
    if not registry.may_be_product(source.path):
        return [FoundSource(source)]
    package = replace(registry.open_package(source), warnings=warnings)
    if package.selected_file:
        return [FoundSource(source, registry.read_product(package))]
    return list(_search_folder(source, package, "", [])) or [FoundSource(source)]


def scene_key(name: str) -> tuple[str, ...]:
    """Return the words with digits in a file's stem, except bands and pixel sizes: its date, tile and processing."""
    stem = re.sub(r"(?i)(band|vcid|swir|nir|red ?edge)[-_ ]?\d\d?(?!\d)", "", name)
    numbered = [word for word in normalise_name(stem).split() if re.search(r"\d", word)]
    return tuple(word for word in numbered if not re.fullmatch(r"\d+k?m|\db|r\d", word) and not is_band_name(word))


def _search_folder(source: Source, package: ProductPackage, path: str, inherited: list[str]) -> Iterator[FoundSource]:
    """Yield what lies in one of a package's folders and below it. `path` is relative, and empty or ends in a slash.

    `inherited` are the metadata files of the folders above, if those hold no other images.
    """
    check_cancelled()
    label = f"'{posixpath.basename(path[:-1])}'" if path else source.label
    package = replace(package, label=label)
    own, subfolders = _split_folder(package.files, path)
    for header in package.subset(own).find_all(snap.METADATA_PATTERN):
        bands = subfolders.pop(f"{file_stem(header)}.data", [])
        if product := registry.read_product(replace(package.subset([header, *bands]), label=f"'{file_stem(header)}'")):
            yield FoundSource(_product_source(source, package, header), product)

    images = [file for file in own if _is_image_file(file) and not _is_redundant(package, file, subfolders)]
    metadata_files = package.subset(own).find_all(registry.FOLDER_METADATA_PATTERN)
    if metadata_files and (product := _read_scene(package)):
        used = {entry.file for entry in product.bands}
        scenes = {scene_key(file_stem(file)) for file in used}
        in_folder = [file for file in images if file.count("/") == path.count("/")]
        foreign = [file for file in in_folder if scene_key(file_stem(file)) not in scenes]
        yield from _with_other_rasters(_product_source(source, package, path), product, set(images) - set(foreign))
        images = [file for file in folder.list_band_files(package.subset(foreign)) if folder.may_be_band(file)]
        subfolders = {name: files for name, files in subfolders.items() if used.isdisjoint(files)}

    sidecars = [*inherited, *package.subset(own).find_all(_SIDECAR_PATTERN)]
    scene_source = source if is_archive(source.path) else replace(source, path="")
    for scene in _split_into_scenes(package, images, sidecars):
        files = [file for file in scene.files if _is_image_file(file)]
        if product := _read_scene(scene):
            yield from _with_other_rasters(scene_source, product, files)
        else:
            yield from (FoundSource(_file_source(source, package, file)) for file in files)
    branches = {name: files for name, files in subfolders.items() if any(map(_is_image_file, files))}
    for name, files in branches.items():
        passed_on = sidecars if len(branches) == 1 and not images and not metadata_files else []
        yield from _search_folder(source, package.subset(files), f"{path}{name}/", passed_on)


def _group_listed_files(path: str, sources: list[Source], warnings: list[Diagnostic]) -> Iterator[FoundSource]:
    """Yield a product for the files of each scene that the user has listed from one folder, and others as they are."""
    by_name = {os.path.basename(source.path): source for source in sources}
    label = f"'{os.path.basename(path)}'"
    package = replace(ProductPackage.from_folder(path, label, depth=0), warnings=warnings)
    for scene in _split_into_scenes(package, list(by_name), package.find_all(_SIDECAR_PATTERN)):
        files = [file for file in scene.files if file in by_name]
        if len(files) > 1 and (product := _read_scene(scene)):
            yield from _with_other_rasters(replace(by_name[files[0]], path=""), product, files)
        else:
            yield from (FoundSource(by_name[file]) for file in files)


def _split_folder(files: Iterable[str], path: str) -> tuple[list[str], dict[str, list[str]]]:
    """Return a folder's own files, and those below each of its subfolders by the subfolder's name."""
    own = []
    subfolders = defaultdict(list)
    for file in files:
        name, *below = file[len(path) :].split("/")
        if not below or (len(below) == 1 and re.fullmatch(_SCENE_SUBFOLDER_PATTERN, name)):
            own.append(file)
        else:
            subfolders[name].append(file)
    return own, subfolders


def _split_into_scenes(package: ProductPackage, images: list[str], sidecars: list[str]) -> Iterator[ProductPackage]:
    """Yield a package for each scene among a folder's images, with its metadata files."""
    scenes = defaultdict(list)
    for file in images:
        scenes[scene_key(file_stem(file))].append(file)
    sidecars_by_scene = defaultdict(list)
    for file in sidecars:
        sidecars_by_scene[scene_key(file_stem(file))].append(file)
    for key, files in scenes.items():
        check_cancelled()
        if len(scenes) == 1:
            yield package.subset(files + sidecars)
        else:
            common = posixpath.commonprefix([posixpath.basename(file) for file in files])
            label = f"'{common}'" if len(files) == 1 else f"'{common}*'"
            yield replace(package.subset(files + sidecars_by_scene[key]), label=label)


def _read_scene(package: ProductPackage) -> Product | None:
    """Read a package as one product, or return None if it is none or several."""
    try:
        return registry.read_product(package)
    except ChangeMapError as error:
        if error.code == "several-products":
            return None
        raise


def _with_other_rasters(source: Source, product: Product, files: Iterable[str]) -> Iterator[FoundSource]:
    """Yield a product, and as plain rasters those other files of its scene that its provider does not account for."""
    package = product.package
    others = sorted(set(files) - {entry.file for entry in product.bands})
    _, names = folder.split_scene_and_band_names([*(entry.file for entry in product.bands), *others])
    if product.is_band_folder:
        finest = folder.list_band_files(package)
        plain = [file for file in others if file in finest or not _matches(folder.RASTER_PATTERN, file)]
    else:
        plain = [file for file in others if is_plain_mask(names.get(file, "")) and not file.lower().endswith(".jp2")]
    yield FoundSource(source, product, [posixpath.basename(file) for file in others if file not in plain])
    yield from (FoundSource(_file_source(source, package, file)) for file in plain)


def _product_source(source: Source, package: ProductPackage, name: str) -> Source:
    """Return the source by which the user could choose a product: its file or folder, or the archive that it is in."""
    return source if is_archive(source.path) else replace(source, path=os.path.normpath(package.path(name)))


def _file_source(source: Source, package: ProductPackage, file: str) -> Source:
    """Return the source of a file that was found. A download's file may not be a VRT that leads outside it."""
    drivers = BAND_DRIVERS if _matches(folder.RASTER_PATTERN, file) else ()
    if package.root.startswith("/vsi"):
        return replace(source, path=package.path(file), name="", drivers=drivers or _SELF_CONTAINED_DRIVERS)
    return replace(source, path=os.path.normpath(package.path(file)), name="", drivers=drivers)


def _is_redundant(package: ProductPackage, file: str, subfolders: Container[str]) -> bool:
    """Return whether a file is an archive beside its unpacked copy, or a VRT of files that are found anyway."""
    if is_archive(file):
        stem = file_stem(file.removesuffix(".gz"))
        return stem in subfolders or f"{stem}.SAFE" in subfolders
    if not file.lower().endswith(".vrt"):
        return False
    parts = re.findall(r">([^<>]+)</SourceFilename>", package.read_text(file).replace("\\", "/"))
    names = {posixpath.basename(name) for name in package.files}
    return bool(parts) and all(posixpath.basename(part) in names and ".." not in part for part in parts)


def _is_image_file(file: str) -> bool:
    is_raster = _matches(_RASTER_PATTERN, posixpath.basename(file)) or _matches(_CONTAINER_PATTERN, file)
    return is_raster or is_archive(file) or is_cube(file)


def _matches(pattern: str, name: str) -> bool:
    return bool(re.fullmatch(pattern, name, re.IGNORECASE))
