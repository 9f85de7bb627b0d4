"""Change detection by fuzzy c-means on the change magnitude, a baseline of Ye and Chen."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.messages import format_numbers, tr
from ..base.types import Array
from ..base.windows import Tile
from ..numerics.classification import fuzzy_c_means, fuzzy_memberships
from ..numerics.thresholds import Histogram
from ..preprocess.sampling import Sample
from .method import Method, Model, Prediction, bounded_field

_MAX_ITERATIONS = 200


@dataclass(frozen=True)
class FuzzyCMeans(Method):
    """Splits the change magnitude into two fuzzy clusters.

    Parameters
    ----------
    fuzziness : float, default 2
        The exponent m of fuzzy c-means.
    """

    fuzziness: float = bounded_field(2.0, 1.1, 10.0)

    def fit(self, sample: Sample) -> FuzzyCMeansModel:
        histogram = Histogram.from_values(sample.take_pixels(sample.magnitude()))
        points = histogram.centres[None]
        initial = np.quantile(histogram.centres, [[0.25], [0.75]])
        tolerance = 1e-3 * histogram.bin_width
        centres = fuzzy_c_means(points, histogram.counts, initial, _MAX_ITERATIONS, tolerance, self.fuzziness)
        return FuzzyCMeansModel(np.sort(centres, axis=0), self.fuzziness)


@dataclass(frozen=True)
class FuzzyCMeansModel(Model):
    """Scores a pixel by its membership of the changed cluster, which stays at 0 and 1 beyond the two centres."""

    centres: Array
    fuzziness: float
    threshold = 0.5
    halo = 0

    def predict(self, tile: Tile) -> Prediction:
        magnitude = np.clip(tile.magnitude(), *self.centres.astype(np.float32))
        score = fuzzy_memberships(magnitude[None], self.centres, self.fuzziness)[1]
        return Prediction(score > self.threshold, score)

    def describe(self) -> dict[str, str]:
        return {tr("Cluster centres"): format_numbers(*self.centres[:, 0])}
