"""What some clicks teach: Gaussian-process regression of how far they disagree with the first map.

See Rasmussen and Williams, "Gaussian Processes for Machine Learning", chapter 2. Two places covary as far as they look
alike, and more if they lie close. **Anchors**, which are random pixels of each of the map's classes, stand in as weak
examples that agree with it. Without them, the first clicks would overturn ground that was right.

Finds where one more click would teach most: amid much ground that looks alike, is in doubt, and has had no click.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...base.libraries import special
from ...base.types import Array
from ...numerics.matrices import blas_inner_products, matmul_transposed
from .block_features import FEATURE_NAMES, FeatureVectors

_VALUES_IN_CACHE = 2**20


class TrainingSet(NamedTuple):
    """Clicks as a lesson takes them. `counts` are of each label's clicks that stand for no clear-cut patch."""

    vectors: FeatureVectors
    labels: Array
    label_counts: list[int]


class KernelParameters(NamedTuple):
    """Fitted. Lists of two hold the unchanged class and then the changed one. Variances count from that of looks.

    `weights` scale the looks. Ground that looks alike covaries by `nearby` more within `nearby_reach` pixels, and any
    ground by `spot` within `spot_reach`. A click pulls its prior to its class's `goal`, and further by `overturning`
    where the map was sure of the opposite.
    """

    feature_weights: dict[str, float]
    local_variance: float
    local_range_px: float
    spatial_variance: float
    spatial_range_px: float
    target_margins: list[float]
    error_margin_gain: float
    label_noise_variance: float
    pseudo_label_noise_variances: list[float]
    imbalance_exponents: list[float]
    texture_loss_margin_factor: float
    texture_loss_noise_factor: float
    texture_loss_spatial_factor: float

    def adapt(self, texture_loss: float, counts: Sequence[int]) -> KernelParameters:
        """To a scene that has lost a share of its texture between the dates, and to each label's count of clicks.

        The first map of such a scene is usually poor, so the `lost_` factors apply. And where the user clicks on only
        one kind of error, nothing else speaks for the other class. Its anchors then grow firmer, by its `firmness`.
        """
        shares = [(count + 1) / (max(counts) + 1) for count in counts]
        firmer = [
            noise * share**power
            for noise, share, power in zip(self.pseudo_label_noise_variances, shares, self.imbalance_exponents)
        ]
        return self._replace(
            target_margins=[goal * self.texture_loss_margin_factor**texture_loss for goal in self.target_margins],
            pseudo_label_noise_variances=[noise * self.texture_loss_noise_factor**texture_loss for noise in firmer],
            spatial_variance=self.spatial_variance * self.texture_loss_spatial_factor**texture_loss,
        )

    def similarity(self, some: FeatureVectors, others: FeatureVectors) -> Array:
        """(some, others), from 0 to 1: the inverse of 1 plus the squared distance between their weighted looks."""
        return _likeness(*self.distance_factors(some, others))

    def distance_factors(self, some: FeatureVectors, others: FeatureVectors) -> tuple[Array, Array]:
        """Their weighted looks, with two more rows each, so that one product gives 1 plus all the squared distances."""
        weights = np.array([self.feature_weights[name] for name in FEATURE_NAMES], np.float32)[:, None]
        first, second = some.features * weights, others.features * weights
        first = np.vstack([-2 * first, 1 + np.square(first).sum(axis=0), np.ones_like(some.priors)])
        return first, np.vstack([second, np.ones_like(others.priors), np.einsum("fn,fn->n", second, second)])

    def add_spatial_covariance(self, clicks: FeatureVectors, others: FeatureVectors, likeness: Array) -> Array:
        """Add to the clicks' `likeness` to other places what comes of lying close, in place."""
        low, high = others.positions.min(axis=1, keepdims=True), others.positions.max(axis=1, keepdims=True)
        reach = max(self.local_range_px, self.spatial_range_px)
        near = np.flatnonzero(((clicks.positions > low - reach) & (clicks.positions < high + reach)).all(axis=0))
        if not len(near):
            return likeness
        steps = clicks.positions[:, near, None] - others.positions[:, None]
        distances = np.sqrt(np.einsum("d...,d...->...", steps, steps))
        likeness[near] *= 1 + self.local_variance * _fading(distances, self.local_range_px)
        likeness[near] += self.spatial_variance * _fading(distances, self.spatial_range_px)
        return likeness


