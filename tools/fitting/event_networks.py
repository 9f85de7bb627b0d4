"""Trains the event detectors' networks: draws labelled pixels from augmented crops, and fits a perceptron to them."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from augmentation import AugmentedCrop
from datasets import ManifestEntry, PixelClass, TrainingPair, read_training_pairs
from optical_augmentation import augment_optical, simulate_optical_product
from radar_augmentation import augment_radar
from sklearn.neural_network import MLPClassifier

from changemap.core.base.types import Array
from changemap.core.metadata.bands import Role
from changemap.core.methods.events.background import BackgroundChange
from changemap.core.methods.events.classifier import (
    BURN,
    CLEARING,
    FLOOD,
    RADAR_FLOOD,
    EventType,
)
from changemap.core.methods.events.network import MultilayerPerceptron, apply_affine
from changemap.core.methods.events.pixel_features import build_feature_matrix, compute_descriptors
from changemap.core.numerics.matrices import vector_norm

CROP_COUNT = 10_000
POSITIVES_PER_CROP = 77  # At most
NEGATIVES_PER_CROP = 128
_PAIRS_PER_PLOT_SERIES = 4  # A series of plots is sampled as often as a group of so many pairs.

HIDDEN_LAYER_SIZES = (32, 16)
EPOCHS = 12
BATCH_SIZE = 512
LEARNING_RATE = 3e-3
FALSE_ALARM_WEIGHT = 1.5  # Hard negative mining: a certain false alarm has this much extra sampling weight.
_UNIFORM_EPOCHS = 2  # Before the mining starts
_CHECKPOINTS_PER_EPOCH = 10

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
    feature_noise_std
        Noise that is added to the standardised features, against overfitting the peculiarities of a few pairs.
    logit_offset
        Added to the event's logit after training, to trade omissions against false alarms.
    """

    event_type: EventType
    event_class: PixelClass
    confounders: tuple[PixelClass, ...]
    ignored_classes: tuple[PixelClass, ...] = ()
    real_event_fraction: float = 0.55
    unaugmented_fraction: float = 0.25
    l2_penalty: float = 0.05
    feature_noise_std: float = 0.15
    logit_offset: float = 0.5

    def has_event(self, pair: TrainingPair) -> bool:
        """Return whether the pair shows the event. Plots count as having clearings, even between dates with none."""
        if pair.is_plots:
            return self.event_class == PixelClass.CLEARING
        return bool(pair.class_fractions[self.event_class].any())


