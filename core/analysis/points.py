"""Reference points, and the harm that they come to in a spreadsheet: rounding, and rows pasted in again."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.messages import tr
from ..base.runner import Runner
from ..base.scene import Array
from .labels import UNLABELLED, UNSURE

# By chance a tenth of exact coordinates end in a 0. So a third must look rounded, or all of a few.
_ROUNDED_SHARE, _FEW_POINTS, _FEWEST_POINTS = 1 / 3, 6, 3
_SPACED_LIKE_CENTRES = 3  # Pixels. The centres of some grids are round numbers themselves.
_TOLERANCE = 0.01  # Pixels


class Origin(NamedTuple):
    """The stratum that a point was drawn from: its name, its area, and how many points were drawn in it."""

    stratum: str
    area: float
    drawn: int


class ReferencePoint(NamedTuple):
    """In the map's CRS, and NaN if it has no place there.

    `last_places` are the distances on the map that the last digit of each coordinate stood for, as it was given.
    """

    x: float
    y: float
    label: int
    identifier: str = ""
    origin: Origin | None = None
    last_places: tuple[float, float] = (0.0, 0.0)


def rounding(points: Sequence[ReferencePoint], pixels: Array, pixel_side: float) -> float:
    """The step in pixels that the coordinates were rounded to, if that is one or more; else 0.

    `pixels` holds each point's column and row as (2, n).
    """
    steps = np.array([point.last_places for point in points]).T / pixel_side
    is_centred = (np.abs(pixels % 1 - 0.5) < _TOLERANCE).all(axis=0)
    is_coarse = steps > np.where(is_centred, _SPACED_LIKE_CENTRES, 1 - _TOLERANCE)
    enough = max(_ROUNDED_SHARE * len(points), min(len(points), _FEW_POINTS), _FEWEST_POINTS)
    return max(
        (float(np.median(axis[coarse])) for axis, coarse in zip(steps, is_coarse) if coarse.sum() >= enough), default=0
    )


def warn_of_rounding(step: float, runner: Runner) -> None:
    text = tr(
        "The points' coordinates seem rounded, in steps of {0:.3g} pixels. Unless they are exact, many points now lie "
        "on another pixel than was labelled, and the accuracies are wrong. A spreadsheet saves only the decimals that "
        "it shows: show them all and save again, or take the coordinates from the first file."
    )
    runner.warn(text.format(step))


def without_copies(points: Sequence[ReferencePoint], are_rounded: bool, runner: Runner) -> list[ReferencePoint]:
    """Each place once. Rounding moves different points onto one place, and then only their ids tell a copy."""
    groups = defaultdict(list)
    for number, point in enumerate(points):
        name = number if math.isnan(point.x) else (point.identifier or number) if are_rounded else None
        groups[f"{point.x:.12g} {point.y:.12g}", point.origin and point.origin.stratum, name].append(point)
    kept, disputed = [], 0
    for copies in groups.values():
        labels = {point.label for point in copies} - {UNLABELLED}
        disputed += len(labels) > 1
        kept.append(copies[0]._replace(label=UNSURE if len(labels) > 1 else min(labels, default=UNLABELLED)))
    if len(kept) < len(points):
        text = tr(
            "{0} point(s) repeat the coordinates of another, as rows do that were pasted twice. Each place counts once."
        )
        runner.warn(text.format(len(points) - len(kept)))
    if disputed:
        text = tr("At {0} place(s) the repeated points have different labels. These count as unsure until they agree.")
        runner.warn(text.format(disputed))
    return kept
