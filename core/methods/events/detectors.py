"""The finer outputs: a burn's dNBR and severity, and the classes of water. See `Prediction` for their form.

What may be wrong with an event detector's map. Each message says what to do.

Maps one kind of event: a fire, a flood or the loss of vegetation.

1. `levels` puts the bands on one footing, and `features` describes each pixel and its neighbourhood.
2. `judge` sets a fitted `network` up for the scene. It says whether and where a pixel looks like the event.
3. The scene's own sure pixels draw the `outline`.
4. `doubts` names what may be wrong with the map, and `trust` says how far it can be believed.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from ...base.messages import ChangeMapError, Diagnostic, tr
from ...base.options import Normalization
from ...base.types import Array
from ...base.windows import Tile
from ...metadata.bands import POLARISATIONS, Role
from ...metadata.requirements import Requirements
from ...numerics.filters import gaussian_blur, upsample_nearest
from ...preprocess.sampling import Sample, WeightedPixels
from ..boundary import (
    MAX_CLASSIFIER_LOGIT,
    BoundaryClassifier,
    describe_score_threshold,
    logit_to_score,
    score_to_logit,
)
from ..confidence import ConfidenceEstimate, ErrorSource
from ..method import Method, Model, Prediction, bounded_field, empty_map_warning, sensitivity_to_threshold
from .classifier import BURN, CLEARING, EVENT_HALO, FLOOD, RADAR_FLOOD, EventClassifier, EventSceneFit, EventType
from .pixel_features import BandNormaliser, to_log_bands

SEVERITY_THRESHOLDS = (0.1, 0.27, 0.44, 0.66)  # Of dNBR, from Key and Benson, "Landscape assessment"
DRY, PERMANENT_WATER, NEW_WATER, RECEDED_WATER = range(4)
MAX_WATER_INFRARED, MAX_TURBID_WATER_NIR = 0.25, 0.6  # Levels in the infrared
MAX_WATER_AMPLITUDE = 0.4  # In amplitude, 8 dB below bright land: calm water, and the sea under a moderate wind
MAX_STRETCHED_WATER_AMPLITUDE = 0.28


def compute_dnbr(values: Array) -> Array:
    """From levels whose first band is near infrared, and whose second is the one that it is set against."""
    near, other = values[:, 0], values[:, 1]
    earlier, later = (near - other) / (near + other + np.float32(1e-3))
    return earlier - later


def classify_severity(burn_ratio_fall: Array) -> Array:
    """0 outside the burn, and its severity from 1 to 5 within."""
    classes = np.zeros((2, *burn_ratio_fall.shape), np.uint8)
    classes[1] = 1 + sum((burn_ratio_fall >= step).view(np.uint8) for step in SEVERITY_THRESHOLDS)
    return classes


def classify_water(levels: BandNormaliser, values: Array, valid: Array) -> Array:
    was, now = (is_water(levels, date, valid) for date in values)
    unflooded = np.where(was, np.where(now, PERMANENT_WATER, RECEDED_WATER), DRY)
    return np.stack([unflooded, np.full_like(unflooded, NEW_WATER)]).astype(np.uint8)


def is_water(levels: BandNormaliser, date: Array, valid: Array) -> Array:
    """For one date's levels."""
    if levels.is_radar:  # Averaging square roots tames the bright tail of speckle.
        amplitude = np.square(gaussian_blur(np.sqrt(date), valid, 1)).max(axis=0)
        return amplitude < (MAX_WATER_AMPLITUDE if levels.is_calibrated else MAX_STRETCHED_WATER_AMPLITUDE)
    bands = dict(zip(levels.roles, date))
    infrared = next(bands[role] for role in (Role.SWIR_1, Role.SWIR_2, Role.NIR) if role in bands)
    water = (bands[Role.NIR] < MAX_WATER_INFRARED) & (infrared < MAX_WATER_INFRARED)
    if levels.is_calibrated and Role.GREEN in bands:  # Muddy water is brighter, but still greener than infrared.
        water |= (bands[Role.GREEN] > infrared) & (bands[Role.NIR] < MAX_TURBID_WATER_NIR)
    return water


