"""Reference points, the sampling design that each carries, and checks for rounded coordinates and duplicate rows."""

from __future__ import annotations

import hashlib
import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from string import ascii_lowercase
from typing import Any, NamedTuple

import numpy as np

from ..base.messages import tr
from ..base.runner import Runner
from ..base.types import Array
from .cell_values import UNLABELLED, UNSURE, last_digit_unit

_MAP_ID_LETTERS = "bcdfghjkmnpqrstv"  # No spreadsheet takes these for a number or a date, and they spell no word.
_GENERATED_NAME = re.compile(
    rf"(?P<stratum>(?P<map>[{_MAP_ID_LETTERS}]{{6}})-(?:[abc]|(?P<count>\d+)[a-z]+))(?P<seed>\d+)"
)

# By chance a tenth of exact coordinates end in a 0. So a third of them must look rounded, or all of a small sample.
_MIN_ROUNDED_FRACTION = 1 / 3
_SMALL_SAMPLE_POINTS = 6
_MIN_ROUNDED_POINTS = 3
# The pixel centres of some grids are round numbers themselves, so a point at a centre needs a coarser step.
_MIN_STEP_AT_CENTRE_PIXELS = 3
_TOLERANCE_PIXELS = 0.01
_SAME_LOCATION_PIXELS = 0.001


class PointDesign(NamedTuple):
    """The sampling design at one point: the name and area of its stratum, and how many points were drawn in it.

    `area / drawn` is the point's weight, which is inversely proportional to its inclusion probability.
    """

    stratum: str
    area: float
    drawn: int

    @property
    def stratum_without_seed(self) -> str:
        """The stratum's name as all samples of one map have it in common."""
        match = _GENERATED_NAME.fullmatch(self.stratum)
        return match["stratum"] if match else self.stratum

    @property
    def map_id(self) -> str:
        """The id of the map that was sampled. It is empty for user-named strata, which thus count as of one map."""
        match = _GENERATED_NAME.fullmatch(self.stratum)
        return match["map"] if match else ""

    @property
    def seed(self) -> str:
        """The seed, which distinguishes the samples of one map. It is empty for user-named strata."""
        match = _GENERATED_NAME.fullmatch(self.stratum)
        return match["seed"] if match else ""


class ReferencePoint(NamedTuple):
    """A labelled point in the map's CRS. `x` and `y` are NaN if it cannot be transformed to that CRS.

    `source_coordinates` are those of the user's file. With the local scale of the transformation along each axis, they
    reveal rounding.
    """

    x: float
    y: float
    label: int
    identifier: str = ""
    design: PointDesign | None = None
    source_coordinates: tuple[float, float] = (0.0, 0.0)
    map_units_per_source_unit: tuple[float, float] = (0.0, 0.0)
    label_text: str = ""


def map_fingerprint(transform: Sequence[float], counts: list[list[int]]) -> bytes:
    """Identify a map by its geotransform, and by how many pixels of each class each of its windows holds."""
    return f"{transform} {counts}".encode()


def stratum_names(fingerprint: bytes, is_present: Sequence[bool], seed: int) -> list[str]:
    """Return the stratum name of each of a map's classes, such as "vkbpss-a0" and "vkbpss-b0".

    A name holds the map's id, a letter for the class and the seed. The order of a and b depends on the map, so that
    whoever labels a point cannot see its class. A binary map with only one class uses c. On a map of more classes, the
    letters follow the number of those that are present, as in "vkbpss-6d0". Users' files store these names.
    """
    digest = hashlib.sha256(fingerprint).digest()
    map_id = "".join(_MAP_ID_LETTERS[byte % len(_MAP_ID_LETTERS)] for byte in digest[:6])
    if len(is_present) != 2:
        order = sorted(range(len(is_present)), key=lambda index: hashlib.sha256(digest + bytes([index])).digest())
        codes = [f"{sum(is_present)}{ascii_lowercase[rank % 26] * (rank // 26 + 1)}" for rank in order]
    elif all(is_present):
        codes = ["a", "b"] if digest[6] % 2 else ["b", "a"]
    else:
        codes = ["c", "c"]
    return [f"{map_id}-{code}{seed}" for code in codes]


def is_generated_stratum_name(stratum: str) -> bool:
    """Return whether a name has the form that `stratum_names` gives."""
    return bool(_GENERATED_NAME.fullmatch(stratum))


def has_missing_stratum(designs: Sequence[PointDesign]) -> bool:
    """Return whether a sample that ChangeMap drew in several strata has lost all the points of one."""
    matches = {match["stratum"]: match for design in designs if (match := _GENERATED_NAME.fullmatch(design.stratum))}
    present = Counter(match["map"] for match in matches.values())
    for stratum, match in matches.items():
        drawn = int(match["count"] or (1 if stratum.endswith("c") else 2))
        if present[match["map"]] < drawn:
            return True
    return False


