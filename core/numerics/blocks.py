"""Between an image and its coarser form, whose pixels are square blocks."""

from __future__ import annotations

import numpy as np

from ..base.scene import Array


def halved(image: Array, valid: Array) -> tuple[Array, Array]:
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


def enlarge(image: Array, factor: int, shape: tuple[int, ...] = ()) -> Array:
    """Undo `block_mean`'s reduction by repeating pixels, and cut the result down to any `shape`."""
    whole = image.repeat(factor, axis=-1).repeat(factor, axis=-2)
    return whole[..., : shape[-2], : shape[-1]] if shape else whole
