"""Calibrates the confidence estimate against the real kappa of maps by the automatic method and the event detectors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scenarios import Scenario
from sklearn.linear_model import LogisticRegression

from changemap.core.accuracy.error_matrix import ErrorMatrix
from changemap.core.methods.confidence import ConfidenceCalibration, QualityPredictors

GOOD_KAPPA = 0.65  # Maps above it are the reference against which a weakness is named.


class ScoredMap(NamedTuple):
    """A map's weight in the calibration, its predictors, and its real kappa from 0 to 1."""

    weight: float
    predictors: QualityPredictors
    kappa: float


def score_maps(scenario: Scenario) -> Iterator[ScoredMap]:
    """Map a scenario under the weights in use, and yield the map's score unless it is empty."""
    model = scenario.method.fit(scenario.sample)
    if not (model.confidence and model.confidence.changed_fraction):
        return
    kappa = 0.0
    if scenario.truth is not None:
        changed = model.predict(scenario.sample).changed.astype(np.uint8)
        kappa = max(ErrorMatrix.from_arrays(changed, scenario.truth).measures()["KAPPA"] or 0, 0)
    yield ScoredMap(scenario.weight, model.confidence.predictors, kappa)


def fit_confidence_calibration(maps: Sequence[ScoredMap]) -> ConfidenceCalibration:
    """Fit a fractional logistic regression: each map is a success weighted by kappa, and a failure by the rest."""
    weights, predictors, kappas = map(np.array, zip(*maps))
    reference = np.average(predictors, axis=0, weights=weights * (kappas > GOOD_KAPPA) + 1e-9)
    features = np.vstack([predictors - reference] * 2)
    labels = np.repeat([1, 0], len(kappas))
    example_weights = np.concatenate([weights * kappas, weights * (1 - kappas)])
    model = LogisticRegression(C=30, tol=1e-8, max_iter=1000).fit(features, labels, example_weights)
    return ConfidenceCalibration(
        intercept=round(model.intercept_[0], 3),
        slopes=model.coef_[0].round(3).tolist(),
        reference=reference.round(3).tolist(),
    )
