"""Fuses general change with the maps of the event detectors.

General change detection maps such events poorly, because they keep the land's edges and fade outwards. But the
classifiers also raise false alarms. So the probability that an event is real rises with its peak, which is the highest
mean of its logits over any neighbourhood, and with how much less its area depends on the threshold than that of the
general change there does. Both are measured at the event, so the scene's size plays no part.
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
from ...numerics.filters import block_mean, gaussian_blur
from ...numerics.matrices import vector_norm
from ...preprocess.invariant_pixels import TEXTURE_BLOCK_SIZE
from ...preprocess.sampling import Sample, WeightedPixels
from ..boundary import logit_to_score
from ..confidence import THRESHOLD_PERTURBATION, measure_threshold_stability
from ..events.classifier import EventClassifier
from ..events.detectors import Burn, Flood, VegetationLoss
from ..events.event_model import EventModel
from ..events.event_types import BURN, CLEARING, FLOOD, RADAR_FLOOD, EventType
from ..events.scene_fit import EventSceneFit

# Subtracted from the logits of general change in a scene with an event. It cannot be fitted, because the labels of
# events omit all other change. More gains nothing, and begins to lose roads and clearings.
OTHER_CHANGE_PENALTY = 5.0
MIN_EVENT_PIXELS = 50  # An event that would mark fewer is not worth running its detector on every tile.
MIN_PROBABILITY = 0.02  # Nor is a less probable one.
LOGIT_OFFSETS = (-3.0, 0.0)  # Added to an event's logits at a probability of 0 and of 1

PEAK_SIGMA = 8  # Of the neighbourhood's Gaussian, in pixels
PEAK_LOGIT_LIMITS = (-2, 4)  # The logits are clipped, so that the land beside a narrow event cannot outweigh it.
MIN_PEAK = 0.5  # With a lower peak, an event is improbable however stable it is.
VICINITY_SIGMA = 128  # Of the Gaussian around the peak over which stability is measured, in pixels
WET_SOIL_MARGIN = 1.5  # Beside a flood, wet fields look like a faint burn, so a burn needs so much more.
PROBABILITY_SLOPE = 8  # For each unit of the peak


class DecisionBoundary(NamedTuple):
    """An event is probable if its peak and two weighted terms add up to more than `midpoint`.

    The terms are its gain in threshold stability, and the fraction of its vicinity that it covers. The second favours
    a faint event in an image cropped tightly around it, where general change has no unchanged land to compare with.
    """

    stability_weight: float
    cover_weight: float
    midpoint: float


DECISION_BOUNDARIES = {
    BURN: DecisionBoundary(4, 4, 1.4),  # Dark fields near towns resemble a burn.
    FLOOD: DecisionBoundary(1, 1, 0.8),  # New water is stark, so general change is the more stable in real floods too.
    RADAR_FLOOD: DecisionBoundary(12, 0, -1.8),  # The log-ratio is a good flood detector too, so the more stable wins.
    CLEARING: DecisionBoundary(0, 10, 5),  # General change maps it well, unless it covers much of the scene.
}


class DetectedEvent(NamedTuple):
    """An event's own fitted detector, and the probability that the event is real."""

    event_type: EventType
    model: EventModel
    probability: float

    @property
    def logit_offset(self) -> float:
        return _logit_offset(self.probability)

    @property
    def score_factor(self) -> Array:
        """The factor by which the detector's change score is lowered if the event is uncertain."""
        return logit_to_score(np.array(self.logit_offset, np.float32))

    def with_screening(self, sample: Sample, threshold: float) -> DetectedEvent:
        """Return the event with a detector that skips the land where its lowered score stays below a threshold."""
        model = replace(self.model, threshold=threshold / float(self.score_factor))
        return self._replace(model=model.with_screening(sample))


def _logit_offset(probability: float) -> float:
    return float(np.interp(probability, (0, 1), LOGIT_OFFSETS))


def fit_event_classifiers(sample: Sample, is_large_scene: bool) -> list[EventClassifier]:
    """Return a classifier for each event that the bands can show. In a large scene, a clearing is general change."""
    if not is_comparable_pair(sample.metadata):
        return []
    roles = sample.metadata[0].roles
    if sample.conversion.is_radar:
        event_types = [RADAR_FLOOD]
    else:
        optical = (BURN, FLOOD) if is_large_scene else (BURN, FLOOD, CLEARING)
        event_types = [one for one in optical if set(one.select_roles(roles)) <= set(roles)]
    return [EventSceneFit.from_sample(one, sample, undo_normalization=True).classifier for one in event_types]


