"""A scene together with the map that is to be corrected: the first map."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ...base.messages import ChangeMapError, tr
from ...base.runner import Runner
from ...base.scene import CHANGED, NODATA, UNCHANGED, Array, DerivedScene, Scene, Shape, Thumbnail, Tile, Window, tiling
from ...prepare.survey import cell_counts

_SIDE = 1024  # Whole cells of any survey


class FirstMap(Protocol):
    """It lies on the scene's grid, and like a scene it is thread-safe and can be sent to another process."""

    def read(self, window: Window) -> Array:
        """0, 1 or NODATA."""

    def read_score(self, window: Window) -> Array | None:
        """Floats, NaN where missing. None if the map has no score."""


@dataclass(frozen=True)
class ArrayMap:
    """A first map that is already in memory."""

    change: Array
    score: Array | None = None

    @classmethod
    def of(cls, change: Any, score: Any, shape: Shape) -> ArrayMap:
        """From a caller's arrays, whose masked pixels are missing."""
        change = np.ma.asarray(change)
        if change.shape != shape or (score is not None and np.shape(score) != shape):
            raise ChangeMapError(
                tr("change and score must have the images' rows and columns, {0}.").format(shape), "map-shape-mismatch"
            )
        if not np.isin(change.compressed(), (UNCHANGED, CHANGED, NODATA)).all():
            raise ChangeMapError(
                tr("change must hold only 0, 1 for change, and 255 where it is missing."), "invalid-map-values"
            )
        score = None if score is None else np.ma.asarray(score, np.float32).filled(np.nan)
        return cls(np.where(np.ma.getmaskarray(change), np.uint8(NODATA), change.data).astype(np.uint8), score)

    def read(self, window: Window) -> Array:
        return self.change[window.slices]

    def read_score(self, window: Window) -> Array | None:
        return None if self.score is None else self.score[window.slices]


def survey_map(first_map: FirstMap, scene: Scene, side: int, runner: Runner) -> tuple[Array, Array]:
    """A `Survey` that need not read the images: the first map tells where the valid pixels and the change are."""

    def counts_in(window: Window) -> Array:
        change = first_map.read(window)
        return np.stack([cell_counts(change != NODATA, side), cell_counts(change == CHANGED, side)])

    windows, counts = tiling(scene.shape, _SIDE), Thumbnail(scene.shape, side)
    for window, part in zip(windows, runner.map(counts_in, windows)):
        counts.place(window, part)
    mapped, changed = counts.pixels
    return mapped, changed / np.maximum(mapped, 1)


@dataclass(frozen=True)
class WithinMap(DerivedScene):
    """What the first map left out, such as masked cloud, is left out of the images too."""

    first_map: FirstMap

    def read(self, window: Window) -> Tile:
        tile = self.scene.read(window)
        return replace(tile, valid=tile.valid & (self.first_map.read(window) != NODATA))


@dataclass(frozen=True)
class MappedTile(Tile):
    """Its `valid` pixels are those of the first map, so that none is lost. The images hold the `imaged` ones."""

    imaged: Array
    window: Window
    change: Array
    score: Array | None

    @property
    def images(self) -> Tile:
        return Tile(self.before, self.after, self.imaged)


@dataclass(frozen=True)
class MappedScene(DerivedScene):
    first_map: FirstMap

    def read(self, window: Window) -> MappedTile:
        tile, change, score = self.scene.read(window), self.first_map.read(window), self.first_map.read_score(window)
        return MappedTile(tile.before, tile.after, change != NODATA, tile.valid, window, change, score)
