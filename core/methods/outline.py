"""The one stage that a scene trains: its own sure pixels show what change looks like here, and vote on every pixel.

The result is each pixel's leaning, which is like log-odds: above 0 it is change.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np

from ..base.messages import numbers, tr
from ..base.scene import Array
from ..numerics.filters import blur
from ..numerics.picking import pick
from ..numerics.voter import Voter
from ..prepare.weighted import WeightedPixels

SURE, SURELY_NOT = 0.75, -1.0  # Leanings
VOTE_WEIGHT, LOUDEST_VOTE = 0.6, 4.0
PLAINLY_NOT = -3.0  # Log-odds
CHANGED_SHARE = 0.45  # Of the weight of the sure pixels
AREA_POWER = 0.75  # Below 1, so that the few pixels near an outline are heard beside wide quiet ground
_ROUNDS, _FEWEST_SURE = 2, 12
_FARTHEST = 4  # Deviations, at which the values are cut off
_RUN = 2**14  # Pixels that vote at a time, to stay in the cache

Shown = Callable[[Array], Array]  # From some pixels' values to the (values, n) that the voter takes


@dataclass(frozen=True)
class Outline:
    """`centre` and `spread` standardise what the voter sees. With too few sure pixels, the evidence decides alone."""

    weight: float
    voter: Voter | None = None
    centre: Array | None = None
    spread: Array | None = None

    @classmethod
    def fit(
        cls, drawn: WeightedPixels, values: Array, odds: Array, sigma: float, weight: float = VOTE_WEIGHT
    ) -> Outline:
        """From a sample's (values, rows, columns) and log-odds. `weight` is the say of the vote."""
        outline, seen = cls(weight), drawn.of(values)
        for _ in range(_ROUNDS):
            leaning = drawn.of(outline.leaning(values, odds, drawn.valid, sigma))
            changed, unchanged = leaning > SURE, leaning < SURELY_NOT
            if min(changed.sum(), unchanged.sum()) < _FEWEST_SURE:
                break
            # The classes have fixed shares, so that the size of the scene does not matter.
            weights = drawn.areas**AREA_POWER
            shares = CHANGED_SHARE * weights * changed / (weights @ changed)
            shares += (1 - CHANGED_SHARE) * weights * unchanged / (weights @ unchanged)
            centre = np.average(seen, 1, shares)[:, None].astype(np.float32)
            spread = np.sqrt(np.average(np.square(seen - centre), 1, shares))[:, None].astype(np.float32) + 1e-3
            sure = changed | unchanged
            voter = Voter.fit(_standard(seen[:, sure], centre, spread), changed[sure], shares[sure])
            outline = cls(weight, voter, centre, spread)
        return outline

    def vote(self, values: Array) -> Array:
        """Log-odds, from (values, n) alone. Without a voter, nothing looks like change."""
        if not self.voter:
            return np.full(values.shape[1], -LOUDEST_VOTE, np.float32)
        return np.clip(self.voter.log_odds(_standard(values, self.centre, self.spread)), -LOUDEST_VOTE, LOUDEST_VOTE)

    def leaning(self, values: Array, odds: Array, valid: Array, sigma: float = 0.0, shown: Shown = np.asarray) -> Array:
        """From (..., rows, columns) values, which the voter is `shown`, and log-odds. `sigma` smooths the vote.

        Most of a scene is plainly unchanged. It is not put to the vote, and counts as voted down.
        """
        if not self.voter:
            return odds
        votes, open_pixels = np.full(odds.shape, -LOUDEST_VOTE, np.float32), np.flatnonzero(odds > PLAINLY_NOT)
        values = np.ascontiguousarray(values)
        for start in range(0, len(open_pixels), _RUN):
            pixels = open_pixels[start : start + _RUN]
            votes.ravel()[pixels] = self.vote(shown(pick(values, pixels)))
        return odds + self.weight * (blur(votes, valid, sigma) - odds)


def _standard(values: Array, centre: Array | None, spread: Array | None) -> Array:
    standard = values - centre
    standard *= np.reciprocal(np.asarray(spread))
    return np.clip(standard, -_FARTHEST, _FARTHEST)


def leaning_of(score: float) -> float:
    return float(np.log2(score)) * LOUDEST_VOTE / 2


def described_score(threshold: float) -> dict[str, str]:
    text = tr("pixels above {0} are marked. A higher sensitivity marks more.")
    return {tr("Change score"): text.format(numbers(threshold))}


def score_of(leaning: Array) -> Array:
    """1 on the outline. The sensitivity's range, from a quarter to 4, spans that of the vote."""
    return np.exp(leaning * np.float32(np.log(4) / LOUDEST_VOTE))  # `exp2` is slower on most processors.
