"""Calibrates the estimate of trust on the maps that the automatic method and the event detectors draw."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scenarios import SCENARIO_WEIGHTS, Scenario
from sklearn.linear_model import LogisticRegression

from changemap import Auto, Burn, Flood
from changemap.core.accuracy.error_matrix import ErrorMatrix
from changemap.core.methods.confidence import HIGH_CONFIDENCE_KAPPA, ConfidenceCalibration, QualityPredictors
from changemap.core.methods.method import Method
from changemap.core.preprocess.sampling import Sample

EVENT_DETECTORS = {"fire": Burn(), "flood": Flood()}
# In the other forms, nothing changed, or the labelled pixels do not stand for the whole map.
CALIBRATION_SCENARIOS = "whole", "part", "clipped", "two sensors", "two places"


class ScoredMap(NamedTuple):
    weight: float
    predictors: QualityPredictors
    kappa: float


def score_maps(situation: Scenario) -> Iterator[ScoredMap]:
    """By the weights that are in use."""
    if situation.name not in CALIBRATION_SCENARIOS:
        return
    runs: list[tuple[Method, Sample]] = [(Auto(), situation.sample)]
    if (own := EVENT_DETECTORS.get(situation.entry.get("event", ""))) and not situation.has_two_sensors:
        runs.append((own, situation.build_sample(own.requirements().normalization)))
    for method, sample in runs:
        model = method.fit(sample)
        if model.confidence and model.confidence.changed_fraction:
            matrix = ErrorMatrix.from_arrays(model.predict(sample).changed.astype(np.uint8), situation.truth)
            kappa = 0 if situation.name == "two places" else matrix.measures()["KAPPA"] or 0
            yield ScoredMap(SCENARIO_WEIGHTS[situation.name], model.confidence.predictors, max(kappa, 0))


def fit_confidence_calibration(outcomes: Sequence[ScoredMap]) -> ConfidenceCalibration:
    """A logistic regression, in which each map counts as right by its kappa, and as wrong by the rest."""
    weights, signs, kappas = map(np.array, zip(*outcomes))
    usual = np.average(signs, axis=0, weights=weights * (kappas > HIGH_CONFIDENCE_KAPPA) + 1e-9)
    shares = np.concatenate([weights * kappas, weights * (1 - kappas)])
    learner = LogisticRegression(C=30, tol=1e-8, max_iter=1000)
    learner.fit(np.vstack([signs - usual] * 2), np.repeat([1, 0], len(kappas)), shares)
    return ConfidenceCalibration(
        round(learner.intercept_[0], 3), learner.coef_[0].round(3).tolist(), usual.round(3).tolist()
    )
