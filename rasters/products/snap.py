"""What ESA's SNAP saves: a .dim file, and a .data folder with an ENVI file for each band.

It follows "The BEAM-DIMAP Data Format" in SNAP's help.
"""

from __future__ import annotations

import posixpath
import re
from dataclasses import replace

from ...core.base.messages import ChangeMapError, tr
from ...core.metadata.bands import POLARISATIONS, Band, Quantity
from ...core.metadata.dates import parse_date
from ...core.metadata.image_metadata import ImageMetadata
from ...core.metadata.names import identify_sensor, parse_number, parse_processing_level, parse_role
from ...core.metadata.origin import from_inference, from_metadata
from ...core.metadata.scaling import UNSCALED, Scaling
from . import folder
from .product import BandFile, Product, ProductPackage

METADATA_PATTERN = r".*\.dim"
_UNITS = {"amplitude": Quantity.AMPLITUDE, "intensity": Quantity.POWER, "intensity_db": Quantity.DECIBELS}
_COMPLEX_UNITS = "real", "imaginary"


def read(package: ProductPackage) -> Product | None:
    """None for the DIMAP of SPOT and Pleiades, which GDAL reads."""
    metadata = package.find_one(METADATA_PATTERN)
    if not (metadata and "BEAM-" in (text := package.read_text(metadata))):
        return None
    # The history of a radar product fills megabytes.
    elements = package.read_xml(metadata, re.sub(r"(?s)<Dataset_Sources>.*</Dataset_Sources>", "", text))
    headers = [element.attributes.get("href", "") for element in elements if element.name == "DATA_FILE_PATH"]
    files = dict(zip((e.child_texts.get("BAND_INDEX") for e in elements if e.name == "Data_File"), headers))
    # A virtual band has no file.
    listed = [
        e.child_texts for e in elements if e.name == "Spectral_Band_Info" and e.child_texts.get("BAND_INDEX") in files
    ]
    if not listed:
        raise ChangeMapError(package.damage_message(metadata), "damaged-product-file")
    if any(band.get("PHYSICAL_UNIT") in _COMPLEX_UNITS or band.get("LOG10_SCALED") == "true" for band in listed):
        problem = tr("{0} holds complex or log-scaled bands. Save its intensity or reflectance from SNAP as a GeoTIFF.")
        raise ChangeMapError(problem.format(package.label), "unsupported-snap-bands")

    is_optical = any(parse_number(band.get("BAND_WAVELEN")) for band in listed)
    entries = []
    for band in listed:
        file = package.resolve(posixpath.splitext(files[band["BAND_INDEX"]])[0] + ".img", metadata)
        nodata = parse_number(band.get("NO_DATA_VALUE")) if band.get("NO_DATA_VALUE_USED") == "true" else None
        entries.append(BandFile(_band(band, is_optical), file, () if nodata is None else (nodata,)))
    texts = {element.name: element.text for element in elements}
    context = f"{metadata} {texts.get('DATASET_NAME', '')} {texts.get('PRODUCT_TYPE', '')}"
    sensor = identify_sensor([entry.band.name for entry in entries], context) if is_optical else None
    entries = _one_for_each_polarisation(folder.number_and_identify_bands(entries, sensor, in_order=True))
    units = {band.get("PHYSICAL_UNIT", "") for band, entry in zip(listed, entries) if parse_role(entry.band.name)}
    facts = ImageMetadata(
        sensor=sensor, date=from_inference(parse_date(context)), level=parse_processing_level(context)
    )
    product = Product(package, tr("product of SNAP"), entries, facts, drivers=("ENVI",))
    return product.with_metadata(
        quantity_with_origin=from_metadata(_UNITS.get(units.pop())) if len(units) == 1 else None
    )


def _band(fields: dict[str, str], is_optical: bool) -> Band:
    """Beside bands that have a wavelength, the others hold angles and flags, such as "view_zenith_B4"."""
    name, wavelength = fields.get("BAND_NAME", ""), parse_number(fields.get("BAND_WAVELEN")) or None
    is_index = re.fullmatch(r"[a-z]+\d?", name, re.IGNORECASE) and parse_role(name)
    band = Band(0, name, auxiliary=is_optical and not (wavelength or is_index), wavelength=wavelength)
    scaling = Scaling(parse_number(fields.get("SCALING_FACTOR")) or 1, parse_number(fields.get("SCALING_OFFSET")) or 0)
    return band if scaling == UNSCALED else band.with_scaling(scaling)


def _one_for_each_polarisation(entries: list[BandFile]) -> list[BandFile]:
    """SNAP adds bands as it goes, such as Sigma0_VV_db beside Sigma0_VV. The later ones are read only if chosen."""
    roles = [entry.band.role for entry in entries]
    return [
        entry._replace(band=replace(entry.band, role=None))
        if role in POLARISATIONS and role in roles[:place]
        else entry
        for place, (entry, role) in enumerate(zip(entries, roles))
    ]
