"""Where a reference point was drawn. The name of its stratum says on which map, in which class and with which seed.

Reference points, and the harm that they come to in a spreadsheet: rounding, and rows pasted in again.
"""

from __future__ import annotations

import hashlib
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.messages import tr
from ..base.runner import Runner
from ..base.types import Array
from .cell_values import UNLABELLED, UNSURE, last_digit_unit

_LETTERS = "bcdfghjkmnpqrstv"  # No spreadsheet takes these for a number or a date, and they spell no word.
_DRAWN_NAME = re.compile(rf"(?P<stratum>(?P<map>[{_LETTERS}]{{6}})-[abc])(?P<seed>\d+)")


class PointDesign(NamedTuple):
    """The stratum that a point was drawn from: its name, its area, and how many points were drawn in it."""

    stratum: str
    area: float
    drawn: int

    @property
    def stratum_without_seed(self) -> str:
        """The draws on one map share their strata."""
        return match["stratum"] if (match := _DRAWN_NAME.fullmatch(self.stratum)) else self.stratum

    @property
    def map_id(self) -> str:
        """Empty for strata that users have named themselves, which so belong together."""
        return match["map"] if (match := _DRAWN_NAME.fullmatch(self.stratum)) else ""

    @property
    def seed(self) -> str:
        """The seed tells the draws on one map apart. It is empty for strata that users have named themselves."""
        return match["seed"] if (match := _DRAWN_NAME.fullmatch(self.stratum)) else ""


def is_generated_stratum_name(stratum: str) -> bool:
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


def has_missing_stratum(origins: Sequence[PointDesign]) -> bool:
    """Whether all the points of one class are gone from those that were drawn on a map."""
    strata = {origin.stratum_without_seed for origin in origins}
    maps = {origin.map_id for origin in origins} - {""}
    return any((f"{name}-a" in strata) != (f"{name}-b" in strata) for name in maps)


# By chance a tenth of exact coordinates end in a 0. So a third must look rounded, or all of a few.
_ROUNDED_SHARE, _FEW_POINTS, _FEWEST_POINTS = 1 / 3, 6, 3
_SPACED_LIKE_CENTRES = 3  # Pixels. The centres of some grids are round numbers themselves.
_TOLERANCE, _SAME_PLACE = 0.01, 0.001  # Pixels


class ReferencePoint(NamedTuple):
    """In the map's CRS, and NaN if it has no place there.

    `given` holds the coordinates as they came, and `units` the distance on the map that 1 stands for in each.
    """

    x: float
    y: float
    label: int
    identifier: str = ""
    design: PointDesign | None = None
    source_coordinates: tuple[float, float] = (0.0, 0.0)
    map_units_per_source_unit: tuple[float, float] = (0.0, 0.0)


def estimate_rounding_step(points: Sequence[ReferencePoint], pixels: Array, pixel_side: float) -> float:
    """The step in pixels that the coordinates were rounded to, if that is one or more; else 0.

    `pixels` holds each point's column and row as (2, n).
    """
    is_centred = (np.abs(pixels % 1 - 0.5) < _TOLERANCE).all(axis=0)
    enough = max(_ROUNDED_SHARE * len(points), min(len(points), _FEW_POINTS), _FEWEST_POINTS)
    found = 0.0
    for axis in (0, 1):
        values, units = np.array(
            [(point.source_coordinates[axis], point.map_units_per_source_unit[axis]) for point in points]
        ).T
        last_places = np.array([last_digit_unit(value) for value in values])
        steps = last_places * units / pixel_side
        is_coarse = steps > np.where(is_centred, _SPACED_LIKE_CENTRES, 1 - _TOLERANCE)
        if is_coarse.sum() >= enough and not _is_grid(values[is_coarse], last_places[is_coarse].min()):
            found = max(found, float(np.median(steps[is_coarse])))
    return found


def _is_grid(values: Array, step: float) -> bool:
    """Rounded numbers take any multiple of their step. Centres of 30 m pixels, say, take only every third of 10."""
    multiples = [round(float(value) / step) for value in values]
    return math.gcd(*(multiple - multiples[0] for multiple in multiples)) > 1


def warn_of_rounding(step: float, runner: Runner) -> None:
    text = tr(
        "The points' coordinates seem rounded, in steps of {0:.3g} pixels. Unless they are exact, many points now lie "
        "on another pixel than was labelled, and the accuracies are wrong. A spreadsheet saves only the decimals that "
        "it shows: show them all and save again, or take the coordinates from the first file."
    )
    runner.warn(text.format(step), "rounded-coordinates")


def merge_duplicates(
    points: Sequence[ReferencePoint], pixels: Array, are_rounded: bool, runner: Runner
) -> list[ReferencePoint]:
    """A copy has the id and the pixel of another point, or its very place, unless rounding has put it there."""
    first_with: dict[tuple[Any, ...], int] = {}
    groups = defaultdict(list)
    for number, (point, pixel) in enumerate(zip(points, pixels.T)):
        stratum, keys = point.design and point.design.stratum, []
        if np.isfinite(pixel).all():
            keys += [(stratum, point.identifier, *np.floor(pixel))] if point.identifier else []
            keys += [] if are_rounded else [(stratum, *np.round(pixel / _SAME_PLACE))]
        first = next((first_with[key] for key in keys if key in first_with), number)
        first_with.update(dict.fromkeys(keys, first))
        groups[first].append(point)
    kept, disputed = [], 0
    for copies in groups.values():
        labels = {point.label for point in copies} - {UNLABELLED}
        disputed += len(labels) > 1
        kept.append(copies[0]._replace(label=UNSURE if len(labels) > 1 else min(labels, default=UNLABELLED)))
    if len(kept) < len(points):
        text = tr(
            "{0} point(s) repeat the coordinates of another, as rows do that were pasted twice. Each place counts once."
        )
        runner.warn(text.format(len(points) - len(kept)), "duplicate-points")
    if disputed:
        text = tr("At {0} place(s) the repeated points have different labels. These count as unsure until they agree.")
        runner.warn(text.format(disputed), "conflicting-labels")
    return kept
