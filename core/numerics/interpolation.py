"""An image's values between its pixels. scipy's `map_coordinates` gives the same, in several times as long."""

from __future__ import annotations

import numpy as np

from ..base.scene import Array
from .filters import separable
from .vectors import mix

# Filtering with these gives the coefficients of the cubic spline through the pixels (Unser 1999). They never end, but
# beyond seven pixels are less than a ten-thousandth.
_TO_SPLINE = (3**0.5 - 2) ** np.abs(np.arange(-7, 8))
# The weights of the pixels around a place, as polynomials in how far it lies beyond a pixel, from the constant term up
_LINE = np.array([[1, -1], [0, 1]])
_SPLINE = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
_VALUES_AT_A_TIME = 2**19


def interpolated(image: Array, places: Array, linear: bool) -> Array:
    """(bands, rows, columns) floats at (2, ...) rows and columns, by a cubic spline unless it is to be `linear`.

    Beyond its edges, the image is mirrored for one pixel and then level.
    """
    polynomials = (_LINE if linear else _SPLINE).astype(image.dtype)
    taps, margin = len(polynomials), len(polynomials) // 2 + 1
    coefficients = image if linear else separable(image, _TO_SPLINE / _TO_SPLINE.sum())
    padded = np.pad(coefficients, [(0, 0), (margin, margin), (margin, margin)], "symmetric")
    width, flat = padded.shape[2], padded.reshape(len(image), -1)
    steps = np.arange(taps) + 2  # From the pixel before a place to its taps, in the padded image
    neighbours, last = (steps[:, None] * width + steps).reshape(-1, 1), np.array(image.shape[1:])[:, None]

    wanted = places.reshape(2, -1)
    values = np.empty((len(image), wanted.shape[1]), image.dtype)
    run = max(_VALUES_AT_A_TIME // (len(image) * taps**2), 256)
    for start in range(0, wanted.shape[1], run):
        held = np.clip(wanted[:, start : start + run], -1, last.astype(wanted.dtype))
        pixels = np.floor(held)
        down, across = (mix(polynomials, _powers(part, taps)) for part in (held - pixels).astype(image.dtype))
        rows, columns = pixels.astype(np.intp)
        around = flat.take(rows * width + columns + neighbours, axis=1, mode="clip")
        weights = (down[:, None] * across).reshape(taps**2, -1)
        np.einsum("btn,tn->bn", around, weights, out=values[:, start : start + run])
    return values.reshape(len(image), *places.shape[1:])


def _powers(fractions: Array, count: int) -> Array:
    powers = np.ones((count, len(fractions)), fractions.dtype)
    for power in range(1, count):
        np.multiply(powers[power - 1], fractions, out=powers[power])
    return powers
