"""A folder or archive whose files are named after their bands, or that holds one stack. Most providers build on it.

This alone reads what Earth Engine and AppEEARS deliver, and HLS granules. It follows the Earth Engine Data Catalog, the
"AppEEARS Area Sample Extraction Readme" and the "Harmonized Landsat Sentinel-2 (HLS) Product User Guide".
"""

from __future__ import annotations

import posixpath
from collections import defaultdict
from collections.abc import Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import replace

from ...core.base.bands import LAND_BANDS, POLARISATIONS, Band
from ...core.base.facts import Fact, guessed, surest
from ...core.base.messages import ChangeMapError, tr
from ...core.base.record import ImageRecord
from ...core.base.sensors import Sensor
from ...core.recognise.dates import date_in
from ...core.recognise.names import band_code, band_key, mentions
from ...core.recognise.roles import is_auxiliary, is_identified, with_roles
from ...core.recognise.sensor import level_named, sensor_of
from ..reading.raster import Raster
from ..reading.source import Source
from . import stac
from .filenames import band_files, plain_stem, split_names
from .package import Package
from .product import BAND_DRIVERS, BandFile, Product

_NOTHING_KNOWN = ImageRecord()


def read(package: Package, sensor: Fact[Sensor] | None = None) -> Product | None:
    """None if neither its files' names nor a STAC item say what bands they are."""
    files = band_files(package)
    if not files:
        return None
    scene, names = split_names(files)
    item = stac.item_in(package)
    assets = {file: asset for file in files if (asset := item.asset_in(file, names.get(file, "")))}
    bands = {file: Band(0, name) for file, name in names.items()}
    # What an item calls a band counts for more than its file's name.
    bands.update({file: asset.bands[0] for file, asset in assets.items() if is_identified(asset.bands[0])})

    auxiliary = [file for file, band in bands.items() if is_auxiliary(band.name)]
    # A stack's name need not name any band.
    images = [file for file in bands if file not in auxiliary] or [file for file in files if file not in auxiliary]
    if len(images) == 1:
        entries, scene = _layers_of(package, images[0], names.get(images[0], ""), assets), plain_stem(images[0])
    else:
        entries = [entry for file in images if file in bands for entry in _entries_of(package, file, bands, assets)]
    if not entries:
        return None
    entries += [BandFile(bands[file], file) for file in auxiliary]

    contexts = scene, f"{posixpath.dirname(images[0])} {package.label}"
    known = replace(item.facts, sensor=surest(sensor, item.facts.sensor))
    product = of_entries(package, entries, contexts, len(images) == 1, known)
    if len(images) > 1:
        _refuse_several_scenes(package, product.bands)
    return replace(product, title=tr("folder of bands with a STAC item")) if assets else product


def of_entries(
    package: Package,
    entries: list[BandFile],
    contexts: Sequence[str],
    in_order: bool,
    known: ImageRecord = _NOTHING_KNOWN,
) -> Product:
    """`contexts` are names that may tell what is not `known`: first the files' own, then those of their folders."""
    band_names = [entry.band.name for entry in entries]
    facts = replace(
        known,
        sensor=surest(known.sensor, *(sensor_of(band_names, context) for context in contexts)),
        date=surest(known.date, guessed(date_in(" ".join(contexts)))),
        level=surest(known.level, *(level_named(" ".join([context, *band_names])) for context in contexts)),
    )
    return Product(package, tr("folder of bands"), with_numbers_and_roles(entries, facts.sensor, in_order), facts)


def with_numbers_and_roles(entries: list[BandFile], sensor: Fact[Sensor] | None, in_order: bool) -> list[BandFile]:
    """Bands count from 1: by wavelength, unless they are `in_order` already."""
    bands = with_roles([replace(entry.band, number=place) for place, entry in enumerate(entries)], sensor)
    bands = bands if in_order else sorted(bands, key=_wavelength_order)
    return [entries[band.number]._replace(band=replace(band, number=number)) for number, band in enumerate(bands, 1)]


def under_other_names(product: Product) -> Product:
    """A catalogue's client saves the files that the metadata lists under names of its own, such as "red.tif"."""
    found = read(product.package, product.facts.sensor)
    files = {entry.band.role or band_key(entry.band.name): entry.file for entry in (found.bands if found else ())}
    bands = [e._replace(file=files.get(e.band.role or band_key(e.band.name), e.file)) for e in product.bands]
    return replace(product, bands=bands, states_all=False)


def opened(package: Package, file: str) -> AbstractContextManager[Raster]:
    return closing(Raster(Source(package.path(file), drivers=BAND_DRIVERS)))


def _entries_of(package: Package, file: str, bands: dict[str, Band], assets: dict[str, stac.Asset]) -> list[BandFile]:
    """Of one among several files. It is opened only if it is said to hold several bands."""
    asset = assets.get(file)
    if asset and len(asset.bands) > 1:
        return _layers_of(package, file, "", assets)
    return [BandFile(bands[file], file, asset.nodata if asset else ())]


def _layers_of(package: Package, file: str, name: str, assets: dict[str, stac.Asset]) -> list[BandFile]:
    with opened(package, file) as raster:
        bands = raster.bands
    if len(bands) == 1 and name and name != plain_stem(file):
        bands = [replace(bands[0], name=name)]
    asset = assets.get(file)
    if not asset or len(asset.bands) != len(bands):
        return [BandFile(band, file, layer=band.number) for band in bands]
    described = [_described(own, listed) for own, listed in zip(bands, asset.bands)]
    return [BandFile(band, file, asset.nodata, band.number) for band in described]


def _described(own: Band, listed: Band) -> Band:
    """A file's band, with what an item adds to it."""
    name = listed.name if is_identified(listed) else own.name
    return replace(listed, number=own.number, name=name, role=own.role, wavelength=listed.wavelength or own.wavelength)


def _wavelength_order(band: Band) -> tuple[bool, float, str]:
    start = band.role.wavelengths[0] if band.role and band.role.wavelengths else float("inf")
    return band.auxiliary, start, band.name


def _refuse_several_scenes(package: Package, entries: list[BandFile]) -> None:
    files_of_band: dict[object, list[str]] = defaultdict(list)
    for band, file, *_ in (entry for entry in entries if not entry.band.auxiliary):
        is_variant = mentions(band.name, "vcid 2|lwir12|evi2?|m?savi2?|nbr|ndmi") and band.name
        files_of_band[band.role, band_code(band.name), is_variant].append(file)
    for first, *others in files_of_band.values():
        if others:
            text = tr("{0} holds one band twice, as '{1}' and '{2}'. Give each date a folder of its own.")
            raise ChangeMapError(text.format(package.label, first, others[0]), "duplicate-band")
    dated = {date_in(e.file): e.file for e in entries if e.band.role in LAND_BANDS + POLARISATIONS and date_in(e.file)}
    if len(dated) > 1:
        text = tr("{0} holds bands of several dates, such as '{1}' and '{2}'. Give each date a folder of its own.")
        raise ChangeMapError(text.format(package.label, *dated.values()), "mixed-dates")
