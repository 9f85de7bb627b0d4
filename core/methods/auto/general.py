"""Evidence of change of any kind. Its threshold lies between the unchanged ground and the scene's strong change.

Both depend little on how much of the scene has changed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...base.scene import Array
from ...numerics.blocks import enlarge
from ...numerics.vectors import project
from .difference import Measures


class GeneralWeights(NamedTuple):
    """Fitted weights. A pixel's strength is its size, plus its context times the weights for that.

    Strong change is the median strength if every pixel counts exp(`tilt` * strength) times, so that even rare change
    outweighs the ground's own tail.

    The threshold lies the share `towards_strong` of the way from the ground's strength to that of strong change, plus
    an `offset`, which `few_bands` raises: their noise has longer tails. In a quiet scene that would mark noise, so
    change must also pass a `floor`, or have a size that is `obvious`. The `sharpness` turns the excess into log-odds.
    """

    context: list[float]
    tilt: float
    towards_strong: float
    offset: float
    few_bands: float
    floor: float
    obvious: float
    sharpness: float

    def strength(self, measures: Measures) -> Array:
        context = project(np.array([self.context]), measures.context)[0]
        return measures.size + enlarge(context, 2, measures.size.shape)

    def cut(self, ground: float, strengths: Array, areas: Array, bands: int) -> float:
        """The threshold, from the median strength of the ground, and those of drawn pixels with their areas."""
        order = np.argsort(strengths)
        weights = np.cumsum((areas * np.exp(self.tilt * (strengths - strengths.max())))[order])
        strong = np.interp(weights[-1] / 2, weights, strengths[order])
        between = self.towards_strong * strong + (1 - self.towards_strong) * ground
        return float(between + self.offset + self.few_bands / np.sqrt(bands))

    def odds(self, size: Array, strength: Array, cut: float) -> Array:
        """Log-odds."""
        beyond_noise = np.maximum(strength - np.float32(self.floor), size - np.float32(self.obvious))
        return np.float32(self.sharpness) * np.minimum(strength - np.float32(cut), beyond_noise)
