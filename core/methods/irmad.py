"""Change detection by iteratively reweighted multivariate alteration detection (IR-MAD).

It follows Nielsen, "The regularized iteratively reweighted MAD method for change detection in multi- and hyperspectral
data" (2007).
"""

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
from ..numerics.matrices import fit_pca, matmul, matmul_transposed, project_bands, vector_norm
from ..numerics.thresholds import Histogram, otsu_threshold
from ..preprocess.sampling import Sample
from .method import Method, Model, Prediction, bounded_field

_TOLERANCE = 1e-3  # Of the canonical correlations, between two iterations
_MAX_VARIATES = 16  # With hundreds, those that hold only noise swamp the chi-square statistic.


@dataclass(frozen=True)
class IrMad(Method):
    """Thresholds the chi-square statistic of the MAD variates. The two images may have different bands.

    Parameters
    ----------
    iterations : int, default 30
        The most iterations of reweighting. With 1, this is plain MAD.
    regularization : float, default 0.001
        The ridge term, as a fraction of each band's variance.
    """

    iterations: int = bounded_field(30, 1, 200)
    regularization: float = bounded_field(0.001, 0.0, 1.0)

    def requirements(self) -> Requirements:
        return replace(super().requirements(), accepts_multimodal=True)

    def fit(self, sample: Sample) -> IrMadModel:
        before, after = (sample.take_pixels(image, 100_000).astype(float) for image in sample.dates)
        is_comparable = is_comparable_pair(sample.metadata)
        if is_comparable:
            reduce_before = reduce_after = _fit_reduction(before, after)
        else:
            reduce_before = _fit_reduction(before)
            reduce_after = _fit_reduction(after)
        stack = np.concatenate([matmul(reduce_before, before), matmul(reduce_after, after)])
        split = len(reduce_before)

        weights: Array = np.ones(stack.shape[1])
        previous: Array = np.full(1, np.inf)
        for iteration in range(self.iterations):
            check_cancelled()
            mean, axes, correlations = mad_transform(stack, weights, self.regularization, split)
            chi_square = np.square(matmul(axes, stack - mean[:, None])).sum(axis=0)
            weights = special.chdtrc(len(axes), chi_square) + 1e-12  # The probability of no change
            if is_comparable and iteration == 0:  # Widespread change would hide in the unweighted statistics for good.
                magnitude = np.linalg.norm(after - before, axis=0)
                weights *= magnitude <= np.median(magnitude)
            if np.abs(correlations - previous).max() < _TOLERANCE:
                break
            previous = correlations

        band_axes = np.hstack([axes[:, :split] @ reduce_before, axes[:, split:] @ reduce_after])
        threshold = otsu_threshold(Histogram.from_values(np.sqrt(chi_square)))
        return IrMadModel(band_axes, axes @ mean, correlations, threshold)


@dataclass(frozen=True)
class IrMadModel(Model):
    """Scores a pixel by the square root of its chi-square statistic. `axes` is (variates, both dates' bands)."""

    axes: Array
    centre: Array
    correlations: Array
    threshold: float
    halo = 0

    def variates(self, before: Array, after: Array) -> Array:
        """Return the standardised MAD variates of two (bands, ...) images, as (variates, ...)."""
        before_axes, after_axes = np.split(self.axes, 2, axis=1)
        projected = project_bands(before_axes, before) + project_bands(after_axes, after)
        return (projected.T - self.centre.astype(np.float32)).T

    def predict(self, tile: Tile) -> Prediction:
        score = vector_norm(self.variates(tile.before, tile.after))
        return Prediction(score > self.threshold, score)

    def describe(self) -> dict[str, str]:
        return {
            tr("Canonical correlations"): format_numbers(*self.correlations),
            tr("Otsu's threshold on the root of chi-square"): format_numbers(self.threshold),
        }


def mad_transform(stack: Array, weights: Array, ridge: float, bands: int) -> tuple[Array, Array, Array]:
    """Run a weighted canonical correlation analysis between the first `bands` rows of (features, n) and the others.

    Return the weighted mean, the axes that give MAD variates of unit variance, and the canonical correlations.
    """
    mean = stack @ weights / weights.sum()
    centred = stack - mean[:, None]
    covariance = matmul_transposed(centred * weights, centred) / weights.sum()
    first = _whitening(covariance[:bands, :bands], ridge)
    second = _whitening(covariance[bands:, bands:], ridge)
    left, correlations, right = np.linalg.svd(first @ covariance[:bands, bands:] @ second.T, full_matrices=False)
    axes = np.hstack([left.T @ first, -right @ second])
    variances = np.einsum("kb,bc,kc->k", axes, covariance, axes)
    return mean, axes / np.sqrt(np.maximum(variances, 1e-6))[:, None], correlations


def _whitening(covariance: Array, ridge: float) -> Array:
    variances, axes = np.linalg.eigh(covariance)
    return (axes / np.sqrt(np.maximum(variances, 0) + ridge + 1e-6)).T


def _fit_reduction(*images: Array) -> Array:
    """Return the matrix from (bands, n) pixels to the leading principal components of their standardised bands."""
    pooled = np.hstack([image - image.mean(axis=1, keepdims=True) for image in images])
    std = pooled.std(axis=1)
    scale = np.where(std > 1e-6 * std.max(), std, np.inf)  # Constant bands drop out.
    _, variances, axes = fit_pca(pooled / scale[:, None])
    return axes[variances >= 1e-6 * variances[0]][:_MAX_VARIATES] / scale
