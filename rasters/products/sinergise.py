"""Sentinel-2 bands outside their SAFE folder: a tile of Sinergise's buckets on AWS, or files copied out of a product.

It follows the readme of Sinergise's "Sentinel-2 L1C dataset". The numbers are ESA's, so the processing baseline
decides their offset.
"""

from __future__ import annotations

from dataclasses import replace

from ...core.base.messages import tr
from ...core.metadata.dates import parse_date
from ...core.metadata.names import parse_processing_level
from ...core.metadata.origin import Origin, from_metadata
from ...core.metadata.sensors import SENTINEL_2
from . import folder, sentinel2
from .product import Product, ProductPackage

# The files that name the product or the tile, also as catalogues call them
_TEXTS = (
    rf"(tile|product)Info(.metadata)?\.json|((granule|product).)?metadata\.xml|MTD_TL\.xml|{sentinel2.METADATA_PATTERN}"
)


def read(package: ProductPackage) -> Product | None:
    texts = package.find_all(_TEXTS)
    if package.selected_file and package.selected_file not in texts:
        return None
    identifiers = (sentinel2.parse_product_id(package.read_text(file)) for file in texts)
    identifier = next(filter(None, identifiers), None) or sentinel2.parse_product_id(package.root)
    scaling = sentinel2.scaling_from_baseline(identifier)
    if not scaling or not (product := folder.read(package, from_metadata(SENTINEL_2))):
        return None
    # Whoever saved the bands in another format may have taken the offset off.
    untouched = all(entry.file.lower().endswith(".jp2") for entry in product.bands if not entry.band.auxiliary)
    product = product.with_scaling(scaling, Origin.METADATA if untouched else Origin.INFERRED, sentinel2.NODATA_VALUES)
    # A tile's own identifier holds only the day on which it was processed.
    date = parse_date(identifier) if "_MSIL" in identifier else None
    product = product.with_metadata(level=parse_processing_level(identifier), date=from_metadata(date))
    has_cloud_raster = any("CLASSI" in entry.band.name.upper() for entry in product.bands)
    outlines = None if has_cloud_raster else sentinel2.read_cloud_polygons(package)
    return replace(product, title=tr("Sentinel-2 tile"), cloud_polygons=outlines)
