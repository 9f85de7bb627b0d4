"""What each network is to learn, and the pixels that it learns from.

Fits one network of the event detectors, and writes it.
"""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import optical_augmentation
import radar_augmentation
from augmentation import AugmentedCrop
from datasets import PixelClass, TrainingPair
from sklearn.neural_network import MLPClassifier

from changemap.core.base.types import Array
from changemap.core.metadata.bands import Role
from changemap.core.methods.events.classifier import (
    BURN,
    CLEARING,
    FLOOD,
    RADAR_FLOOD,
    EventType,
    MultilayerPerceptron,
    apply_affine,
)
from changemap.core.methods.events.pixel_features import BackgroundChange, build_feature_matrix, compute_descriptors
from changemap.core.numerics.matrices import vector_norm

OTHER_PIXELS, EVENT_PIXELS = 128, 77  # Drawn from each variant
_WEATHER = PixelClass.SNOW, PixelClass.CLOUD, PixelClass.SHADOW


class TrainingConfig(NamedTuple):
    """What one network learns, and how. Judge any change by `make left-out`, which leaves whole sources out."""

    event_type: EventType
    event_class: PixelClass
    confounders: tuple[PixelClass, ...]
    ignored_classes: tuple[PixelClass, ...] = ()  # Such pixels are no examples, either for the event or against it.
    real_event_fraction: float = 0.55  # Of the variants that are cut from cases with the event
    unaugmented_fraction: float = 0.25
    l2_penalty: float = 0.05  # Keeps the weights small
    feature_noise_std: float = (
        0.15  # Noise on the features, in their deviations, against leaning on a few pairs' quirks
    )
    logit_offset: float = 0.5  # Added to the log-odds, to set misses against false alarms

    def has_event(self, case: TrainingPair) -> bool:
        """A stack of plots has clearings, even if a pair of its dates has none."""
        return (
            self.event_class == PixelClass.CLEARING
            if case.is_plots
            else bool(case.class_fractions[self.event_class].any())
        )


TRAINING_CONFIGS = (
    TrainingConfig(BURN, PixelClass.FIRE, (*_WEATHER, PixelClass.SEASON)),
    TrainingConfig(FLOOD, PixelClass.FLOOD, _WEATHER),
    TrainingConfig(RADAR_FLOOD, PixelClass.FLOOD, (), (PixelClass.OTHER,), logit_offset=0.75),
    TrainingConfig(
        CLEARING,
        PixelClass.CLEARING,
        (*_WEATHER, PixelClass.SEASON),
        (PixelClass.FIRE, PixelClass.FLOOD, PixelClass.OTHER),
        real_event_fraction=0.75,
        unaugmented_fraction=0.5,  # The plots have real seasons and haze already.
        l2_penalty=0.5,
        feature_noise_std=0.05,  # A clearing's signal is small beside the spread that cloud and snow give the features.
        logit_offset=-0.25,  # Clearings are far rarer in a scene than among the examples.
    ),
)


class CropSamples(NamedTuple):
    """The examples from one variant, with a row for each pixel, and the features of its ground if that was used."""

    group: str
    features: Array
    labels: Array
    background_features: Array | None


def is_suitable(task: TrainingConfig, case: TrainingPair) -> bool:
    if case.is_radar or task.event_type == RADAR_FLOOD:
        return case.is_radar and task.event_type == RADAR_FLOOD
    return set(task.event_type.select_roles(case.roles)) <= set(case.roles)


def draw_training_samples(
    task: TrainingConfig, cases: Sequence[TrainingPair], variants: int, seed: int
) -> list[CropSamples]:
    cases = [case for case in cases if is_suitable(task, case)]
    random, draws = np.random.default_rng(seed), []
    for index in random.choice(len(cases), variants, p=_chances(task, cases)):
        variant = AugmentedCrop(cases[index], random)
        if variant.pair.valid.mean() < 0.5:
            continue
        if variant.pair.is_radar:
            radar_augmentation.augment_radar(variant, task.unaugmented_fraction)
        else:
            if not variant.bernoulli(task.unaugmented_fraction):
                optical_augmentation.augment_optical(variant, task.event_class)
            optical_augmentation.simulate_optical_product(variant, task.event_class, _some_roles(task, variant))
        draws.append(_draw(task, variant))
    return draws


