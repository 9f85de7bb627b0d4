"""The table of sensors: each one's bands, the scalings that its reflectance is handed out in, and its quality layers.

The modules in `rasters/products` name the documents that these rows follow.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from . import quality_flags
from .bands import ProcessingLevel, Role
from .scaling import UNSCALED, Scaling

TEN_THOUSANDTHS = Scaling(1e-4)
SENTINEL_2_OFFSET = Scaling(1e-4, -0.1)  # Since processing baseline 04.00
LANDSAT_LEVEL_2 = Scaling(2.75e-5, -0.2)
LANDSAT_LEVEL_1 = Scaling(2e-5, -0.1)  # Of Landsat 8 and 9, as if the sun stood overhead
FULL_16_BITS = Scaling(1 / 65535)  # Of Sentinel Hub and the Copernicus Browser
UNCORRECTED_SENTINEL_2_OFFSET = Scaling(1, -0.1)  # Sentinel-2's numbers, only divided by 10000


class ScalingPrior(NamedTuple):
    """How a scaling is used: perhaps for only one `level`. `rarity` is the natural logarithm of the odds against it."""

    level: ProcessingLevel | None = None
    penalty: float = 0.0


GENERIC_SCALINGS = {
    UNSCALED: ScalingPrior(),
    TEN_THOUSANDTHS: ScalingPrior(),
}  # Any sensor's reflectance may be saved so.


class SensorBand(NamedTuple):
    role: Role | None
    wavelength: float | None = None


@dataclass(frozen=True, eq=False)
class Sensor:
    """`words` is a pattern for what the names of its files and bands hold, and `channels` are its bands by number.

    `scalings` are its own, besides the plain ones. `codings` are those of its quality layers, by a pattern for their
    names.
    """

    name: str
    name_pattern: str
    bands: Mapping[str, SensorBand]
    scalings: Mapping[Scaling, ScalingPrior] = field(default_factory=dict)
    quality_encodings: Mapping[str, quality_flags.QualityEncoding] = field(default_factory=dict)


def _channels(rows: Mapping[str, tuple[Role | None, float | None]]) -> dict[str, SensorBand]:
    return {code: SensorBand(*row) for code, row in rows.items()}


# fmt: off
_MSI = _channels({
    "1": (Role.COASTAL, 443), "2": (Role.BLUE, 490), "3": (Role.GREEN, 560), "4": (Role.RED, 665),
    "5": (Role.RED_EDGE_1, 705), "6": (Role.RED_EDGE_2, 740), "7": (Role.RED_EDGE_3, 783), "8": (Role.NIR, 842),
    "8a": (Role.NARROW_NIR, 865), "9": (Role.WATER_VAPOUR, 945), "10": (Role.CIRRUS, 1375),
    "11": (Role.SWIR_1, 1610), "12": (Role.SWIR_2, 2190),
})
_OLI = _channels({
    "1": (Role.COASTAL, 443), "2": (Role.BLUE, 482), "3": (Role.GREEN, 561), "4": (Role.RED, 655),
    "5": (Role.NIR, 865), "6": (Role.SWIR_1, 1609), "7": (Role.SWIR_2, 2201), "8": (Role.PANCHROMATIC, None),
    "9": (Role.CIRRUS, 1373), "10": (Role.THERMAL, 10900), "11": (Role.THERMAL, 12000),
})
_TM = _channels({
    "1": (Role.BLUE, 485), "2": (Role.GREEN, 560), "3": (Role.RED, 660), "4": (Role.NIR, 835),
    "5": (Role.SWIR_1, 1650), "6": (Role.THERMAL, 11450), "7": (Role.SWIR_2, 2220), "8": (Role.PANCHROMATIC, None),
})
_MSS = _channels({"1": (Role.GREEN, 550), "2": (Role.RED, 650), "3": (Role.RED_EDGE_2, 750), "4": (Role.NIR, None)})
_MODIS = _channels({
    "1": (Role.RED, 645), "2": (Role.NIR, 858), "3": (Role.BLUE, 469), "4": (Role.GREEN, 555), "5": (None, 1240),
    "6": (Role.SWIR_1, 1640), "7": (Role.SWIR_2, 2130),
})
_DOVE = _channels({"1": (Role.BLUE, 490), "2": (Role.GREEN, 565), "3": (Role.RED, 665), "4": (Role.NIR, 865)})
_SUPERDOVE = _channels({
    "1": (Role.COASTAL, 443), "2": (Role.BLUE, 490), "3": (None, 531), "4": (Role.GREEN, 565), "5": (None, 610),
    "6": (Role.RED, 665), "7": (Role.RED_EDGE_1, 705), "8": (Role.NIR, 865),
})
# fmt: on

_LANDSAT_SCALINGS = {LANDSAT_LEVEL_2: ScalingPrior(ProcessingLevel.SURFACE), FULL_16_BITS: ScalingPrior(penalty=3)}
_HLS_CODINGS = {"fmask": quality_flags.HLS_FMASK}
_THEIA_CODINGS = {
    "clm": quality_flags.MAJA_CLOUDS, "mg2": quality_flags.MAJA_GEOPHYSICAL,
    "edg": quality_flags.MAJA_EDGE, "flg": quality_flags.MAJA_SYNTHESIS,
}  # fmt: skip
_LANDSAT_CODINGS = {"qa ?pixel": quality_flags.QA_PIXEL, "pixel qa": quality_flags.PIXEL_QA, **_THEIA_CODINGS}
_SENTINEL_2_CODINGS = {
    r"scl|scene class\w*": quality_flags.SCL,
    "qa60": quality_flags.QA60,
    "(msk )?classi( b00)?$": quality_flags.MSK_CLASSI,
    "classi opaque|opaque clouds": quality_flags.OPAQUE_CLOUDS,
    "classi cirrus|cirrus clouds": quality_flags.CIRRUS_CLOUDS,
    "datamask": quality_flags.DATA_MASK,
    **_THEIA_CODINGS,
}
_MODIS_CODINGS = {
    r"^state( \w+)?$|refl state|state (1km|\d+m)|stateqa": quality_flags.MODIS_STATE,
    "reliability|summaryqa": quality_flags.MODIS_RELIABILITY,
    "vi quality|detailedqa": quality_flags.MODIS_INDEX_QUALITY,
}

SENTINEL_2 = Sensor(
    "Sentinel-2",
    r"s2[a-d]?|sentinel ?2[a-dx]?|msil(1c|2a)|t\d\d[a-z]{3}",
    _MSI,
    {
        SENTINEL_2_OFFSET: ScalingPrior(penalty=1),
        FULL_16_BITS: ScalingPrior(penalty=3),
        UNCORRECTED_SENTINEL_2_OFFSET: ScalingPrior(penalty=7),
    },
    _SENTINEL_2_CODINGS,
)
LANDSAT_OLI = Sensor(
    "Landsat 8 or 9",
    r"l[co]0?[89]\w*|landsat ?[89]|l0?[89]|oli(tirs)?",
    _OLI,
    {**_LANDSAT_SCALINGS, LANDSAT_LEVEL_1: ScalingPrior(ProcessingLevel.TOP_OF_ATMOSPHERE)},
    _LANDSAT_CODINGS,
)
LANDSAT_TM = Sensor(
    "Landsat 4, 5 or 7",
    r"l[te]0?[457]\w*|landsat ?[457]|l0?[457]|etm",
    _TM,
    _LANDSAT_SCALINGS,
    _LANDSAT_CODINGS,
)
LANDSAT_MSS = Sensor("Landsat MSS", r"lm0[45]", _MSS, {}, _LANDSAT_CODINGS)
HLS_L30 = Sensor("HLS L30", "(hls)?l30", _OLI, {}, _HLS_CODINGS)
HLS_S30 = Sensor("HLS S30", "(hls)?s30", _MSI, {}, _HLS_CODINGS)
MODIS = Sensor("MODIS", r"modis|m[oyc]d(09|13|43)\w*|sur refl|nadir reflectance", _MODIS, {}, _MODIS_CODINGS)
DOVE = Sensor("PlanetScope", "analyticms|psscene|planetscope", _DOVE, {}, {"udm2": quality_flags.UDM2})
SUPERDOVE = Sensor("PlanetScope (8 bands)", "analyticms( sr)? 8b", _SUPERDOVE, {}, DOVE.quality_encodings)

# The first whose words fit wins: an HLS file is also named after its Sentinel-2 tile.
SENSORS = (HLS_L30, HLS_S30, MODIS, SUPERDOVE, DOVE, LANDSAT_OLI, SENTINEL_2, LANDSAT_TM, LANDSAT_MSS)
