"""Joins the evidence of any change with that of a fire or a flood, which keep the ground's edges and fade outwards.

An event is believed as far as its heart is solid, and its outline steadier than the one that the other evidence draws
there. No share of the scene is asked of it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...base.libraries import special
from ...base.types import Array
from ...base.windows import Tile
from ...metadata.bands import Role
from ...metadata.image_metadata import is_comparable_pair
from ...numerics.matrices import take_pixels
from ...preprocess.invariant_pixels import find_invariant_pixels
from ...preprocess.sampling import Sample, WeightedPixels
from ..confidence import THRESHOLD_PERTURBATION, local_mean, measure_compactness, measure_threshold_stability
from ..events.classifier import BURN, FLOOD, RADAR_FLOOD, EventClassifier, EventSceneFit
from ..weights.weight_files import load_weights

# Beside an event, other change loses so many log-odds. It cannot be fitted, as the labels of events leave all other
# change out. More gains nothing on left-out sources, and begins to lose roads and clearings.
OTHER_CHANGE_PENALTY = 5.0
CORE_LOGIT_LIMITS, CORE_SIGMA, CORE_EXPONENTIAL_TILT = (
    (-2, 4),
    16,
    3,
)  # Limits, pixels, and the logarithm of a weight for each unit
MIN_EVENT_PIXELS = 50  # Pixels. An event that would mark fewer is not worth its time.


def fit_event_classifiers(sample: Sample, wanted: bool) -> list[EventClassifier]:
    """Of the events that the bands can show. Clearings are not among them: their network takes harvests for one."""
    roles = sample.metadata[0].roles
    kinds = [kind for kind in (BURN, FLOOD) if Role.NIR in roles and set(kind.select_roles(roles)) <= set(roles)]
    kinds = [RADAR_FLOOD] if sample.conversion.is_radar else kinds
    return [
        EventSceneFit.from_sample(kind, sample, undo_match=True).classifier
        for kind in kinds
        if wanted and is_comparable_pair(sample.metadata)
    ]


def predict_event_logits(judge: EventClassifier, tile: Tile) -> Array:
    return np.minimum(*judge.predict_evidence(judge.normaliser.transform(tile), tile.valid))


def exclude_events_from_invariant_pixels(sample: Sample, events: Sequence[Array]) -> Sample:
    """An event that keeps the texture of most of the scene is taken for its ground. Then that is sought again."""
    for odds in events:
        outside = sample.representative & (odds < 0)
        if np.median(take_pixels(odds, sample.invariant.indices)) > 0 and np.count_nonzero(outside) > MIN_EVENT_PIXELS:
            return replace(sample, invariant=find_invariant_pixels(sample, outside, sample.conversion.is_radar))
    return sample


def measure_event_predictors(event: Array, general: Array, drawn: WeightedPixels) -> tuple[float, float]:
    """From a sample's log-odds: the solidity of an event's heart, and its lead in steadiness."""
    # A large scene is full of faint false alarms. So pixels count by how much their surroundings look like the event.
    around = local_mean(event.clip(*CORE_LOGIT_LIMITS), drawn, CORE_SIGMA)
    heart = drawn.reweighted(np.exp(CORE_EXPONENTIAL_TILT * around))
    own, other = drawn.take(event), drawn.take(general)
    lead = measure_threshold_stability(own, drawn) - measure_threshold_stability(
        np.where(own > -THRESHOLD_PERTURBATION, other, -np.inf), drawn
    )
    return measure_compactness(event > 0, heart), lead


class DetectedEvent(NamedTuple):
    """`lean` is added to its log-odds."""

    classifier: EventClassifier
    probability: float
    logit_offset: float


class FusionWeights(NamedTuple):
    """Fitted weights. Belief is even at the solidity `even_at`, and its log-odds grow `by_solidity` and `by_lead`.

    An event's own log-odds are moved by `believed` or by `doubted`.
    """

    compactness_midpoint: float
    compactness_slope: float
    stability_slope: float
    accepted_logit_offset: float
    rejected_logit_offset: float

    def score_event(self, judge: EventClassifier, solidity: float, lead: float) -> DetectedEvent:
        belief = float(
            special.expit(self.compactness_slope * (solidity - self.compactness_midpoint) + self.stability_slope * lead)
        )
        return DetectedEvent(
            judge,
            belief,
            self.rejected_logit_offset + belief * (self.accepted_logit_offset - self.rejected_logit_offset),
        )


def select_events(
    name: str, candidates: Sequence[tuple[EventClassifier, Array]], general: Array, drawn: WeightedPixels
) -> list[tuple[DetectedEvent, Array]]:
    """Of a sample's events with their log-odds, those that would mark something. `name` is that of the comparison."""
    events = []
    for judge, odds in candidates:
        event = load_weights(f"{name}_fusion", FusionWeights).score_event(
            judge, *measure_event_predictors(odds, general, drawn)
        )
        if drawn.area(drawn.take(odds) + event.logit_offset > 0) >= MIN_EVENT_PIXELS:
            events.append((event, odds))
    return events


def fuse_logits(general: Array, events: Sequence[tuple[DetectedEvent, Array]]) -> Array:
    """The log-odds of change, from the general ones and each event's own."""
    surest = max((event.probability for event, _ in events), default=0)
    odds = general - np.float32(OTHER_CHANGE_PENALTY * surest**2)  # A half-believed event takes little away.
    for event, own in events:
        np.maximum(odds, own + np.float32(event.logit_offset), out=odds)
    return odds
