"""Neighbourhood filters that missing pixels do not bias."""

from __future__ import annotations

from functools import lru_cache
from typing import Callable

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..base.scene import Array, Tile, strips

_BIWEIGHT_REACH, _FAR_AWAY = 1.6, 1e6
_STRIDED_COLUMNS = 128  # Of a transposed image, so many stay in the cache.
_RUN = 2**16  # Values of a flattened image that are worked on at a time, to stay in the cache
_ROWS_PER_PRODUCT = 8  # More would multiply mostly zeros.


def clamp(values: Array, low: float | Array, high: float | Array, out: Array | None = None) -> Array:
    """`np.clip`, in place unless there is an `out`. It is several times faster than that on numpy 1."""
    out = values if out is None else out
    row = np.zeros(values.shape[-1], values.dtype)  # numpy vectorises against a row, but not against a number.
    return np.minimum(np.maximum(values, row + low, out=out), row + high, out=out)


def at_least(values: Array, low: float) -> Array:
    """`np.maximum` with a number, by the same trick."""
    return np.maximum(values, np.full(values.shape[-1], low, values.dtype))


def at_most(values: Array, high: float) -> Array:
    return np.minimum(values, np.full(values.shape[-1], high, values.dtype))


def in_strips(pointwise: Callable[[Array], Array], image: Array, out: Array | None = None) -> Array:
    """What a function that treats each pixel alone gives for (..., rows, columns), a few rows at a time.

    Its intermediate results then stay in the processor's cache.
    """
    for rows in strips(image):
        part = pointwise(image[..., rows, :])
        if out is None:
            out = np.empty((*part.shape[:-2], image.shape[-2], part.shape[-1]), part.dtype)
        out[..., rows, :] = part
    return np.asarray(out)


def gaussian_taps(sigma: float, radius: int | None = None) -> Array:
    radius = int(3 * sigma + 0.5) if radius is None else radius
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return taps / taps.sum()


def box_taps(radius: int) -> Array:
    return np.full(2 * radius + 1, 1 / (2 * radius + 1))


def separable(image: Array, taps: Array, across: Array | None = None) -> Array:
    """Correlate the last two axes of finite floats with an odd number of `taps` (the last with `across`).

    Edges are mirrored. As small matrix products this takes a fifth of the time of scipy's `correlate1d`.
    """
    result, halfway = np.empty(image.shape, image.dtype), np.empty(image.shape[-2:], image.dtype)
    for index in np.ndindex(image.shape[:-2]):
        _filter_down(np.ascontiguousarray(image[index]), taps, halfway)
        _filter_down(halfway.T, taps if across is None else across, result[index].T)
    return result


def _filter_down(image: Array, taps: Array, result: Array) -> None:
    """Each block of the result's rows is one matrix times the image's rows around it."""
    rows, radius, weights = len(image), len(taps) // 2, tuple(taps.tolist())
    blocks = max(rows - 2 * radius, 0) // _ROWS_PER_PRODUCT
    if blocks:
        matrix = _sliding_taps(weights, _ROWS_PER_PRODUCT, image.dtype.char)
        sources, targets = _blocks(image, blocks, matrix.shape[1]), _blocks(result[radius:], blocks, len(matrix))
        width = image.shape[1] if image.flags.c_contiguous else _STRIDED_COLUMNS
        for left in range(0, image.shape[1], width):
            np.matmul(matrix, sources[..., left : left + width], out=targets[..., left : left + width])
    for start, stop in ((0, min(radius, rows)), (radius + blocks * _ROWS_PER_PRODUCT, rows)):
        if start < stop:
            around = np.arange(start - radius, stop + radius) % (2 * rows)
            mirrored = np.minimum(around, 2 * rows - 1 - around)
            result[start:stop] = _sliding_taps(weights, stop - start, image.dtype.char) @ image[mirrored]


@lru_cache(256)
def _sliding_taps(taps: tuple[float, ...], rows: int, dtype: str) -> Array:
    """The matrix whose every row holds the taps, one place further right than the row above."""
    return np.array([(0,) * row + taps + (0,) * (rows - 1 - row) for row in range(rows)], dtype)


def _blocks(image: Array, count: int, height: int) -> Array:
    """A view of `height` rows from the start of each block."""
    return as_strided(image, (count, height, image.shape[1]), (_ROWS_PER_PRODUCT * image.strides[0], *image.strides))


