"""The dual-tree complex wavelet transform (DT-CWT), and the plain discrete wavelet transform.

Kingsbury, "Complex wavelets for shift invariant analysis and filtering of signals" (2001): his near-symmetric
(5, 7)-tap pair at level 1 and 10-tap Q-shift filters below it. The two trees are interleaved in one array.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..base.types import Array
from .filters import correlate_separable, pad_to_multiple

_TRANSPOSE_BLOCK_ROWS = 64


def _modulate(taps: Array, positive: int) -> Array:
    """Turn a low-pass filter into a high-pass one by alternating its signs, keeping that of the tap `positive`."""
    return taps * (-1.0) ** (np.arange(len(taps)) - positive)


_ANALYSIS_LOW = np.array([-1, 5, 12, 5, -1]) / 20
_SYNTHESIS_LOW = np.array([-3, -15, 73, 170, 73, -15, -3]) / 280
_ANALYSIS = _ANALYSIS_LOW, _modulate(_SYNTHESIS_LOW, 3)
_SYNTHESIS = _SYNTHESIS_LOW, _modulate(_ANALYSIS_LOW, 2)
_QSHIFT_LOW = np.array([
    0.0511304052838317, -0.0139753702468888, -0.109836051665971, 0.26383956105894, 0.766628467793037,
    0.563655710127052, 0.000873622695217097, -0.100231219507476, -0.00168968127252815, -0.00618188189211644,
])  # fmt: skip
_QSHIFT = _QSHIFT_LOW, _modulate(_QSHIFT_LOW[::-1], 0)

# For each pair of opposite orientations: its filters (down, across; 1 is high-pass) and its two sub-bands.
_ORIENTATIONS = (((1, 0), (0, 5)), ((1, 1), (1, 4)), ((0, 1), (2, 3)))


def dtcwt_forward(image: Array, levels: int, finest_details: bool = True) -> tuple[list[Array], list[Array | None]]:
    """Return the DT-CWT of one plane: each level's low-pass image, and its (6, rows, columns) complex sub-bands.

    The orientations run from 15 to 165 degrees. The image's sides must be multiples of 2 ** levels. Level 1's
    sub-bands cost the most, and are None without `finest_details`.
    """
    lowpasses = [correlate_separable(image, _ANALYSIS_LOW)]
    details: list[Array | None] = [None]
    if finest_details:
        parts = [correlate_separable(image, _ANALYSIS[down], _ANALYSIS[across]) for (down, across), _ in _ORIENTATIONS]
        details[0] = _to_complex(parts)
    for _ in range(1, levels):
        halves = [_analyse_columns(lowpasses[-1], high) for high in (0, 1)]
        lowpasses.append(_analyse_columns(halves[0], 0))
        details.append(_to_complex([_analyse_columns(halves[down], across) for (down, across), _ in _ORIENTATIONS]))
    return lowpasses, details


def dtcwt_inverse(low: Array, details: list[Array | None]) -> Array:
    """Invert the DT-CWT from the deepest level's low-pass image and each level's sub-bands, with None for zeros."""
    for bands in details[:0:-1]:
        if bands is None:
            low = _synthesise_columns([_synthesise_columns([low])])
        else:
            high_low, high_high, low_high = _to_real(bands)  # Down, then across
            low = _synthesise_columns(
                [_synthesise_columns([low, high_low]), _synthesise_columns([low_high, high_high])]
            )
    image = correlate_separable(low, _SYNTHESIS_LOW)
    if details[0] is not None:
        for part, ((down, across), _) in zip(_to_real(details[0]), _ORIENTATIONS):
            image += correlate_separable(part, _SYNTHESIS[down], _SYNTHESIS[across])
    return image


def _analyse_columns(image: Array, high: int) -> Array:
    """Low- or `high`-pass filter the columns and decimate by two. The result is transposed for the other axis."""
    padded = _pad_rows(image, 8)
    filtered = np.empty((len(image) // 2, image.shape[1]), image.dtype)
    for tree, taps in enumerate((_QSHIFT[high], _QSHIFT[high][::-1])):
        _filter_rows(padded[tree:], taps, 4, filtered[tree ^ high :: 2])
    return _transpose(filtered)


def _synthesise_columns(halves: list[Array]) -> Array:
    """Invert `_analyse_columns` from the low half and any high half. The filters are orthogonal, so the taps serve."""
    outputs = np.empty((len(halves), 2 * len(halves[0]), halves[0].shape[1]), halves[0].dtype)
    for high, (half, output) in enumerate(zip(halves, outputs)):
        padded = _pad_rows(half, 4)
        for pair, tree in np.ndindex(2, 2):
            taps = _QSHIFT[high] if tree else _QSHIFT[high][::-1]
            _filter_rows(padded[tree ^ high :], taps[1 - pair :: 2], 2, output[2 * pair + tree :: 4])
    return _transpose(sum(outputs[1:], outputs[0]))


def _filter_rows(rows: Array, taps: Array, step: int, out: Array) -> None:
    """Filter every second row, which are those of one tree, into `out`. Each output starts `step` rows further down."""
    down, across = rows.strides
    windows = as_strided(rows, (len(out), len(taps), rows.shape[1]), (step * down, 2 * down, across))
    np.einsum("t,rtn->rn", taps.astype(rows.dtype), windows, out=out)


def _pad_rows(image: Array, rows: int) -> Array:
    return image.take(np.pad(np.arange(len(image)), rows, "symmetric"), axis=0)


def _transpose(image: Array) -> Array:
    """Transpose in blocks of rows, which stay in the processor's cache."""
    result = np.empty(image.shape[::-1], image.dtype)
    for top in range(0, len(image), _TRANSPOSE_BLOCK_ROWS):
        result[:, top : top + _TRANSPOSE_BLOCK_ROWS] = image[top : top + _TRANSPOSE_BLOCK_ROWS].T
    return result


