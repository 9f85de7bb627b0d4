"""Recognises a doubtful map without reference data, by a logistic regression of kappa on properties of the map.

The regression separates poor maps from good ones far better than it predicts their kappa, and it cannot see every
fault. So the user is never told its value, only warned if it is low. That also decides whether a map's minor sources of
error are warnings, or only lines of the log.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base.libraries import special
from ..base.messages import Diagnostic, tr
from ..base.types import Array
from ..preprocess.invariant_pixels import TEXTURE_BLOCK_SIZE
from ..preprocess.sampling import Sample, WeightedPixels
from .boundary import BoundaryClassifier
from .weights import weight_files

LOW_CONFIDENCE_KAPPA = 0.4  # Confidence is low below this expected kappa.
MAX_UNWARNED_AREA_RATIO = 0.6  # A source of error that affects more, relative to the marked area, is always a warning.
THRESHOLD_PERTURBATION = 1.0  # How far the threshold is moved to test a map's stability, in logits
TYPICAL_TEXTURE_CORRELATION = 0.3  # Nearly all pairs of optical satellite images reach this.
TYPICAL_RADAR_TEXTURE_CORRELATION = 0.1  # The same for radar, whose speckle differs between the dates


class QualityPredictors(NamedTuple):
    """The properties of a map that predict its kappa. For each, higher is better.

    The size of the patches is not among them: small, scattered clearings are as real as one large fire.

    Attributes
    ----------
    threshold_stability
        See `measure_threshold_stability`.
    agreement
        The Dice coefficient of the detector's map and the boundary classifier's.
    unmarked_fraction
        The fraction of the scene that is not marked, from which the detector learns what is unchanged.
    texture_deficit
        See `measure_texture_deficit`.
    """

    threshold_stability: float
    agreement: float
    unmarked_fraction: float
    texture_deficit: float


class ConfidenceCalibration(NamedTuple):
    """The fitted regression: logit(kappa) = intercept + slopes . (predictors - reference).

    `reference` holds the mean predictors of good maps.
    """

    intercept: float
    slopes: list[float]
    reference: list[float]

    def contributions(self, predictors: QualityPredictors) -> QualityPredictors:
        """Return what each predictor adds to the logit."""
        return QualityPredictors(*np.multiply(self.slopes, np.subtract(predictors, self.reference)))

    def predict_kappa(self, predictors: QualityPredictors) -> float:
        """Return the kappa that maps with such predictors reached on labelled pairs."""
        return float(special.expit(self.intercept + sum(self.contributions(predictors))))


class ErrorSource(NamedTuple):
    """A possible cause of error with its remedy, its diagnostic code, and the fraction of the scene that it affects."""

    message: str
    code: str
    affected_fraction: float = 0.0


@dataclass(frozen=True)
class ConfidenceEstimate:
    """The expected accuracy of a map that marks `changed_fraction` of its scene, with its possible sources of error."""

    predictors: QualityPredictors
    changed_fraction: float
    error_sources: tuple[ErrorSource, ...] = ()

    @classmethod
    def from_sample(
        cls,
        sample: Sample,
        pixels: WeightedPixels,
        boundary: BoundaryClassifier,
        features: Array,
        logits: Array,
        logit_threshold: float,
        is_multimodal: bool,
    ) -> ConfidenceEstimate:
        """Measure the predictors at `pixels`, from the sample's (features, rows, columns) and the detector's logits.

        The dates of a multimodal pair are not expected to share their texture, so its texture deficit is 0.
        """
        points = pixels.take(features)
        point_logits = pixels.take(logits)
        # `blend_logits` takes images, so the points are passed as an image of one row.
        all_valid = np.ones((1, len(point_logits)), bool)
        blended_margins = boundary.blend_logits(points[:, None], point_logits[None], all_valid)[0] - logit_threshold
        detector_margins = point_logits - logit_threshold
        changed_fraction = pixels.mean(blended_margins > 0)

        predictors = QualityPredictors(
            threshold_stability=measure_threshold_stability(detector_margins, pixels),
            agreement=_dice_coefficient(
                detector_margins > 0, boundary.predict_logits(points) > logit_threshold, pixels
            ),
            unmarked_fraction=1 - changed_fraction,
            texture_deficit=0.0 if is_multimodal else measure_texture_deficit(sample, pixels, blended_margins <= 0),
        )
        return cls(predictors, changed_fraction)

    @cached_property
    def _calibration(self) -> ConfidenceCalibration:
        return weight_files.load_weights("confidence", ConfidenceCalibration)

    @property
    def expected_kappa(self) -> float:
        """The predicted kappa, reduced by the area that the sources of error affect, relative to the marked area."""
        kappa = self._calibration.predict_kappa(self.predictors)
        affected_fraction = sum(source.affected_fraction for source in self.error_sources)
        return kappa * self.changed_fraction / (self.changed_fraction + affected_fraction + 1e-12)

    @property
    def is_low(self) -> bool:
        """Whether the estimate is so low that possible causes of error are warnings, and not only notes."""
        return self.expected_kappa < LOW_CONFIDENCE_KAPPA

    @property
    def warning(self) -> Diagnostic | None:
        """The warning of low confidence, with its cause and remedy. An empty map has none, as it claims nothing.

        If only the sources of error make confidence low, it has the message and the code of the gravest.
        """
        if not (self.changed_fraction and self.is_low):
            return None
        if self._calibration.predict_kappa(self.predictors) < LOW_CONFIDENCE_KAPPA:
            cause = _describe_main_weakness(self._calibration.contributions(self.predictors))
            code = "low-confidence"
        else:
            cause, code, _ = max(self.error_sources, key=lambda source: source.affected_fraction)
        return Diagnostic(" ".join([tr("Confidence in this map is low."), cause, correction_hint()]), code)

    def diagnostics(self) -> list[Diagnostic]:
        """Return any warning of low confidence, and then the sources of error that it does not already name."""
        max_unwarned = MAX_UNWARNED_AREA_RATIO * self.changed_fraction
        sources = [
            Diagnostic(source.message, source.code, self.is_low or source.affected_fraction > max_unwarned)
            for source in self.error_sources
        ]
        if not (warning := self.warning):
            return sources
        return [warning, *(source for source in sources if source.code != warning.code)]


def measure_threshold_stability(logits: Array, pixels: WeightedPixels) -> float:
    """Return the area marked at a raised threshold over that at a lowered one, from the (n,) logits of `pixels`."""
    return pixels.area(logits > THRESHOLD_PERTURBATION) / (pixels.area(logits > -THRESHOLD_PERTURBATION) + 1)


def measure_texture_deficit(sample: Sample, pixels: WeightedPixels, unmarked: Array) -> float:
    """Return how far the dates' texture correlation falls short of the typical, over the (n,) `unmarked` pixels.

    The result is negative, or else 0. It compares square roots, because the last of the correlation matters most.
    """
    correlations = pixels.take_from_blocks(sample.invariant.texture_correlation, TEXTURE_BLOCK_SIZE)
    correlation = max(pixels.mean(correlations, unmarked), 0)
    typical = TYPICAL_RADAR_TEXTURE_CORRELATION if sample.conversion.is_radar else TYPICAL_TEXTURE_CORRELATION
    return min(math.sqrt(correlation) - math.sqrt(typical), 0)


def _dice_coefficient(first: Array, second: Array, pixels: WeightedPixels) -> float:
    return 2 * pixels.area(first & second) / (pixels.area(first) + pixels.area(second) + 1)


def correction_hint() -> str:
    """Return the sentence that points the user to the panel for correcting a map."""
    return tr("Where the map is wrong, a few clicks correct it: Raster > ChangeMap > Correct a change map (refine).")


def _describe_main_weakness(contributions: QualityPredictors) -> str:
    """Say which group of predictors lowers the estimate most, and what to do about it."""
    near_threshold = tr(
        "Much of the marked area differs little from the rest, so a slightly different threshold would give another "
        "map. Look at the change score, and try another sensitivity."
    )
    unlike_texture = tr(
        "The two images share little detail even where nothing is marked, so it is uncertain which areas are "
        "unchanged. Check that they line up, and choose clear images from the same sensor and time of year."
    )
    little_background = tr(
        "So much of the scene is marked that it is uncertain which areas are unchanged, and the map may be inverted. "
        "Use images that include unchanged surroundings, and set an extent instead of clipping them."
    )
    totals = {
        near_threshold: contributions.threshold_stability + contributions.agreement,
        # These count double, because they also bring pixels close to the threshold.
        unlike_texture: 2 * contributions.texture_deficit,
        little_background: 2 * contributions.unmarked_fraction,
    }
    return min(totals, key=lambda text: totals[text])
