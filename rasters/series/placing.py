"""The grid that most dates of a series share, and the images that reach into it."""

from __future__ import annotations

import datetime
from collections import Counter, defaultdict
from collections.abc import Sequence
from statistics import median_low

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...core.base.scene import Window
from ..grids.align import placed_like
from ..reading.grid import Grid
from .catalogue import names_of
from .holders import WorkingGrid
from .offers import Offer

_USUAL_EXTENT = 1 / 3  # Of the dates. With fewer alike, each edge is the median of theirs.


def usual_grid(offers: Sequence[Offer]) -> WorkingGrid:
    """The pixels that most dates have, over the ground that most dates cover with all their files."""
    on_grid: dict[Grid, list[Offer]] = defaultdict(list)
    for offer in offers:
        on_grid[offer.layout.grid].append(offer)
    lattices: dict[Grid, dict[datetime.date, Window]] = {}
    for grid, members in sorted(on_grid.items(), key=lambda entry: -len(entry[1])):
        offsets = ((first, grid.offset_on(first)) for first in lattices if first.placed == grid.placed)
        first, offset = next(((first, offset) for first, offset in offsets if offset), (grid, (0, 0)))
        windows, window = lattices.setdefault(first, {}), Window.whole(grid.shape).moved(*offset)
        for date in (offer.day for offer in members):
            windows[date] = windows.get(date, window).joined(window)
    first = max(lattices, key=lambda grid: (grid.placed, len(lattices[grid])))
    window, count = Counter(lattices[first].values()).most_common(1)[0]
    if count < _USUAL_EXTENT * len(lattices[first]):
        window = Window(*map(median_low, zip(*lattices[first].values())))
    return WorkingGrid(on_grid[first][0].record.label, first.cropped(window))


def overlapping(offers: Sequence[Offer], working: WorkingGrid, runner: Runner) -> list[Offer]:
    """Those that reach into the working grid. The log counts those on other pixels."""
    labels = {offer.layout.grid: offer.record.label for offer in offers}
    placed = {grid: placed_like(WorkingGrid(label, grid), working) for grid, label in labels.items()}
    reaches = {grid: working.grid.overlap(own, 64).size > 0 for grid, own in placed.items()}
    if elsewhere := [offer for offer in offers if not reaches[offer.layout.grid]]:
        text = tr("Left out, as they do not overlap the other images: {0}. Check their place and CRS.")
        runner.warn(text.format(names_of(elsewhere)), "images-outside-grid")
    kept = [offer for offer in offers if reaches[offer.layout.grid]]
    other_pixels = {grid for grid, own in placed.items() if working.grid.offset_on(own) is None}
    if resampled := [offer for offer in kept if offer.layout.grid in other_pixels]:
        runner.note(tr("Resampled onto that grid: {0}.").format(names_of(resampled)))
    return kept
