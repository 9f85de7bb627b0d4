"""A click in the middle of a clear-cut patch, such as a field or a roof, stands for all of it.

A patch is ground of one class of the map that changed in one way. It is clear-cut if it hardly grows when twice as
much variety is allowed in it. On ground that shades into its surroundings, a click stands only for itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...base.libraries import ndimage
from ...base.scene import Array, Window
from ...numerics.blocks import block_mean
from ...numerics.picking import scattered_indices
from ...numerics.vectors import length
from .examples import Click
from .looks import BLOCK, Blocks, Looks, blocks_around
from .mapped import MappedScene

FARTHEST = 32 * BLOCK  # Pixels from its click, within which a patch must end
VARIETY = 0.75  # In deviations of the scene's change
MOST_GROWTH = 1.5
LEAST_DEPTH = 0.5  # Of the click in its patch, against that of the middle
_BLOCKS_PER_CLICK, _MOST_CLICKS = 8, 8


class ClearCutPatch(NamedTuple):
    """The mask of its `blocks` in a `window`, and the `clicks` that stand for it."""

    window: Window
    blocks: Array
    clicks: list[Click]

    @classmethod
    def around(cls, scene: MappedScene, looks: Looks, click: Click) -> ClearCutPatch | None:
        """None if it is not clear-cut, or if the map already agrees with the click."""
        if scene.first_map.read(click.window).item() == click.label:
            return None
        window = blocks_around(click[:2], FARTHEST, scene.shape)
        blocks, middle = Blocks.of(scene.scene.read(window)), _block_of(click, window)
        is_wrong = blocks.imaged & (block_mean(scene.first_map.read(window) == 1 - click.label, BLOCK) > 0.5)
        changes = looks.changes(blocks)
        unlikeness = np.where(is_wrong, length(changes - changes[:, middle[0], middle[1], None, None]), np.inf)
        core, whole = (_joined_to(middle, unlikeness < times * VARIETY) for times in (1, 2))
        is_open = whole[[0, -1]].any() or whole[:, [0, -1]].any()
        if is_open or core.sum() < 2 * _BLOCKS_PER_CLICK or whole.sum() > MOST_GROWTH * core.sum():
            return None
        depths = ndimage.distance_transform_edt(whole)
        if depths[middle] < LEAST_DEPTH * depths.max():
            return None
        drawn = scattered_indices(core & (depths > 1), min(int(core.sum()) // _BLOCKS_PER_CLICK, _MOST_CLICKS))
        pixels = np.transpose(np.unravel_index(drawn, core.shape)) * BLOCK + BLOCK // 2 + window[:2]
        return cls(window, whole, [Click(int(row), int(column), click.label) for row, column in pixels])

    def holds(self, click: Click) -> bool:
        return self.window.joined(click.window) == self.window and bool(self.blocks[_block_of(click, self.window)])


def with_patches(clicks: Sequence[Click], patches: Sequence[ClearCutPatch | None]) -> list[Click]:
    """The clicks, and those of their patches. One counts only once, and not at all if it holds both labels."""
    kept: list[ClearCutPatch] = []
    for click, patch in zip(clicks, patches):
        if not patch or any(other.holds(click) for other in kept):
            continue
        if not any(patch.holds(other) for other in clicks if other.label != click.label):
            kept.append(patch)
    return list(dict.fromkeys([*clicks, *(click for patch in kept for click in patch.clicks)]))


def _block_of(click: Click, window: Window) -> tuple[int, int]:
    return (click.row - window.top) // BLOCK, (click.column - window.left) // BLOCK


def _joined_to(block: tuple[int, int], mask: Array) -> Array:
    numbered, _ = ndimage.label(mask)
    return mask & (numbered == numbered[block])
