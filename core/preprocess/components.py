"""Principal component analysis of standardised bands, which reduces any number of bands in any units to a few."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.types import Array
from ..base.windows import row_strips
from ..numerics.matrices import fast_clip, fit_pca, project_bands, safe_ratio, take_pixels
from .sampling import Sample

MAX_COMPONENTS = 8
LEADING_COMPONENTS = 4  # For features that need only the strongest components
_MAX_Z_SCORE = 10  # Bands are clipped at this many standard deviations from their mean.
_WINSORIZED_PERCENT = 0.5  # At either end of each band, while fitting


@dataclass(frozen=True)
class PrincipalComponents:
    """The leading principal components of the standardised bands, scaled so that their variances sum to about 1.

    `axes` is (components, bands), and the means and standard deviations are (n, 1, 1). A constant band has an infinite
    standard deviation, which gives it no weight.
    """

    band_means: Array
    band_stds: Array
    axes: Array
    component_stds: Array

    @classmethod
    def fit(cls, indices: Array, *images: Array) -> PrincipalComponents | None:
        """Fit on the pooled pixels of (bands, rows, columns) images at flat indices. Return None if no band varies."""
        pixels = np.hstack([take_pixels(image, indices) for image in images]).astype(float)
        limits = np.percentile(pixels, (_WINSORIZED_PERCENT, 100 - _WINSORIZED_PERCENT), axis=1, keepdims=True)
        winsorized = np.clip(pixels, *limits)
        pixels = np.where(np.ptp(winsorized, axis=1, keepdims=True) > 0, winsorized, pixels)
        varies = np.ptp(pixels, axis=1) > 0
        if not varies.any():
            return None
        band_count = varies.sum()
        band_stds = np.where(varies, pixels.std(axis=1), np.inf)
        _, variances, axes = fit_pca(pixels / band_stds[:, None])
        kept = np.flatnonzero(variances > 1e-6 * band_count)[:MAX_COMPONENTS]
        return cls(
            band_means=_per_plane(pixels.mean(axis=1)),
            band_stds=_per_plane(band_stds),
            axes=axes[kept] / np.sqrt(band_count),
            component_stds=_per_plane(np.sqrt(variances[kept] / band_count)),
        )

    def transform(self, image: Array, out: Array | None = None) -> Array:
        """Project a (bands, rows, columns) image to float32 (components, rows, columns)."""
        components = np.empty((len(self.axes), *image.shape[1:]), np.float32) if out is None else out
        # Standardising is linear, so it is folded into the weights, and only the clipping is done band by band.
        weights = (self.axes / self.band_stds.ravel()).astype(np.float32)
        projected_mean = project_bands(weights, self.band_means)
        low = self.band_means - _MAX_Z_SCORE * self.band_stds
        high = self.band_means + _MAX_Z_SCORE * self.band_stds
        for rows in row_strips(image):
            strip = image[:, rows]
            if (strip.min(axis=(1, 2)) < low.ravel()).any() or (strip.max(axis=(1, 2)) > high.ravel()).any():
                strip = fast_clip(strip, low, high)  # Few strips need it, and looking is faster.
            project_bands(weights, strip, components[:, rows])
            components[:, rows] -= projected_mean
        return components

    @property
    def grey_weights(self) -> Array:
        """The weights that combine the components into the mean of the standardised bands."""
        return self.axes.sum(axis=1)


def to_greyscale(sample: Sample) -> Array:
    """Return both dates as (2, rows, columns) sums of their bands, each divided by its pooled standard deviation."""
    pixels = np.hstack([sample.take_pixels(image, 5000) for image in sample.dates])
    weights = safe_ratio(np.ones(1), pixels.std(axis=1))
    return np.concatenate([project_bands(weights[None], image) for image in sample.dates])


def _per_plane(values: Array) -> Array:
    """Shape n values to broadcast over a float32 image of n planes."""
    return values.astype(np.float32)[:, None, None]
