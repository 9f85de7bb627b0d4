"""Where a reference point was drawn. The name of its stratum says on which map, in which class and with which seed."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Sequence
from typing import NamedTuple

_LETTERS = "bcdfghjkmnpqrstv"  # No spreadsheet takes these for a number or a date, and they spell no word.
_DRAWN_NAME = re.compile(rf"(?P<stratum>(?P<map>[{_LETTERS}]{{6}})-[abc])(?P<seed>\d+)")


class PointOrigin(NamedTuple):
    """The stratum that a point was drawn from: its name, its area, and how many points were drawn in it."""

    stratum: str
    area: float
    drawn: int

    @property
    def stratum_without_seed(self) -> str:
        """The draws on one map share their strata."""
        return match["stratum"] if (match := _DRAWN_NAME.fullmatch(self.stratum)) else self.stratum

    @property
    def map_name(self) -> str:
        """Empty for strata that users have named themselves, which so belong together."""
        return match["map"] if (match := _DRAWN_NAME.fullmatch(self.stratum)) else ""

    @property
    def seed(self) -> str:
        """The seed tells the draws on one map apart. It is empty for strata that users have named themselves."""
        return match["seed"] if (match := _DRAWN_NAME.fullmatch(self.stratum)) else ""


def is_drawn_name(stratum: str) -> bool:
    """Tell whether ChangeMap gave a stratum its name."""
    return bool(_DRAWN_NAME.fullmatch(stratum))


def map_fingerprint(transform: Sequence[float], counts: list[list[int]]) -> bytes:
    """Identify a map by its geotransform, and by how many pixels of each class each of its windows holds."""
    return f"{transform} {counts}".encode()


def stratum_names(fingerprint: bytes, has_both_classes: bool, seed: int) -> list[str]:
    """For a map's two classes. They tell one map and one draw from another, but not which class is which."""
    digest = hashlib.sha256(fingerprint).digest()
    map_name = "".join(_LETTERS[byte % len(_LETTERS)] for byte in digest[:6])
    letters = "cc" if not has_both_classes else "ab" if digest[6] % 2 else "ba"
    return [f"{map_name}-{letter}{seed}" for letter in letters]


def lacks_a_stratum(origins: Sequence[PointOrigin]) -> bool:
    """Whether all the points of one class are gone from those that were drawn on a map."""
    strata = {origin.stratum_without_seed for origin in origins}
    maps = {origin.map_name for origin in origins} - {""}
    return any((f"{name}-a" in strata) != (f"{name}-b" in strata) for name in maps)
