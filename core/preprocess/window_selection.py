"""Stratified sampling of the windows of a large scene, so that its sample holds change even if that is rare.

The scene is divided into square cells. One pass over it scores each cell by how much it differs between the dates, or
by the method's own sampling priority. The ranked cells are cut into strata, small at the top and equal below, and each
stratum gives one cell as a window. A window from a small stratum stands for a small area, and gets a low weight.
"""

from __future__ import annotations

from functools import partial
from typing import Callable

import numpy as np

from ..base.options import Normalization
from ..base.runner import Runner, estimate_tile_bytes
from ..base.types import Array, Shape
from ..base.windows import Thumbnail, Tile, Window, round_up, thumbnail_stride, tile_windows
from ..metadata.image_metadata import PairMetadata
from ..metadata.scene import Scene
from .conversion import ValueConversion
from .sampling import Sample, SamplePlan, max_sample_pixels

_MIN_WINDOWS = 64
_CELL_SIDES = (128, 64, 32, 16, 8)  # Pixels. The largest is used that lets the sample hold `_MIN_WINDOWS`.
_MIN_CLUSTER_FRACTION = 1 / 16  # Of a stratum. Blocks that are decoded anyway stand for it if they hold so much of it.

# Returns a (rows, columns) array that is higher where the scene should be sampled more densely.
SamplingPriority = Callable[[Sample], Array]
# Takes a scene and the side of a cell, and returns each cell's number of valid pixels and its score.
CellScorer = Callable[[Scene, int, Runner], tuple[Array, Array]]


