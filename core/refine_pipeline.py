"""Fits the correction of a change map: Gaussian-process regression on its residuals (see `methods/refine/`).

What depends only on the map and its images is computed once, in a `RefineContext`. Each new set of training examples
then refits only the Gaussian process, which is fast enough to follow every click in the panel.
"""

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
from .methods.events.detectors import EventMethod
from .methods.events.severity_and_water import ClassRule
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
_MIN_IMAGE_COVERAGE = 0.85  # Fraction of the map. Co-registration alone may move some of a small image out of it.
_CALIBRATION_STRIDE = 3  # Every third pixel is enough to find the score's threshold.

Key = TypeVar("Key")
Value = TypeVar("Value")


def fit_refinement(
    images: Scene, input_map: InputMap, examples: UserExamples, options: Options, runner: Runner
) -> tuple[FittedPipeline, int]:
    """Fit the correction to one set of examples. Return it, ready to predict, with the number of examples used."""
    selection = examples.select_training_pixels(input_map, images.shape, runner)
    selection.log(runner)
    context = RefineContext.from_map(images, input_map, options, runner)
    runner.step(tr("Training on the examples"), 0.03)
    posterior = context.fit_posterior(selection.training_pixels, runner)
    runner.note(tr("Changed pixels in the input map: {0:,}").format(context.changed_pixels))
    runner.note(
        tr("To assess the corrected map, draw new reference points. The examples would overstate its accuracy.")
    )
    return context.build_model(posterior, examples), selection.used_count


def fit_event_classes(
    images: Scene, input_map: InputMap, method: EventMethod, options: Options, runner: Runner
) -> tuple[Scene, ClassRule | None]:
    """Preprocess the images as an event's detector does, and return them with its rule for the finer classes."""
    requirements = method.requirements()
    options = replace(options, normalization=requirements.normalization, coregister=options.coregister is not False)
    prepared = prepare(
        MapMaskedScene(images, input_map), options, runner, requirements, partial(count_map_cells, input_map)
    )
    return prepared.scene, runner.call(partial(method.fit_class_rule, prepared.sample))


@dataclass(frozen=True)
class RefineContext:
    """The prepared scene, the feature extractor and the pseudo-labels: all that is independent of the examples.

    The extractor is fitted on windows around the pseudo-labels, so both classes count alike however rare change is.
    Feature vectors and regions are cached by pixel, so a refit reads the images only around new training pixels.
    """

    scene: SceneWithMap
    extractor: FeatureExtractor
    pseudo_labels: FeatureVectors
    changed_pixels: int  # In the input map
    texture_loss: float
    _vector_cache: dict[PixelIndex, FeatureVectors] = field(default_factory=dict)
    _region_cache: dict[LabelledPixel, HomogeneousRegion | None] = field(default_factory=dict)

    @classmethod
    def from_map(cls, images: Scene, input_map: InputMap, options: Options, runner: Runner) -> RefineContext:
        """Co-register and normalise the images, sample the pseudo-labels, and fit the feature extractor."""
        coregister = options.coregister is not False and Quantity.CLASSES not in scene_quantities(images)
        prepared = prepare(
            MapMaskedScene(images, input_map),
            replace(options, coregister=coregister),
            runner,
            REFINE_REQUIREMENTS,
            partial(count_map_cells, input_map),
            check_alignment=False,
        )
        scene = SceneWithMap(prepared.scene, input_map)

        runner.step(tr("Analysing the input map"), 0.05)
        pixels, changed_pixels = sample_pseudo_labels(input_map, scene.shape, runner)
        neighbourhoods = list(runner.map(partial(_read_neighbourhood, scene), pixels))
        _check_coverage(float(np.mean([neighbourhood.coverage for neighbourhood in neighbourhoods])), runner)
        scaler = FeatureScaler.fit([neighbourhood.blocks for neighbourhood in neighbourhoods])
        extractor = FeatureExtractor(scaler, _calibrate_score(neighbourhoods, runner))
        vectors = list(runner.map(partial(_read_feature_vector, scene, extractor), pixels))
        texture_loss = _estimate_texture_loss(prepared.sample)
        return cls(scene, extractor, FeatureVectors.concatenate(vectors), changed_pixels, texture_loss)

    def fit_posterior(self, pixels: Sequence[LabelledPixel], runner: Runner) -> GaussianProcess:
        """Fit the Gaussian process to some training pixels and the pseudo-labels."""
        vectors, labels, label_counts = self.build_training_set(pixels, runner)
        kernel = weight_files.load_weights("refine", KernelParameters).adapt(self.texture_loss, label_counts)
        return runner.call(partial(GaussianProcess.fit, kernel, vectors, labels, self.pseudo_labels))

    def build_training_set(self, seeds: Sequence[LabelledPixel], runner: Runner) -> TrainingSet:
        """Extend the training pixels by region growing, and read the features of those that have image data."""
        grow_region = partial(HomogeneousRegion.grow, self.scene, self.extractor.scaler)
        regions = _map_with_cache(grow_region, seeds, self._region_cache, runner)
        label_counts = count_labels([seed for seed, region in zip(seeds, regions) if region is None])
        pixels = add_region_pixels(seeds, regions)[: 2 * MAX_TRAINING_PIXELS]
        read_vector = partial(_read_feature_vector, self.scene, self.extractor)
        vectors = _map_with_cache(read_vector, [pixel[:2] for pixel in pixels], self._vector_cache, runner)
        labels = [pixel.label for pixel, vector in zip(pixels, vectors) if len(vector.priors)]
        return TrainingSet(FeatureVectors.concatenate(vectors), np.array(labels, int), label_counts)

    def build_model(self, posterior: GaussianProcess, examples: UserExamples) -> FittedPipeline:
        """Wrap a posterior for `pipeline.predict`. A corrected map has no separation check and no confidence."""
        return FittedPipeline(self.scene, RefineModel(self.extractor, posterior, examples, self.scene.shape), None)


