"""Gathers all evidence in a scene's sample, and draws the pixels that the later steps learn from.

What may be wrong with the automatic method's map. Each message says what to do.

ChangeMap's own method.

1. `difference` measures every pixel against the unchanged ground. For unlike sensors, `structure` does.
2. `general` turns that into the log-odds of any change, and the events' networks give those of a fire or a flood.
3. `joining` makes one of them.
4. The scene's own sure pixels draw the `outline`, and `trust` says how far the map can be believed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ...base.messages import Diagnostic, tr
from ...base.types import Array
from ...base.windows import Tile
from ...metadata.bands import Quantity, Role
from ...metadata.inference import may_have_infrared
from ...metadata.requirements import Requirements
from ...numerics.matrices import take_pixels
from ...preprocess.sampling import Sample, WeightedPixels
from ..boundary import BoundaryClassifier, describe_score_threshold, logit_to_score, score_to_logit
from ..confidence import THRESHOLD_PERTURBATION, ConfidenceEstimate, ErrorSource
from ..events.classifier import EVENT_HALO, EventClassifier
from ..method import (
    MagnitudeModel,
    Method,
    Model,
    Prediction,
    bounded_field,
    empty_map_warning,
    sensitivity_to_threshold,
)
from ..weights.weight_files import load_weights
from .difference import ChangeFeatures, GeneralChangeWeights, SpectralComparison, estimate_cloud_free_mask
from .fusion import (
    DetectedEvent,
    exclude_events_from_invariant_pixels,
    fit_event_classifiers,
    fuse_logits,
    predict_event_logits,
    select_events,
)
from .multimodal import StructureComparison, is_multimodal


class SampleEvidence(NamedTuple):
    """`events` holds the log-odds of each that the bands can show. `clear` is `drawn` with cloud hardly counting."""

    comparison: SpectralComparison | StructureComparison
    features: ChangeFeatures
    general_weights: GeneralChangeWeights
    strength_threshold: float
    general_logits: Array
    events: list[tuple[EventClassifier, Array]]
    pixels: WeightedPixels
    cloud_free_pixels: WeightedPixels

    @classmethod
    def from_sample(cls, sample: Sample, unlike: bool | None = None, with_events: bool = True) -> SampleEvidence | None:
        """None if no band varies. Whether the dates are `unlike` is found out if it is not said."""
        unlike = is_multimodal(sample) if unlike is None else unlike
        events = [
            (judge, predict_event_logits(judge, sample))
            for judge in fit_event_classifiers(sample, with_events and not unlike)
        ]
        sample = exclude_events_from_invariant_pixels(sample, [odds for _, odds in events])
        cloudless = sample.valid if unlike or sample.conversion.is_radar else estimate_cloud_free_mask(sample)
        if not (compared := StructureComparison.fit(sample) if unlike else SpectralComparison.fit(sample, cloudless)):
            return None
        comparison, measures = compared
        weights = load_weights(f"{comparison.name}_change", GeneralChangeWeights)
        strength = weights.change_strength(measures)
        drawn = WeightedPixels.draw(sample, strength, *(odds for _, odds in events))
        clear = drawn.reweighted(drawn.take(cloudless) + 1e-12)
        # Surprise is already counted from its own ground.
        ground = 0.0 if unlike else float(np.median(take_pixels(strength, sample.invariant.indices)))
        cut = weights.estimate_threshold(ground, clear.take(strength), clear.area_weights, comparison.component_count)
        general_odds = weights.predict_logits(measures.log_magnitude, strength, cut)
        return cls(comparison, measures, weights, cut, general_odds, events, drawn, clear)


NOTICEABLE_SHARE = 0.05  # Of a scene
USUAL_OTHER_CHANGE = 4  # Times an event's area. So much lies around many a fire or flood that is mapped well.


def error_sources(by_values: bool, cloud: float, left_out: float, marked: float) -> Iterator[ErrorSource]:
    """From shares of the scene. `left_out` is other change that gave way to an event."""
    if not by_values:
        text = tr(
            "The images are compared by structure, as suits two kinds of sensor. That misses small and faint change. "
            "If they are of one kind, choose the same bands of both, and set COMPARE to values."
        )
        yield ErrorSource(text, "compared-by-structure")
    if cloud > NOTICEABLE_SHARE:
        text = tr(
            "About {0:.0%} of the scene lies in or beside patches that are far brighter than anything on the other "
            "date. If they are cloud or snow, they are marked as change: mask them, or choose a clearer date."
        )
        yield ErrorSource(text.format(cloud), "possible-cloud", cloud)
    if left_out > min(NOTICEABLE_SHARE, USUAL_OTHER_CHANGE * marked):
        text = tr(
            "Beside the fire or flood, {0:.1%} of the scene changed in fainter ways, as crops do, and is left out of "
            "the map. To map that too, turn off WHOLE_EVENTS."
        )
        yield ErrorSource(text.format(left_out), "other-change-omitted", max(left_out - USUAL_OTHER_CHANGE * marked, 0))


def check_infrared_bands(sample: Sample) -> tuple[Diagnostic, ...]:
    """Where the bands could show a fire or a flood, if only they were known."""
    record = sample.metadata[0]
    is_known = Role.NIR in record.roles or all(band.name and band.role for band in record.bands)
    if (
        is_known
        or sample.conversion.is_radar
        or not any(may_have_infrared(sample.take_pixels(one)) for one in sample.dates)
    ):
        return ()
    text = tr(
        "The images seem to hold infrared, but no band is known to be near infrared, so a fire or a flood is mapped "
        "less well. Choose the bands under the advanced parameters (GREEN, RED, NIR, SWIR_1, SWIR_2), or name them "
        "like red and nir. If neither happened, turn off WHOLE_EVENTS."
    )
    return (Diagnostic(text, "unidentified-infrared"),)


class CompareMode(IntEnum):
    AUTOMATIC = 0
    VALUES = 1
    STRUCTURE = 2


@dataclass(frozen=True)
class Auto(Method):
    """Every 25 points of `sensitivity` above 50 halve the score that counts as change.

    Without `whole_events`, a fire or a flood is change like any other.
    """

    sensitivity: float = bounded_field(50.0, 0.0, 100.0)
    compare: CompareMode = CompareMode.AUTOMATIC
    whole_events: bool = True

    def requirements(self) -> Requirements:
        return replace(
            super().requirements(),
            infer_band_roles=True,
            accepts_multimodal=self.compare != CompareMode.VALUES,
            compares_classes=True,
            uses_reflectance=True,
            despike=True,
            coregister=True,
            sampling_priority=self._sampling_priority,
        )

    def fit(self, sample: Sample) -> Model:
        if sample.metadata[0].quantity == Quantity.CLASSES:
            return MagnitudeModel(0.5 / sample.conversion.unit)
        unlike = None if self.compare == CompareMode.AUTOMATIC else self.compare == CompareMode.STRUCTURE
        if not (findings := SampleEvidence.from_sample(sample, unlike, self.whole_events)):
            return MagnitudeModel(sample.magnitude_outlier_bound() / 2)
        comparison, measures, general = findings.comparison, findings.features, findings.general_logits
        drawn, clear = findings.pixels, findings.cloud_free_pixels
        events = select_events(comparison.name, findings.events, general, clear)
        odds, threshold = fuse_logits(general, events), sensitivity_to_threshold(self.sensitivity)
        outline = BoundaryClassifier.fit(clear, measures.components, odds, comparison.sigma)

        by_values = isinstance(comparison, SpectralComparison)
        trust = ConfidenceEstimate.from_sample(
            sample, drawn, outline, measures.components, odds, score_to_logit(threshold), by_values
        )
        cloud = 1 - clear.area_weights.sum() / drawn.area_weights.sum()
        left_out = drawn.mean((drawn.take(general) > 0) & (drawn.take(odds) <= 0))
        trust = replace(trust, error_sources=tuple(error_sources(by_values, cloud, left_out, trust.changed_fraction)))
        warnings = check_infrared_bands(sample) if by_values and self.whole_events else ()
        believed = [event for event, _ in events]
        return AutoModel(
            comparison,
            findings.general_weights,
            findings.strength_threshold,
            believed,
            outline,
            threshold,
            trust,
            warnings,
        )

    def _sampling_priority(self, sample: Sample) -> Array:
        """Strong change and each kind of event draw the sample alike."""
        judges = fit_event_classifiers(sample, self.whole_events)
        planes = [np.square(sample.magnitude()), *(np.exp(predict_event_logits(judge, sample)) for judge in judges)]
        return np.sum([plane / (plane.mean() + 1e-30) for plane in planes], axis=0)


@dataclass(frozen=True)
class AutoModel(Model):
    """`cut` is the threshold on the general strength, and `threshold` that on the score."""

    comparison: SpectralComparison | StructureComparison
    general_weights: GeneralChangeWeights
    strength_threshold: float
    events: list[DetectedEvent]
    boundary: BoundaryClassifier
    threshold: float
    confidence: ConfidenceEstimate
    band_warnings: tuple[Diagnostic, ...] = ()

    @property
    def halo(self) -> int:
        return max(self.comparison.halo, EVENT_HALO if self.events else 0)

    def predict(self, tile: Tile) -> Prediction:
        measures, sigma = self.comparison.compute_features(tile), self.comparison.sigma
        general = self.general_weights.predict_logits(
            measures.log_magnitude, self.general_weights.change_strength(measures), self.strength_threshold
        )
        odds = fuse_logits(general, [(event, predict_event_logits(event.classifier, tile)) for event in self.events])
        score = logit_to_score(self.boundary.blend_logits(measures.components, odds, tile.valid, sigma))
        return Prediction(score > self.threshold, score)

    def diagnostics(self) -> list[Diagnostic]:
        return [*self.band_warnings, *self.confidence.diagnostics()]

    def empty_map_diagnostics(self, highest_score: float) -> list[Diagnostic]:
        """Warn only if a slightly lower threshold would mark something, since no change is a fair answer."""
        if score_to_logit(highest_score / self.threshold) > -THRESHOLD_PERTURBATION:
            return [empty_map_warning(tr("No change was found, but some came close."), highest_score, self.threshold)]
        return []

    def describe(self) -> dict[str, str]:
        likely = tr("it is taken for a real event ({0:.0%} sure), and mapped as a whole.")
        unlikely = tr("it is probably something else ({0:.0%} sure of an event), so this has little say in the map.")
        found = {
            tr("Found {0}").format(event.classifier.event_type.label): (
                likely if event.probability > 0.5 else unlikely
            ).format(min(event.probability, 0.99))
            for event in self.events
        }
        return {**found, **self.comparison.describe(), **describe_score_threshold(self.threshold)}
