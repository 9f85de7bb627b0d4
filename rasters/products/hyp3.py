"""Reads radiometrically terrain-corrected (RTC) Sentinel-1 from the Alaska Satellite Facility: HyP3 and OPERA.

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

# In HyP3's names, the second of six letters says power, amplitude or decibels. OPERA's products are always power.
_BACKSCATTER_PATTERN = r"(?:S1.*_RTC\d+_\w_\w([pad])\w{4}_|OPERA_L2_RTC-S1_).*_[VH]{2}\.tif"
_QUANTITIES = {"a": Quantity.AMPLITUDE, "d": Quantity.DECIBELS}


def read(package: ProductPackage) -> Product | None:
    """Read the backscatter of each polarisation, or return None if there is none."""
    if package.selected_file:
        return None
    files = package.find_all(_BACKSCATTER_PATTERN)
    product = folder.read(package.subset(files))
    if not product:
        return None
    (letter,) = re.findall(_BACKSCATTER_PATTERN, files[0], re.IGNORECASE)
    product = product.with_metadata(quantity_with_origin=from_metadata(_QUANTITIES.get(letter, Quantity.POWER)))
    return replace(product, title=tr("terrain-corrected Sentinel-1 product"))
