"""Object-based change detection with a support vector machine (SVM) that selects its own training pixels.

This is "OBCD-SVM", a baseline of Wang, Du, Liu, Meng and Lin. Their own method is in morphologicalsvm.py.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np

from ..base.types import Array
from ..base.windows import Tile
from ..metadata.requirements import Requirements
from ..numerics.classification import RbfSvm
from ..numerics.filters import fill_nodata
from ..numerics.matrices import fit_pca, project_bands, vector_norm
from ..preprocess.sampling import Sample
from .method import MagnitudeModel, Model, Prediction, bounded_field
from .morphologicalsvm import SelfTrainedSvm

_COMPONENTS = 3  # Principal components of each date
_MERGING_SCALE = 1.5  # Felzenszwalb's scale for a segment size of 1, in median differences between neighbours
_MIN_OBJECT_AREA = 4  # In squares of the segment size


@dataclass(frozen=True)
class ObjectSvm(SelfTrainedSvm):
    """Classifies objects that are homogeneous on both dates. It needs scikit-learn and scikit-image.

    Parameters
    ----------
    changed_share, unchanged_share, samples, beta
        As for `MorphologicalSvm`.
    segment_size : int, default 3
        Scale of the segmentation, in pixels. Objects are at least about twice as wide.
    """

    segment_size: int = bounded_field(3, 2, 50)

    def requirements(self) -> Requirements:
        return replace(super().requirements(), packages=("scipy", "sklearn", "skimage"))

    def fit(self, sample: Sample) -> Model:
        segmenter = ObjectSegmenter.fit(sample, self.segment_size)
        labels, features = segmenter.compute_features(sample)
        classifier = self.train(sample, features[:, labels])
        if classifier is None:
            return MagnitudeModel(2 * segmenter.max_magnitude)
        return ObjectSvmModel(classifier, segmenter)


@dataclass(frozen=True)
class ObjectSvmModel(Model):
    """Scores a pixel by the SVM's decision function for its object."""

    classifier: RbfSvm
    segmenter: ObjectSegmenter
    threshold = 0.0

    @property
    def halo(self) -> int:
        return 48 + 4 * self.segmenter.size

    def predict(self, tile: Tile) -> Prediction:
        labels, features = self.segmenter.compute_features(tile)
        score = self.classifier.decision_function(features)[labels]
        return Prediction(score > 0, score)

    def describe(self) -> dict[str, str]:
        return self.classifier.describe()


@dataclass(frozen=True)
class ObjectSegmenter:
    """Segments both dates together, on the leading principal `axes` of their bands.

    `contrast` is the median distance between neighbouring pixels in that space.
    """

    axes: Array
    contrast: float
    size: int
    max_magnitude: float

    @classmethod
    def fit(cls, sample: Sample, size: int) -> ObjectSegmenter:
        """Fit the principal axes and the contrast on the sample."""
        _, _, axes = fit_pca(np.hstack([sample.take_pixels(image, 30_000) for image in sample.dates]))
        axes = axes[:_COMPONENTS]
        stack = _stack_components(axes, sample)
        distances = vector_norm(stack - np.roll(stack, 1, axis=-1))
        contrast = float(np.median(sample.take_pixels(distances, 30_000)))
        max_magnitude = sample.magnitude_outlier_bound() or 1.0
        return cls(axes, max(contrast, max_magnitude / 1000), size, max_magnitude)

    def segment(self, tile: Tile) -> Array:
        """Return each pixel's object number, by Felzenszwalb and Huttenlocher's graph-based segmentation."""
        from skimage.segmentation import felzenszwalb

        stack = fill_nodata(_stack_components(self.axes, tile), tile.valid, 2)
        image = np.moveaxis(stack, 0, -1) / self.contrast
        scale = 255 * _MERGING_SCALE * self.size  # scikit-image divides the scale by 255.
        with warnings.catch_warnings():  # It warns of any image with more than three bands.
            warnings.filterwarnings("ignore", "Got image with third dimension")
            return felzenszwalb(image, scale, sigma=0.5, min_size=_MIN_OBJECT_AREA * self.size**2)

    def compute_features(self, tile: Tile) -> tuple[Array, Array]:
        """Return each pixel's object number, and a (features, objects) table.

        The features are the mean and the standard deviation of the change magnitude, and the mean change on each axis.
        """
        labels = self.segment(tile)
        counts = np.maximum(np.bincount(labels.ravel(), tile.valid.ravel()), 1)

        def object_means(plane: Array) -> Array:
            return np.bincount(labels.ravel(), plane.ravel()) / counts  # Missing pixels hold 0.

        magnitude = np.minimum(tile.magnitude() / np.float32(self.max_magnitude), 1)
        mean = object_means(magnitude)
        std = np.sqrt(np.maximum(object_means(magnitude**2) - mean**2, 0))
        differences = project_bands(self.axes, tile.difference())
        changes = [np.abs(object_means(plane)) / self.max_magnitude for plane in differences]
        return labels, np.stack([mean, std, *changes]).astype(np.float32)


def _stack_components(axes: Array, tile: Tile) -> Array:
    return np.concatenate([project_bands(axes, tile.before), project_bands(axes, tile.after)])
