"""Chooses the windows of a large scene's sample, so that they hold its change even if that is rare or in one corner.

The scene is divided into square cells. One pass over it measures how much each cell differs between the dates, and the
cells are ranked by that, or by how much they look like the event that is sought. The ranking is cut into strata, small
at the top and equal below, and each stratum gives one cell as a window. A window from a small stratum stands for little
ground, so only a share of its pixels counts.
"""

from __future__ import annotations

from functools import partial
from typing import Callable

import numpy as np

from ..base.options import Normalization
from ..base.runner import Runner, estimate_tile_bytes
from ..base.types import Array, Shape
from ..base.windows import Thumbnail, Tile, Window, thumbnail_stride, tile_windows
from ..metadata.image_metadata import PairMetadata
from ..metadata.scene import Scene
from .conversion import ValueConversion
from .sampling import Sample, SamplePlan, max_sample_pixels

_MIN_WINDOWS = 64
_CELL_SIDES = (128, 64, 32, 16, 8)  # The largest is taken of which the sample holds enough.

SamplingPriority = Callable[[Sample], Array]  # A number for each pixel, which is higher where the sample should lie
CellScorer = Callable[
    [Scene, int, Runner], tuple[Array, Array]
]  # Of cells of this side: their valid pixels and activity


def plan_sample(scene: Scene, runner: Runner, survey: CellScorer) -> SamplePlan:
    budget = max_sample_pixels(scene.bands)
    if scene.shape[0] * scene.shape[1] <= budget:
        return SamplePlan([Window.whole(scene.shape)], [1.0])
    side = next(side for side in _CELL_SIDES if budget // side**2 >= _MIN_WINDOWS)
    sizes, activity = survey(scene, side, runner)
    cells_across, sizes = sizes.shape[1], sizes.ravel()

    generator = np.random.default_rng(0)
    shuffled = generator.permutation(np.flatnonzero(sizes))  # So that ties favour no corner
    ranked = shuffled[np.argsort(-activity.ravel()[shuffled], kind="stable")]
    windows, weights = [], []
    for stratum in _strata(ranked, budget // side**2):
        stratum_size = sizes[stratum].sum()
        cell = generator.choice(stratum, p=sizes[stratum] / stratum_size)
        top, left = (side * index for index in divmod(int(cell), cells_across))
        windows.append(Window(top, left, top + side, left + side).clipped(scene.shape))
        weights.append(stratum_size / sizes[cell])
    return SamplePlan(windows, weights, side)


def _strata(cells: Array, count: int) -> list[Array]:
    """Cut ranked cells into `count` groups: of 1, 1, 2, 2, 4, 4 and so on, until equal groups would be no larger."""
    strata: list[Array] = []
    size = 1
    while size < len(cells) / (count - len(strata)) and len(strata) < count // 4:
        strata.append(cells[:size])
        cells, size = cells[size:], 2 ** (len(strata) // 2)
    equal_groups = min(count - len(strata), len(cells))
    return strata + (np.array_split(cells, equal_groups) if equal_groups else [])


def score_cells(
    scene: Scene, side: int, runner: Runner, priority: SamplingPriority | None = None
) -> tuple[Array, Array]:
    """For each cell, the number of its valid pixels and how much it differs."""
    stride = thumbnail_stride(scene.shape, max_sample_pixels(scene.bands) // 4)
    tile_side = -(-runner.tile_side(scene.bands) // side) * side  # Whole cells
    windows = tile_windows(scene.shape, tile_side)
    sizes = Thumbnail(scene.shape, side)
    thumbnails = [Thumbnail(scene.shape, stride) for _ in ("before", "after", "valid")]
    job = partial(_survey_tile, scene, side, stride)
    surveyed = runner.map(job, windows, estimate_tile_bytes(tile_side, scene.bands), remote=True)
    for window, (counts, picked) in zip(windows, surveyed):
        sizes.paste(window, counts)
        if counts.any():
            for thumbnail, pixels in zip(thumbnails, picked):
                thumbnail.paste(window, pixels)
    small_pair = Tile(*(thumbnail.pixels for thumbnail in thumbnails))
    if not small_pair.valid.any():
        return sizes.pixels, np.zeros(sizes.pixels.shape)
    activity = runner.call(partial(_activity, small_pair, scene.metadata, priority))
    return sizes.pixels, _cell_means(activity, small_pair.valid, stride / side, sizes.pixels.shape)


def _survey_tile(scene: Scene, side: int, stride: int, window: Window) -> tuple[Array, list[Array]]:
    """The number of valid pixels in each of a tile's cells, and the tile's part of the three thumbnails."""
    tile = scene.read(window)
    return count_per_cell(tile.valid, side), [
        Thumbnail.subsample(window, part, stride) for part in (*tile.dates, tile.valid)
    ]


def count_per_cell(mask: Array, side: int) -> Array:
    cell_tops, cell_lefts = (np.arange(0, length, side) for length in mask.shape)
    counts_by_column = [mask[top : top + side].view(np.uint8).sum(axis=0, dtype=np.uint8) for top in cell_tops]
    return np.add.reduceat(counts_by_column, cell_lefts, axis=1, dtype=np.int32)


def _activity(small_pair: Tile, records: PairMetadata, interest: SamplingPriority | None) -> Array:
    """Each pixel's squared change, unless the method has an interest of its own."""
    if interest:
        return interest(Sample.from_tile(small_pair, small_pair.valid, records, Normalization.AUTOMATIC, False))
    conversion, _ = ValueConversion.fit(small_pair, small_pair.valid, records, Normalization.AUTOMATIC)
    return conversion.apply(small_pair).magnitude() ** 2


def _cell_means(values: Array, valid: Array, cells_per_pixel: float, cells: Shape) -> Array:
    rows, columns = (np.floor(index * cells_per_pixel + 1e-9).astype(int) for index in np.nonzero(valid))
    cell_of_pixel, cell_count = rows * cells[1] + columns, cells[0] * cells[1]
    totals, counts = (np.bincount(cell_of_pixel, weights, cell_count) for weights in (values[valid], None))
    return totals / np.maximum(counts, 1)
