"""Which of a folder's files hold bands, and what do their names call those?

A folder or archive whose files are named after their bands, or that holds one stack. Most providers build on it.

This alone reads what Earth Engine and AppEEARS deliver, and HLS granules. It follows the Earth Engine Data Catalog, the
"AppEEARS Area Sample Extraction Readme" and the "Harmonized Landsat Sentinel-2 (HLS) Product User Guide".
"""

from __future__ import annotations

import posixpath
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import replace

from ...core.base.messages import ChangeMapError, tr
from ...core.metadata.bands import LAND_BANDS, POLARISATIONS, Band
from ...core.metadata.dates import parse_date
from ...core.metadata.image_metadata import ImageMetadata
from ...core.metadata.names import (
    assign_roles,
    band_key,
    has_word,
    identify_sensor,
    is_auxiliary,
    is_band_name,
    is_identified,
    parse_band_code,
    parse_processing_level,
)
from ...core.metadata.origin import MetadataValue, from_inference, most_reliable
from ...core.metadata.sensors import Sensor
from ..reading.raster import Raster
from ..reading.source import Source
from . import stac_item
from .product import BAND_DRIVERS, BandFile, Product, ProductPackage, file_stem

RASTER_PATTERN = r".*\.(tiff?|jp2)"
_NOT_BANDS = r"tci|pvi|visual|thumb(nail)?|preview|overview|browse|rgb|(true|false) colou?r|detfoo|qualit"
_PIXEL_SIZE = r"(?:[_.-]|/R)(\d+)m(?=\.\w+$|/)"  # "B04_10m.jp2" or "R10m/B04.jp2"


def list_band_files(package: ProductPackage) -> list[str]:
    """Not the previews. Of a band that comes at several pixel sizes, only the finest."""
    rasters = package.find_all(RASTER_PATTERN)
    sizes: dict[str, list[tuple[int, str]]] = defaultdict(list)
    for file in [file for file in rasters if not _is_no_band(file)] or rasters:
        size = re.search(_PIXEL_SIZE, f"/{file}")
        sizes[stem_without_resolution(file)].append((int(size[1]) if size else 0, file))
    return [file for found in sizes.values() for size, file in found if size == min(found)[0]]


def split_scene_and_band_names(files: list[str]) -> tuple[str, dict[str, str]]:
    """What all names begin and end with, which names the scene and could mislead, and the band in each rest."""
    stems = _naming_bands({file: stem_without_resolution(file) for file in files})
    if len(set(stems.values())) < 2:
        return "", stems
    start, end = _shared_start(stems.values()), _shared_start(stem[::-1] for stem in stems.values())[::-1]
    names = {file: stem.removeprefix(start).removesuffix(end) for file, stem in stems.items()}
    # "sr_band4" is a band's name, but "band4" is not. And "red_river_change" was never one.
    names = {file: re.sub(r"(?i)^band(?=\d+$)", "B", name) for file, name in names.items()}
    return f"{start} {end}", _naming_bands(names)


def stem_without_resolution(file: str) -> str:
    """Without a pixel size."""
    return file_stem(re.sub(_PIXEL_SIZE, "", file))


def _is_no_band(file: str) -> bool:
    return has_word(posixpath.basename(file), _NOT_BANDS) or "/preview/" in f"/{file}"


def _naming_bands(names: dict[str, str]) -> dict[str, str]:
    return {file: name for file, name in names.items() if is_band_name(name)}


def _shared_start(texts: Iterable[str]) -> str:
    """In whole words."""
    return re.sub(r"[^\W_]*$", "", posixpath.commonprefix(list(texts)))


_NOTHING_KNOWN = ImageMetadata()


def read(package: ProductPackage, sensor: MetadataValue[Sensor] | None = None) -> Product | None:
    """None if neither its files' names nor a STAC item say what bands they are."""
    files = list_band_files(package)
    if not files:
        return None
    scene, names = split_scene_and_band_names(files)
    item = stac_item.find_item(package)
    assets = {file: asset for file in files if (asset := item.find_asset(file, names.get(file, "")))}
    bands = {file: Band(0, name) for file, name in names.items()}
    # What an item calls a band counts for more than its file's name.
    bands.update({file: asset.bands[0] for file, asset in assets.items() if is_identified(asset.bands[0])})

    auxiliary = [file for file, band in bands.items() if is_auxiliary(band.name)]
    # A stack's name need not name any band.
    images = [file for file in bands if file not in auxiliary] or [file for file in files if file not in auxiliary]
    if len(images) == 1:
        entries, scene = (
            _layers_of(package, images[0], names.get(images[0], ""), assets),
            stem_without_resolution(images[0]),
        )
    else:
        entries = [entry for file in images if file in bands for entry in _entries_of(package, file, bands, assets)]
    if not entries:
        return None
    entries += [BandFile(bands[file], file) for file in auxiliary]

    contexts = scene, f"{posixpath.dirname(images[0])} {package.label}"
    known = replace(item.metadata, sensor=most_reliable(sensor, item.metadata.sensor))
    product = build_product(package, entries, contexts, len(images) == 1, known)
    if len(images) > 1:
        _refuse_several_scenes(package, product.bands)
    return replace(product, title=tr("folder of bands with a STAC item")) if assets else product


