"""Fits all weights on labelled pairs and plots, and again without each fold. See datasets.py for the folders.

Each step builds on those before it. What joins the evidence, and the estimate of trust, learn from every pair twice:
as one of a source that the earlier steps have seen, and as one of a source that they have not. Users bring both.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, Callable

import event_networks
from auto_weights import (
    INITIAL_FUSION_WEIGHTS,
    INITIAL_GENERAL_WEIGHTS,
    FusionCase,
    GeneralChangeCase,
    fit_fusion_weights,
    fit_general_weights,
)
from confidence_calibration import fit_confidence_calibration, score_maps
from datasets import ManifestEntry, read_manifests, read_training_pairs
from event_networks import TRAINING_CONFIGS, TrainingConfig, draw_training_samples, is_suitable
from folds import FoldFolders, assign_folds, build_parser, fit_folds, make_fold_folders, use_weights_from, write_weights
from scenarios import Scenario, generate_scenarios

Learner = Callable[[Scenario], Iterable[Any]]


def fit_networks(
    listed: Sequence[ManifestEntry], folders: FoldFolders, variants: int, seed: int, task: TrainingConfig
) -> None:
    cases = [case for entry in listed for case in read_training_pairs(entry) if is_suitable(task, case)]
    draws, fold_of = (
        draw_training_samples(task, cases, variants, seed),
        {entry["group"]: entry["fold"] for entry in listed},
    )
    for fold, folder in enumerate(folders):
        kept = [draw for draw in draws if fold_of[draw.group] != fold]
        event_networks.write_network(event_networks.train_network(task, kept, seed), task, folder)


def fit_step(
    listed: Sequence[ManifestEntry], folders: FoldFolders, learn: Learner, fits: dict[str, Any], twice: bool
) -> None:
    """`learn` gives a situation's cases, and each of the `fits` makes one file of weights from cases."""
    fit_folds(listed, folders, partial(_cases_of, folders, learn, twice), fits)


def _cases_of(folders: FoldFolders, learn: Learner, twice: bool, entry: ManifestEntry) -> list[Any]:
    cases: list[Any] = []
    for situation in generate_scenarios(entry):
        for folder in (folders[-1], folders[entry["fold"]])[: 1 + twice]:
            with use_weights_from(folder):
                cases += learn(situation)
    return cases


def main() -> None:
    parser = build_parser(__doc__)
    parser.add_argument("--keep-networks", action="store_true", help="those that an earlier run left in the folders")
    parser.add_argument("--variants", type=int, default=event_networks.CROP_COUNT)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    listed = assign_folds(read_manifests(arguments.folders))
    folders = make_fold_folders(arguments.left_out, arguments.into)
    if not arguments.keep_networks:
        with ProcessPoolExecutor() as pool:
            list(pool.map(partial(fit_networks, listed, folders, arguments.variants, arguments.seed), TRAINING_CONFIGS))
    for name, (
        start,
        _,
    ) in INITIAL_GENERAL_WEIGHTS.items():  # The examples are drawn by these, and not by an earlier run's.
        write_weights(start, f"{name}_change", arguments.into)
    fit_step(
        listed,
        folders,
        GeneralChangeCase.from_scenario,
        {f"{name}_change": partial(fit_general_weights, name) for name in INITIAL_GENERAL_WEIGHTS},
        twice=False,
    )
    joinings = {f"{name}_fusion": partial(fit_fusion_weights, name) for name in INITIAL_FUSION_WEIGHTS}
    fit_step(listed, folders, FusionCase.from_scenario, joinings, twice=True)
    fit_step(listed, folders, score_maps, {"confidence": fit_confidence_calibration}, twice=True)


if __name__ == "__main__":
    main()
