"""Runs `refine` from files to files: two images, a change map and vector examples give a corrected map.

It also stores the examples' geometries in that map's metadata, so that an accuracy assessment can warn if they are
reused as reference data.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from osgeo import ogr

from ..core.accuracy.cell_values import parse_binary_label
from ..core.accuracy.tables import find_label_column
from ..core.base.libraries import require
from ..core.base.messages import ChangeMapError, tr
from ..core.base.options import Options
from ..core.base.runner import Runner
from ..core.base.types import Array
from ..core.base.windows import Window
from ..core.legends import detector_legend
from ..core.metadata.bands import Role
from ..core.methods.events.detectors import Burn, EventMethod, Flood
from ..core.methods.refine.refine_model import RefineModelWithClasses
from ..core.methods.refine.user_examples import Example, LabelledPixel, UserExamples
from ..core.pipeline import FittedPipeline
from ..core.refine_pipeline import REFINE_REQUIREMENTS, fit_event_classes, fit_refinement
from ..core.results import Summary
from ..rasters.pair import PairInputs, RasterScene, open_pair
from ..rasters.reading.gdal_calls import GDAL_FAILED, call_gdal
from ..rasters.reading.grid import Grid
from ..rasters.reading.raster import Raster
from ..rasters.reading.source import Source
from ..rasters.vector import Geometries, read_features
from . import cluster
from .class_map import ChangeMapWithScore
from .detection import write_map, write_report
from .map_writer import OutputPaths
from .reports.provenance import METADATA_PREFIX, Provenance, read_detector, read_settings, read_warnings

EXAMPLE_PLACES_KEY = "EXAMPLE_PLACES"  # The metadata item of a corrected map that holds its examples' geometries
_EVENT_METHODS: dict[str, type[EventMethod]] = {"burn": Burn, "flood": Flood}  # Those with finer classes
# A corrected map keeps these entries of the input map's metadata: its images, its NoData, and what its classes need.
_INHERITED_ENTRIES = (
    "MISSION", "BEFORE_DATES", "AFTER_DATES", "CREDIT", "PERIOD", "IMAGE_PERIOD", "IMAGE_COUNT",
    "UNOBSERVED_AREA", "OUTSIDE_AREA",
    *(role.name for role in Role),
    *(setting.name.upper() for setting in fields(Burn)),
)  # fmt: skip

# A geometry as WKB in the map's CRS (empty if it has no position there), and the raw value of its label field
ExampleFeature = tuple[bytes, Any]


@dataclass(frozen=True)
class Refinement:
    """The task of correcting a map, given its images and any score. `scheduler` is the address of a Dask cluster."""

    pair: PairInputs
    change: Source
    score: Source | None = None
    options: Options = field(default_factory=Options)
    scheduler: str = ""

    @property
    def sources(self) -> list[Source]:
        """Every raster that the task reads."""
        sources = [*self.pair.sources, self.change]
        if self.score:
            sources.append(self.score)
        return sources

    def read_detector(self) -> str:
        """Return the id of the detector that made the input map, or an empty string for a map of another program."""
        with closing(Raster(self.change, is_image=False)) as raster:
            return read_detector(read_settings(raster.gdal_metadata))

    @contextmanager
    def open(self, runner: Runner) -> Iterator[tuple[RasterScene, ChangeMapWithScore]]:
        """Open the input map, and the images on its grid."""
        require("scipy")
        with runner.exit_stack() as stack:
            stack.enter_context(cluster.use_cluster(self.scheduler, self.sources, ["scipy"], runner))
            input_map = ChangeMapWithScore.open(self.change, self.score, runner, stack)
            map_raster = input_map.change.aligned.raster
            scene = stack.enter_context(open_pair(self.pair, runner, REFINE_REQUIREMENTS, target=map_raster))
            yield scene, input_map

    def run(
        self, features: Sequence[ExampleFeature], targets: OutputPaths, provenance: Provenance, runner: Runner
    ) -> Summary:
        """Fit the correction to the examples, and write the corrected map with any score and report.

        Ask for the classes only if `burn` or `flood` made the input map.
        """
        if targets.report:
            require("matplotlib")
        with self.open(runner) as (scene, input_map):
            examples = rasterise_examples(scene.grid, features)
            fitted, used_count = fit_refinement(scene, input_map, examples, self.options, runner)
            geometries = format_example_geometries(features, scene.grid, input_map.change.aligned.raster.gdal_metadata)
            provenance = provenance.with_metadata(EXAMPLES_USED=str(used_count), **{EXAMPLE_PLACES_KEY: geometries})
            provenance = _inherit_metadata(provenance, input_map.change.settings)
            legend = detector_legend(provenance.detector) if targets.classes else []
            with runner.exit_stack() as stack:
                if legend:
                    fitted = self._add_classes(fitted, input_map, runner, stack)
                summary, preview = write_map(scene, fitted, targets, provenance, runner, bool(targets.report), legend)
        write_report(targets, summary, preview, provenance, runner)
        return replace(summary, examples=used_count)

    def _add_classes(
        self, fitted: FittedPipeline, input_map: ChangeMapWithScore, runner: Runner, stack: ExitStack
    ) -> FittedPipeline:
        """Make the correction also give severity or water classes, with the bands and thresholds of the input map."""
        settings = input_map.change.settings
        method_type = _EVENT_METHODS[read_detector(settings)]
        stored = {setting.name: settings.get(setting.name.upper(), "") for setting in fields(method_type)}
        roles = {role: int(settings[role.name]) for role in Role if settings.get(role.name, "").isdigit()}
        runner.step(tr("Preparing the classes"), 0.05)
        quiet_runner = replace(runner.without_progress(), notes=[], warnings=[])  # The images are in the log already.
        try:
            method = method_type(**{name: float(value) for name, value in stored.items() if value})
            pair = replace(self.pair, roles=roles)
            target = input_map.change.aligned.raster
            images = stack.enter_context(open_pair(pair, quiet_runner, method.requirements(), target=target))
            scene, rule = fit_event_classes(images, input_map, method, self.options, quiet_runner)
        except (ChangeMapError, ValueError) as error:  # The corrected map is worth having without them.
            text = tr("The raster of classes is left empty, as the map's detector cannot read these images. {0}")
            runner.warn(text.format(error), "classes-not-mapped")
            return fitted
        if not rule:
            return fitted
        runner.log_diagnostics(rule.diagnostics())
        return replace(fitted, model=RefineModelWithClasses(fitted.model, scene, rule))


def _inherit_metadata(provenance: Provenance, settings: Mapping[str, str]) -> Provenance:
    """Add those entries of the input map's metadata that still hold for the corrected map."""
    inherited = {name: settings[name] for name in _INHERITED_ENTRIES if name in settings}
    warnings = read_warnings(settings)
    if "EXAMPLES_USED" not in settings:  # Those of a corrected map have this prefix already.
        warnings = [tr("Before the map was corrected: {0}").format(warning) for warning in warnings]
    return provenance.with_metadata(DETECTOR=read_detector(settings), **inherited).with_warnings(warnings)


