"""Synthetic neighbouring tiles, each with roofs that are wanted and fields that are mapped by mistake."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scenes import noisy, textured

SIDE = 128


class Tile(NamedTuple):
    before: np.ndarray
    after: np.ndarray
    change: np.ndarray
    kinds: np.ndarray  # 1 for roofs, 2 for fields and 3 for ponds

    def clicks(self, kind, label):
        rows, columns = np.nonzero(self.kinds[20::42, 20::42] == kind)
        return [(20 + 42 * int(row), 20 + 42 * int(column), label) for row, column in zip(rows, columns)]

    def shares(self, change):
        """The share of the background and of each kind that a map marks."""
        return [change[self.kinds == kind].mean() for kind in np.unique(self.kinds)]


@lru_cache
def tile(seed, kind_count=2):
    kinds = np.zeros((SIDE, SIDE), int)
    for number, (row, column) in enumerate(np.ndindex(3, 3)):
        kinds[8 + 42 * row : 32 + 42 * row, 8 + 42 * column : 32 + 42 * column] = 1 + (number + seed) % kind_count
    background = 100 + (textured(kinds.shape, seed) - 100) / 4
    colours = np.array([[0, 0, 0], [60, 60, 60], [45, -20, -50], [-50, -40, 30]])
    after = background + np.moveaxis(colours[kinds], -1, 0)
    return Tile(noisy(background, seed=seed), noisy(after, seed=seed + 100), (kinds > 0).astype("u1"), kinds)
