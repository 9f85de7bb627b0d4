"""Calibrates the estimate of trust on the maps that the automatic method and the event detectors draw."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from situations import FORMS, Situation
from sklearn.linear_model import LogisticRegression

from changemap import Auto, Burn, Flood
from changemap.core.analysis.accuracy import ErrorMatrix
from changemap.core.methods.method import Method
from changemap.core.methods.trust import HIGH, Calibration, Signs
from changemap.core.prepare.sampling import Sample

OWN_DETECTORS = {"fire": Burn(), "flood": Flood()}
# In the other forms, nothing changed, or the labelled pixels do not stand for the whole map.
CALIBRATED_FORMS = "whole", "part", "clipped", "two sensors", "two places"


class Outcome(NamedTuple):
    weight: float
    signs: Signs
    kappa: float


def outcomes_of(situation: Situation) -> Iterator[Outcome]:
    """By the weights that are in use."""
    if situation.form not in CALIBRATED_FORMS:
        return
    runs: list[tuple[Method, Sample]] = [(Auto(), situation.sample)]
    if (own := OWN_DETECTORS.get(situation.entry.get("event", ""))) and not situation.has_two_sensors:
        runs.append((own, situation.sample_for(own.requirements().normalization)))
    for method, sample in runs:
        model = method.fit(sample)
        if model.confidence and model.confidence.marked:
            matrix = ErrorMatrix.of(model.predict(sample).changed.astype(np.uint8), situation.truth)
            kappa = 0 if situation.form == "two places" else matrix.measures()["KAPPA"] or 0
            yield Outcome(FORMS[situation.form], model.confidence.signs, max(kappa, 0))


def fit_trust(outcomes: Sequence[Outcome]) -> Calibration:
    """A logistic regression, in which each map counts as right by its kappa, and as wrong by the rest."""
    weights, signs, kappas = map(np.array, zip(*outcomes))
    usual = np.average(signs, axis=0, weights=weights * (kappas > HIGH) + 1e-9)
    shares = np.concatenate([weights * kappas, weights * (1 - kappas)])
    learner = LogisticRegression(C=30, tol=1e-8, max_iter=1000)
    learner.fit(np.vstack([signs - usual] * 2), np.repeat([1, 0], len(kappas)), shares)
    return Calibration(round(learner.intercept_[0], 3), learner.coef_[0].round(3).tolist(), usual.round(3).tolist())
