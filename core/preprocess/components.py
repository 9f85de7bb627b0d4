"""Reduces any number of bands, in any units, to a few components."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.types import Array
from ..base.windows import row_strips
from ..numerics.matrices import fit_pca, project_bands, safe_ratio, take_pixels
from .sampling import Sample

MAX_COMPONENTS, LEADING_COMPONENTS = 8, 4  # Components
_FARTHEST = 10  # Deviations from its mean, at which a band is cut off
_TRIMMED = 0.5  # Percent at either end


def to_greyscale(sample: Sample) -> Array:
    """Both dates as grey images on one scale, in which every band that varies counts alike."""
    weights = safe_ratio(np.ones(1), np.hstack([sample.take_pixels(image, 5000) for image in sample.dates]).std(axis=1))
    return np.concatenate([project_bands(weights[None], image) for image in sample.dates])


@dataclass(frozen=True)
class PrincipalComponents:
    """The leading principal components of the standardised bands. Their variances sum to about 1."""

    band_means: Array
    band_stds: Array
    axes: Array
    component_stds: Array

    @classmethod
    def fit(cls, places: Array, *images: Array) -> PrincipalComponents | None:
        """From the pixels at some flat indices. None if no band varies there."""
        pixels = np.hstack([take_pixels(image, places) for image in images]).astype(float)
        trimmed = np.clip(pixels, *np.percentile(pixels, (_TRIMMED, 100 - _TRIMMED), axis=1, keepdims=True))
        pixels = np.where(np.ptp(trimmed, axis=1, keepdims=True) > 0, trimmed, pixels)
        varying = np.ptp(pixels, axis=1) > 0
        if not varying.any():
            return None
        spread = np.where(varying, pixels.std(axis=1), np.inf)
        _, variances, axes = fit_pca(pixels / spread[:, None])
        kept, count = np.flatnonzero(variances > 1e-6 * varying.sum())[:MAX_COMPONENTS], varying.sum()
        columns = pixels.mean(axis=1), spread, np.sqrt(variances[kept] / count)
        centre, spread, deviations = (column.astype(np.float32)[:, None, None] for column in columns)
        return cls(centre, spread, axes[kept] / np.sqrt(count), deviations)

    def transform(self, image: Array, out: Array | None = None) -> Array:
        components = np.empty((len(self.axes), *image.shape[1:]), np.float32) if out is None else out
        # Standardising is linear, so the axes take it over, and only the cut is left to do band by band.
        weights = (self.axes / self.band_stds.ravel()).astype(np.float32)
        origin, reach = project_bands(weights, self.band_means), _FARTHEST * self.band_stds
        for rows in row_strips(image):
            held = np.clip(image[:, rows], self.band_means - reach, self.band_means + reach)
            project_bands(weights, held, components[:, rows])
            components[:, rows] -= origin
        return components

    @property
    def grey_weights(self) -> Array:
        """They lead from the components to the mean of the standardised bands."""
        return self.axes.sum(axis=1)
