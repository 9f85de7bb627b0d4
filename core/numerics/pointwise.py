"""Faster forms of what treats each pixel alone."""

from __future__ import annotations

from typing import Callable

import numpy as np

from ..base.scene import Array, strips
from ..base.threads import side_by_side

_RUN = 2**14  # numpy copies the operands of shorter rows into buffers.


def clamp(values: Array, low: float | Array, high: float | Array, out: Array | None = None) -> Array:
    """`np.clip`, in place unless there is an `out`. It is several times faster than that on numpy 1."""
    out = values if out is None else out
    return _bounded(np.minimum, _bounded(np.maximum, values, low, out), high, out)


def at_least(values: Array, low: float) -> Array:
    """`np.maximum` with a number."""
    return _bounded(np.maximum, values, low, np.empty(values.shape, values.dtype))


def at_most(values: Array, high: float) -> Array:
    return _bounded(np.minimum, values, high, np.empty(values.shape, values.dtype))


def _bounded(extreme: np.ufunc, values: Array, bound: float | Array, out: Array) -> Array:
    """numpy vectorises against a row of equal numbers, but not against one number."""
    if np.ndim(bound) or values.size < _RUN or not (values.flags.c_contiguous and out.flags.c_contiguous):
        return extreme(values, np.zeros(values.shape[-1], values.dtype) + bound, out=out)
    row, rest = np.full(_RUN, bound, values.dtype), values.size % _RUN
    flat, flat_out = values.ravel(), out.ravel()
    extreme(flat[:rest], row[:rest], out=flat_out[:rest])
    extreme(flat[rest:].reshape(-1, _RUN), row, out=flat_out[rest:].reshape(-1, _RUN))
    return out


def held_within(bands: Array, lows: Array, highs: Array) -> Array:
    """(bands, rows, columns) cut off at (bands, 1, 1) limits. It looks first, for limits that are seldom reached."""
    beyond = (bands.min(axis=(1, 2)) < lows.ravel()) | (bands.max(axis=(1, 2)) > highs.ravel())
    held = bands.copy() if beyond.any() else bands
    for band in np.flatnonzero(beyond):
        clamp(held[band], lows[band].item(), highs[band].item())
    return held


def in_strips(pointwise: Callable[..., Array], *images: Array) -> Array:
    """What a function that treats each pixel alone gives for (..., rows, columns) images, a few rows at a time.

    Its intermediate results then stay in the processor's cache.
    """

    def of_rows(rows: slice) -> Array:
        return pointwise(*(image[..., rows, :] for image in images))

    first, *others = strips(*images)
    start = of_rows(first)
    if not others:
        return start
    whole = np.empty((*start.shape[:-2], images[0].shape[-2], start.shape[-1]), start.dtype)
    whole[..., first, :] = start
    side_by_side(lambda rows: np.copyto(whole[..., rows, :], of_rows(rows)), others)
    return whole


def copy_where(target: Array, source: Array, mask: Array) -> None:
    """`np.copyto` with `where`, for arrays of one type. It goes by their bits, as a ragged mask makes that slow."""
    bits = target.view(f"i{target.itemsize}")
    bits ^= (bits ^ source.view(bits.dtype)) * mask
