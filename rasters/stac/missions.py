"""The table of the satellite missions that can be fetched: their collections, assets, cloud masks and credits."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from ...core.base.types import Array
from ...core.metadata import quality_flags
from ...core.metadata.bands import Role
from ...core.metadata.origin import MetadataValue, Origin
from ...core.metadata.scaling import UNSCALED, Scaling
from ...core.metadata.sensors import LANDSAT_LEVEL_2, SENTINEL_2_OFFSET

SENTINEL_2_COLLECTION_1 = "sentinel-2-c1-l2a"  # Only Earth Search has it.
_SATURATED = 65535  # In both Sentinel-2 and Landsat
_SCL_WATER = 6
_QA_PIXEL_WATER_BIT = 7


@dataclass(frozen=True)
class CloudLayer:
    """The quality band that shows a mission's cloud. `is_water` finds the water in its flags."""

    keys: tuple[str, ...]
    encoding: quality_flags.QualityEncoding
    nodata: int
    is_water: Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Mission:
    """One row of the table. Assets are chosen by key, because catalogues give one common name to several of them."""

    name: str
    first_day: datetime.date  # Of its images in the catalogues
    pixel_metres: int
    collections: tuple[str, ...]  # The preferred one first
    band_keys: Mapping[Role, tuple[str, ...]]  # Each band's keys in the known catalogues
    nodata: tuple[float, ...]  # The stored values that are no measurement
    default_scaling: MetadataValue[Scaling]  # For an item that states none
    cloud_layer: CloudLayer | None
    credit_template: str  # The provider's own wording, so it is not translated

    @property
    def is_radar(self) -> bool:
        return Role.VV in self.band_keys

    def credit(self, days: Iterable[datetime.date]) -> str:
        """Return the credit that the provider asks for, for images of these days."""
        years = sorted({day.year for day in days})
        return self.credit_template.format(years[0] if len(years) == 1 else f"{years[0]}-{years[-1]}")


SENTINEL_2_L2A = Mission(
    "Sentinel-2",
    datetime.date(2015, 6, 27),
    10,
    (SENTINEL_2_COLLECTION_1, "sentinel-2-l2a"),
    {
        Role.BLUE: ("blue", "B02"),
        Role.GREEN: ("green", "B03"),
        Role.RED: ("red", "B04"),
        Role.NIR: ("nir", "B08"),
        Role.SWIR_1: ("swir16", "B11"),
        Role.SWIR_2: ("swir22", "B12"),
    },
    (0, _SATURATED),
    MetadataValue(SENTINEL_2_OFFSET, Origin.INFERRED),
    CloudLayer(("scl", "SCL"), quality_flags.SCL, 0, lambda flags: flags == _SCL_WATER),
    "Contains modified Copernicus Sentinel data {0}.",
)
LANDSAT_L2 = Mission(
    "Landsat",
    datetime.date(1982, 8, 22),
    30,
    ("landsat-c2-l2",),
    {
        Role.BLUE: ("blue",),
        Role.GREEN: ("green",),
        Role.RED: ("red",),
        Role.NIR: ("nir08",),
        Role.SWIR_1: ("swir16",),
        Role.SWIR_2: ("swir22",),
    },
    (0, _SATURATED),
    MetadataValue(LANDSAT_LEVEL_2, Origin.METADATA),
    CloudLayer(("qa_pixel",), quality_flags.QA_PIXEL, 1, lambda flags: (flags >> _QA_PIXEL_WATER_BIT) & 1 == 1),
    "Landsat Collection 2 Level-2 data courtesy of the U.S. Geological Survey.",
)
SENTINEL_1_RTC = Mission(
    "Sentinel-1",
    datetime.date(2014, 10, 10),
    10,
    ("sentinel-1-rtc",),
    {Role.VV: ("vv",), Role.VH: ("vh",), Role.HH: ("hh",), Role.HV: ("hv",)},
    (-32768, 0),
    MetadataValue(UNSCALED, Origin.METADATA),
    None,
    "Contains modified Copernicus Sentinel data {0}, terrain-corrected by Catalyst for Microsoft under CC BY 4.0 "
    "(creativecommons.org/licenses/by/4.0).",
)

MISSIONS = SENTINEL_2_L2A, LANDSAT_L2, SENTINEL_1_RTC  # In the order of the options of SOURCE, after "Automatic"
