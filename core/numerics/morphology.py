"""Morphological profiles. scikit-image gives the same values; these kernels are several times faster."""

from __future__ import annotations

import numpy as np

from ..base.jobs import check_cancelled
from ..base.types import Array

_BUSY_SHARE = 0.0015  # Where fewer pixels move, it is faster to visit only their neighbours.
_ROUNDS_UNCOUNTED = 4


def morphological_profile(image: Array, valid: Array, max_radius: int) -> Array:
    """An unsigned integer image, then its openings and its closings by reconstruction with disks of radius 1 and up.

    Missing pixels neither erode their neighbours nor connect them.
    """

    def openings(flip: Array) -> Array:
        bright = image ^ flip
        markers = disk_erosions(bright | ~valid * every_bit, max_radius)
        return reconstruct_by_dilation(markers, bright * valid) ^ flip

    every_bit = ~image.dtype.type(0)  # A closing is an opening of the negative.
    return np.concatenate([image[None], openings(image.dtype.type(0)), openings(every_bit)])


def disk_erosions(image: Array, max_radius: int) -> Array:
    """The minimum over each disk of radius 1 to `max_radius`, built from minima along its rows."""
    rows, columns = image.shape
    padded = np.pad(image, max_radius, constant_values=np.iinfo(image.dtype).max)
    runs = [padded[:, max_radius:-max_radius]]
    for reach in range(1, max_radius + 1):
        check_cancelled()
        left, right = (padded[:, max_radius + shift : max_radius + shift + columns] for shift in (-reach, reach))
        runs.append(np.minimum(runs[-1], np.minimum(left, right)))
    eroded = np.stack([image] * max_radius)
    for radius, layer in enumerate(eroded, 1):
        for row in range(-radius, radius + 1):
            run = runs[int((radius**2 - row**2) ** 0.5)]
            np.minimum(layer, run[max_radius + row : max_radius + row + rows], out=layer)
    return eroded


def reconstruct_by_dilation(markers: Array, mask: Array) -> Array:
    """Dilate each of (n, rows, columns) `markers` under `mask`, through four neighbours, until nothing moves.

    No marker may be higher than the one before it. Each then starts from the next one's result, which has already come
    the long way.
    """
    rows, columns = mask.shape
    # In a flattened image of odd width, even and odd indices are the two colours of a chequerboard.
    framed = np.pad(mask, ((2, 2 + rows % 2), (1, 1 + (columns + 1) % 2)))
    width, ceiling, grown = framed.shape[1], framed.ravel(), np.minimum(markers, mask)
    level, ceiling_by_colour = np.zeros_like(ceiling), _by_colour(ceiling)
    inside = level.reshape(-1, width)[2 : 2 + rows, 1 : 1 + columns]
    for layer in grown[::-1]:
        np.maximum(inside, layer, out=inside)
        front = _dilate_while_busy(level, ceiling_by_colour, width)
        _spread_from(front, level, ceiling, width)
        layer[:] = inside
    return grown


def _by_colour(flat: Array) -> list[Array]:
    return [flat[::2].copy(), flat[1::2].copy()]


def _dilate_while_busy(level: Array, ceilings: list[Array], width: int) -> Array:
    """Dilate the two colours in turn, in place, until few pixels move. Returns the indices of the last that did."""
    levels, half_row = _by_colour(level), width // 2
    inner = slice(half_row + 1, -half_row - 1)
    count = len(levels[0][inner])
    pairs, highest = np.empty(count + half_row + 1, level.dtype), np.empty(count, level.dtype)

    def dilate(colour: int) -> None:
        # The neighbours above and to the left lie as far apart as those to the right and below.
        others, own = levels[1 - colour][colour:], levels[colour][inner]
        np.maximum(others[: len(pairs)], others[half_row:][: len(pairs)], out=pairs)
        np.maximum(pairs[:count], pairs[-count:], out=highest)
        np.maximum(own, np.minimum(highest, ceilings[colour][inner], out=highest), out=own)

    while True:
        check_cancelled()
        for colour in (0, 1) * _ROUNDS_UNCOUNTED + (0,):
            dilate(colour)
        earlier = levels[1].copy()
        dilate(1)
        moved = levels[1] != earlier
        if np.count_nonzero(moved) <= _BUSY_SHARE * len(level):
            level[::2], level[1::2] = levels
            return 2 * np.flatnonzero(moved) + 1


def _spread_from(front: Array, level: Array, ceiling: Array, width: int) -> None:
    """Raise the neighbours of the pixels that moved, and then theirs, until none rises."""
    steps, listed_at = np.array([[-width], [-1], [1], [width]]), np.empty(len(level), np.int32)
    while len(front):
        check_cancelled()
        around = front + steps
        rising = around[np.minimum(level.take(front), ceiling.take(around)) > level.take(around)]
        places = np.arange(len(rising), dtype=np.int32)
        listed_at[rising] = places
        front = rising[listed_at.take(rising) == places]  # Each pixel once
        level[front] = np.minimum(level.take(front + steps).max(axis=0), ceiling.take(front))
