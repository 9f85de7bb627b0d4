"""Classifiers of pixels: k-means, fuzzy c-means, and a support vector machine tuned by particle swarm optimisation.

Unless a function says otherwise, points are the columns of a (features, n) array or the pixels of a
(features, rows, columns) image, and cluster centres are (k, features).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np

from ..base.jobs import check_cancelled
from ..base.messages import format_numbers, tr
from ..base.types import Array
from .matrices import matmul

_FOLDS = 3  # Of the SVM's cross-validation
_SEARCH_BOUNDS = np.array([[-2.0, -4.0], [10.0, 6.0]])  # Lowest and highest log2 of (C, gamma)
_PIXELS_PER_BLOCK = 4096
_MIN_EXPONENT = -60  # Below it the kernel's values become denormal, which is slow.


def squared_distances(points: Array, centres: Array) -> Array:
    """Return the squared Euclidean distance from each centre to each point, as (k, ...)."""
    distances = np.zeros((len(centres), *points.shape[1:]), points.dtype)
    for distance, centre in zip(distances, centres.astype(points.dtype)):
        for feature, value in zip(points, centre):
            distance += np.square(feature - value)
    return distances


def nearest_centre(points: Array, centres: Array) -> Array:
    """Return the index of the centre that is nearest to each point."""
    distances = squared_distances(points, centres)
    if len(centres) == 2:  # `argmin` would take ten times as long.
        return (distances[1] < distances[0]).astype(np.intp)
    return distances.argmin(axis=0)


def kmeans(points: Array, centres: Array, max_iterations: int = 100) -> tuple[Array, Array]:
    """Run k-means (Lloyd's algorithm) from the given centres, and return the centres and each point's cluster."""
    labels = nearest_centre(points, centres)
    centres = centres.astype(float)
    for _ in range(max_iterations):
        check_cancelled()
        sizes = np.bincount(labels, minlength=len(centres))
        sums = np.stack([np.bincount(labels, feature, len(centres)) for feature in points], axis=1)
        centres = np.where(sizes[:, None] > 0, sums / np.maximum(sizes, 1)[:, None], centres)
        previous = labels
        labels = nearest_centre(points, centres)
        if np.count_nonzero(labels != previous) <= len(labels) // 20_000:
            break
    return centres, labels


def fuzzy_memberships(points: Array, centres: Array, fuzziness: float = 2.0) -> Array:
    """Return each point's fuzzy c-means membership of each cluster, as (k, ...) that sum to 1."""
    distances = squared_distances(points, centres) + np.finfo(points.dtype).tiny
    closeness = (distances.min(axis=0) / distances) ** (1 / (fuzziness - 1))
    return closeness / closeness.sum(axis=0)


def fuzzy_c_means(
    points: Array, counts: Array, centres: Array, max_iterations: int, tolerance: float, fuzziness: float = 2.0
) -> Array:
    """Run Bezdek's fuzzy c-means from the given centres, and return the new ones.

    Each point occurs `counts` times, so the points can be the bins of a histogram.
    """
    for _ in range(max_iterations):
        check_cancelled()
        weights = fuzzy_memberships(points, centres, fuzziness) ** fuzziness * counts + 1e-30
        previous = centres
        centres = weights @ points.T / weights.sum(axis=1)[:, None]
        if np.abs(centres - previous).max() < tolerance:
            break
    return centres


@dataclass(frozen=True)
class RbfSvm:
    """A trained support vector machine with an RBF kernel, held as plain arrays.

    `support_vectors` (vectors, features) and `gamma` refer to the features divided by `feature_scale`. `penalty` is C.
    `feature_bounds` (2, features) holds the range of the training points.
    """

    support_vectors: Array
    dual_coefficients: Array
    intercept: float
    penalty: float
    gamma: float
    feature_bounds: Array
    feature_scale: float

    @classmethod
    def fit(cls, points: Array, labels: Array, feature_scale: float = 1) -> RbfSvm:
        """Train on (n, features) points with labels of 0 and 1, choosing C and gamma by particle swarm."""
        from sklearn.svm import SVC

        bounds = np.stack([points.min(axis=0), points.max(axis=0)]).astype(np.float32)
        points = points / feature_scale
        distances = squared_distances(points.T, points)
        penalty, gamma = 2 ** particle_swarm(lambda logs: _validation_loss(distances, labels, logs), _SEARCH_BOUNDS)
        svm = SVC(C=penalty, gamma=gamma).fit(points, labels)
        intercept = float(svm.intercept_[0])
        return cls(svm.support_vectors_, svm.dual_coef_[0], intercept, penalty, gamma, bounds, feature_scale)

    def decision_function(self, features: Array) -> Array:
        """Evaluate the decision function on (features, ...) values. It is positive for the class 1.

        Features are clipped to the training range, because far outside it an RBF kernel gives only the intercept.
        """
        points = features.reshape(len(features), -1)
        exponent_matrix = self._exponent_matrix()
        coefficients = self.dual_coefficients.astype(np.float32)
        low, high = (np.repeat(bound[:, None], _PIXELS_PER_BLOCK, axis=1) for bound in self.feature_bounds)
        extent = (self.feature_bounds[1] - self.feature_bounds[0]) / self.feature_scale
        may_underflow = self.gamma * np.square(extent).sum() > -_MIN_EXPONENT

        decision = np.empty(points.shape[1], np.float32)
        extended = np.ones((len(points) + 2, _PIXELS_PER_BLOCK), np.float32)  # (x, |x|^2, 1) for each pixel
        for start in range(0, len(decision), _PIXELS_PER_BLOCK):
            check_cancelled()
            part = decision[start : start + _PIXELS_PER_BLOCK]
            used = np.s_[:, : len(part)]
            block = extended[:-2][used]
            block[:] = points[:, start : start + len(part)]
            np.minimum(np.maximum(block, low[used], out=block), high[used], out=block)
            np.einsum("fn,fn->n", block, block, out=extended[-2, : len(part)])
            exponent = matmul(exponent_matrix, extended[used])
            if may_underflow:
                exponent = np.maximum(exponent, _MIN_EXPONENT)
            np.einsum("v,vn->n", coefficients, np.exp(exponent, out=exponent), out=part)
        return (decision + self.intercept).reshape(features.shape[1:])

    def _exponent_matrix(self) -> Array:
        """Return the matrix whose product with (x, |x|^2, 1) is -gamma |x - v|^2 for each support vector v."""
        linear = -2 * self.support_vectors / self.feature_scale
        quadratic = np.ones(len(self.support_vectors)) / self.feature_scale**2
        constant = (self.support_vectors**2).sum(axis=1)
        return (np.column_stack([linear, quadratic, constant]) * -self.gamma).astype(np.float32)

    def describe(self) -> dict[str, str]:
        """Return the fitted values by name, for the log and the report."""
        return {
            tr("SVM parameters C and gamma"): format_numbers(self.penalty, self.gamma),
            tr("Support vectors"): str(len(self.support_vectors)),
        }


def particle_swarm(cost: Callable[[Array], float], bounds: Array, particles: int = 8, iterations: int = 10) -> Array:
    """Minimise `cost` within `bounds` (2, dimensions) by a seeded particle swarm with Clerc's constriction."""
    generator = np.random.default_rng(0)
    position = generator.uniform(bounds[0], bounds[1], (particles, bounds.shape[1]))
    velocity = np.zeros_like(position)
    best = position.copy()
    best_costs = np.full(particles, np.inf)
    for _ in range(iterations):
        check_cancelled()
        costs = np.array([cost(point) for point in position])
        best[costs < best_costs] = position[costs < best_costs]
        best_costs = np.minimum(costs, best_costs)
        cognitive, social = 1.49618 * generator.random((2, *position.shape))
        velocity = 0.7298 * velocity + cognitive * (best - position) + social * (best[best_costs.argmin()] - position)
        position = np.clip(position + velocity, *bounds)
    return best[best_costs.argmin()]


def _validation_loss(distances: Array, labels: Array, log2_parameters: Array) -> float:
    """Return the cross-validated hinge loss of an SVM with log2 of (C, gamma), from (n, n) squared distances.

    Counting errors instead would leave most of the swarm tied.
    """
    from sklearn.svm import SVC

    log2_penalty, log2_gamma = log2_parameters
    kernel = np.exp(-(2**log2_gamma) * distances)
    folds = np.arange(len(labels)) % _FOLDS
    loss = 0.0
    for fold in range(_FOLDS):
        test = folds == fold
        svm = SVC(C=2**log2_penalty, kernel="precomputed").fit(kernel[~test][:, ~test], labels[~test])
        decision = kernel[test][:, ~test][:, svm.support_] @ svm.dual_coef_[0] + svm.intercept_[0]
        loss += np.maximum(1 - decision * (2 * labels[test] - 1), 0).sum()
    return loss / len(labels) + 0.003 * log2_gamma  # Among near ties, the wider kernel generalises better.
