"""Describes the area to fetch: in longitude and latitude for the search, and on the scenes' own grid for the download.

Longitudes run on past 180 degrees instead of jumping, so the antimeridian needs care only in `search_boxes`.
"""

from __future__ import annotations

import datetime
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Callable, NamedTuple

import numpy as np
from osgeo import ogr, osr

from ...core.base.messages import ChangeMapError, Diagnostic, tr
from ...core.base.types import Array
from ...core.base.windows import Thumbnail, Window, round_up, thumbnail_stride, tile_windows
from ...core.numerics.filters import block_mean
from ..reading.gdal_calls import call_gdal
from ..reading.grid import Grid, reproject_points, spatial_reference
from ..vector import Geometries

_WGS_84 = 4326
_KM_PER_DEGREE = 111.2
_DATE_LINE = -171  # Its longitude, where it passes east of Fiji, Tonga and Samoa
_MAX_SCENE_KM = 300  # A slice of Sentinel-1 is the widest.
_MAX_EDGE_DEGREES = 0.01  # An edge of this length stays straight, within centimetres, in any projection.
_PREVIEW_PIXELS = 250_000
_TILE_SIDE = 1024  # Pixels

Box = tuple[float, float, float, float]  # West, south, east, north


@dataclass(frozen=True, eq=False)
class LonLatPolygons:
    """Polygons in WGS 84. Each is a list of rings, and each ring a (2, n) array of longitudes and latitudes."""

    polygons: list[list[Array]]

    @classmethod
    def from_geojson(cls, *geometries: Any) -> LonLatPolygons:
        """Parse GeoJSON polygons and multipolygons, and move all longitudes to within half a turn of the first."""
        polygons = []
        for geometry in geometries:
            parts = geometry["coordinates"] if geometry["type"] == "MultiPolygon" else [geometry["coordinates"]]
            polygons += [[np.array(ring, float)[:, :2].T for ring in part] for part in parts if part]
        rings = [ring for polygon in polygons for ring in polygon]
        for ring in rings:
            ring[0] -= 360 * np.round((ring[0] - rings[0][0, 0]) / 360)
        return cls(polygons)

    @classmethod
    def from_wkb(cls, geometries: Sequence[bytes]) -> LonLatPolygons:
        """Parse WKB polygons and multipolygons."""
        shapes = (ogr.ForceToMultiPolygon(ogr.CreateGeometryFromWkb(wkb)) for wkb in geometries)
        return cls.from_geojson(*(json.loads(shape.ExportToJson()) for shape in shapes))

    @cached_property
    def bounds(self) -> Box:
        """The bounding box. One of its longitudes lies beyond 180 degrees if it crosses the antimeridian."""
        points = np.hstack([polygon[0] for polygon in self.polygons])
        west, south = points.min(axis=1).tolist()
        east, north = points.max(axis=1).tolist()
        return west, south, east, north

    @property
    def centre(self) -> tuple[float, float]:
        """The middle of the bounding box, with its longitude from -180 to 180."""
        west, south, east, north = self.bounds
        return ((west + east) / 2 + 180) % 360 - 180, (south + north) / 2

    @property
    def size_km(self) -> tuple[float, float]:
        """The approximate width and height of the bounding box."""
        west, south, east, north = self.bounds
        return (east - west) * self._km_per_degree_of_longitude, (north - south) * _KM_PER_DEGREE

    @property
    def fill(self) -> float:
        """The share of the bounding box that the polygons take up."""
        west, south, east, north = self.bounds
        return float(_to_ogr(self.polygons).GetArea() / ((east - west) * (north - south)))

    @property
    def utm_epsg(self) -> int:
        """The EPSG code of the UTM zone in which the centre lies."""
        longitude, latitude = self.centre
        return (32601 if latitude >= 0 else 32701) + int((longitude + 180) // 6)

    def check_size(self, max_km: int) -> None:
        """Reject an area that is empty, lies off the globe, or is over `max_km` wide or high."""
        if self.polygons and not -90 <= self.bounds[1] <= self.bounds[3] <= 90:
            text = tr("The area has a latitude beyond 90 degrees. Check its CRS, and that longitudes come first.")
            raise ChangeMapError(text, "area-off-the-globe")
        if self.polygons and round(max(self.size_km)) > max_km:
            text = tr(
                "The area is too large: it spans {0:,.0f} by {1:,.0f} km, and the limit is {2} km each way. Draw a "
                "smaller extent, or take a large area in parts."
            )
            raise ChangeMapError(text.format(*self.size_km, max_km), "area-too-large")
        if not (self.polygons and min(self.size_km) > 0):
            raise empty_area_error()

    def search_boxes(self) -> list[Box]:
        """Return boxes within -180 to 180 degrees that find every scene of the area.

        Some catalogues let a footprint run on past 180 degrees, and then find it only from the side on which it
        begins. So near the antimeridian, a strip of its far side is searched too.
        """
        _, south, _, north = self.bounds
        half_width = (self.bounds[2] - self.bounds[0]) / 2
        west = self.centre[0] - half_width
        east = self.centre[0] + half_width
        boxes = [(max(west, -180.0), south, min(east, 180.0), north)]
        reach = _MAX_SCENE_KM / self._km_per_degree_of_longitude
        strip_south = max(south - _MAX_SCENE_KM / _KM_PER_DEGREE, -90.0)
        strip_north = min(north + _MAX_SCENE_KM / _KM_PER_DEGREE, 90.0)
        if east + reach > 180:
            boxes.append((-180.0, strip_south, max(east - 360, -180 + _MAX_EDGE_DEGREES), strip_north))
        if west - reach < -180:
            boxes.append((min(west + 360, 180 - _MAX_EDGE_DEGREES), strip_south, 180.0, strip_north))
        return boxes

    def may_intersect(self, other: LonLatPolygons) -> bool:
        """Return whether the two bounding boxes overlap, on whichever side of the antimeridian each is given."""
        west, south, east, north = self.bounds
        other_west, other_south, other_east, other_north = other.bounds
        shift = 360 * round((west - other_west) / 360)
        return west < other_east + shift and other_west + shift < east and south < other_north and other_south < north

    def contains_centre_of(self, other: LonLatPolygons) -> bool:
        """Return whether the bounding box holds the other's centre."""
        return self.may_intersect(LonLatPolygons([[np.transpose([other.centre])]]))

    def solar_day(self, time: datetime.datetime) -> datetime.date:
        """Return the local date of a UTC time. Unlike the UTC date, it does not change during a morning overpass."""
        longitude = (self.centre[0] - _DATE_LINE) % 360 + _DATE_LINE
        return (time + datetime.timedelta(hours=longitude / 15)).date()

    def densified(self) -> LonLatPolygons:
        """Return the polygons with further vertices along their edges, which then keep their course when projected."""
        shape = _to_ogr(self.polygons)
        shape.Segmentize(_MAX_EDGE_DEGREES)
        return self.from_geojson(json.loads(shape.ExportToJson()))

    def project(self, crs: str) -> Any:
        """Return an OGR multipolygon in a CRS that is given as WKT."""
        rings = [ring for polygon in self.polygons for ring in polygon]
        points = reproject_points(np.hstack(rings), spatial_reference(crs_from_epsg(_WGS_84)), spatial_reference(crs))
        projected = iter(np.hsplit(np.nan_to_num(points), np.cumsum([ring.shape[1] for ring in rings])))
        return _to_ogr([[next(projected) for _ in polygon] for polygon in self.polygons])

    @property
    def _km_per_degree_of_longitude(self) -> float:
        return _KM_PER_DEGREE * math.cos(math.radians(self.centre[1]))


class PixelLattice(NamedTuple):
    """The unbounded grid on which a scene's pixels lie: their CRS, their width, and the offset of their corners."""

    epsg: int
    pixel_metres: float
    x_offset: float = 0.0
    y_offset: float = 0.0

    def holds(self, grid: Grid) -> bool:
        """Return whether a grid's pixels lie on this lattice."""
        x, _, _, y, _, _ = grid.transform
        offsets = x % self.pixel_metres, y % self.pixel_metres
        return offsets == (self.x_offset, self.y_offset) and grid.crs == crs_from_epsg(self.epsg)


@dataclass(frozen=True, eq=False)
class AreaGrid:
    """The grid onto which an area is fetched, and the area's polygons in its CRS.

    Scenes are chosen on previews: arrays that hold every `stride`-th row and column of the grid.
    """

    grid: Grid
    polygons: list[bytes]  # WKB

    @classmethod
    def on_lattice(cls, area: LonLatPolygons, lattice: PixelLattice) -> AreaGrid:
        """Return the smallest grid on the lattice that holds the area."""
        crs = crs_from_epsg(lattice.epsg)
        shape = area.densified().project(crs)
        west, east, south, north = shape.GetEnvelope()
        size = lattice.pixel_metres
        left, right = (round((x - lattice.x_offset) / size) for x in (west, east))
        bottom, top = (round((y - lattice.y_offset) / size) for y in (south, north))
        transform = lattice.x_offset + left * size, size, 0.0, lattice.y_offset + top * size, 0.0, -size
        parts = [bytes(shape.GetGeometryRef(index).ExportToWkb()) for index in range(shape.GetGeometryCount())]
        area_grid = cls(Grid((top - bottom, right - left), transform, crs), parts)
        if not (min(area_grid.grid.shape) and area_grid.inside.any()):
            raise empty_area_error()
        return area_grid

    def padded(self, margin: int) -> AreaGrid:
        """Return the same area on a grid with `margin` more pixels on every side."""
        return replace(self, grid=self.grid.crop(Window.whole(self.grid.shape).padded(margin)))

    @property
    def windows(self) -> list[Window]:
        """The tiles in which the grid is read and written."""
        return tile_windows(self.grid.shape, _TILE_SIDE)

    @property
    def stride(self) -> int:
        return thumbnail_stride(self.grid.shape, _PREVIEW_PIXELS)

    @cached_property
    def preview_grid(self) -> Grid:
        """The grid of a preview."""
        shape = tuple(math.ceil(side / self.stride) for side in self.grid.shape)
        return replace(self.grid.rescale(self.stride), shape=shape)

    @cached_property
    def inside(self) -> Array:
        """The preview of the area. A pixel is true if any part of it is, so that no small polygon is lost."""
        preview = Thumbnail(self.grid.shape, self.stride)
        for window in tile_windows(self.grid.shape, round_up(_TILE_SIDE, self.stride)):
            preview.paste(window, block_mean(self.read_inside(window), self.stride) > 0)
        return preview.pixels

    def read_inside(self, window: Window) -> Array:
        """Return the mask of a window's pixels that lie in the area."""
        return self._geometries.rasterize(self.grid.crop(window))

    def share(self, preview: Array) -> float:
        """Return the fraction of the area in which a preview is true, or the mean over the area of any other."""
        return float(preview[self.inside].mean())

    def read_preview(self, read: Callable[[Window], Array]) -> Array:
        """Assemble a preview from a function that returns the (..., rows, columns) values of a window."""
        preview = Thumbnail(self.grid.shape, self.stride)
        for window in self.windows:
            preview.add(window, read(window))
        return preview.pixels

    @cached_property
    def _geometries(self) -> Geometries:
        return Geometries(self.polygons)


def bounding_window(preview: Array) -> Window:
    """Return the smallest window that holds all true pixels of a preview. It is empty if there are none."""
    rows, columns = (np.flatnonzero(preview.any(axis=axis)).tolist() for axis in (1, 0))
    return Window(rows[0], columns[0], rows[-1] + 1, columns[-1] + 1) if rows else Window(0, 0, 0, 0)


def empty_area_error() -> ChangeMapError:
    """Return the error for an area that holds no pixel."""
    text = tr("The area is empty, or smaller than a pixel. Check the extent, the polygons and any feature selection.")
    return ChangeMapError(text, "empty-area")


@lru_cache
def crs_from_epsg(code: int) -> str:
    """Return the WKT of the CRS with this EPSG code."""
    reference = osr.SpatialReference()
    text = tr("The scenes have the unknown CRS EPSG:{0}. Try another source or catalogue.")
    call_gdal(Diagnostic(text.format(code), "unknown-crs"), reference.ImportFromEPSG, code)
    return str(reference.ExportToWkt())


def _to_ogr(polygons: Sequence[Sequence[Array]]) -> Any:
    coordinates = [[ring.T.tolist() for ring in polygon] for polygon in polygons]
    return ogr.CreateGeometryFromJson(json.dumps({"type": "MultiPolygon", "coordinates": coordinates}))
