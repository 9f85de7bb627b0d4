"""Smoothing that does not cross edges."""

from __future__ import annotations

import numpy as np

from ..base.jobs import check_cancelled
from ..base.scene import Array
from .picking import pick

_REACH = 1.6  # In tolerances
_RUN = 2**15  # Pixels that are worked on at a time, to stay in the cache


def bilateral(image: Array, guide: Array, valid: Array, step: int, tolerance: float, pixels: Array) -> Array:
    """For some flat indices: the mean of the pixel and its four diagonal neighbours `step` away, weighted by likeness.

    A valid neighbour counts as much as the pixel if it is the same in the (bands, rows, columns) guide, a third
    of that at a distance of `tolerance`, and nothing from `_REACH` times as far (Tukey's biweight).
    """
    image, guide, means = np.ascontiguousarray(image), np.ascontiguousarray(guide), np.empty(len(pixels), np.float32)
    # A frame of missing pixels keeps a neighbour beyond one edge from being taken at the other.
    framed, width, framed_width = np.pad(valid, step).ravel(), valid.shape[1], valid.shape[1] + 2 * step
    for start in range(0, len(pixels), _RUN):
        check_cancelled()
        here = pixels[start : start + _RUN]
        in_frame = here + 2 * step * (here // width) + step * (framed_width + 1)
        looks, total, weights = pick(guide, here), pick(image, here).astype(np.float32), np.float32(1)
        for down, across in ((-step, -step), (-step, step), (step, -step), (step, step)):
            there = here + (down * width + across)
            gaps = guide.reshape(len(guide), -1).take(there, axis=1, mode="clip") - looks
            unlikeness = np.einsum("bn,bn->n", gaps, gaps) * np.float32((_REACH * tolerance) ** -2)
            weight = np.square(np.maximum(1 - unlikeness, 0)) * framed.take(in_frame + (down * framed_width + across))
            total += weight * image.take(there, mode="clip")
            weights = weights + weight
        means[start : start + _RUN] = total / weights
    return means
