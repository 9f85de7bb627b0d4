"""Samples the classes of a change map, and calibrates its score. One pass over the map serves every sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...base.messages import tr
from ...base.runner import Runner
from ...base.types import CHANGED, NODATA, UNCHANGED, Array, Shape
from ...base.windows import Thumbnail, Window, tile_windows
from ...metadata.scene import Scene
from ...numerics.matrices import hash_indices
from ...preprocess.window_selection import cell_window, count_per_cell, sampling_cell_side
from .block_features import FEATURE_HALO, block_window
from .input_map import InputMap, PixelIndex, ScoreCalibration

PSEUDO_LABELS_PER_CLASS = 32  # Twice as many correct no better.
_TILE_SIDE = 1024  # Pixels; a multiple of any side of a sampling cell
_CALIBRATION_STRIDE = 3  # Every third pixel is enough to find the score's threshold.


@dataclass(frozen=True)
class CountedMap:
    """A map with the `counts` of its two classes in each sampling cell, as (classes, cell rows, cell columns)."""

    input_map: InputMap
    shape: Shape
    cell_side: int
    counts: Array

    @classmethod
    def count(cls, input_map: InputMap, scene: Scene, runner: Runner) -> CountedMap:
        """Count a map in the cells in which its scene is sampled."""
        side = sampling_cell_side(scene.bands)
        windows = tile_windows(scene.shape, _TILE_SIDE)
        counts = Thumbnail(scene.shape, side)
        for window, tile_counts in zip(windows, runner.map(partial(_count_tile, input_map, side), windows)):
            counts.paste(window, tile_counts)
        return cls(input_map, scene.shape, side, counts.pixels)

    @property
    def totals(self) -> Array:
        """The numbers of unchanged and of changed pixels."""
        return self.counts.sum(axis=(1, 2), dtype=np.int64)

    def score_cells(self, scene: Scene, side: int, runner: Runner) -> tuple[Array, Array]:
        """Return each cell's number of valid pixels and its changed fraction: a `CellScorer` that reads no image."""
        counts = self.counts if side == self.cell_side else self.count(self.input_map, scene, runner).counts
        valid = counts.sum(axis=0)
        return valid, counts[CHANGED] / np.maximum(valid, 1)

    def sample(self, sizes: Sequence[int], runner: Runner) -> list[PixelIndex]:
        """Draw a jittered systematic sample of up to so many unchanged and changed pixels, class by class.

        The counts tell in which cell each sampled rank lies, so only those cells are read.
        """
        draws = []
        for label, size in zip((UNCHANGED, CHANGED), sizes):
            counts = self.counts[label].ravel()
            ends = counts.cumsum(dtype=np.int64)
            strata = np.arange(size if ends[-1] else 0)
            jitter = hash_indices(strata + 1) / 2**32  # Equal steps would line up in a column.
            ranks = np.unique(((strata + jitter) / size * ends[-1]).astype(np.int64))
            cells = np.searchsorted(ends, ranks, side="right")
            draws += [(label, cell, ranks[cells == cell] - ends[cell] + counts[cell]) for cell in np.unique(cells)]
        by_cell = runner.map(lambda draw: self._find_pixels(*draw), draws)
        return [pixel for pixels in by_cell for pixel in pixels]

    def _find_pixels(self, label: int, cell: int, ranks: Array) -> list[PixelIndex]:
        """Return the pixels that have these ranks among a cell's pixels of one class."""
        window = cell_window(int(cell), self.cell_side, self.shape)
        rows, columns = np.divmod(np.flatnonzero(self.input_map.read(window) == label)[ranks], window.shape[1])
        return list(zip((rows + window.top).tolist(), (columns + window.left).tolist()))


@dataclass(frozen=True)
class SampledMap:
    """A counted map with its pseudo-labels, equally many of each class. `calibration` is None if no score is usable."""

    counted: CountedMap
    pseudo_labels: list[PixelIndex]
    calibration: ScoreCalibration | None

    @classmethod
    def draw(cls, input_map: InputMap, scene: Scene, runner: Runner) -> SampledMap:
        """Count a map, draw its pseudo-labels, and calibrate its score around them."""
        counted = CountedMap.count(input_map, scene, runner)
        pixels = counted.sample([PSEUDO_LABELS_PER_CLASS] * 2, runner)
        calibration = None
        if pixels and _has_score(input_map):
            parts = runner.map(partial(_read_scores, input_map, scene.shape), pixels)
            calibration = ScoreCalibration.fit(*map(np.concatenate, zip(*parts)))
        return cls(counted, pixels, calibration)

    @property
    def input_map(self) -> InputMap:
        return self.counted.input_map

    def log(self, runner: Runner) -> None:
        """Log the map's changed pixels, and why its score is not used if it is not."""
        runner.note(tr("Changed pixels in the input map: {0:,}").format(self.counted.totals[CHANGED]))
        if not _has_score(self.input_map):
            text = tr("Change score: not given, so the input map is assumed least reliable along class boundaries")
            runner.note(text)
        elif self.calibration is None and self.counted.totals.all():  # With one class, there is nothing to contradict.
            text = tr(
                "The change score is not higher where the input map shows change, so it is ignored. Choose the score "
                "that was made with this map, or none."
            )
            runner.warn(text, "score-contradicts-map")


def _has_score(input_map: InputMap) -> bool:
    return input_map.read_score(Window(0, 0, 1, 1)) is not None


def _read_scores(input_map: InputMap, shape: Shape, pixel: PixelIndex) -> tuple[Array, Array]:
    """Return the classes, as True for change, and the scores of a subsample of the pixels around one."""
    window = block_window(pixel, FEATURE_HALO, shape)
    change = input_map.read(window)
    subsample = np.flatnonzero(change != NODATA)[::_CALIBRATION_STRIDE]
    return change.take(subsample) == CHANGED, np.asarray(input_map.read_score(window)).take(subsample)


def _count_tile(input_map: InputMap, cell_side: int, window: Window) -> Array:
    change = input_map.read(window)
    return np.stack([count_per_cell(change == label, cell_side) for label in (UNCHANGED, CHANGED)])
