"""Morphological profiles: openings and closings by reconstruction with disks of growing radius.

scikit-image's `reconstruction` gives the same values, but makes a whole run about four times slower.
"""

from __future__ import annotations

import numpy as np

from ..base.jobs import check_cancelled
from ..base.types import Array

_MIN_DENSE_FRACTION = 0.0015  # When fewer pixels still rise, it is faster to visit only their neighbours.
_PASSES_BETWEEN_CHECKS = 4


def morphological_profile(image: Array, valid: Array, max_radius: int) -> Array:
    """Return an unsigned integer image, its openings and its closings, as (1 + 2 * max_radius, rows, columns).

    Missing pixels neither erode their neighbours nor connect them.
    """
    all_bits = ~image.dtype.type(0)

    def openings(plane: Array) -> Array:
        markers = disk_erosions(plane | ~valid * all_bits, max_radius)
        return reconstruct_by_dilation(markers, plane * valid)

    return np.concatenate([image[None], openings(image), ~openings(~image)])  # A closing is the dual of an opening.


def disk_erosions(image: Array, max_radius: int) -> Array:
    """Erode with disks of radius 1 to `max_radius`, and return (max_radius, rows, columns).

    A disk is decomposed into horizontal line segments, whose erosions all radii have in common.
    """
    rows, columns = image.shape
    padded = np.pad(image, max_radius, constant_values=np.iinfo(image.dtype).max)
    line_erosions = [padded[:, max_radius:-max_radius]]
    for half_length in range(1, max_radius + 1):
        check_cancelled()
        left = padded[:, max_radius - half_length :][:, :columns]
        right = padded[:, max_radius + half_length :][:, :columns]
        line_erosions.append(np.minimum(line_erosions[-1], np.minimum(left, right)))
    eroded = np.stack([image] * max_radius)
    for radius, layer in enumerate(eroded, 1):
        for row in range(-radius, radius + 1):
            line = line_erosions[int((radius**2 - row**2) ** 0.5)]
            np.minimum(layer, line[max_radius + row : max_radius + row + rows], out=layer)
    return eroded


def reconstruct_by_dilation(markers: Array, mask: Array) -> Array:
    """Reconstruct each of (n, rows, columns) `markers` under the greyscale `mask`, with 4-connectivity.

    No marker may be higher than the one before it. Each can then start from the next one's result, which saves most of
    the propagation.
    """
    rows, columns = mask.shape
    # In a flattened image of odd width, even and odd indices are the two colours of a chequerboard.
    padded = np.pad(mask, ((2, 2 + rows % 2), (1, 1 + (columns + 1) % 2)))
    width = padded.shape[1]
    flat_mask = padded.ravel()
    mask_by_colour = _split_colours(flat_mask)
    current = np.zeros_like(flat_mask)
    inside = current.reshape(-1, width)[2 : 2 + rows, 1 : 1 + columns]
    result = np.minimum(markers, mask)
    for layer in result[::-1]:
        np.maximum(inside, layer, out=inside)
        front = _dilate_all_pixels(current, mask_by_colour, width)
        _propagate_front(front, current, flat_mask, width)
        layer[:] = inside
    return result


def _split_colours(flat: Array) -> list[Array]:
    return [flat[::2].copy(), flat[1::2].copy()]


def _dilate_all_pixels(current: Array, masks: list[Array], width: int) -> Array:
    """Repeat geodesic dilations in place, one colour at a time, until few pixels rise. Return those flat indices."""
    colours = _split_colours(current)
    half_row = width // 2
    inner = slice(half_row + 1, -half_row - 1)
    count = len(colours[0][inner])
    pairs = np.empty(count + half_row + 1, current.dtype)
    highest = np.empty(count, current.dtype)

    def dilate(colour: int) -> None:
        # The neighbours above and to the left lie as far apart as those to the right and below.
        others = colours[1 - colour][colour:]
        own = colours[colour][inner]
        np.maximum(others[: len(pairs)], others[half_row:][: len(pairs)], out=pairs)
        np.maximum(pairs[:count], pairs[-count:], out=highest)
        np.minimum(highest, masks[colour][inner], out=highest)
        np.maximum(own, highest, out=own)

    while True:
        check_cancelled()
        for _ in range(_PASSES_BETWEEN_CHECKS):
            dilate(0)
            dilate(1)
        dilate(0)
        previous = colours[1].copy()
        dilate(1)
        risen = colours[1] != previous
        if np.count_nonzero(risen) <= _MIN_DENSE_FRACTION * len(current):
            current[::2], current[1::2] = colours
            return 2 * np.flatnonzero(risen) + 1


def _propagate_front(front: Array, current: Array, mask: Array, width: int) -> None:
    """Raise the neighbours of the flat indices in `front`, and then theirs, in place until none rises."""
    offsets = np.array([[-width], [-1], [1], [width]])
    last_position = np.empty(len(current), np.int32)
    while len(front):
        check_cancelled()
        neighbours = front + offsets
        rising = neighbours[np.minimum(current.take(front), mask.take(neighbours)) > current.take(neighbours)]
        positions = np.arange(len(rising), dtype=np.int32)
        last_position[rising] = positions
        front = rising[last_position.take(rising) == positions]  # Each pixel once, without the sort of `np.unique`
        current[front] = np.minimum(current.take(front + offsets).max(axis=0), mask.take(front))
