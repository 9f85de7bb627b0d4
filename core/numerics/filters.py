"""Neighbourhood filters that missing pixels do not bias."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..base.jobs import check_cancelled
from ..base.scene import Array, Tile

_RUN = 2**16  # Values of a flattened image that are worked on at a time, to stay in the cache


def gaussian_taps(sigma: float, radius: int | None = None) -> Array:
    radius = int(3 * sigma + 0.5) if radius is None else radius
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return taps / taps.sum()


def box_taps(radius: int) -> Array:
    return np.full(2 * radius + 1, 1 / (2 * radius + 1))


def separable(image: Array, taps: Array, across: Array | None = None) -> Array:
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


def smooth(image: Array, valid: Array, taps: Array) -> Array:
    """The weighted mean of each pixel's valid neighbours; zero where there is none."""
    if valid.all():
        return separable(image, taps)
    present = image.copy()
    np.copyto(present, 0, where=~valid)
    sums = separable(present, taps)
    sums /= np.maximum(separable(valid.astype(image.dtype), taps), 1e-12)
    return sums


def blur(image: Array, valid: Array, sigma: float) -> Array:
    """`smooth` with a Gaussian. One under half a pixel would do next to nothing, and is skipped."""
    return image if sigma < 0.5 else smooth(image, valid, gaussian_taps(sigma))


def fill_holes(image: Array, valid: Array, radius: int) -> Array:
    """Give missing pixels the mean of the valid ones nearby, so that a later filter sees no edge at a hole."""
    return image if valid.all() else np.where(valid, image, smooth(image, valid, box_taps(radius)))


def gradients(image: Array, valid: Array) -> Array:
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
    return fill_holes(np.minimum(tile.magnitude(), limit), tile.valid, radius)