_SURE = 1.0  # Log-odds
_LEAST_SHARE, _SWAPPED_TIMES, _TWO_WAY_TIMES = 0.002, 2, 0.4
_LOOK_ALIKE_SHARES = 0.02, 0.1  # Less is never named, and more always is.


def error_sources(assessment: EventSceneFit) -> Iterator[ErrorSource]:
    if assessment.event_type == BURN and not assessment.normaliser.has_swir:
        text = tr(
            "There is no short-wave infrared band, so the burn is mapped from red and near infrared. Shadow, wet soil "
            "and ploughed fields can pass for it, and light burns are missed."
        )
        yield ErrorSource(text, "no-swir-band")
    yield from _of_direction(assessment)
    if not assessment.is_in_training_range:
        text = tr(
            "The ground is brighter, darker or more changed than in the scenes that this detector was fitted on, so "
            "its map may be wrong. Check the bands and scalings in the log, and mask cloud, ice and open sea."
        )
        yield ErrorSource(text, "unlike-training-data", affected_fraction=1)
    noticeable = np.clip(
        assessment.event_fraction(0) / 2, *_LOOK_ALIKE_SHARES
    )  # Beside a large event, a small look-alike is not.
    shares = assessment.confounder_fractions()
    if assessment.event_type == CLEARING:  # It was fitted on seasons that nobody labelled, so it seldom names one.
        shares["season"] = max(shares["season"], assessment.senescent_fraction())
    for name, share in shares.items():
        if share > noticeable:
            yield _look_alike(name, share)


def _of_direction(assessment: EventSceneFit) -> Iterator[ErrorSource]:
    """An event goes one way. What passes for it, such as fields or slopes, mostly goes both ways."""
    forwards, backwards = assessment.event_fraction(_SURE), assessment.with_dates_swapped().event_fraction(_SURE)
    if backwards > max(_LEAST_SHARE, _SWAPPED_TIMES * forwards):
        text = tr("Taken the other way round, the images show {0}. Check that before and after are not swapped.")
        yield ErrorSource(text.format(assessment.event_type.label), "dates-may-be-swapped", backwards)
    if forwards > _LEAST_SHARE and backwards > _TWO_WAY_TIMES * forwards:
        orbits = tr(
            "Much ground also turned brighter, so what is marked may be fields, or slopes that were seen from opposite "
            "sides. Use two images from the same orbit: both ascending, or both descending."
        )
        fields = tr(
            "Much ground also changed in the opposite way, so what is marked may be fields. Compare the map with the "
            "images, and limit it to the event with AREA."
        )
        if assessment.event_type == RADAR_FLOOD:
            yield ErrorSource(orbits, "possible-orbit-mismatch", min(forwards, backwards))
        else:
            yield ErrorSource(fields, "change-in-both-directions", min(forwards, backwards))


def _look_alike(name: str, fraction: float) -> ErrorSource:
    """Describe snow, cloud, shadow or seasonal change that covers this fraction of the scene."""
    if name == "snow":
        text = tr(
            "About {0:.0%} of the scene looks like snow on one date, which hides what happened there. Mask it, or "
            "choose a date without snow."
        )
        return ErrorSource(text.format(fraction), "possible-snow", fraction)
    if name == "cloud":
        text = tr(
            "About {0:.0%} of the scene looks like cloud on one date, which hides what happened there. Mask it, or "
            "choose a clearer date."
        )
        return ErrorSource(text.format(fraction), "possible-cloud", fraction)
    if name == "shadow":
        text = tr(
            "About {0:.0%} of the later image looks like new shadow, of clouds or of hills under a lower sun. Shadow "
            "can hide the event or pass for it. Mask it, or choose dates with a like sun."
        )
        return ErrorSource(text.format(fraction), "possible-shadow", fraction)
    text = tr(
        "About {0:.0%} of the scene looks as if it had lost its leaves to the season, which can hide the event or "
        "pass for it. Choose two dates from the same time of year."
    )
    return ErrorSource(text.format(fraction), "possible-seasonal-change", fraction)


SMOOTHING_SIGMA = 1.0  # Pixels


