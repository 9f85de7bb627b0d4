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

from ...base.scene import NODATA, Array, Shape, Tile, Window
from ...numerics.blocks import enlarge, halved
from ...numerics.filters import blur, box_taps, separable
from ..method import Model, Prediction
from .examples import UserExamples
from .lesson import Lesson, Places
from .looks import BLOCK, REACH, Blocks, Looks
from .mapped import MappedTile
from .prior import ScoreScale, prior_of

_STEEPNESS = 4.0  # Of the curve that bounds a leaning, so that a sure pixel cannot spill over its neighbours
_EVENING_SIGMA, _FULLY_EVENED = 1.5, 0.1  # Pixels, and the correction from which that blur acts in full
_HIGHEST_SCORE = 16.0


@dataclass(frozen=True)
class Describer:
    """Turns a tile into the `Places` of its blocks."""

    looks: Looks
    scale: ScoreScale | None

    def prior(self, tile: MappedTile) -> Array:
        return prior_of(tile.change, tile.valid, tile.score, self.scale)

    def places(self, tile: MappedTile, blocks: Blocks, prior: Array) -> Places:
        """As planes, with the rows and columns of the blocks."""
        priors, _ = halved(*halved(prior, tile.imaged))
        corner = np.array(tile.window[:2], np.float32)[:, None, None] + (BLOCK - 1) / 2
        return Places(self.looks.of(blocks, priors), corner + BLOCK * np.indices(priors.shape, np.float32), priors)


@dataclass(frozen=True)
class RefineModel(Model):
    """It predicts the `MappedTile`s of a scene of this `shape`. A score above 1 is change."""

    describer: Describer
    lesson: Lesson
    examples: UserExamples
    shape: Shape
    halo = REACH + 2 * BLOCK
    threshold = 1.0

    def predict(self, tile: Tile) -> Prediction:
        tile = cast(MappedTile, tile)
        blocks, prior = Blocks.of(tile.images), self.describer.prior(tile)
        wanted, by_block = blocks.imaged & self._inner_blocks(tile.window), np.zeros(blocks.imaged.shape, np.float32)
        by_block[wanted] = self.lesson.corrections(self.describer.places(tile, blocks, prior).in_a_row(wanted))
        return self.finish(tile, prior, by_block)

    def finish(self, tile: MappedTile, prior: Array, by_block: Array) -> Prediction:
        """From the corrections of a tile's blocks to its pixels, where the examples have the last word."""
        leaning = _leaning(prior, by_block, tile.valid)
        labels = self.examples.read(tile.window)
        labelled = labels != NODATA
        leaning[labelled] = 2.0 * labels[labelled] - 1
        score = np.exp(leaning * np.float32(np.log(_HIGHEST_SCORE)))
        return Prediction(score > self.threshold, score)

    def _inner_blocks(self, window: Window) -> Array:
        """The others only lend their looks, unless the scene ends there."""
        inner = np.zeros([-(-side // BLOCK) for side in window.shape], bool)
        top, left, bottom, right = REACH // BLOCK * np.not_equal(window, Window.whole(self.shape))
        inner[top : len(inner) - bottom, left : inner.shape[1] - right] = True
        return inner

    def describe(self) -> dict[str, str]:
        return {}


def _leaning(prior: Array, by_block: Array, valid: Array) -> Array:
    """Each pixel's corrected leaning, from -1 to 1. Specks are evened out only where the examples have a say."""
    correction = separable(enlarge(by_block, BLOCK, prior.shape), box_taps(BLOCK // 2))
    leaning = np.tanh(_STEEPNESS * (prior + correction))
    evening = np.minimum(np.abs(correction) * (1 / _FULLY_EVENED), 1)
    return leaning + evening * (blur(leaning, valid, _EVENING_SIGMA) - leaning)
