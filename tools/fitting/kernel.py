"""Fits the hyperparameters of `refine`'s Gaussian process, on simulated clicks.

A simulated user corrects the automatic method's maps. Nonlinear least squares then finds the hyperparameters under
which those clicks would have given the best maps. The loss is a smooth stand-in for 1 - kappa.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from dataset_list import Entry
from scipy import optimize, special
from simulated_user import SimulatedUser, has_labelled_change

from changemap.core.accuracy.error_matrix import ErrorMatrix
from changemap.core.base.runner import Runner
from changemap.core.base.types import CHANGED, UNCHANGED, Array
from changemap.core.methods.refine.block_features import FEATURE_BLOCK_SIDE, FEATURE_NAMES, FeatureVectors
from changemap.core.methods.refine.gaussian_process import GaussianProcess, KernelParameters, TrainingSet
from changemap.core.methods.refine.user_examples import LabelledPixel
from changemap.core.numerics.filters import gaussian_blur

INITIAL_KERNEL = KernelParameters(
    feature_weights=dict.fromkeys(FEATURE_NAMES, 0.2),
    local_variance=0.1,
    local_range_px=200,
    spatial_variance=0.2,
    spatial_range_px=50,
    target_margins=[0.2, 0.15],
    error_margin_gain=1,
    label_noise_variance=0.01,
    pseudo_label_noise_variances=[1, 2.5],
    imbalance_exponents=[0.5, 1],
    texture_loss_margin_factor=2.6,
    texture_loss_noise_factor=2,
    texture_loss_spatial_factor=0.5,
    texture_loss_feature_factor=1.5,
)
_MAX_PAIRS_PER_SOURCE = 3  # Of each kind. More would let the large sources decide, and take longer.
_PIXELS_PER_STRATUM = 120  # The strata are the four cells of the error matrix.
_SIGMOID_GAIN = 20  # Turns a corrected prior into a soft class, so that the loss is differentiable
# The weight of the pull towards `INITIAL_KERNEL`. The clicks were chosen under that kernel, so a fit that strays far
# from it spreads new clicks too widely.
_REGULARISATION = 0.07
_MAX_EVALUATIONS = 3
# Some test pixels are moved out of the spatial terms' range, as similar pixels would lie in a large scene.
_DISTANT_FRACTION = 0.1
_DISTANT_OFFSET_PX = 10**5


class Episode(NamedTuple):
    """One set of clicks on a pair, and test `pixels` with their `truth` and their `weights` in 1 - kappa."""

    texture_loss: float
    training_set: TrainingSet
    pseudo_labels: FeatureVectors
    pixels: FeatureVectors
    truth: Array
    weights: Array

    def errors(self, kernel: KernelParameters) -> Array:
        """Return the test pixels' weighted errors under a kernel. Their squares sum to about 1 - kappa."""
        adapted = kernel.adapt(self.texture_loss, self.training_set.label_counts)
        posterior = GaussianProcess.fit(adapted, self.training_set, self.pseudo_labels)
        corrected = self.pixels.priors + posterior.predict_residuals(self.pixels)
        return np.sqrt(self.weights) * (special.expit(_SIGMOID_GAIN * corrected) - self.truth)


def fit_kernel(episodes: Sequence[Episode]) -> KernelParameters:
    """Minimise the episodes' mean loss over the logarithms of factors on `INITIAL_KERNEL`."""

    # The unknowns are the logarithms plus 1, because the solver's finite-difference steps are relative to the values.
    def residuals(unknowns: Array) -> Array:
        log_factors = unknowns - 1
        kernel = _scale_initial_kernel(log_factors)
        errors = np.concatenate([episode.errors(kernel) for episode in episodes]) / np.sqrt(len(episodes))
        return np.concatenate([errors, _REGULARISATION * log_factors])

    count = sum(len(value) if isinstance(value, (dict, list)) else 1 for value in INITIAL_KERNEL)
    solution = optimize.least_squares(residuals, np.ones(count), diff_step=0.03, max_nfev=_MAX_EVALUATIONS, ftol=1e-3)
    return _scale_initial_kernel(solution.x - 1)


def _scale_initial_kernel(log_factors: Array) -> KernelParameters:
    """Multiply each number of `INITIAL_KERNEL` by its own factor, and round it to four significant digits."""
    factors = iter(np.exp(log_factors).tolist())

    def scale(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: scale(item) for name, item in value.items()}
        if isinstance(value, list):
            return [scale(item) for item in value]
        return float(f"{value * next(factors):.4g}")

    return KernelParameters(*map(scale, INITIAL_KERNEL))


