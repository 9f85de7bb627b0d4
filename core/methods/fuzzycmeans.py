"""Fuzzy c-means on the change magnitude, as Ye and Chen compare with."""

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


@dataclass(frozen=True)
class FuzzyCMeans(Method):
    """Two fuzzy clusters; `fuzziness` is the exponent m."""

    fuzziness: float = bounded_field(2.0, 1.1, 10.0)

    def fit(self, sample: Sample) -> FuzzyCMeansModel:
        histogram = Histogram.from_values(sample.take_pixels(sample.magnitude()))
        start = np.quantile(histogram.centres, [[0.25], [0.75]])
        centres = fuzzy_c_means(
            histogram.centres[None], histogram.counts, start, 200, 1e-3 * histogram.bin_width, self.fuzziness
        )
        return FuzzyCMeansModel(np.sort(centres, axis=0), self.fuzziness)


@dataclass(frozen=True)
class FuzzyCMeansModel(Model):
    """The score is the membership of the changed cluster, held at 0 and 1 beyond the two centres."""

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
