"""A STAC item beside the bands, as Earth Search, Planetary Computer, NASA and others hand it out.

It follows "STAC Common Metadata", the "EO", "Raster" and "View Geometry Extension Specification", and Element 84's
"Earth Search STAC API". An asset's address only says what its file is called: nothing is fetched.
"""

from __future__ import annotations

import json
import posixpath
import re
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ...core.base.messages import ChangeMapError
from ...core.metadata.bands import Band
from ...core.metadata.dates import parse_date
from ...core.metadata.image_metadata import ImageMetadata
from ...core.metadata.names import (
    band_key,
    has_word,
    is_auxiliary,
    parse_band_code,
    parse_number,
    parse_processing_level,
    parse_role,
    parse_sensor,
)
from ...core.metadata.origin import MetadataValue, from_inference, from_metadata
from ...core.metadata.scaling import Scaling
from ...core.metadata.sensors import SENTINEL_2, TEN_THOUSANDTHS, Sensor
from . import sentinel2
from .product import MAX_TEXT_BYTES, ProductPackage, file_stem

METADATA_PATTERN = r".*\.json"
_MOST_FILES = 8  # Among more JSON files, only those that are named like the chosen file are read.
_SMALL_FILE_BYTES = 2**18
_DESCRIBING_KEYS = "platform", "constellation", "instruments", "item_type", "s2:product_type", "product:type"

Fields = dict[str, Any]


class StacAsset(NamedTuple):
    """One file of an item: its address without any query, its bands, and its missing stored numbers."""

    key: str
    href: str
    bands: list[Band]
    nodata: tuple[float, ...]

    def has_file_name(self, file: str) -> bool:
        return posixpath.basename(file).lower() == posixpath.basename(self.href).lower()

    def is_saved_as(self, file: str) -> bool:
        """Clients name a file as its address does, or after its key."""
        return self.has_file_name(file) or file_stem(file).lower() == self.key.lower()

    def as_hint(self) -> StacAsset:
        """A file under another name may have been given other numbers too."""
        return self._replace(bands=[band.with_unverified_scaling() for band in self.bands], nodata=())


@dataclass(frozen=True)
class StacItem:
    identifier: str = ""
    metadata: ImageMetadata = field(default_factory=ImageMetadata)
    assets: list[StacAsset] = field(default_factory=list)

    def find_asset(self, file: str, band_name: str = "") -> StacAsset | None:
        """By the file's name, or else by that of the band in it."""
        saved = [asset for asset in self.assets if asset.is_saved_as(file)]
        if saved:  # Earth Search lists some bands in two formats.
            return max(saved, key=lambda asset: asset.has_file_name(file))
        wanted = band_key(band_name)
        alike = (asset for asset in self.assets if wanted in map(band_key, (asset.key, asset.bands[0].name)))
        return next((asset.as_hint() for asset in alike if wanted), None)


def find_item(package: ProductPackage) -> StacItem:
    """Empty if there is none, or if it is not clear which of several dates the files are from."""
    items = [item for file in package.find_all(METADATA_PATTERN) for item in _items(package, file)]
    if len({item.metadata.date for item in items}) > 1:
        place = " ".join([package.root, *(file for file in package.files if not file.lower().endswith(".json"))])
        items = [item for item in items if item.identifier in place]
    if len({item.metadata.date for item in items}) != 1:
        return StacItem()
    return replace(items[0], assets=[asset for item in items for asset in item.assets])  # The USGS writes two.


def find_related_files(package: ProductPackage) -> ProductPackage | None:
    """A chosen item with its files, or a chosen raster with its item and quality layers. None if there is no item."""
    is_item = package.selected_file in package.find_all(METADATA_PATTERN)
    candidates = [package.selected_file] if is_item else package.find_all(METADATA_PATTERN)
    if len(candidates) > _MOST_FILES:
        candidates = [
            file for file in candidates if package.selected_file.startswith(file_stem(file).split("_stac")[0])
        ]
    found = [(file, item) for file in candidates for item in _items(package, file)]
    if not is_item:
        found = [(file, item) for file, item in found if item.find_asset(package.selected_file)]
    if len(found) != 1:
        return None
    ((file, item),) = found
    assets = [asset for asset in item.assets if is_item or asset.bands[0].auxiliary]

    def is_own(name: str, asset: StacAsset) -> bool:
        """Another folder may hold another date's bands under the same names."""
        in_place = "/" not in name or asset.href.endswith(name) or f"{item.identifier}/" in name
        return in_place and asset.is_saved_as(name)

    own = [name for name in package.files if any(is_own(name, asset) for asset in assets)]
    return package.subset([package.selected_file, file, *own])


def _items(package: ProductPackage, file: str) -> list[StacItem]:
    """The file may be any JSON at all. It may also be the result of a search, which lists several items."""
    document = _document(package, file)
    entries = map(_as_dict, _as_list(document.get("features")) or [document])
    return [_item(entry) for entry in entries if entry.get("assets") and "properties" in entry]


