"""Draws the pixels that speak for the first map."""

from __future__ import annotations

import numpy as np

from ...base.runner import Runner
from ...base.scene import CHANGED, UNCHANGED, Shape, Window, tiling
from ...numerics.picking import lots
from .mapped import FirstMap

ANCHORS = 32  # Of each class. Twice as many correct no better.
_SIDE = 1024

Pixel = tuple[int, int]  # Row and column


def draw_anchors(first_map: FirstMap, shape: Shape, runner: Runner) -> tuple[list[Pixel], int]:
    """Pixels that are spread evenly over each class, and the number of all changed pixels."""

    def count(window: Window) -> list[int]:
        change = first_map.read(window)
        return [int(np.count_nonzero(change == label)) for label in (UNCHANGED, CHANGED)]

    windows = tiling(shape, _SIDE)
    counts = np.array(list(runner.map(count, windows)))
    ends = counts.cumsum(axis=0)
    steps = np.arange(ANCHORS) + lots(np.arange(1, ANCHORS + 1)) / 2**32  # Equal ones would line up in a column.

    def draw(index: int) -> list[Pixel]:
        window, pixels = windows[index], []
        for label in (UNCHANGED, CHANGED):
            ranks = np.unique((steps / ANCHORS * ends[-1, label]).astype(np.int64))
            ranks -= ends[index, label] - counts[index, label]
            if len(own := ranks[(ranks >= 0) & (ranks < counts[index, label])]):
                rows, columns = np.divmod(np.flatnonzero(first_map.read(window) == label)[own], window.shape[1])
                pixels += list(zip((rows + window.top).tolist(), (columns + window.left).tolist()))
        return pixels

    return [pixel for pixels in runner.map(draw, range(len(windows))) for pixel in pixels], int(ends[-1, CHANGED])
