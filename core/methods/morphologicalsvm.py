"""How the two SVM methods choose their own training pixels, as in Wang, Du, Liu, Meng and Lin.

Wang, Du, Liu, Meng and Lin, "Unsupervised change detection in VHR images based on morphological profiles and
automated training sample extraction". Steps 2, 4 and 5 (training pixels and the SVM) are in `selftrained`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..base.types import Array
from ..base.windows import Tile
from ..metadata.requirements import Requirements
from ..numerics.classification import RbfSvm
from ..numerics.matrices import take_pixels
from ..numerics.morphology import morphological_profile
from ..numerics.mrf import MrfSegmenter
from ..numerics.thresholds import otsu_threshold
from ..preprocess.sampling import Sample
from .method import MagnitudeModel, Method, Model, Prediction, bounded_field

_PAPERS_SHARE = 15.0


@dataclass(frozen=True)
class SelfTrainedSvm(Method):
    """The settings and the training that the two SVM methods share. The shares are percentages of the scene."""

    changed_share: float = bounded_field(15.0, 0.01, 100.0)
    unchanged_share: float = bounded_field(100.0, 0.01, 100.0)
    samples: int = bounded_field(100, 5, 1000)
    beta: float = bounded_field(3.0, 0.0, 100.0)

    def requirements(self) -> Requirements:
        return replace(super().requirements(), packages=("scipy", "sklearn"))

    def train(self, sample: Sample, features: Array, span: float = 1) -> RbfSvm | None:
        """Train on (features, rows, columns) from about 0 to `span`; None if the scene offers only one class."""
        unchanged, changed = self._reliable_pixels(sample)
        if not (unchanged.any() and changed.any()):
            return None
        chosen = np.concatenate([self._draw(np.flatnonzero(mask), sample) for mask in (unchanged, changed)])
        classifier = RbfSvm.fit(take_pixels(features, chosen).T.astype(float), np.repeat([0, 1], self.samples), span)
        unbounded = np.array([[-np.inf], [np.inf]], np.float32)
        return replace(classifier, feature_bounds=unbounded) if self.is_literal else classifier

    def _reliable_pixels(self, sample: Sample) -> tuple[Array, Array]:
        """Steps 2 and 4: the lowest and highest magnitudes, where an MRF started from Otsu's map agrees."""
        magnitude = sample.magnitude()
        values = sample.take_pixels(magnitude)
        histogram = sample.histogram(values)
        segmenter = MrfSegmenter.from_threshold(histogram, otsu_threshold(histogram), self.beta, self.is_literal)
        changed = segmenter.segment(magnitude, sample.valid)
        lowest, highest = (_PAPERS_SHARE,) * 2 if self.is_literal else (self.unchanged_share, self.changed_share)
        low, high = np.percentile(values, (lowest, 100 - highest))
        return sample.representative & ~changed & (magnitude <= low), sample.representative & changed & (
            magnitude >= high
        )

    def _draw(self, pixels: Array, sample: Sample) -> Array:
        """At evenly spaced ranks of magnitude. Unlike the paper's random draw, this hardly varies with details."""
        if self.is_literal:
            return np.random.default_rng(0).choice(pixels, self.samples, replace=len(pixels) < self.samples)
        ranked = pixels[np.argsort(take_pixels(sample.magnitude(), pixels), kind="stable")]
        return ranked[((np.arange(self.samples) + 0.5) * len(ranked) / self.samples).astype(int)]


_LEVELS = 255


@dataclass(frozen=True)
class MorphologicalSvm(SelfTrainedSvm):
    """Classifies the difference image's morphological profile, with disks up to `max_radius`."""

    max_radius: int = bounded_field(5, 1, 15)
    literal: bool = False

    def fit(self, sample: Sample) -> Model:
        limit = sample.magnitude_outlier_bound()
        classifier = self.train(sample, profile_features(sample, self.max_radius, limit), _LEVELS)
        return MorphologicalSvmModel(classifier, self.max_radius, limit) if classifier else MagnitudeModel(2 * limit)


def profile_features(tile: Tile, max_radius: int, limit: float) -> Array:
    """Step 3: the profile of the change magnitude, in 256 levels up to `limit`."""
    levels = np.rint(np.minimum(tile.magnitude() * np.float32(_LEVELS / (limit or 1)), _LEVELS)).astype(np.uint8)
    return morphological_profile(levels, tile.valid, max_radius)


@dataclass(frozen=True)
class MorphologicalSvmModel(Model):
    """The score is the SVM's decision function."""

    classifier: RbfSvm
    max_radius: int
    limit: float
    threshold = 0.0
    halo = 64  # Reconstruction has no bound, but what reaches further than this is too faint to move a label.

    def predict(self, tile: Tile) -> Prediction:
        score = self.classifier.decision_function(profile_features(tile, self.max_radius, self.limit))
        return Prediction(score > 0, score)

    def describe(self) -> dict[str, str]:
        return self.classifier.describe()
