"""The automatic method: general change detection, fused with the event detectors.

1. Measure each pixel's difference against the pseudo-invariant pixels (`difference`, or `multimodal` for two sensors).
2. Threshold that adaptively, which gives the logit of change of any kind (`difference.GeneralChangeWeights`).
3. Decide whether there is an event. Beside a fire or a flood, suppress weaker change of other kinds (`fusion`).
4. Refine the boundaries by self-training (`boundary`), and smooth the uncertain logits with a bilateral filter.
5. Add the map of the event's own detector.
6. Judge the confidence in the map (`confidence`).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Callable, NamedTuple

import numpy as np

from ...base.messages import Diagnostic, tr
from ...base.types import Array
from ...base.windows import Tile
from ...metadata.bands import Quantity, Role
from ...metadata.inference import may_have_infrared
from ...metadata.requirements import Requirements
from ...numerics.filters import bilateral_filter
from ...numerics.matrices import fast_clip, take_pixels
from ...preprocess.sampling import Sample, WeightedPixels
from ..boundary import BoundaryClassifier, describe_score_threshold, logit_to_score, score_to_logit
from ..confidence import THRESHOLD_PERTURBATION, ConfidenceEstimate, ErrorSource
from ..events.event_model import EventModel
from ..method import (
    MagnitudeModel,
    Method,
    Model,
    Prediction,
    bounded_field,
    empty_map_warning,
    sensitivity_to_threshold,
)
from .background import BackgroundPixels
from .difference import ChangeFeatures, SpectralComparison, estimate_cloud_free_mask
from .fusion import (
    MIN_PEAK,
    DetectedEvent,
    EventCandidate,
    fit_event_classifiers,
    fuse_logits,
    predict_event_logits,
    select_events,
    suppress_other_change,
)
from .multimodal import StructureComparison, is_multimodal

NOTICEABLE_FRACTION = 0.05  # Cloud or omitted change that covers more of the scene is always reported.
TYPICAL_OTHER_CHANGE_RATIO = 4  # Many a well-mapped fire or flood has other change of so many times its area around it.

BILATERAL_RANGE_SIGMA = 0.45  # In standard deviations of the scene's brightness
MAX_UNCERTAIN_LOGIT = 1.0  # Only logits nearer to 0 are smoothed. Neighbours hardly ever flip the others.
MAX_SMOOTHED_LOGIT = 2.0  # Logits are clipped to this before smoothing, so that strong change cannot spread.


class CompareMode(IntEnum):
    """How the two dates are compared: by their values, by their structure, or by whichever suits them."""

    AUTOMATIC = 0
    VALUES = 1
    STRUCTURE = 2


@dataclass(frozen=True)
class Auto(Method):
    """Map change of any kind in optical, radar or multimodal pairs, with no threshold to choose.

    This is the default method. It can report that nothing changed, and it warns if its confidence is low.

    Parameters
    ----------
    sensitivity
        From 0 to 100; a higher value marks more. At 50, a change score above 1 is change, and every 25 points more
        halve that threshold.
    compare
        "values" compares the bands' values, and "structure" suits images from different kinds of sensor. "automatic"
        chooses between them from the metadata and the pixels.
    whole_events
        Whether a fire or a flood is recognised and mapped as a whole, at the cost of weaker change of other kinds.
        If false, it is treated like any other change.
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
            uses_date_groups=True,
            despike=True,
            coregister=True,
            sampling_priority=self._sampling_priority,
        )

    def fit(self, sample: Sample) -> Model:
        """Gather the evidence, select the events, train the boundary classifier, and judge the confidence."""
        if sample.metadata[0].quantity == Quantity.CLASSES:  # Any difference between class codes is change.
            return MagnitudeModel(0.5 / sample.conversion.unit)
        evidence = SampleEvidence.from_sample(sample, self.compare, self.whole_events)
        if evidence is None:
            return MagnitudeModel(sample.magnitude_outlier_bound() / 2)
        comparison = evidence.comparison
        components = evidence.features.components
        by_structure = isinstance(comparison, StructureComparison)

        events = select_events(sample, evidence.candidates, evidence.general_logits)
        logits = fuse_logits(evidence.general_logits, events)
        boundary = BoundaryClassifier.fit(evidence.cloud_free_pixels, components, logits, comparison.sigma)

        threshold = sensitivity_to_threshold(self.sensitivity)
        confidence = ConfidenceEstimate.from_sample(
            sample, evidence.pixels, boundary, components, logits, score_to_logit(threshold), by_structure
        )
        error_sources = tuple(_find_error_sources(evidence, logits, confidence.changed_fraction))
        return AutoModel(
            comparison,
            evidence.strength_threshold,
            events=[event for event, _ in events],
            boundary=boundary,
            threshold=threshold,
            confidence=replace(confidence, error_sources=error_sources),
            band_warnings=_check_infrared_bands(sample) if self.whole_events and not by_structure else (),
        )

    def _sampling_priority(self, sample: Sample) -> Array:
        """Return each pixel's priority, to which strong change and each type of event contribute equally."""
        priorities = [np.square(sample.magnitude())]
        if self.whole_events:
            classifiers = fit_event_classifiers(sample, is_large_scene=True)
            priorities += [np.exp(predict_event_logits(one, sample)) for one in classifiers]
        return np.sum([priority / (priority.mean() + 1e-30) for priority in priorities], axis=0)


