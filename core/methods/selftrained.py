"""How the two SVM methods choose their own training pixels, as in Wang, Du, Liu, Meng and Lin."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..base.requirements import Requirements
from ..base.scene import Array
from ..numerics.mrf import Segmenter
from ..numerics.picking import pick
from ..numerics.svm import Classifier
from ..numerics.thresholds import otsu
from ..prepare.sampling import Sample
from .method import Method, setting

_PAPERS_SHARE = 15.0


@dataclass(frozen=True)
class SelfTrainedSvm(Method):
    """The settings and the training that the two SVM methods share. The shares are percentages of the scene."""

    changed_share: float = setting(15.0, 0.01, 100.0)
    unchanged_share: float = setting(100.0, 0.01, 100.0)
    samples: int = setting(100, 5, 1000)
    beta: float = setting(3.0, 0.0, 100.0)

    def requirements(self) -> Requirements:
        return replace(super().requirements(), packages=("scipy", "sklearn"))

    def train(self, sample: Sample, features: Array, span: float = 1) -> Classifier | None:
        """Train on (features, rows, columns) from about 0 to `span`; None if the scene offers only one class."""
        unchanged, changed = self._reliable_pixels(sample)
        if not (unchanged.any() and changed.any()):
            return None
        chosen = np.concatenate([self._draw(np.flatnonzero(mask), sample) for mask in (unchanged, changed)])
        classifier = Classifier.fit(pick(features, chosen).T.astype(float), np.repeat([0, 1], self.samples), span)
        unbounded = np.array([[-np.inf], [np.inf]], np.float32)
        return replace(classifier, limits=unbounded) if self.is_literal else classifier

    def _reliable_pixels(self, sample: Sample) -> tuple[Array, Array]:
        """Steps 2 and 4: the lowest and highest magnitudes, where an MRF started from Otsu's map agrees."""
        magnitude = sample.magnitude()
        values = sample.values(magnitude)
        histogram = sample.histogram(values)
        segmenter = Segmenter.from_threshold(histogram, otsu(histogram), self.beta, self.is_literal)
        changed = segmenter.segment(magnitude, sample.valid)
        lowest, highest = (_PAPERS_SHARE,) * 2 if self.is_literal else (self.unchanged_share, self.changed_share)
        low, high = np.percentile(values, (lowest, 100 - highest))
        return sample.counted & ~changed & (magnitude <= low), sample.counted & changed & (magnitude >= high)

    def _draw(self, pixels: Array, sample: Sample) -> Array:
        """At evenly spaced ranks of magnitude. Unlike the paper's random draw, this hardly varies with details."""
        if self.is_literal:
            return np.random.default_rng(0).choice(pixels, self.samples, replace=len(pixels) < self.samples)
        ranked = pixels[np.argsort(pick(sample.magnitude(), pixels), kind="stable")]
        return ranked[((np.arange(self.samples) + 0.5) * len(ranked) / self.samples).astype(int)]
