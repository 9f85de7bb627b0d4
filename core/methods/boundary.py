"""Refines a detector's boundaries by self-training, and converts between logits and change scores.

A quadratic logistic regression is fitted to the scene's own high-confidence pixels, so it learns what change looks like
in these images. Its logits are then blended with the detector's. A logit above 0, or a score above 1, is change.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np

from ..base.libraries import special
from ..base.messages import format_numbers, tr
from ..base.types import Array
from ..numerics.filters import gaussian_blur
from ..numerics.matrices import blas_inner_products, fast_clip, matmul, matmul_transposed, take_pixels
from ..preprocess.sampling import WeightedPixels

# Pixels beyond these logits are the training examples.
MIN_CHANGED_LOGIT = 0.75
MAX_UNCHANGED_LOGIT = -1.0
CHANGED_CLASS_WEIGHT = 0.45  # Of the examples' total weight. It is fixed, so that the scene's size does not matter.
AREA_EXPONENT = 0.75  # Below 1, so that the few pixels near a boundary count beside wide unchanged areas
SELF_TRAINING_WEIGHT = 0.6  # Of the regression's logits in the blend
MAX_CLASSIFIER_LOGIT = 4.0  # The regression's logits are clipped to this, either way.
MIN_CANDIDATE_LOGIT = -3.0  # Pixels below it are clearly unchanged, and skip the regression.
L2_PENALTY = 2e-3
_NEWTON_STEPS = 8
_SELF_TRAINING_ROUNDS = 2
_MIN_EXAMPLES_PER_CLASS = 12
_MAX_Z_SCORE = 4  # Standardised features are clipped to this.
_BATCH_PIXELS = 2**14  # Few enough to stay in the cache

FeatureTransform = Callable[[Array], Array]  # From some pixels' (..., n) values to their (features, n)


@dataclass(frozen=True)
class BoundaryClassifier:
    """A self-trained classifier, with its `weight` in the blend and the statistics that standardise its features.

    `regression` is None if the scene has too few confident pixels. The detector's logits then stay as they are.
    """

    weight: float
    regression: QuadraticLogisticRegression | None = None
    feature_means: Array | None = None
    feature_stds: Array | None = None

    @classmethod
    def fit(
        cls, pixels: WeightedPixels, features: Array, logits: Array, sigma: float, weight: float = SELF_TRAINING_WEIGHT
    ) -> BoundaryClassifier:
        """Train on the confident ones among `pixels`, given a sample's (features, rows, columns) and its logits.

        Each round labels its examples by the blended logits of the round before. `sigma` is as for `blend_logits`.
        """
        classifier = cls(weight)
        points = pixels.take(features)
        for _ in range(_SELF_TRAINING_ROUNDS):
            blended = pixels.take(classifier.blend_logits(features, logits, pixels.valid, sigma))
            changed = blended > MIN_CHANGED_LOGIT
            unchanged = blended < MAX_UNCHANGED_LOGIT
            if min(changed.sum(), unchanged.sum()) < _MIN_EXAMPLES_PER_CLASS:
                break
            example_weights = _balance_classes(pixels.area_weights, changed, unchanged)
            means = np.average(points, 1, example_weights)[:, None].astype(np.float32)
            variances = np.average(np.square(points - means), 1, example_weights)
            stds = np.sqrt(variances)[:, None].astype(np.float32) + 1e-3
            confident = changed | unchanged
            examples = _standardise(points[:, confident], means, stds)
            regression = QuadraticLogisticRegression.fit(examples, changed[confident], example_weights[confident])
            classifier = cls(weight, regression, means, stds)
        return classifier

    def predict_logits(self, features: Array) -> Array:
        """Return the regression's clipped logits for (features, n) points. Without one, all are unchanged."""
        if not self.regression:
            return np.full(features.shape[1], -MAX_CLASSIFIER_LOGIT, np.float32)
        logits = self.regression.predict_logits(_standardise(features, self.feature_means, self.feature_stds))
        return np.clip(logits, -MAX_CLASSIFIER_LOGIT, MAX_CLASSIFIER_LOGIT)

    def blend_logits(
        self, values: Array, logits: Array, valid: Array, sigma: float = 0.0, to_features: FeatureTransform = np.asarray
    ) -> Array:
        """Return the weighted mean of the detector's (rows, columns) `logits` and the regression's.

        `to_features` gives the regression's input from the (..., rows, columns) `values`, and a Gaussian of `sigma`
        pixels smooths its output. Clearly unchanged pixels, which are most of a scene, are given its lowest logit.
        """
        if not self.regression:
            return logits
        regression_logits = np.full(logits.shape, -MAX_CLASSIFIER_LOGIT, np.float32)
        candidates = np.flatnonzero(logits > MIN_CANDIDATE_LOGIT)
        values = np.ascontiguousarray(values)
        for start in range(0, len(candidates), _BATCH_PIXELS):
            batch = candidates[start : start + _BATCH_PIXELS]
            regression_logits.ravel()[batch] = self.predict_logits(to_features(take_pixels(values, batch)))
        blended = gaussian_blur(regression_logits, valid, sigma) - logits
        blended *= self.weight
        blended += logits
        return blended


