"""Terrain-corrected Sentinel-1 from the Alaska Satellite Facility: HyP3's products, and OPERA's.

It follows the "Sentinel-1 RTC Product Guide" and the "OPERA RTC for Sentinel-1 (RTC-S1) Product Guide".
"""

from __future__ import annotations

import re
from dataclasses import replace

from ...core.base.messages import tr
from ...core.metadata.bands import Quantity
from ...core.metadata.origin import from_metadata
from . import folder
from .product import Product, ProductPackage

# In HyP3's names, the second of six letters gives the scale. OPERA's is always power.
_BACKSCATTER = r"(?:S1.*_RTC\d+_\w_\w([pad])\w{4}_|OPERA_L2_RTC-S1_).*_[VH]{2}\.tif"
_SCALES = {"a": Quantity.AMPLITUDE, "d": Quantity.DECIBELS}


def read(package: ProductPackage) -> Product | None:
    files = [] if package.selected_file else package.find_all(_BACKSCATTER)
    product = folder.read(package.subset(files))
    if not product:
        return None
    (letter,) = re.findall(_BACKSCATTER, files[0], re.IGNORECASE)
    product = product.with_metadata(quantity_with_origin=from_metadata(_SCALES.get(letter, Quantity.POWER)))
    return replace(product, title=tr("terrain-corrected Sentinel-1 product"))