def _to_complex(parts: list[Array]) -> Array:
    """Combine the four interleaved trees of each of three real images into two complex sub-bands."""
    bands = np.empty((6, parts[0].shape[0] // 2, parts[0].shape[1] // 2), np.result_type(parts[0], np.complex64))
    for part, (_, (first, second)) in zip(parts, _ORIENTATIONS):
        a, b, c, d = (part[row::2, column::2] * 0.5**0.5 for row in (0, 1) for column in (0, 1))
        bands[first].real = a - d
        bands[first].imag = b + c
        bands[second].real = a + d
        bands[second].imag = b - c
    return bands


def _to_real(bands: Array) -> list[Array]:
    """Invert `_to_complex`."""
    parts = np.empty((3, 2 * bands.shape[1], 2 * bands.shape[2]), bands.real.dtype)
    for part, (_, (first, second)) in zip(parts, _ORIENTATIONS):
        total = (bands[first] + bands[second]) * 0.5**0.5
        difference = (bands[first] - bands[second]) * 0.5**0.5
        part[::2, ::2] = total.real
        part[::2, 1::2] = total.imag
        part[1::2, ::2] = difference.imag
        part[1::2, 1::2] = -difference.real
    return list(parts)


def dwt_approximations(image: Array, levels: int) -> list[Array]:
    """Reconstruct one plane from each level's low-pass image alone, by a decimated transform with the (5, 7) pair."""
    margin = 4 * 2**levels
    low = pad_to_multiple(np.pad(image, margin, "symmetric"), 2**levels)
    approximations = []
    for level in range(1, levels + 1):
        low = correlate_separable(low, _ANALYSIS_LOW)[::2, ::2]
        rebuilt = low
        for _ in range(level):
            upsampled = np.zeros((2 * rebuilt.shape[0], 2 * rebuilt.shape[1]), image.dtype)
            upsampled[::2, ::2] = rebuilt
            rebuilt = correlate_separable(upsampled, 2 * _SYNTHESIS_LOW)
        approximations.append(rebuilt[margin : margin + image.shape[0], margin : margin + image.shape[1]])
    return approximations
