"""Change detection by morphological profiles and a support vector machine (SVM) that selects its own training pixels.

The steps are those of Wang, Du, Liu, Meng and Lin, "Unsupervised change detection in VHR images based on morphological
profiles and automated training sample extraction". docs/methods.md lists where the defaults depart from it.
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

_PAPER_PERCENT = 15.0  # Of the scene, from which each class's training pixels come
_MAX_GREY_LEVEL = 255


@dataclass(frozen=True)
class SelfTrainedSvm(Method):
    """Holds the settings and the training that `MorphologicalSvm` and `ObjectSvm` have in common."""

    changed_share: float = bounded_field(15.0, 0.01, 100.0)
    unchanged_share: float = bounded_field(100.0, 0.01, 100.0)
    samples: int = bounded_field(100, 5, 1000)
    beta: float = bounded_field(3.0, 0.0, 100.0)

    def requirements(self) -> Requirements:
        return replace(super().requirements(), packages=("scipy", "sklearn"))

    def train(self, sample: Sample, features: Array, feature_scale: float = 1) -> RbfSvm | None:
        """Train on (features, rows, columns) from about 0 to `feature_scale` (step 5), or return None for one class."""
        unchanged, changed = self._candidate_pixels(sample)
        if not (unchanged.any() and changed.any()):
            return None
        indices = np.concatenate([self._draw_pixels(np.flatnonzero(mask), sample) for mask in (unchanged, changed)])
        points = take_pixels(features, indices).T.astype(float)
        classifier = RbfSvm.fit(points, np.repeat([0, 1], self.samples), feature_scale)
        if self.is_literal:
            return replace(classifier, feature_bounds=np.array([[-np.inf], [np.inf]], np.float32))
        return classifier

    def _candidate_pixels(self, sample: Sample) -> tuple[Array, Array]:
        """Mask the lowest and the highest magnitudes, where an MRF started from Otsu's map agrees (steps 2 and 4)."""
        magnitude = sample.magnitude()
        values = sample.take_pixels(magnitude)
        histogram = sample.histogram(values)
        segmenter = MrfSegmenter.from_threshold(histogram, otsu_threshold(histogram), self.beta, self.is_literal)
        smoothed = segmenter.segment(magnitude, sample.valid)
        lowest_percent = _PAPER_PERCENT if self.is_literal else self.unchanged_share
        highest_percent = _PAPER_PERCENT if self.is_literal else self.changed_share
        low, high = np.percentile(values, (lowest_percent, 100 - highest_percent))
        unchanged = sample.representative & ~smoothed & (magnitude <= low)
        changed = sample.representative & smoothed & (magnitude >= high)
        return unchanged, changed

    def _draw_pixels(self, indices: Array, sample: Sample) -> Array:
        """Draw flat indices at evenly spaced ranks of magnitude, which varies less than the paper's random draw."""
        if self.is_literal:
            return np.random.default_rng(0).choice(indices, self.samples, replace=len(indices) < self.samples)
        ranked = indices[np.argsort(take_pixels(sample.magnitude(), indices), kind="stable")]
        return ranked[((np.arange(self.samples) + 0.5) * len(ranked) / self.samples).astype(int)]


@dataclass(frozen=True)
class MorphologicalSvm(SelfTrainedSvm):
    """Classifies the morphological profile of the difference image with an SVM. It needs scikit-learn.

    Parameters
    ----------
    changed_share : float, default 15
        Training pixels of change come from this percentage of the scene with the highest change magnitude.
    unchanged_share : float, default 100
        Training pixels of no change come from this percentage with the lowest magnitude.
    samples : int, default 100
        Training pixels for each class.
    beta : float, default 3
        Weight of the neighbours in the Markov random field that confirms the training pixels.
    max_radius : int, default 5
        Radius of the profile's largest disk, in pixels.
    literal : bool, default False
        Follow the paper exactly, without the departures that the manual lists. This overrides both shares.
    """

    max_radius: int = bounded_field(5, 1, 15)
    literal: bool = False

    def fit(self, sample: Sample) -> Model:
        max_magnitude = sample.magnitude_outlier_bound()
        classifier = self.train(sample, profile_features(sample, self.max_radius, max_magnitude), _MAX_GREY_LEVEL)
        if classifier is None:
            return MagnitudeModel(2 * max_magnitude)
        return MorphologicalSvmModel(classifier, self.max_radius, max_magnitude)


@dataclass(frozen=True)
class MorphologicalSvmModel(Model):
    """Scores a pixel by the SVM's decision function on its profile."""

    classifier: RbfSvm
    max_radius: int
    max_magnitude: float
    threshold = 0.0
    halo = 64  # Reconstruction can propagate without bound, but beyond this it is too weak to change a label.

    def predict(self, tile: Tile) -> Prediction:
        score = self.classifier.decision_function(profile_features(tile, self.max_radius, self.max_magnitude))
        return Prediction(score > 0, score)

    def describe(self) -> dict[str, str]:
        return self.classifier.describe()


def profile_features(tile: Tile, max_radius: int, max_magnitude: float) -> Array:
    """Return the morphological profile of the change magnitude (step 3), in 256 grey levels up to `max_magnitude`."""
    scaled = tile.magnitude() * np.float32(_MAX_GREY_LEVEL / (max_magnitude or 1))
    grey_levels = np.rint(np.minimum(scaled, _MAX_GREY_LEVEL)).astype(np.uint8)
    return morphological_profile(grey_levels, tile.valid, max_radius)
