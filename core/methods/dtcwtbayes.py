"""Change detection by Bayes thresholds on the sub-bands of the dual-tree complex wavelet transform.

This is "DTCWT-Bayes", a baseline of OuYang, Fan, Wang and Wang. Their own method is in dtcwtmrf.py.
"""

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
    """Detects change that shows at every wavelet level: in its low-pass image, or in all six of its orientations.

    Parameters
    ----------
    levels : int, default 3
        Wavelet levels, from 1 to 3. More levels remove more noise and more small patches.
    """

    levels: int = bounded_field(WAVELET_LEVELS, 1, WAVELET_LEVELS)

    def fit(self, sample: Sample) -> DtcwtBayesModel:
        max_magnitude = sample.magnitude_outlier_bound()

        def fit_threshold(halvings: int, band: Array) -> float:
            indices = subsample_indices(mask_at_level(sample.representative, halvings), 300_000)
            mixture = fit_two_gaussians(Histogram.from_values(take_pixels(band, indices)))
            return max(mixture.bayes_threshold(), 1e-3 * max_magnitude)

        levels = decompose(sample, max_magnitude, self.levels)
        thresholds = [[fit_threshold(*subband) for subband in level] for level in levels]
        return DtcwtBayesModel(max_magnitude, np.array(thresholds, np.float32))


@dataclass(frozen=True)
class DtcwtBayesModel(Model):
    """Holds (levels, 7) `thresholds`. The score is the deciding sub-band's value divided by its threshold."""

    max_magnitude: float
    thresholds: Array
    threshold = 1.0
    halo = WAVELET_HALO

    def predict(self, tile: Tile) -> Prediction:
        score = np.full(tile.valid.shape, np.inf, np.float32)
        for level, thresholds in zip(decompose(tile, self.max_magnitude, len(self.thresholds)), self.thresholds):
            lowpass, *orientations = (
                upsample_nearest(band / threshold, 2**halvings, score.shape)
                for (halvings, band), threshold in zip(level, thresholds)
            )
            np.minimum(score, np.maximum(lowpass, np.minimum.reduce(orientations)), out=score)
        return Prediction(score > self.threshold, score)

    def describe(self) -> dict[str, str]:
        name = tr("Level {0} thresholds (low-pass image and six orientations)")
        return {name.format(level): format_numbers(*values) for level, values in enumerate(self.thresholds, 1)}


def decompose(tile: Tile, max_magnitude: float, levels: int) -> list[list[tuple[int, Array]]]:
    """Return each level's low-pass image and six sub-band magnitudes, each with how often its size was halved."""
    lowpasses, details = wavelets.dtcwt_forward(padded_difference_image(tile, max_magnitude), levels)
    return [
        [(level, lowpass), *((level + 1, band) for band in np.abs(np.asarray(bands)))]
        for level, (lowpass, bands) in enumerate(zip(lowpasses, details))
    ]
