"""A simulated user, who knows the reference and clicks where a map is wrong."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from datasets import ManifestEntry, is_labelled_pair, open_entry, read_truth
from scipy import ndimage

from changemap import Auto
from changemap.core import pipeline
from changemap.core.accuracy.error_matrix import ErrorMatrix
from changemap.core.base import options
from changemap.core.base.runner import Runner
from changemap.core.base.types import CHANGED, NODATA, UNCHANGED, Array
from changemap.core.base.windows import Window
from changemap.core.metadata.scene import ArrayScene
from changemap.core.methods.method import Method
from changemap.core.methods.refine.block_features import BlockMeans, FeatureVectors
from changemap.core.methods.refine.gaussian_process import rank_queries
from changemap.core.methods.refine.input_map import ArrayInputMap, TileWithMap
from changemap.core.methods.refine.refine_model import RefineModel
from changemap.core.methods.refine.user_examples import LabelledPixel, UserExamples
from changemap.core.refine_pipeline import RefineContext

_FIELDS, _FIELD_SIDES = 8, (0.08, 0.18)  # Shares of a scene's side
_COVER = 0.7  # How far a field's own colour hides the ground
_ONE_THREAD = Runner(threads=1)


def has_labelled_change(entry: ManifestEntry) -> bool:
    """Whether it is a pair with labelled change. Without any, a map has no kappa."""
    return is_labelled_pair(entry) and bool((read_truth(entry) == CHANGED).any())


@dataclass(frozen=True)
class SimulatedUser:
    """A labelled pair with a detector's first map, which is the `change` of the whole scene's `tile`."""

    context: RefineContext
    tile: TileWithMap
    truth: Array
    prior: Array
    block_features: FeatureVectors  # Of the blocks
    has_data: Array

    @classmethod
    def from_entry(cls, entry: ManifestEntry, method: Method | None = None, with_score: bool = True) -> SimulatedUser:
        scene, truth = _read_pair(entry, method)
        first_map = _first_map(scene, method)
        return cls._studied(scene, first_map if with_score else ArrayInputMap(first_map.change), truth)

    @classmethod
    def with_synthetic_fields(cls, entry: ManifestEntry, wanted: bool) -> SimulatedUser:
        """With synthetic fields that all changed in one way. The map shows them if they are not `wanted`, and else not.

        The labelled pairs each show one kind of change, but users often have two and mean one.
        """
        plain, truth = _read_pair(entry)
        random, fields = np.random.default_rng(list(entry["name"].encode())), np.zeros(truth.shape, bool)
        for _ in range(_FIELDS):
            height, width = random.uniform(*_FIELD_SIDES, 2) * min(truth.shape)
            top, left = random.uniform(0, np.subtract(truth.shape, (height, width)))
            fields[int(top) : int(top + height), int(left) : int(left + width)] = True
        fields &= ~ndimage.binary_dilation(truth == CHANGED, iterations=3)
        after = plain.tile.after.astype(np.float32)
        colours = after[:, plain.tile.valid]
        colour = random.uniform(*np.percentile(colours, (1, 99), axis=1))
        after[:, fields] += _COVER * (colour[:, None] - after[:, fields])
        scene = ArrayScene(replace(plain.tile, after=after), plain.metadata)
        return cls._studied(scene, _first_map(plain if wanted else scene), np.where(fields, wanted, truth))

    @classmethod
    def _studied(cls, scene: ArrayScene, first_map: ArrayInputMap, truth: Array) -> SimulatedUser:
        study = RefineContext.from_map(scene, first_map, options.Options(), _ONE_THREAD)
        tile = study.scene.read(Window.whole(scene.shape))
        blocks, prior = BlockMeans.from_tile(tile.images), study.extractor.compute_prior(tile)
        return cls(study, tile, truth, prior, study.extractor.extract(tile, blocks, prior), blocks.has_data)

    def refine(self, clicks: Sequence[LabelledPixel]) -> Array:
        """As `RefineModel.predict`, but the ground is described only once."""
        lesson, by_block = self.context.fit_posterior(clicks, _ONE_THREAD), np.zeros(self.has_data.shape, np.float32)
        by_block[self.has_data] = lesson.predict_corrections(self.block_features.compress(self.has_data))
        model = RefineModel(self.context.extractor, lesson, UserExamples(clicks), self.truth.shape)
        return np.where(
            self.tile.valid, model.apply_corrections(self.tile, self.prior, by_block).changed, np.uint8(NODATA)
        )

    def kappa(self, change: Array) -> float:
        return ErrorMatrix.from_arrays(change, self.truth).measures()["KAPPA"] or 0

    def click_largest_errors(
        self,
        change: Array,
        count: int,
        labels: Sequence[int] = (UNCHANGED, CHANGED),
        random: np.random.Generator | None = None,
    ) -> list[LabelledPixel]:
        """A click in the middle of each of the largest errors. With `random`, both are only roughly judged."""
        errors = []
        for label in labels:
            numbered, _ = ndimage.label((self.truth == label) & (change == 1 - label))
            sizes, boxes = np.bincount(numbered.ravel())[1:].astype(float), ndimage.find_objects(numbered)
            sizes *= random.lognormal(0, 0.7, len(sizes)) if random else 1
            for index in np.argsort(-sizes, kind="stable")[:count]:
                errors.append((sizes[index], label, boxes[index], numbered[boxes[index]] == index + 1))
        clicks = []
        for _, label, box, inside in sorted(errors, key=lambda error: -error[0])[:count]:
            depths = ndimage.distance_transform_edt(np.pad(inside, 1))[1:-1, 1:-1]
            depths = (depths >= 0.6 * depths.max()) * random.random(depths.shape) if random else depths
            row, column = np.unravel_index(depths.argmax(), depths.shape)
            clicks.append(LabelledPixel(int(row) + box[0].start, int(column) + box[1].start, label))
        return clicks

    def click_suggested(self, clicks: Sequence[LabelledPixel]) -> list[LabelledPixel]:
        """At the first advised place that is labelled and new."""
        advised = rank_queries(
            self.context.fit_posterior(clicks, _ONE_THREAD), self.block_features.compress(self.has_data)
        ).T.astype(int)
        pixels = np.minimum(advised, np.subtract(self.truth.shape, 1)).tolist()
        offers = (LabelledPixel(row, column, int(self.truth[row, column])) for row, column in pixels)
        return [click for click in offers if click.label != NODATA and click not in clicks][:1]

    def click_anywhere(self, random: np.random.Generator) -> list[LabelledPixel]:
        labelled = np.flatnonzero((self.truth != NODATA) & self.tile.valid)
        row, column = divmod(int(random.choice(labelled)), self.truth.shape[1])
        return [LabelledPixel(row, column, int(self.truth[row, column]))]

    def click_stratified(self, count: int, random: np.random.Generator) -> list[LabelledPixel]:
        """As many in one class of the reference as in the other, whatever the map shows."""
        places = [np.argwhere((self.truth == label) & self.tile.valid) for label in (UNCHANGED, CHANGED)]
        drawn = [(random.choice(places[turn % 2]).tolist(), turn % 2) for turn in range(count)]
        return [LabelledPixel(row, column, label) for (row, column), label in drawn]


def _read_pair(entry: ManifestEntry, method: Method | None = None) -> tuple[ArrayScene, Array]:
    with open_entry(entry, (method or Auto()).requirements()) as files:
        return ArrayScene(files.read(Window.whole(files.shape)), files.metadata), read_truth(entry)


def _first_map(scene: ArrayScene, method: Method | None = None) -> ArrayInputMap:
    fitted = pipeline.fit(scene, method or Auto(), options.Options(), _ONE_THREAD)
    tile = fitted.scene.read(Window.whole(scene.shape))
    changed, score, *_ = fitted.model.predict(tile)
    return ArrayInputMap(np.where(tile.valid, changed, np.uint8(NODATA)), score)
