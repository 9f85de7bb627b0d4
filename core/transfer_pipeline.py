"""Trains a saved model on a corrected map, and applies it to other maps (see `methods/refine/saved_model.py`)."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Callable, NamedTuple

import numpy as np

from .base.messages import ChangeMapError, tr
from .base.runner import Runner
from .base.types import NODATA, Array
from .base.windows import Window
from .metadata.image_metadata import is_comparable_pair
from .metadata.scene import Scene
from .methods.refine.block_features import (
    FEATURE_BLOCK_SIDE,
    FEATURE_HALO,
    BlockMeans,
    FeatureExtractor,
    FeatureScaler,
    FeatureVectors,
    average_blocks,
    enclosing_block_window,
)
from .methods.refine.image_profile import DateProfile, ImageProfile
from .methods.refine.input_map import InputMap, MapMaskedScene, PixelIndex, SceneWithMap, TileWithMap, class_signs
from .methods.refine.map_sample import CountedMap, SampledMap
from .methods.refine.model_features import ModelFeatureExtractor, synthesise_unchanged
from .methods.refine.refine_model import RefineModel
from .methods.refine.saved_model import NO_ROWS, SavedModel, allocate_sample, build_rows, build_unchanged_rows
from .methods.refine.user_examples import UserExamples
from .pipeline import FittedPipeline

_GROUP_SIDE = 256  # Pixels. The sampled pixels within one such cell are read together.
# A block's similarity to the nearest training block. The median on a neighbouring tile is seldom lower.
_MIN_FAMILIAR_SIMILARITY = 0.6


class MapOrigin(NamedTuple):
    """What is known of a map from its file: the id of its detector, and the width of its pixels on the ground."""

    detector: str = ""
    pixel_metres: float | None = None


class TrainingSummary(NamedTuple):
    """What a correction was fitted to: its training `pixels`, the examples behind them, and facts about its scene."""

    pixels: list[PixelIndex]
    example_count: int
    texture_loss: float
    log_offsets: Array  # See `ValueConversion`.


@dataclass(frozen=True)
class TransferredMap:
    """An input map as a saved model corrects it. It is an `InputMap` itself, computed as it is read."""

    scene: SceneWithMap
    model: RefineModel

    @classmethod
    def from_model(
        cls, saved: SavedModel, images: Scene, original: SampledMap, origin: MapOrigin, runner: Runner
    ) -> TransferredMap:
        """Prepare a saved model for a map. Refuse images that it does not suit, and warn of unfamiliar ones."""
        scene = _open_scene(saved.profile, images, original, origin)
        extractor = ModelFeatureExtractor(saved.scaler, original.calibration, saved.prior_weight)
        blocks = _read_pixel_blocks(scene, original.pseudo_labels, runner)
        if blocks.has_data.any():
            for profile, values, image in zip(saved.profile.dates, blocks.images, images.metadata):
                profile.check_value_range(values, image)
        posterior = runner.call(saved.fit_posterior)
        transferred = cls(scene, RefineModel(extractor, posterior, UserExamples([]), scene.shape))
        text = tr("Saved model: trained on {0} map(s), with {1} example(s)")
        runner.note(text.format(saved.map_count, saved.example_count))
        if saved.detector and origin.detector and saved.detector != origin.detector:
            text = tr("The model corrects maps of '{0}', but this one is from '{1}', whose errors may differ.")
            runner.warn(text.format(saved.detector, origin.detector), "model-detector-mismatch")
        transferred._check_familiar(original.pseudo_labels, runner)
        return transferred

    @property
    def fitted(self) -> FittedPipeline:
        """The same correction as the input of `pipeline.predict`, which writes it whole."""
        return FittedPipeline(self.scene, self.model, None)

    def read(self, window: Window) -> Array:
        """Return the corrected classes in a window."""
        corners = window[:2], (window.bottom - 1, window.right - 1)
        outer = enclosing_block_window(corners, self.model.halo, self.scene.shape)
        tile = self.scene.read(outer)
        return np.where(tile.valid, self.model.predict(tile).changed, np.uint8(NODATA))[window.slices_in(outer)]

    def read_score(self, window: Window) -> None:
        """Return no score, which would need a second prediction of each window."""

    def _check_familiar(self, pixels: Sequence[PixelIndex], runner: Runner) -> None:
        """Warn if most of these pixels are unlike all training blocks."""

        def read_group(group: list[PixelIndex]) -> FeatureVectors:
            return _BlockSample.read(self.scene, group, FEATURE_HALO).extract(self.model.extractor)

        vectors = FeatureVectors.concatenate(list(runner.map(read_group, _group_pixels(pixels))))
        if not len(vectors.priors):
            return
        posterior = self.model.posterior
        similarities = runner.call(partial(posterior.kernel.similarity, posterior.training_vectors, vectors))
        if np.median(similarities.max(axis=0)) < _MIN_FAMILIAR_SIMILARITY:
            text = tr(
                "Much of these images is unlike those that the model was trained on, so it corrects little and may be "
                "wrong. Check the order of the dates. Then add examples here, and save the model again."
            )
            runner.warn(text, "unfamiliar-images")


def train_model(
    earlier: SavedModel | None,
    images: Scene,
    original: SampledMap,
    origin: MapOrigin,
    corrected: InputMap,
    training: TrainingSummary,
    runner: Runner,
) -> SavedModel:
    """Add a corrected map to an earlier model, or to a new one. The residuals are those of the `original` map."""
    runner.step(tr("Training the model"), 0.8)
    counted = CountedMap.count(corrected, images, runner)
    class_sizes, augmented_count = allocate_sample(counted.totals, earlier.map_count if earlier else 0)
    sampled = counted.sample(class_sizes, runner)
    augmented = counted.sample([0, augmented_count], runner) if is_comparable_pair(images.metadata) else []
    model = earlier or _start_model(images, original, origin, training, [*sampled, *training.pixels], runner)
    scene = _open_scene(model.profile, images, original, origin)
    extractor = ModelFeatureExtractor(model.scaler, original.calibration, model.prior_weight)

    def gather(job: Callable[[list[PixelIndex]], Array], pixels: list[PixelIndex]) -> Array:
        """Run a job on each group of nearby pixels, and stack the training rows that it returns."""
        return np.vstack([NO_ROWS, *runner.map(job, _group_pixels(pixels))])

    read_rows = partial(_read_rows, scene, extractor, corrected)
    synthetic_rows = gather(partial(_synthesise_rows, scene, extractor), augmented)
    sampled_rows = np.vstack([gather(read_rows, sampled), synthetic_rows])
    if not (earlier or counted.totals.all()):
        text = tr(
            "The corrected map has only one class, so the model will push other maps towards it. Add a map that has "
            "both changed and unchanged ground."
        )
        runner.warn(text, "model-of-one-class")
    return model.with_map(gather(read_rows, training.pixels), sampled_rows, training.example_count)


def _start_model(
    images: Scene,
    original: SampledMap,
    origin: MapOrigin,
    training: TrainingSummary,
    pixels: list[PixelIndex],
    runner: Runner,
) -> SavedModel:
    """Describe the images, and fit the feature scaler to the blocks of these pixels."""
    dates = tuple(map(DateProfile.from_metadata, images.metadata, training.log_offsets))
    profile = ImageProfile(dates, origin.pixel_metres)
    blocks = _read_pixel_blocks(_open_scene(profile, images, original, origin), pixels, runner)
    if not blocks.has_data.any():
        text = tr("The images cover too little of the map to train a model. Choose the images that it was made from.")
        raise ChangeMapError(text, "images-miss-map")
    high_values = map(DateProfile.measure_high_value, dates, blocks.images)
    dates = tuple(date._replace(high_value=value) for date, value in zip(dates, high_values))
    scaler = runner.call(partial(FeatureScaler.fit, [blocks]))
    return SavedModel.untrained(profile._replace(dates=dates), origin.detector, scaler, training.texture_loss)


def _open_scene(profile: ImageProfile, images: Scene, original: SampledMap, origin: MapOrigin) -> SceneWithMap:
    """Return the images as a model reads them, without what the map has masked, together with that map."""
    masked = MapMaskedScene(profile.adapt(images, origin.pixel_metres), original.input_map)
    return SceneWithMap(masked, original.input_map)


class _BlockSample(NamedTuple):
    """The tile around a group of pixels, its block means, and the `indices` of those pixels' blocks that have data."""

    tile: TileWithMap
    blocks: BlockMeans
    indices: tuple[Array, Array]

    @classmethod
    def read(cls, scene: SceneWithMap, pixels: Sequence[PixelIndex], margin: int) -> _BlockSample:
        """Read the pixels' bounding window with a margin."""
        tile = scene.read(enclosing_block_window(pixels, margin, scene.shape))
        blocks = BlockMeans.from_tile(tile.images)
        rows, columns = (np.subtract(pixels, tile.window[:2]) // FEATURE_BLOCK_SIDE).T
        has_data = blocks.has_data[rows, columns]
        return cls(tile, blocks, (rows[has_data], columns[has_data]))

    def extract(self, extractor: FeatureExtractor) -> FeatureVectors:
        """Return the feature vectors of the pixels' blocks. They need a margin of `FEATURE_HALO`."""
        vectors = extractor.extract(self.tile, self.blocks, extractor.compute_prior(self.tile))
        return FeatureVectors(*(array[(..., *self.indices)] for array in vectors))


def _group_pixels(pixels: Sequence[PixelIndex]) -> list[list[PixelIndex]]:
    """Group pixels by the cell that they lie in, in the order of the rows."""
    groups = defaultdict(list)
    for row, column in pixels:
        groups[row // _GROUP_SIDE, column // _GROUP_SIDE].append((row, column))
    return [groups[cell] for cell in sorted(groups)]


def _read_pixel_blocks(scene: SceneWithMap, pixels: Sequence[PixelIndex], runner: Runner) -> BlockMeans:
    """Return the blocks of those pixels that have image data, as a tile of one row."""

    def read_group(group: list[PixelIndex]) -> BlockMeans:
        sample = _BlockSample.read(scene, group, FEATURE_BLOCK_SIDE)
        return sample.blocks.take(*sample.indices)

    groups = runner.map(read_group, _group_pixels(pixels))
    return BlockMeans(*(np.concatenate(parts, axis=-1) for parts in zip(*groups)))


def _read_rows(
    scene: SceneWithMap, extractor: FeatureExtractor, corrected: InputMap, pixels: Sequence[PixelIndex]
) -> Array:
    """Return the training rows of a group of pixels' blocks. The target is the mean of a block's corrected classes."""
    sample = _BlockSample.read(scene, pixels, FEATURE_HALO)
    targets = average_blocks(class_signs(corrected.read(sample.tile.window)), sample.tile.has_data)
    return build_rows(sample.extract(extractor), targets[sample.indices])


def _synthesise_rows(scene: SceneWithMap, extractor: FeatureExtractor, pixels: Sequence[PixelIndex]) -> Array:
    """Return the training rows of a group of pixels' blocks as they would be if nothing had changed."""
    sample = _BlockSample.read(scene, pixels, FEATURE_HALO)
    variants = synthesise_unchanged(sample.blocks, extractor.scaler)
    vectors = FeatureVectors.concatenate([sample._replace(blocks=blocks).extract(extractor) for blocks in variants])
    return build_unchanged_rows(vectors, extractor.prior_weight)
