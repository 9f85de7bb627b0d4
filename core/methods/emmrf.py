"""Change detection by expectation-maximisation (EM) and a Markov random field (MRF).

It follows Bruzzone and Prieto, "Automatic analysis of the difference image for unsupervised change detection".
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.messages import format_numbers, tr
from ..base.windows import Tile
from ..numerics.mrf import ICM_HALO, MrfSegmenter
from ..numerics.thresholds import DEFAULT_EM_ITERATIONS, fit_two_gaussians
from ..preprocess.sampling import Sample
from .method import Method, Model, Prediction, bounded_field

_ITERATIONS_TO_CONVERGE = 1000


@dataclass(frozen=True)
class EmMrf(Method):
    """Fits two Gaussians to the change magnitude by EM, and smooths the map of their Bayes threshold by ICM.

    Parameters
    ----------
    beta : float, default 1.6
        Weight of the neighbours in the MRF. Higher values give smoother maps.
    em_rounds : int, default 5
        Iterations of EM. Run to convergence, it takes the tail of no change for change.
    literal : bool, default False
        Follow the paper exactly, without the departures that the manual lists. This overrides `em_rounds`.
    """

    beta: float = bounded_field(1.6, 0.0, 100.0)
    em_rounds: int = bounded_field(DEFAULT_EM_ITERATIONS, 0, 1000)
    literal: bool = False

    def fit(self, sample: Sample) -> EmMrfModel:
        histogram = sample.histogram(sample.take_pixels(sample.magnitude()))
        mixture = fit_two_gaussians(histogram, _ITERATIONS_TO_CONVERGE if self.literal else self.em_rounds)
        return EmMrfModel(MrfSegmenter(mixture.bayes_threshold(), mixture, self.beta, self.literal))


@dataclass(frozen=True)
class EmMrfModel(Model):
    """Segments the change magnitude, which is also the score."""

    segmenter: MrfSegmenter
    halo = ICM_HALO

    @property
    def threshold(self) -> float:
        return self.segmenter.initial_threshold

    def predict(self, tile: Tile) -> Prediction:
        magnitude = tile.magnitude()
        return Prediction(self.segmenter.segment(magnitude, tile.valid), magnitude)

    def describe(self) -> dict[str, str]:
        mixture = self.segmenter.mixture
        return {
            tr("Class means (no change, change)"): format_numbers(*mixture.means),
            tr("Class standard deviations"): format_numbers(*np.sqrt(mixture.variances)),
            tr("Bayes threshold"): format_numbers(self.threshold),
        }
