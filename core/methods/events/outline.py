"""Sharpens a network's judgement with the scene's own sure pixels, which show what the event looks like here.

The result is each pixel's leaning, which is like log-odds: above 0 it is the event.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...base.scene import Array
from ...numerics.blocks import block_mean, enlarge, halved
from ...numerics.filters import blur
from ...numerics.picking import pick, scattered_indices
from ...numerics.pointwise import clamp, in_strips
from ...numerics.voter import Voter
from .kinds import Kind

SURE, SURELY_NOT = 0.75, -1.0  # Leanings
LOUDEST_VOTE = 4.0
ROUNDS, RIDGE = 2, 2e-3
SMOOTHING = 1.0
REACH = 2.5  # Of the support: a Gaussian's deviation, in cells of 4 pixels
_SHARPNESS = 4  # Of the soft maximum
_LOUDEST_ODDS = 6  # So that the network cannot drown the vote at an edge
_EXAMPLES, _FEWEST_EXAMPLES = 4000, 12


@dataclass(frozen=True)
class Outline:
    """`centre` and `spread` standardise what the voter sees. With too few sure pixels, the network decides alone."""

    kind: Kind
    voter: Voter | None = None
    centre: Array | None = None
    spread: Array | None = None

    @classmethod
    def fit(cls, kind: Kind, logarithms: Array, odds: Array, valid: Array) -> Outline:
        """From a sample's `features.logarithms`, and the network's log-odds at half its resolution."""
        outline = cls(kind)
        for _ in range(ROUNDS):
            leaning = outline._voted(logarithms, odds, valid)
            # Each class gives as many examples, however rare it is.
            sure = [scattered_indices(valid & side, _EXAMPLES) for side in (leaning > SURE, leaning < SURELY_NOT)]
            fewest, most = sorted(map(len, sure))
            if fewest < _FEWEST_EXAMPLES:
                break
            examples = pick(logarithms, np.concatenate([np.resize(side, most) for side in sure]))
            centre, spread = examples.mean(axis=1, keepdims=True), examples.std(axis=1, keepdims=True) + 1e-3
            voter = Voter.fit(((examples - centre) / spread).clip(-4, 4), np.arange(2 * most) < most, RIDGE)
            outline = cls(kind, voter, centre[..., None], spread[..., None])
        return outline

    def leaning(self, logarithms: Array, odds: Array, valid: Array) -> Array:
        """The vote may draw an outline, but cannot find the event where the network sees none nearby."""
        return np.minimum(self._voted(logarithms, odds, valid), 2 * (_support(odds, valid) - self.kind.least_support))

    def _voted(self, logarithms: Array, odds: Array, valid: Array) -> Array:
        leaning = enlarge(odds.clip(-_LOUDEST_ODDS, _LOUDEST_ODDS), 2, valid.shape)
        if voter := self.voter:
            vote = in_strips(lambda part: voter.log_odds(clamp((part - self.centre) / self.spread, -4, 4)), logarithms)
            leaning = leaning + self.kind.vote_weight * (clamp(vote, -LOUDEST_VOTE, LOUDEST_VOTE) - leaning)
        return blur(leaning, valid, SMOOTHING)


def _support(odds: Array, valid: Array) -> Array:
    """A soft maximum of the log-odds around each pixel."""
    cells, present = halved(odds.clip(-_LOUDEST_ODDS, _LOUDEST_ODDS), block_mean(valid, 2) > 0)
    soft_maximum = np.log(blur(np.exp(_SHARPNESS * cells), present, REACH) + np.float32(1e-30)) / _SHARPNESS
    return enlarge(soft_maximum, 4, valid.shape)


def score_of(leaning: Array) -> Array:
    """1 on the outline. The sensitivity's range, from a quarter to 4, spans that of the vote."""
    return np.exp2(leaning * np.float32(2 / LOUDEST_VOTE))
