"""Change detection by principal component analysis of the two dates' stacked bands, a baseline of Ye and Chen."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.messages import ChangeMapError, format_numbers, tr
from ..base.types import Array
from ..base.windows import Tile
from ..numerics.matrices import fit_pca, project_bands
from ..numerics.thresholds import two_sided_t_points
from ..preprocess.sampling import Sample
from .method import Method, Model, Prediction, bounded_field


@dataclass(frozen=True)
class StackedPca(Method):
    """Thresholds one principal component of the stacked dates at its two T-points.

    Parameters
    ----------
    component : int, default 0
        Its number, from 1. The paper takes the second; 0 takes the one that holds most of the difference.
    """

    component: int = bounded_field(0, 0, 4000)

    def fit(self, sample: Sample) -> StackedPcaModel:
        stack = np.concatenate([sample.take_pixels(sample.before), sample.take_pixels(sample.after)])
        if self.component > len(stack):
            text = tr("The stacked images have {0} components, so there is no component {1}. Choose a lower one.")
            raise ChangeMapError(text.format(len(stack), self.component), "component-out-of-range")
        _, variances, axes = fit_pca(stack)
        before_axes, after_axes = np.split(axes, 2, axis=1)
        difference_variances = variances * ((after_axes - before_axes) ** 2).sum(axis=1)
        number = self.component or int(np.argmax(difference_variances)) + 1
        values = project_bands(axes[number - 1 : number], stack)[0]
        return StackedPcaModel(number, axes[number - 1], two_sided_t_points(values))


@dataclass(frozen=True)
class StackedPcaModel(Model):
    """Scores a pixel by its distance from the middle of the two thresholds, scaled so that they lie at 1."""

    number: int
    axis: Array
    thresholds: tuple[float, float]
    threshold = 1.0
    halo = 0

    def predict(self, tile: Tile) -> Prediction:
        before_axis, after_axis = np.split(self.axis[None], 2, axis=1)
        values = (project_bands(before_axis, tile.before) + project_bands(after_axis, tile.after))[0]
        low, high = self.thresholds
        score = np.abs(values - (low + high) / 2) / max((high - low) / 2, 1e-12)
        return Prediction(score > self.threshold, score)

    def describe(self) -> dict[str, str]:
        return {tr("Principal component"): str(self.number), tr("Thresholds"): format_numbers(*self.thresholds)}
