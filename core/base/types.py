"""Type aliases for arrays and shapes, and the pixel values of a change map."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from numpy.typing import NDArray

    Array = NDArray[Any]
else:
    Array = np.ndarray  # numpy 1.20 has no NDArray.
Shape = tuple[int, ...]  # (rows, columns)

UNCHANGED = 0
CHANGED = 1
NODATA = 255
