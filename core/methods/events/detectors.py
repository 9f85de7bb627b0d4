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
from typing import ClassVar

import numpy as np

from ...base.messages import ChangeMapError, format_numbers, tr
from ...base.options import Normalization
from ...base.types import Array
from ...metadata.bands import POLARISATIONS, Role
from ...metadata.requirements import Requirements
from ...numerics.filters import gaussian_blur
from ...preprocess.sampling import Sample, WeightedPixels
from ..boundary import (
    BoundaryClassifier,
    score_to_logit,
)
from ..confidence import ConfidenceEstimate
from ..method import Method, bounded_field, sensitivity_to_threshold
from .error_sources import find_error_sources
from .event_model import EventModel
from .event_types import BURN, CLEARING, FLOOD, RADAR_FLOOD, EventType
from .pixel_features import BandNormaliser, to_log_bands
from .scene_fit import EventSceneFit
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
