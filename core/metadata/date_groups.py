"""Date groups: the pixels of a composite or a mosaic that were taken on the same pair of dates.

The user gives them as one or more bands of whole numbers. Each combination of values gets a number for the whole scene.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from ..base.messages import ChangeMapError, tr
from ..base.runner import Runner
from ..base.types import Array
from ..base.windows import Window, WindowReader, tile_windows

MAX_DATE_GROUPS = 1000
_USUAL_MAX_GROUPS = 100  # More get a warning, because an 8-bit image would pass the limit.
MAX_FITTED_GROUPS = 32  # Only the largest get a background of their own, which bounds the time and a model's size.
_SCAN_TILE_SIDE = 512  # Pixels

Combination = tuple[float, ...]  # A pixel's value in each band


@dataclass(frozen=True)
class DateGroupNumbers:
    """The number, from 1, of each combination of values in a scene. Group 0 holds the pixels without values."""

    numbers: Mapping[Combination, int]

    @classmethod
    def scan(cls, read: WindowReader, window: Window, label: str, runner: Runner) -> DateGroupNumbers:
        """Find the groups in a window of the raster called `label`, log them, and reject values that are no dates."""

        def scan_tile(tile: Window) -> list[Combination]:
            values, valid = read(tile.shifted(window.top, window.left))
            pixels = values[:, valid]
            _check_whole_numbers(pixels, label)
            combinations, _ = _find_combinations(pixels)
            _check_group_count(combinations.shape[1], label)
            return list(_as_tuples(combinations))

        found: set[Combination] = set()
        for combinations in runner.map(scan_tile, tile_windows(window.shape, _SCAN_TILE_SIDE)):
            found.update(combinations)
            _check_group_count(len(found), label)
        _log_group_count(len(found), label, runner)
        return cls({combination: number for number, combination in enumerate(sorted(found), 1)})

    def look_up(self, values: Array, valid: Array) -> Array:
        """Return the groups of (bands, rows, columns) values as int16 (rows, columns). Those not scanned get 0."""
        combinations, indices = _find_combinations(values[:, valid])
        numbers = np.array([self.numbers.get(combination, 0) for combination in _as_tuples(combinations)], np.int16)
        groups = np.zeros(valid.shape, np.int16)
        groups[valid] = numbers[indices]
        return groups


def select_largest_groups(groups: Array, min_count: int) -> list[int]:
    """Return the groups that at least `min_count` of n pixels belong to: the largest first, and up to the limit."""
    values, counts = np.unique(groups, return_counts=True)
    largest = np.argsort(-counts, kind="stable")[:MAX_FITTED_GROUPS]
    return values[largest[counts[largest] >= min_count]].tolist()


def _find_combinations(pixels: Array) -> tuple[Array, Array]:
    """Return the distinct columns of (bands, n) pixels, and each pixel's index among them.

    This equals `np.unique` along an axis, but is much faster: it sorts plain numbers, and one for each run of equals.
    """
    starts_run = np.ones(pixels.shape[1], bool)
    starts_run[1:] = (pixels[:, 1:] != pixels[:, :-1]).any(axis=0)
    runs = pixels[:, starts_run]
    indices = first_runs = np.zeros(runs.shape[1], np.int64)
    for band in runs:
        levels, codes = np.unique(band, return_inverse=True)
        _, first_runs, indices = np.unique(indices * len(levels) + codes, return_index=True, return_inverse=True)
    return runs[:, first_runs], indices[np.cumsum(starts_run) - 1]


def _as_tuples(combinations: Array) -> Iterable[Combination]:
    return map(tuple, combinations.T.tolist())


def _check_whole_numbers(pixels: Array, label: str) -> None:
    if pixels.dtype.kind != "f":
        return
    fractions = pixels[pixels != np.rint(pixels)]
    if len(fractions):
        text = tr(
            "{0} contains the value {1!s}, but date groups are whole numbers, such as scene numbers or days of the "
            "year. Check that it is the right raster, and that it was resampled only by nearest neighbour. Round "
            "times to whole days."
        )
        raise ChangeMapError(text.format(label, fractions[0]), "fractional-date-groups")


def _check_group_count(count: int, label: str) -> None:
    if count > MAX_DATE_GROUPS:
        text = tr(
            "{0} gives over {1} date groups, which is the limit. Choose a raster of dates or scene numbers, not an "
            "image. If it is one, give nearby dates one value, such as their month."
        )
        raise ChangeMapError(text.format(label, MAX_DATE_GROUPS), "too-many-date-groups")


def _log_group_count(count: int, label: str, runner: Runner) -> None:
    runner.note(tr("Date groups in {0}: {1}. Any pixels without a value form one more.").format(label, count))
    if not count:
        text = tr("{0} has no value in the mapped area, so it has no effect. Check its NoData value and its extent.")
        runner.warn(text.format(label), "empty-date-groups")
    elif count > _USUAL_MAX_GROUPS:
        text = tr(
            "{0} gives {1} date groups, which is as many values as an image has. Check that it holds dates or scene "
            "numbers, because groups that follow the land can hide change."
        )
        runner.warn(text.format(label, count), "many-date-groups")
