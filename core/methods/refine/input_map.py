"""A scene together with the map that is to be corrected: the first map.

How sure the first map is of each pixel: from -1 for surely unchanged to 1 for surely changed.

Its sign is always the map's own, so a pixel of which the examples teach nothing stays as it is.

Draws the pixels that speak for the first map.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ...base.messages import ChangeMapError, tr
from ...base.runner import Runner
from ...base.types import CHANGED, NODATA, UNCHANGED, Array, Shape
from ...base.windows import Thumbnail, Tile, Window, tile_windows
from ...metadata.scene import DerivedScene, Scene
from ...numerics.filters import gaussian_blur
from ...numerics.matrices import hash_indices
from ...preprocess.window_selection import count_per_cell

_SIDE = 1024  # Whole cells of any survey


class InputMap(Protocol):
    """It lies on the scene's grid, and like a scene it is thread-safe and can be sent to another process."""

    def read(self, window: Window) -> Array:
        """0, 1 or NODATA."""

    def read_score(self, window: Window) -> Array | None:
        """Floats, NaN where missing. None if the map has no score."""


@dataclass(frozen=True)
class ArrayInputMap:
    """A first map that is already in memory."""

    change: Array
    score: Array | None = None

    @classmethod
    def from_arrays(cls, change: Any, score: Any, shape: Shape) -> ArrayInputMap:
        """From a caller's arrays, whose masked pixels are missing."""
        change = np.ma.asarray(change)
        if change.shape != shape or (score is not None and np.shape(score) != shape):
            raise ChangeMapError(
                tr("change and score must have the images' rows and columns, {0}.").format(shape), "map-shape-mismatch"
            )
        if not np.isin(change.compressed(), (UNCHANGED, CHANGED, NODATA)).all():
            raise ChangeMapError(
                tr("change must hold only 0, 1 for change, and 255 where it is missing."), "invalid-map-values"
            )
        score = None if score is None else np.ma.asarray(score, np.float32).filled(np.nan)
        return cls(np.where(np.ma.getmaskarray(change), np.uint8(NODATA), change.data).astype(np.uint8), score)

    def read(self, window: Window) -> Array:
        return self.change[window.slices]

    def read_score(self, window: Window) -> Array | None:
        return None if self.score is None else self.score[window.slices]


def count_map_cells(first_map: InputMap, scene: Scene, side: int, runner: Runner) -> tuple[Array, Array]:
    """A `Survey` that need not read the images: the first map tells where the valid pixels and the change are."""

    def counts_in(window: Window) -> Array:
        change = first_map.read(window)
        return np.stack([count_per_cell(change != NODATA, side), count_per_cell(change == CHANGED, side)])

    windows, counts = tile_windows(scene.shape, _SIDE), Thumbnail(scene.shape, side)
    for window, part in zip(windows, runner.map(counts_in, windows)):
        counts.paste(window, part)
    mapped, changed = counts.pixels
    return mapped, changed / np.maximum(mapped, 1)


@dataclass(frozen=True)
class MapMaskedScene(DerivedScene):
    """What the first map left out, such as masked cloud, is left out of the images too."""

    input_map: InputMap

    def read(self, window: Window) -> Tile:
        tile = self.scene.read(window)
        return replace(tile, valid=tile.valid & (self.input_map.read(window) != NODATA))


@dataclass(frozen=True)
class TileWithMap(Tile):
    """Its `valid` pixels are those of the first map, so that none is lost. The images hold the `imaged` ones."""

    has_data: Array
    window: Window
    change: Array
    score: Array | None

    @property
    def images(self) -> Tile:
        return Tile(self.before, self.after, self.has_data)


@dataclass(frozen=True)
class SceneWithMap(DerivedScene):
    input_map: InputMap

    def read(self, window: Window) -> TileWithMap:
        tile, change, score = self.scene.read(window), self.input_map.read(window), self.input_map.read_score(window)
        return TileWithMap(tile.before, tile.after, change != NODATA, tile.valid, window, change, score)


