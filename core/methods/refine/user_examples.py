"""Rasterises the user's training examples, and selects the pixels that the Gaussian process is trained on.

A point gives its own pixel, and a line or polygon a sample of its pixels. Seeded region growing adds more where a pixel
lies in the middle of a sharply bounded error, such as a whole field or roof.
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

MAX_TRAINING_PIXELS = 256  # The time to predict a map grows in proportion to their number.
_MAX_PIXELS_PER_EXAMPLE = 32
_SIDE_PER_TRAINING_PIXEL = 4  # A line or polygon gives sqrt(its area in pixels) / this many training pixels.
_MIN_EXAMPLES_FOR_IMBALANCE = 10
_TILE_SIDE = 1024  # Pixels of a large example that are rasterised at once

# Region growing
_MAX_REGION_RADIUS_PX = 32 * FEATURE_BLOCK_SIDE  # A region must end within this distance of its seed.
_REGION_TOLERANCE = 0.75  # Distance from the seed's change vector, in standard deviations of the scene's
_MAX_REGION_GROWTH = 1.5  # Ratio of a region's areas at twice the tolerance and at the tolerance
_MIN_SEED_DEPTH = 0.5  # The seed's distance from the region's boundary, as a fraction of the greatest
_BLOCKS_PER_REGION_PIXEL = 8  # A region gives one training pixel for every so many blocks.
_MIN_REGION_BLOCKS = 2 * _BLOCKS_PER_REGION_PIXEL
_MAX_PIXELS_PER_REGION = 8


class Example(Protocol):
    """A point, line or polygon that the user has labelled."""

    @property
    def label(self) -> int:
        """CHANGED or UNCHANGED."""

    @property
    def window(self) -> Window:
        """Its bounding window, which may extend beyond the map."""

    def read(self, window: Window) -> Array:
        """Return the mask of its pixels in a window."""


class LabelledPixel(NamedTuple):
    """One pixel with its label: a point example, or a training pixel sampled from a larger one."""

    row: int
    column: int
    label: int

    @property
    def window(self) -> Window:
        return Window(self.row, self.column, self.row + 1, self.column + 1)

    def read(self, window: Window) -> Array:
        """Return a mask of the window in which only this pixel is set."""
        mask = np.zeros(window.shape, bool)
        mask[self.window.shifted(-window.top, -window.left).clipped(window.shape).slices] = True
        return mask


@dataclass(frozen=True)
class UserExamples:
    """The examples on the map's grid, and the counts of those given without a recognised label or a valid geometry."""

    examples: Sequence[Example]
    unlabelled_count: int = 0
    unlocated_count: int = 0

    @cached_property
    def _bounds(self) -> Array:
        """The examples' top, left, bottom and right edges, as (4, n)."""
        return np.reshape([example.window for example in self.examples], (-1, 4)).T

    def read(self, window: Window) -> Array:
        """Return each pixel's label, or NODATA where it has none or both. A point overrides a line or polygon."""
        top, left, bottom, right = self._bounds
        overlaps = (top < window.bottom) & (bottom > window.top) & (left < window.right) & (right > window.left)
        examples = [self.examples[index] for index in np.flatnonzero(overlaps)]
        shapes = [example for example in examples if not isinstance(example, LabelledPixel)]
        points = [example for example in examples if isinstance(example, LabelledPixel)]
        labels = np.full(window.shape, NODATA, np.uint8)
        for group in (shapes, points):
            if group:
                unchanged, changed = _rasterise(group, window)
                np.copyto(labels, changed, where=unchanged != changed)
                labels[unchanged & changed] = NODATA
        return labels

    def select_training_pixels(self, input_map: InputMap, shape: Shape, runner: Runner) -> ExampleSelection:
        """Sample training pixels from the examples, and count the examples that cannot be used."""
        samples = list(runner.map(partial(self._sample_example, input_map, shape), self.examples))
        outside_count = sum(not pixels and not has_conflict for pixels, has_conflict in samples)
        return ExampleSelection(
            training_pixels=_select_round_robin([pixels for pixels, _ in samples]),
            used_count=sum(bool(pixels) for pixels, _ in samples),
            outside_count=self.unlocated_count + outside_count,
            conflict_count=sum(has_conflict for _, has_conflict in samples),
            unlabelled_count=self.unlabelled_count,
        )

    def _sample_example(self, input_map: InputMap, shape: Shape, example: Example) -> tuple[list[LabelledPixel], bool]:
        """Return a sample of an example's usable pixels, and whether another example contradicts any of its pixels."""
        bounds = example.window.clipped(shape)
        area = 0
        has_conflict = False
        sampled: Array = np.zeros(0, np.int64)  # Flat indices into the map
        for tile in tile_windows(bounds.shape, _TILE_SIDE):
            window = tile.shifted(bounds.top, bounds.left)
            inside = example.read(window) & (input_map.read(window) != NODATA)
            if not inside.any():
                continue
            usable = inside & (self.read(window) == example.label)
            has_conflict |= bool((inside != usable).any())
            rows, columns = np.nonzero(usable)
            area += len(rows)
            indices = (rows + window.top) * shape[1] + columns + window.left
            sampled = _keep_lowest_hashes(np.concatenate([sampled, indices]))
        count = math.ceil(math.sqrt(area) / _SIDE_PER_TRAINING_PIXEL)
        return [LabelledPixel(*divmod(int(index), shape[1]), example.label) for index in sampled[:count]], has_conflict


