"""Reads the map that is to be corrected along with its images, and derives its prior and its pseudo-labels.

The prior is the map's signed certainty, from -1 (certainly unchanged) to 1 (certainly changed). Its sign is always the
map's own class, so a pixel whose predicted residual is 0 keeps its class.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from ...base.messages import ChangeMapError, tr
from ...base.runner import Runner
from ...base.types import CHANGED, NODATA, UNCHANGED, Array, Shape
from ...base.windows import Thumbnail, Tile, Window, tile_windows
from ...metadata.scene import DerivedScene, Scene
from ...numerics.filters import gaussian_blur
from ...numerics.matrices import fast_clip, hash_indices
from ...preprocess.window_selection import count_per_cell

PSEUDO_LABELS_PER_CLASS = 32  # Twice as many correct no better.
_TILE_SIDE = 1024  # Pixels; a multiple of any side of a sampling cell
_MIN_CERTAINTY = 0.01  # Above 0, so that the prior keeps its sign
_MIN_BALANCED_ACCURACY = 0.6  # Of the thresholded score against the map. Chance gives 0.5.

# For a map without a score. The certainties are typical of the automatic method's maps.
_BOUNDARY_CERTAINTY = 0.2
_INTERIOR_CERTAINTY = 0.6
_BOUNDARY_SIGMA = 2.0  # Pixels

PixelIndex = tuple[int, int]  # Row and column


class InputMap(Protocol):
    """A change map on the scene's grid. Like a scene, it is thread-safe and can be sent to another process."""

    def read(self, window: Window) -> Array:
        """Return the classes in a window: 0, 1 or NODATA."""

    def read_score(self, window: Window) -> Array | None:
        """Return the change score in a window, with NaN for nodata, or None if the map has no score."""


@dataclass(frozen=True)
class ArrayInputMap:
    """An input map that is held in memory."""

    change: Array
    score: Array | None = None

    @classmethod
    def from_arrays(cls, change: Any, score: Any, shape: Shape) -> ArrayInputMap:
        """Validate a caller's arrays, and turn their masked pixels into nodata."""
        change = np.ma.asarray(change)
        if change.shape != shape or (score is not None and np.shape(score) != shape):
            text = tr("change and score must have the images' rows and columns, {0}.")
            raise ChangeMapError(text.format(shape), "map-shape-mismatch")
        if not np.isin(change.compressed(), (UNCHANGED, CHANGED, NODATA)).all():
            text = tr("change must hold only 0 (unchanged), 1 (changed) and 255 (NoData).")
            raise ChangeMapError(text, "invalid-map-values")
        if score is not None:
            score = np.ma.asarray(score, np.float32).filled(np.nan)
        classes = np.where(np.ma.getmaskarray(change), np.uint8(NODATA), change.data)
        return cls(classes.astype(np.uint8), score)

    def read(self, window: Window) -> Array:
        """Return the classes in a window."""
        return self.change[window.slices]

    def read_score(self, window: Window) -> Array | None:
        """Return the score in a window, or None."""
        return None if self.score is None else self.score[window.slices]


@dataclass(frozen=True)
class MapMaskedScene(DerivedScene):
    """A scene that is invalid wherever the input map is nodata, such as under masked cloud."""

    input_map: InputMap

    def read(self, window: Window) -> Tile:
        tile = self.scene.read(window)
        return replace(tile, valid=tile.valid & (self.input_map.read(window) != NODATA))


@dataclass(frozen=True)
class TileWithMap(Tile):
    """A tile of the images together with the input map's classes and score.

    `valid` masks the map's pixels, so that the output loses none of them. `has_data` masks the images' valid pixels.
    """

    date_groups: Array | None = field()  # Without its default, so that required fields can follow
    has_data: Array
    window: Window
    change: Array
    score: Array | None

    @property
    def images(self) -> Tile:
        return Tile(self.before, self.after, self.has_data, self.date_groups)


@dataclass(frozen=True)
class SceneWithMap(DerivedScene):
    """A scene whose tiles also carry the input map."""

    input_map: InputMap

    def read(self, window: Window) -> TileWithMap:
        tile = self.scene.read(window)
        change = self.input_map.read(window)
        score = self.input_map.read_score(window)
        return TileWithMap(*tile.dates, change != NODATA, tile.date_groups, tile.valid, window, change, score)


