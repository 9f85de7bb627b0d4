"""A simulated user, who knows the reference and clicks where a map is wrong."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from cases import Entry, opened, read
from scipy import ndimage

from changemap import Auto
from changemap.core import engine
from changemap.core.analysis.accuracy import ErrorMatrix
from changemap.core.base.runner import Runner
from changemap.core.base.scene import CHANGED, NODATA, UNCHANGED, Array, ArrayScene, Window
from changemap.core.methods.method import Method
from changemap.core.methods.refine.examples import Click, UserExamples
from changemap.core.methods.refine.mapped import ArrayMap, MappedTile
from changemap.core.refinement import Study

ROUNDS, CLICKS = 4, 5
_ALONE = Runner(threads=1)


def is_labelled_pair(entry: Entry) -> bool:
    return all((entry["folder"] / f"{name}.tif").exists() for name in ("before", "truth"))


@dataclass(frozen=True)
class Trial:
    """A labelled pair with a detector's first map, which is the `change` of the whole scene's `tile`."""

    study: Study
    tile: MappedTile
    truth: Array

    @classmethod
    def of(cls, entry: Entry, method: Method | None = None, with_score: bool = True) -> Trial:
        method, options = method or Auto(), engine.Options()
        with opened(entry, method.band_needs(options.normalization)) as files:
            whole = Window.whole(files.shape)
            scene = ArrayScene(files.read(whole), files.records)
        fitted = engine.fit(scene, method, options, _ALONE)
        tile = fitted.scene.read(whole)
        changed, score, *_ = fitted.model.predict(tile)
        first_map = ArrayMap(np.where(tile.valid, changed, np.uint8(NODATA)), score if with_score else None)
        study = Study.of(scene, first_map, options, _ALONE)
        return cls(study, study.scene.read(whole), read(entry["folder"] / "truth.tif"))

    def corrected(self, clicks: Sequence[Click]) -> Array:
        model = self.study.fitted(self.study.lesson(clicks, _ALONE), UserExamples(clicks)).model
        return np.where(self.tile.valid, model.predict(self.tile).changed, np.uint8(NODATA))

    def kappa(self, change: Array) -> float:
        return ErrorMatrix.of(change, self.truth).measures()["KAPPA"] or 0

    def at_errors(
        self,
        change: Array,
        count: int = CLICKS,
        labels: Sequence[int] = (UNCHANGED, CHANGED),
        whim: np.random.Generator | None = None,
    ) -> list[Click]:
        """A click in the middle of each of the largest errors. With a `whim`, both are only roughly judged."""
        errors = []
        for label in labels:
            numbered, _ = ndimage.label((self.truth == label) & (change == 1 - label))
            sizes, boxes = np.bincount(numbered.ravel())[1:].astype(float), ndimage.find_objects(numbered)
            sizes *= whim.lognormal(0, 0.7, len(sizes)) if whim else 1
            for index in np.argsort(-sizes, kind="stable")[:count]:
                errors.append((sizes[index], label, boxes[index], numbered[boxes[index]] == index + 1))
        clicks = []
        for _, label, box, inside in sorted(errors, key=lambda error: -error[0])[:count]:
            depths = ndimage.distance_transform_edt(np.pad(inside, 1))[1:-1, 1:-1]
            depths = (depths >= 0.6 * depths.max()) * whim.random(depths.shape) if whim else depths
            row, column = np.unravel_index(depths.argmax(), depths.shape)
            clicks.append(Click(int(row) + box[0].start, int(column) + box[1].start, label))
        return clicks

    def at_random(self, count: int, whim: np.random.Generator) -> list[Click]:
        """As many in one class of the reference as in the other, whatever the map shows."""
        places = [np.argwhere((self.truth == label) & self.tile.valid) for label in (UNCHANGED, CHANGED)]
        drawn = [(whim.choice(places[turn % 2]).tolist(), turn % 2) for turn in range(count)]
        return [Click(row, column, label) for (row, column), label in drawn]
