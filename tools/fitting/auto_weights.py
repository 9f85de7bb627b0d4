"""Fits the automatic method's few weights by a Nelder-Mead search for the highest mean kappa before self-training.

Each scenario is first reduced to a case: the few arrays that the search needs to evaluate any weights quickly.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scenarios import SCENARIO_WEIGHTS, SYNTHETIC_SCENARIOS, Scenario
from scipy import optimize

from changemap.core.base.types import CHANGED, NODATA, UNCHANGED, Array
from changemap.core.methods.auto.automatic import SampleEvidence
from changemap.core.methods.auto.difference import GeneralChangeWeights
from changemap.core.methods.auto.fusion import FusionWeights, fuse_logits, measure_event_predictors
from changemap.core.methods.events.classifier import EventClassifier
from changemap.core.numerics.filters import upsample_nearest
from changemap.core.numerics.matrices import subsample_indices, take_pixels

SINGLE_CLASS_PAIR_WEIGHT = 0.15  # For general change: the weight of a pair whose labels show only one type of change
NO_EVENT_PAIR_WEIGHT = 5  # For fusion: that of a pair without a fire or a flood. They are few, and have much to lose.
FALSE_ALARM_COST = 5  # The kappa lost for each unit of the fraction that is marked in an unchanged scene
REGULARISATION = 0.001  # The kappa that moving a weight by a third must gain, so that few pairs cannot drag it far
PIXELS_PER_STRATUM = 500
EVALUATIONS_PER_WEIGHT = 40

# Where each search starts
INITIAL_GENERAL_WEIGHTS = {
    "optical": GeneralChangeWeights([0.5, 1.3, -0.4], 2.7, 0.4, -0.5, 2.3, 0.5, 2.0, 2.7),
    "radar": GeneralChangeWeights([0], 4, 1, -0.7, 0, 1.3, 99, 4),
    "structure": GeneralChangeWeights([-1], 4, 0.6, 0.1, 0, 0.3, 99, 7),
}
INITIAL_FUSION_WEIGHTS = {"optical": FusionWeights(0.7, 25, 8, 0.2, -3), "radar": FusionWeights(0.5, 20, 30, 0.2, -3)}
# The general weights that are searched. The others keep their initial values.
FREE_GENERAL_WEIGHTS = {
    "optical": (
        "context_weights",
        "strong_change_weight",
        "threshold_offset",
        "band_count_offset",
        "min_strength",
        "sufficient_log_magnitude",
    ),
    "radar": ("threshold_offset", "min_strength"),  # Radar has too few sources to fit more.
    "structure": ("context_weights", "strong_change_weight", "threshold_offset", "min_strength"),
}
Weights = TypeVar("Weights", GeneralChangeWeights, FusionWeights)


class LabelledPixels(NamedTuple):
    """A stratified sample of a scenario's labelled pixels, with the fraction of the area that each stands for."""

    indices: Array
    changed: Array
    area_fractions: Array

    @classmethod
    def from_scenario(cls, scenario: Scenario, logits: Array) -> LabelledPixels:
        """Draw equally from the changed pixels, the unchanged ones with high `logits`, and the other unchanged ones."""
        changed = scenario.truth == CHANGED
        unchanged = scenario.truth == UNCHANGED
        is_high = logits > np.quantile(logits[scenario.truth != NODATA], 0.8)
        strata = [mask for mask in (changed, unchanged & is_high, unchanged & ~is_high) if mask.any()]
        by_stratum = [subsample_indices(mask, PIXELS_PER_STRATUM) for mask in strata]
        areas = np.concatenate(
            [np.full(len(drawn), mask.sum() / len(drawn)) for mask, drawn in zip(strata, by_stratum)]
        )
        indices = np.concatenate(by_stratum)
        return cls(indices, take_pixels(changed, indices), areas / areas.sum())

    def soft_kappa(self, logits: Array) -> float:
        """Return kappa with a soft threshold, so that it varies smoothly. With no change, penalise false alarms."""
        marked = self.area_fractions * (logits + 0.5).clip(0, 1)
        mapped = marked.sum()
        real = self.area_fractions @ self.changed
        if not real:
            return float(1 - min(FALSE_ALARM_COST * mapped, 1))
        true_positive = marked @ self.changed
        return float(2 * (true_positive - mapped * real) / (mapped + real - 2 * mapped * real))


