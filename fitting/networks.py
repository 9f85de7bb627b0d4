"""Fits one network of the event detectors, and writes it."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from examples import Draw, Task
from sklearn.neural_network import MLPClassifier

from changemap.core.base.scene import Array
from changemap.core.methods.events.network import Network

VARIANTS = 10_000
HIDDEN, EPOCHS, BATCH, STEP = (32, 16), 12, 512, 3e-3
FALSE_ALARM_WEIGHT = 1.5  # How much more often a sure false alarm is shown
_EVEN_EPOCHS, _PARTS = 2, 10
_RARE, _MARGIN = 0.5, 0.1  # The limits leave out this percentage of grounds, and are then widened by this share.


def fitted(task: Task, draws: Sequence[Draw], seed: int) -> Network:
    features, labels = np.vstack([draw.features for draw in draws]), np.vstack([draw.labels for draw in draws])
    centre, spread = features.mean(axis=0), features.std(axis=0)
    spread[spread == 0] = np.inf  # What never varied is ignored.
    layers = _learned(task, (features - centre) / spread, labels, seed)
    layers[-1][0, -1] += task.lean
    grounds = np.hstack([draw.ground for draw in draws if draw.ground is not None])
    low, high = np.percentile(grounds, (_RARE, 100 - _RARE), axis=1)
    limits = np.stack([low, high]) + np.outer([-1, 1], _MARGIN * (high - low) + 1e-3)
    network = Network(layers, tuple(mark.name.lower() for mark in task.look_alikes), limits)
    return network.after(np.c_[np.diag(1 / spread), -centre / spread])


def _learned(task: Task, features: Array, labels: Array, seed: int) -> tuple[Array, ...]:
    """The layers, averaged over the last quarter of the learning, which steadies them."""
    random, count = np.random.default_rng(seed), len(features)
    is_flag = np.array([len(np.unique(column[:5000])) <= 2 for column in features.T])
    jitter = np.where(is_flag, 0, task.jitter).astype(np.float32)
    learner = MLPClassifier(HIDDEN, alpha=task.penalty, batch_size=BATCH, learning_rate_init=STEP, random_state=seed)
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


def write(network: Network, task: Task, folder: Path) -> None:
    """As JSON, with a line for each row of numbers."""
    *layers, limits = (matrix.astype(float).round(4).tolist() for matrix in (*network.layers, network.limits))
    text = json.dumps({"look_alikes": network.look_alikes, "limits": limits, "layers": layers}, separators=(",", ":"))
    (folder / f"{task.kind.name}.json").write_text(text.replace("],", "],\n") + "\n", "utf-8")
