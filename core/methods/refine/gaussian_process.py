"""Gaussian-process regression on the residuals of the input map, and active learning of where to label next.

See Rasmussen and Williams, "Gaussian Processes for Machine Learning", chapter 2. The training data are the labelled
pixels with their residuals, and pseudo-labels: pixels sampled from each class of the map, with a residual of 0 and a
large noise variance. Without those, the first few labels would overturn areas that were mapped correctly.

For two pixels with features x and x' that lie d pixels apart, the kernel is

    similarity = 1 / (1 + |feature_weights * (x - x')|^2)                                 (rational quadratic)
    k = similarity * (1 + local_variance * askey(d, local_range_px)) + spatial_variance * askey(d, spatial_range_px)

A pseudo-label stands for a type of land cover rather than a location, so it has only the similarity term. That keeps
its effect independent of the scene's size.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...base.libraries import special
from ...base.types import Array
from ...numerics.matrices import blas_inner_products, matmul_transposed
from .block_features import FeatureVectors

_MAX_CHUNK_VALUES = 2**20  # Covariances computed at once, so that they stay in the processor's cache
_QUERY_CANDIDATES = 400
_UNCERTAINTY_SCALE = 0.15  # A corrected prior this far from 0 is taken to be about three times as often right as wrong.


class TrainingSet(NamedTuple):
    """The labelled pixels' feature vectors, and their `labels` (n,) of 0 or 1.

    `label_counts` holds the numbers of unchanged and changed training pixels that did not grow into a region.
    `residual_weights` (n,), from 0 to 1, scale the pixels' residuals; see `label_imbalance.py`.
    """

    vectors: FeatureVectors
    labels: Array
    label_counts: list[int]
    residual_weights: Array


@dataclass(frozen=True)
class GaussianProcess:
    """The posterior of the input map's residuals.

    `training_vectors` are the `labelled_vectors` followed by the pseudo-labels. `training_covariance` is their kernel
    matrix plus the noise variances, and `coefficients` is its inverse times their residuals.
    """

    kernel: KernelParameters
    labelled_vectors: FeatureVectors
    training_vectors: FeatureVectors
    training_covariance: Array
    coefficients: Array

    @classmethod
    def fit(cls, kernel: KernelParameters, training_set: TrainingSet, pseudo_labels: FeatureVectors) -> GaussianProcess:
        """Condition the process on the labelled pixels' residuals, and on residuals of 0 at the pseudo-labels."""
        labelled, labels, _, residual_weights = training_set
        count = len(labels)
        training = FeatureVectors.concatenate([labelled, pseudo_labels])
        covariance = kernel.similarity(training, training).astype(float)
        if count:
            kernel.add_spatial_covariance(labelled, labelled, covariance[:count, :count])
        label_noise = np.full(count, kernel.label_noise_variance)
        pseudo_label_noise = np.take(kernel.pseudo_label_noise_variances, (pseudo_labels.priors > 0).astype(int))
        covariance += np.diag(np.concatenate([label_noise, pseudo_label_noise]))

        label_residuals = residual_weights * _compute_residuals(kernel, labelled.priors, labels)
        residuals = np.concatenate([label_residuals, np.zeros(len(pseudo_labels.priors))])
        coefficients = np.linalg.solve(covariance, residuals)
        return cls(kernel, labelled, training, covariance, coefficients.astype(np.float32))

    @classmethod
    def fit_without_positions(
        cls, kernel: KernelParameters, vectors: FeatureVectors, residuals: Array
    ) -> GaussianProcess:
        """Condition the process on residuals from other scenes, for which only the similarity term counts."""
        covariance = kernel.similarity(vectors, vectors) + kernel.label_noise_variance * np.eye(len(residuals))
        coefficients = np.linalg.solve(covariance, residuals)
        return cls(kernel, FeatureVectors.empty(), vectors, covariance, coefficients.astype(np.float32))

    def predict_residuals(self, vectors: FeatureVectors) -> Array:
        """Return the posterior mean of the residual at n vectors, as (n,): the correction to add to their priors."""
        residuals = np.zeros(len(vectors.priors), np.float32)
        if not (self.coefficients.any() and len(residuals)):
            return residuals
        training_factor, vector_factor = self.kernel.distance_factors(self.training_vectors, vectors)
        chunk_size = _MAX_CHUNK_VALUES // (len(self.coefficients) + 1)
        for start in range(0, len(residuals), chunk_size):
            chunk = slice(start, start + chunk_size)
            covariance = _rational_quadratic(training_factor, vector_factor[:, chunk])
            self.kernel.add_spatial_covariance(self.labelled_vectors, vectors.take(chunk), covariance)
            np.einsum("t,tn->n", self.coefficients, covariance, out=residuals[chunk])
        return residuals

    def predict_influence(self, vectors: FeatureVectors) -> Array:
        """Return the fraction of a new label's residual at vector i that would pass to vector j, as (n, n).

        This is their posterior covariance under the similarity term alone, over the posterior variance of vector i
        with the spatial variances added.
        """
        cross_covariance = self.kernel.similarity(self.training_vectors, vectors).astype(float)
        weights = np.linalg.solve(self.training_covariance, cross_covariance)
        covariance = self.kernel.similarity(vectors, vectors) - matmul_transposed(cross_covariance.T, weights.T)
        variances = np.diag(covariance) + self.kernel.local_variance + self.kernel.spatial_variance
        return covariance / variances[:, None]