@dataclass(frozen=True)
class EventMethod(Method):
    """Every 25 points of `sensitivity` above 50 halve the score that counts as the event."""

    event_type: ClassVar[EventType]  # For optical images

    sensitivity: float = bounded_field(50.0, 0.0, 100.0)

    def requirements(self) -> Requirements:
        return replace(
            super().requirements(),
            choose_bands=self._choose_bands,
            uses_reflectance=True,
            despike=True,
            coregister=True,
            normalization=Normalization.NONE,  # Normalising would hide an event that covers most of the scene.
            sampling_priority=self._sampling_priority,
        )

    def _choose_bands(self, roles: Sequence[Role | None]) -> list[int] | None:
        wanted = self.event_type.select_roles(roles)
        if missing := [role for role in wanted if role not in roles]:
            text = tr(
                "No band is known to be {0}. Choose the bands under the advanced parameters ({1}), or name them "
                "like red and nir. For names like B5, put the satellite into the file's name, as S2, LC08 or LT05."
            )
            labels, names = zip(*((role.label, role.name) for role in missing))
            raise ChangeMapError(text.format(tr(" or ").join(labels), ", ".join(names)), "required-band-missing")
        return [roles.index(role) for role in wanted]

    def fit(self, sample: Sample) -> EventModel:
        assessment = EventSceneFit.from_sample(self._kind(sample), sample)
        judge, levels = assessment.classifier, assessment.normaliser.transform(sample)
        evidence, logs = judge.predict_evidence(levels, sample.valid), to_log_bands(levels, judge.normaliser.roles)
        odds = gaussian_blur(evidence.logits, sample.valid, SMOOTHING_SIGMA)
        drawn, threshold = WeightedPixels.draw(sample, odds), sensitivity_to_threshold(self.sensitivity)
        outline = BoundaryClassifier.fit(drawn, logs, odds, SMOOTHING_SIGMA, judge.event_type.self_training_weight)
        supported = np.minimum(odds, evidence.upper_bound)
        trust = ConfidenceEstimate.from_sample(
            sample, drawn, outline, logs, supported, score_to_logit(threshold), alike=True
        )
        confidence = replace(trust, error_sources=tuple(error_sources(assessment)))
        return EventModel(judge, outline, threshold, confidence)

    def _kind(self, sample: Sample) -> EventType:
        if any(image.quantity.is_radar for image in sample.metadata):
            text = tr("This detector needs optical images, not radar. Use the automatic detector.")
            raise ChangeMapError(text, "optical-images-required")
        return self.event_type

    def _sampling_priority(self, sample: Sample) -> Array:
        """Not their logarithm: a few sure pixels are to outweigh many that are merely possible."""
        judge = EventSceneFit.from_sample(self._kind(sample), sample, undo_match=True).classifier
        log_odds = judge.predict_logits(judge.normaliser.transform(sample), sample.valid)
        return upsample_nearest(np.exp(log_odds.clip(-20, 20)), 2, sample.valid.shape)


@dataclass(frozen=True)
class Burn(EventMethod):
    """Burnt area, from near and short-wave infrared, or less surely from red and near infrared."""

    event_type = BURN

    def requirements(self) -> Requirements:
        return replace(super().requirements(), keeps_shadow=True)


@dataclass(frozen=True)
class Flood(EventMethod):
    """New water, from radar or from the infrared of optical images."""

    event_type = FLOOD

    def requirements(self) -> Requirements:
        return replace(super().requirements(), keeps_shadow=True)

    def _choose_bands(self, roles: Sequence[Role | None]) -> list[int] | None:
        may_be_radar = len(roles) <= 2 and Role.NIR not in roles
        return None if may_be_radar or set(roles) & set(POLARISATIONS) else super()._choose_bands(roles)

    def _kind(self, sample: Sample) -> EventType:
        if not sample.conversion.is_radar and Role.NIR not in sample.metadata[0].roles:
            text = tr(
                "The images are not recognised as radar, and no band is known to be near infrared. Set the kind of "
                "imagery, or choose that band under the advanced parameters (NIR)."
            )
            raise ChangeMapError(text, "radar-or-infrared-required")
        return RADAR_FLOOD if sample.conversion.is_radar else FLOOD


