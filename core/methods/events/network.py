"""The multilayer perceptron of the event classifiers. `make models` trains its weights."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...base.types import Array
from ...numerics.matrices import matmul
from ..weights import weight_files

_BATCH_PIXELS = 2**14  # The hidden layers stay in the cache, and threads seldom wait for each other.


@dataclass(frozen=True)
class MultilayerPerceptron:
    """A fully connected network with ReLU activations.

    Attributes
    ----------
    layers
        The weights of each layer as (outputs, inputs + 1), with the biases in the last column.
    confounders
        The names of the outputs after the first, which is the event: what can hide it or be mistaken for it.
    feature_range
        The lowest and the highest value of each feature for the background of the training scenes, as (2, features).
    """

    layers: tuple[Array, ...]
    confounders: tuple[str, ...]
    feature_range: Array

    @classmethod
    def load(cls, name: str) -> MultilayerPerceptron:
        """Read a network from the weight file of that name."""

        def build(layers: list[Array], confounders: list[str], feature_range: Array) -> MultilayerPerceptron:
            matrices = tuple(np.array(layer, np.float32) for layer in layers)
            return cls(matrices, tuple(confounders), np.array(feature_range))

        return weight_files.load_weights(name, build)

    def with_input_transform(self, matrix: Array) -> MultilayerPerceptron:
        """Return the network with an affine transform of shape (features, inputs + 1) folded into its first layer."""
        first = self.layers[0][:, :-1] @ matrix
        first[:, -1] += self.layers[0][:, -1]
        return replace(self, layers=(first.astype(np.float32), *self.layers[1:]))

    def predict_logits(self, inputs: Array, output_count: int | None = 1) -> Array:
        """Return (outputs, ...) logits for (inputs, ...) pixels: the first `output_count` outputs, or all for None."""
        hidden_layers = self.layers[:-1]
        output_layer = self.layers[-1][:output_count]
        pixels = inputs.reshape(len(inputs), -1)
        logits = np.empty((len(output_layer), pixels.shape[1]), np.float32)
        for start in range(0, pixels.shape[1], _BATCH_PIXELS):
            batch = slice(start, start + _BATCH_PIXELS)
            activations = pixels[:, batch]
            for layer in hidden_layers:
                activations = apply_affine(layer, activations)
                np.maximum(activations, np.zeros_like(activations[0]), out=activations)  # A scalar 0 is far slower.
            logits[:, batch] = apply_affine(output_layer, activations)
        return logits.reshape(len(logits), *inputs.shape[1:])


def apply_affine(matrix: Array, points: Array) -> Array:
    """Transform (inputs, n) points by an (outputs, inputs + 1) matrix whose last column is the offset."""
    transformed = matmul(matrix[:, :-1], points)
    transformed += matrix[:, -1:]
    return transformed
