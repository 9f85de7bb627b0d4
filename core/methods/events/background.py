"""Background change: what illumination and season did outside the event, and which of several applies where.

Descriptors are those of `pixel_features`, for the blocks of pixels that the network sees. To choose among backgrounds,
the log bands with which they begin suffice.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...base.libraries import special
from ...base.types import Array
from ...numerics.filters import block_mean, correlate_separable, gaussian_kernel, upsample_nearest
from ...numerics.matrices import matmul, matmul_transposed, vector_norm

RIDGE_STD = 0.1  # The square root of the ridge penalty of the background regression, in log units
MIN_RESIDUAL_STD = 0.02  # In log units
_INLIER_FRACTION = 0.8
_TRIMMING_ITERATIONS = 3
_OUTLIER_STD = 1.0  # A change is never less likely than the peak of a Gaussian so wide, in log units.

# The Gaussian windows over which a background is chosen
NARROW_WINDOW = gaussian_kernel(1.5)  # Over cells of 2 blocks
WIDE_CELL_BLOCKS = 8
WIDE_WINDOW = gaussian_kernel(1.5, radius=3)
ASSIGNMENT_HALO = 48  # Pixels: the radius of the wide window


@dataclass(frozen=True)
class BackgroundChange:
    """What illumination and season did outside the event: a linear model of the change in the log bands.

    The expected change is `mean_change + slopes @ (before - mean_before)`. `whitening` scales the residual to unit
    covariance, and `log_residual_std` is the mean logarithm of its principal standard deviations. `before_whitening`
    does the same for the earlier log bands less their mean.
    """

    mean_before: Array
    mean_change: Array
    slopes: Array
    whitening: Array
    log_residual_std: float
    before_whitening: Array

    @classmethod
    def fit(cls, descriptors: Array) -> BackgroundChange:
        """Fit by iteratively trimmed ridge regression, to the (descriptors, n) of pixels that are not the event."""
        log_bands = descriptors[: len(descriptors) // 2].astype(float)
        before, after = np.split(log_bands, 2)
        change = after - before
        identity = np.eye(len(before))
        # Even the first iteration is trimmed, or melted snow would set the slopes.
        distances = vector_norm(change - np.median(change, axis=1, keepdims=True))
        for _ in range(_TRIMMING_ITERATIONS):
            inliers = distances <= np.quantile(distances, _INLIER_FRACTION)
            mean_before = before[:, inliers].mean(axis=1, keepdims=True)
            mean_change = change[:, inliers].mean(axis=1, keepdims=True)
            predictors = before - mean_before
            targets = change - mean_change
            precision = np.linalg.inv(_covariance(predictors, predictors, inliers) + RIDGE_STD**2 * identity)
            slopes = _covariance(targets, predictors, inliers) @ precision
            residuals = targets - matmul(slopes, predictors)
            whitening = _whitening(_covariance(residuals, residuals, inliers), MIN_RESIDUAL_STD)
            distances = vector_norm(matmul(whitening, residuals))
        log_residual_std = -float(np.linalg.slogdet(whitening)[1]) / len(before)
        before_whitening = _whitening(_covariance(predictors, predictors, np.ones_like(inliers)), RIDGE_STD)
        return cls(mean_before, mean_change, slopes, whitening, log_residual_std, before_whitening)

    def residuals(self, descriptors: Array) -> Array:
        """Return each pixel's change less the expected change, as (bands, n), from (descriptors, n)."""
        before, after = np.split(descriptors[: 2 * len(self.slopes)], 2)
        return after - before - self.mean_change - matmul(self.slopes, before - self.mean_before)

    def change_log_likelihood(self, descriptors: Array) -> Array:
        """Return the log-likelihood of each pixel's change, up to a constant.

        It has a floor that all backgrounds share, so that a pixel of the event favours none of them.
        """
        log_likelihood = _gaussian_log_density(self.residuals(descriptors), self.whitening)
        return np.maximum(log_likelihood, -len(self.slopes) * np.log(_OUTLIER_STD))

    def before_log_likelihood(self, descriptors: Array) -> Array:
        """Return the log-likelihood of each pixel's earlier log bands, up to a constant."""
        return _gaussian_log_density(descriptors[: len(self.slopes)] - self.mean_before, self.before_whitening)

    @property
    def mean_descriptor(self) -> Array:
        """The descriptors of an average background pixel, as a column."""
        return np.vstack([self.mean_before, self.mean_before + self.mean_change] * 2)


def _covariance(first: Array, second: Array, mask: Array) -> Array:
    """Return the cross-covariance of two sets of centred (values, n) points, over those in the mask."""
    return matmul_transposed(first * mask, second) / mask.sum()


def _whitening(covariance: Array, min_std: float) -> Array:
    """Return the symmetric inverse square root of a covariance matrix, to which a variance of `min_std`² is added."""
    variances, axes = np.linalg.eigh(covariance)
    return axes / np.sqrt(variances + min_std**2) @ axes.T


def _gaussian_log_density(centred: Array, whitening: Array) -> Array:
    whitened = matmul(whitening, centred)
    return np.linalg.slogdet(whitening)[1] - np.einsum("bn,bn->n", whitened, whitened) / 2


def assign_backgrounds(backgrounds: Sequence[BackgroundChange], descriptors: Array, valid: Array) -> Array:
    """Return the index of the background that best explains each block's surroundings, as (rows, columns).

    Each background's posterior probability is averaged over a narrow and over a wide window, and the two are
    multiplied. The narrow one places a seam sharply. The wide one keeps the faint rim of an event, which may resemble
    another region's background, with its own region.
    """
    if len(backgrounds) == 1:
        return np.zeros(valid.shape, np.uint8)
    cell_valid = valid[::2, ::2]
    points = descriptors[:, ::2, ::2].reshape(len(descriptors), -1)
    log_likelihoods = [one.change_log_likelihood(points) + one.before_log_likelihood(points) for one in backgrounds]
    posteriors = (
        special.softmax(np.array(log_likelihoods, np.float32), axis=0).reshape(-1, *cell_valid.shape) * cell_valid
    )
    # Missing pixels have no probability, and `argmax` needs no normalising.
    narrow = correlate_separable(posteriors, NARROW_WINDOW)
    wide = correlate_separable(block_mean(posteriors, WIDE_CELL_BLOCKS // 2), WIDE_WINDOW)
    scores = narrow * upsample_nearest(wide, WIDE_CELL_BLOCKS // 2, cell_valid.shape)
    return upsample_nearest(scores.argmax(axis=0).astype(np.uint8), 2, valid.shape)