def _chances(task: TrainingConfig, cases: Sequence[TrainingPair]) -> Array:
    """A group counts by the root of its size, so that no source drowns the others. A stack of plots is as 4 pairs."""
    has_event = np.array([task.has_event(case) for case in cases])
    keys = [(case.group, real) for case, real in zip(cases, has_event)]
    sizes = Counter(keys)
    weights = np.array([np.sqrt(4 if case.is_plots else sizes[key]) / sizes[key] for case, key in zip(cases, keys)])
    for chosen, share in (has_event, task.real_event_fraction), (~has_event, 1 - task.real_event_fraction):
        weights[chosen] *= share / max(weights[chosen].sum(), 1e-9)
    return weights / weights.sum()


def _some_roles(task: TrainingConfig, variant: AugmentedCrop) -> list[Role]:
    """What the detector would take if some of the bands were missing."""
    if task.event_type == CLEARING and variant.bernoulli(0.15):
        return [Role.VEGETATION_INDEX]
    while True:
        lacking = {Role.SWIR_1, Role.SWIR_2} if variant.bernoulli(0.2) else set()
        offered = [role for role in variant.pair.roles if role not in lacking and variant.bernoulli(0.85)]
        if set(roles := task.event_type.select_roles(offered)) <= set(offered):
            return roles


def _draw(task: TrainingConfig, variant: AugmentedCrop) -> CropSamples:
    case, random = variant.pair, variant.random
    marks, valid = case.class_fractions.reshape(len(PixelClass), -1), case.valid.ravel()
    pixels = compute_descriptors(case.bands, case.valid, case.roles).reshape(-1, len(valid))
    is_event = marks[task.event_class] > 0.5
    labelled = valid & (marks[[PixelClass.UNLABELLED, *task.ignored_classes]].max(axis=0) < 0.25)
    events = random.permutation(np.flatnonzero(labelled & is_event))[:EVENT_PIXELS]
    chosen = np.concatenate([events, _other_pixels(pixels, np.flatnonzero(labelled & ~is_event), random)])

    usual = _usual_change(variant, pixels, is_event)
    matrix = build_feature_matrix(case.roles, case.is_calibrated, usual)
    features = apply_affine(matrix, pixels[:, chosen].astype(float)).astype(np.float32)
    labels = marks[[task.event_class, *task.confounders]][:, chosen] > 0.5
    return CropSamples(case.group, features.T, labels.T, apply_affine(matrix, usual.mean_descriptor) if usual else None)


def _usual_change(variant: AugmentedCrop, pixels: Array, is_event: Array) -> BackgroundChange | None:
    """In use, the first judgement knows none, and later ones may take the event for ground, or miss a part of that."""
    valid = variant.pair.valid.ravel()
    candidates = np.flatnonzero(valid if variant.bernoulli(0.2) else valid & ~is_event)
    if len(candidates) < 50 or variant.bernoulli(0.2):
        return None
    ground = pixels[:, variant.random.choice(candidates, 600)]
    if variant.bernoulli(0.25):
        order = np.argsort(variant.random.normal(size=len(ground)) @ ground)
        ground = ground[:, order[: int(len(order) * variant.uniform(0.4, 1))]]
    return BackgroundChange.fit(ground)