def correlate(image: Array, kernel: Array) -> Array:
    """With a small square kernel, mirroring edges. An even one reaches further down and right."""
    (rows, columns), size = image.shape, len(kernel)
    width, flat = columns + size - 1, np.pad(image, ((size - 1) // 2, size // 2), "symmetric").ravel()
    result, term = np.zeros(rows * width, image.dtype), np.empty(_RUN, image.dtype)
    for start in range(0, rows * width - size + 1, _RUN):
        total = result[start : min(start + _RUN, rows * width - size + 1)]
        for (down, across), weight in np.ndenumerate(kernel.astype(image.dtype)):
            total += np.multiply(flat[start + down * width + across :][: len(total)], weight, out=term[: len(total)])
    return result.reshape(rows, width)[:, :columns]


def smooth(image: Array, valid: Array, taps: Array) -> Array:
    """The weighted mean of each pixel's valid neighbours; zero where there is none."""
    if valid.all():
        return separable(image, taps)
    return separable(np.where(valid, image, 0), taps) / at_least(separable(valid.astype(image.dtype), taps), 1e-12)


def blur(image: Array, valid: Array, sigma: float) -> Array:
    """`smooth` with a Gaussian. One under half a pixel would do next to nothing, and is skipped."""
    return image if sigma < 0.5 else smooth(image, valid, gaussian_taps(sigma))


def bilateral(image: Array, guide: Array, valid: Array, step: int, tolerance: float) -> Array:
    """The mean of each pixel and its eight valid neighbours `step` away, weighted by their likeness in `guide`.

    A neighbour counts about a third at a distance of `tolerance` in the (bands, rows, columns) guide, and nothing from
    half as far again.
    """
    rows, columns = image.shape
    width, reach = columns + step, np.float32(_BIWEIGHT_REACH * tolerance)
    # Flattened, each neighbour is one shift. Missing pixels and the frame are put out of reach of all others.
    values = np.zeros((rows + step + 1, width), np.float32)
    looks = np.full((len(guide), *values.shape), _FAR_AWAY, np.float32)
    values[:rows, :columns] = image
    np.multiply(guide, 1 / reach, out=looks[:, :rows, :columns])
    if not valid.all():
        np.copyto(looks[0, :rows, :columns], _FAR_AWAY, where=~valid)
    values, looks = values.ravel(), looks.reshape(len(guide), -1)
    total, weights = values.copy(), np.ones_like(values)
    weight, term, ones = np.ones((3, _RUN), np.float32)
    for start in range(0, rows * width, len(weight)):
        here = slice(start, min(start + len(weight), rows * width))
        weight, term, ones = (buffer[: here.stop - start] for buffer in (weight, term, ones))
        for shift in (step, step * (width - 1), step * width, step * (width + 1)):
            there = slice(start + shift, here.stop + shift)
            np.square(np.subtract(looks[0, here], looks[0, there], out=weight), out=weight)
            for band in looks[1:]:
                weight += np.square(np.subtract(band[here], band[there], out=term), out=term)
            np.square(np.subtract(ones, np.minimum(weight, ones, out=weight), out=weight), out=weight)
            for one, other in ((here, there), (there, here)):
                total[one] += np.multiply(weight, values[other], out=term)
                weights[one] += weight
    total /= weights
    return total.reshape(-1, width)[:rows, :columns]


def fill(image: Array, valid: Array, radius: int) -> Array:
    """Give missing pixels the mean of the valid ones nearby, so that a later filter sees no edge at a hole."""
    return image if valid.all() else np.where(valid, image, smooth(image, valid, box_taps(radius)))


def gradients(image: Array, valid: Array) -> Array:
    """The differences across each pixel, downwards and to the right; zero where one reaches a missing pixel."""
    steps = np.zeros((2, *image.shape), np.float32)
    np.subtract(image[2:], image[:-2], out=steps[0, 1:-1])
    np.subtract(image[:, 2:], image[:, :-2], out=steps[1, :, 1:-1])
    if not valid.all():
        np.copyto(steps[0, 1:-1], 0, where=~(valid[2:] & valid[:-2]))
        np.copyto(steps[1, :, 1:-1], 0, where=~(valid[:, 2:] & valid[:, :-2]))
    return steps


def halved(image: Array, valid: Array) -> tuple[Array, Array]:
    """The mean of the valid pixels in each block of two by two, and the blocks that have any."""
    if valid.all():
        return block_mean(image, 2), valid[::2, ::2]
    shares = block_mean(valid, 2)
    return block_mean(image * valid, 2) / np.maximum(shares, 0.25), shares > 0


def dilated(mask: Array, radius: int) -> Array:
    """A mask grown by a square. For the few pixels that we need, shifted copies are much faster than scipy."""
    grown = mask.copy()
    for view in (grown, grown.T) if mask.any() else ():
        for _ in range(radius):
            view[1:] |= view[:-1]
            view[:-1] |= view[1:]
    return grown


def sum_3x3(counts: Array) -> Array:
    """Of each pixel and its neighbours, with zeros beyond the edges."""
    padded = np.pad(counts, 1)
    rows = padded[:-2] + padded[1:-1] + padded[2:]
    return rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]


def difference_image(tile: Tile, limit: float, radius: int) -> Array:
    """The change magnitude, with outliers cut down to `limit` and holes filled for a filter of this radius."""
    return fill(at_most(tile.magnitude(), limit), tile.valid, radius)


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


def enlarge(image: Array, factor: int, shape: tuple[int, ...] = ()) -> Array:
    """Undo `block_mean`'s reduction by repeating pixels, and cut the result down to any `shape`."""
    *bands, rows, columns = image.shape
    blocks = np.empty((*bands, rows, factor, columns * factor), image.dtype)
    wide = blocks[..., 0, :]
    for offset in range(factor):  # Several times faster than `np.repeat`
        wide[..., offset::factor] = image
    blocks[..., 1:, :] = wide.copy()[..., None, :]
    whole = blocks.reshape(*bands, rows * factor, columns * factor)
    return whole[..., : shape[-2], : shape[-1]] if shape else whole
