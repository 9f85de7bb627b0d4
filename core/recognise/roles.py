"""What does each band measure?"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

from ..base.bands import Band, Role
from ..base.facts import Fact, Origin
from ..base.sensors import Sensor
from .names import band_code, mentions, words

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


def with_roles(bands: Sequence[Band], sensor: Fact[Sensor] | None) -> list[Band]:
    """The bands with the roles that their names give, else their numbers, their wavelengths or their colour tags."""
    by_wavelength = _roles_by_wavelength(bands)
    alone = [_with_role(band, sensor, by_wavelength.get(band.number) or band.role) for band in bands]
    every_name = " ".join(band.name for band in bands)
    return with_near_infrared([replace(band, role=_role_among(band, every_name)) for band in alone])


def _role_among(band: Band, every_name: str) -> Role | None:
    """Some names mean something else beside others."""
    if band.role == Role.VEGETATION_INDEX and mentions(every_name, "ndvi") and not mentions(band.name, "ndvi"):
        return None  # Thresholds on an index are set for NDVI.
    if mentions(every_name, "swir ?3") and not mentions(band.name, "swir ?3"):  # They count from a shorter one.
        return {Role.SWIR_2: Role.SWIR_1, Role.SWIR_1: None}.get(band.role, band.role) if band.role else None
    return band.role


def with_near_infrared(bands: list[Band]) -> list[Band]:
    """Landsat's near infrared, and Sentinel-2's at 20 m, is the narrow one."""
    return bands if any(band.role == Role.NIR for band in bands) else preferring_narrow_infrared(bands)


def preferring_narrow_infrared(bands: list[Band]) -> list[Band]:
    """The narrow near infrared, if there is one, takes the place of the broad."""
    if not any(band.role == Role.NARROW_NIR for band in bands):
        return bands
    kept = [band for band in bands if band.role != Role.NIR]
    return [
        replace(band, role=Role.NIR, wavelength=_NARROW_NIR) if band.role == Role.NARROW_NIR else band for band in kept
    ]


def has_narrow_infrared(bands: Sequence[Band]) -> bool:
    return any(band.role == Role.NIR and (band.wavelength or 0) >= Role.NARROW_NIR.value[0] for band in bands)


def _with_role(band: Band, sensor: Fact[Sensor] | None, tagged: Role | None) -> Band:
    if band.auxiliary or is_auxiliary(band.name):
        return replace(band, role=None, auxiliary=True)
    named, channel = role_named(band.name), sensor.value.channels.get(band_code(band.name)) if sensor else None
    if named or not (sensor and channel):
        return replace(band, role=named or tagged)
    wavelength, origin = band.wavelength or channel.nanometres, min(sensor.origin, Origin.STATED)
    return replace(band, role=channel.role, wavelength=wavelength, role_origin=origin)


def with_lone_role(bands: list[Band], role: Role | None) -> list[Band]:
    """A single band that nothing is known of is taken for what the method needs."""
    if role and [band.role for band in bands] == [None]:
        return [replace(bands[0], role=role, role_origin=Origin.GUESSED)]
    return bands


def index_named(name: str) -> str:
    """Which vegetation index a name means, if any. They differ, though they have one role."""
    return next((word for word in words(name).split() if role_named(word) == Role.VEGETATION_INDEX), "")


def band_in(file_name: str) -> str:
    """The last word of a file's name, if that is a band's: "scene_B04_10m" gives "B04"."""
    last = [word for word in re.split(r"[._-]", file_name) if not mentions(word, r"\d+m|db|clip|raw|doy\d+|aid\d+")]
    return last[-1] if last and mentions(last[-1], r"b\d\d?a?|[vh]{2}|ndvi|evi|nbr|nir|red|green|blue|swir\d+") else ""


def is_auxiliary(name: str) -> bool:
    return mentions(name, _AUXILIARY_WORDS) and not mentions(name, r"ndvi|vv|vh|hh|hv|b(?!00)\d\d?a?")


def is_band_name(name: str) -> bool:
    """Whether a name says what a band holds."""
    return any(meaning(name) for meaning in (band_code, role_named, is_auxiliary, nanometres))


def is_identified(band: Band) -> bool:
    return bool(band.wavelength) or is_band_name(band.name)


def role_named(name: str) -> Role | None:
    return next((role for role, pattern in _ROLE_WORDS.items() if mentions(name, pattern)), None)


def nanometres(text: str) -> float | None:
    """The wavelength in a text such as "665 nm", "0.665 Micrometers" or ACOLITE's "rhos_665"."""
    text = re.sub(r"^rho[st]_(\d+)$", r"\1 nm", text)
    found = re.search(rf"(\d+(?:\.\d+)?) ?({'|'.join(_NANOMETRES_PER_UNIT)})\b", text.lower())
    return float(found[1]) * _NANOMETRES_PER_UNIT[found[2]] if found else None


def _roles_by_wavelength(bands: Sequence[Band]) -> dict[int, Role]:
    """Each role goes to the one band nearest the middle of its range."""
    wavelengths = {band.number: band.wavelength or nanometres(band.name) for band in bands}
    roles = {}
    for role, (low, high) in ((role, role.wavelengths) for role in Role if role.wavelengths):
        within = {number: abs(2 * at - low - high) for number, at in wavelengths.items() if at and low <= at < high}
        if within:
            roles[min(within, key=within.__getitem__)] = role
    return roles