def _likeness(first: Array, second: Array) -> Array:
    distances = blas_inner_products(first, second)
    return np.reciprocal(distances, out=distances)


def _fading(distances: Array, reach: float) -> Array:
    """Askey's function. It falls like an exponential but ends at `reach`, so a click costs nothing beyond that."""
    return np.square(np.square(np.maximum(1 - distances / np.float32(reach), 0)))


@dataclass(frozen=True)
class GaussianProcess:
    """`teachers` are the clicks and then the anchors. `covariances` are theirs with each other, noise included.

    An anchor stands for a kind of ground and not for a place, so that the size of the scene does not matter.
    """

    kernel: KernelParameters
    labelled_vectors: FeatureVectors
    training_vectors: FeatureVectors
    training_covariance: Array
    coefficients: Array

    @classmethod
    def fit(
        cls, kernel: KernelParameters, clicks: FeatureVectors, labels: Array, anchors: FeatureVectors
    ) -> GaussianProcess:
        teachers, count = FeatureVectors.concatenate([clicks, anchors]), len(labels)
        covariances = kernel.similarity(teachers, teachers).astype(float)
        if count:
            kernel.add_spatial_covariance(clicks, clicks, covariances[:count, :count])
        anchor_noises = np.take(kernel.pseudo_label_noise_variances, (anchors.priors > 0).astype(int))
        covariances += np.diag([*[kernel.label_noise_variance] * count, *anchor_noises])

        sides = 2 * labels - 1
        errors = -sides * clicks.priors  # Below 0 where the map agrees with the click
        goals = np.take(kernel.target_margins, labels) + kernel.error_margin_gain * np.square(np.maximum(errors, 0))
        shortfalls = np.maximum(goals + errors, 0)
        coefficients = np.linalg.solve(covariances, np.concatenate([sides * shortfalls, np.zeros(len(anchor_noises))]))
        return cls(kernel, clicks, teachers, covariances, coefficients.astype(np.float32))

    def predict_corrections(self, places: FeatureVectors) -> Array:
        """What to add to the places' priors."""
        corrections, run = np.zeros(len(places.priors), np.float32), _VALUES_IN_CACHE // (len(self.coefficients) + 1)
        if not (self.coefficients.any() and len(corrections)):
            return corrections
        teachers, looks = self.kernel.distance_factors(self.training_vectors, places)
        for start in range(0, len(corrections), run):
            part = slice(start, start + run)
            covariances = self.kernel.add_spatial_covariance(
                self.labelled_vectors, places.take(part), _likeness(teachers, looks[:, part])
            )
            np.einsum("t,tn->n", self.coefficients, covariances, out=corrections[part])
        return corrections

    def predict_influence(self, places: FeatureVectors) -> Array:
        """(places, places): the share of one more click's correction that each other place would get by its looks."""
        known = self.kernel.similarity(self.training_vectors, places).astype(float)
        unknown = self.kernel.similarity(places, places) - matmul_transposed(
            known.T, np.linalg.solve(self.training_covariance, known).T
        )
        return unknown / (np.diag(unknown) + self.kernel.local_variance + self.kernel.spatial_variance)[:, None]


_CANDIDATES = 400
_DOUBTFUL = 0.15  # A corrected prior this far from 0 is taken to be about three times as likely right as wrong.


def rank_queries(lesson: GaussianProcess, places: FeatureVectors) -> Array:
    """The positions of some of the places, as (row and column, n), from the most instructive to the least."""
    leanings = places.priors + lesson.predict_corrections(places)
    doubts = special.expit(-np.abs(leanings.astype(float)) / _DOUBTFUL)
    # Drawn by their doubt, the candidates also stand for all doubtful ground.
    drawn = np.unique(np.random.default_rng(0).choice(len(doubts), _CANDIDATES, p=doubts / doubts.sum()))
    candidates, is_changed = places.take(drawn), leanings[drawn] > 0
    # A click can only overturn ground that the map has in the same class.
    effects = lesson.predict_influence(candidates) * (is_changed[:, None] == is_changed)
    worth = np.square(np.maximum(effects, 0)).sum(axis=1)
    return candidates.positions[:, np.argsort(-worth, kind="stable")]