def build_product(
    package: ProductPackage,
    entries: list[BandFile],
    contexts: Sequence[str],
    in_order: bool,
    known: ImageMetadata = _NOTHING_KNOWN,
) -> Product:
    """`contexts` are names that may tell what is not `known`: first the files' own, then those of their folders."""
    band_names = [entry.band.name for entry in entries]
    facts = replace(
        known,
        sensor=most_reliable(known.sensor, *(identify_sensor(band_names, context) for context in contexts)),
        date=most_reliable(known.date, from_inference(parse_date(" ".join(contexts)))),
        level=most_reliable(
            known.level, *(parse_processing_level(" ".join([context, *band_names])) for context in contexts)
        ),
    )
    return Product(package, tr("folder of bands"), number_and_identify_bands(entries, facts.sensor, in_order), facts)


def number_and_identify_bands(
    entries: list[BandFile], sensor: MetadataValue[Sensor] | None, in_order: bool
) -> list[BandFile]:
    """Bands count from 1: by wavelength, unless they are `in_order` already."""
    bands = assign_roles([replace(entry.band, number=place) for place, entry in enumerate(entries)], sensor)
    bands = bands if in_order else sorted(bands, key=_wavelength_order)
    return [entries[band.number]._replace(band=replace(band, number=number)) for number, band in enumerate(bands, 1)]


def match_renamed_files(product: Product) -> Product:
    """A catalogue's client saves the files that the metadata lists under names of its own, such as "red.tif"."""
    found = read(product.package, product.metadata.sensor)
    files = {entry.band.role or band_key(entry.band.name): entry.file for entry in (found.bands if found else ())}
    bands = [e._replace(file=files.get(e.band.role or band_key(e.band.name), e.file)) for e in product.bands]
    return replace(product, bands=bands, has_complete_metadata=False)


def open_raster(package: ProductPackage, file: str) -> AbstractContextManager[Raster]:
    return closing(Raster(Source(package.path(file), drivers=BAND_DRIVERS)))


def _entries_of(
    package: ProductPackage, file: str, bands: dict[str, Band], assets: dict[str, stac_item.StacAsset]
) -> list[BandFile]:
    """Of one among several files. It is opened only if it is said to hold several bands."""
    asset = assets.get(file)
    if asset and len(asset.bands) > 1:
        return _layers_of(package, file, "", assets)
    return [BandFile(bands[file], file, asset.nodata if asset else ())]


def _layers_of(package: ProductPackage, file: str, name: str, assets: dict[str, stac_item.StacAsset]) -> list[BandFile]:
    with open_raster(package, file) as raster:
        bands = raster.bands
    if len(bands) == 1 and name and name != stem_without_resolution(file):
        bands = [replace(bands[0], name=name)]
    asset = assets.get(file)
    if not asset or len(asset.bands) != len(bands):
        return [BandFile(band, file, band_in_file=band.number) for band in bands]
    described = [_described(own, listed) for own, listed in zip(bands, asset.bands)]
    return [BandFile(band, file, asset.nodata, band.number) for band in described]


def _described(own: Band, listed: Band) -> Band:
    """A file's band, with what an item adds to it."""
    name = listed.name if is_identified(listed) else own.name
    return replace(listed, number=own.number, name=name, role=own.role, wavelength=listed.wavelength or own.wavelength)


def _wavelength_order(band: Band) -> tuple[bool, float, str]:
    start = band.role.wavelengths[0] if band.role and band.role.wavelengths else float("inf")
    return band.auxiliary, start, band.name


def _refuse_several_scenes(package: ProductPackage, entries: list[BandFile]) -> None:
    files_of_band: dict[object, list[str]] = defaultdict(list)
    for band, file, *_ in (entry for entry in entries if not entry.band.auxiliary):
        is_variant = has_word(band.name, "vcid 2|lwir12|evi2?|m?savi2?|nbr|ndmi") and band.name
        files_of_band[band.role, parse_band_code(band.name), is_variant].append(file)
    for first, *others in files_of_band.values():
        if others:
            text = tr("{0} holds one band twice, as '{1}' and '{2}'. Give each date a folder of its own.")
            raise ChangeMapError(text.format(package.label, first, others[0]), "duplicate-band")
    dated = {
        parse_date(e.file): e.file for e in entries if e.band.role in LAND_BANDS + POLARISATIONS and parse_date(e.file)
    }
    if len(dated) > 1:
        text = tr("{0} holds bands of several dates, such as '{1}' and '{2}'. Give each date a folder of its own.")
        raise ChangeMapError(text.format(package.label, *dated.values()), "mixed-dates")
