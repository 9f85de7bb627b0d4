"""Tie points: where windows of the earlier image are found in the later one, by phase correlation.

Moving an image changes only the phases of its Fourier transform, so the inverse transform of the two dates' phase
differences has one sharp peak, which lies at the shift. Windows on changed ground, cloud or water have no such peak.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...base.libraries import fft
from ...base.types import Array
from ...base.windows import Tile, Window
from ...metadata.image_metadata import PairMetadata, is_comparable_pair
from ...numerics.filters import central_differences, fill_nodata, gaussian_blur
from ...numerics.matrices import take_pixels, vector_norm

MIN_VALID_FRACTION = 0.6
_MOST_BANDS = 4
_LEAST_PEAK = 6.0  # Standard deviations of the correlation surface; about 4% of unrelated windows pass it.
_FREQUENCY_SIGMA = 0.2  # Cycles a pixel. Higher frequencies hold mostly noise and aliasing.


class CorrelationPeak(NamedTuple):
    """`move` is (down, right) in pixels, or None where no peak stands out. `height` is in standard deviations."""

    spectrum: Array
    shift: Array | None
    height: float


class TiePoints(NamedTuple):
    """(n, 2) `places` in the earlier image, and how far down and right each lies in the later, of `tried` windows."""

    positions: Array
    shifts: Array
    windows_tried: int

    @classmethod
    def from_peaks(cls, windows: Sequence[Window], matches: Iterable[CorrelationPeak | None]) -> TiePoints:
        moves = {window: match.shift for match, window in zip(matches, windows) if match}
        found = {window: move for window, move in moves.items() if move is not None}
        places = [((window.top + window.bottom - 1) / 2, (window.left + window.right - 1) / 2) for window in found]
        return cls(np.reshape(places, (-1, 2)), np.reshape([*found.values()], (-1, 2)), len(moves))


def take_evenly(items: Any, most: int) -> Any:
    return items[:: max(-(-len(items) // most), 1)]


def matching_features(tile: Tile, records: PairMetadata) -> Tile:
    """What is matched: a few bands on one scale, or the strength of edges where the sensors are unlike."""
    dates = []
    for image, record in zip((tile.before, tile.after), records):
        planes = _standard(take_evenly(image, _MOST_BANDS), tile.valid, record.quantity.is_linear_radar)
        if not is_comparable_pair(records):
            edges = [
                vector_norm(central_differences(plane, tile.valid)) for plane in gaussian_blur(planes, tile.valid, 1)
            ]
            planes = np.sqrt(np.sum(edges, axis=0))[None]
        dates.append(planes)
    return Tile(dates[0], dates[1], tile.valid)


def _standard(bands: Array, valid: Array, logarithm: bool) -> Array:
    """In widths of each band's usual range, and bounded: a wild value would be the only thing matched."""
    places = np.flatnonzero(valid)
    if not places.size:
        return np.zeros(bands.shape, np.float32)
    ranked = np.sort(take_pixels(bands, places[:: places.size // 500 | 1]))
    ranks = [int(share * ranked.shape[1]) for share in (0.02, 0.5, 0.98)]
    low, middle, high = ranked.T[ranks, :, None, None].astype(np.result_type(bands.dtype, np.float32))
    bands = bands if places.size == valid.size else np.where(valid, bands, middle)
    if logarithm:
        return np.log(np.maximum(bands, 0) / np.maximum(high, 1e-30) + 0.01).astype(np.float32)
    return np.clip((bands - middle) / np.where(high > low, high - low, 1), -3, 3).astype(np.float32, copy=False)


def phase_correlate(
    tile: Tile, side: int, max_shift_fraction: float = 0.25, min_valid_fraction: float = MIN_VALID_FRACTION
) -> CorrelationPeak | None:
    """Of a tile of `appearance`, padded to a square. It looks as far as `reach` sides. None if too little is valid."""
    if np.count_nonzero(tile.valid) <= min_valid_fraction * side**2:
        return None
    spectrum = _cross_spectrum(tile, side)
    surface = fft.irfft2(spectrum, (side, side))
    highest = np.array(np.unravel_index(surface.argmax(), surface.shape))
    move = (highest + side // 2) % side - float(side // 2)  # The surface wraps around: its far half is negative.
    height = float(surface.max() / (surface.std() + 1e-30))
    if height <= _LEAST_PEAK or np.abs(move).max() > max_shift_fraction * side:
        return CorrelationPeak(spectrum, None, 0.0)
    for step in (0.16, 0.02):  # Look closer, twice.
        offsets = step * np.arange(-4, 5)
        closer = correlation_at(spectrum, move[0] + offsets, move[1] + offsets)
        move += offsets[list(np.unravel_index(closer.argmax(), closer.shape))]
    return CorrelationPeak(spectrum, move, height)


def edge_correlation(tile: Tile) -> float:
    """The correlation of the two dates' gradients, in a tile of `appearance`."""
    before, after = (
        np.ravel([central_differences(plane, tile.valid) for plane in gaussian_blur(image, tile.valid, 1)])
        for image in (tile.before, tile.after)
    )
    return float(abs(before @ after) / (np.linalg.norm(before) * np.linalg.norm(after) + 1e-30))


def _cross_spectrum(tile: Tile, side: int) -> Array:
    """The phase differences between the dates, summed over the bands and weighted towards the low frequencies.

    Only the half that `rfft2` gives is kept, as the other mirrors it.
    """
    planes, is_whole = np.concatenate(tile.dates), tile.valid.all()
    sums = (planes if is_whole else planes * tile.valid).sum(axis=(1, 2), keepdims=True)
    centred = fill_nodata(planes - sums / np.float32(np.count_nonzero(tile.valid)), tile.valid, 4)
    spectra = fft.rfft2(np.multiply(centred, _taper(*tile.valid.shape), dtype=np.float32), (side, side))
    cross_power = (spectra[len(tile.before) :] * spectra[: len(tile.before)].conj()).sum(axis=0)
    return cross_power * (_frequency_weights(side) / (np.abs(cross_power) + 1e-30))


@lru_cache(8)
def _taper(rows: int, columns: int) -> Array:
    """The window's frame is no edge."""
    return np.outer(np.hanning(rows), np.hanning(columns)).astype(np.float32)


@lru_cache(8)
def _frequency_weights(side: int) -> Array:
    squares = fft.fftfreq(side)[:, None] ** 2 + fft.rfftfreq(side) ** 2
    return np.exp(-squares / (2 * _FREQUENCY_SIGMA**2)).astype(np.float32)


@lru_cache(8)
def _waves(side: int) -> tuple[Array, Array, Array]:
    """Each frequency's turn in a pixel, down and across, and how often each across stands in a whole spectrum."""
    across = np.arange(side // 2 + 1) / side
    return 2j * np.pi * fft.fftfreq(side), 2j * np.pi * across, np.where(2 * across % 1 == 0, 1, 2)


def correlation_at(spectrum: Array, rows: Array, columns: Array) -> Array:
    """The inverse Fourier transform on a small grid of shifts, which need not be whole pixels."""
    down, across, times = _waves(len(spectrum))
    return (np.exp(rows[:, None] * down) @ spectrum @ (times * np.exp(columns[:, None] * across)).T).real
