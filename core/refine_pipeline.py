"""Fits the correction of a change map: Gaussian-process regression on its residuals (see `methods/refine/`).

What depends only on the map and its images is computed once, in a `RefineContext`. Each new set of training examples
then refits only the Gaussian process, which is fast enough to follow every click in the panel.

A saved model corrects the map first (see `transfer_pipeline.py`), and any examples then correct its result.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Callable, NamedTuple, TypeVar, cast

import numpy as np

from .base.messages import ChangeMapError, tr
from .base.options import Options
from .base.runner import Runner
from .base.types import NODATA, Array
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
from .methods.refine.input_map import InputMap, MapMaskedScene, PixelIndex, SceneWithMap
from .methods.refine.label_imbalance import measure_edge_closeness, weigh_residuals
from .methods.refine.map_sample import SampledMap
from .methods.refine.refine_model import RefineModel
from .methods.refine.saved_model import SavedModel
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
from .pipeline import FittedPipeline, NoValidPixelsError, PreparedPair, prepare
from .preprocess import invariant_pixels
from .preprocess.conversion import scene_quantities
from .preprocess.sampling import Sample
from .transfer_pipeline import MapOrigin, TrainingSummary, TransferredMap, train_model

REFINE_REQUIREMENTS = Requirements(accepts_multimodal=True, despike=True)
_MIN_IMAGE_COVERAGE = 0.85  # Fraction of the map
_UNKNOWN_ORIGIN = MapOrigin()

Key = TypeVar("Key")
Value = TypeVar("Value")


@dataclass(frozen=True)
class MapToCorrect:
    """An input map with its images. If there is a `saved_model`, `transferred` is the map as that corrects it."""

    images: Scene
    original: SampledMap
    options: Options
    origin: MapOrigin
    saved_model: SavedModel | None
    transferred: TransferredMap | None

    @classmethod
    def analyse(
        cls,
        images: Scene,
        input_map: InputMap,
        options: Options,
        runner: Runner,
        saved_model: SavedModel | None = None,
        origin: MapOrigin = _UNKNOWN_ORIGIN,
    ) -> MapToCorrect:
        """Sample the map, check that the images cover it, and prepare any saved model for it."""
        runner.step(tr("Analysing the input map"), 0.05)
        original = SampledMap.draw(input_map, images, runner)
        if not original.pseudo_labels:
            raise NoValidPixelsError
        original.log(runner)
        coverages = runner.map(partial(_measure_coverage, images, input_map), original.pseudo_labels)
        _check_coverage(float(np.mean(list(coverages))), runner)
        transferred = TransferredMap.from_model(saved_model, images, original, origin, runner) if saved_model else None
        return cls(images, original, options, origin, saved_model, transferred)

    def fit(self, examples: UserExamples, runner: Runner) -> Correction:
        """Fit the correction to one set of examples, which may be empty if there is a saved model."""
        selection = examples.select_training_pixels(self.original.input_map, self.images.shape, runner)
        if not self.transferred:
            selection.check_not_empty()
        selection.log(runner)
        if self.transferred and not selection.used_count:
            return Correction(self.transferred.fitted, None)
        context = self.build_context(runner)
        runner.step(tr("Training on the examples"), 0.03)
        training_set = context.build_training_set(selection.training_pixels, runner)
        posterior = context.fit_training_set(training_set, runner)
        runner.note(
            tr("To assess the corrected map, draw new reference points. The examples would overstate its accuracy.")
        )
        pixels = [(row, column) for row, column in training_set.vectors.positions.T.astype(int).tolist()]
        training = TrainingSummary(pixels, selection.used_count, context.texture_loss, context.log_offsets)
        return Correction(context.build_model(posterior, examples), training)

    def build_context(self, runner: Runner) -> RefineContext:
        """Co-register and normalise the images, and fit the feature extractor around the pseudo-labels."""
        coregister = self.options.coregister is not False and Quantity.CLASSES not in scene_quantities(self.images)
        prepared = self._prepare(self.images, replace(self.options, coregister=coregister), REFINE_REQUIREMENTS, runner)
        sampled = self.original
        if self.transferred:
            runner.step(tr("Applying the model"), 0.3)
            sampled = SampledMap.draw(self.transferred, self.images, runner)
        runner.step(tr("Computing features"), 0.03)
        scene = SceneWithMap(prepared.scene, sampled.input_map)
        samples = list(runner.map(partial(_read_block_means, prepared.scene), sampled.pseudo_labels))
        _check_any_coverage(any(sample.has_data.any() for sample in samples))
        extractor = FeatureExtractor(FeatureScaler.fit(samples), sampled.calibration)
        vectors = list(runner.map(partial(_read_feature_vector, scene, extractor), sampled.pseudo_labels))
        texture_loss = _estimate_texture_loss(prepared.sample)
        log_offsets = prepared.sample.conversion.log_offsets
        return RefineContext(scene, extractor, FeatureVectors.concatenate(vectors), texture_loss, log_offsets)

    def fit_event_classes(self, images: Scene, method: EventMethod, runner: Runner) -> tuple[Scene, ClassRule | None]:
        """Preprocess the images as an event's detector does, and return them with its rule for the finer classes."""
        requirements = method.requirements()
        coregister = self.options.coregister is not False
        options = replace(self.options, normalization=requirements.normalization, coregister=coregister)
        prepared = self._prepare(images, options, requirements, runner)
        return prepared.scene, runner.call(partial(method.fit_class_rule, prepared.sample))

    def train_model(self, correction: Correction, corrected: InputMap, runner: Runner) -> SavedModel:
        """Return a model of the finished map, added to any saved one. Without new examples, that stays as it is."""
        if correction.training is None:
            return cast(SavedModel, self.saved_model)
        return train_model(
            self.saved_model, self.images, self.original, self.origin, corrected, correction.training, runner
        )

    def _prepare(self, images: Scene, options: Options, requirements: Requirements, runner: Runner) -> PreparedPair:
        """Fit the preprocessing on a sample that the input map alone chooses."""
        masked = MapMaskedScene(images, self.original.input_map)
        return prepare(masked, options, runner, requirements, self.original.counted.score_cells, check_alignment=False)


