"""From two rasters to a change map, with its score and report."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from ..core import pipeline
from ..core.accuracy.connected_components import sieve
from ..core.base.libraries import require
from ..core.base.messages import tr
from ..core.base.options import Options
from ..core.base.runner import Runner
from ..core.base.types import Array
from ..core.base.windows import Window, thumbnail_stride, tile_windows
from ..core.methods.method import Method
from ..core.pipeline import ExtraOutputs, NoValidPixelsError
from ..core.results import Preview, Summary
from ..rasters.geotiff import LegendEntry, RasterWriter
from ..rasters.pair import PairInputs, RasterScene, open_pair
from ..rasters.reading.grid import Grid
from ..rasters.reading.raster import Raster
from ..rasters.reading.source import Source
from ..rasters.staging import create_scratch_folder
from ..rasters.transaction import write_text
from . import cluster
from .legends import method_legend
from .map_writer import PREVIEW_PIXELS, ChangeTiles, MapWriter, OutputPaths
from .reports.detection_report import render_detection_report
from .reports.provenance import Provenance


@dataclass(frozen=True)
class DetectionTask:
    """One detector's run on one pair. `scheduler` is the address of a Dask cluster."""

    pair: PairInputs
    method: Method
    options: Options = field(default_factory=Options)
    scheduler: str = ""

    def run(self, targets: OutputPaths, provenance: Provenance, runner: Runner) -> Summary:
        require(*self.method.requirements().packages, *(["matplotlib"] if targets.report else []))
        summary, preview = self.write_rasters(targets, provenance, runner, with_preview=bool(targets.report))
        write_report(targets, summary, preview, provenance, runner)
        return summary

    def write_rasters(
        self, targets: OutputPaths, provenance: Provenance, runner: Runner, with_preview: bool
    ) -> tuple[Summary, Preview | None]:
        """Write only the rasters."""
        requirements = self.method.requirements().with_normalization(self.options.normalization)
        joined = cluster.use_cluster(self.scheduler, self.pair.sources, requirements.packages, runner)
        with joined, open_pair(self.pair, runner, requirements, include_surroundings=True) as scene:
            legend = method_legend(type(self.method)) if targets.classes else []
            fitted = pipeline.fit(scene, self.method, self.options, runner, bool(targets.classes or targets.measure))
            return write_map(scene, fitted, targets, provenance, runner, with_preview, legend, self.options.min_size)


def write_map(
    scene: RasterScene,
    fitted: pipeline.FittedPipeline,
    targets: OutputPaths,
    provenance: Provenance,
    runner: Runner,
    with_preview: bool,
    legend: Sequence[LegendEntry] = (),
    min_size: int = 0,
) -> tuple[Summary, Preview | None]:
    """Predict the scene's region into the rasters. The `legend` is that of any finer classes."""
    region, grid, sieving = scene.region, scene.region.grid, min_size > 1
    stride = thumbnail_stride(grid.shape, PREVIEW_PIXELS) if with_preview else 0
    extras = ExtraOutputs(bool(targets.score), bool(legend), bool(targets.measure), stride, scene.display_bands)
    with runner.exit_stack() as stack:
        files = MapWriter(targets, legend, grid, pipeline.tile_side(fitted, runner), stride, provenance, stack)
        runner.step(tr("Mapping change"), 0.7 if sieving else 0.94)
        tiles = files.write_extras(pipeline.predict(fitted, runner, extras, region))
        for window, planes in _sieved(tiles, grid, min_size, runner, stack) if sieving else tiles:
            files.write_change(window, planes)
        if not files.valid_pixels:
            raise NoValidPixelsError
        files.finish(runner)
        fitted.check_finished_map(files.read_change, region.window, files.changed_pixels, runner)
    scene.log_fill(runner)  # Now, so that the summary and the report have it too.
    preview = files.preview(fitted.model.threshold, scene.metadata) if with_preview else None
    return replace(files.summary(runner), trust=fitted.trust), preview


def write_report(
    targets: OutputPaths, summary: Summary, preview: Preview | None, provenance: Provenance, runner: Runner
) -> None:
    if preview:
        runner.step(tr("Writing the report"), 1)
        write_text(targets.report, runner.call(lambda: render_detection_report(summary, preview, provenance)))


def _sieved(tiles: ChangeTiles, grid: Grid, min_size: int, runner: Runner, stack: ExitStack) -> ChangeTiles:
    """Patches cross tiles, so the whole map is put aside before any is removed."""
    path = os.path.join(create_scratch_folder(stack), "map.tif")
    first = next(tiles)
    with RasterWriter(path, grid, np.uint8, len(first[1])) as writer:
        for window, planes in chain([first], tiles):
            writer.write(window, planes)
    unsieved, windows = (
        stack.enter_context(closing(Raster(Source(path), is_image=False))),
        tile_windows(grid.shape, 1024),
    )
    read = sieve(lambda window: unsieved.read(window)[0][0], windows, min_size, runner)

    def with_classes(window: Window) -> Array:
        return np.concatenate([read(window)[None], unsieved.read(window)[0][1:]])

    runner.step(tr("Writing the map"), 0.7)
    return zip(windows, runner.map(with_classes, windows))