def predict_event_logits(classifier: EventClassifier, tile: Tile) -> Array:
    """Return the classifier's (rows, columns) logits, capped at their upper bound."""
    evidence = classifier.predict_evidence(classifier.normaliser.transform(tile), tile)
    return np.minimum(evidence.logits, evidence.upper_bound)


class EventCandidate(NamedTuple):
    """An event that the bands can show, with its classifier's (rows, columns) logits for the sample.

    `vicinity` weights the pixels around its `peak` as if they were a scene of their own.
    """

    event_type: EventType
    logits: Array
    peak: float
    vicinity: WeightedPixels

    @classmethod
    def measure(
        cls, event_type: EventType, logits: Array, pixels: WeightedPixels, area_weights: Array
    ) -> EventCandidate:
        """Find the peak at `pixels`, given the sample's `area_weights`. Missing pixels are no evidence either way."""
        local_means = _local_mean(logits.clip(*PEAK_LOGIT_LIMITS) * pixels.valid, pixels, PEAK_SIGMA)
        positions = np.array(np.unravel_index(pixels.indices, logits.shape))
        distances = vector_norm(positions - positions[:, [local_means.argmax()]])
        vicinity = pixels.reweighted(np.exp(-np.square(distances / VICINITY_SIGMA) / 2) / pixels.take(area_weights))
        return cls(event_type, logits, float(local_means.max()), vicinity)

    def probability(self, general_logits: Array, extra_margin: float = 0.0) -> float:
        """Return the probability that the event is real, given the (rows, columns) logits of general change."""
        pixels = self.vicinity
        event = pixels.take(self.logits)
        general = np.where(event > -THRESHOLD_PERTURBATION, pixels.take(general_logits), -np.inf)
        stability_gain = measure_threshold_stability(event, pixels) - measure_threshold_stability(general, pixels)
        stability_weight, cover_weight, midpoint = DECISION_BOUNDARIES[self.event_type]
        support = stability_weight * stability_gain + cover_weight * pixels.mean(event > 0)
        margin = self.peak - max(MIN_PEAK, midpoint + extra_margin - support)
        return float(special.expit(PROBABILITY_SLOPE * margin))


def _local_mean(image: Array, pixels: WeightedPixels, sigma: float) -> Array:
    """Return the Gaussian mean of a (rows, columns) image around each of `pixels`, approximated on blocks."""
    blocks = block_mean(image, TEXTURE_BLOCK_SIZE)
    smoothed = gaussian_blur(blocks, np.ones(blocks.shape, bool), sigma / TEXTURE_BLOCK_SIZE)
    return pixels.take_from_blocks(smoothed, TEXTURE_BLOCK_SIZE)


def select_events(
    sample: Sample, candidates: Sequence[EventCandidate], general_logits: Array
) -> list[tuple[DetectedEvent, Array]]:
    """Fit the own detector of each event that would mark enough pixels, and return it with the candidate's logits."""
    events = []
    flood_probability = sum(one.probability(general_logits) for one in candidates if one.event_type == FLOOD)
    for candidate in candidates:
        extra_margin = WET_SOIL_MARGIN * flood_probability if candidate.event_type == BURN else 0.0
        probability = candidate.probability(general_logits, extra_margin)
        pixels = candidate.vicinity
        area = pixels.area(pixels.take(candidate.logits) + _logit_offset(probability) > 0)
        if probability > MIN_PROBABILITY and area >= MIN_EVENT_PIXELS:
            detector = {BURN: Burn(), CLEARING: VegetationLoss()}.get(candidate.event_type, Flood())
            model = detector.fit(sample, undo_normalization=True)
            events.append((DetectedEvent(candidate.event_type, model, probability), candidate.logits))
    return events


def suppress_other_change(general_logits: Array, events: Sequence[DetectedEvent]) -> Array:
    """Return the logits of general change less the penalty, as a new array. A clearing brings no penalty."""
    max_probability = max((event.probability for event in events if event.event_type != CLEARING), default=0)
    # The probability is squared, so that an uncertain event suppresses little.
    return general_logits - np.float32(OTHER_CHANGE_PENALTY * max_probability**2)


def fuse_logits(general_logits: Array, events: Sequence[tuple[DetectedEvent, Array]]) -> Array:
    """Return the pixelwise maximum of the penalised general logits and each event's offset logits."""
    fused = suppress_other_change(general_logits, [event for event, _ in events])
    for event, logits in events:
        np.maximum(fused, logits + np.float32(event.logit_offset), out=fused)
    return fused
