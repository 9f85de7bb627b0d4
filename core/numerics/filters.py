"""Neighbourhood filters that missing pixels do not bias.

Between an image and its coarser form, whose pixels are square blocks.

An image's values between its pixels. scipy's `map_coordinates` gives the same, in several times as long.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..base.jobs import check_cancelled
from ..base.types import Array
from ..base.windows import Tile
from .matrices import matmul

_RUN = 2**16  # Values of a flattened image that are worked on at a time, to stay in the cache


def gaussian_kernel(sigma: float, radius: int | None = None) -> Array:
    radius = int(3 * sigma + 0.5) if radius is None else radius
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return taps / taps.sum()


def box_kernel(radius: int) -> Array:
    return np.full(2 * radius + 1, 1 / (2 * radius + 1))


def correlate_separable(image: Array, taps: Array, across: Array | None = None) -> Array:
    """Correlate the last two axes of floats with an odd number of `taps` (the last with `across`), mirroring edges.

    Sums of shifted views, which numpy vectorises, are several times faster than scipy's `correlate1d`.
    """
    return _correlated(image, (taps[:, None], (taps if across is None else across)[None]))


def correlate(image: Array, kernel: Array) -> Array:
    """With a small kernel, mirroring edges. An even one reaches further down and right."""
    return _correlated(image, [kernel])


def _correlated(image: Array, kernels: Sequence[Array]) -> Array:
    """With each kernel in turn. Small planes go through together, as Python's own steps would take most of the time."""
    planes = image.reshape(-1, *image.shape[-2:])
    result, together = np.empty(planes.shape, image.dtype), max(_RUN // (2 * planes[0].size), 1)
    for first in range(0, len(planes), together):
        check_cancelled()
        group = slice(first, first + together)
        _correlate_into(result[group], planes[group], kernels)
    return result.reshape(image.shape)


def _correlate_into(result: Array, planes: Array, kernels: Sequence[Array]) -> None:
    """In the flattened planes every neighbour is one shift away, so `einsum` can sum a kernel's shifted views."""
    reach_down, reach_across = (sum(kernel.shape[axis] - 1 for kernel in kernels) for axis in (0, 1))
    padded = _mirrored(planes, reach_down, reach_across)
    width, item = padded.shape[2], planes.itemsize
    height = max(_RUN // width, 8)
    for top in range(0, planes.shape[1], height):
        part = padded[:, top : top + height + reach_down]
        values = part.ravel()
        for kernel in kernels:
            length = len(values) - (len(kernel) - 1) * width - (kernel.shape[1] - 1)
            shifted: Array = np.ndarray((*kernel.shape, length), planes.dtype, values, 0, (width * item, item, item))
            values = np.einsum("ij,ijn->n", kernel.astype(planes.dtype), shifted, order="F")  # Pixels run fastest.
        strip = result[:, top : top + height]
        strip[:] = np.ndarray(strip.shape, planes.dtype, values, 0, (part[0].nbytes, width * item, item))


def _mirrored(planes: Array, more_rows: int, more_columns: int) -> Array:
    """Padded as by `np.pad` with "symmetric", in less time. An odd amount puts more at the end."""
    (count, rows, columns), top, left = planes.shape, more_rows // 2, more_columns // 2
    bottom, right = more_rows - top, more_columns - left
    if bottom > rows or right > columns:
        return np.ascontiguousarray(np.pad(planes, ((0, 0), (top, bottom), (left, right)), "symmetric"))
    padded = np.empty((count, rows + more_rows, columns + more_columns), planes.dtype)
    middle = padded[:, top : top + rows]
    middle[..., left : left + columns] = planes
    middle[..., :left], middle[..., left + columns :] = planes[..., :left][..., ::-1], planes[..., ::-1][..., :right]
    padded[:, :top], padded[:, top + rows :] = middle[:, :top][:, ::-1], middle[:, ::-1][:, :bottom]
    return padded


def normalised_convolution(image: Array, valid: Array, taps: Array) -> Array:
    """The weighted mean of each pixel's valid neighbours; zero where there is none."""
    if valid.all():
        return correlate_separable(image, taps)
    present = image.copy()
    np.copyto(present, 0, where=~valid)
    sums = correlate_separable(present, taps)
    sums /= np.maximum(correlate_separable(valid.astype(image.dtype), taps), 1e-12)
    return sums


def gaussian_blur(image: Array, valid: Array, sigma: float) -> Array:
    """`smooth` with a Gaussian. One under half a pixel would do next to nothing, and is skipped."""
    return image if sigma < 0.5 else normalised_convolution(image, valid, gaussian_kernel(sigma))


def fill_nodata(image: Array, valid: Array, radius: int) -> Array:
    """Give missing pixels the mean of the valid ones nearby, so that a later filter sees no edge at a hole."""
    return image if valid.all() else np.where(valid, image, normalised_convolution(image, valid, box_kernel(radius)))


def central_differences(image: Array, valid: Array) -> Array:
    """The differences across each pixel, downwards and to the right; zero where one reaches a missing pixel."""
    steps, flat = np.empty((2, *image.shape), np.float32), image.ravel()
    np.subtract(image[2:], image[:-2], out=steps[0, 1:-1])
    np.subtract(flat[2:], flat[:-2], out=steps[1].ravel()[1:-1])
    steps[0, :1] = steps[0, -1:] = steps[1, :, :1] = steps[1, :, -1:] = 0
    if not valid.all():
        np.copyto(steps[0, 1:-1], 0, where=~(valid[2:] & valid[:-2]))
        np.copyto(steps[1, :, 1:-1], 0, where=~(valid[:, 2:] & valid[:, :-2]))
    return steps


def sum_3x3(counts: Array) -> Array:
    """Of each pixel and its neighbours, with zeros beyond the edges."""
    padded = np.pad(counts, 1)
    rows = padded[:-2] + padded[1:-1] + padded[2:]
    return rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]


def difference_image(tile: Tile, limit: float, radius: int) -> Array:
    """The change magnitude, with outliers cut down to `limit` and holes filled for a filter of this radius."""
    return fill_nodata(np.minimum(tile.magnitude(), limit), tile.valid, radius)


def downsample_by_two(image: Array, valid: Array) -> tuple[Array, Array]:
    """The mean of the valid pixels in each block of two by two, and the blocks that have any."""
    if valid.all():
        return block_mean(image, 2), valid[::2, ::2]
    shares = block_mean(valid, 2)
    return block_mean(image * valid, 2) / np.maximum(shares, 0.25), shares > 0


def pad_to_multiple(image: Array, multiple: int) -> Array:
    """Mirror the bottom and right edges until both sides are multiples of `multiple`."""
    padding = [(0, 0)] * (image.ndim - 2) + [(0, -side % multiple) for side in image.shape[-2:]]
    return np.pad(image, padding, "symmetric") if np.any(padding) else image


def block_mean(image: Array, side: int) -> Array:
    """Reduce the last two axes by averaging `side` x `side` blocks."""
    padded = pad_to_multiple(image, side)
    rows = _total([padded[..., offset::side, :] for offset in range(side)])
    blocks = _total([rows[..., offset::side] for offset in range(side)])
    blocks /= np.float32(side * side)
    return blocks


def _total(parts: list[Array]) -> Array:
    total = np.add(parts[0], parts[1] if parts[1:] else 0, dtype=np.float32, casting="unsafe")
    for part in parts[2:]:
        total += part
    return total


def upsample_nearest(image: Array, factor: int, shape: tuple[int, ...] = ()) -> Array:
    """Undo `block_mean`'s reduction by repeating pixels, and cut the result down to any `shape`."""
    whole = image.repeat(factor, axis=-1).repeat(factor, axis=-2)
    return whole[..., : shape[-2], : shape[-1]] if shape else whole


# Filtering with these gives the coefficients of the cubic spline through the pixels (Unser 1999). They never end, but
# beyond seven pixels are less than a ten-thousandth.
_TO_SPLINE = (3**0.5 - 2) ** np.abs(np.arange(-7, 8))
# The weights of the pixels around a place, as polynomials in how far it lies beyond a pixel, from the constant term up
_LINE = np.array([[1, -1], [0, 1]])
_SPLINE = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
_INTERPOLATION_CHUNK_VALUES = 2**19


def interpolate(image: Array, coordinates: Array, linear: bool) -> Array:
    """(bands, rows, columns) floats at (2, ...) rows and columns, by a cubic spline unless it is to be `linear`.

    Beyond its edges, the image is mirrored for one pixel and then level.
    """
    polynomials = (_LINE if linear else _SPLINE).astype(image.dtype)
    taps, margin = len(polynomials), len(polynomials) // 2 + 1
    coefficients = image if linear else correlate_separable(image, _TO_SPLINE / _TO_SPLINE.sum())
    padded = np.pad(coefficients, [(0, 0), (margin, margin), (margin, margin)], "symmetric")
    width, flat = padded.shape[2], padded.reshape(len(image), -1)
    steps = np.arange(taps) + 2  # From the pixel before a place to its taps, in the padded image
    neighbours, last = (steps[:, None] * width + steps).reshape(-1, 1), np.array(image.shape[1:])[:, None]

    wanted = coordinates.reshape(2, -1)
    values = np.empty((len(image), wanted.shape[1]), image.dtype)
    run = max(_INTERPOLATION_CHUNK_VALUES // (len(image) * taps**2), 256)
    for start in range(0, wanted.shape[1], run):
        held = np.clip(wanted[:, start : start + run], -1, last.astype(wanted.dtype))
        pixels = np.floor(held)
        down, across = (matmul(polynomials, _powers(part, taps)) for part in (held - pixels).astype(image.dtype))
        rows, columns = pixels.astype(np.intp)
        around = flat.take(rows * width + columns + neighbours, axis=1, mode="clip")
        weights = (down[:, None] * across).reshape(taps**2, -1)
        np.einsum("btn,tn->bn", around, weights, out=values[:, start : start + run])
    return values.reshape(len(image), *coordinates.shape[1:])


def _powers(fractions: Array, count: int) -> Array:
    powers = np.ones((count, len(fractions)), fractions.dtype)
    for power in range(1, count):
        np.multiply(powers[power - 1], fractions, out=powers[power])
    return powers
