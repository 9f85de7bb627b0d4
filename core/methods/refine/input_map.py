"""Reads the map that is to be corrected along with its images, and derives its prior.

The prior is the map's signed certainty, from -1 (certainly unchanged) to 1 (certainly changed). Its sign is always the
map's own class, so a pixel whose predicted residual is 0 keeps its class.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from ...base.messages import ChangeMapError, tr
from ...base.types import CHANGED, NODATA, UNCHANGED, Array, Shape
from ...base.windows import Tile, Window
from ...metadata.scene import DerivedScene
from ...numerics.filters import gaussian_blur
from ...numerics.matrices import fast_clip

_MIN_CERTAINTY = 0.01  # Above 0, so that the prior keeps its sign
_TEXTURE_LOSS_DISCOUNT = 0.5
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


def weigh_input_map(texture_loss: float) -> float:
    """Return the input map's weight, from 1 to a half: it is usually poor where the dates share no texture."""
    return 1 - _TEXTURE_LOSS_DISCOUNT * texture_loss


def class_signs(change: Array) -> Array:
    """Return 1 where a map shows change, and -1 elsewhere, as float32."""
    return (change == CHANGED) * np.float32(2) - 1


def estimate_prior(change: Array, valid: Array, score: Array | None, calibration: ScoreCalibration | None) -> Array:
    """Return each pixel's prior: the sign of its class times a certainty, from the score where there is one."""
    signs = class_signs(change)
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
