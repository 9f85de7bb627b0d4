"""A small classifier: logistic regression with a quadratic boundary."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.libraries import special
from ..base.scene import Array
from .vectors import dense_products, mix, products

RIDGE = 2e-3
_NEWTON_STEPS = 8


@dataclass(frozen=True)
class Voter:
    """`form` is the upper triangle of weights for all products of (1, features)."""

    form: Array

    @classmethod
    def fit(cls, features: Array, labels: Array, shares: Array) -> Voter:
        """From (features, n) examples, and the share of the say that each has."""
        extended = np.vstack([np.ones(len(labels)), features])
        first, second = np.triu_indices(len(extended))
        terms, weights = extended[first] * extended[second], np.zeros(len(first))
        penalty = RIDGE * np.diag(second > 0)
        for _ in range(_NEWTON_STEPS):
            chance = special.expit(mix(weights[None], terms)[0])
            scaled = np.multiply(terms, np.sqrt(shares * (chance * (1 - chance) + 1e-9)), dtype=np.float32)
            slope = products(terms, (shares * (labels - chance))[None])[:, 0] - penalty @ weights
            weights += np.linalg.solve(dense_products(scaled.T, scaled.T) + penalty, slope)
        form = np.zeros((len(extended), len(extended)), np.float32)
        form[first, second] = weights
        return cls(form)

    def log_odds(self, features: Array) -> Array:
        """Of change, for (features, n)."""
        factors = mix(self.form[1:, 1:], features)
        factors += self.form[0, 1:, None]
        return np.add(self.form[0, 0], np.einsum("f...,f...->...", features, factors))
