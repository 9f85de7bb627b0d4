"""Nielsen, "The regularized iteratively reweighted MAD method for change detection in multi- and hyperspectral
data" (2007)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..base.jobs import check_cancelled
from ..base.libraries import special
from ..base.messages import format_numbers, tr
from ..base.types import Array
from ..base.windows import Tile
from ..metadata.image_metadata import is_comparable_pair
from ..metadata.requirements import Requirements
from ..numerics.matrices import fit_pca, matmul, matmul_transposed, project_bands
from ..numerics.thresholds import Histogram, otsu_threshold
from ..preprocess.sampling import Sample
from .method import Method, Model, Prediction, bounded_field

_TOLERANCE = 1e-3
_MAX_VARIATES = 16  # With hundreds, those that hold only noise swamp the chi-square.


@dataclass(frozen=True)
class IrMad(Method):
    """One of the `iterations` is plain MAD. `regularization` is a ridge, as a share of each band's variance."""

    iterations: int = bounded_field(30, 1, 200)
    regularization: float = bounded_field(0.001, 0.0, 1.0)

    def requirements(self) -> Requirements:
        return replace(super().requirements(), accepts_multimodal=True)

    def fit(self, sample: Sample) -> IrMadModel:
        before, after = (sample.take_pixels(image, 100_000).astype(float) for image in (sample.before, sample.after))
        alike = is_comparable_pair(sample.metadata)
        first, second = [_reduction(before, after)] * 2 if alike else (_reduction(before), _reduction(after))
        stack = np.concatenate([matmul(first, before), matmul(second, after)])
        weights: Array = np.ones(stack.shape[1])
        earlier: Array = np.full(1, np.inf)
        for iteration in range(self.iterations):
            check_cancelled()
            mean, axes, correlations = mad_transform(stack, weights, self.regularization, len(first))
            chi_square = np.square(matmul(axes, stack - mean[:, None])).sum(axis=0)
            weights = special.chdtrc(len(axes), chi_square) + 1e-12  # The chance of no change
            if alike and not iteration:  # Widespread change would hide in the first, unweighted statistics for good.
                magnitude = np.linalg.norm(after - before, axis=0)
                weights *= magnitude <= np.median(magnitude)
            if np.abs(correlations - earlier).max() < _TOLERANCE:
                break
            earlier = correlations
        on_bands = np.hstack([axes[:, : len(first)] @ first, axes[:, len(first) :] @ second])
        return IrMadModel(
            on_bands, axes @ mean, correlations, otsu_threshold(Histogram.from_values(np.sqrt(chi_square)))
        )


def mad_transform(stack: Array, weights: Array, ridge: float, bands: int) -> tuple[Array, Array, Array]:
    """Weighted canonical correlation analysis of two dates stacked as rows, the earlier one's `bands` first.

    Returns the weighted mean, the axes that give the MAD variates with unit variance, and their correlations.
    """
    mean = stack @ weights / weights.sum()
    centred = stack - mean[:, None]
    covariance = matmul_transposed(centred * weights, centred) / weights.sum()
    first, second = _whitening(covariance[:bands, :bands], ridge), _whitening(covariance[bands:, bands:], ridge)
    left, correlations, right = np.linalg.svd(first @ covariance[:bands, bands:] @ second.T, full_matrices=False)
    axes = np.hstack([left.T @ first, -right @ second])
    variances = np.einsum("kb,bc,kc->k", axes, covariance, axes)
    return mean, axes / np.sqrt(np.maximum(variances, 1e-6))[:, None], correlations


def _whitening(covariance: Array, ridge: float) -> Array:
    variances, axes = np.linalg.eigh(covariance)
    return (axes / np.sqrt(np.maximum(variances, 0) + ridge + 1e-6)).T


def _reduction(*images: Array) -> Array:
    """From bands to standardised bands, less the directions that are empty or, with many bands, the faintest."""
    both = np.hstack([image - image.mean(axis=1, keepdims=True) for image in images])
    spread = both.std(axis=1)
    scale = np.where(spread > 1e-6 * spread.max(), spread, np.inf)
    _, variances, axes = fit_pca(both / scale[:, None])
    return axes[variances >= 1e-6 * variances[0]][:_MAX_VARIATES] / scale


@dataclass(frozen=True)
class IrMadModel(Model):
    """The score is the root of the chi-square statistic of the MAD variates."""

    axes: Array
    centre: Array
    correlations: Array
    threshold: float
    halo = 0

    def variates(self, before: Array, after: Array) -> Array:
        first, second = np.split(self.axes, 2, axis=1)
        return ((project_bands(first, before) + project_bands(second, after)).T - self.centre.astype(np.float32)).T

    def predict(self, tile: Tile) -> Prediction:
        variates = self.variates(tile.before, tile.after)
        score = np.sqrt(np.einsum("k...,k...->...", variates, variates))
        return Prediction(score > self.threshold, score)

    def describe(self) -> dict[str, str]:
        return {
            tr("Canonical correlations"): format_numbers(*self.correlations),
            tr("Otsu's threshold on the root of chi-square"): format_numbers(self.threshold),
        }
