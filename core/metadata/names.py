"""The words and band numbers in the names of bands and files.

Which sensor took an image, and how far was it processed?

What does each band measure?
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace

from .bands import Band, ProcessingLevel, Role
from .origin import MetadataValue, Origin, from_metadata
from .sensors import LANDSAT_OLI, LANDSAT_TM, SENSORS, SENTINEL_2, Sensor


def normalise_name(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", name.lower()))


def has_word(name: str, pattern: str) -> bool:
    return bool(re.search(rf"\b(?:{pattern})\b", normalise_name(name)))


def parse_band_code(name: str) -> str:
    """The sensor's own number of a band called B4, B04, SR_B4, sr_band4 or B8A; else empty."""
    codes = re.findall(r"\b(?:b|(?:sr|toa|reflectance) band)0?(\d\d?a?)\b", normalise_name(name))
    return codes[-1] if codes else ""


def band_key(name: str) -> str:
    """What the same band is called in another file: empty for a name such as "Band 1", which says nothing."""
    code = parse_band_code(name)
    return f"b{code}" if code else re.sub(r"^(band|layer|channel) ?\d*$", "", normalise_name(name))


def parse_number(text: object) -> float | None:
    """None for anything but a finite number."""
    try:
        number = float(str(text))
    except ValueError:
        return None
    return number if math.isfinite(number) else None


_LEVEL_WORDS = {
    ProcessingLevel.SURFACE: r"hls\w*|(msi)?l2a|l2s[pr]|scl|sur refl|landsat( \w+){1,3} l2|sr",
    ProcessingLevel.TOP_OF_ATMOSPHERE: r"(msi)?l1c|l1(tp|gt|gs)|landsat( \w+){1,3} l1|toa",
}
# Names of bands that only some sensors have
_OLI_MARKS, _TM_MARKS = "sr b6|st b10|qa aerosol", "st b6|vcid"
_MARKS = {
    _OLI_MARKS: [LANDSAT_OLI],
    _TM_MARKS: [LANDSAT_TM],
    r"sr b\d": [LANDSAT_OLI, LANDSAT_TM],
    "qa60": [SENTINEL_2],
}


def parse_sensor(text: str, among: Sequence[Sensor] = SENSORS) -> Sensor | None:
    return next((sensor for sensor in among if has_word(text, sensor.name_pattern)), None)


def identify_sensor(band_names: Sequence[str], file_name: str = "") -> MetadataValue[Sensor] | None:
    """B5 is red edge, near or short-wave infrared, by sensor. So it is named only where that is clear."""
    codes, every_name = {parse_band_code(name) for name in band_names} - {"", "0"}, " ".join(band_names)
    possible = [sensor for sensor in SENSORS if _may_have(sensor, codes, every_name)]
    named = [sensor for sensor in possible if has_word(f"{file_name} {every_name}", sensor.name_pattern)]
    is_in_dispute = named[:2] == [LANDSAT_OLI, LANDSAT_TM]  # As in "fire_L5_L8_before"
    if named and not is_in_dispute:
        return from_metadata(named[0])
    sensor = _by_numbers(codes, every_name)
    if sensor is None or sensor not in possible:
        return None
    # Landsat's B8 is panchromatic, and whoever takes that takes its near infrared, B5, too.
    has_rival = sensor is SENTINEL_2 and LANDSAT_OLI in possible and "5" in codes
    return MetadataValue(sensor, Origin.INFERRED, alternative=LANDSAT_OLI if has_rival else None)


def _may_have(sensor: Sensor, codes: set[str], every_name: str) -> bool:
    """Whether the bands' names allow it. A word in a file's name may also be a plot's number, or the other date's."""
    marks = (pattern for pattern, owners in _MARKS.items() if sensor.bands not in [one.bands for one in owners])
    return codes <= set(sensor.bands) and not any(has_word(every_name, pattern) for pattern in marks)


