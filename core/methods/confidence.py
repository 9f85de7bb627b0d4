"""How far a map can be trusted: the kappa that maps with the same signs reached on labelled pairs.

This one estimate decides whether a map's possible sources of error are warnings, or only lines of the log.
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

LOW_CONFIDENCE_KAPPA, HIGH_CONFIDENCE_KAPPA = 0.45, 0.65  # Expected kappas
THRESHOLD_PERTURBATION = 1.0  # Log-odds
COMPACTNESS_SIGMA = 8  # Pixels
TYPICAL_TEXTURE_CORRELATION = 0.3  # The persistence that nearly all optical pairs of satellite images have


def measure_threshold_stability(odds: Array, drawn: WeightedPixels) -> float:
    """The area that the drawn pixels' log-odds mark when they are nudged down, over that when they are nudged up."""
    return drawn.area(odds > THRESHOLD_PERTURBATION) / (drawn.area(odds > -THRESHOLD_PERTURBATION) + 1)


def local_mean(plane: Array, drawn: WeightedPixels, sigma: float) -> Array:
    """The mean of a sample's plane around each drawn pixel."""
    blocks = block_mean(plane, TEXTURE_BLOCK_SIZE)
    return drawn.take_from_blocks(
        gaussian_blur(blocks, np.ones(blocks.shape, bool), sigma / TEXTURE_BLOCK_SIZE), TEXTURE_BLOCK_SIZE
    )


def measure_compactness(marked: Array, drawn: WeightedPixels) -> float:
    """The share of its surroundings that is marked too, for the average marked pixel of a sample."""
    return drawn.mean(local_mean(marked, drawn, COMPACTNESS_SIGMA), drawn.take(marked))


class QualityPredictors(NamedTuple):
    """What speaks for a map, which is the more of each the better.

    `agreement` is that of the evidence and the scene's own vote. `rarity` falls with the share that is marked.
    `persistence` is of the unmarked ground's texture, and `texture` is negative as far as an optical pair lacks that.
    """

    threshold_stability: float
    agreement: float
    compactness: float
    rarity: float
    texture_correlation: float
    texture_deficit: float


class ConfidenceCalibration(NamedTuple):
    """Fitted: the log-odds of kappa are the `offset`, plus the `slopes` times how far the signs exceed the `usual`."""

    intercept: float
    slopes: list[float]
    reference: list[float]

    def contributions(self, signs: QualityPredictors) -> QualityPredictors:
        return QualityPredictors(*np.multiply(self.slopes, np.subtract(signs, self.reference)))

    def predict_kappa(self, signs: QualityPredictors) -> float:
        return float(special.expit(self.intercept + sum(self.contributions(signs))))


class ErrorSource(NamedTuple):
    """A possible cause of error with its remedy, its diagnostic code, and the fraction of the scene that it affects."""

    message: str
    code: str
    affected_fraction: float = 0.0


