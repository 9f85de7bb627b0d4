"""Holds what was learned from corrected maps, in a form that applies to other maps.

The user's examples alone do not transfer: they are few, lie on errors, and act partly through their positions. But the
corrected map labels every block of its scene. So a saved model is a second Gaussian process, fitted to a sample of
that map (self-training). It too predicts the input map's residuals, so unfamiliar ground stays as it was mapped.

The features and the constants of the kernel give a stored model its meaning. Changing them needs a new format version
in `model_file.py`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...base.types import Array
from ..weights import weight_files
from .block_features import FEATURE_NAMES, FeatureScaler, FeatureVectors
from .gaussian_process import GaussianProcess, KernelParameters
from .image_profile import ImageProfile

# Inverse length scales, by the first word of a feature's name. The prior is no feature, as it is the mean already.
_FEATURE_WEIGHTS = {"before": 0.25, "after": 0.375, "difference": 0.25, "texture": 0.5}
_NOISE_VARIANCE = 0.5  # The corrected map's labels are often wrong.
_TEXTURE_LOSS_DISCOUNT = 0.5  # Of the prior, where the dates share no texture. Input maps are then usually poor.
_DECIMALS = 2

# Numbers of training blocks. The time to apply a model grows with them, and so does its file.
_SAMPLE_SIZE_RANGE = 128, 384  # Drawn from one corrected map
_MAX_SAMPLED = 768
_MAX_LABELLED_PER_MAP = 128
_MAX_LABELLED = 256
MAX_TRAINING_BLOCKS = _MAX_SAMPLED + _MAX_LABELLED

_WEIGHTS = {name: _FEATURE_WEIGHTS.get(name.split()[0], 0.0) for name in FEATURE_NAMES}
_STORED_FEATURES = np.flatnonzero(list(_WEIGHTS.values()))
ROW_LENGTH = len(_STORED_FEATURES) + 1


@dataclass(frozen=True)
class SavedModel:
    """A model of corrections. It holds no position, so nothing in it tells where it was trained.

    `labelled` and `sampled` are its training blocks, as (n, `ROW_LENGTH`) rows of features and a residual. The former
    lie under the user's examples. They are kept apart, so that a sample of many maps does not crowd them out.
    """

    profile: ImageProfile
    detector: str  # The id of the detector behind the first map, or empty if it is unknown
    scaler: FeatureScaler
    prior_weight: float
    labelled: Array
    sampled: Array
    map_count: int = 0
    example_count: int = 0

    @classmethod
    def untrained(cls, profile: ImageProfile, detector: str, scaler: FeatureScaler, texture_loss: float) -> SavedModel:
        """Return a model without training blocks. All maps that are added to it share these settings."""
        prior_weight = round(1 - _TEXTURE_LOSS_DISCOUNT * texture_loss, _DECIMALS)
        no_rows = np.zeros((0, ROW_LENGTH))
        return cls(profile, detector, scaler, prior_weight, no_rows, no_rows)

    def with_map(self, labelled: Array, sampled: Array, example_count: int) -> SavedModel:
        """Return the model with the rows of one more corrected map. The earlier rows are thinned to make room."""
        labelled = _thin(labelled, _MAX_LABELLED_PER_MAP)
        return replace(
            self,
            labelled=np.vstack([_thin(self.labelled, _MAX_LABELLED - len(labelled)), labelled]),
            sampled=np.vstack([_thin(self.sampled, _MAX_SAMPLED - len(sampled)), sampled]),
            map_count=self.map_count + 1,
            example_count=self.example_count + example_count,
        )

    def fit_posterior(self) -> GaussianProcess:
        """Fit the Gaussian process to the training blocks."""
        rows = np.vstack([self.labelled, self.sampled])
        features = np.zeros((len(FEATURE_NAMES), len(rows)), np.float32)
        features[_STORED_FEATURES] = rows[:, :-1].T
        vectors = FeatureVectors(features, np.zeros((2, len(rows)), np.float32), np.zeros(len(rows), np.float32))
        kernel = weight_files.load_weights("refine", KernelParameters)
        kernel = kernel._replace(feature_weights=_WEIGHTS, label_noise_variance=_NOISE_VARIANCE)
        return GaussianProcess.fit_without_positions(kernel, vectors, rows[:, -1])


def allocate_sample(class_totals: Array, earlier_map_count: int) -> list[int]:
    """Return how many unchanged and changed pixels to sample from a corrected map, given how many it has of each.

    Allocation by the square root lets the model see rare change, without taking it to be common.
    """
    size = np.clip(_MAX_SAMPLED // (earlier_map_count + 1), *_SAMPLE_SIZE_RANGE)
    shares = np.sqrt(class_totals)
    return [int(share) for share in np.ceil((size - 1) * shares / shares.sum())]


def build_rows(vectors: FeatureVectors, targets: Array) -> Array:
    """Return the training rows of n blocks, whose `targets` run from -1 (all unchanged) to 1 (all changed)."""
    rows = np.vstack([vectors.features[_STORED_FEATURES], targets - vectors.priors]).T
    return rows.astype(float).round(_DECIMALS)


def _thin(rows: Array, count: int) -> Array:
    """Return at most `count` evenly spaced rows."""
    return rows if len(rows) <= count else rows[np.arange(count) * len(rows) // count]
