"""Calibrates the confidence estimate against the real kappa of maps by the automatic method and the event detectors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scenarios import SCENARIO_WEIGHTS, Scenario
from sklearn.linear_model import LogisticRegression

from changemap import Auto, Burn, Flood
from changemap.core.accuracy.error_matrix import ErrorMatrix
from changemap.core.base.types import Array
from changemap.core.methods.confidence import HIGH_CONFIDENCE_KAPPA, ConfidenceCalibration, QualityPredictors
from changemap.core.methods.method import Method
from changemap.core.preprocess.sampling import Sample

EVENT_DETECTORS = {"fire": Burn(), "flood": Flood()}
# In the other scenarios nothing changed, or the labelled pixels do not represent the whole map.
CALIBRATION_SCENARIOS = ("whole", "part", "clipped", "two sensors", "two places")


class ScoredMap(NamedTuple):
    """A map's weight in the calibration, its predictors, and its real kappa from 0 to 1."""

    weight: float
    predictors: QualityPredictors
    kappa: float


def score_maps(scenario: Scenario) -> Iterator[ScoredMap]:
    """Map a scenario with `Auto` and with its event's detector, under the weights in use. Skip empty maps."""
    if scenario.name not in CALIBRATION_SCENARIOS:
        return
    runs: list[tuple[Method, Sample]] = [(Auto(), scenario.sample)]
    detector = EVENT_DETECTORS.get(scenario.entry.get("event", ""))
    if detector and not scenario.has_two_sensors:
        runs.append((detector, scenario.build_sample(detector.requirements().normalization)))
    for method, sample in runs:
        model = method.fit(sample)
        if model.confidence and model.confidence.changed_fraction:
            kappa = _measure_kappa(model.predict(sample).changed, scenario)
            yield ScoredMap(SCENARIO_WEIGHTS[scenario.name], model.confidence.predictors, kappa)


def _measure_kappa(changed: Array, scenario: Scenario) -> float:
    """Return a map's kappa, or 0 if it is negative or undefined. Any map of two different places is worthless."""
    if scenario.name == "two places":
        return 0
    kappa = ErrorMatrix.from_arrays(changed.astype(np.uint8), scenario.truth).measures()["KAPPA"]
    return max(kappa or 0, 0)


def fit_confidence_calibration(maps: Sequence[ScoredMap]) -> ConfidenceCalibration:
    """Fit a fractional logistic regression: each map is a success weighted by kappa, and a failure by the rest."""
    weights, predictors, kappas = map(np.array, zip(*maps))
    reference = np.average(predictors, axis=0, weights=weights * (kappas > HIGH_CONFIDENCE_KAPPA) + 1e-9)
    features = np.vstack([predictors - reference] * 2)
    labels = np.repeat([1, 0], len(kappas))
    example_weights = np.concatenate([weights * kappas, weights * (1 - kappas)])
    model = LogisticRegression(C=30, tol=1e-8, max_iter=1000).fit(features, labels, example_weights)
    return ConfidenceCalibration(
        intercept=round(model.intercept_[0], 3),
        slopes=model.coef_[0].round(3).tolist(),
        reference=reference.round(3).tolist(),
    )