@dataclass(frozen=True)
class ConfidenceEstimate:
    """`marked` is the share of the scene that the map marks."""

    predictors: QualityPredictors
    changed_fraction: float
    error_sources: tuple[ErrorSource, ...] = ()

    @classmethod
    def from_sample(
        cls,
        sample: Sample,
        drawn: WeightedPixels,
        outline: BoundaryClassifier,
        values: Array,
        odds: Array,
        least: float,
        alike: bool,
    ) -> ConfidenceEstimate:
        """From a sample's values and log-odds. Change is a leaning above `least`.

        Only dates that are compared as `alike` are expected to share their texture.
        """
        seen, own = drawn.take(values), drawn.take(odds)
        leaning = outline.blend_logits(seen[:, None], own[None], np.ones((1, len(own)), bool))[0] - least  # As one row
        judged, voted = own - least, outline.predict_logits(seen) > least
        marked = drawn.mean(leaning > 0)
        persistence = max(
            drawn.mean(drawn.take_from_blocks(sample.invariant.texture_correlation, TEXTURE_BLOCK_SIZE), leaning <= 0),
            0,
        )
        signs = QualityPredictors(
            measure_threshold_stability(judged, drawn),
            2 * drawn.area((judged > 0) & voted) / (drawn.area(judged > 0) + drawn.area(voted) + 1),
            measure_compactness(odds > least, drawn),
            -math.log(marked + 0.002),
            math.sqrt(persistence) * alike,
            min(persistence - TYPICAL_TEXTURE_CORRELATION, 0) * (alike and not sample.conversion.is_radar),
        )
        return cls(signs, marked)

    @cached_property
    def _calibration(self) -> ConfidenceCalibration:
        return weight_files.load_weights("confidence", ConfidenceCalibration)

    @property
    def expected_kappa(self) -> float:
        """The expected kappa, less the part of the map that its sources of error may affect."""
        affected = sum(source.affected_fraction for source in self.error_sources)
        return (
            self._calibration.predict_kappa(self.predictors)
            * self.changed_fraction
            / (self.changed_fraction + affected + 1e-12)
        )

    @property
    def statement(self) -> str:
        """In plain words. An empty map has none, as there is nothing to be right about."""
        if not self.changed_fraction:
            return ""
        if (estimate := self.expected_kappa) < LOW_CONFIDENCE_KAPPA:
            text = tr("Trust in this map is low: similar maps in our tests were often wrong (kappa about {0:.1f}).")
        elif estimate < HIGH_CONFIDENCE_KAPPA:
            text = tr(
                "Trust in this map is moderate: similar maps in our tests showed the main change, but also missed "
                "some and invented some (kappa about {0:.1f})."
            )
        else:
            text = tr("Trust in this map is high: similar maps in our tests were mostly right (kappa about {0:.1f}).")
        return text.format(min(estimate, 0.9))

    @property
    def is_low(self) -> bool:
        """Whether the estimate is so low that possible causes of error are warnings, and not only notes."""
        return self.expected_kappa < LOW_CONFIDENCE_KAPPA

    def diagnostics(self) -> list[Diagnostic]:
        """Return the statement with any advice, and then the sources of error."""
        sources = [Diagnostic(source.message, source.code, self.is_low) for source in self.error_sources]
        if not self.changed_fraction:
            return sources
        sentences = [self.statement]
        if self._calibration.predict_kappa(self.predictors) < LOW_CONFIDENCE_KAPPA:
            sentences.append(_weakness(self._calibration.contributions(self.predictors)))
        if self.expected_kappa < HIGH_CONFIDENCE_KAPPA:
            sentences.append(correction_hint())
        if self.is_low:
            return [Diagnostic(" ".join(sentences), "low-confidence"), *sources]
        return [Diagnostic(" ".join(sentences), "confidence-estimate", is_warning=False), *sources]


def correction_hint() -> str:
    return tr("Where the map is wrong, a few clicks teach it: Raster > ChangeMap > Correct a change map (refine).")


def _weakness(terms: QualityPredictors) -> str:
    """What lowers the estimate most, and what to do about it."""
    close = tr("Much of the scene lies close to the threshold. Look at the change score, and try another sensitivity.")
    specks = tr(
        "The change is in specks and thin lines, as noise and misplacement are. Compare it with the images, and set a "
        "smallest patch (MIN_SIZE) if it is false."
    )
    ground = tr(
        "It is uncertain which ground is unchanged, so the map may be incomplete or inverted. Compare it with the "
        "images. Use images that include unchanged surroundings, and set an extent instead of cutting them."
    )
    losses = {
        close: terms.threshold_stability + terms.agreement,
        specks: terms.compactness + max(terms.rarity, 0),
        ground: 2
        * (
            terms.texture_correlation + terms.texture_deficit + min(terms.rarity, 0)
        ),  # It is also a cause of the others.
    }
    return min(losses, key=losses.__getitem__)
