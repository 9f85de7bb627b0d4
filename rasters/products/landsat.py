"""Landsat 4 to 9 Collection 2 products of Level-1 and Level-2, with their MTL file.

It follows the USGS's "Using the USGS Landsat Level-1 Data Product" and "How do I use a scale factor with Landsat
Level-2 science products?".
"""

from __future__ import annotations

import re

from ...core.base.messages import ChangeMapError, tr
from ...core.metadata.bands import Band, ProcessingLevel, Role
from ...core.metadata.dates import parse_date
from ...core.metadata.image_metadata import ImageMetadata
from ...core.metadata.names import parse_number
from ...core.metadata.origin import from_metadata
from ...core.metadata.scaling import Scaling
from ...core.metadata.sensors import LANDSAT_MSS, LANDSAT_OLI, LANDSAT_TM
from . import folder
from .product import BandFile, Product, ProductPackage

METADATA_PATTERN = r".*MTL\.(txt|xml|json)"
_SENSORS = {"OLI_TIRS": LANDSAT_OLI, "OLI": LANDSAT_OLI, "ETM": LANDSAT_TM, "TM": LANDSAT_TM, "MSS": LANDSAT_MSS}
_QUALITY = {"QA_PIXEL": "FILE_NAME_QUALITY_L1_PIXEL", "QA_RADSAT": "FILE_NAME_QUALITY_L1_RADIOMETRIC_SATURATION"}
_FIRST_QUALITY_NUMBER = 12
_NODATA = (0,)


def read(package: ProductPackage) -> Product | None:
    metadata = package.find_one(METADATA_PATTERN)
    if not metadata:
        return None
    values = _values(package, metadata)
    if not values.get("SPACECRAFT_ID"):
        raise ChangeMapError(package.damage_message(metadata), "damaged-product-file")
    spacecraft, sensor = values["SPACECRAFT_ID"].replace("_", " ").title(), _SENSORS.get(values.get("SENSOR_ID", ""))
    if values.get("COLLECTION_NUMBER", "").lstrip("0") != "2" or not sensor or spacecraft[-1] in "123":
        text = tr("{0} is not supported: of Landsat, only Collection 2 of Landsat 4 to 9 is. Download that instead.")
        raise ChangeMapError(text.format(package.label), "unsupported-landsat-product")
    surface = values.get("PROCESSING_LEVEL", "").startswith("L2")

    bands = []
    for code, (role, wavelength) in sensor.bands.items():
        file = values.get(f"FILE_NAME_BAND_{code}", "")
        if role != Role.THERMAL and file and surface == ("_SR_" in file.upper()):
            gain, offset = (parse_number(values.get(f"REFLECTANCE_{term}_BAND_{code}")) for term in ("MULT", "ADD"))
            if not gain or offset is None:
                raise ChangeMapError(package.damage_message(metadata), "damaged-product-file")
            band = Band(int(code), f"SR_B{code}" if surface else f"B{code}", role, wavelength=wavelength)
            bands.append(BandFile(band.with_scaling(Scaling(gain, offset)), package.resolve(file, metadata), _NODATA))
    if not bands:
        raise ChangeMapError(package.damage_message(metadata), "damaged-product-file")
    for number, (name, key) in enumerate(_QUALITY.items(), _FIRST_QUALITY_NUMBER):
        bands.append(BandFile(Band(number, name, auxiliary=True), package.resolve(values.get(key, name), metadata)))
    facts = ImageMetadata(
        sensor=from_metadata(sensor),
        date=from_metadata(parse_date(values.get("DATE_ACQUIRED", ""))),
        level=from_metadata(ProcessingLevel.SURFACE if surface else ProcessingLevel.TOP_OF_ATMOSPHERE),
        sun_elevation=from_metadata(parse_number(values.get("SUN_ELEVATION"))),
        calibrated=True,
        assumes_overhead_sun=not surface,
    )
    product = Product(package, f"{spacecraft} Level-{2 if surface else 1}", bands, facts, has_complete_metadata=True)
    return product if any(map(product.has_file, bands[: -len(_QUALITY)])) else folder.match_renamed_files(product)


def _values(package: ProductPackage, metadata: str) -> dict[str, str]:
    """Each key's first value. Level-2 metadata goes on to repeat many keys for the Level-1 product behind it."""
    if metadata.lower().endswith(".xml"):
        entries = [(element.name, element.text) for element in package.read_xml(metadata)]
    else:  # Lines of KEY = "value", or of "KEY": "value"
        entries = re.findall(r'(\w+)"?\s*[=:]\s*"?([^"\s,{]+)', package.read_text(metadata))
    return dict(reversed(entries))
