"""Reads vector layers and workbooks with OGR, and rasterises geometries onto a pixel grid."""

from __future__ import annotations

from collections.abc import Sequence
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
    """Holds WKB geometries for rasterising. They must be in the CRS of the grids that they are used with."""

    def __init__(self, geometries: Sequence[bytes]) -> None:
        envelopes = np.reshape([ogr.CreateGeometryFromWkb(wkb).GetEnvelope() for wkb in geometries], (-1, 4))
        is_finite = np.isfinite(envelopes.sum(axis=1))
        self._geometries = list(compress(geometries, is_finite))
        self._envelopes = envelopes[is_finite]  # (n, 4): west, east, south, north

    @classmethod
    def from_bounds(cls, west: float, south: float, east: float, north: float) -> Geometries:
        """Create a single rectangle."""
        corners = (west, south), (east, south), (east, north), (west, north), (west, south)
        ring = ", ".join(f"{x} {y}" for x, y in corners)
        return cls([bytes(ogr.CreateGeometryFromWkt(f"POLYGON (({ring}))").ExportToWkb())])

    def bounding_window(self, grid: Grid) -> Window:
        """Return the window of a grid that bounds all the geometries."""
        corners = [self._envelopes[:, [x, y]].T for x in (0, 1) for y in (2, 3)]
        return grid.bounding_window(grid.to_pixels(np.hstack(corners)))

    def may_intersect(self, grid: Grid) -> bool:
        """Return whether the bounding box of any geometry intersects that of a grid."""
        return len(self._find_candidates(grid)) > 0

    def rasterize(self, grid: Grid) -> Array:
        """Return a (rows, columns) mask of the pixels whose centres lie in a polygon, or that a line or point hits."""
        candidates = self._find_candidates(grid)
        if not len(candidates):
            return np.zeros(grid.shape, bool)
        _dataset, layer = create_memory_layer(ogr.wkbUnknown)
        for index in candidates:
            feature = ogr.Feature(layer.GetLayerDefn())
            feature.SetGeometry(ogr.CreateGeometryFromWkb(self._geometries[index]))
            layer.CreateFeature(feature)
        text = tr("The polygons cannot be rasterised. Repair their geometries.")
        problem = Diagnostic(text, "invalid-geometry")
        dtype = np.dtype("uint8")
        raster = replace(grid, crs="").create_memory_dataset(1, dtype)
        call_gdal(problem, gdal.RasterizeLayer, raster, [1], layer, burn_values=[1])
        return read_array(raster, Window.whole(grid.shape), dtype, problem)[0] > 0

    def _find_candidates(self, grid: Grid) -> Array:
        """Return the indices of the geometries whose bounding boxes intersect that of a grid."""
        x, y = grid.to_map(grid.boundary_points(2))
        west, east, south, north = self._envelopes.T
        return np.flatnonzero((west < x.max()) & (east > x.min()) & (south < y.max()) & (north > y.min()))


def read_features(path: str, crs: str, keep_unlocated: bool = False) -> list[tuple[bytes, dict[str, Any]]]:
    """Read a vector file's first layer as (WKB, attributes), reprojected to `crs` if both have a CRS.

    A feature without geometry is skipped, and one that cannot be reprojected is an error. With `keep_unlocated`, both
    are returned with empty WKB.
    """
    text = tr("'{0}' cannot be read as a vector layer. Check the file and its CRS.")
    problem = Diagnostic(text.format(path), "unreadable-vector-layer")
    features = []
    with closing_dataset(open_dataset(path, problem, flags=gdal.OF_VECTOR)) as dataset:
        for feature in dataset.GetLayer(0):
            try:
                wkb = _export_wkb(feature.GetGeometryRef(), crs, problem)
            except ChangeMapError:
                if not keep_unlocated:
                    raise
                wkb = b""
            if wkb or keep_unlocated:
                features.append((wkb, feature.items()))
    return features


def _export_wkb(geometry: Any, crs: str, problem: Diagnostic) -> bytes:
    """Reproject an OGR geometry in place and return its WKB, which is empty for a missing geometry."""
    if geometry is None:
        return b""
    if crs and geometry.GetSpatialReference():
        call_gdal(problem, geometry.TransformTo, spatial_reference(crs))
    return bytes(geometry.ExportToWkb())


def read_workbook(path: str) -> dict[str, list[list[Any]]]:
    """Return the rows of each sheet by its name. The first row holds what GDAL takes for the column names."""
    text = tr("'{0}' cannot be read as a workbook. Save it again as XLSX or CSV.")
    problem = Diagnostic(text.format(path), "unreadable-workbook")
    sheets = {}
    with closing_dataset(open_dataset(path, problem, flags=gdal.OF_VECTOR)) as workbook:
        for sheet in map(workbook.GetLayer, range(workbook.GetLayerCount())):
            names = [field.GetName() for field in sheet.schema]
            rows = ([row.GetField(index) for index in range(len(names))] for row in sheet)
            sheets[sheet.GetName()] = [names, *rows]
    return sheets


def create_memory_layer(geometry_type: int) -> tuple[Any, Any]:
    """Return an in-memory dataset and an empty vector layer in it. Keep the dataset for as long as the layer."""
    driver_name = "MEM" if int(gdal.VersionInfo()) >= 3110000 else "Memory"  # GDAL 3.11 merged the two drivers.
    dataset = ogr.GetDriverByName(driver_name).CreateDataSource("")
    return dataset, dataset.CreateLayer("shapes", None, geometry_type)
