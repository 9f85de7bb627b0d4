"""Trains a multilayer perceptron: an ensemble from several seeds, distilled into one network of the same size.

One network depends on its seed wherever the examples leave it free. The ensemble's mean does far less, and distilling
it (Hinton, Vinyals and Dean 2015) keeps mapping as fast as with one. scikit-learn's classifier takes no soft labels.

Layers are (outputs, inputs + 1) with the biases in the last column, and examples are (n, features) and (n, outputs).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Callable, NamedTuple

import numpy as np
from scipy import special

from changemap.core.base.types import Array

BATCH_SIZE = 512
LEARNING_RATE = 6e-3  # At the start of a cosine decay
ADAM_DECAYS = (0.9, 0.999)
FALSE_ALARM_WEIGHT = 1.5  # Hard negative mining: a certain false alarm has this much extra weight.
CONFOUNDER_WEIGHT = 0.3  # Of each output after the first
# The student also learns the ensemble's answer between and beyond the examples, where users' images may lie.
DISTILLATION_NOISE_FACTOR = 1.5
_NOISE_POOL_SIZE = 2**16
_MAX_TEACHER_LOGIT = 7

Layers = list[Array]
# Returns the gradient of the loss by the (n, outputs) logits, given those and the examples' indices.
LossGradient = Callable[[Array, Array], Array]


class Schedule(NamedTuple):
    """The sizes of the hidden layers and of the ensemble, and each member's steps, L2 penalty and feature noise."""

    hidden_sizes: tuple[int, ...]
    members: int
    steps: int
    l2_penalty: float
    noise_std: float


def train(features: Array, labels: Array, schedule: Schedule, random: np.random.Generator) -> Layers:
    """Train an ensemble on standardised features and binary labels, and return one network that imitates its mean."""
    features = np.ascontiguousarray(features)  # Batches are drawn by row.
    is_binary = np.array([len(np.unique(column[:5000])) <= 2 for column in features.T])
    noise = random.standard_normal((_NOISE_POOL_SIZE, len(is_binary)), np.float32)
    noise *= schedule.noise_std * ~is_binary
    output_weights = np.r_[1, np.full(labels.shape[1] - 1, CONFOUNDER_WEIGHT)].astype(np.float32)

    def cross_entropy_gradient(logits: Array, indices: Array) -> Array:
        gradient = special.expit(logits) - labels[indices]
        gradient[:, 0] *= 1 + FALSE_ALARM_WEIGHT * gradient[:, 0].clip(0)
        return gradient * output_weights

    members = []
    for _ in range(schedule.members):
        initial = _initialise([features.shape[1], *schedule.hidden_sizes, labels.shape[1]], random)
        members.append(_run_adam(initial, features, noise, cross_entropy_gradient, schedule, random))

    inputs = features + DISTILLATION_NOISE_FACTOR * noise[random.integers(len(noise), size=len(features))]
    targets = np.mean([predict(member, inputs) for member in members], axis=0)

    def imitation_gradient(logits: Array, indices: Array) -> Array:
        # Far from the threshold, only the side matters.
        wanted = targets[indices].clip(-_MAX_TEACHER_LOGIT, _MAX_TEACHER_LOGIT)
        is_met = (np.abs(wanted) == _MAX_TEACHER_LOGIT) & (logits * np.sign(wanted) > _MAX_TEACHER_LOGIT)
        return (logits - wanted).clip(-1, 1) * ~is_met * output_weights**2

    student_schedule = schedule._replace(steps=2 * schedule.steps, l2_penalty=schedule.l2_penalty / 10)
    return _run_adam(members[0], inputs, 0 * noise, imitation_gradient, student_schedule, random)


def predict(layers: Layers, features: Array) -> Array:
    """Return the logits of the examples."""
    return np.vstack([_forward(layers, batch)[-1] for batch in np.array_split(features, len(features) // 4096 + 1)])


def _initialise(sizes: Sequence[int], random: np.random.Generator) -> Layers:
    """Draw the weights as He et al. (2015) do."""
    return [
        np.c_[random.normal(0, np.sqrt(2 / inputs), (outputs, inputs)), np.zeros(outputs)].astype(np.float32)
        for inputs, outputs in zip(sizes, sizes[1:])
    ]


def _forward(layers: Layers, features: Array) -> list[Array]:
    """Return the input of each layer, and last the logits."""
    activations = [features]
    for layer in layers:
        values = activations[-1] @ layer[:, :-1].T + layer[:, -1]
        activations.append(values if layer is layers[-1] else values * (values > 0))
    return activations


def _backpropagate(layers: Layers, inputs: Sequence[Array], gradient: Array, l2_penalty: float) -> Array:
    """Return the flat gradient of the mean loss by all weights, given that by the logits and each layer's inputs."""
    parts = []
    ones = np.ones(len(gradient), np.float32)
    gradient = gradient / np.float32(len(gradient))
    for layer, layer_inputs in zip(layers[::-1], inputs[::-1]):
        part = np.empty_like(layer)
        part[:, :-1] = gradient.T @ layer_inputs + l2_penalty * layer[:, :-1]
        part[:, -1] = ones @ gradient
        parts.append(part.ravel())
        if layer is not layers[0]:
            gradient = gradient @ layer[:, :-1] * (layer_inputs > 0)
    return np.concatenate(parts[::-1])


def _run_adam(
    initial: Layers, features: Array, noise: Array, loss: LossGradient, schedule: Schedule, random: np.random.Generator
) -> Layers:
    """Minimise a loss by Adam (Kingma and Ba 2015) on random batches, to which rows of `noise` are added."""
    weights = np.concatenate([layer.ravel() for layer in initial])
    views = np.split(weights, np.cumsum([layer.size for layer in initial])[:-1])
    layers = [view.reshape(layer.shape) for view, layer in zip(views, initial)]
    mean = np.zeros_like(weights)
    mean_square = np.zeros_like(weights)
    mean_decay, square_decay = ADAM_DECAYS
    for step in range(1, schedule.steps + 1):
        indices = random.integers(len(features), size=BATCH_SIZE)
        first = random.integers(len(noise) - BATCH_SIZE)
        *inputs, logits = _forward(layers, features.take(indices, axis=0) + noise[first : first + BATCH_SIZE])
        gradient = _backpropagate(layers, inputs, loss(logits, indices), schedule.l2_penalty)
        mean += (1 - mean_decay) * (gradient - mean)
        mean_square += (1 - square_decay) * (gradient**2 - mean_square)
        rate = LEARNING_RATE * (1 + np.cos(np.pi * step / schedule.steps)) / 2
        rate *= np.sqrt(1 - square_decay**step) / (1 - mean_decay**step)
        weights -= float(rate) * mean / (np.sqrt(mean_square) + 1e-8)
        if step % 16 == 0:  # The weights of dead units decay to denormal numbers, which are very slow.
            weights *= np.abs(weights) > 1e-6
            mean *= np.abs(mean) > 1e-15
    return layers
