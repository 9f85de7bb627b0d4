"""Joins the evidence of any change with that of a fire or a flood, which keep the ground's edges and fade outwards.

An event is believed as far as its heart is solid, and its outline steadier than the one that the other evidence draws
there. No share of the scene is asked of it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...base.bands import Role
from ...base.libraries import special
from ...base.record import are_alike
from ...base.scene import Array, Tile
from ...numerics.picking import pick
from ...prepare.ground import find_ground
from ...prepare.sampling import Sample
from ...prepare.weighted import WeightedPixels
from ..events.judge import Assessment, Judge
from ..events.kinds import BURN, FLOOD, RADAR_FLOOD
from ..trust import NUDGE, nearby, solidity, steadiness
from ..weights import load

# Beside an event, other change loses so many log-odds. It cannot be fitted, as the labels of events leave all other
# change out. More gains nothing on left-out sources, and begins to lose roads and clearings.
OTHER_CHANGE = 5.0
HEART_ODDS, HEART_REACH, HEART_TILT = (-2, 4), 16, 3  # Limits, pixels, and the logarithm of a weight for each unit
LEAST_AREA = 50  # Pixels. An event that would mark fewer is not worth its time.


def judges_for(sample: Sample, wanted: bool) -> list[Judge]:
    """Of the events that the bands can show. Clearings are not among them: their network takes harvests for one."""
    roles = sample.records[0].roles
    kinds = [kind for kind in (BURN, FLOOD) if Role.NIR in roles and set(kind.roles(roles)) <= set(roles)]
    kinds = [RADAR_FLOOD] if sample.conversion.radar else kinds
    return [
        Assessment.of(kind, sample, undo_match=True).judge for kind in kinds if wanted and are_alike(sample.records)
    ]


def event_odds(judge: Judge, tile: Tile) -> Array:
    return np.minimum(*judge.evidence(judge.levels.of(tile), tile.valid))


def with_ground_outside(sample: Sample, events: Sequence[Array]) -> Sample:
    """An event that keeps the texture of most of the scene is taken for its ground. Then that is sought again."""
    for odds in events:
        outside = sample.counted & (odds < 0)
        if np.median(pick(odds, sample.ground.unchanged)) > 0 and np.count_nonzero(outside) > LEAST_AREA:
            return replace(sample, ground=find_ground(sample, outside, sample.conversion.radar))
    return sample


def signs_of(event: Array, general: Array, drawn: WeightedPixels) -> tuple[float, float]:
    """From a sample's log-odds: the solidity of an event's heart, and its lead in steadiness."""
    # A large scene is full of faint false alarms. So pixels count by how much their surroundings look like the event.
    around = nearby(event.clip(*HEART_ODDS), drawn, HEART_REACH)
    heart = drawn.reweighted(np.exp(HEART_TILT * around))
    own, other = drawn.of(event), drawn.of(general)
    lead = steadiness(own, drawn) - steadiness(np.where(own > -NUDGE, other, -np.inf), drawn)
    return solidity(event > 0, heart), lead


class Event(NamedTuple):
    """`lean` is added to its log-odds."""

    judge: Judge
    belief: float
    lean: float


class Joining(NamedTuple):
    """Fitted weights. Belief is even at the solidity `even_at`, and its log-odds grow `by_solidity` and `by_lead`.

    An event's own log-odds are moved by `believed` or by `doubted`.
    """

    even_at: float
    by_solidity: float
    by_lead: float
    believed: float
    doubted: float

    def event(self, judge: Judge, solidity: float, lead: float) -> Event:
        belief = float(special.expit(self.by_solidity * (solidity - self.even_at) + self.by_lead * lead))
        return Event(judge, belief, self.doubted + belief * (self.believed - self.doubted))


def believed_events(
    name: str, candidates: Sequence[tuple[Judge, Array]], general: Array, drawn: WeightedPixels
) -> list[tuple[Event, Array]]:
    """Of a sample's events with their log-odds, those that would mark something. `name` is that of the comparison."""
    events = []
    for judge, odds in candidates:
        event = load(f"{name}_joining", Joining).event(judge, *signs_of(odds, general, drawn))
        if drawn.area(drawn.of(odds) + event.lean > 0) >= LEAST_AREA:
            events.append((event, odds))
    return events


def joined(general: Array, events: Sequence[tuple[Event, Array]]) -> Array:
    """The log-odds of change, from the general ones and each event's own."""
    surest = max((event.belief for event, _ in events), default=0)
    odds = general - np.float32(OTHER_CHANGE * surest**2)  # A half-believed event takes little away.
    for event, own in events:
        np.maximum(odds, own + np.float32(event.lean), out=odds)
    return odds
