"""Gathers all evidence in a scene's sample, and draws the examples that the later steps learn from."""

from __future__ import annotations

from typing import NamedTuple

from ...base.scene import Array
from ...prepare.examples import Examples
from ...prepare.sampling import Sample
from ..events.judge import Judge
from .difference import Difference, Measures, Standard
from .general import AnyChange
from .joining import event_odds, judges_for
from .structure import Structure, are_unlike


def compared(sample: Sample, unlike: bool | None = None) -> tuple[Difference | Structure, Measures, Standard] | None:
    """None if no band varies. Whether the dates are `unlike` is found out if it is not said."""
    return (Structure if (are_unlike(sample) if unlike is None else unlike) else Difference).fit(sample)


class Findings(NamedTuple):
    """The sample's `general` log-odds, and those of each of the `events` that its bands can show.

    `values` are those that the vote sees, and `cloud` is the share of the scene that the examples leave out as such.
    """

    any_change: AnyChange
    general: Array
    events: list[tuple[Judge, Array]]
    examples: Examples
    values: Array
    cloud: float

    @classmethod
    def of(cls, sample: Sample, unlike: bool | None = None, with_events: bool = True) -> Findings | None:
        if not (result := compared(sample, unlike)):
            return None
        comparison, measures, standard = result
        judges = judges_for(sample) if with_events and isinstance(comparison, Difference) else []
        events = [(judge, event_odds(judge, sample)) for judge in judges]
        any_change = AnyChange.of(comparison)
        strength = any_change.weights.strength(measures)
        drawn = Examples.drawn(sample, strength, *(odds for _, odds in events))
        examples, cloud = standard.without_cloud(drawn), drawn.mean(~drawn.of(standard.clear))
        any_change = any_change.with_threshold(strength, standard.ground, examples)
        general = any_change.weights.odds(measures.size, strength, any_change.threshold)
        return cls(any_change, general, events, examples, measures.values, cloud)
