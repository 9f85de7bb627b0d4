"""Trains the event detectors' networks: draws labelled pixels from augmented crops, and fits a perceptron to them."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import perceptron
from augmentation import AugmentedCrop
from dataset_list import Entry
from datasets import PixelClass, TrainingPair, read_training_pairs
from derived_pairs import derive_pairs
from optical_augmentation import augment_optical, simulate_optical_product
from radar_augmentation import augment_radar

from changemap.core.base.types import Array
from changemap.core.metadata.bands import Role
from changemap.core.methods.events.background import BackgroundChange
from changemap.core.methods.events.event_types import BURN, CLEARING, FLOOD, RADAR_FLOOD, EventType
from changemap.core.methods.events.network import MultilayerPerceptron, apply_affine
from changemap.core.methods.events.pixel_features import build_feature_matrix, compute_descriptors
from changemap.core.numerics.matrices import vector_norm

CROP_COUNT = 9000
POSITIVES_PER_CROP = 48  # At most
NEGATIVES_PER_CROP = 80
# A time series is sampled as often as a group of so many pairs. Plots cover hundreds of places, and images only one.
_PAIRS_PER_SERIES = 3
_PAIRS_PER_PLOT_SERIES = 16

ENSEMBLE_SIZE = 5
L2_PENALTY = 1e-4
STEPS_PER_CROP = 1.1  # Of each member's training

# A network's feature range omits this percentage of the crops at either end, and is then widened by this fraction.
_RANGE_TAIL_PERCENT = 0.5
_RANGE_MARGIN = 0.1


class TrainingConfig(NamedTuple):
    """The labels and hyperparameters of one network. Test any change with `make left-out`, which holds out sources.

    Attributes
    ----------
    event_class, confounders
        The classes that its outputs predict.
    ignored_classes
        Pixels of these classes are neither positive nor negative examples.
    real_event_fraction
        The fraction of the crops that come from pairs with the event.
    unaugmented_fraction
        The fraction of the crops that only get a random product format.
    converted_pair_weight
        The weight of a calibrated pair for an uncalibrated network, and the other way round. Burns need every pair.
    feature_noise_std
        Noise that is added to the standardised features, against overfitting the peculiarities of a few pairs.
    logit_offset
        Added to the event's logit after training, to trade omissions against false alarms.
    is_calibrated
        Whether the network is for physical values, or for raw numbers and stretched exports.
    """

    event_type: EventType
    event_class: PixelClass
    confounders: tuple[PixelClass, ...]
    ignored_classes: tuple[PixelClass, ...] = ()
    real_event_fraction: float = 0.55
    unaugmented_fraction: float = 0.25
    converted_pair_weight: float = 1 / 3
    feature_noise_std: float = 0.15
    logit_offset: float = 0.5
    hidden_sizes: tuple[int, ...] = (32, 16)
    is_calibrated: bool = True

    @property
    def name(self) -> str:
        return self.event_type.network_name(self.is_calibrated)

    def has_event(self, pair: TrainingPair) -> bool:
        """Return whether the pair shows the event. Plots count as having clearings, even between dates with none."""
        if pair.is_plots:
            return self.event_class == PixelClass.CLEARING
        return bool(pair.class_fractions[self.event_class].any())


_WEATHER = (PixelClass.SNOW, PixelClass.CLOUD, PixelClass.SHADOW)
_CALIBRATED_CONFIGS = (
    TrainingConfig(BURN, PixelClass.FIRE, confounders=(*_WEATHER, PixelClass.SEASON), converted_pair_weight=1),
    TrainingConfig(FLOOD, PixelClass.FLOOD, confounders=_WEATHER, feature_noise_std=0.07, logit_offset=0.75),
    TrainingConfig(
        RADAR_FLOOD,
        PixelClass.FLOOD,
        confounders=(),
        ignored_classes=(PixelClass.OTHER,),
        feature_noise_std=0.07,
        logit_offset=1.0,
    ),
    TrainingConfig(
        CLEARING,
        PixelClass.CLEARING,
        confounders=(*_WEATHER, PixelClass.SEASON, PixelClass.HARVEST),
        ignored_classes=(PixelClass.FIRE, PixelClass.FLOOD, PixelClass.OTHER),
        real_event_fraction=0.6,
        unaugmented_fraction=0.3,
        feature_noise_std=0.05,  # A clearing's signal is small beside the variance that cloud and snow add.
        logit_offset=-0.25,  # Clearings are far rarer in a scene than among the examples.
    ),
)
# Stretched floods are real and varied enough for a larger network, which learns more from them as they are.
_STRETCHED_FLOOD = {"hidden_sizes": (64, 32), "unaugmented_fraction": 0.45, "feature_noise_std": 0.05}
_UNCALIBRATED_CHANGES: dict[EventType, dict[str, Any]] = {
    FLOOD: {**_STRETCHED_FLOOD, "real_event_fraction": 0.6, "converted_pair_weight": 0.15},
    RADAR_FLOOD: {**_STRETCHED_FLOOD, "logit_offset": 1.1},
}
TRAINING_CONFIGS = (
    *_CALIBRATED_CONFIGS,
    *(
        config._replace(is_calibrated=False, **_UNCALIBRATED_CHANGES.get(config.event_type, {}))
        for config in _CALIBRATED_CONFIGS
    ),
)


class CropSamples(NamedTuple):
    """The training examples from one crop: (n, features) and (n, outputs).

    `background_features` are those of the crop's average background pixel, if a background change was fitted.
    """

    group: str
    features: Array
    labels: Array
    background_features: Array | None


def fit_networks(
    config: TrainingConfig, entries: Sequence[Entry], fold_count: int, crop_count: int, seed: int
) -> list[MultilayerPerceptron]:
    """Return a network for each fold, trained without that fold's entries, and last the one trained on them all."""
    pairs = read_suitable_pairs(config, entries)
    samples = draw_training_samples(config, pairs, crop_count, seed)
    fold_by_group = {entry["group"]: entry["fold"] for entry in entries}
    return [
        train_network(config, [sample for sample in samples if fold_by_group[sample.group] != fold], seed)
        for fold in range(fold_count + 1)
    ]


