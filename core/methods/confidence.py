"""Estimates a map's accuracy without reference data, by a logistic regression of kappa on properties of the map.

The regression was calibrated on labelled pairs. This one estimate also decides whether a map's possible sources of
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
from ..numerics.filters import block_mean, gaussian_blur
from ..preprocess.invariant_pixels import TEXTURE_BLOCK_SIZE
from ..preprocess.sampling import Sample, WeightedPixels
from .boundary import BoundaryClassifier
from .weights import weight_files

# Confidence is low below the first expected kappa, high from the second, and moderate between them.
LOW_CONFIDENCE_KAPPA = 0.45
HIGH_CONFIDENCE_KAPPA = 0.65
THRESHOLD_PERTURBATION = 1.0  # How far the threshold is moved to test a map's stability, in logits
COMPACTNESS_SIGMA = 8  # Of a Gaussian neighbourhood, in pixels
TYPICAL_TEXTURE_CORRELATION = 0.3  # Nearly all pairs of optical satellite images reach this.


class QualityPredictors(NamedTuple):
    """The properties of a map that predict its kappa. For each, higher is better.

    Attributes
    ----------
    threshold_stability
        See `measure_threshold_stability`.
    agreement
        The Dice coefficient of the detector's map and the boundary classifier's.
    compactness
        See `measure_compactness`.
    rarity
        The negative logarithm of the fraction of the scene that is marked.
    texture_correlation
        The square root of the mean correlation of the two dates' texture, over the unmarked pixels.
    texture_deficit
        How far that correlation falls short of what is typical of optical pairs, as a negative number, or else 0.
    """

    threshold_stability: float
    agreement: float
    compactness: float
    rarity: float
    texture_correlation: float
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

        The dates of a multimodal pair are not expected to share their texture, so its texture predictors are 0.
        """
        points = pixels.take(features)
        point_logits = pixels.take(logits)
        # `blend_logits` takes images, so the points are passed as an image of one row.
        all_valid = np.ones((1, len(point_logits)), bool)
        blended_margins = boundary.blend_logits(points[:, None], point_logits[None], all_valid)[0] - logit_threshold
        detector_margins = point_logits - logit_threshold
        changed_fraction = pixels.mean(blended_margins > 0)

        correlations = pixels.take_from_blocks(sample.invariant.texture_correlation, TEXTURE_BLOCK_SIZE)
        correlation = max(pixels.mean(correlations, blended_margins <= 0), 0)
        is_optical = not (is_multimodal or sample.conversion.is_radar)
        predictors = QualityPredictors(
            threshold_stability=measure_threshold_stability(detector_margins, pixels),
            agreement=_dice_coefficient(
                detector_margins > 0, boundary.predict_logits(points) > logit_threshold, pixels
            ),
            compactness=measure_compactness(logits > logit_threshold, pixels),
            rarity=-math.log(changed_fraction + 0.002),
            texture_correlation=0.0 if is_multimodal else math.sqrt(correlation),
            texture_deficit=min(correlation - TYPICAL_TEXTURE_CORRELATION, 0) if is_optical else 0.0,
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
    def statement(self) -> str:
        """The estimate as a sentence for the user. An empty map has none, as there is nothing to be right about."""
        if not self.changed_fraction:
            return ""
        if self.is_low:
            text = tr(
                "Confidence in this map is low: similar maps in our tests were often wrong (kappa about {0:.1f})."
            )
        elif self.expected_kappa < HIGH_CONFIDENCE_KAPPA:
            text = tr(
                "Confidence in this map is moderate: similar maps in our tests showed the main change, but with some "
                "omissions and false alarms (kappa about {0:.1f})."
            )
        else:
            text = tr(
                "Confidence in this map is high: similar maps in our tests were mostly right (kappa about {0:.1f})."
            )
        return text.format(min(self.expected_kappa, 0.9))

    def diagnostics(self) -> list[Diagnostic]:
        """Return the statement with any advice, and then the sources of error."""
        sources = [Diagnostic(source.message, source.code, self.is_low) for source in self.error_sources]
        if not self.changed_fraction:
            return sources
        sentences = [self.statement]
        if self._calibration.predict_kappa(self.predictors) < LOW_CONFIDENCE_KAPPA:
            sentences.append(_describe_main_weakness(self._calibration.contributions(self.predictors)))
        if self.expected_kappa < HIGH_CONFIDENCE_KAPPA:
            sentences.append(correction_hint())
        if self.is_low:
            return [Diagnostic(" ".join(sentences), "low-confidence"), *sources]
        return [Diagnostic(" ".join(sentences), "confidence-estimate", is_warning=False), *sources]


def measure_threshold_stability(logits: Array, pixels: WeightedPixels) -> float:
    """Return the area marked at a raised threshold over that at a lowered one, from the (n,) logits of `pixels`."""
    return pixels.area(logits > THRESHOLD_PERTURBATION) / (pixels.area(logits > -THRESHOLD_PERTURBATION) + 1)


def measure_compactness(marked: Array, pixels: WeightedPixels) -> float:
    """Return the mean marked fraction around the marked pixels of a (rows, columns) mask: near 1 for large patches."""
    return pixels.mean(local_mean(marked, pixels, COMPACTNESS_SIGMA), pixels.take(marked))


def local_mean(image: Array, pixels: WeightedPixels, sigma: float) -> Array:
    """Return the Gaussian mean of a (rows, columns) image around each of `pixels`, approximated on blocks."""
    blocks = block_mean(image, TEXTURE_BLOCK_SIZE)
    smoothed = gaussian_blur(blocks, np.ones(blocks.shape, bool), sigma / TEXTURE_BLOCK_SIZE)
    return pixels.take_from_blocks(smoothed, TEXTURE_BLOCK_SIZE)


def _dice_coefficient(first: Array, second: Array, pixels: WeightedPixels) -> float:
    return 2 * pixels.area(first & second) / (pixels.area(first) + pixels.area(second) + 1)


def correction_hint() -> str:
    """Return the sentence that points the user to the panel for correcting a map."""
    return tr("Where the map is wrong, a few clicks correct it: Raster > ChangeMap > Correct a change map (refine).")


def _describe_main_weakness(contributions: QualityPredictors) -> str:
    """Say which group of predictors lowers the estimate most, and what to do about it."""
    near_threshold = tr(
        "Much of the scene lies close to the threshold. Look at the change score, and try another sensitivity."
    )
    fragmented = tr(
        "The change consists of specks and thin lines, which is typical of noise and misregistration. Compare it with "
        "the images, and set a minimum patch size (MIN_SIZE) if it is false."
    )
    uncertain_background = tr(
        "It is uncertain which areas are unchanged, so the map may be incomplete or inverted. Compare it with the "
        "images. Use images that include unchanged surroundings, and set an extent instead of clipping them."
    )
    background = contributions.texture_correlation + contributions.texture_deficit + min(contributions.rarity, 0)
    totals = {
        near_threshold: contributions.threshold_stability + contributions.agreement,
        fragmented: contributions.compactness + max(contributions.rarity, 0),
        uncertain_background: 2 * background,  # It counts double, because it also causes the other two.
    }
    return min(totals, key=lambda text: totals[text])
