"""The user's points, lines and polygons as examples on a grid, and the record of them that a corrected map keeps.

From two rasters, a change map and some examples to a corrected map, with its score and report.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from osgeo import ogr

from ..core.accuracy.cell_values import parse_binary_label
from ..core.accuracy.tables import find_label_column
from ..core.base.libraries import require
from ..core.base.messages import ChangeMapError
from ..core.base.options import Options
from ..core.base.runner import Runner
from ..core.base.types import Array
from ..core.base.windows import Window
from ..core.methods.refine.user_examples import Example, LabelledPixel, UserExamples
from ..core.refine_pipeline import REFINE_REQUIREMENTS, fit_refinement
from ..core.results import Summary
from ..rasters.binary_map import ChangeMapWithScore
from ..rasters.pair import PairInputs, RasterScene, open_pair
from ..rasters.reading.gdal_calls import GDAL_FAILED, call_gdal
from ..rasters.reading.grid import Grid
from ..rasters.reading.source import Source
from ..rasters.vector import Geometries, read_features
from . import cluster
from .detection import write_map, write_report
from .map_writer import OutputPaths
from .reports.provenance import METADATA_PREFIX, Provenance

# A geometry as WKB in the map's CRS, empty if it has no place there, and its label as typed
ExampleFeature = tuple[bytes, Any]
EXAMPLE_PLACES_KEY = "EXAMPLE_PLACES"  # The fact of a corrected map that says where its examples lie


@dataclass(frozen=True)
class _ShapeExample:
    """An example that is a line or a polygon."""

    shapes: Geometries
    grid: Grid
    label: int
    window: Window

    def read(self, window: Window) -> Array:
        return self.shapes.rasterize(self.grid.crop(window))


def read_example_features(path: str, label_field: str, crs: str) -> list[ExampleFeature]:
    """Of a vector file."""
    if not (features := read_features(path, crs, keep_unlocated=True)):
        return []
    names = list(features[0][1])
    name = names[find_label_column(names, label_field)]
    return [(wkb, fields[name]) for wkb, fields in features]


def rasterise_examples(grid: Grid, features: Sequence[ExampleFeature]) -> UserExamples:
    examples: list[Example] = []
    unlabelled = unplaced = 0
    for wkb, text in features:
        if (label := parse_binary_label(text)) is None:
            unlabelled += 1
        elif parts := list(_parts(wkb, grid)):
            examples += [_example(part, label, grid) for part in parts]
        else:
            unplaced += 1
    return UserExamples(examples, unlabelled, unplaced)


def _example(part: Any, label: int, grid: Grid) -> Example:
    if not part.GetDimension():
        column, row = np.floor(grid.to_pixels(np.array([[part.GetX()], [part.GetY()]]))[:, 0]).clip(-1, 2**31)
        return LabelledPixel(int(row), int(column), label)
    shapes = Geometries([bytes(part.ExportToWkb())])
    window = shapes.bounding_window(grid).padded(1)  # A line also marks pixels whose centre it misses.
    return _ShapeExample(shapes, grid, label, window)


def _parts(wkb: bytes, grid: Grid) -> Iterator[Any]:
    """The single points, lines and polygons of a geometry."""
    waiting = [ogr.CreateGeometryFromWkb(wkb).GetLinearGeometry()] if wkb else []
    while waiting:
        part = waiting.pop()
        if part.GetGeometryName().startswith(("MULTI", "GEOMETRYCOLLECTION")):
            waiting += [member.Clone() for member in part]
        elif not part.IsEmpty() and np.isfinite(part.GetEnvelope()).all():
            yield ogr.ForceToMultiLineString(part) if _is_thin(part, grid) else part


def _is_thin(part: Any, grid: Grid) -> bool:
    """Whether it is a polygon that might hold no pixel's centre."""
    return part.GetDimension() == 2 and part.GetArea() < part.GetGeometryRef(0).Length() / 2 * grid.pixel_size


def format_example_geometries(features: Sequence[ExampleFeature], grid: Grid, metadata: Mapping[str, str]) -> str:
    """Where the labelled features lie, as WKT. It includes the examples that the first map's `metadata` records."""
    labelled = [wkb for wkb, text in features if parse_binary_label(text) is not None]
    parts = (part for wkb in [*parse_example_geometries(metadata), *labelled] for part in _parts(wkb, grid))
    return ";".join(dict.fromkeys(_simplified(part, grid).ExportToWkt() for part in parts))


def _simplified(part: Any, grid: Grid) -> Any:
    """A polygon that was traced from a raster has a corner at every pixel."""
    with suppress(ChangeMapError):
        return call_gdal(GDAL_FAILED, part.SimplifyPreserveTopology, grid.pixel_size) or part
    return part


def parse_example_geometries(metadata: Mapping[str, str]) -> list[bytes]:
    """The geometries that a map was corrected with, as WKB. A record that was damaged counts as none."""
    with suppress(ChangeMapError):
        texts = filter(None, metadata.get(METADATA_PREFIX + EXAMPLE_PLACES_KEY, "").split(";"))
        geometries = [call_gdal(GDAL_FAILED, ogr.CreateGeometryFromWkt, text) for text in texts]
        return [bytes(geometry.ExportToWkb()) for geometry in geometries if geometry is not None]
    return []


@dataclass(frozen=True)
class Refinement:
    """A map to correct, with its images and any score. `scheduler` is the address of a Dask cluster."""

    pair: PairInputs
    change: Source
    score: Source | None = None
    options: Options = field(default_factory=Options)
    scheduler: str = ""

    @property
    def sources(self) -> list[Source]:
        return [*self.pair.sources, self.change, *filter(None, [self.score])]

    @contextmanager
    def open(self, runner: Runner) -> Iterator[tuple[RasterScene, ChangeMapWithScore]]:
        """The images on the map's grid, and the map."""
        require("scipy")
        with runner.exit_stack() as stack:
            stack.enter_context(cluster.use_cluster(self.scheduler, self.sources, ["scipy"], runner))
            first_map = ChangeMapWithScore.open(self.change, self.score, runner, stack)
            scene = stack.enter_context(
                open_pair(self.pair, runner, REFINE_REQUIREMENTS, target=first_map.change.aligned.raster)
            )
            yield scene, first_map

    def run(
        self, features: Sequence[ExampleFeature], targets: OutputPaths, provenance: Provenance, runner: Runner
    ) -> Summary:
        require(*(["matplotlib"] if targets.report else []))
        with self.open(runner) as (scene, first_map):
            fitted, used = fit_refinement(
                scene, first_map, rasterise_examples(scene.grid, features), self.options, runner
            )
            places = format_example_geometries(features, scene.grid, first_map.change.aligned.raster.gdal_metadata)
            provenance = provenance.with_metadata(EXAMPLES_USED=str(used), **{EXAMPLE_PLACES_KEY: places})
            summary, preview = write_map(scene, fitted, targets, provenance, runner, bool(targets.report))
        write_report(targets, summary, preview, provenance, runner)
        return replace(summary, examples=used)
