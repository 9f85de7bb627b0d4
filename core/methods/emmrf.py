"""Bruzzone and Prieto, "Automatic analysis of the difference image for unsupervised change detection"."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.messages import format_numbers, tr
from ..base.windows import Tile
from ..numerics.mrf import ICM_HALO, MrfSegmenter
from ..numerics.thresholds import DEFAULT_EM_ITERATIONS, fit_two_gaussians
from ..preprocess.sampling import Sample
from .method import Method, Model, Prediction, bounded_field


@dataclass(frozen=True)
class EmMrf(Method):
    """Two Gaussian classes of the change magnitude by EM, then ICM from their Bayes threshold."""

    beta: float = bounded_field(1.6, 0.0, 100.0)
    em_rounds: int = bounded_field(DEFAULT_EM_ITERATIONS, 0, 1000)
    literal: bool = False

    def fit(self, sample: Sample) -> EmMrfModel:
        classes = fit_two_gaussians(
            sample.histogram(sample.take_pixels(sample.magnitude())), 1000 if self.literal else self.em_rounds
        )
        return EmMrfModel(MrfSegmenter(classes.bayes_threshold(), classes, self.beta, self.literal))


@dataclass(frozen=True)
class EmMrfModel(Model):
    """The score is the change magnitude."""

    segmenter: MrfSegmenter
    halo = ICM_HALO

    @property
    def threshold(self) -> float:
        return self.segmenter.initial_threshold

    def predict(self, tile: Tile) -> Prediction:
        magnitude = tile.magnitude()
        return Prediction(self.segmenter.segment(magnitude, tile.valid), magnitude)

    def describe(self) -> dict[str, str]:
        return {
            tr("Means of no change and change"): format_numbers(*self.segmenter.mixture.means),
            tr("Their standard deviations"): format_numbers(*np.sqrt(self.segmenter.mixture.variances)),
            tr("Bayes threshold"): format_numbers(self.threshold),
        }
