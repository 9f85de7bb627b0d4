"""Filters and resampling of images, with variants that missing pixels do not bias.

Images are (..., rows, columns) floats, and `valid` is the (rows, columns) mask of the pixels that hold data. Edges are
mirrored. The correlation and the interpolation equal scipy's, and are several times faster.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..base.jobs import check_cancelled
from ..base.types import Array
from ..base.windows import Tile
from .matrices import matmul, take_pixels

# Values that are processed at a time, to stay in the processor's cache
_CORRELATION_CHUNK_VALUES = 2**16
_INTERPOLATION_CHUNK_VALUES = 2**19
_BILATERAL_CHUNK_PIXELS = 2**15

_BIWEIGHT_CUTOFF = 1.6  # In range sigmas, at one of which the weight is then about a third

# The prefilter that gives the coefficients of the cubic B-spline through the pixels (Unser 1999). It is infinite, but
# beyond seven pixels its taps are under a ten-thousandth.
_SPLINE_PREFILTER = (3**0.5 - 2) ** np.abs(np.arange(-7, 8))
# Each neighbour's weight as a polynomial in the fractional part of a coordinate, from the constant term up
_LINEAR_WEIGHTS = np.array([[1, -1], [0, 1]])
_SPLINE_WEIGHTS = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6


def gaussian_kernel(sigma: float, radius: int | None = None) -> Array:
    """Return the normalised taps of a Gaussian of `sigma` pixels, cut off at `radius` or else at three sigma."""
    radius = int(3 * sigma + 0.5) if radius is None else radius
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return taps / taps.sum()


def box_kernel(radius: int) -> Array:
    """Return the taps of a moving average over 2 * radius + 1 pixels."""
    return np.full(2 * radius + 1, 1 / (2 * radius + 1))


def correlate_separable(image: Array, taps: Array, across: Array | None = None) -> Array:
    """Correlate down the columns with an odd number of `taps`, and along the rows with `across` or the same taps."""
    across = taps if across is None else across
    return _correlate_in_turn(image, (taps[:, None], across[None]))


def correlate(image: Array, kernel: Array) -> Array:
    """Correlate with a small two-dimensional kernel. One of even size extends further down and right."""
    return _correlate_in_turn(image, [kernel])


def _correlate_in_turn(image: Array, kernels: Sequence[Array]) -> Array:
    """Correlate with each kernel in turn. Small planes are processed in groups, to save Python's overhead."""
    planes = image.reshape(-1, *image.shape[-2:])
    result = np.empty(planes.shape, image.dtype)
    group_size = max(_CORRELATION_CHUNK_VALUES // (2 * planes[0].size), 1)
    for first in range(0, len(planes), group_size):
        check_cancelled()
        group = slice(first, first + group_size)
        _correlate_into(result[group], planes[group], kernels)
    return result.reshape(image.shape)


def _correlate_into(result: Array, planes: Array, kernels: Sequence[Array]) -> None:
    """Correlate (planes, rows, columns) with each kernel in turn, strip by strip, and write into `result`.

    In the flattened array each neighbour lies at a fixed offset, so `einsum` can sum shifted views of it.
    """
    extra_rows = sum(kernel.shape[0] - 1 for kernel in kernels)
    extra_columns = sum(kernel.shape[1] - 1 for kernel in kernels)
    padded = _pad_symmetric(planes, extra_rows, extra_columns)
    width = padded.shape[2]
    item = planes.itemsize
    height = max(_CORRELATION_CHUNK_VALUES // width, 8)
    for top in range(0, planes.shape[1], height):
        part = padded[:, top : top + height + extra_rows]
        values = part.ravel()
        for kernel in kernels:
            length = len(values) - (len(kernel) - 1) * width - (kernel.shape[1] - 1)
            shifted: Array = np.ndarray((*kernel.shape, length), planes.dtype, values, 0, (width * item, item, item))
            values = np.einsum("ij,ijn->n", kernel.astype(planes.dtype), shifted, order="F")  # Pixels vary fastest.
        strip = result[:, top : top + height]
        strip[:] = np.ndarray(strip.shape, planes.dtype, values, 0, (part[0].nbytes, width * item, item))


def _pad_symmetric(planes: Array, extra_rows: int, extra_columns: int) -> Array:
    """Pad as `np.pad` does with "symmetric", in less time. An odd amount puts more at the bottom or the right."""
    count, rows, columns = planes.shape
    top = extra_rows // 2
    left = extra_columns // 2
    bottom = extra_rows - top
    right = extra_columns - left
    if bottom > rows or right > columns:
        return np.ascontiguousarray(np.pad(planes, ((0, 0), (top, bottom), (left, right)), "symmetric"))
    padded = np.empty((count, rows + extra_rows, columns + extra_columns), planes.dtype)
    middle = padded[:, top : top + rows]
    middle[..., left : left + columns] = planes
    middle[..., :left] = planes[..., :left][..., ::-1]
    middle[..., left + columns :] = planes[..., ::-1][..., :right]
    padded[:, :top] = middle[:, :top][:, ::-1]
    padded[:, top + rows :] = middle[:, ::-1][:, :bottom]
    return padded


def normalised_convolution(image: Array, valid: Array, taps: Array) -> Array:
    """Return the weighted mean of each pixel's valid neighbours, or zero where it has none."""
    if valid.all():
        return correlate_separable(image, taps)
    masked = image.copy()
    np.copyto(masked, 0, where=~valid)
    sums = correlate_separable(masked, taps)
    sums /= np.maximum(correlate_separable(valid.astype(image.dtype), taps), 1e-12)
    return sums


def gaussian_blur(image: Array, valid: Array, sigma: float) -> Array:
    """Smooth the valid pixels with a Gaussian of `sigma` pixels. Under half a pixel, return the image itself."""
    return image if sigma < 0.5 else normalised_convolution(image, valid, gaussian_kernel(sigma))


def fill_nodata(image: Array, valid: Array, radius: int) -> Array:
    """Give missing pixels the mean of the valid ones within `radius`, so that a later filter sees no edge at a hole."""
    return image if valid.all() else np.where(valid, image, normalised_convolution(image, valid, box_kernel(radius)))


def bilateral_filter(image: Array, guide: Array, valid: Array, step: int, range_sigma: float, indices: Array) -> Array:
    """Evaluate a joint bilateral filter of one plane at n flat indices, and return (n,) values.

    Each is the mean of the pixel and of its four valid diagonal neighbours `step` pixels away. A neighbour is weighted
    by Tukey's biweight of its distance from the pixel in the (bands, rows, columns) guide.
    """
    image = np.ascontiguousarray(image)
    guide = np.ascontiguousarray(guide).reshape(len(guide), -1)
    width = valid.shape[1]
    # A border of missing pixels keeps a neighbour beyond one edge from being taken at the other.
    padded_valid = np.pad(valid, step).ravel()
    padded_width = width + 2 * step
    means = np.empty(len(indices), np.float32)
    for start in range(0, len(indices), _BILATERAL_CHUNK_PIXELS):
        check_cancelled()
        centres = indices[start : start + _BILATERAL_CHUNK_PIXELS]
        padded_centres = centres + 2 * step * (centres // width) + step * (padded_width + 1)
        centre_guide = guide.take(centres, axis=1)
        total = take_pixels(image, centres).astype(np.float32)
        total_weight = np.ones(len(centres), np.float32)
        for down, across in ((-step, -step), (-step, step), (step, -step), (step, step)):
            neighbours = centres + (down * width + across)
            differences = guide.take(neighbours, axis=1, mode="clip") - centre_guide
            squared_distance = np.einsum("bn,bn->n", differences, differences)
            weight = np.square(np.maximum(1 - squared_distance * np.float32((_BIWEIGHT_CUTOFF * range_sigma) ** -2), 0))
            weight *= padded_valid.take(padded_centres + (down * padded_width + across))
            total += weight * image.take(neighbours, mode="clip")
            total_weight += weight
        means[start : start + _BILATERAL_CHUNK_PIXELS] = total / total_weight
    return means


def central_differences(image: Array, valid: Array) -> Array:
    """Return the gradient of one plane as (2, rows, columns): the differences over two pixels, down and right.

    A difference is zero at the edge, and where it would use a missing pixel.
    """
    gradient = np.empty((2, *image.shape), np.float32)
    flat = image.ravel()
    np.subtract(image[2:], image[:-2], out=gradient[0, 1:-1])
    np.subtract(flat[2:], flat[:-2], out=gradient[1].ravel()[1:-1])
    gradient[0, :1] = gradient[0, -1:] = gradient[1, :, :1] = gradient[1, :, -1:] = 0
    if not valid.all():
        np.copyto(gradient[0, 1:-1], 0, where=~(valid[2:] & valid[:-2]))
        np.copyto(gradient[1, :, 1:-1], 0, where=~(valid[:, 2:] & valid[:, :-2]))
    return gradient


def sum_3x3(counts: Array) -> Array:
    """Sum each pixel of one plane with its eight neighbours, with zeros beyond the edges."""
    padded = np.pad(counts, 1)
    rows = padded[:-2] + padded[1:-1] + padded[2:]
    return rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]


def difference_image(tile: Tile, max_magnitude: float, radius: int) -> Array:
    """Return the change magnitude, clipped at `max_magnitude`, with its holes filled for a filter of this radius."""
    return fill_nodata(np.minimum(tile.magnitude(), max_magnitude), tile.valid, radius)


def downsample_by_two(image: Array, valid: Array) -> tuple[Array, Array]:
    """Return the mean of the valid pixels in each 2 x 2 block, and the mask of the blocks that have any."""
    if valid.all():
        return block_mean(image, 2), valid[::2, ::2]
    valid_fraction = block_mean(valid, 2)
    return block_mean(image * valid, 2) / np.maximum(valid_fraction, 0.25), valid_fraction > 0


def pad_to_multiple(image: Array, multiple: int) -> Array:
    """Mirror the bottom and right edges until both sides are multiples of `multiple`."""
    padding = [(0, 0)] * (image.ndim - 2) + [(0, -side % multiple) for side in image.shape[-2:]]
    return np.pad(image, padding, "symmetric") if np.any(padding) else image


def block_mean(image: Array, side: int) -> Array:
    """Downsample by averaging blocks of `side` x `side` pixels, in float32."""
    padded = pad_to_multiple(image, side)
    rows = _sum_float32([padded[..., offset::side, :] for offset in range(side)])
    blocks = _sum_float32([rows[..., offset::side] for offset in range(side)])
    blocks /= np.float32(side * side)
    return blocks


def _sum_float32(parts: list[Array]) -> Array:
    total = np.add(parts[0], parts[1] if len(parts) > 1 else 0, dtype=np.float32, casting="unsafe")
    for part in parts[2:]:
        total += part
    return total


def upsample_nearest(image: Array, factor: int, shape: tuple[int, ...] = ()) -> Array:
    """Repeat each pixel `factor` times down and across, and crop the result to `shape` if one is given."""
    wide = np.empty((*image.shape[:-1], image.shape[-1] * factor), image.dtype)
    for offset in range(factor):  # `repeat` is several times slower along the last axis.
        wide[..., offset::factor] = image
    whole = wide.repeat(factor, axis=-2)
    return whole[..., : shape[-2], : shape[-1]] if shape else whole


def interpolate(image: Array, coordinates: Array, linear: bool) -> Array:
    """Sample a (bands, rows, columns) image at (2, ...) fractional rows and columns, and return (bands, ...).

    The interpolation is bilinear if `linear`, and else by cubic B-spline. Beyond its edges, the image is mirrored for
    one pixel and then constant.
    """
    polynomials = (_LINEAR_WEIGHTS if linear else _SPLINE_WEIGHTS).astype(image.dtype)
    taps = len(polynomials)
    margin = taps // 2 + 1
    coefficients = image if linear else correlate_separable(image, _SPLINE_PREFILTER / _SPLINE_PREFILTER.sum())
    padded = np.pad(coefficients, [(0, 0), (margin, margin), (margin, margin)], "symmetric")
    width = padded.shape[2]
    flat = padded.reshape(len(image), -1)
    steps = np.arange(taps) + 2  # From the floor of a coordinate to its neighbours in the padded image
    offsets = (steps[:, None] * width + steps).reshape(-1, 1)
    max_coordinates = np.array(image.shape[1:], coordinates.dtype)[:, None]

    points = coordinates.reshape(2, -1)
    values = np.empty((len(image), points.shape[1]), image.dtype)
    chunk = max(_INTERPOLATION_CHUNK_VALUES // (len(image) * taps**2), 256)
    for start in range(0, points.shape[1], chunk):
        clipped = np.clip(points[:, start : start + chunk], -1, max_coordinates)
        pixels = np.floor(clipped)
        fractions = (clipped - pixels).astype(image.dtype)
        down, across = (matmul(polynomials, _powers(fraction, taps)) for fraction in fractions)
        rows, columns = pixels.astype(np.intp)
        neighbours = flat.take(rows * width + columns + offsets, axis=1, mode="clip")
        weights = (down[:, None] * across).reshape(taps**2, -1)
        np.einsum("btn,tn->bn", neighbours, weights, out=values[:, start : start + chunk])
    return values.reshape(len(image), *coordinates.shape[1:])


def _powers(values: Array, count: int) -> Array:
    powers = np.ones((count, len(values)), values.dtype)
    for power in range(1, count):
        np.multiply(powers[power - 1], values, out=powers[power])
    return powers
