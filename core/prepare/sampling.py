"""The sample: the part of a scene on which every scene-wide quantity is fitted.

A small scene is its own sample. A large one does not fit in memory, and scattered pixels would not do, because methods
look at neighbourhoods. So square windows are drawn from it (`survey` chooses them) and laid side by side as a mosaic,
which a method treats like any other image.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.options import Normalization
from ..base.record import Records
from ..base.runner import Runner
from ..base.scene import Array, Scene, Tile, Window, tiling
from ..numerics.picking import pick, scattered_indices
from ..numerics.robust import fences
from ..numerics.thresholds import Histogram, ceiling, mostly_noise
from .conversion import Conversion
from .ground import Ground

_MAX_PIXELS = 2**21
_MAX_VALUES = 14 * 2**20  # Pixels times bands
_MOSAIC_COLUMNS = 8


@dataclass(frozen=True)
class Sample(Tile):
    """One image to fit on: the whole scene if it is small, else a mosaic of windows from it.

    Filters may use every valid pixel. Statistics use the `counted` ones, which represent the scene without bias,
    or else weigh every pixel by its `areas`: the number of the scene's pixels that it stands for. If it
    `tames_outliers`, extreme values are clipped.
    """

    counted: Array
    areas: Array
    ground: Ground
    conversion: Conversion
    records: Records
    tames_outliers: bool

    @classmethod
    def of(
        cls,
        stored: Tile,
        counted: Array,
        records: Records,
        normalization: Normalization,
        tames_outliers: bool = True,
        areas: Array | None = None,
    ) -> Sample:
        """Fit the conversion, and apply it."""
        conversion, ground = Conversion.fit(stored, counted, records, normalization)
        tile = conversion.apply(stored)
        if tames_outliers:
            _clip_extremes(tile, counted)
        areas = np.ones(counted.shape, np.float32) if areas is None else areas
        return cls(tile.before, tile.after, tile.valid, counted, areas, ground, conversion, records, tames_outliers)

    def values(self, image: Array, limit: int = 300_000) -> Array:
        """Up to `limit` counted pixels of a (..., rows, columns) image as (..., n); the same ones on every call."""
        if limit not in self._chosen:
            self._chosen[limit] = scattered_indices(self.counted, limit, len(self.before))
        return pick(image, self._chosen[limit])

    @cached_property
    def _chosen(self) -> dict[int, Array]:
        return {}

    def magnitude(self) -> Array:
        """Computed once, and therefore read-only."""
        return self._magnitude

    @cached_property
    def _magnitude(self) -> Array:
        magnitude = super().magnitude()
        magnitude.setflags(write=False)
        return magnitude

    def magnitude_limit(self) -> float:
        """The change magnitude above which pixels are outliers."""
        return self.limit(self.values(self.magnitude()))

    def limit(self, values: Array) -> float:
        return ceiling(values) if self.tames_outliers else float(values.max())

    def histogram(self, values: Array) -> Histogram:
        return Histogram.of(values, limits=(float(values.min()), self.limit(values)))


def _clip_extremes(tile: Tile, counted: Array) -> None:
    """Move values far outside both dates' usual range in, so that they cannot form a class of their own."""
    chosen = scattered_indices(counted, 200_000, len(tile.before))
    before, after = pick(tile.before, chosen), pick(tile.after, chosen)
    if mostly_noise(np.linalg.norm(after - before, axis=0)):
        return  # The extremes are all the change that there is.
    lows, highs = zip(fences(before), fences(after))
    low, high = (limit.astype(np.float32)[:, None, None] for limit in (np.minimum(*lows), np.maximum(*highs)))
    for image in (tile.before, tile.after):
        np.clip(image, low, high, out=image)
        if not tile.valid.all():
            image *= tile.valid


def sample_pixels(bands: int) -> int:
    """The size of the sample. It does not follow the memory setting, which must not alter a fit."""
    return min(_MAX_PIXELS, _MAX_VALUES // bands)


@dataclass(frozen=True)
class SamplePlan:
    """Square windows of `side` pixels (0 for the whole scene), and how many times its own area each stands for."""

    windows: list[Window]
    weights: list[float]
    side: int = 0

    def read(self, scene: Scene, runner: Runner) -> tuple[Tile, Array]:
        """The sample as stored, and its counted pixels."""
        tiles = list(runner.map(scene.read, self.windows))
        if self.side:
            tiles = [replace(tile, valid=_with_gutter(tile.valid)) for tile in tiles]
        generator = np.random.default_rng(0)
        # A sliver of a cell would ask for more weight than its pixels can give, so the typical window sets the scale.
        shares = np.divide(self.weights, np.median(self.weights))
        counted = [tile.valid & (generator.random(tile.valid.shape) < share) for tile, share in zip(tiles, shares)]
        before = self.mosaic([tile.before for tile in tiles])
        after = self.mosaic([tile.after for tile in tiles])
        valid = self.mosaic([tile.valid for tile in tiles])
        return Tile(before, after, valid), self.mosaic(counted)

    @property
    def areas(self) -> Array:
        """See `Sample`."""
        return self.mosaic([np.full(one.shape, weight, np.float32) for one, weight in zip(self.windows, self.weights)])

    def mosaic(self, parts: list[Array]) -> Array:
        """Lay out one array for each window as in the sample. Windows cut by the scene's edge are padded with zeros."""
        if not self.side:
            return parts[0]
        mosaic_rows = -(-len(parts) // _MOSAIC_COLUMNS)
        shape = (mosaic_rows * self.side, _MOSAIC_COLUMNS * self.side)
        whole = np.zeros(parts[0].shape[:-2] + shape, parts[0].dtype)
        for part, slot in zip(parts, tiling(shape, self.side)):
            rows, columns = part.shape[-2:]
            whole[slot.slices][..., :rows, :columns] = part
        return whole


def _with_gutter(valid: Array) -> Array:
    """A line of missing pixels keeps the seam between two windows from passing for an edge."""
    framed = valid.copy()
    framed[-1] = framed[:, -1] = False
    return framed if framed.sum() > 0.7 * valid.sum() else valid  # A sliver needs all its pixels.
