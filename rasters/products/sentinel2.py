"""Sentinel-2 Level-1C and 2A in ESA's compact SAFE layout, which all have had since December 2016.

Planetary Computer keeps that layout and those numbers, but saves each band as a GeoTIFF. The offset follows ESA's
notice "Introduction of additional Radiometric Offset in PB04.00 products".
"""

from __future__ import annotations

import posixpath
import re

from osgeo import ogr

from ...core.base.messages import ChangeMapError
from ...core.metadata.bands import Band, ProcessingLevel
from ...core.metadata.dates import parse_date
from ...core.metadata.image_metadata import ImageMetadata
from ...core.metadata.names import parse_band_code
from ...core.metadata.origin import from_metadata
from ...core.metadata.scaling import Scaling
from ...core.metadata.sensors import SENTINEL_2, SENTINEL_2_OFFSET, TEN_THOUSANDTHS
from ..reading.gdal_calls import call_gdal
from .product import BandFile, Product, ProductPackage, XmlElement

METADATA_PATTERN = r"MTD_MSIL(1C|2A)\.xml"
NODATA_VALUES = (0, 65535)  # Fill and saturation
_NUMBER_OF_8A, _NUMBER_OF_QUALITY = 13, 14  # The others keep their own numbers.


def read(package: ProductPackage) -> Product | None:
    """None also if the bands were saved under other names, and so perhaps with other numbers."""
    metadata = package.find_one(METADATA_PATTERN)
    if not metadata:
        return None
    elements = package.read_xml(metadata)
    texts = {element.name: element.text for element in elements}
    surface = "2A" in posixpath.basename(metadata).upper()
    listed = [_image_file(package, e.text, metadata) for e in elements if e.name in ("IMAGE_FILE", "IMAGE_FILE_2A")]
    listed.sort(key=lambda file: (file not in package.files, _pixel_size(file)))  # The finest that is there
    try:
        scalings = _scalings(elements, texts, surface)
    except (ValueError, ZeroDivisionError):
        raise ChangeMapError(package.damage_message(metadata), "damaged-product-file") from None

    bands = []
    for code, (role, wavelength) in SENTINEL_2.bands.items():
        if files := [file for file in listed if parse_band_code(posixpath.basename(file)) == code]:
            band = Band(int(code) if code.isdigit() else _NUMBER_OF_8A, f"B{code.upper():0>2}", role, False, wavelength)
            bands.append(BandFile(band.with_scaling(scalings[code]), files[0], NODATA_VALUES))
    if not bands:
        raise ChangeMapError(package.damage_message(metadata), "damaged-product-file")
    if not any(entry.file in package.files for entry in bands):
        return None

    cloud_rasters = package.find_all(r"MSK_CLASSI_B00\.jp2")
    outlines = None if surface or cloud_rasters else read_cloud_polygons(package)
    if outlines is None:
        name = "SCL" if surface else "MSK_CLASSI"
        files = [file for file in listed if "_SCL_" in file] if surface else cloud_rasters
        bands.append(BandFile(Band(_NUMBER_OF_QUALITY, name, auxiliary=True), files[0] if files else f"{name}.jp2"))
    facts = ImageMetadata(
        sensor=from_metadata(SENTINEL_2),
        date=from_metadata(parse_date(texts.get("PRODUCT_START_TIME", ""))),
        level=from_metadata(ProcessingLevel.SURFACE if surface else ProcessingLevel.TOP_OF_ATMOSPHERE),
        calibrated=True,
    )
    title = f"{texts.get('SPACECRAFT_NAME', 'Sentinel-2')} Level-{'2A' if surface else '1C'}"
    return Product(package, title, bands, facts, has_complete_metadata=True, cloud_polygons=outlines)


def parse_product_id(text: str) -> str:
    """The name of a product or, failing that, of a tile. Both hold the level and the processing baseline."""
    patterns = r"S2[A-D]_MSIL(?:1C|2A)_\w{15}_N\d{4}", r"S2[A-D]_\w+_L(?:1C|2A)_TL_\w+_N\d\d\.\d\d"
    return next((found[-1] for pattern in patterns if (found := re.findall(pattern, text))), "")


def scaling_from_baseline(text: str) -> Scaling | None:
    """From a name or metadata that holds a processing baseline. Not the 99.99 of users' own corrections."""
    baseline = re.search(r"(?:_N|processing_baseline\W+)(0\d)\.?\d\d(?!\d)", text)
    return (SENTINEL_2_OFFSET if int(baseline[1]) >= 4 else TEN_THOUSANDTHS) if baseline else None


def _image_file(package: ProductPackage, name: str, metadata: str) -> str:
    """The metadata leaves out the ending."""
    files = [package.resolve(name + ending, metadata) for ending in (".jp2", ".tif", ".tiff")]
    return next((file for file in files if file in package.files), files[0])


def _scalings(elements: list[XmlElement], texts: dict[str, str], surface: bool) -> dict[str, Scaling]:
    """Reflectance is (number + offset) / quantification. The offset came with processing baseline 04.00."""
    offsets = {
        e.attributes.get("band_id"): e.text for e in elements if e.name in ("BOA_ADD_OFFSET", "RADIO_ADD_OFFSET")
    }
    names = ("BOA_QUANTIFICATION_VALUE", "L2A_BOA_QUANTIFICATION_VALUE") if surface else ("QUANTIFICATION_VALUE",)
    gain = 1 / float(next((texts[name] for name in names if name in texts), ""))
    return {code: Scaling(gain, gain * float(offsets.get(str(n), 0))) for n, code in enumerate(SENTINEL_2.bands)}


def _pixel_size(file: str) -> int:
    """Level-2A has most bands at several sizes."""
    size = re.search(r"_(\d+)m\.\w+$", file)
    return int(size[1]) if size else 0


def read_cloud_polygons(package: ProductPackage) -> list[tuple[bytes, bool]] | None:
    """Read here, because GDAL's GML driver would write a schema file beside the product."""
    name = next(iter(package.find_all(r"MSK_CLOUDS_B00\.gml")), None)
    if not name:
        return None
    polygons: list[tuple[list[str], bool]] = []
    cirrus = False
    for element in package.read_xml(name):
        if element.name == "maskType":
            cirrus = element.text == "CIRRUS"
        elif element.name == "Polygon":
            polygons.append(([], cirrus))
        elif element.name == "posList" and polygons:
            numbers, step = element.text.split(), 3 if element.attributes.get("srsDimension") == "3" else 2
            polygons[-1][0].append("(" + ",".join(map(" ".join, zip(numbers[::step], numbers[1::step]))) + ")")
    outlines = []
    for rings, cirrus in polygons:
        geometry = call_gdal(package.damage_message(name), ogr.CreateGeometryFromWkt, f"POLYGON ({','.join(rings)})")
        if geometry is None:
            raise ChangeMapError(package.damage_message(name), "damaged-product-file")
        outlines.append((bytes(geometry.ExportToWkb()), cirrus))
    return outlines
