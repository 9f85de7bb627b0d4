"""Pixel grids: how two of them relate, and how large their pixels are on the ground."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from osgeo import gdal, osr

from ...core.base.messages import Diagnostic, tr
from ...core.base.types import Array, Shape
from ...core.base.windows import Window
from ...core.numerics.matrices import matmul, project_bands
from .gdal_calls import call_gdal, gdal_data_type

DEFAULT_GEOTRANSFORM = (0.0, 1.0, 0.0, 0.0, 0.0, -1.0)  # Where QGIS draws an image that has no georeferencing
_ROUNDING = 0.01  # Pixels
_MOST_AREA_NODES, _METRES_PER_AREA_NODE = 65, 20_000  # Pixel areas are interpolated between such nodes.


def spatial_reference(wkt: str) -> Any:
    reference = osr.SpatialReference(wkt)
    reference.SetAxisMappingStrategy(osr.OAMS_TRADITIONAL_GIS_ORDER)
    return reference


def reproject_points(points: Array, source: Any, target: Any) -> Array:
    """Transform (2, n) points between two spatial references; those without a place there become NaN."""
    text = tr("Coordinates cannot be converted from {0} to {1}. Assign the right CRS to each layer.")
    problem = Diagnostic(text.format(source.GetName(), target.GetName()), "reprojection-failed")
    transformation = call_gdal(problem, osr.CoordinateTransformation, source, target)

    def transform(part: Array) -> Array:
        gdal.PushErrorHandler("CPLQuietErrorHandler")
        try:
            return np.array(transformation.TransformPoints(part.T.tolist()))[:, :2].T
        except RuntimeError:  # With exceptions on, one bad point spoils its whole batch.
            if part.shape[1] == 1:
                return np.full((2, 1), np.nan)
            return np.hstack([transform(half) for half in np.array_split(part, 2, axis=1)])
        finally:
            gdal.PopErrorHandler()

    moved = transform(points)
    return np.where(np.isfinite(moved).all(axis=0), moved, np.nan)


@dataclass(frozen=True)
class Grid:
    """A raster's shape, GDAL geotransform and CRS as WKT (empty if unknown). Pixel positions are (column, row)."""

    shape: Shape
    transform: tuple[float, ...] = DEFAULT_GEOTRANSFORM
    crs: str = ""

    @property
    def is_georeferenced(self) -> bool:
        return self.transform != DEFAULT_GEOTRANSFORM

    @property
    def pixel_size(self) -> float:
        """In the CRS's units."""
        return float(np.hypot(self.transform[1], self.transform[4]))

    @property
    def _matrix(self) -> Array:
        return np.reshape(self.transform, (2, 3))

    def to_map(self, pixels: Array) -> Array:
        return self._matrix[:, 1:] @ pixels + self._matrix[:, :1]

    def to_pixels(self, points: Array) -> Array:
        return np.linalg.inv(self._matrix[:, 1:]) @ (points - self._matrix[:, :1])

    def has_same_crs(self, other: Grid) -> bool:
        """A grid without a CRS is taken to have the other's."""
        if not self.crs or not other.crs or self.crs == other.crs:
            return True
        return bool(spatial_reference(self.crs).IsSame(spatial_reference(other.crs)))

    def to_pixels_of(self, pixels: Array, other: Grid) -> Array:
        """Where positions on this grid lie on another."""
        points = self.to_map(pixels)
        if not self.has_same_crs(other):
            points = reproject_points(points, spatial_reference(self.crs), spatial_reference(other.crs))
        return other.to_pixels(points)

    def crop(self, window: Window) -> Grid:
        x, y = self.to_map(np.array([[window.left], [window.top]]))[:, 0]
        _, a, b, _, c, d = self.transform
        return replace(self, shape=window.shape, transform=(float(x), a, b, float(y), c, d))

    def rescale(self, factor: float) -> Grid:
        """The same ground in pixels that are `factor` times as wide."""
        x, a, b, y, c, d = self.transform
        shape = tuple(max(int(side / factor + 1e-6), 1) for side in self.shape)
        return replace(self, shape=shape, transform=(x, a * factor, b * factor, y, c * factor, d * factor))

    def window_covering(self, other: Grid, margin: float) -> Window:
        """The part of this grid that holds the other, and `margin` pixels around."""
        outline = other.to_pixels_of(other.boundary_points(17), self)
        outline = outline[:, np.isfinite(outline).all(axis=0)]
        return self.bounding_window(np.hstack([outline - margin, outline + margin]))

    def wrap_longitudes_like(self, other: Grid) -> Grid:
        """The same place in the other grid's longitudes, which may run from 0 to 360 or from -180 to 180."""
        if not (self.crs and self.has_same_crs(other) and spatial_reference(self.crs).IsGeographic()):
            return self
        mine, theirs = (grid.to_map(np.array(grid.shape[::-1])[:, None] / 2)[0, 0] for grid in (self, other))
        return replace(self, transform=(self.transform[0] + 360 * round((theirs - mine) / 360), *self.transform[1:]))

    def pixel_offset_to(self, other: Grid) -> tuple[int, int] | None:
        """The (rows, columns) from this grid's pixels to the other's, if they are the same pixels up to rounding."""
        if not self.has_same_crs(other):
            return None
        corners = self.boundary_points(2)
        moves = self.to_pixels_of(corners, other) - corners
        whole = np.round(moves[:, :1])
        return (int(whole[1, 0]), int(whole[0, 0])) if np.abs(moves - whole).max() < _ROUNDING else None

    def boundary_points(self, points_per_side: int) -> Array:
        along, ends = np.linspace(0, 1, points_per_side), np.repeat([0, 1], points_per_side)
        unit = np.hstack([[np.tile(along, 2), ends], [ends, np.tile(along, 2)]])
        return unit * np.array(self.shape[::-1])[:, None]

    def contains(self, pixels: Array) -> Array:
        return ((pixels >= -_ROUNDING) & (pixels <= np.array(self.shape[::-1])[:, None] + _ROUNDING)).all(axis=0)

    def bounding_window(self, pixels: Array) -> Window:
        """The pixels whose centres lie in the bounding box of some positions."""
        if not pixels.size:
            return Window(0, 0, 0, 0)
        limits = np.clip([pixels.min(axis=1), pixels.max(axis=1)], -1, 2**31)
        (left, top), (right, bottom) = np.floor(limits + 0.5).astype(np.int64).tolist()
        return Window(top, left, bottom, right).clipped(self.shape)

    def overlap_window(self, other: Grid, points_per_side: int = 0) -> Window:
        """The part of this grid that the other covers. Both outlines are traced: either may be lost in a CRS."""
        points_per_side = points_per_side or min(max(*self.shape, 64) + 1, 12_000)
        mine, theirs = self.boundary_points(points_per_side), other.boundary_points(points_per_side)
        arrived = other.to_pixels_of(theirs, self)
        inside = self.contains(arrived)
        arrived, theirs = arrived[:, inside], theirs[:, inside]
        if inside.any():  # Far outside its zone a projection folds over, and points arrive that do not return.
            arrived = arrived[:, np.abs(self.to_pixels_of(arrived, other) - theirs).max(axis=0) < 1]
        return self.bounding_window(np.hstack([mine[:, other.contains(self.to_pixels_of(mine, other))], arrived]))

    def pixel_size_ratio(self, other: Grid) -> float:
        """How many of the other grid's pixels span one of this grid's, at its centre."""
        corner = self.to_pixels_of(np.array(self.shape[::-1])[:, None] / 2 + [[0, 1, 0], [0, 0, 1]], other)
        sides = corner[:, 1:] - corner[:, :1]
        return float(np.sqrt(abs(np.linalg.det(sides)))) if np.isfinite(sides).all() else 1.0

    def describe(self) -> str:
        crs = spatial_reference(self.crs).GetName() if self.crs else tr("no CRS")
        if self.pixel_size_metres:
            return tr("{0}, pixels about {1:.4g} m wide").format(crs, self.pixel_size_metres)
        return tr("{0}, pixel size {1:.6g}").format(crs, self.pixel_size)

    def create_memory_dataset(self, bands: int, dtype: np.dtype[Any]) -> Any:
        """A GDAL dataset of zeros on this grid."""
        dataset = gdal.GetDriverByName("MEM").Create("", self.shape[1], self.shape[0], bands, gdal_data_type(dtype))
        dataset.SetGeoTransform(self.transform)
        if self.crs:
            dataset.SetProjection(self.crs)
        return dataset

    def pixel_areas(self, window: Window) -> Array:
        """Each pixel's area in square metres on the ellipsoid. Requires `measurable`."""
        down, nodes, across = self._interpolation(window)
        return matmul(down, nodes @ across.T)

    def area(self, window: Window, mask: Array) -> float:
        """The area of a window's marked pixels. Requires `measurable`."""
        down, nodes, across = self._interpolation(window)
        counts = project_bands(down.T, mask.astype(np.float32))
        return float((counts @ across * nodes).sum())

    @cached_property
    def has_ellipsoid(self) -> bool:
        """Whether the grid has a place on an ellipsoid."""
        if not (self.crs and self.is_georeferenced):
            return False
        reference = spatial_reference(self.crs)
        return bool(reference.IsProjected() or reference.IsGeographic())

    @property
    def pixel_size_metres(self) -> float | None:
        """About how wide a pixel is on the ground."""
        if not self.has_ellipsoid:
            return None
        reference = spatial_reference(self.crs)
        along_equator = reference.GetAngularUnits() * reference.GetSemiMajor()
        metres_per_unit = along_equator if reference.IsGeographic() else reference.GetLinearUnits()
        return float(self.pixel_size * metres_per_unit)

    def _interpolation(self, window: Window) -> tuple[Array, Array, Array]:
        """The weights of a window's rows, the `_area_nodes` around it, and the weights of its columns."""
        weights, used = [], []
        for start, stop, side, count in zip(window[:2], window[2:], self.shape, self._area_nodes.shape):
            positions = np.arange(start, stop) / max(side - 1, 1) * (count - 1)
            used.append(np.arange(int(positions[0]), min(int(positions[-1]) + 2, count)))
            weights.append(np.maximum(1 - np.abs(positions[:, None] - used[-1]), 0))
        return weights[0], self._area_nodes[np.ix_(*used)], weights[1]

    @cached_property
    def _area_nodes(self) -> Array:
        """Pixel areas on a coarse lattice, from the diagonals of each pixel in Earth-centred coordinates."""
        reference = spatial_reference(self.crs)
        geographic = spatial_reference(reference.CloneGeogCS().ExportToWkt())
        count = int(min(max(self.shape) * (self.pixel_size_metres or 0) / _METRES_PER_AREA_NODE + 3, _MOST_AREA_NODES))
        nodes = np.meshgrid(*(np.linspace(0, side - 1, count) for side in self.shape[::-1]))
        corners = np.reshape(nodes, (2, 1, -1)) + np.array([[0, 1, 1, 0], [0, 1, 0, 1]])[:, :, None]
        angles = (
            reproject_points(self.to_map(corners.reshape(2, -1)), reference, geographic) * geographic.GetAngularUnits()
        )
        longitude, latitude = angles.reshape(2, 4, -1)
        flatness = (reference.GetSemiMinor() / reference.GetSemiMajor()) ** 2
        radius = reference.GetSemiMajor() / np.sqrt(1 - (1 - flatness) * np.sin(latitude) ** 2)
        ring = radius * np.cos(latitude)
        a, b, c, d = np.stack(
            [ring * np.cos(longitude), ring * np.sin(longitude), radius * flatness * np.sin(latitude)], -1
        )
        return np.nan_to_num(np.linalg.norm(np.cross(b - a, d - c), axis=1) / 2).reshape(count, count)
