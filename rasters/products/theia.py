"""Sentinel-2 and Landsat as THEIA's MAJA processor corrects them, and its monthly syntheses.

It follows CESBIO's "Sentinel-2 output format" and "THEIA's L2A product format".
"""

from __future__ import annotations

from dataclasses import replace

from ...core.base.bands import Level
from ...core.base.facts import stated
from ...core.base.messages import ChangeMapError, tr
from ...core.base.scaling import Scaling
from ...core.base.sensors import LANDSAT_OLI, LANDSAT_TM, SENTINEL_2
from ...core.recognise.dates import date_in
from ...core.recognise.names import number_in
from ...core.recognise.sensor import sensor_named
from . import folder
from .package import Package, stem_of
from .product import Product

METADATA = r".*_MTD_ALL\.xml"
_KINDS = "FRE", "FRC", "SRE"  # The first two are corrected for the light on slopes.
_MASKS = "CLM", "MG2", "EDG", "FLG"
_GRIDS = "R1", "XS", "R2"  # The finest first
_QUANTIFICATION, _NODATA = 10_000, (-10_000,)


def read(package: Package) -> Product | None:
    metadata = package.one_of(METADATA)
    if package.chosen and not metadata:
        return None
    if metadata:
        scene = stem_of(metadata)[: -len("MTD_ALL")]
        package = package.only_scene(scene)
    bands = next(filter(None, (package.matching(rf".*_{kind}_B\d+A?\.tiff?") for kind in _KINDS)), None)
    if not bands:
        return None
    name = stem_of(bands[0])
    sensor = sensor_named(name.split("_")[0], (SENTINEL_2, LANDSAT_OLI, LANDSAT_TM))
    if not sensor:
        text = tr(
            "Of THEIA's products, only those of Sentinel-2 and Landsat are supported, and {0} is named as neither. "
            "Put the bands in a folder of their own, under names such as red.tif and nir.tif."
        )
        raise ChangeMapError(text.format(package.label), "unsupported-theia-sensor")
    masks = ([file for grid in _GRIDS for file in package.matching(rf".*_{mask}_{grid}\.tiff?")] for mask in _MASKS)
    files = [*bands, *(found[0] for found in masks if found), *filter(None, [metadata])]
    product = folder.read(package.only(files), stated(sensor))
    if not product:
        return None
    texts = {element.name: element.text for element in package.elements(metadata)} if metadata else {}
    quantification = number_in(texts.get("REFLECTANCE_QUANTIFICATION_VALUE")) or _QUANTIFICATION
    product = product.with_scaling(Scaling(1 / quantification), nodata=_NODATA)
    product = product.with_facts(level=stated(Level.SURFACE), date=stated(date_in(name)))
    return replace(product, title=tr("THEIA product"))
