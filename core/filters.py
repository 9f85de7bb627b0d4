"""Neighbourhood filters that missing pixels do not bias."""

from __future__ import annotations

from typing import Callable

import numpy as np

from .libraries import ndimage
from .scene import Array, Tile


def clamp(values: Array, low: float | Array, high: float | Array) -> Array:
    """`np.clip` in place, several times faster than that on numpy 1."""
    return np.minimum(np.maximum(values, low, out=values), high, out=values)


def gaussian_taps(sigma: float, radius: int | None = None) -> Array:
    radius = int(3 * sigma + 0.5) if radius is None else radius
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return taps / taps.sum()


def box_taps(radius: int) -> Array:
    return np.full(2 * radius + 1, 1 / (2 * radius + 1))


def separable(image: Array, taps: Array, across: Array | None = None) -> Array:
    """Correlate the last two axes with `taps` (or the last with `across`), mirroring the edges."""
    down = ndimage.correlate1d(image, taps, axis=-2)
    return ndimage.correlate1d(down, taps if across is None else across, axis=-1, output=down)


def smooth(image: Array, valid: Array, taps: Array) -> Array:
    """The weighted mean of each pixel's valid neighbours; zero where there is none."""
    return _over_valid(lambda values: separable(values, taps), image, valid)


def blur(image: Array, valid: Array, sigma: float) -> Array:
    """`smooth` with a Gaussian. A narrow one does nothing, and a wide one is three box filters, which cost less."""
    if sigma < 3.5:
        return image if sigma < 0.5 else smooth(image, valid, gaussian_taps(sigma))

    def boxes(values: Array) -> Array:
        for axis in (-2, -2, -2, -1, -1, -1):
            values = ndimage.uniform_filter1d(values, 2 * int(sigma) + 1, axis)
        return values

    return _over_valid(boxes, image, valid)


def _over_valid(mean: Callable[[Array], Array], image: Array, valid: Array) -> Array:
    if valid.all():
        return mean(image)
    return mean(np.where(valid, image, 0)) / np.maximum(mean(valid.astype(image.dtype)), 1e-6)


def bilateral(image: Array, guide: Array, valid: Array, step: int, tolerance: float) -> Array:
    """The mean of each pixel and its eight valid neighbours `step` away, weighted by their likeness in `guide`.

    A neighbour counts 1/e at a distance of `tolerance` in the (bands, rows, columns) guide.
    """
    total, weights = image.copy(), np.ones_like(image)
    ahead, behind, level = slice(step, None), slice(None, -step), slice(None)
    for here, there in (
        ((level, ahead), (level, behind)),
        ((ahead, level), (behind, level)),
        ((ahead, ahead), (behind, behind)),
        ((ahead, behind), (behind, ahead)),
    ):
        distance = sum(np.square(band[here] - band[there]) for band in guide)
        weight = np.exp(np.maximum(distance * (-1 / tolerance**2), -30)) * (valid[here] & valid[there])
        for one, other in ((here, there), (there, here)):
            total[one] += weight * image[other]
            weights[one] += weight
    return total / weights


def fill(image: Array, valid: Array, radius: int) -> Array:
    """Give missing pixels the mean of the valid ones nearby, so that a later filter sees no edge at a hole."""
    return image if valid.all() else np.where(valid, image, smooth(image, valid, box_taps(radius)))


def difference_image(tile: Tile, limit: float, radius: int) -> Array:
    """The change magnitude, with outliers cut down to `limit` and holes filled for a filter of this radius."""
    return fill(np.minimum(tile.magnitude(), np.float32(limit)), tile.valid, radius)


def pad_to_multiple(image: Array, multiple: int) -> Array:
    """Mirror the bottom and right edges until both sides are multiples of `multiple`."""
    padding = [(0, 0)] * (image.ndim - 2) + [(0, -side % multiple) for side in image.shape[-2:]]
    return np.pad(image, padding, "symmetric") if np.any(padding) else image


def block_mean(image: Array, side: int) -> Array:
    """Reduce the last two axes by averaging `side` x `side` blocks."""
    padded = pad_to_multiple(image, side)
    rows = sum(padded[..., offset::side, :].astype(np.float32, copy=False) for offset in range(side))
    return np.asarray(sum(np.asarray(rows)[..., offset::side] for offset in range(side))) / np.float32(side * side)


def enlarge(image: Array, factor: int, shape: tuple[int, ...]) -> Array:
    """Undo `block_mean`'s reduction by repeating pixels."""
    return image.repeat(factor, -2).repeat(factor, -1)[..., : shape[-2], : shape[-1]]
