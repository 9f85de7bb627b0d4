"""Fits the kernel that spreads a click, on labelled pairs and again without each fold. See datasets.py for the folders.

A simulated user corrects the automatic method's maps. The kernel is the one under which those clicks would have given
the best maps: by least squares on a soft form of the map's errors, each pair's weighted as in its kappa.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from datasets import ManifestEntry, read_manifests
from folds import assign_folds, build_parser, fit_folds, make_fold_folders, use_weights_from, write_weights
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
    texture_loss_margin_factor=2,
    texture_loss_noise_factor=2,
    texture_loss_spatial_factor=0.5,
)
_PIXELS_OF_A_KIND = 120  # Of the four kinds: right or wrong, and changed or not
_SHARPNESS = 20  # Of the soft map, against a leaning
_PULL_TO_START = 0.02
_STEPS = 5
_FAR, _SHARE_FAR_AWAY = 10**5, 0.1  # So many of the pixels are moved so far, as like ground in a large scene would lie.


class Episode(NamedTuple):
    """Some clicks on a pair, and some of its pixels with their `truth` and the `shares` of kappa at stake."""

    texture_loss: float
    training_set: TrainingSet
    pseudo_labels: FeatureVectors
    pixels: FeatureVectors
    truth: Array
    weights: Array

    def errors(self, kernel: KernelParameters) -> Array:
        places, labels, counts = self.training_set
        lesson = GaussianProcess.fit(kernel.adapt(self.texture_loss, counts), places, labels, self.pseudo_labels)
        chances = special.expit(_SHARPNESS * (self.pixels.priors + lesson.predict_corrections(self.pixels)))
        return np.sqrt(self.weights) * (chances - self.truth)


def ways_to_click(trial: SimulatedUser, random: np.random.Generator) -> Iterator[list[LabelledPixel]]:
    """In rounds at the largest errors, exactly and roughly; the same on only one class; only two; and at random."""
    for roughly in (None, random):
        yield from _in_rounds(trial, (5, 5, 5, 5), (UNCHANGED, CHANGED), roughly)
    for label in (UNCHANGED, CHANGED):
        yield from list(_in_rounds(trial, (3, 4, 4, 4), (label,), random))[::3]  # The first round and the last
    yield trial.click_largest_errors(trial.tile.change, 2, random=random)
    yield trial.click_stratified(20, random)


def _in_rounds(
    trial: SimulatedUser, counts: Sequence[int], labels: Sequence[int], random: np.random.Generator | None
) -> Iterator[list[LabelledPixel]]:
    clicks: list[LabelledPixel] = []
    for count in counts:
        clicks = clicks + trial.click_largest_errors(trial.refine(clicks), count, labels, random)
        yield clicks


def clicks_on_fields(trial: SimulatedUser, label: int) -> list[list[LabelledPixel]]:
    clicks = trial.click_largest_errors(trial.tile.change, 3, [label])
    return [clicks[:1], clicks]


def simulate_episodes(entry: ManifestEntry) -> list[Episode]:
    trial, random = SimulatedUser.from_entry(entry), np.random.default_rng(0)
    episodes = _episodes(trial, ways_to_click(trial, random), random)
    for label in (UNCHANGED, CHANGED) if entry["kind"] in ("multispectral", "vhr") else ():
        trial = SimulatedUser.with_synthetic_fields(entry, label == CHANGED)
        episodes += _episodes(trial, clicks_on_fields(trial, label), random)
    return episodes


def _episodes(trial: SimulatedUser, ways: Iterable[list[LabelledPixel]], random: np.random.Generator) -> list[Episode]:
    study, tile, truth = trial.context, trial.tile, trial.truth
    looks, evened = trial.block_features.features, gaussian_blur(trial.prior, tile.valid, 1)
    episodes = []
    for clicks in filter(None, ways):
        change = trial.refine(clicks)
        kinds = [np.argwhere((truth == real) & (change == mapped)) for real, mapped in np.ndindex(2, 2)]
        kinds = [kind for kind in kinds if len(kind)]
        rows, columns = np.concatenate([random.choice(kind, _PIXELS_OF_A_KIND) for kind in kinds]).T
        is_far = random.random(len(rows)) < _SHARE_FAR_AWAY
        positions = np.array([rows, columns], np.float32) + np.float32(_FAR) * is_far
        pixels = FeatureVectors(
            looks[:, rows // FEATURE_BLOCK_SIDE, columns // FEATURE_BLOCK_SIDE], positions, evened[rows, columns]
        )
        areas = np.repeat([len(kind) for kind in kinds], _PIXELS_OF_A_KIND) / _PIXELS_OF_A_KIND
        shares = areas / _errors_by_chance(ErrorMatrix.from_arrays(change, truth))
        teaching = study.build_training_set(clicks, Runner(threads=1))
        episodes.append(
            Episode(study.texture_loss, teaching, study.pseudo_labels, pixels, truth[rows, columns], shares)
        )
    return episodes


def _errors_by_chance(matrix: ErrorMatrix) -> float:
    """Kappa is 1 less the errors over this."""
    return (
        matrix.mapped_change
        + matrix.reference_change
        - 2 * matrix.mapped_change * matrix.reference_change / matrix.total
    )


def _scaled(logarithms: Array) -> KernelParameters:
    """The start, with each of its numbers multiplied by a factor."""
    factors = iter(np.exp(logarithms).tolist())

    def scaled(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: scaled(weight) for name, weight in value.items()}
        return list(map(scaled, value)) if isinstance(value, list) else float(f"{value * next(factors):.4g}")

    return KernelParameters(*map(scaled, INITIAL_KERNEL))


def fit_kernel(episodes: Sequence[Episode]) -> KernelParameters:
    def residuals(logarithms: Array) -> Array:
        kernel = _scaled(logarithms - 1)
        errors = np.concatenate([episode.errors(kernel) for episode in episodes]) / np.sqrt(len(episodes))
        return np.concatenate([errors, _PULL_TO_START * (logarithms - 1)])

    count = sum(len(value) if isinstance(value, (dict, list)) else 1 for value in INITIAL_KERNEL)
    # Counted from 1, because the solver takes its steps in proportion to the values.
    found = optimize.least_squares(residuals, np.ones(count), diff_step=0.03, max_nfev=_STEPS, ftol=1e-3)
    return _scaled(found.x - 1)


def main() -> None:
    arguments = build_parser(__doc__).parse_args()
    listed = list(filter(has_labelled_change, assign_folds(read_manifests(arguments.folders))))
    folders = make_fold_folders(arguments.left_out, arguments.into)
    # The user clicks on maps that it gives, and not on an earlier run's.
    write_weights(INITIAL_KERNEL, "refine", arguments.into)
    with use_weights_from(arguments.into):  # The workers are forked, and inherit the folder.
        fit_folds(listed, folders, simulate_episodes, {"refine": fit_kernel})


if __name__ == "__main__":
    main()