def read_example_features(path: str, label_field: str, crs: str) -> list[ExampleFeature]:
    """Read the examples of a vector file into a CRS. An empty `label_field` is auto-detected."""
    features = read_features(path, crs, keep_unlocated=True)
    if not features:
        return []
    field_names = list(features[0][1])
    label_name = field_names[find_label_column(field_names, label_field)]
    return [(wkb, attributes[label_name]) for wkb, attributes in features]


def rasterise_examples(grid: Grid, features: Sequence[ExampleFeature]) -> UserExamples:
    """Place the features on a grid, as one example for each part of a geometry."""
    examples: list[Example] = []
    unlabelled_count = 0
    unlocated_count = 0
    for wkb, value in features:
        label = parse_binary_label(value)
        if label is None:
            unlabelled_count += 1
        elif parts := list(_split_into_parts(wkb, grid)):
            examples += [_create_example(part, label, grid) for part in parts]
        else:
            unlocated_count += 1
    return UserExamples(examples, unlabelled_count, unlocated_count)


@dataclass(frozen=True)
class _ShapeExample:
    """An example that is a line or a polygon. It is rasterised on demand, window by window."""

    geometry: Geometries
    grid: Grid
    label: int
    window: Window

    def read(self, window: Window) -> Array:
        """Return the mask of its pixels in a window."""
        return self.geometry.rasterize(self.grid.crop(window))


def _create_example(part: Any, label: int, grid: Grid) -> Example:
    """Convert a single OGR point, line or polygon to an example."""
    if part.GetDimension() == 0:
        position = grid.to_pixels(np.array([[part.GetX()], [part.GetY()]]))[:, 0]
        column, row = np.floor(position).clip(-1, 2**31)
        return LabelledPixel(int(row), int(column), label)
    geometry = Geometries([bytes(part.ExportToWkb())])
    window = geometry.bounding_window(grid).padded(1)  # A line also marks pixels whose centre it misses.
    return _ShapeExample(geometry, grid, label, window)


def _split_into_parts(wkb: bytes, grid: Grid) -> Iterator[Any]:
    """Yield the single points, lines and polygons of a geometry. A sliver polygon is replaced by its boundary."""
    if not wkb:
        return
    stack = [ogr.CreateGeometryFromWkb(wkb).GetLinearGeometry()]
    while stack:
        part = stack.pop()
        if part.GetGeometryName().startswith(("MULTI", "GEOMETRYCOLLECTION")):
            stack += [member.Clone() for member in part]
        elif not part.IsEmpty() and np.isfinite(part.GetEnvelope()).all():
            yield ogr.ForceToMultiLineString(part) if _is_sliver(part, grid) else part


def _is_sliver(part: Any, grid: Grid) -> bool:
    """Return whether a geometry is a polygon so thin that it might hold no pixel's centre."""
    return part.GetDimension() == 2 and part.GetArea() < part.GetGeometryRef(0).Length() / 2 * grid.pixel_size


def format_example_geometries(features: Sequence[ExampleFeature], grid: Grid, metadata: Mapping[str, str]) -> str:
    """Format the labelled features, and those in the input map's `metadata`, as WKT separated by semicolons."""
    labelled = [wkb for wkb, value in features if parse_binary_label(value) is not None]
    parts = (part for wkb in [*parse_example_geometries(metadata), *labelled] for part in _split_into_parts(wkb, grid))
    return ";".join(dict.fromkeys(_simplify(part, grid).ExportToWkt() for part in parts))


def _simplify(part: Any, grid: Grid) -> Any:
    """Simplify a geometry to within a pixel, if GDAL can. One traced from a raster has a vertex at every pixel."""
    with suppress(ChangeMapError):
        return call_gdal(GDAL_FAILED, part.SimplifyPreserveTopology, grid.pixel_size) or part
    return part


def parse_example_geometries(metadata: Mapping[str, str]) -> list[bytes]:
    """Return the geometries that a map was corrected with, as WKB. Damaged metadata counts as none."""
    with suppress(ChangeMapError):
        texts = filter(None, metadata.get(METADATA_PREFIX + EXAMPLE_PLACES_KEY, "").split(";"))
        geometries = [call_gdal(GDAL_FAILED, ogr.CreateGeometryFromWkt, text) for text in texts]
        return [bytes(geometry.ExportToWkb()) for geometry in geometries if geometry is not None]
    return []
