"""Screening: finding the parts of a tile that may hold an event, so that the rest is spared the full detector.

The network sees blocks of two by two pixels, and a cell is two by two blocks. No pixel's logit can exceed the upper
bound of `EventClassifier.predict_evidence`, which follows from the cells' mean logits. Screening estimates that bound
in a cascade. The network runs once on each cell's mean, and on its four blocks only if that does not rule the cell out.

`make screening` measures how much of each margin is needed.
"""

from __future__ import annotations

import numpy as np

from ...base.libraries import ndimage
from ...base.runner import TILE_ALIGNMENT
from ...base.types import Array, Shape
from ...base.windows import Tile, Window
from ...numerics.filters import block_mean, downsample_by_two, gaussian_blur
from ...preprocess.sampling import Sample
from .classifier import EventClassifier, clip_network_logits, local_soft_maximum
from .pixel_features import NEIGHBOURHOOD_SIGMA, to_log_bands

CELL_SIDE = 4  # Pixels
# How far below the threshold an estimate of the bound must lie to rule a cell out, in logits
MEAN_MARGIN = 6.0  # From the cell's mean, which dilutes an event in a part of it
MARGIN = 1.0  # From its blocks
OVERVIEW_MARGIN = 2.5  # From an overview, whose pixels are only near the means of the blocks

_MAX_CANDIDATE_FRACTION = 0.25  # Of a scene. With their halos, more windows than that take as long as all of it.
_BLOCK_OFFSETS = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])[..., None]  # The rows and the columns of a cell's blocks


def estimate_upper_bound(classifier: EventClassifier, tile: Tile, threshold_logit: float) -> Array:
    """Estimate the upper bound on the logits of each cell, as (rows, columns). It is most exact near the threshold."""
    blocks, block_valid = classifier.normaliser.transform_blocks(tile)
    blocks = to_log_bands(blocks, classifier.normaliser.roles)
    labels = classifier.assign_backgrounds(blocks, block_valid, tile.date_groups)
    cells, valid = downsample_by_two(blocks, block_valid)
    neighbourhoods = gaussian_blur(cells, valid, NEIGHBOURHOOD_SIGMA / 2)
    logits = clip_network_logits(classifier.run_network(np.vstack([cells, neighbourhoods]), labels[::2, ::2])[0])

    rows, columns = np.nonzero(valid & (classifier.to_upper_bound(logits) > threshold_logit - MEAN_MARGIN))
    if len(rows):
        block_rows = np.minimum(2 * rows + _BLOCK_OFFSETS[0], labels.shape[0] - 1)
        block_columns = np.minimum(2 * columns + _BLOCK_OFFSETS[1], labels.shape[1] - 1)
        selected = np.s_[..., block_rows, block_columns]
        descriptors = np.vstack(np.broadcast_arrays(blocks[selected], neighbourhoods[:, None, rows, columns]))
        block_logits = clip_network_logits(classifier.run_network(descriptors, labels[selected])[0])
        logits[rows, columns] = np.mean(block_logits, axis=0, where=block_valid[selected])
    return classifier.to_upper_bound(local_soft_maximum(logits, valid))


def cover_cells(is_candidate: Array, shape: Shape, halo: int) -> list[Window]:
    """Return windows that cover the candidate cells of a tile of this shape.

    They start on multiples of the tile alignment. If with their `halo` they would exceed the tile, it is the only one.
    """
    if not is_candidate.any():
        return []
    squares = block_mean(is_candidate, TILE_ALIGNMENT // CELL_SIDE) > 0
    # Candidates that would share most of their halos share a window.
    clusters, _ = ndimage.label(ndimage.maximum_filter(squares, halo // TILE_ALIGNMENT))
    windows = []
    for rows, columns in ndimage.find_objects(clusters * squares):
        edges = rows.start, columns.start, rows.stop, columns.stop
        windows.append(Window(*(edge * TILE_ALIGNMENT for edge in edges)).clipped(shape))
    whole = Window.whole(shape)
    return windows if sum(window.padded(halo).clipped(shape).size for window in windows) < whole.size else [whole]


def is_mostly_clear(is_candidate: Array, sample: Sample) -> bool:
    """Return whether so little of a scene is a candidate that screening pays, given the cells of its sample."""
    areas = block_mean(sample.area_weights * sample.valid, CELL_SIDE)
    return bool(areas[is_candidate].sum() < _MAX_CANDIDATE_FRACTION * areas.sum())
