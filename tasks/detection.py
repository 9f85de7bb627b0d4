"""From two rasters to a change map, with its score and report."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from ..core import engine
from ..core.analysis.patches import sieve
from ..core.base.libraries import require
from ..core.base.messages import tr
from ..core.base.runner import Runner
from ..core.base.scene import Array, Window, stride_for, tiling
from ..core.engine import Extras, NothingValidError, Options
from ..core.methods.method import Method
from ..core.results import Preview, Summary
from ..rasters.grids.staging import scratch_folder
from ..rasters.pair import Pair, RasterScene, open_pair
from ..rasters.reading.grid import Grid
from ..rasters.reading.raster import Raster
from ..rasters.reading.source import Source
from ..rasters.writing.geotiff import MapClass, RasterWriter
from ..rasters.writing.transaction import write_text
from ..reports.detection import detection_report
from ..reports.provenance import Provenance
from . import cluster
from .legends import legend_of
from .mapfiles import PREVIEW_PIXELS, MapFiles, Targets, Tiles


@dataclass(frozen=True)
class Detection:
    """One detector's run on one pair. `scheduler` is the address of a Dask cluster."""

    pair: Pair
    method: Method
    options: Options = field(default_factory=Options)
    scheduler: str = ""

    def run(self, targets: Targets, provenance: Provenance, runner: Runner) -> Summary:
        require(*self.method.requirements().packages, *(["matplotlib"] if targets.report else []))
        summary, preview = self.write(targets, provenance, runner, with_preview=bool(targets.report))
        write_report(targets, summary, preview, provenance, runner)
        return summary

    def write(
        self, targets: Targets, provenance: Provenance, runner: Runner, with_preview: bool
    ) -> tuple[Summary, Preview | None]:
        """Write only the rasters."""
        requirements = self.method.requirements().with_normalization(self.options.normalization)
        joined = cluster.joined(self.scheduler, self.pair.sources, requirements.packages, runner)
        with joined, open_pair(self.pair, runner, requirements, look_around=True) as scene:
            legend = legend_of(type(self.method)) if targets.classes else []
            fitted = engine.fit(scene, self.method, self.options, runner, bool(targets.classes or targets.measure))
            return write_map(scene, fitted, targets, provenance, runner, with_preview, legend, self.options.min_size)


def write_map(
    scene: RasterScene,
    fitted: engine.Fitted,
    targets: Targets,
    provenance: Provenance,
    runner: Runner,
    with_preview: bool,
    legend: Sequence[MapClass] = (),
    min_size: int = 0,
) -> tuple[Summary, Preview | None]:
    """Predict the scene's region into the rasters. The `legend` is that of any finer classes."""
    region, grid, sieving = scene.region, scene.region.grid, min_size > 1
    stride = stride_for(grid.shape, PREVIEW_PIXELS) if with_preview else 0
    extras = Extras(bool(targets.score), bool(legend), bool(targets.measure), stride, scene.picture_bands)
    with runner.exit_stack() as stack:
        files = MapFiles(targets, legend, grid, engine.tile_side(fitted, runner), stride, provenance, stack)
        runner.step(tr("Mapping change"), 0.7 if sieving else 0.94)
        tiles = files.passing(engine.predict(fitted, runner, extras, region))
        for window, planes in _sieved(tiles, grid, min_size, runner, stack) if sieving else tiles:
            files.add_change(window, planes)
        if not files.valid_pixels:
            raise NothingValidError
        files.finish(runner)
        fitted.check(files.read_change, region.window, files.changed_pixels, runner)
    scene.note_fill(runner)  # Now, so that the summary and the report have it too.
    preview = files.preview(fitted.model.threshold, scene.records) if with_preview else None
    return replace(files.summary(runner), trust=fitted.trust), preview


def write_report(
    targets: Targets, summary: Summary, preview: Preview | None, provenance: Provenance, runner: Runner
) -> None:
    if preview:
        runner.step(tr("Writing the report"), 1)
        write_text(targets.report, runner.call(lambda: detection_report(summary, preview, provenance)))


def _sieved(tiles: Tiles, grid: Grid, min_size: int, runner: Runner, stack: ExitStack) -> Tiles:
    """Patches cross tiles, so the whole map is put aside before any is removed."""
    path = os.path.join(scratch_folder(stack), "map.tif")
    first = next(tiles)
    with RasterWriter(path, grid, np.uint8, len(first[1])) as writer:
        for window, planes in chain([first], tiles):
            writer.write(window, planes)
    unsieved, windows = stack.enter_context(closing(Raster(Source(path), image=False))), tiling(grid.shape, 1024)
    read = sieve(lambda window: unsieved.read(window)[0][0], windows, min_size, runner)

    def with_classes(window: Window) -> Array:
        return np.concatenate([read(window)[None], unsieved.read(window)[0][1:]])

    runner.step(tr("Writing the map"), 0.7)
    return zip(windows, runner.map(with_classes, windows))
