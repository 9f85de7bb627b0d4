"""What ESA's SNAP saves: a .dim file, and a .data folder with an ENVI file for each band.

It follows "The BEAM-DIMAP Data Format" in SNAP's help.
"""

from __future__ import annotations

import posixpath
import re
from dataclasses import replace

from ...core.base.bands import POLARISATIONS, Band, Quantity
from ...core.base.facts import guessed, stated
from ...core.base.messages import ChangeMapError, tr
from ...core.base.record import ImageRecord
from ...core.base.scaling import UNSCALED, Scaling
from ...core.recognise.dates import date_in
from ...core.recognise.names import number_in
from ...core.recognise.roles import role_named
from ...core.recognise.sensor import level_named, sensor_of
from . import folder
from .package import Package
from .product import BandFile, Product

METADATA = r".*\.dim"
_UNITS = {"amplitude": Quantity.AMPLITUDE, "intensity": Quantity.POWER, "intensity_db": Quantity.DECIBELS}
_COMPLEX_UNITS = "real", "imaginary"


def read(package: Package) -> Product | None:
    """None for the DIMAP of SPOT and Pleiades, which GDAL reads."""
    metadata = package.one_of(METADATA)
    if not (metadata and "BEAM-" in (text := package.text(metadata))):
        return None
    # The history of a radar product fills megabytes.
    elements = package.elements(metadata, re.sub(r"(?s)<Dataset_Sources>.*</Dataset_Sources>", "", text))
    headers = [element.attributes.get("href", "") for element in elements if element.name == "DATA_FILE_PATH"]
    files = dict(zip((e.parts.get("BAND_INDEX") for e in elements if e.name == "Data_File"), headers))
    # A virtual band has no file.
    listed = [e.parts for e in elements if e.name == "Spectral_Band_Info" and e.parts.get("BAND_INDEX") in files]
    if not listed:
        raise ChangeMapError(package.damaged(metadata), "damaged-product-file")
    if any(band.get("PHYSICAL_UNIT") in _COMPLEX_UNITS or band.get("LOG10_SCALED") == "true" for band in listed):
        problem = tr("{0} holds complex or log-scaled bands. Save its intensity or reflectance from SNAP as a GeoTIFF.")
        raise ChangeMapError(problem.format(package.label), "unsupported-snap-bands")

    is_optical = any(number_in(band.get("BAND_WAVELEN")) for band in listed)
    entries = []
    for band in listed:
        file = package.resolve(posixpath.splitext(files[band["BAND_INDEX"]])[0] + ".img", metadata)
        nodata = number_in(band.get("NO_DATA_VALUE")) if band.get("NO_DATA_VALUE_USED") == "true" else None
        entries.append(BandFile(_band(band, is_optical), file, () if nodata is None else (nodata,)))
    texts = {element.name: element.text for element in elements}
    context = f"{metadata} {texts.get('DATASET_NAME', '')} {texts.get('PRODUCT_TYPE', '')}"
    sensor = sensor_of([entry.band.name for entry in entries], context) if is_optical else None
    entries = _one_for_each_polarisation(folder.with_numbers_and_roles(entries, sensor, in_order=True))
    units = {band.get("PHYSICAL_UNIT", "") for band, entry in zip(listed, entries) if role_named(entry.band.name)}
    facts = ImageRecord(sensor=sensor, date=guessed(date_in(context)), level=level_named(context))
    product = Product(package, tr("product of SNAP"), entries, facts, drivers=("ENVI",))
    return product.with_facts(kind=stated(_UNITS.get(units.pop())) if len(units) == 1 else None)


def _band(fields: dict[str, str], is_optical: bool) -> Band:
    """Beside bands that have a wavelength, the others hold angles and flags, such as "view_zenith_B4"."""
    name, wavelength = fields.get("BAND_NAME", ""), number_in(fields.get("BAND_WAVELEN")) or None
    is_index = re.fullmatch(r"[a-z]+\d?", name, re.IGNORECASE) and role_named(name)
    band = Band(0, name, auxiliary=is_optical and not (wavelength or is_index), wavelength=wavelength)
    scaling = Scaling(number_in(fields.get("SCALING_FACTOR")) or 1, number_in(fields.get("SCALING_OFFSET")) or 0)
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
