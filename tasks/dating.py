"""From a series to its change map, its dates and its report."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.base.libraries import require
from ..core.base.messages import tr
from ..core.base.runner import Runner
from ..core.base.scene import CHANGED, NODATA, Thumbnail, stride_for
from ..core.results import Summary
from ..core.series.model import UNKNOWN_DATE, SeriesTile
from ..core.series.tally import Tally
from ..rasters.writing.transaction import write_text
from ..reports.page import Provenance
from ..reports.series import series_report
from . import cluster
from .mapfiles import PREVIEW_PIXELS, MapFiles, Targets
from .series import FittedSeries, Series, Spare

# The type and nodata of each further raster, by its name in a tile
_FORMATS: dict[str, tuple[Any, float]] = {
    "date": (np.int32, UNKNOWN_DATE),
    "confirmed": (np.int32, UNKNOWN_DATE),
    "size": (np.float32, np.nan),
    "breaks": (np.uint8, NODATA),
}


@dataclass(frozen=True)
class SeriesTargets:
    """Where to write. Only `change` is required."""

    change: str
    date: str = ""
    confirmed: str = ""
    size: str = ""
    breaks: str = ""
    report: str = ""


def date_changes(
    series: Series, targets: SeriesTargets, provenance: Provenance, spare: Spare, runner: Runner, scheduler: str = ""
) -> tuple[Summary, Tally]:
    require(*(["matplotlib"] if targets.report else []))
    joined = cluster.joined(scheduler, series.selection.masks, ["scipy"], runner)
    with joined, series.fitted(runner, spare) as fitted, ExitStack() as stack:
        provenance = provenance.with_facts(SERIES=fitted.model.fingerprint)
        files = MapFiles(Targets(targets.change), (), fitted.grid, fitted.side, 0, provenance, stack)
        runner.step(tr("Dating change"), 0.95)
        tally, small_dates = _written(fitted.tiles(runner), fitted, targets, files)
        tally.tell(runner)
        files.finish(runner)
    summary = files.summary(runner)
    if targets.report:
        runner.step(tr("Writing the report"), 1)
        write_text(targets.report, runner.call(lambda: series_report(summary, tally, small_dates.pixels, provenance)))
    return summary, tally


def _written(
    tiles: Iterable[SeriesTile], fitted: FittedSeries, targets: SeriesTargets, files: MapFiles
) -> tuple[Tally, Thumbnail]:
    paths, grid = vars(targets), fitted.grid
    writers = {name: files.opened(paths[name], *form) for name, form in _FORMATS.items() if paths[name]}
    tally, small_dates = Tally(fitted.model), Thumbnail(grid.shape, stride_for(grid.shape, PREVIEW_PIXELS))
    for tile in tiles:
        files.add_change(tile.window, tile.change[None])
        for name, writer in writers.items():
            writer.write(tile.window, getattr(tile, name))
        # Only the report shows each date's area, and the small map.
        has_area = targets.report and grid.measurable and (tile.change == CHANGED).any()
        tally.add(tile, grid.pixel_areas(tile.window) if has_area else None)
        if targets.report:
            small_dates.add(tile.window, tile.date)
    return tally, small_dates