class ExampleSelection(NamedTuple):
    """The training pixels, and the numbers of examples that were used or, wholly or partly, ignored."""

    training_pixels: list[LabelledPixel]
    used_count: int
    outside_count: int
    conflict_count: int
    unlabelled_count: int

    def describe_problems(self) -> str:
        """Return a sentence for each reason why examples were ignored, or an empty string."""
        counts = {
            tr("{0} example(s) lie outside the map or on its NoData pixels; check their CRS."): self.outside_count,
            tr("{0} example(s) have no label; use 1, yes or changed, and 0, no or unchanged."): self.unlabelled_count,
            tr("{0} example(s) contradict another where they overlap; remove any wrong ones."): self.conflict_count,
        }
        return " ".join(text.format(count) for text, count in counts.items() if count)

    def describe_imbalance(self) -> str:
        """Return a warning if there are many examples and all are unchanged, or else an empty string.

        Once the large errors are gone, such examples fall on real change or its edges, and may erode it.
        """
        if self.used_count < _MIN_EXAMPLES_FOR_IMBALANCE or count_labels(self.training_pixels)[CHANGED]:
            return ""
        return tr("All examples are labelled unchanged. If real change was removed too, add a changed example on it.")

    def check_not_empty(self) -> None:
        """Raise an error if no example is usable."""
        if not self.used_count:
            text = tr(
                "There is no usable training example. {0} To reuse the examples of another place, save a model there "
                "(SAVED_MODEL) and choose it here (MODEL)."
            )
            remedy = self.describe_problems() or tr("Add some where the map is wrong.")
            raise ChangeMapError(text.format(remedy), "no-usable-examples")

    def log(self, runner: Runner) -> None:
        """Log the counts and any warnings."""
        problems = self.describe_problems()
        if problems:
            runner.warn(tr("Some examples are ignored, wholly or partly. {0}").format(problems), "examples-ignored")
        if imbalance := self.describe_imbalance():
            runner.warn(imbalance, "only-unchanged-examples")
        text = tr("Training examples: {0}, giving {1} training pixels ({2} unchanged, {3} changed)")
        runner.note(text.format(self.used_count, len(self.training_pixels), *count_labels(self.training_pixels)))


def count_labels(pixels: Sequence[LabelledPixel]) -> list[int]:
    """Return the numbers of unchanged and of changed pixels."""
    return [sum(pixel.label == label for pixel in pixels) for label in (UNCHANGED, CHANGED)]


def _rasterise(examples: Sequence[Example], window: Window) -> Array:
    """Return the masks of the unchanged and of the changed examples, as (2, rows, columns)."""
    masks = np.zeros((2, *window.shape), bool)
    for example in examples:
        overlap = example.window.shifted(-window.top, -window.left).clipped(window.shape)
        masks[example.label][overlap.slices] |= example.read(overlap.shifted(window.top, window.left))
    return masks


def _keep_lowest_hashes(indices: Array) -> Array:
    """Return the flat indices with the lowest hashes, in that order: a sample that does not depend on the tiling."""
    if len(indices) > _MAX_PIXELS_PER_EXAMPLE:
        lowest = np.argpartition(hash_indices(indices), _MAX_PIXELS_PER_EXAMPLE)[:_MAX_PIXELS_PER_EXAMPLE]
        indices = indices[lowest]
    return indices[np.argsort(hash_indices(indices))]


