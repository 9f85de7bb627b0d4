"""Nielsen, "The regularized iteratively reweighted MAD method for change detection in multi- and hyperspectral data"."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..clustering import project
from ..libraries import special
from ..messages import tr
from ..method import Method, Prediction, numbers, setting
from ..sampling import Sample
from ..scene import Array, Tile
from ..thresholds import Histogram, otsu

_TOLERANCE = 1e-3


@dataclass(frozen=True)
class IrMad(Method):
    """One of the `iterations` is plain MAD. `regularization` is a ridge, as a share of each band's variance."""

    iterations: int = setting(30, 1, 200)
    regularization: float = setting(0.001, 0.0, 1.0)

    def fit(self, sample: Sample) -> IrMadModel:
        before, after = (sample.values(image, 100_000) for image in (sample.before, sample.after))
        weights, earlier = np.ones(before.shape[1]), np.inf
        for _ in range(self.iterations):
            model = mad_transform(before, after, weights, self.regularization)
            distance = model.distance(before, after)
            weights = (
                special.chdtrc(len(model.correlations), distance.astype(float) ** 2) + 1e-12
            )  # Chance of no change
            if np.abs(model.correlations.sum() - earlier) < _TOLERANCE:
                break
            earlier = model.correlations.sum()
        return replace(model, threshold=otsu(Histogram.of(distance)))


def mad_transform(before: Array, after: Array, weights: Array, ridge: float) -> IrMadModel:
    """Weighted canonical correlation analysis. The differences of its variates are scaled to unit variance."""
    stack = np.concatenate([before, after]).astype(float)
    mean = stack @ weights / weights.sum()
    stack -= mean[:, None]
    covariance, bands = (stack * weights) @ stack.T / weights.sum(), len(before)
    overall = stack.var(axis=1).reshape(2, bands)
    first, second = (
        _whitening(covariance[:bands, :bands], ridge, overall),
        _whitening(covariance[bands:, bands:], ridge, overall),
    )
    left, correlations, right = np.linalg.svd(first @ covariance[:bands, bands:] @ second.T)
    axes = np.hstack([left.T @ first, -right @ second])
    variances = np.einsum("kb,bc,kc->k", axes, covariance, axes)
    kept = variances > 1e-9 * variances.max()  # Constant and repeated bands give empty variates.
    if not kept.any():
        kept[:] = True
    axes = axes[kept] / np.sqrt(np.maximum(variances[kept], 1e-6))[:, None]
    return IrMadModel(axes, axes @ mean, correlations[kept], np.inf)


def _whitening(covariance: Array, ridge: float, overall: Array) -> Array:
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-6 * overall.max(axis=0)) + 1e-12 * overall.max() + 1e-30)
    variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    return (axes / np.sqrt(np.maximum(variances, 0) + ridge + 1e-6)).T / scale


@dataclass(frozen=True)
class IrMadModel:
    """The score is the root of the chi-square statistic of the MAD variates."""

    axes: Array
    centre: Array
    correlations: Array
    threshold: float
    halo = 0

    def variates(self, before: Array, after: Array) -> Array:
        first, second = np.split(self.axes, 2, axis=1)
        return ((project(first, before) + project(second, after)).T - self.centre.astype(np.float32)).T

    def distance(self, before: Array, after: Array) -> Array:
        variates = self.variates(before, after)
        return np.sqrt(np.einsum("k...,k...->...", variates, variates))

    def predict(self, tile: Tile) -> Prediction:
        score = self.distance(tile.before, tile.after)
        return Prediction(score > self.threshold, score)

    def describe(self) -> dict[str, str]:
        return {
            tr("Canonical correlations"): numbers(*self.correlations[:16]),
            tr("Otsu's threshold on the root of chi-square"): numbers(self.threshold),
        }
