"""The sample: the part of a scene on which every scene-wide quantity is fitted.

A small scene is its own sample. A large one does not fit in memory, and scattered pixels would not do, because methods
use neighbourhoods. So square windows are drawn from it (`window_selection` chooses them) and laid side by side as a
mosaic, which a method treats like any other image.

`WeightedPixels` is a further, stratified subsample of that, for methods that must see enough pixels of rare change.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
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
_MOSAIC_COLUMNS = 8  # Windows in each row of the mosaic
STRATUM_COUNT = 12
PIXELS_PER_STRATUM = 1000


@dataclass(frozen=True)
class Sample(Tile):
    """The preprocessed tile that a method is fitted on: a whole small scene, or a mosaic of windows from a large one.

    Windows with much change are oversampled. So filters may use every valid pixel, but statistics must either use only
    the `representative` pixels, as `take_pixels` does, or be weighted by `area_weights`.

    Attributes
    ----------
    representative
        A (rows, columns) mask that randomly drops pixels of oversampled windows in proportion, so that unweighted
        statistics over it represent the scene.
    area_weights
        For each pixel, the number of the scene's pixels that it stands for.
    invariant
        The pseudo-invariant pixels.
    conversion
        The conversion that led from the raw values to these.
    metadata
        The metadata of both images.
    clip_outliers
        Whether extreme values are clipped, both in the images and by `outlier_bound`.
    """

    date_groups: Array | None = field()  # Without its default, so that required fields can follow
    representative: Array
    area_weights: Array
    invariant: InvariantPixels
    conversion: ValueConversion
    metadata: PairMetadata
    clip_outliers: bool

    @classmethod
    def from_tile(
        cls,
        raw: Tile,
        representative: Array,
        metadata: PairMetadata,
        normalization: Normalization,
        clip_outliers: bool = True,
        area_weights: Array | None = None,
    ) -> Sample:
        """Fit the conversion of values on a raw tile, and apply it. The weights default to 1."""
        conversion, invariant = ValueConversion.fit(raw, representative, metadata, normalization)
        tile = conversion.apply(raw)
        if clip_outliers:
            _clip_outliers(tile, representative)
        if area_weights is None:
            area_weights = np.ones(representative.shape, np.float32)
        planes = *tile.dates, tile.valid, tile.date_groups
        return cls(*planes, representative, area_weights, invariant, conversion, metadata, clip_outliers)

    def take_pixels(self, image: Array, limit: int = 300_000) -> Array:
        """Return up to `limit` representative pixels of a (..., rows, columns) image as (..., n).

        Every call with the same limit takes the same pixels.
        """
        if limit not in self._indices_by_limit:
            self._indices_by_limit[limit] = subsample_indices(self.representative, limit, len(self.before))
        return take_pixels(image, self._indices_by_limit[limit])

    def magnitude(self) -> Array:
        """Return the change magnitude. It is cached, and therefore read-only."""
        return self._magnitude

    def magnitude_outlier_bound(self) -> float:
        """Return the change magnitude above which pixels are outliers."""
        return self.outlier_bound(self.take_pixels(self.magnitude()))

    def outlier_bound(self, values: Array) -> float:
        """Return the value above which pixels are outliers, or the maximum if outliers are not clipped."""
        return upper_outlier_bound(values) if self.clip_outliers else float(values.max())

    def histogram(self, values: Array) -> Histogram:
        """Return the histogram of values, with bins from their minimum to their outlier bound."""
        return Histogram.from_values(values, limits=(float(values.min()), self.outlier_bound(values)))

    @cached_property
    def _indices_by_limit(self) -> dict[int, Array]:
        return {}

    @cached_property
    def _magnitude(self) -> Array:
        magnitude = super().magnitude()
        magnitude.setflags(write=False)
        return magnitude


@dataclass(frozen=True)
class SamplePlan:
    """The windows of a scene that make up its sample.

    They are squares of `side` pixels, or, if `side` is 0, one window of the whole scene. A window's weight is the
    valid area that it stands for, divided by its own.
    """

    windows: list[Window]
    weights: list[float]
    side: int = 0

    def read(self, scene: Scene, runner: Runner) -> tuple[Tile, Array]:
        """Read the windows into one tile, and return it with the mask of its representative pixels."""
        tiles = list(runner.map(scene.read, self.windows))
        if self.side:
            tiles = [replace(tile, valid=_add_gutter(tile.valid)) for tile in tiles]
        # A nearly empty window can have a huge weight, so the median and not the maximum sets the scale.
        keep_probabilities = np.divide(self.weights, np.median(self.weights))
        generator = np.random.default_rng(0)
        representative = [
            tile.valid & (generator.random(tile.valid.shape) < probability)
            for tile, probability in zip(tiles, keep_probabilities)
        ]
        before = self.mosaic([tile.before for tile in tiles])
        after = self.mosaic([tile.after for tile in tiles])
        valid = self.mosaic([tile.valid for tile in tiles])
        groups = [tile.date_groups for tile in tiles if tile.date_groups is not None]
        return Tile(before, after, valid, self.mosaic(groups) if groups else None), self.mosaic(representative)

    @property
    def area_weights(self) -> Array:
        """The weight of each pixel's window, as (rows, columns) in the layout of the sample."""
        parts = [np.full(window.shape, weight, np.float32) for window, weight in zip(self.windows, self.weights)]
        return self.mosaic(parts)

    def mosaic(self, parts: list[Array]) -> Array:
        """Lay out one array for each window as in the sample. Windows cut by the scene's edge are padded with zeros."""
        if not self.side:
            return parts[0]
        mosaic_rows = math.ceil(len(parts) / _MOSAIC_COLUMNS)
        shape = (mosaic_rows * self.side, _MOSAIC_COLUMNS * self.side)
        mosaic = np.zeros(parts[0].shape[:-2] + shape, parts[0].dtype)
        for part, slot in zip(parts, tile_windows(shape, self.side)):
            rows, columns = part.shape[-2:]
            mosaic[slot.slices][..., :rows, :columns] = part
        return mosaic


