"""A few thousand weighted pixels that stand for a whole scene, however rare its change is."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..base.scene import Array
from ..numerics.picking import lots, pick
from .sampling import Sample

LEVELS, PER_LEVEL = 12, 1000


@dataclass(frozen=True)
class WeightedPixels:
    """`places` are flat indices into the sample, and `areas` the number of the scene's pixels that each stands for."""

    places: Array
    areas: Array
    valid: Array  # The sample's mask

    @classmethod
    def draw(cls, sample: Sample, *planes: Array) -> WeightedPixels:
        """The range of each plane of evidence is cut into levels, and each level gives as many pixels as the next."""
        places = np.flatnonzero(sample.valid)
        chances = np.zeros(len(places), np.float32)
        for plane in planes:
            values = pick(plane, places)
            levels = ((values - values.min()) * ((LEVELS - 0.5) / (np.ptp(values) + 1e-6))).astype(np.uint8)
            by_level = (PER_LEVEL / np.maximum(np.bincount(levels), PER_LEVEL)).astype(np.float32)
            np.maximum(chances, by_level.take(levels), out=chances)
        drawn = np.flatnonzero(lots(places) <= chances * 2**32)
        return cls(places[drawn], pick(sample.areas, places[drawn]) / chances[drawn].astype(float), sample.valid)

    def reweighted(self, factors: Array) -> WeightedPixels:
        return replace(self, areas=self.areas * factors)

    def of(self, image: Array) -> Array:
        """From (..., rows, columns) to (..., n)."""
        return pick(image, self.places)

    def of_blocks(self, image: Array, side: int) -> Array:
        """From a plane with one value for each square block of pixels."""
        rows, columns = np.divmod(self.places, self.valid.shape[1])
        return image[rows // side, columns // side]

    def mean(self, values: Array, chosen: Array | bool = True) -> float:
        """Over the area of all, or of those in a mask; 0 if there is none."""
        return float(np.sum(values * self.areas, where=chosen) / (np.sum(self.areas, where=chosen) or 1))

    def area(self, chosen: Array) -> float:
        """Of those in a mask, in pixels of the scene."""
        return float(self.areas[chosen].sum())
