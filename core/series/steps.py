"""Change within the history. It would leave a usual year that is a blend of two covers, and noise that is too large."""

from __future__ import annotations

import numpy as np

from ..base.scene import Array
from .settings import LEAST_HISTORY
from .usual import UsualYear, pixel_batches

_SUSPECT_VARIANCE = 1.5
_LONGEST = 1.5  # Times their mean: longer residuals are cut down, as clouds would outweigh a step.
_STEP_SHARE = 0.6  # Of the squared residuals


def steps_in_history(usual: UsualYear, terms: Array, values: Array, seen: Array) -> Array:
    """`steps_in` the residuals of the pixels that seem noisy. The `terms` are those of the history's dates."""
    suspects, history = np.flatnonzero(usual.variance > _SUSPECT_VARIANCE), slice(len(terms))
    steps = np.zeros(len(usual.variance), int)
    for batch in pixel_batches(values[history, :, : len(suspects)]):
        pixels = suspects[batch]
        residuals = np.take(values[history], pixels, axis=2) - usual.at(pixels).expected(terms)
        steps[pixels] = steps_in(residuals, seen[history, pixels])
    return steps


def steps_in(residuals: Array, seen: Array) -> Array:
    """For each pixel of (dates, bands, pixels) residuals, the date at which one split explains much of them, or 0."""
    residuals = residuals * seen[:, None]
    lengths = np.sqrt(np.einsum("tbn,tbn->tn", residuals, residuals))
    longest = _LONGEST * lengths.sum(axis=0) / seen.sum(axis=0) + 1e-9
    residuals /= np.maximum(lengths / longest, 1)[:, None]
    sums, before = np.cumsum(residuals, axis=0), np.cumsum(seen, axis=0, dtype=np.float32)
    count, after = before[-1], before[-1] - before
    contrasts = sums - (before / count)[:, None] * sums[-1]
    explained = np.einsum("tbn,tbn->tn", contrasts, contrasts) * count / np.maximum(before * after, 1)
    explained *= np.minimum(before, after) >= LEAST_HISTORY
    is_step = explained.max(axis=0) > _STEP_SHARE * np.einsum("tbn,tbn->n", residuals, residuals)
    return (explained.argmax(axis=0) + 1) * is_step
