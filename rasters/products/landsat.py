"""Reads Landsat 4 to 9 Collection 2 products of Level-1 and Level-2, by their MTL file.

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
_QUALITY_KEYS = {"QA_PIXEL": "FILE_NAME_QUALITY_L1_PIXEL", "QA_RADSAT": "FILE_NAME_QUALITY_L1_RADIOMETRIC_SATURATION"}
_FIRST_QUALITY_NUMBER = 12  # The spectral bands keep the sensor's own numbers, which end at 11.
_NODATA_VALUES = (0,)


def read(package: ProductPackage) -> Product | None:
    """Read the reflective bands and the quality bands, or return None if there is no MTL file."""
    mtl_file = package.find_one(METADATA_PATTERN)
    if not mtl_file:
        return None
    mtl = _parse_mtl(package, mtl_file)
    if not mtl.get("SPACECRAFT_ID"):
        raise package.damage_error(mtl_file)
    spacecraft = mtl["SPACECRAFT_ID"].replace("_", " ").title()
    sensor = _SENSORS.get(mtl.get("SENSOR_ID", ""))
    if mtl.get("COLLECTION_NUMBER", "").lstrip("0") != "2" or not sensor or spacecraft[-1] in "123":
        text = tr("{0} is not supported: ChangeMap reads only Collection 2 of Landsat 4 to 9. Download that instead.")
        raise ChangeMapError(text.format(package.label), "unsupported-landsat-product")
    is_level_2 = mtl.get("PROCESSING_LEVEL", "").startswith("L2")

    reflective = []
    for code, (role, wavelength) in sensor.bands.items():
        file = mtl.get(f"FILE_NAME_BAND_{code}", "")
        # A Level-2 MTL also lists the files of the Level-1 product behind it, which lack "_SR_".
        if role == Role.THERMAL or not file or is_level_2 != ("_SR_" in file.upper()):
            continue
        gain = parse_number(mtl.get(f"REFLECTANCE_MULT_BAND_{code}"))
        offset = parse_number(mtl.get(f"REFLECTANCE_ADD_BAND_{code}"))
        if not gain or offset is None:
            raise package.damage_error(mtl_file)
        band = Band(int(code), f"SR_B{code}" if is_level_2 else f"B{code}", role, wavelength=wavelength)
        band = band.with_scaling(Scaling(gain, offset))
        reflective.append(BandFile(band, package.resolve(file, mtl_file), _NODATA_VALUES))
    if not reflective:
        raise package.damage_error(mtl_file)
    quality = [
        BandFile(Band(number, name, auxiliary=True), package.resolve(mtl.get(key, name), mtl_file))
        for number, (name, key) in enumerate(_QUALITY_KEYS.items(), _FIRST_QUALITY_NUMBER)
    ]

    metadata = ImageMetadata(
        sensor=from_metadata(sensor),
        date=from_metadata(parse_date(mtl.get("DATE_ACQUIRED", ""))),
        level=from_metadata(ProcessingLevel.SURFACE if is_level_2 else ProcessingLevel.TOP_OF_ATMOSPHERE),
        sun_elevation=from_metadata(parse_number(mtl.get("SUN_ELEVATION"))),
        calibrated=True,
        assumes_overhead_sun=not is_level_2,
    )
    title = f"{spacecraft} Level-{2 if is_level_2 else 1}"
    product = Product(package, title, reflective + quality, metadata, has_complete_metadata=True)
    return product if any(map(product.has_file, reflective)) else folder.match_renamed_files(product)


def _parse_mtl(package: ProductPackage, mtl_file: str) -> dict[str, str]:
    """Return each key's first value. A Level-2 MTL later repeats many keys for the Level-1 product behind it."""
    if mtl_file.lower().endswith(".xml"):
        entries = [(element.name, element.text) for element in package.read_xml(mtl_file)]
    else:  # Lines of KEY = "value", or of "KEY": "value"
        entries = re.findall(r'(\w+)"?\s*[=:]\s*"?([^"\s,{]+)', package.read_text(mtl_file))
    return dict(reversed(entries))
