"""Fits the few weights of the automatic method, for the highest mean kappa before the scene's own vote."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import optimize
from situations import FORMS, SYNTHETIC, Situation

from changemap.core.base.scene import NODATA, Array
from changemap.core.methods.auto.findings import Findings
from changemap.core.methods.auto.general import GeneralWeights
from changemap.core.methods.auto.joining import Joining, joined, signs_of
from changemap.core.methods.events.judge import Judge
from changemap.core.numerics.blocks import enlarge
from changemap.core.numerics.picking import pick, scattered_indices

NARROW_LABELS = 0.15  # How much a pair counts for general change, if its labels show only one kind
NO_EVENT = 5  # How much a pair without a fire or a flood counts in the joining. They are few, and lose much.
FALSE_ALARM_COST = 5  # Kappas lost by marking all of a scene in which nothing changed
PULL_TO_START = 0.001  # The kappa that moving a weight by a third must gain, so that few pairs cannot drag it far
PIXELS, TRIALS = 500, 40  # From each of three classes, and for each weight
# Where each search starts, and what it may move. Radar has too few sources to fit more than two weights.
GENERAL = {
    "optical": (
        GeneralWeights([0.5, 1.3, -0.4], 2.7, 0.4, -0.5, 2.3, 0.5, 2.0, 2.7),
        ("context", "towards_strong", "offset", "few_bands", "floor", "obvious"),
    ),
    "radar": (GeneralWeights([0], 4, 1, -0.7, 0, 1.3, 99, 4), ("offset", "floor")),
    "structure": (GeneralWeights([-1], 4, 0.6, 0.1, 0, 0.3, 99, 7), ("context", "towards_strong", "offset", "floor")),
}
JOINING = {"optical": Joining(0.7, 25, 8, 0.2, -3), "radar": Joining(0.5, 20, 30, 0.2, -3)}
Weights = TypeVar("Weights", GeneralWeights, Joining)


class Labels(NamedTuple):
    """Some labelled pixels of a situation, with the share of it that each stands for."""

    places: Array
    changed: Array
    shares: Array

    @classmethod
    def of(cls, situation: Situation, evidence: Array) -> Labels:
        """As many are changed as are likely false alarms, or other ground."""
        changed, unchanged = situation.truth == 1, situation.truth == 0
        likely = evidence > np.quantile(evidence[situation.truth != NODATA], 0.8)
        classes = [mask for mask in (changed, unchanged & likely, unchanged & ~likely) if mask.any()]
        places = [scattered_indices(mask, PIXELS) for mask in classes]
        shares = np.concatenate([np.full(len(some), mask.sum() / len(some)) for mask, some in zip(classes, places)])
        return cls(np.concatenate(places), pick(changed, np.concatenate(places)), shares / shares.sum())

    def merit(self, odds: Array) -> float:
        """Kappa, with a soft threshold so that it moves smoothly with the weights."""
        marked = self.shares * (odds + 0.5).clip(0, 1)
        found, real, both = marked.sum(), self.shares @ self.changed, marked @ self.changed
        if not real:
            return float(1 - min(FALSE_ALARM_COST * found, 1))
        return float(2 * (both - found * real) / (found + real - 2 * found * real))


class GeneralCase(NamedTuple):
    """Each array holds the size and then the context: of the labelled pixels, of the ground, and of examples."""

    name: str
    weight: float
    labels: Labels
    labelled: Array
    ground: Array
    examples: Array
    areas: Array
    bands: int

    @classmethod
    def of(cls, situation: Situation) -> Iterator[GeneralCase]:
        if situation.form == "two places" or not (findings := Findings.of(situation.sample, with_events=False)):
            return
        comparison, measures, examples = findings.comparison, findings.measures, findings.clear
        planes = np.concatenate([measures.size[None], enlarge(measures.context, 2, measures.size.shape)])
        labels = Labels.of(situation, findings.general_odds)
        is_narrow = "event" in situation.entry and not (situation.has_two_sensors or situation.form in SYNTHETIC)
        weight = FORMS[situation.form] * (NARROW_LABELS if is_narrow else 1)
        labelled, ground = pick(planes, labels.places), pick(planes, situation.sample.ground.unchanged[::5])
        drawn, areas = examples.of(planes)[:, ::3], examples.areas[::3]  # A third is enough, and as much faster.
        yield cls(comparison.name, weight, labels, labelled, ground, drawn, areas, comparison.bands)

    def odds(self, general: GeneralWeights) -> Array:
        mix = np.array([1, *general.context], np.float32)
        ground = 0.0 if self.name == "structure" else float(np.median(mix @ self.ground))
        cut = general.cut(ground, mix @ self.examples, self.areas, self.bands)
        return general.odds(self.labelled[0], mix @ self.labelled, cut)


class JoiningCase(NamedTuple):
    """The labelled pixels' general log-odds, and each event's with its signs."""

    name: str
    weight: float
    labels: Labels
    general: Array
    events: list[tuple[Judge, Array, tuple[float, float]]]

    @classmethod
    def of(cls, situation: Situation) -> Iterator[JoiningCase]:
        """By the weights that are in use, and only where the bands can show an event."""
        is_event = situation.entry.get("event") in ("fire", "flood")
        # Mirrored out, a town's few look-alikes become a field of them that no real scene has.
        if situation.form == "two places" or (situation.form == "diluted" and not is_event) or 1 not in situation.truth:
            return
        if (findings := Findings.of(situation.sample)) and findings.events:
            general, examples = findings.general_odds, findings.clear
            labels = Labels.of(situation, np.max([general, *(odds for _, odds in findings.events)], axis=0))
            events = [
                (judge, pick(odds, labels.places), signs_of(odds, general, examples)) for judge, odds in findings.events
            ]
            weight = FORMS[situation.form] * (1 if is_event else NO_EVENT)
            yield cls(findings.comparison.name, weight, labels, pick(general, labels.places), events)

    def odds(self, joining: Joining) -> Array:
        return joined(self.general, [(joining.event(judge, *signs), odds) for judge, odds, signs in self.events])


def fit_general(name: str, cases: Sequence[GeneralCase]) -> GeneralWeights:
    return _best(*GENERAL[name], [case for case in cases if case.name == name])


def fit_joining(name: str, cases: Sequence[JoiningCase]) -> Joining:
    return _best(JOINING[name], Joining._fields, [case for case in cases if case.name == name])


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
            [case.labels.merit(case.odds(weights)) for case in cases], weights=[case.weight for case in cases]
        )
        return float(PULL_TO_START * np.square((numbers - begun) / steps).sum() - merit)

    simplex = np.vstack([begun, begun + np.diag(steps)])
    options = {"initial_simplex": simplex, "maxfev": TRIALS * len(begun)}
    return weights_of(optimize.minimize(loss, begun, method="Nelder-Mead", options=options).x)
