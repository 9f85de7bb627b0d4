"""Change detection from files to files: open a pair, run the pipeline, and write the map, its score and its report."""

from __future__ import annotations

import os
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from ..core import pipeline
from ..core.accuracy.connected_components import sieve
from ..core.base.files import write_text
from ..core.base.libraries import require
from ..core.base.messages import Diagnostic, tr
from ..core.base.options import Options
from ..core.base.runner import Runner
from ..core.base.types import Array
from ..core.base.windows import Window, thumbnail_stride, tile_windows
from ..core.legends import Legend, detector_legend
from ..core.methods.method import Method
from ..core.pipeline import ExtraOutputs, NoValidPixelsError
from ..core.results import Preview, Summary
from ..rasters.geotiff import RasterWriter
from ..rasters.overviews import open_overviews
from ..rasters.pair import PairInputs, RasterScene, open_pair
from ..rasters.reading.grid import Grid
from ..rasters.reading.raster import Raster
from ..rasters.reading.source import Source
from ..rasters.scratch_copies import create_scratch_folder
from . import cluster
from .map_writer import PREVIEW_PIXELS, ChangeTiles, MapWriter, OutputPaths
from .reports.detection_report import render_detection_report
from .reports.provenance import Provenance

_SIEVE_TILE_SIDE = 1024  # Pixels


@dataclass(frozen=True)
class DetectionTask:
    """One method's run on one pair. `scheduler` is the address of a Dask cluster, or empty to run locally."""

    pair: PairInputs
    method: Method
    options: Options = field(default_factory=Options)
    scheduler: str = ""

    def run(self, paths: OutputPaths, provenance: Provenance, runner: Runner) -> Summary:
        """Write the rasters and any report. Missing packages are reported before the work starts."""
        packages = list(self.method.requirements().packages)
        if paths.report:
            packages.append("matplotlib")
        require(*packages)
        summary, preview = self.write_rasters(paths, provenance, runner, with_preview=bool(paths.report))
        write_report(paths, summary, preview, provenance, runner)
        return summary

    def write_rasters(
        self, paths: OutputPaths, provenance: Provenance, runner: Runner, with_preview: bool
    ) -> tuple[Summary, Preview | None]:
        """Open the pair, fit the pipeline and write the rasters, but no report."""
        requirements = self.method.requirements().with_normalization(self.options.normalization)
        on_cluster = cluster.use_cluster(self.scheduler, self.pair.sources, requirements.packages, runner)
        pair = open_pair(self.pair, runner, requirements, include_surroundings=True)
        with on_cluster, pair as scene, runner.exit_stack() as stack:
            legend = detector_legend(provenance.detector)
            overviews = open_overviews(scene, stack) if requirements.uses_overviews else None
            fitted = pipeline.fit(scene, self.method, self.options, runner, bool(legend), overviews)
            are_extras_wanted = bool(paths.classes or paths.measure)
            diagnostics = fitted.model.extras_diagnostics()
            runner.log_diagnostics(Diagnostic(text, text.code, is_warning=are_extras_wanted) for text in diagnostics)
            return write_map(scene, fitted, paths, provenance, runner, with_preview, legend, self.options.min_size)


def write_map(
    scene: RasterScene,
    fitted: pipeline.FittedPipeline,
    paths: OutputPaths,
    provenance: Provenance,
    runner: Runner,
    with_preview: bool,
    legend: Legend = (),
    min_size: int = 0,
) -> tuple[Summary, Preview | None]:
    """Predict the scene's region tile by tile, and write the rasters.

    `legend` describes the method's finer classes, if it has any. `min_size` is the minimum patch size in pixels.
    """
    region = scene.region
    grid = region.grid
    needs_sieve = min_size > 1
    stride = thumbnail_stride(grid.shape, PREVIEW_PIXELS) if with_preview else 0
    extras = ExtraOutputs(bool(paths.score), bool(legend), bool(paths.measure), stride, scene.display_bands)
    with runner.exit_stack() as stack:
        side = pipeline.tile_side(fitted, runner)
        provenance = provenance.with_image_metadata(scene.metadata)
        writer = MapWriter(paths, legend, region.pixel_filter, side, stride, provenance, stack)
        runner.step(tr("Mapping change"), 0.7 if needs_sieve else 0.97)
        tiles = writer.write_extras(pipeline.predict(fitted, runner, extras, region))
        if needs_sieve:
            tiles = _sieve_tiles(tiles, grid, min_size, runner, stack)
        for window, planes in tiles:
            writer.write_change(window, planes)
        if not writer.valid_pixels:
            raise NoValidPixelsError
        fitted.check_finished_map(writer.read_change, region.window, writer.changed_pixels, runner)
        writer.finish(runner)
    scene.log_fill(runner)  # This must come before the summary, which copies the log.
    preview = writer.preview(fitted.model.threshold, scene.metadata) if with_preview else None
    stated_date = scene.metadata[1].date
    after_date = stated_date.value if stated_date else None
    return replace(writer.summary(runner), trust=fitted.confidence_warning, after_date=after_date), preview


def write_report(
    paths: OutputPaths, summary: Summary, preview: Preview | None, provenance: Provenance, runner: Runner
) -> None:
    """Write the HTML report, if a preview was kept for one."""
    if preview:
        runner.step(tr("Writing the report"), 1)
        write_text(paths.report, runner.call(lambda: render_detection_report(summary, preview, provenance)))


def _sieve_tiles(tiles: ChangeTiles, grid: Grid, min_size: int, runner: Runner, stack: ExitStack) -> ChangeTiles:
    """Remove patches and holes of under `min_size` pixels. They cross tiles, so this uses a scratch file."""
    path = os.path.join(create_scratch_folder(stack), "map.tif")
    first_window, first_planes = next(tiles)
    with RasterWriter(path, grid, np.uint8, len(first_planes), is_scratch=True) as writer:
        for window, planes in chain([(first_window, first_planes)], tiles):
            writer.write(window, planes)
    unsieved = stack.enter_context(closing(Raster(Source(path), is_image=False)))

    def read_unsieved(window: Window) -> Array:
        planes, _ = unsieved.read(window)
        return planes

    windows = tile_windows(grid.shape, _SIEVE_TILE_SIDE)
    read_sieved = sieve(lambda window: read_unsieved(window)[0], windows, min_size, runner)

    def read_with_classes(window: Window) -> Array:
        return np.concatenate([read_sieved(window)[None], read_unsieved(window)[1:]])

    runner.step(tr("Writing the map"), 0.9)
    return zip(windows, runner.map(read_with_classes, windows))