def estimate_rounding_step(points: Sequence[ReferencePoint], pixels: Array, pixel_size: float) -> float:
    """Estimate the step, in pixels, to which the coordinates were rounded. Return 0 if it is under one pixel.

    `pixels` holds each point's fractional column and row as (2, n), and `pixel_size` is in map units.
    """
    is_at_centre = (np.abs(pixels % 1 - 0.5) < _TOLERANCE_PIXELS).all(axis=0)
    min_steps = np.where(is_at_centre, _MIN_STEP_AT_CENTRE_PIXELS, 1 - _TOLERANCE_PIXELS)
    min_count = max(_MIN_ROUNDED_FRACTION * len(points), min(len(points), _SMALL_SAMPLE_POINTS), _MIN_ROUNDED_POINTS)
    rounding_step = 0.0
    for axis in (0, 1):
        values = np.array([point.source_coordinates[axis] for point in points])
        scales = np.array([point.map_units_per_source_unit[axis] for point in points])
        digit_units = np.array([last_digit_unit(value) for value in values])
        steps = digit_units * scales / pixel_size
        is_coarse = steps > min_steps
        if is_coarse.sum() >= min_count and not _is_on_coarser_grid(values[is_coarse], digit_units[is_coarse].min()):
            rounding_step = max(rounding_step, float(np.median(steps[is_coarse])))
    return rounding_step


def _is_on_coarser_grid(values: Array, step: float) -> bool:
    """Return whether the values take only every n-th multiple of `step`, and so are grid positions and not rounded.

    The centres of 30 m pixels, for example, take only every third multiple of 10.
    """
    multiples = [round(float(value) / step) for value in values]
    return math.gcd(*(multiple - multiples[0] for multiple in multiples)) > 1


def warn_of_rounding(step: float, runner: Runner) -> None:
    """Warn that the coordinates seem rounded to `step` pixels."""
    text = tr(
        "The points' coordinates seem rounded, in steps of {0:.3g} pixels. Unless they are exact, many points now lie "
        "on a different pixel from the one that was labelled, and the accuracies are wrong. A spreadsheet saves only "
        "the decimals that it shows: show them all and save again, or copy the coordinates from the original file."
    )
    runner.warn(text.format(step), "rounded-coordinates")


def merge_duplicates(
    points: Sequence[ReferencePoint], pixels: Array, are_rounded: bool, runner: Runner
) -> list[ReferencePoint]:
    """Keep the first of each group of duplicate points, with a warning. It becomes UNSURE if their labels conflict.

    `pixels` holds each point's fractional column and row as (2, n).
    """
    first_by_key: dict[tuple[Any, ...], int] = {}
    groups = defaultdict(list)
    for index, (point, pixel) in enumerate(zip(points, pixels.T)):
        keys = _duplicate_keys(point, pixel, are_rounded)
        first = next((first_by_key[key] for key in keys if key in first_by_key), index)
        first_by_key.update(dict.fromkeys(keys, first))
        groups[first].append(point)
    merged = []
    conflicts = 0
    for duplicates in groups.values():
        labels = {point.label for point in duplicates} - {UNLABELLED}
        if len(labels) > 1:
            conflicts += 1
            labels = {UNSURE}
        merged.append(duplicates[0]._replace(label=labels.pop() if labels else UNLABELLED))
    if len(merged) < len(points):
        text = tr("{0} point(s) duplicate another point, as when rows are pasted twice. Each location counts once.")
        runner.warn(text.format(len(points) - len(merged)), "duplicate-points")
    if conflicts:
        text = tr("At {0} location(s) the duplicate points have different labels. They are unsure until they agree.")
        runner.warn(text.format(conflicts), "conflicting-labels")
    return merged


def _duplicate_keys(point: ReferencePoint, pixel: Array, are_rounded: bool) -> list[tuple[Any, ...]]:
    """Return the keys by which a point matches a duplicate in its stratum: its id and pixel, or its exact location.

    The location is no key if the coordinates are rounded, because rounding can bring distinct points together.
    """
    if not np.isfinite(pixel).all():
        return []
    stratum = point.design.stratum if point.design else None
    keys: list[tuple[Any, ...]] = []
    if point.identifier:
        keys.append((stratum, point.identifier, *np.floor(pixel)))
    if not are_rounded:
        keys.append((stratum, *np.round(pixel / _SAME_LOCATION_PIXELS)))
    return keys
