"""Fits the kernel that spreads a click, on labelled pairs and again without each fold. See cases.py for the folders.

A simulated user corrects the automatic method's maps. The kernel is the one under which those clicks would have given
the best maps: by least squares on a soft form of the map's errors, each pair's weighted as in its kappa.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from cases import Entry, entries
from folds import fit_folds, made_folders, parser_for, using, with_folds, write_weights
from scipy import optimize, special
from user import Trial, shows_change

from changemap.core.analysis.accuracy import ErrorMatrix
from changemap.core.base.runner import Runner
from changemap.core.base.scene import CHANGED, UNCHANGED, Array
from changemap.core.methods.refine.examples import Click
from changemap.core.methods.refine.lesson import Kernel, Lesson, Places, Teaching
from changemap.core.methods.refine.looks import BLOCK, NAMES
from changemap.core.numerics.filters import blur

START = Kernel(
    weights=dict.fromkeys(NAMES, 0.2),
    nearby=0.1,
    nearby_reach=200,
    spot=0.2,
    spot_reach=50,
    goals=[0.2, 0.15],
    overturning=1,
    click_noise=0.01,
    anchor_noises=[1, 2.5],
    firmness=[0.5, 1],
    lost_goals=2,
    lost_anchors=2,
    lost_spot=0.5,
)
_PIXELS_OF_A_KIND = 120  # Of the four kinds: right or wrong, and changed or not
_SHARPNESS = 20  # Of the soft map, against a leaning
_PULL_TO_START = 0.02
_STEPS = 5
_FAR, _SHARE_FAR_AWAY = 10**5, 0.1  # So many of the pixels are moved so far, as like ground in a large scene would lie.


class Episode(NamedTuple):
    """Some clicks on a pair, and some of its pixels with their `truth` and the `shares` of kappa at stake."""

    texture_loss: float
    teaching: Teaching
    anchors: Places
    pixels: Places
    truth: Array
    shares: Array

    def errors(self, kernel: Kernel) -> Array:
        places, labels, counts = self.teaching
        lesson = Lesson.fit(kernel.adapted(self.texture_loss, counts), places, labels, self.anchors)
        chances = special.expit(_SHARPNESS * (self.pixels.priors + lesson.corrections(self.pixels)))
        return np.sqrt(self.shares) * (chances - self.truth)


def ways_to_click(trial: Trial, random: np.random.Generator) -> Iterator[list[Click]]:
    """In rounds at the largest errors, exactly and roughly; the same on only one class; only two; and at random."""
    for roughly in (None, random):
        yield from _in_rounds(trial, (5, 5, 5, 5), (UNCHANGED, CHANGED), roughly)
    for label in (UNCHANGED, CHANGED):
        yield from list(_in_rounds(trial, (3, 4, 4, 4), (label,), random))[::3]  # The first round and the last
    yield trial.at_errors(trial.tile.change, 2, random=random)
    yield trial.at_random(20, random)


def _in_rounds(
    trial: Trial, counts: Sequence[int], labels: Sequence[int], random: np.random.Generator | None
) -> Iterator[list[Click]]:
    clicks: list[Click] = []
    for count in counts:
        clicks = clicks + trial.at_errors(trial.corrected(clicks), count, labels, random)
        yield clicks


def clicks_on_fields(trial: Trial, label: int) -> list[list[Click]]:
    clicks = trial.at_errors(trial.tile.change, 3, [label])
    return [clicks[:1], clicks]


def episodes_of(entry: Entry) -> list[Episode]:
    trial, random = Trial.of(entry), np.random.default_rng(0)
    episodes = _episodes(trial, ways_to_click(trial, random), random)
    for label in (UNCHANGED, CHANGED) if entry["kind"] in ("multispectral", "vhr") else ():
        trial = Trial.with_fields(entry, label == CHANGED)
        episodes += _episodes(trial, clicks_on_fields(trial, label), random)
    return episodes


def _episodes(trial: Trial, ways: Iterable[list[Click]], random: np.random.Generator) -> list[Episode]:
    study, tile, truth = trial.study, trial.tile, trial.truth
    looks, evened = trial.planes.looks, blur(trial.prior, tile.valid, 1)
    episodes = []
    for clicks in filter(None, ways):
        change = trial.corrected(clicks)
        kinds = [np.argwhere((truth == real) & (change == mapped)) for real, mapped in np.ndindex(2, 2)]
        kinds = [kind for kind in kinds if len(kind)]
        rows, columns = np.concatenate([random.choice(kind, _PIXELS_OF_A_KIND) for kind in kinds]).T
        is_far = random.random(len(rows)) < _SHARE_FAR_AWAY
        positions = np.array([rows, columns], np.float32) + np.float32(_FAR) * is_far
        pixels = Places(looks[:, rows // BLOCK, columns // BLOCK], positions, evened[rows, columns])
        areas = np.repeat([len(kind) for kind in kinds], _PIXELS_OF_A_KIND) / _PIXELS_OF_A_KIND
        shares = areas / _errors_by_chance(ErrorMatrix.of(change, truth))
        teaching = study.teaching(clicks, Runner(threads=1))
        episodes.append(Episode(study.texture_loss, teaching, study.anchors, pixels, truth[rows, columns], shares))
    return episodes


def _errors_by_chance(matrix: ErrorMatrix) -> float:
    """Kappa is 1 less the errors over this."""
    return matrix.mapped + matrix.real - 2 * matrix.mapped * matrix.real / matrix.total


def _scaled(logarithms: Array) -> Kernel:
    """The start, with each of its numbers multiplied by a factor."""
    factors = iter(np.exp(logarithms).tolist())

    def scaled(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: scaled(weight) for name, weight in value.items()}
        return list(map(scaled, value)) if isinstance(value, list) else float(f"{value * next(factors):.4g}")

    return Kernel(*map(scaled, START))


def fit_kernel(episodes: Sequence[Episode]) -> Kernel:
    def residuals(logarithms: Array) -> Array:
        kernel = _scaled(logarithms - 1)
        errors = np.concatenate([episode.errors(kernel) for episode in episodes]) / np.sqrt(len(episodes))
        return np.concatenate([errors, _PULL_TO_START * (logarithms - 1)])

    count = sum(len(value) if isinstance(value, (dict, list)) else 1 for value in START)
    # Counted from 1, because the solver takes its steps in proportion to the values.
    found = optimize.least_squares(residuals, np.ones(count), diff_step=0.03, max_nfev=_STEPS, ftol=1e-3)
    return _scaled(found.x - 1)


def main() -> None:
    arguments = parser_for(__doc__).parse_args()
    listed = list(filter(shows_change, with_folds(entries(arguments.folders))))
    folders = made_folders(arguments.left_out, arguments.into)
    # The user clicks on maps that it gives, and not on an earlier run's.
    write_weights(START, "refine", arguments.into)
    with using(arguments.into):  # The workers are forked, and inherit the folder.
        fit_folds(listed, folders, episodes_of, {"refine": fit_kernel})


if __name__ == "__main__":
    main()
