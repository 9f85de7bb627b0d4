"""Principal components of the two dates stacked, with two T-points, as Ye and Chen compare with."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.messages import ChangeMapError, numbers, tr
from ..base.scene import Array, Tile
from ..numerics.thresholds import t_points
from ..numerics.vectors import principal_axes, project
from ..prepare.sampling import Sample
from .method import Method, Model, Prediction, setting


@dataclass(frozen=True)
class StackedPca(Method):
    """Thresholds one `component`. The paper takes the second; 0 takes the one that holds most of the difference."""

    component: int = setting(0, 0, 4000)

    def fit(self, sample: Sample) -> StackedPcaModel:
        stack = np.concatenate([sample.values(sample.before), sample.values(sample.after)])
        if self.component > len(stack):
            text = tr("The stacked images have {0} components, so there is no component {1}. Choose a lower one.")
            raise ChangeMapError(text.format(len(stack), self.component), "component-out-of-range")
        _, variances, axes = principal_axes(stack)
        before, after = np.split(axes, 2, axis=1)
        number = self.component or int(np.argmax(variances * ((after - before) ** 2).sum(axis=1))) + 1
        values = project(axes[number - 1 : number], stack)[0]
        return StackedPcaModel(number, axes[number - 1], t_points(values))


@dataclass(frozen=True)
class StackedPcaModel(Model):
    """The score is the distance from the middle of the two thresholds, which lie at 1."""

    number: int
    axis: Array
    thresholds: tuple[float, float]
    threshold = 1.0
    halo = 0

    def predict(self, tile: Tile) -> Prediction:
        (low, high), (before, after) = self.thresholds, np.split(self.axis[None], 2, axis=1)
        values = (project(before, tile.before) + project(after, tile.after))[0]
        score = np.abs(values - (low + high) / 2) / max((high - low) / 2, 1e-12)
        return Prediction(score > self.threshold, score)

    def describe(self) -> dict[str, str]:
        return {tr("Component"): str(self.number), tr("Its two thresholds"): numbers(*self.thresholds)}
