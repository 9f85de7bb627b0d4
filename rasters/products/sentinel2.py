"""Reads Sentinel-2 Level-1C and 2A in ESA's compact SAFE layout, which all products have had since December 2016.

Planetary Computer keeps that layout and those values, but saves each band as a GeoTIFF. The offset follows ESA's
notice "Introduction of additional Radiometric Offset in PB04.00 products".
"""

from __future__ import annotations

import posixpath
import re

from osgeo import ogr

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
# B01 to B12 keep their own numbers, and these two follow.
_B8A_NUMBER = 13
_QUALITY_NUMBER = 14
_PRODUCT_ID_PATTERN = r"S2[A-D]_MSIL(?:1C|2A)_\w{15}_N\d{4}"
_TILE_ID_PATTERN = r"S2[A-D]_\w+_L(?:1C|2A)_TL_\w+_N\d\d\.\d\d"


def read(package: ProductPackage) -> Product | None:
    """Read a SAFE product, or return None if there is no metadata file.

    It also returns None if the bands were saved under other names, because their values may then have been changed.
    """
    metadata_file = package.find_one(METADATA_PATTERN)
    if not metadata_file:
        return None
    elements = package.read_xml(metadata_file)
    texts = {element.name: element.text for element in elements}
    is_level_2a = "2A" in posixpath.basename(metadata_file).upper()
    image_files = [
        _resolve_image_file(package, element.text, metadata_file)
        for element in elements
        if element.name in ("IMAGE_FILE", "IMAGE_FILE_2A")
    ]
    # Level-2A has most bands at several resolutions. Prefer the finest that was downloaded.
    image_files.sort(key=lambda file: (file not in package.files, _parse_resolution(file)))
    try:
        scalings = _parse_scalings(elements, texts, is_level_2a)
    except (ValueError, ZeroDivisionError):
        raise package.damage_error(metadata_file) from None

    entries = []
    for code, (role, wavelength) in SENTINEL_2.bands.items():
        if files := [file for file in image_files if parse_band_code(posixpath.basename(file)) == code]:
            number = int(code) if code.isdigit() else _B8A_NUMBER
            band = Band(number, f"B{code.upper():0>2}", role, wavelength=wavelength)
            entries.append(BandFile(band.with_scaling(scalings[code]), files[0], NODATA_VALUES))
    if not entries:
        raise package.damage_error(metadata_file)
    if not any(entry.file in package.files for entry in entries):
        return None

    # Level-2A flags cloud in SCL. Level-1C does so in MSK_CLASSI or, in older products, as polygons.
    cloud_rasters = package.find_all(r"MSK_CLASSI_B00\.jp2")
    cloud_polygons = None if is_level_2a or cloud_rasters else read_cloud_polygons(package)
    if cloud_polygons is None:
        name = "SCL" if is_level_2a else "MSK_CLASSI"
        files = [file for file in image_files if "_SCL_" in file] if is_level_2a else cloud_rasters
        # A missing mask is listed all the same, so that the user is warned of it.
        entries.append(BandFile(Band(_QUALITY_NUMBER, name, auxiliary=True), files[0] if files else f"{name}.jp2"))

    metadata = ImageMetadata(
        sensor=from_metadata(SENTINEL_2),
        date=from_metadata(parse_date(texts.get("PRODUCT_START_TIME", ""))),
        level=from_metadata(ProcessingLevel.SURFACE if is_level_2a else ProcessingLevel.TOP_OF_ATMOSPHERE),
        calibrated=True,
    )
    title = f"{texts.get('SPACECRAFT_NAME', 'Sentinel-2')} Level-{'2A' if is_level_2a else '1C'}"
    return Product(package, title, entries, metadata, has_complete_metadata=True, cloud_polygons=cloud_polygons)


def parse_product_id(text: str) -> str:
    """Return the last product identifier in a text, or else the last tile identifier, or an empty string.

    Both contain the processing level and the processing baseline.
    """
    matches = re.findall(_PRODUCT_ID_PATTERN, text) or re.findall(_TILE_ID_PATTERN, text)
    return matches[-1] if matches else ""


def scaling_from_baseline(text: str) -> Scaling | None:
    """Return the scaling for the processing baseline in a name or in metadata: from 04.00 it has an offset.

    The baseline 99.99 of users' own atmospheric corrections gives None.
    """
    baseline = re.search(r"(?:_N|processing_baseline\W+)(0\d)\.?\d\d(?!\d)", text)
    if not baseline:
        return None
    return SENTINEL_2_OFFSET if int(baseline[1]) >= 4 else TEN_THOUSANDTHS


def read_cloud_polygons(package: ProductPackage) -> list[tuple[bytes, bool]] | None:
    """Read the GML cloud mask as (WKB, is cirrus) polygons, or return None if there is none.

    It is parsed here because GDAL's GML driver would write a schema file beside the product.
    """
    files = package.find_all(r"MSK_CLOUDS_B00\.gml")
    if not files:
        return None
    file = files[0]
    features: list[tuple[list[str], bool]] = []  # The WKT rings of each polygon, and whether it is cirrus
    is_cirrus = False
    for element in package.read_xml(file):
        if element.name == "maskType":
            is_cirrus = element.text == "CIRRUS"
        elif element.name == "Polygon":
            features.append(([], is_cirrus))
        elif element.name == "posList" and features:
            rings, _ = features[-1]
            rings.append(_format_wkt_ring(element))
    polygons = []
    for rings, is_cirrus in features:
        geometry = call_gdal(package.damage_message(file), ogr.CreateGeometryFromWkt, f"POLYGON ({','.join(rings)})")
        if geometry is None:
            raise package.damage_error(file)
        polygons.append((bytes(geometry.ExportToWkb()), is_cirrus))
    return polygons


def _format_wkt_ring(pos_list: XmlElement) -> str:
    """Convert a GML list of 2D or 3D positions to a 2D ring in WKT."""
    numbers = pos_list.text.split()
    step = 3 if pos_list.attributes.get("srsDimension") == "3" else 2
    points = ",".join(f"{x} {y}" for x, y in zip(numbers[::step], numbers[1::step]))
    return f"({points})"


def _resolve_image_file(package: ProductPackage, name: str, metadata_file: str) -> str:
    """Find the file of a band, which the metadata lists without its extension."""
    files = [package.resolve(name + extension, metadata_file) for extension in (".jp2", ".tif", ".tiff")]
    return next((file for file in files if file in package.files), files[0])


def _parse_scalings(elements: list[XmlElement], texts: dict[str, str], is_level_2a: bool) -> dict[str, Scaling]:
    """Return the scaling for each band code: reflectance = (DN + offset) / quantification value.

    Products before processing baseline 04.00 list no offset. A missing quantification value raises a `ValueError`.
    """
    offsets = {
        element.attributes.get("band_id"): element.text
        for element in elements
        if element.name in ("BOA_ADD_OFFSET", "RADIO_ADD_OFFSET")
    }
    keys = ("BOA_QUANTIFICATION_VALUE", "L2A_BOA_QUANTIFICATION_VALUE") if is_level_2a else ("QUANTIFICATION_VALUE",)
    quantification = next((texts[key] for key in keys if key in texts), "")
    gain = 1 / float(quantification)
    return {
        code: Scaling(gain, gain * float(offsets.get(str(band_id), 0))) for band_id, code in enumerate(SENTINEL_2.bands)
    }


def _parse_resolution(file: str) -> int:
    """Return the resolution in metres at the end of a file's name, or 0."""
    match = re.search(r"_(\d+)m\.\w+$", file)
    return int(match[1]) if match else 0
