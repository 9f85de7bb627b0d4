"""Faster forms of what treats each pixel alone."""

from __future__ import annotations

from typing import Callable

import numpy as np

from ..base.scene import Array, strips


def clamp(values: Array, low: float | Array, high: float | Array, out: Array | None = None) -> Array:
    """`np.clip`, in place unless there is an `out`. It is several times faster than that on numpy 1."""
    out = values if out is None else out
    # numpy vectorises against an array, but not against a number.
    zeros = np.zeros(values.shape[-2 if values.ndim > 2 and np.isscalar(low) else -1 :], values.dtype)
    return np.minimum(np.maximum(values, zeros + low, out=out), zeros + high, out=out)


def at_least(values: Array, low: float) -> Array:
    """`np.maximum` with a number, by the same trick."""
    return np.maximum(values, np.full(values.shape[-1], low, values.dtype))


def at_most(values: Array, high: float) -> Array:
    return np.minimum(values, np.full(values.shape[-1], high, values.dtype))


def in_strips(pointwise: Callable[[Array], Array], image: Array, out: Array | None = None) -> Array:
    """What a function that treats each pixel alone gives for (..., rows, columns), a few rows at a time.

    Its intermediate results then stay in the processor's cache.
    """
    for rows in strips(image):
        part = pointwise(image[..., rows, :])
        if out is None:
            out = np.empty((*part.shape[:-2], image.shape[-2], part.shape[-1]), part.dtype)
        out[..., rows, :] = part
    return np.asarray(out)


def copy_where(target: Array, source: Array, mask: Array) -> None:
    """`np.copyto` with `where`, for arrays of one type. It goes by their bits, as a ragged mask makes that slow."""
    bits = target.view(f"i{target.itemsize}")
    bits ^= (bits ^ source.view(bits.dtype)) * mask
