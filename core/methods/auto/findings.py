"""Gathers all evidence in a scene's sample, and draws the pixels that the later steps learn from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...base.scene import Array
from ...numerics.picking import pick
from ...prepare.sampling import Sample
from ...prepare.weighted import WeightedPixels
from ..events.judge import Judge
from ..weights import load
from .difference import Difference, Measures, without_cloud
from .general import GeneralWeights
from .joining import event_odds, judges_for, with_ground_outside
from .structure import Structure, are_unlike


class Findings(NamedTuple):
    """`events` holds the log-odds of each that the bands can show. `clear` is `drawn` with cloud hardly counting."""

    comparison: Difference | Structure
    measures: Measures
    weights: GeneralWeights
    cut: float
    general_odds: Array
    events: list[tuple[Judge, Array]]
    drawn: WeightedPixels
    clear: WeightedPixels

    @classmethod
    def of(cls, sample: Sample, unlike: bool | None = None, with_events: bool = True) -> Findings | None:
        """None if no band varies. Whether the dates are `unlike` is found out if it is not said."""
        unlike = are_unlike(sample) if unlike is None else unlike
        events = [(judge, event_odds(judge, sample)) for judge in judges_for(sample, with_events and not unlike)]
        sample = with_ground_outside(sample, [odds for _, odds in events])
        cloudless = sample.valid if unlike or sample.conversion.radar else without_cloud(sample)
        if not (compared := Structure.fit(sample) if unlike else Difference.fit(sample, cloudless)):
            return None
        comparison, measures = compared
        weights = load(comparison.name, GeneralWeights)
        strength = weights.strength(measures)
        drawn = WeightedPixels.draw(sample, strength, *(odds for _, odds in events))
        clear = drawn.reweighted(drawn.of(cloudless) + 1e-12)
        # Surprise is already counted from its own ground.
        ground = 0.0 if unlike else float(np.median(pick(strength, sample.ground.unchanged)))
        cut = weights.cut(ground, clear.of(strength), clear.areas, comparison.bands)
        general_odds = weights.odds(measures.size, strength, cut)
        return cls(comparison, measures, weights, cut, general_odds, events, drawn, clear)
