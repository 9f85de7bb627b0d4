"""A small fitted network, and the text file that holds it. `make models` writes those files."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...base.scene import Array
from ...numerics.vectors import mix
from .. import weights

_RUN = 2**14  # Pixels at a time. The hidden layers stay in the cache, and threads seldom wait for each other.


@dataclass(frozen=True)
class Network:
    """Each layer is (outputs, inputs + 1), with its biases last. Between layers, negative values become 0.

    The first output is the event, and the others are its `look_alikes`. `limits` holds the lowest and the highest value
    of each feature that the ground had in the scenes that it was fitted on.
    """

    layers: tuple[Array, ...]
    look_alikes: tuple[str, ...]
    limits: Array

    @classmethod
    def load(cls, name: str) -> Network:
        def build(layers: list[Array], look_alikes: list[str], limits: Array) -> Network:
            return cls(tuple(np.array(layer, np.float32) for layer in layers), tuple(look_alikes), np.array(limits))

        return weights.load(name, build)

    def after(self, matrix: Array) -> Network:
        """The network that first applies a (features, inputs + 1) matrix."""
        first = self.layers[0][:, :-1] @ matrix
        first[:, -1] += self.layers[0][:, -1]
        return replace(self, layers=(first.astype(np.float32), *self.layers[1:]))

    def log_odds(self, inputs: Array, outputs: int | None = 1) -> Array:
        """Of the first so many outputs, or of all, for (inputs, ...) pixels."""
        *hidden, last = self.layers
        pixels, last = inputs.reshape(len(inputs), -1), last[:outputs]
        odds = np.empty((len(last), pixels.shape[1]), np.float32)
        for start in range(0, pixels.shape[1], _RUN):
            values = pixels[:, start : start + _RUN]
            for layer in hidden:
                values = np.maximum(affine(layer, values), 0)
            odds[:, start : start + _RUN] = affine(last, values)
        return odds.reshape(-1, *inputs.shape[1:])


def affine(matrix: Array, points: Array) -> Array:
    """Mix (inputs, n) points by all but the matrix's last column, and add that."""
    mixed = mix(matrix[:, :-1], points)
    mixed += matrix[:, -1:]
    return mixed
