"""Simulates a user of `refine`, who knows the reference map and clicks where the change map is wrong."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from dataset_list import PAIR_KINDS, Entry
from datasets import open_entry, read_truth
from scipy import ndimage

from changemap import Auto
from changemap.core import pipeline
from changemap.core.accuracy.error_matrix import ErrorMatrix
from changemap.core.base.options import Options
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
from changemap.core.refine_pipeline import MapToCorrect, RefineContext

_FIELD_COUNT = 8
_FIELD_SIDE_RANGE = 0.08, 0.18  # Fractions of the scene's shorter side
_FIELD_OPACITY = 0.7
_ONE_THREAD = Runner(threads=1)


def has_labelled_change(entry: Entry) -> bool:
    """Return whether an entry is a pair whose reference has change. Without any, a map has no kappa."""
    return entry["kind"] in PAIR_KINDS and bool((read_truth(entry) == CHANGED).any())


@dataclass(frozen=True)
class SimulatedUser:
    """A labelled pair with its input map, and ways of clicking on it. `tile` is the whole scene."""

    context: RefineContext
    tile: TileWithMap
    truth: Array
    prior: Array
    block_features: FeatureVectors  # Laid out as (..., block rows, block columns)
    has_data: Array  # By block

    @classmethod
    def from_entry(cls, entry: Entry, method: Method | None = None, with_score: bool = True) -> SimulatedUser:
        """Read a pair, and make its input map with a method (by default, `Auto`)."""
        scene, truth = read_pair(entry, method)
        input_map = detect_change(scene, method)
        return cls._from_map(scene, input_map if with_score else ArrayInputMap(input_map.change), truth)

    @classmethod
    def with_synthetic_fields(cls, entry: Entry, wanted: bool) -> SimulatedUser:
        """Paint rectangular fields of one colour into a pair's later image, so that the input map is wrong about them.

        If they are `wanted`, the reference calls them changed and the map is made without them; otherwise the reverse.
        The labelled pairs each show one type of change, but users often have two and want only one.
        """
        original, truth = read_pair(entry)
        random = np.random.default_rng(list(entry["name"].encode()))
        fields = np.zeros(truth.shape, bool)
        for _ in range(_FIELD_COUNT):
            height, width = random.uniform(*_FIELD_SIDE_RANGE, 2) * min(truth.shape)
            top, left = random.uniform(0, np.subtract(truth.shape, (height, width)))
            fields[int(top) : int(top + height), int(left) : int(left + width)] = True
        fields &= ~ndimage.binary_dilation(truth == CHANGED, iterations=3)
        after = original.tile.after.astype(np.float32)
        colour = random.uniform(*np.percentile(after[:, original.tile.valid], (1, 99), axis=1))
        after[:, fields] += _FIELD_OPACITY * (colour[:, None] - after[:, fields])
        painted = ArrayScene(replace(original.tile, after=after), original.metadata)
        input_map = detect_change(original if wanted else painted)
        return cls._from_map(painted, input_map, np.where(fields, wanted, truth))

    @classmethod
    def _from_map(cls, scene: ArrayScene, input_map: ArrayInputMap, truth: Array) -> SimulatedUser:
        return cls.from_analysed(MapToCorrect.analyse(scene, input_map, Options(), _ONE_THREAD), truth)

    @classmethod
    def from_analysed(cls, analysed: MapToCorrect, truth: Array) -> SimulatedUser:
        """Compute the whole scene's prior and features, once for all sets of clicks."""
        context = analysed.build_context(_ONE_THREAD)
        tile = context.scene.read(Window.whole(truth.shape))
        blocks = BlockMeans.from_tile(tile.images)
        prior = context.extractor.compute_prior(tile)
        return cls(context, tile, truth, prior, context.extractor.extract(tile, blocks, prior), blocks.has_data)

    def refine(self, clicks: Sequence[LabelledPixel]) -> Array:
        """Return the corrected map, as `RefineModel.predict` would, but from the precomputed features."""
        posterior = self.context.fit_posterior(clicks, _ONE_THREAD)
        block_residuals = np.zeros(self.has_data.shape, np.float32)
        block_residuals[self.has_data] = posterior.predict_residuals(self.block_features.compress(self.has_data))
        model = RefineModel(self.context.extractor, posterior, UserExamples(clicks), self.truth.shape)
        changed = model.apply_residuals(self.tile, self.prior, block_residuals).changed
        return np.where(self.tile.valid, changed, np.uint8(NODATA))

    def kappa(self, change: Array) -> float:
        """Return a map's kappa against the reference, or 0 if it is undefined."""
        return ErrorMatrix.from_arrays(change, self.truth).measures()["KAPPA"] or 0

    def click_largest_errors(
        self,
        change: Array,
        count: int,
        labels: Sequence[int] = (UNCHANGED, CHANGED),
        random: np.random.Generator | None = None,
    ) -> list[LabelledPixel]:
        """Click at the innermost pixel of each of the `count` largest errors whose true class is in `labels`.

        With `random`, the user misjudges the errors' sizes, and clicks anywhere in their inner part.
        """
        errors = []
        for label in labels:
            components, _ = ndimage.label((self.truth == label) & (change == 1 - label))
            boxes = ndimage.find_objects(components)
            sizes = np.bincount(components.ravel())[1:].astype(float)
            if random is not None:
                sizes *= random.lognormal(0, 0.7, len(sizes))
            for index in np.argsort(-sizes, kind="stable")[:count]:
                errors.append((sizes[index], label, boxes[index], components[boxes[index]] == index + 1))
        clicks = []
        for _, label, box, mask in sorted(errors, key=lambda error: -error[0])[:count]:
            preference = ndimage.distance_transform_edt(np.pad(mask, 1))[1:-1, 1:-1]
            if random is not None:
                preference = np.where(preference >= 0.6 * preference.max(), random.random(preference.shape), 0)
            row, column = np.unravel_index(preference.argmax(), preference.shape)
            clicks.append(LabelledPixel(int(row) + box[0].start, int(column) + box[1].start, label))
        return clicks

    def click_suggested(self, clicks: Sequence[LabelledPixel]) -> list[LabelledPixel]:
        """Click at the best suggested location that has a reference label and no click yet, if there is one."""
        posterior = self.context.fit_posterior(clicks, _ONE_THREAD)
        suggested = rank_queries(posterior, self.block_features.compress(self.has_data)).T.astype(int)
        for row, column in np.minimum(suggested, np.subtract(self.truth.shape, 1)).tolist():
            click = LabelledPixel(row, column, int(self.truth[row, column]))
            if click.label != NODATA and click not in clicks:
                return [click]
        return []

    def click_anywhere(self, random: np.random.Generator) -> list[LabelledPixel]:
        """Click on one random pixel that has a reference label."""
        labelled = np.flatnonzero((self.truth != NODATA) & self.tile.valid)
        row, column = divmod(int(random.choice(labelled)), self.truth.shape[1])
        return [LabelledPixel(row, column, int(self.truth[row, column]))]

    def click_stratified(self, count: int, random: np.random.Generator) -> list[LabelledPixel]:
        """Click on random pixels of the reference's two classes in turn, whatever the map shows."""
        pixels_by_label = [np.argwhere((self.truth == label) & self.tile.valid) for label in (UNCHANGED, CHANGED)]
        clicks = []
        for number in range(count):
            label = number % 2
            row, column = random.choice(pixels_by_label[label]).tolist()
            clicks.append(LabelledPixel(row, column, label))
        return clicks


def read_pair(entry: Entry, method: Method | None = None) -> tuple[ArrayScene, Array]:
    """Read a pair into memory as a method needs it, with its reference map."""
    with open_entry(entry, (method or Auto()).requirements()) as files:
        return ArrayScene(files.read(Window.whole(files.shape)), files.metadata), read_truth(entry)


def detect_change(scene: ArrayScene, method: Method | None = None) -> ArrayInputMap:
    """Return a method's map of a scene, with its score."""
    fitted = pipeline.fit(scene, method or Auto(), Options(), _ONE_THREAD)
    tile = fitted.scene.read(Window.whole(scene.shape))
    changed, score, *_ = fitted.model.predict(tile)
    return ArrayInputMap(np.where(tile.valid, changed, np.uint8(NODATA)), score)
