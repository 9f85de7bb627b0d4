"""Smoothing that does not cross edges."""

from __future__ import annotations

import numpy as np

from ..base.scene import Array
from .pointwise import at_most

_REACH = 1.6  # In tolerances
_FAR_AWAY = 1e9
_RUN = 2**16  # Pixels that are worked on at a time, to stay in the cache


def bilateral(image: Array, guide: Array, valid: Array, step: int, tolerance: float) -> Array:
    """The mean of each pixel and its four diagonal neighbours `step` away, weighted by their likeness in `guide`.

    A valid neighbour counts as much as the pixel if it is the same in the (bands, rows, columns) guide, a third
    of that at a distance of `tolerance`, and nothing from `_REACH` times as far (Tukey's biweight).
    """
    # In the flattened image each neighbour is one shift away. The frame and missing pixels look like nothing else.
    rows, columns = image.shape
    width = columns + step
    values: Array = np.zeros((rows + step + 1, width), np.float32)
    looks: Array = np.full((len(guide), *values.shape), _FAR_AWAY, np.float32)
    values[:rows, :columns] = image
    np.multiply(guide, np.float32(1 / (_REACH * tolerance)), out=looks[:, :rows, :columns])
    if not valid.all():
        np.copyto(looks[0, :rows, :columns], _FAR_AWAY, where=~valid)
    values, looks = values.ravel(), looks.reshape(len(guide), -1)

    total, weights = values.copy(), np.ones_like(values)
    for start in range(0, rows * width, _RUN):
        here = slice(start, min(start + _RUN, rows * width))
        for shift in (step * (width - 1), step * (width + 1)):  # Down to the left, and down to the right
            there = slice(here.start + shift, here.stop + shift)
            gaps = looks[:, here] - looks[:, there]
            weight = np.square(1 - at_most(np.einsum("bn,bn->n", gaps, gaps), 1))
            for one, other in ((here, there), (there, here)):
                total[one] += weight * values[other]
                weights[one] += weight
    total /= weights
    return total.reshape(-1, width)[:rows, :columns]
