"""Object-based detection with its own training pixels and an SVM: "OBCD-SVM" in Wang, Du, Liu, Meng and Lin."""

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

_COMPONENTS = 3
_MERGING = 1.5  # Felzenszwalb's scale for a segment size of 1, in median steps between neighbouring pixels
_SMALLEST = 4  # The smallest object, in squares of the segment size


@dataclass(frozen=True)
class ObjectSvm(SelfTrainedSvm):
    """Classifies objects that are even on both dates, and at least twice `segment_size` pixels across."""

    segment_size: int = bounded_field(3, 2, 50)

    def requirements(self) -> Requirements:
        return replace(super().requirements(), packages=("scipy", "sklearn", "skimage"))

    def fit(self, sample: Sample) -> Model:
        objects = ObjectSegmenter.fit(sample, self.segment_size)
        labels, table = objects.compute_features(sample)
        classifier = self.train(sample, table[:, labels])
        return ObjectSvmModel(classifier, objects) if classifier else MagnitudeModel(2 * objects.limit)


@dataclass(frozen=True)
class ObjectSegmenter:
    """Segments both dates together, on the leading principal `axes` of their bands. `step` is the usual contrast."""

    axes: Array
    step: float
    size: int
    limit: float

    @classmethod
    def fit(cls, sample: Sample, size: int) -> ObjectSegmenter:
        pixels = np.hstack([sample.take_pixels(image, 30_000) for image in (sample.before, sample.after)])
        axes, limit = fit_pca(pixels)[2][:_COMPONENTS], sample.magnitude_outlier_bound() or 1.0
        stack = _stack(axes, sample)
        step = float(np.median(sample.take_pixels(vector_norm(stack - np.roll(stack, 1, axis=-1)), 30_000)))
        return cls(axes, max(step, limit / 1000), size, limit)

    def segment(self, tile: Tile) -> Array:
        """Merges neighbours while they differ less than each does within itself (Felzenszwalb and Huttenlocher)."""
        from skimage.segmentation import felzenszwalb

        stack = np.moveaxis(fill_nodata(_stack(self.axes, tile), tile.valid, 2), 0, -1) / self.step
        with warnings.catch_warnings():  # scikit-image doubts any image of more than three bands.
            warnings.filterwarnings("ignore", "Got image with third dimension")
            scale = 255 * _MERGING * self.size  # It divides the scale by 255.
            return felzenszwalb(stack, scale, sigma=0.5, min_size=_SMALLEST * self.size**2)

    def compute_features(self, tile: Tile) -> tuple[Array, Array]:
        """Each pixel's object, and a column for each: its magnitude's mean and deviation, and each axis's change."""
        labels = self.segment(tile)
        counts = np.maximum(np.bincount(labels.ravel(), tile.valid.ravel()), 1)

        def mean(plane: Array) -> Array:
            return np.bincount(labels.ravel(), plane.ravel()) / counts  # Missing pixels hold 0.

        magnitude = np.minimum(tile.magnitude() / np.float32(self.limit), 1)
        level = mean(magnitude)
        deviation = np.sqrt(np.maximum(mean(magnitude**2) - level**2, 0))
        changes = [np.abs(mean(plane)) / self.limit for plane in project_bands(self.axes, tile.difference())]
        return labels, np.stack([level, deviation, *changes]).astype(np.float32)


def _stack(axes: Array, tile: Tile) -> Array:
    return np.concatenate([project_bands(axes, tile.before), project_bands(axes, tile.after)])


@dataclass(frozen=True)
class ObjectSvmModel(Model):
    """The score is the SVM's decision function for the pixel's object."""

    classifier: RbfSvm
    objects: ObjectSegmenter
    threshold = 0.0

    @property
    def halo(self) -> int:
        return 48 + 4 * self.objects.size

    def predict(self, tile: Tile) -> Prediction:
        labels, table = self.objects.compute_features(tile)
        score = self.classifier.decision_function(table)[labels]
        return Prediction(score > 0, score)

    def describe(self) -> dict[str, str]:
        return self.classifier.describe()
