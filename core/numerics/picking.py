"""Takes a repeatable share of an image's pixels."""

from __future__ import annotations

import numpy as np

from ..base.scene import Array

_USUAL_BANDS, _FEWEST_PIXELS = 8, 5_000  # With more bands, statistics take fewer pixels, down to this number.
_GOLDEN_RATIO = np.uint32(2654435769)  # Times 2**32. Its multiples spread evenly, and never repeat a pattern.


def scattered_indices(mask: Array, limit: int, bands: int = 1) -> Array:
    """Flat indices of at most `limit` pixels of a mask (fewer with many bands), evenly spread but on no lattice.

    A pixel's place alone decides whether it is taken, so a hole elsewhere leaves the choice nearly as it was.
    """
    limit = min(limit, max(_USUAL_BANDS * limit // bands, _FEWEST_PIXELS))
    indices = np.flatnonzero(mask)
    if len(indices) <= limit:
        return indices
    return indices[lots(indices) < int(2**32 * limit / len(indices))]


def lots(indices: Array) -> Array:
    """A number below 2**32 for each flat index, to draw pixels by."""
    return indices.astype(np.uint32) * _GOLDEN_RATIO  # Wraps around


def pick(image: Array, indices: Array) -> Array:
    """The pixels of a (..., rows, columns) image at flat indices, as (..., n)."""
    return image.reshape(*image.shape[:-2], -1).take(indices, axis=-1)
