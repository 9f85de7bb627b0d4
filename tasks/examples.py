"""The user's points, lines and polygons as examples on a grid, and the record of them that a corrected map keeps."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from osgeo import ogr

from ..core.analysis.labels import known_label
from ..core.analysis.tables import label_column
from ..core.base.messages import ChangeMapError
from ..core.base.scene import Array, Window
from ..core.methods.refine.examples import Click, Example, UserExamples
from ..rasters.masks.shapes import Shapes, read_features
from ..rasters.reading.access import GDAL_FAILED, checked
from ..rasters.reading.grid import Grid
from ..reports.provenance import METADATA_PREFIX

# A geometry as WKB in the map's CRS, empty if it has no place there, and its label as typed
Feature = tuple[bytes, Any]
PLACES = "EXAMPLE_PLACES"  # The fact of a corrected map that says where its examples lie


@dataclass(frozen=True)
class _ShapeExample:
    """An example that is a line or a polygon."""

    shapes: Shapes
    grid: Grid
    label: int
    window: Window

    def read(self, window: Window) -> Array:
        return self.shapes.draw(self.grid.cropped(window))


def features_in(path: str, label_field: str, crs: str) -> list[Feature]:
    """Of a vector file."""
    if not (features := read_features(path, crs, keep_strays=True)):
        return []
    names = list(features[0][1])
    name = names[label_column(names, label_field)]
    return [(wkb, fields[name]) for wkb, fields in features]


def examples_on(grid: Grid, features: Sequence[Feature]) -> UserExamples:
    examples: list[Example] = []
    unlabelled = unplaced = 0
    for wkb, text in features:
        if (label := known_label(text)) is None:
            unlabelled += 1
        elif parts := list(_parts(wkb, grid)):
            examples += [_example(part, label, grid) for part in parts]
        else:
            unplaced += 1
    return UserExamples(examples, unlabelled, unplaced)


def _example(part: Any, label: int, grid: Grid) -> Example:
    if not part.GetDimension():
        column, row = np.floor(grid.to_pixels(np.array([[part.GetX()], [part.GetY()]]))[:, 0]).clip(-1, 2**31)
        return Click(int(row), int(column), label)
    shapes = Shapes([bytes(part.ExportToWkb())])
    window = shapes.window(grid).grown(1)  # A line also marks pixels whose centre it misses.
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
    return part.GetDimension() == 2 and part.GetArea() < part.GetGeometryRef(0).Length() / 2 * grid.pixel_side


def places_of(features: Sequence[Feature], grid: Grid, metadata: Mapping[str, str]) -> str:
    """Where the labelled features lie, as WKT. It includes the examples that the first map's `metadata` records."""
    labelled = [wkb for wkb, text in features if known_label(text) is not None]
    parts = (part for wkb in [*recorded_examples(metadata), *labelled] for part in _parts(wkb, grid))
    return ";".join(dict.fromkeys(_simplified(part, grid).ExportToWkt() for part in parts))


def _simplified(part: Any, grid: Grid) -> Any:
    """A polygon that was traced from a raster has a corner at every pixel."""
    with suppress(ChangeMapError):
        return checked(GDAL_FAILED, part.SimplifyPreserveTopology, grid.pixel_side) or part
    return part


def recorded_examples(metadata: Mapping[str, str]) -> list[bytes]:
    """The geometries that a map was corrected with, as WKB. A record that was damaged counts as none."""
    with suppress(ChangeMapError):
        texts = filter(None, metadata.get(METADATA_PREFIX + PLACES, "").split(";"))
        geometries = [checked(GDAL_FAILED, ogr.CreateGeometryFromWkt, text) for text in texts]
        return [bytes(geometry.ExportToWkb()) for geometry in geometries if geometry is not None]
    return []
