"""Celik, "Unsupervised change detection in satellite images using principal component analysis and k-means
clustering" (2009)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..base.libraries import ndimage
from ..base.messages import ChangeMapError, format_numbers, tr
from ..base.types import Array
from ..base.windows import Tile
from ..numerics.classification import kmeans
from ..numerics.filters import correlate, difference_image
from ..numerics.matrices import fit_pca, matmul, subsample_indices
from ..numerics.thresholds import Histogram, otsu_threshold
from ..preprocess.sampling import Sample
from .method import Method, Model, Prediction, bounded_field


@dataclass(frozen=True)
class PcaKMeans(Method):
    """Clusters each pixel's neighbourhood in the difference image. `block_size` is the paper's h, `components` S."""

    block_size: int = bounded_field(4, 2, 32)
    components: int = bounded_field(3, 1, 1024)
    literal: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.components > self.block_size**2:
            text = tr(
                "A block of size {0} has at most {1} components, not {2}. Use fewer components or a larger block."
            )
            raise ChangeMapError(
                text.format(self.block_size, self.block_size**2, self.components), "too-many-components"
            )

    def fit(self, sample: Sample) -> PcaKMeansModel:
        size, limit = self.block_size, sample.magnitude_outlier_bound()
        difference = difference_image(sample, limit, size // 2)  # Eq. 1
        mean, axes = eigenvector_space(difference, sample, size)
        axes = axes[: self.components]
        vectors = neighbourhoods(difference, size, subsample_indices(sample.representative, 200_000, size * size // 2))
        unchanged, changed = cluster(matmul(axes, vectors - mean[:, None]), vectors.mean(axis=0))
        # Eq. 5 and 6 are both linear in the neighbourhood, so together they are one correlation and a threshold.
        kernel = (changed - unchanged) @ axes
        threshold = kernel @ mean + (changed @ changed - unchanged @ unchanged) / 2
        scale = np.abs(kernel).sum()
        if not scale:  # One cluster: nothing stands out.
            return PcaKMeansModel(np.full((size, size), size**-2), 2 * limit, 2 * limit)
        return PcaKMeansModel((kernel / scale).reshape(size, size), float(threshold / scale), limit)


def neighbourhoods(difference: Array, size: int, pixels: Array) -> Array:
    """Eq. 2 for the given flat indices: (h * h, n). For even h the block reaches further down and right."""
    padded = np.pad(difference, ((size - 1) // 2, size // 2), "symmetric")
    blocks = sliding_window_view(padded, (size, size))[np.unravel_index(pixels, difference.shape)]
    return np.ascontiguousarray(blocks.reshape(len(pixels), -1).T)


def eigenvector_space(difference: Array, sample: Sample, size: int) -> tuple[Array, Array]:
    """Eq. 3 and 4: the mean and the eigenvectors of the non-overlapping blocks that have no missing pixel."""
    first = (size - 1) // 2
    anchors = np.zeros_like(sample.valid)
    anchors[first : -(size // 2) : size, first : -(size // 2) : size] = True
    anchors &= sample.representative & ndimage.minimum_filter(sample.valid, size, origin=size % 2 - 1)
    if anchors.sum() < size * size:  # A small, thin or riddled image: overlapping blocks have to do.
        anchors = sample.representative
    mean, _, axes = fit_pca(neighbourhoods(difference, size, subsample_indices(anchors, 200_000, size * size // 2)))
    return mean, axes


def cluster(features: Array, level: Array) -> Array:
    """The two k-means centres, the one with the lower mean difference first. Otsu's classes are the start."""
    high = level > otsu_threshold(Histogram.from_values(level))
    if not high.any():
        return np.zeros((2, len(features)))
    centres, labels = kmeans(features, np.stack([features[:, part].mean(axis=1) for part in (~high, high)]))
    means = np.bincount(labels, level, 2) / np.maximum(np.bincount(labels, minlength=2), 1)
    return centres[np.argsort(means)]


@dataclass(frozen=True)
class PcaKMeansModel(Model):
    """The score is a weighted mean of the change magnitude around a pixel."""

    kernel: Array
    threshold: float
    limit: float

    @property
    def halo(self) -> int:
        return len(self.kernel)

    def predict(self, tile: Tile) -> Prediction:
        size = len(self.kernel)
        score = correlate(difference_image(tile, self.limit, size // 2), self.kernel)
        return Prediction(score >= self.threshold, score)

    def describe(self) -> dict[str, str]:
        return {tr("Boundary between the two clusters, as a change magnitude"): format_numbers(self.threshold)}