def _balance_classes(areas: Array, changed: Array, unchanged: Array) -> Array:
    """Return example weights that sum to 1, with a fixed total for each class, and 0 for pixels in neither."""
    weights = areas**AREA_EXPONENT
    balanced = CHANGED_CLASS_WEIGHT * weights * changed / (weights @ changed)
    balanced += (1 - CHANGED_CLASS_WEIGHT) * weights * unchanged / (weights @ unchanged)
    return balanced


def _standardise(features: Array, means: Array | None, stds: Array | None) -> Array:
    z_scores = features - means
    z_scores *= np.reciprocal(np.asarray(stds))
    return fast_clip(z_scores, -_MAX_Z_SCORE, _MAX_Z_SCORE, out=z_scores)


@dataclass(frozen=True)
class QuadraticLogisticRegression:
    """Logistic regression on all pairwise products of (1, features). `coefficients` is an upper triangular matrix."""

    coefficients: Array

    @classmethod
    def fit(cls, features: Array, labels: Array, weights: Array) -> QuadraticLogisticRegression:
        """Fit by Newton's method with an L2 penalty, to (features, n) examples whose `weights` sum to 1."""
        augmented = np.vstack([np.ones(len(labels)), features])
        rows, columns = np.triu_indices(len(augmented))
        terms = augmented[rows] * augmented[columns]
        penalty = L2_PENALTY * np.diag(columns > 0)  # The intercept is not penalised.
        solution = np.zeros(len(terms))
        for _ in range(_NEWTON_STEPS):
            probabilities = special.expit(matmul(solution[None], terms)[0])
            curvatures = weights * (probabilities * (1 - probabilities) + 1e-9)
            scaled_terms = np.multiply(terms, np.sqrt(curvatures), dtype=np.float32)
            hessian = blas_inner_products(scaled_terms.T, scaled_terms.T) + penalty
            residuals = weights * (labels - probabilities)
            gradient = matmul_transposed(terms, residuals[None])[:, 0] - penalty @ solution
            solution += np.linalg.solve(hessian, gradient)
        coefficients = np.zeros((len(augmented), len(augmented)), np.float32)
        coefficients[rows, columns] = solution
        return cls(coefficients)

    def predict_logits(self, features: Array) -> Array:
        """Return the logit of change for each of (features, n) points."""
        factors = matmul(self.coefficients[1:, 1:], features)
        factors += self.coefficients[0, 1:, None]
        return np.add(self.coefficients[0, 0], np.einsum("f...,f...->...", features, factors))


def logit_to_score(logits: Array) -> Array:
    """Convert logits to change scores, which are 1 at a logit of 0.

    The range of the regression's logits maps to scores from 1/4 to 4, which is the range that the sensitivity covers.
    """
    return np.exp(logits * np.float32(np.log(4) / MAX_CLASSIFIER_LOGIT))  # `exp2` is slower on most processors.


def score_to_logit(score: float) -> float:
    """Invert `logit_to_score`."""
    return float(np.log2(score)) * MAX_CLASSIFIER_LOGIT / 2


def describe_score_threshold(threshold: float) -> dict[str, str]:
    """Return the entry for the log and the report that states the threshold on the change score."""
    text = tr("pixels above {0} are marked as changed. A higher sensitivity marks more.")
    return {tr("Change score"): text.format(format_numbers(threshold))}
