"""Describes pixel grids: converts positions between them, finds their overlap, and measures ellipsoidal pixel areas.

Positions are (2, n) arrays: (column, row) for pixels, counted from the top left corner, and (x, y) on the map.
"""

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
_TOLERANCE_PIXELS = 0.01  # Positions that differ by less differ only by rounding.
_POINTS_PER_BATCH = 50_000  # GDAL takes and returns Python lists, at 300 bytes a point.
# Pixel areas are computed at the nodes of a coarse lattice, and interpolated in between.
_MAX_AREA_NODES_PER_SIDE = 65
_AREA_NODE_SPACING_METRES = 20_000


@dataclass(frozen=True)
class Grid:
    """A grid is a raster's (rows, columns) shape, its GDAL geotransform, and its CRS as WKT (empty if unknown)."""

    shape: Shape
    transform: tuple[float, ...] = DEFAULT_GEOTRANSFORM
    crs: str = ""

    @property
    def is_georeferenced(self) -> bool:
        return self.transform != DEFAULT_GEOTRANSFORM

    @cached_property
    def has_ellipsoid(self) -> bool:
        """Whether the grid is georeferenced in a projected or geographic CRS, so that areas can be measured."""
        if not (self.crs and self.is_georeferenced):
            return False
        reference = spatial_reference(self.crs)
        return bool(reference.IsProjected() or reference.IsGeographic())

    @property
    def is_geographic(self) -> bool:
        """Whether the coordinates are longitudes and latitudes."""
        return bool(self.crs and spatial_reference(self.crs).IsGeographic())

    @property
    def crosses_antimeridian(self) -> bool:
        """Whether the grid is geographic, and reaches past 180 degrees east or west."""
        return self.is_geographic and bool(np.abs(self.to_map(self.boundary_points(2))[0]).max() > 180)

    @property
    def pixel_size(self) -> float:
        """The width of a pixel in the CRS's units."""
        return float(np.hypot(self.transform[1], self.transform[4]))

    @property
    def pixel_size_metres(self) -> float | None:
        """The nominal width of a pixel in metres, or None without an ellipsoid. Degrees count as at the equator."""
        if not self.has_ellipsoid:
            return None
        reference = spatial_reference(self.crs)
        along_equator = reference.GetAngularUnits() * reference.GetSemiMajor()
        metres_per_unit = along_equator if reference.IsGeographic() else reference.GetLinearUnits()
        return float(self.pixel_size * metres_per_unit)

    @property
    def _matrix(self) -> Array:
        """The geotransform as a (2, 3) matrix, whose first column is the origin."""
        return np.reshape(self.transform, (2, 3))

    @property
    def _far_corner(self) -> Array:
        """The (2, 1) pixel position of the bottom right corner."""
        return np.array(self.shape[::-1])[:, None]

    @cached_property
    def ground_pixel_size(self) -> tuple[float, float]:
        """The true width and height of the central pixel, in metres. It requires `has_ellipsoid`."""
        centre, *neighbours = self.to_geocentric(self._far_corner / 2 + [[0, 1, 0], [0, 0, 1]])
        width, height = np.linalg.norm(np.subtract(neighbours, centre), axis=1)
        return float(width), float(height)

    def describe(self) -> str:
        """Return the CRS's name and the pixel size, for the log."""
        crs = spatial_reference(self.crs).GetName() if self.crs else tr("no CRS")
        if self.pixel_size_metres:
            return tr("{0}, pixels about {1:.4g} m wide").format(crs, self.pixel_size_metres)
        return tr("{0}, pixel size {1:.6g}").format(crs, self.pixel_size)

    def to_map(self, pixels: Array) -> Array:
        """Convert pixel positions to map coordinates."""
        return self._matrix[:, 1:] @ pixels + self._matrix[:, :1]

    def to_pixels(self, points: Array) -> Array:
        """Convert map coordinates to pixel positions."""
        return np.linalg.inv(self._matrix[:, 1:]) @ (points - self._matrix[:, :1])

    def to_pixels_of(self, pixels: Array, other: Grid) -> Array:
        """Convert pixel positions on this grid to those on another, with NaN where reprojection fails."""
        points = self.to_map(pixels)
        if not self.has_same_crs(other):
            points = reproject_points(points, spatial_reference(self.crs), spatial_reference(other.crs))
        return other.to_pixels(points)

    def to_geocentric(self, pixels: Array) -> Array:
        """Convert pixel positions to (n, 3) Earth-centred (ECEF) metres. It requires `has_ellipsoid`."""
        reference = spatial_reference(self.crs)
        geographic = spatial_reference(reference.CloneGeogCS().ExportToWkt())
        angles = reproject_points(self.to_map(pixels), reference, geographic)
        longitude, latitude = angles * geographic.GetAngularUnits()  # Radians
        squared_axis_ratio = (reference.GetSemiMinor() / reference.GetSemiMajor()) ** 2
        normal_radius = reference.GetSemiMajor() / np.sqrt(1 - (1 - squared_axis_ratio) * np.sin(latitude) ** 2)
        parallel_radius = normal_radius * np.cos(latitude)
        x = parallel_radius * np.cos(longitude)
        y = parallel_radius * np.sin(longitude)
        z = normal_radius * squared_axis_ratio * np.sin(latitude)
        return np.stack([x, y, z], -1)

    def has_same_crs(self, other: Grid) -> bool:
        """Return whether the two CRSs are equivalent. A grid without a CRS is assumed to have the other's."""
        if not self.crs or not other.crs or self.crs == other.crs:
            return True
        return bool(spatial_reference(self.crs).IsSame(spatial_reference(other.crs)))

    def crop(self, window: Window) -> Grid:
        """Return the grid of a window."""
        x, y = self.to_map(np.array([[window.left], [window.top]]))[:, 0]
        _, a, b, _, c, d = self.transform
        return replace(self, shape=window.shape, transform=(float(x), a, b, float(y), c, d))

    def rescale(self, factor: float) -> Grid:
        """Return a grid of the same extent with pixels `factor` times as wide, dropping partial ones at the edges."""
        x, a, b, y, c, d = self.transform
        shape = tuple(max(int(side / factor + 1e-6), 1) for side in self.shape)
        return replace(self, shape=shape, transform=(x, a * factor, b * factor, y, c * factor, d * factor))

    def wrap_longitudes_like(self, other: Grid) -> Grid:
        """Shift a geographic grid by whole turns into the other's longitudes: 0 to 360, or -180 to 180."""
        if not (self.is_geographic and self.has_same_crs(other)):
            return self
        own_centre, other_centre = (grid.to_map(grid._far_corner / 2)[0, 0] for grid in (self, other))
        turns = round((other_centre - own_centre) / 360)
        return replace(self, transform=(self.transform[0] + 360 * turns, *self.transform[1:]))

    def with_longitudes_in_range(self) -> Grid:
        """Return the same pixels with the prime meridian at their centre if they cross the antimeridian.

        QGIS draws nothing past 180 degrees once it reprojects a raster.
        """
        if not self.crosses_antimeridian:
            return self
        centre = round(float(self.to_map(self._far_corner / 2)[0, 0]))
        reference = osr.SpatialReference()
        reference.ImportFromProj4(f"{spatial_reference(self.crs).ExportToProj4()} +pm={(centre + 180) % 360 - 180}")
        return replace(self, transform=(self.transform[0] - centre, *self.transform[1:]), crs=reference.ExportToWkt())

    def pixel_offset_to(self, other: Grid) -> tuple[int, int] | None:
        """Return the (rows, columns) offset from this grid's pixels to the other's, or None unless they coincide."""
        if not self.has_same_crs(other):
            return None
        corners = self.boundary_points(2)
        offsets = self.to_pixels_of(corners, other) - corners
        rounded = np.round(offsets[:, :1])
        if np.abs(offsets - rounded).max() < _TOLERANCE_PIXELS:
            return int(rounded[1, 0]), int(rounded[0, 0])
        return None

    def pixel_size_ratio(self, other: Grid) -> float:
        """Return how many of the other grid's pixels span one of this grid's, measured at this grid's centre."""
        corners = self.to_pixels_of(self._far_corner / 2 + [[0, 1, 0], [0, 0, 1]], other)
        jacobian = corners[:, 1:] - corners[:, :1]
        return float(np.sqrt(abs(np.linalg.det(jacobian)))) if np.isfinite(jacobian).all() else 1.0

    def boundary_points(self, points_per_side: int) -> Array:
        """Return evenly spaced pixel positions along the four edges. Two per side give the corners."""
        along = np.tile(np.linspace(0, 1, points_per_side), 2)
        ends = np.repeat([0, 1], points_per_side)
        unit_square = np.hstack([[along, ends], [ends, along]])
        return unit_square * self._far_corner

    def contains(self, pixels: Array) -> Array:
        """Return, for each pixel position, whether it lies on the grid."""
        return ((pixels >= -_TOLERANCE_PIXELS) & (pixels <= self._far_corner + _TOLERANCE_PIXELS)).all(axis=0)

    def bounding_window(self, pixels: Array) -> Window:
        """Return the window of the pixels whose centres lie in the bounding box of some pixel positions."""
        if not pixels.size:
            return Window(0, 0, 0, 0)
        limits = np.clip([pixels.min(axis=1), pixels.max(axis=1)], -1, 2**31)
        (left, top), (right, bottom) = np.floor(limits + 0.5).astype(np.int64).tolist()
        return Window(top, left, bottom, right).clipped(self.shape)

    def window_covering(self, other: Grid, margin: float) -> Window:
        """Return the window of this grid that covers the other grid, with a margin in this grid's pixels."""
        boundary = other.to_pixels_of(other.boundary_points(17), self)
        boundary = boundary[:, np.isfinite(boundary).all(axis=0)]
        return self.bounding_window(np.hstack([boundary - margin, boundary + margin]))

    def overlap_window(self, other: Grid, points_per_side: int = 0) -> Window:
        """Return the window of this grid that bounds its intersection with the other.

        Both boundaries are traced, because either may fall outside the domain of the other's CRS.
        """
        points_per_side = points_per_side or min(max(*self.shape, 64) + 1, 12_000)
        own_boundary = self.boundary_points(points_per_side)
        other_boundary = other.boundary_points(points_per_side)
        projected = other.to_pixels_of(other_boundary, self)
        inside = self.contains(projected)
        projected = projected[:, inside]
        if inside.any():  # Far outside its zone a projection folds over. Such points fail a round trip.
            round_trip_error = np.abs(self.to_pixels_of(projected, other) - other_boundary[:, inside]).max(axis=0)
            projected = projected[:, round_trip_error < 1]
        covered = other.contains(self.to_pixels_of(own_boundary, other))
        return self.bounding_window(np.hstack([own_boundary[:, covered], projected]))

    def create_memory_dataset(self, bands: int, dtype: np.dtype[Any]) -> Any:
        """Create an in-memory GDAL dataset of zeros on this grid."""
        dataset = gdal.GetDriverByName("MEM").Create("", self.shape[1], self.shape[0], bands, gdal_data_type(dtype))
        dataset.SetGeoTransform(self.transform)
        if self.crs:
            dataset.SetProjection(self.crs)
        return dataset

    def pixel_areas(self, window: Window) -> Array:
        """Return the (rows, columns) ellipsoidal pixel areas in square metres. It requires `has_ellipsoid`."""
        return matmul(*self.area_factors(window))

    def area_factors(self, window: Window) -> tuple[Array, Array]:
        """Return two narrow matrices, (rows, n) and (n, columns), whose product is `pixel_areas`."""
        row_weights, node_areas, column_weights = self._area_interpolation(window)
        return row_weights, node_areas @ column_weights.T

    def area(self, window: Window, mask: Array) -> float:
        """Return the area in square metres of the window's pixels that are true. It requires `has_ellipsoid`."""
        row_weights, node_areas, column_weights = self._area_interpolation(window)
        counts = project_bands(row_weights.T, mask.astype(np.float32))
        return float((counts @ column_weights * node_areas).sum())

    def _area_interpolation(self, window: Window) -> tuple[Array, Array, Array]:
        """Return the factors of the bilinear interpolation of pixel areas over a window.

        They are the (rows, m) row weights, the (m, n) areas at the nodes around it, and (columns, n) column weights.
        """
        weights = []
        indices = []
        for start, stop, side, count in zip(window[:2], window[2:], self.shape, self._node_areas.shape):
            positions = np.arange(start, stop) / max(side - 1, 1) * (count - 1)
            nodes = np.arange(int(positions[0]), min(int(positions[-1]) + 2, count))
            indices.append(nodes)
            weights.append(np.maximum(1 - np.abs(positions[:, None] - nodes), 0))
        return weights[0], self._node_areas[np.ix_(*indices)], weights[1]

    @cached_property
    def _node_areas(self) -> Array:
        """Pixel areas on a coarse lattice: half the cross product of each pixel's diagonals in ECEF coordinates."""
        side_metres = max(self.shape) * (self.pixel_size_metres or 0)
        count = int(min(side_metres / _AREA_NODE_SPACING_METRES + 3, _MAX_AREA_NODES_PER_SIDE))
        nodes = np.meshgrid(*(np.linspace(0, side - 1, count) for side in self.shape[::-1]))
        corners = np.reshape(nodes, (2, 1, -1)) + np.array([[0, 1, 1, 0], [0, 1, 0, 1]])[:, :, None]
        top_left, bottom_right, top_right, bottom_left = self.to_geocentric(corners.reshape(2, -1)).reshape(4, -1, 3)
        areas = np.linalg.norm(np.cross(bottom_right - top_left, bottom_left - top_right), axis=1) / 2
        return np.nan_to_num(areas).reshape(count, count)