@dataclass(frozen=True)
class VegetationLoss(EventMethod):
    """Cleared forest, from red, near and if possible short-wave infrared, or from one band of an index."""

    event_type = CLEARING

    def requirements(self) -> Requirements:
        return replace(super().requirements(), single_band_role=Role.VEGETATION_INDEX)

    def _choose_bands(self, roles: Sequence[Role | None]) -> list[int] | None:
        return [0] if list(roles) == [None] else super()._choose_bands(roles)


@dataclass(frozen=True)
class EventModel(Model):
    classifier: EventClassifier
    boundary: BoundaryClassifier
    threshold: float
    confidence: ConfidenceEstimate
    has_extras: bool = False
    halo = EVENT_HALO

    def predict(self, tile: Tile) -> Prediction:
        levels = self.classifier.normaliser.transform(tile)
        odds, ceiling = self.classifier.predict_evidence(levels, tile.valid)
        voted = self.boundary.blend_logits(
            levels, odds, tile.valid, to_features=partial(to_log_bands, roles=self.classifier.normaliser.roles)
        )
        leaning = np.minimum(gaussian_blur(voted, tile.valid, SMOOTHING_SIGMA), ceiling)
        if self.classifier.event_type in (FLOOD, RADAR_FLOOD) and self.classifier.normaliser.is_calibrated:
            # The references count many a river as flooded. Only calibration tells one surely from dark ground.
            np.copyto(
                leaning, -2 * MAX_CLASSIFIER_LOGIT, where=is_water(self.classifier.normaliser, levels[0], tile.valid)
            )
        score = logit_to_score(leaning)
        extras = self._extras(levels, tile.valid) if self.has_extras else ()
        return Prediction(score > self.threshold, score, *extras)

    def _extras(self, levels: Array, valid: Array) -> tuple[Array | None, Array | None]:
        """The classes and the measure."""
        if self.classifier.event_type == BURN:
            dnbr = compute_dnbr(levels)
            return classify_severity(dnbr) if self.classifier.normaliser.supports_severity else None, dnbr
        return None if self.classifier.event_type == CLEARING else classify_water(
            self.classifier.normaliser, levels, valid
        ), None

    def with_extras(self) -> EventModel:
        return replace(self, has_extras=True)

    def diagnostics(self) -> list[Diagnostic]:
        if self.has_extras and self.classifier.event_type == BURN and not self.classifier.normaliser.supports_severity:
            return [self._severity_warning(), *self.confidence.diagnostics()]
        return self.confidence.diagnostics()

    def _severity_warning(self) -> Diagnostic:
        """Explain why these images give no burn severity."""
        text = tr(
            "Severity needs reflectance in the near and short-wave infrared, which these images are not known to "
            "hold. So that raster is left empty, and dNBR has no physical scale."
        )
        if not self.classifier.normaliser.has_swir:
            return Diagnostic(text, "severity-needs-swir")
        remedy = tr("Give the downloads with their metadata, or fill in BEFORE_SCALING and AFTER_SCALING.")
        return Diagnostic(f"{text} {remedy}", "severity-needs-scaling")

    def empty_map_diagnostics(self, highest_score: float) -> list[Diagnostic]:
        findings = {BURN: tr("No burn was found."), CLEARING: tr("No clearing was found.")}
        finding = findings.get(self.classifier.event_type, tr("No flood was found."))
        return [empty_map_warning(finding, highest_score, self.threshold)]

    def describe(self) -> dict[str, str]:
        physical = tr("taken as calibrated, so each pixel is judged by how bright it really is.")
        relative = tr("their physical scale is unknown, so each pixel is judged against the rest of the scene.")
        sharpened = tr("sharpened from the clearest changed and unchanged pixels of these images.")
        plain = tr("not sharpened, as these images have too few clearly changed or unchanged pixels.")
        return {
            tr("Values"): physical if self.classifier.normaliser.is_calibrated else relative,
            tr("Edges"): sharpened if self.boundary.regression else plain,
            **describe_score_threshold(self.threshold),
        }
