"""Bruzzone and Prieto, "Automatic analysis of the difference image for unsupervised change detection"."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.messages import numbers, tr
from ..base.scene import Tile
from ..numerics.icm import ICM_HALO
from ..numerics.mixture import BAYES_ROUNDS, two_classes
from ..numerics.mrf import Segmenter
from ..prepare.sampling import Sample
from .method import Method, Model, Prediction, setting


@dataclass(frozen=True)
class EmMrf(Method):
    """Two Gaussian classes of the change magnitude by EM, then ICM from their Bayes threshold."""

    beta: float = setting(1.6, 0.0, 100.0)
    em_rounds: int = setting(BAYES_ROUNDS, 0, 1000)
    literal: bool = False

    def fit(self, sample: Sample) -> EmMrfModel:
        classes = two_classes(
            sample.histogram(sample.values(sample.magnitude())), 1000 if self.literal else self.em_rounds
        )
        return EmMrfModel(Segmenter(classes.boundary(), classes, self.beta, self.literal))


@dataclass(frozen=True)
class EmMrfModel(Model):
    """The score is the change magnitude."""

    segmenter: Segmenter
    halo = ICM_HALO

    @property
    def threshold(self) -> float:
        return self.segmenter.start

    def predict(self, tile: Tile) -> Prediction:
        magnitude = tile.magnitude()
        return Prediction(self.segmenter.segment(magnitude, tile.valid), magnitude)

    def describe(self) -> dict[str, str]:
        return {
            tr("Means of no change and change"): numbers(*self.segmenter.classes.means),
            tr("Their standard deviations"): numbers(*np.sqrt(self.segmenter.classes.variances)),
            tr("Bayes threshold"): numbers(self.threshold),
        }
