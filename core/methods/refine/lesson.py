"""What some clicks teach: Gaussian-process regression of how far they disagree with the first map.

See Rasmussen and Williams, "Gaussian Processes for Machine Learning", chapter 2. Two places covary as far as they look
alike, and more if they lie close. **Anchors**, which are random pixels of each of the map's classes, stand in as weak
examples that agree with it. Without them, the first clicks would overturn ground that was right.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...base.scene import Array
from ...numerics.picking import pick
from ...numerics.vectors import dense_products, products
from .looks import NAMES

_VALUES_IN_CACHE = 2**20


class Places(NamedTuple):
    """Pixels or blocks, by their `looks` (names, n), `positions` (row and column, n) and `priors` (n)."""

    looks: Array
    positions: Array
    priors: Array

    @classmethod
    def joined(cls, parts: Sequence[Places]) -> Places:
        nothing = cls(*(np.zeros((*rows, 0), np.float32) for rows in ((len(NAMES),), (2,), ())))
        return cls(*map(np.hstack, zip(nothing, *parts)))

    def chosen(self, index: Any) -> Places:
        return Places(*(part[..., index] for part in self))

    def in_a_row(self, mask: Array) -> Places:
        """Those in a mask, of places that are laid out as planes."""
        indices = np.flatnonzero(mask)
        return Places(*(pick(part, indices) for part in self))


class Teaching(NamedTuple):
    """Clicks as a lesson takes them. `counts` are of each label's clicks that stand for no clear-cut patch."""

    places: Places
    labels: Array
    counts: list[int]


class Kernel(NamedTuple):
    """Fitted. Lists of two hold the unchanged class and then the changed one. Variances count from that of looks.

    `weights` scale the looks. Ground that looks alike covaries by `nearby` more within `nearby_reach` pixels, and any
    ground by `spot` within `spot_reach`. A click pulls its prior to its class's `goal`, and further by `overturning`
    where the map was sure of the opposite.
    """

    weights: dict[str, float]
    nearby: float
    nearby_reach: float
    spot: float
    spot_reach: float
    goals: list[float]
    overturning: float
    click_noise: float
    anchor_noises: list[float]
    firmness: list[float]
    lost_goals: float
    lost_anchors: float
    lost_spot: float

    def adapted(self, texture_loss: float, counts: Sequence[int]) -> Kernel:
        """To a scene that has lost a share of its texture between the dates, and to each label's count of clicks.

        The first map of such a scene is usually poor, so the `lost_` factors apply. And where the user clicks on only
        one kind of error, nothing else speaks for the other class. Its anchors then grow firmer, by its `firmness`.
        """
        shares = [(count + 1) / (max(counts) + 1) for count in counts]
        firmer = [noise * share**power for noise, share, power in zip(self.anchor_noises, shares, self.firmness)]
        return self._replace(
            goals=[goal * self.lost_goals**texture_loss for goal in self.goals],
            anchor_noises=[noise * self.lost_anchors**texture_loss for noise in firmer],
            spot=self.spot * self.lost_spot**texture_loss,
        )

    def likeness(self, some: Places, others: Places) -> Array:
        """(some, others), from 0 to 1: the inverse of 1 plus the squared distance between their weighted looks."""
        return _likeness(*self.factors(some, others))

    def factors(self, some: Places, others: Places) -> tuple[Array, Array]:
        """Their weighted looks, with two more rows each, so that one product gives 1 plus all the squared distances."""
        weights = np.array([self.weights[name] for name in NAMES], np.float32)[:, None]
        first, second = some.looks * weights, others.looks * weights
        first = np.vstack([-2 * first, 1 + np.square(first).sum(axis=0), np.ones_like(some.priors)])
        return first, np.vstack([second, np.ones_like(others.priors), np.einsum("fn,fn->n", second, second)])

    def covariances(self, clicks: Places, others: Places, likeness: Array) -> Array:
        """Add to the clicks' `likeness` to other places what comes of lying close, in place."""
        low, high = others.positions.min(axis=1, keepdims=True), others.positions.max(axis=1, keepdims=True)
        reach = max(self.nearby_reach, self.spot_reach)
        near = np.flatnonzero(((clicks.positions > low - reach) & (clicks.positions < high + reach)).all(axis=0))
        if not len(near):
            return likeness
        steps = clicks.positions[:, near, None] - others.positions[:, None]
        distances = np.sqrt(np.einsum("d...,d...->...", steps, steps))
        likeness[near] *= 1 + self.nearby * _fading(distances, self.nearby_reach)
        likeness[near] += self.spot * _fading(distances, self.spot_reach)
        return likeness


def _likeness(first: Array, second: Array) -> Array:
    distances = dense_products(first, second)
    return np.reciprocal(distances, out=distances)


def _fading(distances: Array, reach: float) -> Array:
    """Askey's function. It falls like an exponential but ends at `reach`, so a click costs nothing beyond that."""
    return np.square(np.square(np.maximum(1 - distances / np.float32(reach), 0)))


@dataclass(frozen=True)
class Lesson:
    """`teachers` are the clicks and then the anchors. `covariances` are theirs with each other, noise included.

    An anchor stands for a kind of ground and not for a place, so that the size of the scene does not matter.
    """

    kernel: Kernel
    clicks: Places
    teachers: Places
    covariances: Array
    coefficients: Array

    @classmethod
    def fit(cls, kernel: Kernel, clicks: Places, labels: Array, anchors: Places) -> Lesson:
        teachers, count = Places.joined([clicks, anchors]), len(labels)
        covariances = kernel.likeness(teachers, teachers).astype(float)
        if count:
            kernel.covariances(clicks, clicks, covariances[:count, :count])
        anchor_noises = np.take(kernel.anchor_noises, (anchors.priors > 0).astype(int))
        covariances += np.diag([*[kernel.click_noise] * count, *anchor_noises])

        sides = 2 * labels - 1
        errors = -sides * clicks.priors  # Below 0 where the map agrees with the click
        goals = np.take(kernel.goals, labels) + kernel.overturning * np.square(np.maximum(errors, 0))
        shortfalls = np.maximum(goals + errors, 0)
        coefficients = np.linalg.solve(covariances, np.concatenate([sides * shortfalls, np.zeros(len(anchor_noises))]))
        return cls(kernel, clicks, teachers, covariances, coefficients.astype(np.float32))

    def corrections(self, places: Places) -> Array:
        """What to add to the places' priors."""
        corrections, run = np.zeros(len(places.priors), np.float32), _VALUES_IN_CACHE // (len(self.coefficients) + 1)
        if not (self.coefficients.any() and len(corrections)):
            return corrections
        teachers, looks = self.kernel.factors(self.teachers, places)
        for start in range(0, len(corrections), run):
            part = slice(start, start + run)
            covariances = self.kernel.covariances(self.clicks, places.chosen(part), _likeness(teachers, looks[:, part]))
            np.einsum("t,tn->n", self.coefficients, covariances, out=corrections[part])
        return corrections

    def effects(self, places: Places) -> Array:
        """(places, places): the share of one more click's correction that each other place would get by its looks."""
        known = self.kernel.likeness(self.teachers, places).astype(float)
        unknown = self.kernel.likeness(places, places) - products(known.T, np.linalg.solve(self.covariances, known).T)
        return unknown / (np.diag(unknown) + self.kernel.nearby + self.kernel.spot)[:, None]