def _other_pixels(pixels: Array, candidates: Array, random: np.random.Generator) -> Array:
    """Half are drawn by how unusually their neighbourhood changed: those are the hard ones."""
    if not len(candidates):
        return candidates
    earlier, later = np.split(pixels[len(pixels) // 2 :, candidates], 2)
    unusual = vector_norm(later - earlier - np.median(later - earlier, axis=1, keepdims=True)).astype(float) ** 2 + 1e-6
    weights = unusual + unusual.mean()
    return random.choice(candidates, OTHER_PIXELS, p=weights / weights.sum())


CROP_COUNT = 10_000
HIDDEN_LAYER_SIZES, EPOCHS, BATCH_SIZE, LEARNING_RATE = (32, 16), 12, 512, 3e-3
FALSE_ALARM_WEIGHT = 1.5  # How much more often a sure false alarm is shown
_EVEN_EPOCHS, _PARTS = 2, 10
_RARE, _MARGIN = 0.5, 0.1  # The limits leave out this percentage of grounds, and are then widened by this share.


def train_network(task: TrainingConfig, draws: Sequence[CropSamples], seed: int) -> MultilayerPerceptron:
    features, labels = np.vstack([draw.features for draw in draws]), np.vstack([draw.labels for draw in draws])
    centre, spread = features.mean(axis=0), features.std(axis=0)
    spread[spread == 0] = np.inf  # What never varied is ignored.
    layers = _learned(task, (features - centre) / spread, labels, seed)
    layers[-1][0, -1] += task.logit_offset
    grounds = np.hstack([draw.background_features for draw in draws if draw.background_features is not None])
    low, high = np.percentile(grounds, (_RARE, 100 - _RARE), axis=1)
    limits = np.stack([low, high]) + np.outer([-1, 1], _MARGIN * (high - low) + 1e-3)
    network = MultilayerPerceptron(layers, tuple(mark.name.lower() for mark in task.confounders), limits)
    return network.with_input_transform(np.c_[np.diag(1 / spread), -centre / spread])


def _learned(task: TrainingConfig, features: Array, labels: Array, seed: int) -> tuple[Array, ...]:
    """The layers, averaged over the last quarter of the learning, which steadies them."""
    random, count = np.random.default_rng(seed), len(features)
    is_flag = np.array([len(np.unique(column[:5000])) <= 2 for column in features.T])
    jitter = np.where(is_flag, 0, task.feature_noise_std).astype(np.float32)
    learner = MLPClassifier(
        HIDDEN_LAYER_SIZES,
        alpha=task.l2_penalty,
        batch_size=BATCH_SIZE,
        learning_rate_init=LEARNING_RATE,
        random_state=seed,
    )
    states, outputs = [], labels.shape[1]
    for epoch in range(EPOCHS):
        chances = None
        if epoch >= _EVEN_EPOCHS:  # A lone output is given as two columns, against it and for it.
            chances = _chances_to_be_shown(learner.predict_proba(features)[:, -outputs], labels[:, 0])
        for part in np.array_split(random.choice(count, count, p=chances), _PARTS):
            shaken = features[part] + jitter * random.standard_normal((len(part), len(jitter)), np.float32)
            learner.partial_fit(shaken, labels[part].squeeze(), classes=range(max(outputs, 2)))
            states.append([np.c_[weights.T, biases] for weights, biases in zip(learner.coefs_, learner.intercepts_)])
    return tuple(np.mean(layer, axis=0) for layer in zip(*states[len(states) * 3 // 4 :]))


def _chances_to_be_shown(belief: Array, is_event: Array) -> Array:
    """False alarms are shown more often."""
    weights = 1 + FALSE_ALARM_WEIGHT * belief.astype(float) * ~is_event
    return weights / weights.sum()


def write_network(network: MultilayerPerceptron, task: TrainingConfig, folder: Path) -> None:
    """As JSON, with a line for each row of numbers."""
    *layers, limits = (matrix.astype(float).round(4).tolist() for matrix in (*network.layers, network.feature_range))
    text = json.dumps(
        {"confounders": network.confounders, "feature_range": limits, "layers": layers}, separators=(",", ":")
    )
    (folder / f"{task.event_type.name}.json").write_text(text.replace("],", "],\n") + "\n", "utf-8")
