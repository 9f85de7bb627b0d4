"""Sentinel-2 bands outside their SAFE folder: a tile of Sinergise's buckets on AWS, or files copied out of a product.

It follows the readme of Sinergise's "Sentinel-2 L1C dataset". The numbers are ESA's, so the processing baseline
decides their offset.
"""

from __future__ import annotations

from dataclasses import replace

from ...core.base.facts import Origin, stated
from ...core.base.messages import tr
from ...core.base.sensors import SENTINEL_2
from ...core.recognise.dates import date_in
from ...core.recognise.sensor import level_named
from . import folder, sentinel2
from .package import Package
from .product import Product

# The files that name the product or the tile, also as catalogues call them
_TEXTS = rf"(tile|product)Info(.metadata)?\.json|((granule|product).)?metadata\.xml|MTD_TL\.xml|{sentinel2.METADATA}"


def read(package: Package) -> Product | None:
    texts = package.matching(_TEXTS)
    if package.chosen and package.chosen not in texts:
        return None
    identifiers = (sentinel2.identifier_in(package.text(file)) for file in texts)
    identifier = next(filter(None, identifiers), None) or sentinel2.identifier_in(package.root)
    scaling = sentinel2.scaling_of_baseline(identifier)
    if not scaling or not (product := folder.read(package, stated(SENTINEL_2))):
        return None
    # Whoever saved the bands in another format may have taken the offset off.
    untouched = all(entry.file.lower().endswith(".jp2") for entry in product.bands if not entry.band.auxiliary)
    product = product.with_scaling(scaling, Origin.STATED if untouched else Origin.GUESSED, sentinel2.NODATA)
    # A tile's own identifier holds only the day on which it was processed.
    date = date_in(identifier) if "_MSIL" in identifier else None
    product = product.with_facts(level=level_named(identifier), date=stated(date))
    has_cloud_raster = any("CLASSI" in entry.band.name.upper() for entry in product.bands)
    outlines = None if has_cloud_raster else sentinel2.cloud_outlines(package)
    return replace(product, title=tr("Sentinel-2 tile"), cloud_outlines=outlines)
