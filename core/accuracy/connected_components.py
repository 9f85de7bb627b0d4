"""Connected patches of a mask that is too large for memory. Pixels connect through their edges."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Callable

import numpy as np

from ..base.libraries import csgraph, ndimage, sparse
from ..base.messages import tr
from ..base.runner import Runner
from ..base.types import CHANGED, UNCHANGED, Array
from ..base.windows import Window

PlaneReader = Callable[[Window], Array]


class ConnectedComponents:
    """Labels each window on its own, then joins the labels that meet at the borders. Patch 0 is the background."""

    def __init__(self, read_mask: PlaneReader, windows: Sequence[Window], runner: Runner) -> None:
        self._read_mask = read_mask
        self._first: dict[Window, int] = {}
        sizes: list[Array] = [np.zeros(1, np.int64)]
        links: list[Array] = [np.zeros((2, 0), np.int64)]
        total = 0
        above: dict[int, Array] = {}
        beside: Array = np.zeros(0)
        for window, (counts, edges) in zip(windows, runner.map(self._measure, windows)):
            top, left, bottom, right = (np.where(edge > 0, edge.astype(np.int64) + total, 0) for edge in edges)
            for mine, theirs in ((top, above.get(window.left)), (left, beside if window.left else None)):
                if theirs is not None:
                    links.append(np.stack([mine, theirs])[:, (mine > 0) & (theirs > 0)])
            above[window.left], beside, self._first[window] = bottom, right, total
            sizes.append(counts)
            total += len(counts)
        ends = np.concatenate(links, axis=1)
        graph = sparse.coo_matrix((np.ones(ends.shape[1], bool), tuple(ends)), shape=(total + 1, total + 1))
        self._patch_of = csgraph.connected_components(graph, directed=False)[1]
        self.sizes = np.bincount(self._patch_of, np.concatenate(sizes)).astype(np.int64)

    def _measure(self, window: Window) -> tuple[Array, list[Array]]:
        labels, _ = ndimage.label(self._read_mask(window))
        edges = labels[0], labels[:, 0], labels[-1], labels[:, -1]
        return np.bincount(labels[labels > 0])[1:], [edge.copy() for edge in edges]

    def read(self, window: Window, mask: Array | None = None) -> Array:
        """The patch number of each pixel in one of the windows, whose `mask` the caller may have at hand."""
        labels, count = ndimage.label(self._read_mask(window) if mask is None else mask)
        numbers = self._patch_of[self._first[window] : self._first[window] + count + 1].copy()
        numbers[0] = 0
        return numbers[labels]


def sieve(read_map: PlaneReader, windows: Sequence[Window], min_size: int, runner: Runner) -> PlaneReader:
    """A reader of the change map without changed patches, and then without holes, of under `min_size` pixels."""
    runner.step(tr("Removing small patches"), 0.25)
    patches = ConnectedComponents(lambda window: read_map(window) == CHANGED, windows, runner)
    small_patch = patches.sizes < min_size

    def without_patches(window: Window) -> Array:
        change = read_map(window)
        changed = change == CHANGED
        return np.where(changed & small_patch[patches.read(window, changed)], np.uint8(UNCHANGED), change)

    if small_patch[1:].all():
        return without_patches
    # Missing pixels count towards a hole, so that an island of data in a gap is not taken for one.
    runner.step(tr("Filling small holes"), 0.4)
    holes = ConnectedComponents(lambda window: without_patches(window) != CHANGED, windows, runner)
    small_hole = holes.sizes < min_size

    def without_either(window: Window) -> Array:
        change = without_patches(window)
        small = small_hole[holes.read(window, change != CHANGED)]
        return np.where(small & (change == UNCHANGED), np.uint8(CHANGED), change)

    return without_either
