"""Computes the features that the Gaussian process compares: one vector for each block of 4 x 4 pixels.

They are three whitened principal components of each date and of their difference, each date's texture (gradient
magnitude) and the input map's prior, all smoothed at two scales.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...base.types import Array, Shape
from ...base.windows import Tile, Window
from ...numerics.filters import central_differences, downsample_by_two, gaussian_blur
from ...numerics.matrices import take_pixels, vector_norm
from ...preprocess.components import PrincipalComponents
from .input_map import ScoreCalibration, TileWithMap, estimate_prior

FEATURE_BLOCK_SIDE = 4  # Pixels, from halving twice. Blocks of 2 or 3 correct no better, and take much longer.
FEATURE_HALO = 10 * FEATURE_BLOCK_SIDE  # Pixels around a block that the coarse blur and the gradient read
_BLUR_SIGMAS = {"fine": 1.0, "coarse": 3.0}  # Blocks
_COMPONENT_COUNT = 3
_COMPONENT_STD_FLOOR = 0.1  # Fraction of the first component's standard deviation; keeps noise from being amplified
_TEXTURE_FLOOR = 0.1  # Fraction of the scene's mean texture
_MAX_Z_SCORE = 4

_PLANE_NAMES = (
    *(f"{image} {number + 1}" for image in ("before", "after", "difference") for number in range(_COMPONENT_COUNT)),
    "texture before",
    "texture after",
    "prior",
)
FEATURE_NAMES = tuple(f"{plane}, {scale}" for scale in _BLUR_SIGMAS for plane in _PLANE_NAMES)


class FeatureVectors(NamedTuple):
    """The inputs of the Gaussian process for n pixels or blocks.

    `features` is (features, n), `positions` is (2, n) as row and column in the scene's pixels, and `priors` is (n,).
    For a whole tile, (block rows, block columns) takes the place of n.
    """

    features: Array
    positions: Array
    priors: Array

    @classmethod
    def empty(cls) -> FeatureVectors:
        """Return a set of no vectors."""
        return cls(np.zeros((len(FEATURE_NAMES), 0), np.float32), np.zeros((2, 0), np.float32), np.zeros(0, np.float32))

    @classmethod
    def concatenate(cls, parts: Sequence[FeatureVectors]) -> FeatureVectors:
        """Join any number of sets into one."""
        return cls(*map(np.hstack, zip(*parts))) if parts else cls.empty()

    def take(self, index: Any) -> FeatureVectors:
        """Return the vectors at some indices or in a slice."""
        return FeatureVectors(*(array[..., index] for array in self))

    def compress(self, mask: Array) -> FeatureVectors:
        """Flatten a tile's vectors to those in a (block rows, block columns) mask."""
        indices = np.flatnonzero(mask)
        return FeatureVectors(*(take_pixels(array, indices) for array in self))


@dataclass(frozen=True)
class FeatureExtractor:
    """Computes a tile's prior and feature vectors.

    `calibration` is None if the map has no usable score. A `prior_weight` under 1 shrinks the prior towards 0.
    """

    scaler: FeatureScaler
    calibration: ScoreCalibration | None
    prior_weight: float = 1.0

    def compute_prior(self, tile: TileWithMap) -> Array:
        """Return each pixel's prior, from -1 to 1."""
        return self.prior_weight * estimate_prior(tile.change, tile.valid, tile.score, self.calibration)

    def extract(self, tile: TileWithMap, blocks: BlockMeans, prior: Array) -> FeatureVectors:
        """Return the vectors of a tile's blocks, laid out as (..., block rows, block columns)."""
        block_priors = average_blocks(prior, tile.has_data)
        first_centre = np.array(tile.window[:2], np.float32)[:, None, None] + (FEATURE_BLOCK_SIDE - 1) / 2
        centres = first_centre + FEATURE_BLOCK_SIDE * np.indices(block_priors.shape, np.float32)
        return FeatureVectors(self.scaler.transform(blocks, block_priors), centres, block_priors)


