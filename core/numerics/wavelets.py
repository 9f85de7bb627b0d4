"""The dual-tree complex wavelet transform, and the plain discrete one.

Kingsbury, "Complex wavelets for shift invariant analysis and filtering of signals" (2001): his near-symmetric
(5, 7)-tap pair at level 1 and 10-tap Q-shift filters below it. Both trees travel interleaved in one array.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..base.types import Array
from .filters import correlate_separable, pad_to_multiple

_ROWS_AT_A_TIME = 64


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
_QSHIFT = _QSHIFT_LOW, _modulated(_QSHIFT_LOW[::-1], 0)

# For each pair of opposite orientations: its filters (down, across; 1 is high-pass) and its two sub-bands.
_ORIENTATIONS = (((1, 0), (0, 5)), ((1, 1), (1, 4)), ((0, 1), (2, 3)))


def dtcwt_forward(image: Array, levels: int, finest_details: bool = True) -> tuple[list[Array], list[Array | None]]:
    """Each level's low-pass image, and its six complex sub-bands (6, rows, columns) from 15 to 165 degrees.

    The sides must be multiples of 2 ** levels. Level 1's sub-bands cost the most and can be left out.
    """
    lows = [correlate_separable(image, _ANALYSIS_LOW)]
    details: list[Array | None] = [None]
    if finest_details:
        details[0] = _to_complex(
            [correlate_separable(image, _ANALYSIS[d], _ANALYSIS[a]) for (d, a), _ in _ORIENTATIONS]
        )
    for _ in range(1, levels):
        halves = [_halved_down(lows[-1], high) for high in (0, 1)]
        lows.append(_halved_down(halves[0], 0))
        details.append(_to_complex([_halved_down(halves[down], across) for (down, across), _ in _ORIENTATIONS]))
    return lows, details


def dtcwt_inverse(low: Array, details: list[Array | None]) -> Array:
    """The image with these sub-bands (None for zeros) above the deepest level's low-pass image."""
    for bands in details[:0:-1]:
        if bands is None:
            low = _doubled_down([_doubled_down([low])])
        else:
            high_low, high_high, low_high = _to_real(bands)  # Down, then across
            low = _doubled_down([_doubled_down([low, high_low]), _doubled_down([low_high, high_high])])
    image = correlate_separable(low, _SYNTHESIS_LOW)
    if details[0] is not None:
        for part, ((down, across), _) in zip(_to_real(details[0]), _ORIENTATIONS):
            image += correlate_separable(part, _SYNTHESIS[down], _SYNTHESIS[across])
    return image


def _halved_down(image: Array, high: int) -> Array:
    """The low or `high` half of a Q-shift level down the columns. It is transposed, ready for the other axis."""
    padded, filtered = _mirrored(image, 8), np.empty((len(image) // 2, image.shape[1]), image.dtype)
    for tree, taps in enumerate((_QSHIFT[high], _QSHIFT[high][::-1])):
        _weigh_rows(padded[tree:], taps, 4, filtered[tree ^ high :: 2])
    return _transposed(filtered)


def _doubled_down(halves: list[Array]) -> Array:
    """Undoes that, from the low half and any high half. The filters are orthogonal, so their own taps serve."""
    shares = np.empty((len(halves), 2 * len(halves[0]), halves[0].shape[1]), halves[0].dtype)
    for high, (half, share) in enumerate(zip(halves, shares)):
        padded = _mirrored(half, 4)
        for pair, tree in np.ndindex(2, 2):
            taps = _QSHIFT[high] if tree else _QSHIFT[high][::-1]
            _weigh_rows(padded[tree ^ high :], taps[1 - pair :: 2], 2, share[2 * pair + tree :: 4])
    return _transposed(sum(shares[1:], shares[0]))


def _weigh_rows(rows: Array, taps: Array, step: int, out: Array) -> None:
    """Each row of `out` weighs every other row, which are those of one tree, and starts `step` rows further down."""
    down, across = rows.strides
    windows = as_strided(rows, (len(out), len(taps), rows.shape[1]), (step * down, 2 * down, across))
    np.einsum("t,rtn->rn", taps.astype(rows.dtype), windows, out=out)


def _mirrored(image: Array, rows: int) -> Array:
    return image.take(np.pad(np.arange(len(image)), rows, "symmetric"), axis=0)


def _transposed(image: Array) -> Array:
    """A few rows at a time, to stay in the cache."""
    result = np.empty(image.shape[::-1], image.dtype)
    for top in range(0, len(image), _ROWS_AT_A_TIME):
        result[:, top : top + _ROWS_AT_A_TIME] = image[top : top + _ROWS_AT_A_TIME].T
    return result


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
        low = rebuilt = correlate_separable(low, _ANALYSIS_LOW)[::2, ::2]
        for _ in range(level):
            spread = np.zeros((2 * rebuilt.shape[0], 2 * rebuilt.shape[1]), image.dtype)
            spread[::2, ::2] = rebuilt
            rebuilt = correlate_separable(spread, 2 * _SYNTHESIS_LOW)
        approximations.append(rebuilt[margin : margin + image.shape[0], margin : margin + image.shape[1]])
    return approximations
