"""What each network is to learn, and the pixels that it learns from."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import optical
import radar
from cases import Case, Mark
from variant import Variant

from changemap.core.base.bands import Role
from changemap.core.base.scene import Array
from changemap.core.methods.events.features import UsualChange, description, feature_matrix
from changemap.core.methods.events.kinds import BURN, CLEARING, FLOOD, RADAR_FLOOD, EventKind
from changemap.core.methods.events.network import affine
from changemap.core.numerics.vectors import length

OTHER_PIXELS, EVENT_PIXELS = 128, 77  # Drawn from each variant
_WEATHER = Mark.SNOW, Mark.CLOUD, Mark.SHADOW


class Task(NamedTuple):
    """What one network learns, and how. Judge any change by `make left-out`, which leaves whole sources out."""

    kind: EventKind
    event: Mark
    look_alikes: tuple[Mark, ...]
    unclear: tuple[Mark, ...] = ()  # Such pixels are no examples, either for the event or against it.
    real_share: float = 0.55  # Of the variants that are cut from cases with the event
    unaltered_share: float = 0.25
    penalty: float = 0.05  # Keeps the weights small
    jitter: float = 0.15  # Noise on the features, in their deviations, against leaning on a few pairs' quirks
    lean: float = 0.5  # Added to the log-odds, to set misses against false alarms

    def has_event(self, case: Case) -> bool:
        """A stack of plots has clearings, even if a pair of its dates has none."""
        return self.event == Mark.CLEARING if case.plots else bool(case.marks[self.event].any())


TASKS = (
    Task(BURN, Mark.FIRE, (*_WEATHER, Mark.SEASON)),
    Task(FLOOD, Mark.FLOOD, _WEATHER),
    Task(RADAR_FLOOD, Mark.FLOOD, (), (Mark.OTHER,), lean=0.75),
    Task(
        CLEARING,
        Mark.CLEARING,
        (*_WEATHER, Mark.SEASON),
        (Mark.FIRE, Mark.FLOOD, Mark.OTHER),
        real_share=0.75,
        unaltered_share=0.5,  # The plots have real seasons and haze already.
        penalty=0.5,
        jitter=0.05,  # A clearing's signal is small beside the spread that cloud and snow give the features.
        lean=-0.25,  # Clearings are far rarer in a scene than among the examples.
    ),
)


class Draw(NamedTuple):
    """The examples from one variant, with a row for each pixel, and the features of its ground if that was used."""

    group: str
    features: Array
    labels: Array
    ground: Array | None


def suits(task: Task, case: Case) -> bool:
    if case.radar or task.kind == RADAR_FLOOD:
        return case.radar and task.kind == RADAR_FLOOD
    return set(task.kind.roles(case.roles)) <= set(case.roles)


def draws_for(task: Task, cases: Sequence[Case], variants: int, seed: int) -> list[Draw]:
    cases = [case for case in cases if suits(task, case)]
    random, draws = np.random.default_rng(seed), []
    for index in random.choice(len(cases), variants, p=_chances(task, cases)):
        variant = Variant(cases[index], random)
        if variant.case.valid.mean() < 0.5:
            continue
        if variant.case.radar:
            radar.vary(variant, task.unaltered_share)
        else:
            if not variant.chance(task.unaltered_share):
                optical.vary(variant, task.event)
            optical.deliver(variant, task.event, _some_roles(task, variant))
        draws.append(_draw(task, variant))
    return draws


def _chances(task: Task, cases: Sequence[Case]) -> Array:
    """A group counts by the root of its size, so that no source drowns the others. A stack of plots is as 4 pairs."""
    has_event = np.array([task.has_event(case) for case in cases])
    keys = [(case.group, real) for case, real in zip(cases, has_event)]
    sizes = Counter(keys)
    weights = np.array([np.sqrt(4 if case.plots else sizes[key]) / sizes[key] for case, key in zip(cases, keys)])
    for chosen, share in (has_event, task.real_share), (~has_event, 1 - task.real_share):
        weights[chosen] *= share / max(weights[chosen].sum(), 1e-9)
    return weights / weights.sum()


def _some_roles(task: Task, variant: Variant) -> list[Role]:
    """What the detector would take if some of the bands were missing."""
    if task.kind == CLEARING and variant.chance(0.15):
        return [Role.VEGETATION_INDEX]
    while True:
        lacking = {Role.SWIR_1, Role.SWIR_2} if variant.chance(0.2) else set()
        offered = [role for role in variant.case.roles if role not in lacking and variant.chance(0.85)]
        if set(roles := task.kind.roles(offered)) <= set(offered):
            return roles


def _draw(task: Task, variant: Variant) -> Draw:
    case, random = variant.case, variant.random
    marks, valid = case.marks.reshape(len(Mark), -1), case.valid.ravel()
    pixels = description(case.levels, case.valid, case.roles).reshape(-1, len(valid))
    is_event = marks[task.event] > 0.5
    labelled = valid & (marks[[Mark.UNLABELLED, *task.unclear]].max(axis=0) < 0.25)
    events = random.permutation(np.flatnonzero(labelled & is_event))[:EVENT_PIXELS]
    chosen = np.concatenate([events, _other_pixels(pixels, np.flatnonzero(labelled & ~is_event), random)])

    usual = _usual_change(variant, pixels, is_event)
    matrix = feature_matrix(case.roles, case.calibrated, usual)
    features = affine(matrix, pixels[:, chosen].astype(float)).astype(np.float32)
    labels = marks[[task.event, *task.look_alikes]][:, chosen] > 0.5
    return Draw(case.group, features.T, labels.T, affine(matrix, usual.pixel) if usual else None)


def _usual_change(variant: Variant, pixels: Array, is_event: Array) -> UsualChange | None:
    """In use, the first judgement knows none, and later ones may take the event for ground, or miss a part of that."""
    valid = variant.case.valid.ravel()
    candidates = np.flatnonzero(valid if variant.chance(0.2) else valid & ~is_event)
    if len(candidates) < 50 or variant.chance(0.2):
        return None
    ground = pixels[:, variant.random.choice(candidates, 600)]
    if variant.chance(0.25):
        order = np.argsort(variant.random.normal(size=len(ground)) @ ground)
        ground = ground[:, order[: int(len(order) * variant.uniform(0.4, 1))]]
    return UsualChange.fit(ground)


def _other_pixels(pixels: Array, candidates: Array, random: np.random.Generator) -> Array:
    """Half are drawn by how unusually their neighbourhood changed: those are the hard ones."""
    if not len(candidates):
        return candidates
    earlier, later = np.split(pixels[len(pixels) // 2 :, candidates], 2)
    unusual = length(later - earlier - np.median(later - earlier, axis=1, keepdims=True)).astype(float) ** 2 + 1e-6
    weights = unusual + unusual.mean()
    return random.choice(candidates, OTHER_PIXELS, p=weights / weights.sum())
