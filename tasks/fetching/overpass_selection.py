"""Chooses the overpasses that together show an area before or after an event, from their cloud layers alone.

This is best-available-pixel compositing (White and others, "Pixel-based image compositing for large-area dense time
series applications and science"), with one score for a whole overpass, which keeps the seams few.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...core.base.runner import Runner
from ...core.base.types import Array
from ...rasters.stac.area import AreaGrid
from ...rasters.stac.overpass import Overpass

# The penalty for showing none of the area. A half-clouded overpass thus ranks with a clear one 15 days further away.
_HIDDEN_AREA_DAYS = 30
_MIN_ADDED_SHARE = 0.001  # The share of the area that a further overpass must add
_MAX_OVERPASSES = 10  # In each composite
_MASKS_AT_ONCE = 6  # Overpasses


def select_overpasses(
    distances: Mapping[Overpass, float], area: AreaGrid, runner: Runner, by_date_alone: bool = False
) -> list[Overpass]:
    """Choose overpasses until the area is covered, each time the cheapest that adds to it.

    An overpass's cost is its distance in days from the ideal date, plus a penalty for cloud unless `by_date_alone`.
    Cloud layers are fetched only while an overpass that has not been examined could still be the cheapest.
    """

    def cost(overpass: Overpass) -> float:
        hidden = 0.0 if by_date_alone else 1 - area.share(overpass.clear)
        return distances[overpass] + _HIDDEN_AREA_DAYS * hidden

    def adds_to(missing: Array, shown: Array) -> bool:
        return area.share(missing & shown) >= _MIN_ADDED_SHARE

    waiting = sorted(distances, key=distances.__getitem__)
    examined: list[Overpass] = []
    chosen: list[Overpass] = []
    missing = area.inside
    while len(chosen) < _MAX_OVERPASSES and area.share(missing) >= _MIN_ADDED_SHARE:
        examined = [overpass for overpass in examined if overpass.is_usable and adds_to(missing, overpass.clear)]
        best = min(examined, key=cost, default=None)
        if waiting and (best is None or distances[waiting[0]] < cost(best)):
            batch = [overpass for overpass in waiting[:_MASKS_AT_ONCE] if adds_to(missing, overpass.footprint)]
            del waiting[:_MASKS_AT_ONCE]
            _fetch_masks(batch, runner)
            examined += batch
            runner.advance(1 - len(waiting) / len(distances))
        elif best is None:
            break
        else:
            chosen.append(best)
            missing = missing & ~best.clear
    return chosen


def assign_pixels(overpasses: Sequence[Overpass]) -> dict[Overpass, Array]:
    """Return for each overpass the mask of the pixels that it is the first to show, on the area's `preview_grid`."""
    parts = {}
    shown: Array = np.array(False)
    for overpass in overpasses:
        parts[overpass] = overpass.clear & ~shown
        shown = shown | overpass.clear
    return parts


def count_until_receded(before: Sequence[Overpass], after: Sequence[Overpass], area: AreaGrid) -> int:
    """Count the overpasses that were taken before a flood receded. Later ones would fill its gaps with dry land.

    It has receded if under half of the new water in earlier overpasses is still water, by the quality layers.
    """
    was_dry = np.logical_or.reduce([part & ~overpass.water for overpass, part in assign_pixels(before).items()])
    flooded = np.zeros_like(area.inside)
    for index, (overpass, part) in enumerate(assign_pixels(after).items()):
        seen_again = area.share(flooded & overpass.clear)
        if seen_again >= _MIN_ADDED_SHARE and area.share(flooded & overpass.water) < seen_again / 2:
            return index
        flooded |= part & overpass.water & was_dry
    return len(after)


def _fetch_masks(overpasses: Sequence[Overpass], runner: Runner) -> None:
    """Fetch the cloud layers of several overpasses at once."""
    waiting_runner = replace(runner.without_progress(), threads=_MASKS_AT_ONCE)
    list(waiting_runner.map(Overpass.fetch_masks, overpasses))
