"""Detectors of burnt area, floods and vegetation loss: a pretrained neural network, refined by self-training.

1. Scale the bands to a common range, and describe each pixel and its neighbourhood (`pixel_features`).
2. Estimate each region's background change, and give the network each pixel's residual from it (`scene_fit`).
3. Refine the boundaries with a classifier that is trained on the network's most confident pixels (`boundary`).
4. Rule out what only looks like the event (`lookalikes`, `forest`).
5. Judge the confidence in the map (`confidence`), and list what may be wrong with it (`error_sources`).

All three detectors share `EventMethod.fit` and `EventModel.predict`. They differ in their network and their bands. In a
large scene, they first find where the event may be at all (`screening`).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Callable, ClassVar

import numpy as np

from ...base.messages import ChangeMapError, Diagnostic, format_numbers, tr
from ...base.options import Normalization
from ...base.types import Array
from ...base.windows import Tile, Window
from ...metadata.bands import POLARISATIONS, Role
from ...metadata.requirements import Requirements
from ...numerics.filters import gaussian_blur, upsample_nearest
from ...preprocess.sampling import Sample, WeightedPixels
from ..boundary import (
    BoundaryClassifier,
    describe_score_threshold,
    logit_to_score,
    score_to_logit,
)
from ..confidence import ConfidenceEstimate
from ..method import Method, Model, Prediction, bounded_field, empty_map_warning, sensitivity_to_threshold
from .classifier import EventClassifier, EventEvidence
from .error_sources import find_error_sources
from .event_types import BURN, CLEARING, FLOOD, RADAR_FLOOD, EventType
from .pixel_features import BandNormaliser, to_log_bands
from .scene_fit import EventSceneFit
from .screening import CELL_SIDE, MARGIN, OVERVIEW_MARGIN, cover_cells, estimate_upper_bound, is_mostly_clear
from .severity_and_water import ClassRule, SeverityRule, WaterRule

_DNBR_LIMITS = -2.0, 2.0


@dataclass(frozen=True)
class EventMethod(Method):
    """Base of the detectors that map one type of event. A subclass names its `event_type` for optical images."""

    event_type: ClassVar[EventType]

    sensitivity: float = bounded_field(50.0, 0.0, 100.0)

    def requirements(self) -> Requirements:
        return replace(
            super().requirements(),
            choose_bands=self._choose_bands,
            uses_reflectance=True,
            uses_date_groups=True,
            despike=True,
            coregister=True,
            normalization=Normalization.NONE,  # Normalising would hide an event that covers most of the scene.
            sampling_priority=self._sampling_priority,
        )

    def fit(self, sample: Sample, undo_normalization: bool = False) -> EventModel:
        """Adapt the network to the scene, train the boundary classifier on its output, and judge the confidence."""
        event_type = self._select_event_type(sample)
        scene_fit = EventSceneFit.from_sample(event_type, sample, undo_normalization)
        classifier = scene_fit.classifier
        sigma = event_type.smoothing_sigma

        bands = classifier.normaliser.transform(sample)
        evidence = classifier.predict_evidence(bands, sample)
        logits = gaussian_blur(evidence.logits, sample.valid, sigma)

        pixels = WeightedPixels.draw(sample, logits)
        features = to_log_bands(bands, classifier.normaliser.roles)
        boundary = BoundaryClassifier.fit(pixels, features, logits, sigma, event_type.self_training_weight)

        threshold = sensitivity_to_threshold(self.sensitivity)
        bounded_logits = np.minimum(logits, evidence.upper_bound)
        confidence = ConfidenceEstimate.from_sample(
            sample, pixels, boundary, features, bounded_logits, score_to_logit(threshold), is_multimodal=False
        )
        confidence = replace(confidence, error_sources=tuple(find_error_sources(scene_fit)))
        return EventModel(classifier, boundary, threshold, confidence, self._create_class_rule(classifier.normaliser))

    def fit_class_rule(self, sample: Sample) -> ClassRule | None:
        """Fit only what the finer classes need, for a map that was made or corrected in another way."""
        roles = self._select_event_type(sample).select_roles(sample.metadata[0].roles)
        return self._create_class_rule(BandNormaliser.fit(sample, roles))

    def _create_class_rule(self, normaliser: BandNormaliser) -> ClassRule | None:
        """Return the rule for the event's finer classes, or None if it has none."""
        return None

    def _choose_bands(self, roles: Sequence[Role | None]) -> list[int] | None:
        """Return the indices of the bands that the network takes, or None for all. Raise if one is missing."""
        required = self.event_type.select_roles(roles)
        if missing := [role for role in required if role not in roles]:
            text = tr(
                "No band was identified as {0}. Choose the bands under the advanced parameters ({1}), or give them "
                "names such as red and nir. For names such as B5, put the satellite in the file name: S2, LC08 or LT05."
            )
            labels = tr(" or ").join(role.label for role in missing)
            parameter_names = ", ".join(role.name for role in missing)
            raise ChangeMapError(text.format(labels, parameter_names), "required-band-missing")
        return [roles.index(role) for role in required]

    def _select_event_type(self, sample: Sample) -> EventType:
        """Return the event type whose network suits these images. Raise if there is none."""
        if any(image.quantity.is_radar for image in sample.metadata):
            text = tr("This detector needs optical images, not radar. Use the automatic detector.")
            raise ChangeMapError(text, "optical-images-required")
        return self.event_type

    def _sampling_priority(self, sample: Sample) -> Array:
        """Return each pixel's odds of the event. Unlike logits, they let a few confident pixels outweigh the rest."""
        event_type = self._select_event_type(sample)
        classifier = EventSceneFit.from_sample(event_type, sample, undo_normalization=True).classifier
        return np.exp(classifier.predict_evidence(classifier.normaliser.transform(sample), sample).logits)


