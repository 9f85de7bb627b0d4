"""Fits all weights on the data sets of datasets.json, and again without each fold.

The stages build on each other: the event networks, the confidence estimate, and the kernel of `refine`. They write into
a temporary folder. Only when all have ended does it become the run's folder, and its full fit the shipped weights.
"""

from __future__ import annotations

import argparse
import json
import shutil
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Callable

from confidence_calibration import ScoredMap, fit_confidence_calibration, score_maps
from dataset_list import PAIR_KINDS, DataError, Entry, count_folds, read_entries
from event_networks import CROP_COUNT, TRAINING_CONFIGS, TrainingConfig, fit_networks, write_network
from folds import FULL_FIT, Map, build_parser, list_fold_folders, run_script, split_cases, start_workers
from kernel import INITIAL_KERNEL, Episode, fit_kernel, select_pairs, simulate_episodes
from provenance import Provenance, describe_fit, read_provenance, record_provenance
from scenarios import generate_scenarios

from changemap.core.methods.weights import weight_files
from changemap.core.methods.weights.weight_files import use_weights_from

NETWORK_FILES = [f"{config.name}.json" for config in TRAINING_CONFIGS]


@dataclass(frozen=True)
class Run:
    """The entries to fit on, and the `folders` to write into: one for each fold, and last that of the full fit."""

    entries: Sequence[Entry]
    folders: Sequence[Path]
    provenance: Provenance

    @property
    def fold_count(self) -> int:
        return len(self.folders) - 1

    def write(self, weights: Any, name: str, folder: Path) -> None:
        """Write a named tuple of fitted weights with its provenance."""
        record_provenance(_write_weights(weights, name, folder), self.provenance)


def _write_weights(weights: Any, name: str, folder: Path) -> Path:
    """Write a named tuple as `name`.json, with its fields as the keys."""
    file = folder / f"{name}.json"
    file.write_text(json.dumps(weights._asdict(), indent=1) + "\n", "utf-8")
    return file


def run_network_stage(names: Sequence[str], run: Run, map_jobs: Map) -> None:
    """Train the event networks of these names."""
    configs = [config for config, file in zip(TRAINING_CONFIGS, NETWORK_FILES) if Path(file).stem in names]
    list(map_jobs(partial(_train_network, run), configs))


def _train_network(run: Run, config: TrainingConfig) -> None:
    networks = fit_networks(config, run.entries, run.fold_count, run.provenance["crops"], run.provenance["seed"])
    for network, folder in zip(networks, run.folders):
        write_network(network, config, folder)
        record_provenance(folder / f"{config.name}.json", run.provenance)


def run_confidence_stage(run: Run, map_jobs: Map) -> None:
    """Calibrate the confidence estimate, for each fold on the maps of the pairs outside it."""
    pairs = [entry for entry in run.entries if entry["kind"] in PAIR_KINDS]
    maps_by_pair = list(map_jobs(partial(_score_maps, run.folders), pairs))
    for maps, folder in zip(split_cases(pairs, maps_by_pair, run.fold_count), run.folders):
        run.write(fit_confidence_calibration(maps), "confidence", folder)


def _score_maps(folders: Sequence[Path], entry: Entry) -> list[ScoredMap]:
    """Map a pair's scenarios with networks that know its source and with ones that do not. Users bring both sorts."""
    maps: list[ScoredMap] = []
    for scenario in generate_scenarios(entry):
        for folder in (folders[-1], folders[entry["fold"]]):
            with use_weights_from(folder):
                maps += score_maps(scenario)
    return maps


def run_kernel_stage(run: Run, map_jobs: Map) -> None:
    """Fit the kernel of `refine` once, on all groups, and give every fold a copy."""
    with tempfile.TemporaryDirectory() as scratch:
        # The clicks are simulated under the initial kernel, so that the result does not depend on an earlier fit.
        initial = Path(shutil.copytree(run.folders[-1], scratch, dirs_exist_ok=True))
        _write_weights(INITIAL_KERNEL, "refine", initial)
        episodes_by_pair = list(map_jobs(partial(_simulate_episodes, initial), select_pairs(run.entries)))
    kernel = fit_kernel([episode for episodes in episodes_by_pair for episode in episodes])
    for folder in run.folders:
        run.write(kernel, "refine", folder)


def _simulate_episodes(weights_folder: Path, entry: Entry) -> list[Episode]:
    with use_weights_from(weights_folder):
        return simulate_episodes(entry)


