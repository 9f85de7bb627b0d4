"""Reads THEIA's Sentinel-2 and Landsat surface reflectance from the MAJA processor, and its monthly syntheses.

It follows CESBIO's "Sentinel-2 output format" and "THEIA's L2A product format".
"""

from __future__ import annotations

from dataclasses import replace

from ...core.base.messages import ChangeMapError, tr
from ...core.metadata.bands import ProcessingLevel
from ...core.metadata.dates import parse_date
from ...core.metadata.names import parse_number, parse_sensor
from ...core.metadata.origin import from_metadata
from ...core.metadata.scaling import Scaling
from ...core.metadata.sensors import LANDSAT_OLI, LANDSAT_TM, SENTINEL_2
from . import folder
from .product import Product, ProductPackage, file_stem

METADATA_PATTERN = r".*_MTD_ALL\.xml"
_REFLECTANCE_TYPES = "FRE", "FRC", "SRE"  # In order of preference. The first two are corrected for slope effects.
_MASK_NAMES = "CLM", "MG2", "EDG", "FLG"
_RESOLUTIONS = "R1", "XS", "R2"  # The finest first
_DEFAULT_QUANTIFICATION = 10_000
_NODATA_VALUES = (-10_000,)


def read(package: ProductPackage) -> Product | None:
    """Read the bands and the masks, with or without the metadata file, or return None if there are no such bands."""
    metadata_file = package.find_one(METADATA_PATTERN)
    if package.selected_file and not metadata_file:
        return None
    if metadata_file:
        scene = file_stem(metadata_file)[: -len("MTD_ALL")]
        package = package.subset_for_scene(scene)
    band_files = _find_band_files(package)
    if not band_files:
        return None
    name = file_stem(band_files[0])
    sensor = parse_sensor(name.split("_")[0], (SENTINEL_2, LANDSAT_OLI, LANDSAT_TM))
    if not sensor:
        text = tr(
            "Only THEIA's Sentinel-2 and Landsat products are supported, and {0} is named as neither. Put the bands "
            "in a folder of their own, under names such as red.tif and nir.tif."
        )
        raise ChangeMapError(text.format(package.label), "unsupported-theia-sensor")
    files = band_files + _find_mask_files(package)
    if metadata_file:
        files.append(metadata_file)
    product = folder.read(package.subset(files), from_metadata(sensor))
    if not product:
        return None
    texts = {element.name: element.text for element in package.read_xml(metadata_file)} if metadata_file else {}
    quantification = parse_number(texts.get("REFLECTANCE_QUANTIFICATION_VALUE")) or _DEFAULT_QUANTIFICATION
    product = product.with_scaling(Scaling(1 / quantification), nodata=_NODATA_VALUES)
    product = product.with_metadata(level=from_metadata(ProcessingLevel.SURFACE), date=from_metadata(parse_date(name)))
    return replace(product, title=tr("THEIA product"))


def _find_band_files(package: ProductPackage) -> list[str]:
    """Return the band files of the most preferred type of reflectance that is present."""
    for reflectance_type in _REFLECTANCE_TYPES:
        if files := package.find_all(rf".*_{reflectance_type}_B\d+A?\.tiff?"):
            return files
    return []


def _find_mask_files(package: ProductPackage) -> list[str]:
    """Return the file of each mask that is present, at its finest resolution."""
    masks = []
    for name in _MASK_NAMES:
        files = [file for resolution in _RESOLUTIONS for file in package.find_all(rf".*_{name}_{resolution}\.tiff?")]
        if files:
            masks.append(files[0])
    return masks
