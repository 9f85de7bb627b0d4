"""Holds what was learned from corrected maps, in a form that applies to other maps.

The user's examples alone do not transfer: they are few, lie on errors, and act partly through their positions. But the
corrected map labels every block of its scene. So a saved model is a second Gaussian process, fitted to a sample of
that map (self-training). It too predicts the input map's residuals, so unfamiliar land cover stays as it was mapped.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...base.types import Array
from ..weights import weight_files
from .block_features import FeatureScaler, FeatureVectors
from .gaussian_process import GaussianProcess, KernelParameters
from .image_profile import ImageProfile
from .input_map import weigh_input_map
from .model_features import MODEL_FEATURE_WEIGHTS, UNCHANGED_VARIANT_COUNT

_NOISE_VARIANCE = 0.5  # The corrected map's labels are often wrong. It is part of the file's format.
_UNCHANGED_PRIOR = -0.6  # Typical of the input map where nothing changed
_DECIMALS = 2

# Numbers of training blocks. The time to apply a model grows with them, and so does its file.
_SAMPLE_SIZE_RANGE = 160, 480  # From one corrected map
_SYNTHETIC_SHARE = 1 / 6  # Of those; see `model_features.py`.
_MAX_SAMPLED = 960
_MAX_LABELLED_PER_MAP = 128
_MAX_LABELLED = 256
MAX_TRAINING_BLOCKS = _MAX_SAMPLED + _MAX_LABELLED

ROW_LENGTH = len(MODEL_FEATURE_WEIGHTS) + 1
NO_ROWS = np.zeros((0, ROW_LENGTH))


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
        prior_weight = round(weigh_input_map(texture_loss), _DECIMALS)
        return cls(profile, detector, scaler, prior_weight, NO_ROWS, NO_ROWS)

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
        features = rows[:, :-1].T.astype(np.float32)
        vectors = FeatureVectors(features, np.zeros((2, len(rows)), np.float32), np.zeros(len(rows), np.float32))
        kernel = weight_files.load_weights("refine", KernelParameters)
        kernel = kernel._replace(feature_weights=MODEL_FEATURE_WEIGHTS, label_noise_variance=_NOISE_VARIANCE)
        return GaussianProcess.fit_without_positions(kernel, vectors, rows[:, -1])


def allocate_sample(class_totals: Array, earlier_map_count: int) -> tuple[list[int], int]:
    """Return how many unchanged and changed pixels of a corrected map to sample, and how many changed to augment.

    Allocation by the square root lets the model see rare change, without taking it to be common.
    """
    size = np.clip(_MAX_SAMPLED // (earlier_map_count + 1), *_SAMPLE_SIZE_RANGE)
    shares = np.sqrt(class_totals)
    sizes = np.ceil((1 - _SYNTHETIC_SHARE) * size * shares / shares.sum())
    return sizes.astype(int).tolist(), int(_SYNTHETIC_SHARE * size / UNCHANGED_VARIANT_COUNT)


def build_rows(vectors: FeatureVectors, targets: Array | float) -> Array:
    """Return the training rows of n blocks, whose `targets` run from -1 (all unchanged) to 1 (all changed)."""
    rows = np.vstack([vectors.features, targets - vectors.priors]).T
    return rows.astype(float).round(_DECIMALS)


def build_unchanged_rows(vectors: FeatureVectors, prior_weight: float) -> Array:
    """Return the training rows of synthetic unchanged blocks, which no input map has seen."""
    return build_rows(vectors._replace(priors=np.full_like(vectors.priors, prior_weight * _UNCHANGED_PRIOR)), -1)


def _thin(rows: Array, count: int) -> Array:
    """Return at most `count` evenly spaced rows."""
    return rows if len(rows) <= count else rows[np.arange(count) * len(rows) // count]
