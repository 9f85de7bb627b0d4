"""The user's examples on the map's grid: which pixels they label, and which of those are learned from.

A click in the middle of a clear-cut patch, such as a field or a roof, stands for all of it.

A patch is ground of one class of the map that changed in one way. It is clear-cut if it hardly grows when twice as
much variety is allowed in it. On ground that shades into its surroundings, a click stands only for itself.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np

from ...base.libraries import ndimage
from ...base.messages import ChangeMapError, tr
from ...base.runner import Runner
from ...base.types import CHANGED, NODATA, UNCHANGED, Array, Shape
from ...base.windows import Window, tile_windows
from ...numerics.filters import block_mean
from ...numerics.matrices import hash_indices, subsample_indices, vector_norm
from .block_features import FEATURE_BLOCK_SIDE, BlockMeans, FeatureScaler, block_window
from .input_map import InputMap, SceneWithMap

MAX_TRAINING_PIXELS = 256  # Each costs as much time as the next on every pixel of the map.
_MOST_OF_ONE, _SIDE_PER_CLICK = 32, 4  # A shape gives a click for every so many pixels of the root of its area.
_ONE_SIDED = 10  # Examples
_SIDE = 1024


class Example(Protocol):
    """A place that the user has labelled as CHANGED or UNCHANGED."""

    @property
    def label(self) -> int: ...

    @property
    def window(self) -> Window:
        """It lies within this, which may reach beyond the map."""

    def read(self, window: Window) -> Array:
        """The mask of its pixels."""


class LabelledPixel(NamedTuple):
    """An example of one pixel. Larger ones are learned from as a few clicks."""

    row: int
    column: int
    label: int

    @property
    def window(self) -> Window:
        return Window(self.row, self.column, self.row + 1, self.column + 1)

    def read(self, window: Window) -> Array:
        mask = np.zeros(window.shape, bool)
        mask[self.window.shifted(-window.top, -window.left).clipped(window.shape).slices] = True
        return mask


def count_labels(clicks: Sequence[LabelledPixel]) -> list[int]:
    return [sum(click.label == label for click in clicks) for label in (UNCHANGED, CHANGED)]


class ExampleSelection(NamedTuple):
    """The `clicks` to learn from, and how many examples are `used`, `off_the_map` and `contradicted`."""

    training_pixels: list[LabelledPixel]
    used_count: int
    outside_count: int
    conflict_count: int
    unlabelled_count: int

    def describe_problems(self) -> str:
        counts = {
            tr("{0} example(s) lie off the map or on its missing pixels; check their CRS."): self.outside_count,
            tr("{0} example(s) have no label; use 1, yes or changed, and 0, no or unchanged."): self.unlabelled_count,
            tr("{0} example(s) contradict another where they overlap; remove any wrong ones."): self.conflict_count,
        }
        return " ".join(text.format(count) for text, count in counts.items() if count)

    def describe_imbalance(self) -> str:
        """Once the large errors are gone, such clicks fall on the fringe of real change, and wear it away."""
        text = tr("All these examples say that nothing changed. If real change has gone too, add one on that.")
        return text if self.used_count >= _ONE_SIDED and not count_labels(self.training_pixels)[CHANGED] else ""

    def log(self, runner: Runner) -> None:
        if not self.used_count:
            problems = self.describe_problems() or tr("Add some where the map is wrong.")
            raise ChangeMapError(tr("There is no example to learn from. {0}").format(problems), "no-usable-examples")
        if problems := self.describe_problems():
            runner.warn(tr("Some examples are left out, whole or in part. {0}").format(problems), "examples-ignored")
        if caution := self.describe_imbalance():
            runner.warn(caution, "only-unchanged-examples")
        text = tr("{0} example(s) are obeyed. The map learns from {1} of their pixels: {2} unchanged and {3} changed.")
        runner.note(text.format(self.used_count, len(self.training_pixels), *count_labels(self.training_pixels)))


@dataclass(frozen=True)
class UserExamples:
    """`unlabelled` counts those that were given with no known label, and `unplaced` those with no known place."""

    examples: Sequence[Example]
    unlabelled_count: int = 0
    unlocated_count: int = 0

    @cached_property
    def _edges(self) -> Array:
        return np.reshape([example.window for example in self.examples], (-1, 4)).T

    def read(self, window: Window) -> Array:
        """Each pixel's label: NODATA where it has none, or both. A click within a shape marks an exception to it."""
        labels = np.full(window.shape, NODATA, np.uint8)
        top, left, bottom, right = self._edges
        near = (top < window.bottom) & (bottom > window.top) & (left < window.right) & (right > window.left)
        examples = [self.examples[index] for index in np.flatnonzero(near)]
        for are_clicks in (False, True):
            if kind := [example for example in examples if isinstance(example, LabelledPixel) == are_clicks]:
                unchanged, changed = _drawn(kind, window)
                np.copyto(labels, changed, where=unchanged != changed)
                labels[unchanged & changed] = NODATA
        return labels

    def select_training_pixels(self, first_map: InputMap, shape: Shape, runner: Runner) -> ExampleSelection:
        found = list(runner.map(partial(self._screen, first_map, shape), self.examples))
        offers = [offer for offer, _ in found]
        off_the_map = self.unlocated_count + sum(not offer and not contradicted for offer, contradicted in found)
        counts = (
            sum(map(bool, offers)),
            off_the_map,
            sum(contradicted for _, contradicted in found),
            self.unlabelled_count,
        )
        return ExampleSelection(_shared_out(offers), *counts)

    def _screen(self, first_map: InputMap, shape: Shape, example: Example) -> tuple[list[LabelledPixel], bool]:
        """The clicks that an example offers, and whether any of its pixels is contradicted."""
        whole, area, contradicted = example.window.clipped(shape), 0, False
        drawn: Array = np.zeros(0, np.int64)
        for window in (part.shifted(whole.top, whole.left) for part in tile_windows(whole.shape, _SIDE)):
            inside = example.read(window) & (first_map.read(window) != NODATA)
            agreed = inside & (self.read(window) == example.label) if inside.any() else inside
            contradicted |= bool((inside != agreed).any())
            rows, columns = np.nonzero(agreed)
            area += len(rows)
            drawn = _first_by_lot(np.concatenate([drawn, (rows + window.top) * shape[1] + columns + window.left]))
        wanted = math.ceil(math.sqrt(area) / _SIDE_PER_CLICK)
        return [LabelledPixel(*divmod(int(index), shape[1]), example.label) for index in drawn[:wanted]], contradicted


