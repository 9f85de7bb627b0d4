"""Fits the weights of the detectors on labelled pairs and plots, and again without each fold. See datasets.py.

The stages build on each other: the event networks, general change, fusion, and the confidence estimate. The last two
use every pair twice: with earlier weights that were fitted on its source, and with weights that were not. Users bring
images of both sorts.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, Callable

from auto_weights import (
    INITIAL_FUSION_WEIGHTS,
    INITIAL_GENERAL_WEIGHTS,
    FusionCase,
    GeneralChangeCase,
    fit_fusion_weights,
    fit_general_weights,
)
from confidence_calibration import fit_confidence_calibration, score_maps
from dataset_list import read_entries
from datasets import ManifestEntry
from event_networks import (
    CROP_COUNT,
    TRAINING_CONFIGS,
    TrainingConfig,
    fit_networks,
    write_network,
)
from folds import FoldFolders, build_parser, fit_folds, make_fold_folders, use_weights_from, write_weights
from scenarios import Scenario, generate_scenarios


def main() -> None:
    """Run each stage in turn."""
    parser = build_parser(__doc__)
    parser.add_argument("--keep-networks", action="store_true", help="reuse those that an earlier run wrote")
    parser.add_argument("--crops", type=int, default=CROP_COUNT, help="how many to train each network on")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    entries = read_entries(arguments.folders)
    folders = make_fold_folders(arguments.left_out, arguments.into)

    if not arguments.keep_networks:
        with ProcessPoolExecutor() as pool:
            list(pool.map(partial(fit_network, entries, folders, arguments.crops, arguments.seed), TRAINING_CONFIGS))

    # The cases' pixels are drawn with the weights in use. Those must be the initial ones, and not an earlier run's.
    for name, initial in INITIAL_GENERAL_WEIGHTS.items():
        write_weights(initial, f"{name}_change", arguments.into)
    fitters: dict[str, Any] = {f"{name}_change": partial(fit_general_weights, name) for name in INITIAL_GENERAL_WEIGHTS}
    general_cases = partial(build_cases, GeneralChangeCase.from_scenario, folders, with_held_out=False)
    fit_folds(entries, folders, general_cases, fitters)

    fitters = {f"{name}_fusion": partial(fit_fusion_weights, name) for name in INITIAL_FUSION_WEIGHTS}
    fusion_cases = partial(build_cases, FusionCase.from_scenario, folders, with_held_out=True)
    fit_folds(entries, folders, fusion_cases, fitters)

    scored_maps = partial(build_cases, score_maps, folders, with_held_out=True)
    fit_folds(entries, folders, scored_maps, {"confidence": fit_confidence_calibration})


def fit_network(
    entries: Sequence[ManifestEntry], folders: FoldFolders, crop_count: int, seed: int, config: TrainingConfig
) -> None:
    """Draw one network's training examples, and train it for each folder on those from outside that fold."""
    for network, folder in zip(fit_networks(config, entries, len(folders) - 1, crop_count, seed), folders):
        write_network(network, config, folder)


def build_cases(
    to_cases: Callable[[Scenario], Iterable[Any]], folders: FoldFolders, entry: ManifestEntry, with_held_out: bool
) -> list[Any]:
    """Return the cases of an entry's scenarios, under the weights that were fitted on everything.

    `with_held_out` adds them again under the weights that were fitted without the entry's fold.
    """
    weight_folders = [folders[-1]]
    if with_held_out:
        weight_folders.append(folders[entry["fold"]])
    cases: list[Any] = []
    for scenario in generate_scenarios(entry):
        for folder in weight_folders:
            with use_weights_from(folder):
                cases += to_cases(scenario)
    return cases


if __name__ == "__main__":
    main()
