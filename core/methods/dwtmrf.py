"""The "DWT-MRF-Bayes" of OuYang, Fan, Wang and Wang: their method with a plain wavelet transform and no detail."""

from __future__ import annotations

from dataclasses import dataclass

from ..base.types import Array
from ..base.windows import Tile, Window
from ..numerics.wavelets import dwt_approximations
from ..preprocess.sampling import Sample
from .dtcwtmrf import WAVELET_LEVELS, MultiscaleModel, WaveletMrf, padded_difference_image, segment_and_fuse
from .method import Prediction


@dataclass(frozen=True)
class DwtMrf(WaveletMrf):
    """Segments three ever smoother versions of the difference image, and fuses the maps."""

    def fit(self, sample: Sample) -> DwtMrfModel:
        limit = sample.magnitude_outlier_bound()
        images = approximations(sample, limit)
        return DwtMrfModel(
            limit, tuple(self.fit_segmenter(image, sample.valid, sample.representative) for image in images)
        )


def approximations(tile: Tile, limit: float) -> list[Array]:
    inner = Window.whole(tile.valid.shape).slices
    return [image[inner] for image in dwt_approximations(padded_difference_image(tile, limit), WAVELET_LEVELS)]


@dataclass(frozen=True)
class DwtMrfModel(MultiscaleModel):
    def predict(self, tile: Tile) -> Prediction:
        return segment_and_fuse(approximations(tile, self.max_magnitude), self.segmenters, tile.valid)
