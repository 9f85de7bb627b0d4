"""The trainer of the event networks."""

import importlib.util

import numpy as np
import pytest
from files import ROOT
from scipy import optimize, special

specification = importlib.util.spec_from_file_location("perceptron", ROOT / "tools/fitting/perceptron.py")
perceptron = importlib.util.module_from_spec(specification)
specification.loader.exec_module(perceptron)


def test_backpropagation_agrees_with_finite_differences():
    random = np.random.default_rng(0)
    features, labels = random.normal(size=(40, 3)), random.random((40, 2))

    def to_layers(weights):
        return [weights[:16].reshape(4, 4), weights[16:].reshape(2, 5)]

    def loss(weights):
        logits = perceptron.predict(to_layers(weights), features)
        penalty = 0.05 * sum(np.square(layer[:, :-1]).sum() for layer in to_layers(weights))
        return (np.logaddexp(0, logits) - labels * logits).sum(axis=1).mean() + penalty

    weights = random.normal(size=26)
    layers = to_layers(weights)
    *inputs, logits = perceptron._forward(layers, features)
    gradient = perceptron._backpropagate(layers, inputs, special.expit(logits) - labels, 0.1)
    assert gradient == pytest.approx(optimize.approx_fprime(weights, loss, 1e-7), abs=1e-5)


def test_two_seeds_learn_the_same_curved_boundary():
    features = np.random.default_rng(0).normal(size=(4000, 2)).astype("f4")
    inside = np.hypot(*features.T)[:, None] < 1.2
    schedule = perceptron.Schedule((32, 16), members=2, steps=200, l2_penalty=1e-4, noise_std=0.05)
    first, second = (
        perceptron.predict(perceptron.train(features, inside, schedule, np.random.default_rng(seed)), features) > 0
        for seed in (1, 2)
    )
    assert np.mean(first == inside) > 0.93
    assert np.mean(first == second) > 0.95
