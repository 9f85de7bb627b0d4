"""K-means and fuzzy c-means. Points are the columns of a (features, n) array.

An RBF support vector machine whose C and gamma are found by particle swarm.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np

from ..base.jobs import check_cancelled
from ..base.messages import format_numbers, tr
from ..base.types import Array
from .matrices import matmul


def squared_distances(points: Array, centres: Array) -> Array:
    """From each of k centres (k, features) to each point: (k, ...)."""
    distances = np.zeros((len(centres), *points.shape[1:]), points.dtype)
    for distance, centre in zip(distances, centres.astype(points.dtype)):
        for feature, value in zip(points, centre):
            distance += np.square(feature - value)
    return distances


def nearest_centre(points: Array, centres: Array) -> Array:
    distances = squared_distances(points, centres)
    # For two centres, `argmin` takes ten times as long.
    return (distances[1] < distances[0]).astype(np.intp) if len(centres) == 2 else distances.argmin(axis=0)


def kmeans(points: Array, centres: Array, max_iterations: int = 100) -> tuple[Array, Array]:
    """Lloyd's algorithm from the given centres. Returns the centres and each point's cluster."""
    centres, labels = centres.astype(float), nearest_centre(points, centres)
    for _ in range(max_iterations):
        check_cancelled()
        sizes = np.bincount(labels, minlength=len(centres))
        sums = np.stack([np.bincount(labels, feature, len(centres)) for feature in points], axis=1)
        centres = np.where(sizes[:, None] > 0, sums / np.maximum(sizes, 1)[:, None], centres)
        labels, earlier = nearest_centre(points, centres), labels
        if np.count_nonzero(labels != earlier) <= len(labels) // 20_000:
            break
    return centres, labels


def fuzzy_memberships(points: Array, centres: Array, fuzziness: float = 2.0) -> Array:
    """Each point's degree of belonging to each cluster: (k, ...)."""
    distances = squared_distances(points, centres) + np.finfo(points.dtype).tiny
    closeness = (distances.min(axis=0) / distances) ** (1 / (fuzziness - 1))
    return closeness / closeness.sum(axis=0)


def fuzzy_c_means(
    points: Array, counts: Array, centres: Array, max_iterations: int, tolerance: float, fuzziness: float = 2.0
) -> Array:
    """Bezdek's fuzzy c-means on points that occur `counts` times each, such as a histogram's bins."""
    for _ in range(max_iterations):
        check_cancelled()
        mass = fuzzy_memberships(points, centres, fuzziness) ** fuzziness * counts + 1e-30
        centres, earlier = mass @ points.T / mass.sum(axis=1)[:, None], centres
        if np.abs(centres - earlier).max() < tolerance:
            break
    return centres


_FOLDS = 3
_SEARCH_LIMITS = np.array([[-2.0, -4.0], [10.0, 6.0]])  # Lowest and highest log2 of (C, gamma)
_PIXELS_PER_BLOCK = 4096
_LEAST_EXPONENT = -60


def particle_swarm(cost: Callable[[Array], float], limits: Array, particles: int = 8, rounds: int = 10) -> Array:
    """The cheapest point that a seeded swarm finds between `limits` (2, dimensions), with Clerc's constriction."""
    generator = np.random.default_rng(0)
    position = generator.uniform(limits[0], limits[1], (particles, limits.shape[1]))
    velocity = np.zeros_like(position)
    best, lowest = position.copy(), np.full(particles, np.inf)
    for _ in range(rounds):
        check_cancelled()
        costs = np.array([cost(point) for point in position])
        best[costs < lowest], lowest = position[costs < lowest], np.minimum(costs, lowest)
        own, social = 1.49618 * generator.random((2, *position.shape))
        velocity = 0.7298 * velocity + own * (best - position) + social * (best[lowest.argmin()] - position)
        position = np.clip(position + velocity, *limits)
    return best[lowest.argmin()]