def _compute_residuals(kernel: KernelParameters, priors: Array, labels: Array) -> Array:
    """Return target - prior for each labelled pixel, or 0 where the prior is already beyond the target (a hinge).

    The target lies a margin from 0 on the label's side. The margin grows where the map was confidently wrong.
    """
    signs = 2 * labels - 1
    errors = -signs * priors  # Negative where the map agrees with the label
    margins = np.take(kernel.target_margins, labels) + kernel.error_margin_gain * np.square(np.maximum(errors, 0))
    return signs * np.maximum(margins + errors, 0)


class KernelParameters(NamedTuple):
    """The hyperparameters, as stored in `weights/refine.json`. See the module's docstring for the kernel.

    Lists hold the value for the unchanged class and then for the changed one. Variances are relative to that of the
    similarity term, which is 1.
    """

    feature_weights: dict[str, float]  # Inverse length scales, by name and in the order of the features
    local_variance: float  # Of the term for pixels that are both similar and near
    local_range_px: float
    spatial_variance: float  # Of the term for near pixels, however dissimilar
    spatial_range_px: float
    target_margins: list[float]  # See `_compute_residuals` for these two.
    error_margin_gain: float
    label_noise_variance: float
    pseudo_label_noise_variances: list[float]
    imbalance_exponents: list[float]  # See `adapt` for these five.
    texture_loss_margin_factor: float
    texture_loss_noise_factor: float
    texture_loss_spatial_factor: float
    texture_loss_feature_factor: float  # For the later image and the textures, which tell what was built

    def adapt(self, texture_loss: float, label_counts: Sequence[int]) -> KernelParameters:
        """Adjust the hyperparameters to the class imbalance of the labels, and to the scene's texture loss (0 to 1).

        Where the user labels mostly one class, only its pseudo-labels support the other, so their noise is lowered.
        Where the dates share little texture, the input map is usually poor, so the `texture_loss_` factors apply.
        """
        ratios = [(count + 1) / (max(label_counts) + 1) for count in label_counts]
        noise_variances = [
            variance * ratio**exponent
            for variance, ratio, exponent in zip(self.pseudo_label_noise_variances, ratios, self.imbalance_exponents)
        ]
        margin_factor = self.texture_loss_margin_factor**texture_loss
        noise_factor = self.texture_loss_noise_factor**texture_loss
        feature_factor = self.texture_loss_feature_factor**texture_loss
        return self._replace(
            feature_weights={
                name: weight * feature_factor if name.startswith(("after", "texture")) else weight
                for name, weight in self.feature_weights.items()
            },
            target_margins=[margin * margin_factor for margin in self.target_margins],
            pseudo_label_noise_variances=[variance * noise_factor for variance in noise_variances],
            spatial_variance=self.spatial_variance * self.texture_loss_spatial_factor**texture_loss,
        )

    def similarity(self, first: FeatureVectors, second: FeatureVectors) -> Array:
        """Return the rational quadratic kernel of m and n vectors' weighted features, as (m, n) from 0 to 1."""
        return _rational_quadratic(*self.distance_factors(first, second))

    def distance_factors(self, first: FeatureVectors, second: FeatureVectors) -> tuple[Array, Array]:
        """Return two matrices, (features + 2, m) and (features + 2, n), whose inner products are 1 + |a - b|^2.

        For weighted features a and b, that equals -2 a.b + (1 + |a|^2) + |b|^2, so one matrix product gives them all.
        """
        weights = np.array(list(self.feature_weights.values()), np.float32)[:, None]
        a = first.features * weights
        b = second.features * weights
        return (
            np.vstack([-2 * a, 1 + np.square(a).sum(axis=0), np.ones_like(first.priors)]),
            np.vstack([b, np.ones_like(second.priors), np.einsum("fn,fn->n", b, b)]),
        )

    def add_spatial_covariance(self, labelled: FeatureVectors, others: FeatureVectors, covariance: Array) -> None:
        """Add the kernel's two spatial terms, in place, to a matrix of similarities.

        Its first rows belong to `labelled`, and its columns to `others`. Further rows (pseudo-labels) are unchanged.
        """
        max_range = max(self.local_range_px, self.spatial_range_px)
        low = others.positions.min(axis=1, keepdims=True) - max_range
        high = others.positions.max(axis=1, keepdims=True) + max_range
        near = np.flatnonzero(((labelled.positions > low) & (labelled.positions < high)).all(axis=0))
        if not len(near):
            return
        offsets = labelled.positions[:, near, None] - others.positions[:, None]
        distances = np.sqrt(np.einsum("d...,d...->...", offsets, offsets))
        covariance[near] *= 1 + self.local_variance * _askey(distances, self.local_range_px)
        covariance[near] += self.spatial_variance * _askey(distances, self.spatial_range_px)


