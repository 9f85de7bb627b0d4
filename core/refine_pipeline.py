"""The way through for a map that is corrected: study it once, and then teach it any examples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Callable, NamedTuple, TypeVar

import numpy as np

from .base.messages import ChangeMapError, tr
from .base.options import Options
from .base.runner import Runner
from .base.types import CHANGED, Array
from .metadata.bands import Quantity
from .metadata.image_metadata import is_comparable_pair
from .metadata.requirements import Requirements
from .metadata.scene import Scene
from .methods.confidence import TYPICAL_TEXTURE_CORRELATION
from .methods.refine.block_features import (
    FEATURE_BLOCK_SIDE,
    FEATURE_HALO,
    BlockMeans,
    FeatureExtractor,
    FeatureScaler,
    FeatureVectors,
    block_window,
)
from .methods.refine.gaussian_process import GaussianProcess, KernelParameters, TrainingSet
from .methods.refine.input_map import (
    InputMap,
    MapMaskedScene,
    PixelIndex,
    SceneWithMap,
    ScoreCalibration,
    count_map_cells,
    sample_pseudo_labels,
)
from .methods.refine.refine_model import RefineModel
from .methods.refine.user_examples import (
    MAX_TRAINING_PIXELS,
    HomogeneousRegion,
    LabelledPixel,
    UserExamples,
    add_region_pixels,
    count_labels,
)
from .methods.weights import weight_files
from .numerics.filters import block_mean
from .pipeline import FittedPipeline, prepare
from .preprocess import invariant_pixels
from .preprocess.conversion import scene_quantities
from .preprocess.sampling import Sample

REFINE_REQUIREMENTS = Requirements(accepts_multimodal=True, despike=True)
_LEAST_COVER = 0.85  # Co-registration alone may move some of a small image out of the map.

Key = TypeVar("Key")
Value = TypeVar("Value")


@dataclass(frozen=True)
class RefineContext:
    """All that is known of a map and its images before any example. `marked` counts its changed pixels.

    It is fitted on the ground around the anchors, so both classes count alike however rare change is.
    """

    scene: SceneWithMap
    extractor: FeatureExtractor
    pseudo_labels: FeatureVectors
    changed_pixels: int
    texture_loss: float
    _places: dict[PixelIndex, FeatureVectors] = field(default_factory=dict)
    _patches: dict[LabelledPixel, HomogeneousRegion | None] = field(default_factory=dict)

    @classmethod
    def from_map(cls, images: Scene, first_map: InputMap, options: Options, runner: Runner) -> RefineContext:
        coregister = options.coregister is not False and Quantity.CLASSES not in scene_quantities(images)
        survey = partial(count_map_cells, first_map)
        resolved = replace(options, coregister=coregister)
        prepared = prepare(
            MapMaskedScene(images, first_map), resolved, runner, REFINE_REQUIREMENTS, survey, check_alignment=False
        )
        scene = SceneWithMap(prepared.scene, first_map)
        runner.step(tr("Studying the first map"), 0.05)
        pixels, marked = sample_pseudo_labels(first_map, scene.shape, runner)
        grounds = list(runner.map(partial(_Surroundings.around, scene), pixels))
        _check_cover(float(np.mean([one.cover for one in grounds])), runner)
        describer = FeatureExtractor(FeatureScaler.fit([one.blocks for one in grounds]), _score_scale(grounds, runner))
        anchors = FeatureVectors.concatenate(list(runner.map(partial(_place_of, scene, describer), pixels)))
        return cls(scene, describer, anchors, marked, _texture_loss(prepared.sample))

    def build_training_set(self, clicks: Sequence[LabelledPixel], runner: Runner) -> TrainingSet:
        """Of the clicks and their patches. No ground is read again for a later lesson."""
        patches = _remembered(
            partial(HomogeneousRegion.grow, self.scene, self.extractor.scaler), clicks, self._patches, runner
        )
        counts = count_labels([click for click, patch in zip(clicks, patches) if not patch])
        clicks = add_region_pixels(clicks, patches)[: 2 * MAX_TRAINING_PIXELS]
        pixels = [click[:2] for click in clicks]
        places = _remembered(partial(_place_of, self.scene, self.extractor), pixels, self._places, runner)
        labels = [click.label for click, place in zip(clicks, places) if len(place.priors)]
        return TrainingSet(FeatureVectors.concatenate(places), np.array(labels, int), counts)

    def fit_posterior(self, clicks: Sequence[LabelledPixel], runner: Runner) -> GaussianProcess:
        places, labels, counts = self.build_training_set(clicks, runner)
        kernel = weight_files.load_weights("refine", KernelParameters).adapt(self.texture_loss, counts)
        return runner.call(partial(GaussianProcess.fit, kernel, places, labels, self.pseudo_labels))

    def build_model(self, lesson: GaussianProcess, examples: UserExamples) -> FittedPipeline:
        return FittedPipeline(self.scene, RefineModel(self.extractor, lesson, examples, self.scene.shape), None, "")


def fit_refinement(
    images: Scene, first_map: InputMap, examples: UserExamples, options: Options, runner: Runner
) -> tuple[FittedPipeline, int]:
    """The whole way for one set of examples. Also gives the number of those that are used."""
    screening = examples.select_training_pixels(first_map, images.shape, runner)
    screening.log(runner)
    study = RefineContext.from_map(images, first_map, options, runner)
    runner.step(tr("Learning from the examples"), 0.03)
    fitted = study.build_model(study.fit_posterior(screening.training_pixels, runner), examples)
    runner.note(tr("The first map has {0:,} changed pixels.").format(study.changed_pixels))
    runner.note(tr("To measure the new map's accuracy, draw new random points. The examples would overstate it."))
    return fitted, screening.used_count


def _remembered(
    job: Callable[[Key], Value], keys: Sequence[Key], known: dict[Key, Value], runner: Runner
) -> list[Value]:
    new = [key for key in keys if key not in known]
    known.update(zip(new, list(runner.map(job, new))))
    return [known[key] for key in keys]


class _Surroundings(NamedTuple):
    """What is kept of the ground around an anchor: its blocks, and the class and any score of some of its pixels."""

    blocks: BlockMeans
    changed: Array
    scores: Array | None
    cover: float  # The share of its mapped pixels that the images hold

    @classmethod
    def around(cls, scene: SceneWithMap, pixel: PixelIndex) -> _Surroundings:
        tile = scene.read(block_window(pixel, FEATURE_HALO, scene.shape))
        kept = np.flatnonzero(tile.valid)[::3]  # Enough to find a threshold
        scores, cover = None if tile.score is None else tile.score.take(kept), tile.has_data.sum() / tile.valid.sum()
        return cls(BlockMeans.from_tile(tile.images), tile.change.take(kept) == CHANGED, scores, cover)


def _place_of(scene: SceneWithMap, describer: FeatureExtractor, pixel: PixelIndex) -> FeatureVectors:
    """No place where the images are missing: it has no looks to teach by."""
    tile = scene.read(block_window(pixel, FEATURE_HALO, scene.shape))
    prior, row, column = describer.compute_prior(tile), pixel[0] - tile.window.top, pixel[1] - tile.window.left
    if not tile.has_data[row, column]:
        return FeatureVectors.concatenate([])
    looks = describer.extract(tile, BlockMeans.from_tile(tile.images), prior).features[
        :, row // FEATURE_BLOCK_SIDE, column // FEATURE_BLOCK_SIDE, None
    ]
    return FeatureVectors(looks.copy(), np.array(pixel, np.float32)[:, None], prior[row, column, None].copy())


def _check_cover(cover: float, runner: Runner) -> None:
    if not cover:
        raise ChangeMapError(
            tr("The images hold next to none of the map. Choose those that it was made from."), "images-miss-map"
        )
    if cover < _LEAST_COVER:
        text = tr(
            "The images lack much of the map, and there only the examples' own pixels are corrected. Choose the "
            "images and the settings (QUALITY, NODATA) that the map was made with."
        )
        runner.warn(text, "partial-image-coverage")


def _score_scale(grounds: Sequence[_Surroundings], runner: Runner) -> ScoreCalibration | None:
    scores = [one.scores for one in grounds if one.scores is not None]
    if not scores:
        runner.note(tr("No score is given, so the first map is taken to be least sure along its outlines."))
        return None
    scale = ScoreCalibration.fit(np.concatenate([one.changed for one in grounds]), np.concatenate(scores))
    if not scale:
        text = tr(
            "The score is not higher where the map shows change, so it is not used. Choose the score that was made "
            "with this map, or none."
        )
        runner.warn(text, "score-contradicts-map")
    return scale


def _texture_loss(sample: Sample) -> float:
    """From 0 to 1, for two optical dates of one kind. Radar and unlike sensors never share much texture."""
    if sample.conversion.is_radar or not is_comparable_pair(sample.metadata):
        return 0.0
    persistence = np.average(
        sample.invariant.texture_correlation,
        weights=block_mean(sample.representative, invariant_pixels.TEXTURE_BLOCK_SIZE),
    )
    return float(np.clip(1 - persistence / TYPICAL_TEXTURE_CORRELATION, 0, 1))