def plan_sample(scene: Scene, runner: Runner, cell_scorer: CellScorer, block_side: int = 0) -> SamplePlan:
    """Choose the sample's windows. Within a stratum, a cell is drawn in proportion to its valid pixels.

    If the files are decoded in blocks of `block_side` pixels, the windows are clustered so that they need few blocks.
    """
    max_pixels = max_sample_pixels(scene.bands)
    if scene.shape[0] * scene.shape[1] <= max_pixels:
        return SamplePlan([Window.whole(scene.shape)], [1.0])
    side = sampling_cell_side(scene.bands)
    valid_counts, scores = cell_scorer(scene, side, runner)
    blocks = _number_blocks(valid_counts.shape, max(block_side // side, 1)).ravel()
    valid_counts = valid_counts.ravel()

    generator = np.random.default_rng(0)
    shuffled = generator.permutation(np.flatnonzero(valid_counts))  # So that ties favour no corner
    ranked = shuffled[np.argsort(-scores.ravel()[shuffled], kind="stable")]
    cells: list[int] = []
    weights = []
    for stratum in _split_into_strata(ranked, max_pixels // side**2):
        stratum_pixels = valid_counts[stratum].sum()
        in_used_blocks = stratum[np.isin(blocks[stratum], blocks[cells])]
        is_represented = valid_counts[in_used_blocks].sum() >= _MIN_CLUSTER_FRACTION * stratum_pixels
        choices = in_used_blocks if is_represented else stratum
        cells.append(int(generator.choice(choices, p=valid_counts[choices] / valid_counts[choices].sum())))
        weights.append(stratum_pixels / valid_counts[cells[-1]])
    return SamplePlan([cell_window(cell, side, scene.shape) for cell in cells], weights, side)


def sampling_cell_side(bands: int) -> int:
    """Return the side, in pixels, of the cells in which a large scene of so many bands is sampled."""
    return next(side for side in _CELL_SIDES if max_sample_pixels(bands) // side**2 >= _MIN_WINDOWS)


def cell_window(cell: int, side: int, shape: Shape) -> Window:
    """Return the window of a scene's sampling cell, given its number in row order."""
    top, left = (side * index for index in divmod(cell, round_up(shape[1], side) // side))
    return Window(top, left, top + side, left + side).clipped(shape)


def score_cells(
    scene: Scene, side: int, runner: Runner, priority: SamplingPriority | None = None
) -> tuple[Array, Array]:
    """Return each cell's number of valid pixels, and its mean score in a thumbnail of the scene."""
    stride = thumbnail_stride(scene.shape, max_sample_pixels(scene.bands) // 4)
    tile_side = round_up(runner.tile_side(scene.bands), side)
    windows = tile_windows(scene.shape, tile_side)
    valid_counts = Thumbnail(scene.shape, side)
    thumbnails = [Thumbnail(scene.shape, stride) for _ in ("before", "after", "valid", "date_groups")]
    job = partial(_scan_tile, scene, side, stride)
    results = runner.map(job, windows, estimate_tile_bytes(tile_side, scene.bands), remote=True)
    for window, (counts, subsampled) in zip(windows, results):
        valid_counts.paste(window, counts)
        if counts.any():
            for thumbnail, pixels in zip(thumbnails, subsampled):
                thumbnail.paste(window, pixels)
    before, after, valid, date_groups = (thumbnail.pixels for thumbnail in thumbnails)
    overview = Tile(before, after, valid, date_groups if date_groups.size else None)
    if not overview.valid.any():
        return valid_counts.pixels, np.zeros(valid_counts.pixels.shape)
    scores = runner.call(partial(_score_pixels, overview, scene.metadata, priority))
    return valid_counts.pixels, _cell_means(scores, overview.valid, stride / side, valid_counts.pixels.shape)


def count_per_cell(mask: Array, side: int) -> Array:
    """Count the true pixels of a boolean mask in each square cell. `side` must be under 256."""
    cell_tops, cell_lefts = (np.arange(0, length, side) for length in mask.shape)
    counts_by_column = [mask[top : top + side].view(np.uint8).sum(axis=0, dtype=np.uint8) for top in cell_tops]
    return np.add.reduceat(counts_by_column, cell_lefts, axis=1, dtype=np.int32)


def _number_blocks(cell_grid: Shape, cells_per_side: int) -> Array:
    """Return for each cell a number that it shares with the other cells of its square block."""
    rows, columns = np.indices(cell_grid) // cells_per_side
    return rows * cell_grid[1] + columns


def _split_into_strata(cells: Array, count: int) -> list[Array]:
    """Cut ranked cells into up to `count` strata: of 1, 1, 2, 2, 4, 4 and so on, until equal ones are no larger."""
    strata: list[Array] = []
    size = 1
    while size < len(cells) / (count - len(strata)) and len(strata) < count // 4:
        strata.append(cells[:size])
        cells = cells[size:]
        size = 2 ** (len(strata) // 2)
    if len(cells):
        strata += np.array_split(cells, min(count - len(strata), len(cells)))
    return strata


def _scan_tile(scene: Scene, side: int, stride: int, window: Window) -> tuple[Array, list[Array]]:
    """Return the number of valid pixels in each of a tile's cells, and its subsampled arrays."""
    tile = scene.read(window)
    arrays = *tile.dates, tile.valid, tile.date_groups
    subsampled = [Thumbnail.subsample(window, values, stride) for values in arrays if values is not None]
    return count_per_cell(tile.valid, side), subsampled


def _score_pixels(overview: Tile, metadata: PairMetadata, priority: SamplingPriority | None) -> Array:
    """Score each pixel of a raw overview by the method's priority, or else by its squared change magnitude."""
    if priority:
        sample = Sample.from_tile(overview, overview.valid, metadata, Normalization.AUTOMATIC, clip_outliers=False)
        return priority(sample)
    conversion, _ = ValueConversion.fit(overview, overview.valid, metadata, Normalization.AUTOMATIC)
    return conversion.apply(overview).magnitude() ** 2


def _cell_means(values: Array, valid: Array, cells_per_pixel: float, cell_grid: Shape) -> Array:
    """Average the valid pixels of a thumbnail over each cell, and return a flat array. An empty cell gets 0."""
    rows, columns = (np.floor(index * cells_per_pixel + 1e-9).astype(int) for index in np.nonzero(valid))
    cell_indices = rows * cell_grid[1] + columns
    cell_count = cell_grid[0] * cell_grid[1]
    totals = np.bincount(cell_indices, values[valid], minlength=cell_count)
    counts = np.bincount(cell_indices, minlength=cell_count)
    return totals / np.maximum(counts, 1)
