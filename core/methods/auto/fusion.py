"""Fuses the logits of general change with those of the fire and flood classifiers.

General change detection maps such events poorly, because they keep the land's edges and fade outwards. But the
classifiers also raise false alarms. So the probability that an event is real is a logistic function of two things: how
compact its most confident region is, and how much less its area depends on the threshold than that of the general
change there does. The fraction of the scene that it covers plays no part.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...base.libraries import special
from ...base.types import Array
from ...base.windows import Tile
from ...metadata.image_metadata import is_comparable_pair
from ...numerics.matrices import take_pixels
from ...preprocess.invariant_pixels import find_invariant_pixels
from ...preprocess.sampling import Sample, WeightedPixels
from ..confidence import THRESHOLD_PERTURBATION, local_mean, measure_compactness, measure_threshold_stability
from ..events.classifier import BURN, FLOOD, RADAR_FLOOD, EventClassifier, EventSceneFit

# Subtracted from the logits of general change in a scene with an event. It cannot be fitted, because the labels of
# events omit all other change. More gains nothing on held-out sources, and begins to lose roads and clearings.
OTHER_CHANGE_PENALTY = 5.0
MIN_EVENT_PIXELS = 50  # An event that would mark fewer is not worth running its classifier on every tile.

# An event's core region is found by weighting each pixel by exp(tilt * the local mean of the clipped logits).
CORE_LOGIT_LIMITS = (-2, 4)
CORE_SIGMA = 16  # Pixels
CORE_EXPONENTIAL_TILT = 3


class DetectedEvent(NamedTuple):
    """An event's classifier, the probability that the event is real, and the offset that this adds to its logits."""

    classifier: EventClassifier
    probability: float
    logit_offset: float


class FusionWeights(NamedTuple):
    """The logistic model of whether an event is real.

    Attributes
    ----------
    compactness_midpoint
        The compactness at which the probability is one half, if there is no gain in threshold stability.
    compactness_slope, stability_slope
        The coefficients of the two predictors from `measure_event_predictors`.
    accepted_logit_offset, rejected_logit_offset
        The offset of the event's logits at a probability of 1 and of 0. Between them it is interpolated.
    """

    compactness_midpoint: float
    compactness_slope: float
    stability_slope: float
    accepted_logit_offset: float
    rejected_logit_offset: float

    def score_event(self, classifier: EventClassifier, compactness: float, stability_gain: float) -> DetectedEvent:
        """Return the event with its probability and its logit offset."""
        logit = (
            self.compactness_slope * (compactness - self.compactness_midpoint) + self.stability_slope * stability_gain
        )
        probability = float(special.expit(logit))
        offset = self.rejected_logit_offset + probability * (self.accepted_logit_offset - self.rejected_logit_offset)
        return DetectedEvent(classifier, probability, offset)


OPTICAL_FUSION = FusionWeights(
    compactness_midpoint=0.7,
    compactness_slope=25,
    stability_slope=8,
    accepted_logit_offset=0.2,
    rejected_logit_offset=-3,
)
RADAR_FUSION = OPTICAL_FUSION._replace(compactness_midpoint=0.5, compactness_slope=20, stability_slope=30)


def fit_event_classifiers(sample: Sample) -> list[EventClassifier]:
    """Return a classifier for each event that the bands can show.

    Clearings are not among them, because their network mistakes harvests for clearings.
    """
    if not is_comparable_pair(sample.metadata):
        return []
    roles = sample.metadata[0].roles
    if sample.conversion.is_radar:
        event_types = [RADAR_FLOOD]
    else:
        event_types = [one for one in (BURN, FLOOD) if set(one.select_roles(roles)) <= set(roles)]
    return [EventSceneFit.from_sample(one, sample, undo_normalization=True).classifier for one in event_types]


def predict_event_logits(classifier: EventClassifier, tile: Tile) -> Array:
    """Return the classifier's (rows, columns) logits, capped at their upper bound."""
    evidence = classifier.predict_evidence(classifier.normaliser.transform(tile), tile)
    return np.minimum(evidence.logits, evidence.upper_bound)


def exclude_events_from_invariant_pixels(sample: Sample, event_logits: Sequence[Array]) -> Sample:
    """Return the sample with new pseudo-invariant pixels, outside an event, if most of the old ones lie inside it.

    That happens when an event covers most of the scene and keeps its texture.
    """
    for logits in event_logits:
        outside = sample.representative & (logits < 0)
        covers_invariant_pixels = np.median(take_pixels(logits, sample.invariant.indices)) > 0
        if covers_invariant_pixels and np.count_nonzero(outside) > MIN_EVENT_PIXELS:
            return replace(sample, invariant=find_invariant_pixels(sample, outside, sample.conversion.is_radar))
    return sample


def select_events(
    candidates: Sequence[tuple[EventClassifier, Array]],
    general_logits: Array,
    pixels: WeightedPixels,
) -> list[tuple[DetectedEvent, Array]]:
    """Score each classifier by its logits for the sample, and return the events that would mark enough pixels."""
    events = []
    for classifier, logits in candidates:
        weights = RADAR_FUSION if classifier.event_type == RADAR_FLOOD else OPTICAL_FUSION
        event = weights.score_event(classifier, *measure_event_predictors(logits, general_logits, pixels))
        if pixels.area(pixels.take(logits) + event.logit_offset > 0) >= MIN_EVENT_PIXELS:
            events.append((event, logits))
    return events


def measure_event_predictors(event_logits: Array, general_logits: Array, pixels: WeightedPixels) -> tuple[float, float]:
    """Return the compactness of an event's core region, and its gain in threshold stability over the general change."""
    # A large scene is full of weak false alarms, so pixels count by how much their surroundings look like the event.
    surrounding_logits = local_mean(event_logits.clip(*CORE_LOGIT_LIMITS), pixels, CORE_SIGMA)
    core = pixels.reweighted(np.exp(CORE_EXPONENTIAL_TILT * surrounding_logits))
    compactness = measure_compactness(event_logits > 0, core)

    event = pixels.take(event_logits)
    general_in_event = np.where(event > -THRESHOLD_PERTURBATION, pixels.take(general_logits), -np.inf)
    stability_gain = measure_threshold_stability(event, pixels) - measure_threshold_stability(general_in_event, pixels)
    return compactness, stability_gain


def fuse_logits(general_logits: Array, events: Sequence[tuple[DetectedEvent, Array]]) -> Array:
    """Return the pixelwise maximum of the penalised general logits and each event's offset logits."""
    max_probability = max((event.probability for event, _ in events), default=0)
    # The probability is squared, so that an uncertain event suppresses little.
    fused = general_logits - np.float32(OTHER_CHANGE_PENALTY * max_probability**2)
    for event, logits in events:
        np.maximum(fused, logits + np.float32(event.logit_offset), out=fused)
    return fused