def read_suitable_pairs(config: TrainingConfig, entries: Sequence[Entry]) -> list[TrainingPair]:
    """Return the entries' pairs, and those derived from them, that have the network's bands."""
    pairs = [pair for entry in entries for pair in [*read_training_pairs(entry), *derive_pairs(entry)]]
    return [pair for pair in pairs if is_suitable(config, pair)]


def is_suitable(config: TrainingConfig, pair: TrainingPair) -> bool:
    """Return whether the pair has the bands that the network needs."""
    if pair.is_radar or config.event_type == RADAR_FLOOD:
        return pair.is_radar and config.event_type == RADAR_FLOOD
    return set(config.event_type.select_roles(pair.roles)) <= set(pair.roles)


def draw_training_samples(
    config: TrainingConfig, pairs: Sequence[TrainingPair], crop_count: int, seed: int
) -> list[CropSamples]:
    """Draw and augment random crops, and return the examples of each that is mostly valid.

    Every pair must have the network's bands (see `is_suitable`).
    """
    random = np.random.default_rng(seed)
    samples = []
    for number, index in enumerate(random.choice(len(pairs), crop_count, p=_pair_probabilities(config, pairs)), 1):
        # With a generator of its own, a crop does not depend on the pixels of any other, which may be left out.
        crop = AugmentedCrop(pairs[index], np.random.default_rng([seed, number]))
        if crop.pair.valid.mean() < 0.5:
            continue
        if crop.pair.is_radar:
            augment_radar(crop, config.unaugmented_fraction, config.is_calibrated)
        else:
            if not crop.bernoulli(config.unaugmented_fraction):
                augment_optical(crop, config.event_class)
            simulate_optical_product(crop, config.event_class, _draw_roles(config, crop), config.is_calibrated)
        samples.append(_draw_examples(config, crop))
    return samples


def _pair_probabilities(config: TrainingConfig, pairs: Sequence[TrainingPair]) -> Array:
    """Return each pair's probability. A group counts by the square root of its size, so that no source dominates."""
    has_event = np.array([config.has_event(pair) for pair in pairs])
    strata = [(pair.group, pair.series, flag) for pair, flag in zip(pairs, has_event)]
    sizes = Counter(strata)
    weights = np.empty(len(pairs))
    for index, (pair, stratum) in enumerate(zip(pairs, strata)):
        effective_size = _PAIRS_PER_SERIES if pair.series else sizes[stratum]
        if pair.is_plots and has_event[index]:
            effective_size = _PAIRS_PER_PLOT_SERIES
        weights[index] = np.sqrt(effective_size) / sizes[stratum]
        if pair.is_calibrated != config.is_calibrated:
            # The references of stretched optical floods include land that is only wet, which reflectance tells apart.
            is_misleading = config.event_type == FLOOD and config.is_calibrated and has_event[index]
            weights[index] *= 0 if is_misleading else config.converted_pair_weight
    weights[has_event] *= config.real_event_fraction / max(weights[has_event].sum(), 1e-9)
    weights[~has_event] *= (1 - config.real_event_fraction) / max(weights[~has_event].sum(), 1e-9)
    return weights / weights.sum()


def _draw_roles(config: TrainingConfig, crop: AugmentedCrop) -> list[Role]:
    """Drop bands at random, and return those that the detector would choose from the rest."""
    if config.event_type == CLEARING and crop.bernoulli(0.1 if config.is_calibrated else 0.25):
        return [Role.VEGETATION_INDEX]
    while True:
        dropped = {Role.SWIR_1, Role.SWIR_2} if crop.bernoulli(0.25) else set()
        available = [role for role in crop.pair.roles if role not in dropped and crop.bernoulli(0.85)]
        roles = config.event_type.select_roles(available)
        if set(roles) <= set(available):
            return roles


