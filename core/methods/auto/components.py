"""Reduces any number of bands, in any units, to a few components."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...base.scene import Array, strips
from ...numerics.picking import pick
from ...numerics.robust import safe_ratio
from ...numerics.vectors import principal_axes, project
from ...prepare.sampling import Sample

COMPARED, LEADING = 8, 4  # Components
_FARTHEST = 10  # Deviations from its mean, at which a band is cut off
_TRIMMED = 0.5  # Percent at either end


def greys_of(sample: Sample) -> Array:
    """Both dates as grey images on one scale, in which every band that varies counts alike."""
    weights = safe_ratio(np.ones(1), np.hstack([sample.values(image, 5000) for image in sample.dates]).std(axis=1))
    return np.concatenate([project(weights[None], image) for image in sample.dates])


@dataclass(frozen=True)
class Components:
    """The leading principal components of the standardised bands. Their variances sum to about 1."""

    centre: Array
    spread: Array
    axes: Array
    deviations: Array

    @classmethod
    def fit(cls, places: Array, *images: Array) -> Components | None:
        """From the pixels at some flat indices. None if no band varies there."""
        pixels = np.hstack([pick(image, places) for image in images]).astype(float)
        trimmed = np.clip(pixels, *np.percentile(pixels, (_TRIMMED, 100 - _TRIMMED), axis=1, keepdims=True))
        pixels = np.where(np.ptp(trimmed, axis=1, keepdims=True) > 0, trimmed, pixels)
        varying = np.ptp(pixels, axis=1) > 0
        if not varying.any():
            return None
        spread = np.where(varying, pixels.std(axis=1), np.inf)
        _, variances, axes = principal_axes(pixels / spread[:, None])
        kept, count = np.flatnonzero(variances > 1e-6 * varying.sum())[:COMPARED], varying.sum()
        columns = pixels.mean(axis=1), spread, np.sqrt(variances[kept] / count)
        centre, spread, deviations = (column.astype(np.float32)[:, None, None] for column in columns)
        return cls(centre, spread, axes[kept] / np.sqrt(count), deviations)

    def of(self, image: Array, out: Array | None = None) -> Array:
        components = np.empty((len(self.axes), *image.shape[1:]), np.float32) if out is None else out
        # Standardising is linear, so the axes take it over, and only the cut is left to do band by band.
        weights = (self.axes / self.spread.ravel()).astype(np.float32)
        origin, reach = project(weights, self.centre), _FARTHEST * self.spread
        for rows in strips(image):
            held = np.clip(image[:, rows], self.centre - reach, self.centre + reach)
            project(weights, held, components[:, rows])
            components[:, rows] -= origin
        return components

    @property
    def grey_weights(self) -> Array:
        """They lead from the components to the mean of the standardised bands."""
        return self.axes.sum(axis=1)
