"""ChangeMap's own method.

1. `difference` measures every pixel against the unchanged ground. For unlike sensors, `structure` does.
2. `general` turns that into the log-odds of any change, and the events' networks give those of a fire or a flood.
3. `joining` makes one of them.
4. The scene's own sure pixels draw the `outline`, and `trust` says how far the map can be believed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from ...base.bands import Quantity
from ...base.messages import Diagnostic, tr
from ...base.requirements import Requirements
from ...base.scene import Array, Tile
from ...prepare.sampling import Sample
from ..events.judge import HALO
from ..method import MagnitudeModel, Method, Model, Prediction, empty_map_warning, sensitivity_threshold, setting
from ..outline import Outline, described_score, leaning_of, score_of
from ..trust import NUDGE, Trust
from . import doubts
from .difference import Difference
from .findings import Findings
from .general import GeneralWeights
from .joining import Event, believed_events, event_odds, joined, judges_for
from .structure import Structure


class Comparison(IntEnum):
    AUTOMATIC = 0
    VALUES = 1
    STRUCTURE = 2


@dataclass(frozen=True)
class Auto(Method):
    """Every 25 points of `sensitivity` above 50 halve the score that counts as change.

    Without `whole_events`, a fire or a flood is change like any other.
    """

    sensitivity: float = setting(50.0, 0.0, 100.0)
    compare: Comparison = Comparison.AUTOMATIC
    whole_events: bool = True

    def requirements(self) -> Requirements:
        return replace(
            super().requirements(),
            infer_band_roles=True,
            accepts_multimodal=self.compare != Comparison.VALUES,
            compares_classes=True,
            uses_reflectance=True,
            despike=True,
            coregister=True,
            sampling_priority=self._sampling_priority,
        )

    def fit(self, sample: Sample) -> Model:
        if sample.records[0].quantity == Quantity.CLASSES:
            return MagnitudeModel(0.5 / sample.conversion.unit)
        unlike = None if self.compare == Comparison.AUTOMATIC else self.compare == Comparison.STRUCTURE
        if not (findings := Findings.of(sample, unlike, self.whole_events)):
            return MagnitudeModel(sample.magnitude_limit() / 2)
        comparison, measures, general = findings.comparison, findings.measures, findings.general_odds
        drawn, clear = findings.drawn, findings.clear
        events = believed_events(comparison.name, findings.events, general, clear)
        odds, threshold = joined(general, events), sensitivity_threshold(self.sensitivity)
        outline = Outline.fit(clear, measures.values, odds, comparison.sigma)

        by_values = isinstance(comparison, Difference)
        trust = Trust.of(sample, drawn, outline, measures.values, odds, leaning_of(threshold), by_values)
        cloud = 1 - clear.areas.sum() / drawn.areas.sum()
        left_out = drawn.mean((drawn.of(general) > 0) & (drawn.of(odds) <= 0))
        trust = replace(trust, error_sources=tuple(doubts.error_sources(by_values, cloud, left_out, trust.marked)))
        warnings = doubts.check_infrared_bands(sample) if by_values and self.whole_events else ()
        believed = [event for event, _ in events]
        return AutoModel(comparison, findings.weights, findings.cut, believed, outline, threshold, trust, warnings)

    def _sampling_priority(self, sample: Sample) -> Array:
        """Strong change and each kind of event draw the sample alike."""
        judges = judges_for(sample, self.whole_events)
        planes = [np.square(sample.magnitude()), *(np.exp(event_odds(judge, sample)) for judge in judges)]
        return np.sum([plane / (plane.mean() + 1e-30) for plane in planes], axis=0)


@dataclass(frozen=True)
class AutoModel(Model):
    """`cut` is the threshold on the general strength, and `threshold` that on the score."""

    comparison: Difference | Structure
    weights: GeneralWeights
    cut: float
    events: list[Event]
    outline: Outline
    threshold: float
    confidence: Trust
    band_warnings: tuple[Diagnostic, ...] = ()

    @property
    def halo(self) -> int:
        return max(self.comparison.halo, HALO if self.events else 0)

    def predict(self, tile: Tile) -> Prediction:
        measures, sigma = self.comparison.measure(tile), self.comparison.sigma
        general = self.weights.odds(measures.size, self.weights.strength(measures), self.cut)
        odds = joined(general, [(event, event_odds(event.judge, tile)) for event in self.events])
        score = score_of(self.outline.leaning(measures.values, odds, tile.valid, sigma))
        return Prediction(score > self.threshold, score)

    def diagnostics(self) -> list[Diagnostic]:
        return [*self.band_warnings, *self.confidence.diagnostics()]

    def empty_map_diagnostics(self, highest_score: float) -> list[Diagnostic]:
        """Warn only if a slightly lower threshold would mark something, since no change is a fair answer."""
        if leaning_of(highest_score / self.threshold) > -NUDGE:
            return [empty_map_warning(tr("No change was found, but some came close."), highest_score, self.threshold)]
        return []

    def describe(self) -> dict[str, str]:
        likely = tr("it is taken for a real event ({0:.0%} sure), and mapped as a whole.")
        unlikely = tr("it is probably something else ({0:.0%} sure of an event), so this has little say in the map.")
        found = {
            tr("Found {0}").format(event.judge.kind.label): (likely if event.belief > 0.5 else unlikely).format(
                min(event.belief, 0.99)
            )
            for event in self.events
        }
        return {**found, **self.comparison.describe(), **described_score(self.threshold)}
