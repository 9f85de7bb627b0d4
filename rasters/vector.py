"""Polygons and other shapes on a pixel grid.

The sheets of a workbook.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from osgeo import gdal, ogr

from ..core.base.messages import ChangeMapError, Diagnostic, tr
from ..core.base.types import Array
from ..core.base.windows import Window
from .reading.gdal_calls import call_gdal, closing_dataset, open_dataset, read_array
from .reading.grid import Grid, spatial_reference


class Geometries:
    """Polygons, or any geometries, as WKB, in the CRS of the grids that they are drawn on."""

    def __init__(self, geometries: Sequence[bytes]) -> None:
        boxes = np.reshape([ogr.CreateGeometryFromWkb(wkb).GetEnvelope() for wkb in geometries], (-1, 4))
        placed = np.isfinite(boxes.sum(axis=1))
        self._geometries, self._boxes = list(compress(geometries, placed)), boxes[placed]  # West, east, south, north

    @classmethod
    def from_bounds(cls, west: float, south: float, east: float, north: float) -> Geometries:
        ring = ", ".join(
            f"{x} {y}" for x, y in ((west, south), (east, south), (east, north), (west, north), (west, south))
        )
        return cls([bytes(ogr.CreateGeometryFromWkt(f"POLYGON (({ring}))").ExportToWkb())])

    def bounding_window(self, grid: Grid) -> Window:
        """The part of a grid that they can reach."""
        corners = [self._boxes[:, [x, y]].T for x in (0, 1) for y in (2, 3)]
        return grid.bounding_window(grid.to_pixels(np.hstack(corners)))

    def may_intersect(self, grid: Grid) -> bool:
        """Whether the rectangle around any of them touches a grid."""
        return len(self._near(grid)) > 0

    def _near(self, grid: Grid) -> Array:
        x, y = grid.to_map(grid.boundary_points(2))
        west, east, south, north = self._boxes.T
        return np.flatnonzero((west < x.max()) & (east > x.min()) & (south < y.max()) & (north > y.min()))

    def rasterize(self, grid: Grid) -> Array:
        """The pixels whose centres lie in any polygon, and those that a line or a point falls in."""
        near = self._near(grid)
        if not len(near):
            return np.zeros(grid.shape, bool)
        _owner, layer = create_memory_layer(ogr.wkbUnknown)
        for index in near:
            feature = ogr.Feature(layer.GetLayerDefn())
            feature.SetGeometry(ogr.CreateGeometryFromWkb(self._geometries[index]))
            layer.CreateFeature(feature)
        text = tr("The polygons cannot be drawn on the grid. Repair their geometries.")
        problem = Diagnostic(text, "invalid-geometry")
        byte = np.dtype("uint8")
        canvas = replace(grid, crs="").create_memory_dataset(1, byte)
        call_gdal(problem, gdal.RasterizeLayer, canvas, [1], layer, burn_values=[1])
        return read_array(canvas, Window.whole(grid.shape), byte, problem)[0] > 0


def read_features(path: str, crs: str, keep_unlocated: bool = False) -> list[tuple[bytes, dict[str, Any]]]:
    """A vector file's first layer: each geometry as WKB, moved into `crs` where both have one, with its fields.

    To `keep_strays` is to give empty WKB for a feature that has no geometry, or no place in the CRS.
    """
    text = tr("'{0}' cannot be read as a vector layer. Check the file and its CRS.")
    problem = Diagnostic(text.format(path), "unreadable-vector-layer")
    features = []
    with closing_dataset(open_dataset(path, problem, flags=gdal.OF_VECTOR)) as dataset:
        for feature in dataset.GetLayer(0):
            geometry, wkb = feature.GetGeometryRef(), b""
            with suppress(ChangeMapError) if keep_unlocated else nullcontext():
                if geometry is not None and crs and geometry.GetSpatialReference():
                    call_gdal(problem, geometry.TransformTo, spatial_reference(crs))
                wkb = b"" if geometry is None else bytes(geometry.ExportToWkb())
            if wkb or keep_unlocated:
                features.append((wkb, feature.items()))
    return features


def read_workbook(path: str) -> dict[str, list[list[Any]]]:
    """The rows of each by its name. The first row holds what GDAL takes for the columns' names."""
    text = tr("'{0}' cannot be read as a workbook. Save it again as XLSX or CSV.")
    problem = Diagnostic(text.format(path), "unreadable-workbook")
    sheets = {}
    with closing_dataset(open_dataset(path, problem, flags=gdal.OF_VECTOR)) as book:
        for sheet in map(book.GetLayer, range(book.GetLayerCount())):
            names = [field.GetName() for field in sheet.schema]
            rows = ([row.GetField(place) for place in range(len(names))] for row in sheet)
            sheets[sheet.GetName()] = [names, *rows]
    return sheets


def create_memory_layer(geometry_type: int) -> tuple[Any, Any]:
    """An empty vector layer, and the dataset that must outlive it."""
    driver = ogr.GetDriverByName("MEM") if int(gdal.VersionInfo()) >= 3110000 else ogr.GetDriverByName("Memory")
    dataset = driver.CreateDataSource("")
    return dataset, dataset.CreateLayer("shapes", None, geometry_type)
