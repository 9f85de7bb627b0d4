"""Change detection by the dual-tree complex wavelet transform (DT-CWT) and a Markov random field (MRF).

The steps and sections are those of OuYang, Fan, Wang and Wang, "Change detection of remote sensing images by DT-CWT
and MRF". docs/methods.md lists where the defaults depart from it.

Two passages are ambiguous. Step 5 names the changed class twice, and is read as keeping the changed coefficients and
zeroing the others. Section 3.2 speaks of three clusters but defines two centres, so there are two.
"""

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
_DETAIL_LEVELS = range(2, WAVELET_LEVELS + 1)  # Level 1's detail is dropped as noise.
_FCM_ITERATIONS = 15
_FCM_TOLERANCE = 1e-4  # As a fraction of the largest value


@dataclass(frozen=True)
class WaveletMrf(Method):
    """Holds the settings and the segmentation that `DtcwtMrf` and `DwtMrf` have in common."""

    beta: float = bounded_field(1.0, 0.0, 100.0)
    reestimations: int = bounded_field(30, 0, 100)
    literal: bool = False

    def fit_segmenter(self, image: Array, valid: Array, representative: Array) -> MrfSegmenter:
        """Fit section 3.2 to one plane: fuzzy c-means from the Bayes threshold, then ICM with re-estimated classes."""
        values = take_pixels(image, subsample_indices(representative, 300_000))
        histogram = Histogram.from_values(values, limits=(0, max(float(values.max()), 0)))  # Step 1 clipped outliers.
        segmenter = MrfSegmenter.from_threshold(histogram, _fuzzy_threshold(histogram), self.beta, self.literal)
        if self.literal:
            return AdaptiveMrfSegmenter.fit(segmenter, image, valid, representative, histogram)
        for _ in range(self.reestimations):
            check_cancelled()
            previous_weights = segmenter.mixture.weights
            segmenter = segmenter.reestimate(image, segmenter.segment(image, valid), representative, histogram)
            if np.allclose(segmenter.mixture.weights, previous_weights, rtol=0.005, atol=0):
                break
        return segmenter


@dataclass(frozen=True)
class DtcwtMrf(WaveletMrf):
    """Segments the difference image at three scales, keeping only the wavelet detail that belongs to change.

    Parameters
    ----------
    beta : float, default 1
        Weight of the neighbours in the MRF. Higher values give smoother maps.
    reestimations : int, default 30
        The most times that the two classes are re-estimated from the segmentation.
    literal : bool, default False
        Follow the paper exactly, without the departures that the manual lists. This overrides `reestimations`.
    """

    def fit(self, sample: Sample) -> DtcwtMrfModel:
        max_magnitude = sample.magnitude_outlier_bound()
        masks = {
            level: (mask_at_level(sample.valid, level), mask_at_level(sample.representative, level))
            for level in _DETAIL_LEVELS
        }
        subbands = {}

        def fit_subband(level: int, band: int, magnitude: Array) -> MrfSegmenter:
            subbands[level, band] = self.fit_segmenter(magnitude, *masks[level])
            return subbands[level, band]

        images = reconstruct_scales(sample, max_magnitude, fit_subband)
        segmenters = tuple(self.fit_segmenter(image, sample.valid, sample.representative) for image in images)
        return DtcwtMrfModel(max_magnitude, segmenters, subbands)


@dataclass(frozen=True)
class MultiscaleModel(Model):
    """Holds a segmenter for each of the three scales, as `DtcwtMrf` and `DwtMrf` both need."""

    max_magnitude: float
    segmenters: tuple[MrfSegmenter, ...]
    halo = WAVELET_HALO

    @property
    def threshold(self) -> float:
        return float(np.mean([segmenter.mixture.bayes_threshold() for segmenter in self.segmenters]))

    def segment_and_fuse(self, images: list[Array], valid: Array) -> Prediction:
        """Segment the three scales and fuse their maps (steps 7 and 8). The score is the mean of the images."""
        maps = [segmenter.segment(image, valid) for segmenter, image in zip(self.segmenters, images)]
        return Prediction(fuse_scales(maps, valid), sum(images[1:], images[0]) / np.float32(len(images)))

    def describe(self) -> dict[str, str]:
        initial = (segmenter.initial_threshold for segmenter in self.segmenters)
        final = (segmenter.mixture.bayes_threshold() for segmenter in self.segmenters)
        return {
            tr("Fuzzy c-means thresholds at the three scales"): format_numbers(*initial),
            tr("Class boundaries at the three scales"): format_numbers(*final),
        }


