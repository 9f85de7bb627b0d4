"""Reads a STAC item that was saved beside its bands, as from Earth Search, Planetary Computer or NASA.

It follows "STAC Common Metadata", the "EO", "Raster" and "View Geometry Extension Specification", and Element 84's
"Earth Search STAC API". An asset's href is used only for its file name: nothing is fetched.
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
_MAX_JSON_FILES = 8  # If there are more, only those that are named like the selected file are read.
_SMALL_FILE_BYTES = 2**18
# The properties that may name the sensor or the processing level
_DESCRIPTION_KEYS = "platform", "constellation", "instruments", "item_type", "s2:product_type", "product:type"

JsonObject = dict[str, Any]


class StacAsset(NamedTuple):
    """An asset describes one file of a STAC item."""

    key: str
    href: str  # Without any query
    bands: list[Band]
    nodata: tuple[float, ...]  # Stored values

    def has_file_name(self, file: str) -> bool:
        """Return whether a file has the base name of the href."""
        return posixpath.basename(file).lower() == posixpath.basename(self.href).lower()

    def is_saved_as(self, file: str) -> bool:
        """Return whether a file is named after the href or the key, as STAC clients name their downloads."""
        return self.has_file_name(file) or file_stem(file).lower() == self.key.lower()

    def as_unverified(self) -> StacAsset:
        """Return the asset for a renamed file, whose values may have changed: no NoData, and an unverified scaling."""
        return self._replace(bands=[band.with_unverified_scaling() for band in self.bands], nodata=())


@dataclass(frozen=True)
class StacItem:
    """Holds the parts of a STAC item that ChangeMap uses. The default is an empty item."""

    identifier: str = ""
    metadata: ImageMetadata = field(default_factory=ImageMetadata)
    assets: list[StacAsset] = field(default_factory=list)

    def find_asset(self, file: str, band_name: str = "") -> StacAsset | None:
        """Find a file's asset by the file's name, or else by the name of the band in it."""
        saved = [asset for asset in self.assets if asset.is_saved_as(file)]
        if saved:  # Earth Search lists some bands in two formats.
            return max(saved, key=lambda asset: asset.has_file_name(file))
        key = band_key(band_name)
        if not key:
            return None
        for asset in self.assets:
            if key in (band_key(asset.key), band_key(asset.bands[0].name)):
                return asset.as_unverified()
        return None


def find_item(package: ProductPackage) -> StacItem:
    """Return a package's STAC item. It is empty if there is none, or if it is unclear which date the files are from."""
    items = [item for file in package.find_all(METADATA_PATTERN) for item in _read_items(package, file)]
    if len({item.metadata.date for item in items}) > 1:
        paths = " ".join([package.root, *(file for file in package.files if not file.lower().endswith(".json"))])
        items = [item for item in items if item.identifier in paths]
    if len({item.metadata.date for item in items}) != 1:
        return StacItem()
    # Merge the items of that date: the USGS writes two for one scene.
    return replace(items[0], assets=[asset for item in items for asset in item.assets])


def find_related_files(package: ProductPackage) -> ProductPackage | None:
    """Narrow a package to a selected item and its assets, or to a selected raster, its item and its auxiliary bands.

    Returns None unless exactly one item applies.
    """
    selected = package.selected_file
    json_files = package.find_all(METADATA_PATTERN)
    is_item_selected = selected in json_files
    if is_item_selected:
        json_files = [selected]
    elif len(json_files) > _MAX_JSON_FILES:
        json_files = [file for file in json_files if selected.startswith(file_stem(file).split("_stac")[0])]
    candidates = [(file, item) for file in json_files for item in _read_items(package, file)]
    if not is_item_selected:
        candidates = [(file, item) for file, item in candidates if item.find_asset(selected)]
    if len(candidates) != 1:
        return None
    ((item_file, item),) = candidates
    assets = [asset for asset in item.assets if is_item_selected or asset.bands[0].auxiliary]

    def is_asset_file(file: str, asset: StacAsset) -> bool:
        # Another subfolder may hold another date's bands under the same names.
        is_in_right_folder = "/" not in file or asset.href.endswith(file) or f"{item.identifier}/" in file
        return is_in_right_folder and asset.is_saved_as(file)

    asset_files = [file for file in package.files if any(is_asset_file(file, asset) for asset in assets)]
    return package.subset([selected, item_file, *asset_files])


def _read_items(package: ProductPackage, file: str) -> list[StacItem]:
    """Read the items in a file, which may be one item, a search result with several, or any other JSON."""
    document = _read_stac_json(package, file)
    features = map(_as_dict, _as_list(document.get("features")) or [document])
    return [parse_item(feature) for feature in features if feature.get("assets") and "properties" in feature]


def _read_stac_json(package: ProductPackage, file: str) -> JsonObject:
    """Parse a STAC document. Any other JSON file gives an empty object, and a damaged one also a warning."""
    try:
        if package.file_size(file) > MAX_TEXT_BYTES:
            return {}
        data = package.read_bytes(file)
        text = data.decode(json.detect_encoding(data), "replace")
        is_stac = "stac_version" in text
        # A truncated item may have lost its version, so small files are parsed in any case, to notice the damage.
        document = json.loads(text) if is_stac or len(text) < _SMALL_FILE_BYTES else {}
    except (ChangeMapError, ValueError, RecursionError):
        package.warn_damaged_sidecar(file)
        return {}
    return _as_dict(document) if is_stac else {}


