"""Sentinel-2 and Landsat as THEIA's MAJA processor corrects them, and its monthly syntheses.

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
_KINDS = "FRE", "FRC", "SRE"  # The first two are corrected for the light on slopes.
_MASKS = "CLM", "MG2", "EDG", "FLG"
_GRIDS = "R1", "XS", "R2"  # The finest first
_QUANTIFICATION, _NODATA = 10_000, (-10_000,)


def read(package: ProductPackage) -> Product | None:
    metadata = package.find_one(METADATA_PATTERN)
    if package.selected_file and not metadata:
        return None
    if metadata:
        scene = file_stem(metadata)[: -len("MTD_ALL")]
        package = package.subset_for_scene(scene)
    bands = next(filter(None, (package.find_all(rf".*_{kind}_B\d+A?\.tiff?") for kind in _KINDS)), None)
    if not bands:
        return None
    name = file_stem(bands[0])
    sensor = parse_sensor(name.split("_")[0], (SENTINEL_2, LANDSAT_OLI, LANDSAT_TM))
    if not sensor:
        text = tr(
            "Of THEIA's products, only those of Sentinel-2 and Landsat are supported, and {0} is named as neither. "
            "Put the bands in a folder of their own, under names such as red.tif and nir.tif."
        )
        raise ChangeMapError(text.format(package.label), "unsupported-theia-sensor")
    masks = ([file for grid in _GRIDS for file in package.find_all(rf".*_{mask}_{grid}\.tiff?")] for mask in _MASKS)
    files = [*bands, *(found[0] for found in masks if found), *filter(None, [metadata])]
    product = folder.read(package.subset(files), from_metadata(sensor))
    if not product:
        return None
    texts = {element.name: element.text for element in package.read_xml(metadata)} if metadata else {}
    quantification = parse_number(texts.get("REFLECTANCE_QUANTIFICATION_VALUE")) or _QUANTIFICATION
    product = product.with_scaling(Scaling(1 / quantification), nodata=_NODATA)
    product = product.with_metadata(level=from_metadata(ProcessingLevel.SURFACE), date=from_metadata(parse_date(name)))
    return replace(product, title=tr("THEIA product"))
