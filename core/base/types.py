"""A pair of images on one grid, and the rectangles in which it is read."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from numpy.typing import NDArray

    Array = NDArray[Any]
else:
    Array = np.ndarray  # numpy 1.20 has no NDArray.
Shape = tuple[int, ...]  # (rows, columns)

UNCHANGED, CHANGED, NODATA = 0, 1, 255