@dataclass(frozen=True)
class AutoModel(Model):
    """The fitted automatic method. `strength_threshold` applies to the change strength, `threshold` to the score."""

    comparison: SpectralComparison | StructureComparison
    strength_threshold: float
    events: list[DetectedEvent]
    boundary: BoundaryClassifier
    threshold: float
    confidence: ConfidenceEstimate
    band_warnings: tuple[Diagnostic, ...] = ()

    @property
    def halo(self) -> int:
        return max([self.comparison.halo, *(event.model.halo for event in self.events)])

    @property
    def is_screened(self) -> bool:
        return any(event.model.is_screened for event in self.events)

    def predict(self, tile: Tile) -> Prediction:
        return self._fuse(tile, EventModel.predict)

    def predict_screened(self, tile: Tile, with_measure: bool = False) -> Prediction:
        """Screen for the events alone. General change may be one pixel wide, so no coarser scale can rule it out."""
        return self._fuse(tile, EventModel.predict_screened)

    def _fuse(self, tile: Tile, predict_event: Callable[[EventModel, Tile], Prediction]) -> Prediction:
        """Score the general change, refine its boundaries, add the events, and threshold the score."""
        features = self.comparison.compute_features(tile)
        weights = self.comparison.weights
        strength = weights.change_strength(features)
        general_logits = weights.predict_logits(features.log_magnitude, strength, self.strength_threshold)
        logits = suppress_other_change(general_logits, self.events)
        del strength, general_logits  # Each is as large as the tile.
        logits = self.boundary.blend_logits(features.components, logits, tile.valid, self.comparison.sigma)
        logits = _smooth_uncertain_logits(logits, features.brightness, tile.valid, self.comparison.sigma)
        del features
        score = logit_to_score(logits)
        for event in self.events:
            np.maximum(score, predict_event(event.model, tile).score * event.score_factor, out=score)
        return Prediction(score > self.threshold, score)

    def with_screening(self, sample: Sample) -> AutoModel:
        return replace(self, events=[event.with_screening(sample, self.threshold) for event in self.events])

    def diagnostics(self) -> list[Diagnostic]:
        return [*self.band_warnings, *self.confidence.diagnostics()]

    def empty_map_diagnostics(self, highest_score: float) -> list[Diagnostic]:
        """Warn only if a slightly lower threshold would mark something, since no change is a fair answer."""
        if score_to_logit(highest_score / self.threshold) > -THRESHOLD_PERTURBATION:
            text = tr("No change was found, but some pixels came close to the threshold.")
            return [empty_map_warning(text, highest_score, self.threshold)]
        return []

    def describe(self) -> dict[str, str]:
        accepted = tr("its probability is {0:.0%}, so it is mapped as a whole.")
        rejected = tr("its probability is only {0:.0%}, so it has little effect on the map.")
        entries = {}
        for event in self.events:
            label = tr("Detected {0}").format(event.event_type.label)
            text = accepted if event.probability > 0.5 else rejected
            entries[label] = text.format(min(event.probability, 0.99))
        return {**entries, **self.comparison.describe(), **describe_score_threshold(self.threshold)}


