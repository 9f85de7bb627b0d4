"""Fits the few weights of the automatic method, for the highest mean kappa before the scene's own vote."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scenarios import SCENARIO_WEIGHTS, SYNTHETIC_SCENARIOS, Scenario
from scipy import optimize

from changemap.core.base.types import NODATA, Array
from changemap.core.methods.auto.automatic import SampleEvidence
from changemap.core.methods.auto.difference import GeneralChangeWeights
from changemap.core.methods.auto.fusion import FusionWeights, fuse_logits, measure_event_predictors
from changemap.core.methods.events.classifier import EventClassifier
from changemap.core.numerics.filters import upsample_nearest
from changemap.core.numerics.matrices import subsample_indices, take_pixels

SINGLE_CLASS_PAIR_WEIGHT = 0.15  # How much a pair counts for general change, if its labels show only one kind
NO_EVENT_PAIR_WEIGHT = (
    5  # How much a pair without a fire or a flood counts in the joining. They are few, and lose much.
)
FALSE_ALARM_COST = 5  # Kappas lost by marking all of a scene in which nothing changed
REGULARISATION = 0.001  # The kappa that moving a weight by a third must gain, so that few pairs cannot drag it far
PIXELS_PER_STRATUM, EVALUATIONS_PER_WEIGHT = 500, 40  # From each of three classes, and for each weight
# Where each search starts, and what it may move. Radar has too few sources to fit more than two weights.
INITIAL_GENERAL_WEIGHTS = {
    "optical": (
        GeneralChangeWeights([0.5, 1.3, -0.4], 2.7, 0.4, -0.5, 2.3, 0.5, 2.0, 2.7),
        (
            "context_weights",
            "strong_change_weight",
            "threshold_offset",
            "band_count_offset",
            "min_strength",
            "sufficient_log_magnitude",
        ),
    ),
    "radar": (GeneralChangeWeights([0], 4, 1, -0.7, 0, 1.3, 99, 4), ("threshold_offset", "min_strength")),
    "structure": (
        GeneralChangeWeights([-1], 4, 0.6, 0.1, 0, 0.3, 99, 7),
        ("context_weights", "strong_change_weight", "threshold_offset", "min_strength"),
    ),
}
INITIAL_FUSION_WEIGHTS = {"optical": FusionWeights(0.7, 25, 8, 0.2, -3), "radar": FusionWeights(0.5, 20, 30, 0.2, -3)}
Weights = TypeVar("Weights", GeneralChangeWeights, FusionWeights)


class LabelledPixels(NamedTuple):
    """Some labelled pixels of a situation, with the share of it that each stands for."""

    indices: Array
    changed: Array
    area_fractions: Array

    @classmethod
    def from_scenario(cls, situation: Scenario, evidence: Array) -> LabelledPixels:
        """As many are changed as are likely false alarms, or other ground."""
        changed, unchanged = situation.truth == 1, situation.truth == 0
        likely = evidence > np.quantile(evidence[situation.truth != NODATA], 0.8)
        classes = [mask for mask in (changed, unchanged & likely, unchanged & ~likely) if mask.any()]
        places = [subsample_indices(mask, PIXELS_PER_STRATUM) for mask in classes]
        shares = np.concatenate([np.full(len(some), mask.sum() / len(some)) for mask, some in zip(classes, places)])
        return cls(np.concatenate(places), take_pixels(changed, np.concatenate(places)), shares / shares.sum())

    def soft_kappa(self, odds: Array) -> float:
        """Kappa, with a soft threshold so that it moves smoothly with the weights."""
        marked = self.area_fractions * (odds + 0.5).clip(0, 1)
        found, real, both = marked.sum(), self.area_fractions @ self.changed, marked @ self.changed
        if not real:
            return float(1 - min(FALSE_ALARM_COST * found, 1))
        return float(2 * (both - found * real) / (found + real - 2 * found * real))


class GeneralChangeCase(NamedTuple):
    """Each array holds the size and then the context: of the labelled pixels, of the ground, and of examples."""

    name: str
    weight: float
    labels: LabelledPixels
    labelled: Array
    invariant: Array
    sampled: Array
    areas: Array
    component_count: int

    @classmethod
    def from_scenario(cls, situation: Scenario) -> Iterator[GeneralChangeCase]:
        if situation.name == "two places" or not (
            findings := SampleEvidence.from_sample(situation.sample, with_events=False)
        ):
            return
        comparison, measures, examples = findings.comparison, findings.features, findings.cloud_free_pixels
        planes = np.concatenate(
            [measures.log_magnitude[None], upsample_nearest(measures.context, 2, measures.log_magnitude.shape)]
        )
        labels = LabelledPixels.from_scenario(situation, findings.general_logits)
        is_narrow = "event" in situation.entry and not (
            situation.has_two_sensors or situation.name in SYNTHETIC_SCENARIOS
        )
        weight = SCENARIO_WEIGHTS[situation.name] * (SINGLE_CLASS_PAIR_WEIGHT if is_narrow else 1)
        labelled, ground = (
            take_pixels(planes, labels.indices),
            take_pixels(planes, situation.sample.invariant.indices[::5]),
        )
        drawn, areas = (
            examples.take(planes)[:, ::3],
            examples.area_weights[::3],
        )  # A third is enough, and as much faster.
        yield cls(comparison.name, weight, labels, labelled, ground, drawn, areas, comparison.component_count)

    def predict_logits(self, general: GeneralChangeWeights) -> Array:
        mix = np.array([1, *general.context_weights], np.float32)
        ground = 0.0 if self.name == "structure" else float(np.median(mix @ self.invariant))
        cut = general.estimate_threshold(ground, mix @ self.sampled, self.areas, self.component_count)
        return general.predict_logits(self.labelled[0], mix @ self.labelled, cut)


class FusionCase(NamedTuple):
    """The labelled pixels' general log-odds, and each event's with its signs."""

    name: str
    weight: float
    labels: LabelledPixels
    general_logits: Array
    events: list[tuple[EventClassifier, Array, tuple[float, float]]]

    @classmethod
    def from_scenario(cls, situation: Scenario) -> Iterator[FusionCase]:
        """By the weights that are in use, and only where the bands can show an event."""
        is_event = situation.entry.get("event") in ("fire", "flood")
        # Mirrored out, a town's few look-alikes become a field of them that no real scene has.
        if situation.name == "two places" or (situation.name == "diluted" and not is_event) or 1 not in situation.truth:
            return
        if (findings := SampleEvidence.from_sample(situation.sample)) and findings.events:
            general, examples = findings.general_logits, findings.cloud_free_pixels
            labels = LabelledPixels.from_scenario(
                situation, np.max([general, *(odds for _, odds in findings.events)], axis=0)
            )
            events = [
                (judge, take_pixels(odds, labels.indices), measure_event_predictors(odds, general, examples))
                for judge, odds in findings.events
            ]
            weight = SCENARIO_WEIGHTS[situation.name] * (1 if is_event else NO_EVENT_PAIR_WEIGHT)
            yield cls(findings.comparison.name, weight, labels, take_pixels(general, labels.indices), events)

    def predict_logits(self, joining: FusionWeights) -> Array:
        return fuse_logits(
            self.general_logits, [(joining.score_event(judge, *signs), odds) for judge, odds, signs in self.events]
        )


def fit_general_weights(name: str, cases: Sequence[GeneralChangeCase]) -> GeneralChangeWeights:
    return _best(*INITIAL_GENERAL_WEIGHTS[name], [case for case in cases if case.name == name])


def fit_fusion_weights(name: str, cases: Sequence[FusionCase]) -> FusionWeights:
    return _best(INITIAL_FUSION_WEIGHTS[name], FusionWeights._fields, [case for case in cases if case.name == name])


def _best(start: Weights, free: Sequence[str], cases: Sequence[Any]) -> Weights:
    """By Nelder and Mead's search, which needs no gradients."""
    if not cases:
        return start
    first = [np.atleast_1d(getattr(start, name)).astype(float) for name in free]
    begun = np.concatenate(first)
    steps = np.maximum(np.abs(begun), 0.5) / 3

    def weights_of(numbers: Array) -> Weights:
        parts = np.split(numbers.round(3), np.cumsum([len(part) for part in first[:-1]]))
        values = (part.reshape(np.shape(getattr(start, name))).tolist() for name, part in zip(free, parts))
        return start._replace(**dict(zip(free, values)))

    def loss(numbers: Array) -> float:
        weights = weights_of(numbers)
        merit = np.average(
            [case.labels.soft_kappa(case.predict_logits(weights)) for case in cases],
            weights=[case.weight for case in cases],
        )
        return float(REGULARISATION * np.square((numbers - begun) / steps).sum() - merit)

    simplex = np.vstack([begun, begun + np.diag(steps)])
    options = {"initial_simplex": simplex, "maxfev": EVALUATIONS_PER_WEIGHT * len(begun)}
    return weights_of(optimize.minimize(loss, begun, method="Nelder-Mead", options=options).x)