@dataclass(frozen=True)
class WeightedPixels:
    """A stratified subsample of some thousands of pixels that represents a whole scene, however rare its change is.

    `indices` are flat indices into the sample, and `valid` is the sample's mask. `area_weights` are inverse-probability
    weights: the number of the scene's pixels that each stands for.
    """

    indices: Array
    area_weights: Array
    valid: Array

    @classmethod
    def draw(cls, sample: Sample, *planes: Array) -> WeightedPixels:
        """Draw valid pixels, stratified by each of several (rows, columns) planes of evidence for change.

        The range of each plane is cut into equal intervals. Each gives about `PIXELS_PER_STRATUM` pixels, or all that
        it has. A pixel's inclusion probability is the highest that any plane gives it.
        """
        indices = np.flatnonzero(sample.valid)
        probabilities = np.zeros(len(indices), np.float32)
        for plane in planes:
            values = take_pixels(plane, indices)
            strata = ((values - values.min()) * ((STRATUM_COUNT - 0.5) / (np.ptp(values) + 1e-6))).astype(np.uint8)
            by_stratum = (PIXELS_PER_STRATUM / np.maximum(np.bincount(strata), PIXELS_PER_STRATUM)).astype(np.float32)
            np.maximum(probabilities, by_stratum.take(strata), out=probabilities)
        drawn = np.flatnonzero(hash_indices(indices) <= probabilities * 2**32)
        area_weights = take_pixels(sample.area_weights, indices[drawn]) / probabilities[drawn].astype(float)
        return cls(indices[drawn], area_weights, sample.valid)

    def reweighted(self, factors: Array) -> WeightedPixels:
        """Return the same pixels with their weights multiplied by n factors."""
        return replace(self, area_weights=self.area_weights * factors)

    def take(self, image: Array) -> Array:
        """Return these pixels of a (..., rows, columns) image as (..., n)."""
        return take_pixels(image, self.indices)

    def take_from_blocks(self, image: Array, side: int) -> Array:
        """Return these pixels' values from a plane that has one value for each square block of `side` pixels."""
        rows, columns = np.divmod(self.indices, self.valid.shape[1])
        return image[rows // side, columns // side]

    def mean(self, values: Array, mask: Array | bool = True) -> float:
        """Return the area-weighted mean of n values, or of those in a mask. It is 0 if the mask is empty."""
        return float(np.sum(values * self.area_weights, where=mask) / (np.sum(self.area_weights, where=mask) or 1))

    def area(self, mask: Array) -> float:
        """Return the number of the scene's pixels that the pixels in a mask stand for."""
        return float(self.area_weights[mask].sum())


def max_sample_pixels(bands: int) -> int:
    """Return the largest size of a sample. It ignores the memory setting, which must not alter a fit."""
    return min(_MAX_PIXELS, _MAX_VALUES // bands)


def _clip_outliers(tile: Tile, representative: Array) -> None:
    """Clip in place the values far outside the range of both dates, so that they cannot form a class of their own."""
    indices = subsample_indices(representative, 200_000, len(tile.before))
    before, after = (take_pixels(image, indices) for image in tile.dates)
    if is_mostly_noise(np.linalg.norm(after - before, axis=0)):
        return  # The extremes are all the change that there is.
    lows, highs = zip(outlier_bounds(before), outlier_bounds(after))
    low = np.minimum(*lows).astype(np.float32)[:, None, None]
    high = np.maximum(*highs).astype(np.float32)[:, None, None]
    for image in tile.dates:
        np.clip(image, low, high, out=image)
        if not tile.valid.all():
            image *= tile.valid  # Invalid pixels must stay zero.


def _add_gutter(valid: Array) -> Array:
    """Mark a window's last row and column as invalid, so that filters do not take the mosaic's seams for edges."""
    with_gutter = valid.copy()
    with_gutter[-1] = False
    with_gutter[:, -1] = False
    return with_gutter if with_gutter.sum() > 0.7 * valid.sum() else valid  # A sliver needs all its pixels.