class BlockMeans(NamedTuple):
    """A tile's block means, each (planes, block rows, block columns): both dates' bands, and their two textures.

    `has_data` masks the blocks in which the images have any valid pixel.
    """

    before: Array
    after: Array
    textures: Array
    has_data: Array

    @classmethod
    def from_tile(cls, tile: Tile) -> BlockMeans:
        """Average a tile over blocks. Texture is the gradient magnitude of the bands' sum, at half resolution."""
        half_before, half_valid = downsample_by_two(tile.before, tile.valid)
        half_after, _ = downsample_by_two(tile.after, tile.valid)
        gradients = [
            vector_norm(central_differences(image.sum(axis=0), half_valid)) for image in (half_before, half_after)
        ]
        before, has_data = downsample_by_two(half_before, half_valid)
        after, _ = downsample_by_two(half_after, half_valid)
        textures, _ = downsample_by_two(np.stack(gradients), half_valid)
        return cls(before, after, textures, has_data)

    def take(self, rows: Array, columns: Array) -> BlockMeans:
        """Return n blocks as a tile of one row."""
        return BlockMeans(*(array[..., None, rows, columns] for array in self))

    @property
    def images(self) -> tuple[Array, Array, Array]:
        """Both dates and their difference."""
        return self.before, self.after, self.after - self.before


@dataclass(frozen=True)
class FeatureScaler:
    """Standardises the features by the scene's own statistics, so that one set of kernel weights suits any sensor.

    `components` holds a separate PCA for each date and for their difference (None for a constant image), so the dates
    may come from different sensors.
    """

    components: tuple[PrincipalComponents | None, ...]
    texture_floors: Array

    @classmethod
    def fit(cls, samples: Sequence[BlockMeans]) -> FeatureScaler:
        """Fit the three PCAs and each date's texture floor to the valid blocks of some windows."""

        def pool_valid_blocks(images: Sequence[Array]) -> Array:
            """Join one image of each sample into a (planes, 1, n) image."""
            return np.hstack([image[:, sample.has_data] for image, sample in zip(images, samples)])[:, None]

        images = [pool_valid_blocks(parts) for parts in zip(*(sample.images for sample in samples))]
        components = tuple(PrincipalComponents.fit(np.arange(image.shape[-1]), image) for image in images)
        textures = pool_valid_blocks([sample.textures for sample in samples])
        return cls(components, _TEXTURE_FLOOR * textures.mean(axis=-1, keepdims=True) + 1e-30)

    def transform(self, blocks: BlockMeans, block_priors: Array) -> Array:
        """Return the features as (features, block rows, block columns), in the order of `FEATURE_NAMES`."""
        whitened = [_whiten(components, image) for components, image in zip(self.components, blocks.images)]
        planes = np.concatenate([*whitened, blocks.textures, block_priors[None]])
        features = np.stack([gaussian_blur(planes, blocks.has_data, sigma) for sigma in _BLUR_SIGMAS.values()])
        textures = features[:, -3:-1]
        np.log(textures / self.texture_floors + 1, out=textures)
        return features.reshape(len(FEATURE_NAMES), *block_priors.shape)

    def whiten_difference(self, blocks: BlockMeans) -> Array:
        """Return the leading components of the dates' difference as z-scores, unsmoothed."""
        return _whiten(self.components[-1], blocks.after - blocks.before)


def average_blocks(plane: Array, valid: Array) -> Array:
    """Return a plane's mean over the valid pixels of each block, by halving it twice as `BlockMeans` does."""
    means, _ = downsample_by_two(*downsample_by_two(plane, valid))
    return means


def block_window(pixel: Sequence[int], margin: int, shape: Shape) -> Window:
    """Return the window of a pixel's block, padded by `margin` pixels (whole blocks) and clipped to the scene."""
    top, left = (index // FEATURE_BLOCK_SIDE * FEATURE_BLOCK_SIDE for index in pixel)
    return Window(top, left, top + FEATURE_BLOCK_SIDE, left + FEATURE_BLOCK_SIDE).padded(margin).clipped(shape)


def enclosing_block_window(pixels: Sequence[Sequence[int]], margin: int, shape: Shape) -> Window:
    """Return the smallest window that holds the `block_window` of each of these pixels."""
    first, last = (block_window(extreme(pixels, axis=0).tolist(), margin, shape) for extreme in (np.min, np.max))
    return first.union(last)


def _whiten(components: PrincipalComponents | None, image: Array) -> Array:
    """Return an image's leading principal components as clipped z-scores. Components that it lacks are zero."""
    whitened = np.zeros((_COMPONENT_COUNT, *image.shape[1:]), np.float32)
    if components is not None:
        stds = np.hypot(components.component_stds, _COMPONENT_STD_FLOOR * components.component_stds[0])
        z_scores = (components.transform(image) / stds)[:_COMPONENT_COUNT]
        whitened[: len(z_scores)] = np.clip(z_scores, -_MAX_Z_SCORE, _MAX_Z_SCORE)
    return whitened