def _drawn(examples: Sequence[Example], window: Window) -> Array:
    """The mask of each label."""
    masks = np.zeros((2, *window.shape), bool)
    for example in examples:
        part = example.window.shifted(-window.top, -window.left).clipped(window.shape)
        masks[example.label][part.slices] |= example.read(part.shifted(window.top, window.left))
    return masks


def _first_by_lot(indices: Array) -> Array:
    if len(indices) > _MOST_OF_ONE:
        indices = indices[np.argpartition(hash_indices(indices), _MOST_OF_ONE)[:_MOST_OF_ONE]]
    return indices[np.argsort(hash_indices(indices))]


def _shared_out(offers: list[list[LabelledPixel]]) -> list[LabelledPixel]:
    """Up to `MOST_CLICKS`. Every example gives one before any gives two, and a rare label is not crowded out."""
    turns = {click: turn for offer in offers for turn, click in enumerate(offer)}
    draws = dict(zip(sorted(turns), np.random.default_rng(0).random(len(turns))))
    in_turn = sorted(turns, key=lambda click: turns[click] + draws[click])
    by_label = ([click for click in in_turn if click.label == label] for label in (UNCHANGED, CHANGED))
    ranked = sorted((rank, click) for clicks in by_label for rank, click in enumerate(clicks))
    return sorted(click for _, click in ranked[:MAX_TRAINING_PIXELS])