def _document(package: ProductPackage, file: str) -> Fields:
    """Read a JSON file that may be STAC. Any other gives no fields, and a damaged one also a warning."""
    try:
        if package.file_size(file) > MAX_TEXT_BYTES:
            return {}
        data = package.read_bytes(file)
        text = data.decode(json.detect_encoding(data), "replace")
        # An item that is cut short may have lost its version, so small files are parsed in any case.
        document = json.loads(text) if "stac_version" in text or len(text) < _SMALL_FILE_BYTES else {}
    except (ChangeMapError, ValueError, RecursionError):
        package.warn_damaged_sidecar(file)
        return {}
    return _as_dict(document) if "stac_version" in text else {}


def _item(entry: Fields) -> StacItem:
    properties = _as_dict(entry["properties"])
    description = " ".join(map(str, [entry.get("id"), entry.get("collection"), *map(properties.get, _DESCRIBING_KEYS)]))
    sensor = parse_sensor(description)
    facts = ImageMetadata(
        sensor=from_metadata(sensor),
        date=from_metadata(parse_date(str(properties.get("datetime") or properties.get("start_datetime")))),
        level=parse_processing_level(description),
        sun_elevation=from_metadata(
            parse_number(properties.get("view:sun_elevation", properties.get("eo:sun_elevation")))
        ),
    )
    assets = [_asset(key, _as_dict(asset), properties, sensor) for key, asset in _as_dict(entry["assets"]).items()]
    return StacItem(str(entry.get("id")), facts, assets)


def _asset(key: str, asset: Fields, properties: Fields, sensor: Sensor | None) -> StacAsset:
    address = str(asset.get("href", "")).split("?")[0].replace("\\", "/")
    is_picture = has_word(f"{key} {asset.get('roles')}", "visual|overview|thumbnail|tci")
    described, bands = _band_fields(asset, properties), []
    for number, fields in enumerate(described, 1):
        file_names = [key, file_stem(address)] if len(described) == 1 else []
        name = _best_name([fields.get("name"), *file_names[:1], fields.get("common_name"), *file_names[1:]], sensor)
        micrometres = parse_number(fields.get("center_wavelength"))
        band = Band(number, name, auxiliary=is_auxiliary(name), wavelength=micrometres and 1000 * micrometres)
        scaling = None if band.auxiliary or is_picture else _scaling(fields, properties, sensor, address)
        bands.append(band.with_scaling(scaling.value, scaling.origin) if scaling else band)
    nodata = parse_number(described[0].get("nodata"))
    return StacAsset(key, address, bands, () if nodata is None else (nodata,))


def _band_fields(asset: Fields, properties: Fields) -> list[Fields]:
    """Each band's fields, without their prefixes. Versions differ in where they are, and the nearest counts."""
    shared = dict(enumerate(_as_list(properties.get("eo:bands"))))  # Before version 1.0, an asset points into these.
    lists = [_as_list(asset.get(key)) for key in ("eo:bands", "raster:bands", "bands")]
    bands = []
    for place in range(max(1, *map(len, lists))):
        own = [entries[place] for entries in lists if place < len(entries)]
        levels = [properties, asset, *(shared.get(entry) if isinstance(entry, int) else entry for entry in own)]
        bands.append(
            {re.sub("^(eo|raster):", "", k): value for level in levels for k, value in _as_dict(level).items()}
        )
    return bands


def _best_name(candidates: list[Any], sensor: Sensor | None) -> str:
    """A known sensor's own number is surest: catalogues give one common name to four of Sentinel-2's bands."""
    names = [name for name in candidates if isinstance(name, str) and name]
    numbered = [name for name in names if sensor and parse_band_code(name) in sensor.bands]
    telling = [name for name in names if is_auxiliary(name) or parse_role(name)]
    return [*numbered, *telling, *names, ""][0]


def _scaling(fields: Fields, properties: Fields, sensor: Sensor | None, address: str) -> MetadataValue[Scaling] | None:
    gain, offset = parse_number(fields.get("scale")), parse_number(fields.get("offset")) or 0.0
    scaling = Scaling(gain, offset) if gain and gain > 0 and (gain, offset) != (1, 0) else None
    if sensor is not SENTINEL_2:
        return from_metadata(scaling)
    scaling = scaling or sentinel2.scaling_from_baseline(str(properties))
    # Earth Search took the offset off its GeoTIFFs, and lists it all the same. Its "false" is not always true either.
    applied = properties.get("earthsearch:boa_offset_applied", properties.get("sentinel:boa_offset_applied"))
    if applied is None or address.lower().endswith(".jp2"):
        return from_metadata(scaling)
    return from_inference(scaling) if not applied and scaling != TEN_THOUSANDTHS else from_metadata(TEN_THOUSANDTHS)


def _as_dict(value: Any) -> Fields:
    return value if isinstance(value, dict) else {}


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else []
