"""Reads training examples from vector features, and places them on a map's grid.

Their geometries are also stored in a corrected map's metadata, so that an accuracy assessment can warn if they are
reused as reference data.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from osgeo import ogr

from ..core.accuracy.cell_values import parse_binary_label
from ..core.accuracy.tables import find_label_column
from ..core.base.messages import ChangeMapError
from ..core.base.types import Array
from ..core.base.windows import Window
from ..core.methods.refine.user_examples import Example, LabelledPixel, UserExamples
from ..rasters.reading.gdal_calls import GDAL_FAILED, call_gdal
from ..rasters.reading.grid import Grid
from ..rasters.vector import Geometries, read_features
from .reports.provenance import METADATA_PREFIX

EXAMPLE_PLACES_KEY = "EXAMPLE_PLACES"  # The metadata item of a corrected map that holds its examples' geometries

# A geometry as WKB in the map's CRS (empty if it has no position there), and the raw value of its label field
ExampleFeature = tuple[bytes, Any]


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
