"""Screening on a scene's overviews, so that most of its compressed pixels are never decoded."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable, NamedTuple, Protocol, runtime_checkable

import numpy as np

from .base.runner import Runner
from .base.types import Array
from .base.windows import Tile, Window
from .metadata.scene import Scene
from .methods.method import Prediction
from .preprocess.sampling import SamplePlan

_MAX_DETAILED_FRACTION = 0.05  # Of a scene's sampling windows. If more need their detail, few blocks would be spared.


class Overviews(NamedTuple):
    """Two versions of a scene that have its grid but less detail, and are faster to read.

    `half` has half the resolution, and `coarse` suffices to choose the sample. The files' pixels are decoded in square
    blocks of `block_side`.
    """

    half: Scene
    coarse: Scene
    block_side: int


@runtime_checkable
class OverviewModel(Protocol):
    """A model that can rule out change on an overview of half the resolution."""

    def needs_detail(self, overview: Tile) -> bool:
        """Return whether a tile may have change."""

    def predict_from_overview(self, overview: Tile, read_detail: Callable[[Window], Tile]) -> Prediction:
        """Map a tile, and call `read_detail` with those of its windows that may have change."""


@dataclass(frozen=True)
class OverviewScreening:
    """A preprocessed scene with its overview, and the model that screens it."""

    scene: Scene
    overview: Scene
    model: OverviewModel

    def predict(self, tile: Tile, window: Window) -> tuple[Prediction, Array]:
        """Map a window of the scene, given the overview's tile of it. Also return the mask of its valid pixels."""
        valid = tile.valid.copy()

        def read_detail(part: Window) -> Tile:
            detail = self.scene.read(part.shifted(window.top, window.left))
            valid[part.slices] = detail.valid
            return detail

        return self.model.predict_from_overview(tile, read_detail), valid

    def is_suitable(self, plan: SamplePlan, runner: Runner) -> bool:
        """Return whether few of the sample's windows need their detail, and the overview shows all their holes."""

        def inspect(window: Window) -> tuple[bool, Array]:
            tile = self.scene.read(window)
            return self.model.needs_detail(tile), ~tile.valid

        def hides_hole(index: int) -> bool:
            return bool(holes[index].any() and self.overview.read(plan.windows[index]).valid[holes[index]].any())

        needs_detail, holes = zip(*runner.map(inspect, plan.windows))
        if np.average(needs_detail, weights=plan.weights) > _MAX_DETAILED_FRACTION:
            return False
        return not any(list(runner.map(hides_hole, range(len(holes)))))
