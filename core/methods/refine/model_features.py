"""Computes the features of a saved model, also for synthetic pairs in which nothing changed.

A tile with new buildings often has none that stood on both dates. A model of that tile alone would learn "a building
on the later date", and mark every building in town. So its training data are augmented: a changed block is also shown
with the same date on both sides, as unchanged. The correlation of the dates tells such pairs apart in any light.

These features give a stored model its meaning. Changing them needs a new format version in `model_file.py`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...base.types import Array
from ...numerics.filters import gaussian_blur
from .block_features import FEATURE_NAMES, BlockMeans, FeatureExtractor, FeatureScaler, FeatureVectors
from .input_map import TileWithMap

UNCHANGED_VARIANT_COUNT = 4  # Of `synthesise_unchanged`
_CORRELATION_SIGMA = 2.0  # Blocks

# Inverse length scales, by the first word of a feature's name. The prior is no feature, as it is the mean already.
_WEIGHTS = {"before": 0.25, "after": 0.375, "difference": 0.25, "texture": 0.5, "correlation": 1.5}
_SHARED_FEATURES = [index for index, name in enumerate(FEATURE_NAMES) if name.split()[0] in _WEIGHTS]
_NAMES = [*(FEATURE_NAMES[index] for index in _SHARED_FEATURES), "correlation"]
MODEL_FEATURE_WEIGHTS = {name: _WEIGHTS[name.split()[0]] for name in _NAMES}


@dataclass(frozen=True)
class ModelFeatureExtractor(FeatureExtractor):
    """Computes the features in the order of `MODEL_FEATURE_WEIGHTS`."""

    def extract(self, tile: TileWithMap, blocks: BlockMeans, prior: Array) -> FeatureVectors:
        vectors = super().extract(tile, blocks, prior)
        correlation = _correlate_dates(blocks, self.scaler)
        return vectors._replace(features=np.concatenate([vectors.features[_SHARED_FEATURES], correlation[None]]))


def synthesise_unchanged(blocks: BlockMeans, scaler: FeatureScaler) -> Iterator[BlockMeans]:
    """Yield each date paired with itself: as it is, and with the other date's mean and standard deviation."""
    for date in (0, 1):
        image = blocks.images[date]
        own_means, own_stds = _band_statistics(scaler, date)
        other_means, other_stds = _band_statistics(scaler, 1 - date)
        gains = np.divide(other_stds, own_stds, out=np.ones_like(own_stds), where=np.isfinite(own_stds + other_stds))
        matched = (image - own_means) * gains + other_means
        for copy, gain in ((image, 1), (matched, gains.mean())):
            order = -1 if date else 1  # The original stays on its own date.
            before, after = (image, copy)[::order]
            textures = np.stack([blocks.textures[date], gain * blocks.textures[date]][::order])
            yield BlockMeans(before, after, textures, blocks.has_data)


def _band_statistics(scaler: FeatureScaler, date: int) -> tuple[Array, Array]:
    """Return a date's band means and standard deviations. The latter are infinite for a constant band."""
    components = scaler.components[date]
    if components is None:
        return np.zeros((1, 1, 1), np.float32), np.full((1, 1, 1), np.inf, np.float32)
    return components.band_means, components.band_stds


def _correlate_dates(blocks: BlockMeans, scaler: FeatureScaler) -> Array:
    """Return the local Pearson correlation of the dates' brightness, clipped at 0. A uniform area has none."""
    # Centring keeps the moments precise in float32.
    first, second = ((blocks.images[date] - _band_statistics(scaler, date)[0]).sum(axis=0) for date in (0, 1))
    products = np.stack([first, second, first * first, second * second, first * second])
    moments = gaussian_blur(products, blocks.has_data, _CORRELATION_SIGMA).astype(float)
    means = moments[:2]
    variances = np.maximum(moments[2:4] - means**2, 0) + scaler.texture_floors.astype(float) ** 2
    covariance = moments[4] - means[0] * means[1]
    return np.clip(covariance / np.sqrt(variances).prod(axis=0), 0, 1).astype(np.float32)
