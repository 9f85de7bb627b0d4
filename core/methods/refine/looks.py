"""What the ground looks like, block by block: its colour, texture and change, near and around."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...base.scene import Array, Shape, Tile, Window
from ...numerics.blocks import halved
from ...numerics.filters import blur, gradients
from ...numerics.vectors import length
from ..auto.components import Components

BLOCK = 4  # Pixels: halved twice. Blocks of 2 or 3 correct no better, and take much longer.
NEAR, AROUND = 1.0, 3.0  # Sigmas, in blocks
REACH = 10 * BLOCK  # Of the wider blur and a gradient, in pixels
_COMPONENTS = 3
_FAINTEST_COMPONENT, _FAINTEST_TEXTURE = 0.1, 0.1  # Of the first component, and of the mean texture
_FARTHEST = 4  # Deviations, at which a component is cut off

_PLANES = (
    *(f"{image} {number + 1}" for image in ("before", "after", "difference") for number in range(_COMPONENTS)),
    "texture before",
    "texture after",
    "first map",
)
NAMES = tuple(f"{plane}, {extent}" for extent in ("near", "around") for plane in _PLANES)


def blocks_around(pixel: Sequence[int], margin: int, shape: Shape) -> Window:
    """A pixel's own block, and a margin of whole blocks."""
    top, left = (index // BLOCK * BLOCK for index in pixel)
    return Window(top, left, top + BLOCK, left + BLOCK).grown(margin).clipped(shape)


class Blocks(NamedTuple):
    """A tile's means over blocks. `imaged` masks those of which the images hold any pixel."""

    before: Array
    after: Array
    textures: Array
    imaged: Array

    @classmethod
    def of(cls, tile: Tile) -> Blocks:
        (before, halves), (after, _) = (halved(image, tile.valid) for image in tile.dates)
        steepness = np.stack([length(gradients(image.sum(axis=0), halves)) for image in (before, after)])
        (before, imaged), (after, _), (textures, _) = (halved(planes, halves) for planes in (before, after, steepness))
        return cls(before, after, textures, imaged)

    @property
    def images(self) -> tuple[Array, Array, Array]:
        return self.before, self.after, self.after - self.before


@dataclass(frozen=True)
class Looks:
    """Scales the numbers by the scene's own variety, so that they compare on any sensor.

    Each date has its own `components`, as their difference has, so the two may come from unlike sensors.
    """

    components: tuple[Components | None, ...]
    faintest_textures: Array

    @classmethod
    def fit(cls, pieces: Sequence[Blocks]) -> Looks:
        def in_a_row(images: Sequence[Array]) -> Array:
            return np.hstack([image[:, piece.imaged] for image, piece in zip(images, pieces)])[:, None]

        images = [in_a_row(parts) for parts in zip(*(piece.images for piece in pieces))]
        components = tuple(Components.fit(np.arange(image.shape[-1]), image) for image in images)
        textures = in_a_row([piece.textures for piece in pieces])
        return cls(components, _FAINTEST_TEXTURE * textures.mean(axis=-1, keepdims=True) + 1e-30)

    def changes(self, blocks: Blocks) -> Array:
        return _whitened(self.components[-1], blocks.after - blocks.before)

    def of(self, blocks: Blocks, prior: Array) -> Array:
        """(`NAMES`, rows, columns), from a tile's blocks and their mean prior."""
        colours = [_whitened(components, image) for components, image in zip(self.components, blocks.images)]
        planes = np.concatenate([*colours, blocks.textures, prior[None]])
        looks = np.stack([blur(planes, blocks.imaged, sigma) for sigma in (NEAR, AROUND)])
        textures = looks[:, -3:-1]
        np.log(textures / self.faintest_textures + 1, out=textures)
        return looks.reshape(len(NAMES), *prior.shape)


def _whitened(components: Components | None, image: Array) -> Array:
    """The leading components, each in its own deviations. Those that an image lacks are zero."""
    whitened = np.zeros((_COMPONENTS, *image.shape[1:]), np.float32)
    if components:
        deviations = np.hypot(components.deviations, _FAINTEST_COMPONENT * components.deviations[0])
        leading = (components.of(image) / deviations)[:_COMPONENTS]
        whitened[: len(leading)] = np.clip(leading, -_FARTHEST, _FARTHEST)
    return whitened
