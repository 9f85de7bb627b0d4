"""Chooses the grid of a series, and leaves out the acquisitions that lie off it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ...core.base.messages import tr
from ...core.base.runner import Runner
from ...core.base.windows import Window
from ...core.series.period import MIN_DATES
from ..acquisitions.acquisition import Acquisition, format_labels
from ..acquisitions.footprints import series_grid, window_on
from ..alignment import resolve_grid
from ..reading.grid import Grid


@dataclass(frozen=True)
class WorkingGrid:
    """The grid that a series is read on, and the `label` of an image that lies on it."""

    label: str
    grid: Grid


def find_common_grid(acquisitions: Sequence[Acquisition]) -> WorkingGrid:
    """Return the grid that covers every tile with enough dates, on the lattice that most acquisitions have."""
    grid = series_grid([acquisition.grid for acquisition in acquisitions], MIN_DATES)
    on_lattice = (image for image in acquisitions if image.grid.pixel_offset_to(grid) is not None)
    return WorkingGrid(next(on_lattice).label, grid)


def select_overlapping(acquisitions: Sequence[Acquisition], working: WorkingGrid, runner: Runner) -> list[Acquisition]:
    """Return the acquisitions that overlap the working grid. Warn of the others, and log any resampling or cropping."""
    one_by_grid = {acquisition.grid: acquisition for acquisition in acquisitions}  # A series has few different grids.
    grids = {grid: resolve_grid(acquisition, working) for grid, acquisition in one_by_grid.items()}
    overlapping = {grid for grid in grids if working.grid.overlap_window(grids[grid], points_per_side=64).size > 0}
    if outside := [acquisition for acquisition in acquisitions if acquisition.grid not in overlapping]:
        text = tr("These images are left out, because they do not overlap the others: {0}. Check their extent and CRS.")
        runner.warn(text.format(format_labels(outside)), "images-outside-grid")
    kept = [acquisition for acquisition in acquisitions if acquisition.grid in overlapping]
    unaligned = {grid for grid in overlapping if working.grid.pixel_offset_to(grids[grid]) is None}
    if resampled := [acquisition for acquisition in kept if acquisition.grid in unaligned]:
        runner.note(tr("Resampled to the common grid: {0}").format(format_labels(resampled)))
    whole = Window.whole(working.grid.shape).padded(1)
    wider = {grid for grid in overlapping if whole.union(window_on(working.grid, grid)) != whole}
    if cropped := [acquisition for acquisition in kept if acquisition.grid in wider]:
        runner.note(
            tr("Cropped to the common grid, as too few dates cover the rest: {0}").format(format_labels(cropped))
        )
    return kept
