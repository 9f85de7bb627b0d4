"""How sure the first map is of each pixel: from -1 for surely unchanged to 1 for surely changed.

Its sign is always the map's own, so a pixel of which the examples teach nothing stays as it is.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...base.scene import CHANGED, Array
from ...numerics.filters import blur

_LEAST = 0.01
_AT_AN_OUTLINE, _INSIDE, _OUTLINE_SIGMA = 0.2, 0.6, 2.0  # Without a score; as the automatic method's usually are
_LEAST_AGREEMENT = 0.6  # The mean share of each class that lies on its own side of the threshold. Chance gives 0.5.


@dataclass(frozen=True)
class ScoreScale:
    """Any detector's score is read as odds of change: 0 at the `floor`, and 1 at the `threshold`."""

    floor: float
    threshold: float

    @classmethod
    def fit(cls, changed: Array, scores: Array) -> ScoreScale | None:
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

    def sureness(self, score: Array) -> Array:
        """Twice the distance of the chance from a half; NaN where the score is missing."""
        odds = np.maximum((score - np.float32(self.floor)) * np.float32(1 / (self.threshold - self.floor)), 0)
        return np.maximum(np.abs(1 - 2 / (odds + 1)), _LEAST)


def prior_of(change: Array, valid: Array, score: Array | None, scale: ScoreScale | None) -> Array:
    sides = (change == CHANGED) * np.float32(2) - 1
    if not scale or score is None:
        return sides * _sureness_by_shape(sides, valid)
    sureness = scale.sureness(score)
    if (unscored := np.isnan(sureness)).any():
        np.copyto(sureness, _sureness_by_shape(sides, valid) if valid[unscored].any() else _LEAST, where=unscored)
    return sides * sureness


def _sureness_by_shape(sides: Array, valid: Array) -> Array:
    """Without a score, a map is taken to be least sure along its outlines and in its specks."""
    company = np.clip(sides * blur(sides, valid, _OUTLINE_SIGMA), 0, 1)
    return _AT_AN_OUTLINE + (_INSIDE - _AT_AN_OUTLINE) * company