class SampleEvidence(NamedTuple):
    """All evidence of change in a sample, before fusion.

    Attributes
    ----------
    comparison, features
        The fitted comparison of the two dates, and its output for the sample.
    strength_threshold, general_logits
        The scene's threshold, and the logits of general change.
    candidates
        Each event that the bands can show.
    pixels
        A stratified subsample, in which rare change is well represented. The later steps are fitted on it.
    cloud_free_pixels
        The same pixels, with next to no weight for those that may be cloud.
    has_second_background
        Whether a large region that differs slightly from the rest was taken for unchanged.
    """

    comparison: SpectralComparison | StructureComparison
    features: ChangeFeatures
    strength_threshold: float
    general_logits: Array
    candidates: list[EventCandidate]
    pixels: WeightedPixels
    cloud_free_pixels: WeightedPixels
    has_second_background: bool

    @classmethod
    def from_sample(
        cls, sample: Sample, compare: CompareMode = CompareMode.AUTOMATIC, with_events: bool = True
    ) -> SampleEvidence | None:
        """Run the event classifiers, fit the comparison and estimate its threshold. Return None if no band varies."""
        by_structure = is_multimodal(sample) if compare == CompareMode.AUTOMATIC else compare == CompareMode.STRUCTURE
        is_large_scene = bool(sample.area_weights.max() > 1)
        classifiers = fit_event_classifiers(sample, is_large_scene) if with_events and not by_structure else []
        event_logits = [predict_event_logits(classifier, sample) for classifier in classifiers]
        cloud_free = sample.valid
        has_second_background = False
        fitted: tuple[SpectralComparison | StructureComparison, ChangeFeatures] | None
        if by_structure:
            fitted = StructureComparison.fit(sample)
        else:
            background = BackgroundPixels.find(sample, event_logits)
            sample = replace(sample, invariant=background.invariant)
            has_second_background = background.has_second
            if not sample.conversion.is_radar:
                cloud_free = estimate_cloud_free_mask(sample)
            fitted = SpectralComparison.fit(sample, cloud_free, background.indices_by_group)
        if fitted is None:
            return None
        comparison, features = fitted

        weights = comparison.weights
        strength = weights.change_strength(features)
        pixels = WeightedPixels.draw(sample, strength, *event_logits)
        cloud_free_pixels = pixels.reweighted(pixels.take(cloud_free) + 1e-12)
        # A comparison by structure is already centred on its own pseudo-invariant pixels.
        invariant_strength = 0.0 if by_structure else float(np.median(take_pixels(strength, sample.invariant.indices)))
        candidates = [
            EventCandidate.measure(one.event_type, logits, pixels, sample.area_weights)
            for one, logits in zip(classifiers, event_logits)
        ]
        # A small event hardly raises a large scene's level of strong change, so its vicinity gives a threshold too.
        vicinities = [
            candidate.vicinity.reweighted(pixels.take(cloud_free) + 1e-12)
            for candidate in candidates
            if candidate.peak > MIN_PEAK
        ]
        threshold = max(
            weights.estimate_threshold(
                invariant_strength, pixels.take(strength), part.area_weights, comparison.component_count
            )
            for part in (cloud_free_pixels, *vicinities)
        )
        general_logits = weights.predict_logits(features.log_magnitude, strength, threshold)
        return cls(
            comparison,
            features,
            threshold,
            general_logits,
            candidates,
            pixels,
            cloud_free_pixels,
            has_second_background,
        )


