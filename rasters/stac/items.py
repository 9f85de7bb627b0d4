"""Parses the items that a search returns into what is needed to choose and download their scenes."""

from __future__ import annotations

import datetime
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ...core.base.messages import tr
from ...core.metadata.bands import Role
from ...core.metadata.origin import MetadataValue
from ...core.metadata.scaling import Scaling
from ..products.stac_item import JsonObject, parse_item
from .area import LonLatPolygons, PixelLattice
from .missions import Mission

_RFC_3339 = re.compile(r"(\d{4}-\d\d-\d\d)[Tt ](\d\d:\d\d:\d\d)(?:\.\d+)?(?:[Zz]|([+-]\d\d:\d\d))?")
_UTM_CODES = {*range(32601, 32661), *range(32701, 32761)}


class Orbit(NamedTuple):
    """What radar scenes must share to be comparable: their viewing geometry and their polarisations."""

    relative_orbit: int
    direction: str
    polarisations: str

    def __str__(self) -> str:
        return tr("relative orbit {0} ({1}, {2})").format(*self)


@dataclass(frozen=True, eq=False)
class CatalogueItem:
    """One scene in a catalogue. `orbit` is set only for radar, and `cloud_href` only for optical scenes."""

    identifier: str
    collection: str
    time: datetime.datetime  # Of the acquisition, in UTC
    processed: str  # The time of processing, as text that sorts by it
    footprint: LonLatPolygons
    lattice: PixelLattice | None
    band_hrefs: Mapping[Role, str]
    cloud_href: str
    scaling: MetadataValue[Scaling]  # If it is inferred, only the pixels can tell whether it is right.
    orbit: Orbit | None


def parse_catalogue_item(feature: Any, mission: Mission) -> CatalogueItem | None:
    """Parse an item. Return None if it is malformed, or lacks a needed asset that can be read without an account."""
    try:
        return _parse_feature(feature, mission)
    except (LookupError, TypeError, ValueError, AttributeError):  # The server may have sent any JSON.
        return None


def is_accurately_located(feature: JsonObject) -> bool:
    """Return False for Landsat's Tier 2, whose errors of position would be mapped as change."""
    return feature["properties"].get("landsat:collection_category") != "T2"


def choose_lattice(items: Sequence[CatalogueItem], area: LonLatPolygons, mission: Mission) -> PixelLattice:
    """Return the lattice that most scenes of an area share, so that the fewest are resampled.

    Those that cover its centre count first, and then the centre's own UTM zone breaks a tie.
    """
    counts = Counter(item.lattice for item in items if item.lattice)
    central = Counter(item.lattice for item in items if item.footprint.contains_centre_of(area))
    return max(
        counts,
        key=lambda lattice: (central[lattice], lattice.epsg % 100 == area.utm_epsg % 100, counts[lattice], lattice),
        default=PixelLattice(area.utm_epsg, mission.pixel_metres),
    )


def _parse_feature(feature: JsonObject, mission: Mission) -> CatalogueItem | None:
    properties = feature["properties"]
    assets = {key: asset for key, asset in feature["assets"].items() if re.match("https?://", asset.get("href", ""))}

    def find_key(keys: Sequence[str]) -> str:
        return next((key for key in keys if key in assets), "")

    band_keys = {role: key for role, keys in mission.band_keys.items() if (key := find_key(keys))}
    cloud_key = find_key(mission.cloud_layer.keys) if mission.cloud_layer else ""
    is_complete = bool(band_keys) if mission.is_radar else bool(cloud_key) and len(band_keys) == len(mission.band_keys)
    footprint = LonLatPolygons.from_geojson(feature["geometry"])
    if not (is_complete and footprint.polygons and math.isfinite(sum(footprint.bounds))):
        return None

    first_key = next(iter(band_keys.values()))  # All bands of these missions have one scaling.
    (first_asset,) = parse_item({**feature, "assets": {first_key: assets[first_key]}}).assets
    orbit = None
    if mission.is_radar:
        polarisations = "+".join(role.name for role in band_keys)
        orbit = Orbit(int(properties["sat:relative_orbit"]), str(properties["sat:orbit_state"]).lower(), polarisations)
    return CatalogueItem(
        identifier=str(feature["id"]),
        collection=str(feature.get("collection")),
        time=parse_time(properties.get("datetime") or properties["start_datetime"]),
        processed=str(properties.get("s2:generation_time") or properties.get("created") or ""),
        footprint=footprint,
        lattice=_parse_lattice({**properties, **assets[first_key]}, mission.pixel_metres),
        band_hrefs={role: assets[key]["href"] for role, key in band_keys.items()},
        cloud_href=assets[cloud_key]["href"] if cloud_key else "",
        scaling=first_asset.bands[0].scaling or mission.default_scaling,
        orbit=orbit,
    )


def parse_time(text: str) -> datetime.datetime:
    """Parse an RFC 3339 time to the second, in UTC. Before Python 3.11, `fromisoformat` takes few of its forms."""
    match = _RFC_3339.fullmatch(text)
    if not match:
        raise ValueError(text)
    time = datetime.datetime.fromisoformat(f"{match[1]}T{match[2]}{match[3] or '+00:00'}")
    return time.astimezone(datetime.timezone.utc)


def _parse_lattice(fields: JsonObject, pixel_metres: int) -> PixelLattice | None:
    """Parse the fields of either version of the projection extension. Return None unless they name a UTM zone."""
    code = str(fields.get("proj:epsg") or fields.get("proj:code")).removeprefix("EPSG:")
    if not (code.isdecimal() and int(code) in _UTM_CODES):
        return None
    _, _, x, _, _, y = (fields.get("proj:transform") or [0] * 6)[:6]
    return PixelLattice(int(code), pixel_metres, float(x % pixel_metres), float(y % pixel_metres))