@dataclass(frozen=True)
class DtcwtMrfModel(MultiscaleModel):
    """Also holds a segmenter for the sub-band of each (level, orientation)."""

    subbands: dict[tuple[int, int], MrfSegmenter]

    def predict(self, tile: Tile) -> Prediction:
        images = reconstruct_scales(tile, self.max_magnitude, lambda level, band, _: self.subbands[level, band])
        return self.segment_and_fuse(images, tile.valid)


def padded_difference_image(tile: Tile, max_magnitude: float) -> Array:
    """Return the difference image (step 1), padded to the size that the transform needs."""
    return pad_to_multiple(difference_image(tile, max_magnitude, 2**WAVELET_LEVELS), 2**WAVELET_LEVELS)


def mask_at_level(mask: Array, level: int) -> Array:
    """Return the mask of a level's coefficients that cover any pixel of a full-size mask."""
    covered = pad_to_multiple(mask, 2**WAVELET_LEVELS)
    for _ in range(level):
        covered = covered[::2] | covered[1::2]
        covered = covered[:, ::2] | covered[:, 1::2]
    return covered


def reconstruct_scales(
    tile: Tile, max_magnitude: float, segmenter_for: Callable[[int, int, Array], MrfSegmenter]
) -> list[Array]:
    """Return the images C1, C2 and C3 (steps 2 to 6), without level 1's detail and the others' unchanged detail.

    `segmenter_for` takes a level, an orientation and that sub-band's magnitudes.
    """
    difference = padded_difference_image(tile, max_magnitude)
    lowpasses, details = wavelets.dtcwt_forward(difference, WAVELET_LEVELS, finest_details=False)
    valid = {level: mask_at_level(tile.valid, level) for level in _DETAIL_LEVELS}
    for level, band in product(_DETAIL_LEVELS, range(6)):
        coefficients = np.asarray(details[level - 1])[band]
        magnitude = np.abs(coefficients)
        coefficients *= segmenter_for(level, band, magnitude).segment(magnitude, valid[level])
    coarser = [wavelets.dtcwt_inverse(lowpasses[level - 1], details[:level]) for level in _DETAIL_LEVELS]
    return [image[Window.whole(tile.valid.shape).slices] for image in (lowpasses[0], *coarser)]


def _fuzzy_threshold(histogram: Histogram) -> float:
    """Return the boundary of two fuzzy c-means clusters, which start on either side of the Bayes threshold."""
    bayes = fit_two_gaussians(histogram).bayes_threshold()
    low, high = histogram.centres[[0, -1]]
    centres = np.array([[low + bayes], [high + bayes]]) / 2
    centres = fuzzy_c_means(histogram.centres[None], histogram.counts, centres, _FCM_ITERATIONS, _FCM_TOLERANCE * high)
    return float(centres.mean())


def fuse_scales(maps: list[Array], valid: Array) -> Array:
    """Fuse the masks Z1 to Z3 (section 3.3): keep Z1 where half of the 27 labels around it agree, and else take Z2."""
    changed_count = sum_3x3(np.add.reduce(maps, dtype=np.uint8))
    valid_count = sum_3x3(valid * np.uint8(len(maps)))
    supported = maps[0] & (2 * changed_count >= valid_count) | ~maps[0] & (2 * changed_count <= valid_count)
    return supported & maps[0] | ~supported & maps[1]  # Where all three maps agree, Z2 is Z1.
