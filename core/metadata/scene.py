"""A pair of images on one grid, and the rectangles in which it is read."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from ..base.types import Shape
from ..base.windows import Tile, Window
from .image_metadata import PairMetadata


class Scene(Protocol):
    """A source of tiles. `read` is thread-safe, and the scene can be sent to another process."""

    @property
    def shape(self) -> Shape: ...

    @property
    def bands(self) -> int: ...

    @property
    def metadata(self) -> PairMetadata: ...

    def read(self, window: Window) -> Tile: ...


@dataclass(frozen=True)
class ArrayScene:
    """A scene that is already in memory."""

    tile: Tile
    metadata: PairMetadata

    @property
    def shape(self) -> Shape:
        return self.tile.valid.shape

    @property
    def bands(self) -> int:
        return len(self.tile.before)

    def read(self, window: Window) -> Tile:
        return Tile(self.tile.before[window.slices], self.tile.after[window.slices], self.tile.valid[window.slices])


@dataclass(frozen=True)
class DerivedScene:
    """Base of the scenes that alter the tiles of another."""

    scene: Scene

    @property
    def shape(self) -> Shape:
        return self.scene.shape

    @property
    def bands(self) -> int:
        return self.scene.bands

    @property
    def metadata(self) -> PairMetadata:
        return self.scene.metadata