def _by_numbers(codes: set[str], every_name: str) -> Sensor | None:
    if codes & {"8a", "12"} or has_word(every_name, "scl|qa60"):
        return SENTINEL_2
    if has_word(every_name, _OLI_MARKS) or codes == set("234567") or {"5", "10"} <= codes:
        return LANDSAT_OLI
    if has_word(every_name, _TM_MARKS) or codes - {"8"} == set("123457"):
        return LANDSAT_TM
    has_its_infrared = "8" in codes and not {"1", "5", "6", "7"} <= codes
    has_its_spelling = has_word(every_name, r"b0\d") and ("8" in codes or "5" not in codes)  # HLS spells so too.
    return SENTINEL_2 if has_its_infrared or has_its_spelling else None


def parse_processing_level(text: str) -> MetadataValue[ProcessingLevel] | None:
    return from_metadata(next((level for level, pattern in _LEVEL_WORDS.items() if has_word(text, pattern)), None))


# Patterns match whole words of a name in lower case, with one space for any punctuation. The first that fits wins.
_ROLE_WORDS = {
    Role.COASTAL: r"coastal( ?aerosol| blue)?|ultra ?blue|deep ?blue",
    Role.RED_EDGE_2: r"red ?edge ?2|re2",
    Role.RED_EDGE_3: r"red ?edge ?3|re3",
    Role.WATER_VAPOUR: r"nir09|water ?vapou?r",
    Role.NARROW_NIR: r"nir08|nir ?2|narrow nir|nir narrow|red ?edge ?4",
    Role.RED_EDGE_1: r"red ?edge ?1?|re1",
    Role.SWIR_2: r"swir ?(2|22|3)|short ?wave infra ?red 2|mir reflectance",
    Role.SWIR_1: r"swir ?(1|16)?|short ?wave infra ?red",
    Role.THERMAL: r"thermal|lwir\d*|tirs? ?\d|st b\d+",
    Role.NIR: r"nir ?1?|near ?(infra ?red|ir)|^n$",
    Role.BLUE: r"blue|^b$",
    Role.GREEN: r"green(?! i\b)|^g$",
    Role.RED: r"red|^r$",
    Role.CIRRUS: r"cirrus",
    Role.PANCHROMATIC: r"pan|panchromatic",
    Role.VEGETATION_INDEX: r"ndvi|evi2?|m?savi2?|nbr|ndmi",
    **{role: role.value for role in (Role.VV, Role.VH, Role.HH, Role.HV)},
}
_AUXILIARY_WORDS = (
    r"scl|qa\d*|bqa|fmask|udm2?|quality|(data ?)?mask|msk|clouds?|cld|clp|clm|snw|aot|wvp|tci|pvi|opacity|radsat"
    r"|angles?|[sv][az]a|azimuth|zenith|(local ?)?incidence\w*|st (atran|cdist|drad|emis|emsd|trad|urad)|cs cdf|^cs$"
    r"|classi|scene class\w*|mg2|edg|flg|reliability|(state|summary|detailed)qa|\w+(zenith|azimuth)"
    r"|^(state|qc)$|refl (state|qc)|(state|qc) \d+k?m"
)
_NARROW_NIR = 865  # Nanometres
_NANOMETRES_PER_UNIT = {"nm": 1, "nanometers": 1, "um": 1000, "\u00b5m": 1000, "\u03bcm": 1000, "micrometers": 1000}


def assign_roles(bands: Sequence[Band], sensor: MetadataValue[Sensor] | None) -> list[Band]:
    """The bands with the roles that their names give, else their numbers, their wavelengths or their colour tags."""
    by_wavelength = _roles_by_wavelength(bands)
    alone = [_with_role(band, sensor, by_wavelength.get(band.number) or band.role) for band in bands]
    every_name = " ".join(band.name for band in bands)
    return ensure_nir([replace(band, role=_role_among(band, every_name)) for band in alone])


def _role_among(band: Band, every_name: str) -> Role | None:
    """Some names mean something else beside others."""
    if band.role == Role.VEGETATION_INDEX and has_word(every_name, "ndvi") and not has_word(band.name, "ndvi"):
        return None  # Thresholds on an index are set for NDVI.
    if has_word(every_name, "swir ?3") and not has_word(band.name, "swir ?3"):  # They count from a shorter one.
        return {Role.SWIR_2: Role.SWIR_1, Role.SWIR_1: None}.get(band.role, band.role) if band.role else None
    return band.role