def parse_item(feature: JsonObject) -> StacItem:
    """Parse an item's sensor, date, processing level, sun elevation and assets."""
    properties = _as_dict(feature["properties"])
    names = [feature.get("id"), feature.get("collection"), *map(properties.get, _DESCRIPTION_KEYS)]
    description = " ".join(map(str, names))
    sensor = parse_sensor(description)
    sun_elevation = properties.get("view:sun_elevation", properties.get("eo:sun_elevation"))
    metadata = ImageMetadata(
        sensor=from_metadata(sensor),
        date=from_metadata(parse_date(str(properties.get("datetime") or properties.get("start_datetime")))),
        level=parse_processing_level(description),
        sun_elevation=from_metadata(parse_number(sun_elevation)),
    )
    assets = [
        _parse_asset(key, _as_dict(asset), properties, sensor) for key, asset in _as_dict(feature["assets"]).items()
    ]
    return StacItem(str(feature.get("id")), metadata, assets)


def _parse_asset(key: str, asset: JsonObject, properties: JsonObject, sensor: Sensor | None) -> StacAsset:
    """Parse an asset's bands, with their names, wavelengths and scalings. It always has at least one band."""
    href = str(asset.get("href", "")).split("?")[0].replace("\\", "/")
    is_preview = has_word(f"{key} {asset.get('roles')}", "visual|overview|thumbnail|tci")
    band_fields = _collect_band_fields(asset, properties)
    bands = []
    for number, fields in enumerate(band_fields, 1):
        if len(band_fields) == 1:  # The key and the file's name then name the band too.
            names = [fields.get("name"), key, fields.get("common_name"), file_stem(href)]
        else:
            names = [fields.get("name"), fields.get("common_name")]
        name = _choose_band_name(names, sensor)
        micrometres = parse_number(fields.get("center_wavelength"))
        nanometres = None if micrometres is None else 1000 * micrometres
        band = Band(number, name, auxiliary=is_auxiliary(name), wavelength=nanometres)
        scaling = None if band.auxiliary or is_preview else _parse_scaling(fields, properties, sensor, href)
        bands.append(band.with_scaling(scaling.value, scaling.origin) if scaling else band)
    nodata = parse_number(band_fields[0].get("nodata"))
    return StacAsset(key, href, bands, () if nodata is None else (nodata,))


def _collect_band_fields(asset: JsonObject, properties: JsonObject) -> list[JsonObject]:
    """Return the fields of each of an asset's bands, without their "eo:" and "raster:" prefixes.

    STAC versions differ in where the fields are. A band's own override the asset's, which override the item's.
    """
    item_bands = dict(enumerate(_as_list(properties.get("eo:bands"))))  # Before STAC 1.0, assets list indices of these.
    band_lists = [_as_list(asset.get(key)) for key in ("eo:bands", "raster:bands", "bands")]
    bands = []
    for index in range(max(1, *map(len, band_lists))):
        entries = [band_list[index] for band_list in band_lists if index < len(band_list)]
        entries = [item_bands.get(entry) if isinstance(entry, int) else entry for entry in entries]
        fields = {}
        for scope in (properties, asset, *entries):
            fields.update({re.sub("^(eo|raster):", "", key): value for key, value in _as_dict(scope).items()})
        bands.append(fields)
    return bands


def _choose_band_name(candidates: list[Any], sensor: Sensor | None) -> str:
    """Return the first name with one of the sensor's band numbers, or else the first that is recognised, or else any.

    The number is preferred because catalogues give the same common name to four of Sentinel-2's bands.
    """
    names = [name for name in candidates if isinstance(name, str) and name]
    numbered = [name for name in names if sensor and parse_band_code(name) in sensor.bands]
    recognised = [name for name in names if is_auxiliary(name) or parse_role(name)]
    return next(iter(numbered or recognised or names), "")


def _parse_scaling(
    fields: JsonObject, properties: JsonObject, sensor: Sensor | None, href: str
) -> MetadataValue[Scaling] | None:
    """Return a band's scale and offset. For Sentinel-2, allow for an offset that the catalogue has already applied."""
    gain = parse_number(fields.get("scale"))
    offset = parse_number(fields.get("offset")) or 0.0
    scaling = Scaling(gain, offset) if gain and gain > 0 and (gain, offset) != (1, 0) else None
    if sensor is not SENTINEL_2:
        return from_metadata(scaling)
    scaling = scaling or sentinel2.scaling_from_baseline(str(properties))
    is_applied = properties.get("earthsearch:boa_offset_applied", properties.get("sentinel:boa_offset_applied"))
    if is_applied is None or href.lower().endswith(".jp2"):
        return from_metadata(scaling)
    if is_applied or scaling == TEN_THOUSANDTHS:
        # Earth Search has removed the offset from its GeoTIFFs, but lists it all the same.
        return from_metadata(TEN_THOUSANDTHS)
    return from_inference(scaling)  # Its "false" is not always correct, so the pixel values may overrule it.


def _as_dict(value: Any) -> JsonObject:
    return value if isinstance(value, dict) else {}


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else []
