"""Reference points, and the harm that they come to in a spreadsheet: rounding, and rows pasted in again."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.messages import tr
from ..base.runner import Runner
from ..base.scene import Array
from .labels import UNLABELLED, UNSURE
from .numerals import last_place
from .origins import PointOrigin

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
    origin: PointOrigin | None = None
    given: tuple[float, float] = (0.0, 0.0)
    units: tuple[float, float] = (0.0, 0.0)


def rounding_step(points: Sequence[ReferencePoint], pixels: Array, pixel_side: float) -> float:
    """The step in pixels that the coordinates were rounded to, if that is one or more; else 0.

    `pixels` holds each point's column and row as (2, n).
    """
    is_centred = (np.abs(pixels % 1 - 0.5) < _TOLERANCE).all(axis=0)
    enough = max(_ROUNDED_SHARE * len(points), min(len(points), _FEW_POINTS), _FEWEST_POINTS)
    found = 0.0
    for axis in (0, 1):
        values, units = np.array([(point.given[axis], point.units[axis]) for point in points]).T
        last_places = np.array([last_place(value) for value in values])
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


def without_copies(
    points: Sequence[ReferencePoint], pixels: Array, are_rounded: bool, runner: Runner
) -> list[ReferencePoint]:
    """A copy has the id and the pixel of another point, or its very place, unless rounding has put it there."""
    first_with: dict[tuple[Any, ...], int] = {}
    groups = defaultdict(list)
    for number, (point, pixel) in enumerate(zip(points, pixels.T)):
        stratum, keys = point.origin and point.origin.stratum, []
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
