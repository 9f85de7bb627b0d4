"""Fuzzy c-means on the change magnitude, as Ye and Chen compare with."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.messages import numbers, tr
from ..base.scene import Array, Tile
from ..numerics.clustering import fuzzy_c_means, memberships
from ..numerics.thresholds import Histogram
from ..prepare.sampling import Sample
from .method import Method, Model, Prediction, setting


@dataclass(frozen=True)
class FuzzyCMeans(Method):
    """Two fuzzy clusters; `fuzziness` is the exponent m."""

    fuzziness: float = setting(2.0, 1.1, 10.0)

    def fit(self, sample: Sample) -> FuzzyCMeansModel:
        histogram = Histogram.of(sample.values(sample.magnitude()))
        start = np.quantile(histogram.centres, [[0.25], [0.75]])
        centres = fuzzy_c_means(
            histogram.centres[None], histogram.counts, start, 200, 1e-3 * histogram.width, self.fuzziness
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
        score = memberships(magnitude[None], self.centres, self.fuzziness)[1]
        return Prediction(score > self.threshold, score)

    def describe(self) -> dict[str, str]:
        return {tr("Cluster centres"): numbers(*self.centres[:, 0])}
