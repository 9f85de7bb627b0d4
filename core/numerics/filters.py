"""Neighbourhood filters that missing pixels do not bias."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Callable

import numpy as np

from ..base.scene import Array, Tile, strips

_BIWEIGHT_REACH, _FAR_AWAY = 1.6, 1e6
_RUN = 2**16  # Values of a flattened image that are worked on at a time, to stay in the cache


def clamp(values: Array, low: float | Array, high: float | Array, out: Array | None = None) -> Array:
    """`np.clip`, in place unless there is an `out`. It is several times faster than that on numpy 1."""
    out = values if out is None else out
    # numpy vectorises against an array, but not against a number.
    zeros = np.zeros(values.shape[-2 if values.ndim > 2 and np.isscalar(low) else -1 :], values.dtype)
    return np.minimum(np.maximum(values, zeros + low, out=out), zeros + high, out=out)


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
    """Correlate the last two axes of floats with an odd number of `taps` (the last with `across`), mirroring edges.

    Sums of shifted copies, which numpy vectorises, take a fifth of the time of scipy's `correlate1d`.
    """
    kernels = taps[:, None], (taps if across is None else across)[None]
    result = np.empty(image.shape, image.dtype)
    for index in np.ndindex(image.shape[:-2]):
        _correlate_in_turn(image[index], kernels, result[index])
    return result


def correlate(image: Array, kernel: Array) -> Array:
    """With a small kernel, mirroring edges. An even one reaches further down and right."""
    result = np.empty(image.shape, image.dtype)
    _correlate_in_turn(image, [kernel], result)
    return result


def _correlate_in_turn(image: Array, kernels: Sequence[Array], result: Array) -> None:
    """In the flattened image every neighbour is one shift away, so `einsum` can sum a kernel's shifted views."""
    reach_down, reach_across = (sum(kernel.shape[axis] - 1 for kernel in kernels) for axis in (0, 1))
    padded = _mirrored(image, reach_down, reach_across)
    rows, width, item = len(image), padded.shape[1], image.itemsize
    height = max(_RUN // width, 8)
    for top in range(0, rows, height):
        values = padded[top : top + height + reach_down].ravel()
        for kernel in kernels:
            length = len(values) - (len(kernel) - 1) * width - (kernel.shape[1] - 1)
            shifted = np.ndarray((*kernel.shape, length), image.dtype, values, 0, (width * item, item, item))
            values = np.einsum("ij,ijn->n", kernel.astype(image.dtype), shifted, order="F")  # Pixels run fastest.
        strip = result[top : top + height]
        strip[:] = np.ndarray(strip.shape, image.dtype, values, 0, (width * item, item))


def _mirrored(image: Array, more_rows: int, more_columns: int) -> Array:
    """Padded as by `np.pad` with "symmetric", in less time. An odd amount puts more at the end."""
    (rows, columns), top, left = image.shape, more_rows // 2, more_columns // 2
    bottom, right = more_rows - top, more_columns - left
    if bottom > rows or right > columns:
        return np.ascontiguousarray(np.pad(image, ((top, bottom), (left, right)), "symmetric"))
    padded = np.empty((rows + more_rows, columns + more_columns), image.dtype)
    middle = padded[top : top + rows]
    middle[:, left : left + columns] = image
    middle[:, :left], middle[:, left + columns :] = image[:, :left][:, ::-1], image[:, ::-1][:, :right]
    padded[:top], padded[top + rows :] = middle[:top][::-1], middle[::-1][:bottom]
    return padded


def smooth(image: Array, valid: Array, taps: Array) -> Array:
    """The weighted mean of each pixel's valid neighbours; zero where there is none."""
    if valid.all():
        return separable(image, taps)
    present = image.copy()
    np.copyto(present, 0, where=~valid)
    sums = separable(present, taps)
    sums /= at_least(separable(valid.astype(image.dtype), taps), 1e-12)
    return sums


def blur(image: Array, valid: Array, sigma: float) -> Array:
    """`smooth` with a Gaussian. One under half a pixel would do next to nothing, and is skipped."""
    return image if sigma < 0.5 else smooth(image, valid, gaussian_taps(sigma))


def bilateral(image: Array, guide: Array, valid: Array, step: int, tolerance: float) -> Array:
    """The mean of each pixel and its four diagonal neighbours `step` away, weighted by their likeness in `guide`.

    A valid neighbour counts as much as the pixel if it is the same in the (bands, rows, columns) guide, a third
    of that at a distance of `tolerance`, and nothing from 1.6 times as far.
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
        for shift in (step * (width - 1), step * (width + 1)):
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
    steps, flat = np.empty((2, *image.shape), np.float32), image.ravel()
    np.subtract(image[2:], image[:-2], out=steps[0, 1:-1])
    np.subtract(flat[2:], flat[:-2], out=steps[1].ravel()[1:-1])
    steps[0, :1] = steps[0, -1:] = steps[1, :, :1] = steps[1, :, -1:] = 0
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
