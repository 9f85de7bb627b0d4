"""Tie points by phase correlation: where windows of the earlier image lie in the later one, to a fraction of a pixel.

Shifting an image changes only the phases of its Fourier transform, so the inverse transform of the two dates' phase
differences has one sharp peak, which lies at the shift. Windows on changed land, cloud or water have no such peak.
"""

from __future__ import annotations

import math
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

MIN_VALID_FRACTION = 0.6  # Of a window's pixels
_MAX_BANDS = 4
_MIN_PEAK_HEIGHT = 6.0  # Standard deviations of the correlation surface; about 4% of unrelated windows pass it.
_FREQUENCY_SIGMA = 0.2  # Cycles per pixel. Higher frequencies hold mostly noise and aliasing.
_SUBPIXEL_STEPS = (0.16, 0.02)  # Pixels. The peak is located on a 9 x 9 grid with each spacing in turn.


class CorrelationPeak(NamedTuple):
    """The result of phase correlation in one window.

    `shift` is (down, right) in pixels, or None if no peak stands out. `height` is in standard deviations of the
    correlation surface, and `spectrum` is that surface's Fourier transform.
    """

    spectrum: Array
    shift: Array | None
    height: float


class TiePoints(NamedTuple):
    """The (n, 2) `positions` of window centres in the earlier image, and their (n, 2) `shifts` in the later one.

    `windows_tried` counts the windows with enough valid pixels, whether or not they gave a tie point.
    """

    positions: Array
    shifts: Array
    windows_tried: int

    @classmethod
    def from_peaks(cls, windows: Sequence[Window], peaks: Iterable[CorrelationPeak | None]) -> TiePoints:
        """Collect the windows for which `phase_correlate` found a shift."""
        tried = {window: peak.shift for peak, window in zip(peaks, windows) if peak}
        shifts = {window: shift for window, shift in tried.items() if shift is not None}
        centres = [((window.top + window.bottom - 1) / 2, (window.left + window.right - 1) / 2) for window in shifts]
        return cls(np.reshape(centres, (-1, 2)), np.reshape([*shifts.values()], (-1, 2)), len(tried))


