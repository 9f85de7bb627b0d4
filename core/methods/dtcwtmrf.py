"""OuYang, Fan, Wang and Wang, "Change detection of remote sensing images by DT-CWT and MRF"."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import Callable

import numpy as np

from ..base.jobs import check_cancelled
from ..base.messages import format_numbers, tr
from ..base.types import Array
from ..base.windows import Tile, Window
from ..numerics import wavelets
from ..numerics.classification import fuzzy_c_means
from ..numerics.filters import difference_image, pad_to_multiple, sum_3x3
from ..numerics.matrices import subsample_indices, take_pixels
from ..numerics.mrf import AdaptiveMrfSegmenter, MrfSegmenter
from ..numerics.thresholds import Histogram, fit_two_gaussians
from ..preprocess.sampling import Sample
from .method import Method, Model, Prediction, bounded_field

WAVELET_LEVELS = 3
WAVELET_HALO = 64
_DETAILED = range(2, WAVELET_LEVELS + 1)  # The levels whose detail is used
_FCM_ROUNDS, _FCM_TOLERANCE = 15, 1e-4


@dataclass(frozen=True)
class WaveletMrf(Method):
    """The settings and the segmentation that the two wavelet and MRF methods share."""

    beta: float = bounded_field(1.0, 0.0, 100.0)
    reestimations: int = bounded_field(30, 0, 100)
    literal: bool = False

    def fit_segmenter(self, image: Array, valid: Array, counted: Array) -> MrfSegmenter:
        """Section 3.2: fuzzy c-means started from the Bayes threshold, then ICM with re-estimated classes."""
        values = take_pixels(image, subsample_indices(counted, 300_000))
        histogram = Histogram.from_values(
            values, limits=(0, max(float(values.max()), 0))
        )  # Outliers were cut down in step 1.
        bayes, low, high = fit_two_gaussians(histogram).bayes_threshold(), histogram.centres[0], histogram.centres[-1]
        centres = np.array([[low + bayes], [high + bayes]]) / 2
        centres = fuzzy_c_means(histogram.centres[None], histogram.counts, centres, _FCM_ROUNDS, _FCM_TOLERANCE * high)
        segmenter = MrfSegmenter.from_threshold(histogram, float(centres.mean()), self.beta, self.literal)
        if self.literal:
            return AdaptiveMrfSegmenter.fit(segmenter, image, valid, counted, histogram)
        for _ in range(self.reestimations):
            check_cancelled()
            segmenter, earlier = (
                segmenter.reestimate(image, segmenter.segment(image, valid), counted, histogram),
                segmenter,
            )
            if np.allclose(segmenter.mixture.weights, earlier.mixture.weights, rtol=0.005, atol=0):
                break
        return segmenter


@dataclass(frozen=True)
class DtcwtMrf(WaveletMrf):
    """Segments the difference image at three scales, keeping only the wavelet detail that belongs to change."""

    def fit(self, sample: Sample) -> DtcwtMrfModel:
        limit, subbands = sample.magnitude_outlier_bound(), {}
        masks = {
            level: (mask_at_level(sample.valid, level), mask_at_level(sample.representative, level))
            for level in _DETAILED
        }

        def fit_subband(level: int, band: int, magnitude: Array) -> MrfSegmenter:
            subbands[level, band] = self.fit_segmenter(magnitude, *masks[level])
            return subbands[level, band]

        images = reconstructions(sample, limit, fit_subband)
        scales = [self.fit_segmenter(image, sample.valid, sample.representative) for image in images]
        return DtcwtMrfModel(limit, tuple(scales), subbands)


def padded_difference_image(tile: Tile, limit: float) -> Array:
    """Step 1, with the sides that the transform needs."""
    return pad_to_multiple(difference_image(tile, limit, 2**WAVELET_LEVELS), 2**WAVELET_LEVELS)


def mask_at_level(mask: Array, level: int) -> Array:
    """The coefficients of a level that cover any pixel of the mask."""
    covered = pad_to_multiple(mask, 2**WAVELET_LEVELS)
    for _ in range(level):
        covered = covered[::2] | covered[1::2]
        covered = covered[:, ::2] | covered[:, 1::2]
    return covered


def reconstructions(tile: Tile, limit: float, segmenter_for: Callable[[int, int, Array], MrfSegmenter]) -> list[Array]:
    """Steps 2 to 6: C1, C2 and C3, without level 1's detail and without the unchanged detail of levels 2 and 3."""
    lows, details = wavelets.dtcwt_forward(padded_difference_image(tile, limit), WAVELET_LEVELS, finest_details=False)
    valid = {level: mask_at_level(tile.valid, level) for level in _DETAILED}
    for level, band in product(_DETAILED, range(6)):
        coefficients = np.asarray(details[level - 1])[band]
        magnitude = np.abs(coefficients)
        coefficients *= segmenter_for(level, band, magnitude).segment(magnitude, valid[level])
    images = [lows[0], *(wavelets.dtcwt_inverse(lows[level - 1], details[:level]) for level in _DETAILED)]
    return [image[Window.whole(tile.valid.shape).slices] for image in images]


def fuse_scales(maps: list[Array], valid: Array) -> Array:
    """Section 3.3: Z1 stands where the three maps agree or half of the 27 votes around it do; elsewhere Z2."""
    votes, voters = sum_3x3(np.add.reduce(maps, dtype=np.uint8)), sum_3x3(valid * np.uint8(len(maps)))
    supported = maps[0] & (2 * votes >= voters) | ~maps[0] & (2 * votes <= voters)
    return supported & maps[0] | ~supported & maps[1]  # Where all three agree, Z2 is Z1.


def segment_and_fuse(images: list[Array], scales: tuple[MrfSegmenter, ...], valid: Array) -> Prediction:
    """Steps 7 and 8. The score is the mean of the three images."""
    maps = [segmenter.segment(image, valid) for segmenter, image in zip(scales, images)]
    return Prediction(fuse_scales(maps, valid), sum(images[1:], images[0]) / np.float32(len(images)))


@dataclass(frozen=True)
class MultiscaleModel(Model):
    """What the models of the two wavelet and MRF methods share."""

    max_magnitude: float
    segmenters: tuple[MrfSegmenter, ...]
    halo = WAVELET_HALO

    @property
    def threshold(self) -> float:
        return float(np.mean([scale.mixture.bayes_threshold() for scale in self.segmenters]))

    def describe(self) -> dict[str, str]:
        boundaries = (scale.mixture.bayes_threshold() for scale in self.segmenters)
        return {
            tr("Fuzzy c-means thresholds at the three scales"): format_numbers(
                *(scale.initial_threshold for scale in self.segmenters)
            ),
            tr("Class boundaries at the three scales"): format_numbers(*boundaries),
        }


@dataclass(frozen=True)
class DtcwtMrfModel(MultiscaleModel):
    """`subbands` holds a segmenter for each (level, orientation)."""

    subbands: dict[tuple[int, int], MrfSegmenter]

    def predict(self, tile: Tile) -> Prediction:
        images = reconstructions(tile, self.max_magnitude, lambda level, band, _: self.subbands[level, band])
        return segment_and_fuse(images, self.segmenters, tile.valid)
