"""Predicts the corrected map tile by tile: the input map's prior plus the residuals of the Gaussian process."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from ...base.types import NODATA, Array, Shape
from ...base.windows import Tile, Window
from ...metadata.scene import Scene
from ...numerics.filters import box_kernel, correlate_separable, gaussian_blur, upsample_nearest
from ..events.severity_and_water import ClassRule
from ..method import Model, Prediction
from .block_features import FEATURE_BLOCK_SIDE, FEATURE_HALO, BlockMeans, FeatureExtractor
from .gaussian_process import GaussianProcess
from .input_map import TileWithMap
from .user_examples import UserExamples

_TANH_GAIN = 4.0  # The tanh bounds each value before smoothing, so that a confident pixel cannot swamp its neighbours.
_SMOOTHING_SIGMA = 1.5  # Pixels
_FULL_SMOOTHING_RESIDUAL = 0.1  # The size of residual from which the smoothing applies in full
_MAX_SCORE = 16.0


@dataclass(frozen=True)
class RefineModel(Model):
    """Corrects the tiles of a `SceneWithMap` of this `shape`. Its score runs from 1/16 to 16, and above 1 is change."""

    extractor: FeatureExtractor
    posterior: GaussianProcess
    examples: UserExamples
    shape: Shape
    halo = FEATURE_HALO + 2 * FEATURE_BLOCK_SIDE
    threshold = 1.0

    def predict(self, tile: Tile) -> Prediction:
        """Predict the residual of each block that has image data, and correct the tile's pixels by them."""
        tile = cast(TileWithMap, tile)
        blocks = BlockMeans.from_tile(tile.images)
        prior = self.extractor.compute_prior(tile)
        is_predicted = blocks.has_data & self._mask_inner_blocks(tile.window)
        vectors = self.extractor.extract(tile, blocks, prior).compress(is_predicted)
        block_residuals = np.zeros(is_predicted.shape, np.float32)
        block_residuals[is_predicted] = self.posterior.predict_residuals(vectors)
        return self.apply_residuals(tile, prior, block_residuals)

    def apply_residuals(self, tile: TileWithMap, prior: Array, block_residuals: Array) -> Prediction:
        """Add the blocks' residuals to the pixels' prior, and then force every pixel of an example to its label."""
        corrected = _correct_prior(prior, block_residuals, tile.valid)
        labels = self.examples.read(tile.window)
        is_labelled = labels != NODATA
        corrected[is_labelled] = 2.0 * labels[is_labelled] - 1
        score = np.exp(corrected * np.float32(np.log(_MAX_SCORE)))
        return Prediction(score > self.threshold, score)

    def _mask_inner_blocks(self, window: Window) -> Array:
        """Mask the blocks outside the features' halo. There is no halo on a side where the scene ends."""
        inner = np.zeros([-(-side // FEATURE_BLOCK_SIDE) for side in window.shape], bool)
        has_halo = np.not_equal(window, Window.whole(self.shape))
        top, left, bottom, right = np.where(has_halo, FEATURE_HALO // FEATURE_BLOCK_SIDE, 0)
        inner[top : inner.shape[0] - bottom, left : inner.shape[1] - right] = True
        return inner

    def describe(self) -> dict[str, str]:
        return {}


@dataclass(frozen=True)
class RefineModelWithClasses(Model):
    """Adds severity or water classes to a corrected map.

    They come from `images`, the same pair as the event's detector reads it. The correction sees normalised values,
    which have no physical scale.
    """

    model: Model
    images: Scene
    class_rule: ClassRule
    halo = RefineModel.halo
    threshold = RefineModel.threshold

    def predict(self, tile: Tile) -> Prediction:
        """Correct a tile, and classify those of its pixels that the images show."""
        images = self.images.read(cast(TileWithMap, tile).window)
        classes, _ = self.class_rule.classify(self.class_rule.normaliser.transform(images), images.valid)
        if classes is not None:
            classes[:, ~images.valid] = NODATA
        return self.model.predict(tile)._replace(classes=classes)

    def describe(self) -> dict[str, str]:
        return {}


def _correct_prior(prior: Array, block_residuals: Array, valid: Array) -> Array:
    """Return tanh(gain * (prior + residual)) for each pixel, from -1 to 1.

    It is smoothed in proportion to the residual, so the map keeps its fine detail where the examples have no effect.
    """
    residuals = upsample_nearest(block_residuals, FEATURE_BLOCK_SIDE, prior.shape)
    residuals = correlate_separable(residuals, box_kernel(FEATURE_BLOCK_SIDE // 2))
    corrected = np.tanh(_TANH_GAIN * (prior + residuals))
    smoothing_weight = np.minimum(np.abs(residuals) * (1 / _FULL_SMOOTHING_RESIDUAL), 1)
    return corrected + smoothing_weight * (gaussian_blur(corrected, valid, _SMOOTHING_SIGMA) - corrected)