def _smooth_uncertain_logits(logits: Array, brightness: Array, valid: Array, sigma: float) -> Array:
    """Average the logits near 0 with those of neighbours whose brightness is similar on both dates, in place."""
    logits = np.ascontiguousarray(logits)
    clipped = fast_clip(logits, -MAX_SMOOTHED_LOGIT, MAX_SMOOTHED_LOGIT)
    uncertain = np.flatnonzero(np.abs(logits) < MAX_UNCERTAIN_LOGIT)
    means = bilateral_filter(clipped, brightness, valid, max(2, round(sigma)), BILATERAL_RANGE_SIGMA, uncertain)
    logits.ravel()[uncertain] += means - clipped.take(uncertain)
    return logits


def _find_error_sources(
    evidence: SampleEvidence, fused_logits: Array, changed_fraction: float
) -> Iterator[ErrorSource]:
    """Yield what may be wrong with the map: a comparison by structure, cloud, or change that was left out."""
    pixels = evidence.pixels
    if isinstance(evidence.comparison, StructureComparison):
        text = tr(
            "The images are compared by structure, which suits different kinds of sensor but misses small and subtle "
            "change. If they are of the same kind, choose the same bands of both, and set the comparison mode "
            "(COMPARE) to pixel values."
        )
        yield ErrorSource(text, "compared-by-structure")

    cloud_fraction = 1 - evidence.cloud_free_pixels.area_weights.sum() / pixels.area_weights.sum()
    if cloud_fraction > NOTICEABLE_FRACTION:
        text = tr(
            "About {0:.0%} of the scene lies in or beside patches that are far brighter than anything on the other "
            "date. If they are cloud or snow, they are marked as change: mask them, or choose a clearer date."
        )
        yield ErrorSource(text.format(cloud_fraction), "possible-cloud", cloud_fraction)

    if evidence.has_second_background:
        text = tr(
            "A large part of the scene differs slightly from the rest, as across the seam of a mosaic, and that is not "
            "mapped as change. If it is real, use a detector that compares the values directly, such as the threshold."
        )
        yield ErrorSource(text, "slight-change-omitted")

    omitted_fraction = pixels.mean((pixels.take(evidence.general_logits) > 0) & (pixels.take(fused_logits) <= 0))
    typical_fraction = TYPICAL_OTHER_CHANGE_RATIO * changed_fraction
    if omitted_fraction > min(NOTICEABLE_FRACTION, typical_fraction):
        text = tr(
            "Besides the fire or flood, {0:.1%} of the scene shows weaker change, such as that of crops, which is left "
            "out of the map. To map that too, turn off WHOLE_EVENTS."
        )
        excess_fraction = max(omitted_fraction - typical_fraction, 0)
        yield ErrorSource(text.format(omitted_fraction), "other-change-omitted", excess_fraction)


def _check_infrared_bands(sample: Sample) -> tuple[Diagnostic, ...]:
    """Warn if the images seem to have infrared bands that are unidentified, so that no event classifier can run."""
    metadata = sample.metadata[0]
    is_identified = Role.NIR in metadata.roles or all(band.name and band.role for band in metadata.bands)
    if is_identified or sample.conversion.is_radar:
        return ()
    if not any(may_have_infrared(sample.take_pixels(image)) for image in sample.dates):
        return ()
    text = tr(
        "The images seem to include infrared, but no band was identified as near infrared, so a fire or a flood is "
        "mapped less well. Choose the bands under the advanced parameters (GREEN, RED, NIR, SWIR_1, SWIR_2), or give "
        "them names such as red and nir. If neither happened, turn off WHOLE_EVENTS."
    )
    return (Diagnostic(text, "unidentified-infrared"),)