def ensure_nir(bands: list[Band]) -> list[Band]:
    """Landsat's near infrared, and Sentinel-2's at 20 m, is the narrow one."""
    return bands if any(band.role == Role.NIR for band in bands) else prefer_narrow_nir(bands)


def prefer_narrow_nir(bands: list[Band]) -> list[Band]:
    """The narrow near infrared, if there is one, takes the place of the broad."""
    if not any(band.role == Role.NARROW_NIR for band in bands):
        return bands
    kept = [band for band in bands if band.role != Role.NIR]
    return [
        replace(band, role=Role.NIR, wavelength=_NARROW_NIR) if band.role == Role.NARROW_NIR else band for band in kept
    ]


def has_narrow_nir(bands: Sequence[Band]) -> bool:
    return any(band.role == Role.NIR and (band.wavelength or 0) >= Role.NARROW_NIR.value[0] for band in bands)


def _with_role(band: Band, sensor: MetadataValue[Sensor] | None, tagged: Role | None) -> Band:
    if band.auxiliary or is_auxiliary(band.name):
        return replace(band, role=None, auxiliary=True)
    named, channel = parse_role(band.name), sensor.value.bands.get(parse_band_code(band.name)) if sensor else None
    if named or not (sensor and channel):
        return replace(band, role=named or tagged)
    wavelength, origin = band.wavelength or channel.wavelength, min(sensor.origin, Origin.METADATA)
    return replace(band, role=channel.role, wavelength=wavelength, role_origin=origin)


def assign_single_band_role(bands: list[Band], role: Role | None) -> list[Band]:
    """A single band that nothing is known of is taken for what the method needs."""
    if role and [band.role for band in bands] == [None]:
        return [replace(bands[0], role=role, role_origin=Origin.INFERRED)]
    return bands


def parse_index_name(name: str) -> str:
    """Which vegetation index a name means, if any. They differ, though they have one role."""
    return next((word for word in normalise_name(name).split() if parse_role(word) == Role.VEGETATION_INDEX), "")


def parse_band_suffix(file_name: str) -> str:
    """The last word of a file's name, if that is a band's: "scene_B04_10m" gives "B04"."""
    last = [word for word in re.split(r"[._-]", file_name) if not has_word(word, r"\d+m|db|clip|raw|doy\d+|aid\d+")]
    return last[-1] if last and has_word(last[-1], r"b\d\d?a?|[vh]{2}|ndvi|evi|nbr|nir|red|green|blue|swir\d+") else ""


def is_auxiliary(name: str) -> bool:
    return has_word(name, _AUXILIARY_WORDS) and not has_word(name, r"ndvi|vv|vh|hh|hv|b(?!00)\d\d?a?")


def is_band_name(name: str) -> bool:
    """Whether a name says what a band holds."""
    return any(meaning(name) for meaning in (parse_band_code, parse_role, is_auxiliary, parse_wavelength))


def is_identified(band: Band) -> bool:
    return bool(band.wavelength) or is_band_name(band.name)


def parse_role(name: str) -> Role | None:
    return next((role for role, pattern in _ROLE_WORDS.items() if has_word(name, pattern)), None)


def parse_wavelength(text: str) -> float | None:
    """The wavelength in a text such as "665 nm", "0.665 Micrometers" or ACOLITE's "rhos_665"."""
    text = re.sub(r"^rho[st]_(\d+)$", r"\1 nm", text)
    found = re.search(rf"(\d+(?:\.\d+)?) ?({'|'.join(_NANOMETRES_PER_UNIT)})\b", text.lower())
    return float(found[1]) * _NANOMETRES_PER_UNIT[found[2]] if found else None


def _roles_by_wavelength(bands: Sequence[Band]) -> dict[int, Role]:
    """Each role goes to the one band nearest the middle of its range."""
    wavelengths = {band.number: band.wavelength or parse_wavelength(band.name) for band in bands}
    roles = {}
    for role, (low, high) in ((role, role.wavelengths) for role in Role if role.wavelengths):
        within = {number: abs(2 * at - low - high) for number, at in wavelengths.items() if at and low <= at < high}
        if within:
            roles[min(within, key=within.__getitem__)] = role
    return roles