def _rational_quadratic(first_factor: Array, second_factor: Array) -> Array:
    """Return 1 / (1 + squared distance) from the matrices of `distance_factors`."""
    denominators = blas_inner_products(first_factor, second_factor)
    return np.reciprocal(denominators, out=denominators)


def _askey(distances: Array, range_px: float) -> Array:
    """Return Askey's function, max(1 - distance / range, 0)^4.

    It falls like an exponential but has compact support, so the spatial terms cost nothing far from a label.
    """
    return np.square(np.square(np.maximum(1 - distances / np.float32(range_px), 0)))


def rank_queries(posterior: GaussianProcess, vectors: FeatureVectors) -> Array:
    """Return candidate positions for the next label, as (row and column, n), from the most informative to the least.

    Candidates are sampled in proportion to their probability of error, so they also represent all uncertain pixels.
    The best is the one whose label would move the others most: it is similar to many, and to no pixel labelled so far.
    """
    corrected = vectors.priors + posterior.predict_residuals(vectors)
    uncertainty = special.expit(-np.abs(corrected.astype(float)) / _UNCERTAINTY_SCALE)
    generator = np.random.default_rng(0)
    sampled = np.unique(generator.choice(len(uncertainty), _QUERY_CANDIDATES, p=uncertainty / uncertainty.sum()))
    candidates = vectors.take(sampled)
    is_changed = corrected[sampled] > 0
    # A label can only overturn pixels that are now in the same class as its own.
    influence = posterior.predict_influence(candidates) * (is_changed[:, None] == is_changed)
    utility = np.square(np.maximum(influence, 0)).sum(axis=1)
    return candidates.positions[:, np.argsort(-utility, kind="stable")]
