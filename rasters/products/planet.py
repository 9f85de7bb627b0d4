"""A PlanetScope scene or composite of an order: all bands in one file, and the usable data mask in another.

It follows Planet's "Delivery" (of the Orders API), "Usable Data Mask" and "How is the Surface Reflectance product
provided?".
"""

from __future__ import annotations

import re
from dataclasses import replace

from ...core.base.messages import ChangeMapError, tr
from ...core.metadata.bands import Band, ProcessingLevel
from ...core.metadata.dates import parse_date
from ...core.metadata.image_metadata import ImageMetadata
from ...core.metadata.names import has_word, parse_number
from ...core.metadata.origin import from_metadata
from ...core.metadata.scaling import Scaling
from ...core.metadata.sensors import DOVE, SUPERDOVE, TEN_THOUSANDTHS
from . import folder
from .product import BandFile, Product, ProductPackage, file_stem

_IMAGE = r".*_3B_AnalyticMS(?!.*(udm|_DN))\w*\.tif"
_COMPOSITE = r"(.*_)?composite(?!.*udm)\w*\.tif"
_COMPOSITE_MASK = r".*composite_udm2\w*\.tif"
_SENSORS = {4: DOVE, 8: SUPERDOVE}
_RADIANCE = Scaling(0.01)


def read(package: ProductPackage) -> Product | None:
    composites = package.find_all(_COMPOSITE) if package.find_all(_COMPOSITE_MASK) else []
    images = package.find_all(_IMAGE) or composites
    images = [file for file in images if package.selected_file in ("", file)]
    scenes = {_scene_of(file): file for file in sorted(images, key=lambda file: has_word(file_stem(file), "sr"))}
    if not scenes:
        return None
    if len(scenes) > 1:
        raise package.several_products_error(*scenes.values())
    ((scene, image),) = scenes.items()
    package = package.subset_for_scene(scene)
    with folder.open_raster(package, image) as raster:
        bands = [replace(band, name=band.name or f"B{band.number}") for band in raster.bands]
    if len(bands) not in _SENSORS:
        return None
    sensor = from_metadata(_SENSORS[len(bands)])
    entries = [BandFile(band, image, (0,), band.number) for band in _scaled(bands, package, image)]
    masks = [file for file in package.find_all(r".*_udm2\w*\.tif") if ("_clip" in file) == ("_clip" in image)]
    entries.append(BandFile(Band(0, "udm2", auxiliary=True), masks[0] if masks else f"{scene}_udm2.tif"))
    facts = ImageMetadata(sensor=sensor, date=from_metadata(parse_date(scene)), level=from_metadata(_level_of(image)))
    return Product(package, tr("PlanetScope scene"), folder.number_and_identify_bands(entries, sensor, True), facts)


def _scene_of(file: str) -> str:
    return re.split("_3B_|(?<=composite)", file_stem(file), flags=re.IGNORECASE)[0]


def _level_of(image: str) -> ProcessingLevel | None:
    """A composite's name does not say what it was made of."""
    if not has_word(file_stem(image), "analyticms"):
        return None
    return ProcessingLevel.SURFACE if has_word(file_stem(image), "sr") else ProcessingLevel.TOP_OF_ATMOSPHERE


def _scaled(bands: list[Band], package: ProductPackage, image: str) -> list[Band]:
    """The coefficients in the XML file turn radiance into reflectance. That file also comes with reflectance itself."""
    if _level_of(image) is None:
        return bands
    if has_word(file_stem(image), "sr|toar"):
        return [band.with_scaling(TEN_THOUSANDTHS) for band in bands]
    scalings = [_RADIANCE] * len(bands)
    for file in package.find_all(r".*metadata\w*\.xml")[:1]:
        gains = _reflectance_coefficients(package, file)
        if len(gains) == len(bands):
            scalings = list(map(Scaling, gains))
        else:
            package.warn_damaged_sidecar(file)
    return list(map(Band.with_scaling, bands, scalings))


def _reflectance_coefficients(package: ProductPackage, file: str) -> list[float]:
    """Read them from a scene's XML file. A chosen raster does without a damaged one, and keeps its mask."""
    try:
        elements = package.read_xml(file)
    except ChangeMapError:
        if not package.selected_file:
            raise
        return []
    gains = (parse_number(element.text) for element in elements if element.name == "reflectanceCoefficient")
    return [gain for gain in gains if gain]