def spatial_reference(wkt: str) -> Any:
    """Return an OSR spatial reference whose axes are in (x, y) order, whatever the CRS defines."""
    reference = osr.SpatialReference(wkt)
    reference.SetAxisMappingStrategy(osr.OAMS_TRADITIONAL_GIS_ORDER)
    return reference


def reproject_points(points: Array, source: Any, target: Any) -> Array:
    """Transform (2, n) points between two spatial references. Those that cannot be transformed become NaN."""
    text = tr("Coordinates cannot be transformed from {0} to {1}. Assign the correct CRS to each layer.")
    problem = Diagnostic(text.format(source.GetName(), target.GetName()), "reprojection-failed")
    transformation = call_gdal(problem, osr.CoordinateTransformation, source, target)

    def transform(batch: Array) -> Array:
        gdal.PushErrorHandler("CPLQuietErrorHandler")
        try:
            return np.array(transformation.TransformPoints(batch.T.tolist()))[:, :2].T
        except RuntimeError:  # With GDAL's exceptions on, one bad point fails its whole batch, so bisect it.
            if batch.shape[1] == 1:
                return np.full((2, 1), np.nan)
            return np.hstack([transform(half) for half in np.array_split(batch, 2, axis=1)])
        finally:
            gdal.PopErrorHandler()

    batches = np.array_split(points, points.shape[1] // _POINTS_PER_BATCH + 1, axis=1)
    transformed = np.hstack([transform(batch) for batch in batches])
    return np.where(np.isfinite(transformed).all(axis=0), transformed, np.nan)