class _Neighbourhood(NamedTuple):
    """The window around a pseudo-label: its block means, and the class and score of a subsample of its pixels."""

    blocks: BlockMeans
    changed: Array
    scores: Array | None
    coverage: float  # The fraction of its mapped pixels that have image data


def _read_neighbourhood(scene: SceneWithMap, pixel: PixelIndex) -> _Neighbourhood:
    """Read what the feature scaler and the score calibration need from the window around a pixel."""
    tile = scene.read(block_window(pixel, FEATURE_HALO, scene.shape))
    subsample = np.flatnonzero(tile.valid)[::_CALIBRATION_STRIDE]
    return _Neighbourhood(
        blocks=BlockMeans.from_tile(tile.images),
        changed=tile.change.take(subsample) == CHANGED,
        scores=None if tile.score is None else tile.score.take(subsample),
        coverage=tile.has_data.sum() / tile.valid.sum(),
    )


def _read_feature_vector(scene: SceneWithMap, extractor: FeatureExtractor, pixel: PixelIndex) -> FeatureVectors:
    """Return a pixel's position and prior with its block's features, or an empty set where the images are nodata."""
    tile = scene.read(block_window(pixel, FEATURE_HALO, scene.shape))
    row = pixel[0] - tile.window.top
    column = pixel[1] - tile.window.left
    if not tile.has_data[row, column]:
        return FeatureVectors.empty()
    prior = extractor.compute_prior(tile)
    features = extractor.extract(tile, BlockMeans.from_tile(tile.images), prior).features
    return FeatureVectors(  # Copies, so that the cache does not keep the whole window alive
        features[:, row // FEATURE_BLOCK_SIDE, column // FEATURE_BLOCK_SIDE, None].copy(),
        np.array(pixel, np.float32)[:, None],
        prior[row, column, None].copy(),
    )


def _map_with_cache(
    job: Callable[[Key], Value], keys: Sequence[Key], cache: dict[Key, Value], runner: Runner
) -> list[Value]:
    """Return a job's result for each key, running it only for those that are not yet in the cache."""
    missing = [key for key in keys if key not in cache]
    cache.update(zip(missing, list(runner.map(job, missing))))
    return [cache[key] for key in keys]


def _check_coverage(coverage: float, runner: Runner) -> None:
    """Raise an error if the images cover none of the sampled map, and warn if they miss much of it."""
    if not coverage:
        text = tr("The images cover almost none of the input map. Choose the images that it was made from.")
        raise ChangeMapError(text, "images-miss-map")
    if coverage < _MIN_IMAGE_COVERAGE:
        text = tr(
            "The images have no data for much of the input map, and there only the examples' own pixels are corrected. "
            "Choose the images and the settings (QUALITY, NODATA) that the map was made with."
        )
        runner.warn(text, "partial-image-coverage")


def _calibrate_score(neighbourhoods: Sequence[_Neighbourhood], runner: Runner) -> ScoreCalibration | None:
    """Fit the calibration of the map's score. Return None, and log why, if there is no usable score."""
    scores = [neighbourhood.scores for neighbourhood in neighbourhoods if neighbourhood.scores is not None]
    if not scores:
        runner.note(tr("Change score: not given, so the input map is assumed least reliable along class boundaries"))
        return None
    changed = np.concatenate([neighbourhood.changed for neighbourhood in neighbourhoods])
    calibration = ScoreCalibration.fit(changed, np.concatenate(scores))
    if calibration is None:
        text = tr(
            "The change score is not higher where the input map shows change, so it is ignored. Choose the score that "
            "was made with this map, or none."
        )
        runner.warn(text, "score-contradicts-map")
    return calibration


def _estimate_texture_loss(sample: Sample) -> float:
    """Return how far the dates' texture correlation falls short of a typical one, from 0 (not at all) to 1.

    It is 0 for radar and for dates from dissimilar sensors, which never share much texture.
    """
    if sample.conversion.is_radar or not is_comparable_pair(sample.metadata):
        return 0.0
    weights = block_mean(sample.representative, invariant_pixels.TEXTURE_BLOCK_SIZE)
    correlation = np.average(sample.invariant.texture_correlation, weights=weights)
    return float(np.clip(1 - correlation / TYPICAL_TEXTURE_CORRELATION, 0, 1))
