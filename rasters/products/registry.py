"""Downloads as their providers lay them out. Each module says where one provider's files and stated facts are."""

from __future__ import annotations

import os
import re
from dataclasses import replace

from ...core.base.messages import ChangeMapError, Diagnostic, tr
from ..reading.source import Source
from . import copernicus_browser, folder, hyp3, landsat, netcdf, planet, sentinel2, sinergise, snap, stac_item, theia
from .folder import RASTER_PATTERN
from .product import ARCHIVE_PREFIXES, Product, ProductPackage

# The first that finds its own layout wins.
_PROVIDERS = sentinel2, landsat, snap, theia, planet, copernicus_browser, hyp3, netcdf, sinergise
_MANIFEST = r"manifest\.safe"
_SIGNS_OF_FILES_BESIDE = ".json", "analyticms", "composite_udm2"
# The files by which a product may be chosen, and how many folders deep below them its bands may lie
_CHOOSABLE = {
    sentinel2.METADATA_PATTERN: 5, landsat.METADATA_PATTERN: 1, snap.METADATA_PATTERN: 1,
    theia.METADATA_PATTERN: 1, stac_item.METADATA_PATTERN: 2,
    netcdf.CONTAINER_PATTERN: 0, r"MTD_TL\.xml|metadata\.xml": 2, _MANIFEST: 5,
}  # fmt: skip


def is_product(source: Source) -> bool:
    """Also a damaged one."""
    try:
        return find_product(source) is not None
    except ChangeMapError:
        return True


def may_be_product(path: str) -> bool:
    """Whether a path is a folder, an archive, or a file by which a product may be chosen."""
    name = os.path.basename(path)
    is_choosable = name.lower().endswith(tuple(ARCHIVE_PREFIXES)) or _depth_below(name) is not None
    return os.path.isdir(path) or (is_choosable and os.path.isfile(path))


def find_product(source: Source, warnings: list[Diagnostic] | None = None) -> Product | None:
    """The product that a source is. None leaves it to GDAL, which also knows some folders and archives as rasters.

    `warnings` gets one for each damaged file that the product can do without.
    """
    if not may_be_product(source.path):
        return None
    package = replace(_package_of(source), warnings=[] if warnings is None else warnings)
    if package.find_all(_MANIFEST) and not package.find_all(r"MTD_.*\.xml|.*\.jp2"):  # Sentinel-1
        return None
    return next(filter(None, (provider.read(package) for provider in _PROVIDERS)), None) or _plain_band_files(package)


def find_sidecar_product(source: Source, warnings: list[Diagnostic]) -> Product | None:
    """What the files beside a plain raster state of it: a STAC item, or the rest of a Planet scene."""
    if not (os.path.isfile(source.path) and re.fullmatch(RASTER_PATTERN, source.path, re.IGNORECASE)):
        return None
    try:
        # A series may have thousands of files in one folder, so this look must be quick.
        names = "/".join(os.listdir(os.path.dirname(source.path) or ".")).lower()
        if not any(sign in names for sign in _SIGNS_OF_FILES_BESIDE):
            return None
        package = replace(_package_around(source.path, source.label, depth=0), warnings=warnings)
        return planet.read(package) or _plain_band_files(package)
    except (ChangeMapError, OSError) as error:  # The raster can do without them.
        text = tr("The files beside {0} cannot be used, so any scaling or cloud mask that they hold is lost. {1}")
        warnings.append(Diagnostic(text.format(source.label, error), "unreadable-sidecars"))
        return None


def unsupported_product_error(source: Source) -> ChangeMapError:
    text = tr(
        "{0} is no product that ChangeMap supports, and GDAL cannot open it. Give a download's archive, folder or "
        "metadata file, with its band files in it. Any other bands open from a folder with one file for each, named "
        "like red.tif and nir.tif. Unpack an archive of many dates, and process Sentinel-1 "
        "to a terrain-corrected GeoTIFF first."
    )
    return ChangeMapError(text.format(source.label), "unsupported-product")


def _plain_band_files(package: ProductPackage) -> Product | None:
    """A chosen file takes in only what a STAC item ties to it."""
    own = stac_item.find_related_files(package) if package.selected_file else package
    return folder.read(own) if own else None


def _package_of(source: Source) -> ProductPackage:
    path = source.path
    if os.path.isfile(header := re.sub(r"\.data$", ".dim", path)):  # SNAP's folder stands for the file beside it.
        path = header
    if re.fullmatch(_MANIFEST, os.path.basename(path), re.IGNORECASE):
        path = os.path.dirname(path)
    if source.member_files:
        return ProductPackage(path, tuple(sorted(source.member_files)), source.label)
    if os.path.isdir(path):
        return ProductPackage.from_folder(path, source.label)
    if path.lower().endswith(tuple(ARCHIVE_PREFIXES)):
        return ProductPackage.from_archive(path, source.label)
    return _package_around(path, source.label, _depth_below(os.path.basename(path)) or 0)


def _package_around(path: str, label: str, depth: int) -> ProductPackage:
    parent, name = os.path.split(path)
    return replace(ProductPackage.from_folder(parent, label, depth), selected_file=name)


def _depth_below(name: str) -> int | None:
    return next((depth for pattern, depth in _CHOOSABLE.items() if re.fullmatch(pattern, name, re.IGNORECASE)), None)