def select_pairs(entries: Sequence[Entry]) -> list[Entry]:
    """Return a few pairs with change of each data set and kind, evenly spaced in the list."""
    strata = defaultdict(list)
    for entry in filter(has_labelled_change, entries):
        strata[entry["dataset"], entry["kind"]].append(entry)
    return [entry for pairs in strata.values() for entry in pairs[:: math.ceil(len(pairs) / _MAX_PAIRS_PER_SOURCE)]]


def simulate_episodes(entry: Entry) -> list[Episode]:
    """Simulate every click strategy on a pair. An optical pair is also corrected with synthetic fields added."""
    random = np.random.default_rng(0)
    user = SimulatedUser.from_entry(entry)
    episodes = _build_episodes(user, _simulate_click_sets(user, random), random)
    if entry["kind"] in ("multispectral", "vhr"):
        for label in (UNCHANGED, CHANGED):
            user = SimulatedUser.with_synthetic_fields(entry, wanted=label == CHANGED)
            clicks = user.click_largest_errors(user.tile.change, 3, [label])
            episodes += _build_episodes(user, [clicks[:1], clicks], random)
    return episodes


def _simulate_click_sets(user: SimulatedUser, random: np.random.Generator) -> Iterator[list[LabelledPixel]]:
    """Yield the clicks of each strategy: at the largest errors, on one class only, just two, and at random."""
    yield from _click_in_rounds(user, (5, 5, 5, 5), (UNCHANGED, CHANGED), None)
    yield from _click_in_rounds(user, (5, 5, 5, 5), (UNCHANGED, CHANGED), random)
    for label in (UNCHANGED, CHANGED):
        first_round, *_, last_round = _click_in_rounds(user, (3, 4, 4, 4), (label,), random)
        yield first_round
        yield last_round
    yield user.click_largest_errors(user.tile.change, 2, random=random)
    yield user.click_stratified(20, random)


def _click_in_rounds(
    user: SimulatedUser, counts: Sequence[int], labels: Sequence[int], random: np.random.Generator | None
) -> Iterator[list[LabelledPixel]]:
    """Yield all clicks so far after each round, in which the user clicks on the errors that are still left."""
    clicks: list[LabelledPixel] = []
    for count in counts:
        clicks = clicks + user.click_largest_errors(user.refine(clicks), count, labels, random)
        yield clicks


def _build_episodes(
    user: SimulatedUser, click_sets: Iterable[list[LabelledPixel]], random: np.random.Generator
) -> list[Episode]:
    """Pair each non-empty set of clicks with test pixels, stratified by the error matrix of its corrected map."""
    context = user.context
    smoothed_prior = gaussian_blur(user.prior, user.tile.valid, 1)
    episodes = []
    for clicks in filter(None, click_sets):
        change = user.refine(clicks)
        strata = [np.argwhere((user.truth == actual) & (change == mapped)) for actual, mapped in np.ndindex(2, 2)]
        strata = [stratum for stratum in strata if len(stratum)]
        rows, columns = np.concatenate([random.choice(stratum, _PIXELS_PER_STRATUM) for stratum in strata]).T
        positions = np.array([rows, columns], np.float32)
        positions[:, random.random(len(rows)) < _DISTANT_FRACTION] += _DISTANT_OFFSET_PX
        features = user.block_features.features[:, rows // FEATURE_BLOCK_SIDE, columns // FEATURE_BLOCK_SIDE]
        areas = np.repeat([len(stratum) for stratum in strata], _PIXELS_PER_STRATUM) / _PIXELS_PER_STRATUM
        episode = Episode(
            texture_loss=context.texture_loss,
            training_set=context.build_training_set(clicks, Runner(threads=1)),
            pseudo_labels=context.pseudo_labels,
            pixels=FeatureVectors(features, positions, smoothed_prior[rows, columns]),
            truth=user.truth[rows, columns],
            weights=areas / _expected_disagreement(ErrorMatrix.from_arrays(change, user.truth)),
        )
        episodes.append(episode)
    return episodes


def _expected_disagreement(matrix: ErrorMatrix) -> float:
    """Return the number of pixels that would be wrong by chance. Kappa is 1 - wrong pixels / this number."""
    mapped = matrix.mapped_change
    reference = matrix.reference_change
    return mapped + reference - 2 * mapped * reference / matrix.total
