"""Polygons and other shapes on a pixel grid."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from osgeo import gdal, ogr

from ...core.base.messages import ChangeMapError, Diagnostic, tr
from ...core.base.scene import Array, Window
from ..reading.access import checked, closing_dataset, memory_layer, open_dataset, read_array
from ..reading.grid import Grid, spatial_reference


class Shapes:
    """Polygons, or any geometries, as WKB, in the CRS of the grids that they are drawn on."""

    def __init__(self, geometries: Sequence[bytes]) -> None:
        boxes = np.reshape([ogr.CreateGeometryFromWkb(wkb).GetEnvelope() for wkb in geometries], (-1, 4))
        placed = np.isfinite(boxes.sum(axis=1))
        self._geometries, self._boxes = list(compress(geometries, placed)), boxes[placed]  # West, east, south, north

    @classmethod
    def box(cls, west: float, south: float, east: float, north: float) -> Shapes:
        ring = ", ".join(
            f"{x} {y}" for x, y in ((west, south), (east, south), (east, north), (west, north), (west, south))
        )
        return cls([bytes(ogr.CreateGeometryFromWkt(f"POLYGON (({ring}))").ExportToWkb())])

    def window(self, grid: Grid) -> Window:
        """The part of a grid that they can reach."""
        corners = [self._boxes[:, [x, y]].T for x in (0, 1) for y in (2, 3)]
        return grid.around(grid.to_pixels(np.hstack(corners)))

    def reaches(self, grid: Grid) -> bool:
        """Whether the rectangle around any of them touches a grid."""
        return len(self._near(grid)) > 0

    def _near(self, grid: Grid) -> Array:
        x, y = grid.to_map(grid.outline(2))
        west, east, south, north = self._boxes.T
        return np.flatnonzero((west < x.max()) & (east > x.min()) & (south < y.max()) & (north > y.min()))

    def draw(self, grid: Grid) -> Array:
        """The pixels whose centres lie in any polygon, and those that a line or a point falls in."""
        near = self._near(grid)
        if not len(near):
            return np.zeros(grid.shape, bool)
        _owner, layer = memory_layer(ogr.wkbUnknown)
        for index in near:
            feature = ogr.Feature(layer.GetLayerDefn())
            feature.SetGeometry(ogr.CreateGeometryFromWkb(self._geometries[index]))
            layer.CreateFeature(feature)
        text = tr("The polygons cannot be drawn on the grid. Repair their geometries.")
        problem = Diagnostic(text, "invalid-geometry")
        byte = np.dtype("uint8")
        canvas = replace(grid, crs="").in_memory(1, byte)
        checked(problem, gdal.RasterizeLayer, canvas, [1], layer, burn_values=[1])
        return read_array(canvas, Window.whole(grid.shape), byte, problem)[0] > 0


def read_features(path: str, crs: str, keep_strays: bool = False) -> list[tuple[bytes, dict[str, Any]]]:
    """A vector file's first layer: each geometry as WKB, moved into `crs` where both have one, with its fields.

    To `keep_strays` is to give empty WKB for a feature that has no geometry, or no place in the CRS.
    """
    text = tr("'{0}' cannot be read as a vector layer. Check the file and its CRS.")
    problem = Diagnostic(text.format(path), "unreadable-vector-layer")
    features = []
    with closing_dataset(open_dataset(path, problem, kind=gdal.OF_VECTOR)) as dataset:
        for feature in dataset.GetLayer(0):
            geometry, wkb = feature.GetGeometryRef(), b""
            with suppress(ChangeMapError) if keep_strays else nullcontext():
                if geometry is not None and crs and geometry.GetSpatialReference():
                    checked(problem, geometry.TransformTo, spatial_reference(crs))
                wkb = b"" if geometry is None else bytes(geometry.ExportToWkb())
            if wkb or keep_strays:
                features.append((wkb, feature.items()))
    return features