_WEATHER = (PixelClass.SNOW, PixelClass.CLOUD, PixelClass.SHADOW)
TRAINING_CONFIGS = (
    TrainingConfig(BURN, PixelClass.FIRE, confounders=(*_WEATHER, PixelClass.SEASON)),
    TrainingConfig(FLOOD, PixelClass.FLOOD, confounders=_WEATHER),
    TrainingConfig(
        RADAR_FLOOD, PixelClass.FLOOD, confounders=(), ignored_classes=(PixelClass.OTHER,), logit_offset=0.75
    ),
    TrainingConfig(
        CLEARING,
        PixelClass.CLEARING,
        confounders=(*_WEATHER, PixelClass.SEASON),
        ignored_classes=(PixelClass.FIRE, PixelClass.FLOOD, PixelClass.OTHER),
        real_event_fraction=0.75,
        unaugmented_fraction=0.5,  # The plots have real seasons and haze already.
        l2_penalty=0.5,
        feature_noise_std=0.05,  # A clearing's signal is small beside the variance that cloud and snow add.
        logit_offset=-0.25,  # Clearings are far rarer in a scene than among the examples.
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
    config: TrainingConfig, entries: Sequence[ManifestEntry], fold_count: int, crop_count: int, seed: int
) -> list[MultilayerPerceptron]:
    """Return a network for each fold, trained without that fold's entries, and last the one trained on them all."""
    pairs = [pair for entry in entries for pair in read_training_pairs(entry) if is_suitable(config, pair)]
    samples = draw_training_samples(config, pairs, crop_count, seed)
    fold_by_group = {entry["group"]: entry["fold"] for entry in entries}
    return [
        train_network(config, [sample for sample in samples if fold_by_group[sample.group] != fold], seed)
        for fold in range(fold_count + 1)
    ]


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
            augment_radar(crop, config.unaugmented_fraction)
        else:
            if not crop.bernoulli(config.unaugmented_fraction):
                augment_optical(crop, config.event_class)
            simulate_optical_product(crop, config.event_class, _draw_roles(config, crop))
        samples.append(_draw_examples(config, crop))
    return samples


def _pair_probabilities(config: TrainingConfig, pairs: Sequence[TrainingPair]) -> Array:
    """Return each pair's probability. A group counts by the square root of its size, so that no source dominates."""
    has_event = np.array([config.has_event(pair) for pair in pairs])
    strata = [(pair.group, flag) for pair, flag in zip(pairs, has_event)]
    sizes = Counter(strata)
    weights = np.empty(len(pairs))
    for index, (pair, stratum) in enumerate(zip(pairs, strata)):
        effective_size = _PAIRS_PER_PLOT_SERIES if pair.is_plots else sizes[stratum]
        weights[index] = np.sqrt(effective_size) / sizes[stratum]
    weights[has_event] *= config.real_event_fraction / max(weights[has_event].sum(), 1e-9)
    weights[~has_event] *= (1 - config.real_event_fraction) / max(weights[~has_event].sum(), 1e-9)
    return weights / weights.sum()


def _draw_roles(config: TrainingConfig, crop: AugmentedCrop) -> list[Role]:
    """Drop bands at random, and return those that the detector would choose from the rest."""
    if config.event_type == CLEARING and crop.bernoulli(0.15):
        return [Role.VEGETATION_INDEX]
    while True:
        dropped = {Role.SWIR_1, Role.SWIR_2} if crop.bernoulli(0.2) else set()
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
    matrix = build_feature_matrix(pair.roles, pair.is_calibrated, background)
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
    layers = _train_layers(config, (features - means) / stds, labels, seed)
    layers[-1][0, -1] += config.logit_offset
    confounders = tuple(pixel_class.name.lower() for pixel_class in config.confounders)
    network = MultilayerPerceptron(layers, confounders, _background_feature_range(samples))
    return network.with_input_transform(np.c_[np.diag(1 / stds), -means / stds])


def _background_feature_range(samples: Sequence[CropSamples]) -> Array:
    """Return the range of the crops' background features as (2, features)."""
    features = np.hstack([sample.background_features for sample in samples if sample.background_features is not None])
    low, high = np.percentile(features, (_RANGE_TAIL_PERCENT, 100 - _RANGE_TAIL_PERCENT), axis=1)
    margin = _RANGE_MARGIN * (high - low) + 1e-3
    return np.stack([low - margin, high + margin])


def _train_layers(config: TrainingConfig, features: Array, labels: Array, seed: int) -> tuple[Array, ...]:
    """Train with Adam, and return the layers averaged over the last quarter of the training, which stabilises them."""
    random = np.random.default_rng(seed)
    count, output_count = labels.shape
    is_binary = np.array([len(np.unique(column[:5000])) <= 2 for column in features.T])
    noise_stds = np.where(is_binary, 0, config.feature_noise_std).astype(np.float32)
    model = MLPClassifier(
        HIDDEN_LAYER_SIZES,
        alpha=config.l2_penalty,
        batch_size=BATCH_SIZE,
        learning_rate_init=LEARNING_RATE,
        random_state=seed,
    )
    checkpoints = []
    for epoch in range(EPOCHS):
        probabilities = None
        if epoch >= _UNIFORM_EPOCHS:
            # Counted from the end, because scikit-learn gives a single output as two columns: negative and positive.
            predicted = model.predict_proba(features)[:, -output_count]
            probabilities = _mine_hard_negatives(predicted, labels[:, 0])
        for indices in np.array_split(random.choice(count, count, p=probabilities), _CHECKPOINTS_PER_EPOCH):
            noise = noise_stds * random.standard_normal((len(indices), len(noise_stds)), np.float32)
            model.partial_fit(features[indices] + noise, labels[indices].squeeze(), classes=range(max(output_count, 2)))
            checkpoints.append([np.c_[weights.T, biases] for weights, biases in zip(model.coefs_, model.intercepts_)])
    last_quarter = checkpoints[len(checkpoints) * 3 // 4 :]
    return tuple(np.mean(layer, axis=0) for layer in zip(*last_quarter))


def _mine_hard_negatives(predicted: Array, is_event: Array) -> Array:
    """Return sampling probabilities that favour negatives with a high `predicted` probability of the event."""
    weights = 1 + FALSE_ALARM_WEIGHT * predicted.astype(float) * ~is_event
    return weights / weights.sum()


def write_network(network: MultilayerPerceptron, config: TrainingConfig, folder: Path) -> None:
    """Write the network's weight file, as JSON with a line for each row of numbers."""
    entries = {
        "confounders": network.confounders,
        "feature_range": network.feature_range.astype(float).round(4).tolist(),
        "layers": [layer.astype(float).round(4).tolist() for layer in network.layers],
    }
    text = json.dumps(entries, separators=(",", ":")).replace("],", "],\n")
    (folder / f"{config.event_type.name}.json").write_text(text + "\n", "utf-8")
