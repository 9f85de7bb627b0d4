"""Splits an image into two Gaussian classes that neighbours tend to share."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..base.jobs import check_cancelled
from ..base.scene import Array
from .icm import MAX_SWEEPS, two_class_icm
from .mixture import Mixture
from .thresholds import Histogram


@dataclass(frozen=True)
class Segmenter:
    """Splits an image in two: a threshold to start from, then ICM over two Gaussian classes and eight neighbours.

    The `literal` energy is the papers': the Gaussians alone, without the classes' priors.
    """

    start: float
    classes: Mixture
    beta: float
    literal: bool = False

    @classmethod
    def from_threshold(cls, histogram: Histogram, start: float, beta: float, literal: bool = False) -> Segmenter:
        return cls(start, Mixture.fit(histogram, [start], rounds=0), beta, literal)

    def reestimated(self, image: Array, changed: Array, counted: Array, histogram: Histogram) -> Segmenter:
        """With the classes measured on a segmentation."""
        limits = histogram.edge(0), histogram.edge(len(histogram.counts))
        mass = [
            Histogram.of(image[counted & part], len(histogram.counts), limits).counts for part in (~changed, changed)
        ]
        return replace(self, classes=Mixture.weighted(histogram.centres, np.array(mass), histogram.width))

    def segment(self, image: Array, valid: Array) -> Array:
        return self.sweep(image, valid, image > self.start, MAX_SWEEPS)

    def sweep(self, image: Array, valid: Array, labels: Array, times: int = 1) -> Array:
        evidence = self.classes.log_likelihood_ratio(image) if self.literal else self.classes.log_odds(image)
        return two_class_icm(evidence, labels, valid, self.beta, times)


@dataclass(frozen=True)
class AdaptiveSegmenter(Segmenter):
    """ICM whose classes were measured anew before every sweep. Tiles replay those `steps`, so that all agree."""

    steps: tuple[Segmenter, ...] = ()

    @classmethod
    def fit(cls, first: Segmenter, image: Array, valid: Array, counted: Array, histogram: Histogram) -> Segmenter:
        labels, steps = valid & (image > first.start), [first]
        while True:
            check_cancelled()
            labels, earlier = steps[-1].sweep(image, valid, labels), labels
            if len(steps) == MAX_SWEEPS or (labels == earlier).all():
                return cls(first.start, steps[-1].classes, first.beta, first.literal, tuple(steps))
            steps.append(first.reestimated(image, labels, counted, histogram))

    def segment(self, image: Array, valid: Array) -> Array:
        labels = image > self.start
        for step in self.steps:
            labels = step.sweep(image, valid, labels)
        return labels
