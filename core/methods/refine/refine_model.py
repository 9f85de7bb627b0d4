"""Corrects any change map from a few examples.

1. `prior` says how sure the first map is of each pixel.
2. `looks` describes the ground, block by block.
3. `examples` turns the user's points, lines and polygons into clicks, and `patches` adds some where a click
   plainly means a whole field or roof.
4. `lesson` spreads the clicks to like ground.
5. `advice` finds the place where one more click would teach most.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from ...base.types import NODATA, Array, Shape
from ...base.windows import Tile, Window
from ...numerics.filters import box_kernel, correlate_separable, gaussian_blur, upsample_nearest
from ..method import Model, Prediction
from .block_features import FEATURE_BLOCK_SIDE, FEATURE_HALO, BlockMeans, FeatureExtractor
from .gaussian_process import GaussianProcess
from .input_map import TileWithMap
from .user_examples import UserExamples

_STEEPNESS = 4.0  # Of the curve that bounds a leaning, so that a sure pixel cannot spill over its neighbours
_EVENING_SIGMA, _FULLY_EVENED = 1.5, 0.1  # Pixels, and the correction from which that blur acts in full
_HIGHEST_SCORE = 16.0


@dataclass(frozen=True)
class RefineModel(Model):
    """It predicts the `MappedTile`s of a scene of this `shape`. A score above 1 is change."""

    extractor: FeatureExtractor
    posterior: GaussianProcess
    examples: UserExamples
    shape: Shape
    halo = FEATURE_HALO + 2 * FEATURE_BLOCK_SIDE
    threshold = 1.0

    def predict(self, tile: Tile) -> Prediction:
        tile = cast(TileWithMap, tile)
        blocks, prior = BlockMeans.from_tile(tile.images), self.extractor.compute_prior(tile)
        wanted, by_block = (
            blocks.has_data & self._inner_blocks(tile.window),
            np.zeros(blocks.has_data.shape, np.float32),
        )
        by_block[wanted] = self.posterior.predict_corrections(
            self.extractor.extract(tile, blocks, prior).compress(wanted)
        )
        return self.apply_corrections(tile, prior, by_block)

    def apply_corrections(self, tile: TileWithMap, prior: Array, by_block: Array) -> Prediction:
        """From the corrections of a tile's blocks to its pixels, where the examples have the last word."""
        leaning = _leaning(prior, by_block, tile.valid)
        labels = self.examples.read(tile.window)
        labelled = labels != NODATA
        leaning[labelled] = 2.0 * labels[labelled] - 1
        score = np.exp(leaning * np.float32(np.log(_HIGHEST_SCORE)))
        return Prediction(score > self.threshold, score)

    def _inner_blocks(self, window: Window) -> Array:
        """The others only lend their looks, unless the scene ends there."""
        inner = np.zeros([-(-side // FEATURE_BLOCK_SIDE) for side in window.shape], bool)
        top, left, bottom, right = FEATURE_HALO // FEATURE_BLOCK_SIDE * np.not_equal(window, Window.whole(self.shape))
        inner[top : len(inner) - bottom, left : inner.shape[1] - right] = True
        return inner

    def describe(self) -> dict[str, str]:
        return {}


def _leaning(prior: Array, by_block: Array, valid: Array) -> Array:
    """Each pixel's corrected leaning, from -1 to 1. Specks are evened out only where the examples have a say."""
    correction = correlate_separable(
        upsample_nearest(by_block, FEATURE_BLOCK_SIDE, prior.shape), box_kernel(FEATURE_BLOCK_SIDE // 2)
    )
    leaning = np.tanh(_STEEPNESS * (prior + correction))
    evening = np.minimum(np.abs(correction) * (1 / _FULLY_EVENED), 1)
    return leaning + evening * (gaussian_blur(leaning, valid, _EVENING_SIGMA) - leaning)