def _copy_networks(earlier_run: Path, run: Run, list_file: Path) -> None:
    """Copy the networks of an earlier run, which must have been fitted from the same list."""
    for source, folder in zip(list_fold_folders(earlier_run, run.fold_count), run.folders):
        for name in NETWORK_FILES:
            read_provenance(source / name, list_file)
            shutil.copyfile(source / name, folder / name)


def _copy_shipped_weights(run: Run) -> None:
    """Complete a run of the networks alone with the other shipped weights, so that the detectors can be scored."""
    for file in weight_files.WEIGHTS_FOLDER.glob("*.json"):
        if file.name not in NETWORK_FILES:
            for folder in run.folders:
                shutil.copyfile(file, folder / file.name)


def _install(finished: Path, run_folder: Path, shipped: Path | None) -> None:
    """Move a finished run into place, and copy its full fit to the shipped weights."""
    if run_folder.exists():
        shutil.rmtree(run_folder)
    finished.rename(run_folder)
    if shipped:
        shutil.copytree(run_folder / FULL_FIT, shipped, copy_function=shutil.copyfile, dirs_exist_ok=True)


def _check_replaceable(run_folder: Path) -> None:
    """Refuse to delete a folder that holds anything but an earlier run."""
    if any(not (path.name.isdigit() or path.name == FULL_FIT) for path in run_folder.glob("*")):
        raise DataError(f"{run_folder} holds more than an earlier run, and would be replaced. Choose another folder.")


def _parse_arguments() -> argparse.Namespace:
    """Parse the command line. Its `train` comes to hold the names of all networks that are to be trained."""
    names = [Path(file).stem for file in NETWORK_FILES]
    parser = build_parser(__doc__)
    parser.add_argument("--left-out", type=Path, required=True, help="the run's folder, which is replaced")
    extent = parser.add_mutually_exclusive_group(required=True)
    extent.add_argument("--into", type=Path, help="the folder of the shipped weights")
    extent.add_argument("--networks-only", action="store_true", help="skip the later stages, and ship nothing")
    parser.add_argument("--networks-from", type=Path, help="an earlier run's folder, whose networks and seed are kept")
    parser.add_argument("--train", nargs="+", choices=names, default=[], help="which of those to train again")
    parser.add_argument("--crops", type=int, default=CROP_COUNT, help="how many to train each network on")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if not arguments.networks_from:
        if arguments.train:
            parser.error("--train needs --networks-from, for the other networks")
        arguments.train = names
    return arguments


def main() -> None:
    """Run the stages in a temporary folder, and then put their weights in place."""
    arguments = _parse_arguments()
    entries = read_entries(arguments.folders, arguments.list)
    _check_replaceable(arguments.left_out)
    provenance = describe_fit(arguments.list, arguments.seed, arguments.crops)
    if arguments.networks_from:
        earlier = read_provenance(arguments.networks_from / FULL_FIT / NETWORK_FILES[0], arguments.list)
        provenance = describe_fit(arguments.list, earlier["seed"], earlier["crops"])

    # If a stage fails, this folder stays, so that --networks-from can take up its networks.
    arguments.left_out.parent.mkdir(parents=True, exist_ok=True)
    unfinished = Path(tempfile.mkdtemp(prefix="unfinished-fit-", dir=arguments.left_out.parent))
    print(f"Fitting {len(entries)} entries into {unfinished}", flush=True)
    run = Run(entries, list_fold_folders(unfinished, count_folds(arguments.list)), provenance)
    for folder in run.folders:
        folder.mkdir()

    stages: dict[str, Callable[[Run, Map], None]] = {}
    if arguments.networks_from:
        _copy_networks(arguments.networks_from, run, arguments.list)
    if arguments.train:
        stages["networks"] = partial(run_network_stage, arguments.train)
    if arguments.networks_only:
        _copy_shipped_weights(run)
    else:
        stages.update(confidence=run_confidence_stage, kernel=run_kernel_stage)
    with start_workers(arguments.workers) as map_jobs:
        for name, stage in stages.items():
            start = time.monotonic()
            stage(run, map_jobs)
            print(f"Fitted the {name} in {time.monotonic() - start:.0f} s", flush=True)
    _install(unfinished, arguments.left_out, arguments.into)


if __name__ == "__main__":
    run_script(main)
