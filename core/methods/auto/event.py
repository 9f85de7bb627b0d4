"""Finds a fire or a flood as a whole. Both often keep the ground's edges, and fade towards their rims."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...base.bands import Role
from ...base.scene import Array, Tile
from ...numerics.picking import pick
from ...numerics.regions import coherence
from ...prepare.sampling import Sample
from ..events.judge import Judge, Opinion
from ..events.kinds import BURN, FLOOD, RADAR_FLOOD, Kind

LEAST_COHERENCE = 0.35
OTHER_CHANGE = 0.5  # Beside a fire or a flood, other change must be twice as strong.
LONGEST_OUTLINE = 1.2  # Times that of the map without it, each for its area
_LEAST_SHARE = 0.02
_LOG_LIMITS = -10, 4  # Of an event's strength, which is its odds


@dataclass(frozen=True)
class EventRegion:
    """What looks like a fire or a flood in a sample, and the coherence of that."""

    judge: Judge
    strength: Array
    solidity: float


@dataclass(frozen=True)
class Event:
    """`other_change` weighs the score of change of other kinds."""

    judge: Judge
    other_change: float

    @classmethod
    def of(cls, found: EventRegion, sample: Sample) -> Event:
        # An event that keeps the texture of most of the scene is taken for the ground. Then all else differs from it.
        misled = np.mean(pick(found.strength, sample.ground.unchanged) > 1) > 0.5
        return cls(found.judge, 0.0 if misled else OTHER_CHANGE)

    def strength(self, tile: Tile) -> Array:
        return self.judge.odds(tile, _LOG_LIMITS)

    def joined(self, score: Array, strength: Array) -> Array:
        """The score of all change: above 1 within the event, and where other change is strong."""
        return np.maximum(self.other_change * score, strength)


def find_events(sample: Sample) -> list[EventRegion]:
    """The fire and the flood, if the bands can show them and they cover some ground, the more solid first."""
    found = []
    for kind in _possible_kinds(sample):
        if (opinion := Opinion.of(kind, sample, undo_match=True)).share(0) > _LEAST_SHARE:
            judge = opinion.judge
            strength = judge.odds(sample, _LOG_LIMITS)
            found.append(EventRegion(judge, strength, coherence(strength > 1, sample.counted)))
    return sorted(found, key=lambda region: -region.solidity)


def is_event(found: EventRegion, changed: Array, counted: Array) -> bool:
    """Whether it forms a region at least about as solid as the `changed` pixels do."""
    return found.solidity > max(LEAST_COHERENCE, 1 - LONGEST_OUTLINE * (1 - coherence(changed, counted)))


def _possible_kinds(sample: Sample) -> list[Kind]:
    roles = set(sample.records[0].roles)
    if sample.conversion.radar:
        return [RADAR_FLOOD]
    return [BURN, FLOOD] if Role.NIR in roles and roles & {Role.SWIR_1, Role.SWIR_2} else []