_MAX_REGION_RADIUS_PX = 32 * FEATURE_BLOCK_SIDE  # Pixels from its click, within which a patch must end
_REGION_TOLERANCE = 0.75  # In deviations of the scene's change
_MAX_REGION_GROWTH = 1.5
_MIN_SEED_DEPTH = 0.5  # Of the click in its patch, against that of the middle
_BLOCKS_PER_CLICK, _MAX_PIXELS_PER_REGION = 8, 8


class HomogeneousRegion(NamedTuple):
    """The mask of its `blocks` in a `window`, and the `clicks` that stand for it."""

    window: Window
    blocks: Array
    training_pixels: list[LabelledPixel]

    @classmethod
    def grow(cls, scene: SceneWithMap, looks: FeatureScaler, click: LabelledPixel) -> HomogeneousRegion | None:
        """None if it is not clear-cut, or if the map already agrees with the click."""
        if scene.input_map.read(click.window).item() == click.label:
            return None
        window = block_window(click[:2], _MAX_REGION_RADIUS_PX, scene.shape)
        blocks, middle = BlockMeans.from_tile(scene.scene.read(window)), _block_of(click, window)
        is_wrong = blocks.has_data & (
            block_mean(scene.input_map.read(window) == 1 - click.label, FEATURE_BLOCK_SIDE) > 0.5
        )
        changes = looks.whiten_difference(blocks)
        unlikeness = np.where(is_wrong, vector_norm(changes - changes[:, middle[0], middle[1], None, None]), np.inf)
        core, whole = (_joined_to(middle, unlikeness < times * _REGION_TOLERANCE) for times in (1, 2))
        is_open = whole[[0, -1]].any() or whole[:, [0, -1]].any()
        if is_open or core.sum() < 2 * _BLOCKS_PER_CLICK or whole.sum() > _MAX_REGION_GROWTH * core.sum():
            return None
        depths = ndimage.distance_transform_edt(whole)
        if depths[middle] < _MIN_SEED_DEPTH * depths.max():
            return None
        drawn = subsample_indices(
            core & (depths > 1), min(int(core.sum()) // _BLOCKS_PER_CLICK, _MAX_PIXELS_PER_REGION)
        )
        pixels = (
            np.transpose(np.unravel_index(drawn, core.shape)) * FEATURE_BLOCK_SIDE
            + FEATURE_BLOCK_SIDE // 2
            + window[:2]
        )
        return cls(window, whole, [LabelledPixel(int(row), int(column), click.label) for row, column in pixels])

    def contains(self, click: LabelledPixel) -> bool:
        return self.window.union(click.window) == self.window and bool(self.blocks[_block_of(click, self.window)])


def add_region_pixels(
    clicks: Sequence[LabelledPixel], patches: Sequence[HomogeneousRegion | None]
) -> list[LabelledPixel]:
    """The clicks, and those of their patches. One counts only once, and not at all if it holds both labels."""
    kept: list[HomogeneousRegion] = []
    for click, patch in zip(clicks, patches):
        if not patch or any(other.contains(click) for other in kept):
            continue
        if not any(patch.contains(other) for other in clicks if other.label != click.label):
            kept.append(patch)
    return list(dict.fromkeys([*clicks, *(click for patch in kept for click in patch.training_pixels)]))


def _block_of(click: LabelledPixel, window: Window) -> tuple[int, int]:
    return (click.row - window.top) // FEATURE_BLOCK_SIDE, (click.column - window.left) // FEATURE_BLOCK_SIDE


def _joined_to(block: tuple[int, int], mask: Array) -> Array:
    numbered, _ = ndimage.label(mask)
    return mask & (numbered == numbered[block])
