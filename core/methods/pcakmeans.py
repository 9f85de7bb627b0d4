"""Change detection by principal component analysis (PCA) of the difference image's blocks, and k-means.

The equations are those of Celik, "Unsupervised change detection in satellite images using principal component analysis
and k-means clustering" (2009). docs/methods.md lists where the defaults depart from it.

The paper leaves edges and missing pixels open. Edges are mirrored, and a hole is filled with the mean around it.
"""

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

_MAX_FITTED_BLOCKS = 200_000


@dataclass(frozen=True)
class PcaKMeans(Method):
    """Splits the pixels into two clusters by the principal components of their neighbourhoods.

    Parameters
    ----------
    block_size : int, default 4
        Side of a neighbourhood in pixels, the paper's h.
    components : int, default 3
        Principal components to keep, the paper's S. A block has at most h * h.
    literal : bool, default False
        Follow the paper exactly, and do not clip outliers.
    """

    block_size: int = bounded_field(4, 2, 32)
    components: int = bounded_field(3, 1, 1024)
    literal: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.components > self.block_size**2:
            text = tr(
                "A block of size {0} has at most {1} components, not {2}. Use fewer components or a larger block."
            ).format(self.block_size, self.block_size**2, self.components)
            raise ChangeMapError(text, "too-many-components")

    def fit(self, sample: Sample) -> PcaKMeansModel:
        size = self.block_size
        max_magnitude = sample.magnitude_outlier_bound()
        difference = difference_image(sample, max_magnitude, size // 2)  # Eq. 1
        mean, axes = fit_eigenvector_space(difference, sample, size)
        axes = axes[: self.components]
        vectors = draw_neighbourhoods(difference, size, sample.representative)
        unchanged, changed = fit_clusters(matmul(axes, vectors - mean[:, None]), vectors.mean(axis=0))
        # Eq. 5 and 6 are both linear in the neighbourhood, so together they are one correlation and a threshold.
        kernel = (changed - unchanged) @ axes
        threshold = kernel @ mean + (changed @ changed - unchanged @ unchanged) / 2
        scale = np.abs(kernel).sum()
        if not scale:  # There is one cluster, so nothing has changed.
            return PcaKMeansModel(np.full((size, size), size**-2), 2 * max_magnitude, 2 * max_magnitude)
        return PcaKMeansModel((kernel / scale).reshape(size, size), float(threshold / scale), max_magnitude)


@dataclass(frozen=True)
class PcaKMeansModel(Model):
    """Scores a pixel by a weighted mean of the change magnitude around it."""

    kernel: Array
    threshold: float
    max_magnitude: float

    @property
    def halo(self) -> int:
        return len(self.kernel)

    def predict(self, tile: Tile) -> Prediction:
        score = correlate(difference_image(tile, self.max_magnitude, len(self.kernel) // 2), self.kernel)
        return Prediction(score >= self.threshold, score)

    def describe(self) -> dict[str, str]:
        return {tr("Boundary between the two clusters, as a change magnitude"): format_numbers(self.threshold)}


def draw_neighbourhoods(difference: Array, size: int, mask: Array) -> Array:
    """Return the blocks (eq. 2) around a subsample of a mask's pixels, as (h * h, n).

    For even h, a block extends further down and right.
    """
    indices = subsample_indices(mask, _MAX_FITTED_BLOCKS, size * size // 2)
    padded = np.pad(difference, ((size - 1) // 2, size // 2), "symmetric")
    blocks = sliding_window_view(padded, (size, size))[np.unravel_index(indices, difference.shape)]
    return np.ascontiguousarray(blocks.reshape(len(indices), -1).T)


def fit_eigenvector_space(difference: Array, sample: Sample, size: int) -> tuple[Array, Array]:
    """Return the mean and the eigenvectors (eq. 3 and 4) of the non-overlapping blocks that have no missing pixel."""
    first = (size - 1) // 2
    centres = np.zeros_like(sample.valid)
    centres[first : -(size // 2) : size, first : -(size // 2) : size] = True
    centres &= sample.representative & ndimage.minimum_filter(sample.valid, size, origin=size % 2 - 1)
    if centres.sum() < size * size:  # The image is small, thin or full of holes, so blocks have to overlap.
        centres = sample.representative
    mean, _, axes = fit_pca(draw_neighbourhoods(difference, size, centres))
    return mean, axes


def fit_clusters(features: Array, block_means: Array) -> Array:
    """Return the two k-means centres of (features, n), with that of no change first. Otsu's classes are the start."""
    is_high = block_means > otsu_threshold(Histogram.from_values(block_means))
    if not is_high.any():
        return np.zeros((2, len(features)))
    centres, labels = kmeans(features, np.stack([features[:, part].mean(axis=1) for part in (~is_high, is_high)]))
    cluster_means = np.bincount(labels, block_means, 2) / np.maximum(np.bincount(labels, minlength=2), 1)
    return centres[np.argsort(cluster_means)]
