"""Reads an analytical download of the Copernicus Browser or the EO Browser, which has a TIFF for each raw band.

It follows Sentinel Hub's "How are the values calculated within Sentinel Hub and how are they returned as an output?".
The full range of an integer type stands for the values 0 to 1, and any offset has already been removed.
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

_RAW_BAND_PATTERN = r"\d{4}-\d\d-\d\d.*[_ ]\(?Raw\)?\.tiff?"
_SCL_PATTERN = r".*Scene.classification.map.*\.tiff?"
_SCALINGS_BY_DTYPE = {"uint8": Scaling(1 / 255), "uint16": FULL_16_BITS}


def read(package: ProductPackage) -> Product | None:
    """Read the raw bands and the scene classification. The other files are visualisations, even one called NDVI."""
    if package.selected_file:
        return None
    raw_files = package.find_all(_RAW_BAND_PATTERN)
    if not raw_files:
        return None
    product = folder.read(package.subset(raw_files + package.find_all(_SCL_PATTERN)))
    if not product:
        return None
    # If a data mask was requested, it is the second band of every file.
    entries = [entry for entry in product.bands if entry.band_in_file in (None, 1)]
    first_file = next(entry.file for entry in entries if not entry.band.auxiliary)
    with folder.open_raster(package, first_file) as raster:
        scaling = _SCALINGS_BY_DTYPE.get(raster.dtype.name, UNSCALED)
        has_data_mask = len(raster.bands) == 2
    entries = [entry._replace(band=_with_scaling(entry.band, scaling)) for entry in entries]
    if has_data_mask:
        entries.append(BandFile(Band(len(product.bands) + 1, "dataMask", auxiliary=True), first_file, band_in_file=2))
    product = replace(product, title=tr("Copernicus Browser download"), bands=entries)
    if any(entry.band.role in POLARISATIONS for entry in entries):
        return product.with_metadata(quantity_with_origin=from_metadata(Quantity.POWER))
    return product.with_metadata(calibrated=True)


def _with_scaling(band: Band, scaling: Scaling) -> Band:
    return band if band.auxiliary or band.role == Role.THERMAL else band.with_scaling(scaling)