class GeneralChangeCase(NamedTuple):
    """A scenario reduced to what the search for `GeneralChangeWeights` needs. `name` is that of its comparison.

    `labelled`, `invariant` and `sampled` are (1 + context features, n), with the log magnitude first. They hold the
    labelled pixels, the pseudo-invariant ones, and those that the threshold is estimated from, which have `areas`.
    """

    name: str
    weight: float
    labels: LabelledPixels
    labelled: Array
    invariant: Array
    sampled: Array
    areas: Array
    component_count: int

    @classmethod
    def from_scenario(cls, scenario: Scenario) -> Iterator[GeneralChangeCase]:
        """Yield the scenario's case, if it has one."""
        if scenario.name == "two places":
            return
        evidence = SampleEvidence.from_sample(scenario.sample, with_events=False)
        if evidence is None:
            return
        log_magnitude = evidence.features.log_magnitude
        context = upsample_nearest(evidence.features.context, 2, log_magnitude.shape)
        features = np.concatenate([log_magnitude[None], context])
        labels = LabelledPixels.from_scenario(scenario, evidence.general_logits)
        weight = SCENARIO_WEIGHTS[scenario.name]
        if "event" in scenario.entry and not scenario.has_two_sensors and scenario.name not in SYNTHETIC_SCENARIOS:
            weight *= SINGLE_CLASS_PAIR_WEIGHT
        yield cls(
            evidence.comparison.name,
            weight,
            labels,
            labelled=take_pixels(features, labels.indices),
            invariant=take_pixels(features, scenario.sample.invariant.indices[::5]),
            sampled=evidence.cloud_free_pixels.take(features)[:, ::3],  # A third is enough, and three times as fast.
            areas=evidence.cloud_free_pixels.area_weights[::3],
            component_count=evidence.comparison.component_count,
        )

    def predict_logits(self, weights: GeneralChangeWeights) -> Array:
        """Return the labelled pixels' logits under these weights, as `SampleEvidence.from_sample` computes them."""
        to_strength = np.array([1, *weights.context_weights], np.float32)
        invariant_strength = 0.0 if self.name == "structure" else float(np.median(to_strength @ self.invariant))
        threshold = weights.estimate_threshold(
            invariant_strength, to_strength @ self.sampled, self.areas, self.component_count
        )
        return weights.predict_logits(self.labelled[0], to_strength @ self.labelled, threshold)


class FusionCase(NamedTuple):
    """A scenario reduced to what the search for `FusionWeights` needs. `name` is that of its comparison.

    The logits are those of the labelled pixels. Each event has its classifier, its logits and its two predictors.
    """

    name: str
    weight: float
    labels: LabelledPixels
    general_logits: Array
    events: list[tuple[EventClassifier, Array, tuple[float, float]]]

    @classmethod
    def from_scenario(cls, scenario: Scenario) -> Iterator[FusionCase]:
        """Yield the scenario's case under the weights in use, if it has change and its bands can show an event."""
        has_event = scenario.entry.get("event") in ("fire", "flood")
        if scenario.name == "two places" or CHANGED not in scenario.truth:
            return
        if scenario.name == "diluted" and not has_event:
            return  # Mirroring multiplies a town's few false alarms into a pattern that no real scene has.
        evidence = SampleEvidence.from_sample(scenario.sample)
        if evidence is None or not evidence.events:
            return
        general_logits = evidence.general_logits
        max_logits = np.max([general_logits, *(logits for _, logits in evidence.events)], axis=0)
        labels = LabelledPixels.from_scenario(scenario, max_logits)
        events = []
        for classifier, logits in evidence.events:
            predictors = measure_event_predictors(logits, general_logits, evidence.cloud_free_pixels)
            events.append((classifier, take_pixels(logits, labels.indices), predictors))
        weight = SCENARIO_WEIGHTS[scenario.name] * (1 if has_event else NO_EVENT_PAIR_WEIGHT)
        yield cls(evidence.comparison.name, weight, labels, take_pixels(general_logits, labels.indices), events)

    def predict_logits(self, weights: FusionWeights) -> Array:
        """Return the labelled pixels' fused logits under these weights."""
        events = [
            (weights.score_event(classifier, *predictors), logits) for classifier, logits, predictors in self.events
        ]
        return fuse_logits(self.general_logits, events)


def fit_general_weights(name: str, cases: Sequence[GeneralChangeCase]) -> GeneralChangeWeights:
    """Fit the general weights of the comparison with this name."""
    cases = [case for case in cases if case.name == name]
    return _maximise_kappa(INITIAL_GENERAL_WEIGHTS[name], FREE_GENERAL_WEIGHTS[name], cases)


def fit_fusion_weights(name: str, cases: Sequence[FusionCase]) -> FusionWeights:
    """Fit the fusion weights of the comparison with this name."""
    cases = [case for case in cases if case.name == name]
    return _maximise_kappa(INITIAL_FUSION_WEIGHTS[name], FusionWeights._fields, cases)


def _maximise_kappa(initial: Weights, free_fields: Sequence[str], cases: Sequence[Any]) -> Weights:
    """Search the free fields by Nelder-Mead, which needs no gradients, with a penalty on leaving the initial values."""
    if not cases:
        return initial
    initial_fields = [np.atleast_1d(getattr(initial, name)).astype(float) for name in free_fields]
    field_ends = np.cumsum([len(field) for field in initial_fields])
    start = np.concatenate(initial_fields)
    steps = np.maximum(np.abs(start), 0.5) / 3
    case_weights = [case.weight for case in cases]

    def to_weights(vector: Array) -> Weights:
        parts = zip(free_fields, np.split(vector.round(3), field_ends[:-1]))
        fields = {name: part.reshape(np.shape(getattr(initial, name))).tolist() for name, part in parts}
        return initial._replace(**fields)

    def loss(vector: Array) -> float:
        weights = to_weights(vector)
        kappas = [case.labels.soft_kappa(case.predict_logits(weights)) for case in cases]
        penalty = REGULARISATION * np.square((vector - start) / steps).sum()
        return float(penalty - np.average(kappas, weights=case_weights))

    simplex = np.vstack([start, start + np.diag(steps)])
    options = {"initial_simplex": simplex, "maxfev": EVALUATIONS_PER_WEIGHT * len(start)}
    return to_weights(optimize.minimize(loss, start, method="Nelder-Mead", options=options).x)