def _validation_cost(distances: Array, labels: Array, logs: Array) -> float:
    """Cross-validated hinge loss, from the squared distances. Counting errors instead would tie most of the swarm."""
    from sklearn.svm import SVC

    kernel, fold, loss = np.exp(-(2 ** logs[1]) * distances), np.arange(len(labels)) % _FOLDS, 0.0
    for held in (fold == index for index in range(_FOLDS)):
        machine = SVC(C=2 ** logs[0], kernel="precomputed").fit(kernel[~held][:, ~held], labels[~held])
        decision = kernel[held][:, ~held][:, machine.support_] @ machine.dual_coef_[0] + machine.intercept_[0]
        loss += np.maximum(1 - decision * (2 * labels[held] - 1), 0).sum()
    return loss / len(labels) + 0.003 * logs[1]  # Among near ties, the wider kernel is safer between the points.


@dataclass(frozen=True)
class RbfSvm:
    """A trained machine as plain arrays. `limits` (2, features) hold the training points.

    Its `vectors` and `gamma` are of the features divided by their `span`.
    """

    support_vectors: Array
    dual_coefficients: Array
    intercept: float
    penalty: float
    gamma: float
    feature_bounds: Array
    feature_scale: float

    @classmethod
    def fit(cls, points: Array, labels: Array, span: float = 1) -> RbfSvm:
        """Train on (n, features) points, with C and gamma found by particle swarm."""
        from sklearn.svm import SVC

        limits = np.stack([points.min(axis=0), points.max(axis=0)]).astype(np.float32)
        points = points / span
        distances = squared_distances(points.T, points)
        penalty, gamma = 2 ** particle_swarm(lambda logs: _validation_cost(distances, labels, logs), _SEARCH_LIMITS)
        machine = SVC(C=penalty, gamma=gamma).fit(points, labels)
        weights, intercept = machine.dual_coef_[0], float(machine.intercept_[0])
        return cls(machine.support_vectors_, weights, intercept, penalty, gamma, limits, span)

    def decision_function(self, features: Array) -> Array:
        """The decision function of (features, ...) by matrix products, positive for change.

        Features are held within the training range, because far outside it an RBF machine knows nothing.
        """
        points = features.reshape(len(features), -1)
        # exp(-gamma |x - v|^2) as the exponential of one product with (x, |x|^2, 1)
        ones = np.ones(len(self.support_vectors))
        factors = (
            np.column_stack(
                [
                    -2 * self.support_vectors / self.feature_scale,
                    ones / self.feature_scale**2,
                    (self.support_vectors**2).sum(axis=1),
                ]
            )
            * -self.gamma
        )
        factors, weights = factors.astype(np.float32), self.dual_coefficients.astype(np.float32)
        decision = np.empty(points.shape[1], np.float32)
        extended = np.ones((len(points) + 2, _PIXELS_PER_BLOCK), np.float32)
        low, high = (np.repeat(limit[:, None], _PIXELS_PER_BLOCK, axis=1) for limit in self.feature_bounds)
        # Denormal results are slow. Within the limits, most machines cannot give any.
        may_underflow = (
            self.gamma * np.square((self.feature_bounds[1] - self.feature_bounds[0]) / self.feature_scale).sum()
            > -_LEAST_EXPONENT
        )
        for start in range(0, len(decision), _PIXELS_PER_BLOCK):
            check_cancelled()
            part = decision[start : start + _PIXELS_PER_BLOCK]
            used = np.s_[:, : len(part)]
            block = extended[:-2][used]
            block[:] = points[:, start : start + len(part)]
            np.minimum(np.maximum(block, low[used], out=block), high[used], out=block)
            np.einsum("fn,fn->n", block, block, out=extended[-2, : len(part)])
            exponent = matmul(factors, extended[used])
            exponent = np.maximum(exponent, _LEAST_EXPONENT) if may_underflow else exponent
            np.einsum("v,vn->n", weights, np.exp(exponent, out=exponent), out=part)
        return (decision + self.intercept).reshape(features.shape[1:])

    def describe(self) -> dict[str, str]:
        return {
            tr("C and gamma found by the swarm"): format_numbers(self.penalty, self.gamma),
            tr("Support vectors"): str(len(self.support_vectors)),
        }
