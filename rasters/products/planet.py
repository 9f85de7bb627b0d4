"""A PlanetScope scene or composite of an order: all bands in one file, and the usable data mask in another.

It follows Planet's "Delivery" (of the Orders API), "Usable Data Mask" and "How is the Surface Reflectance product
provided?".
"""

from __future__ import annotations

import re
from dataclasses import replace

from ...core.base.bands import Band, Level
from ...core.base.facts import stated
from ...core.base.messages import ChangeMapError, tr
from ...core.base.record import ImageRecord
from ...core.base.scaling import Scaling
from ...core.base.sensors import DOVE, SUPERDOVE, TEN_THOUSANDTHS
from ...core.recognise.dates import date_in
from ...core.recognise.names import mentions, number_in
from . import folder
from .package import Package, stem_of
from .product import BandFile, Product

_IMAGE = r".*_3B_AnalyticMS(?!.*(udm|_DN))\w*\.tif"
_COMPOSITE = r"(.*_)?composite(?!.*udm)\w*\.tif"
_COMPOSITE_MASK = r".*composite_udm2\w*\.tif"
_SENSORS = {4: DOVE, 8: SUPERDOVE}
_RADIANCE = Scaling(0.01)


def read(package: Package) -> Product | None:
    composites = package.matching(_COMPOSITE) if package.matching(_COMPOSITE_MASK) else []
    images = package.matching(_IMAGE) or composites
    images = [file for file in images if package.chosen in ("", file)]
    scenes = {_scene_of(file): file for file in sorted(images, key=lambda file: mentions(stem_of(file), "sr"))}
    if not scenes:
        return None
    if len(scenes) > 1:
        raise package.several_products(*scenes.values())
    ((scene, image),) = scenes.items()
    package = package.only_scene(scene)
    with folder.opened(package, image) as raster:
        bands = [replace(band, name=band.name or f"B{band.number}") for band in raster.bands]
    if len(bands) not in _SENSORS:
        return None
    sensor = stated(_SENSORS[len(bands)])
    entries = [BandFile(band, image, (0,), band.number) for band in _scaled(bands, package, image)]
    masks = [file for file in package.matching(r".*_udm2\w*\.tif") if ("_clip" in file) == ("_clip" in image)]
    entries.append(BandFile(Band(0, "udm2", auxiliary=True), masks[0] if masks else f"{scene}_udm2.tif"))
    facts = ImageRecord(sensor=sensor, date=stated(date_in(scene)), level=stated(_level_of(image)))
    return Product(package, tr("PlanetScope scene"), folder.with_numbers_and_roles(entries, sensor, True), facts)


def _scene_of(file: str) -> str:
    return re.split("_3B_|(?<=composite)", stem_of(file), flags=re.IGNORECASE)[0]


def _level_of(image: str) -> Level | None:
    """A composite's name does not say what it was made of."""
    if not mentions(stem_of(image), "analyticms"):
        return None
    return Level.SURFACE if mentions(stem_of(image), "sr") else Level.TOP_OF_ATMOSPHERE


def _scaled(bands: list[Band], package: Package, image: str) -> list[Band]:
    """The coefficients in the XML file turn radiance into reflectance. That file also comes with reflectance itself."""
    if _level_of(image) is None:
        return bands
    if mentions(stem_of(image), "sr|toar"):
        return [band.with_scaling(TEN_THOUSANDTHS) for band in bands]
    scalings = [_RADIANCE] * len(bands)
    for file in package.matching(r".*metadata\w*\.xml")[:1]:
        gains = _reflectance_coefficients(package, file)
        if len(gains) == len(bands):
            scalings = list(map(Scaling, gains))
        else:
            package.warn_of_damaged(file)
    return list(map(Band.with_scaling, bands, scalings))


def _reflectance_coefficients(package: Package, file: str) -> list[float]:
    """Read them from a scene's XML file. A chosen raster does without a damaged one, and keeps its mask."""
    try:
        elements = package.elements(file)
    except ChangeMapError:
        if not package.chosen:
            raise
        return []
    gains = (number_in(element.text) for element in elements if element.name == "reflectanceCoefficient")
    return [gain for gain in gains if gain]
