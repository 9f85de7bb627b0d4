"""Several detectors on one pair, side by side."""

from __future__ import annotations

import os
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from ..core.accuracy.strata import SamplingDesignError
from ..core.base.libraries import require
from ..core.base.messages import ChangeMapError, Diagnostic, tr
from ..core.base.options import Options
from ..core.base.runner import Feedback, Runner
from ..core.base.types import CHANGED, NODATA
from ..core.base.windows import tile_windows
from ..core.metadata.bands import Imagery
from ..core.methods.method import Method
from ..core.results import COMPARED_MEASURES, DetectorResult
from ..rasters.geotiff import RasterWriter
from ..rasters.pair import PairInputs
from ..rasters.reading.raster import Raster
from ..rasters.reading.source import Source
from ..rasters.staging import create_scratch_folder
from ..rasters.transaction import write_text
from .assessment import Reference, assess_accuracy
from .detection import DetectionTask
from .legends import agreement_legend
from .map_writer import OutputPaths
from .reports.accuracy_report import render_comparison_report
from .reports.provenance import Provenance


@dataclass(frozen=True)
class DetectorComparison:
    """`detectors` holds each one's id, name and method."""

    pair: PairInputs
    detectors: Sequence[tuple[str, str, Method]]
    options: Options
    reference: Reference | None = None

    def run(self, agreement: str, report: str, provenance: Provenance, runner: Runner) -> list[DetectorResult]:
        """Write the agreement raster and, unless its path is empty, the report."""
        require(*(["matplotlib"] if report else []))
        with runner.exit_stack() as stack:
            folder, entries, maps = create_scratch_folder(stack), [], []
            for done, (identifier, name, method) in enumerate(self.detectors):
                runner.step(name, 1 / (len(self.detectors) - done + 0.2))
                path = os.path.join(folder, f"{identifier}.tif")
                entries.append(self._run_one(DetectorResult(identifier, name), method, path, bool(report), runner))
                maps += [path] if entries[-1].summary else []
            if not maps:
                raise ChangeMapError(entries[0].error, "all-detectors-failed")
            entries = _tell_reference_warnings(entries, runner)
            rasters = [stack.enter_context(closing(Raster(Source(path), is_image=False))) for path in maps]
            _write_agreement(agreement, rasters, provenance, runner)
            if report:
                write_text(report, runner.call(lambda: render_comparison_report(entries, runner.warnings, provenance)))
        return entries

    def _run_one(
        self, entry: DetectorResult, method: Method, path: str, with_preview: bool, runner: Runner
    ) -> DetectorResult:
        inner, start = Runner(_NestedFeedback(runner), runner.threads, runner.memory_mb), time.perf_counter()
        try:
            if method.requirements().needs_rgb and self.pair.imagery in (Imagery.SAR, Imagery.SAR_DECIBELS):
                raise ChangeMapError(tr("This method needs optical colour images, not SAR."), "needs-colour-images")
            require(*method.requirements().packages)
            detection = DetectionTask(self.pair, method, self.options)
            summary, preview = detection.write_rasters(OutputPaths(path), Provenance(), inner, with_preview)
        except (ChangeMapError, MemoryError, np.linalg.LinAlgError) as error:
            runner.feedback.warn(Diagnostic(f"{entry.name}: {error}", "detector-failed"))
            return replace(entry, error=str(error) or tr("Memory ran out."))
        entry = replace(entry, summary=summary, preview=preview, seconds=time.perf_counter() - start)
        if self.reference:
            inner = Runner(_NestedFeedback(runner, silent=True), runner.threads, runner.memory_mb)
            try:
                measures = assess_accuracy(Source(path, entry.name), self.reference, inner).measures()
            except SamplingDesignError as error:
                measures = dict.fromkeys(COMPARED_MEASURES)
                inner.warn(str(error), error.code)
            entry = replace(entry, measures=measures, reference_warnings=inner.warnings)
        return entry


def _tell_reference_warnings(entries: list[DetectorResult], runner: Runner) -> list[DetectorResult]:
    """Those that all maps share are said once. The entries come back with only their own."""
    said = [entry.reference_warnings for entry in entries if entry.summary]
    shared = [warning for warning in said[0] if all(warning in others for others in said)]
    runner.log_diagnostics(shared)
    own = [[warning for warning in entry.reference_warnings if warning not in shared] for entry in entries]
    for entry, warnings in zip(entries, own):
        for warning in warnings:
            runner.feedback.warn(Diagnostic(f"{entry.name}: {warning}", warning.code))
    return [replace(entry, reference_warnings=warnings) for entry, warnings in zip(entries, own)]


class _NestedFeedback(Feedback):
    """Reports one detector's run as the comparison's current step. If `silent`, it holds back progress and warnings."""

    def __init__(self, runner: Runner, silent: bool = False) -> None:
        self._runner, self._silent = runner, silent

    def note(self, text: str) -> None:
        self._runner.feedback.note(text)

    def warn(self, warning: Diagnostic) -> None:
        if not self._silent:
            self._runner.feedback.warn(warning)

    def progress(self, fraction: float) -> None:
        self._runner.advance(1 if self._silent else fraction)

    def cancelled(self) -> bool:
        return self._runner.feedback.cancelled()


def _write_agreement(path: str, maps: list[Raster], provenance: Provenance, runner: Runner) -> None:
    """How many detectors find change; missing where any has no data."""
    runner.step(tr("Counting the votes"), 0.5)
    grid = maps[0].grid
    windows = tile_windows(grid.shape, 1024)
    with RasterWriter.for_classes(path, grid, agreement_legend(len(maps))) as writer:
        writer.set_metadata(provenance.metadata)
        stacks = runner.map(lambda window: np.concatenate([raster.read(window)[0] for raster in maps]), windows)
        for window, stack in zip(windows, stacks):
            writer.write(window, np.where((stack == NODATA).any(axis=0), NODATA, (stack == CHANGED).sum(axis=0)))
        writer.add_overviews(runner)