def phase_correlate(
    features: Tile, side: int, max_shift_fraction: float = 0.25, min_valid_fraction: float = MIN_VALID_FRACTION
) -> CorrelationPeak | None:
    """Measure the shift in a tile of `matching_features`, which is padded to a square of `side` pixels.

    Both fractions refer to that square. Return None if too few pixels are valid.
    """
    if np.count_nonzero(features.valid) <= min_valid_fraction * side**2:
        return None
    spectrum = _cross_power_spectrum(features, side)
    surface = fft.irfft2(spectrum, (side, side))
    peak_index = np.array(np.unravel_index(surface.argmax(), surface.shape))
    shift = (peak_index + side // 2) % side - float(side // 2)  # The surface wraps around: its far half is negative.
    height = float(surface.max() / (surface.std() + 1e-30))
    if height <= _MIN_PEAK_HEIGHT or np.abs(shift).max() > max_shift_fraction * side:
        return CorrelationPeak(spectrum, None, 0.0)
    for step in _SUBPIXEL_STEPS:
        offsets = step * np.arange(-4, 5)
        upsampled = correlation_at(spectrum, shift[0] + offsets, shift[1] + offsets)
        shift += offsets[list(np.unravel_index(upsampled.argmax(), upsampled.shape))]
    return CorrelationPeak(spectrum, shift, height)


def correlation_at(spectrum: Array, rows: Array, columns: Array) -> Array:
    """Evaluate the correlation surface on a small grid of fractional shifts, by a matrix-multiply inverse DFT."""
    row_exponents, column_exponents, multiplicity = _dft_terms(len(spectrum))
    row_basis = np.exp(rows[:, None] * row_exponents)
    column_basis = multiplicity * np.exp(columns[:, None] * column_exponents)
    return (row_basis @ spectrum @ column_basis.T).real


def matching_features(tile: Tile, metadata: PairMetadata) -> Tile:
    """Return what is matched of a raw tile: a few standardised bands, or for a multimodal pair the edge strength."""
    dates = []
    for image, image_metadata in zip(tile.dates, metadata):
        planes = _standardise(take_evenly(image, _MAX_BANDS), tile.valid, image_metadata.quantity.is_linear_radar)
        if not is_comparable_pair(metadata):
            edges = [vector_norm(gradient) for gradient in _smoothed_gradients(planes, tile.valid)]
            planes = np.sqrt(np.sum(edges, axis=0))[None]
        dates.append(planes)
    return Tile(dates[0], dates[1], tile.valid)


def edge_correlation(features: Tile) -> float:
    """Return the absolute correlation of the two dates' gradients, in a tile of `matching_features`."""
    before, after = (np.ravel(_smoothed_gradients(image, features.valid)) for image in features.dates)
    return float(abs(before @ after) / (np.linalg.norm(before) * np.linalg.norm(after) + 1e-30))


def take_evenly(items: Any, limit: int) -> Any:
    """Return every n-th item of a sequence or an array, so that at most `limit` remain."""
    return items[:: max(math.ceil(len(items) / limit), 1)]


def _smoothed_gradients(planes: Array, valid: Array) -> list[Array]:
    return [central_differences(plane, valid) for plane in gaussian_blur(planes, valid, 1)]


def _standardise(bands: Array, valid: Array, take_logarithm: bool) -> Array:
    """Scale (bands, rows, columns) by robust percentiles, and clip them or take their logarithm.

    Either bounds the extreme values, which would otherwise be the only thing matched.
    """
    indices = np.flatnonzero(valid)
    if not indices.size:
        return np.zeros(bands.shape, np.float32)
    stride = indices.size // 500 | 1  # Odd, so that it does not follow the same few columns of a window
    ordered = np.sort(take_pixels(bands, indices[::stride]))
    ranks = [int(quantile * ordered.shape[1]) for quantile in (0.02, 0.5, 0.98)]
    low, median, high = ordered.T[ranks, :, None, None].astype(np.result_type(bands.dtype, np.float32))
    if indices.size < valid.size:
        bands = np.where(valid, bands, median)
    if take_logarithm:
        return np.log(np.maximum(bands, 0) / np.maximum(high, 1e-30) + 0.01).astype(np.float32)
    return np.clip((bands - median) / np.where(high > low, high - low, 1), -3, 3).astype(np.float32, copy=False)


def _cross_power_spectrum(features: Tile, side: int) -> Array:
    """Return the cross-power spectrum, summed over the bands, normalised and low-pass filtered.

    Only the half that `rfft2` gives is kept, as the other mirrors it.
    """
    bands = len(features.before)
    valid = features.valid
    planes = np.concatenate(features.dates)
    sums = (planes if valid.all() else planes * valid).sum(axis=(1, 2), keepdims=True)
    centred = fill_nodata(planes - sums / np.float32(np.count_nonzero(valid)), valid, 4)
    spectra = fft.rfft2(np.multiply(centred, _hann_window(*valid.shape), dtype=np.float32), (side, side))
    cross_power = (spectra[bands:] * spectra[:bands].conj()).sum(axis=0)
    return cross_power * (_low_pass_weights(side) / (np.abs(cross_power) + 1e-30))


@lru_cache(8)
def _hann_window(rows: int, columns: int) -> Array:
    """Return the taper that keeps a window's border from acting as an edge."""
    return np.outer(np.hanning(rows), np.hanning(columns)).astype(np.float32)


@lru_cache(8)
def _low_pass_weights(side: int) -> Array:
    squared_frequencies = fft.fftfreq(side)[:, None] ** 2 + fft.rfftfreq(side) ** 2
    return np.exp(-squared_frequencies / (2 * _FREQUENCY_SIGMA**2)).astype(np.float32)


@lru_cache(8)
def _dft_terms(side: int) -> tuple[Array, Array, Array]:
    """Return 2 pi i f for the rows and the columns of a half spectrum, and each column's count in the full one."""
    column_frequencies = np.arange(side // 2 + 1) / side
    multiplicity = np.where(2 * column_frequencies % 1 == 0, 1, 2)  # Zero and the Nyquist frequency have no mirror.
    return 2j * np.pi * fft.fftfreq(side), 2j * np.pi * column_frequencies, multiplicity
