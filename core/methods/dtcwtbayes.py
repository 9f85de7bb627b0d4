"""The "DTCWT-Bayes" of OuYang, Fan, Wang and Wang: Bayes thresholds on the wavelet sub-bands, and no MRF."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.messages import format_numbers, tr
from ..base.types import Array
from ..base.windows import Tile
from ..numerics import wavelets
from ..numerics.filters import upsample_nearest
from ..numerics.matrices import subsample_indices, take_pixels
from ..numerics.thresholds import Histogram, fit_two_gaussians
from ..preprocess.sampling import Sample
from .dtcwtmrf import WAVELET_HALO, WAVELET_LEVELS, mask_at_level, padded_difference_image
from .method import Method, Model, Prediction, bounded_field


@dataclass(frozen=True)
class DtcwtBayes(Method):
    """Change must show at all `levels`: in a level's low-pass image, or in all six of its orientations."""

    levels: int = bounded_field(WAVELET_LEVELS, 1, WAVELET_LEVELS)

    def fit(self, sample: Sample) -> DtcwtBayesModel:
        limit, thresholds = sample.magnitude_outlier_bound(), []
        for level in subbands(sample, limit, self.levels):
            histograms = (
                Histogram.from_values(
                    take_pixels(band, subsample_indices(mask_at_level(sample.representative, n), 300_000))
                )
                for n, band in level
            )
            thresholds.append(
                [max(fit_two_gaussians(histogram).bayes_threshold(), 1e-3 * limit) for histogram in histograms]
            )
        return DtcwtBayesModel(limit, np.array(thresholds, np.float32))


def subbands(tile: Tile, limit: float, levels: int) -> list[list[tuple[int, Array]]]:
    """For each level, its low-pass image and six magnitudes, each with the number of times that it was halved."""
    lows, details = wavelets.dtcwt_forward(padded_difference_image(tile, limit), levels)
    return [
        [(level, low), *((level + 1, band) for band in np.abs(np.asarray(bands)))]
        for level, (low, bands) in enumerate(zip(lows, details))
    ]


@dataclass(frozen=True)
class DtcwtBayesModel(Model):
    """`thresholds` is (levels, 7). The score is the deciding sub-band's value over its threshold."""

    limit: float
    thresholds: Array
    threshold = 1.0
    halo = WAVELET_HALO

    def predict(self, tile: Tile) -> Prediction:
        score = np.full(tile.valid.shape, np.inf, np.float32)
        for level, cuts in zip(subbands(tile, self.limit, len(self.thresholds)), self.thresholds):
            ratios = [upsample_nearest(band / cut, 2**halved, score.shape) for (halved, band), cut in zip(level, cuts)]
            np.minimum(score, np.maximum(ratios[0], np.minimum.reduce(ratios[1:])), out=score)
        return Prediction(score > self.threshold, score)

    def describe(self) -> dict[str, str]:
        name = tr("Level {0}: thresholds of the low-pass image and the six orientations")
        return {name.format(level): format_numbers(*cuts) for level, cuts in enumerate(self.thresholds, 1)}
