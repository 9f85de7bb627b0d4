"""Run several detectors on one pair of images, and compare their maps with each other and with any reference."""

from __future__ import annotations

import glob
import os
import shutil
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.accuracy.strata import SamplingDesignError
from ..core.base.files import unwritable_error, write_text
from ..core.base.libraries import require
from ..core.base.messages import ChangeMapError, Diagnostic, tr
from ..core.base.options import Options
from ..core.base.runner import Feedback, Runner
from ..core.base.types import CHANGED, NODATA, Array
from ..core.base.windows import Window, tile_windows
from ..core.legends import agreement_legend
from ..core.metadata.bands import Imagery
from ..core.methods.method import Method
from ..core.results import COMPARED_MEASURES, DetectorResult
from ..rasters.geotiff import RasterWriter
from ..rasters.pair import PairInputs
from ..rasters.reading.raster import Raster
from ..rasters.reading.source import Source
from ..rasters.scratch_copies import create_scratch_folder
from .assessment import assess_accuracy
from .detection import DetectionTask
from .map_writer import OutputPaths
from .reference_data import Reference
from .reports.accuracy_report import render_comparison_report
from .reports.provenance import Provenance, record_settings


class ComparedDetector(NamedTuple):
    """One run of a comparison. A detector may have two, one for each form of its method."""

    identifier: str
    name: str
    method: Method

    @property
    def file_name(self) -> str:
        return f"{self.identifier}_published.tif" if self.method.is_literal else f"{self.identifier}.tif"

    def describe_map(self, comparison: Provenance, options: Options) -> Provenance:
        """Return the provenance of its map: the comparison's settings, with those of its own method."""
        coregister = self.method.requirements().coregister if options.coregister is None else options.coregister
        own = record_settings({**vars(self.method), "coregister": coregister})
        entries = {setting.name.upper(): setting.value for setting in own}
        return comparison.with_metadata(DETECTOR=self.identifier, **entries)


@dataclass(frozen=True)
class DetectorComparison:
    """A job that compares detectors."""

    pair: PairInputs
    detectors: Sequence[ComparedDetector]
    options: Options
    reference: Reference | None = None

    def run(
        self, agreement: str, report: str, kept_maps: Mapping[str, str], provenance: Provenance, runner: Runner
    ) -> list[DetectorResult]:
        """Write the agreement raster and, unless its path is empty, the report. Return each detector's result.

        `kept_maps` has the path for each detector's own map that is wanted, by its `file_name`.
        """
        if report:
            require("matplotlib")
        with runner.exit_stack() as stack:
            folder = create_scratch_folder(stack)
            results = []
            map_paths = []
            for index, detector in enumerate(self.detectors):
                # Each detector gets the same part of the progress bar, and the outputs a fifth of such a part.
                runner.step(detector.name, 1 / (len(self.detectors) - index + 0.2))
                path = os.path.join(folder, detector.file_name)
                kept_path = kept_maps.get(detector.file_name)
                map_provenance = detector.describe_map(provenance, self.options) if kept_path else Provenance()
                result = self._run_detector(detector, path, map_provenance, bool(report), runner)
                results.append(result)
                if result.summary:
                    map_paths.append(_move_map(path, kept_path) if kept_path else path)
            if not map_paths:
                raise ChangeMapError(results[0].error, "all-detectors-failed")
            results = _log_reference_warnings(results, runner)
            maps = [stack.enter_context(closing(Raster(Source(path), is_image=False))) for path in map_paths]
            _write_agreement(agreement, maps, provenance, runner)
            if report:
                write_text(report, runner.call(lambda: render_comparison_report(results, runner.warnings, provenance)))
        return results

    def _run_detector(
        self, detector: ComparedDetector, path: str, provenance: Provenance, with_preview: bool, runner: Runner
    ) -> DetectorResult:
        """Write one detector's map to `path`, and return its figures or its error."""
        identifier, name, method = detector
        result = DetectorResult(identifier, name, method.is_literal if method.has_literal_form else None)
        nested_runner = Runner(_NestedFeedback(runner), runner.threads, runner.memory_mb)
        start = time.perf_counter()
        try:
            if method.requirements().needs_rgb and self.pair.imagery in (Imagery.SAR, Imagery.SAR_DECIBELS):
                raise ChangeMapError(tr("This method needs optical colour images, not SAR."), "needs-colour-images")
            require(*method.requirements().packages)
            detection = DetectionTask(self.pair, method, self.options)
            summary, preview = detection.write_rasters(OutputPaths(path), provenance, nested_runner, with_preview)
        except (ChangeMapError, MemoryError, np.linalg.LinAlgError) as error:
            runner.feedback.warn(Diagnostic(f"{result.name}: {error}", "detector-failed"))
            return replace(result, error=str(error) or tr("Out of memory."))
        result = replace(result, summary=summary, preview=preview, seconds=time.perf_counter() - start)
        return _add_accuracy(result, path, self.reference, runner) if self.reference else result


def _move_map(path: str, target: str) -> str:
    """Move a finished map and its sidecars to an output, which a detector that fails thus never touches."""
    try:
        for file in glob.glob(f"{glob.escape(path)}*"):
            shutil.move(file, target + file.removeprefix(path))
    except OSError as error:
        raise unwritable_error(target, error) from None
    return target


def _add_accuracy(result: DetectorResult, path: str, reference: Reference, runner: Runner) -> DetectorResult:
    """Assess one detector's map, and return its result with the measures and the warnings, which are not yet logged."""
    silent_runner = Runner(_NestedFeedback(runner, silent=True), runner.threads, runner.memory_mb)
    try:
        measures = assess_accuracy(Source(path, result.name), reference, silent_runner).measures()
    except SamplingDesignError as error:
        measures = dict.fromkeys(COMPARED_MEASURES)
        silent_runner.warn(str(error), error.code)
    return replace(result, measures=measures, reference_warnings=silent_runner.warnings)


def _log_reference_warnings(results: list[DetectorResult], runner: Runner) -> list[DetectorResult]:
    """Log the assessments' warnings, and only once those common to all maps. Return the results without those."""
    warnings_by_map = [result.reference_warnings for result in results if result.summary]
    common = [warning for warning in warnings_by_map[0] if all(warning in others for others in warnings_by_map)]
    runner.log_diagnostics(common)
    trimmed = []
    for result in results:
        own = [warning for warning in result.reference_warnings if warning not in common]
        for warning in own:
            runner.feedback.warn(Diagnostic(f"{result.name}: {warning}", warning.code))
        trimmed.append(replace(result, reference_warnings=own))
    return trimmed


class _NestedFeedback(Feedback):
    """Feedback that shows a nested run as the comparison's current step. `silent` hides progress and warnings."""

    def __init__(self, runner: Runner, silent: bool = False) -> None:
        self._runner = runner
        self._silent = silent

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
    """Write how many of the maps show change in each pixel. It is NoData where any of them is."""

    def read_maps(window: Window) -> Array:
        return np.concatenate([raster.read(window)[0] for raster in maps])

    runner.step(tr("Writing the agreement between detectors"), 0.5)
    grid = maps[0].grid
    windows = tile_windows(grid.shape, 1024)
    with RasterWriter.for_classes(path, grid, agreement_legend(len(maps))) as writer:
        writer.set_metadata(provenance.metadata)
        for window, values in zip(windows, runner.map(read_maps, windows)):
            is_nodata = (values == NODATA).any(axis=0)
            writer.write(window, np.where(is_nodata, NODATA, (values == CHANGED).sum(axis=0)))
