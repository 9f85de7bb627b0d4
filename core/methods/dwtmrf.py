"""Change detection by the plain discrete wavelet transform and a Markov random field (MRF).

This is "DWT-MRF-Bayes", a baseline of OuYang, Fan, Wang and Wang: dtcwtmrf.py with no wavelet detail kept.
"""

from __future__ import annotations

from dataclasses import dataclass

from ..base.types import Array
from ..base.windows import Tile, Window
from ..numerics.wavelets import dwt_approximations
from ..preprocess.sampling import Sample
from .dtcwtmrf import WAVELET_LEVELS, MultiscaleModel, WaveletMrf, padded_difference_image
from .method import Prediction


@dataclass(frozen=True)
class DwtMrf(WaveletMrf):
    """Segments three ever smoother versions of the difference image, and fuses the maps.

    Parameters
    ----------
    beta, reestimations, literal
        As for `DtcwtMrf`.
    """

    def fit(self, sample: Sample) -> DwtMrfModel:
        max_magnitude = sample.magnitude_outlier_bound()
        images = approximations(sample, max_magnitude)
        segmenters = tuple(self.fit_segmenter(image, sample.valid, sample.representative) for image in images)
        return DwtMrfModel(max_magnitude, segmenters)


@dataclass(frozen=True)
class DwtMrfModel(MultiscaleModel):
    """Segments and fuses the wavelet approximations of a tile."""

    def predict(self, tile: Tile) -> Prediction:
        return self.segment_and_fuse(approximations(tile, self.max_magnitude), tile.valid)


def approximations(tile: Tile, max_magnitude: float) -> list[Array]:
    """Return the difference image's wavelet approximation at each level, at the tile's size."""
    inner = Window.whole(tile.valid.shape).slices
    return [image[inner] for image in dwt_approximations(padded_difference_image(tile, max_magnitude), WAVELET_LEVELS)]
