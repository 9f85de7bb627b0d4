"""Fits the networks of the event detectors on folders of labelled pairs and plots. See cases.py for the folders."""

from __future__ import annotations

import argparse
import json
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from cases import Case, entries, read_cases
from examples import TASKS, Draw, Task, draws_for, suits
from sklearn.neural_network import MLPClassifier

from changemap.core.base.scene import Array
from changemap.core.methods.events.network import Network

VARIANTS = 10_000
HIDDEN, EPOCHS, BATCH, STEP = (32, 16), 12, 512, 3e-3
WARINESS = 1.5  # How much more often a sure false alarm is shown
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
            chances = _attention(learner.predict_proba(features)[:, -outputs], labels[:, 0])
        for part in np.array_split(random.choice(count, count, p=chances), _PARTS):
            shaken = features[part] + jitter * random.standard_normal((len(part), len(jitter)), np.float32)
            learner.partial_fit(shaken, labels[part].squeeze(), classes=range(max(outputs, 2)))
            states.append([np.c_[weights.T, biases] for weights, biases in zip(learner.coefs_, learner.intercepts_)])
    return tuple(np.mean(layer, axis=0) for layer in zip(*states[len(states) * 3 // 4 :]))


def _attention(belief: Array, is_event: Array) -> Array:
    """Each example's chance to be shown next. False alarms are shown more often."""
    weights = 1 + WARINESS * belief.astype(float) * ~is_event
    return weights / weights.sum()


def write(network: Network, task: Task, folder: Path) -> None:
    """As JSON, with a line for each row of numbers."""
    *layers, limits = (matrix.astype(float).round(4).tolist() for matrix in (*network.layers, network.limits))
    text = json.dumps({"look_alikes": network.look_alikes, "limits": limits, "layers": layers}, separators=(",", ":"))
    (folder / f"{task.kind.name}.json").write_text(text.replace("],", "],\n") + "\n", "utf-8")


def _fit_into(folder: Path, cases: Sequence[Case], variants: int, seed: int, task: Task) -> None:
    write(fitted(task, draws_for(task, cases, variants, seed), seed), task, folder)


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("folders", type=Path, nargs="+")
    options.add_argument("--variants", type=int, default=VARIANTS)
    options.add_argument("--seed", type=int, default=0)
    return options


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--into", type=Path, required=True)
    arguments = options.parse_args()
    cases = [case for entry in entries(arguments.folders) for case in read_cases(entry)]
    tasks = [task for task in TASKS if any(suits(task, case) for case in cases)]
    with ProcessPoolExecutor() as pool:
        list(pool.map(partial(_fit_into, arguments.into, cases, arguments.variants, arguments.seed), tasks))
    print("Fitted:", ", ".join(task.kind.name for task in tasks) or "nothing, as no entry has labels and usable bands")


if __name__ == "__main__":
    main()
