"""Tell from a layer's name whether it is a band, an index or ratio of other bands, or named only after its scene."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import lru_cache

from .bands import POLARISATIONS, RGB_BANDS, Band, Role
from .names import (
    CACHED_NAMES,
    band_key,
    has_word,
    is_auxiliary,
    is_band_name,
    is_identified,
    normalise_name,
    parse_band_code,
    parse_band_suffix,
    parse_role,
    parse_wavelength,
)
from .origin import Origin

# Each index, with the bands that it is computed from
_INDICES = {
    r"ndvi|evi2?|[om]?savi2?|kndvi|nirv|arvi": {Role.RED, Role.NIR},
    r"nbr": {Role.NIR, Role.SWIR_2},
    r"nbr2|mirbi|ndti": {Role.SWIR_1, Role.SWIR_2},
    r"ndmi|ndii|ndbi|lswi": {Role.NIR, Role.SWIR_1},
    r"ndwi|gndvi|gcvi": {Role.GREEN, Role.NIR},
    r"mndwi|ndsi": {Role.GREEN, Role.SWIR_1},
    r"ndre": {Role.RED_EDGE_1, Role.NIR},
    r"bsi|tc[bgw]|brightness|greenness|wetness": {Role.BLUE, Role.RED, Role.NIR, Role.SWIR_1},
}
_RATIO_WORDS = r"ratio|diff(erence)?|rvi|rfdi|^cr$|vv ?vh|vh ?vv|hh ?hv|hv ?hh"
_BANDS_WITHOUT_ROLE = r"yellow|green i|ir|infra ?red|b\d+"
# A word with a year or an identifier in it, and what may follow it: short numbers, such as a day, or an MGRS tile
_SCENE_PATTERN = r"[^\W_]*\d{4}[^\W_]*(?:[-_./:](?:\d{1,3}|T\d\d[A-Z]{3})(?![^\W_]))*"


@lru_cache(maxsize=CACHED_NAMES)
def strip_scene(name: str) -> str:
    """Remove dates and identifiers from a name, so that "B8_2005_07" becomes "B8". A wavelength is kept."""
    if parse_wavelength(name):
        return name
    return re.sub(_SCENE_PATTERN, "", name).strip("-_./: ")


def list_plain_words(name: str) -> list[str]:
    """Return the words of a name that can neither be part of a date nor identify a scene, a tile or a satellite."""
    words = re.findall(r"[^\W_]+", strip_scene(name))
    return [word for word in words if re.fullmatch(r"\D+\d?", word) or is_band_name(word)]


def band_in_scene_name(name: str) -> str:
    """Return the band that a file's or a scene's name mentions, without its date, or "" if there is none."""
    rest = strip_scene(name)
    may_be_place = parse_role(rest) in RGB_BANDS and not parse_band_suffix(rest.replace(" ", "_"))  # Such as Red River
    return rest if not may_be_place and (is_band_name(rest) or parse_index(rest)) else ""


def reduce_layer_names(names: Sequence[str], dates: Sequence[Hashable]) -> list[str]:
    """Remove the scene from each layer's name. Unknown words stay only if they tell a date's layers apart."""
    words = [list_plain_words(name) for name in names]
    shared = set.intersection(*map(set, words))
    distinct = ["_".join(word for word in own if word not in shared) for own in words]
    unknown_by_date = defaultdict(set)
    for name, date in zip(distinct, dates):
        if not is_auxiliary(name):
            unknown_by_date[date].add(name)

    def reduce_name(name: str, own: str, date: Hashable) -> str:
        if strip_scene(name) == name:
            return name
        is_in_place_name = parse_role(" ".join(shared)) in RGB_BANDS and is_band_name(own)
        band_name = own if is_in_place_name or is_auxiliary(own) else band_in_scene_name(name)
        return band_name or (own if len(unknown_by_date[date]) > 1 else "")

    return list(map(reduce_name, names, distinct, dates))


def is_auxiliary_file(name: str) -> bool:
    """Return whether a file's or a folder's name denotes a mask or the like, and not imagery such as "low_cloud"."""
    others = re.sub(r"\b(clouds?(?! (prob|score))|shadows?|flags?|quality|count)\b", "", normalise_name(name))
    return is_auxiliary(name) and (is_auxiliary(others) or not re.search(r"\w{3}", others))


@lru_cache(maxsize=CACHED_NAMES)
def parse_index(name: str) -> str:
    """Return the spectral index in a name, such as "evi", or "ratio" for a ratio or difference of bands, or ""."""
    words = normalise_name(name).split()
    polarisations = {role.value for role in POLARISATIONS}
    operands = {word for word in words if word in polarisations or parse_band_code(word)}
    if len(operands) > 1 or has_word(name, _RATIO_WORDS):
        return "ratio"
    return next((word for word in words if any(re.fullmatch(index, word) for index in _INDICES)), "")


@lru_cache(maxsize=CACHED_NAMES)
def identify_band(name: str) -> Hashable:
    """Return a key that is equal for names of the same band, whatever else they hold, or "" for a generic name."""
    if is_auxiliary(name):
        return " ".join(list_plain_words(name)).lower()
    return parse_index(name) or parse_role(name) or parse_wavelength(name) or band_key(name)


def is_understood(band: Band) -> bool:
    """Return whether the user, a name or a wavelength says what a band measures."""
    is_named = is_identified(band) or parse_index(band.name) or has_word(band.name, _BANDS_WITHOUT_ROLE)
    return band.role_origin == Origin.USER or bool(is_named)


def find_derived_bands(bands: Sequence[Band]) -> list[Band]:
    """Return the ratios and indices whose own bands are there too. They add no information, only weight and noise."""
    derived = [band for band in bands if parse_index(band.name) and band.role_origin != Origin.USER]
    measured = [band for band in bands if band not in derived and not band.auxiliary]
    roles = {band.role for band in measured}

    def has_own_bands(index: str) -> bool:
        if index == "ratio":
            return len(measured) > 1
        if len(measured) > 2 and not any(map(is_understood, measured)):  # An image whose bands have no names
            return True
        return any(re.fullmatch(pattern, index) and own <= roles for pattern, own in _INDICES.items())

    return [band for band in derived if has_own_bands(parse_index(band.name))]
