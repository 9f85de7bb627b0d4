"""Runs `refine` from files to files: two images, a change map, and examples or a model give a corrected map."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

import numpy as np

from ..core.base.files import write_text
from ..core.base.libraries import require
from ..core.base.messages import ChangeMapError, tr
from ..core.base.options import Options
from ..core.base.runner import Runner
from ..core.base.windows import Window
from ..core.legends import detector_legend
from ..core.metadata.bands import Role
from ..core.methods.events.detectors import Burn, EventMethod, Flood
from ..core.methods.refine.map_sample import SampledMap
from ..core.methods.refine.model_file import format_model, read_model
from ..core.methods.refine.refine_model import RefineModelWithClasses
from ..core.pipeline import FittedPipeline
from ..core.refine_pipeline import REFINE_REQUIREMENTS, MapToCorrect
from ..core.results import Summary
from ..core.transfer_pipeline import MapOrigin
from ..rasters.pair import PairInputs, RasterScene, open_pair
from ..rasters.reading.raster import Raster
from ..rasters.reading.source import Source
from ..rasters.transaction import is_same_file
from . import cluster
from .class_map import ChangeMapWithScore, ClassMap
from .detection import write_map, write_report
from .map_writer import OutputPaths
from .reports.provenance import Provenance, is_corrected, locate_file, read_detector, read_settings, read_warnings
from .vector_examples import EXAMPLE_PLACES_KEY, ExampleFeature, format_example_geometries, rasterise_examples

_EVENT_METHODS: dict[str, type[EventMethod]] = {"burn": Burn, "flood": Flood}  # Those with finer classes
# A corrected map keeps these entries of the input map's metadata: its images, its NoData, and what its classes need.
_INHERITED_ENTRIES = (
    "MISSION", "BEFORE_DATES", "AFTER_DATES", "CREDIT", "PERIOD", "IMAGE_PERIOD", "IMAGE_COUNT",
    "UNOBSERVED_AREA", "OUTSIDE_AREA",
    *(role.name for role in Role),
    *(setting.name.upper() for setting in fields(Burn)),
)  # fmt: skip


class OpenMap(NamedTuple):
    """The open files of a `Refinement`, and what has been found out about its map."""

    scene: RasterScene
    input_map: ClassMap
    analysed: MapToCorrect


@dataclass(frozen=True)
class Refinement:
    """The task of correcting a map, given its images and any score.

    `scheduler` is the address of a Dask cluster, and `model` the path of a saved model to apply. Either may be empty.
    """

    pair: PairInputs
    change: Source
    score: Source | None = None
    options: Options = field(default_factory=Options)
    scheduler: str = ""
    model: str = ""

    @property
    def sources(self) -> list[Source]:
        """Every raster that the task reads."""
        sources = [*self.pair.sources, self.change]
        if self.score:
            sources.append(self.score)
        return sources

    def list_protected_models(self, saved_model: str) -> list[str]:
        """Return the input model as a file that no output may replace, unless the model is to be saved over it."""
        is_replaced = self.model and saved_model and is_same_file(self.model, saved_model)
        return [self.model] if self.model and not is_replaced else []

    def read_detector(self) -> str:
        """Return the id of the detector that made the input map, or an empty string for a map of another program."""
        return read_detector(_read_map_settings(self.change))

    def list_earlier_rasters(self) -> list[Source]:
        """Return the maps and scores from which a corrected input map was made, which no output may replace."""
        paths = (path for earlier_map in _list_earlier_maps(self.change) for path in earlier_map)
        return [Source(path) for path in paths if os.path.isfile(path)]

    @contextmanager
    def open(self, runner: Runner) -> Iterator[OpenMap]:
        """Open the input map, the images on its grid, and any saved model."""
        require("scipy")
        saved_model = read_model(self.model) if self.model else None
        with runner.exit_stack() as stack:
            stack.enter_context(cluster.use_cluster(self.scheduler, self.sources, ["scipy"], runner))
            input_map = ChangeMapWithScore.open(self.change, self.score, runner, stack)
            map_raster = input_map.change.aligned.raster
            scene = stack.enter_context(open_pair(self.pair, runner, REFINE_REQUIREMENTS, target=map_raster))
            if saved_model and is_corrected(input_map.change.settings):
                text = tr("The input map has been corrected already, but a model expects the detector's own map.")
                runner.warn(text, "model-on-corrected-map")
            origin = _describe_origin(input_map.change)
            analysed = MapToCorrect.analyse(scene, input_map, self.options, runner, saved_model, origin)
            yield OpenMap(scene, input_map.change, analysed)

    def run(
        self,
        features: Sequence[ExampleFeature],
        targets: OutputPaths,
        provenance: Provenance,
        runner: Runner,
        model_target: str = "",
    ) -> Summary:
        """Fit the correction to the examples, and write the corrected map with any score, report and model.

        Ask for the classes only if `burn` or `flood` made the input map.
        """
        if targets.report:
            require("matplotlib")
        with self.open(runner) as opened, runner.exit_stack() as stack:
            scene, input_map, analysed = opened
            trainer = self._rebase_on_detector_map(opened, runner, stack) if model_target else None
            correction = analysed.fit(rasterise_examples(scene.grid, features), runner)
            geometries = format_example_geometries(features, scene.grid, input_map.aligned.raster.gdal_metadata)
            entries = {"EXAMPLES_USED": str(correction.example_count), EXAMPLE_PLACES_KEY: geometries}
            provenance = _inherit_metadata(provenance.with_metadata(**entries), input_map.settings)
            legend = detector_legend(provenance.detector) if targets.classes else []
            fitted = self._add_classes(correction.fitted, opened, runner, stack) if legend else correction.fitted
            map_runner = runner.split_remaining(0.8) if trainer else runner
            summary, preview = write_map(scene, fitted, targets, provenance, map_runner, bool(targets.report), legend)
            if trainer:
                written = stack.enter_context(closing(Raster(Source(targets.change), is_image=False)))
                corrected = ChangeMapWithScore(ClassMap.from_own_map(written), None)
                write_text(model_target, format_model(trainer.train_model(correction, corrected, runner)))
        summary = replace(summary, examples=correction.example_count, notes=runner.notes, warnings=runner.warnings)
        write_report(targets, summary, preview, provenance, runner)
        return summary

    def _rebase_on_detector_map(self, opened: OpenMap, runner: Runner, stack: ExitStack) -> MapToCorrect:
        """Return what a model is to be trained from: the detector's own map, even if the input was corrected before.

        A model corrects the detector's maps of other tiles, so it must see the errors that have already been removed.
        """
        if not is_corrected(opened.input_map.settings):
            return opened.analysed
        origin = opened.analysed.origin
        first_map = None
        for path, score in _list_earlier_maps(self.change):
            first_map = ChangeMapWithScore.open(Source(path), Source(score) if score else None, runner, stack)
            earlier = _describe_origin(first_map.change)
            # A map that release 1.2 corrected does not name its detector.
            is_other_detector = origin.detector and earlier.detector != origin.detector
            if first_map.change.grid != opened.input_map.grid or is_other_detector:
                raise _missing_detector_map_error()
            origin = earlier
        if first_map is None or is_corrected(first_map.change.settings):
            raise _missing_detector_map_error()
        runner.note(tr("The model is trained on all corrections to {0}.").format(first_map.change.label))
        return replace(opened.analysed, original=SampledMap.draw(first_map, opened.scene, runner), origin=origin)

    def _add_classes(self, fitted: FittedPipeline, opened: OpenMap, runner: Runner, stack: ExitStack) -> FittedPipeline:
        """Make the correction also give severity or water classes, with the bands and thresholds of the input map."""
        settings = opened.input_map.settings
        method_type = _EVENT_METHODS[read_detector(settings)]
        stored = {setting.name: settings.get(setting.name.upper(), "") for setting in fields(method_type)}
        roles = {role: int(settings[role.name]) for role in Role if settings.get(role.name, "").isdigit()}
        runner.step(tr("Preparing the classes"), 0.05)
        quiet_runner = replace(runner.without_progress(), notes=[], warnings=[])  # The images are in the log already.
        try:
            method = method_type(**{name: float(value) for name, value in stored.items() if value})
            pair = replace(self.pair, roles=roles)
            target = opened.input_map.aligned.raster
            images = stack.enter_context(open_pair(pair, quiet_runner, method.requirements(), target=target))
            scene, rule = opened.analysed.fit_event_classes(images, method, quiet_runner)
        except (ChangeMapError, ValueError) as error:  # The corrected map is worth having without them.
            text = tr("The raster of classes is left empty, as the map's detector cannot read these images. {0}")
            runner.warn(text.format(error), "classes-not-mapped")
            return fitted
        if not rule:
            return fitted
        runner.log_diagnostics(rule.diagnostics())
        return replace(fitted, model=RefineModelWithClasses(fitted.model, scene, rule))


def _read_map_settings(source: Source) -> dict[str, str]:
    with closing(Raster(source, is_image=False)) as raster:
        return read_settings(raster.gdal_metadata)


def _list_earlier_maps(change: Source) -> list[tuple[str, str]]:
    """Follow a corrected map's metadata back to the detector's map, and return the path and score of each map.

    The list ends early where a map is missing or unreadable. The path of a score may be empty.
    """
    scores_by_map: dict[str, str] = {}
    path = change.path
    settings = _read_map_settings(change)
    with suppress(ChangeMapError):
        while is_corrected(settings):
            path, score = (locate_file(settings.get(name, ""), path) for name in ("INPUT", "SCORE"))
            if not os.path.isfile(path) or path in (change.path, *scores_by_map):
                break
            scores_by_map[path] = score
            settings = _read_map_settings(Source(path))
    return list(scores_by_map.items())


def _missing_detector_map_error() -> ChangeMapError:
    text = tr(
        "The input map has been corrected before, and the detector's own map of this area is not where it was. A model "
        "needs that one: choose it as INPUT, with all its examples and any earlier model."
    )
    return ChangeMapError(text, "detector-map-missing")


def _describe_origin(input_map: ClassMap) -> MapOrigin:
    """Return a map's detector, and the size of its central pixel. In Web Mercator the nominal size is far too large."""
    grid = input_map.grid
    row, column = (side // 2 for side in grid.shape)
    area = grid.pixel_areas(Window(row, column, row + 1, column + 1)).item() if grid.has_ellipsoid else 0
    detector = read_detector(input_map.settings)
    # A model must carry no other text of the metadata. A corrected map of another program names no detector.
    is_id = detector.isalpha() and detector != "refine"
    return MapOrigin(detector if is_id else "", float(f"{np.sqrt(area):.4g}") if area > 0 else None)


def _inherit_metadata(provenance: Provenance, settings: Mapping[str, str]) -> Provenance:
    """Add those entries of the input map's metadata that still hold for the corrected map."""
    inherited = {name: settings[name] for name in _INHERITED_ENTRIES if name in settings}
    warnings = read_warnings(settings)
    if not is_corrected(settings):  # Those of a corrected map have this prefix already.
        warnings = [tr("Before the map was corrected: {0}").format(warning) for warning in warnings]
    return provenance.with_metadata(DETECTOR=read_detector(settings), **inherited).with_warnings(warnings)
