"""The one stage that a scene trains: its own sure pixels show what change looks like here, and vote on every pixel.

The result is each pixel's leaning, which is like log-odds: above 0 it is change.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.scene import Array
from ..numerics.filters import blur
from ..numerics.pointwise import clamp, in_strips
from ..numerics.voter import Voter
from ..prepare.examples import Examples

SURE, SURELY_NOT = 0.75, -1.0  # Leanings
VOTE_WEIGHT, LOUDEST_VOTE = 0.6, 4.0
CHANGED_SHARE = 0.45  # Of the say among the examples
AREA_POWER = 0.75  # Below 1, so that the few pixels near an outline are heard beside wide quiet ground
_ROUNDS, _FEWEST_EXAMPLES = 2, 12
_FARTHEST = 4  # Deviations, at which the values are cut off


@dataclass(frozen=True)
class Outline:
    """`centre` and `spread` standardise what the voter sees. With too few sure pixels, the evidence decides alone."""

    weight: float
    voter: Voter | None = None
    centre: Array | None = None
    spread: Array | None = None

    @classmethod
    def fit(cls, examples: Examples, values: Array, odds: Array, sigma: float, weight: float = VOTE_WEIGHT) -> Outline:
        """From a sample's (values, rows, columns) and log-odds. `weight` is the say of the vote."""
        outline, seen = cls(weight), examples.of(values)
        for _ in range(_ROUNDS):
            leaning = examples.of(outline.leaning(values, odds, examples.valid, sigma))
            changed, unchanged = leaning > SURE, leaning < SURELY_NOT
            if min(changed.sum(), unchanged.sum()) < _FEWEST_EXAMPLES:
                break
            # The classes have fixed shares, so that the size of the scene does not matter.
            says = examples.areas**AREA_POWER
            shares = CHANGED_SHARE * says * changed / (says @ changed)
            shares += (1 - CHANGED_SHARE) * says * unchanged / (says @ unchanged)
            centre = np.average(seen, 1, shares)[:, None].astype(np.float32)
            spread = np.sqrt(np.average(np.square(seen - centre), 1, shares))[:, None].astype(np.float32) + 1e-3
            sure = changed | unchanged
            voter = Voter.fit(_standard(seen[:, sure], centre, spread), changed[sure], shares[sure])
            outline = cls(weight, voter, centre[..., None], spread[..., None])
        return outline

    def vote(self, values: Array) -> Array:
        """Log-odds, from (values, rows, columns) alone. Without a voter, nothing looks like change."""
        if not (voter := self.voter):
            return np.full(values.shape[1:], -LOUDEST_VOTE, np.float32)
        odds = in_strips(lambda part: voter.log_odds(_standard(part, self.centre, self.spread)), values)
        return clamp(odds, -LOUDEST_VOTE, LOUDEST_VOTE)

    def leaning(self, values: Array, odds: Array, valid: Array, sigma: float = 0.0) -> Array:
        """The vote is smoothed by `sigma`."""
        return odds + self.weight * (blur(self.vote(values), valid, sigma) - odds) if self.voter else odds


def _standard(values: Array, centre: Array | None, spread: Array | None) -> Array:
    return clamp((values - centre) * np.reciprocal(np.asarray(spread)), -_FARTHEST, _FARTHEST)


def leaning_of(score: float) -> float:
    return float(np.log2(score)) * LOUDEST_VOTE / 2


def score_of(leaning: Array) -> Array:
    """1 on the outline. The sensitivity's range, from a quarter to 4, spans that of the vote."""
    return np.exp2(leaning * np.float32(2 / LOUDEST_VOTE))