_LEAST = 0.01
_AT_AN_OUTLINE, _INSIDE, _OUTLINE_SIGMA = 0.2, 0.6, 2.0  # Without a score; as the automatic method's usually are
_LEAST_AGREEMENT = 0.6  # The mean share of each class that lies on its own side of the threshold. Chance gives 0.5.


@dataclass(frozen=True)
class ScoreCalibration:
    """Any detector's score is read as odds of change: 0 at the `floor`, and 1 at the `threshold`."""

    floor: float
    threshold: float

    @classmethod
    def fit(cls, changed: Array, scores: Array) -> ScoreCalibration | None:
        """From some pixels of the map. None if the scores are not higher where it shows change."""
        known = np.isfinite(scores)
        changed, scores = changed[known], scores[known]
        if not len(scores) or not np.ptp(scores):
            return None
        threshold = float(np.quantile(scores, 1 - changed.mean()))
        floor = min(float(np.quantile(scores, 0.01)), 0)
        sides = scores[changed] >= threshold, scores[~changed] <= threshold
        agreement = np.mean([side.mean() for side in sides if len(side)])
        return cls(floor, threshold) if agreement >= _LEAST_AGREEMENT and threshold > floor else None

    def confidence(self, score: Array) -> Array:
        """Twice the distance of the chance from a half; NaN where the score is missing."""
        odds = np.maximum((score - np.float32(self.floor)) * np.float32(1 / (self.threshold - self.floor)), 0)
        return np.maximum(np.abs(1 - 2 / (odds + 1)), _LEAST)


def estimate_prior(change: Array, valid: Array, score: Array | None, scale: ScoreCalibration | None) -> Array:
    sides = (change == CHANGED) * np.float32(2) - 1
    if not scale or score is None:
        return sides * _sureness_by_shape(sides, valid)
    sureness = scale.confidence(score)
    if (unscored := np.isnan(sureness)).any():
        np.copyto(sureness, _sureness_by_shape(sides, valid) if valid[unscored].any() else _LEAST, where=unscored)
    return sides * sureness


def _sureness_by_shape(sides: Array, valid: Array) -> Array:
    """Without a score, a map is taken to be least sure along its outlines and in its specks."""
    company = np.clip(sides * gaussian_blur(sides, valid, _OUTLINE_SIGMA), 0, 1)
    return _AT_AN_OUTLINE + (_INSIDE - _AT_AN_OUTLINE) * company


PSEUDO_LABELS_PER_CLASS = 32  # Of each class. Twice as many correct no better.
_COUNTING_TILE_SIDE = 1024

PixelIndex = tuple[int, int]  # Row and column


def sample_pseudo_labels(first_map: InputMap, shape: Shape, runner: Runner) -> tuple[list[PixelIndex], int]:
    """Pixels that are spread evenly over each class, and the number of all changed pixels."""

    def count(window: Window) -> list[int]:
        change = first_map.read(window)
        return [int(np.count_nonzero(change == label)) for label in (UNCHANGED, CHANGED)]

    windows = tile_windows(shape, _COUNTING_TILE_SIDE)
    counts = np.array(list(runner.map(count, windows)))
    ends = counts.cumsum(axis=0)
    steps = (
        np.arange(PSEUDO_LABELS_PER_CLASS) + hash_indices(np.arange(1, PSEUDO_LABELS_PER_CLASS + 1)) / 2**32
    )  # Equal ones would line up in a column.

    def draw(index: int) -> list[PixelIndex]:
        window, pixels = windows[index], []
        for label in (UNCHANGED, CHANGED):
            ranks = np.unique((steps / PSEUDO_LABELS_PER_CLASS * ends[-1, label]).astype(np.int64))
            ranks -= ends[index, label] - counts[index, label]
            if len(own := ranks[(ranks >= 0) & (ranks < counts[index, label])]):
                rows, columns = np.divmod(np.flatnonzero(first_map.read(window) == label)[own], window.shape[1])
                pixels += list(zip((rows + window.top).tolist(), (columns + window.left).tolist()))
        return pixels

    return [pixel for pixels in runner.map(draw, range(len(windows))) for pixel in pixels], int(ends[-1, CHANGED])
