"""Wang, Du, Liu, Meng and Lin, "Unsupervised change detection in VHR images based on morphological profiles and
automated training sample extraction". Steps 2, 4 and 5 (training pixels and the SVM) are in `selftrained`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.scene import Array, Tile
from ..numerics.morphology import profile
from ..numerics.svm import Classifier
from ..prepare.sampling import Sample
from .method import MagnitudeModel, Model, Prediction, setting
from .selftrained import SelfTrainedSvm

_LEVELS = 255


@dataclass(frozen=True)
class MorphologicalSvm(SelfTrainedSvm):
    """Classifies the difference image's morphological profile, with disks up to `max_radius`."""

    max_radius: int = setting(5, 1, 15)
    literal: bool = False

    def fit(self, sample: Sample) -> Model:
        limit = sample.magnitude_limit()
        classifier = self.train(sample, features(sample, self.max_radius, limit), _LEVELS)
        return MorphologicalSvmModel(classifier, self.max_radius, limit) if classifier else MagnitudeModel(2 * limit)


def features(tile: Tile, max_radius: int, limit: float) -> Array:
    """Step 3: the profile of the change magnitude, in 256 levels up to `limit`."""
    levels = np.rint(np.minimum(tile.magnitude() * np.float32(_LEVELS / (limit or 1)), _LEVELS)).astype(np.uint8)
    return profile(levels, tile.valid, max_radius)


@dataclass(frozen=True)
class MorphologicalSvmModel(Model):
    """The score is the SVM's decision function."""

    classifier: Classifier
    max_radius: int
    limit: float
    threshold = 0.0
    halo = 64  # Reconstruction has no bound, but what reaches further than this is too faint to move a label.

    def predict(self, tile: Tile) -> Prediction:
        score = self.classifier.decide(features(tile, self.max_radius, self.limit))
        return Prediction(score > 0, score)

    def describe(self) -> dict[str, str]:
        return self.classifier.describe()
