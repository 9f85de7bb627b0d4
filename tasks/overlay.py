"""Overlays features on a map: how much of each lies on each class."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.base.runner import Runner
from ..core.base.types import NODATA, Array
from ..core.base.windows import Window
from ..core.numerics.coverage import RunLengths, Segments, measure_strip, split_into_strips
from ..rasters.reading.grid import Grid
from ..rasters.wkb import LINE, POINT, POLYGON, Paths, read_paths
from .class_map import ClassMap

# Positions are rounded to so many decimals of a pixel. A feature that was drawn along the edge of a pixel would
# otherwise reach across it, by the rounding error of its reprojection.
_POSITION_DECIMALS = 5
_MIN_AMOUNT = 1e-5  # In pixels. Less is the rounding error of a sum.
_BYTES_PER_STRIP = 2**27


class Overlay(NamedTuple):
    """How much of each feature lies on each class: square metres of polygons, metres of lines, or a count of points.

    `amounts` is (features, classes + 1), with NoData last. `dimensions` is 0 for points, 1 for lines and 2 for
    polygons. A feature that `leaves_map` has more to it than its amounts.
    """

    amounts: Array
    dimensions: Array
    leaves_map: Array


def overlay_geometries(
    geometries: Sequence[bytes], were_projected: bool, class_map: ClassMap, only_change: bool, runner: Runner
) -> Overlay:
    """Measure valid geometries, which are WKB as `read_paths` takes it and in the map's CRS.

    If they `were_projected`, their transformation to degrees may have torn them at the antimeridian. With
    `only_change`, the classes are UNCHANGED and CHANGED whatever the map holds.
    """
    grid = class_map.grid
    read = class_map.read_change if only_change else class_map.read
    values = [*range(2 if only_change else len(class_map.legend)), NODATA]
    segments, dimensions, leaves_map = runner.call(partial(_to_segments, geometries, were_projected, grid))
    is_polygon = dimensions == POLYGON

    def measure(strip: tuple[Window, Segments]) -> tuple[Array, Array]:
        window, _ = strip
        return measure_strip(*strip, is_polygon, RunLengths(read(window), values, grid.area_factors(window)))

    amounts = np.zeros((len(geometries), len(values)))
    for features, part in runner.map(measure, split_into_strips(segments, grid.shape), _BYTES_PER_STRIP):
        amounts[features] += part
    amounts[amounts < _MIN_AMOUNT * min(grid.ground_pixel_size) ** dimensions[:, None]] = 0
    return Overlay(amounts, dimensions, leaves_map)


def _to_segments(geometries: Sequence[bytes], were_projected: bool, grid: Grid) -> tuple[Segments, Array, Array]:
    """Return the weighted segments of all geometries, with each geometry's dimension and whether it leaves the grid."""
    paths = read_paths(geometries)
    dimensions = np.zeros(len(geometries), np.intp)
    np.maximum.at(dimensions, paths.owners, paths.dimensions)
    path_numbers = np.repeat(np.arange(len(paths.lengths)), paths.lengths)
    owners = paths.owners[path_numbers]
    pixels = grid.to_pixels(_wrap_longitudes(paths, path_numbers, were_projected, grid)).round(_POSITION_DECIMALS)
    is_outside = ~((pixels >= 0) & (pixels <= np.array(grid.shape[::-1])[:, None])).all(axis=0)
    leaves_map = np.bincount(owners[is_outside], minlength=len(geometries)) > 0

    # Each vertex starts a segment to the next one of its path. The last one's has no length.
    following = np.arange(1, len(owners) + 1)
    following[np.cumsum(paths.lengths) - 1] -= 1
    ends = pixels[:, following]
    vertex_dimensions = paths.dimensions[path_numbers]
    descents = ends[1] - pixels[1]
    signed_areas = np.bincount(path_numbers, (pixels[0] + ends[0]) * descents, len(paths.lengths))
    weights = descents * (np.sign(signed_areas) * np.where(paths.is_hole, -1, 1))[path_numbers]
    weights[vertex_dimensions == POINT] = 1
    if (is_line := vertex_dimensions == LINE).any():
        positions = np.zeros((len(owners), 3))
        positions[is_line] = grid.to_geocentric(pixels[:, is_line])
        weights[is_line] = np.linalg.norm(positions[following] - positions, axis=1)[is_line]
    # Of a collection, only the members of the highest dimension count.
    is_used = (weights != 0) & np.isfinite(weights + (pixels + ends).sum(axis=0))
    is_used &= vertex_dimensions == dimensions[owners]
    return Segments(pixels, ends, owners, weights).take(is_used), dimensions, leaves_map


def _wrap_longitudes(paths: Paths, path_numbers: Array, were_projected: bool, grid: Grid) -> Array:
    """Return the vertices. For a map in degrees, each path is joined at the antimeridian and moved to its side."""
    if not (grid.crosses_antimeridian or (were_projected and grid.is_geographic)):
        return paths.vertices
    longitudes, latitudes = paths.vertices
    jumps = np.round(np.diff(longitudes, prepend=longitudes[:1]) / 360)
    turns = -np.cumsum(np.where(were_projected & np.isfinite(jumps), jumps, 0))
    centres = np.bincount(path_numbers, longitudes + 360 * turns, len(paths.lengths)) / paths.lengths
    map_centre = grid.to_map(grid.boundary_points(2))[0].mean()
    turns += np.round((map_centre - centres) / 360)[path_numbers]
    return np.stack([longitudes + 360 * turns, latitudes])