def _select_round_robin(pixels_by_example: list[list[LabelledPixel]]) -> list[LabelledPixel]:
    """Select up to `MAX_TRAINING_PIXELS`, alternating between the labels so that a rare one is not crowded out.

    Within a label, every example gives one pixel before any gives two.
    """
    rounds = {pixel: number for pixels in pixels_by_example for number, pixel in enumerate(pixels)}
    tie_breaks = dict(zip(sorted(rounds), np.random.default_rng(0).random(len(rounds))))
    queue = sorted(rounds, key=lambda pixel: rounds[pixel] + tie_breaks[pixel])
    by_label = ([pixel for pixel in queue if pixel.label == label] for label in (UNCHANGED, CHANGED))
    ranked = sorted((rank, pixel) for pixels in by_label for rank, pixel in enumerate(pixels))
    return sorted(pixel for _, pixel in ranked[:MAX_TRAINING_PIXELS])


class HomogeneousRegion(NamedTuple):
    """A connected, misclassified area that changed uniformly, such as a field or a roof.

    `blocks` masks its feature blocks within `window`, and `training_pixels` are spread across it.
    """

    window: Window
    blocks: Array
    training_pixels: list[LabelledPixel]

    @classmethod
    def grow(cls, scene: SceneWithMap, scaler: FeatureScaler, seed: LabelledPixel) -> HomogeneousRegion | None:
        """Grow a region from a seed, over the misclassified blocks whose change vector is close to the seed's.

        Return None if the map agrees with the seed, or if the region is small, runs to the edge of the search window,
        has the seed near its boundary, or fades into its surroundings (it grows much when the tolerance is doubled).
        """
        if scene.input_map.read(seed.window).item() == seed.label:
            return None
        window = block_window(seed[:2], _MAX_REGION_RADIUS_PX, scene.shape)
        blocks = BlockMeans.from_tile(scene.scene.read(window))
        seed_block = _locate_block(seed, window)
        wrong_fraction = block_mean(scene.input_map.read(window) == 1 - seed.label, FEATURE_BLOCK_SIDE)
        is_wrong = blocks.has_data & (wrong_fraction > 0.5)
        change_vectors = scaler.whiten_difference(blocks)
        seed_vector = change_vectors[:, seed_block[0], seed_block[1], None, None]
        distances = np.where(is_wrong, vector_norm(change_vectors - seed_vector), np.inf)
        core = _connected_component(distances < _REGION_TOLERANCE, seed_block)
        region = _connected_component(distances < 2 * _REGION_TOLERANCE, seed_block)

        core_size = int(core.sum())
        touches_edge = region[[0, -1]].any() or region[:, [0, -1]].any()
        if touches_edge or core_size < _MIN_REGION_BLOCKS or region.sum() > _MAX_REGION_GROWTH * core_size:
            return None
        depths = ndimage.distance_transform_edt(region)
        if depths[seed_block] < _MIN_SEED_DEPTH * depths.max():
            return None

        count = min(core_size // _BLOCKS_PER_REGION_PIXEL, _MAX_PIXELS_PER_REGION)
        sampled_blocks = np.transpose(np.unravel_index(subsample_indices(core & (depths > 1), count), core.shape))
        centres = sampled_blocks * FEATURE_BLOCK_SIDE + FEATURE_BLOCK_SIDE // 2 + window[:2]
        return cls(window, region, [LabelledPixel(int(row), int(column), seed.label) for row, column in centres])

    def contains(self, pixel: LabelledPixel) -> bool:
        """Return whether a pixel lies in one of the region's blocks."""
        is_in_window = self.window.union(pixel.window) == self.window
        return is_in_window and bool(self.blocks[_locate_block(pixel, self.window)])


def add_region_pixels(
    seeds: Sequence[LabelledPixel], regions: Sequence[HomogeneousRegion | None]
) -> list[LabelledPixel]:
    """Return the seeds, followed by the training pixels of the region that each grew into.

    A region with several seeds counts once, and one that holds seeds of both labels does not count.
    """
    kept: list[HomogeneousRegion] = []
    for seed, region in zip(seeds, regions):
        if region is None or any(other.contains(seed) for other in kept):
            continue
        if not any(region.contains(other) for other in seeds if other.label != seed.label):
            kept.append(region)
    added = [pixel for region in kept for pixel in region.training_pixels]
    return list(dict.fromkeys([*seeds, *added]))


def _locate_block(pixel: LabelledPixel, window: Window) -> tuple[int, int]:
    """Return the row and column of a pixel's block among the blocks of a window."""
    return (pixel.row - window.top) // FEATURE_BLOCK_SIDE, (pixel.column - window.left) // FEATURE_BLOCK_SIDE


def _connected_component(mask: Array, seed: tuple[int, int]) -> Array:
    """Return the part of a mask that is 4-connected to the seed."""
    components, _ = ndimage.label(mask)
    return mask & (components == components[seed])