@dataclass(frozen=True)
class ScoreCalibration:
    """Reads any detector's score as the odds of change, rising linearly from 0 at `floor` through 1 at `threshold`."""

    floor: float
    threshold: float

    @classmethod
    def fit(cls, changed: Array, scores: Array) -> ScoreCalibration | None:
        """Find the threshold that reproduces the changed fraction of n pixels of the map.

        Return None if the scores are not higher where the map shows change.
        """
        is_finite = np.isfinite(scores)
        changed = changed[is_finite]
        scores = scores[is_finite]
        if not len(scores) or not np.ptp(scores):
            return None
        threshold = float(np.quantile(scores, 1 - changed.mean()))
        floor = min(float(np.quantile(scores, 0.01)), 0)
        hits_by_class = scores[changed] >= threshold, scores[~changed] <= threshold
        balanced_accuracy = np.mean([hits.mean() for hits in hits_by_class if len(hits)])
        if balanced_accuracy >= _MIN_BALANCED_ACCURACY and threshold > floor:
            return cls(floor, threshold)
        return None

    def certainty(self, score: Array) -> Array:
        """Return |2p - 1|, where p is the probability of change. It is NaN where the score is."""
        odds = np.maximum((score - np.float32(self.floor)) * np.float32(1 / (self.threshold - self.floor)), 0)
        return np.maximum(np.abs(1 - 2 / (odds + 1)), _MIN_CERTAINTY)


def estimate_prior(change: Array, valid: Array, score: Array | None, calibration: ScoreCalibration | None) -> Array:
    """Return each pixel's prior: the sign of its class times a certainty, from the score where there is one."""
    signs = (change == CHANGED) * np.float32(2) - 1
    if calibration is None or score is None:
        return signs * _estimate_certainty_from_neighbours(signs, valid)
    certainty = calibration.certainty(score)
    has_no_score = np.isnan(certainty)
    if valid[has_no_score].any():
        np.copyto(certainty, _estimate_certainty_from_neighbours(signs, valid), where=has_no_score)
    else:
        certainty[has_no_score] = _MIN_CERTAINTY  # These are all nodata, so any finite value will do.
    return signs * certainty


def _estimate_certainty_from_neighbours(signs: Array, valid: Array) -> Array:
    """Return a certainty that is lowest along class boundaries and in isolated pixels."""
    agreement = fast_clip(signs * gaussian_blur(signs, valid, _BOUNDARY_SIGMA), 0, 1)
    return _BOUNDARY_CERTAINTY + (_INTERIOR_CERTAINTY - _BOUNDARY_CERTAINTY) * agreement


def sample_pseudo_labels(input_map: InputMap, shape: Shape, runner: Runner) -> tuple[list[PixelIndex], int]:
    """Draw a jittered systematic sample of each class of the map. Also return the map's number of changed pixels.

    One pass counts each class in each tile, and a second finds the pixels that have the sampled ranks in their class.
    """

    def count_classes(window: Window) -> list[int]:
        change = input_map.read(window)
        return [int(np.count_nonzero(change == label)) for label in (UNCHANGED, CHANGED)]

    windows = tile_windows(shape, _TILE_SIDE)
    counts = np.array(list(runner.map(count_classes, windows)))  # (tiles, classes)
    first_ranks = counts.cumsum(axis=0) - counts
    totals = counts.sum(axis=0)
    strata = np.arange(PSEUDO_LABELS_PER_CLASS)
    jitter = hash_indices(strata + 1) / 2**32  # Equal steps would line up in a column.
    quantiles = (strata + jitter) / PSEUDO_LABELS_PER_CLASS

    def sample_tile(index: int) -> list[PixelIndex]:
        window = windows[index]
        pixels: list[PixelIndex] = []
        for label in (UNCHANGED, CHANGED):
            ranks = np.unique((quantiles * totals[label]).astype(np.int64)) - first_ranks[index, label]
            ranks = ranks[(ranks >= 0) & (ranks < counts[index, label])]
            if len(ranks):
                rows, columns = np.divmod(np.flatnonzero(input_map.read(window) == label)[ranks], window.shape[1])
                pixels += zip((rows + window.top).tolist(), (columns + window.left).tolist())
        return pixels

    by_tile = runner.map(sample_tile, range(len(windows)))
    return [pixel for pixels in by_tile for pixel in pixels], int(totals[CHANGED])


def count_map_cells(input_map: InputMap, scene: Scene, cell_side: int, runner: Runner) -> tuple[Array, Array]:
    """Return each sampling cell's number of valid pixels and its changed fraction.

    Bound to an input map, this is a `CellScorer` that need not read the images.
    """

    def count_tile(window: Window) -> Array:
        change = input_map.read(window)
        return np.stack([count_per_cell(change != NODATA, cell_side), count_per_cell(change == CHANGED, cell_side)])

    windows = tile_windows(scene.shape, _TILE_SIDE)
    counts = Thumbnail(scene.shape, cell_side)
    for window, tile_counts in zip(windows, runner.map(count_tile, windows)):
        counts.paste(window, tile_counts)
    valid, changed = counts.pixels
    return valid, changed / np.maximum(valid, 1)
