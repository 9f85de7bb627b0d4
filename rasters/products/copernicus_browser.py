"""An analytical download of the Copernicus Browser or the EO Browser: a TIFF for each raw band.

It follows Sentinel Hub's "How are the values calculated within Sentinel Hub and how are they returned as an output?".
Whole numbers span the values from 0 to 1, and no offset is left in them.
"""

from __future__ import annotations

from dataclasses import replace

from ...core.base.messages import tr
from ...core.metadata.bands import POLARISATIONS, Band, Quantity, Role
from ...core.metadata.origin import from_metadata
from ...core.metadata.scaling import UNSCALED, Scaling
from ...core.metadata.sensors import FULL_16_BITS
from . import folder
from .product import BandFile, Product, ProductPackage

_RAW = r"\d{4}-\d\d-\d\d.*[_ ]\(?Raw\)?\.tiff?"
_SCENE_CLASSES = r".*Scene.classification.map.*\.tiff?"
_SCALINGS = {"uint8": Scaling(1 / 255), "uint16": FULL_16_BITS}


def read(package: ProductPackage) -> Product | None:
    """The other files are pictures, also where they are called NDVI."""
    raw = [] if package.selected_file else package.find_all(_RAW)
    product = folder.read(package.subset(raw + package.find_all(_SCENE_CLASSES))) if raw else None
    if not product:
        return None
    # With a data mask, each file has that as its second band.
    entries = [entry for entry in product.bands if entry.band_in_file in (None, 1)]
    first = next(entry.file for entry in entries if not entry.band.auxiliary)
    with folder.open_raster(package, first) as raster:
        scaling, has_mask = _SCALINGS.get(raster.dtype.name, UNSCALED), len(raster.bands) == 2
    entries = [entry._replace(band=_scaled(entry.band, scaling)) for entry in entries]
    if has_mask:
        entries.append(BandFile(Band(len(product.bands) + 1, "dataMask", auxiliary=True), first, band_in_file=2))
    product = replace(product, title=tr("download of the Copernicus Browser"), bands=entries)
    is_radar = any(entry.band.role in POLARISATIONS for entry in entries)
    return (
        product.with_metadata(quantity_with_origin=from_metadata(Quantity.POWER))
        if is_radar
        else product.with_metadata(calibrated=True)
    )


def _scaled(band: Band, scaling: Scaling) -> Band:
    return band if band.auxiliary or band.role == Role.THERMAL else band.with_scaling(scaling)
