"""Unpacks the vertices of many WKB geometries into arrays. Asking OGR or QGIS for them is ten times as slow."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.base.types import Array

POINT, LINE, POLYGON = range(3)  # Dimensions
_DIMENSIONS = {1: POINT, 2: LINE, 3: POLYGON, 17: POLYGON}  # By WKB type; 17 is a triangle. The others are collections.
_UINT = struct.Struct("=I")
_VERTEX_BYTES = 16


class Paths(NamedTuple):
    """The points, lines and rings of some geometries.

    `vertices` holds those of all paths in turn, as (x and y, n). The other arrays have an entry for each path, and
    `owners` is the index of its geometry.
    """

    vertices: Array
    lengths: Array
    owners: Array
    dimensions: Array
    is_hole: Array


def read_paths(geometries: Sequence[bytes]) -> Paths:
    """Unpack WKB that is two-dimensional, has no curves, and is in this computer's byte order. It may be empty."""
    coordinates = []
    paths = []

    def read(wkb: bytes, offset: int, owner: int) -> int:
        """Read the geometry at an offset, and return the offset of its end."""
        dimension = _DIMENSIONS.get(_UINT.unpack_from(wkb, offset + 1)[0])
        offset += 5
        count = 1
        if dimension not in (POINT, LINE):  # Rings or members follow.
            (count,) = _UINT.unpack_from(wkb, offset)
            offset += 4
        for index in range(count):
            if dimension is None:
                offset = read(wkb, offset, owner)
                continue
            length = 1
            if dimension != POINT:
                (length,) = _UINT.unpack_from(wkb, offset)
                offset += 4
            end = offset + length * _VERTEX_BYTES
            if length:
                coordinates.append(wkb[offset:end])
                paths.append((length, owner, dimension, index > 0))
            offset = end
        return offset

    for owner, wkb in enumerate(geometries):
        if wkb:
            read(wkb, 0, owner)
    lengths, owners, dimensions, is_hole = np.array(paths, np.intp).reshape(-1, 4).T
    vertices = np.frombuffer(b"".join(coordinates), float).reshape(-1, 2).T
    return Paths(vertices, lengths, owners, dimensions, is_hole > 0)
