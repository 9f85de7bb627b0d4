"""A small classifier: logistic regression with a quadratic boundary.

The one stage that a scene trains: its own sure pixels show what change looks like here, and vote on every pixel.

The result is each pixel's leaning, which is like log-odds: above 0 it is change.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np

from ..base.libraries import special
from ..base.messages import format_numbers, tr
from ..base.types import Array
from ..numerics.filters import gaussian_blur
from ..numerics.matrices import blas_inner_products, matmul, matmul_transposed, take_pixels
from ..preprocess.sampling import WeightedPixels

L2_PENALTY = 2e-3
_NEWTON_STEPS = 8


@dataclass(frozen=True)
class QuadraticLogisticRegression:
    """`form` is the upper triangle of weights for all products of (1, features)."""

    coefficients: Array

    @classmethod
    def fit(cls, features: Array, labels: Array, shares: Array) -> QuadraticLogisticRegression:
        """From (features, n) examples, and the share of the say that each has."""
        extended = np.vstack([np.ones(len(labels)), features])
        first, second = np.triu_indices(len(extended))
        terms, weights = extended[first] * extended[second], np.zeros(len(first))
        penalty = L2_PENALTY * np.diag(second > 0)
        for _ in range(_NEWTON_STEPS):
            chance = special.expit(matmul(weights[None], terms)[0])
            scaled = np.multiply(terms, np.sqrt(shares * (chance * (1 - chance) + 1e-9)), dtype=np.float32)
            slope = matmul_transposed(terms, (shares * (labels - chance))[None])[:, 0] - penalty @ weights
            weights += np.linalg.solve(blas_inner_products(scaled.T, scaled.T) + penalty, slope)
        form = np.zeros((len(extended), len(extended)), np.float32)
        form[first, second] = weights
        return cls(form)

    def predict_logits(self, features: Array) -> Array:
        """Of change, for (features, n)."""
        factors = matmul(self.coefficients[1:, 1:], features)
        factors += self.coefficients[0, 1:, None]
        return np.add(self.coefficients[0, 0], np.einsum("f...,f...->...", features, factors))


MIN_CHANGED_LOGIT, MAX_UNCHANGED_LOGIT = 0.75, -1.0  # Leanings
SELF_TRAINING_WEIGHT, MAX_CLASSIFIER_LOGIT = 0.6, 4.0
MIN_CANDIDATE_LOGIT = -3.0  # Log-odds
CHANGED_CLASS_WEIGHT = 0.45  # Of the weight of the sure pixels
AREA_EXPONENT = 0.75  # Below 1, so that the few pixels near an outline are heard beside wide quiet ground
_ROUNDS, _FEWEST_SURE = 2, 12
_FARTHEST = 4  # Deviations, at which the values are cut off
_RUN = 2**14  # Pixels that vote at a time, to stay in the cache

FeatureTransform = Callable[[Array], Array]  # From some pixels' values to the (values, n) that the voter takes


@dataclass(frozen=True)
class BoundaryClassifier:
    """`centre` and `spread` standardise what the voter sees. With too few sure pixels, the evidence decides alone."""

    weight: float
    regression: QuadraticLogisticRegression | None = None
    feature_means: Array | None = None
    feature_stds: Array | None = None

    @classmethod
    def fit(
        cls, drawn: WeightedPixels, values: Array, odds: Array, sigma: float, weight: float = SELF_TRAINING_WEIGHT
    ) -> BoundaryClassifier:
        """From a sample's (values, rows, columns) and log-odds. `weight` is the say of the vote."""
        outline, seen = cls(weight), drawn.take(values)
        for _ in range(_ROUNDS):
            leaning = drawn.take(outline.blend_logits(values, odds, drawn.valid, sigma))
            changed, unchanged = leaning > MIN_CHANGED_LOGIT, leaning < MAX_UNCHANGED_LOGIT
            if min(changed.sum(), unchanged.sum()) < _FEWEST_SURE:
                break
            # The classes have fixed shares, so that the size of the scene does not matter.
            weights = drawn.area_weights**AREA_EXPONENT
            shares = CHANGED_CLASS_WEIGHT * weights * changed / (weights @ changed)
            shares += (1 - CHANGED_CLASS_WEIGHT) * weights * unchanged / (weights @ unchanged)
            centre = np.average(seen, 1, shares)[:, None].astype(np.float32)
            spread = np.sqrt(np.average(np.square(seen - centre), 1, shares))[:, None].astype(np.float32) + 1e-3
            sure = changed | unchanged
            voter = QuadraticLogisticRegression.fit(
                _standard(seen[:, sure], centre, spread), changed[sure], shares[sure]
            )
            outline = cls(weight, voter, centre, spread)
        return outline

    def predict_logits(self, values: Array) -> Array:
        """Log-odds, from (values, n) alone. Without a voter, nothing looks like change."""
        if not self.regression:
            return np.full(values.shape[1], -MAX_CLASSIFIER_LOGIT, np.float32)
        return np.clip(
            self.regression.predict_logits(_standard(values, self.feature_means, self.feature_stds)),
            -MAX_CLASSIFIER_LOGIT,
            MAX_CLASSIFIER_LOGIT,
        )

    def blend_logits(
        self, values: Array, odds: Array, valid: Array, sigma: float = 0.0, to_features: FeatureTransform = np.asarray
    ) -> Array:
        """From (..., rows, columns) values, which the voter is `shown`, and log-odds. `sigma` smooths the vote.

        Most of a scene is plainly unchanged. It is not put to the vote, and counts as voted down.
        """
        if not self.regression:
            return odds
        votes, open_pixels = (
            np.full(odds.shape, -MAX_CLASSIFIER_LOGIT, np.float32),
            np.flatnonzero(odds > MIN_CANDIDATE_LOGIT),
        )
        values = np.ascontiguousarray(values)
        for start in range(0, len(open_pixels), _RUN):
            pixels = open_pixels[start : start + _RUN]
            votes.ravel()[pixels] = self.predict_logits(to_features(take_pixels(values, pixels)))
        return odds + self.weight * (gaussian_blur(votes, valid, sigma) - odds)


def _standard(values: Array, centre: Array | None, spread: Array | None) -> Array:
    standard = values - centre
    standard *= np.reciprocal(np.asarray(spread))
    return np.clip(standard, -_FARTHEST, _FARTHEST)


def score_to_logit(score: float) -> float:
    return float(np.log2(score)) * MAX_CLASSIFIER_LOGIT / 2


def describe_score_threshold(threshold: float) -> dict[str, str]:
    text = tr("pixels above {0} are marked. A higher sensitivity marks more.")
    return {tr("Change score"): text.format(format_numbers(threshold))}


def logit_to_score(leaning: Array) -> Array:
    """1 on the outline. The sensitivity's range, from a quarter to 4, spans that of the vote."""
    return np.exp(leaning * np.float32(np.log(4) / MAX_CLASSIFIER_LOGIT))  # `exp2` is slower on most processors.