class Correction(NamedTuple):
    """A correction that is ready to predict. `training` is None if it is that of a saved model alone."""

    fitted: FittedPipeline
    training: TrainingSummary | None

    @property
    def example_count(self) -> int:
        return self.training.example_count if self.training else 0


@dataclass(frozen=True)
class RefineContext:
    """The prepared scene, the feature extractor and the pseudo-labels: all that is independent of the examples.

    The extractor is fitted on windows around the pseudo-labels, so both classes count alike however rare change is.
    What is read around a training pixel is cached, so a refit reads the images only around new ones.
    """

    scene: SceneWithMap
    extractor: FeatureExtractor
    pseudo_labels: FeatureVectors
    texture_loss: float
    log_offsets: Array  # See `ValueConversion`.
    _vector_cache: dict[PixelIndex, FeatureVectors] = field(default_factory=dict)
    _edge_cache: dict[PixelIndex, float] = field(default_factory=dict)
    _region_cache: dict[LabelledPixel, HomogeneousRegion | None] = field(default_factory=dict)

    def fit_posterior(self, pixels: Sequence[LabelledPixel], runner: Runner) -> GaussianProcess:
        """Fit the Gaussian process to some training pixels and the pseudo-labels."""
        return self.fit_training_set(self.build_training_set(pixels, runner), runner)

    def fit_training_set(self, training_set: TrainingSet, runner: Runner) -> GaussianProcess:
        """Fit the Gaussian process to a result of `build_training_set` and the pseudo-labels."""
        kernel = weight_files.load_weights("refine", KernelParameters)
        kernel = kernel.adapt(self.texture_loss, training_set.label_counts)
        return runner.call(partial(GaussianProcess.fit, kernel, training_set, self.pseudo_labels))

    def build_training_set(self, seeds: Sequence[LabelledPixel], runner: Runner) -> TrainingSet:
        """Extend the training pixels by region growing, and read the features of those that have image data."""
        grow_region = partial(HomogeneousRegion.grow, self.scene, self.extractor.scaler)
        regions = _map_with_cache(grow_region, seeds, self._region_cache, runner)
        label_counts = count_labels([seed for seed, region in zip(seeds, regions) if region is None])
        pixels = add_region_pixels(seeds, regions)[: 2 * MAX_TRAINING_PIXELS]
        read_vector = partial(_read_feature_vector, self.scene, self.extractor)
        vectors = _map_with_cache(read_vector, [pixel[:2] for pixel in pixels], self._vector_cache, runner)
        pixels = [pixel for pixel, vector in zip(pixels, vectors) if len(vector.priors)]
        labels = np.array([pixel.label for pixel in pixels], int)
        measure_edge = partial(measure_edge_closeness, self.scene.input_map, self.scene.shape)
        edge_closeness = _map_with_cache(measure_edge, [pixel[:2] for pixel in pixels], self._edge_cache, runner)
        residual_weights = weigh_residuals(labels, label_counts, np.array(edge_closeness), self.texture_loss)
        return TrainingSet(FeatureVectors.concatenate(vectors), labels, label_counts, residual_weights)

    def build_model(self, posterior: GaussianProcess, examples: UserExamples) -> FittedPipeline:
        """Wrap a posterior for `pipeline.predict`. A corrected map has no separation check and no confidence."""
        return FittedPipeline(self.scene, RefineModel(self.extractor, posterior, examples, self.scene.shape), None)


def _read_block_means(scene: Scene, pixel: PixelIndex) -> BlockMeans:
    """Return the block means of the window around a pixel."""
    return BlockMeans.from_tile(scene.read(block_window(pixel, FEATURE_HALO, scene.shape)))


def _measure_coverage(images: Scene, input_map: InputMap, pixel: PixelIndex) -> float:
    """Return the fraction of the mapped pixels around one that have image data."""
    window = block_window(pixel, FEATURE_HALO, images.shape)
    return float(images.read(window).valid[input_map.read(window) != NODATA].mean())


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


def _check_any_coverage(has_any: bool) -> None:
    """Raise an error if the images cover none of the sampled map."""
    if not has_any:
        text = tr("The images cover almost none of the input map. Choose the images that it was made from.")
        raise ChangeMapError(text, "images-miss-map")


def _check_coverage(coverage: float, runner: Runner) -> None:
    """Raise an error if the images cover none of the sampled map, and warn if they miss much of it."""
    _check_any_coverage(coverage > 0)
    if coverage < _MIN_IMAGE_COVERAGE:
        text = tr(
            "The images have no data for much of the input map, and there only the examples' own pixels are corrected. "
            "Choose the images and the settings (QUALITY, NODATA) that the map was made with."
        )
        runner.warn(text, "partial-image-coverage")


def _estimate_texture_loss(sample: Sample) -> float:
    """Return how far the dates' texture correlation falls short of a typical one, from 0 (not at all) to 1.

    It is 0 for radar and for dates from dissimilar sensors, which never share much texture.
    """
    if sample.conversion.is_radar or not is_comparable_pair(sample.metadata):
        return 0.0
    weights = block_mean(sample.representative, invariant_pixels.TEXTURE_BLOCK_SIZE)
    correlation = np.average(sample.invariant.texture_correlation, weights=weights)
    return float(np.clip(1 - correlation / TYPICAL_TEXTURE_CORRELATION, 0, 1))
