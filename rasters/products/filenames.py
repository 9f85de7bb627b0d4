"""Which of a folder's files hold bands, and what do their names call those?"""

from __future__ import annotations

import posixpath
import re
from collections import defaultdict
from collections.abc import Iterable

from ...core.recognise.names import mentions
from ...core.recognise.roles import is_band_name
from .package import Package, stem_of

RASTERS = r".*\.(tiff?|jp2)"
_NOT_BANDS = r"tci|pvi|visual|thumb(nail)?|preview|overview|browse|rgb|(true|false) colou?r|detfoo|qualit"
_PIXEL_SIZE = r"(?:[_.-]|/R)(\d+)m(?=\.\w+$|/)"  # "B04_10m.jp2" or "R10m/B04.jp2"


def band_files(package: Package) -> list[str]:
    """Not the previews. Of a band that comes at several pixel sizes, only the finest."""
    rasters = package.matching(RASTERS)
    sizes: dict[str, list[tuple[int, str]]] = defaultdict(list)
    for file in [file for file in rasters if not _is_no_band(file)] or rasters:
        size = re.search(_PIXEL_SIZE, f"/{file}")
        sizes[plain_stem(file)].append((int(size[1]) if size else 0, file))
    return [file for found in sizes.values() for size, file in found if size == min(found)[0]]


def split_names(files: list[str]) -> tuple[str, dict[str, str]]:
    """What all names begin and end with, which names the scene and could mislead, and the band in each rest."""
    stems = _naming_bands({file: plain_stem(file) for file in files})
    if len(set(stems.values())) < 2:
        return "", stems
    start, end = _shared_start(stems.values()), _shared_start(stem[::-1] for stem in stems.values())[::-1]
    names = {file: stem.removeprefix(start).removesuffix(end) for file, stem in stems.items()}
    # "sr_band4" is a band's name, but "band4" is not. And "red_river_change" was never one.
    names = {file: re.sub(r"(?i)^band(?=\d+$)", "B", name) for file, name in names.items()}
    return f"{start} {end}", _naming_bands(names)


def plain_stem(file: str) -> str:
    """Without a pixel size."""
    return stem_of(re.sub(_PIXEL_SIZE, "", file))


def _is_no_band(file: str) -> bool:
    return mentions(posixpath.basename(file), _NOT_BANDS) or "/preview/" in f"/{file}"


def _naming_bands(names: dict[str, str]) -> dict[str, str]:
    return {file: name for file, name in names.items() if is_band_name(name)}


def _shared_start(texts: Iterable[str]) -> str:
    """In whole words."""
    return re.sub(r"[^\W_]*$", "", posixpath.commonprefix(list(texts)))