@dataclass(frozen=True)
class Burn(EventMethod):
    """Map burnt area in two optical images, with a pretrained neural network.

    It needs near infrared and short-wave infrared or, less reliably, near infrared and red. It can also give dNBR and,
    from reflectance with short-wave infrared, the burn severity classes of Key and Benson.

    Parameters
    ----------
    sensitivity
        From 0 to 100; a higher value marks more. At 50, a change score above 1 is burnt, and every 25 points more
        halve that threshold.
    low_dnbr, moderate_low_dnbr, moderate_high_dnbr, high_dnbr
        The dNBR from which a burnt pixel has that severity. They must rise, and do not alter the burnt area. The
        defaults are from Key and Benson, "Landscape assessment".
    """

    event_type = BURN

    low_dnbr: float = bounded_field(0.1, *_DNBR_LIMITS)
    moderate_low_dnbr: float = bounded_field(0.27, *_DNBR_LIMITS)
    moderate_high_dnbr: float = bounded_field(0.44, *_DNBR_LIMITS)
    high_dnbr: float = bounded_field(0.66, *_DNBR_LIMITS)

    def __post_init__(self) -> None:
        super().__post_init__()
        if (np.diff(self.severity_thresholds) <= 0).any():
            text = tr("The thresholds of severity must rise from low to high, but they are {0}. Correct them.")
            raise ChangeMapError(text.format(format_numbers(*self.severity_thresholds)), "unordered-thresholds")

    @property
    def severity_thresholds(self) -> tuple[float, ...]:
        return self.low_dnbr, self.moderate_low_dnbr, self.moderate_high_dnbr, self.high_dnbr

    def requirements(self) -> Requirements:
        return replace(super().requirements(), reads_shadow=True, uses_overviews=True)

    def _create_class_rule(self, normaliser: BandNormaliser) -> ClassRule:
        return SeverityRule(normaliser, self.severity_thresholds)


@dataclass(frozen=True)
class Flood(EventMethod):
    """Map new water in two radar or two optical images, with a pretrained neural network.

    Optical images need near infrared, and do best with green and short-wave infrared too. It can also classify water
    as permanent, new or receded.

    Parameters
    ----------
    sensitivity
        From 0 to 100; a higher value marks more. At 50, a change score above 1 is flooded, and every 25 points more
        halve that threshold.
    """

    event_type = FLOOD

    def requirements(self) -> Requirements:
        return replace(super().requirements(), reads_shadow=True)

    def _create_class_rule(self, normaliser: BandNormaliser) -> ClassRule:
        return WaterRule(normaliser)

    def _choose_bands(self, roles: Sequence[Role | None]) -> list[int] | None:
        """Keep all bands of what may be radar, and choose those of an optical image."""
        may_be_radar = len(roles) <= 2 and Role.NIR not in roles
        if may_be_radar or set(roles) & set(POLARISATIONS):
            return None
        return super()._choose_bands(roles)

    def _select_event_type(self, sample: Sample) -> EventType:
        """Choose between the radar network and the optical one."""
        if sample.conversion.is_radar:
            return RADAR_FLOOD
        if Role.NIR not in sample.metadata[0].roles:
            text = tr(
                "The images were not recognised as radar, and no band was identified as near infrared. Set the imagery "
                "type (IMAGERY), or choose that band under the advanced parameters (NIR)."
            )
            raise ChangeMapError(text, "radar-or-infrared-required")
        return FLOOD


@dataclass(frozen=True)
class VegetationLoss(EventMethod):
    """Map cleared or dead forest in two optical images, with a pretrained neural network.

    It needs red and near infrared, and does best with short-wave infrared too. A single band is taken for a vegetation
    index such as NDVI or NDMI.

    Parameters
    ----------
    sensitivity
        From 0 to 100; a higher value marks more. At 50, a change score above 1 is cleared, and every 25 points more
        halve that threshold.
    """

    event_type = CLEARING

    def requirements(self) -> Requirements:
        return replace(super().requirements(), single_band_role=Role.VEGETATION_INDEX)

    def _choose_bands(self, roles: Sequence[Role | None]) -> list[int] | None:
        return [0] if list(roles) == [None] else super()._choose_bands(roles)


