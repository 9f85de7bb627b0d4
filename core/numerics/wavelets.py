"""The dual-tree complex wavelet transform, and the plain discrete one.

Kingsbury, "Complex wavelets for shift invariant analysis and filtering of signals" (2001): his near-symmetric
(5, 7)-tap pair at level 1 and 10-tap Q-shift filters below it. Both trees travel interleaved in one array.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from ..base.libraries import sparse
from ..base.scene import Array
from .blocks import pad_to_multiple
from .filters import separable

_ROWS_AT_A_TIME = 16


def _modulated(taps: Array, positive: int) -> Array:
    return taps * (-1.0) ** (np.arange(len(taps)) - positive)


_ANALYSIS_LOW = np.array([-1, 5, 12, 5, -1]) / 20
_SYNTHESIS_LOW = np.array([-3, -15, 73, 170, 73, -15, -3]) / 280
_ANALYSIS = _ANALYSIS_LOW, _modulated(_SYNTHESIS_LOW, 3)
_SYNTHESIS = _SYNTHESIS_LOW, _modulated(_ANALYSIS_LOW, 2)
_QSHIFT_LOW = np.array([
    0.0511304052838317, -0.0139753702468888, -0.109836051665971, 0.26383956105894, 0.766628467793037,
    0.563655710127052, 0.000873622695217097, -0.100231219507476, -0.00168968127252815, -0.00618188189211644,
])  # fmt: skip
_QSHIFT_HIGH = _modulated(_QSHIFT_LOW[::-1], 0)

# For each pair of opposite orientations: its filters (down, across; 1 is high-pass) and its two sub-bands.
_ORIENTATIONS = (((1, 0), (0, 5)), ((1, 1), (1, 4)), ((0, 1), (2, 3)))


def forward(image: Array, levels: int, finest_details: bool = True) -> tuple[list[Array], list[Array | None]]:
    """Each level's low-pass image, and its six complex sub-bands (6, rows, columns) from 15 to 165 degrees.

    The sides must be multiples of 2 ** levels. Level 1's sub-bands cost the most and can be left out.
    """
    lows = [separable(image, _ANALYSIS_LOW)]
    details: list[Array | None] = [None]
    if finest_details:
        details[0] = _to_complex([separable(image, _ANALYSIS[d], _ANALYSIS[a]) for (d, a), _ in _ORIENTATIONS])
    for _ in range(1, levels):
        low, *highs = _quadrants(_qshift_level(lows[-1], undo=False))
        lows.append(low)
        details.append(_to_complex(highs))
    return lows, details


def inverse(low: Array, details: list[Array | None]) -> Array:
    """The image with these sub-bands (None for zeros) above the deepest level's low-pass image."""
    for bands in details[:0:-1]:
        merged = np.zeros((2 * low.shape[0], 2 * low.shape[1]), low.dtype)
        for quadrant, part in zip(_quadrants(merged), [low, *([] if bands is None else _to_real(bands))]):
            quadrant[:] = part
        low = _qshift_level(merged, undo=True)
    image = separable(low, _SYNTHESIS_LOW)
    if details[0] is not None:
        for part, ((down, across), _) in zip(_to_real(details[0]), _ORIENTATIONS):
            image += separable(part, _SYNTHESIS[down], _SYNTHESIS[across])
    return image


def _qshift_level(image: Array, undo: bool) -> Array:
    """Filter down and transpose, twice."""
    for _ in range(2):
        sources, weights = _qshift_rows(len(image), image.dtype.name, undo)
        image, result = np.ascontiguousarray(image), np.empty(image.shape[::-1], image.dtype)
        for top in range(0, len(image), _ROWS_AT_A_TIME):
            rows = slice(top, top + _ROWS_AT_A_TIME)
            result[:, rows] = np.einsum("rt,rtn->rn", weights[rows], image[sources[rows]]).T
        image = result
    return image


@lru_cache(maxsize=64)
def _qshift_rows(length: int, dtype: str, undo: bool) -> tuple[Array, Array]:
    """The matrix without its zeros: which rows make up each row of the result, and their weights."""
    matrix = _qshift_matrix(length, dtype)
    matrix = matrix.T.tocsr() if undo else matrix
    counts = np.diff(matrix.indptr)
    used = np.arange(counts.max()) < counts[:, None]
    sources, weights = np.zeros(used.shape, np.intp), np.zeros(used.shape, dtype)
    sources[used], weights[used] = matrix.indices, matrix.data
    return sources, weights


def _qshift_matrix(length: int, dtype: str) -> Any:
    """One level along one axis: low-pass outputs, then high-pass. It is orthogonal, so its transpose undoes it."""
    step, tap = np.mgrid[: length // 4, : len(_QSHIFT_LOW)]
    rows, columns, values = [], [], []
    for first_row, taps, swap in ((0, _QSHIFT_LOW, 0), (length // 2, _QSHIFT_HIGH, 1)):
        for tree, tree_taps in enumerate((taps[::-1], taps)):
            position = (4 * step + len(taps) + tree - 2 * tap) % (2 * length)
            rows.append(first_row + 2 * step + (tree ^ swap))
            columns.append(np.minimum(position, 2 * length - 1 - position))  # Mirrored at both ends
            values.append(tree_taps[tap])
    return sparse.csr_matrix((np.ravel(values).astype(dtype), (np.ravel(rows), np.ravel(columns))), (length, length))


def _quadrants(merged: Array) -> list[Array]:
    """Views of the low-pass part and of the three pairs of orientations."""
    halves = [np.split(half, 2, axis=1) for half in np.split(merged, 2)]
    return [halves[0][0], *(halves[down][across] for (down, across), _ in _ORIENTATIONS)]


def _to_complex(parts: list[Array]) -> Array:
    """Sums and differences of the four interleaved trees give two opposite orientations."""
    bands = np.empty((6, parts[0].shape[0] // 2, parts[0].shape[1] // 2), np.result_type(parts[0], np.complex64))
    for part, (_, (first, second)) in zip(parts, _ORIENTATIONS):
        a, b, c, d = (part[row::2, column::2] * 0.5**0.5 for row in (0, 1) for column in (0, 1))
        bands[first].real, bands[first].imag, bands[second].real, bands[second].imag = a - d, b + c, a + d, b - c
    return bands


def _to_real(bands: Array) -> list[Array]:
    parts = np.empty((3, 2 * bands.shape[1], 2 * bands.shape[2]), bands.real.dtype)
    for part, (_, (first, second)) in zip(parts, _ORIENTATIONS):
        total, gap = (bands[first] + bands[second]) * 0.5**0.5, (bands[first] - bands[second]) * 0.5**0.5
        part[::2, ::2], part[::2, 1::2], part[1::2, ::2], part[1::2, 1::2] = total.real, total.imag, gap.imag, -gap.real
    return list(parts)


def dwt_approximations(image: Array, levels: int) -> list[Array]:
    """The image rebuilt from each level's low-pass part of a plain, decimated transform with the (5, 7) pair."""
    margin = 4 * 2**levels
    low, approximations = pad_to_multiple(np.pad(image, margin, "symmetric"), 2**levels), []
    for level in range(1, levels + 1):
        low = rebuilt = separable(low, _ANALYSIS_LOW)[::2, ::2]
        for _ in range(level):
            spread = np.zeros((2 * rebuilt.shape[0], 2 * rebuilt.shape[1]), image.dtype)
            spread[::2, ::2] = rebuilt
            rebuilt = separable(spread, 2 * _SYNTHESIS_LOW)
        approximations.append(rebuilt[margin : margin + image.shape[0], margin : margin + image.shape[1]])
    return approximations
