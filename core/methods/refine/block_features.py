"""What the ground looks like, block by block: its colour, texture and change, near and around."""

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

FEATURE_BLOCK_SIDE = 4  # Pixels: halved twice. Blocks of 2 or 3 correct no better, and take much longer.
_FINE_SIGMA, _COARSE_SIGMA = 1.0, 3.0  # Sigmas, in blocks
FEATURE_HALO = 10 * FEATURE_BLOCK_SIDE  # Of the wider blur and a gradient, in pixels
_COMPONENTS = 3
_FAINTEST_COMPONENT, _FAINTEST_TEXTURE = 0.1, 0.1  # Of the first component, and of the mean texture
_FARTHEST = 4  # Deviations, at which a component is cut off

_PLANES = (
    *(f"{image} {number + 1}" for image in ("before", "after", "difference") for number in range(_COMPONENTS)),
    "texture before",
    "texture after",
    "prior",
)
FEATURE_NAMES = tuple(f"{plane}, {extent}" for extent in ("fine", "coarse") for plane in _PLANES)


def block_window(pixel: Sequence[int], margin: int, shape: Shape) -> Window:
    """A pixel's own block, and a margin of whole blocks."""
    top, left = (index // FEATURE_BLOCK_SIDE * FEATURE_BLOCK_SIDE for index in pixel)
    return Window(top, left, top + FEATURE_BLOCK_SIDE, left + FEATURE_BLOCK_SIDE).padded(margin).clipped(shape)


class BlockMeans(NamedTuple):
    """A tile's means over blocks. `imaged` masks those of which the images hold any pixel."""

    before: Array
    after: Array
    textures: Array
    has_data: Array

    @classmethod
    def from_tile(cls, tile: Tile) -> BlockMeans:
        (before, halves), (after, _) = (downsample_by_two(image, tile.valid) for image in tile.dates)
        steepness = np.stack([vector_norm(central_differences(image.sum(axis=0), halves)) for image in (before, after)])
        (before, imaged), (after, _), (textures, _) = (
            downsample_by_two(planes, halves) for planes in (before, after, steepness)
        )
        return cls(before, after, textures, imaged)

    @property
    def images(self) -> tuple[Array, Array, Array]:
        return self.before, self.after, self.after - self.before


@dataclass(frozen=True)
class FeatureScaler:
    """Scales the numbers by the scene's own variety, so that they compare on any sensor.

    Each date has its own `components`, as their difference has, so the two may come from unlike sensors.
    """

    components: tuple[PrincipalComponents | None, ...]
    texture_floors: Array

    @classmethod
    def fit(cls, pieces: Sequence[BlockMeans]) -> FeatureScaler:
        def in_a_row(images: Sequence[Array]) -> Array:
            return np.hstack([image[:, piece.has_data] for image, piece in zip(images, pieces)])[:, None]

        images = [in_a_row(parts) for parts in zip(*(piece.images for piece in pieces))]
        components = tuple(PrincipalComponents.fit(np.arange(image.shape[-1]), image) for image in images)
        textures = in_a_row([piece.textures for piece in pieces])
        return cls(components, _FAINTEST_TEXTURE * textures.mean(axis=-1, keepdims=True) + 1e-30)

    def whiten_difference(self, blocks: BlockMeans) -> Array:
        return _whitened(self.components[-1], blocks.after - blocks.before)

    def transform(self, blocks: BlockMeans, prior: Array) -> Array:
        """(`NAMES`, rows, columns), from a tile's blocks and their mean prior."""
        colours = [_whitened(components, image) for components, image in zip(self.components, blocks.images)]
        planes = np.concatenate([*colours, blocks.textures, prior[None]])
        looks = np.stack([gaussian_blur(planes, blocks.has_data, sigma) for sigma in (_FINE_SIGMA, _COARSE_SIGMA)])
        textures = looks[:, -3:-1]
        np.log(textures / self.texture_floors + 1, out=textures)
        return looks.reshape(len(FEATURE_NAMES), *prior.shape)


def _whitened(components: PrincipalComponents | None, image: Array) -> Array:
    """The leading components, each in its own deviations. Those that an image lacks are zero."""
    whitened = np.zeros((_COMPONENTS, *image.shape[1:]), np.float32)
    if components:
        deviations = np.hypot(components.component_stds, _FAINTEST_COMPONENT * components.component_stds[0])
        leading = (components.transform(image) / deviations)[:_COMPONENTS]
        whitened[: len(leading)] = np.clip(leading, -_FARTHEST, _FARTHEST)
    return whitened


class FeatureVectors(NamedTuple):
    """Pixels or blocks, by their `looks` (names, n), `positions` (row and column, n) and `priors` (n)."""

    features: Array
    positions: Array
    priors: Array

    @classmethod
    def concatenate(cls, parts: Sequence[FeatureVectors]) -> FeatureVectors:
        nothing = cls(*(np.zeros((*rows, 0), np.float32) for rows in ((len(FEATURE_NAMES),), (2,), ())))
        return cls(*map(np.hstack, zip(nothing, *parts)))

    def take(self, index: Any) -> FeatureVectors:
        return FeatureVectors(*(part[..., index] for part in self))

    def compress(self, mask: Array) -> FeatureVectors:
        """Those in a mask, of places that are laid out as planes."""
        indices = np.flatnonzero(mask)
        return FeatureVectors(*(take_pixels(part, indices) for part in self))


@dataclass(frozen=True)
class FeatureExtractor:
    """Turns a tile into the `Places` of its blocks."""

    scaler: FeatureScaler
    calibration: ScoreCalibration | None

    def compute_prior(self, tile: TileWithMap) -> Array:
        return estimate_prior(tile.change, tile.valid, tile.score, self.calibration)

    def extract(self, tile: TileWithMap, blocks: BlockMeans, prior: Array) -> FeatureVectors:
        """As planes, with the rows and columns of the blocks."""
        priors, _ = downsample_by_two(*downsample_by_two(prior, tile.has_data))
        corner = np.array(tile.window[:2], np.float32)[:, None, None] + (FEATURE_BLOCK_SIDE - 1) / 2
        return FeatureVectors(
            self.scaler.transform(blocks, priors),
            corner + FEATURE_BLOCK_SIDE * np.indices(priors.shape, np.float32),
            priors,
        )