def _draw_examples(config: TrainingConfig, crop: AugmentedCrop) -> CropSamples:
    """Draw positive and negative pixels from an augmented crop, and compute their features and labels."""
    pair = crop.pair
    valid = pair.valid.ravel()
    class_fractions = pair.class_fractions.reshape(len(PixelClass), -1)
    descriptors = compute_descriptors(pair.bands, pair.valid, pair.roles).reshape(-1, len(valid))
    is_event = class_fractions[config.event_class] > 0.5
    is_labelled = valid & (class_fractions[[PixelClass.UNLABELLED, *config.ignored_classes]].max(axis=0) < 0.25)
    positives = crop.random.permutation(np.flatnonzero(is_labelled & is_event))[:POSITIVES_PER_CROP]
    negatives = _draw_negatives(descriptors, np.flatnonzero(is_labelled & ~is_event), crop.random)
    indices = np.concatenate([positives, negatives])

    background = _fit_noisy_background(crop, descriptors, is_event)
    matrix = build_feature_matrix(pair.roles, background)
    features = apply_affine(matrix, descriptors[:, indices].astype(float)).astype(np.float32)
    labels = class_fractions[[config.event_class, *config.confounders]][:, indices] > 0.5
    background_features = apply_affine(matrix, background.mean_descriptor) if background else None
    return CropSamples(pair.group, features.T, labels.T, background_features)


def _draw_negatives(descriptors: Array, candidates: Array, random: np.random.Generator) -> Array:
    """Draw half uniformly, and half by how unusually their neighbourhood changed, which favours hard negatives."""
    if not len(candidates):
        return candidates
    before, after = np.split(descriptors[len(descriptors) // 2 :, candidates], 2)
    change = after - before
    squared_distances = vector_norm(change - np.median(change, axis=1, keepdims=True)).astype(float) ** 2 + 1e-6
    weights = squared_distances + squared_distances.mean()
    return random.choice(candidates, NEGATIVES_PER_CROP, p=weights / weights.sum())


def _fit_noisy_background(crop: AugmentedCrop, descriptors: Array, is_event: Array) -> BackgroundChange | None:
    """Fit the background change, at random with the faults that it has in use.

    The detector's first pass has no background. Later ones may include the event in it, or miss a part of it.
    """
    valid = crop.pair.valid.ravel()
    includes_event = crop.bernoulli(0.2)
    candidates = np.flatnonzero(valid if includes_event else valid & ~is_event)
    if len(candidates) < 50 or crop.bernoulli(0.2):
        return None
    points = descriptors[:, crop.random.choice(candidates, 600)]
    if crop.bernoulli(0.25):  # Keep those on one side of a random hyperplane.
        order = np.argsort(crop.random.normal(size=len(points)) @ points)
        points = points[:, order[: int(len(order) * crop.uniform(0.4, 1))]]
    return BackgroundChange.fit(points)


def train_network(config: TrainingConfig, samples: Sequence[CropSamples], seed: int) -> MultilayerPerceptron:
    """Train on standardised features, and return the network with the standardisation folded into its first layer."""
    features = np.vstack([sample.features for sample in samples])
    labels = np.vstack([sample.labels for sample in samples])
    means = features.mean(axis=0)
    stds = features.std(axis=0)
    stds[stds == 0] = np.inf  # A constant feature is ignored.
    steps = round(STEPS_PER_CROP * len(samples))
    schedule = perceptron.Schedule(config.hidden_sizes, ENSEMBLE_SIZE, steps, L2_PENALTY, config.feature_noise_std)
    layers = perceptron.train((features - means) / stds, labels, schedule, np.random.default_rng(seed))
    layers[-1][0, -1] += config.logit_offset
    confounders = tuple(pixel_class.name.lower() for pixel_class in config.confounders)
    network = MultilayerPerceptron(tuple(layers), confounders, _background_feature_range(samples))
    return network.with_input_transform(np.c_[np.diag(1 / stds), -means / stds])


def _background_feature_range(samples: Sequence[CropSamples]) -> Array:
    """Return the range of the crops' background features as (2, features)."""
    features = np.hstack([sample.background_features for sample in samples if sample.background_features is not None])
    low, high = np.percentile(features, (_RANGE_TAIL_PERCENT, 100 - _RANGE_TAIL_PERCENT), axis=1)
    margin = _RANGE_MARGIN * (high - low) + 1e-3
    return np.stack([low - margin, high + margin])


def write_network(network: MultilayerPerceptron, config: TrainingConfig, folder: Path) -> None:
    """Write the network's weight file, as JSON with a line for each row of numbers."""
    entries = {
        "confounders": network.confounders,
        "feature_range": network.feature_range.astype(float).round(4).tolist(),
        "layers": [layer.astype(float).round(4).tolist() for layer in network.layers],
    }
    text = json.dumps(entries, separators=(",", ":")).replace("],", "],\n")
    (folder / f"{config.name}.json").write_text(text + "\n", "utf-8")
