"""From a series to its change map, its dates and its report."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass

from ..core.base.libraries import require
from ..core.base.messages import tr
from ..core.base.runner import Runner
from ..core.base.scene import CHANGED, Thumbnail, stride_for
from ..core.results import Summary
from ..core.series.legend import date_classes
from ..core.series.model import MAP_FORMATS, SeriesTile
from ..core.series.tally import Tally
from ..rasters.writing.transaction import write_text
from ..reports.provenance import Provenance
from ..reports.series import series_report
from . import cluster
from .mapfiles import PREVIEW_PIXELS, MapFiles, Targets
from .series import FittedSeries, Series, Spare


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
    with joined, series.fitted(runner, spare) as fitted, runner.exit_stack() as stack:
        provenance = provenance.with_facts(SERIES=fitted.model.fingerprint)
        files = MapFiles(Targets(targets.change), (), fitted.grid, fitted.mapper.side, 0, provenance, stack)
        runner.step(tr("Dating change"), 0.95)
        tiles = stack.enter_context(closing(fitted.mapper.predict_tiles(fitted.slabs, runner)))
        tally, small_dates = _write_tiles(tiles, fitted, targets, files)
        tally.tell(runner)
        files.finish(runner)
    summary = files.summary(runner)
    if targets.report:
        runner.step(tr("Writing the report"), 1)
        classes = date_classes(tally.period)
        report = runner.call(lambda: series_report(summary, tally, small_dates.pixels, classes, provenance))
        write_text(targets.report, report)
    return summary, tally


def _write_tiles(
    tiles: Iterable[SeriesTile], fitted: FittedSeries, targets: SeriesTargets, files: MapFiles
) -> tuple[Tally, Thumbnail]:
    paths, grid = vars(targets), fitted.grid
    further = [name for name in MAP_FORMATS if name != "change" and paths[name]]
    writers = {name: files.opened(paths[name], *MAP_FORMATS[name]) for name in further}
    tally, small_dates = Tally(fitted.model), Thumbnail(grid.shape, stride_for(grid.shape, PREVIEW_PIXELS))
    for tile in tiles:
        files.add_change(tile.window, tile.maps["change"][None])
        for name, writer in writers.items():
            writer.write(tile.window, tile.maps[name])
        # Only the report shows each date's area, and the small map.
        has_area = targets.report and grid.measurable and (tile.maps["change"] == CHANGED).any()
        tally.add(tile, grid.pixel_areas(tile.window) if has_area else None)
        if targets.report:
            small_dates.add(tile.window, tile.maps["date"])
    return tally, small_dates