@dataclass(frozen=True)
class EventModel(Model):
    """A fitted event detector. With `has_extras`, its `class_rule` gives dNBR and severity, or the water classes."""

    classifier: EventClassifier
    boundary: BoundaryClassifier
    threshold: float
    confidence: ConfidenceEstimate
    class_rule: ClassRule | None = None
    has_extras: bool = False
    is_screened: bool = False

    @property
    def halo(self) -> int:
        return self.classifier.halo

    def predict(self, tile: Tile) -> Prediction:
        """Run the network, refine its boundaries, and threshold the score."""
        bands = self.classifier.normaliser.transform(tile)
        evidence = self.classifier.predict_evidence(bands, tile)
        logits = self._refine_boundaries(bands, evidence, tile.valid)
        score = logit_to_score(logits)
        extras = self.class_rule.classify(bands, tile.valid) if self.has_extras and self.class_rule else ()
        return Prediction(score > self.threshold, score, *extras)

    def _refine_boundaries(self, bands: Array, evidence: EventEvidence, valid: Array) -> Array:
        """Blend the network's logits with the boundary classifier's, smooth them, and cap them at the upper bound."""
        to_features = partial(to_log_bands, roles=self.classifier.normaliser.roles)
        blended = self.boundary.blend_logits(bands, evidence.logits, valid, to_features=to_features)
        smoothed = gaussian_blur(blended, valid, self.classifier.event_type.smoothing_sigma)
        return np.minimum(smoothed, evidence.upper_bound)

    def with_screening(self, sample: Sample) -> EventModel:
        """Screen unless the pixels are so coarse that single ones count, or candidates lie all over the scene."""
        if self.classifier.block_side == 1:
            return self
        bound = self._estimate_upper_bound(sample)
        return replace(self, is_screened=is_mostly_clear(self._find_candidates(bound, MARGIN), sample))

    def predict_screened(self, tile: Tile, with_measure: bool = False) -> Prediction:
        if not self.is_screened:
            return self.predict(tile)
        return self._predict_candidates(tile, lambda window: tile.cropped(window.slices), MARGIN, with_measure)

    def predict_from_overview(self, overview: Tile, read_detail: Callable[[Window], Tile]) -> Prediction:
        """Screen a tile that has half the detail, and read only the windows of it that may hold the event."""
        return self._predict_candidates(overview, read_detail, OVERVIEW_MARGIN, with_measure=False)

    def needs_detail(self, overview: Tile) -> bool:
        """Return whether `predict_from_overview` would read any of a tile."""
        bound = self._estimate_upper_bound(overview)
        return bool(self._find_candidates(bound, OVERVIEW_MARGIN).any())

    def _predict_candidates(
        self, tile: Tile, read_detail: Callable[[Window], Tile], margin: float, with_measure: bool
    ) -> Prediction:
        """Predict the windows around the candidate cells. Elsewhere, the estimated upper bound stands for the score."""
        shape = tile.valid.shape
        bound = self._estimate_upper_bound(tile)
        extras: tuple[Array | None, ...] = ()
        if self.has_extras and self.class_rule and with_measure:
            extras = self.class_rule.classify(self.classifier.normaliser.transform(tile), tile.valid)
        elif self.has_extras and self.class_rule:
            extras = (self.class_rule.classify_unchanged(tile),)
        prediction = Prediction(
            np.zeros(shape, bool), upsample_nearest(logit_to_score(bound), CELL_SIDE, shape), *extras
        )
        for window in cover_cells(self._find_candidates(bound, margin), shape, self.halo):
            outer = window.padded(self.halo).clipped(shape)
            for plane, part in zip(prediction, self.predict(read_detail(outer))):
                if plane is not None and part is not None:
                    plane[window.slices] = part[window.slices_in(outer)]
        return prediction

    def _estimate_upper_bound(self, tile: Tile) -> Array:
        return estimate_upper_bound(self.classifier, tile, score_to_logit(self.threshold))

    def _find_candidates(self, bound: Array, margin: float) -> Array:
        return bound > score_to_logit(self.threshold) - margin

    def with_extras(self) -> EventModel:
        return replace(self, has_extras=True)

    def extras_diagnostics(self) -> list[Diagnostic]:
        return self.class_rule.diagnostics() if self.class_rule else []

    def empty_map_diagnostics(self, highest_score: float) -> list[Diagnostic]:
        return [empty_map_warning(self.classifier.event_type.empty_map_message, highest_score, self.threshold)]

    def describe(self) -> dict[str, str]:
        calibrated = tr("treated as calibrated, so pixels are classified by their absolute values.")
        uncalibrated = tr("unknown scale, so pixels are classified relative to the rest of the scene.")
        refined = tr("refined from the most clearly changed and unchanged pixels of these images.")
        unrefined = tr("not refined, as these images have too few clearly changed or unchanged pixels.")
        return {
            tr("Radiometry"): calibrated if self.classifier.normaliser.is_calibrated else uncalibrated,
            tr("Boundaries"): refined if self.boundary.regression else unrefined,
            **describe_score_threshold(self.threshold),
        }
