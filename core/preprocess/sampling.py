"""The sample: the part of a scene on which every scene-wide quantity is fitted.

A small scene is its own sample. A large one does not fit in memory, and scattered pixels would not do, because methods
look at neighbourhoods. So square windows are drawn from it (`survey` chooses them) and laid side by side as a mosaic,
which a method treats like any other image.

A few thousand weighted pixels that stand for a whole scene, however rare its change is.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.options import Normalization
from ..base.runner import Runner
from ..base.types import Array
from ..base.windows import Tile, Window, tile_windows
from ..metadata.image_metadata import PairMetadata
from ..metadata.scene import Scene
from ..numerics.matrices import hash_indices, outlier_bounds, subsample_indices, take_pixels
from ..numerics.thresholds import Histogram, is_mostly_noise, upper_outlier_bound
from .conversion import ValueConversion
from .invariant_pixels import InvariantPixels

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

    representative: Array
    area_weights: Array
    invariant: InvariantPixels
    conversion: ValueConversion
    metadata: PairMetadata
    clip_outliers: bool

    @classmethod
    def from_tile(
        cls,
        stored: Tile,
        counted: Array,
        records: PairMetadata,
        normalization: Normalization,
        clip_outliers: bool = True,
        area_weights: Array | None = None,
    ) -> Sample:
        """Fit the conversion, and apply it."""
        conversion, ground = ValueConversion.fit(stored, counted, records, normalization)
        tile = conversion.apply(stored)
        if clip_outliers:
            _clip_extremes(tile, counted)
        area_weights = np.ones(counted.shape, np.float32) if area_weights is None else area_weights
        return cls(
            tile.before, tile.after, tile.valid, counted, area_weights, ground, conversion, records, clip_outliers
        )

    def take_pixels(self, image: Array, limit: int = 300_000) -> Array:
        """Up to `limit` counted pixels of a (..., rows, columns) image as (..., n); the same ones on every call."""
        if limit not in self._chosen:
            self._chosen[limit] = subsample_indices(self.representative, limit, len(self.before))
        return take_pixels(image, self._chosen[limit])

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

    def magnitude_outlier_bound(self) -> float:
        """The change magnitude above which pixels are outliers."""
        return self.outlier_bound(self.take_pixels(self.magnitude()))

    def outlier_bound(self, values: Array) -> float:
        return upper_outlier_bound(values) if self.clip_outliers else float(values.max())

    def histogram(self, values: Array) -> Histogram:
        return Histogram.from_values(values, limits=(float(values.min()), self.outlier_bound(values)))


def _clip_extremes(tile: Tile, counted: Array) -> None:
    """Move values far outside both dates' usual range in, so that they cannot form a class of their own."""
    chosen = subsample_indices(counted, 200_000, len(tile.before))
    before, after = take_pixels(tile.before, chosen), take_pixels(tile.after, chosen)
    if is_mostly_noise(np.linalg.norm(after - before, axis=0)):
        return  # The extremes are all the change that there is.
    lows, highs = zip(outlier_bounds(before), outlier_bounds(after))
    low, high = (limit.astype(np.float32)[:, None, None] for limit in (np.minimum(*lows), np.maximum(*highs)))
    for image in (tile.before, tile.after):
        np.clip(image, low, high, out=image)
        if not tile.valid.all():
            image *= tile.valid


def max_sample_pixels(bands: int) -> int:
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
    def area_weights(self) -> Array:
        """See `Sample`."""
        return self.mosaic([np.full(one.shape, weight, np.float32) for one, weight in zip(self.windows, self.weights)])

    def mosaic(self, parts: list[Array]) -> Array:
        """Lay out one array for each window as in the sample. Windows cut by the scene's edge are padded with zeros."""
        if not self.side:
            return parts[0]
        mosaic_rows = -(-len(parts) // _MOSAIC_COLUMNS)
        shape = (mosaic_rows * self.side, _MOSAIC_COLUMNS * self.side)
        whole = np.zeros(parts[0].shape[:-2] + shape, parts[0].dtype)
        for part, slot in zip(parts, tile_windows(shape, self.side)):
            rows, columns = part.shape[-2:]
            whole[slot.slices][..., :rows, :columns] = part
        return whole


def _with_gutter(valid: Array) -> Array:
    """A line of missing pixels keeps the seam between two windows from passing for an edge."""
    framed = valid.copy()
    framed[-1] = framed[:, -1] = False
    return framed if framed.sum() > 0.7 * valid.sum() else valid  # A sliver needs all its pixels.


STRATUM_COUNT, PIXELS_PER_STRATUM = 12, 1000


@dataclass(frozen=True)
class WeightedPixels:
    """`places` are flat indices into the sample, and `areas` the number of the scene's pixels that each stands for."""

    indices: Array
    area_weights: Array
    valid: Array  # The sample's mask

    @classmethod
    def draw(cls, sample: Sample, *planes: Array) -> WeightedPixels:
        """The range of each plane of evidence is cut into levels, and each level gives as many pixels as the next."""
        places = np.flatnonzero(sample.valid)
        chances = np.zeros(len(places), np.float32)
        for plane in planes:
            values = take_pixels(plane, places)
            levels = ((values - values.min()) * ((STRATUM_COUNT - 0.5) / (np.ptp(values) + 1e-6))).astype(np.uint8)
            by_level = (PIXELS_PER_STRATUM / np.maximum(np.bincount(levels), PIXELS_PER_STRATUM)).astype(np.float32)
            np.maximum(chances, by_level.take(levels), out=chances)
        drawn = np.flatnonzero(hash_indices(places) <= chances * 2**32)
        return cls(
            places[drawn], take_pixels(sample.area_weights, places[drawn]) / chances[drawn].astype(float), sample.valid
        )

    def reweighted(self, factors: Array) -> WeightedPixels:
        return replace(self, area_weights=self.area_weights * factors)

    def take(self, image: Array) -> Array:
        """From (..., rows, columns) to (..., n)."""
        return take_pixels(image, self.indices)

    def take_from_blocks(self, image: Array, side: int) -> Array:
        """From a plane with one value for each square block of pixels."""
        rows, columns = np.divmod(self.indices, self.valid.shape[1])
        return image[rows // side, columns // side]

    def mean(self, values: Array, chosen: Array | bool = True) -> float:
        """Over the area of all, or of those in a mask; 0 if there is none."""
        return float(np.sum(values * self.area_weights, where=chosen) / (np.sum(self.area_weights, where=chosen) or 1))

    def area(self, chosen: Array) -> float:
        """Of those in a mask, in pixels of the scene."""
        return float(self.area_weights[chosen].sum())
